"""Instability: the drift and scatter of an analyzer's line, by ISO 9169:1994, 6.2.2."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from aqdaq.errors import InputError
from aqdaq.metrology import require
from aqdaq.metrology.check_errors import Floats, stretch_of
from aqdaq.metrology.correction import CheckPoint
from aqdaq.metrology.student import student_quantile
from aqdaq.metrology.verdict import Tolerance
from aqdaq.metrology.wander import Wander
from aqdaq.timebase import DAY

LEAST_CHECKS = 8
FORECAST_DAYS = 730
# Intervals that differ from their median by less than this share count as equal.
_EVEN = 0.1


@dataclass(frozen=True)
class Drift:
    """One stretch. Slopes and drifts are per day, in the responses' unit. A figure that is None has a `reason`.

    `*_fit` is the fitted response at the first check. `*_u` is a standard uncertainty that allows for correlated
    residuals, and `*_significant` says whether the slope differs from zero at 95 % by it: both are aqdaq's own.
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


@dataclass(frozen=True)
class Forecast:
    """When the trend of `cause` (zero or span) reaches its action limit. If it has, `time` is the last check's."""

    cause: str
    time: int
    reached: bool


@dataclass(frozen=True)
class _Line:
    start: float
    slope: float
    slope_u: float
    significant: bool
    scatter: float


def stretches(checks: Sequence[CheckPoint], walls: Sequence[int] = ()) -> list[list[CheckPoint]]:
    """The checks in time order, cut at every adjustment and every change of reference."""
    ordered = sorted(checks, key=lambda check: check.time)
    numbers = stretch_of(np.array([check.time for check in ordered], np.int64), walls)
    keys = [
        (number, check.zero_gas.value, check.zero_gas.id, check.span_gas.value, check.span_gas.id)
        for number, check in zip(numbers, ordered, strict=True)
    ]
    return [[check for _, check in run] for _, run in groupby(zip(keys, ordered, strict=True), lambda pair: pair[0])]


def stretches_in(checks: Sequence[CheckPoint], walls: Sequence[int], start: int, end: int) -> list[list[CheckPoint]]:
    """Each stretch's checks in the period, reaching back within the stretch until there are 8.

    A period with no check of its own takes the stretch that it lies in.
    """
    earlier = stretches([check for check in checks if check.time < end], walls)
    found = [stretch for stretch in earlier if stretch[-1].time >= start]
    if earlier and not found and not any(earlier[-1][-1].time < wall <= start for wall in walls):
        found = earlier[-1:]
    return [stretch[-max(LEAST_CHECKS, sum(check.time >= start for check in stretch)) :] for stretch in found]


