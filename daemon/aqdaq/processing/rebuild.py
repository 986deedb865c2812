"""Bringing stored minutes and hours up to date. Each rebuild loads a range, computes it, and writes what differs.

- After readings or their validity changed, call `rebuild_minutes_and_hours`.
- After settings changed, call `rebuild_hours`, or `rebuild_channel` to start from the raw readings.
- After checks or adjustments changed, call `rebuild_hours_around_checks`.

All minutes and hours are written here, so this is where a signed month is locked. What would change it is left out,
and noted in `tx.held_back`. Reopening the month rebuilds it.
"""

from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.averaging import Averages, Readings, joined, picked
from aqdaq.processing.correction.compute import corrected_hours
from aqdaq.processing.correction.differences import differences
from aqdaq.processing.correction.load import load_inputs, load_shared_minutes
from aqdaq.processing.linked_channels import dependents, group_members, sources
from aqdaq.processing.locked_rows import differing_starts, note_late_readings, split_off
from aqdaq.processing.minutes import MinuteRange
from aqdaq.processing.reaveraging import AffectedMinutes, affected_minutes, average_again
from aqdaq.processing.signed_months import months_with_locked_minutes, signed_months
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, ceil_to, floor_to

#: `[start, end)` in milliseconds since 1970.
Range = tuple[int, int]

#: Hours are computed this much time at once, which bounds the memory that their minutes take.
_WINDOW_MS = 64 * DAY


def rebuild_minutes_and_hours(tx: Transaction, changed: Mapping[str, Range]) -> None:
    """Average raw readings into minutes again, then rebuild the hours that depend on those minutes.

    Args:
        tx: The transaction that has stored the change.
        changed: For each channel, the range in which its readings changed. Its readings must fit in memory.
    """
    # Channels with the same range share one query of raw readings.
    channels_by_range: dict[AffectedMinutes, list[str]] = {}
    for channel, (start, end) in changed.items():
        channels_by_range.setdefault(affected_minutes(tx, channel, start, end), []).append(channel)

    known_minutes: dict[str, MinuteRange] = {}
    changed_minutes: dict[str, NDArray[np.int64]] = {}
    stale_hours: dict[str, Range] = {}
    for (start, end, margin_ms), channels in channels_by_range.items():
        for channel, readings in tx.readings(channels, start - margin_ms, end + margin_ms).items():
            known_minutes[channel], changed_minutes[channel] = _update_minutes(tx, channel, readings, start, end)
            for name in dependents(tx, channel, start, end):
                stale_start, stale_end = stale_hours.get(name, (start, end))
                stale_hours[name] = min(stale_start, start), max(stale_end, end)

    _update_hours(tx, stale_hours, known_minutes, changed_minutes)


def rebuild_minutes_and_hours_by_window(tx: Transaction, channel: str, windows: Iterable[Range]) -> None:
    """Call `rebuild_minutes_and_hours` for one window after another, such as those of `tx.reading_windows`."""
    for window in windows:
        rebuild_minutes_and_hours(tx, {channel: window})


def rebuild_channel(tx: Transaction, channel: str, start: int, end: int, *, has_new_settings: bool) -> None:
    """Compute a channel's minutes and hours of `[start, end)` again from its raw readings."""
    windows = list(tx.reading_windows([channel], start, end))
    rebuild_minutes_and_hours_by_window(tx, channel, windows)
    if has_new_settings or tx.find(channel).retired_before > start:
        # Where it has no readings, its hours may come from minutes whose readings are purged, or from other channels.
        for gap_start, gap_end in _gaps(windows, start, end):
            rebuild_hours(tx, channel, gap_start, gap_end)


def rebuild_hours(tx: Transaction, channel: str, start: int, end: int) -> None:
    """Compute the hours of `[start, end)` again from the stored minutes.

    This covers the channel, those that depend on it, and those that share its failed checks.
    """
    _update_hours(tx, _hours_to_rebuild(tx, channel, start, end), known_minutes={}, changed_minutes={})


def rebuild_hours_around_checks(tx: Transaction, changed: Mapping[str, Range]) -> None:
    """Compute all the hours that changed checks or adjustments can affect: those between the usable checks around them.

    Args:
        tx: The transaction that has stored the change.
        changed: For each channel, the range in which its checks or adjustments changed.
    """
    # The checks of NO and NOx come together, and each affects the same hours of NO, NOx and NO2.
    done: set[tuple[str, Range]] = set()
    for channel, (start, end) in changed.items():
        first, last = _affected_by_checks(tx, channel, start, end)
        affected = _hours_to_rebuild(tx, channel, first, last)
        stale_hours = {name: hours for name, hours in affected.items() if (name, hours) not in done}
        _update_hours(tx, stale_hours, known_minutes={}, changed_minutes={})
        done.update(stale_hours.items())
        tx.touch_months_from(first)


def time_ranges(checks: Iterable[Check]) -> dict[str, Range]:
    """Return, for each channel, the shortest range that holds its checks, for `rebuild_hours_around_checks`."""
    ranges: dict[str, Range] = {}
    for check in checks:
        start, end = ranges.get(check.channel, (LATEST, EARLIEST))
        ranges[check.channel] = min(start, check.time), max(end, check.time + 1)
    return ranges


# What a change affects


def _affected_by_checks(tx: Transaction, channel: str, start: int, end: int) -> Range:
    before, after = tx.usable_around(channel, start, end)
    if before is None:
        before = _earliest_affected_time(tx, channel, start, end)
    if after is None:
        return before, LATEST
    return before, after + 1


