"""Monthly reports as plain text."""

from collections.abc import Iterator, Sequence
from typing import Literal

from aqdaq.formatting import capture_text, gas_name, number
from aqdaq.report_types import GasEntry, MonthlyReport, StampedReport, SubPeriodEntry
from aqdaq.reports.text.analyzer_performance import (
    drift_entries,
    drift_key,
    drift_lines,
    forecast_sentence,
    latest_drift,
    response_time_lines,
    slope_cell,
    supported_forecast,
    unattended_lines,
)
from aqdaq.reports.text.decision import conformity_lines, decision_cell
from aqdaq.reports.text.review import review_sentences, status_of
from aqdaq.reports.text.site import analyzer_text, station_name
from aqdaq.reports.text.summary import MOST_NAMED, summarize
from aqdaq.reports.text.uncertainty import (
    incomplete_budgets,
    kind_names,
    mean_and_u,
    missing_kinds,
    single_result_sentence,
    uncertainty_lines,
)
from aqdaq.reports.text.words import conditions, full_unit
from aqdaq.sanitize import one_line
from aqdaq.text_layout import WIDTH, paragraph, table

_Key = Literal["station", "channel", "month"]
_KEYS: tuple[_Key, ...] = ("station", "channel", "month")


def summary_text(reports: Sequence[MonthlyReport]) -> str:
    """Return the summary in plain sentences, and then a table with a line for each channel and month."""
    if not reports:
        return "There is no channel to report on.\n"
    stations = list(dict.fromkeys(report["station"] for report in reports))
    months = sorted({report["month"] for report in reports})
    period = f"{months[0]} to {months[-1]}" if len(months) > 1 else months[0]
    if len(stations) == 1:
        word, detail = status_of(reports)
        lines = [one_line(f"Station {station_name(reports)}, {period}"), "", *_sentences(reports)]
        lines += ["", *paragraph(f"{word}, {detail}.", "Status: ")]
    else:
        lines = [f"{len(stations)} stations, {period}"]
    lines += ["", *_table(reports), "", *_notes_on_table(reports)]
    return "\n".join(lines) + "\n"


def report_text(reports: Sequence[StampedReport]) -> str:
    """Return the summary and the warnings; then, for one month of one station, each channel in full."""
    lines = list(_warnings(reports))
    is_one_station = len({report["station"] for report in reports}) == 1
    sentences = list(review_sentences(reports)) if is_one_station else []
    if sentences:
        lines += ["", "Review"]
        for sentence in sentences:
            lines += paragraph(sentence, "- ")
    if len({(report["station"], report["month"]) for report in reports}) == 1:
        for report in reports:
            if report["n"] or report["drift"]:
                lines += _in_full(report)
    return summary_text(reports) + "".join(f"{line}\n" for line in lines)


def _sentences(reports: Sequence[MonthlyReport]) -> Iterator[str]:
    summary = summarize(reports)
    for gas in summary.gases:
        yield from paragraph(f"{gas.result} {gas.text}", f"{gas.name}: ".ljust(5))
    yield from ("", "What to do")
    for action in summary.actions:
        yield from paragraph(f"{action.subject}: {action.text}" if action.subject else action.text, "- ")


def _table(reports: Sequence[MonthlyReport]) -> list[str]:
    varying = _varying_keys(reports)
    keys = [key for key in _KEYS if key == "channel" or key in varying]
    header = [*keys, "unit", "mean ± U", "ISO 11222 U", "capture", "zero/day", "span/day", "decision", ""]
    rows = [[*(report[key] for key in keys), report["unit"], *at_a_glance(report)] for report in reports]
    return table(header, rows, len(keys) + 1)


def _varying_keys(reports: Sequence[MonthlyReport]) -> list[_Key]:
    """Return the fields by which these reports must be told apart."""
    return [key for key in _KEYS if len({report[key] for report in reports}) > 1]


def _notes_on_table(reports: Sequence[MonthlyReport]) -> Iterator[str]:
    sentences = [
        "U is the correlated figure, which allows for outages and lasting drift.",
        drift_key(reports),
        *conditions(reports),
    ]
    yield from paragraph(" ".join(sentences))
    for note in incomplete_budgets(reports):
        yield from paragraph(note)


