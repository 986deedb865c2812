"""The overview page. It is made from the daemon's memory, so that it works without the database."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from fastapi import Request, Response

from aqdaq.acquisition.status import describe_check
from aqdaq.errors import AqdaqError
from aqdaq.metrology.verdict import severity
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import HOUR, Month, floor_to
from aqdaq.web.common.daemon_protocol import BackendDep
from aqdaq.web.common.errors import HttpError
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.station_state import StationState
from aqdaq.web.common.templating import page
from aqdaq.web.common.worker_pool import run_in_thread
from aqdaq.web.views import health
from aqdaq.web.views.months import MonthMean, month_mean

#: How long the stored results are reused, and how long the page waits for new ones.
CACHE_LIFETIME_S = 60
READ_TIMEOUT_S = 1

router = Router(include_in_schema=False)


@router.get("/")
@router.get("/live/overview")
async def overview_page(request: Request, backend: BackendDep, source: StationDataDep) -> Response:
    """Show the overview, or only the part of it that the browser refreshes."""
    stored = await request.app.state.stored_results.get()
    station = backend.live.station
    status = backend.status()
    messages = list(health.status_messages(station, status))
    recent = [list(instrument.recent) for instrument in backend.live.instruments.values()]
    return await page(
        request,
        "overview.html" if request.url.path == "/" else "live/overview.html",
        source=source,
        station=station,
        status=status,
        stored=stored,
        stale=health.stale_channels(station, status),
        messages=messages,
        tone=health.banner_tone(status, messages),
        sparklines=await run_in_thread(request.app.state.sparklines.get, backend.live.equipped_station, recent),
    )


@dataclass(frozen=True)
class StoredResults:
    """What the overview takes from the database: each channel's month so far, and its last check."""

    months: dict[str, MonthMean] = field(default_factory=dict)
    checks: dict[str, dict[str, Any]] = field(default_factory=dict)

    def last_check(self, channels: Iterable[str]) -> dict[str, Any] | None:
        """Return the newest check of an instrument's channels. Of several at that time, return the worst."""

        def rank(check: dict[str, Any]) -> tuple[str, int]:
            return check["time"], severity(check["verdict"], check["decision"])

        checks = [self.checks[name] for name in channels if name in self.checks]
        return max(checks, key=rank, default=None)


class StoredResultsCache:
    """Reads the stored results in the background, so that a slow database cannot hold up the overview."""

    def __init__(self, state: StationState) -> None:
        self._state = state
        self._results = StoredResults()
        self._read_task: asyncio.Task[None] | None = None
        self._read_started_s = 0.0
        self._read_version: object = None

    async def get(self) -> StoredResults:
        """Return the results. They are the previous ones if the database is slow, and empty if it is unavailable."""
        # A new hour forces a commit. Until then, the hour that has just ended would count as missing.
        hour = floor_to(self._state.authenticator.now(), HOUR, self._state.backend.station.utc_offset)
        version = (self._state.data_version, hour)
        now_s = asyncio.get_running_loop().time()
        has_changed = version != self._read_version
        is_due = has_changed or now_s >= self._read_started_s + CACHE_LIFETIME_S
        if is_due and (self._read_task is None or self._read_task.done()):
            self._read_task = asyncio.create_task(self._refresh(commit_first=has_changed))
            self._read_version = version
            self._read_started_s = now_s
        if self._read_task and not self._read_task.done():
            remaining_s = self._read_started_s + READ_TIMEOUT_S - now_s
            await asyncio.wait([self._read_task], timeout=max(0, remaining_s))
        return self._results

    async def _refresh(self, *, commit_first: bool) -> None:
        source = await self._state.source()
        channels = self._state.backend.station.channels

        def read(reader: StationReader) -> StoredResults:
            now = source.now()
            month = Month.of(now, reader.utc_offset)
            present = reader.end_of_present(now)
            results = StoredResults()
            for name in channels:
                results.months[name] = month_mean(reader, name, month, now)
                if checks := reader.last_checks(name, present, 1):
                    results.checks[name] = describe_check(checks[-1], reader.utc_offset)
            return results

        try:
            self._results = await source.query(read, commit_first=commit_first)
        except (AqdaqError, HttpError):
            self._results = StoredResults()
