"""Queries on stored minutes and hours. `StationReader` offers them by channel name. Results are in time order."""

from collections import Counter
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnElement, Connection, Select, Table, bindparam, literal_column, or_, select

from aqdaq.flags import Flag
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.averaging import AVERAGE, Averages
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import fetch_array
from aqdaq.store.records import HourRevision, Revision
from aqdaq.timebase import DAY, HOUR, MINUTE

Query = Select[*tuple[Any, ...]]


class SeriesRange(TypedDict):
    """The rows of one series that start in `[start, end)`, as the parameters of a query."""

    station: int
    series: int
    start: int
    end: int


def _of_series(table: Table) -> tuple[ColumnElement[bool], ...]:
    return table.c.station == bindparam("station"), table.c.series == bindparam("series")


def _in_range(query: Query, table: Table) -> Query:
    """Restrict a query to a `SeriesRange`, which is bound later, and order it by time."""
    start = table.c.start
    return query.where(*_of_series(table), start >= bindparam("start"), start < bindparam("end")).order_by(start)


def _first_and_last(table: Table, *conditions: ColumnElement[bool]) -> Query:
    """Build the query for the first and the last start in a range."""
    first = _in_range(select(table.c.start).where(*conditions), table).limit(1)
    last = first.order_by(None).order_by(table.c.start.desc())
    return select(first.scalar_subquery(), last.scalar_subquery())


_minute = schema.minute.c
_hour = schema.hour.c

# These queries are built once, because the daemon runs them for every channel at every commit.
_MINUTES = _in_range(select(_minute.start, _minute.length, _minute.raw, _minute.covered, _minute.flags), schema.minute)
_MINUTE_ROW = np.dtype([(name, AVERAGE[name]) for name in ("start", "length", "raw", "covered", "flags")])
_MINUTE_VALUES = _MINUTES.with_only_columns(_minute.start, _minute.raw)
_MINUTE_VALUE_ROW = np.dtype([(name, AVERAGE[name]) for name in ("start", "raw")])
#: The columns in which most minutes of a channel agree.
_REPEATED = (_minute.length, _minute.covered, _minute.flags)
_SAMPLE_OF_MINUTES = select(*_REPEATED).where(
    *_of_series(schema.minute), _minute.start.in_(bindparam("starts", expanding=True))
)
_UNUSUAL_MINUTES = _MINUTES.where(or_(*(column != bindparam(column.name) for column in _REPEATED)))
_SAMPLE_SIZE = 15
_HOURS = _in_range(
    select(_hour.start, literal_column(str(HOUR)), _hour.value, _hour.raw, _hour.covered, _hour.flags), schema.hour
)
_VALID_VALUES = _in_range(select(_hour.value).where(_hour.value.is_not(None)), schema.hour)
_FLAGGED_HOURS = _in_range(select(_hour.start).where(_hour.flags.bitwise_and(bindparam("flag")) != 0), schema.hour)
_HOUR_ENDS = _first_and_last(schema.hour)
_MINUTE_ENDS = _first_and_last(schema.minute, _minute.flags.bitwise_and(int(Flag.COARSE)) == 0)
_FIVE_MINUTE_ENDS = _first_and_last(schema.minute, _minute.length <= 5 * MINUTE)


def minutes(connection: Connection, within: SeriesRange) -> Averages:
    """Read the uncorrected minutes."""
    is_long = within["end"] - within["start"] > 2 * DAY
    # In Postgres, a writer's queries need not all see the same rows.
    if is_long and connection.dialect.name == "sqlite":
        return _many_minutes(connection, within)
    return _as_averages(fetch_array(connection, _MINUTES, _MINUTE_ROW, within))


def _many_minutes(connection: Connection, within: SeriesRange) -> Averages:
    """Read `_REPEATED` only where it is not as usual. A read costs by the cell, since each becomes an object."""
    found = _as_averages(fetch_array(connection, _MINUTE_VALUES, _MINUTE_VALUE_ROW, within))
    if not len(found):
        return found
    usual = _usual_columns(connection, within, found["start"])
    unusual = fetch_array(connection, _UNUSUAL_MINUTES, _MINUTE_ROW, {**within, **usual})
    indices = np.searchsorted(found["start"], unusual["start"])
    for name, value in usual.items():
        found[name] = value
        found[name][indices] = unusual[name]
    return found


def _usual_columns(connection: Connection, within: SeriesRange, starts: NDArray[np.int64]) -> dict[str, int]:
    """Return the most common values of `_REPEATED` in a sample of the minutes that have these starts."""
    sampled = starts[np.linspace(0, len(starts) - 1, _SAMPLE_SIZE).astype(int)]
    sample = connection.execute(_SAMPLE_OF_MINUTES, {**within, "starts": sampled.tolist()})
    [(most_common, _)] = Counter(sample).most_common(1)
    return most_common._asdict()


def _as_averages(rows: NDArray[Any]) -> Averages:
    """Copy some columns of stored minutes into uncorrected averages. The other fields are left unset."""
    averages = np.empty(len(rows), AVERAGE)
    for name in rows.dtype.names or ():
        averages[name] = rows[name]
    averages["value"] = rows["raw"]
    return averages


def hours(connection: Connection, within: SeriesRange) -> Averages:
    """Read the corrected hours."""
    return fetch_array(connection, _HOURS, AVERAGE, within)


def valid_values(connection: Connection, within: SeriesRange) -> Floats:
    """Read the `value` of each valid hour."""
    row = np.dtype([("value", "f8")])
    return fetch_array(connection, _VALID_VALUES, row, within)["value"]


def flagged_hours(connection: Connection, within: SeriesRange, flag: Flag) -> list[int]:
    """Read the start of each hour that carries `flag`."""
    return list(connection.scalars(_FLAGGED_HOURS, {**within, "flag": int(flag)}))


def hour_extent(connection: Connection, within: SeriesRange) -> tuple[int, int] | None:
    """Find the start of the first hour and the end of the last, or None if there is none."""
    return _extent(connection, _HOUR_ENDS, HOUR, within)


def minute_extent(connection: Connection, within: SeriesRange) -> tuple[int, int] | None:
    """Find the same as `hour_extent` for minutes, leaving out data of lower than minute resolution."""
    return _extent(connection, _MINUTE_ENDS, MINUTE, within)


def five_minute_extent(connection: Connection, within: SeriesRange) -> tuple[int, int] | None:
    """Find the same as `minute_extent`, but with data whose resolution is up to 5 minutes."""
    return _extent(connection, _FIVE_MINUTE_ENDS, MINUTE, within)


def _extent(connection: Connection, ends: Query, length_ms: int, within: SeriesRange) -> tuple[int, int] | None:
    first, last = connection.execute(ends, within).one()
    if first is None or last is None:
        return None
    return first, last + length_ms


def hour_history(connection: Connection, within: SeriesRange) -> list[HourRevision]:
    """Read the earlier versions of the hours, each with the revision that replaced it."""
    old = schema.hour_history.c
    change = schema.revision.c
    query = select(old.start, old.value, old.covered, old.flags, change.revision, change.time, change.who, change.why)
    query = query.join(schema.revision, (change.station == old.station) & (change.revision == old.replaced_by))
    query = _in_range(query, schema.hour_history).order_by(old.replaced_by)
    history = []
    for row in connection.execute(query, within):
        replaced_by = Revision(row.revision, row.time, row.who, row.why)
        history.append(HourRevision(row.start, row.value, row.covered / HOUR, row.flags, replaced_by))
    return history
