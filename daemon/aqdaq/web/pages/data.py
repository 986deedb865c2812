"""The pages that show one station's stored data. A hub serves them for each of its stations."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import Query, Request, Response

from aqdaq.errors import AqdaqError, InputError
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.report_types import StampedReport
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import EARLIEST, LATEST, Month, format_offset
from aqdaq.web.common import child_tasks
from aqdaq.web.common.pagination import Paging, PagingDep
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationData, StationDataDep
from aqdaq.web.common.templating import page
from aqdaq.web.common.time_range import RangeDep
from aqdaq.web.pages import changes, equipment, hours, month_review
from aqdaq.web.views import records
from aqdaq.web.views.changes import changes as list_changes
from aqdaq.web.views.instruments import instrument_of
from aqdaq.web.views.logbook import SearchDep, log_entries
from aqdaq.web.views.months import month_mean, months_to_choose, up_to_date_reports
from aqdaq.web.views.undecided import undecided_cards

CHECKS_PER_PAGE = 10
ENTRIES_PER_PAGE = 50
EDITS_PER_PAGE = 10
MONTHS_IN_REVIEW = 3

router = Router(include_in_schema=False)
router.include(changes.router, equipment.router, hours.router, month_review.router)

#: A query parameter that chooses a channel or a month.
Choice = Annotated[str | None, Query(max_length=200)]


def chart_context(reader: StationReader, source: StationData) -> dict[str, Any]:
    """Return the template variables that let a chart show station time, whatever the browser's clock and zone."""
    return {"offset": reader.utc_offset, "zone": f"UTC{format_offset(reader.utc_offset)}", "now": source.now()}


def _instrument_of(source: StationData, reader: StationReader, name: str) -> str | None:
    """Return a channel's instrument by the station file or, on a hub, by the stored settings."""
    if source.live:
        return instrument_of(source.live.channels, name)
    return instrument_of({channel: reader.settings(channel) for channel in reader.names()}, name)


@router.get("/channels")
async def channels_page(request: Request, source: StationDataDep) -> Response:
    """Show each channel's month so far, and list the diagnostics by instrument."""

    def read_context(reader: StationReader) -> dict[str, Any]:
        month = Month.of(source.now(), reader.utc_offset)
        means = {name: month_mean(reader, name, month, source.now()) for name in reader.names()}
        diagnostics: dict[str, list[str]] = {}
        for name in reader.names("diagnostic"):
            instrument, _, _ = name.rpartition(".")
            diagnostics.setdefault(instrument, []).append(name)
        return {"entries": records.channels(reader), "month": month, "means": means, "diagnostics": diagnostics}

    context = await source.query(read_context)
    return await page(request, "channels.html", source=source, **context)


@router.get("/channels/{name}")
async def channel_page(name: str, request: Request, source: StationDataDep) -> Response:
    """Show a channel's chart, and offer its instrument's diagnostics and its downloads."""

    def read_context(reader: StationReader) -> dict[str, Any]:
        series = reader.find(name)
        diagnostics = [other for other in reader.names("diagnostic") if other != name]
        instrument = instrument_of(source.live.channels, name) if source.live else None
        if instrument:
            diagnostics = [other for other in diagnostics if other.startswith(f"{instrument}.")]
        month = Month.of(source.now(), reader.utc_offset)
        return chart_context(reader, source) | {
            "series": series,
            "names": reader.names(),
            "derived": name in reader.derived_channels,
            "diagnostics": diagnostics,
            "month": month_mean(reader, name, month, source.now()),
        }

    context = await source.query(read_context)
    return await page(request, "channel.html", source=source, **context)


@router.get("/checks")
async def checks_page(
    request: Request, source: StationDataDep, requested: RangeDep, paging: PagingDep, channel: Choice = None
) -> Response:
    """Show a channel's past checks and control charts and, on a station, the instruments' controls."""

    def read_context(reader: StationReader) -> dict[str, Any]:
        names = _channels_with_span_gas_or_checks(reader)
        if not channel and not names:
            return {"series": None, "problem": None}
        name = channel or names[0]
        period = requested.parse(reader.utc_offset)
        checks = records.checks(reader, name, period, replace(paging, limit=CHECKS_PER_PAGE))
        return chart_context(reader, source) | {"series": reader.find(name), "names": names, "checks": checks}

    try:
        context = await source.query(read_context)
    except InputError:
        raise
    except AqdaqError as error:
        # Without the database, an operator can still run a check and switch maintenance.
        context = {"series": None, "problem": str(error)}
    return await page(request, "checks.html", source=source, paged=paging.time is not None, **context)


