"""The charts of a report's means and capture. Every `utc_offset` is in milliseconds."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.series import runs
from aqdaq.report_types import MonthlyConformity, MonthlyReport
from aqdaq.reports.documents.build.hourly_data import VALID_WITH_WARNING, ReportHours, mean_of, period_of
from aqdaq.reports.documents.model.axes import Axis, time_axis, value_axis
from aqdaq.reports.documents.model.blocks import ACCENT, BAR, TONES
from aqdaq.reports.documents.model.chart import BoxEdges, Boxes, DocumentChart, Layer, Line, Points
from aqdaq.reports.documents.model.typography import in_unit
from aqdaq.reports.text.decision import is_annual
from aqdaq.timebase import DAY, HOUR, Month, parse_time

# Valid hours are pale and the others dark, so the map still reads when printed in grey.
_STATE_COLOURS = {
    "valid": "#cfe3f2",
    "provisional": "#e9e3f5",
    "uncorrected": "#d9ecc9",
    "suspect": "#fbd98a",
    "zero/span check": "#1f6fb0",
    "maintenance": "#1b8a78",
    "marked invalid": "#8b3f9e",
    "fault": "#c8372d",
    "failed check": "#e0608a",
    "too few readings": "#8a94a0",
    "no readings": "#333c47",
}
_GAP_COLOUR = "#e6e8ec"
_DAILY_COLOUR = "#8a94a0"
_UNCERTAINTY_COLOUR = "#9fc2de"
_FAILED_CHECK_COLOUR = "#f6cfd8"
_FINDING_BANDS = {
    "jump": ("#dcc8ee", "unrecorded jump"),
    "outlier": ("#ffd9b0", "outlying check"),
    "cylinders-disagree": ("#c4e6df", "cylinders disagree"),
    "monitor": ("#f5e9b8", "monitor checks are off"),
}


def hourly_chart(report: MonthlyReport, hours: ReportHours, utc_offset: int) -> DocumentChart:
    """Chart a month's hourly means, with its gaps, doubtful hours, mean and limits."""
    x = months_axis([report], utc_offset)
    y = _concentration_axis(np.concatenate([hours.values, _limits([report])]))
    is_lost_to_check = hours.states == "failed check"
    is_other_gap = np.isnan(hours.values) & ~is_lost_to_check
    mean = mean_of(report)
    layers = [
        Boxes(_shading(hours, is_other_gap, y), _GAP_COLOUR, "no valid hour"),
        Boxes(_shading(hours, is_lost_to_check, y), _FAILED_CHECK_COLOUR, "lost to a failed check"),
        Boxes(_shading(hours, hours.states == "suspect", y), _STATE_COLOURS["suspect"], "may be wrong"),
        *finding_bands([report], x, y),
        Line(period_of(report), [mean, mean], TONES["ink"], "monthly mean"),
        *_trace(hours.starts + HOUR / 2, hours.values, ACCENT, "hourly mean"),
        *_limit_lines([report], x),
    ]
    return DocumentChart(in_unit("Hourly means", report["unit"]), x, y, layers, height=105)


def capture_map(report: MonthlyReport, hours: ReportHours, utc_offset: int) -> DocumentChart:
    """Chart the state of each hour. Days run along the same axis as in the hourly chart, and their hours downwards."""
    x = months_axis([report], utc_offset)
    y = Axis(24, 0, [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)])
    layers: list[Layer] = []
    for state, colour in _STATE_COLOURS.items():
        label = f"valid, {state}" if state in VALID_WITH_WARNING else state
        layers.append(Boxes(_boxes_by_day(hours.states == state, x), colour, label))
    layers += [Line([x.low, x.high], [hour, hour], "#ffffff", width=0.4) for hour in (6, 12, 18)]
    return DocumentChart("Capture, by day and hour", x, y, layers, height=84)


