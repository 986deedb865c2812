"""Which channels and times were written after a revision, other than by the `ignored` revisions."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from sqlalchemy import ColumnElement, and_, select, union

from aqdaq.store.db import replication_schema, schema
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import HOUR


class WrittenRange(NamedTuple):
    """The `[start, end)` of a channel, in milliseconds since 1970."""

    channel: str
    start: int
    end: int


def hours_written_after(reader: StationReader, revision: int, ignored: Collection[int] = ()) -> list[WrittenRange]:
    """Return the runs of consecutive hours that were added, changed or deleted."""
    names = reader.names_by_id()
    queries = [
        select(table.c.series, table.c.start).where(
            table.c.station == reader.key, _is_after(table.c.revision, revision, ignored)
        )
        for table in (schema.hour, replication_schema.removal)
    ]
    runs: list[WrittenRange] = []
    for series, start in sorted(map(tuple, reader.connection.execute(union(*queries)))):
        if runs and (runs[-1].channel, runs[-1].end) == (names[series], start):
            runs[-1] = runs[-1]._replace(end=start + HOUR)
        else:
            runs.append(WrittenRange(names[series], start, start + HOUR))
    return runs


def checks_written_after(reader: StationReader, revision: int, ignored: Collection[int] = ()) -> Iterator[WrittenRange]:
    """Yield the instant of each check that was added, amended or removed."""
    names = reader.names_by_id()
    for table, column in ((schema.gas_check, "revision"), (schema.gas_check_history, "replaced_by")):
        query = select(table.c.series, table.c.time)
        query = query.where(table.c.station == reader.key, _is_after(table.c[column], revision, ignored))
        for series, time in reader.connection.execute(query).all():
            yield WrittenRange(names[series], time, time + 1)


def annotations_written_after(
    reader: StationReader, revision: int, ignored: Collection[int] = ()
) -> Iterator[WrittenRange]:
    """Yield the range of each new annotation, other than a note."""
    names = reader.names_by_id()
    table = schema.annotation.c
    query = select(table.series, table.start, table.stop)
    query = query.where(table.station == reader.key, _is_after(table.revision, revision, ignored), table.kind != "note")
    for series, start, end in reader.connection.execute(query).all():
        yield WrittenRange(names[series], start, max(end, start + 1))


def _is_after(column: ColumnElement[int], revision: int, ignored: Collection[int]) -> ColumnElement[bool]:
    return and_(column > revision, column.not_in(ignored))
