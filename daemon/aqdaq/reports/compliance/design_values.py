"""The design values of the US National Ambient Air Quality Standards (40 CFR 50), from hourly values.

Hours are in local standard time, and NaN where there is none. Ozone and CO are in ppm, NO2 and SO2 in ppb.
"""

import calendar
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.rounding import rounded

#: An 8 h mean reaches this many hours into the year before or the year after.
MARGIN_HOURS = 7

# 75 % of an 8 h mean, of a day, and of ozone's 17 means a day.
_HOURS_PER_8H = 6
_HOURS_PER_DAY = 18
_OZONE_MEANS_PER_DAY = 13
_FIRST_OZONE_HOUR = 7

_COMPLETE_PERCENT = 75
_OZONE_MEAN_PERCENT = 90
# What a substitution test needs: of each quarter, and of one quarter's days over three years.
_SUBSTITUTION_PERCENT = 50
_SUBSTITUTION_DAYS = 200


@dataclass(frozen=True, eq=False)
class YearHours:
    """A calendar year's hourly values, with `MARGIN_HOURS` more at each end."""

    year: int
    with_margins: Floats

    @property
    def hours(self) -> Floats:
        """The year's own hours."""
        return self.with_margins[MARGIN_HOURS:-MARGIN_HOURS]

    def days_of(self, first_month: int, last_month: int) -> slice:
        """Return the days of the year that lie in a run of months, both included."""
        days_before = [0, *accumulate(calendar.monthrange(self.year, month)[1] for month in range(1, 13))]
        return slice(days_before[first_month - 1], days_before[last_month])

    @property
    def quarters(self) -> list[slice]:
        """The days of each calendar quarter."""
        return [self.days_of(month, month + 2) for month in (1, 4, 7, 10)]


@dataclass(frozen=True)
class AnnualValue:
    """One year's part in a design value."""

    year: int
    value: float | None
    #: The valid days of the ozone season, the valid hours of NO2's annual mean, or else the least complete quarter.
    percent_complete: int
    #: The values that lie above the standard's level. None for an annual mean.
    exceedances: int | None = None
    maximum: float | None = None


@dataclass(frozen=True)
class DesignValue:
    """A design value, before its last rounding."""

    value: float | None
    annual: Sequence[AnnualValue]
    #: Why the design value is not valid, or None if it is.
    shortfall: str | None
    #: Why it is valid though the data are incomplete.
    remark: str | None = None


def fourth_highest(years: Sequence[YearHours], level: float, season: Sequence[int]) -> DesignValue:
    """Calculate ozone's design value: the mean of each year's fourth-highest daily maximum 8 h mean (Appendix U).

    Args:
        years: The years to average over.
        level: The standard's level, in ppm.
        season: The first and the last month of the monitoring season, in which completeness is counted.
    """
    level_ppb = round(1000 * level, 6)
    annual = []
    for year in years:
        days_ppb = _ozone_days_ppb(year, level_ppb)
        fourth_ppb = _highest(days_ppb, 4)
        highest_ppb = _highest(days_ppb, 1)
        annual.append(
            AnnualValue(
                year.year,
                value=None if fourth_ppb is None else fourth_ppb / 1000,
                percent_complete=_percent(np.isfinite(days_ppb[year.days_of(*season)])),
                exceedances=int(np.count_nonzero(days_ppb > level_ppb)),
                maximum=None if highest_ppb is None else highest_ppb / 1000,
            )
        )
    mean = _mean(annual)
    value = None if mean is None else float(_truncated(np.array(mean), 3))

    days = f"the days from {calendar.month_name[season[0]]} to {calendar.month_name[season[1]]}"
    shortfall = _shortfall(annual, days)
    mean_percent = int(rounded(float(np.mean([year.percent_complete for year in annual])), 0))
    if not shortfall and mean_percent < _OZONE_MEAN_PERCENT:
        shortfall = (
            f"On average {mean_percent} % of {days} are valid, and a design value needs {_OZONE_MEAN_PERCENT} %."
        )
    if shortfall and value is not None and value > level and _has_every_year(annual):
        return DesignValue(value, annual, None, "The data are incomplete, but a design value above the level is valid.")
    return DesignValue(value, annual, shortfall)


def _ozone_days_ppb(year: YearHours, level_ppb: float) -> Floats:
    """Return each valid day's highest 8 h mean of those that start from 07:00 to 23:00, in whole ppb."""
    hours_ppb = _truncated(1000 * year.with_margins[MARGIN_HOURS:], 0)
    totals, counts = _running_totals(hours_ppb)
    # A mean with too few hours is valid if it exceeds the level with zero in their place.
    with_zeros = _truncated(totals / 8, 0)
    with_zeros[with_zeros <= level_ppb] = np.nan
    means = np.where(counts >= _HOURS_PER_8H, _truncated(totals / np.maximum(counts, 1), 0), with_zeros)

    means_by_day = means.reshape(-1, 24)[:, _FIRST_OZONE_HOUR:]
    maxima = np.fmax.reduce(means_by_day, axis=1)
    is_valid = (np.isfinite(means_by_day).sum(axis=1) >= _OZONE_MEANS_PER_DAY) | (maxima > level_ppb)
    return np.where(is_valid, maxima, np.nan)