def _channels_with_span_gas_or_checks(reader: StationReader) -> list[str]:
    cylinders = read_cylinders(reader)
    names = []
    for name in reader.names():
        span_gas = cylinders.gas_in_use(name, reader.settings(name), "calibration", LATEST)
        if span_gas or reader.last_checks(name, LATEST, 1):
            names.append(name)
    return names


@router.get("/review")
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
            "instrument": _instrument_of(source, reader, name),
            "undecided": undecided_cards(reader, name, now),
            "others_undecided": [other for other in names if other != name and doubtful_ranges(reader, other)],
            "annotations": records.annotations(reader, name, (EARLIEST, LATEST), Paging(EDITS_PER_PAGE)),
            "revisions": list_changes(reader, replace(paging, limit=EDITS_PER_PAGE), with_routine=False),
        }

    context = await source.query(read_context)
    return await page(request, "review.html", source=source, paged=paging.time is not None, **context)


@router.get("/reports")
async def reports_page(request: Request, source: StationDataDep, month: Choice = None) -> Response:
    """Show a month's results and downloads. The default is the latest month that has ended."""
    # Imported late, so that a daemon whose reports nobody opens never loads their code.
    from aqdaq.reports.text import analyzer_performance, decision, uncertainty
    from aqdaq.reports.text.review import status_of
    from aqdaq.reports.text.summary import summarize
    from aqdaq.reports.text.words import full_unit

    now = source.now()

    def read(reader: StationReader) -> tuple[list[Month], Month, list[StampedReport]]:
        months, chosen = months_to_choose(reader, month, now)
        return months, chosen, up_to_date_reports(reader, chosen, now)

    months, chosen, reports = await source.query(read)
    if not reports:
        reports = await source.run_in_child(partial(child_tasks.reports, months=[chosen], now=now))
    channels_by_warning: dict[str, list[str]] = {}
    for report in reports:
        for warning in report["attention"]:
            channels_by_warning.setdefault(warning, []).append(report["channel"])
    return await page(
        request,
        "reports.html",
        source=source,
        month=chosen,
        months=months,
        months_of_year=[other for other in months if other.year == chosen.year],
        reports=reports,
        summary=summarize(reports),
        status=status_of(reports) if reports else None,
        channels_by_warning=channels_by_warning,
        drift_words=analyzer_performance,
        decision_words=decision,
        uncertainty_words=uncertainty,
        full_unit=full_unit,
    )


@router.get("/logbook")
async def logbook_page(
    request: Request, source: StationDataDep, requested: RangeDep, paging: PagingDep, search: SearchDep
) -> Response:
    """Show the logbook, or what a search finds in it, newest first."""
    paging = replace(paging, limit=ENTRIES_PER_PAGE)
    entries = await source.query(lambda reader: log_entries(reader, search, requested.parse(reader.utc_offset), paging))
    search_query = urlencode({key: value for key, value in request.query_params.items() if value and key != "cursor"})
    return await page(
        request,
        "logbook.html",
        source=source,
        entries=entries,
        paged=paging.time is not None,
        requested=requested,
        search=search,
        search_query=search_query,
    )


@router.get("/alarms")
async def alarms_page(request: Request, source: StationDataDep, requested: RangeDep, paging: PagingDep) -> Response:
    """Show the alarm history and the active alarms."""
    paging = replace(paging, limit=ENTRIES_PER_PAGE)
    past = None
    problem = None
    try:
        past = await source.query(lambda reader: records.alarms(reader, requested.parse(reader.utc_offset), paging))
    except InputError:
        raise
    except AqdaqError as error:
        # The active alarms need no database.
        problem = str(error)
    # A station's own page fetches them from the daemon.
    active = []
    if not source.live:
        # Imported late, so that a station never loads the hub's storage.
        from aqdaq.web.views.active_alarms import describe_active_alarms

        active = await source.query(describe_active_alarms)
    return await page(
        request, "alarms.html", source=source, alarms=active, past=past, problem=problem, paged=paging.time is not None
    )
