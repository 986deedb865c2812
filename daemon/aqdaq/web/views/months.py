"""A channel's month in brief, straight from its stored hours."""

from dataclasses import dataclass

from aqdaq.metrology.series import Series
from aqdaq.processing.query import averages, elapsed_end
from aqdaq.report_types import StampedReport
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month


@dataclass(frozen=True)
class MonthMean:
    """A channel's month, as in its report: `n` valid hours of the `n_max` that have ended, and their mean."""

    channel: str
    month: str
    unit: str
    n: int
    n_max: int
    capture: float | None
    mean: float | None


def month_mean(reader: StationReader, channel: str, month: Month, now: int) -> MonthMean:
    """Calculate a channel's mean and data capture for a month, or for the part of it that has passed."""
    start = month.start(reader.utc_offset)
    end = elapsed_end(reader, channel, start, month.end(reader.utc_offset), now)
    hours = averages(reader, channel, "hour", start, end)
    series = Series(hours["value"])
    capture = series.n / series.n_max if series.n_max else None
    return MonthMean(channel, str(month), reader.find(channel).unit, series.n, series.n_max, capture, series.mean)


def current_channels(reader: StationReader) -> list[str]:
    """List the channels that are still in the station file."""
    return [name for name in reader.names() if reader.find(name).position is not None]


def months_to_choose(reader: StationReader, asked: str | None, now: int) -> tuple[list[Month], Month]:
    """Return the months that a page offers, and the one `asked` for. The default is the latest that has ended."""
    months = reader.months()
    if asked:
        chosen = Month.parse(asked)
    else:
        present = Month.of(now, reader.utc_offset)
        chosen = max((earlier for earlier in months if earlier < present), default=present)
    return sorted({*months, chosen}), chosen


def up_to_date_reports(reader: StationReader, month: Month, now: int) -> list[StampedReport]:
    """Return a month's stored reports, or an empty list if something has changed since they were made."""
    # Only a clock that was ahead can have reported a month that has not ended.
    if month in reader.months_due(now) or month.end(reader.utc_offset) > now:
        return []
    return [stored.report for stored in reader.reports(month)]
