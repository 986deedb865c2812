"""How a route acts on the running station, where a hub may ask for the same: checks, alarms and notes."""

from dataclasses import dataclass
from typing import Annotated, Any, Protocol

from fastapi import Depends, Request

from aqdaq.acquisition.checks.run import CheckKind
from aqdaq.acquisition.status import describe_run
from aqdaq.metrology.verdict import CheckRole
from aqdaq.processing.edits.note import note_subject
from aqdaq.web.common.daemon_protocol import Backend, Who


class Controls(Protocol):
    """Acts in the name of one request's user. A hub serves each route that takes a `ControlsDep`, as for `Editor`."""

    async def start_check(
        self, instrument: str, kind: CheckKind, role: CheckRole | None, cylinder: str | None
    ) -> dict[str, Any]:
        """Start a check, perhaps with a portable `cylinder`, and describe it."""

    async def acknowledge(self, kind: str, subject: str, comment: str) -> dict[str, Any]:
        """Acknowledge an active alarm, and describe it."""

    async def write_note(self, text: str, instrument: str | None) -> None:
        """Add a note to the logbook, about an instrument or else the station."""


@dataclass(frozen=True)
class _StationControls:
    backend: Backend
    who: str

    async def start_check(
        self, instrument: str, kind: CheckKind, role: CheckRole | None, cylinder: str | None
    ) -> dict[str, Any]:
        sequencer = self.backend.live.sequencer
        run = sequencer.launch(sequencer.plan(instrument, self.who, kind, role, cylinder))
        return describe_run(run, self.backend.station)

    async def acknowledge(self, kind: str, subject: str, comment: str) -> dict[str, Any]:
        alarm = await self.backend.alarms.acknowledge(kind, subject, self.who, comment)
        return self.backend.alarms.describe(self.backend.station, [alarm])[0]

    async def write_note(self, text: str, instrument: str | None) -> None:
        self.backend.live.context.logbook.write("note", note_subject(self.backend.station, instrument), text, self.who)


async def controls_for(request: Request, who: Who) -> Controls:
    """Return the controls of a request: those of the running station, unless the application is a hub's."""
    if hub_editor := getattr(request.app.state, "hub_editor", None):
        controls: Controls = await hub_editor(request, dry_run=False)
        return controls
    return _StationControls(request.app.state.backend, who)


ControlsDep = Annotated[Controls, Depends(controls_for)]
