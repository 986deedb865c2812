"""Storing spool files in the database. Storing one twice is harmless."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aqdaq.config.channels import ChannelSettings, stand_in_settings
from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Readings
from aqdaq.processing.edits.annotate import annotate
from aqdaq.processing.edits.clock_ranges import flag_late_readings, is_recorded, record_clock_range, void_if_mistimed
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.equipment.references import with_stored_records
from aqdaq.processing.equipment.titrations import with_titrations_redone
from aqdaq.processing.rebuild import (
    Range,
    rebuild_hours_around_checks,
    rebuild_minutes_and_hours,
    rebuild_minutes_and_hours_by_window,
    time_ranges,
)
from aqdaq.processing.settings_history import new_series
from aqdaq.processing.writing.coefficients import coefficient_names, record_adjustments, void_if_adjusted
from aqdaq.store.db.connection import DatabaseDamagedError, DatabaseUnavailableError
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.open import Store
from aqdaq.store.records import DAEMON, Check, InvalidRange
from aqdaq.store.spool.format import SpoolBatch, read_batch
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, Month, format_time

log = logging.getLogger(__name__)

#: This many readings of a channel go straight into a block. As rows they take six times the space, and three writes.
BLOCK_READINGS = 250
#: Readings are stored and averaged in pieces of at most this size, which bounds the memory that a commit takes.
PIECE_READINGS = 20_000
PIECE_CHANNELS = 100
#: Readings further apart than this are rebuilt separately, so that the time between them is not.
_MAX_GAP_MS = 3 * HOUR
#: A larger spool file is deleted even with no receipt for it, because it may be what fills the disk.
_MAX_KEPT_BYTES = 1 << 20


def ingest_files(store: Store, files: Iterable[Path], now: int) -> None:
    """Store each spool file in a transaction of its own, and delete it once that is committed.

    A file that is damaged, or that cannot be stored because of a bug or a damaged block, is renamed and kept, so that
    it does not hold up later files. While the disk refuses the receipt, a file stays, and is stored again next time.

    Raises:
        DatabaseUnavailableError: The files that are not yet stored stay as they are.
        DatabaseDamagedError: Likewise.
    """
    for path in files:
        try:
            with path.open("rb") as file:
                batch = read_batch(file)
                with store.transaction(now, "readings and checks came in") as tx:
                    ingest_batch(tx, batch, store.station)
        except (DatabaseUnavailableError, DatabaseDamagedError):
            raise
        except FileNotFoundError:
            continue
        except Exception as error:
            log.exception("%s could not be stored", path)
            _set_aside(store, path, now, ".failed", f"could not be stored ({error!r:.200}); it is tried at each start")
        else:
            if batch.damaged:
                _set_aside(store, path, now, ".damaged", "was damaged; its intact records are stored")
            elif store.is_commit_noted or path.stat().st_size > _MAX_KEPT_BYTES:
                path.unlink()


def retry_failed(folder: Path) -> None:
    """Rename the spool files that could not be stored, so that they are tried again."""
    for path in folder.glob("*.failed"):
        path.rename(path.with_suffix(".spool"))


def _set_aside(store: Store, path: Path, now: int, suffix: str, problem: str) -> None:
    kept = path.rename(path.with_suffix(suffix))
    log.error("the spool file %s %s", kept, problem)
    with store.transaction(now, "a spool file was set aside") as tx:
        tx.log("spool", kept.name, problem)


def ingest_batch(tx: Transaction, batch: SpoolBatch, station: Station | None = None) -> None:
    """Store readings, checks, events and alarms, and rebuild the minutes and hours that they affect.

    With a `station`, a change in the calibration coefficients of its analyzers is recorded as an adjustment.
    """
    _ingest_earlier_parts(tx, batch, station)
    coefficients = coefficient_names(station) if station else set()
    coefficient_parts: dict[str, list[Readings]] = {}
    runs_by_piece = []
    for piece in _pieces(tx, batch):
        flag_late_readings(tx, piece)
        _store_readings(tx, piece)
        runs_by_piece.append({channel: _runs(readings["time"]) for channel, readings in piece.items()})
        for name in piece.keys() & coefficients:
            coefficient_parts.setdefault(name, []).append(piece[name])

    checks = [void_if_mistimed(tx, check) for check in batch.checks if _is_new(tx, check)]
    checks = _with_cylinder_records(tx, checks)
    for check in checks:
        tx.put_check(void_if_adjusted(tx, station, check) if station else check)

    for runs_by_channel in runs_by_piece:
        _rebuild_for_readings(tx, runs_by_channel)
    rebuild_hours_around_checks(tx, time_ranges(checks))
    if station and coefficient_parts:
        record_adjustments(tx, station, {name: np.concatenate(parts) for name, parts in coefficient_parts.items()})

    if batch.events:
        tx.add_events(batch.events)
    for alarm in batch.alarms:
        tx.put_alarm(alarm)

    for invalid_range in batch.invalid_ranges:
        _invalidate(tx, invalid_range)
    # A new invalid range may hold checks of any channel, and a new check may lie in an old range.
    channels = list(tx.series) if batch.invalid_ranges else {check.channel for check in checks}
    for channel in channels:
        _void_mistimed_checks(tx, channel)


def _ingest_earlier_parts(tx: Transaction, batch: SpoolBatch, station: Station | None) -> None:
    """Store each clock range of a batch, after the records that came before it."""
    if any(is_recorded(tx, clock_range) for _, clock_range in batch.earlier_parts):
        # The file was stored before. Stored again now, its wrongly dated readings would pass for new ones.
        return
    withdrawn = {clock_range.withdraws for _, clock_range in batch.earlier_parts}
    for part, clock_range in batch.earlier_parts:
        ingest_batch(tx, part, station)
        # Applying a range only to take it back at once would revise its hours twice.
        if clock_range.found not in withdrawn:
            record_clock_range(tx, clock_range)


def ranges_invalidated_by_daemon(reader: StationReader, channel: str) -> list[InvalidRange]:
    """Return the ranges of a channel that the daemon annotated invalid, as release 0.1.0 did for a wrong clock."""
    return [
        InvalidRange(annotation.start, annotation.end, annotation.reason, [channel])
        for annotation in reader.annotations(channel)
        if annotation.who == DAEMON and annotation.kind == "invalid"
    ]


def note_running(tx: Transaction) -> None:
    """Record that the station ran this month, so that the month gets its reports even if no analyzer answered."""
    month = Month.of(tx.now, tx.utc_offset)
    if month not in tx.months():
        tx.touch_months([month])


def _pieces(tx: Transaction, batch: SpoolBatch) -> Iterator[dict[str, Readings]]:
    """Yield the batch's readings by channel and in time order, some channels or a part of one at a time."""
    piece: dict[str, Readings] = {}
    count = 0
    for (channel, unit), spooled in batch.readings.items():
        _put_in_stored_unit(tx, channel, unit, spooled)
        # Stable, because of two readings with the same time the first is kept.
        readings = spooled.take(np.argsort(spooled["time"], kind="stable"))
        for first in range(0, len(readings), PIECE_READINGS):
            part = readings[first : first + PIECE_READINGS]
            if channel in piece or len(piece) == PIECE_CHANNELS or count + len(part) > PIECE_READINGS:
                yield piece
                piece = {}
                count = 0
            piece[channel] = part
            count += len(part)
    if piece:
        yield piece


