"""Instability: the drift and scatter of an analyzer's calibration function, by ISO 9169:1994, 6.2.2.

Where calibration periods are too short for the standard, `pooled_drift` fits one slope to several. That is aqdaq's own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from aqdaq.errors import InputError
from aqdaq.metrology import require
from aqdaq.metrology.arrays import Floats, median, unique
from aqdaq.metrology.common_reference import at_gases, with_common_references
from aqdaq.metrology.correction import CheckPoint, calibration_period_of
from aqdaq.metrology.distributions import student_quantile
from aqdaq.metrology.verdict import Tolerance
from aqdaq.metrology.wander import Wander, centred_within
from aqdaq.timebase import DAY

LEAST_CHECKS = 8
#: A pooled slope needs so many intervals between checks of one calibration period.
LEAST_POOLED_INTERVALS = 3
FORECAST_DAYS = 730
# Intervals that differ from their median by less than this share count as equal.
_EVEN = 0.1


@dataclass(frozen=True)
class Drift:
    """The drift of one calibration period, or the pooled drift of several.

    Slopes and drifts are per day, in the responses' unit. A figure that is None has a `reason`. `*_fit` is the fitted
    response at the time `fit_from`, the first check of the latest period.

    These are aqdaq's own: `*_u`, a standard uncertainty that allows for correlated residuals, on `dof` degrees of
    freedom; `*_expanded`, the half-width of the 95 % interval; and `*_significant`, whether that interval leaves out 0.
    """

    checks: int
    first: int
    last: int
    zero_reference: float
    span_reference: float
    at: float
    equal_intervals: bool
    b1: float | None = None
    zero_fit: float | None = None
    zero_slope: float | None = None
    zero_slope_u: float | None = None
    zero_significant: bool | None = None
    zero_scatter: float | None = None
    span_fit: float | None = None
    span_slope: float | None = None
    span_slope_u: float | None = None
    span_significant: bool | None = None
    span_scatter: float | None = None
    drift_b0: float | None = None
    drift_b1: float | None = None
    drift_b1_u: float | None = None
    drift_b1_significant: bool | None = None
    drift_at: float | None = None
    drift_at_u: float | None = None
    s_b0: float | None = None
    s_b1: float | None = None
    s_at: float | None = None
    scatter_significant: bool | None = None
    reason: str | None = None
    method: Literal["iso9169", "pooled"] = "iso9169"
    periods: int = 1
    fit_from: int | None = None
    dof: int | None = None
    zero_slope_expanded: float | None = None
    span_slope_expanded: float | None = None


@dataclass(frozen=True)
class Forecast:
    """When the trend of `cause` (zero or span) reaches its action limit. If it has, `time` is the last check's."""

    cause: str
    time: int
    reached: bool


@dataclass(frozen=True)
class Trend:
    """A least-squares slope per day. `start` is the fitted value at the first point of the latest period."""

    start: float
    slope: float
    slope_u: float
    #: The half-width of the slope's 95 % interval.
    expanded: float
    scatter: float
    dof: int

    @property
    def significant(self) -> bool:
        return abs(self.slope) > self.expanded


def stretches(checks: Sequence[CheckPoint], walls: Sequence[int] = ()) -> list[list[CheckPoint]]:
    """Divide checks into calibration periods, at every adjustment in `walls` and every change of reference.

    Where the value of one standard is logged with each check, the responses are scaled to its median value.
    """
    ordered = with_common_references(sorted(checks, key=lambda check: check.time))
    numbers = calibration_period_of(np.array([check.time for check in ordered], np.int64), walls)
    keys = [
        (number, check.zero_gas.value, check.zero_gas.id, check.span_gas.value, check.span_gas.id)
        for number, check in zip(numbers, ordered, strict=True)
    ]
    return [[check for _, check in run] for _, run in groupby(zip(keys, ordered, strict=True), lambda pair: pair[0])]


def stretches_in(checks: Sequence[CheckPoint], walls: Sequence[int], start: int, end: int) -> list[list[CheckPoint]]:
    """Return each calibration period's checks in `[start, end)`, reaching back within the period until there are 8.

    A range with no check of its own takes the calibration period that it lies in.
    """
    earlier = stretches([check for check in checks if check.time < end], walls)
    found = [period for period in earlier if period[-1].time >= start]
    if earlier and not found and not any(earlier[-1][-1].time < wall <= start for wall in walls):
        found = earlier[-1:]
    chosen = []
    for period in found:
        own_count = len([check for check in period if check.time >= start])
        chosen.append(period[-max(LEAST_CHECKS, own_count) :])
    return chosen