def drift(stretch: Sequence[CheckPoint], at: float | None = None, repeatability: float | None = None) -> Drift:
    """The instability of one of `stretches`, at the concentration `at` or else the span reference (eq. 30-37).

    Scatter at that level is insignificant if it is no larger than the `repeatability` standard deviation.
    """
    days, zeros, spans = _columns(stretch)
    low, high = stretch[0].zero_gas.value, stretch[0].span_gas.value
    level = high if at is None else require.finite("the level for drift", at)
    intervals = np.diff(days)
    even = len(days) < 2 or bool(np.all(np.abs(intervals / np.median(intervals) - 1) <= _EVEN))
    bare = Drift(len(days), stretch[0].time, stretch[-1].time, low, high, level, even)
    if len(days) < LEAST_CHECKS:
        need = f"ISO 9169 6.2.2 needs {LEAST_CHECKS} checks with no adjustment or change of reference between them"
        return replace(bare, reason=f"{need}, and this stretch has {len(days)}.")
    b1 = float(spans.mean() - zeros.mean()) / (high - low)
    if b1 <= 0:
        return replace(bare, reason="The mean span response is not above the mean zero response, so there is no line.")

    zero, span, gain = _fit(days, zeros), _fit(days, spans), _fit(days, (spans - zeros) / (high - low))
    up = (level - low) / (high - low)
    drift_b0, drift_b1 = (low * span.slope - high * zero.slope) / (low - high), (span.slope - zero.slope) / (high - low)
    fitted = replace(
        bare,
        b1=b1,
        zero_fit=zero.start,
        zero_slope=zero.slope,
        zero_slope_u=zero.slope_u,
        zero_significant=zero.significant,
        zero_scatter=zero.scatter,
        span_fit=span.start,
        span_slope=span.slope,
        span_slope_u=span.slope_u,
        span_significant=span.significant,
        span_scatter=span.scatter,
        drift_b0=drift_b0,
        drift_b1=drift_b1,
        drift_b1_u=gain.slope_u,
        drift_b1_significant=gain.significant,
        drift_at=(drift_b0 + level * drift_b1) / b1,
        drift_at_u=_fit(days, zeros + up * (spans - zeros)).slope_u / b1,
    )
    if not (span.scatter >= zero.scatter and high * zero.scatter > abs(low) * span.scatter):
        return replace(
            fitted,
            reason="ISO 9169 eq. 35-37 need a span scatter no smaller than the zero's, and a ratio of the two below"
            f" that of the references. They are {span.scatter:.3g} and {zero.scatter:.3g}.",
        )
    s_b0 = math.sqrt(((high * zero.scatter) ** 2 - (low * span.scatter) ** 2) / (high**2 - low**2))
    s_b1 = math.sqrt((span.scatter**2 - zero.scatter**2) / (high**2 - low**2))
    s_at = math.hypot(s_b0, level * s_b1) / b1
    beyond = None if repeatability is None else s_at > require.not_negative("the repeatability", repeatability)
    return replace(fitted, s_b0=s_b0, s_b1=s_b1, s_at=s_at, scatter_significant=beyond)


def forecast(stretch: Sequence[CheckPoint], tolerance: Tolerance) -> Forecast | None:
    """The first action limit that a significant trend reaches, within two years of the last check."""
    if len(stretch) < LEAST_CHECKS:
        return None
    days, zeros, _ = _columns(stretch)
    errors = {
        "zero": (zeros - stretch[0].zero_gas.value) / tolerance.zero,
        "span": np.array([check.b1 - 1 for check in stretch]) / tolerance.slope,
    }
    waits = {}
    for cause, shares in errors.items():
        line = _fit(days, shares)
        now = line.start + line.slope * days[-1]
        if abs(now) > 1:
            waits[cause] = 0.0
        elif line.significant:
            waits[cause] = (math.copysign(1, line.slope) - now) / line.slope
    cause = min(waits, key=waits.__getitem__, default="")
    if not cause or waits[cause] > FORECAST_DAYS:
        return None
    return Forecast(cause, stretch[-1].time + round(waits[cause] * DAY), not waits[cause])


def _columns(stretch: Sequence[CheckPoint]) -> tuple[Floats, Floats, Floats]:
    days = np.array([(check.time - stretch[0].time) / DAY for check in stretch])
    if not len(days) or np.any(np.diff(days) <= 0):
        raise InputError("ISO 9169 6.2.2 needs checks in time order, no two at the same time. Remove the repeated one.")
    zeros = require.numbers("zero response", [check.zero for check in stretch])
    return days, zeros, require.numbers("span response", [check.span for check in stretch])


def _fit(days: Floats, responses: Floats) -> _Line:
    """Eq. 30 and 31. What is only rounding error is taken as zero, so that it is never called significant."""
    centred, dust = days - days.mean(), 1e-12 * float(np.abs(responses).max())
    slope = float(centred @ (responses - responses.mean()) / (centred @ centred))
    slope = slope if abs(slope) * days[-1] > dust else 0.0
    start = float(responses.mean() - slope * days.mean())
    scatter = math.sqrt(np.sum((responses - start - slope * days) ** 2) / (len(days) - 2))
    if scatter <= dust:
        return _Line(start, slope, 0.0, slope != 0, 0.0)
    model = Wander(days, responses, np.zeros(len(days), np.int64))
    u = model.slope_u()
    return _Line(start, slope, u, abs(slope) > student_quantile(0.975, model.dof) * u, scatter)
