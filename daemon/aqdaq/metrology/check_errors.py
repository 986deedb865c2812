"""What each zero/span check says about the error of the corrected values: ISO 11222:2002, Annex A, for any policy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.correction import CheckPoint, Policy, lines_at
from aqdaq.metrology.time_average import Component

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Source:
    """An analyzer's channel, which enters a mean with a weight: 1 on its own, or ±1/η as NOx or NO in derived NO2.

    `values` are its corrected values at the mean's valid results, `checks` its usable checks in time order, `walls`
    the times of its adjustments, and `components` its further uncertainty terms. `former` has the policies that came
    before `policy` in the period, each with the time at which it ended, in time order.
    """

    name: str
    values: Floats
    checks: Sequence[CheckPoint]
    policy: Policy
    walls: Sequence[int] = ()
    components: Sequence[Component] = ()
    weight: float = 1.0
    former: Sequence[tuple[Policy, int]] = ()

    @cached_property
    def times(self) -> NDArray[np.int64]:
        return np.array([check.time for check in self.checks], np.int64)

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """b0 and b1 of every check."""
        return np.array([check.b0 for check in self.checks]), np.array([check.b1 for check in self.checks])

    def applied(self, times: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """b0 and b1 of the correction in force at each time."""
        lines = lines_at(times, self.checks, self.policy, self.walls)
        b0, b1 = lines.b0, lines.b1
        for policy, until in reversed(self.former):
            lines = lines_at(times, self.checks, policy, self.walls)
            b0, b1 = np.where(times < until, lines.b0, b0), np.where(times < until, lines.b1, b1)
        return b0, b1


@dataclass(frozen=True, eq=False)
class CheckErrors:
    """For each check that gives an error, read minus true.

    `zero` is e0, `slope` is dB, `at_mean` is e, and `lasting` is e with the part that the policy resets halved.
    """

    times: NDArray[np.int64]
    zero: Floats
    slope: Floats
    at_mean: Floats
    lasting: Floats

    def at(self, times: NDArray[np.int64]) -> "CheckErrors":
        kept = np.searchsorted(self.times, times)
        return CheckErrors(times, self.zero[kept], self.slope[kept], self.at_mean[kept], self.lasting[kept])


def stretch_of(times: NDArray[np.int64], walls: Sequence[int]) -> NDArray[np.int64]:
    """How many adjustments lie at or before each time."""
    return np.searchsorted(np.sort(np.asarray(walls, np.int64)), times, side="right")


def check_errors(source: Source) -> CheckErrors:
    """Each check's responses, after the correction that would have been in force had that check not been known."""
    kept, b0, b1 = _lines_without_each(source)
    checks = [source.checks[index] for index in kept]
    c0 = np.array([check.zero_gas.value for check in checks])
    own_b0, own_b1 = (line[kept] for line in source.lines)
    gain = own_b1 / b1
    zero = (own_b0 + own_b1 * c0 - b0) / b1 - c0
    at_mean = zero + (source.values.mean() - c0) * (gain - 1)
    reset = {"none": np.zeros(len(kept)), "zero": own_b0 - b0}.get(source.policy, at_mean)
    return CheckErrors(source.times[kept], zero, 1 / gain - 1, at_mean, at_mean - reset / 2)


def _lines_without_each(source: Source) -> tuple[NDArray[np.int64], Floats, Floats]:
    """The checks that have the neighbours which the policy needs, and the line that those would have given."""
    times, (b0, b1) = source.times, source.lines
    if source.policy == "none":
        return np.arange(len(times)), np.zeros(len(times)), np.ones(len(times))
    joined = np.diff(stretch_of(times, source.walls)) == 0
    if source.policy != "interpolate":
        kept = np.flatnonzero(joined) + 1
        return kept, b0[kept - 1], b1[kept - 1] if source.policy == "hold" else np.ones(len(kept))
    kept = np.flatnonzero(joined[:-1] & joined[1:]) + 1
    share = (times[kept] - times[kept - 1]) / (times[kept + 1] - times[kept - 1])
    b0, b1 = (line[kept - 1] + share * (line[kept + 1] - line[kept - 1]) for line in (b0, b1))
    return kept, b0, b1
