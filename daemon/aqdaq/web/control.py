"""The API's routes that watch and steer the running station."""

from typing import Annotated, Any

from fastapi import APIRouter, Body
from pydantic import BaseModel, Field

from aqdaq.acquisition.check_run import CheckKind
from aqdaq.acquisition.status import describe_run
from aqdaq.errors import AqdaqError
from aqdaq.processing.edit import MAX_REASON, Outcome
from aqdaq.processing.edits import AnyEdit
from aqdaq.web.backend import TheBackend, Who

router = APIRouter(prefix="/api/v1")


class CheckRequest(BaseModel, extra="forbid"):
    kind: CheckKind = "zero-span"


class Maintenance(BaseModel, extra="forbid"):
    on: bool
    reason: Annotated[str, Field(max_length=MAX_REASON)] = ""


@router.get("/status")
async def status(backend: TheBackend) -> dict[str, Any]:
    return backend.status()


@router.post("/instruments/{name}/checks", status_code=202)
async def start_check(name: str, backend: TheBackend, who: Who, request: CheckRequest | None = None) -> dict[str, Any]:
    return describe_run(backend.live.sequencer.start(name, who, (request or CheckRequest()).kind), backend.station)


@router.get("/instruments/{name}/checks/current")
async def current_check(name: str, backend: TheBackend) -> dict[str, Any]:
    """The check in progress, or else the last one since the daemon started."""
    backend.live.find(name)
    if (run := backend.live.sequencer.runs.get(name)) is None:
        raise AqdaqError(f"{name} has had no check since the daemon started.")
    return describe_run(run, backend.station)


@router.delete("/instruments/{name}/checks/current")
async def abort_check(name: str, backend: TheBackend, who: Who) -> dict[str, Any]:
    return describe_run(backend.live.sequencer.abort(name, f"aborted by {who}"), backend.station)


@router.post("/instruments/{name}/checks/current/confirm")
async def confirm_gas(name: str, backend: TheBackend) -> dict[str, Any]:
    """The operator has connected what a manual check asked for."""
    return describe_run(backend.live.sequencer.confirm(name), backend.station)


@router.put("/instruments/{name}/maintenance")
async def set_maintenance(name: str, request: Maintenance, backend: TheBackend, who: Who) -> Maintenance:
    await backend.live.set_maintenance(name, request.on, request.reason, who)
    return request


@router.post("/commit", status_code=204, include_in_schema=False)
async def commit(backend: TheBackend) -> None:
    await backend.writer.commit()


@router.post("/edits", include_in_schema=False)
async def apply_edit(edit: Annotated[AnyEdit, Body()], backend: TheBackend, who: Who) -> Outcome:
    return await backend.apply(edit, who)
