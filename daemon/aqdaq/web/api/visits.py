"""The API's routes for the guided routines of a visit."""

from typing import Annotated

from pydantic import BaseModel, Field

from aqdaq.acquisition.visits.visit import Action, Step, Visit, VisitKind
from aqdaq.errors import InputError
from aqdaq.processing.edits import InstallAnalyzer
from aqdaq.processing.edits.analyzers import EfficiencyFraction
from aqdaq.processing.edits.equipment_fields import Identifier
from aqdaq.processing.equipment.analyzers import installations
from aqdaq.web.common.daemon_protocol import Backend, BackendDep, Who
from aqdaq.web.common.routing import Router
from aqdaq.web.views.visits import VisitStatus, visit_status

MAX_REASON = 500

router = Router(prefix="/api/v1", tags=["visits"])


class VisitRequest(BaseModel, extra="forbid", str_strip_whitespace=True):
    """The routine to start. With the id of a registered `cylinder`, its checks use that portable gas."""

    kind: VisitKind = "recalibration"
    reason: Annotated[str, Field(max_length=MAX_REASON)] = ""
    cylinder: Identifier | None = None
    skip_as_found: bool = False


class ActionRequest(BaseModel, extra="forbid"):
    """One of the routine's `actions`. With `step`, it is refused if the routine has left that step meanwhile.

    `install` needs the new analyzer's `serial`, and may give its `converter_efficiency`.
    """

    action: Action
    step: Step | None = None
    serial: Identifier | None = None
    converter_efficiency: EfficiencyFraction | None = None


@router.get("/visits")
async def visits(backend: BackendDep) -> list[VisitStatus]:
    """List each instrument's unfinished routine, or else its last one."""
    live = backend.live
    return [visit_status(live, visit) for name, visit in live.visits.by_instrument.items() if name in live.instruments]


@router.post("/instruments/{name}/visits", status_code=202)
async def start_visit(name: str, backend: BackendDep, who: Who, request: VisitRequest | None = None) -> VisitStatus:
    """Start a recalibration or a swap, and answer at once. Follow it at `visits/current` until its `step` is `done`."""
    request = request or VisitRequest()
    visit = await backend.live.visits.start(
        name, request.kind, who, reason=request.reason, cylinder=request.cylinder, as_found=not request.skip_as_found
    )
    return visit_status(backend.live, visit)


@router.get("/instruments/{name}/visits/current")
async def current_visit(name: str, backend: BackendDep) -> VisitStatus:
    """Get the unfinished routine, or else the last one."""
    return visit_status(backend.live, backend.live.visits.find(name))


@router.post("/instruments/{name}/visits/current/actions")
async def act_on_visit(name: str, request: ActionRequest, backend: BackendDep, who: Who) -> VisitStatus:
    """Take the routine a step further, or stop it."""
    routines = backend.live.visits
    if request.action != "install":
        return visit_status(backend.live, await routines.act(name, request.action, who, request.step))
    visit = routines.require_possible(name, request.action, request.step)
    if request.serial is None:
        raise InputError("serial: is missing. Give the serial number of the new analyzer.")
    await _install(backend, visit, request.serial, request.converter_efficiency, who)
    await routines.note_installed(visit, request.serial)
    return visit_status(backend.live, visit)


async def _install(backend: Backend, visit: Visit, serial: str, efficiency: float | None, who: str) -> None:
    """Record the new analyzer from the start of the work, unless it has been entered since then."""
    stored = await backend.writer.read(lambda reader: installations(reader, visit.instrument))
    if any(unit.serial == serial and unit.start >= visit.started for unit in stored):
        # As when the power failed just after it was stored.
        return
    edit = InstallAnalyzer(
        instrument=visit.instrument,
        serial=serial,
        time=visit.adjusted,
        converter_efficiency=efficiency,
        reason=visit.reason or "analyzer swap",
    )
    await backend.apply(edit, who)
