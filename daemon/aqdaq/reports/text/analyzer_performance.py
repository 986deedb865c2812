"""An analyzer's drift, forecast, response time and unattended operation, as sentences and table rows."""

from collections.abc import Iterator, Sequence

from aqdaq.formatting import counted, day_name, number
from aqdaq.metrology.drift import LEAST_CHECKS
from aqdaq.report_types import (
    DriftEntry,
    ForecastEntry,
    MonthlyReport,
    ResponseTimeEntry,
    UnattendedEntry,
)
from aqdaq.text_layout import Rows, paragraph, table

POOLED_KEY = "† marks drift pooled over several calibration periods: aqdaq's own method, not that of ISO 9169."


def latest_drift(report: MonthlyReport) -> DriftEntry | None:
    """Return the report's last drift entry that has results, if any has."""
    return next((entry for entry in reversed(report["drift"]) if entry["b1"] is not None), None)


def is_pooled(entry: DriftEntry) -> bool:
    """Say whether a drift entry is aqdaq's own fit over several calibration periods, and not that of ISO 9169."""
    return entry["method"] == "pooled"


def slope_cell(entry: DriftEntry | None, gas: str) -> str:
    """Return an entry's drift per day of "zero" or "span", as `slope_text` writes it."""
    if entry is None:
        return "-"
    if gas == "zero":
        return slope_text(entry["zero_slope"], entry["zero_significant"], entry["method"])
    return slope_text(entry["span_slope"], entry["span_significant"], entry["method"])


def slope_text(per_day: float | None, significant: bool | None, method: str | None) -> str:
    """Write a drift per day with the signs that `drift_key` explains."""
    text = number(per_day, 2)
    if significant:
        text += "*"
    if method == "pooled":
        text += "†"
    return text


def drift_key(reports: Sequence[MonthlyReport]) -> str:
    """Explain the signs that `slope_cell` gives the drift of these reports."""
    key = "Drift is in the channel's unit, and * marks a trend at 95 %."
    if any(entry and is_pooled(entry) for entry in map(latest_drift, reports)):
        key += f" {POOLED_KEY}"
    return key


def drift_entries(report: MonthlyReport) -> tuple[str | None, list[DriftEntry]]:
    """Return one sentence for the calibration periods that are too short for ISO 9169, and the other drift entries."""
    short = [entry for entry in report["drift"] if not is_pooled(entry) and entry["checks"] < LEAST_CHECKS]
    if len(short) < 2:
        return None, report["drift"]
    most = max(entry["checks"] for entry in short)
    sentence = (
        f"ISO 9169 6.2.2 gives no drift for {len(short)} calibration periods between {short[0]['first'][:10]} and"
        f" {short[-1]['last'][:10]}. It needs {LEAST_CHECKS} checks in one period, and they have at most {most}."
    )
    return sentence, [entry for entry in report["drift"] if entry not in short]


def drift_lines(entry: DriftEntry) -> Iterator[str]:
    """Yield the lines of text that show a drift entry."""
    yield from paragraph(drift_heading(entry))
    if entry["b1"] is not None:
        yield from table(*drift_rows(entry))
    for note in drift_notes(entry):
        yield from paragraph(note)


def drift_heading(entry: DriftEntry) -> str:
    """Say by which method, and from which checks, a drift entry was calculated."""
    checks = counted(entry["checks"], "check")
    dates = f"{entry['first'][:10]} to {entry['last'][:10]}"
    if is_pooled(entry):
        periods = counted(entry["periods"], "calibration period")
        return f"Pooled drift (aqdaq's own method, not that of ISO 9169), from {checks} in {periods}, {dates}."
    heading = f"Drift (ISO 9169 6.2.2), from {checks}, {dates}."
    if entry["b1"] is not None and not entry["equal_intervals"]:
        heading += " ISO 9169 asks for evenly spaced checks. These were not."
    return heading


