"""The API's routes for alarms."""

from typing import Annotated, Any

from pydantic import BaseModel, Field

from aqdaq.alarms.manager import send_test
from aqdaq.processing.edits.base import MAX_REASON, Outcome, Reason
from aqdaq.web.api.controls import ControlsDep
from aqdaq.web.common.daemon_protocol import BackendDep, Who
from aqdaq.web.common.routing import Router

router = Router(prefix="/api/v1", tags=["alarms"])


class Acknowledgement(BaseModel, extra="forbid"):
    """The alarm to acknowledge, and what is being done about it."""

    kind: Annotated[str, Field(max_length=100)]
    subject: Annotated[str, Field(max_length=300)]
    comment: Annotated[str, Field(max_length=MAX_REASON)] = ""


class ClockAcceptance(BaseModel, extra="forbid"):
    """How it is known that the clock is right."""

    reason: Reason = "the clock is right"


@router.get("/alarms", name="standing_alarms")
async def active_alarms(backend: BackendDep) -> list[dict[str, Any]]:
    """List the active alarms, oldest first."""
    return backend.alarms.describe(backend.station)


@router.post("/alarms/acknowledge")
async def acknowledge_alarm(request: Acknowledgement, controls: ControlsDep) -> dict[str, Any]:
    """Acknowledge an alarm. It stays active until its cause has gone. Doing it again only adds the comment."""
    return await controls.acknowledge(request.kind, request.subject, request.comment.strip())


@router.post("/alarms/test")
async def try_notifications(backend: BackendDep, who: Who) -> list[dict[str, Any]]:
    """Send a test message to each recipient. `error` is null where it was delivered."""
    return await send_test(backend.station, who, backend.run_in_subprocess)


@router.post("/clock/accept")
async def accept_clock(
    backend: BackendDep, who: Who, request: ClockAcceptance | None = None, dry_run: bool = False
) -> Outcome:
    """Say that the station's clock is right now. Whatever was measured at a later time becomes invalid."""
    return await backend.accept_clock((request or ClockAcceptance()).reason, who, dry_run=dry_run)
