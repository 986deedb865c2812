"""What needs a visit: analyzers by when their drift reaches its limit, and cylinders by expiry."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

from sqlalchemy import Connection

from aqdaq.processing.equipment.analyzers import analyzer_at
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.equipment.listing import channels_by_cylinder
from aqdaq.processing.linked_channels import group_members
from aqdaq.processing.site import site_description
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.monthly_summaries import ChannelLine, lines_with_forecast
from aqdaq.store.hub.stations import registered_stations
from aqdaq.timebase import Month, to_datetime

#: A forecast from a report that is older than this many months is not used.
MAX_REPORT_AGE_MONTHS = 3


@dataclass(frozen=True)
class DriftingAnalyzer:
    """An analyzer whose drift will reach its action limit. The forecast is that of the report of `month`."""

    station: str
    #: The channel that gets there first, and whether by its "zero" or its "span".
    channel: str
    cause: str
    #: None unless its installation is recorded.
    serial: str | None
    day: str
    #: Negative once the day has passed.
    days_left: int
    #: Whether it was beyond the limit already at the month's last check.
    reached: bool
    month: str


@dataclass(frozen=True)
class ExpiringCylinder:
    """A cylinder with a known last day. `channels` are those whose gas it is now, and a spare has none."""

    station: str
    cylinder: str
    channels: list[str]
    expires: str
    #: Negative once it has expired.
    days_left: int


@dataclass(frozen=True)
class Planning:
    """The analyzers and the cylinders, each with the most urgent first."""

    analyzers: list[DriftingAnalyzer]
    cylinders: list[ExpiringCylinder]


def read_planning(connection: Connection, now: int) -> Planning:
    """Rank the analyzers and cylinders of all stations that hold a token. `now` is in milliseconds since 1970."""
    forecasts = defaultdict(list)
    for found in lines_with_forecast(connection, Month.of(now, 0).plus(-MAX_REPORT_AGE_MONTHS)):
        forecasts[found.station].append(found)

    analyzers: list[DriftingAnalyzer] = []
    cylinders: list[ExpiringCylinder] = []
    for station in registered_stations(connection):
        if station.token:
            reader = StationReader(connection, station.name)
            analyzers += _drifting_analyzers(reader, forecasts[station.name], now)
            cylinders += _expiring_cylinders(reader, now)
    analyzers.sort(key=lambda analyzer: (not analyzer.reached, analyzer.day))
    cylinders.sort(key=lambda cylinder: cylinder.expires)
    return Planning(analyzers, cylinders)


def _drifting_analyzers(reader: StationReader, lines: Sequence[ChannelLine], now: int) -> Iterator[DriftingAnalyzer]:
    """Yield each analyzer once, by its most urgent channel. An adjustment since the report makes its forecast void."""
    covered: set[str] = set()
    for found in sorted(lines, key=lambda found: found.line["forecast"]["day"]):
        month_end = Month.parse(found.month).end(reader.utc_offset)
        if found.channel in covered or any(time >= month_end for time in reader.adjustments(found.channel)):
            continue
        covered |= group_members(reader, found.channel, now, now + 1)
        forecast = found.line["forecast"]
        installed = analyzer_at(reader, found.channel, now)
        yield DriftingAnalyzer(
            station=reader.station,
            channel=found.channel,
            cause=forecast["cause"],
            serial=installed.serial if installed else None,
            day=forecast["day"],
            days_left=_days_until(date.fromisoformat(forecast["day"]), reader, now),
            reached=forecast["reached"],
            month=found.month,
        )


def _expiring_cylinders(reader: StationReader, now: int) -> Iterator[ExpiringCylinder]:
    """Yield the cylinders with a last day, other than those that another has replaced."""
    cylinders = read_cylinders(reader)
    last_days = dict(site_description(reader).cylinder_last_days)
    for name, certificate in cylinders.certificates.items():
        if certificate.expires:
            last_days[name] = certificate.expires
    if not last_days:
        return
    in_use = channels_by_cylinder(reader, cylinders, now)
    replaced = {connection.cylinder for connections in cylinders.connections.values() for connection in connections}
    for channel in cylinders.connections:
        span = reader.settings(channel).span
        if span and span.id:
            replaced.add(span.id)
    for name, last_day in last_days.items():
        if name in in_use or name not in replaced:
            days_left = _days_until(last_day, reader, now)
            yield ExpiringCylinder(reader.station, name, in_use.get(name, []), last_day.isoformat(), days_left)


def _days_until(day: date, reader: StationReader, now: int) -> int:
    return (day - to_datetime(now, reader.utc_offset).date()).days
