"""Reading a channel's data as people ask for them: raw, or as corrected means of a minute up to a day.

Times are milliseconds since 1970, and a range is `[start, end)`.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from aqdaq.flags import Flag
from aqdaq.metrology.averaging import AVERAGE, Averages, Readings, combine, means_of_hours, on_grid, require_coverage
from aqdaq.processing.annotations import annotate_readings, validity_annotations
from aqdaq.processing.correction.compute import corrected_minutes
from aqdaq.processing.correction.load import load_inputs
from aqdaq.processing.linked_channels import sources
from aqdaq.processing.minutes import starting_in
from aqdaq.processing.signed_months import parts_as_signed
from aqdaq.processing.valid_ranges import flag_out_of_range
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, ceil_to, floor_to

Resolution = Literal["minute", "5min", "hour", "8h", "day"]

#: The milliseconds from one row's start to the next.
STEP_MS: dict[Resolution, int] = {"minute": MINUTE, "5min": 5 * MINUTE, "hour": HOUR, "8h": HOUR, "day": DAY}


def raw_readings(reader: StationReader, channels: Sequence[str], start: int, end: int) -> Iterator[dict[str, Readings]]:
    """Yield the readings by channel, with the flags of valid ranges and annotations, one time window after another."""
    annotations = {channel: reader.annotations(channel, since=start) for channel in channels}
    for window_start, window_end in reader.reading_windows(channels, start, end):
        stored = reader.readings(channels, window_start, window_end)
        stored = {channel: flag_out_of_range(reader, channel, readings) for channel, readings in stored.items()}
        yield {
            channel: annotate_readings(readings, validity_annotations(annotations[channel], window_start, window_end))
            for channel, readings in stored.items()
        }


def extent(
    reader: StationReader, channel: str, resolution: Resolution, start: int = EARLIEST, end: int = LATEST
) -> tuple[int, int] | None:
    """Narrow a range to the rows from the first that has data to the last. Return None if none has data."""
    step_ms = STEP_MS[resolution]
    offset = reader.utc_offset
    start = ceil_to(start, step_ms, offset)
    end = ceil_to(end, step_ms, offset)
    if step_ms < HOUR:
        return _minute_extent(reader, channel, step_ms, start, end)
    if start >= end:
        return None

    # A running 8 h mean also takes in the 7 hours after the one at which it starts.
    look_ahead_ms = 7 * HOUR if resolution == "8h" else 0
    hours = reader.extent(channel, start, end + look_ahead_ms)
    if hours is None:
        return None
    data_start = floor_to(hours[0] - look_ahead_ms, step_ms, offset)
    data_end = ceil_to(hours[1], step_ms, offset)
    return max(start, data_start), min(end, data_end)


def _minute_extent(reader: StationReader, channel: str, step_ms: int, start: int, end: int) -> tuple[int, int] | None:
    extent_of = reader.minute_extent if step_ms == MINUTE else reader.five_minute_extent
    extents = [extent_of(source, start, end) for source in sources(reader, channel, start, end)]
    with_data = [found for found in extents if found]
    if not with_data:
        return None
    data_start = min(first for first, _ in with_data)
    data_end = max(last for _, last in with_data)
    return floor_to(data_start, step_ms, reader.utc_offset), ceil_to(data_end, step_ms, reader.utc_offset)


def averages(reader: StationReader, channel: str, resolution: Resolution, start: int, end: int) -> Averages:
    """Return a row for every interval that starts in the range. `value` is NaN in those that are not valid.

    The result is held in memory: ask for minutes about a month at a time.
    """
    step_ms = STEP_MS[resolution]
    start = ceil_to(start, step_ms, reader.utc_offset)
    end = ceil_to(end, step_ms, reader.utc_offset)
    if start >= end:
        reader.find(channel)  # An unknown channel is an error even in an empty range.
        return np.empty(0, AVERAGE)
    if resolution == "hour":
        return _hours(reader, channel, start, end)

    # Only hours are stored corrected. The other means of a signed month must still agree with them.
    parts = []
    for part_reader, part_start, part_end in parts_as_signed(reader, channel, start, end):
        if resolution == "8h" or resolution == "day":
            parts.append(_means_of_hours(part_reader, channel, resolution, part_start, part_end))
        else:
            parts.append(_means_of_minutes(part_reader, channel, step_ms, part_start, part_end))
    return np.concatenate(parts, dtype=AVERAGE)


def _means_of_minutes(reader: StationReader, channel: str, step_ms: int, start: int, end: int) -> Averages:
    # Load whole hours, because the choice between imported and derived NO2 is made by the hour.
    first_hour = floor_to(start, HOUR, reader.utc_offset)
    end_of_hours = ceil_to(end, HOUR, reader.utc_offset)
    rows = corrected_minutes(load_inputs(reader, channel, first_hour, end_of_hours))
    if step_ms == MINUTE:
        rows = rows[rows["flags"] & int(Flag.COARSE) == 0]
    else:
        rows = _block_means(rows, step_ms, reader.utc_offset)
    means = on_grid(rows, start, end, step_ms)
    for period_start, period_end, settings in reader.periods(channel, start, end):
        require_coverage(starting_in(means, period_start, period_end), settings.averaging.hour_coverage)
    # As with an hour, enough of the other minutes may be valid at the edge of a failed check's range.
    means["flags"][np.isfinite(means["value"])] &= ~int(Flag.FAILED_CHECK)
    return means


def _block_means(minutes: Averages, step_ms: int, offset: int) -> Averages:
    """Average the minutes in each step of the clock, with those longer rows that lie wholly within one."""
    is_coarse = minutes["flags"] & int(Flag.COARSE) != 0
    hour = floor_to(minutes["start"], HOUR, offset)
    # A long reading is cut at the hour, so a short row beside long ones may be only a piece of one.
    may_be_piece = is_coarse & np.isin(hour, hour[minutes["length"] > step_ms])
    fits = minutes["start"] + minutes["length"] <= floor_to(minutes["start"], step_ms, offset) + step_ms
    blocks = combine(minutes[fits & ~may_be_piece], step_ms, offset)
    blocks["flags"] &= ~int(Flag.COARSE)
    return blocks


def _hours(reader: StationReader, channel: str, start: int, end: int) -> Averages:
    return on_grid(reader.hours(channel, start, end), start, end, HOUR)


def _means_of_hours(
    reader: StationReader, channel: str, resolution: Literal["8h", "day"], start: int, end: int
) -> Averages:
    step_ms = STEP_MS[resolution]
    hours_per_mean = 8 if resolution == "8h" else 24
    starts = np.arange(start, end, step_ms)
    hours = _hours(reader, channel, start, int(starts[-1]) + hours_per_mean * HOUR)

    # Each mean follows the rule that was in force at its start.
    hours_needed = np.empty(len(starts), np.int64)
    for period_start, _, settings in reader.periods(channel, start, end):
        rule = settings.averaging
        hours_needed[starts >= period_start] = rule.hours_per_8h if resolution == "8h" else rule.hours_per_day
    return means_of_hours(hours, hours_per_mean, step_ms // HOUR, hours_needed)


def elapsed_end(reader: StationReader, channel: str, start: int, end: int, now: int) -> int:
    """Return the end of a period, or of its last whole hour by `now`. Hours imported ahead of it are included."""
    if now >= end:
        return end
    present = max(start, floor_to(now, HOUR, reader.utc_offset))
    ahead = reader.extent(channel, present + HOUR, end)
    return ahead[1] if ahead else present
