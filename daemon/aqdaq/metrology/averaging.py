"""Time-weighted means: from readings to minutes, and from shorter averages to longer ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aqdaq.flags import ALL_FLAGS, NOT_COUNTED, Flag
from aqdaq.timebase import HOUR, MINUTE, floor_to

#: A reading represents `interval` milliseconds from `time`. `value` is NaN where there is none.
READING = np.dtype([("time", "i8"), ("value", "f8"), ("flags", "i8"), ("interval", "i8")])
#: A mean over `length` milliseconds, of which valid readings represent `covered`. `raw` is `value` uncorrected.
AVERAGE = np.dtype(
    [("start", "i8"), ("length", "i8"), ("value", "f8"), ("raw", "f8"), ("covered", "i8"), ("flags", "i8")]
)

Readings = NDArray[Any]
Averages = NDArray[Any]

#: A reading represents the time until the next one, if that comes within this many intervals.
MAX_GAP_INTERVALS = 1.5


def picked(rows: NDArray[Any], wanted: NDArray[np.bool_]) -> NDArray[Any]:
    """Return `rows[wanted]`, perhaps as a view. Plain indexing copies records field by field, ten times as slowly."""
    if wanted.all():
        return rows
    return rows.take(np.flatnonzero(wanted))


def joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Return `np.concatenate(parts)`. That too would copy field by field."""
    fields = parts[0].dtype
    whole_record = np.dtype((np.void, fields.itemsize))
    return np.concatenate([part.astype(fields, copy=False).view(whole_record) for part in parts]).view(fields)


def copied(rows: NDArray[Any]) -> NDArray[Any]:
    """Return `rows.copy()`, as quickly as `joined`."""
    return joined([rows])


def represented_until(readings: Readings) -> NDArray[np.int64]:
    """Return the end of the time that each reading represents. The readings are in time order."""
    time = readings["time"]
    interval = readings["interval"]
    until: NDArray[np.int64] = time + interval
    is_followed_soon = time[1:] - time[:-1] <= MAX_GAP_INTERVALS * interval[:-1]
    until[:-1][is_followed_soon] = time[1:][is_followed_soon]
    return until


def cut_at(readings: Readings, times: Sequence[int]) -> tuple[Readings, NDArray[np.int64]]:
    """Cut each reading in two wherever one of `times` falls in the time that it represents.

    Returns:
        The pieces, and the end of each.
    """
    until = represented_until(readings)
    if not len(times) or not len(readings):
        return readings, until
    cuts = np.unique(np.asarray(times, np.int64))
    owner = np.searchsorted(readings["time"], cuts) - 1
    is_inside = (owner >= 0) & (cuts < until[owner])
    cuts = cuts[is_inside]
    owner = owner[is_inside]

    pieces = np.insert(readings, owner + 1, readings[owner])
    ends = np.insert(until, owner + 1, until[owner])
    added = owner + 1 + np.arange(len(owner))
    pieces["time"][added] = cuts
    ends[added - 1] = cuts
    return pieces, ends


def minute_means(pieces: Readings, until: NDArray[np.int64], offset: int = 0) -> Averages:
    """Calculate the mean of each minute that any reading reaches into.

    No average is finer than its source: a reading that represents more than a minute is cut only at the hour, and
    gives one longer row that is flagged coarse.

    Args:
        pieces: Readings in time order, as `cut_at` gives them.
        until: The end of each.
        offset: The station's UTC offset in milliseconds.
    """
    time = pieces["time"]
    is_coarse = pieces["interval"] > MINUTE
    flags = pieces["flags"] & ALL_FLAGS | is_coarse * int(Flag.COARSE)
    is_valid = (flags & NOT_COUNTED == 0) & np.isfinite(pieces["value"])
    values = np.where(is_valid, pieces["value"], np.nan)
    if (until - time == MINUTE).all() and not (time % MINUTE).any():
        # As in a file of minutes: there is nothing to cut or to average.
        return _averages(time, MINUTE, values, is_valid * MINUTE, flags)

    # Each piece gives one part for every step of the clock that it reaches into.
    step = np.where(is_coarse, HOUR, MINUTE)
    first_edge = time - (time + offset) % step
    part_counts = (until - first_edge + step - 1) // step
    owner = np.repeat(np.arange(len(pieces)), part_counts)
    number_in_piece = np.arange(len(owner)) - np.repeat(np.cumsum(part_counts) - part_counts, part_counts)
    edge = first_edge[owner] + number_in_piece * step[owner]
    start = np.maximum(edge, time[owner])
    end = np.minimum(edge + step[owner], until[owner])
    parts = _averages(start, 0, values[owner], is_valid[owner] * (end - start), flags[owner])

    minutes = combine(parts, MINUTE)
    last_part = np.searchsorted(start, minutes["start"] + MINUTE) - 1
    minutes["length"] = np.maximum(MINUTE, end[last_part] - minutes["start"])
    return minutes


