"""Access to one station's stored data for pages and the API, on that station or on a hub."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Request

from aqdaq.config.station import Station
from aqdaq.store.db.connection import Location
from aqdaq.store.db.reader import StationReader
from aqdaq.store.request_policy import RequestPolicy
from aqdaq.web.common.child_tasks import with_reader
from aqdaq.web.common.worker_pool import WorkerPool

Result = TypeVar("Result")


async def _do_nothing() -> None:
    pass


@dataclass(frozen=True)
class StationData:
    """The stored data of the station that a request is about."""

    station: str
    location: Location
    #: Calls a function with a reader, in a thread. Routes use `query`, which limits how many run at once.
    read: Callable[[Callable[[StationReader], Any]], Awaitable[Any]]
    workers: WorkerPool
    now: Callable[[], int]
    #: The path prefixes of the station's pages and of its API.
    base: str = ""
    api: str = "/api/v1"
    #: The configuration, if the station runs in this process. None on a hub.
    live: Station | None = None
    #: Brings the readings that wait in the spool into the database.
    commit_spool: Callable[[], Awaitable[None]] = _do_nothing
    #: What the station accepts from this process, if that is its hub.
    policy: RequestPolicy | None = None

    @property
    def takes_edits(self) -> bool:
        """Whether the data can be edited from here: on the station itself, or by a request that it accepts."""
        return self.policy is None or "edits" in self.policy.accept

    @property
    def instrument_names(self) -> list[str]:
        """The instruments of the station file. A hub knows them only of a station that accepts requests."""
        if self.live:
            return list(self.live.instruments)
        return list(self.policy.instruments) if self.policy else []

    async def query(self, function: Callable[[StationReader], Result], *, commit_first: bool = True) -> Result:
        """Call `function` with a reader in a thread, and return its result.

        Pass `commit_first=False` if the result does not depend on the newest readings.
        """
        if commit_first:
            await self.commit_spool()
        result: Result = await self.workers.query(lambda: self.read(function))
        return result

    async def run_in_child(self, function: Callable[[StationReader], Result]) -> Result:
        """Call `function` with a reader in a child process. It and its result must be picklable."""
        # An unavailable database or an unknown station raises here, where the error keeps its type.
        await self.query(lambda reader: None)
        settings = self.live.settings if self.live else {}
        return await self.workers.run_in_child(with_reader, self.location, self.station, settings, function)


async def _station_data(request: Request) -> StationData:
    source: StationData = await request.app.state.source(request)
    return source


StationDataDep = Annotated[StationData, Depends(_station_data)]
