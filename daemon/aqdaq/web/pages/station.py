"""A station's console: its application, and the pages that need the running station."""

from dataclasses import replace
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response

from aqdaq.config.web import Web
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import EARLIEST, LATEST, Month, parse_time
from aqdaq.web.api.station import add_station_api
from aqdaq.web.app.factory import WebApp, make_web_app
from aqdaq.web.common.daemon_protocol import BackendDep
from aqdaq.web.common.pagination import Paging, PagingDep
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.station_state import StationState
from aqdaq.web.common.templating import page
from aqdaq.web.common.time_range import RangeDep
from aqdaq.web.pages import data, overview, visit
from aqdaq.web.pages.data import Choice, chart_context
from aqdaq.web.views import records
from aqdaq.web.views.changes import changes
from aqdaq.web.views.equipment import titration_offers
from aqdaq.web.views.instruments import check_cards, instrument_of, is_checkable
from aqdaq.web.views.months import month_mean
from aqdaq.web.views.sparklines import SparklineCache
from aqdaq.web.views.undecided import undecided_cards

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
EDITS_PER_PAGE = 10
MONTHS_IN_REVIEW = 3

_router = APIRouter(include_in_schema=False)


def console_app(state: StationState, web: Web) -> FastAPI:
    """Build a station's console: its pages, and the API behind a login."""
    app = make_web_app(WebApp(state.backend.station.id, web, state.authenticator, MENU))
    app.state.stored_results = overview.StoredResultsCache(state)
    app.state.sparklines = SparklineCache()
    add_station_api(app, state)
    app.include_router(overview.router)
    app.include_router(visit.router)
    app.include_router(_router)
    app.include_router(data.router)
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


@_router.get("/review")
async def review_page(
    request: Request, source: StationDataDep, requested: RangeDep, paging: PagingDep, channel: Choice = None
) -> Response:
    """Show a channel's chart, annotations and undecided failed checks, with the forms that edit them."""

    def read_context(reader: StationReader) -> dict[str, Any]:
        names = reader.names()
        if not channel and not names:
            return {"series": None}
        name = channel or names[0]
        now = source.now()
        _, end = requested.parse(reader.utc_offset)
        last_month = Month.of(min(now, end - 1), reader.utc_offset)
        months = [month for month in reader.months() if month <= last_month][-MONTHS_IN_REVIEW:]
        return chart_context(reader, source) | {
            "series": reader.find(name),
            "names": names,
            "means": [month_mean(reader, name, month, now) for month in reversed(months)],
            "instrument": instrument_of(source.live.channels, name) if source.live else None,
            "undecided": undecided_cards(reader, name, now),
            "others_undecided": [other for other in names if other != name and doubtful_ranges(reader, other)],
            "annotations": records.annotations(reader, name, (EARLIEST, LATEST), Paging(EDITS_PER_PAGE)),
            "revisions": changes(reader, replace(paging, limit=EDITS_PER_PAGE), with_routine=False),
        }

    context = await source.query(read_context)
    return await page(request, "review.html", source=source, paged=paging.time is not None, **context)
