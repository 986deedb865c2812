"""The measuring system's budget, made from zero/span checks: as ISO 11222:2002 Annex A has it, and correlated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.arrays import Floats, intersect1d
from aqdaq.metrology.between_checks import UNCHECKED, WANDER, between_checks
from aqdaq.metrology.check_errors import CheckErrors, Source, check_errors
from aqdaq.metrology.reference_gases import SubPeriod, gas_terms, sub_periods
from aqdaq.metrology.series import Series
from aqdaq.metrology.stated_terms import stated_terms, untraceable
from aqdaq.metrology.time_average import NO_RESULTS, Case, Component
from aqdaq.metrology.uncertainty import Budget, Term, Unknown
from aqdaq.timebase import DAY

__all__ = [
    "BIAS", "LEAST_CHECKS", "SCATTER", "STALE", "UNCHECKED", "WANDER", "WANTED_CHECKS", "CheckBudget", "check_budget",
]  # fmt: skip

WANTED_CHECKS = 8
LEAST_CHECKS = 2
#: Milliseconds. A quarter is the longest that the reference methods let an analyzer run between calibrations.
STALE = 92 * DAY

SCATTER = "zero and span scatter"
BIAS = "bias seen by the checks"

# How many checks in one calibration period give LEAST_CHECKS errors.
_CHECKS_NEEDED = {"interpolate": 4, "hold": 3, "zero": 3, "none": 2}


@dataclass(frozen=True)
class CheckBudget:
    """Both budgets, and what they rest on. `times` are those of the checks that gave an error.

    The mean squares are Annex A's mean(e0²) and mean(dB²); the second is None for a mean of several sources.
    """

    standard: Budget | Unknown
    correlated: Budget | Unknown
    times: tuple[int, ...] = ()
    sub_periods: tuple[SubPeriod, ...] = ()
    zero_mean_square: float | None = None
    slope_mean_square: float | None = None
    mean_error: float | None = None

    @property
    def case(self) -> Case:
        return "b" if len({period.start for period in self.sub_periods}) > 1 else "a"


def check_budget(
    series: Series, sources: Sequence[Source], components: Sequence[Component] = (), further: Sequence[Component] = ()
) -> CheckBudget:
    """Make both budgets for the mean of `series` from the checks of its sources.

    Args:
        series: The period's results, which are the weighted sum of `sources`.
        sources: One measured channel, or NOx and NO for derived NO2.
        components: Further terms of the series itself. A non-random one can stand in for a span gas's uncertainty.
        further: Terms of the series itself that cannot, such as the converter's.

    Returns:
        The budgets in the unit of `series`. One that cannot be made is `Unknown`, with the reason.
    """
    if not series.n:
        return CheckBudget(NO_RESULTS, NO_RESULTS)
    all_errors = [check_errors(source) for source in sources]
    times = _chosen(series, reduce(intersect1d, (errors.times for errors in all_errors)))
    periods = tuple(period for source in sources for period in sub_periods(series, source))
    if unknown := _too_few(series, sources, times):
        return CheckBudget(unknown, unknown, sub_periods=periods)

    errors = [source_errors.at(times) for source_errors in all_errors]
    weights = np.array([source.weight for source in sources])
    zero = weights @ np.array([source_errors.zero for source_errors in errors])
    at_mean = weights @ np.array([source_errors.at_mean for source_errors in errors])
    lasting = weights @ np.array([source_errors.lasting for source_errors in errors])

    standard: Budget | Unknown
    correlated: Budget | Unknown
    if unknown := untraceable(sources, periods, components):
        standard = correlated = unknown
    else:
        stated = stated_terms(series, sources, components, further)
        scatter = _scatter(series, sources, errors, zero)
        standard = Budget((scatter, *_bias(at_mean, lasting), *gas_terms(series, sources), *stated))
        drift = between_checks(series, sources, int(times[0])) or _from_errors(series, times, at_mean, lasting)
        terms = (*drift.terms, *gas_terms(series, sources, widened=True), *stated)
        correlated = replace(drift, terms=terms)
    return CheckBudget(
        standard,
        correlated,
        tuple(times.tolist()),
        periods,
        zero_mean_square=float(np.mean(zero**2)),
        slope_mean_square=float(np.mean(errors[0].slope ** 2)) if len(sources) == 1 else None,
        mean_error=float(at_mean.mean()),
    )


def _chosen(series: Series, times: NDArray[np.int64]) -> NDArray[np.int64]:
    """The period's own, reaching back until there are enough."""
    first, last = np.searchsorted(times, [series.start, series.end])
    return times[max(0, min(first, last - WANTED_CHECKS)) : last]


def _too_few(series: Series, sources: Sequence[Source], times: NDArray[np.int64]) -> Unknown | None:
    latest = min(source.times[source.times < series.end].max(initial=-(2**62)) for source in sources)
    if not all(np.any(source.times < series.end) for source in sources):
        return Unknown("There is no usable zero/span check in or before the period. Schedule checks, or import them.")
    if latest < series.start - STALE:
        return Unknown(f"The last usable check lies more than {STALE // DAY} days before the period. Run checks again.")
    if len(times) < LEAST_CHECKS:
        return Unknown(
            f"Too few checks to work out the uncertainty. It needs {_CHECKS_NEEDED[sources[0].policy]} with no"
            " adjustment between them, or an as-found and an as-left check at each of 3 visits."
        )
    return None


def _scatter(series: Series, sources: Sequence[Source], errors: Sequence[CheckErrors], zero: Floats) -> Term:
    """Annex A's u_r²(C) = mean(e0²) + C²·mean(dB²), averaged by eq. 6. Several sources are taken at their means."""
    if len(sources) == 1:
        from_slope = np.mean(series.results**2) * np.mean(errors[0].slope ** 2)
    else:
        pairs = zip(sources, errors, strict=True)
        from_slope = np.mean(sum(source.weight * source.values.mean() * own.slope for source, own in pairs) ** 2)
    return Term(SCATTER, math.sqrt((np.mean(zero**2) + from_slope) / series.n), len(zero), random=True)


def _bias(at_mean: Floats, lasting: Floats) -> list[Term]:
    """An error that keeps its sign does not average out."""
    if abs(at_mean.mean()) <= math.sqrt(np.mean(at_mean**2)) / 2:
        return []
    return [Term(BIAS, abs(float(lasting.mean())), len(at_mean) - 1)]


def _from_errors(series: Series, times: NDArray[np.int64], at_mean: Floats, lasting: Floats) -> Budget:
    """Where too few checks share a calibration period, each check interval errs as a whole, as the checks did."""
    intervals = max(1, int(np.sum(times >= series.start)))
    u = float(at_mean.std(ddof=1)) * math.sqrt(1 / intervals + 1 / len(times))
    return Budget((Term(WANDER, u, len(times) - 1, random=True),), float(lasting.mean()))
