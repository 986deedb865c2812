"""What ISO 11222:2002, clause 7, wants stated with a mean, in sentences."""

from collections.abc import Sequence

import numpy as np

from aqdaq.formatting import counted, date_text, joined, minute_text
from aqdaq.metrology.arrays import median
from aqdaq.metrology.correction import Policy
from aqdaq.metrology.rounding import with_uncertainty
from aqdaq.metrology.series import Series, runs
from aqdaq.report_types import StatementsEntry
from aqdaq.reports.calculation.uncertainty import UncertaintyEstimate
from aqdaq.reports.inputs.converter import LEAST_TITRATIONS, converter_history
from aqdaq.reports.inputs.period_data import PeriodData
from aqdaq.timebase import HOUR

CORRECTION_IN_WORDS: dict[Policy, str] = {
    "none": "uncorrected",
    "zero": "corrected by the zero of the check before",
    "hold": "corrected by the check before",
    "interpolate": "corrected by the checks on either side",
}


def statements(data: PeriodData, estimate: UncertaintyEstimate, offset: int) -> StatementsEntry:
    """State how the budget was made, why the checks represent the period, and why the data do."""
    return {
        "budget": _on_budget(data, estimate),
        "checks": _on_checks(data.series, estimate.budget.times, offset),
        "data": _on_data_and_converter(data, offset),
        "drift": _on_derived_drift(data, offset),
    }


def on_data(series: Series, offset: int) -> str | None:
    """State how many results are valid and where the rest are missing, or return None if none is valid.

    `offset` is the UTC offset in milliseconds.
    """
    if not series.n:
        return None
    if series.n == series.n_max:
        return f"All {series.n} results of the period are valid."
    starts, lengths = runs(~series.valid)
    longest_start = series.start + int(starts[np.argmax(lengths)]) * series.step
    text = (
        f"{series.n} of {series.n_max} results are valid ({100 * series.n / series.n_max:.1f} %), and none is filled"
        f" in. The rest lie in {counted(len(lengths), 'gap')}; the longest lasts"
        f" {lengths.max() * series.step / HOUR:.4g} h, from {minute_text(longest_start, offset)}."
    )
    if series.step > HOUR:
        return text
    by_hour = series.missing_by_hour(offset)
    if by_hour.min() == by_hour.max():
        return f"{text} The missing results are spread evenly over the day: {by_hour.max()} at each hour."
    worst = f"{np.argmax(by_hour):02}:00"
    return (
        f"{text} By time of day, the hour from {worst} has the most missing results ({by_hour.max()});"
        f" the fewest in any hour is {by_hour.min()}."
    )


def _on_data_and_converter(data: PeriodData, offset: int) -> str | None:
    """Add the converter's efficiencies, if a record gives any of them."""
    text = on_data(data.series, offset)
    if text is None or all(period.efficiency.since is None for period in data.efficiencies):
        return text
    parts = [f"{period.efficiency.describe()} from {minute_text(period.start, offset)}" for period in data.efficiencies]
    return f"{text} They allow for a converter efficiency of {joined(parts)}."


def _on_budget(data: PeriodData, estimate: UncertaintyEstimate) -> str | None:
    budget = estimate.budget
    terms = estimate.standard.terms
    if not terms:
        return None
    random = ", ".join(term.name for term in terms if term.random) or "none"
    non_random = ", ".join(term.name for term in terms if not term.random) or "none"
    listed = f"Random terms: {random}. Non-random terms: {non_random}."
    if estimate.stated:
        return f"The budget is the one in the station file; no check enters it. {listed}"
    policy = data.sources[0].policy
    how = CORRECTION_IN_WORDS[policy]
    if policy == "none":
        how += ", as the hours are"
    made = f"Made from zero/span checks as in Annex A, with responses {how}."
    if budget.slope_mean_square is None:
        names = " and ".join(source.name for source in data.sources)
        made += f" The errors of {names} are propagated check by check."
    else:
        made += f" mean(e0²) = {budget.zero_mean_square:.4g}, mean(dB²) = {budget.slope_mean_square:.3g}."
    if budget.case == "b":
        made += " A change of gas divides the period into sub-periods; each cylinder is one term."
    return f"{made} {listed}"


def _on_checks(series: Series, times: Sequence[int], offset: int) -> str | None:
    if not times:
        return None
    own = len([time for time in times if time >= series.start])
    where = "all within the period" if own == len(times) else f"{own} of them within the period"
    return (
        f"The budget rests on {len(times)} checks made in service, from {date_text(times[0], offset)} to"
        f" {date_text(times[-1], offset)}, {where}. Their median interval is {median(np.diff(times)) / HOUR:.4g} h."
    )


def _on_derived_drift(data: PeriodData, offset: int) -> str | None:
    if not data.derived or not data.series.n or not all(source.checks for source in data.sources):
        return None
    text = (
        "The drift of NO2 is worked out from the NO and NOx checks, at the period's mean NO. An NO span gas cannot show"
        " the converter's own drift."
    )
    converter = converter_history(data)
    if not converter.times:
        return f"{text} There was no titration in the past year."
    latest = f"{100 * converter.efficiencies[-1]:.1f} % on {date_text(converter.times[-1], offset)}"
    if converter.trend is None:
        return f"{text} The last titration gave an efficiency of {latest}. A trend needs {LEAST_TITRATIONS}."
    per_month = with_uncertainty(100 * 30 * converter.trend.slope, 100 * 30 * converter.trend.expanded)
    return (
        f"{text} Over {len(converter.times)} titrations, its efficiency changed by {per_month} percentage points in 30"
        f" days. The last gave {latest}."
    )
