"""The list of changes, as `aqdaq revisions`, the API and the console show it."""

from dataclasses import dataclass

from aqdaq.processing.edits.undo.contents import why_not_undoable
from aqdaq.store.changes import Change
from aqdaq.store.db.change_queries import events_of
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import format_time

MAX_DETAILS = 4


@dataclass(frozen=True)
class ChangeEntry:
    """A change to stored data: when, by whom and why. `why` is its `action` and its `reason` in one text.

    `undoes` and `undone_by` are revision numbers. A later change or a signed month may still refuse an undo of a
    change that `is_undoable`.
    """

    revision: int
    time: str
    who: str
    reason: str
    action: str
    why: str
    #: The first lines that it wrote in the logbook, which give its ranges and values.
    details: list[str]
    undoes: int | None
    undone_by: int | None
    is_undoable: bool


def describe_change(reader: StationReader, change: Change) -> ChangeEntry:
    """Make the entry of a change, with its time in ISO 8601."""
    events = [event for event in events_of(reader, change.revisions) if event.kind != "undo"]
    details = [f"{event.subject} {event.text.removesuffix(f': {change.reason}')}".strip() for event in events]
    if len(details) > MAX_DETAILS:
        details[MAX_DETAILS - 1 :] = [f"and {len(details) - MAX_DETAILS + 1} more lines in the logbook"]
    return ChangeEntry(
        revision=change.number,
        time=format_time(change.time, reader.utc_offset),
        who=change.who,
        reason=change.reason,
        action=change.action,
        why=change.why,
        details=details,
        undoes=change.undoes,
        undone_by=change.undone_by,
        is_undoable=why_not_undoable(reader, change) is None,
    )
