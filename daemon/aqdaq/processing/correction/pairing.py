"""Matching the rows of NOx with those of NO that cover the same time."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.averaging import Averages
from aqdaq.processing.annotations import edges, validity_annotations
from aqdaq.processing.correction.inputs import ChannelInputs
from aqdaq.timebase import MINUTE


def midpoints(rows: Averages) -> NDArray[np.int64]:
    """Return the middle of each row, which is the time at which it is corrected."""
    times: NDArray[np.int64] = rows["start"] + rows["length"] // 2
    return times


def annotation_edges(nox: ChannelInputs, no: ChannelInputs) -> list[int]:
    """Return the times at which a valid or invalid annotation may have cut a row of either channel, in order."""
    return edges(validity_annotations([*nox.annotations, *no.annotations], no.start, no.end))


def cut_rows(rows: Averages, times: Sequence[int]) -> Averages:
    """Cut the rows that are longer than a minute at some times, as `average_readings` cuts a reading.

    An annotation of NOx alone cuts its hourly reading in two. The pieces pair with NO only if that is cut likewise.

    Args:
        rows: Minutes in time order. They are returned themselves if there is nothing to cut.
        times: In order.
    """
    if not len(times) or not (rows["length"] > MINUTE).any():
        return rows
    for time in times:
        index = int(np.searchsorted(rows["start"], time, side="right")) - 1
        if index < 0:
            continue
        start = rows["start"][index]
        end = start + rows["length"][index]
        if start + MINUTE <= time < end:
            rows = np.insert(rows, index, rows[index])
            _divide(rows[index : index + 2], time)
    return rows


def _divide(copies: Averages, time: int) -> None:
    """Make two copies of a row, in place, into its parts before and after `time`."""
    first, second = copies
    end = first["start"] + first["length"]
    # Rows start on the minute, so the time that a reading does not cover lies at the start of its row.
    second["covered"] = min(first["covered"], end - time)
    second["start"] = time - time % MINUTE
    second["length"] = max(MINUTE, end - second["start"])
    first["covered"] -= second["covered"]
    first["length"] = time - first["start"]
    if not first["covered"]:
        first["value"] = np.nan
        first["raw"] = np.nan


def paired(first: Averages, second: Averages) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Find the rows that cover the same time, and return their indices in `first` and in `second`.

    Readings over a minute apart that arrive at slightly different times give rows that differ by a minute at one end.
    Those still pair.
    """
    if not len(second):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    middles = midpoints(first)
    candidates = np.maximum(np.searchsorted(second["start"], middles, side="right") - 1, 0)
    start = second["start"][candidates]
    length_ms = second["length"][candidates]
    holds_midpoint = (start <= middles) & (middles < start + length_ms)
    is_pair = holds_midpoint & (abs(first["length"] - length_ms) < 2 * MINUTE)
    return np.flatnonzero(is_pair), candidates[is_pair]
