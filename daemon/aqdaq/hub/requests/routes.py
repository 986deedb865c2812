"""The hub's routes for requests: the stations' own that it serves for them, and those that list and cancel requests."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, cast, get_args

from fastapi import Depends, FastAPI, Path, Query, Request, Response
from sqlalchemy import Connection

from aqdaq.hub.context import HubContext, TheHub, declare_station
from aqdaq.hub.requests.editor import HubResponse, hub_editor
from aqdaq.hub.requests.listing import RequestEntry, describe_request
from aqdaq.hub.requests.queue import StationQueue, find_request
from aqdaq.store.hub.requests import RequestState, list_requests
from aqdaq.store.hub.stations import station_named
from aqdaq.web.api import alarms, edits, equipment, instruments, review
from aqdaq.web.api.controls import controls_for
from aqdaq.web.api.editor import editor_for
from aqdaq.web.common.routing import LazyRoute, Router, add_routes
from aqdaq.web.common.templating import page

REQUESTS_PER_PAGE = 50

_STATION_API = "/api/v1/stations/{station}"
_STATION_ROUTERS = (edits.router, review.router, equipment.router, instruments.router, alarms.router)

_Number = Annotated[int, Path(ge=1, le=1 << 40)]

_api = Router(tags=["requests"])
_pages = Router(include_in_schema=False)


@dataclass(frozen=True)
class RequestPage:
    """Requests, newest first. `next` is the number of the next page, if there is one."""

    items: list[RequestEntry]
    next: int | None


@dataclass(frozen=True)
class _Choice:
    state: RequestState | None
    page: int


async def _choice(state: RequestState | None = None, page: Annotated[int, Query(ge=1, le=100_000)] = 1) -> _Choice:
    return _Choice(state, page)


_ChoiceDep = Annotated[_Choice, Depends(_choice)]


def add_request_routes(app: FastAPI) -> None:
    """Serve, for each station, those of a station's routes that can be asked for, and the lists of requests."""
    app.state.hub_editor = hub_editor
    app.add_exception_handler(HubResponse, _send_hub_response)
    requests = Router(tags=["requests"])
    for route, has_preview in _requestable_routes():
        requests.add(
            "POST",
            _STATION_API + route.path.removeprefix("/api/v1"),
            route.endpoint,
            name=f"request_{route.name}",
            status_code=202,
            response_model=RequestEntry,
            dependencies=[Depends(_declare_edit if has_preview else declare_station)],
        )
    add_routes(app, requests, _api, _pages)


def _requestable_routes() -> Iterator[tuple[LazyRoute, bool]]:
    """Yield each route that acts through an `Editor` or `Controls`, and whether it has a dry run."""
    for router in _STATION_ROUTERS:
        for route in router.routes:
            needs = {dependency.call for dependency in route.prepare().dependant.dependencies}
            if needs & {editor_for, controls_for}:
                yield route, editor_for in needs


async def _send_hub_response(request: Request, ended: Exception) -> Response:
    return cast(HubResponse, ended).response


async def _declare_edit(
    station: str,
    basis: Annotated[
        str | None,
        Query(max_length=100, description="That of the dry run. The edit is refused if its data have changed since."),
    ] = None,
) -> None:
    """Put the parameters that `hub_editor` reads into the API's description."""


@_api.get("/api/v1/requests")
async def network_requests(context: TheHub, choice: _ChoiceDep) -> RequestPage:
    """List the requests to all stations, newest first."""
    return await context.query(partial(_read_page, context, None, choice))


@_api.get(_STATION_API + "/requests")
async def station_requests(station: str, context: TheHub, choice: _ChoiceDep) -> RequestPage:
    """List the requests to a station, newest first."""
    return await context.query(partial(_read_page, context, station, choice))


@_api.get(_STATION_API + "/requests/{number}")
async def station_request(station: str, number: _Number, context: TheHub) -> RequestEntry:
    """Get a request. Its `state` is `queued`, `done`, `refused` or `expired`."""

    def read(connection: Connection) -> RequestEntry:
        return describe_request(find_request(connection, station_named(connection, station), number, context.now()))

    return await context.query(read)


@_api.delete(_STATION_API + "/requests/{number}")
async def cancel_request(station: str, number: _Number, request: Request, context: TheHub) -> RequestEntry:
    """Cancel a queued request, which is then `refused`. Once the station has fetched it, this gives 409."""

    def cancel(connection: Connection) -> RequestEntry:
        now = context.now()
        queue = StationQueue(connection, station, now)
        queue.cancel(number, request.state.user)
        return describe_request(find_request(connection, queue.station, number, now))

    return await context.write(cancel)


@_pages.get("/requests")
@_pages.get("/live/requests")
@_pages.get("/stations/{station}/requests")
@_pages.get("/stations/{station}/live/requests")
async def requests_page(request: Request, context: TheHub, choice: _ChoiceDep) -> Response:
    """Show the network's or a station's requests: the whole page, or only the part that refreshes itself."""
    station = request.path_params.get("station")
    source = await context.station_data(request) if station else None
    listed = await context.query(partial(_read_page, context, station, choice))
    is_part = request.scope["route"].path.endswith("/live/requests")
    template = "hub/live/requests.html" if is_part else "hub/requests.html"
    query = {"state": choice.state} if choice.state else {}
    return await page(
        request, template, source=source, listed=listed, choice=choice, query=query, states=get_args(RequestState)
    )


def _read_page(context: HubContext, station: str | None, choice: _Choice, connection: Connection) -> RequestPage:
    key = None if station is None else station_named(connection, station).key
    skip = (choice.page - 1) * REQUESTS_PER_PAGE
    found = list_requests(
        connection, context.now(), key=key, state=choice.state, skip=skip, limit=REQUESTS_PER_PAGE + 1
    )
    has_more = len(found) > REQUESTS_PER_PAGE
    items = [describe_request(listed) for listed in found[:REQUESTS_PER_PAGE]]
    return RequestPage(items, choice.page + 1 if has_more else None)
