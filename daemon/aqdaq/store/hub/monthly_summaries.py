"""A hub's monthly summaries: one line for each report, and the months whose lines may be out of date.

On a hub, `month.changed` is the time at which a month's data last changed, and `month.reported` is what `changed` was
when its lines were last brought up to date.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, and_, case, delete, exists, func, insert, or_, select, tuple_, update

from aqdaq import __version__
from aqdaq.report_types import MonthlyReport
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import insert_columns
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.replication_schema import member, summary
from aqdaq.store.hub.summary_lines import Excerpt, OpenQuestion, StoredLine
from aqdaq.store.records import StoredReport
from aqdaq.timebase import Month

#: The `why` of a report that the hub made.
BY_THE_HUB = "worked out by the hub from its own copy"

_month = schema.month.c
# `put_lines` writes every body with `json.dumps`, which escapes the quotes in users' text, so only a key can match.
_IS_SIGNED = or_(*(summary.c.body.contains(f'"review_level": "{level}"') for level in ("verified", "ratified")))
_HAS_QUESTIONS = summary.c.body.contains('"questions": [')
_HAS_FORECAST = summary.c.body.contains('"forecast": {')


@dataclass(frozen=True)
class DueMonth:
    """A station's month whose lines are out of date, with its `changed` and `reported` as they were read."""

    key: int
    station: str
    utc_offset: int
    month: Month
    changed: int
    reported: int
    #: Whether any of its channels is signed off.
    is_signed: bool


class HubResult(NamedTuple):
    """What the hub has calculated for one channel's month."""

    report: MonthlyReport
    questions: list[OpenQuestion]


class ChannelLine(NamedTuple):
    """A stored line, and whose it is."""

    station: str
    channel: str
    month: str
    line: StoredLine


def put_lines(connection: Connection, key: int, lines: Mapping[tuple[str, int], StoredLine]) -> None:
    """Store the lines of the station `key`, which are given by month and series id."""
    columns = {
        "month": [month for month, _ in lines],
        "series": [series for _, series in lines],
        "body": [json.dumps(line) for line in lines.values()],
    }
    insert_columns(connection, summary, {"station": key, **columns}, "replace")


def mark_changed(connection: Connection, key: int, months: Collection[str], time: int) -> None:
    """Mark a station's months as out of date since `time`."""
    if not months:
        # As for most batches. Building the statement would be a twentieth of their cost.
        return
    # `changed` must exceed `reported` even if the clock has been put back.
    changed = case((_month.reported < time, time), else_=_month.reported + 1)
    _update_months(connection, key, months, changed=changed)


def months_known(connection: Connection, key: int) -> list[Month]:
    """List the months of which a station has sent data or reports."""
    return [Month.parse(month) for month in connection.scalars(select(_month.month).where(_month.station == key))]


def mark_current(connection: Connection, key: int, months: Collection[str]) -> None:
    """Mark a station's months as up to date."""
    _update_months(connection, key, months, reported=_month.changed)


def _update_months(connection: Connection, key: int, months: Collection[str], **values: Any) -> None:
    if months:
        new = {"station": key, "month": sorted(months), "changed": 1, "reported": 0}
        insert_columns(connection, schema.month, new, "keep")
        connection.execute(update(schema.month).where(_month.station == key, _month.month.in_(months)).values(values))


def months_due(connection: Connection, first: Month, last: Month) -> list[DueMonth]:
    """List all stations' months from `first` to `last` whose lines are missing or out of date, newest first."""
    station = schema.station.c
    is_signed = exists().where(summary.c.station == _month.station, summary.c.month == _month.month, _IS_SIGNED)
    query = select(
        station.id, station.name, station.utc_offset, _month.month, _month.changed, _month.reported, is_signed
    )
    query = query.join_from(schema.month, schema.station, station.id == _month.station)
    query = query.where(_month.changed > _month.reported, _month.month.between(str(first), str(last)))
    return [
        DueMonth(key, name, offset, Month.parse(month), changed, reported, signed)
        for key, name, offset, month, changed, reported, signed in connection.execute(
            query.order_by(_month.month.desc())
        )
    ]


def store_hub_reports(connection: Connection, due: DueMonth, results: Sequence[HubResult], now: int) -> None:
    """Store the reports that the hub calculated for a month where they differ, and replace the month's lines.

    Nothing is stored if the station has sent more of that month since `due` was read.
    """
    # The same lock as a batch of this station takes.
    connection.execute(select(member.c.station).filter_by(station=due.key).with_for_update())
    month = str(due.month)
    unchanged = update(schema.month).filter_by(station=due.key, month=month, changed=due.changed, reported=due.reported)
    if not connection.execute(unchanged.values(reported=due.changed)).rowcount:
        return
    reader = StationReader(connection, due.station)
    stored_by_channel = {stored.channel: stored for stored in reader.reports(due.month)}
    lines = {}
    for report, questions in results:
        series = reader.find(report["channel"]).id
        stored = stored_by_channel.get(report["channel"])
        body = json.dumps(report)
        # A signed report stays as it was sent, though this release may read it with more fields.
        if stored and (stored.body == json.loads(body) or _is_same_signed_report(report, stored)):
            number = stored.number
            why = stored.why
        else:
            number = stored.number + 1 if stored else 1
            why = BY_THE_HUB
            key = {"station": due.key, "month": month, "series": series, "number": number}
            connection.execute(
                insert(schema.report).values(**key, made=now, why=why, software=__version__, body=body, revision=0)
            )
        excerpt = Excerpt.model_validate_json(body)
        lines[month, series] = excerpt.line(number, "hub" if why == BY_THE_HUB else "station", questions)
    connection.execute(delete(summary).filter_by(station=due.key, month=month))
    put_lines(connection, due.key, lines)


