"""Queries on what certain revisions wrote, and on what was written after them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Integer, Table, func, insert, literal_column, null, select, union_all

from aqdaq.metrology.averaging import AVERAGE, Averages
from aqdaq.store.changes import Change, group_changes
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import fetch_array
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.record_queries import has_record_table
from aqdaq.store.records import Check, Event, Revision, StoredReport
from aqdaq.timebase import HOUR, Month


class RecordRow(NamedTuple):
    """A record of any kind as it is stored, with its `body` as JSON."""

    kind: str
    subject: str
    time: int
    body: str
    reason: str


class SettingsRange(NamedTuple):
    """The `[start, end)` of a channel that was given other settings."""

    channel: str
    start: int
    end: int


@dataclass(frozen=True)
class CheckStep:
    """What one revision did to one check. It added one that has no `before`, and removed one that has no `after`."""

    revision: int
    before: Check | None
    after: Check | None


def changes_made_at(reader: StationReader, time: int) -> list[Change]:
    """Return those of `reader.changes()` that were made at just this time, without reading all the others."""
    table = schema.revision.c
    query = select(table.revision, table.time, table.who, table.why).filter_by(station=reader.key, time=time)
    revisions = [Revision(*row) for row in reader.connection.execute(query.order_by(table.revision))]
    return group_changes(revisions, reader.undos)


def events_of(reader: StationReader, revisions: range) -> list[Event]:
    """Return the logbook lines that these revisions wrote."""
    table = schema.event
    query = select(*(table.c[name] for name in ("time", "kind", "subject", "text", "who", "id")))
    query = query.where(*_within(reader, table, revisions)).order_by(table.c.time, table.c.id)
    return [Event(*row) for row in reader.connection.execute(query)]


def records_of(reader: StationReader, revisions: range) -> list[RecordRow]:
    """Return the records that these revisions added, other than undos, in the order in which they were made."""
    if not has_record_table(reader.connection):
        return []
    table = schema.station_record
    query = select(*(table.c[name] for name in RecordRow._fields))
    query = query.where(*_within(reader, table, revisions), table.c.undoes.is_(None))
    return [RecordRow(*row) for row in reader.connection.execute(query.order_by(table.c.revision, table.c.number))]


def put_lost_records(
    reader: StationReader, change: Change, rows: Sequence[RecordRow], undoes: Sequence[int] | None = None
) -> None:
    """Store records again under the change that once made them. The reader's connection must write.

    For undos, `undoes` gives the revision that each row names.
    """
    table = schema.station_record
    of_change = select(func.max(table.c.number)).where(*_within(reader, table, change.revisions))
    last_number = reader.connection.scalar(of_change) or 0
    for index, row in enumerate(rows):
        place = {"station": reader.key, "revision": change.number, "number": last_number + 1 + index}
        origin = {"who": change.who, "made": change.time, "undoes": undoes[index] if undoes else None}
        reader.connection.execute(insert(table), place | origin | row._asdict())


def reports_stored_by(reader: StationReader, month: Month, revisions: range) -> list[StoredReport]:
    """Return the revisions of a month's reports that these revisions of the data stored."""
    table = schema.report
    query = select(table.c.series, table.c.number).where(
        *_within(reader, table, revisions), table.c.month == str(month)
    )
    names = reader.names_by_id()
    wanted = {(names[series], number) for series, number in reader.connection.execute(query)}
    return [stored for stored in reader.reports(month, superseded=True) if (stored.channel, stored.number) in wanted]


def settings_of(reader: StationReader, revisions: range) -> list[SettingsRange]:
    """Return the ranges to which these revisions gave settings."""
    table = schema.setting
    names = reader.names_by_id()
    query = select(table.c.series, table.c.start, table.c.stop).where(*_within(reader, table, revisions))
    return [SettingsRange(names[series], start, end) for series, start, end in reader.connection.execute(query)]


def revisions_that_logged(reader: StationReader, kind: str, after: int) -> set[int]:
    """Return the revisions after this one that wrote a logbook line of this kind."""
    table = schema.event.c
    query = select(table.revision).where(table.station == reader.key, table.revision > after, table.kind == kind)
    return set(reader.connection.scalars(query))


def check_histories(reader: StationReader, revisions: range) -> list[list[CheckStep]]:
    """Return the whole history, oldest step first, of each check that these revisions added, changed or removed."""
    columns = ("series", "time", "revision", "detail")
    current = schema.gas_check
    earlier = schema.gas_check_history
    versions = union_all(
        select(*(earlier.c[name] for name in columns), earlier.c.replaced_by).where(earlier.c.station == reader.key),
        select(*(current.c[name] for name in columns), null()).where(current.c.station == reader.key),
    ).subquery()
    by_check: dict[tuple[int, int], list[Any]] = {}
    for row in reader.connection.execute(select(versions).order_by(versions.c.time, versions.c.revision)):
        by_check.setdefault((row.series, row.time), []).append(row)
    return [
        _steps(rows)
        for rows in by_check.values()
        if any(row.revision in revisions or (row.replaced_by or 0) in revisions for row in rows)
    ]


def _steps(versions: Sequence[Any]) -> list[CheckStep]:
    steps: list[CheckStep] = []
    for version in versions:
        check = Check.from_json(json.loads(version.detail))
        before = None
        if steps and steps[-1].revision == version.revision:
            # The version before was replaced by this one, and not just removed.
            before = steps.pop().before
        steps.append(CheckStep(version.revision, before, check))
        if version.replaced_by is not None:
            steps.append(CheckStep(version.replaced_by, check, None))
    return steps


def hours_replaced_by(reader: StationReader, channel: str, revisions: range) -> Averages:
    """Return the hours of a channel that these revisions changed or deleted, as they were before."""
    table = schema.hour_history
    old = table.c
    query = select(old.start, literal_column(str(HOUR), Integer), old.value, old.raw, old.covered, old.flags)
    query = query.where(*_within(reader, table, revisions, "replaced_by"), old.series == reader.find(channel).id)
    return fetch_array(reader.connection, query.where(old.revision < revisions.start).order_by(old.start), AVERAGE)


def first_hour_written_after(reader: StationReader, revision: int) -> int | None:
    """Return the start of the earliest hour, of any channel, that was written after a revision."""
    table = schema.hour.c
    query = select(func.min(table.start)).where(table.station == reader.key, table.revision > revision)
    first: int | None = reader.connection.scalar(query)
    return first


def first_checks_written_after(reader: StationReader, revision: int) -> dict[str, int]:
    """Return, by channel, the time of the earliest check that was stored or amended after a revision."""
    table = schema.gas_check.c
    names = reader.names_by_id()
    query = select(table.series, func.min(table.time)).where(table.station == reader.key, table.revision > revision)
    return {names[series]: time for series, time in reader.connection.execute(query.group_by(table.series))}


def _within(
    reader: StationReader, table: Table, revisions: range, column: str = "revision"
) -> list[ColumnElement[bool]]:
    return [table.c.station == reader.key, table.c[column] >= revisions.start, table.c[column] < revisions.stop]
