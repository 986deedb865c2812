"""Repairs what a salvage could not read from what it could: minutes from readings, and the other way round."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.metrology.averaging import MAX_GAP_INTERVALS, READING, Averages, Readings
from aqdaq.processing.edits.annotate import annotate
from aqdaq.processing.edits.base import describe_range
from aqdaq.processing.locked_rows import restore_lost_signed_rows
from aqdaq.processing.rebuild import Range, rebuild_hours, rebuild_minutes_and_hours_by_window
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.load_backup import add_imported_readings
from aqdaq.store.records import is_marked_invalid
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, Month, floor_to

_INVALIDATED = int(Flag.INVALID | Flag.EDITED)
#: The flags that averaging and correction add, and no reading has.
_CALCULATED = int(
    Flag.UNCORRECTED | Flag.PROVISIONAL | Flag.SUSPECT | Flag.INCOMPLETE | Flag.COARSE | Flag.FAILED_CHECK
)


def repair(tx: Transaction, damaged_tables: Collection[str]) -> list[str]:
    """Make a salvaged database consistent, so that no later edit or recompute loses more. Return what is lost."""
    losses = []
    for channel in list(tx.series):
        # First, while the minutes are still as they were.
        invalid_ranges = _ranges_marked_invalid(tx, channel) if "annotation" in damaged_tables else []
        if "reading" in damaged_tables or "block" in damaged_tables:
            losses += _replace_lost_readings(tx, channel)
        if "minute" in damaged_tables:
            losses += _replace_lost_minutes(tx, channel)
        if "month" in damaged_tables:
            tx.touch_months(Month.of(start, tx.utc_offset) for start in tx.hours(channel)["start"].tolist())
        for start, end in invalid_ranges:
            annotate(tx, channel, start, end, "invalid", "it was marked invalid; the reason was lost to damage")
            when = describe_range(start, end, tx.utc_offset)
            losses.append(f"{channel}: why it is invalid {when}. It is marked invalid again.")
    if "minute" in damaged_tables or "hour" in damaged_tables:
        restore_lost_signed_rows(tx)
        for channel in list(tx.series):
            rebuild_minutes_and_hours_by_window(tx, channel, list(tx.reading_windows([channel], EARLIEST, LATEST)))
            rebuild_hours(tx, channel, EARLIEST, LATEST)
    return losses


def _days(tx: Transaction, channel: str) -> Iterator[Range]:
    if extent := tx.extent(channel):
        for start in range(extent[0], extent[1], DAY):
            yield start, start + DAY


def _replace_lost_readings(tx: Transaction, channel: str) -> list[str]:
    """Store each minute that has lost its readings as one reading. Otherwise the next rebuild would delete it."""
    purged_before = tx.find(channel).retired_before
    lost: list[Range] = []
    for start, end in _days(tx, channel):
        minutes = tx.minutes(channel, start, end)
        minutes = minutes[(minutes["start"] >= purged_before) | (minutes["flags"] & int(Flag.IMPORTED) != 0)]
        if not len(minutes):
            continue
        readings = tx.readings([channel], start - 2 * HOUR, end + 2 * HOUR)[channel]
        orphans = minutes[~_has_readings(minutes, readings)]
        if len(orphans):
            _store_stand_ins(tx, channel, _as_readings(orphans))
            lost = _joined([*lost, *_ranges_of(orphans)])
    return _note_stand_ins(tx, channel, lost, "minute")


def _replace_lost_minutes(tx: Transaction, channel: str) -> list[str]:
    """Store each hour that has lost both its minutes and its readings as one reading."""
    lost: list[Range] = []
    for start, end in _days(tx, channel):
        hours = tx.hours(channel, start, end)
        readings = tx.readings([channel], start - 2 * HOUR, end + 2 * HOUR)[channel]
        minute_starts = tx.minutes(channel, start, end)["start"]
        has_minutes = np.isin(hours["start"], floor_to(minute_starts, HOUR, tx.utc_offset))
        is_derived = np.array([tx.settings(channel, hour).derive is not None for hour in hours["start"].tolist()], bool)
        orphans = hours[~has_minutes & ~is_derived & ~_has_readings(hours, readings)]
        if len(orphans):
            series = tx.find(channel)
            tx.put_series(replace(series, coarse_until=max(series.coarse_until, end + DAY)))
            _store_stand_ins(tx, channel, _as_readings(orphans))
            lost = _joined([*lost, *_ranges_of(orphans)])
    return _note_stand_ins(tx, channel, lost, "hour")


def _note_stand_ins(tx: Transaction, channel: str, lost: list[Range], period: str) -> list[str]:
    losses = []
    for start, end in lost:
        annotate(tx, channel, start, end, "note", f"the raw readings were lost to damage; {period} means stand in")
        when = describe_range(start, end, tx.utc_offset)
        losses.append(f"{channel}: the raw readings {when}. Their {period} means stand in for them.")
    return losses


def _has_readings(minutes: Averages, readings: Readings) -> NDArray[np.bool_]:
    """Tell which minutes hold a reading, or are covered by an earlier one."""
    if not len(readings):
        return np.zeros(len(minutes), bool)
    times = readings["time"]
    ends = times + readings["interval"]
    # A reading lasts until the next, if that comes soon enough.
    is_continued = np.diff(times) <= MAX_GAP_INTERVALS * readings["interval"][:-1]
    ends[:-1][is_continued] = times[1:][is_continued]
    last_before_end = np.searchsorted(times, minutes["start"] + minutes["length"]) - 1
    covered: NDArray[np.bool_] = (last_before_end >= 0) & (ends[last_before_end] > minutes["start"])
    return covered


def _as_readings(minutes: Averages) -> Readings:
    readings = np.empty(len(minutes), READING)
    readings["time"] = minutes["start"]
    readings["value"] = minutes["raw"]
    is_valid = minutes["covered"] > 0
    readings["interval"] = np.where(is_valid, minutes["covered"], minutes["length"])
    # A valid minute also has the flags of the readings that were left out of it.
    flags = np.where(is_valid, minutes["flags"] & ~NOT_COUNTED, minutes["flags"])
    readings["flags"] = flags & ~_CALCULATED
    return readings


def _store_stand_ins(tx: Transaction, channel: str, readings: Readings) -> None:
    """Give imported readings back to their import, so that it can still be withdrawn."""
    for file_import in tx.imports():
        total = file_import.channels.get(channel)
        if total is None or file_import.kind != "readings" or file_import.withdrawn_by:
            continue
        is_in_range = (readings["time"] + readings["interval"] > total["start"]) & (readings["time"] < total["end"])
        is_its_own = is_in_range & (readings["flags"] & int(Flag.IMPORTED) != 0)
        add_imported_readings(tx, channel, readings[is_its_own], file_import.number)
        readings = readings[~is_its_own]
    if len(readings):
        tx.add_readings({channel: readings}, packed=True)


def _ranges_marked_invalid(tx: Transaction, channel: str) -> list[Range]:
    """Find the minutes that an annotation made invalid and that none covers. A derived channel has only hours."""
    annotations = tx.annotations(channel)
    ranges = []
    for start, end in _days(tx, channel):
        rows = tx.minutes(channel, start, end)
        if not len(rows):
            rows = tx.hours(channel, start, end)
        marked = rows[(rows["flags"] & _INVALIDATED == _INVALIDATED) & (rows["covered"] == 0)]
        ranges += [row for row in _ranges_of(marked) if not is_marked_invalid(annotations, row[0])]
    return _joined(ranges)


def _ranges_of(rows: Averages) -> list[Range]:
    return list(zip(rows["start"].tolist(), (rows["start"] + rows["length"]).tolist(), strict=True))


def _joined(ranges: list[Range]) -> list[Range]:
    """Join those ranges that touch. They are in time order."""
    joined: list[Range] = []
    for start, end in ranges:
        if joined and joined[-1][1] >= start:
            joined[-1] = (joined[-1][0], end)
        else:
            joined.append((start, end))
    return joined
