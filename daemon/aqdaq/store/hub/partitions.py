"""A hub's tables in Postgres: the large ones are partitioned by time and, with Citus, all are sharded by station."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from sqlalchemy import Connection, Table, text

from aqdaq.store.db import replication_schema, schema
from aqdaq.timebase import DAY, Month

#: Every table that holds stations' rows. With Citus, all the rows of one station lie on one worker.
DISTRIBUTED = [table for table in schema.metadata.sorted_tables if "station" in table.c]
#: The months that one partition holds.
PARTITIONED = {schema.minute: 1, schema.hour: 12, schema.hour_history: 12}
# What lies outside goes into one partition on each side, so that a wrong clock cannot make thousands.
_FIRST = Month(2000, 1)
_END = Month(2080, 1)

# Values of `pg_dist_partition.partmethod`.
_CITUS_REFERENCE = "n"
_CITUS_HASH = "h"

_VIEWS = text(
    "SELECT DISTINCT r.ev_class::regclass::text, pg_get_viewdef(r.ev_class) FROM pg_depend d"
    " JOIN pg_rewrite r ON r.oid = d.objid AND d.classid = 'pg_rewrite'::regclass WHERE d.refobjid = to_regclass(:name)"
)


class Partition(NamedTuple):
    """A partition of `table` for the times `[start, end)`. An open end is "MINVALUE" or "MAXVALUE"."""

    table: str
    name: str
    start: int | str
    end: int | str


def arrange(connection: Connection) -> None:
    """Partition and shard the tables that are not yet. Citus may be added to a hub that already holds data."""
    for table in PARTITIONED:
        kind = connection.scalar(
            text("SELECT relkind FROM pg_class WHERE oid = to_regclass(:name)"), {"name": table.name}
        )
        if kind != "p":
            _partition(connection, table)
    if has_citus(connection):
        _distribute(connection)


def has_citus(connection: Connection) -> bool:
    """Tell whether the Citus extension is installed in this database."""
    return bool(connection.scalar(text("SELECT count(*) FROM pg_extension WHERE extname = 'citus'")))


def partitions_of(table: Table, times: Iterable[int]) -> set[Partition]:
    """Return the partitions of a table that hold these times. Their edges are in UTC."""
    return {_partition_of_day(table, time // DAY) for time in times}


@lru_cache(maxsize=256)
def _partition_of_day(table: Table, day: int) -> Partition:
    """Cached, because every batch asks, and nearly all about today."""
    return _partition_of(table, Month.of(day * DAY, 0))


def add_partition(connection: Connection, partition: Partition) -> None:
    """Create a partition, unless it exists.

    Attaching a table, unlike creating it in place, lets the other partitions be read and written meanwhile.
    """
    if connection.scalar(text("SELECT to_regclass(:name)"), {"name": partition.name}) is None:
        table, name, start, end = partition
        connection.exec_driver_sql(f"CREATE TABLE {name} (LIKE {table})")
        connection.exec_driver_sql(f"ALTER TABLE {table} ATTACH PARTITION {name} FOR VALUES FROM ({start}) TO ({end})")


def _partition_of(table: Table, month: Month) -> Partition:
    if month < _FIRST:
        return Partition(table.name, f"{table.name}_early", "MINVALUE", _FIRST.start(0))
    if month >= _END:
        return Partition(table.name, f"{table.name}_late", _END.start(0), "MAXVALUE")
    months = PARTITIONED[table]
    first = month.plus(-((month.month - 1) % months))
    name = f"{table.name}_{first.year}"
    if months < 12:
        name += f"_{first.month:02}"
    return Partition(table.name, name, first.start(0), first.plus(months).start(0))


def _partition(connection: Connection, table: Table) -> None:
    """Replace an empty table with a partitioned one. Its index by revision serves only an uplink, and is left out."""
    name = table.name
    key = ", ".join(table.primary_key.columns.keys())
    views = connection.execute(_VIEWS, {"name": name}).all()
    for statement in (
        *(f"DROP VIEW {view}" for view, _ in views),
        f"CREATE TABLE {name}_new (LIKE {name}) PARTITION BY RANGE (start)",
        f"DROP TABLE {name}",
        f"ALTER TABLE {name}_new RENAME TO {name}",
        f"ALTER TABLE {name} ADD PRIMARY KEY ({key})",
        *(f"CREATE VIEW {view} AS {definition}" for view, definition in views),
    ):
        connection.exec_driver_sql(statement)


def _distribute(connection: Connection) -> None:
    """Shard by station. `station` itself is copied to every worker, and accounts and jobs stay on the coordinator."""
    if not _is_distributed(connection, "station", _CITUS_REFERENCE):
        connection.execute(text("SET LOCAL citus.multi_shard_modify_mode = 'sequential'"))
        connection.execute(text("SELECT create_reference_table('station')"))
    first = replication_schema.member.name
    _shard(connection, first, colocate_with="none")
    for table in DISTRIBUTED:
        if table.name != first:
            _shard(connection, table.name, colocate_with=first)


def _shard(connection: Connection, name: str, colocate_with: str) -> None:
    if not _is_distributed(connection, name, _CITUS_HASH):
        connection.execute(
            text("SELECT create_distributed_table(CAST(:name AS regclass), 'station', colocate_with => :beside)"),
            {"name": name, "beside": colocate_with},
        )


def _is_distributed(connection: Connection, name: str, method: str) -> bool:
    query = text("SELECT count(*) FROM pg_dist_partition WHERE logicalrelid = to_regclass(:name) AND partmethod = :how")
    return bool(connection.scalar(query, {"name": name, "how": method}))
