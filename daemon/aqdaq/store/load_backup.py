"""Opens a backup of any format so far, and restores a station's rows from it."""

import json
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from sqlalchemy import Connection, select

from aqdaq.errors import InputError
from aqdaq.metrology.averaging import Readings
from aqdaq.store import migrations
from aqdaq.store.backup.file import is_intact
from aqdaq.store.backup.table_copy import copy_rows, count_rows, of_station, owner_column, tables_of
from aqdaq.store.db import raw_readings, schema
from aqdaq.store.db.connection import Database, DatabaseDamagedError, Location
from aqdaq.store.db.reader import StationReader, station_key, station_names
from aqdaq.store.records import Check
from aqdaq.store.snapshot import register

#: What a database has of a station. One that is damaged or newer cannot tell.
Contents = Literal["nothing", "data", "unreadable"]


@contextmanager
def open_backup(path: Path, station: str, scratch: Path) -> Iterator[StationReader]:
    """Open a station's data in a backup that `verify` has accepted.

    A backup of an older format is migrated in a temporary copy, which is made in the folder `scratch`.

    Raises:
        InputError: The backup does not hold this station, or there is no room for the copy.
    """
    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(path, writing=False)))
        with database.begin() as connection:
            version = migrations.stored_version(connection, str(path))
            names = station_names(connection)
        if station not in names:
            listed = ", ".join(names[:10]) or "no station"
            raise InputError(
                f"{path}: is a backup of {listed}, not of {station}."
                " Name the right backup, or the right station file with -c."
            )
        if version != migrations.VERSIONS[-1]:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".restore-", dir=scratch))
            copy = Path(folder) / "copy.db"
            _copy_file(path, copy)
            database = stack.enter_context(closing(Database(copy, writing=True)))
            with database.begin() as connection:
                migrations.migrate(connection)
        yield StationReader(stack.enter_context(database.begin()), station)


def _copy_file(path: Path, copy: Path) -> None:
    """Copy through SQLite, which includes any write-ahead log that lies beside the file."""
    address = f"file:{quote(bytes(path))}?mode=ro"
    try:
        with closing(sqlite3.connect(address, uri=True)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
    except sqlite3.OperationalError as error:
        raise InputError(f"{copy.parent.parent}: has no room to migrate a copy of the backup: {error}.") from None


def find_contents(location: Location, station: str) -> Contents:
    """Find out what a database holds of a station, without changing anything.

    Raises:
        InputError: It is a Postgres database from a newer release, which cannot be set aside as a file can.
    """
    is_sqlite = isinstance(location, Path)
    if isinstance(location, Path) and not location.exists():
        return "nothing"
    try:
        with closing(Database(location, writing=False)) as database, database.begin() as connection:
            if is_sqlite and not is_intact(connection):
                return "unreadable"
            if migrations.stored_version(connection, str(database)) is None:
                return "nothing"
            return "data" if station_key(connection, station) else "nothing"
    except (DatabaseDamagedError, InputError):
        if is_sqlite:
            return "unreadable"
        raise


def earlier_checks(reader: StationReader, channel: str) -> list[Check]:
    """Return the versions of a channel's checks that were amended or removed, by the reader's revision or before."""
    history = schema.gas_check_history.c
    query = select(history.detail).filter_by(station=reader.key, series=reader.find(channel).id)
    query = query.where(history.replaced_by <= reader.revision)
    return [Check.from_json(json.loads(detail)) for detail in reader.connection.scalars(query)]


def add_imported_readings(reader: StationReader, channel: str, readings: Readings, import_number: int) -> None:
    """Store readings, in time order, as part of an import that is on record. The reader's connection must write."""
    by_series = {reader.find(channel).id: readings}
    raw_readings.add_blocks(reader.connection, reader.key, import_number, by_series, imported=True)


def restore_rows(backup: StationReader, target: Connection, *, shared: bool) -> None:
    """Replace a station's rows in `target` with those of a backup. Other stations' rows stay as they are.

    Args:
        backup: The station's data, from `open_backup`.
        target: An open write transaction.
        shared: Also restore the tables that all stations share, which hold the accounts. That is done only if they
            are empty and there is no other station: otherwise a token revoked since the backup would work again.
    """
    register(target, backup.station, backup.utc_offset)
    key = station_key(target, backup.station)
    shared_tables = []
    for table in tables_of(backup.connection):
        if owner_column(table) is None:
            shared_tables.append(table)
        elif table.name == schema.station.name:
            row = backup.connection.execute(select(table).where(of_station(table, backup.key))).one()
            target.execute(table.update().where(of_station(table, key)).values(row._asdict() | {"id": key}))
        else:
            target.execute(table.delete().where(of_station(table, key)))
            copy_rows(backup.connection, target, table, backup.key, key)

    is_only_station = len(station_names(target)) == 1
    if shared and is_only_station and not any(count_rows(target, table) for table in shared_tables):
        for table in shared_tables:
            copy_rows(backup.connection, target, table)
