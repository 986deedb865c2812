"""What a manager needs of monthly reports, in plain sentences. Every format opens with these."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from aqdaq.formatting import counted, gas_name, joined, month_name, month_runs, number, unit_sign
from aqdaq.metrology.conformity import Decision
from aqdaq.report_types import MonthlyConformity, MonthlyReport
from aqdaq.reports.text.actions import actions_for
from aqdaq.reports.text.analyzer_performance import latest_drift
from aqdaq.reports.text.decision import against_limit, is_annual, is_beyond_limit
from aqdaq.reports.text.reliance import Reliance, reliance_of
from aqdaq.reports.text.uncertainty import mean_and_u, missing_kinds
from aqdaq.reports.text.words import full_unit

Report = TypeVar("Report", bound=MonthlyReport)

_DECISION_IN_WORDS: dict[Decision, str] = {
    "does-not-conform": "does not conform to",
    "undecided": "is undecided against",
    "conforms": "conforms to",
}
_WORST_FIRST: tuple[Reliance, ...] = ("bad", "warn", "good")
#: Up to this many channels are named, even where a sentence is for all of them.
MOST_NAMED = 3


@dataclass(frozen=True)
class GasSummary:
    """One channel. `result` is the sentence that gives its mean, and `text` all that follows it."""

    name: str
    result: str
    text: str
    reliance: Reliance


@dataclass(frozen=True)
class Action:
    """Something to do. `subject` names the gases that it is for, and is empty if there is nothing to do."""

    subject: str
    text: str


@dataclass(frozen=True)
class Summary:
    """A paragraph for each channel, and what to do."""

    gases: list[GasSummary]
    actions: list[Action]


def summarize(reports: Sequence[MonthlyReport]) -> Summary:
    """Say for each gas how its mean stands, how its analyzer drifts, and what to do.

    Args:
        reports: One station's reports, of one month or of several.

    Returns:
        A paragraph for each channel, and each action once with all the gases that it is for.
    """
    channels = by_channel(reports)
    is_one_month = len({report["month"] for report in reports}) == 1
    gases = []
    names_by_action: dict[str, list[str]] = {}
    for name, own in zip(_names(channels), channels, strict=True):
        gases.append(_one_month(name, own[0]) if is_one_month else _several_months(name, own))
        for action in dict.fromkeys(actions_for(own)):
            names_by_action.setdefault(action, []).append(name)
    return Summary(gases, _grouped(names_by_action, len(channels)) or [_no_action(reports)])


def by_channel(reports: Sequence[Report]) -> list[list[Report]]:
    """Return each channel's reports in time order. A channel whose unit changed counts as two."""
    channels: dict[tuple[str, str], list[Report]] = {}
    for report in reports:
        channels.setdefault((report["channel"], report["unit"]), []).append(report)
    return [sorted(own, key=lambda report: report["month"]) for own in channels.values()]


def _names(channels: Sequence[Sequence[MonthlyReport]]) -> Iterator[str]:
    """Name each channel by its gas, and by its own name too where two measure the same one."""
    counts = Counter(own[-1]["gas"] for own in channels)
    for own in channels:
        gas = own[-1]["gas"]
        channel = own[-1]["channel"]
        if not gas:
            yield channel
        elif counts[gas] > 1:
            yield f"{gas_name(gas)} ({channel})"
        else:
            yield gas_name(gas)


def _one_month(name: str, report: MonthlyReport) -> GasSummary:
    if not report["n_max"]:
        return GasSummary(name, "The month has no whole hour yet.", "", "warn")
    if not report["n"]:
        return GasSummary(name, "There is no valid data.", _why_no_data(report), "bad")
    verb = "was" if report["ended"] else "so far is"
    reliance, reasons = reliance_of(report)
    sentences = [_on_reliance(report, reliance, reasons)]
    if report["ended"] and report["provisional"]:
        sentences.append("The next check will revise it.")
    if report["conformity"]:
        sentences.append(_on_limit(report["conformity"]))
    sentences += _on_drift(report)
    return GasSummary(name, f"The mean {verb} {_mean(report)}.", " ".join(sentences), reliance)


def _mean(report: MonthlyReport) -> str:
    return f"{mean_and_u(report['mean'], report['correlated'])} {full_unit(report)}".strip()


def _why_no_data(report: MonthlyReport) -> str:
    lost = report["hours"]["failed_check"]
    return f"A failed check invalidated {counted(lost, 'hour')}." if lost else ""


def _on_reliance(report: MonthlyReport, reliance: Reliance, reasons: Sequence[str]) -> str:
    if reliance == "bad":
        return f"It cannot be relied on: {'; '.join(reasons)}."
    if reliance == "warn":
        return f"Use it with caution: {'; '.join(reasons)}."
    if missing_kinds(report):
        return "It can be relied on, but the ± is incomplete."
    return "It can be relied on."


def _on_limit(conformity: MonthlyConformity) -> str:
    position = f"It is {against_limit(conformity)}"
    is_beyond = is_beyond_limit(conformity)
    if is_annual(conformity):
        return f"{position}; one month cannot breach it." if is_beyond else f"{position}."
    if conformity["decision"] == "undecided":
        if conformity["reason"]:
            return f"{position}, but the data do not allow a decision."
        return f"{position}, but the decision rule leaves it undecided."
    conforms = conformity["decision"] == "conforms"
    if conforms and is_beyond:
        return f"{position}, but too close to it to count as a breach."
    if not conforms and not is_beyond:
        return f"{position}, but too close to it to conform."
    verdict = "conforms" if conforms else "does not conform"
    if conformity["case"] in (2, 3):
        return f"{position} and {verdict}, though the ± reaches across the limit."
    return f"{position} and {verdict}."


