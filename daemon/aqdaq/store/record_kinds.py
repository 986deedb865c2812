"""Every kind of record that this release knows."""

from aqdaq.store.equipment_records import AnalyzerInstalled, CertificateEntered, ConverterMeasured, CylinderConnected
from aqdaq.store.request_policy import RequestPolicy
from aqdaq.store.review_records import LateReadings, LevelSet, QuestionSettled
from aqdaq.store.site_record import SiteDescription
from aqdaq.store.station_records import RecordBody, UndoBody

_BODIES: list[type[RecordBody]] = [
    AnalyzerInstalled,
    CertificateEntered,
    ConverterMeasured,
    CylinderConnected,
    UndoBody,
    LevelSet,
    QuestionSettled,
    LateReadings,
    SiteDescription,
    RequestPolicy,
]

#: The type of a record's body, by its kind.
RECORD_KINDS = {body.kind: body for body in _BODIES}
