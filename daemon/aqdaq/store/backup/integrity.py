"""Looks for damage in the parts of a station's database that logging never reads."""

from contextlib import closing, suppress

from sqlalchemy import Connection, exc, func, select

from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.store.backup.file import is_intact
from aqdaq.store.backup.table_copy import of_station
from aqdaq.store.db import schema
from aqdaq.store.db.connection import Database, DatabaseDamagedError, Location
from aqdaq.store.db.notices import post_notice, remove_notice
from aqdaq.store.db.raw_codec import unpack
from aqdaq.store.db.reader import station_key

#: Postgres's error codes for corrupt data and a corrupt index, and for a value that does not decompress.
_POSTGRES_DAMAGE = ("XX001", "XX002", "XX000")
_BLOCKS_AT_ONCE = 50


def note_integrity(station: Station, damage: str | None) -> None:
    """Post or remove the notice of damage, given what `find_damage` has returned."""
    if damage:
        report_damage(station, damage)
    else:
        remove_notice(station, "database-damaged")


def report_damage(station: Station, damage: str) -> None:
    """Post the notice that the database in use is damaged. `damage` is a sentence that says where."""
    # On a full disk, the next scheduled check posts it.
    with suppress(OSError):
        post_notice(station, "database-damaged", damage)


def find_damage(location: Location, station: str) -> str | None:
    """Return a sentence on the first damage in a database, or None if it is intact."""
    with closing(Database(location, writing=False)) as database:
        try:
            with database.begin() as connection:
                damage = _first_damage(connection, station)
        except DatabaseDamagedError:
            damage = "a page cannot be read"
        except exc.DBAPIError as error:
            if getattr(error.orig, "sqlstate", None) not in _POSTGRES_DAMAGE:
                raise
            damage = " ".join(str(error.orig).split())[:200]
        return f"{database} is damaged: {damage}." if damage else None


def _is_readable_block(data: bytes) -> bool:
    try:
        unpack(data)
    except AqdaqError:
        return False
    return True


def _first_damage(connection: Connection, station: str) -> str | None:
    if connection.dialect.name == "sqlite" and not is_intact(connection):
        return "it fails SQLite's integrity check"
    key = station_key(connection, station)
    if key is None:
        return None
    if connection.dialect.name == "postgresql":
        # Postgres verifies each page that it reads. It would count the rows in an index alone.
        connection.exec_driver_sql("SET LOCAL enable_indexonlyscan = off")
        for table in schema.metadata.sorted_tables:
            connection.execute(select(func.count()).select_from(table).where(of_station(table, key)))

    # Neither database notices a changed byte within a value.
    blocks = select(schema.block.c.data).filter_by(station=key).execution_options(yield_per=_BLOCKS_AT_ONCE)
    damaged_blocks = sum(1 for data in connection.scalars(blocks) if not _is_readable_block(data))
    if damaged_blocks:
        return f"{damaged_blocks} of its blocks of raw readings cannot be read"
    return None