def _on_drift(report: MonthlyReport) -> Iterator[str]:
    drift = latest_drift(report)
    if not drift:
        if report["checks"]:
            yield "There are too few checks to tell the drift."
        elif report["gas"] and not report["derived_from"]:
            yield "With no checks, the drift is unknown."
        return
    trends = []
    if drift["zero_significant"] and drift["zero_slope"] is not None:
        trends.append(_trend("zero", drift["zero_slope"], unit_sign(report["unit"])))
    if drift["span_significant"] and drift["span_slope"] is not None:
        trends.append(_trend("span", 100 * drift["span_slope"] / drift["span_reference"], "%"))
    if trends:
        yield f"The analyzer's {' and its '.join(trends)}."
    else:
        yield "The checks show no clear drift."


def _trend(gas: str, per_day: float, unit: str) -> str:
    size = f"{number(abs(per_day), 2)} {unit}".strip()
    return f"{gas} {'rises' if per_day > 0 else 'falls'} by {size} a day"


def _grouped(names_by_action: dict[str, list[str]], channel_count: int) -> list[Action]:
    """Join the actions that are for the same gases."""
    actions_by_subject: dict[str, list[str]] = {}
    for action, names in names_by_action.items():
        is_for_all = len(names) == channel_count and channel_count > MOST_NAMED
        actions_by_subject.setdefault("All" if is_for_all else joined(names), []).append(action)
    return [Action(subject, " ".join(actions)) for subject, actions in actions_by_subject.items()]


def _no_action(reports: Sequence[MonthlyReport]) -> Action:
    if any(report["attention"] for report in reports):
        return Action("", "Nothing needs doing at once. The operator should read the remarks under “Needs attention”.")
    return Action("", "Nothing needs doing.")


def _several_months(name: str, reports: Sequence[MonthlyReport]) -> GasSummary:
    measured = [report for report in reports if report["n"]]
    if not measured:
        return GasSummary(name, "There is no valid data.", "", "bad")
    months: dict[Reliance, list[str]] = {"good": [], "warn": [], "bad": []}
    for report in measured:
        reliance, _ = reliance_of(report)
        months[reliance].append(report["month"])
    sentences = [*_on_reliance_of_range(reports, months), *_on_limit_of_range(measured)]
    latest = measured[-1]
    sentences += [
        f"In {month_name(latest['month'])}, {sentence[0].lower()}{sentence[1:]}" for sentence in _on_drift(latest)
    ]
    worst = next(reliance for reliance in _WORST_FIRST if months[reliance])
    return GasSummary(name, _range_of_means(measured), " ".join(sentences), worst)


def _range_of_means(measured: Sequence[MonthlyReport]) -> str:
    if len(measured) == 1:
        return f"The mean of {month_name(measured[0]['month'])} was {_mean(measured[0])}."
    lowest = min(measured, key=_mean_value)
    highest = max(measured, key=_mean_value)
    hours = sum(report["n"] for report in measured)
    mean = math.fsum(_mean_value(report) * report["n"] for report in measured) / hours
    overall = f"{number(mean)} {full_unit(highest)}".strip()
    low = mean_and_u(lowest["mean"], lowest["correlated"])
    high = mean_and_u(highest["mean"], highest["correlated"])
    return f"The mean was {overall}, with months from {low} to {high}."


def _mean_value(report: MonthlyReport) -> float:
    assert report["mean"] is not None, "a month with valid hours has a mean"
    return report["mean"]


def _on_reliance_of_range(reports: Sequence[MonthlyReport], months: dict[Reliance, list[str]]) -> Iterator[str]:
    if months["bad"]:
        yield f"Do not rely on {month_runs(months['bad'])}."
    if months["warn"]:
        yield f"Use {month_runs(months['warn'])} with caution."
    empty = [report["month"] for report in reports if report["n_max"] and not report["n"]]
    if empty:
        yield f"There is no valid data for {month_runs(empty)}."
    if months["good"]:
        which = "The rest" if months["bad"] or months["warn"] or empty else "Every month"
        is_incomplete = any(missing_kinds(report) for report in reports)
        yield f"{which} can be relied on{', but the ± is incomplete' if is_incomplete else ''}."


def _on_limit_of_range(measured: Sequence[MonthlyReport]) -> Iterator[str]:
    annual = []
    months_by_decision: dict[Decision, list[str]] = {}
    for report in measured:
        conformity = report["conformity"]
        if conformity and is_annual(conformity):
            annual.append(conformity)
        elif conformity:
            months_by_decision.setdefault(conformity["decision"], []).append(report["month"])

    if beyond := [conformity for conformity in annual if is_beyond_limit(conformity)]:
        position = against_limit(beyond[-1])
        yield f"It is {position} in {len(beyond)} of {counted(len(annual), 'month')}; one month cannot breach it."
    elif annual:
        yield f"It is {against_limit(annual[-1])} in every month."
    for decision, words in _DECISION_IN_WORDS.items():
        if decision in months_by_decision:
            yield f"It {words} its limit in {month_runs(months_by_decision[decision])}."
