"""Revisions as their users see them: one change for each edit, and whether it was undone.

An edit that annotates one channel twice needs several revision numbers. The `why` of each further one names its part.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from aqdaq.store.records import Revision
from aqdaq.store.station_records import Undo, undone_revisions


@dataclass(frozen=True)
class Change:
    """One edit, or one transaction of the daemon. It took the revisions from `first` to `number`."""

    first: int
    number: int
    time: int
    who: str
    why: str
    #: The number of the change that this one takes back.
    undoes: int | None = None
    #: The number of the undo by which this one is taken back at present.
    undone_by: int | None = None

    @property
    def revisions(self) -> range:
        """All its revision numbers."""
        return range(self.first, self.number + 1)

    @property
    def action(self) -> str:
        """What was done, as in "o3 annotated as invalid"."""
        return self.why.partition(": ")[0]

    @property
    def reason(self) -> str:
        """The reason that its author gave, or else what was done."""
        return self.why.partition(": ")[2] or self.why


def why_of_part(why: str, part: int) -> str:
    """Return the `why` that is stored for one revision of a change. Parts count from 1."""
    return why if part == 1 else f"{why} (part {part})"


def group_changes(revisions: Iterable[Revision], undos: Sequence[Undo]) -> list[Change]:
    """Join the revisions that belong to one change. Both arguments and the result are oldest first."""
    undone = undone_revisions(undos)
    # An undo names each revision of its target, and the last of them is the target's number.
    undoes = {undo.revision: undo.undoes for undo in undos}
    undone_by = {undo.undoes: undo.revision for undo in undos if undo.revision not in undone}
    changes: list[Change] = []
    for revision in revisions:
        number = revision.number
        if changes and _continues(changes[-1], revision):
            changes[-1] = replace(changes[-1], number=number)
            continue
        change = Change(number, number, revision.time, revision.who, revision.why)
        changes.append(replace(change, undoes=undoes.get(number), undone_by=undone_by.get(number)))
    return changes


def _continues(change: Change, revision: Revision) -> bool:
    is_next = revision.number == change.number + 1 and revision.time == change.time
    return is_next and revision.why == why_of_part(change.why, len(change.revisions) + 1)
