"""How far a month's mean can be relied on, and why not further."""

from collections.abc import Iterator
from typing import Literal

from aqdaq.formatting import counted, number, unit_sign
from aqdaq.report_types import FindingKind, MonthlyReport
from aqdaq.reports.calculation.decision import DEFAULT_CAPTURE, MOST_UNCORRECTED
from aqdaq.reports.calculation.warnings import LOW_CAPTURE

#: "good": the mean can be relied on. "warn": with caution. "bad": it cannot.
Reliance = Literal["good", "warn", "bad"]

_CAUTION_BY_FINDING: dict[FindingKind, str] = {
    "jump": "the analyzer's response jumped with no adjustment on record",
    "outlier": "a check that corrects it is far from its neighbours",
    "cylinders-disagree": "two cylinders disagree",
    "monitor": "monitor checks show a change in the analyzer that is not corrected",
    "clock": "the logger's clock was in doubt",
}


def reliance_of(report: MonthlyReport) -> tuple[Reliance, list[str]]:
    """Rate the mean of a report that has valid hours, and give the reasons as clauses."""
    if faults := list(_faults(report)):
        return "bad", faults
    if cautions := list(_cautions(report)):
        return "warn", cautions
    return "good", []


def is_biased(report: MonthlyReport) -> bool:
    """Say whether the mean has a known, uncorrected error that matters beside its U."""
    expanded = report["correlated"]["expanded"]
    return expanded is not None and abs(report["correlated"]["bias"] or 0) > expanded / 4


def is_unchecked(report: MonthlyReport) -> bool:
    """Say whether an ended month rests on earlier checks alone."""
    if not report["ended"] or not report["checks"]:
        return False
    return not any(check["usable"] and check["time"] >= report["start"] for check in report["checks"])


def has_many_uncorrected(report: MonthlyReport) -> bool:
    """Say whether more of the valid hours are uncorrected than a decision allows."""
    return report["hours"]["uncorrected"] > MOST_UNCORRECTED * report["n"]


def _faults(report: MonthlyReport) -> Iterator[str]:
    """Yield the reasons why a mean cannot be relied on."""
    if suspect := report["hours"]["suspect"]:
        failed_roles = {check["role"] for check in report["checks"] if check["verdict"] == "fail"}
        noun = "monitor check" if failed_roles == {"monitor"} else "check"
        yield f"a {noun} failed, and {counted(suspect, 'hour')} in it may be wrong"
    if report["n"] / report["n_max"] < DEFAULT_CAPTURE:
        lost = report["hours"]["failed_check"]
        cause = f" (a failed check invalidated {lost})" if lost else ""
        yield _only_valid(report) + cause


def _cautions(report: MonthlyReport) -> Iterator[str]:
    """Yield the reasons why a mean is less certain than it looks."""
    hours = report["hours"]
    if report["correlated"]["expanded"] is None:
        yield "its uncertainty is unknown"
    elif is_biased(report):
        bias = report["correlated"]["bias"] or 0
        size = f"{number(abs(bias), 2)} {unit_sign(report['unit'])}".strip()
        yield f"the checks show that it reads about {size} too {'high' if bias > 0 else 'low'}"
    if hours["failed_check"]:
        yield f"a failed check invalidated {counted(hours['failed_check'], 'hour')}"
    elif report["n"] / report["n_max"] < LOW_CAPTURE:
        yield _only_valid(report)
    if is_unchecked(report):
        yield "no valid check was made in the month"
    elif has_many_uncorrected(report):
        yield f"no check corrects {counted(hours['uncorrected'], 'hour')}"
    kinds = {finding["kind"] for finding in report["findings"]}
    for kind, caution in _CAUTION_BY_FINDING.items():
        if kind in kinds:
            yield caution


def _only_valid(report: MonthlyReport) -> str:
    # Rounded down, so that 74.9 % does not read as the 75 % that would have been enough.
    return f"only {100 * report['n'] // report['n_max']} % of the hours are valid"
