"""Fetching the hub's copy of this station into a file. A download that was cut short continues where it stopped."""

import asyncio
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import get_args

from aqdaq.errors import AqdaqError
from aqdaq.store.replication.copy_file import CopyFile, delete_copy_file
from aqdaq.store.replication.history import Cell, CopyState, HistoryPage, TableName
from aqdaq.uplink.http_client import HubBusyError, HubClient, SendLessError
from aqdaq.uplink.protocol import pack

#: How often a page is asked for, if the line breaks or the hub is busy.
MAX_TRIES = 4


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
        with closing(CopyFile(self._path, self._station, state)) as file:
            for name in get_args(TableName):
                await self._fetch_table(file, state, name, report)

    def discard(self) -> None:
        """Delete the file."""
        delete_copy_file(self._path)

    async def _fetch_table(
        self, file: CopyFile, state: CopyState, name: TableName, report: Callable[[str, int], None]
    ) -> None:
        after = file.last_key(name)
        fetched = 0
        while True:
            page = await self._page(name, after)
            if page.state is None or page.state.mark != state.mark:
                raise AqdaqError("the hub received data of this station meanwhile. Stop the other logger.")
            if not page.rows:
                return
            last_key = file.add(name, page)
            if last_key == after:
                raise AqdaqError(f"the hub sent the same rows of {name} twice. Check for a cache in front of it.")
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
