"""Putting requests into a station's queue, cancelling them, and handing them over."""

import json
import secrets

from sqlalchemy import Connection

from aqdaq.config.uplink import Permission
from aqdaq.errors import AqdaqError
from aqdaq.processing.edits import AddNote
from aqdaq.processing.edits.base import Edit
from aqdaq.processing.edits.undo import UndoRevision
from aqdaq.processing.request_policy import request_policy
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import storable_text
from aqdaq.store.hub import requests
from aqdaq.store.hub.requests import ListedRequest, StoredRequest
from aqdaq.store.hub.stations import RegisteredStation, lock_station, station_named
from aqdaq.store.replication.progress import Progress
from aqdaq.uplink.requests.actions import (
    Action,
    EquipmentEdit,
    UndoChange,
    lifetime_ms,
    not_accepted_text,
    parse_action,
    permission_for,
    require_within_size_limit,
)
from aqdaq.uplink.requests.messages import Answer, Basis, Delivery, Poll, PollReply
from aqdaq.web.api.editor import require_role
from aqdaq.web.common.authenticator import User
from aqdaq.web.common.errors import HttpError

#: These two count the requests of one station.
MAX_QUEUED = 100
MAX_KEPT = 1000
#: These two are characters.
_MAX_SUMMARY = 500
_MAX_WHO = 300


