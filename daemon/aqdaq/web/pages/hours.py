"""The page that explains one hour. A hub serves it for each of its stations."""

from datetime import datetime, timedelta

from fastapi import Request, Response

from aqdaq.web.api.hours import ExplanationDep
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.templating import page

router = Router()


@router.get("/channels/{name}/hour")
async def hour_page(request: Request, source: StationDataDep, hour: ExplanationDep) -> Response:
    """Show how the hour that holds `time` came about."""
    from aqdaq.reports.text.explanation import headline, parts

    previous = datetime.fromisoformat(hour.start) - timedelta(hours=1)
    has_ended = datetime.fromisoformat(hour.end).timestamp() * 1000 <= source.now()
    return await page(
        request,
        "hour.html",
        source=source,
        hour=hour,
        headline=headline(hour),
        parts=parts(hour),
        previous=previous.isoformat(),
        has_ended=has_ended,
    )
