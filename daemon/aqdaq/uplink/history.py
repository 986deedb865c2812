"""Fetching the hub's copy of this station into a file. A download that was cut short continues where it stopped."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, get_args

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
from aqdaq.store.open import register
from aqdaq.store.replication.history import (
    Cell,
    CopyState,
    HistoryPage,
    TableName,
    data_columns,
    key_columns,
    table_named,
)
from aqdaq.uplink.http_client import HubBusyError, HubClient, SendLessError
from aqdaq.uplink.protocol import pack

#: How often a page is asked for, if the line breaks or the hub is busy.
MAX_TRIES = 4
#: The file holds one station, whose key is therefore this.
_KEY = 1


class HistoryDownload:
    """Fetches the history of `station` into the SQLite file `path`, one page and one transaction at a time."""

    def __init__(self, client: HubClient, station: str, path: Path) -> None:
        self._client = client
        self._station = station
        self._path = path

    async def state(self) -> CopyState | None:
        """Ask what the hub holds. Return None if it has no data of this station."""
        page = await self._page(None, [])
        return page.state

    async def fetch(self, state: CopyState, report: Callable[[str, int], None]) -> None:
        """Complete the file. `report` is told the table's name and its rows fetched so far, after each page.

        Raises:
            AqdaqError: The hub cannot be reached or refuses, its copy is no longer in `state`, or the disk is full.
        """
        if not self._holds(state):
            self.discard()
        with closing(Database(self._path, writing=True)) as database:
            self._prepare(database, state)
            for name in get_args(TableName):
                await self._fetch_table(database, state, name, report)

    def discard(self) -> None:
        """Delete the file."""
        for suffix in ("-wal", "-shm", ""):
            Path(f"{self._path}{suffix}").unlink(missing_ok=True)

    def _holds(self, state: CopyState) -> bool:
        if not self._path.exists():
            return False
        try:
            with closing(Database(self._path, writing=False)) as database, database.begin() as connection:
                if migrations.stored_version(connection, str(self._path)) != migrations.VERSIONS[-1]:
                    return False
                return has_checkpoint(StationReader(connection, self._station), state.revision, state.mark)
        except DatabaseDamagedError:
            return False

    def _prepare(self, database: Database, state: CopyState) -> None:
        with database.begin() as connection:
            migrations.migrate(connection)
            register(connection, self._station, state.utc_offset)
            connection.execute(update(schema.station).values(revision=state.revision))
            checkpoint = {"station": _KEY, "revision": state.revision, "mark": [state.mark]}
            insert_columns(connection, replication_schema.mark, checkpoint, "keep")

    async def _fetch_table(
        self, database: Database, state: CopyState, name: TableName, report: Callable[[str, int], None]
    ) -> None:
        table = table_named(name)
        order = key_columns(table)
        with database.begin() as connection:
            last_row = select(*order).where(table.c.station == _KEY).order_by(*(column.desc() for column in order))
            after = list(connection.execute(last_row.limit(1)).first() or ())
        fetched = 0
        while True:
            page = await self._page(name, after)
            if page.state is None or page.state.mark != state.mark:
                raise AqdaqError("the hub received data of this station meanwhile. Stop the other logger.")
            if not page.rows:
                return
            columns = _validated_columns(table, page)
            last_key = [columns[column.name][-1] for column in order]
            if last_key == after:
                raise AqdaqError(f"the hub sent the same rows of {name} twice. Check for a cache in front of it.")
            require_room(self._path)
            with database.begin() as connection:
                insert_columns(connection, table, {"station": _KEY, **columns}, "keep")
            after = last_key
            fetched += len(page.rows)
            report(name, fetched)

    async def _page(self, table: TableName | None, after: list[Cell]) -> HistoryPage:
        query = pack({"station": self._station, "table": table, "after": after})
        for _ in range(MAX_TRIES - 1):
            try:
                return await self._client.history(query)
            except HubBusyError as busy:
                await asyncio.sleep(busy.retry_after_s)
            except SendLessError:
                continue
        return await self._client.history(query)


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