def _put_in_stored_unit(tx: Transaction, channel: str, unit: str, readings: Readings) -> None:
    """Add the channel if it is unknown, or convert its readings in place. The station file may have changed since."""
    if channel not in tx.series:
        tx.put_series(new_series(tx, channel, "channel", unit))
        tx.put_settings(channel, stand_in_settings(unit), EARLIEST, LATEST)
    if unit != tx.series[channel].unit:
        _convert(readings, unit, tx.settings(channel))


def _convert(readings: Readings, unit: str, settings: ChannelSettings) -> None:
    """Convert readings from `unit` to their channel's unit, in place. If that is impossible, make them invalid."""
    try:
        readings["value"] /= settings.factor_to(unit)
    except InputError:
        readings["flags"] |= int(Flag.INVALID | Flag.BAD_UNIT)


def _is_new(tx: Transaction, check: Check) -> bool:
    return check.channel in tx.series and not tx.checks(check.channel, check.time, check.time + 1)


def _with_cylinder_records(tx: Transaction, checks: list[Check]) -> list[Check]:
    """Judge new checks by the stored records. The daemon that ran them may not have known the latest."""
    if not checks:
        return []
    cylinders = read_cylinders(tx)
    return with_titrations_redone(tx, checks, [with_stored_records(tx, cylinders, check) for check in checks])


