"""The hub's API for the whole network. Each station's own data are served by `aqdaq.web.api.data`."""

from typing import Annotated, Literal

from fastapi import Query, Response
from fastapi.responses import JSONResponse
from sqlalchemy import Connection

from aqdaq.hub import monthly_table, station_status
from aqdaq.hub.context import Search, TheHub
from aqdaq.hub.network import api as network_api
from aqdaq.timebase import Month
from aqdaq.web.api.downloads import download_headers
from aqdaq.web.common.routing import Router

router = Router(tags=["network"])
router.include(network_api.router)


@router.get("/api/v1/stations")
async def stations(
    context: TheHub, search: Search = "", sort: station_status.SortOrder = "state", reverse: bool = False
) -> Response:
    """List every station with its state, last upload, alarms, capture and last check."""

    def respond(connection: Connection) -> Response:
        summaries = context.station_summaries(connection)
        return JSONResponse(station_status.search_and_sort(summaries, search, sort, reverse=reverse))

    return await context.query(respond)


@router.get("/api/v1/network/{month}", response_class=Response)
async def network_table(
    month: str,
    context: TheHub,
    search: Search = "",
    file_format: Annotated[Literal["json", "csv", "xlsx"], Query(alias="format")] = "json",
) -> Response:
    """Return the mean, U, capture, drift and decision of every channel in a month such as `2026-01`, worst first."""
    parsed_month = Month.parse(month)

    def render(connection: Connection) -> bytes:
        rows = context.monthly_rows(connection, parsed_month, search)
        return monthly_table.render_table(rows, file_format)

    body = await context.query(render)
    return Response(body, headers=download_headers(f"network-{parsed_month}", file_format))
