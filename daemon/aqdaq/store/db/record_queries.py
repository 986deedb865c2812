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
_HAS_TABLE = "has_station_record"


def rows_of_kind(connection: Connection, station: int, kind: str) -> Sequence[Any]:
    """Return a station's rows of one kind, in the order in which they were made, including undone ones."""
    if not has_record_table(connection):
        return []
    return connection.execute(_OF_KIND, {"station": station, "kind": kind}).all()


def has_record_table(connection: Connection) -> bool:
    """Tell whether the database has the table. One of release 0.1.0 lacks it, and is read without being migrated."""
    if not connection.info.get(_HAS_TABLE):
        connection.info[_HAS_TABLE] = inspect(connection).has_table(_TABLE.name)
    return bool(connection.info[_HAS_TABLE])