def _earliest_affected_time(tx: Transaction, channel: str, start: int, end: int) -> int:
    """Find how far back the checks of a range can matter, when no usable zero/span check lies before it."""
    if earlier_adjustments := [time for time in tx.adjustments(channel) if time < start]:
        return earlier_adjustments[-1]
    earlier = tx.checks(channel, EARLIEST, start)
    zero_times = [check.time for check in earlier if check.usable and check.zero_only]
    if zero_times:
        changed = tx.checks(channel, start, end)
        if changed and all(check.zero_only for check in changed):
            return zero_times[-1]
    # A monitor check that passed limits how far back a failed check reaches.
    pass_times = [check.time for check in earlier if check.trusted and check.verdict == "pass" and not check.zero_only]
    if not pass_times:
        return EARLIEST
    if zero_times:
        return min(pass_times[-1], zero_times[-1])
    return pass_times[-1]


def _gaps(windows: list[Range], start: int, end: int) -> list[Range]:
    """Return the parts of `[start, end)` that lie before, between and after the windows."""
    gaps = []
    for (_, gap_start), (gap_end, _) in pairwise([(start, start), *windows, (end, end)]):
        if gap_start < gap_end:
            gaps.append((gap_start, gap_end))
    return gaps


def _hours_to_rebuild(tx: Transaction, channel: str, start: int, end: int) -> dict[str, Range]:
    """Return the channels that a change of one affects, each with the part of the range in which it has data."""
    first_hour = floor_to(start, HOUR, tx.utc_offset)
    end_of_hours = ceil_to(end, HOUR, tx.utc_offset)
    ranges = {}
    for name in sorted(dependents(tx, channel, start, end) | group_members(tx, channel, start, end)):
        extents = [tx.extent(source, first_hour, end_of_hours) for source in sources(tx, name, start, end)]
        if with_data := [extent for extent in extents if extent]:
            ranges[name] = min(first for first, _ in with_data), max(last for _, last in with_data)
    return ranges


# Load, compute, and write what differs


def _update_minutes(
    tx: Transaction, channel: str, readings: Readings, start: int, end: int
) -> tuple[MinuteRange, NDArray[np.int64]]:
    """Return all the minutes of the hours around the range as they now are, and the starts of those that changed."""
    kept, stored, new = average_again(tx, channel, readings, start, end)
    for month in months_with_locked_minutes(tx, channel, start, end):
        locked, stored = split_off(stored, month, tx.utc_offset)
        held_back, new = split_off(new, month, tx.utc_offset)
        note_late_readings(tx, channel, month, (start, end), differing_starts(locked, held_back))
        kept = _in_time_order(kept, locked)

    is_changed, removed = differences(stored, new)
    tx.put_minutes(channel, picked(new, is_changed), removed)
    first_hour = floor_to(start, HOUR, tx.utc_offset)
    end_of_hours = ceil_to(end, HOUR, tx.utc_offset)
    current = MinuteRange(first_hour, end_of_hours, _in_time_order(kept, new))
    return current, np.concatenate([new["start"][is_changed], removed])


def _in_time_order(kept: Averages, new: Averages) -> Averages:
    if not len(kept):
        return new
    both = joined([kept, new])
    return both.take(np.argsort(both["start"], kind="stable"))


def _update_hours(
    tx: Transaction,
    stale_hours: Mapping[str, Range],
    known_minutes: Mapping[str, MinuteRange],
    changed_minutes: Mapping[str, NDArray[np.int64]],
) -> None:
    """Run the three steps of correction for the stale range of each channel."""
    channels_by_window: dict[Range, list[str]] = {}
    for channel, (start, end) in stale_hours.items():
        for window in _windows(start, end, tx.utc_offset):
            channels_by_window.setdefault(window, []).append(channel)

    for (start, end), channels in channels_by_window.items():
        shared_minutes = load_shared_minutes(tx, channels, start, end, known_minutes)
        for channel in channels:
            inputs = load_inputs(tx, channel, start, end, shared_minutes)
            hours = corrected_hours(inputs)
            _write_hours(tx, channel, (start, end), hours, changed_minutes.get(channel))


def _windows(start: int, end: int, utc_offset: int) -> list[Range]:
    """Split the hours that a range touches into windows."""
    start = max(floor_to(start, HOUR, utc_offset), EARLIEST - DAY)
    end = ceil_to(end, HOUR, utc_offset)
    return [(first, min(first + _WINDOW_MS, end)) for first in range(start, end, _WINDOW_MS)]


def _write_hours(
    tx: Transaction, channel: str, window: Range, new: Averages, changed_minutes: NDArray[np.int64] | None
) -> None:
    stored = tx.hours(channel, *window)
    for month in signed_months(tx, channel, *window):
        locked, stored = split_off(stored, month, tx.utc_offset)
        held_back, new = split_off(new, month, tx.utc_offset)
        if len(differing_starts(locked, held_back)):
            tx.held_back.add((month, channel))
    is_changed, removed = differences(stored, new)
    overwritten = np.intersect1d(new["start"][is_changed], stored["start"], assume_unique=True)
    if changed_minutes is not None:
        # The uplink finds changed minutes by their hour's revision, so such an hour is written even if it is the same.
        is_changed |= np.isin(new["start"], floor_to(changed_minutes, HOUR, tx.utc_offset))
    if is_changed.any() or len(removed):
        tx.put_hours(channel, picked(new, is_changed), removed, np.concatenate([overwritten, removed]))
