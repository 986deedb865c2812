"""What a change stored, and whether that is of a kind that can be undone."""

import hashlib
from dataclasses import dataclass
from typing import Self

from aqdaq.errors import InputError
from aqdaq.processing.settings_history import FILE_CHANGED
from aqdaq.store.changes import Change
from aqdaq.store.db.change_queries import RecordRow, events_of, records_of
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import DAEMON, Annotation
from aqdaq.store.review_records import LateReadings, LevelSet

#: The `why` of an adjustment that the daemon saw in an analyzer's coefficients starts with this.
SEEN_ADJUSTMENT = "adjustment seen on"

_SETTINGS_ADVICE = "It applied the station file. Put the file back as it was, and run `aqdaq reload`."
#: What to do instead of an undo, by the kind of logbook line that the change wrote.
_INSTEAD_OF_UNDO = {
    "restore": "To go back, restore the copy that it saved of the data that it replaced. The logbook names that file.",
    "salvage": "To go back, restore a backup.",
    "settings": _SETTINGS_ADVICE,
    "clock-range": "It says when the clock was wrong. See `aqdaq clock accept` and `aqdaq annotate`.",
}
#: The kinds of logbook line of the edits that store no annotation and no record.
_UNDOABLE_LINES = {"check-amended", "import", "import-withdrawn", "recompute", "note"}


@dataclass(frozen=True)
class Contents:
    """What a change stored, whether or not it is undone at present."""

    change: Change
    annotations: list[Annotation]
    records: list[RecordRow]
    #: The kinds of the logbook lines that it wrote.
    logged: frozenset[str]

    @classmethod
    def read(cls, reader: StationReader, change: Change) -> Self:
        """Read the contents of a change."""
        annotations = [
            annotation
            for name in reader.series
            for annotation in reader.annotations(name, with_undone=True)
            if annotation.revision in change.revisions
        ]
        logged = frozenset(event.kind for event in events_of(reader, change.revisions))
        # The lock on a signed month writes those about late readings, within any change.
        records = [record for record in records_of(reader, change.revisions) if record.kind != LateReadings.kind]
        return cls(change, annotations, records, logged)


@dataclass(frozen=True)
class Reversal:
    """What an undo does: it takes the `original` change back, or puts it in force again."""

    #: The change that the user named. It is the original, or an undo of it, or an undo of such an undo.
    target: Change
    original: Contents
    takes_back: bool
    #: The changes after the original that are in force, other than undos.
    later: list[Change]
    #: Every change, by each of its revision numbers.
    by_revision: dict[int, Change]

    def blocked_by(self, revision: int, cause: str) -> InputError:
        """Make the refusal for a later revision that depends on the target. `cause` says how, as in "amended it"."""
        blocker = f"revision {revision}"
        if change := self.by_revision.get(revision):
            blocker = f"revision {change.number} ({change.action}, by {change.who})"
        return InputError(
            f"revision {self.target.number} cannot be undone, because {blocker} {cause}."
            " Undo that one first. Nothing is changed."
        )


def original_of(change: Change, by_revision: dict[int, Change]) -> Change:
    """Follow a chain of undos back to the change that began it, or raise `InputError` if that one's record is lost."""
    while change.undoes is not None:
        if change.undoes not in by_revision:
            raise InputError(f"revision {change.number} undid revision {change.undoes}, whose record is lost.")
        change = by_revision[change.undoes]
    return change


def undo_event_id(target: Change) -> str:
    """Return the id of the logbook line of an undo. If the undo's record is lost, a salvage finds its target so."""
    return hashlib.sha256(f"{target.time} {target.why}".encode()).hexdigest()[:16]


def is_routine(change: Change) -> bool:
    """Tell whether a change is the daemon's ordinary work, such as correcting hours by a new check."""
    return change.who == DAEMON and change.undoes is None and not change.why.startswith(SEEN_ADJUSTMENT)


def why_not_undoable(reader: StationReader, change: Change) -> str | None:
    """Say why a change of this kind cannot be undone, and what to do instead. Return None if it can be.

    A later change or a signed month may still stand in the way.
    """
    if change.undone_by is not None:
        return f"It is already undone. To put it in force again, undo revision {change.undone_by}."
    if change.undoes is not None:
        return None
    if change.why == FILE_CHANGED:
        return _SETTINGS_ADVICE
    if is_routine(change):
        return "aqdaq made it by itself. Use `aqdaq annotate` for readings, and `aqdaq amend-check` for a check."
    contents = Contents.read(reader, change)
    for kind, advice in _INSTEAD_OF_UNDO.items():
        if kind in contents.logged:
            return advice
    if any(record.kind == LevelSet.kind for record in contents.records):
        return "Use `aqdaq reopen` to take a sign-off back, and `aqdaq sign-off` to sign a month again."
    if not (contents.annotations or contents.records or contents.logged & _UNDOABLE_LINES):
        return "It stored no data, so there is nothing to take back."
    return None
