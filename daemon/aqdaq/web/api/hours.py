"""The API's route that explains one hour. A hub serves it for each of its stations."""

from typing import Annotated

from fastapi import Depends, Query

from aqdaq.reports.explanation.fields import Explanation
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import HOUR
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.time_range import parse_time_field

router = Router()


@router.get("/channels/{name}/explanation")
async def explanation(
    name: str, source: StationDataDep, time: Annotated[str | None, Query(max_length=40)] = None
) -> Explanation:
    """Explain the hour that holds `time`: its readings, correction, checks, equipment, uncertainty and edits.

    The default is the last hour that has ended.
    """
    # Imported late, so that a daemon whose hours nobody asks about never loads the code of the uncertainty.
    from aqdaq.reports.explanation.hour import explain_hour

    def read(reader: StationReader) -> Explanation:
        now = source.now()
        within_hour = now - HOUR if time is None else parse_time_field("time", time, reader.utc_offset)
        return explain_hour(reader, name, within_hour, now)

    return await source.query(read)


ExplanationDep = Annotated[Explanation, Depends(explanation)]
