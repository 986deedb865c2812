"""The API's routes for alarms."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from aqdaq.alarms.panel import describe_alarms, send_test
from aqdaq.timebase import EARLIEST, LATEST, parse_time
from aqdaq.web.backend import TheBackend, Who

router = APIRouter(prefix="/api/v1", tags=["alarms"])


class Acknowledgement(BaseModel, extra="forbid"):
    kind: Annotated[str, Field(max_length=100)]
    subject: Annotated[str, Field(max_length=300)]


@router.get("/alarms")
async def standing_alarms(backend: TheBackend) -> list[dict[str, Any]]:
    """The alarms that stand, oldest first."""
    return describe_alarms(backend.alarms.standing(), backend.station)


@router.get("/alarms/history")
async def alarm_history(
    backend: TheBackend,
    start: Annotated[str | None, Query(alias="from", max_length=40)] = None,
    end: Annotated[str | None, Query(alias="to", max_length=40)] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
    offset: Annotated[int, Query(ge=0, le=10**9)] = 0,
) -> list[dict[str, Any]]:
    """The alarms that stood at some time in the range, newest first, as of the last commit."""
    station = backend.station
    first = EARLIEST if start is None else parse_time(start, station.utc_offset)
    last = LATEST if end is None else parse_time(end, station.utc_offset)
    alarms = await backend.writer.read(lambda archive: archive.alarms(first, last))
    return describe_alarms(alarms[::-1][offset : offset + limit], station)


@router.post("/alarms/acknowledge")
async def acknowledge_alarm(request: Acknowledgement, backend: TheBackend, who: Who) -> dict[str, Any]:
    """The alarm stands until its cause has gone. A second acknowledgement changes nothing."""
    return describe_alarms([await backend.alarms.acknowledge(request.kind, request.subject, who)], backend.station)[0]


@router.post("/alarms/test")
async def test_notifications(backend: TheBackend, who: Who) -> list[dict[str, Any]]:
    """Sends a message to each recipient. `error` is null for each that took it."""
    return await send_test(backend.station, who, backend.isolate)
