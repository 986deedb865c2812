"""Finds times that cannot be right: those in the future, and those whose year seems mistyped."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aqdaq.exchange.tables.times import Booleans, Integers
from aqdaq.timebase import DAY, HOUR

#: A time may be ahead of the clock by this much: it may be an interval's end, and in any zone.
FUTURE_GRACE_MS = DAY
_DAYS_IN_YEAR = 365.2425
#: The step between two rows is at most this, but for the whole years by which one of them is wrong.
_MAX_STEP_MS = 3 * HOUR
#: Days with rows belong to one period unless they are further apart than this.
_MAX_GAP_DAYS = 7
_MAX_JUMPS = 10_000


class _Period(NamedTuple):
    """Days with rows, counted from 1970, and far from any other."""

    first_day: int
    last_day: int
    rows: int


class OddTimes:
    """Follows a file's times in the order of its rows.

    A year seems mistyped where the times jump by whole years from one row to the next, into a period that is far from
    all others, is shorter than a year, and has under half the rows of the one that they left. A file of several
    campaigns has no such jump, and a file of several years in any order has no such period.
    """

    def __init__(self, now: int | None) -> None:
        self._latest = None if now is None else now + FUTURE_GRACE_MS
        self._last_time = np.empty(0, np.int64)
        self._rows_by_day: Counter[int] = Counter()
        self._jumps: set[tuple[int, int]] = set()
        self._strays: list[_Period] | None = None

    def add(self, times: Integers) -> None:
        """Count the next rows of the file."""
        days, counts = np.unique(times // DAY, return_counts=True)
        self._rows_by_day.update(dict(zip(days.tolist(), counts.tolist(), strict=True)))
        times = np.concatenate([self._last_time, times])
        self._last_time = times[-1:]
        steps_ms = np.abs(np.diff(times))
        for row in np.flatnonzero(steps_ms > 360 * DAY).tolist():
            if len(self._jumps) < _MAX_JUMPS and _is_whole_years(int(steps_ms[row])):
                self._jumps.add((int(times[row] // DAY), int(times[row + 1] // DAY)))

    @property
    def has_past(self) -> bool:
        """Tell whether any row is of a day that has come."""
        return self._latest is None or min(self._rows_by_day) < self._latest // DAY

    def in_future(self, times: Integers) -> Booleans:
        """Mark the times that have not come yet."""
        return np.zeros(len(times), bool) if self._latest is None else times > self._latest

    def mistyped(self, times: Integers) -> Booleans:
        """Mark the times whose year seems mistyped. All rows must have been added."""
        if self._strays is None:
            self._strays = self._find_strays()
        marks = np.zeros(len(times), bool)
        for period in self._strays:
            marks |= (times >= period.first_day * DAY) & (times < (period.last_day + 1) * DAY)
        return marks

    def _find_strays(self) -> list[_Period]:
        if not self._jumps:
            return []
        days = np.array(sorted(self._rows_by_day))
        edges = [0, *(np.flatnonzero(np.diff(days) > _MAX_GAP_DAYS) + 1).tolist(), len(days)]
        period_by_day: dict[int, _Period] = {}
        for first, end in pairwise(edges):
            members = days[first:end].tolist()
            period = _Period(members[0], members[-1], sum(self._rows_by_day[day] for day in members))
            period_by_day |= dict.fromkeys(members, period)
        strays = set()
        for jump in self._jumps:
            smaller, larger = sorted((period_by_day[day] for day in jump), key=lambda period: period.rows)
            is_whole_year = smaller.last_day - smaller.first_day >= 364
            if 2 * smaller.rows <= larger.rows and not is_whole_year:
                strays.add(smaller)
        return sorted(strays)


def _is_whole_years(step_ms: int) -> bool:
    days = round(step_ms / DAY)
    years = round(days / _DAYS_IN_YEAR)
    return abs(step_ms - days * DAY) <= _MAX_STEP_MS and abs(days - years * _DAYS_IN_YEAR) <= 1.25
