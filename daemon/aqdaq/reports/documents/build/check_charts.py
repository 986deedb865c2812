"""The charts of a channel's zero/span checks, with their drift lines."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aqdaq.report_types import CheckEntry, DriftEntry, MonthlyReport
from aqdaq.reports.documents.build.charts import finding_bands, months_axis
from aqdaq.reports.documents.model.axes import Axis, time_axis, value_axis
from aqdaq.reports.documents.model.blocks import ACCENT, PANEL, TONES
from aqdaq.reports.documents.model.chart import Boxes, DocumentChart, Layer, Line, Points, Shape
from aqdaq.reports.documents.model.typography import in_unit
from aqdaq.reports.text.analyzer_performance import is_pooled
from aqdaq.timebase import DAY, parse_time

#: A time, the zero error and the span error. NaN for the errors breaks a line.
_LinePoint = tuple[float, float, float]

_POOLED_COLOUR = "#8b3f9e"
_MARKERS: dict[str, tuple[str, Shape]] = {
    "monitor": ("#8a94a0", "square"),
    "monitor, beyond a limit": ("#c77700", "square"),
    "pass": (ACCENT, "dot"),
    "beyond a limit, used": ("#c77700", "diamond"),
    "not used": (TONES["bad"], "cross"),
}
_USED_KINDS = ("pass", "beyond a limit, used")
#: From this many checks of one kind on, their dots are smaller.
_CROWDED_COUNT = 99


@dataclass(frozen=True, eq=False)
class _CheckSeries:
    """One row for each check that has a zero response."""

    times: NDArray[np.int64]
    #: Keys of `_MARKERS`.
    kinds: NDArray[np.str_]
    #: Two columns, from `check_errors`.
    errors: NDArray[np.float64]

    @property
    def is_used(self) -> NDArray[np.bool_]:
        return np.isin(self.kinds, _USED_KINDS)


def check_charts(reports: Sequence[MonthlyReport], adjustments: Sequence[int], utc_offset: int) -> list[DocumentChart]:
    """Chart the zero and span errors of one channel's checks. With no check, the list is empty.

    Unlike the responses, the errors share one scale when the reference changes. The span's is b1 − 1, on which its
    action limit lies.

    Args:
        reports: The channel's reports, in time order.
        adjustments: The times at which its analyzer was adjusted, in milliseconds.
        utc_offset: The station's offset, in milliseconds.
    """
    checks = _check_series(reports)
    if len(checks.times) == 0:
        return []
    period = months_axis(reports, utc_offset)
    first_check = checks.times[0]
    margin = (period.high - first_check) / 50
    x = time_axis(int(min(period.low, first_check - margin)), int(period.high), utc_offset, max_ticks=5)
    trends = np.reshape(list(_iso9169_trends(reports)), (-1, 3))
    pooled = np.reshape(list(_pooled_trends(reports, checks, adjustments)), (-1, 3))
    limits = _action_limits(reports)

    charts = []
    for column, title in enumerate((in_unit("Zero error", reports[0]["unit"]), "Span error, %")):
        errors = checks.errors[:, column]
        trend_errors = trends[:, 1 + column]
        pooled_errors = pooled[:, 1 + column]
        limit = limits[column]
        # A check with an empty cylinder must not flatten the others: it is drawn at the edge.
        on_scale = errors[checks.is_used | (np.abs(errors) < 4 * limit)]
        y = value_axis(1.08 * np.concatenate([on_scale, trend_errors, pooled_errors, [-limit, 0, limit]]), steps=6)

        layers: list[Layer] = []
        if first_check < period.low:
            layers.append(Boxes([(x.low, period.low, y.low, y.high)], PANEL, "before the period"))
        layers += [
            *finding_bands(reports, x, y),
            _action_limit_lines(limit, x),
            _adjustment_lines(adjustments, x, y),
            *_markers(checks, errors),
            Line(pooled[:, 0], pooled_errors, _POOLED_COLOUR, "pooled drift, not ISO 9169", width=1.1),
            Line(trends[:, 0], trend_errors, TONES["ink"], "drift line", width=1.1),
        ]
        charts.append(DocumentChart(title, x, y, layers, height=85))
    return charts


def checks_of(reports: Sequence[MonthlyReport]) -> list[CheckEntry]:
    """Return each of a channel's checks once, though reports reach back into each other's months."""
    by_time = {check["time"]: check for report in reports for check in report["checks"]}
    return [by_time[time] for time in sorted(by_time, key=parse_time)]


def check_errors(zero: float, span: float | None, references: CheckEntry | DriftEntry) -> tuple[float, float]:
    """Return the zero's error in the channel's unit, and the gain's in percent. With no span, that is NaN."""
    zero_error = zero - references["zero_reference"]
    if span is None:
        return zero_error, math.nan
    gain = (span - zero) / _reference_range(references)
    return zero_error, 100 * (gain - 1)


