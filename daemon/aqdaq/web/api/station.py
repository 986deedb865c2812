"""A station's API: what both its listeners serve, and what its Unix socket alone serves."""

from collections.abc import AsyncIterator
from functools import partial
from typing import Annotated

from fastapi import Body, Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse

from aqdaq.auth.account_changes import AccountChange
from aqdaq.errors import InputError
from aqdaq.processing.edits.base import Outcome
from aqdaq.reports.review.edits import EveryEdit
from aqdaq.web.api import alarms, data, edits, equipment, instruments, review, visits
from aqdaq.web.api.unsaved import UnsavedWarning
from aqdaq.web.app.openapi import make_api
from aqdaq.web.common.daemon_protocol import BackendDep, Who
from aqdaq.web.common.routing import Router, add_routes
from aqdaq.web.common.station_state import StateDep, StationState
from aqdaq.web.common.worker_pool import run_in_thread


async def _note_changes(request: Request, state: StateDep) -> AsyncIterator[None]:
    yield
    if request.method != "GET":
        state.note_change()


_NOTE_CHANGES = Depends(_note_changes, scope="function")

_changing = Router(dependencies=[_NOTE_CHANGES])
_changing.include(instruments.router, visits.router, edits.router, equipment.router, review.router, alarms.router)
_reading = Router(prefix="/api/v1")
_reading.include(data.router)
_monitoring = Router(tags=["monitoring"])
# The commands' own routes. They name files on this machine and make accounts, so no TCP listener has them.
_socket_only = Router(prefix="/api/v1", dependencies=[_NOTE_CHANGES], include_in_schema=False)


def add_station_api(app: FastAPI, state: StationState) -> None:
    """Add the routes that both the console and the Unix socket serve."""
    app.state.backend = state.backend
    app.state.station = state
    app.state.source = state.source
    app.add_middleware(UnsavedWarning, backend=state.backend)
    add_routes(app, _changing, _reading, _monitoring)


def socket_app(state: StationState) -> FastAPI:
    """Build the application for the Unix socket. It needs no login."""
    app = make_api()
    add_station_api(app, state)
    add_routes(app, _socket_only)
    return app


@_monitoring.head("/healthz", include_in_schema=False)
@_monitoring.get("/healthz", openapi_extra={"security": []})
async def health(backend: BackendDep) -> Response:
    """Answer 200, or 503 if the daemon has stopped making progress. It needs no account, and so gives no details."""
    if backend.stall_reason() is not None:
        return JSONResponse({"status": "stalled"}, 503)
    return JSONResponse({"status": "ok"})


@_monitoring.get("/metrics", response_class=Response)
async def metrics(backend: BackendDep) -> Response:
    """Get the station's metrics in Prometheus' text format."""

    def expose(status: dict[str, object], stalled: bool) -> Response:
        # Imported here, because most stations are never scraped.
        from aqdaq.web.api.metrics import metrics_response, station_metrics

        return metrics_response(station_metrics(status, stalled))

    return await run_in_thread(expose, backend.status(), backend.stall_reason() is not None)


@_socket_only.post("/commit", status_code=204)
async def commit(backend: BackendDep) -> None:
    """Bring the readings that wait in the spool into the database."""
    await backend.writer.commit()


@_socket_only.post("/reload", status_code=204)
async def reload(backend: BackendDep, who: Who) -> None:
    """Read the station file again, and answer once it is in force or has been refused."""
    if refusal := await backend.reload(who):
        raise InputError(f"{refusal} The daemon keeps its last good settings.")


@_socket_only.post("/edits")
async def apply_edit(
    edit: Annotated[EveryEdit, Body()], backend: BackendDep, who: Who, dry_run: bool = False
) -> Outcome:
    """Apply any edit that a command can make, including an import."""
    return await backend.apply(edit, who, keep=not dry_run)


@_socket_only.post("/accounts", status_code=204)
async def change_account(change: AccountChange, state: StateDep, who: Who) -> None:
    """Apply what `aqdaq user` asks for, and record it in the logbook."""
    await state.authenticator.change(partial(change.apply, now=state.authenticator.now()))
    state.backend.live.context.logbook.write("account", change.name, change.summary, who)
