"""What follows when records come into force or leave it, other than by the edit that makes them."""

from collections.abc import Sequence

from aqdaq.processing.edits.equipment_alignment import align_with_equipment, touch_months_after_expiry
from aqdaq.store.db.change_queries import RecordRow
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.equipment_records import AnalyzerInstalled, CertificateEntered, ConverterMeasured, CylinderConnected
from aqdaq.store.review_records import QuestionSettled

_CONVERTER_KINDS = {AnalyzerInstalled.kind, ConverterMeasured.kind}
_EQUIPMENT_KINDS = {CertificateEntered.kind, CylinderConnected.kind, *_CONVERTER_KINDS}


def apply_records(tx: Transaction, records: Sequence[RecordRow], *, checks_changed: bool) -> None:
    """Bring checks, hours and reports in line with the records in force.

    Args:
        tx: The transaction that has added, undone or reinstated `records`.
        records: The records, of any kinds.
        checks_changed: Whether it has also put checks back, which today's cylinder records must then apply to.

    Raises:
        InputError: The records in force contradict each other.
    """
    kinds = {record.kind for record in records}
    converter_times = [record.time for record in records if record.kind in _CONVERTER_KINDS]
    if checks_changed or kinds & _EQUIPMENT_KINDS:
        align_with_equipment(tx, converter_since=min(converter_times, default=None))
    for record in records:
        # Reports name the equipment, and the questions that are settled.
        if record.kind in (QuestionSettled.kind, *_EQUIPMENT_KINDS):
            tx.touch_months_from(record.time)
        if record.kind == CertificateEntered.kind:
            touch_months_after_expiry(tx, record.subject, CertificateEntered.model_validate_json(record.body))
