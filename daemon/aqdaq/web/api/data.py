"""The API's routes that only read one station's stored data. A hub serves them for each of its stations."""

from typing import Annotated, Any, Literal

from fastapi import Query

from aqdaq.processing.edits.undo import ChangeEntry
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import DAY, Month
from aqdaq.web.api import downloads, equipment, hours, review
from aqdaq.web.common.pagination import Page, PagingDep
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.time_range import RangeDep
from aqdaq.web.views import records
from aqdaq.web.views.changes import changes
from aqdaq.web.views.control_chart import ControlChart, control_chart
from aqdaq.web.views.logbook import LogEntry, SearchDep, log_entries
from aqdaq.web.views.months import MonthMean, current_channels, month_mean
from aqdaq.web.views.series import Chart, chart

MAX_CHART_MS = 3660 * DAY

router = Router(tags=["stored data"])
router.include(downloads.router, equipment.data_router, hours.router, review.read_router)


@router.get("/channels")
async def channels(source: StationDataDep) -> list[records.ChannelEntry]:
    """List the channels and diagnostics, in the station file's order."""
    return await source.query(records.channels)


@router.get("/channels/{name}/series")
async def series(
    name: str, source: StationDataDep, requested: RangeDep, points: Annotated[int, Query(ge=10, le=4000)] = 1500
) -> Chart:
    """Get at most `points` means for a chart, with flagged periods and limits. The default range is the last day."""

    def read(reader: StationReader) -> Chart:
        now = source.now()
        start, end = requested.parse_bounded(reader.utc_offset, now, default_ms=DAY, max_ms=MAX_CHART_MS)
        return chart(reader, name, start, end, now, points)

    return await source.query(read)


@router.get("/channels/{name}/values")
async def values(
    name: str,
    source: StationDataDep,
    requested: RangeDep,
    paging: PagingDep,
    resolution: Literal["raw", "minute", "5min", "hour", "8h", "day"] = "hour",
) -> Page[records.Value]:
    """List the readings or means, oldest first. A mean that is not valid is null."""
    return await source.query(
        lambda reader: records.values(reader, name, resolution, requested.parse(reader.utc_offset), paging)
    )


@router.get("/channels/{name}/checks")
async def checks(name: str, source: StationDataDep, requested: RangeDep, paging: PagingDep) -> Page[dict[str, Any]]:
    """List the checks, newest first, with their amendments applied."""
    return await source.query(lambda reader: records.checks(reader, name, requested.parse(reader.utc_offset), paging))


@router.get("/channels/{name}/undecided")
async def undecided(name: str, source: StationDataDep, requested: RangeDep) -> list[records.UndecidedRange]:
    """List the ranges that failed checks affect, and that wait for a decision. The newest is first."""
    return await source.query(lambda reader: records.undecided_ranges(reader, name, requested.parse(reader.utc_offset)))


@router.get("/channels/{name}/control-chart")
async def checks_chart(name: str, source: StationDataDep, requested: RangeDep) -> ControlChart:
    """Get the zero and span errors, with their limits and drift lines. The default range is the last 90 days."""

    def read(reader: StationReader) -> ControlChart:
        start, end = requested.parse_bounded(reader.utc_offset, source.now(), default_ms=90 * DAY, max_ms=MAX_CHART_MS)
        return control_chart(reader, name, start, end)

    return await source.query(read)


@router.get("/channels/{name}/annotations")
async def annotations(
    name: str, source: StationDataDep, requested: RangeDep, paging: PagingDep
) -> Page[records.AnnotationEntry]:
    """List the annotations that overlap the range. The one made last is first."""
    return await source.query(
        lambda reader: records.annotations(reader, name, requested.parse(reader.utc_offset), paging), commit_first=False
    )


@router.get("/channels/{name}/history")
async def former_hours(
    name: str, source: StationDataDep, requested: RangeDep, paging: PagingDep
) -> Page[records.FormerHour]:
    """List the earlier values of hours that were changed, and who changed them.

    The default range is the last 31 days, and the longest is 366 days.
    """

    def read(reader: StationReader) -> Page[records.FormerHour]:
        period = requested.parse_bounded(reader.utc_offset, source.now(), default_ms=31 * DAY, max_ms=366 * DAY)
        return records.former_hours(reader, name, period, paging)

    return await source.query(read)


@router.get("/revisions")
async def revisions(source: StationDataDep, paging: PagingDep, routine: bool = True) -> Page[ChangeEntry]:
    """List every change that a person made, or that altered stored data. The newest is first.

    `routine=false` leaves out the daemon's ordinary work, such as correcting hours by a new check.
    """
    return await source.query(lambda reader: changes(reader, paging, with_routine=routine), commit_first=False)


@router.get("/logbook")
async def logbook(source: StationDataDep, requested: RangeDep, paging: PagingDep, search: SearchDep) -> Page[LogEntry]:
    """List the logbook's entries, or those that match a search, newest first."""
    return await source.query(lambda reader: log_entries(reader, search, requested.parse(reader.utc_offset), paging))


@router.get("/alarms/history")
async def past_alarms(source: StationDataDep, requested: RangeDep, paging: PagingDep) -> Page[dict[str, Any]]:
    """List the alarms that were active at some time in the range, newest first."""
    return await source.query(lambda reader: records.alarms(reader, requested.parse(reader.utc_offset), paging))


@router.get("/months")
async def months(source: StationDataDep) -> list[str]:
    """List the months that hold data or in which the station ran, oldest first."""
    return await source.query(lambda reader: [str(month) for month in reader.months()], commit_first=False)


@router.get("/months/{month}")
async def month_means(month: str, source: StationDataDep) -> list[MonthMean]:
    """Get each channel's data capture and mean, so far if the month has not ended. This is quicker than a report."""
    wanted = Month.parse(month)
    return await source.query(
        lambda reader: [month_mean(reader, name, wanted, source.now()) for name in current_channels(reader)]
    )
