"""Which channels and times were written after a revision."""

from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import select, union

from aqdaq.store.db import replication_schema, schema
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import HOUR


class WrittenRange(NamedTuple):
    """The `[start, end)` of a channel, in milliseconds since 1970."""

    channel: str
    start: int
    end: int


def hours_written_after(reader: StationReader, revision: int) -> list[WrittenRange]:
    """Return the runs of consecutive hours that were added, changed or deleted."""
    names = _names_by_id(reader)
    queries = [
        select(table.c.series, table.c.start).where(table.c.station == reader.key, table.c.revision > revision)
        for table in (schema.hour, replication_schema.removal)
    ]
    runs: list[WrittenRange] = []
    for series, start in sorted(map(tuple, reader.connection.execute(union(*queries)))):
        if runs and (runs[-1].channel, runs[-1].end) == (names[series], start):
            runs[-1] = runs[-1]._replace(end=start + HOUR)
        else:
            runs.append(WrittenRange(names[series], start, start + HOUR))
    return runs


def checks_written_after(reader: StationReader, revision: int) -> Iterator[WrittenRange]:
    """Yield the instant of each check that was added, amended or removed."""
    names = _names_by_id(reader)
    for table, column in ((schema.gas_check, "revision"), (schema.gas_check_history, "replaced_by")):
        query = select(table.c.series, table.c.time).where(table.c.station == reader.key, table.c[column] > revision)
        for series, time in reader.connection.execute(query).all():
            yield WrittenRange(names[series], time, time + 1)


def annotations_written_after(reader: StationReader, revision: int) -> Iterator[WrittenRange]:
    """Yield the range of each new annotation, other than a note."""
    names = _names_by_id(reader)
    table = schema.annotation.c
    query = select(table.series, table.start, table.stop)
    query = query.where(table.station == reader.key, table.revision > revision, table.kind != "note")
    for series, start, end in reader.connection.execute(query).all():
        yield WrittenRange(names[series], start, max(end, start + 1))


def _names_by_id(reader: StationReader) -> dict[int, str]:
    return {series.id: name for name, series in reader.series.items()}