def at_a_glance(report: MonthlyReport) -> list[str]:
    """Return mean ± U, the standard's U, capture, the drift of zero and span, the decision, and the status."""
    drift = latest_drift(report)
    level = report["review"]["level"]
    status: str = "" if level == "unreviewed" else level
    if report["provisional"]:
        status = "provisional"
    return [
        mean_and_u(report["mean"], report["correlated"]) if report["n"] else "no data",
        number(report["iso11222"]["expanded"], 2),
        capture_text(report["capture"]),
        slope_cell(drift, "zero"),
        slope_cell(drift, "span"),
        decision_cell(report["conformity"]) if report["conformity"] else "-",
        status if report["ended"] else "so far",
    ]


def _warnings(reports: Sequence[MonthlyReport]) -> Iterator[str]:
    """List each warning once, with all the reports that it applies to."""
    varying = _varying_keys(reports)
    names_by_warning: dict[str, list[str]] = {}
    for report in reports:
        name = " ".join(report[key] for key in varying)
        for warning in report["attention"]:
            names_by_warning.setdefault(warning, []).append(name)
    if names_by_warning:
        yield ""
        yield "Needs attention"
    for warning, names in names_by_warning.items():
        is_for_all = len(names) == len(reports) and len(reports) > MOST_NAMED
        subject = "all" if is_for_all else ", ".join(names)
        yield from paragraph(f"{subject}: {warning}" if subject else warning, "- ")


def _in_full(report: StampedReport) -> Iterator[str]:
    yield ""
    yield "-" * WIDTH
    yield one_line(f"{report['channel']}: {', '.join(_about(report))}")
    yield f"From {report['start']} to {report['end']}"
    for analyzer in report["analyzers"]:
        yield from paragraph(analyzer_text(analyzer, report), "Analyzer: ")
    if report["n"]:
        yield (
            f"{report['n']} of {report['n_max']} hours: mean {number(report['mean'], 4)}, s {number(report['s'], 4)},"
            f" minimum {number(report['minimum'], 4)}, maximum {number(report['maximum'], 4)}"
        )
        yield from ("", *uncertainty_lines(report), "")
    yield from paragraph(kind_names(missing_kinds(report)), "Not in the budget: ")
    yield from paragraph(single_result_sentence(report), "One hourly value: ")
    statements = report["statements"]
    yield from paragraph(statements["budget"], "Budget: ")
    yield from paragraph(statements["checks"], "Checks: ")
    yield from paragraph(statements["data"], "Data: ")
    for period in report["sub_periods"]:
        yield from paragraph(gases(period), f"Gases of {period['source']}: ")
    if report["conformity"]:
        yield from conformity_lines(report["conformity"])
    yield from _analyzer(report)


def _about(report: StampedReport) -> list[str]:
    about = [gas_name(report["gas"] or ""), full_unit(report), f"correction {report['correction']}"]
    if report["derived_from"]:
        about.append(f"from {' and '.join(report['derived_from'])}")
    about.append(f"revision {report['revision']}" if report["revision"] else "not stored")
    about.append(f"aqdaq {report['software']}")
    return [part for part in about if part]


def _analyzer(report: MonthlyReport) -> Iterator[str]:
    if statement := report["statements"]["drift"]:
        yield from ("", *paragraph(statement))
    too_short, entries = drift_entries(report)
    if too_short:
        yield from ("", *paragraph(too_short))
    for entry in entries:
        yield from ("", *drift_lines(entry))
    if forecast := supported_forecast(report):
        yield from paragraph(forecast_sentence(forecast))
    if report["response_time"]:
        yield from response_time_lines(report["response_time"])
    if report["unattended"]:
        yield from unattended_lines(report["unattended"])


def gases(period: SubPeriodEntry) -> str:
    """State a sub-period's reference gases, and the hours that rest on them."""
    zero = _gas(period["zero_gas"])
    span = _gas(period["span_gas"])
    return f"zero {zero}; span {span}; {period['n']} hours from {period['start'][:10]}."


def _gas(gas: GasEntry) -> str:
    details = "u not stated" if gas["u"] is None else f"u = {gas['u']:.3g}"
    if gas["id"]:
        details = f"{gas['id']}, {details}"
    return f"{gas['value']:.6g} ({details})"