@dataclass(frozen=True, eq=False)
class _Days:
    """A year's daily maximum hours. `is_complete` marks the days that have 75 % of their hours."""

    maxima: Floats
    is_complete: NDArray[np.bool_]
    quarters: list[slice]

    def percentile(self, percent: int) -> float | None:
        """Return the higher of the percentile of the complete days and that of all days with any hour."""
        candidates = []
        for days in (self.maxima[self.is_complete], self.maxima[np.isfinite(self.maxima)]):
            if len(days):
                # The appendices' tables: for the 98th, the highest of up to 50 days, the second of up to 100, ...
                rank = math.ceil(len(days) * (100 - percent) / 100)
                candidates.append(float(np.sort(days)[-rank]))
        return max(candidates, default=None)

    def filled(self, substitutes: Sequence[float], target_percent: int) -> "_Days":
        """Fill each incomplete quarter up to `target_percent` with that quarter's substitute."""
        maxima = self.maxima.copy()
        is_complete = self.is_complete.copy()
        for quarter, substitute in zip(self.quarters, substitutes, strict=True):
            if _percent(is_complete[quarter]) >= _COMPLETE_PERCENT:
                continue
            days = np.arange(quarter.start, quarter.stop)
            needed = math.ceil(len(days) * target_percent / 100) - int(is_complete[days].sum())
            lacking = days[~is_complete[days]]
            # The days with no hour at all are filled first. One with a few keeps its own maximum if that is higher.
            chosen = lacking[np.argsort(np.isfinite(maxima[lacking]), kind="stable")][:needed]
            maxima[chosen] = np.fmax(maxima[chosen], substitute)
            is_complete[chosen] = True
        return replace(self, maxima=maxima, is_complete=is_complete)


def daily_maximum_percentile(years: Sequence[YearHours], level: float, percent: int) -> DesignValue:
    """Calculate the 1-hour design value of NO2 or SO2: the mean of each year's percentile of the daily maxima.

    Args:
        years: The years to average over.
        level: The standard's level, in ppb.
        percent: 98 for NO2 (Appendix S), and 99 for SO2 (Appendix T).
    """
    annual = []
    days_by_year = []
    for year in years:
        hours_by_day = _truncated(year.hours, 1).reshape(-1, 24)
        is_complete = np.isfinite(hours_by_day).sum(axis=1) >= _HOURS_PER_DAY
        days = _Days(np.fmax.reduce(hours_by_day, axis=1), is_complete, year.quarters)
        days_by_year.append(days)
        annual.append(
            AnnualValue(
                year.year,
                value=days.percentile(percent),
                percent_complete=min(_percent(is_complete[quarter]) for quarter in year.quarters),
                exceedances=int(np.count_nonzero(_exceeds(days.maxima, level))),
                maximum=_highest(days.maxima, 1),
            )
        )
    value = _mean(annual)
    shortfall = _shortfall(annual, "the days of the least complete quarter")
    if value is None or not shortfall:
        return DesignValue(value, annual, shortfall)
    if grounds := _valid_though_incomplete(days_by_year, value, level, percent):
        return DesignValue(value, annual, None, f"The data are incomplete, but the design value is valid: {grounds}.")
    return DesignValue(value, annual, shortfall)


def _valid_though_incomplete(years: Sequence[_Days], value: float, level: float, percent: int) -> str | None:
    """Apply the three exceptions of Appendix S, 3.2(c) and Appendix T, 3.1(c). Return the one that holds, if any."""
    is_above = _exceeds(value, level)
    quarters = [(year, quarter) for year in years for quarter in year.quarters]
    if is_above and all(_percent(np.isfinite(year.maxima[days])) >= _COMPLETE_PERCENT for year, days in quarters):
        return f"it is above the level, and {_COMPLETE_PERCENT} % of each quarter's days have an hourly value"
    if not is_above and any(_percent(year.is_complete[days]) < _SUBSTITUTION_PERCENT for year, days in quarters):
        return None

    substitutes = []
    for number in range(4):
        maxima = np.concatenate([year.maxima[year.quarters[number]] for year in years])
        is_complete = np.concatenate([year.is_complete[year.quarters[number]] for year in years])
        if is_complete.sum() < _SUBSTITUTION_DAYS:
            return None
        substitutes.append(float(maxima[is_complete].min() if is_above else np.nanmax(maxima)))
    target_percent = _COMPLETE_PERCENT if is_above else 100
    test_value = float(np.mean([year.filled(substitutes, target_percent).percentile(percent) or 0 for year in years]))
    if _exceeds(test_value, level) != is_above:
        return None
    extreme = "lowest" if is_above else "highest"
    return f"with each quarter's {extreme} daily maximum on its missing days, it would be {rounded(test_value, 0)} ppb"


def mean_of_hours(years: Sequence[YearHours]) -> DesignValue:
    """Calculate NO2's annual design value: the mean of the year's hours (Appendix S)."""
    annual = [
        AnnualValue(year.year, _mean_of_valid(_truncated(year.hours, 1)), _percent(np.isfinite(year.hours)))
        for year in years
    ]
    return DesignValue(_mean(annual), annual, _shortfall(annual, "the hours"))


