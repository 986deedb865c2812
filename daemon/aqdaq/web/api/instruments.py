"""The API's routes that show and control the running station."""

from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from aqdaq.acquisition.checks.run import CheckKind, CheckRun
from aqdaq.acquisition.status import describe_run
from aqdaq.errors import AqdaqError
from aqdaq.metrology.verdict import CheckRole
from aqdaq.processing.edits.base import MAX_REASON
from aqdaq.web.api.controls import ControlsDep
from aqdaq.web.common.daemon_protocol import Backend, BackendDep, Who
from aqdaq.web.common.routing import Router
from aqdaq.web.common.worker_pool import run_in_thread
from aqdaq.web.views.series import Trace, thinned_trace

TRACE_POINTS = 600

router = Router(prefix="/api/v1", tags=["the running station"])


class CheckRequest(BaseModel, extra="forbid"):
    """The check to start. Without a `role`, it has the one that the station file gives.

    With the id of a registered `cylinder`, it is a manual check with that portable gas, and by default a calibration.
    """

    kind: CheckKind = "zero-span"
    role: CheckRole | None = None
    cylinder: Annotated[str | None, Field(min_length=1, max_length=200)] = None


class Maintenance(BaseModel, extra="forbid"):
    """Whether an instrument is in maintenance, and why."""

    on: bool
    reason: Annotated[str, Field(max_length=MAX_REASON)] = ""


class Note(BaseModel, extra="forbid", str_strip_whitespace=True):
    """A note for the logbook, about one `instrument` or else the station."""

    text: Annotated[str, Field(min_length=1, max_length=MAX_REASON)]
    instrument: Annotated[str | None, Field(max_length=200)] = None


@router.get("/status")
async def status(backend: BackendDep) -> dict[str, Any]:
    """Get the instruments, latest values, alarms and next checks, as `aqdaq status --json` gives them."""
    return backend.status()


@router.post("/instruments/{name}/checks", status_code=202)
async def start_check(name: str, controls: ControlsDep, request: CheckRequest | None = None) -> dict[str, Any]:
    """Start a check, and answer at once. Follow it at `checks/current` until its `phase` is `done`."""
    request = request or CheckRequest()
    return await controls.start_check(name, request.kind, request.role, request.cylinder)


@router.get("/instruments/{name}/checks/current")
async def current_check(name: str, backend: BackendDep) -> dict[str, Any]:
    """Get the check in progress, or else the last one since the daemon started."""
    return describe_run(_current_run(backend, name), backend.station)


@router.get("/instruments/{name}/checks/current/trace")
async def check_trace(name: str, backend: BackendDep) -> dict[str, Trace]:
    """Get each channel's readings during the current check."""
    # Copied here, because the event loop keeps adding points.
    traces = {channel: list(points) for channel, points in _current_run(backend, name).trace.items()}

    def thin() -> dict[str, Trace]:
        thinned = {}
        for channel, points in traces.items():
            array = np.array(points, [("time", "i8"), ("value", "f8")])
            thinned[channel] = thinned_trace(array["time"], array["value"], TRACE_POINTS)
        return thinned

    return await run_in_thread(thin)


@router.delete("/instruments/{name}/checks/current")
async def abort_check(name: str, backend: BackendDep, who: Who) -> dict[str, Any]:
    """Abort the check, and return the analyzer to sample."""
    return describe_run(backend.live.sequencer.abort(name, f"aborted by {who}"), backend.station)


@router.post("/instruments/{name}/checks/current/confirm")
async def confirm_gas(name: str, backend: BackendDep, who: Who) -> dict[str, Any]:
    """Confirm that the gas for a manual check is connected, or that a `stuck` analyzer is sampling air again."""
    run = backend.live.confirm(name, who)
    if not run.stuck and run.phase != "recovery":
        connected = "sample line" if run.gas == "sample" else run.describe_gas(run.gas, backend.station)
        backend.live.context.logbook.write("check", name, f"{connected} connected", who)
    return describe_run(run, backend.station)


@router.put("/instruments/{name}/maintenance")
async def set_maintenance(name: str, request: Maintenance, backend: BackendDep, who: Who) -> Maintenance:
    """Switch maintenance on or off. While it is on, readings are logged but excluded from averages."""
    await backend.live.set_maintenance(name, request.on, request.reason, who)
    return request


@router.post("/logbook", status_code=204)
async def write_in_logbook(note: Note, controls: ControlsDep) -> None:
    """Add a note to the logbook. This works while the database is unavailable."""
    await controls.write_note(note.text, note.instrument)


def _current_run(backend: Backend, name: str) -> CheckRun:
    # A run outlives its instrument's removal from the station file.
    run = backend.live.sequencer.runs.get(name)
    if run is None:
        backend.live.find(name)
        raise AqdaqError(f"{name} has had no check since the daemon started.")
    return run
