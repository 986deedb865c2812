"""The correlated figure's term for what the analyzer did between its checks. The method is aqdaq's own.

Every check's calibration function is asked what concentration the period's mean response represents. The mean of that
quantity over the valid results is the true mean. The mean of what the applied corrections made of it is the reported
one. Their difference is a known bias, and the uncertainty of the first is the term.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.anomalies import Jump, Quantity
from aqdaq.metrology.arrays import Floats, intersect1d, unique
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.correction import calibration_period_of
from aqdaq.metrology.series import Series
from aqdaq.metrology.uncertainty import Budget, Term, combine
from aqdaq.metrology.wander import Wander
from aqdaq.timebase import DAY

WANDER = "drift between checks"
UNCHECKED = "hours after an adjustment with no check"
JUMP = "unknown time of a jump"

# A jump is tried at so many times between its two checks.
_JUMP_TIMES = 200


@dataclass(frozen=True, eq=False)
class _Observations:
    """The concentration that each check gives (`seen`), and that the correction of each valid result gave (`applied`).

    Only the `quantities` are taken from each check. `uncorrected` is what no correction at all would give.
    """

    quantities: tuple[Quantity, ...]
    times: NDArray[np.int64]
    seen: Floats
    applied: Floats
    uncorrected: float


def between_checks(series: Series, sources: Sequence[Source], since: int) -> Budget | None:
    """Estimate how far the applied corrections lie from what the analyzer most likely did, and how sure that is.

    Args:
        series: The period's results, which are the weighted sum of `sources`.
        sources: Each has checks before the period's end.
        since: The time of the earliest check that the budget rests on.

    Returns:
        The terms and the known bias, or None where too few checks share a calibration period.
    """
    # Checks with zero gas alone follow the zero more closely than the span, so each then has a model of its own.
    has_zero_checks = all(source.zero_checks for source in sources)
    groups: list[tuple[Quantity, ...]] = [("zero",), ("span",)] if has_zero_checks else [("zero", "span")]
    parts = []
    for quantities in groups:
        part = _fit(series, sources, _observe(series, sources, quantities, since))
        if part is None:
            return None
        parts.append(part)
    return _sum(parts)


def _observe(series: Series, sources: Sequence[Source], quantities: tuple[Quantity, ...], since: int) -> _Observations:
    times = _check_times(series, sources, quantities, since)
    seen = np.zeros(len(times))
    applied = np.zeros(series.n)
    uncorrected = 0.0
    for source in sources:
        used_b0, used_b1 = source.applied(series.midpoints)
        response = float(np.mean(used_b0 + used_b1 * source.values))
        b0: Floats | float
        b1: Floats | float
        if "zero" in quantities:
            b0 = np.interp(times, *source.intercepts)
            neutral_b0 = 0.0
        else:
            b0 = neutral_b0 = float(used_b0.mean())
            used_b0 = np.full(series.n, b0)
        if "span" in quantities:
            b1 = np.interp(times, source.times, source.lines[1])
            neutral_b1 = 1.0
        else:
            b1 = neutral_b1 = float(used_b1.mean())
            used_b1 = np.full(series.n, b1)
        seen += source.weight * (response - b0) / b1
        applied += source.weight * (response - used_b0) / used_b1
        uncorrected += source.weight * (response - neutral_b0) / neutral_b1
    return _Observations(quantities, times, seen, applied, uncorrected)


def _check_times(
    series: Series, sources: Sequence[Source], quantities: tuple[Quantity, ...], since: int
) -> NDArray[np.int64]:
    """Return the checks from the one before `since` to the last that the corrections rest on, without outliers.

    An outlier has still corrected its hours, so what it did to them comes out as known bias.
    """
    if "span" in quantities:
        times: NDArray[np.int64] = reduce(intersect1d, (source.times for source in sources))
    else:
        times = reduce(intersect1d, (source.intercepts[0] for source in sources))
    outliers = [outlier for source in sources for outlier in source.anomalies.outliers]
    outlying_times = [outlier.time for outlier in outliers if outlier.quantity in quantities]
    times = np.setdiff1d(unique(times), outlying_times, assume_unique=True)

    first, last = np.searchsorted(times, [min(since, series.start), series.end])
    policies = {source.policy for source in sources} - {"none"}
    ends_after_adjustment = any(times[last - 1] < wall < series.end for source in sources for wall in source.walls)
    if "interpolate" in policies or (policies and ends_after_adjustment):
        last += 1
    return times[max(0, first - 1) : last]


def _fit(series: Series, sources: Sequence[Source], observations: _Observations) -> Budget | None:
    times = observations.times
    jump_times, jump_u = _place_jumps(series, sources, observations)
    breaks = [*(wall for source in sources for wall in source.walls), *jump_times]
    model = Wander(times / DAY, observations.seen, calibration_period_of(times, breaks), daily=True)
    periods = calibration_period_of(series.midpoints, breaks)
    is_checked = np.isin(periods, model.stretches)
    checked_share = float(is_checked.mean())

    terms = []
    bias = 0.0
    if checked_share > 0:
        if model.dof < 1:
            return None
        truth = model.mean_over(series.midpoints[is_checked] / DAY, periods[is_checked])
        terms.append(Term(WANDER, checked_share * truth.u, truth.dof, random=True))
        bias = checked_share * (float(observations.applied[is_checked].mean()) - truth.value)
    if checked_share < 1:
        usual_error = math.sqrt(np.mean((observations.seen - observations.uncorrected) ** 2))
        terms.append(Term(UNCHECKED, (1 - checked_share) * usual_error, max(1, len(times) - 1)))
    if jump_u:
        terms.append(Term(JUMP, jump_u))
    return Budget(tuple(terms), bias)


def _place_jumps(series: Series, sources: Sequence[Source], observations: _Observations) -> tuple[list[int], float]:
    """Return a time for each jump, and the uncertainty of the mean from not knowing those times.

    A jump is as likely at any time between its checks. It is put where it reaches the expected number of results.
    """
    times = observations.times
    jump_by_next_check: dict[int, Jump] = {}
    for source in sources:
        for jump in source.anomalies.jumps:
            next_check = int(np.searchsorted(times, jump.after))
            if jump.quantity in observations.quantities and 0 < next_check < len(times):
                jump_by_next_check.setdefault(next_check, jump)

    jump_times = []
    variance = 0.0
    for next_check, jump in jump_by_next_check.items():
        candidates = np.linspace(jump.before + 1, jump.after, _JUMP_TIMES).astype(np.int64)
        results_before = np.searchsorted(series.midpoints, candidates)
        jump_times.append(int(candidates[np.argmin(np.abs(results_before - results_before.mean()))]))
        # A step that comes with a new gas is the gases' doing, and their own terms allow for it.
        if not jump.at_new_gas:
            step = observations.seen[next_check] - observations.seen[next_check - 1]
            variance += (step * results_before.std() / series.n) ** 2
    return jump_times, math.sqrt(variance)


def _sum(parts: Sequence[Budget]) -> Budget:
    """Add independent budgets. Terms of one name become one, with Welch-Satterthwaite degrees of freedom."""
    if len(parts) == 1:
        return parts[0]
    terms_by_name: dict[str, list[Term]] = {}
    for part in parts:
        for term in part.terms:
            terms_by_name.setdefault(term.name, []).append(term)
    terms = []
    for name, alike in terms_by_name.items():
        total = combine(name, alike)
        terms.append(Term(name, total.u, total.dof, alike[0].random))
    return Budget(tuple(terms), sum(part.bias for part in parts))
