"""The routes for the network's review list, sign-off, downloads, compliance and planning."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal

from fastapi import Depends, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from sqlalchemy import Connection

from aqdaq.compliance_types import YearlyResult
from aqdaq.errors import AqdaqError
from aqdaq.hub.context import HubContext, Search, TheHub
from aqdaq.hub.network import review_list
from aqdaq.hub.network.compliance import IncludedLimits, station_compliance
from aqdaq.hub.network.each_station import Included, LeftOut, chosen_stations, run_for_stations
from aqdaq.hub.network.files import Archive, NetworkFormat, StationFile, station_hours, station_pdf
from aqdaq.hub.network.planning import Planning, read_planning
from aqdaq.hub.network.sign_off import NetworkSignOff, SignOffResult, sign_off_clean_months
from aqdaq.hub.station_status import matching
from aqdaq.reports.compliance.limit_values import load_limits
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month
from aqdaq.web.api.downloads import download_headers
from aqdaq.web.common.errors import HttpError
from aqdaq.web.common.routing import Router

#: One child process works on this many stations, which bounds both its time and the memory of a download.
STATIONS_AT_ONCE = 10

Stations = Annotated[list[str], Query(alias="station", max_length=200, default_factory=list)]
Months = Annotated[str, Query(alias="month", max_length=40)]

router = Router()


@dataclass(frozen=True)
class ComplianceChoice:
    """The query of the compliance route and page. By default, `year` is the last full one."""

    limits: IncludedLimits = "eu-2008"
    year: Annotated[int | None, Query(ge=1910, le=2198)] = None
    q: Annotated[str, Query(max_length=200)] = ""
    page: Annotated[int, Query(ge=1, le=100_000)] = 1


@dataclass(frozen=True)
class CompliancePage:
    """Some stations' results. `next` is the number of the next page, if there is one."""

    year: int
    stations: list[Included[list[YearlyResult]]]
    left_out: list[LeftOut]
    next: int | None


ComplianceChoiceDep = Annotated[ComplianceChoice, Depends()]


@router.get("/api/v1/review")
async def network_review(context: TheHub, months: Months = "", search: Search = "") -> Response:
    """List every station's open questions, worst first: of `2026-01`, of `2026-01..2026-06`, or of the last year."""
    items = await read_review_list(context, months, search)
    return await asyncio.to_thread(JSONResponse, items)


async def read_review_list(context: HubContext, months: str, search: str) -> list[review_list.ReviewItem]:
    """Return the items of the review list that contain every word of `search`."""
    chosen = review_list.review_months(months, context.now())

    def read(connection: Connection) -> list[review_list.ReviewItem]:
        return matching(review_list.review_list(connection, chosen), search, review_list.searchable_text)

    return await context.query(read)


@router.post("/api/v1/network/{month}/sign-offs", status_code=202)
async def sign_off_network(
    month: str, wanted: NetworkSignOff, request: Request, response: Response, context: TheHub, dry_run: bool = False
) -> SignOffResult:
    """Ask each station whose month is clean to sign it off, and say why the others are skipped."""
    work = partial(
        sign_off_clean_months,
        context.database,
        Month.parse(month),
        wanted,
        request.state.user,
        context.now(),
        context.hub.file.alarms.capture,
        dry_run=dry_run,
    )
    if dry_run:
        response.status_code = 200
    return await context.workers.query(lambda: asyncio.to_thread(work))


@router.get("/api/v1/network/{month}/archive", response_class=Response)
async def network_archive(
    month: str,
    context: TheHub,
    stations: Stations,
    file_format: Annotated[Literal["pdf", NetworkFormat], Query(alias="format")] = "pdf",
) -> Response:
    """Download a ZIP file with every station's PDF, or with the network's hours as one AQS, AQCSV or EEA file.

    Its `contents.txt` names each station that is left out, and says why.
    """
    parsed_month = Month.parse(month)
    names = await context.query(partial(chosen_stations, named=stations, month=parsed_month))
    work: Callable[[StationReader], StationFile]
    if file_format == "pdf":
        work = partial(station_pdf, month=parsed_month, now=context.now())
    else:
        work = partial(station_hours, month=parsed_month, file_format=file_format)
    pieces = _archive_pieces(context, names, work, Archive(parsed_month, file_format))
    return StreamingResponse(pieces, headers=download_headers(f"network-{parsed_month}-{file_format}", "zip"))


async def _archive_pieces(
    context: HubContext, names: Sequence[str], work: Callable[[StationReader], StationFile], archive: Archive
) -> AsyncIterator[bytes]:
    """Yield the archive as it is made. Once it has begun, a failure can only be told in its list of contents."""
    for first in range(0, len(names), STATIONS_AT_ONCE):
        batch = names[first : first + STATIONS_AT_ONCE]
        try:
            outcomes = await context.workers.run_in_child(run_for_stations, context.database.location, batch, work)
        except HttpError as error:
            outcomes = [LeftOut(name, error.detail) for name in batch]
        except AqdaqError as error:
            outcomes = [LeftOut(name, str(error)) for name in batch]
        for outcome in outcomes:
            yield await asyncio.to_thread(archive.add, outcome)
    yield archive.finish()


@router.get("/api/v1/compliance", response_model=None)
async def network_compliance(context: TheHub, choice: ComplianceChoiceDep) -> CompliancePage:
    """Compare a year with limit values, for ten stations at a time. Each `result` is as `compliance --json` has it."""
    now = context.now()
    year = choice.year or Month.of(now, 0).year - 1
    names = matching(await context.query(partial(chosen_stations, named=())), choice.q, str)
    first = (choice.page - 1) * STATIONS_AT_ONCE
    limits = await asyncio.to_thread(load_limits, choice.limits)
    work = partial(station_compliance, year=year, limits=limits, now=now, rule=None, channels=())
    batch = names[first : first + STATIONS_AT_ONCE]
    outcomes = await context.workers.run_in_child(run_for_stations, context.database.location, batch, work)
    has_more = choice.page < math.ceil(len(names) / STATIONS_AT_ONCE)
    return CompliancePage(
        year=year,
        stations=[outcome for outcome in outcomes if isinstance(outcome, Included)],
        left_out=[outcome for outcome in outcomes if isinstance(outcome, LeftOut)],
        next=choice.page + 1 if has_more else None,
    )


@router.get("/api/v1/planning")
async def network_planning(context: TheHub, search: Search = "") -> Planning:
    """Rank the analyzers by when their drift reaches its limit, and the cylinders by expiry."""
    planning = await context.query(partial(read_planning, now=context.now()))
    return Planning(
        matching(planning.analyzers, search, lambda entry: f"{entry.station} {entry.channel} {entry.serial or ''}"),
        matching(planning.cylinders, search, lambda entry: f"{entry.station} {entry.cylinder}"),
    )