def drift(stretch: Sequence[CheckPoint], at: float | None = None, repeatability: float | None = None) -> Drift:
    """Calculate the instability of one calibration period (ISO 9169:1994, eq. 30-37).

    Args:
        stretch: The period's checks in time order, as `stretches` gives them.
        at: The concentration at which to state drift and scatter. The default is the span reference.
        repeatability: A standard deviation at that concentration. Scatter no larger than it is insignificant.

    Raises:
        InputError: There is no check, or two have the same time.
    """
    described = _described([stretch], at)
    if len(stretch) < LEAST_CHECKS:
        return replace(
            described,
            reason=f"ISO 9169 6.2.2 needs {LEAST_CHECKS} checks with no adjustment, jump or change of gas between"
            f" them, and this calibration period has {len(stretch)}.",
        )
    return _with_scatter(_with_slopes(described, [stretch]), repeatability)


def pooled_drift(periods: Sequence[Sequence[CheckPoint]]) -> Drift | None:
    """Fit one slope to several calibration periods, each with an intercept of its own.

    Args:
        periods: In time order, as `stretches` gives them. All are scaled to the gases of the last.

    Returns:
        None if the periods hold fewer than `LEAST_POOLED_INTERVALS` intervals between checks.
    """
    intervals = sum(len(period) - 1 for period in periods)
    if intervals < LEAST_POOLED_INTERVALS:
        return None
    latest = periods[-1][-1]
    # A period of one check adds nothing to the slope, but the last one still says where the analyzer stands now.
    useful = [*(period for period in periods[:-1] if len(period) > 1), periods[-1]]
    scaled = [[at_gases(check, latest.zero_gas, latest.span_gas) for check in period] for period in useful]
    described = replace(_described(scaled, None), method="pooled", periods=len(scaled))
    return _with_slopes(described, scaled)


def forecast(stretch: Sequence[CheckPoint], tolerance: Tolerance) -> Forecast | None:
    """Find the first action limit that the trend of one calibration period reaches. See `forecast_from`."""
    if len(stretch) < LEAST_CHECKS:
        return None
    return forecast_from(drift(stretch), tolerance)


def forecast_from(fitted: Drift, tolerance: Tolerance) -> Forecast | None:
    """Extend the lines of `fitted` to the first action limit, if that is within two years of the last check.

    A line is extended only where `fitted` calls it a trend. The span's limit is on b1, so b1 and the span response
    must both have a trend, in the same direction.
    """
    if fitted.zero_fit is None or fitted.span_fit is None or fitted.fit_from is None:
        return None
    days = (fitted.last - fitted.fit_from) / DAY
    zero_slope = fitted.zero_slope or 0.0
    b1_slope = fitted.drift_b1 or 0.0
    zero_error = fitted.zero_fit + zero_slope * days - fitted.zero_reference
    first_b1 = (fitted.span_fit - fitted.zero_fit) / (fitted.span_reference - fitted.zero_reference)
    b1_error = first_b1 + b1_slope * days - 1

    span_has_trend = fitted.span_significant and fitted.drift_b1_significant and b1_slope * (fitted.span_slope or 0) > 0
    days_left = {
        "zero": _days_to_limit(zero_error, zero_slope if fitted.zero_significant else 0.0, tolerance.zero),
        "span": _days_to_limit(b1_error, b1_slope if span_has_trend else 0.0, tolerance.slope),
    }
    cause = min(days_left, key=days_left.__getitem__)
    if days_left[cause] > FORECAST_DAYS:
        return None
    return Forecast(cause, fitted.last + round(days_left[cause] * DAY), reached=days_left[cause] == 0)


def fit_trend(days: Floats, values: Floats, periods: NDArray[np.int64]) -> Trend:
    """Fit one slope to `values` at rising `days`, with an intercept for each of the `periods` (eq. 30 and 31).

    What is only rounding error is taken as zero, so that it is never called significant.
    """
    epsilon = 1e-12 * float(np.abs(values).max())
    centred_days = centred_within(days, periods)
    centred_values = centred_within(values, periods)
    slope = float(centred_days @ centred_values / (centred_days @ centred_days))
    if abs(slope) * (days[-1] - days[0]) <= epsilon:
        slope = 0.0
    is_latest = periods == periods[-1]
    start = float(values[is_latest].mean() + slope * centred_days[is_latest][0])

    dof = len(days) - len(unique(periods)) - 1
    scatter = math.sqrt(np.sum((centred_values - slope * centred_days) ** 2) / dof)
    if scatter <= epsilon:
        return Trend(start, slope, 0.0, 0.0, 0.0, dof)
    u = Wander(days, values, periods).slope_u()
    return Trend(start, slope, u, student_quantile(0.975, dof) * u, scatter, dof)


