"""A running hub: its web app, its upload route and its jobs. A process keeps no state that another would need."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from pathlib import Path

from fastapi import Depends, FastAPI

from aqdaq.clock import Clock
from aqdaq.config.hub import Hub
from aqdaq.hub import api, metrics, pages
from aqdaq.hub.context import HubContext, declare_station
from aqdaq.hub.ingest import BatchReceiver
from aqdaq.hub.jobs import JobRunner
from aqdaq.hub.requests.routes import add_request_routes
from aqdaq.scheduler import Scheduler
from aqdaq.store.db.accounts import Accounts, Change, change_accounts, read_accounts
from aqdaq.store.hub.database import HubDatabase
from aqdaq.web.api import data as data_api
from aqdaq.web.app.factory import WebApp, make_web_app
from aqdaq.web.common.authenticator import Authenticator
from aqdaq.web.common.routing import Router, add_routes
from aqdaq.web.common.worker_pool import WorkerPool
from aqdaq.web.pages import data as data_pages
from aqdaq.web.server import listening_on

MENU = [
    ("Stations", "/"),
    ("Review", "/review"),
    ("Months", "/network"),
    ("Compliance", "/compliance"),
    ("Planning", "/planning"),
    ("Requests", "/requests"),
]


def hub_app(hub: Hub, database: HubDatabase, receiver: BatchReceiver, now: Callable[[], int]) -> FastAPI:
    """Assemble the hub's routes: uploads, monitoring, the network's pages and API, and those of each station."""
    context = HubContext(hub, database, now, WorkerPool(threads=4, children=2))

    async def update_accounts(change: Change) -> Accounts:
        def run() -> Accounts:
            with database.writing() as connection:
                return change_accounts(connection, change)

        return await asyncio.to_thread(run)

    authenticator = Authenticator(lambda: context.read(read_accounts), update_accounts, now)
    templates = Path(__file__).parent / "templates"
    app = make_web_app(
        WebApp(hub.file.hub.name, hub.file.web, authenticator, MENU, exempt=("/uplink/",), templates=templates)
    )
    app.state.hub_context = context
    app.state.source = context.station_data
    app.add_route("/uplink/v{version}/batches", receiver.receive, ["POST"], include_in_schema=False)
    app.add_route("/uplink/v{version}/requests", receiver.poll, ["POST"], include_in_schema=False)
    app.add_route("/uplink/v{version}/history", receiver.history, ["POST"], include_in_schema=False)
    add_routes(app, metrics.router, api.router, pages.router)
    add_routes(app, _for_each_station("", data_pages.router), _for_each_station("/api/v1", data_api.router))
    add_request_routes(app)
    return app


def _for_each_station(prefix: str, router: Router) -> Router:
    by_station = Router(prefix + "/stations/{station}", dependencies=[Depends(declare_station)])
    by_station.include(router)
    return by_station


@asynccontextmanager
async def serving(hub: Hub) -> AsyncIterator[int]:
    """Run the hub for the duration of the block, and yield the port on which it listens."""
    now = Clock().now
    with (
        closing(await asyncio.to_thread(HubDatabase, hub.database())) as database,
        closing(BatchReceiver(database, now, hub.file.hub.batches_at_once)) as receiver,
    ):
        app = hub_app(hub, database, receiver, now)
        async with listening_on(app, hub.file.web, hub.folder, app.state.site.authenticator) as port:
            scheduler = Scheduler(now)
            scheduler.plan(JobRunner(hub, database, now).scheduled_jobs())
            task = asyncio.create_task(scheduler.run(), name="the scheduler")
            try:
                yield port
            finally:
                task.cancel()
                await scheduler.close()
