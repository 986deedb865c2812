"""A year of each channel against a set of limit values."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from aqdaq.compliance_types import (
    AnnualEntry,
    ExceedanceFields,
    NotAssessed,
    ObjectiveEntry,
    StatisticName,
    YearlyResult,
)
from aqdaq.config.base import absolute
from aqdaq.metrology.conformity import Conformity, Requirement, decide
from aqdaq.metrology.rounding import rounded
from aqdaq.metrology.uncertainty import Uncertainty
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.query import elapsed_end
from aqdaq.processing.signed_months import year_as_signed
from aqdaq.reports.calculation.decision import doubts
from aqdaq.reports.calculation.findings import findings, overruled_failures
from aqdaq.reports.calculation.monthly import chosen_channels
from aqdaq.reports.calculation.to_json import conformity_json, percent, uncertainties_json
from aqdaq.reports.calculation.uncertainty import at_level
from aqdaq.reports.calculation.warnings import expired_certificates, period_warnings
from aqdaq.reports.compliance.design_values import AnnualValue
from aqdaq.reports.compliance.limit_values import LimitSet, LimitValue
from aqdaq.reports.compliance.statistics import YearStatistic, year_statistic
from aqdaq.reports.compliance.year_data import YearData
from aqdaq.reports.inputs.period_data import load_period
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month


def compliance(
    reader: StationReader,
    year: int,
    limits: LimitSet,
    now: int,
    rule: Requirement | None = None,
    channels: Sequence[str] | None = None,
) -> list[YearlyResult]:
    """Hold a year of each channel against each limit on its gas.

    Args:
        reader: The station's data.
        year: The calendar year, in station time.
        limits: The limit values.
        now: Milliseconds since 1970. A year that has not ended by then can show a breach, but not conformity.
        rule: The decision rule, in place of the set's own. The limits in it are not used.
        channels: The channels to report on. By default, all.
    """
    offset = reader.utc_offset

    @cache
    def load_year(channel: str, unit: str, number: int) -> YearData:
        start = Month(number, 1).start(offset)
        end = Month(number, 12).end(offset)
        until = elapsed_end(reader, channel, start, end, now)
        past = year_as_signed(reader, channel, number)
        data = load_period(past, channel, start, until, unit, limits.reference_temperature)
        return YearData(past, number, data, ended=now >= end)

    rule = rule or Requirement(upper=1, rule=limits.rule)
    uncovered = not_assessed(reader, year, limits, channels)
    results = []
    for name in chosen_channels(reader, channels, Month(year, 1).start(offset), Month(year, 12).end(offset)):
        for limit in limits.limit:
            if limit.gas == reader.find(name).gas:
                years = [load_year(name, limit.unit, year - back) for back in range(limit.years)]
                results.append(_result(years, limits, limit, replace(rule, lower=None, upper=limit.value), uncovered))
    return results


def not_assessed(
    reader: StationReader, year: int, limits: LimitSet, channels: Sequence[str] | None = None
) -> list[NotAssessed]:
    """List the channels that `compliance` gives no result for, because no limit of the set is on their gas."""
    offset = reader.utc_offset
    limited_gases = {limit.gas for limit in limits.limit}
    uncovered: list[NotAssessed] = []
    for name in chosen_channels(reader, channels, Month(year, 1).start(offset), Month(year, 12).end(offset)):
        gas = reader.find(name).gas
        if gas not in limited_gases:
            reason = f"the set has no limit for {gas}" if gas else "it has no `gas`"
            uncovered.append({"channel": name, "gas": gas, "reason": reason})
    return uncovered


def _result(
    years: Sequence[YearData],
    limits: LimitSet,
    limit: LimitValue,
    requirement: Requirement,
    uncovered: list[NotAssessed],
) -> YearlyResult:
    """Decide on one limit. `years` has the year that was asked for, and then those that the limit averages over."""
    latest = years[0]
    series = latest.data.series
    estimate = latest.estimate
    decimals = limits.decimals if limit.decimals is None else limit.decimals
    at_limit = at_level(latest.data, limit.value, single=limit.period != "year")
    uncertainty = estimate.deciding if _is_annual_mean(limit) else at_limit
    statistic = year_statistic(years, limits, limit)
    decision, reason = _decision_with_reason(statistic, limit, decimals, requirement, uncertainty)
    return {
        "station": latest.reader.station,
        "channel": latest.data.channel,
        "gas": limit.gas,
        "year": latest.year,
        "period": limit.period,
        "statistic": _statistic_name(limit),
        "limit": limit.value,
        "unit": limit.unit,
        "reference_temperature": limits.reference_temperature,
        "value": statistic.value,
        "rounded_value": None if statistic.value is None else _round(statistic.value, decimals),
        "expanded": uncertainty.expanded,
        **_exceedances(statistic, limit, decimals),
        "years": [year.year for year in statistic.years],
        "annual_values": [_annual_entry(annual) for annual in statistic.annual],
        "remarks": list(statistic.remarks),
        "decision": decision.decision if decision else "undecided",
        "reason": reason,
        "conformity": conformity_json(decision) if decision else None,
        "rounding": _on_rounding(limit, decimals, requirement),
        "n": series.n,
        "n_max": series.n_max,
        "capture": series.n / series.n_max if series.n_max else None,
        "mean": series.mean,
        **uncertainties_json(series, estimate.case, estimate.standard, estimate.correlated),
        "budget_missing": list(estimate.missing),
        "objective": _objective(limit, at_limit, is_complete=not estimate.missing),
        "attention": [
            *(finding.text for finding in findings(latest.reader, latest.data)),
            *overruled_failures(latest.reader, latest.data),
            *expired_certificates(latest.data, read_cylinders(latest.reader), latest.reader.utc_offset),
            *period_warnings(latest.data, estimate, latest.reader.utc_offset),
        ],
        "not_assessed": uncovered,
    }


def _statistic_name(limit: LimitValue) -> StatisticName:
    if limit.design_value:
        return limit.design_value
    return limit.statistic if limit.period == "year" else "highest after those allowed"


def _annual_entry(annual: AnnualValue) -> AnnualEntry:
    return {"year": annual.year, "value": annual.value, "percent_complete": annual.percent_complete}


def _is_annual_mean(limit: LimitValue) -> bool:
    return limit.period == "year" and limit.statistic == "mean" and limit.years == 1


def _decision_with_reason(
    statistic: YearStatistic,
    limit: LimitValue,
    decimals: int | None,
    requirement: Requirement,
    uncertainty: Uncertainty,
) -> tuple[Conformity | None, str | None]:
    """Decide on a statistic. Its obstacles leave it undecided, unless the limit is breached in spite of them."""
    latest = statistic.years[0]
    decision = _decision(statistic.value, decimals, requirement, uncertainty)
    at_best = _decision(statistic.lower_bound, decimals, requirement, uncertainty)
    is_breach = at_best is not None and at_best.decision == "does-not-conform"
    is_obstructed = bool(statistic.obstacles) and not is_breach

    reason: str | None
    if not latest.data.series.n and not is_breach:
        reason = "There is no valid data."
    elif is_obstructed:
        reason = " ".join(statistic.obstacles)
    elif decision:
        reason = decision.reason
    else:
        reason = "There are too few valid values for this statistic."

    if decision and is_obstructed:
        decision = replace(decision, decision="undecided", reason=reason)
        # An annual mean's U allows for gaps. No U allows for doubtful hours, missing exceedances or months to come.
        if not _is_annual_mean(limit) or not latest.ended or doubts(latest.data):
            decision = replace(decision, case=None, probability_of_conformity=None)
    return decision, reason


def _decision(
    value: float | None, decimals: int | None, requirement: Requirement, uncertainty: Uncertainty
) -> Conformity | None:
    """Apply the decision rule. Rounding is a guard band of its own, so only the simple rule uses it."""
    if value is None:
        return None
    decision = decide(value, requirement, uncertainty.expanded, uncertainty.k, uncertainty.dof)
    if requirement.rule != "simple":
        return decision
    return replace(decision, decision=decide(_round(value, decimals), requirement).decision)


def _exceedances(statistic: YearStatistic, limit: LimitValue, decimals: int | None) -> ExceedanceFields:
    if limit.period == "year":
        return {"exceedances": None, "exceedances_unrounded": None, "allowed": None, "maximum": None}
    if limit.design_value:
        latest = statistic.annual[0]
        count = None if latest.maximum is None else latest.exceedances
        allowed = 1 if limit.design_value == "second-highest" else None
        return {"exceedances": count, "exceedances_unrounded": count, "allowed": allowed, "maximum": latest.maximum}
    values = statistic.years[0].values(limit.period)
    valid = values[np.isfinite(values)]
    if not valid.size:
        return {"exceedances": None, "exceedances_unrounded": None, "allowed": limit.allowed, "maximum": None}
    # Rounding is slow, and cannot lift a value by a whole step.
    step = 10.0 ** -(decimals or 0)
    candidates = valid[valid > limit.value - step].tolist()
    return {
        "exceedances": len([value for value in candidates if _round(value, decimals) > limit.value]),
        "exceedances_unrounded": len([value for value in candidates if _round(value, None) > limit.value]),
        "allowed": limit.allowed,
        "maximum": float(valid.max()),
    }


def _round(value: float, decimals: int | None) -> float:
    """Round as the limits ask. With no `decimals`, only the rounding error of a unit's conversion goes."""
    if decimals is None:
        return float(f"{value:.12g}")
    return float(rounded(value, decimals))


def _on_rounding(limit: LimitValue, decimals: int | None, requirement: Requirement) -> str:
    if limit.design_value:
        return "Design values are truncated and rounded as 40 CFR 50 asks. One equal to the limit does not exceed it."
    if decimals is None:
        return "Values are compared with the limit unrounded. One equal to the limit does not exceed it."
    text = (
        f"Values are rounded once, half away from zero, to steps of {10.0**-decimals:g}, before they are compared with"
        " the limit. One equal to the limit does not exceed it."
    )
    if requirement.rule == "simple":
        return text
    return f"{text} The rule {requirement.rule} decides on the unrounded value."


def _objective(limit: LimitValue, at_limit: Uncertainty, *, is_complete: bool) -> ObjectiveEntry | None:
    """Hold the U at the limit against the data-quality objective. An incomplete budget gives no verdict."""
    if limit.objective is None:
        return None
    allowed = absolute(limit.objective, limit.value)
    is_met = None
    if at_limit.expanded is not None and is_complete:
        is_met = at_limit.expanded <= allowed
    return {
        "allowed": allowed,
        "allowed_percent": percent(allowed, limit.value),
        "expanded": at_limit.expanded,
        "percent": percent(at_limit.expanded, limit.value),
        "met": is_met,
    }