def _days_to_limit(error: float, slope: float, limit: float) -> float:
    if abs(error) > limit:
        return 0.0
    if not slope:
        return math.inf
    return (math.copysign(limit, slope) - error) / slope


def _described(periods: Sequence[Sequence[CheckPoint]], at: float | None) -> Drift:
    """Return a result that says which checks it is of, and has no figures yet."""
    days, _, _, numbers = _columns(periods)
    first = periods[0][0]
    level = first.span_gas.value if at is None else require.finite("the level for drift", at)
    intervals = np.diff(days)[np.diff(numbers) == 0]
    is_even = not len(intervals) or bool(np.all(np.abs(intervals / median(intervals) - 1) <= _EVEN))
    last = periods[-1][-1]
    return Drift(len(days), first.time, last.time, first.zero_gas.value, first.span_gas.value, level, is_even)


def _with_slopes(described: Drift, periods: Sequence[Sequence[CheckPoint]]) -> Drift:
    """Eq. 30-34."""
    days, zeros, spans, numbers = _columns(periods)
    low = described.zero_reference
    high = described.span_reference
    b1 = float(spans.mean() - zeros.mean()) / (high - low)
    if b1 <= 0:
        reason = "The mean span response is not above the mean zero response, so there is no line."
        return replace(described, reason=reason)

    zero = fit_trend(days, zeros, numbers)
    span = fit_trend(days, spans, numbers)
    gain = fit_trend(days, (spans - zeros) / (high - low), numbers)
    at_level = span
    if described.at != high:
        at_level = fit_trend(days, zeros + (described.at - low) / (high - low) * (spans - zeros), numbers)
    drift_b0 = (low * span.slope - high * zero.slope) / (low - high)
    drift_b1 = (span.slope - zero.slope) / (high - low)
    return replace(
        described,
        b1=b1,
        fit_from=periods[-1][0].time,
        dof=zero.dof,
        zero_fit=zero.start,
        zero_slope=zero.slope,
        zero_slope_u=zero.slope_u,
        zero_slope_expanded=zero.expanded,
        zero_significant=zero.significant,
        zero_scatter=zero.scatter,
        span_fit=span.start,
        span_slope=span.slope,
        span_slope_u=span.slope_u,
        span_slope_expanded=span.expanded,
        span_significant=span.significant,
        span_scatter=span.scatter,
        drift_b0=drift_b0,
        drift_b1=drift_b1,
        drift_b1_u=gain.slope_u,
        drift_b1_significant=gain.significant,
        drift_at=(drift_b0 + described.at * drift_b1) / b1,
        drift_at_u=at_level.slope_u / b1,
    )


def _with_scatter(fitted: Drift, repeatability: float | None) -> Drift:
    """Eq. 35-37."""
    if fitted.b1 is None or fitted.zero_scatter is None or fitted.span_scatter is None:
        return fitted
    low = fitted.zero_reference
    high = fitted.span_reference
    s_low = fitted.zero_scatter
    s_high = fitted.span_scatter
    if not (s_high >= s_low and high * s_low > abs(low) * s_high):
        return replace(
            fitted,
            reason="ISO 9169 eq. 35-37 need a span scatter no smaller than the zero's, and a ratio of the two below"
            f" that of the references. They are {s_high:.3g} and {s_low:.3g}.",
        )
    s_b0 = math.sqrt(((high * s_low) ** 2 - (low * s_high) ** 2) / (high**2 - low**2))
    s_b1 = math.sqrt((s_high**2 - s_low**2) / (high**2 - low**2))
    s_at = math.hypot(s_b0, fitted.at * s_b1) / fitted.b1
    is_significant = None
    if repeatability is not None:
        is_significant = s_at > require.not_negative("the repeatability", repeatability)
    return replace(fitted, s_b0=s_b0, s_b1=s_b1, s_at=s_at, scatter_significant=is_significant)


def _columns(periods: Sequence[Sequence[CheckPoint]]) -> tuple[Floats, Floats, Floats, NDArray[np.int64]]:
    """Return each check's days since the first, zero response, span response and the number of its period."""
    checks = [check for period in periods for check in period]
    days = np.array([(check.time - checks[0].time) / DAY for check in checks])
    if not len(days) or np.any(np.diff(days) <= 0):
        raise InputError("ISO 9169 6.2.2 needs checks in time order, no two at the same time. Remove the repeated one.")
    zeros = require.numbers("zero response", [check.zero for check in checks])
    spans = require.numbers("span response", [check.span for check in checks])
    numbers = np.repeat(np.arange(len(periods)), [len(period) for period in periods])
    return days, zeros, spans, numbers