def _is_same_signed_report(report: MonthlyReport, stored: StoredReport) -> bool:
    return report["review"]["level"] != "unreviewed" and report["review"] == stored.report["review"]


def drop_own_reports(connection: Connection, key: int, keys: Collection[tuple[str, int]]) -> None:
    """Delete the reports that the hub made of these months and series ids, to make way for the station's own."""
    table = schema.report.c
    months = {month for month, _ in keys}
    connection.execute(
        delete(schema.report).where(
            table.station == key,
            table.why == BY_THE_HUB,
            tuple_(table.month, table.series).in_(keys),
            table.month.in_(months),
        )
    )


def stored_lines(connection: Connection, month: Month) -> Iterable[tuple[str, str, str, StoredLine | None]]:
    """Yield the station, channel, unit and line of each channel in a month.

    The line is None for the configured channels of a station that should have reported and has not.
    """
    series = schema.series.c
    station = schema.station.c
    is_its_line = and_(
        summary.c.station == series.station, summary.c.series == series.series, summary.c.month == str(month)
    )
    tables = schema.series.outerjoin(summary, is_its_line).join(schema.station, station.id == series.station)
    query = select(station.id, station.name, series.name, series.unit, series.position, summary.c.body)
    query = query.select_from(tables).where(series.kind == "channel")
    missing = _stations_without_reports(connection, str(month))
    for key, name, channel, unit, position, body in connection.execute(query):
        if body is not None:
            yield name, channel, unit, json.loads(body)
        elif key in missing and position is not None:
            yield name, channel, unit, None


def lines_with_questions(connection: Connection, first: Month, last: Month) -> list[ChannelLine]:
    """List all stations' lines from `first` to `last` that have an open question."""
    return _channel_lines(connection, summary.c.month.between(str(first), str(last)), _HAS_QUESTIONS)


def station_lines(connection: Connection, key: int, month: Month) -> list[ChannelLine]:
    """List the lines of one month of the station `key`."""
    return _channel_lines(connection, summary.c.station == key, summary.c.month == str(month))


def lines_with_forecast(connection: Connection, since: Month) -> list[ChannelLine]:
    """List the newest line of each channel in a station file, if that has a forecast and is from `since` on."""
    later = summary.alias("later").c
    has_later_line = exists().where(
        later.station == summary.c.station, later.series == summary.c.series, later.month > summary.c.month
    )
    is_in_station_file = schema.series.c.position.is_not(None)
    return _channel_lines(connection, summary.c.month >= str(since), is_in_station_file, _HAS_FORECAST, ~has_later_line)


def _channel_lines(connection: Connection, *conditions: ColumnElement[bool]) -> list[ChannelLine]:
    series = schema.series.c
    station = schema.station.c
    is_its_series = and_(summary.c.station == series.station, summary.c.series == series.series)
    tables = summary.join(schema.series, is_its_series).join(schema.station, station.id == summary.c.station)
    query = select(station.name, series.name, summary.c.month, summary.c.body).select_from(tables).where(*conditions)
    rows = connection.execute(query.order_by(summary.c.station, summary.c.series))
    return [ChannelLine(name, channel, month, json.loads(body)) for name, channel, month, body in rows]


def signed_months(connection: Connection, key: int) -> list[Month]:
    """List the months in which any channel of the station `key` is signed off."""
    query = select(summary.c.month).where(summary.c.station == key, _IS_SIGNED).distinct()
    return [Month.parse(month) for month in connection.scalars(query)]


def is_due(connection: Connection, key: int, month: Month) -> bool:
    """Tell whether a station's month has changed since its lines were stored."""
    query = select(_month.changed > _month.reported).where(_month.station == key, _month.month == str(month))
    return bool(connection.scalar(query))


def _stations_without_reports(connection: Connection, month: str) -> set[int]:
    """Return the keys of stations that hold a token and had begun to send data by this month, but have no line."""
    had_begun = exists().where(_month.station == member.c.station, _month.month <= month)
    expected = set(connection.scalars(select(member.c.station).where(member.c.token.is_not(None), had_begun)))
    reported = set(connection.scalars(select(summary.c.station).where(summary.c.month == month).distinct()))
    return expected - reported


def channel_names(connection: Connection) -> set[str]:
    """Return the names of all channels of all stations."""
    return set(connection.scalars(select(schema.series.c.name).where(schema.series.c.kind == "channel").distinct()))


def month_range(connection: Connection) -> list[Month]:
    """List every month from the first that has a line to the last."""
    first, last = connection.execute(select(func.min(summary.c.month), func.max(summary.c.month))).one()
    return Month.parse(first).through(Month.parse(last)) if first else []
