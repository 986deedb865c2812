"""What a station's two listeners, the console and the Unix socket, share."""

import asyncio
from contextlib import suppress
from typing import Annotated, Self

from fastapi import Depends, Request

from aqdaq.errors import AqdaqError
from aqdaq.store.db.accounts import (
    Accounts,
    Change,
    change_accounts,
    copy_path,
    read_accounts,
    read_copy,
    stored_or_copied,
)
from aqdaq.store.db.reader import StationReader
from aqdaq.store.open import Store
from aqdaq.web.common.authenticator import Authenticator
from aqdaq.web.common.daemon_protocol import Backend
from aqdaq.web.common.station_data import StationData
from aqdaq.web.common.worker_pool import WorkerPool

#: The least time between the commits that requests cause, because each one wears an SD card.
MIN_COMMIT_INTERVAL_S = 30
#: How long a request waits for such a commit.
COMMIT_TIMEOUT_S = 3


class StationState:
    """The running daemon, its accounts and the workers that serve requests. Use it with `async with`."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._workers = WorkerPool(backend.run_in_subprocess)
        self._now = backend.live.context.clock.now
        self._location = backend.station.database()
        self._accounts_file = copy_path(backend.station.state.path)
        self.authenticator = Authenticator(
            self._read_accounts, self._change_accounts, self._now, read_copy(self._accounts_file)
        )
        self._change_count = 0
        self._commit_task: asyncio.Task[None] | None = None
        self._commit_started_s = 0.0
        self._committed_version: object = None

    async def __aenter__(self) -> Self:
        self._copy_task = asyncio.create_task(self._copy_accounts())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._copy_task.cancel()
        if self._commit_task:
            self._commit_task.cancel()

    def note_change(self) -> None:
        """Record that a user has changed something, so that the next request sees it."""
        self._change_count += 1

    @property
    def data_version(self) -> object:
        """A value that changes whenever a user changes something or a check ends. Users expect to see both at once."""
        ended_checks = [run.started for run in self.backend.live.sequencer.runs.values() if run.phase == "done"]
        return self._change_count, ended_checks

    async def source(self, request: Request | None = None) -> StationData:
        """Return the station's stored data. Only a hub needs `request`, to tell which station is meant."""
        station = self.backend.station
        return StationData(
            station=station.id,
            location=self._location,
            read=self.backend.writer.read,
            workers=self._workers,
            now=self._now,
            live=station,
            commit_spool=self._commit_if_due,
        )

    async def _commit_if_due(self) -> None:
        now_s = asyncio.get_running_loop().time()
        version = self.data_version
        if version != self._committed_version or now_s >= self._commit_started_s + MIN_COMMIT_INTERVAL_S:
            self._committed_version = version
            self._commit_started_s = now_s
            self._commit_task = asyncio.create_task(self._commit_after(self._commit_task))
        if self._commit_task and not self._commit_task.done():
            remaining_s = self._commit_started_s + COMMIT_TIMEOUT_S - now_s
            await asyncio.wait([self._commit_task], timeout=max(0, remaining_s))

    async def _commit_after(self, previous: asyncio.Task[None] | None) -> None:
        if previous:
            await previous
        # If this fails, the request still reads what was committed before.
        with suppress(AqdaqError, OSError):
            await self.backend.writer.commit()

    async def _copy_accounts(self) -> None:
        """Update the accounts file now, so that a later start can open the console without the database."""
        if self.backend.station.file.web:
            with suppress(AqdaqError):
                await self.authenticator.accounts()

    async def _read_accounts(self) -> Accounts:
        def read(reader: StationReader) -> Accounts:
            return stored_or_copied(read_accounts(reader.connection), self._accounts_file)

        accounts = await self.backend.writer.read(read)
        if read_copy(self._accounts_file) != accounts:
            # An empty change rewrites the file. It goes through the writer, so that it cannot undo another change.
            with suppress(AqdaqError, OSError):
                return await self._change_accounts(lambda stored: stored)
        return accounts

    async def _change_accounts(self, change: Change) -> Accounts:
        def write(store: Store) -> Accounts:
            with store.database.begin() as connection:
                return change_accounts(connection, change, self._accounts_file)

        return await self.backend.writer.write(write)


async def _station_state(request: Request) -> StationState:
    state: StationState = request.app.state.station
    return state


StateDep = Annotated[StationState, Depends(_station_state)]
