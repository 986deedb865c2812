"""The fixed set of things that a hub can ask of a station.

None of them names a file, changes the station file or runs a command. Imports and `recompute` are not among them.
"""

import hashlib
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from aqdaq.acquisition.checks.run import CheckKind
from aqdaq.config.station import Station
from aqdaq.config.uplink import Permission
from aqdaq.errors import InputError
from aqdaq.metrology.verdict import CheckRole
from aqdaq.processing.edits import (
    AddCylinder,
    AddNote,
    AmendCheck,
    AmendCylinder,
    Annotate,
    ChangeCylinder,
    ConnectCylinder,
    InstallAnalyzer,
    SetConverter,
)
from aqdaq.processing.edits.base import MAX_REASON, Edit, Outcome, Reason, Time
from aqdaq.processing.edits.undo import UndoRevision
from aqdaq.reports.review.edits import Reopen, Settle, SignOff
from aqdaq.store.changes import Change
from aqdaq.store.db.accounts import Role
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.timebase import DAY, MINUTE

#: The size of an action as JSON.
MAX_ACTION_BYTES = 16 * 1024
#: A request expires if the station has not fetched it within this time.
CHECK_LIFETIME_MS = 30 * MINUTE
EDIT_LIFETIME_MS = 7 * DAY

_Name = Annotated[str, Field(min_length=1, max_length=300)]


class _Control(BaseModel):
    """An action on the running station. It has no transaction."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @property
    def required_role(self) -> Role:
        """The lowest role whose accounts may ask for this."""
        return "operator"


class StartCheck(_Control):
    """Starts a check whose gases the station selects by itself."""

    edit: Literal["start-check"] = "start-check"
    instrument: _Name
    kind: CheckKind = "zero-span"
    role: CheckRole | None = None

    @property
    def why(self) -> str:
        """Describe it, for the list of requests."""
        return f"{self.kind} check of {self.instrument}"


class AcknowledgeAlarm(_Control):
    """Acknowledges the occurrence of an alarm that began at `since`, and no later one."""

    edit: Literal["acknowledge-alarm"] = "acknowledge-alarm"
    kind: _Name
    subject: _Name
    since: Time
    comment: Annotated[str, Field(max_length=MAX_REASON)] = ""

    @property
    def why(self) -> str:
        """Describe it, for the list of requests."""
        what = f"{self.kind} alarm of {self.subject} acknowledged"
        return f"{what}: {self.comment}" if self.comment else what


class UndoChange(Edit):
    """An undo that names its target by time and content. After a restore, hub and station have different numbers."""

    edit: Literal["undo-change"] = "undo-change"
    time: Time
    #: A hash of the target's author and description.
    digest: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    #: How many earlier changes have the same time and digest.
    earlier: Annotated[int, Field(ge=0, le=1 << 30)]
    #: What the target did, for the list of requests.
    action: Annotated[str, Field(max_length=300)]
    reason: Reason

    @classmethod
    def of(cls, undo: UndoRevision, reader: StationReader) -> Self:
        """Name the target of an undo that has the revision numbers of `reader`.

        Raises:
            InputError: There is no such revision.
        """
        changes = reader.changes()
        target = next((change for change in changes if undo.revision in change.revisions), None)
        if target is None:
            raise InputError(f"there is no change with the revision number {undo.revision}.")
        digest = _digest(target)
        earlier = _alike(changes, target.time, digest).index(target)
        return cls(time=target.time, digest=digest, earlier=earlier, action=target.action[:300], reason=undo.reason)

    @property
    def why(self) -> str:
        return f"undone ({self.action}): {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        alike = _alike(tx.changes(), self.time, self.digest)
        if self.earlier >= len(alike):
            raise InputError(
                f"the station does not have that change ({self.action}). It was lost when the database was restored."
            )
        return UndoRevision(revision=alike[self.earlier].number, reason=self.reason).apply(tx, station)


def _digest(change: Change) -> str:
    return hashlib.sha256(f"{change.who}\n{change.why}".encode()).hexdigest()


def _alike(changes: list[Change], time: int, digest: str) -> list[Change]:
    return [change for change in changes if change.time == time and _digest(change) == digest]


EquipmentEdit = ConnectCylinder | ChangeCylinder | InstallAnalyzer | SetConverter
Action = (
    Annotate
    | AmendCheck
    | AddNote
    | UndoChange
    | AddCylinder
    | AmendCylinder
    | EquipmentEdit
    | Settle
    | SignOff
    | Reopen
    | StartCheck
    | AcknowledgeAlarm
)


def permission_for(action: Action) -> Permission:
    """Return the entry of `uplink.accept` that an action needs."""
    return "checks" if isinstance(action, StartCheck) else "edits"


def lifetime_ms(action: Action) -> int:
    """Return how long a request for this action may wait for its station."""
    return CHECK_LIFETIME_MS if isinstance(action, StartCheck) else EDIT_LIFETIME_MS


def not_accepted_text(station: str, permission: Permission) -> str:
    """Say that a station does not take such requests, and what would change that."""
    return (
        f'{station} does not accept {permission} from the hub. To allow them, add "{permission}" to uplink.accept in'
        " its station file, and reload it."
    )


def require_within_size_limit(text: str) -> None:
    """Raise `InputError` if the JSON of an action exceeds `MAX_ACTION_BYTES`."""
    if len(text.encode()) > MAX_ACTION_BYTES:
        raise InputError(f"the request is larger than {MAX_ACTION_BYTES // 1024} kB. Ask for less at once.")


def parse_action(text: str) -> Action:
    """Validate the JSON of an action.

    Raises:
        InputError: It is too large, or is not one of the actions.
    """
    require_within_size_limit(text)
    try:
        return _adapter().validate_json(text)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        if first["type"] == "union_tag_invalid":
            cause = "a hub cannot ask for that"
        else:
            place = ".".join(map(str, first["loc"]))[:200] or "the request"
            cause = f"{place}: {first['msg'].removeprefix('Value error, ')[:300].rstrip('.')}"
        raise InputError(f"{cause}. If the hub runs a newer release than the station, upgrade the station.") from None


@cache
def _adapter() -> TypeAdapter[Action]:
    return TypeAdapter(Annotated[Action, Field(discriminator="edit")])