def _averages(
    start: NDArray[np.int64], length: int, value: ArrayLike, covered: ArrayLike, flags: ArrayLike
) -> Averages:
    rows = np.empty(len(start), AVERAGE)
    rows["start"] = start
    rows["length"] = length
    rows["value"] = value
    rows["raw"] = value
    rows["covered"] = covered
    rows["flags"] = flags
    return rows


def combine(parts: Averages, step: int, offset: int = 0) -> Averages:
    """Calculate the coverage-weighted mean of the parts that start in each step of the clock, with all their flags.

    Args:
        parts: Averages in time order.
        step: The length of each mean, in milliseconds.
        offset: The station's UTC offset in milliseconds.
    """
    if not len(parts):
        return np.empty(0, AVERAGE)
    bins = floor_to(parts["start"], step, offset)
    firsts = np.flatnonzero(np.concatenate(([True], bins[1:] != bins[:-1])))
    sizes = np.diff(firsts, append=len(parts))
    weight = parts["covered"]
    covered = np.add.reduceat(weight, firsts)

    means = np.empty(len(firsts), AVERAGE)
    means["start"] = bins[firsts]
    means["length"] = step
    means["covered"] = covered
    means["flags"] = np.bitwise_or.reduceat(parts["flags"], firsts)
    for field in ("value", "raw"):
        # Summed as distances from one of the values, so that a steady 200 averages to 200 and not a hair above.
        valid_values = np.where(weight > 0, parts[field], np.nan)
        base = np.fmax.reduceat(valid_values, firsts)
        distances = np.where(weight > 0, valid_values - np.repeat(base, sizes), 0.0)
        means[field] = base + np.add.reduceat(distances * weight, firsts) / np.maximum(covered, 1)
    return means


def require_coverage(means: Averages, share: float) -> Averages:
    """Remove the value, in place, from each mean that has less than `share` of its time covered."""
    is_short = means["covered"] < np.round(share * means["length"])
    means["value"][is_short] = np.nan
    means["flags"][is_short] |= int(Flag.INCOMPLETE)
    return means


def on_grid(means: Averages, start: int, end: int, step: int) -> Averages:
    """Return one row for every `step` of `[start, end)`: an empty one where `means` has none."""
    count = max(0, -((start - end) // step))
    grid = _averages(start + step * np.arange(count), step, np.nan, 0, int(Flag.INCOMPLETE))
    inside = means[(means["start"] >= start) & (means["start"] < end)]
    grid[(inside["start"] - start) // step] = inside
    return grid


def means_of_hours(hours: Averages, count: int, stride: int, least: int | NDArray[np.int64]) -> Averages:
    """Calculate plain means of the valid hours in windows.

    Args:
        hours: A row for every hour, as `on_grid` gives them.
        count: The hours in a window.
        stride: The hours from one window's start to the next.
        least: The valid hours that a window needs, for all or for each.
    """
    if len(hours) < count:
        return np.empty(0, AVERAGE)
    windows = np.lib.stride_tricks.sliding_window_view(hours, count)[::stride]
    is_valid = np.isfinite(windows["value"])
    present = is_valid.sum(axis=1)

    means = np.empty(len(windows), AVERAGE)
    means["start"] = windows["start"][:, 0]
    means["length"] = count * HOUR
    means["covered"] = present * HOUR
    for field in ("value", "raw"):
        total = np.where(is_valid, windows[field], 0.0).sum(axis=1)
        means[field] = np.where(present > 0, total / np.maximum(present, 1), np.nan)
    flags = np.bitwise_or.reduce(windows["flags"], axis=1) & ~int(Flag.INCOMPLETE)
    means["flags"] = np.where(present < least, flags | int(Flag.INCOMPLETE), flags)
    means["value"][present < least] = np.nan
    return means
