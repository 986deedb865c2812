"""The hub's `Editor` and `Controls`: where a station would act, they queue a request for it."""

import asyncio
import json
from dataclasses import asdict, dataclass
from functools import partial
from typing import NoReturn

from fastapi import Request, Response
from fastapi.responses import JSONResponse
from sqlalchemy import Connection

from aqdaq.acquisition.checks.run import CheckKind
from aqdaq.config.station import Station
from aqdaq.config.uplink import Permission
from aqdaq.errors import AqdaqError, InputError, UnknownNameError
from aqdaq.formatting import counted
from aqdaq.hub.context import HubContext
from aqdaq.hub.requests.listing import describe_request
from aqdaq.hub.requests.preview import Trial, try_edit
from aqdaq.hub.requests.queue import StationQueue, find_request, require_accepted
from aqdaq.hub.requests.stand_in import stand_in_station
from aqdaq.hub.requests.wording import in_hub_terms
from aqdaq.metrology.verdict import CheckRole
from aqdaq.processing.edits import AddNote
from aqdaq.processing.edits.base import Edit
from aqdaq.processing.request_policy import request_policy
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.stations import RegisteredStation, station_named
from aqdaq.store.replication.progress import Progress
from aqdaq.timebase import MINUTE, SECOND
from aqdaq.uplink.requests.actions import AcknowledgeAlarm, Action, StartCheck, UndoChange
from aqdaq.uplink.requests.messages import Basis
from aqdaq.web.api.editor import effect_of
from aqdaq.web.common.authenticator import User
from aqdaq.web.views.active_alarms import active_station_alarms

#: An edit may build on this many of the user's latest queued edits. Each is tried again while the station is locked.
_MAX_BUILT_ON = 20
#: A station whose upload is this late may be restarting with a new station file.
_RESTART_LATENESS_MS = range(2 * SECOND, MINUTE)
#: The hub waits this long for such a station before it says that it does not accept a request.
_RESTART_WAIT_S = 8


class HubResponse(Exception):
    """Ends a station's route with the hub's own response, which has another status or more fields than the route's."""

    def __init__(self, response: Response) -> None:
        super().__init__()
        self.response = response


