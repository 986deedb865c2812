"""Restoring a station from its hub's copy, and keeping all that the station has of its own.

The copy has minutes and no raw readings, so its time is treated as purged.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Averages
from aqdaq.processing.compatibility import require_compatible
from aqdaq.processing.locked_rows import split_off
from aqdaq.processing.rebuild import rebuild_hours_around_checks, rebuild_minutes_and_hours, time_ranges
from aqdaq.processing.signed_months import months_with_locked_minutes
from aqdaq.processing.writing.merge import Databases, Kept, keep_all
from aqdaq.processing.writing.merge.measurements import copy_settings
from aqdaq.processing.writing.restore import replacing_data, save_present_database
from aqdaq.store.db.change_queries import hours_replaced_by
from aqdaq.store.db.checkpoints import has_checkpoint
from aqdaq.store.db.notices import remove_notice
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.request_answers import copy_answers
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.load_backup import Contents, earlier_checks, find_contents, open_backup
from aqdaq.store.records import FileImport
from aqdaq.store.replication.history import CopyState
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, floor_to

_WHY = "restored from the hub"
#: Minutes are compared this much time at once, which bounds the memory.
_WINDOW_MS = 32 * DAY
_NOTHING = np.empty(0, np.int64)


@dataclass(frozen=True)
class RestoredFromHub:
    """The result of `restore_hub_copy`."""

    #: The range of the channels' hours in the hub's copy, in milliseconds since 1970. None if it has none.
    extent: tuple[int, int] | None
    #: Where the station's database is saved as it was before. None if it had no data.
    replaced: Path | None
    kept: Kept


def lacks_history(station: Station, state: CopyState) -> bool:
    """Tell whether the hub may hold something that the station's database does not.

    Raises:
        InputError: The database cannot be read.
    """
    if _readable_contents(station) == "nothing":
        return True
    with read_station_data(station) as reader:
        if has_checkpoint(reader, state.revision, state.mark):
            return False
        return state.has_loss or not has_checkpoint(reader, state.cursor.revision, state.cursor.mark)


def restore_hub_copy(station: Station, path: Path, now: int, who: str) -> RestoredFromHub:
    """Join the hub's copy and the station's own data, in one transaction. The caller has `exclusive_access`.

    Args:
        station: The station file.
        path: The copy, as `uplink.history` has fetched it.
        now: Milliseconds since 1970.
        who: The person who restores, for the logbook.

    Raises:
        InputError: The station file does not fit the copy, or the station's database cannot be read.
    """
    kept = Kept()
    with ExitStack() as stack:
        copy = stack.enter_context(open_backup(path, station.id, station.state.path))
        require_compatible(copy, station)
        all_extents = [copy.extent(name) for name in copy.series]
        extents = [extent for extent in all_extents if extent]
        replaced = save_present_database(station, _readable_contents(station), now)
        own = None
        if replaced:
            own = stack.enter_context(open_backup(replaced, station.id, station.state.path))

        with replacing_data(station, copy, now) as connection:
            tx = Transaction(connection, station.id, now, who, _WHY)
            _adapt_copy(tx, own)
            tx.finish()
            if own:
                _keep_own_data(Databases(own, connection, station, now, _WHY, kept))
            tx = Transaction(connection, station.id, now, who, _WHY)
            tx.log("restore", station.id, " ".join([f"{_WHY}, which has no raw readings.", *kept.notes]))
            tx.finish()
    remove_notice(station, "database-lost")
    if not extents:
        return RestoredFromHub(None, replaced, kept)
    return RestoredFromHub((min(start for start, _ in extents), max(end for _, end in extents)), replaced, kept)


def _readable_contents(station: Station) -> Contents:
    contents = find_contents(station.database(), station.id)
    if contents == "unreadable":
        raise InputError(
            f"{station.database()}: is damaged, or from a newer release. Run `aqdaq salvage` first. Nothing is changed."
        )
    return contents


def _adapt_copy(tx: Transaction, own: StationReader | None) -> None:
    """Turn the hub's rows into a station's."""
    # A hub marks its months by times, not revisions. Each report is made again only if it comes out differently.
    tx.touch_months(tx.months())
    for month in tx.months():
        tx.mark_reported(month, as_of=0)
    # Those that are still active come back with the station's own data, or are raised again.
    for alarm in tx.alarms(LATEST):
        tx.put_alarm(replace(alarm, cleared=max(tx.now, alarm.since)))

    for name, series in list(tx.series.items()):
        own_data = own if own and name in own.series and own.series[name].unit == series.unit else None
        if series.kind == "diagnostic":
            _add_minutes_of_diagnostic(tx, name, own_data)
        purged_before = _end_of_missing_minutes(tx, name, own_data)
        if own_data:
            purged_before = max(purged_before, own_data.series[name].retired_before)
        tx.put_series(replace(series, retired_before=max(purged_before, series.retired_before)))


def _add_minutes_of_diagnostic(tx: Transaction, name: str, own: StationReader | None) -> None:
    """Let each past hour stand in for its minutes, which a hub is not sent. Hours are calculated from minutes."""
    for start, end in _windows(tx, name):
        hours = tx.hours(name, start, min(end, floor_to(tx.now, HOUR, tx.utc_offset)))
        if own:
            own_hours = floor_to(own.minutes(name, start, end)["start"], HOUR, tx.utc_offset)
            hours = hours[~np.isin(hours["start"], own_hours)]
        if len(hours):
            tx.put_minutes(name, hours, _NOTHING)


def _end_of_missing_minutes(tx: Transaction, name: str, own: StationReader | None) -> int:
    """Return the end of the last minute that only the hub had. The station has the readings of all later ones."""
    for start, end in reversed(list(_windows(tx, name))):
        minutes = tx.minutes(name, start, end)
        if own:
            minutes = _not_among(minutes, own.minutes(name, start, end))
        if len(minutes):
            return int(minutes["start"][-1] + minutes["length"][-1])
    return EARLIEST


def _keep_own_data(databases: Databases) -> None:
    own = databases.newer
    with databases.revision() as tx:
        copy_settings(databases, tx)
        for name, series in own.series.items():
            if series.unit == tx.series[name].unit:
                _keep_purged_minutes(tx, own, name)
        for file_import in _withdrawn_since_upload(tx, own):
            if file_import.kind == "checks":
                _drop_imported_checks(tx, own, file_import)
            else:
                _drop_imported_minutes(tx, own, file_import)
    keep_all(databases, EARLIEST)
    with databases.revision() as tx:
        _link_checks_to_imports(tx, own)
        # Until now, neither side's hours were corrected by the other's checks.
        checks = [check for name in own.series for check in own.checks(name)]
        rebuild_hours_around_checks(tx, time_ranges(checks))
        # Without its answer, a request that the hub sends again would be applied again.
        copy_answers(own, tx)


def _keep_purged_minutes(tx: Transaction, own: StationReader, name: str) -> None:
    """Add the minutes that the hub lacks, and that cannot be averaged again because their readings are purged."""
    purged_before = own.series[name].retired_before
    if purged_before > tx.series[name].retired_before:
        tx.put_series(replace(tx.series[name], retired_before=purged_before))
    for start, end in _windows(own, name):
        missing = _not_among(own.minutes(name, start, min(end, purged_before)), tx.minutes(name, start, end))
        for month in months_with_locked_minutes(tx, name, start, end):
            _, missing = split_off(missing, month, tx.utc_offset)
        if len(missing):
            tx.put_minutes(name, missing, _NOTHING)
            rebuild_minutes_and_hours(tx, {name: (int(missing["start"][0]), int(missing["start"][-1]) + 1)})


def _withdrawn_since_upload(copy: StationReader, own: StationReader) -> list[FileImport]:
    """Return the imports that the hub was sent, and whose withdrawal it was not."""
    uploaded = {(change.time, change.why) for change in copy.changes()}
    sent = {change.number for change in own.changes() if (change.time, change.why) in uploaded}
    return [
        file_import
        for file_import in own.imports()
        if file_import.withdrawn_by and file_import.number in sent and file_import.withdrawn_by not in sent
    ]


def _drop_imported_checks(tx: Transaction, own: StationReader, file_import: FileImport) -> None:
    dropped = []
    for name in file_import.channels:
        times = {check.time for check in earlier_checks(own, name) if check.imported_by == file_import.number}
        times -= {check.time for check in own.checks(name)}
        dropped += [check for check in tx.checks(name) if check.time in times]
    for check in dropped:
        tx.remove_check(check.channel, check.time)
    rebuild_hours_around_checks(tx, time_ranges(dropped))


def _drop_imported_minutes(tx: Transaction, own: StationReader, file_import: FileImport) -> None:
    """Delete the imported minutes that the station no longer has, in the hours that the withdrawal changed."""
    withdrawal = next(change for change in own.changes() if file_import.withdrawn_by in change.revisions)
    ranges = {}
    for name in own.names():
        hours = hours_replaced_by(own, name, withdrawal.revisions)["start"]
        for start, end in _windows(tx, name) if len(hours) else ():
            minutes = _not_among(tx.minutes(name, start, end), own.minutes(name, start, end))
            is_imported = minutes["flags"] & int(Flag.IMPORTED) != 0
            minutes = minutes[is_imported & np.isin(floor_to(minutes["start"], HOUR, tx.utc_offset), hours)]
            for month in months_with_locked_minutes(tx, name, start, end):
                _, minutes = split_off(minutes, month, tx.utc_offset)
            if len(minutes):
                tx.put_minutes(name, minutes[:0], minutes["start"])
                ranges[name] = (int(hours[0]), int(hours[-1]) + HOUR)
    rebuild_minutes_and_hours(tx, ranges)


def _link_checks_to_imports(tx: Transaction, own: StationReader) -> None:
    """Give the checks that the station imported, and had uploaded, the number that their import has now."""
    numbers = {(kept.time, kept.file): kept.number for kept in tx.imports() if kept.kind == "checks"}
    for file_import in own.imports():
        number = numbers.get((file_import.time, file_import.file))
        if number is None:
            continue
        for name in file_import.channels:
            times = {check.time for check in own.checks(name) if check.imported_by == file_import.number}
            for check in tx.checks(name):
                if check.time in times and check.imported_by != number:
                    tx.put_check(replace(check, imported_by=number))


def _not_among(minutes: Averages, others: Averages) -> Averages:
    return minutes[~np.isin(minutes["start"], others["start"])]


def _windows(reader: StationReader, name: str) -> Iterator[tuple[int, int]]:
    if extent := reader.extent(name):
        first, last = extent
        for start in range(first, last, _WINDOW_MS):
            yield start, min(start + _WINDOW_MS, last)
