"""Carries out a hub's requests at the station, each at most once.

An edit's answer is stored in the edit's own transaction. A check or an acknowledgement has none, so its attempt is
noted in `state.json` first. That note also outlives a restore of the database.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import cast, get_args

from aqdaq.acquisition.checks.sequencer import Sequencer
from aqdaq.alarms.manager import AlarmManager
from aqdaq.config.instruments import MANUAL
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, BusyError, InputError
from aqdaq.processing.edits.base import Edit, Outcome
from aqdaq.processing.writing.writer import Writer
from aqdaq.sanitize import one_line
from aqdaq.store.db.accounts import Role, role_includes
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.store.db.request_answers import store_answer, stored_answer
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.open import Store
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import MINUTE, SECOND
from aqdaq.uplink.requests import staleness
from aqdaq.uplink.requests.actions import (
    CHECK_LIFETIME_MS,
    AcknowledgeAlarm,
    Action,
    StartCheck,
    not_accepted_text,
    parse_action,
    permission_for,
)
from aqdaq.uplink.requests.messages import Answer, Basis, Delivery

log = logging.getLogger(__name__)

#: An edit that a stop interrupts is rolled back, and is tried this often. It may be what stops the daemon.
MAX_EDIT_ATTEMPTS = 3
#: `state.json` has the attempts of this many of the latest requests.
MAX_NOTED_REQUESTS = 100
#: A clock may be corrected backwards by this much without the age of a request being in doubt.
CLOCK_TOLERANCE_MS = MINUTE

_SECTION = "requests"
_UNCERTAIN = (
    "the station was stopped or restored while it had this request, and does not risk carrying it out twice."
    " See in its logbook whether it took effect, and ask again if it did not."
)


@dataclass(frozen=True)
class RunningStation:
    """The parts of the daemon that requests act on."""

    writer: Writer
    #: Applies an edit in a person's name, as for the console.
    apply: Callable[[Edit, str], Awaitable[Outcome]]
    sequencer: Sequencer
    alarms: AlarmManager
    state_file: StateFile
    logbook: Logbook
    now: Callable[[], int]


class _RequestedEdit(Edit):
    """Applies an edit if its data are as they were previewed, and stores the answer with it."""

    uid: str
    basis: Basis
    requested: Edit

    @property
    def why(self) -> str:
        return self.requested.why

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        revision_before = tx.revision - 1
        changed = staleness.changed_since(tx, self.basis, tx.who)
        outcome = self.requested.apply(tx, station)
        staleness.require_no_overlap(changed, staleness.footprint_of_edit(tx, revision_before), tx.utc_offset)
        store_answer(tx, self.uid, Answer.of_edit(self.uid, outcome).model_dump_json())
        return outcome


class _NotNowError(AqdaqError):
    """Nothing is done, and the request stays queued."""


class RequestRunner:
    """Answers one request at a time. It trusts nothing that the hub sends."""

    def __init__(self, parts: RunningStation) -> None:
        self._parts = parts
        #: When the hub last had nothing for this station, on the event loop's clock. Any request is younger than that.
        self._queue_empty_at_s: float | None = None

    def note_empty_queue(self) -> None:
        """Record that the hub has just said that no request waits."""
        self._queue_empty_at_s = asyncio.get_running_loop().time()

    async def answer(self, delivery: Delivery) -> Answer:
        """Carry a request out or refuse it. One that has been answered before gets the same answer again.

        Raises:
            AqdaqError: The database or the state file cannot be written, so the request has to wait.
        """
        writer = self._parts.writer
        # Through the writer, which may still be busy with this very request for an upload that was cancelled.
        stored = await writer.write(partial(_read_answer, delivery.uid))
        if stored is not None:
            return Answer.model_validate_json(stored)

        try:
            answer = await self._carry_out(delivery)
        except _NotNowError:
            raise
        except AqdaqError as error:
            answer = Answer.not_done(delivery.uid, "refused", str(error))
        except Exception:
            log.exception("a request from the hub failed")
            answer = Answer.not_done(delivery.uid, "refused", "it failed at the station, whose log has the details.")
        stored = await writer.write(partial(_keep_first_answer, answer))
        answer = Answer.model_validate_json(stored)
        if answer.state != "done" and not delivery.is_withdrawn:
            self._parts.logbook.write("request", "hub", f"{answer.state}: {answer.reason}", _author(delivery))
        return answer

    async def _carry_out(self, delivery: Delivery) -> Answer:
        uid = delivery.uid
        attempts = self._noted_attempts().get(uid, 0)
        if attempts >= MAX_EDIT_ATTEMPTS:
            return Answer.not_done(uid, "refused", _UNCERTAIN)
        if delivery.is_withdrawn:
            return Answer.not_done(uid, "expired", "the station did not get it in time.")
        if delivery.has_lost_history:
            return Answer.not_done(uid, "refused", _UNCERTAIN)

        action = parse_action(delivery.action)
        self._require_allowed(action, delivery.role)
        if isinstance(action, Edit):
            return await self._apply(action, delivery, attempts)
        if isinstance(action, StartCheck) and not self._is_recent(delivery.basis):
            reason = "the station was out of touch for too long to know that the check is still wanted. Ask again."
            return Answer.not_done(uid, "expired", reason)
        await self._note_attempts(uid, MAX_EDIT_ATTEMPTS)
        if isinstance(action, StartCheck):
            return Answer.done(uid, self._start_check(action, _author(delivery)))
        return Answer.done(uid, await self._acknowledge(action, _author(delivery)))

    def _require_allowed(self, action: Action, role: str) -> None:
        station = self._parts.writer.station
        permission = permission_for(action)
        if not station.file.uplink or permission not in station.file.uplink.accept:
            raise InputError(not_accepted_text(station.id, permission))
        if role not in get_args(Role) or not role_includes(cast(Role, role), action.required_role):
            raise InputError(f"this needs the role {action.required_role}, and was asked for with the role {role}.")

    async def _apply(self, edit: Edit, delivery: Delivery, attempts: int) -> Answer:
        uid = delivery.uid
        await self._note_attempts(uid, attempts + 1)
        try:
            requested = _RequestedEdit(uid=uid, basis=delivery.basis, requested=edit)
            outcome = await self._parts.apply(requested, _author(delivery))
        except (DatabaseUnavailableError, BusyError, OSError) as error:
            await self._note_attempts(uid, attempts)
            raise _NotNowError(f"a request from the hub has to wait: {error}") from error
        await self._note_attempts(uid, MAX_EDIT_ATTEMPTS)
        return Answer.of_edit(uid, outcome)

    def _is_recent(self, basis: Basis) -> bool:
        """Tell whether a check was surely asked for lately. The hub has said so, but its clock may be wrong."""
        uplink = self._parts.writer.station.file.uplink
        # Both measures count from the upload before the request, and so are longer than its age by up to one period.
        limit_ms = CHECK_LIFETIME_MS + (uplink.every if uplink else 0)
        if not -CLOCK_TOLERANCE_MS <= self._parts.now() - basis.station_time <= limit_ms:
            return False
        if self._queue_empty_at_s is None:
            return True
        return asyncio.get_running_loop().time() - self._queue_empty_at_s <= limit_ms / SECOND

    def _start_check(self, action: StartCheck, who: str) -> str:
        sequencer = self._parts.sequencer
        run = sequencer.plan(action.instrument, who, action.kind, action.role)
        if run.source == MANUAL:
            raise InputError(f"this check of {action.instrument} needs a person to connect its gases. Run it on site.")
        sequencer.launch(run)
        return f"The {action.why} has started. Its result will be among the station's checks."

    async def _acknowledge(self, action: AcknowledgeAlarm, who: str) -> str:
        alarms = self._parts.alarms
        occurrences = [(alarm.kind, alarm.subject, alarm.since) for alarm in alarms.active()]
        if (action.kind, action.subject, action.since) not in occurrences:
            raise InputError(f"that {action.kind} alarm of {action.subject} has cleared since.")
        await alarms.acknowledge(action.kind, action.subject, who, action.comment)
        return f"The {action.kind} alarm of {action.subject} is acknowledged."

    def _noted_attempts(self) -> dict[str, int]:
        return dict(self._parts.state_file.get(_SECTION, "attempts") or [])

    async def _note_attempts(self, uid: str, attempts: int) -> None:
        """Make a request's count of attempts durable. `MAX_EDIT_ATTEMPTS` says that it must never be tried again."""
        state_file = self._parts.state_file
        before = self._noted_attempts()
        # A list of pairs, because the file sorts the keys of a mapping.
        state_file.put(_SECTION, "attempts", list((before | {uid: attempts}).items())[-MAX_NOTED_REQUESTS:])
        try:
            await asyncio.to_thread(state_file.save)
        except OSError as error:
            state_file.put(_SECTION, "attempts", list(before.items()))
            raise _NotNowError(f"a request from the hub has to wait: state.json: {error.strerror}.") from error


def _author(delivery: Delivery) -> str:
    """Name the person in a way that no account of the station, and not the daemon itself, can be taken for."""
    return f"{one_line(delivery.who)} at the hub"


def _read_answer(uid: str, store: Store) -> str | None:
    with store.reader() as reader:
        return stored_answer(reader, uid)


def _keep_first_answer(answer: Answer, store: Store) -> str:
    """Store an answer, unless the request's edit has stored one. Return the one that counts, as JSON."""
    with store.reader() as reader:
        text = stored_answer(reader, answer.uid)
        if text is None:
            text = answer.model_dump_json()
            store_answer(reader, answer.uid, text)
    return text