@dataclass(frozen=True)
class HubEditor:
    """Previews or queues what one HTTP request asks of a station. Each method ends by raising `HubResponse`."""

    context: HubContext
    #: The stand-in for the station file.
    station: Station
    user: User
    dry_run: bool
    #: That of the preview which the user saw, if the client has sent it.
    basis: Basis | None

    async def apply(self, edit: Edit) -> NoReturn:
        """Try an edit on the hub's copy, which refuses what the station would. Queue it, unless this is a dry run."""

        def work(connection: Connection) -> Response:
            queue = self._queue(connection)
            action = queue.allowed_action(edit, self.user)
            present_basis = queue.present_basis()
            # An undo is tried by the hub's own revision number, and any other edit as the station will get it.
            tried = action if isinstance(action, Edit) and not isinstance(action, UndoChange) else edit
            trial = self._try(connection, queue, tried)
            if not self.dry_run:
                return self._add(connection, queue, action)
            effect = asdict(effect_of(trial.outcome, dry_run=True))
            effect["notes"] = [in_hub_terms(note) for note in effect["notes"]]
            return JSONResponse(effect | {"basis": str(present_basis), "estimate": trial.is_estimate})

        try:
            response = await self.context.write(work)
        except AqdaqError as error:
            error.args = (in_hub_terms(str(error)),)
            raise
        raise HubResponse(response)

    async def write_note(self, text: str, instrument: str | None) -> NoReturn:
        """Queue a note for the logbook."""
        await self.apply(AddNote(text=text, instrument=instrument))

    async def start_check(
        self, instrument: str, kind: CheckKind, role: CheckRole | None, cylinder: str | None
    ) -> NoReturn:
        """Queue a check that needs nobody on site."""

        def work(connection: Connection) -> Response:
            reader = StationReader(connection, self.station.id)
            require_accepted(reader, "checks")
            kinds_by_instrument = request_policy(reader).instruments
            if instrument not in kinds_by_instrument:
                raise UnknownNameError("instrument", instrument, kinds_by_instrument)
            if cylinder is not None:
                raise InputError("cylinder: a portable cylinder needs a person to connect it. Run that check on site.")
            if kind not in kinds_by_instrument[instrument]:
                raise InputError(
                    f"{instrument} cannot run a {kind} check with nobody on site. See its `checks` in the station file."
                )
            action = StartCheck(instrument=instrument, kind=kind, role=role)
            return self._add(connection, self._queue(connection), action)

        raise HubResponse(await self.context.write(work))

    async def acknowledge(self, kind: str, subject: str, comment: str) -> NoReturn:
        """Queue the acknowledgement of an alarm that is active in the hub's copy."""

        def work(connection: Connection) -> Response:
            reader = StationReader(connection, self.station.id)
            require_accepted(reader, "edits")
            active = {(alarm.kind, alarm.subject): alarm for alarm in active_station_alarms(reader)}
            if (kind, subject) not in active:
                raise UnknownNameError("active alarm", f"{kind} {subject}", map(" ".join, active))
            since = active[kind, subject].since
            action = AcknowledgeAlarm(kind=kind, subject=subject, since=since, comment=comment)
            return self._add(connection, self._queue(connection), action)

        raise HubResponse(await self.context.write(work))

    def _try(self, connection: Connection, queue: StationQueue, edit: Edit) -> Trial:
        """Try an edit on the copy. One that is asked for with no preview may build on the user's queued edits."""
        revision = _last_revision(queue.progress) + queue.revision_shift
        attempt = partial(try_edit, connection, self.station, edit, revision, queue.station_time(), self.user.who)
        try:
            trial = attempt()
        except AqdaqError as error:
            queued = queue.queued_edits(self.user)
            if not queued:
                raise
            if self.dry_run or self.basis:
                error.args = (f"{error} {_queue_note(queued)}",)
                raise
            return attempt(after=queued[-_MAX_BUILT_ON:])
        if self.dry_run:
            queued = queue.queued_edits(self.user)
            if queued:
                trial.outcome.notes.append(_queue_note(queued))
        return trial

    def _queue(self, connection: Connection) -> StationQueue:
        return StationQueue(connection, self.station.id, self.context.now())

    def _add(self, connection: Connection, queue: StationQueue, action: Action) -> Response:
        basis = self.basis or queue.present_basis().model_copy(update={"is_unseen": True})
        number = queue.add(action, self.user, basis)
        entry = describe_request(find_request(connection, queue.station, number, self.context.now()))
        return JSONResponse(asdict(entry), 202, {"Location": entry.url})


async def hub_editor(request: Request, *, dry_run: bool) -> HubEditor:
    """Make the editor for the station that a request's path names.

    Raises:
        UnknownNameError: The hub has no such station.
        HttpError: 403, if the station accepts nothing.
    """
    context: HubContext = request.app.state.hub_context
    permission: Permission = "checks" if request.url.path.endswith("/checks") else "edits"
    await _wait_for_restart(context, request.path_params["station"], permission)

    def read(connection: Connection) -> Station:
        reader = StationReader(connection, station_named(connection, request.path_params["station"]).name)
        if not request_policy(reader).accept:
            require_accepted(reader, permission)
        return stand_in_station(reader)

    station = await context.query(read)
    basis = Basis.parse(request.query_params["basis"]) if "basis" in request.query_params else None
    return HubEditor(context, station, request.state.user, dry_run, basis)


async def _wait_for_restart(context: HubContext, name: str, permission: Permission) -> None:
    """Give a station that lacks the permission, and has only just missed an upload, a moment to send a new policy."""

    def accepts(connection: Connection) -> bool:
        return permission in request_policy(StationReader(connection, name)).accept

    def is_in_doubt(connection: Connection) -> bool:
        return _may_be_restarting(station_named(connection, name), context.now()) and not accepts(connection)

    if not await context.query(is_in_doubt):
        return
    for _ in range(_RESTART_WAIT_S):
        await asyncio.sleep(1)
        if await context.query(accepts):
            return


def _may_be_restarting(station: RegisteredStation, now: int) -> bool:
    if station.heard is None or station.status is None:
        return False
    due = station.heard + json.loads(station.status)["every"]
    return now - due in _RESTART_LATENESS_MS


def _queue_note(queued: list[Edit]) -> str:
    return (
        f"This leaves out {counted(len(queued), 'request')} of yours that the station has yet to answer."
        " If you build on a request, or change the same data, wait until it is done."
    )


def _last_revision(progress: Progress) -> int:
    return progress.cursor.revision if progress.cursor else 0
