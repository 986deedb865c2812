"""Time-weighted means: from readings to minutes, and from shorter averages to longer ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aqdaq.flags import ALL_FLAGS, NOT_COUNTED, Flag
from aqdaq.timebase import HOUR, MINUTE, floor_to

#: A reading stands for `interval` milliseconds from `time`. `value` is NaN where there is none.
READING = np.dtype([("time", "i8"), ("value", "f8"), ("flags", "i8"), ("interval", "i8")])
#: A mean over `length` milliseconds, of which valid readings stand for `covered`. `raw` is `value` uncorrected.
AVERAGE = np.dtype(
    [("start", "i8"), ("length", "i8"), ("value", "f8"), ("raw", "f8"), ("covered", "i8"), ("flags", "i8")]
)

Readings = NDArray[Any]
Averages = NDArray[Any]

#: A reading stands until the next one if that comes within this many intervals.
PATIENCE = 1.5


def picked(rows: NDArray[Any], wanted: NDArray[np.bool_]) -> NDArray[Any]:
    """As `rows[wanted]`, which copies records field by field and so takes ten times as long. This may be a view."""
    return rows if wanted.all() else rows.take(np.flatnonzero(wanted))


def standing_until(readings: Readings) -> NDArray[np.int64]:
    """The end of the time for which each reading stands. They are in time order."""
    time, interval = readings["time"], readings["interval"]
    until: NDArray[np.int64] = time + interval
    soon = time[1:] - time[:-1] <= PATIENCE * interval[:-1]
    until[:-1][soon] = time[1:][soon]
    return until


def cut_at(readings: Readings, times: Sequence[int]) -> tuple[Readings, NDArray[np.int64]]:
    """The readings as pieces, each with its end. A reading that stands across one of `times` gives two."""
    until = standing_until(readings)
    if not len(times) or not len(readings):
        return readings, until
    cuts = np.unique(np.asarray(times, np.int64))
    owner = np.searchsorted(readings["time"], cuts) - 1
    inside = (owner >= 0) & (cuts < until[owner])
    cuts, owner = cuts[inside], owner[inside]
    pieces, ends = np.insert(readings, owner + 1, readings[owner]), np.insert(until, owner + 1, until[owner])
    added = owner + 1 + np.arange(len(owner))
    pieces["time"][added] = ends[added - 1] = cuts
    return pieces, ends


def minute_means(pieces: Readings, until: NDArray[np.int64], offset: int = 0) -> Averages:
    """The mean of each minute for which any reading stands.

    No average is finer than its source: a reading that stands for more than a minute is cut only at the hour, and
    gives one longer row that is flagged coarse.
    """
    coarse, time = pieces["interval"] > MINUTE, pieces["time"]
    flags = pieces["flags"] & ALL_FLAGS | coarse * int(Flag.COARSE)
    counts = (flags & NOT_COUNTED == 0) & np.isfinite(pieces["value"])
    values = np.where(counts, pieces["value"], np.nan)
    if (until - time == MINUTE).all() and not (time % MINUTE).any():
        # As in a file of minutes: there is nothing to cut or to average.
        return _averages(time, MINUTE, values, counts * MINUTE, flags)

    step = np.where(coarse, HOUR, MINUTE)
    first = time - (time + offset) % step
    count = (until - first + step - 1) // step
    owner = np.repeat(np.arange(len(pieces)), count)
    edge = first[owner] + (np.arange(len(owner)) - np.repeat(np.cumsum(count) - count, count)) * step[owner]
    start, end = np.maximum(edge, time[owner]), np.minimum(edge + step[owner], until[owner])
    minutes = combine(_averages(start, 0, values[owner], counts[owner] * (end - start), flags[owner]), MINUTE)
    last = np.searchsorted(start, minutes["start"] + MINUTE) - 1
    minutes["length"] = np.maximum(MINUTE, end[last] - minutes["start"])
    return minutes


def _averages(
    start: NDArray[np.int64], length: int, value: ArrayLike, covered: ArrayLike, flags: ArrayLike
) -> Averages:
    rows = np.empty(len(start), AVERAGE)
    rows["start"], rows["length"], rows["covered"], rows["flags"] = start, length, covered, flags
    rows["value"] = rows["raw"] = value
    return rows


def combine(parts: Averages, step: int, offset: int = 0) -> Averages:
    """The coverage-weighted mean of the parts that start in each step of the clock, with all their flags."""
    if not len(parts):
        return np.empty(0, AVERAGE)
    bins = floor_to(parts["start"], step, offset)
    firsts = np.flatnonzero(np.concatenate(([True], bins[1:] != bins[:-1])))
    means = np.empty(len(firsts), AVERAGE)
    means["start"], means["length"] = bins[firsts], step
    weight = parts["covered"]
    means["covered"] = covered = np.add.reduceat(weight, firsts)
    means["flags"] = np.bitwise_or.reduceat(parts["flags"], firsts)
    sizes = np.diff(firsts, append=len(parts))
    for field in ("value", "raw"):
        # Summed as distances from one of the values, so that a steady 200 averages to 200 and not a hair above.
        counted = np.where(weight > 0, parts[field], np.nan)
        base = np.fmax.reduceat(counted, firsts)
        distances = np.where(weight > 0, counted - np.repeat(base, sizes), 0.0)
        means[field] = base + np.add.reduceat(distances * weight, firsts) / np.maximum(covered, 1)
    return means


def require_coverage(means: Averages, share: float) -> Averages:
    """Takes the value, in place, from each mean with less than that share of its time covered."""
    short = means["covered"] < np.round(share * means["length"])
    means["value"][short] = np.nan
    means["flags"][short] |= int(Flag.INCOMPLETE)
    return means


def on_grid(means: Averages, start: int, end: int, step: int) -> Averages:
    """One row for every step of `[start, end)`: an empty one where `means` has none."""
    grid = np.zeros(max(0, -((start - end) // step)), AVERAGE)
    grid["start"], grid["length"] = start + step * np.arange(len(grid)), step
    grid["value"] = grid["raw"] = np.nan
    grid["flags"] = int(Flag.INCOMPLETE)
    inside = means[(means["start"] >= start) & (means["start"] < end)]
    grid[(inside["start"] - start) // step] = inside
    return grid


def means_of_hours(hours: Averages, count: int, stride: int, least: int | NDArray[np.int64]) -> Averages:
    """Plain means of the valid hours in windows of `count` hours, `stride` apart. `hours` has a row for every hour."""
    if len(hours) < count:
        return np.empty(0, AVERAGE)
    windows = np.lib.stride_tricks.sliding_window_view(hours, count)[::stride]
    valid = np.isfinite(windows["value"])
    present = valid.sum(axis=1)
    means = np.empty(len(windows), AVERAGE)
    means["start"], means["length"], means["covered"] = windows["start"][:, 0], count * HOUR, present * HOUR
    for field in ("value", "raw"):
        total = np.where(valid, windows[field], 0.0).sum(axis=1)
        means[field] = np.where(present > 0, total / np.maximum(present, 1), np.nan)
    flags = np.bitwise_or.reduce(windows["flags"], axis=1) & ~int(Flag.INCOMPLETE)
    means["flags"] = np.where(present < least, flags | int(Flag.INCOMPLETE), flags)
    means["value"][present < least] = np.nan
    return means
