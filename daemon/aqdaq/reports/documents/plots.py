"""The charts of a report."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.series import runs
from aqdaq.reports.documents.chart import Axis, Boxes, Chart, Floats, Line, Mark, Points, Shape, time_axis, value_axis
from aqdaq.reports.documents.content import ACCENT, BAR, PANEL, TONES
from aqdaq.reports.documents.hours import Hours, period_of
from aqdaq.reports.documents.words import in_unit
from aqdaq.reports.figures import Json
from aqdaq.timebase import DAY, HOUR, Month, parse_time

# Hours that count are pale and those that do not are dark, so the map still reads when printed in grey.
_STATE_COLOURS = {
    "valid": "#cfe3f2",
    "provisional": "#e9e3f5",
    "uncorrected": "#d9ecc9",
    "suspect": "#fbd98a",
    "zero/span check": "#1f6fb0",
    "maintenance": "#1b8a78",
    "marked invalid": "#8b3f9e",
    "fault": "#c8372d",
    "too few readings": "#8a94a0",
    "no readings": "#333c47",
}
_STILL_VALID = ("provisional", "uncorrected", "suspect")
_GAP = "#e6e8ec"
_BAND = "#9fc2de"
_CHECK_MARKERS: dict[str, tuple[str, Shape]] = {
    "pass": (ACCENT, "dot"),
    "beyond a limit, used": ("#c77700", "diamond"),
    "not used": (TONES["bad"], "cross"),
}


def hourly_chart(report: Json, hours: Hours, offset: int) -> Chart:
    x, middles = _months_axis([report], offset), hours.starts + HOUR / 2
    limits = _limits([report])
    y = _level_axis(np.concatenate([hours.values, limits]))
    gaps = [
        (hours.starts[first], hours.starts[first] + length * HOUR, y.low, y.high)
        for first, length in zip(*runs(np.isnan(hours.values)), strict=True)
    ]
    marks = [
        Boxes(gaps, _GAP, "no valid hour"),
        Line(period_of(report), [report["mean"]] * 2, TONES["ink"], "monthly mean"),
        *_trace(middles, hours.values, ACCENT, "hourly mean"),
        *(Line([x.low, x.high], [limit] * 2, TONES["bad"], "limit of the mean", dashed=True) for limit in limits),
    ]
    return Chart(in_unit("Hourly means", report["unit"]), x, y, marks, 105)


def capture_map(report: Json, hours: Hours, offset: int) -> Chart:
    """Days run along the same axis as in the hourly chart, and the hours of each day downwards."""
    x, y = _months_axis([report], offset), Axis(24, 0, [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)])
    marks: list[Mark] = []
    for state, colour in _STATE_COLOURS.items():
        # A 25th hour that is in no state ends each day's runs.
        grid = np.zeros((int(x.high - x.low) // DAY, 25), bool)
        grid[np.divmod(np.flatnonzero(hours.states == state), 24)] = True
        boxes = [
            (x.low + (day + 0.04) * DAY, x.low + (day + 0.96) * DAY, hour, hour + length)
            for first, length in zip(*runs(grid.ravel()), strict=True)
            for day, hour in [divmod(int(first), 25)]
        ]
        marks.append(Boxes(boxes, colour, f"valid, {state}" if state in _STILL_VALID else state))
    marks += [Line([x.low, x.high], [hour, hour], "#ffffff", width=0.4) for hour in (6, 12, 18)]
    return Chart("Capture, by day and hour", x, y, marks, 84)


def monthly_chart(reports: Sequence[Json], days: Sequence[Hours], offset: int) -> Chart:
    """Of one channel's reports. `days` has the daily means to draw."""
    x, limits = _months_axis(reports, offset, 12), _limits(reports)
    levels = [
        (*period_of(report), report["mean"], report["correlated"]["expanded"]) for report in reports if report["n"]
    ]
    bands = [(start, end, mean - u, mean + u) for start, end, mean, u in levels if u]
    means = np.array([(start, mean, end, mean, end, np.nan) for start, end, mean, _ in levels]).reshape(-1, 2)
    noons = np.arange(x.low + DAY / 2, x.high, DAY)
    daily = np.full(len(noons), np.nan)
    for each in days:
        daily[(each.starts - int(x.low)) // DAY] = each.values
    y = _level_axis(np.concatenate([daily, means[:, 1], limits, *(band[2:] for band in bands)]))
    marks = [
        Boxes(bands, _BAND, "± U"),
        *(_trace(noons, daily, "#8a94a0", "daily mean") if days else ()),
        Line(means[:, 0], means[:, 1], ACCENT, "monthly mean", 1.6),
        *(Line([x.low, x.high], [limit] * 2, TONES["bad"], "limit of the mean", dashed=True) for limit in limits),
    ]
    return Chart(in_unit("Monthly means", reports[0]["unit"]), x, y, marks, 95)


def monthly_capture_chart(reports: Sequence[Json], offset: int) -> Chart:
    bars = [
        (start + (end - start) / 12, end - (end - start) / 12, 0.0, 100 * report["capture"])
        for report in reports
        if report["n"]
        for start, end in [period_of(report)]
    ]
    return Chart("Capture, %", _months_axis(reports, offset, 12), value_axis([0, 100], 2), [Boxes(bars, BAR)], 32)


def check_charts(reports: Sequence[Json], walls: Sequence[int], offset: int) -> list[Chart]:
    """The errors of one channel's checks. Unlike the responses, they share one scale across a change of cylinder.

    The span's is b1 − 1, on which its action limit lies.
    """
    checks = [each for each in checks_of(reports) if each["zero"] is not None and each["span"] is not None]
    if not checks:
        return []
    times = np.array([parse_time(check["time"]) for check in checks])
    period = _months_axis(reports, offset)
    x = time_axis(int(min(period.low, times[0] - (period.high - times[0]) / 50)), int(period.high), offset, 5)
    kinds = np.array([_kind(check) for check in checks])
    errors = np.array([check_errors(check["zero"], check["span"], check) for check in checks])
    trends = np.array([end for report in reports for each in report["drift"] for end in _trend(each)]).reshape(-1, 3)
    tolerance = next(report["tolerance"] for report in reversed(reports) if report["tolerance"])
    limits = (tolerance["zero"], 100 * tolerance["slope"])
    adjusted = np.array([wall for wall in walls if x.low <= wall < x.high])
    charts = []
    for column, title in enumerate((in_unit("Zero error", reports[0]["unit"]), "Span error, %")):
        error, limit = errors[:, column], limits[column]
        # A check with an empty cylinder must not flatten the others: it is drawn at the edge.
        shown = error[(kinds != "not used") | (np.abs(error) < 4 * limit)]
        y = value_axis(1.08 * np.concatenate([shown, trends[:, 1 + column], [-limit, limit]]), 6)
        both = [-limit, -limit, np.nan, limit, limit]
        marks: list[Mark] = [
            Boxes([(x.low, period.low, y.low, y.high)] if times[0] < period.low else [], PANEL, "before the period"),
            Line([x.low, x.high, x.high, x.low, x.high], both, TONES["bad"], "action limit", dashed=True),
            Line(np.repeat(adjusted, 3), np.tile([y.low, y.high, np.nan], len(adjusted)), TONES["good"], "adjusted"),
            *(
                Points(times[kinds == kind], error[kinds == kind], colour, kind, shape, 1.8 if len(times) < 99 else 1)
                for kind, (colour, shape) in _CHECK_MARKERS.items()
            ),
            Line(trends[:, 0], trends[:, 1 + column], TONES["ink"], "drift line", 1.1),
        ]
        charts.append(Chart(title, x, y, marks, 85))
    return charts


def checks_of(reports: Sequence[Json]) -> list[Json]:
    """Each of a channel's checks once, though reports reach back into each other's months."""
    by_time = {check["time"]: check for report in reports for check in report["checks"]}
    return [by_time[time] for time in sorted(by_time, key=parse_time)]


def _kind(check: Json) -> str:
    return "not used" if not check["usable"] else "pass" if check["verdict"] == "pass" else "beyond a limit, used"


def check_errors(zero: float, span: float, references: Json) -> tuple[float, float]:
    """That of the zero in the channel's unit, and that of the slope in percent."""
    low, high = references["zero_reference"], references["span_reference"]
    return zero - low, 100 * ((span - zero) / (high - low) - 1)


def _trend(stretch: Json) -> Iterator[tuple[float, float, float]]:
    """The time and both errors at the two ends of a stretch's fitted lines, and then a break."""
    if stretch["b1"] is not None:
        first, last = parse_time(stretch["first"]), parse_time(stretch["last"])
        for time in (first, last):
            zero, span = (
                stretch[f"{gas}_fit"] + stretch[f"{gas}_slope"] * (time - first) / DAY for gas in ("zero", "span")
            )
            yield time, *check_errors(zero, span, stretch)
        yield last, np.nan, np.nan


def _trace(times: NDArray[np.floating], values: Floats, colour: str, label: str) -> list[Mark]:
    """A value with a gap on either side has no line to lie on, and gets a dot."""
    firsts, lengths = runs(np.isfinite(values))
    alone = firsts[lengths == 1]
    return [Line(times, values, colour, label, 0.6), Points(times[alone], values[alone], colour, radius=1.1)]


def _level_axis(values: Floats) -> Axis:
    """From zero, unless the values keep far from it, as a pressure does. A few just below zero cost no whole step."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if -high / 15 < low < 0:
        axis = value_axis([0, high], 7)
        return Axis(low, axis.high, axis.ticks)
    return value_axis([low, high] if low > 0.6 * high else [0, low, high], 7)


def _months_axis(reports: Sequence[Json], offset: int, most: int = 6) -> Axis:
    first, last = (Month.parse(report["month"]) for report in (reports[0], reports[-1]))
    return time_axis(first.start(offset), last.end(offset), offset, most)


def _limits(reports: Sequence[Json]) -> list[float]:
    """Those of the last month that has any."""
    decision: Json = next((report["conformity"] for report in reversed(reports) if report["conformity"]), {})
    return [decision[side] for side in ("lower", "upper") if decision.get(side) is not None]
