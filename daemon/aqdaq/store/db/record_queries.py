"""Queries on the table of the station's records."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, bindparam, inspect, select

from aqdaq.store.db import schema

_TABLE = schema.station_record
_OF_KIND = (
    select(_TABLE)
    .where(_TABLE.c.station == bindparam("station"), _TABLE.c.kind == bindparam("kind"))
    .order_by(_TABLE.c.revision, _TABLE.c.number)
)
_OF_KIND_AT = _OF_KIND.where(_TABLE.c.time == bindparam("time"))
_HAS_TABLE = "has_station_record"


def rows_of_kind(connection: Connection, station: int, kind: str, time: int | None = None) -> Sequence[Any]:
    """Return a station's rows of one kind, and perhaps of one time, as they were made and including undone ones."""
    if not has_record_table(connection):
        return []
    query = _OF_KIND if time is None else _OF_KIND_AT
    return connection.execute(query, {"station": station, "kind": kind, "time": time}).all()


def has_record_table(connection: Connection) -> bool:
    """Tell whether the database has the table. One of release 0.1.0 lacks it, and is read without being migrated."""
    if not connection.info.get(_HAS_TABLE):
        connection.info[_HAS_TABLE] = inspect(connection).has_table(_TABLE.name)
    return bool(connection.info[_HAS_TABLE])
