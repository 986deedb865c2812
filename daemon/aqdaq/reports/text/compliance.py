"""A year's compliance as plain text."""

from collections.abc import Iterator, Sequence

from aqdaq.compliance_types import NotAssessed, ObjectiveEntry, YearlyResult
from aqdaq.formatting import capture_text, number, percent_text
from aqdaq.reports.text.uncertainty import kind_names, mean_and_u
from aqdaq.reports.text.words import conditions
from aqdaq.sanitize import one_line
from aqdaq.text_layout import paragraph, table

LIMIT_HEADER = ("channel", "period", "limit", "value", "above", "allowed", "decision", "U at limit", "objective")

_PERIODS = {"hour": "hour", "8h": "daily max 8 h", "day": "day", "year": "year"}
_DESIGN_VALUES = {
    "fourth-highest": "fourth-highest daily maximum",
    "98th-percentile": "98th percentile of the daily maxima",
    "99th-percentile": "99th percentile of the daily maxima",
    "mean-of-hours": "mean of the hours",
    "mean-of-days": "mean of the daily means",
    "second-highest": "second-highest value",
}
_COMPLETENESS = {"fourth-highest": "of the season", "mean-of-hours": "of the year"}


def compliance_text(results: Sequence[YearlyResult], title: str) -> str:
    """Write a year's results under `title`: the annual means, a row for each limit, and the remarks."""
    result_by_channel = {(result["channel"], result["unit"]): result for result in results}
    mean_header = ["channel", "unit", "annual mean ± U", "ISO 11222 U", "hours", "capture"]
    lines = [
        one_line(title),
        "",
        *table(mean_header, map(_mean_row, result_by_channel.values()), 2),
        "",
        *table(LIMIT_HEADER, map(limit_row, results), 2),
        "",
    ]
    if results and results[0]["not_assessed"]:
        lines += [*paragraph(not_assessed_text(results[0]["not_assessed"])), ""]
    if any(result["statistic"] == "highest after those allowed" for result in results):
        lines += paragraph(
            "For an hour, 8 h or a day, the value is the highest once the allowed exceedances are set aside."
        )
    lines += paragraph(" ".join(conditions(results)))
    for rounding in dict.fromkeys(result["rounding"] for result in results):
        lines += paragraph(rounding)
    if listed := remarks(results):
        lines.append("")
        for remark in listed:
            lines += paragraph(remark, "- ")
    return "\n".join(lines)


def not_assessed_text(channels: Sequence[NotAssessed]) -> str:
    """Name the channels that no limit covers, each with the reason."""
    listed = ", ".join(f"{entry['channel']} ({entry['reason']})" for entry in channels)
    return f"These channels are not assessed: {listed}."


def _mean_row(result: YearlyResult) -> list[str]:
    return [
        result["channel"],
        result["unit"],
        mean_and_u(result["mean"], result["correlated"]),
        number(result["iso11222"]["expanded"], 2),
        f"{result['n']} of {result['n_max']}",
        capture_text(result["capture"]),
    ]


def _period(result: YearlyResult) -> str:
    if result["statistic"] == "second-highest" and result["period"] == "8h":
        return "8 h"
    return "peak season" if result["statistic"] == "peak-season" else _PERIODS[result["period"]]


def limit_row(result: YearlyResult) -> list[str]:
    """Write a result as the cells under `LIMIT_HEADER`."""
    objective = result["objective"]
    return [
        result["channel"],
        _period(result),
        f"{result['limit']:g}",
        _value(result),
        *("-" if count is None else str(count) for count in (result["exceedances"], result["allowed"])),
        result["decision"],
        percent_text(objective["percent"]) if objective else "-",
        _objective(objective) if objective else "-",
    ]


def _value(result: YearlyResult) -> str:
    """Write the value that is decided on. A design value is stated as it is compared, but CO's to one decimal."""
    if not result["annual_values"] or result["value"] is None:
        return number(result["value"], 5)
    if result["statistic"] == "second-highest":
        return f"{result['value']:.1f}"
    if result["statistic"] == "fourth-highest":
        return f"{result['value']:.3f}"
    return f"{result['rounded_value']:g}"


def _annual_values(result: YearlyResult) -> str:
    counted = _COMPLETENESS.get(result["statistic"], "in the least complete quarter")
    years = []
    shares = []
    for entry in reversed(result["annual_values"]):
        value = "none" if entry["value"] is None else f"{entry['value']:.4g}"
        years.append(f"{value} in {entry['year']}")
        shares.append(f"{entry['percent_complete']} %")
    statistic = _DESIGN_VALUES[result["statistic"]]
    return f"The {statistic} is {', '.join(years)}. Completeness {counted}: {', '.join(shares)}."


def _objective(objective: ObjectiveEntry) -> str:
    allowed = percent_text(objective["allowed_percent"])
    if objective["expanded"] is None:
        return allowed
    if objective["met"] is None:
        return f"{allowed}, already over" if _is_over(objective) else f"{allowed}, not shown"
    return f"{allowed}, met" if objective["met"] else f"{allowed}, missed"


def _is_over(objective: ObjectiveEntry) -> bool:
    return objective["expanded"] is not None and objective["expanded"] > objective["allowed"]


def _missing_terms(result: YearlyResult) -> str:
    missing = kind_names(result["budget_missing"])
    text = f"The uncertainty budget is incomplete, so U is too small. Missing terms: {missing}."
    if result["iso11222"]["u_measurement"] is None:
        text = f"The uncertainty budget is incomplete. Missing terms: {missing}."
    return f"{text} Add them to the channel's `budget`: `aqdaq init --example example.toml` shows how."


def remarks(results: Sequence[YearlyResult]) -> list[str]:
    """List each remark once, with the channels or the limits that it applies to."""
    subjects_by_remark: dict[str, list[str]] = {}
    for result in results:
        channel = result["channel"]
        if result["budget_missing"] and result["n"]:
            subjects_by_remark.setdefault(_missing_terms(result), []).append(channel)
        for remark in _remarks_on_limit(result):
            subjects_by_remark.setdefault(remark, []).append(f"{channel} {_period(result)}")
        for remark in result["attention"]:
            subjects_by_remark.setdefault(remark, []).append(channel)
    return [f"{', '.join(dict.fromkeys(subjects))}: {remark}" for remark, subjects in subjects_by_remark.items()]


def _remarks_on_limit(result: YearlyResult) -> Iterator[str]:
    if result["reason"]:
        yield result["reason"]
    if result["exceedances"] != result["exceedances_unrounded"]:
        yield f"Before rounding, {result['exceedances_unrounded']} lie above the limit."
    yield from result["remarks"]
    if result["annual_values"] and result["value"] is not None:
        yield _annual_values(result)
    elif len(result["years"]) > 1:
        yield f"The decision is on the mean count of {', '.join(map(str, sorted(result['years'])))}."
    decision = result["conformity"]
    if decision and decision["case"] in (2, 3) and decision["probability_of_conformity"] is not None:
        yield (
            f"The interval crosses the limit (case {decision['case']}, rule {decision['rule']}): the probability"
            f" of conformity is {100 * decision['probability_of_conformity']:.0f} %."
        )
    objective = result["objective"]
    if objective and objective["met"] is None and _is_over(objective):
        yield "U is already over the objective, and the missing terms can only add to it."
