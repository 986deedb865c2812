"""Bringing checks and hours in line with the equipment records in force, after one is stored or undone."""

from datetime import datetime
from itertools import combinations
from typing import NamedTuple

from aqdaq.errors import InputError
from aqdaq.formatting import minute_text
from aqdaq.processing.equipment.analyzers import Installation, installations
from aqdaq.processing.equipment.cylinders import Cylinders, read_cylinders
from aqdaq.processing.equipment.references import with_stored_records
from aqdaq.processing.equipment.titrations import with_titrations_redone
from aqdaq.processing.rebuild import rebuild_hours, rebuild_hours_around_checks, time_ranges
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.equipment_records import CertificateEntered, CylinderConnected
from aqdaq.store.records import Check
from aqdaq.timebase import EARLIEST, LATEST, from_datetime


class CheckChange(NamedTuple):
    """A check before and after it was judged against another span gas."""

    old: Check
    new: Check


def align_with_equipment(
    tx: Transaction, converter_since: int | None = None, checks_since: int = EARLIEST
) -> list[CheckChange]:
    """Give every check the span gas that the records give it, and rebuild the hours that change.

    This depends on the stored data alone, so calling it again changes nothing.

    Args:
        tx: The transaction that has stored or undone a record.
        converter_since: The time of an analyzer or converter record that was stored or undone, if there is one.
        checks_since: The record has no bearing on the checks before this time.

    Returns:
        The checks that changed.

    Raises:
        InputError: The records contradict each other, or a check needs one that is gone.
    """
    require_one_analyzer_in_each_place(tx)
    cylinders = read_cylinders(tx)
    _require_certificates(tx, cylinders)
    changes = _align_checks(tx, cylinders, checks_since)
    if converter_since is not None:
        align_converters(tx, converter_since)
    return changes


def align_with_cylinder(tx: Transaction, cylinder: str) -> list[CheckChange]:
    """Do `align_with_equipment` after a record of one cylinder was added. Checks before its first use are not read."""
    connected = [record.time for record in tx.records(CylinderConnected, cylinder)]
    return align_with_equipment(tx, checks_since=min([tx.first_mention(cylinder), *connected]))


def align_converters(tx: Transaction, since: int) -> None:
    """Rebuild the hours of each derived NO2 and its NOx from a time on, and have their reports made again."""
    for channel in tx.derived_channels:
        rebuild_hours(tx, channel, since, LATEST)
    tx.touch_months_from(since)


def touch_months_after_expiry(tx: Transaction, cylinder: str, entry: CertificateEntered) -> None:
    """Have the reports made again that may warn of an expired certificate, after `entry` is stored or undone."""
    if entry.expires is None:
        return
    others = [record.body.expires for record in tx.records(CertificateEntered, cylinder) if record.body.expires]
    earliest = min([entry.expires, *others])
    tx.touch_months_from(from_datetime(datetime.combine(earliest, datetime.min.time()), tx.utc_offset))


def _align_checks(tx: Transaction, cylinders: Cylinders, since: int) -> list[CheckChange]:
    stored = [check for channel in tx.names() for check in tx.checks(channel, since)]
    for check in stored:
        _require_portable_cylinder(check, cylinders, tx.utc_offset)
    aligned = with_titrations_redone(tx, stored, [with_stored_records(tx, cylinders, check) for check in stored])
    changes = [CheckChange(old, new) for old, new in zip(stored, aligned, strict=True) if new != old]
    tx.put_checks([change.new for change in changes])
    rebuild_hours_around_checks(tx, time_ranges(change.new for change in changes))
    return changes


def _require_portable_cylinder(check: Check, cylinders: Cylinders, offset: int) -> None:
    is_run_with_portable = check.span_source == "named" and check.imported_by is None
    if is_run_with_portable and check.decision != "void" and check.span_gas.id not in cylinders.certificates:
        raise InputError(
            f"the check of {check.channel} at {minute_text(check.time, offset)} was run with the cylinder"
            f" {check.span_gas.id}, and needs its certificate. Amend the certificate, or void that check first."
        )


def _require_certificates(reader: StationReader, cylinders: Cylinders) -> None:
    entries = reader.records(CertificateEntered)
    known = {entry.subject for entry in entries if entry.body.action != "amended"}
    for entry in entries:
        if entry.subject not in known:
            raise InputError(
                f"revision {entry.revision} amends the certificate of {entry.subject}, and needs it. Undo that first."
            )
    for channel, connections in cylinders.connections.items():
        for connection in connections:
            certificate = cylinders.certificates.get(connection.cylinder)
            settings = reader.settings(channel, connection.start)
            if certificate is None or certificate.gas_for(channel, settings) is None:
                raise InputError(
                    f"{connection.cylinder} is connected to {channel} from"
                    f" {minute_text(connection.start, reader.utc_offset)}, and needs its certificate."
                    " Undo that connection first: `aqdaq revisions` lists it."
                )


def require_one_analyzer_in_each_place(reader: StationReader) -> None:
    """Raise `InputError` if the records put two analyzers in one place at once, or one analyzer in two places."""
    for first, second in combinations(installations(reader), 2):
        when = minute_text(second.start, reader.utc_offset)
        if first.start == first.end == second.start:
            raise InputError(
                f"two analyzers cannot be in place as {first.instrument} at once: {first.serial} was installed at"
                f" {when} (revision {first.revision}). Give the time at which {second.serial} replaced it, or undo"
                " that revision."
            )
        if first.serial == second.serial and second.start < first.end and _is_still_used(reader, first):
            raise InputError(
                f"the analyzer {first.serial} cannot be in two places at once: at {when} it would be both"
                f" {first.instrument} and {second.instrument}. First record what replaced it as {first.instrument}."
                " If these are two units with one number, put the maker's name before it."
            )


def _is_still_used(reader: StationReader, installation: Installation) -> bool:
    """Nothing can replace an analyzer whose channels have left the station file, so that one is free to move."""
    has_channels = any(reader.find(channel).position is not None for channel in installation.channels)
    return installation.end < LATEST or has_channels