def _store_readings(tx: Transaction, by_channel: Mapping[str, Readings]) -> None:
    as_blocks = _suitable_for_blocks(tx, by_channel)
    as_rows = {channel: readings for channel, readings in by_channel.items() if channel not in as_blocks}
    if as_blocks:
        tx.add_readings(as_blocks, packed=True)
    if as_rows:
        tx.add_readings(as_rows)


def _suitable_for_blocks(tx: Transaction, by_channel: Mapping[str, Readings]) -> dict[str, Readings]:
    """Select the readings that are many, distinct, and later than those stored. Only rows can refuse a repeat."""
    candidates = {
        channel: readings
        for channel, readings in by_channel.items()
        if len(readings) >= BLOCK_READINGS and (np.diff(readings["time"]) > 0).all()
    }
    if not candidates:
        return {}
    first = min(int(readings["time"][0]) for readings in candidates.values())
    last = max(int(readings["time"][-1]) for readings in candidates.values())
    if last - first > DAY:
        return {}
    stored = tx.readings(list(candidates), first, last + 1)
    return {
        channel: readings
        for channel, readings in candidates.items()
        if (stored[channel]["time"] < readings["time"][0]).all()
    }


def _rebuild_for_readings(tx: Transaction, runs_by_channel: Mapping[str, list[Range]]) -> None:
    # The newest runs of all channels cover about the same time, so they are rebuilt together.
    rebuild_minutes_and_hours(tx, {channel: runs[-1] for channel, runs in runs_by_channel.items()})
    for channel, runs in runs_by_channel.items():
        rebuild_minutes_and_hours_by_window(tx, channel, runs[:-1])


def _runs(times: NDArray[np.int64]) -> list[Range]:
    """Return ranges, oldest first, that hold all the times and no long gap. The times are in order."""
    before_gaps = np.flatnonzero(np.diff(times) > _MAX_GAP_MS)
    starts = [times[0], *times[before_gaps + 1]]
    lasts = [*times[before_gaps], times[-1]]
    return [(int(start), int(last) + 1) for start, last in zip(starts, lasts, strict=True)]


def _invalidate(tx: Transaction, invalid_range: InvalidRange) -> None:
    """Annotate the range as invalid on each of its channels that has readings in it, once."""
    start = invalid_range.start
    end = invalid_range.end
    reason = invalid_range.reason
    for name in list(tx.series):
        if invalid_range.channels is not None and name not in invalid_range.channels:
            continue
        if any(annotation.start == start and annotation.reason == reason for annotation in tx.annotations(name)):
            continue
        if next(tx.reading_windows([name], start, end), None):
            annotate(tx, name, start, end, "invalid", reason)


def _void_mistimed_checks(tx: Transaction, channel: str) -> None:
    """Void the checks that ran while the clock was wrong. They would correct the wrong hours, and distort the drift."""
    for invalid_range in ranges_invalidated_by_daemon(tx, channel):
        for check in tx.checks(channel, invalid_range.start, invalid_range.end):
            if check.instrument and not check.interruption and check.decision is None:
                tx.put_check(replace(check, decision="void"))
                when = format_time(check.time, tx.utc_offset)
                tx.log("check-amended", channel, f"check of {when} voided: {invalid_range.reason}")
                rebuild_hours_around_checks(tx, time_ranges([check]))
