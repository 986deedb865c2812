"""Keeping the old versions of the hours and checks that a revision is about to replace or delete.

What that revision wrote itself is not kept.
"""

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import BigInteger, ColumnElement, Connection, Insert, Table, bindparam, insert, select

from aqdaq.store.db import schema
from aqdaq.timebase import HOUR


def _copy_statement(table: Table, history: Table, *conditions: ColumnElement[bool]) -> Insert:
    revision = bindparam("by_revision", type_=BigInteger)
    rows = select(table, revision).where(
        table.c.station == bindparam("of_station"),
        table.c.series == bindparam("of_series"),
        # With `<`, SQLite may search the index by revision, and so go through all the hours of the station.
        table.c.revision - revision < 0,
        *conditions,
    )
    copy = insert(history).from_select([*table.c.keys(), "replaced_by"], rows)
    return copy.execution_options(preserve_rowcount=True)


_hour = schema.hour.c
_COPY_HOURS = _copy_statement(
    schema.hour,
    schema.hour_history,
    _hour.start.between(bindparam("first"), bindparam("last")),
    _hour.made >= _hour.start + HOUR,
)
_COPY_CHECKS = _copy_statement(
    schema.gas_check, schema.gas_check_history, schema.gas_check.c.time.in_(bindparam("times", expanding=True))
)


def copy_hours(connection: Connection, station: int, series: int, starts: NDArray[np.int64], revision: int) -> int:
    """Copy the hours at `starts`, except those that were calculated before they had ended. Return how many."""
    if not len(starts):
        return 0
    starts = np.sort(starts)
    is_gap = np.diff(starts) > HOUR
    firsts = starts[np.append(True, is_gap)].tolist()
    lasts = starts[np.append(is_gap, True)].tolist()
    rows = {"of_station": station, "of_series": series, "by_revision": revision}
    runs = [rows | {"first": first, "last": last} for first, last in zip(firsts, lasts, strict=True)]
    return connection.execute(_COPY_HOURS, runs).rowcount


def copy_checks(connection: Connection, station: int, series: int, times: list[int], revision: int) -> int:
    """Copy the checks that are stored at any of `times`. Return how many."""
    rows = {"of_station": station, "of_series": series, "by_revision": revision, "times": times}
    return connection.execute(_COPY_CHECKS, rows).rowcount
