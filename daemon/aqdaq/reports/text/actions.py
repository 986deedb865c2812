"""What a channel's monthly reports ask someone to do, as sentences."""

from collections.abc import Iterator, Sequence

from aqdaq.formatting import day_name, month_runs
from aqdaq.report_types import MonthlyReport
from aqdaq.reports.calculation.analyzer_performance import is_soon
from aqdaq.reports.calculation.warnings import LOW_CAPTURE
from aqdaq.reports.text.analyzer_performance import supported_forecast
from aqdaq.reports.text.decision import is_annual, is_beyond_limit
from aqdaq.reports.text.reliance import has_many_uncorrected, is_biased, is_unchecked
from aqdaq.reports.text.uncertainty import missing_kinds
from aqdaq.timebase import Month


def actions_for(reports: Sequence[MonthlyReport]) -> Iterator[str]:
    """Yield what the last month with data asks for, and point to earlier ones that still await a decision.

    Args:
        reports: One channel's reports in time order. There is at least one.
    """
    latest = next((report for report in reversed(reports) if report["n"]), reports[-1])
    yield from _of_month(latest)
    others = [report for report in reports if report is not latest]
    if open_months := [report["month"] for report in others if _awaits_decision(report)]:
        yield f"Review the checks of {month_runs(open_months)}."


def _awaits_decision(report: MonthlyReport) -> bool:
    review = report["review"]
    return review["level"] == "unreviewed" and bool(review["questions"] or report["hours"]["suspect"])


def _of_month(report: MonthlyReport) -> Iterator[str]:
    """Yield what to do about one month, most urgent first."""
    if not report["n_max"]:
        return
    hours = report["hours"]
    is_signed = report["review"]["level"] != "unreviewed"
    kinds = {finding["kind"] for finding in report["findings"]}
    open_questions = {(question["kind"], question["from"]) for question in report["review"]["questions"]}
    for finding in report["findings"]:
        if (finding["kind"], finding["from"]) in open_questions:
            yield finding["action"]
    if (hours["suspect"] or hours["failed_check"]) and "failed-check" not in kinds and not is_signed:
        yield "Void or accept the failed check, or mark its hours invalid."
    # Adjusting the analyzer to a cylinder that may be wrong would make things worse.
    if "cylinders-disagree" not in kinds:
        yield from _service(report)
    if report["n"] + hours["failed_check"] < LOW_CAPTURE * report["n_max"]:
        yield "Find out why so many hours are missing."
    if conformity := report["conformity"]:
        if conformity["decision"] == "does-not-conform":
            yield "Follow your procedure for a mean that does not conform."
        elif is_annual(conformity) and is_beyond_limit(conformity):
            yield "Watch the mean of the year so far."
    if report["n"] and report["gas"]:
        yield from _quality_control(report)


def _service(report: MonthlyReport) -> Iterator[str]:
    forecast = supported_forecast(report)
    if not forecast:
        return
    if forecast["reached"]:
        yield f"Adjust or service the analyzer: its {forecast['cause']} is beyond the action limit."
    elif is_soon(forecast, Month.parse(report["month"])):
        day = day_name(forecast["day"])
        yield f"Adjust the analyzer before {day}, when its {forecast['cause']} reaches the action limit."


def _quality_control(report: MonthlyReport) -> Iterator[str]:
    if is_unchecked(report) or (report["checks"] and has_many_uncorrected(report)):
        yield "Run a zero/span check."
    if is_biased(report) and report["correction"] != "interpolate":
        yield 'To take out the bias, set `correction = "interpolate"` and run `aqdaq recompute`.'
    # Suspect hours withhold U too, and have an action of their own.
    if report["correlated"]["expanded"] is None and not report["hours"]["suspect"]:
        yield "Have the operator read why there is no ±, under “Needs attention”."
    elif missing_kinds(report):
        yield "Complete the uncertainty budget from the analyzer's type-approval certificate."
