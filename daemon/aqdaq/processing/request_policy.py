"""Storing and looking up what a station accepts from its hub."""

from aqdaq.config.base import SettingError
from aqdaq.config.cross_checks import require_checkable
from aqdaq.config.instruments import MANUAL
from aqdaq.config.station import Station
from aqdaq.processing.equipment.current import read_current_equipment
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.request_policy import RequestPolicy


def request_policy(reader: StationReader) -> RequestPolicy:
    """Return the present policy. A station that has stored none, such as one of release 0.1.0, accepts nothing."""
    records = reader.records(RequestPolicy)
    return records[-1].body if records else RequestPolicy()


def store_request_policy(tx: Transaction, station: Station) -> None:
    """Store the policy that follows from the station file and the connected cylinders, if it has changed."""
    policy = _due_policy(tx, station)
    if policy != request_policy(tx):
        tx.add_record(policy, subject=station.id, time=tx.now, reason=tx.why)


def is_policy_outdated(reader: StationReader, station: Station) -> bool:
    """Tell whether `store_request_policy` would store anything."""
    return _due_policy(reader, station) != request_policy(reader)


def _due_policy(reader: StationReader, station: Station) -> RequestPolicy:
    uplink = station.file.uplink
    if not (uplink and uplink.accept):
        return RequestPolicy()
    equipped = read_current_equipment(reader).applied_to(station)
    instruments = {name: _unattended_checks(equipped, name) for name in station.instruments}
    return RequestPolicy(accept=sorted(set(uplink.accept)), instruments=instruments)


def _unattended_checks(station: Station, instrument: str) -> list[str]:
    try:
        require_checkable(instrument, station.instruments, station.channels)
    except SettingError:
        return []
    checks = station.instruments[instrument].checks
    kinds = []
    if checks.source_for(checks.role) != MANUAL:
        kinds += ["zero-span", "zero-only"]
    if checks.source_for("calibration") != MANUAL:
        if checks.multipoint:
            kinds.append("multipoint")
        if checks.titration:
            kinds.append("titration")
    return kinds
