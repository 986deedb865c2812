"""The SQLite file in which a station collects its hub's copy, one page and one transaction at a time."""

from contextlib import closing
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError
from sqlalchemy import Table, select, update

from aqdaq.errors import AqdaqError
from aqdaq.store import migrations
from aqdaq.store.backup.file import require_room
from aqdaq.store.db import replication_schema, schema
from aqdaq.store.db.bulk import insert_columns
from aqdaq.store.db.checkpoints import has_checkpoint
from aqdaq.store.db.connection import Database, DatabaseDamagedError
from aqdaq.store.db.reader import StationReader
from aqdaq.store.replication.history import (
    Cell,
    CopyState,
    HistoryPage,
    TableName,
    data_columns,
    key_columns,
    table_named,
)
from aqdaq.store.snapshot import register

#: The file holds one station, whose key is therefore this.
_KEY = 1


class CopyFile:
    """Continues the file at `path` if it is of the copy in `state`, and otherwise starts afresh. Call `close`."""

    def __init__(self, path: Path, station: str, state: CopyState) -> None:
        if not _is_of_state(path, station, state):
            delete_copy_file(path)
        self._path = path
        self._database = Database(path, writing=True)
        try:
            self._prepare(station, state)
        except BaseException:
            self.close()
            raise

    def last_key(self, name: TableName) -> list[Cell]:
        """Return the key of the last row that the file has of a table. It is empty if there is none."""
        table = table_named(name)
        order = key_columns(table)
        newest_first = select(*order).where(table.c.station == _KEY).order_by(*(column.desc() for column in order))
        with self._database.begin() as connection:
            return list(connection.execute(newest_first.limit(1)).first() or ())

    def add(self, name: TableName, page: HistoryPage) -> list[Cell]:
        """Store a page that has rows, and return the key of its last.

        Raises:
            AqdaqError: The rows do not fit the table, or the disk is full.
        """
        table = table_named(name)
        columns = _validated_columns(table, page)
        require_room(self._path)
        with self._database.begin() as connection:
            insert_columns(connection, table, {"station": _KEY, **columns}, "keep")
        return [columns[column.name][-1] for column in key_columns(table)]

    def close(self) -> None:
        """Close the file, and keep it."""
        self._database.close()

    def _prepare(self, station: str, state: CopyState) -> None:
        with self._database.begin() as connection:
            migrations.migrate(connection)
            register(connection, station, state.utc_offset)
            connection.execute(update(schema.station).values(revision=state.revision))
            checkpoint = {"station": _KEY, "revision": state.revision, "mark": [state.mark]}
            insert_columns(connection, replication_schema.mark, checkpoint, "keep")


def delete_copy_file(path: Path) -> None:
    """Delete the file and its write-ahead log, if they exist."""
    for suffix in ("-wal", "-shm", ""):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _is_of_state(path: Path, station: str, state: CopyState) -> bool:
    if not path.exists():
        return False
    try:
        with closing(Database(path, writing=False)) as database, database.begin() as connection:
            if migrations.stored_version(connection, str(path)) != migrations.VERSIONS[-1]:
                return False
            return has_checkpoint(StationReader(connection, station), state.revision, state.mark)
    except DatabaseDamagedError:
        return False


def _validated_columns(table: Table, page: HistoryPage) -> dict[str, list[Any]]:
    """Turn a page's rows into columns, each of the type that the table gives it."""
    expected = data_columns(table)
    misfit = AqdaqError(f"the hub's rows of {table.name} do not fit. Run the same release here and at the hub.")
    if page.columns != [column.name for column in expected] or {len(row) for row in page.rows} != {len(expected)}:
        raise misfit
    columns = {}
    for column, cells in zip(expected, zip(*page.rows, strict=True), strict=True):
        cell_type: Any = column.type.python_type
        if column.nullable:
            cell_type |= None
        try:
            columns[column.name] = TypeAdapter(list[cell_type]).validate_python(list(cells), strict=True)
        except ValidationError:
            raise misfit from None
    return columns