def drift_rows(entry: DriftEntry) -> Rows:
    """Return the table of a drift entry, without the rows and columns in which it has no result."""
    header = ["", "drift per day", "u", "± at 95 %", "scatter", "trend at 95 %"]
    zero = [
        f"zero response at {entry['zero_reference']:.6g}",
        *map(number, [entry["zero_slope"], entry["zero_slope_u"], entry["zero_slope_expanded"], entry["zero_scatter"]]),
        _yes_or_no(entry["zero_significant"]),
    ]
    span = [
        f"span response at {entry['span_reference']:.6g}",
        *map(number, [entry["span_slope"], entry["span_slope_u"], entry["span_slope_expanded"], entry["span_scatter"]]),
        _yes_or_no(entry["span_significant"]),
    ]
    b0 = ["line's intercept b0", number(entry["drift_b0"]), "", "", number(entry["s_b0"]), ""]
    b1_trend = _yes_or_no(entry["drift_b1_significant"])
    b1 = [
        "line's slope b1",
        number(entry["drift_b1"]),
        number(entry["drift_b1_u"]),
        "",
        number(entry["s_b1"]),
        b1_trend,
    ]
    at_label = f"result at {entry['at']:.6g}"
    at = [at_label, number(entry["drift_at"]), number(entry["drift_at_u"]), "", number(entry["s_at"]), ""]

    rows = [row for row in (zero, span, b0, b1, at) if row[1] != "-"]
    filled = [column for column in range(len(header)) if any(row[column] not in ("", "-") for row in rows)]
    return [header[column] for column in filled], [[row[column] for column in filled] for row in rows]


def _yes_or_no(answer: bool | None) -> str:
    if answer is None:
        return "-"
    return "yes" if answer else "no"


def drift_notes(entry: DriftEntry) -> Iterator[str]:
    """Yield the sentences that go under a drift entry's table."""
    if entry["scatter_significant"] is not None:
        yield f"The scatter is {'larger' if entry['scatter_significant'] else 'no larger'} than the repeatability."
    if entry["reason"]:
        yield entry["reason"]


def supported_forecast(report: MonthlyReport) -> ForecastEntry | None:
    """Return the report's forecast, unless the drift beside it shows no trend of its cause."""
    entry = report["forecast"]
    if entry is None or entry["reached"]:
        return entry
    latest = latest_drift(report)
    if latest is None:
        return None
    has_trend = latest["zero_significant"] if entry["cause"] == "zero" else latest["span_significant"]
    return entry if has_trend else None


def forecast_sentence(entry: ForecastEntry) -> str:
    """Say when the drift reaches its action limit."""
    if entry["reached"]:
        return f"Forecast: the {entry['cause']} has already drifted beyond its action limit."
    day = day_name(entry["day"])
    return f"Forecast: unless the analyzer is adjusted, the {entry['cause']} reaches its action limit on {day}."


def response_time_lines(result: ResponseTimeEntry) -> Iterator[str]:
    """Yield the lines of text that state a response time."""
    seconds_by_direction = {"rising": result["rising"], "falling": result["falling"]}
    directions = ", ".join(
        f"{direction} {number(seconds)} s" for direction, seconds in seconds_by_direction.items() if seconds is not None
    )
    least = number(result["least_averaging_time"])
    text = f"{number(result['response_time'])} s ({directions}). An average must last at least {least} s."
    yield from paragraph(text, "Response time (ISO 9169 6.1): ")


def unattended_lines(result: UnattendedEntry) -> Iterator[str]:
    """Yield the lines of text that state the period of unattended operation."""
    if result["days"] is not None:
        ended = len([run for run in result["runs"] if run["out"] is not None])
        text = f"{result['days']:.1f} days, the shortest of the runs that ended in a check beyond its limits ({ended})."
    elif result["at_least_days"] is not None:
        text = f"at least {result['at_least_days']:.1f} days. No check has left its limits."
    else:
        text = f"unknown. {result['reason']}"
    yield from paragraph(text, "Unattended operation (ISO 9169 6.3): ")
