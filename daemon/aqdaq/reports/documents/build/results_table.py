"""A report's row in the table of results, and the key below that table."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aqdaq.report_types import MonthlyConformity, MonthlyReport, StampedReport
from aqdaq.reports.calculation.warnings import LOW_CAPTURE
from aqdaq.reports.documents.build.title_block import NOT_STORED
from aqdaq.reports.documents.model.blocks import Cell, Text, Tone
from aqdaq.reports.text.analyzer_performance import drift_key
from aqdaq.reports.text.decision import is_annual, is_beyond_limit, printed_decision
from aqdaq.reports.text.monthly import at_a_glance
from aqdaq.reports.text.uncertainty import incomplete_budgets
from aqdaq.reports.text.words import conditions

RESULT_HEADER = ("Mean ± U", "U by ISO 11222", "Capture", "Zero drift/day", "Span drift/day", "Decision", "Revision")
_DECISION_TONES: dict[str, Tone] = {"conforms": "good", "undecided": "warn", "does-not-conform": "bad"}


class ResultCells(NamedTuple):
    """The cells under `RESULT_HEADER`."""

    mean: Cell
    iso11222_expanded: Cell
    capture: Cell
    zero_drift: Cell
    span_drift: Cell
    decision: Cell
    revision: Cell


def result_cells(report: StampedReport) -> ResultCells:
    """Return a report's main results, with those that need attention in colour."""
    mean, iso11222_expanded, capture, zero_drift, span_drift, *_ = at_a_glance(report)
    if report["n"]:
        mean_cell = Cell(mean, "U unknown" if has_unknown_uncertainty(report) else "", strong=True)
    else:
        mean_cell = Cell(mean, tone="muted")
    capture_cell = Cell(capture, tone="warn", strong=True) if has_low_capture(report) else Cell(capture)
    return ResultCells(
        mean=mean_cell,
        iso11222_expanded=Cell(iso11222_expanded),
        capture=capture_cell,
        zero_drift=Cell(zero_drift),
        span_drift=Cell(span_drift),
        decision=_decision_cell(report["conformity"]),
        revision=_revision_cell(report),
    )


def results_key(reports: Sequence[MonthlyReport]) -> Iterator[Text]:
    """Explain a table of results, and name the kinds of term that its U leaves out."""
    confidences = sorted({report["correlated"]["confidence"] for report in reports})
    percentages = " or ".join(f"{100 * confidence:g}" for confidence in confidences)
    sentences = [
        f"U is the expanded uncertainty of the month's mean at {percentages} % confidence.",
        "The U beside the mean is aqdaq's own correlated uncertainty, which allows for outages and lasting drift;"
        " ISO 11222 assumes that neither occurs.",
        "Capture is the share of hours that are valid.",
        drift_key(reports),
        *conditions(reports),
    ]
    yield Text(" ".join(sentences), small=True)
    yield from incomplete_budget_notes(reports)


def incomplete_budget_notes(reports: Sequence[MonthlyReport]) -> list[Text]:
    """Name the kinds of term that the reports' uncertainty budgets lack, in small print."""
    return [Text(sentence, small=True) for sentence in incomplete_budgets(reports)]


def has_low_capture(report: MonthlyReport) -> bool:
    """Return whether too few of the month's hours are valid."""
    return report["n"] < LOW_CAPTURE * report["n_max"]


def has_unknown_uncertainty(report: MonthlyReport) -> bool:
    """Return whether the report has a mean, but no U for it."""
    return report["n"] > 0 and report["correlated"]["expanded"] is None


def may_exceed_limit(report: MonthlyReport) -> bool:
    """Return whether the mean is not shown to conform, or lies beyond an annual limit."""
    conformity = report["conformity"]
    if not conformity:
        return False
    if is_annual(conformity):
        return is_beyond_limit(conformity)
    return conformity["decision"] != "conforms"


def _decision_cell(conformity: MonthlyConformity | None) -> Cell:
    if conformity is None:
        return Cell("-")
    limits = []
    if conformity["lower"] is not None:
        limits.append(f"≥ {conformity['lower']:.6g}")
    if conformity["upper"] is not None:
        limits.append(f"≤ {conformity['upper']:.6g}")
    tone = _DECISION_TONES[conformity["decision"]]
    if is_annual(conformity) and not is_beyond_limit(conformity):
        tone = "ink"
    return Cell(printed_decision(conformity), f"limit {', '.join(limits)}", tone, strong=True)


def _revision_cell(report: StampedReport) -> Cell:
    note = "provisional" if report["provisional"] else ""
    if report["revision"]:
        return Cell(str(report["revision"]), note)
    return Cell(NOT_STORED if report["n"] else "-", note)
