"""What the hub's routes need of the running hub."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeVar
from urllib.parse import quote

from fastapi import Depends, Query, Request
from sqlalchemy import Connection

from aqdaq.config.hub import Hub
from aqdaq.hub import monthly_table, station_status
from aqdaq.processing.request_policy import request_policy
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.database import HubDatabase
from aqdaq.store.hub.stations import station_named
from aqdaq.store.request_policy import RequestPolicy
from aqdaq.timebase import Month
from aqdaq.web.common.station_data import StationData
from aqdaq.web.common.worker_pool import WorkerPool

Result = TypeVar("Result")


@dataclass(frozen=True)
class HubContext:
    """The hub's settings, database, clock and workers."""

    hub: Hub
    database: HubDatabase
    now: Callable[[], int]
    workers: WorkerPool

    async def read(self, work: Callable[[Connection], Result]) -> Result:
        """Run `work` on a read-only connection in a thread, without queueing. It is for short reads."""

        def run() -> Result:
            with self.database.reading() as connection:
                return work(connection)

        return await asyncio.to_thread(run)

    async def query(self, work: Callable[[Connection], Result]) -> Result:
        """Run `work` as `read` does, but within the worker pool's limit on concurrent queries."""
        return await self.workers.query(lambda: self.read(work))

    async def write(self, work: Callable[[Connection], Result]) -> Result:
        """Run `work` in a write transaction in a thread, within the worker pool's limit on concurrent queries."""

        def run() -> Result:
            with self.database.writing() as connection:
                return work(connection)

        return await self.workers.query(lambda: asyncio.to_thread(run))

    async def station_data(self, request: Request) -> StationData:
        """Return the stored data of the station that the request's path names.

        Raises:
            UnknownNameError: The hub has no such station.
        """
        name = request.path_params["station"]

        async def read_station(work: Callable[[StationReader], Result]) -> Result:
            return await self.read(lambda connection: work(StationReader(connection, name)))

        def read_policy(connection: Connection) -> RequestPolicy:
            return request_policy(StationReader(connection, station_named(connection, name).name))

        policy = await self.query(read_policy)
        base = f"/stations/{quote(name, safe='')}"
        return StationData(
            name, self.database.location, read_station, self.workers, self.now, base, f"/api/v1{base}", policy=policy
        )

    def station_summaries(self, connection: Connection) -> list[station_status.StationSummary]:
        """Return the summary of every registered station."""
        return station_status.summarize_stations(connection, self.now(), self.hub.file.alarms.silent_after)

    def monthly_rows(self, connection: Connection, month: Month, search: str) -> list[monthly_table.MonthlyRow]:
        """Return the rows of the monthly table that contain every word of `search`, worst first."""
        rows = monthly_table.stored_rows(connection, month)
        rows = monthly_table.worst_first(rows, self.hub.file.alarms.capture)
        return station_status.matching(rows, search, _searchable_text)


def _searchable_text(row: monthly_table.MonthlyRow) -> str:
    return f"{row['station']} {row['channel']} {row['concern'] or ''}"


async def declare_station(station: str) -> None:
    """Put the path's `station` parameter into the API's description, as a dependency of a route."""


async def _context_of(request: Request) -> HubContext:
    context: HubContext = request.app.state.hub_context
    return context


#: A route's parameter of this type is given the context.
TheHub = Annotated[HubContext, Depends(_context_of)]
Search = Annotated[str, Query(alias="q", max_length=200)]
