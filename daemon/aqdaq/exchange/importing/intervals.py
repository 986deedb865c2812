"""The averaging interval of a file's rows, inferred from the steps between its times."""

from collections import Counter

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import Grid
from aqdaq.exchange.tables.times import Integers
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND, format_duration

_JITTER_MS = 2 * SECOND
# So many equal steps in a row show the interval, and are no run of gaps.
_STEADY_STEPS = 24
# So many rows with one time are the hours of a day whose times of day were not found.
_ROWS_OF_A_DAY = 12


class IntervalFinder:
    """Counts the steps between the times of one group of channels."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._step_counts: Counter[int] = Counter()
        #: For each step that the rows keep up for a while, the line on which they first do.
        self._steady_lines: dict[int, int] = {}
        self._last_time = np.empty(0, np.int64)
        self._has_repeats = False

    def add(self, times: Integers, lines: Integers) -> None:
        """Count some rows. They may be in any order, but must all be later than those added before."""
        row_count = len(times)
        times, first_rows = np.unique(times, return_index=True)
        self._has_repeats |= row_count >= _ROWS_OF_A_DAY * len(times)
        steps_ms = np.diff(np.concatenate([self._last_time, times]))
        if len(times):
            self._last_time = times[-1:]
        steps_ms = _snapped(steps_ms, MINUTE, 2 * _JITTER_MS, least=MINUTE - 2 * _JITTER_MS)
        distinct_ms, counts = np.unique(steps_ms, return_counts=True)
        self._step_counts.update(dict(zip(distinct_ms.tolist(), counts.tolist(), strict=True)))
        run_edges = np.concatenate(([0], np.flatnonzero(np.diff(steps_ms)) + 1, [len(steps_ms)]))
        for run_start in run_edges[:-1][np.diff(run_edges) >= _STEADY_STEPS].tolist():
            self._steady_lines.setdefault(int(steps_ms[run_start]), int(lines[first_rows[run_start]]))

    def intervals_ms(self, channel_names: str, allow_several: bool) -> list[int]:
        """Return the usual interval and, if `allow_several`, the others that the rows keep up for a while.

        Raises:
            InputError: There is only one time, the interval is over an hour, or it changes and that is not allowed.
        """
        usual_ms = self._usual_ms(channel_names)
        others_ms = [step for step in self._steady_lines if not usual_ms / 1.5 <= step <= usual_ms * 1.5]
        if others_ms and not allow_several:
            raise self._grid.error(
                self._steady_lines[others_ms[0]],
                f"the rows here are {format_duration(others_ms[0])} apart, "
                f"and most others {format_duration(usual_ms)}. "
                "Split the file where its interval changes or, if values are only missing, give --interval.",
            )
        return [usual_ms, *(step for step in others_ms if step <= HOUR)]

    def _usual_ms(self, channel_names: str) -> int:
        path = self._grid.path
        counts = self._step_counts
        fix = "Give the time that each value represents, such as --interval 1h."
        if self._has_repeats and counts.keys() <= {DAY}:
            raise InputError(
                f"{path} has many rows of {channel_names} with the same time. If that is only their date, name its "
                "column and that of the time of day, as in --time Date --time Hour. "
                "If they are of several sites, name that column with --site-column."
            )
        if not counts:
            raise InputError(f"{path} has only one time for {channel_names}. {fix}")
        usual_ms = min(counts, key=lambda step: (-counts[step], step))
        if usual_ms < MINUTE:
            usual_ms = self._typical_short_step_ms(usual_ms)
        if not self._steady_lines:
            # Where rows are few and scattered, the commonest step may be a gap.
            finer_ms = [step for step in counts if step < usual_ms and usual_ms % step == 0]
            usual_ms = min((step for step in finer_ms if 4 * counts[step] >= counts[usual_ms]), default=usual_ms)
        if usual_ms > HOUR:
            raise InputError(
                f"{path} has {channel_names} every {format_duration(usual_ms)}, "
                f"and hours cannot be made from longer averages. If the values are of an hour or less: {fix}"
            )
        return usual_ms

    def _typical_short_step_ms(self, commonest_ms: int) -> int:
        """Average the steps near the commonest: jitter spreads short steps too far to count them, but evens out."""
        tolerance_ms = min(2 * _JITTER_MS, commonest_ms * 0.49)
        near = {step: count for step, count in self._step_counts.items() if abs(step - commonest_ms) <= tolerance_ms}
        mean_ms = sum(step * count for step, count in near.items()) / sum(near.values())
        if mean_ms > 0.9 * SECOND:
            return round(mean_ms / SECOND) * SECOND
        return round(mean_ms)


def row_intervals_ms(times: Integers, candidates_ms: list[int]) -> Integers:
    """Give each row the candidate interval that the two steps after it or before it have; failing that, the first."""
    intervals_ms = np.full(len(times), candidates_ms[0])
    if len(candidates_ms) > 1:
        distinct, time_index = np.unique(times, return_inverse=True)
        steps_ms = np.pad(np.diff(distinct), 2)
        two_before = (steps_ms[:-3], steps_ms[1:-2])
        two_after = (steps_ms[2:-1], steps_ms[3:])
        for first, second in (two_before, two_after):
            is_steady = ((first == second) & np.isin(first, candidates_ms))[time_index]
            intervals_ms[is_steady] = first[time_index][is_steady]
    return intervals_ms


def without_jitter(times: Integers, interval_ms: int) -> Integers:
    """Move timestamps that are a second or two off a round time onto it, unless most keep another phase."""
    step_ms = min(interval_ms, MINUTE)
    if step_ms < 5 * SECOND or MINUTE % step_ms:
        return times
    tolerance_ms = _JITTER_MS if step_ms >= 10 * SECOND else SECOND
    snapped = _snapped(times, step_ms, tolerance_ms)
    most_are_round = 2 * np.count_nonzero(snapped % step_ms) < len(times)
    return snapped if most_are_round else times


def _snapped(times: Integers, step_ms: int, tolerance_ms: int, least: int | None = None) -> Integers:
    """Round the times that are within the tolerance of a multiple of the step, and are not below `least`."""
    nearest = (times + step_ms // 2) // step_ms * step_ms
    close = np.abs(times - nearest) <= tolerance_ms
    if least is not None:
        close &= times >= least
    return np.where(close, nearest, times)