def monthly_chart(reports: Sequence[MonthlyReport], days: Sequence[ReportHours], utc_offset: int) -> DocumentChart:
    """Chart one channel's monthly means with their U. `days` has the daily means to draw, and may be empty."""
    x = months_axis(reports, utc_offset, max_ticks=12)
    times: list[float] = []
    means: list[float] = []
    bands: list[BoxEdges] = []
    band_ends: list[float] = []
    for report in reports:
        if not report["n"]:
            continue
        start, end = period_of(report)
        mean = mean_of(report)
        # The NaN breaks the line between months.
        times += [start, end, end]
        means += [mean, mean, math.nan]
        if expanded := report["correlated"]["expanded"]:
            bands.append((start, end, mean - expanded, mean + expanded))
            band_ends += [mean - expanded, mean + expanded]

    noons = np.arange(x.low + DAY / 2, x.high, DAY)
    daily_means = np.full(len(noons), np.nan)
    for month in days:
        daily_means[(month.starts - int(x.low)) // DAY] = month.values

    y = _concentration_axis(np.concatenate([daily_means, means, _limits(reports), band_ends]))
    layers: list[Layer] = [Boxes(bands, _UNCERTAINTY_COLOUR, "± U")]
    if days:
        layers += _trace(noons, daily_means, _DAILY_COLOUR, "daily mean")
    layers.append(Line(times, means, ACCENT, "monthly mean", width=1.6))
    layers += _limit_lines(reports, x)
    return DocumentChart(in_unit("Monthly means", reports[0]["unit"]), x, y, layers, height=95)


def monthly_capture_chart(reports: Sequence[MonthlyReport], utc_offset: int) -> DocumentChart:
    """Chart one channel's capture, with a bar for each month that has data."""
    bars = []
    for report in reports:
        if capture := report["capture"]:
            start, end = period_of(report)
            margin = (end - start) / 12
            bars.append((start + margin, end - margin, 0.0, 100 * capture))
    x = months_axis(reports, utc_offset, max_ticks=12)
    y = value_axis([0, 100], steps=2)
    return DocumentChart("Capture, %", x, y, [Boxes(bars, BAR)], height=32)


def finding_bands(reports: Sequence[MonthlyReport], x: Axis, y: Axis) -> list[Layer]:
    """Shade the time that each finding covers. A failed check is shaded elsewhere."""
    findings = [finding for report in reports for finding in report["findings"]]
    min_width = (x.high - x.low) / 200
    bands: list[Layer] = []
    for kind, (colour, label) in _FINDING_BANDS.items():
        ranges = {
            (parse_time(finding["from"]), parse_time(finding["to"])) for finding in findings if finding["kind"] == kind
        }
        edges = [(start, max(end, start + min_width), y.low, y.high) for start, end in sorted(ranges)]
        bands.append(Boxes(edges, colour, label))
    return bands


def months_axis(reports: Sequence[MonthlyReport], utc_offset: int, max_ticks: int = 6) -> Axis:
    """Return a time axis from the start of the first report's month to the end of the last one's."""
    start = Month.parse(reports[0]["month"]).start(utc_offset)
    end = Month.parse(reports[-1]["month"]).end(utc_offset)
    return time_axis(start, end, utc_offset, max_ticks)


def _boxes_by_day(is_chosen: NDArray[np.bool_], x: Axis) -> list[BoxEdges]:
    """Return a box for each run of chosen hours within a day."""
    # A 25th hour that is never chosen ends each day's runs.
    grid = np.zeros((int(x.high - x.low) // DAY, 25), bool)
    grid[np.divmod(np.flatnonzero(is_chosen), 24)] = True
    firsts, lengths = runs(grid.ravel())
    boxes: list[BoxEdges] = []
    for first, length in zip(firsts, lengths, strict=True):
        day, hour = divmod(int(first), 25)
        boxes.append((x.low + (day + 0.04) * DAY, x.low + (day + 0.96) * DAY, hour, hour + length))
    return boxes


def _shading(hours: ReportHours, is_chosen: NDArray[np.bool_], y: Axis) -> list[BoxEdges]:
    firsts, lengths = runs(is_chosen)
    starts = hours.starts[firsts]
    return [(start, start + length * HOUR, y.low, y.high) for start, length in zip(starts, lengths, strict=True)]


def _trace(times: NDArray[np.floating], values: NDArray[np.float64], colour: str, label: str) -> list[Layer]:
    """A value with a gap on either side has no line to lie on, and gets a dot."""
    firsts, lengths = runs(np.isfinite(values))
    alone = firsts[lengths == 1]
    return [Line(times, values, colour, label, width=0.6), Points(times[alone], values[alone], colour, radius=1.1)]


def _concentration_axis(values: NDArray[np.float64]) -> Axis:
    """Start at zero, unless the values keep far from it, as a pressure does."""
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    if -high / 15 < low < 0:
        # A few values just below zero do not get a whole step of the axis.
        return replace(value_axis([0, high], steps=7), low=low)
    if low > 0.6 * high:
        return value_axis([low, high], steps=7)
    return value_axis([0, low, high], steps=7)


def _last_conformity(reports: Sequence[MonthlyReport]) -> MonthlyConformity | None:
    for report in reversed(reports):
        if report["conformity"]:
            return report["conformity"]
    return None


def _limits(reports: Sequence[MonthlyReport]) -> list[float]:
    conformity = _last_conformity(reports)
    if conformity is None:
        return []
    return [limit for limit in (conformity["lower"], conformity["upper"]) if limit is not None]


def _limit_lines(reports: Sequence[MonthlyReport], x: Axis) -> list[Layer]:
    conformity = _last_conformity(reports)
    has_annual_limit = conformity is not None and is_annual(conformity)
    label = "limit of the annual mean" if has_annual_limit else "limit of the mean"
    return [Line([x.low, x.high], [limit, limit], TONES["bad"], label, dashed=True) for limit in _limits(reports)]
