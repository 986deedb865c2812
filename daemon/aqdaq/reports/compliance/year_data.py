"""One channel's year, as the hourly, 8 h and daily values that limits apply to."""

import calendar
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import Flag
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.averaging import Averages, means_of_hours
from aqdaq.metrology.series import runs
from aqdaq.processing.query import averages
from aqdaq.reports.calculation.decision import capture_needed, doubtful_flags, low_capture
from aqdaq.reports.calculation.uncertainty import UncertaintyEstimate, estimate_uncertainty
from aqdaq.reports.compliance.design_values import MARGIN_HOURS, YearHours
from aqdaq.reports.compliance.limit_values import LimitSet, LimitValue
from aqdaq.reports.inputs.period_data import PeriodData, within_reason
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import DAY, HOUR, Month

# The directives' own rules, whatever the station's settings: 6 hours of 8, and 18 hours or running means of 24.
_LEAST_OF_EIGHT = 6
_LEAST_OF_A_DAY = 18
_ROUTINE_FLAGS = int(Flag.ZERO | Flag.SPAN | Flag.RECOVERY | Flag.MAINTENANCE)
# An analyzer that is in a check or in maintenance for more hours in a row than this is out of order.
_MOST_ROUTINE_HOURS = 72

# 2008/50/EC Annex VII A.2: what makes a month's count of ozone exceedances valid, and then the year's.
_SUMMER_MONTHS = range(4, 10)
_DAILY_MAXIMA_PER_MONTH = 27
_DAYTIME_HOURS_CET = range(8, 20)
_DAYTIME_CAPTURE = 0.9
_VALID_SUMMER_MONTHS = 5


@dataclass(frozen=True, eq=False)
class YearData:
    """One channel's year so far, in a limit's unit."""

    reader: StationReader
    year: int
    data: PeriodData
    ended: bool

    @cached_property
    def estimate(self) -> UncertaintyEstimate:
        """The uncertainty of the annual mean."""
        return estimate_uncertainty(self.data)

    def steps_before(self, month: int, step_ms: int) -> int:
        """Count the hours or days of the year that lie before a month. Month 13 is the year's end."""
        start = Month(self.year, 1).plus(month - 1).start(self.reader.utc_offset)
        return (start - self.data.series.start) // step_ms

    def values(self, period: str, *, without_doubtful: bool = False) -> Floats:
        """Return the hours, the daily means, or each day's highest running 8 h mean; NaN where not valid.

        Args:
            period: "hour", "day" or "8h".
            without_doubtful: Leave out the hours that are suspect or uncorrected.
        """
        series = self.data.series
        left_out = doubtful_flags(self.data) if without_doubtful else 0
        if period == "hour":
            return np.where(self.data.flags & left_out, np.nan, series.values)
        # A running mean belongs to the day on which it ends, so a day's first begins at 17:00 the day before.
        end = series.start + series.n_max // 24 * DAY
        hours = self._hours(series.start - 7 * HOUR, end, left_out)
        if period == "day":
            return np.asarray(means_of_hours(hours[7:], 24, 24, _LEAST_OF_A_DAY)["value"])
        running_by_day = means_of_hours(hours, 8, 1, _LEAST_OF_EIGHT)["value"].reshape(-1, 24)
        is_valid_day = np.isfinite(running_by_day).sum(axis=1) >= _LEAST_OF_A_DAY
        return np.where(is_valid_day, np.fmax.reduce(running_by_day, axis=1), np.nan)

    def hours_with_margins(self, *, without_doubtful: bool = False) -> YearHours:
        """Return the whole year's hours as a design value takes them, if asked without the suspect and uncorrected."""
        left_out = doubtful_flags(self.data) if without_doubtful else 0
        start = self.data.series.start - MARGIN_HOURS * HOUR
        end = Month(self.year, 12).end(self.reader.utc_offset) + MARGIN_HOURS * HOUR
        return YearHours(self.year, self._hours(start, end, left_out)["value"])

    def _hours(self, start: int, end: int, left_out_flags: int) -> Averages:
        hours = averages(self.reader, self.data.channel, "hour", start, end)
        values = within_reason(hours["value"], self.data.factor)
        hours["value"] = np.where(hours["flags"] & left_out_flags, np.nan, values)
        return hours

    def shortfall(self, limits: LimitSet, limit: LimitValue) -> str | None:
        """Say why the year has too little data to show that a limit was met, or return None."""
        if not self.ended:
            return "The year has not ended."
        if limit.valid_year == "summer-months":
            return self._summer_shortfall
        return self.capture_shortfall(limits, limit)

    @cached_property
    def _summer_shortfall(self) -> str | None:
        """Say which summer months lack data by Annex VII, if they are too many."""
        has_maximum = np.isfinite(self.values("8h"))
        series = self.data.series
        hour_of_day_cet = (series.start // HOUR + 1 + np.arange(series.n_max)) % 24
        is_daytime = np.isin(hour_of_day_cet, _DAYTIME_HOURS_CET)
        lacking = []
        for month in _SUMMER_MONTHS:
            maxima = int(has_maximum[self.steps_before(month, DAY) : self.steps_before(month + 1, DAY)].sum())
            hours = slice(self.steps_before(month, HOUR), self.steps_before(month + 1, HOUR))
            daytime = series.valid[hours][is_daytime[hours]]
            name = calendar.month_name[month]
            if maxima < _DAILY_MAXIMA_PER_MONTH:
                lacking.append(f"{name} has {maxima} of those maxima")
            elif daytime.mean() < _DAYTIME_CAPTURE:
                lacking.append(f"{name} has {daytime.sum()} of those {len(daytime)} hours")
        if len(_SUMMER_MONTHS) - len(lacking) >= _VALID_SUMMER_MONTHS:
            return None
        return (
            f"A decision needs {_VALID_SUMMER_MONTHS} of the months April to September, each with"
            f" {_DAILY_MAXIMA_PER_MONTH} daily maxima and {100 * _DAYTIME_CAPTURE:g} % of the hours from 08:00 to 20:00"
            f" CET: {', '.join(lacking)}."
        )

    def capture_shortfall(self, limits: LimitSet, limit: LimitValue, needed_by: str = "a decision") -> str | None:
        """Say that the year's capture is under what the limit asks for, or return None."""
        hour_count = self.data.series.n_max
        is_due = ~self._routine_losses() if limits.excuse_calibration else np.ones(hour_count, bool)
        needed = capture_needed(self.data, limits.capture)
        if limit.winter_capture is None:
            return low_capture(self._capture(is_due), needed, needed_by=needed_by)
        is_summer = np.zeros(hour_count, bool)
        is_summer[self.steps_before(4, HOUR) : self.steps_before(10, HOUR)] = True
        in_summer = low_capture(self._capture(is_due & is_summer), needed, " in summer", needed_by)
        in_winter = low_capture(self._capture(is_due & ~is_summer), limit.winter_capture, " in winter", needed_by)
        return in_summer or in_winter

    def _capture(self, is_due: NDArray[np.bool_]) -> float:
        return float(self.data.series.valid[is_due].sum() / max(1, is_due.sum()))

    def _routine_losses(self) -> NDArray[np.bool_]:
        """Mark the hours that were lost to regular checks and maintenance."""
        is_lost: NDArray[np.bool_] = ~self.data.series.valid & (self.data.flags & _ROUTINE_FLAGS != 0)
        starts, lengths = runs(is_lost)
        for start, length in zip(starts, lengths, strict=True):
            if length > _MOST_ROUTINE_HOURS:
                is_lost[start : start + length] = False
        return is_lost
