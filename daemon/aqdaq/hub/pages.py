"""The hub's pages for the whole network: its stations, monthly table, review list, compliance and planning."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, get_args

from fastapi import Query, Request, Response
from fastapi.responses import RedirectResponse
from sqlalchemy import Connection

from aqdaq.hub import monthly_table, station_status
from aqdaq.hub.context import Search, TheHub
from aqdaq.hub.network import api as network_api
from aqdaq.hub.network.compliance import IncludedLimits
from aqdaq.reports.text.analyzer_performance import POOLED_KEY
from aqdaq.reports.text.compliance import LIMIT_HEADER, limit_row, remarks
from aqdaq.store.hub import monthly_summaries
from aqdaq.timebase import Month
from aqdaq.web.common.routing import Router
from aqdaq.web.common.templating import page
from aqdaq.web.views.month_review import QUESTION_TITLES

ROWS_PER_PAGE = 200

PageNumber = Annotated[int, Query(alias="page", ge=1, le=100_000)]

router = Router(include_in_schema=False)


@dataclass(frozen=True)
class _Paging:
    rows: Sequence[object]
    number: int
    page_count: int
    total_rows: int


@router.get("/")
@router.get("/live/stations")
async def stations_page(
    request: Request,
    context: TheHub,
    search: Search = "",
    sort: station_status.SortOrder = "state",
    reverse: bool = False,
    page_number: PageNumber = 1,
) -> Response:
    """Show the list of stations: the whole page at `/`, and otherwise only the part that refreshes itself."""
    summaries = await context.query(context.station_summaries)
    counts = Counter(summary["state"] for summary in summaries)
    found = station_status.search_and_sort(summaries, search, sort, reverse=reverse)
    template = "hub/stations.html" if request.url.path == "/" else "hub/live/stations.html"
    return await page(
        request,
        template,
        counts={state: counts[state] for state in station_status.STATES if counts[state]},
        query={"q": search, "sort": sort, "reverse": int(reverse)},
        min_capture=context.hub.file.alarms.capture,
        paging=_paginate(found, page_number),
    )


@router.get("/network")
async def table_page(
    request: Request,
    context: TheHub,
    month: Annotated[str, Query(max_length=20)] = "",
    search: Search = "",
    page_number: PageNumber = 1,
) -> Response:
    """Show the monthly table, by default of the last full month."""
    last_month = Month.of(context.now(), 0).plus(-1)
    chosen_month = Month.parse(month) if month else last_month

    def read(connection: Connection) -> tuple[Sequence[Month], list[monthly_table.MonthlyRow]]:
        return monthly_summaries.month_range(connection), context.monthly_rows(connection, chosen_month, search)

    stored_months, rows = await context.query(read)
    counts = Counter(row["concern"] for row in rows)
    return await page(
        request,
        "hub/network.html",
        month=chosen_month,
        months=sorted({*stored_months, chosen_month, last_month}, reverse=True),
        counts={concern: counts[concern] for concern in monthly_table.CONCERNS if counts[concern]},
        query={"month": str(chosen_month), "q": search},
        in_words=monthly_table.in_words,
        review_text=monthly_table.review_text,
        footnotes=monthly_table.footnotes,
        pooled_key=POOLED_KEY,
        min_capture=context.hub.file.alarms.capture,
        paging=_paginate(rows, page_number),
    )


@router.get("/review")
async def review_page(
    request: Request, context: TheHub, months: network_api.Months = "", search: Search = "", page_number: PageNumber = 1
) -> Response:
    """Show the network's review list."""
    items = await network_api.read_review_list(context, months, search)
    stored_months = await context.query(monthly_summaries.month_range)
    return await page(
        request,
        "hub/review_list.html",
        months=stored_months[::-1],
        query={"month": months, "q": search},
        titles=QUESTION_TITLES,
        station_count=len({item["station"] for item in items}),
        paging=_paginate(items, page_number),
    )


@router.get("/planning")
async def planning_page(
    request: Request, context: TheHub, search: Search = "", page_number: PageNumber = 1
) -> Response:
    """Show the analyzers and cylinders that will need a visit."""
    planning = await network_api.network_planning(context, search)
    paging = _paginate(max(planning.analyzers, planning.cylinders, key=len), page_number)
    first = (paging.number - 1) * ROWS_PER_PAGE
    return await page(
        request,
        "hub/planning.html",
        analyzers=planning.analyzers[first : first + ROWS_PER_PAGE],
        cylinders=planning.cylinders[first : first + ROWS_PER_PAGE],
        query={"q": search},
        paging=paging,
    )


@router.get("/compliance")
async def compliance_page(request: Request, context: TheHub, choice: network_api.ComplianceChoiceDep) -> Response:
    """Show a year against limit values. Nothing is calculated until the limits are chosen."""
    found = None
    if "limits" in request.query_params:
        found = await network_api.network_compliance(context, choice)
    year = found.year if found else Month.of(context.now(), 0).year - 1
    return await page(
        request,
        "hub/compliance.html",
        found=found,
        page_number=choice.page,
        query={"limits": choice.limits, "year": year, "q": choice.q},
        limit_sets=get_args(IncludedLimits),
        header=LIMIT_HEADER,
        limit_row=limit_row,
        remarks=remarks,
    )


@router.get("/stations/{station}")
@router.get("/stations/{station}/")
async def station_page(request: Request, context: TheHub) -> Response:
    """Redirect to the station's channels."""
    station_data = await context.station_data(request)
    return RedirectResponse(f"{station_data.base}/channels", 303)


def _paginate(rows: Sequence[object], page_number: int) -> _Paging:
    """A number beyond the end gives the last page."""
    page_count = max(1, math.ceil(len(rows) / ROWS_PER_PAGE))
    number = min(page_number, page_count)
    first = (number - 1) * ROWS_PER_PAGE
    return _Paging(rows[first : first + ROWS_PER_PAGE], number, page_count, total_rows=len(rows))