class StationQueue:
    """One station's queue, within a write transaction. Making it locks the station until that ends.

    Raises:
        UnknownNameError: The hub has no such station.
    """

    def __init__(self, connection: Connection, name: str, now: int) -> None:
        self._connection = connection
        self._now = now
        self.station, stored_progress = lock_station(connection, station_named(connection, name).key)
        self.progress = Progress.model_validate_json(stored_progress)

    def add(self, wanted: Edit | Action, user: User, basis: Basis | None = None) -> int:
        """Queue a request, and return its number. It is not tried on the hub's copy first.

        Args:
            wanted: What is asked for. An undo has the hub's revision number.
            user: Who asks.
            basis: That of the preview which the user saw. By default, the hub's copy as it is now.

        Raises:
            HttpError: As `allowed_action` does, or 429 if the queue is full.
            AqdaqError: The request is too large, or the station's data have not arrived yet.
        """
        action = self.allowed_action(wanted, user)
        key = self.station.key
        requests.expire_requests(self._connection, key, self._now)
        if requests.count_queued(self._connection, key) >= MAX_QUEUED:
            raise HttpError(
                429, f"{MAX_QUEUED} requests already wait for {self.station.name}. Cancel some, or wait for its uplink."
            )
        new = StoredRequest(
            station=key,
            number=requests.next_number(self._connection, key),
            uid=secrets.token_hex(16),
            asked=self._now,
            expires=self._now + lifetime_ms(action),
            who=_name_of(user),
            role=user.role,
            summary=storable_text(action.why)[:_MAX_SUMMARY],
            action=_as_json(action),
            basis=str(basis or self.present_basis()),
        )
        requests.add_request(self._connection, new, MAX_KEPT)
        return new.number

    def allowed_action(self, wanted: Edit | Action, user: User) -> Action:
        """Return the action that asks the station for something.

        Raises:
            HttpError: 403, if it is none of the actions, or the user's role or the station does not allow it.
        """
        reader = StationReader(self._connection, self.station.name)
        if isinstance(wanted, UndoRevision):
            require_accepted(reader, "edits")
            wanted = UndoChange.of(wanted, reader)
        if not isinstance(wanted, Action):
            raise HttpError(403, "a hub cannot ask for that. Do it at the station.")
        require_role(user, wanted.required_role)
        require_accepted(reader, permission_for(wanted))
        if isinstance(wanted, EquipmentEdit | AddNote) and wanted.time is None:
            # "Now" means when it was asked for, and not when the station comes to fetch it.
            return wanted.model_copy(update={"time": self.station_time()})
        return wanted

    def queued_edits(self, user: User) -> list[Edit]:
        """Return the edits that a user has asked for and the station has not answered, oldest first."""
        queued = requests.list_requests(
            self._connection, self._now, key=self.station.key, state="queued", limit=MAX_QUEUED
        )
        own = [listed.stored for listed in reversed(queued) if listed.stored.who == _name_of(user)]
        actions = [parse_action(stored.action) for stored in own]
        return [action for action in actions if isinstance(action, Edit)]

    def present_basis(self) -> Basis:
        """Return how far the hub's copy has come.

        Raises:
            AqdaqError: The station has not completed an upload yet.
        """
        if not self.progress.trail:
            raise AqdaqError(f"the hub is still receiving the data of {self.station.name}. Ask again when it has all.")
        checkpoint = self.progress.trail[-1]
        return Basis(
            revision=checkpoint.station_revision,
            mark=checkpoint.mark,
            station_time=_time_at_last_upload(self.station),
            shift=self.revision_shift,
        )

    @property
    def revision_shift(self) -> int:
        """What the hub adds to the station's revision numbers at present."""
        return self.progress.loss.shift if self.progress.loss else 0

    def cancel(self, number: int, user: User) -> None:
        """Cancel a request that the station has not fetched.

        Raises:
            HttpError: 404 if there is no such request, or 403 if the user's role could not have made it.
            AqdaqError: It is too late.
        """
        listed = find_request(self._connection, self.station, number, self._now)
        stored = listed.stored
        require_role(user, parse_action(stored.action).required_role)
        if listed.state != "queued":
            raise AqdaqError(f"request {number} is {listed.state} already, so there is nothing to cancel.")
        if stored.fetched is not None:
            raise AqdaqError(f"{self.station.name} has fetched request {number}. Wait for its answer, then undo it.")
        answer = Answer.not_done(stored.uid, "refused", f"cancelled by {user.who}.").model_dump_json()
        requests.change_request(self._connection, stored, state="refused", settled=self._now, answer=answer)

    def exchange(self, poll: Poll) -> PollReply:
        """Take the station's answer, and hand over the next request. A poll that is repeated or late does no harm."""
        key = self.station.key
        if poll.follows != self.progress.cursor:
            return PollReply(request=None)
        requests.expire_requests(self._connection, key, self._now)
        oldest = requests.oldest_open_request(self._connection, key)
        if oldest and poll.answer and poll.answer.uid == oldest.uid:
            self._settle(oldest, poll.answer)
            oldest = requests.oldest_open_request(self._connection, key)
        if oldest is None:
            return PollReply(request=None)

        if oldest.fetched is None and oldest.state == "queued":
            requests.change_request(self._connection, oldest, fetched=self._now)
        basis = Basis.parse(oldest.basis)
        delivery = Delivery(
            uid=oldest.uid,
            who=oldest.who,
            role=oldest.role,
            action=oldest.action,
            basis=basis,
            is_withdrawn=oldest.state != "queued" or self._now >= oldest.expires,
            has_lost_history=basis.shift != self.revision_shift,
        )
        return PollReply(request=delivery)

    def _settle(self, stored: StoredRequest, answer: Answer) -> None:
        if stored.state != "queued" and answer.state == "expired":
            # The station confirms that it never had it.
            requests.change_request(self._connection, stored, is_open=False)
            return
        if answer.revision is not None and self.progress.loss:
            answer = answer.model_copy(update={"revision": self.progress.loss.hub_revision(answer.revision)})
        outcome = {"state": answer.state, "answer": answer.model_dump_json()}
        requests.change_request(self._connection, stored, is_open=False, settled=self._now, **outcome)

    def station_time(self) -> int:
        """Return what the station's clock says now, going by its last upload."""
        since_upload_ms = self._now - (self.station.heard or self._now)
        return _time_at_last_upload(self.station) + max(0, since_upload_ms)


def require_accepted(reader: StationReader, permission: Permission) -> None:
    """Raise a 403 error unless the station has said that it accepts such requests."""
    if permission not in request_policy(reader).accept:
        raise HttpError(403, not_accepted_text(reader.station, permission))


def find_request(connection: Connection, station: RegisteredStation, number: int, now: int) -> ListedRequest:
    """Return one of a station's requests, or raise a 404 error."""
    found = requests.list_requests(connection, now, key=station.key, number=number)
    if not found:
        raise HttpError(404, f"{station.name} has no request {number}. The hub keeps the newest {MAX_KEPT}.")
    return found[0]


def _name_of(user: User) -> str:
    return storable_text(user.who)[:_MAX_WHO]


def _time_at_last_upload(station: RegisteredStation) -> int:
    time: int = json.loads(station.status)["time"] if station.status else station.added
    return time


def _as_json(action: Action) -> str:
    # Without the defaults, so that a station of an earlier release takes whatever uses no newer field.
    fields = action.model_dump(mode="json", exclude_defaults=True) | {"edit": action.edit}
    text = json.dumps(fields, ensure_ascii=False)
    require_within_size_limit(text)
    return text
