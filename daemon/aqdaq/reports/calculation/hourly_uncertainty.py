"""Each hour's own standard uncertainty, from the budget of its month."""

from dataclasses import dataclass, replace

import numpy as np

from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.flags import Flag
from aqdaq.formatting import joined
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.budget_kinds import KIND_NAMES
from aqdaq.metrology.single_results import ResultTerm, combined, result_terms
from aqdaq.metrology.uncertainty import Term, Unknown
from aqdaq.processing.query import elapsed_end
from aqdaq.processing.signed_months import as_signed
from aqdaq.reports.calculation.uncertainty import estimate_budget, kinds_missing, stated_inputs
from aqdaq.reports.inputs.period_data import PeriodData, load_period
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import HOUR, Month

#: The checks say nothing about the error of an hour with one of these flags.
_WHY_NONE = {
    Flag.SUSPECT: "The hour lies next to a failed check, which may show a fault of any size.",
    Flag.UNCORRECTED: "No usable zero/span check applies to the hour.",
}


@dataclass(frozen=True, eq=False)
class HourlyUncertainty:
    """The uncertainties of one channel's hours in one month, in the channel's unit."""

    data: PeriodData
    terms: list[ResultTerm] | Unknown
    #: The kinds of term that the reference method asks for and the budget lacks.
    missing: list[str]

    def of_all_hours(self) -> Floats:
        """Return u for every hour of the month that has ended. It is NaN where none can be given."""
        series = self.data.series
        u = np.full(series.n_max, np.nan)
        if not isinstance(self.terms, Unknown):
            u[series.valid] = combined(self.terms)
        for flag in _WHY_NONE:
            u[self.data.flags & int(flag) != 0] = np.nan
        return u

    def caution(self) -> str | None:
        """Say why valid hours have no uncertainty, or what it leaves out. Return None if it is whole."""
        channel = self.data.channel
        if not self.data.series.n:
            return None
        if isinstance(self.terms, Unknown):
            return f"Some hours of {channel} have no u. {self.terms.reason}"
        if self.missing:
            return f"The u of {channel} leaves out: {joined([KIND_NAMES[kind] for kind in self.missing])}."
        return None

    def terms_of_hour(self, start: int) -> list[Term] | Unknown:
        """Return the terms of the hour that starts at `start`, or the reason why it has none."""
        series = self.data.series
        index = (start - series.start) // HOUR
        if index >= series.n_max:
            return Unknown("The hour has not ended.")
        if not series.valid[index]:
            return Unknown("The hour is not valid.")
        if isinstance(self.terms, Unknown):
            return self.terms
        for flag, reason in _WHY_NONE.items():
            if self.data.flags[index] & flag:
                return Unknown(reason)
        among_valid = np.count_nonzero(series.valid[:index])
        return [Term(term.name, float(term.u[among_valid])) for term in self.terms if term.u[among_valid]]


def hourly_uncertainty(reader: StationReader, channel: str, month: Month, now: int) -> HourlyUncertainty:
    """Calculate the uncertainties of a channel's hours in a month. `now` is in milliseconds since 1970."""
    start = month.start(reader.utc_offset)
    end = elapsed_end(reader, channel, start, month.end(reader.utc_offset), now)
    data = load_period(reader, channel, start, end)
    budget, is_stated = estimate_budget(data)
    missing = kinds_missing(data, budget, is_stated)
    if isinstance(budget.standard, Unknown):
        return HourlyUncertainty(data, budget.standard, missing)
    if is_stated:
        sources, further = stated_inputs(data)
    else:
        sources = data.sources
        further = [data.converter] if data.converter else []
    terms = result_terms(data.series, sources, budget.times, data.components, further)
    return HourlyUncertainty(data, terms, missing)


def with_hourly_uncertainty(selection: ExportSelection, now: int) -> ExportSelection:
    """Add the column `u` to an export of hours. The export's notes then say what the budgets leave out."""
    reader = selection.reader
    offset = reader.utc_offset

    def u_of_hours(channel: str, start: int, end: int) -> Floats:
        starts = np.arange(start, end, HOUR)
        u = np.full(len(starts), np.nan)
        if reader.find(channel).kind != "channel":
            return u
        for month in Month.of(start, offset).through(Month.of(end - 1, offset)):
            uncertainty = hourly_uncertainty(as_signed(reader, channel, month), channel, month, now)
            of_month = uncertainty.of_all_hours()
            indices = (starts - month.start(offset)) // HOUR
            is_in_month = (indices >= 0) & (indices < len(of_month))
            u[is_in_month] = of_month[indices[is_in_month]]
            caution = uncertainty.caution()
            if caution and caution not in selection.notes:
                selection.notes.append(caution)
        return u

    return replace(selection, uncertainty=u_of_hours)