def _check_series(reports: Sequence[MonthlyReport]) -> _CheckSeries:
    times = []
    kinds = []
    errors = []
    for check in checks_of(reports):
        if check["zero"] is not None:
            times.append(parse_time(check["time"]))
            kinds.append(_marker_kind(check))
            errors.append(check_errors(check["zero"], check["span"], check))
    return _CheckSeries(np.array(times), np.array(kinds), np.array(errors))


def _action_limits(reports: Sequence[MonthlyReport]) -> tuple[float, float]:
    """Return the last check's limits on the two errors. A derived channel has none, and gets zeros."""
    for report in reversed(reports):
        if tolerance := report["tolerance"]:
            return tolerance["zero"], 100 * tolerance["slope"]
    return 0.0, 0.0


def _action_limit_lines(limit: float, x: Axis) -> Line:
    times: list[float] = []
    errors: list[float] = []
    if limit:
        times = [x.low, x.high, x.high, x.low, x.high]
        errors = [-limit, -limit, math.nan, limit, limit]
    return Line(times, errors, TONES["bad"], "action limit", dashed=True)


def _adjustment_lines(adjustments: Sequence[int], x: Axis, y: Axis) -> Line:
    times: list[float] = []
    heights: list[float] = []
    for time in adjustments:
        if x.low <= time < x.high:
            times += [time, time, time]
            heights += [y.low, y.high, math.nan]
    return Line(times, heights, TONES["good"], "adjusted")


def _reference_range(references: CheckEntry | DriftEntry) -> float:
    return references["span_reference"] - references["zero_reference"]


def _marker_kind(check: CheckEntry) -> str:
    has_passed = check["verdict"] == "pass"
    if check["role"] == "monitor":
        return "monitor" if has_passed else "monitor, beyond a limit"
    if not check["usable"]:
        return "not used"
    return "pass" if has_passed else "beyond a limit, used"


def _markers(checks: _CheckSeries, errors: NDArray[np.float64]) -> Iterator[Points]:
    for kind, (colour, shape) in _MARKERS.items():
        chosen = (checks.kinds == kind) & np.isfinite(errors)
        radius = 1.8 if chosen.sum() < _CROWDED_COUNT else 1
        yield Points(checks.times[chosen], errors[chosen], colour, kind, shape, radius)


def _fitted_entries(reports: Sequence[MonthlyReport], *, pooled: bool) -> list[DriftEntry]:
    entries = [entry for report in reports for entry in report["drift"]]
    return [entry for entry in entries if entry["b1"] is not None and is_pooled(entry) == pooled]


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _iso9169_trends(reports: Sequence[MonthlyReport]) -> Iterator[_LinePoint]:
    """Yield the two ends of each ISO 9169 drift line, and then a break."""
    for entry in _fitted_entries(reports, pooled=False):
        first = parse_time(entry["first"])
        last = parse_time(entry["last"])
        for time in (first, last):
            days = (time - first) / DAY
            zero = _or_nan(entry["zero_fit"]) + _or_nan(entry["zero_slope"]) * days
            span = _or_nan(entry["span_fit"]) + _or_nan(entry["span_slope"]) * days
            zero_error, span_error = check_errors(zero, span, entry)
            yield time, zero_error, span_error
        yield last, math.nan, math.nan


def _pooled_trends(
    reports: Sequence[MonthlyReport], checks: _CheckSeries, adjustments: Sequence[int]
) -> Iterator[_LinePoint]:
    """Yield a line with the latest pooled slopes for each calibration period, and a break after each.

    Every period has its own intercept, so least squares puts its line through the mean of its checks.
    """
    entries = _fitted_entries(reports, pooled=True)
    if not entries:
        return
    entry = entries[-1]
    zero_slope = _or_nan(entry["zero_slope"])
    gain_slope = (_or_nan(entry["span_slope"]) - zero_slope) / _reference_range(entry)
    errors_per_day = np.array([zero_slope, 100 * gain_slope])

    is_in_range = (checks.times >= parse_time(entry["first"])) & (checks.times <= parse_time(entry["last"]))
    has_span = np.isfinite(checks.errors[:, 1])
    is_fitted = checks.is_used & is_in_range & has_span
    period_starts = {*adjustments, *_other_period_starts(reports)}
    if entry["fit_from"] is not None:
        period_starts.add(parse_time(entry["fit_from"]))
    period_of_check = np.searchsorted(sorted(period_starts), checks.times, side="right")

    for period in np.unique(period_of_check[is_fitted]):
        is_in_period = is_fitted & (period_of_check == period)
        times = checks.times[is_in_period]
        if len(times) < 2:
            continue
        mean_errors = checks.errors[is_in_period].mean(axis=0)
        for time in (times[0], times[-1]):
            zero_error, span_error = mean_errors + errors_per_day * (time - times.mean()) / DAY
            yield time, zero_error, span_error
        yield times[-1], math.nan, math.nan


def _other_period_starts(reports: Sequence[MonthlyReport]) -> Iterator[int]:
    """Yield the first check of later calibration periods, some of which start at a jump or with a new cylinder."""
    for report in reports:
        for entry in report["drift"][1:]:
            if not is_pooled(entry):
                yield parse_time(entry["first"])
