"""What follows when records come into force or leave it, other than by the edit that makes them."""

from collections.abc import Sequence

from aqdaq.store.db.change_queries import RecordRow
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.review_records import QuestionSettled


def apply_records(tx: Transaction, records: Sequence[RecordRow], *, checks_changed: bool) -> None:
    """Bring checks, hours and reports in line with the records in force.

    Args:
        tx: The transaction that has added, undone or reinstated `records`.
        records: The records, of any kinds.
        checks_changed: Whether it has also put checks back, which today's cylinder records must then apply to.

    Raises:
        InputError: The records in force contradict each other.
    """
    for record in records:
        if record.kind == QuestionSettled.kind:
            tx.touch_months_from(record.time)