def mean_of_days(years: Sequence[YearHours]) -> DesignValue:
    """Calculate SO2's secondary design value: the mean of each year's mean of the daily means (Appendix T)."""
    annual = []
    for year in years:
        hours_by_day = _truncated(year.hours, 1).reshape(-1, 24)
        is_complete = np.isfinite(hours_by_day).sum(axis=1) >= _HOURS_PER_DAY
        daily_means = np.nanmean(hours_by_day[is_complete], axis=1)
        percent_complete = min(_percent(is_complete[quarter]) for quarter in year.quarters)
        annual.append(AnnualValue(year.year, _mean_of_valid(daily_means), percent_complete))
    return DesignValue(_mean(annual), annual, _shortfall(annual, "the days of the least complete quarter"))


def second_highest(years: Sequence[YearHours], level: float, hours_per_mean: int) -> DesignValue:
    """Calculate a design value of CO: the second-highest mean of the worst year, to one decimal (40 CFR 50.8).

    Means that overlap count once. The regulation has no rule for a complete year, so each quarter needs 75 % of its
    hours.

    Args:
        years: The years to take the worst of.
        level: The standard's level, in ppm.
        hours_per_mean: 1 or 8. An 8 h mean belongs to the hour in which it ends.
    """
    annual = []
    for year in years:
        means = year.hours
        if hours_per_mean == 8:
            totals, counts = _running_totals(year.with_margins[:-MARGIN_HOURS])
            means = np.where(counts >= _HOURS_PER_8H, totals / np.maximum(counts, 1), np.nan)
        means = _half_up(means, 1)
        # Each mean is paired with the highest that ended before it began. The best pair's lower one is the second.
        highest_before = np.fmax.accumulate(means)[:-hours_per_mean]
        lower_of_pairs = np.minimum(means[hours_per_mean:], highest_before)
        has_hour = np.isfinite(year.hours).reshape(-1, 24)
        annual.append(
            AnnualValue(
                year.year,
                value=_highest(lower_of_pairs, 1),
                percent_complete=min(_percent(has_hour[quarter]) for quarter in year.quarters),
                exceedances=_count_apart(np.flatnonzero(_exceeds(means, level)), hours_per_mean),
                maximum=_highest(means, 1),
            )
        )
    value = max((year.value for year in annual if year.value is not None), default=None)
    if value is not None and _exceeds(value, level):
        return DesignValue(value, annual, None)
    return DesignValue(value, annual, _shortfall(annual, "the hours of the least complete quarter"))


def _count_apart(hours: NDArray[np.intp], distance: int) -> int:
    """Count the most of the ascending `hours` that are at least `distance` apart."""
    count = 0
    next_free = 0
    for hour in hours.tolist():
        if hour >= next_free:
            count += 1
            next_free = hour + distance
    return count


def _running_totals(hours: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Return the sum and the number of the valid hours in each 8 in a row."""
    windows = sliding_window_view(hours, 8)
    return np.nansum(windows, axis=1), np.isfinite(windows).sum(axis=1)


def _truncated(values: Floats, decimals: int) -> Floats:
    """Drop the further decimals. A 70.99999999999999 that a unit's conversion made of 71 stays 71."""
    truncated: Floats = np.trunc(np.round(values * 10**decimals, 6)) / 10**decimals
    return truncated


def _half_up(values: Floats, decimals: int) -> Floats:
    return _truncated(values + np.copysign(0.5 / 10**decimals, values), decimals)


def _exceeds(values: Floats | float, level: float) -> NDArray[np.bool_]:
    """Compare with a level in whole numbers, as the standards for NO2, SO2 and CO do."""
    return _half_up(np.asarray(values), 0) > level


def _highest(values: Floats, rank: int) -> float | None:
    ranked = np.sort(values[np.isfinite(values)])
    return float(ranked[-rank]) if len(ranked) >= rank else None


def _mean_of_valid(values: Floats) -> float | None:
    valid = values[np.isfinite(values)]
    return float(valid.mean()) if len(valid) else None


def _mean(annual: Sequence[AnnualValue]) -> float | None:
    return _mean_of_valid(np.array([year.value for year in annual], float))


def _has_every_year(annual: Sequence[AnnualValue]) -> bool:
    return all(year.value is not None for year in annual)


def _percent(is_valid: NDArray[np.bool_]) -> int:
    """Return the valid share in whole percent. EPA rounds it before comparing, so 74.5 % is complete."""
    return int(rounded(100 * float(is_valid.mean()), 0))


def _shortfall(annual: Sequence[AnnualValue], counted: str) -> str | None:
    """Name the years that have under 75 % of what is `counted`, or return None."""
    short = [year for year in annual if year.percent_complete < _COMPLETE_PERCENT]
    if not short:
        return None
    shares = ", ".join(f"{year.year} has {year.percent_complete} %" for year in short)
    return f"A design value needs {_COMPLETE_PERCENT} % of {counted}: {shares}."
