"""Whether a period's hours can support a decision, and the decision on a monthly mean."""

from dataclasses import replace

from aqdaq.flags import Flag
from aqdaq.formatting import unit_sign
from aqdaq.metrology.conformity import Conformity, Requirement
from aqdaq.report_types import Comparison, MonthlyConformity
from aqdaq.reports.calculation.monitors import monitor_deviations
from aqdaq.reports.calculation.to_json import conformity_json
from aqdaq.reports.calculation.uncertainty import UncertaintyEstimate
from aqdaq.reports.inputs.period_data import PeriodData

#: The share of valid hours that a decision needs, where neither the limit nor the station sets one.
DEFAULT_CAPTURE = 0.75
#: The share of the valid hours that may be uncorrected. A late first check, or as-left check, stays below it.
MOST_UNCORRECTED = 0.10

_ANNUAL = "The limit is for the annual mean, so one month can neither meet nor breach it."


def capture_needed(data: PeriodData, of_limit: float | None) -> float:
    """Return the share of hours that a decision needs: the limit's own, or else the station's, or else 75 %."""
    if of_limit is not None:
        return of_limit
    return data.settings.decision_capture or DEFAULT_CAPTURE


def low_capture(capture: float, needed: float, when: str = "", needed_by: str = "a decision") -> str | None:
    """Say that `capture` is under the share that is `needed`, or return None. `when` is such as " in winter"."""
    if capture >= needed:
        return None
    # 74.96 % must not read as the 75 % that it falls short of.
    shown = max(0.0, min(100 * capture, 100 * needed - 0.1))
    return f"Capture{when} is {shown:.1f} %, and {needed_by} needs {100 * needed:g} %."


def doubtful_flags(data: PeriodData) -> int:
    """Return the flags that make a valid hour of this channel doubtful.

    Hours are expected to be uncorrected where a channel has neither a span gas nor any check.
    """
    if data.is_checked:
        return int(Flag.SUSPECT | Flag.UNCORRECTED)
    return int(Flag.SUSPECT)


def doubts(data: PeriodData) -> list[str]:
    """Give a sentence for each kind of doubtful hour that prevents a decision."""
    reasons = []
    if failed := data.failed_check_hours:
        reasons.append(f"{_hours_are(failed)} left out after a failed check that nobody has reviewed.")
    if suspect := data.hours_flagged(Flag.SUSPECT):
        reasons.append(f"{_hours_are(suspect)} in doubt after a failed check, and still counted.")
    if monitor_deviations(data):
        reasons.append("Monitor checks show a change in the analyzer that no calibration check has corrected.")
    uncorrected = data.hours_flagged(Flag.UNCORRECTED)
    if data.is_checked and uncorrected > MOST_UNCORRECTED * data.series.n:
        reasons.append(
            f"{100 * uncorrected / data.series.n:.0f} % of the valid hours are uncorrected, because no valid"
            f" zero/span check applies to them, and a decision allows {100 * MOST_UNCORRECTED:g} %."
        )
    return reasons


def monthly_conformity(data: PeriodData, estimate: UncertaintyEstimate) -> MonthlyConformity | None:
    """Hold a month's mean against the channel's limit.

    Returns:
        The decision and its grounds, or None where there is no limit or no mean.
    """
    limit = data.settings.limit
    series = data.series
    if limit is None or series.mean is None:
        return None
    lower = None if limit.lower is None else limit.lower * data.factor
    upper = None if limit.upper is None else limit.upper * data.factor
    result = estimate.decide(series.mean, Requirement(lower, upper, limit.rule, limit.guard, limit.probability))

    reasons = doubts(data)
    if shortfall := low_capture(series.n / series.n_max, capture_needed(data, limit.capture)):
        reasons.insert(0, shortfall)
    if limit.period == "year":
        reasons.insert(0, _ANNUAL)
        result = replace(result, guard_band=None, accept_lower=None, accept_upper=None)
    if reasons:
        reason = " ".join(reasons)
        result = replace(result, decision="undecided", case=None, probability_of_conformity=None, reason=reason)
    return {
        **conformity_json(result),
        "basis": estimate.basis,
        "period": limit.period,
        "comparison": _comparison(result),
    }


def conformity_warning(conformity: MonthlyConformity | None, unit: str) -> str | None:
    """Say how the mean stands to its limit, unless all is well."""
    if conformity is None or conformity["decision"] == "conforms":
        return None
    is_annual = conformity["period"] == "year"
    is_within = conformity["comparison"] == "within"
    if is_annual and is_within:
        return None
    sentence = _comparison_in_words(conformity, unit)
    rule = conformity["rule"]
    if is_annual:
        return f"{sentence}. {conformity['reason']}"
    if conformity["decision"] == "undecided":
        if conformity["case"] in (1, 4):
            reason = f"The rule {rule} never gives that verdict."
        else:
            reason = conformity["reason"] or f"Its uncertainty is too wide to prove that (rule {rule})."
        return f"{sentence}, but no decision is made. {reason}"
    if rule == "simple":
        return f"{sentence} (uncertainty not allowed for)."
    if is_within:
        return f"{sentence}, but too near it to conform once its uncertainty is allowed for (rule {rule})."
    return f"{sentence}, and does not conform with its uncertainty allowed for (rule {rule})."


def _comparison(result: Conformity) -> Comparison:
    # As in the decision, a mean on the limit is within it, whatever its last binary digits are.
    epsilon = 1e-13 * abs(result.value)
    if result.upper is not None and result.value > result.upper + epsilon:
        return "above"
    if result.lower is not None and result.value < result.lower - epsilon:
        return "below"
    return "within"


def _comparison_in_words(conformity: MonthlyConformity, unit: str) -> str:
    """Word the comparison: "The mean, 47.9 µg/m³, is above the limit of 40"."""
    comparison = conformity["comparison"]
    limits = [limit for limit in (conformity["lower"], conformity["upper"]) if limit is not None]
    noun = "annual limit" if conformity["period"] == "year" else "limit"
    if comparison == "above":
        limits = limits[-1:]
    elif comparison == "below":
        limits = limits[:1]
    elif len(limits) == 2:
        noun += "s"
    mean = f"{_apart_from(conformity['value'], limits)} {unit_sign(unit)}".strip()
    return f"The mean, {mean}, is {comparison} the {noun} of {' and '.join(f'{limit:g}' for limit in limits)}"


def _apart_from(mean: float, limits: list[float]) -> str:
    """Write a mean to 3 digits, or to as many more as it takes to show on which side of each limit it lies."""
    for digits in range(3, 13):
        shown = float(f"{mean:.{digits}g}")
        if all((shown - limit) * (mean - limit) > 0 for limit in limits):
            break
    return f"{shown:.12g}"


def _hours_are(count: int) -> str:
    return "1 hour is" if count == 1 else f"{count} hours are"
