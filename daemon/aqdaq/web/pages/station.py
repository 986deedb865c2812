"""A station's console: its application, and the pages that need the running station."""

from fastapi import FastAPI, Request, Response

from aqdaq.config.web import Web
from aqdaq.timebase import parse_time
from aqdaq.web.api.station import add_station_api
from aqdaq.web.app.factory import WebApp, make_web_app
from aqdaq.web.common.daemon_protocol import BackendDep
from aqdaq.web.common.routing import Router, add_routes
from aqdaq.web.common.station_state import StationState
from aqdaq.web.common.templating import page
from aqdaq.web.pages import data, overview, visit
from aqdaq.web.views.equipment import titration_offers
from aqdaq.web.views.instruments import check_cards, is_checkable
from aqdaq.web.views.sparklines import SparklineCache

MENU = [
    ("Overview", "/"),
    ("Visit", "/visit"),
    ("Channels", "/channels"),
    ("Checks", "/checks"),
    ("Equipment", "/equipment"),
    ("Review", "/review"),
    ("Reports", "/reports"),
    ("Alarms", "/alarms"),
    ("Logbook", "/logbook"),
    ("Changes", "/changes"),
]

_router = Router(include_in_schema=False)


def console_app(state: StationState, web: Web) -> FastAPI:
    """Build a station's console: its pages, and the API behind a login."""
    app = make_web_app(WebApp(state.backend.station.id, web, state.authenticator, MENU))
    app.state.stored_results = overview.StoredResultsCache(state)
    app.state.sparklines = SparklineCache()
    add_station_api(app, state)
    add_routes(app, overview.router, visit.router, _router, data.router)
    return app


@_router.get("/live/instruments")
async def instruments_part(request: Request, backend: BackendDep) -> Response:
    """Show the instruments' cards, which the Checks page refreshes every second."""
    station = backend.live.equipped_station
    status = backend.status()
    runs = check_cards(backend.live.sequencer.runs, station, parse_time(status["time"]))
    checkable = {name for name in station.instruments if is_checkable(station, name)}
    return await page(
        request,
        "live/instruments.html",
        station=station,
        status=status,
        runs=runs,
        checkable=checkable,
        titrations=titration_offers(backend.live.sequencer.runs, station),
    )


@_router.get("/live/alarms")
async def alarms_part(request: Request, backend: BackendDep) -> Response:
    """Show the active alarms, which the Alarms page refreshes."""
    return await page(request, "live/alarms.html", alarms=backend.status()["alarms"])
