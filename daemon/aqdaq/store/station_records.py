"""The station's record: dated facts that people enter, such as which analyzer is in place or who signed a month off.

Records are only ever added. A correction is a later record, and an undo is a record that names a revision.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict

#: The kind of the records that take a revision back.
UNDO = "undo"
#: Marks a logbook line or a reason whose revision is taken back.
UNDONE_PREFIX = "[undone] "


class RecordBody(BaseModel):
    """What a record says. Each kind of record is a subclass, and is listed in `record_kinds`.

    A body holds no revision number and no series id, because a hub has its own.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    #: The name under which such records are stored. It never changes.
    kind: ClassVar[str]


Body = TypeVar("Body", bound=RecordBody)


@dataclass(frozen=True)
class Record(Generic[Body]):
    """A stored record. Times are milliseconds since 1970."""

    body: Body
    #: The instrument, channel or cylinder that it is about.
    subject: str
    #: From when it applies. That is before `made` if it was entered late.
    time: int
    reason: str
    who: str
    made: int
    revision: int


class UndoBody(RecordBody):
    """Names the revision that an undo takes back in a way that a hub also knows: by this, and by the record's time."""

    kind: ClassVar[str] = UNDO
    why: str


@dataclass(frozen=True)
class Undo:
    """The revision `revision` took back the revision `undoes`."""

    revision: int
    undoes: int
    reason: str
    who: str
    made: int


def undone_revisions(undos: Iterable[Undo]) -> frozenset[int]:
    """Return the revisions that are taken back. Undoing an undo puts its revision in force again."""
    undone: set[int] = set()
    for undo in sorted(undos, key=lambda undo: undo.revision, reverse=True):
        if undo.revision not in undone:
            undone.add(undo.undoes)
    return frozenset(undone)
