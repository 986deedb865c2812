"""The one value of a year that a limit is decided on: a mean, the highest after those allowed, or a design value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aqdaq.metrology.arrays import Floats
from aqdaq.reports.calculation.decision import doubts
from aqdaq.reports.compliance import design_values
from aqdaq.reports.compliance.design_values import AnnualValue, DesignValue
from aqdaq.reports.compliance.limit_values import LimitSet, LimitValue
from aqdaq.reports.compliance.year_data import YearData
from aqdaq.timebase import DAY

# The share of its days that a season needs.
_SEASON_CAPTURE = 0.75


@dataclass(frozen=True)
class YearStatistic:
    """The value that a limit is decided on."""

    value: float | None
    #: The years that it comes from, newest first.
    years: Sequence[YearData]
    #: Sentences on why the data cannot show conformity.
    obstacles: Sequence[str]
    #: A value that the statistic reaches whatever the missing and doubtful hours held.
    lower_bound: float | None = None
    #: What else a reader should know about how it was reached.
    remarks: Sequence[str] = ()
    #: Each year's part in a design value, newest first.
    annual: Sequence[AnnualValue] = ()


def year_statistic(years: Sequence[YearData], limits: LimitSet, limit: LimitValue) -> YearStatistic:
    """Calculate the statistic of `limit`, one of `limits`.

    `years` has the year that was asked for, and then those before it that the limit averages over.
    """
    if limit.design_value:
        return _design_statistic(years, limit)
    if limit.period == "year":
        return _annual_statistic(years[0], limits, limit)
    return _counted_statistic(years, limits, limit)


def _annual_statistic(year: YearData, limits: LimitSet, limit: LimitValue) -> YearStatistic:
    obstacles = doubts(year.data)
    if shortfall := year.shortfall(limits, limit):
        obstacles.insert(0, shortfall)
    if limit.statistic == "mean":
        return YearStatistic(year.data.series.mean, [year], obstacles)
    seasons = _season_means(year)
    peak = max((season for season in seasons if season is not None), default=None)
    if None in seasons and peak is not None and not obstacles:
        obstacle = "Some six months in a row lack a quarter of their days, and may be the peak."
        return YearStatistic(peak, [year], [obstacle], lower_bound=peak)
    return YearStatistic(peak, [year], obstacles)


def _counted_statistic(years: Sequence[YearData], limits: LimitSet, limit: LimitValue) -> YearStatistic:
    latest = years[0]
    shortfall = latest.shortfall(limits, limit)
    counted = [latest]
    remarks = []
    for year in years[1:]:
        lack = year.shortfall(limits, limit)
        if not lack:
            counted.append(year)
        elif year.data.series.n:
            remarks.append(f"{year.year} has too little data to lower the mean count. {lack}")
    # What is missing could hold no exceedance, so with a short year the rest must break the limit alone.
    allowed_years = limit.years if shortfall else len(counted)
    statistic = _count_over(counted, limit, allowed_years, shortfall)

    measured = [year for year in years if year is latest or year.data.series.n]
    if len(measured) > len(counted):
        # Exceedances that were measured in a short year did happen, and may be too many for the whole period.
        whole_period = _count_over(measured, limit, limit.years, shortfall)
        if _is_above(whole_period.value, limit.value) and not _is_above(statistic.lower_bound, whole_period.value):
            statistic = whole_period

    low_capture = latest.capture_shortfall(limits, limit, "the data-quality objective")
    if low_capture and not shortfall:
        remarks.append(low_capture)
    return replace(statistic, remarks=remarks)


def _is_above(value: float | None, other: float | None) -> bool:
    return value is not None and other is not None and value > other


def _count_over(
    years: Sequence[YearData], limit: LimitValue, allowed_years: int, shortfall: str | None
) -> YearStatistic:
    """Pool the years' values, and set aside the exceedances that are allowed in `allowed_years`."""
    allowed = limit.allowed * allowed_years
    value = _highest_allowed([year.values(limit.period) for year in years], allowed)
    obstacles = _doubts_of(years)
    lower_bound = value
    if obstacles:
        lower_bound = _highest_allowed([year.values(limit.period, without_doubtful=True) for year in years], allowed)
    if shortfall:
        obstacles.insert(0, shortfall)
    return YearStatistic(value, years, obstacles, lower_bound)


def _doubts_of(years: Sequence[YearData]) -> list[str]:
    sentences = doubts(years[0].data)
    for year in years[1:]:
        sentences += [f"In {year.year}: {doubt}" for doubt in doubts(year.data)]
    return sentences


def _design_statistic(years: Sequence[YearData], limit: LimitValue) -> YearStatistic:
    latest = years[0]
    design = _design_value(years, limit)
    obstacles = _doubts_of(years)
    trusted = _design_value(years, limit, without_doubtful=True) if obstacles else design
    # More hours can lower a mean or a percentile, but never the second or the fourth highest value.
    can_only_rise = limit.design_value in ("fourth-highest", "second-highest")
    lower_bound = None
    if not trusted.shortfall and (can_only_rise or (latest.ended and limit.period != "year")):
        lower_bound = trusted.value

    if not latest.ended:
        obstacles.insert(0, "The year has not ended.")
    elif design.shortfall:
        obstacles.insert(0, design.shortfall)
    remarks = [design.remark] if design.remark and latest.ended else []
    needs_whole_year = limit.design_value == "fourth-highest" and limit.season == [1, 12]
    if needs_whole_year and design.shortfall and design.value is not None:
        remarks.append("If the state's ozone season is shorter than the year, give its months: --ozone-season 3..10.")
    with_value = [year for year, annual in zip(years, design.annual, strict=True) if annual.value is not None]
    counted = [latest, *(year for year in with_value if year is not latest)]
    return YearStatistic(design.value, counted, obstacles, lower_bound, remarks, design.annual)


def _design_value(years: Sequence[YearData], limit: LimitValue, *, without_doubtful: bool = False) -> DesignValue:
    hours = [year.hours_with_margins(without_doubtful=without_doubtful) for year in years]
    match limit.design_value:
        case "fourth-highest":
            return design_values.fourth_highest(hours, limit.value, limit.season)
        case "98th-percentile":
            return design_values.daily_maximum_percentile(hours, limit.value, 98)
        case "99th-percentile":
            return design_values.daily_maximum_percentile(hours, limit.value, 99)
        case "mean-of-hours":
            return design_values.mean_of_hours(hours)
        case "mean-of-days":
            return design_values.mean_of_days(hours)
    return design_values.second_highest(hours, limit.value, 8 if limit.period == "8h" else 1)


def _highest_allowed(years: Sequence[Floats], allowed: int) -> float | None:
    """Return the highest value once the allowed ones are set aside. It exceeds the limit just when too many do."""
    values = np.concatenate(years)
    ranked = np.sort(values[np.isfinite(values)])
    return float(ranked[-1 - allowed]) if len(ranked) > allowed else None


def _season_means(year: YearData) -> list[float | None]:
    """Return the mean of the daily 8 h maxima over each six months in a row; None for one with too few days."""
    days = year.values("8h")
    means = []
    for month in range(1, 8):
        first = year.steps_before(month, DAY)
        last = year.steps_before(month + 6, DAY)
        season = days[first:last]
        has_enough = np.isfinite(season).sum() >= _SEASON_CAPTURE * (last - first)
        means.append(float(np.nanmean(season)) if has_enough else None)
    return means
