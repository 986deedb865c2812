"""Putting back the checks that a change added, amended or removed."""

from dataclasses import dataclass, fields, replace

from aqdaq.processing.edits.undo.contents import Reversal
from aqdaq.processing.rebuild import rebuild_hours_around_checks, time_ranges
from aqdaq.store.db.change_queries import CheckStep, check_histories, revisions_that_logged
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check, with_verdict
from aqdaq.timebase import format_time

#: These follow from a check's other fields and from the annotations.
_DERIVED_FIELDS = {"verdict", "reason", "in_invalid_range"}
#: The kinds of logbook line of the edits that change checks themselves, and not through annotations or records.
_CHANGES_CHECKS = {"check-amended", "import", "import-withdrawn", "recompute"}


@dataclass(frozen=True)
class CheckUpdate:
    """A check to store, or to remove."""

    check: Check
    removes: bool = False


def plan_check_updates(reader: StationReader, reversal: Reversal) -> list[CheckUpdate]:
    """Work out how the checks must change. Only the fields that the original change set are put back.

    Raises:
        InputError: A later revision has changed the same fields, or has amended, removed or replaced the check.
    """
    original = reversal.original
    if original.records or not original.logged & _CHANGES_CHECKS:
        # What a cylinder's record did to checks is worked out anew from the records in force.
        return []
    in_force = {revision for change in reversal.later for revision in change.revisions}
    last = original.change.number
    amendments = revisions_that_logged(reader, "check-amended", last) - revisions_that_logged(reader, "cylinder", last)
    updates = []
    for history in check_histories(reader, original.change.revisions):
        own = [step for step in history if step.revision in original.change.revisions]
        goal = own[0].before if reversal.takes_back else own[-1].after
        expected = own[-1].after if reversal.takes_back else own[0].before
        names = _differing_fields(goal, expected)
        if goal and expected and not names:
            continue

        check = goal or expected
        assert check is not None
        subject = f"the check of {check.channel} at {format_time(check.time, reader.utc_offset)}"
        for step in reversed(history):
            is_conflict = step.revision in amendments or names & _differing_fields(step.before, step.after)
            if step.revision in in_force and is_conflict:
                raise reversal.blocked_by(step.revision, f"has since changed {subject}")
        if not _is_as_expected(history[-1].after, expected, names):
            raise reversal.blocked_by(history[-1].revision, f"has since changed {subject}")
        updates.append(_update(history, goal, names))
    return updates


def apply_check_updates(tx: Transaction, updates: list[CheckUpdate]) -> None:
    """Store and remove the checks, and rebuild the hours that they correct."""
    for update in updates:
        if update.removes:
            tx.remove_check(update.check.channel, update.check.time)
        else:
            tx.put_check(update.check)
    rebuild_hours_around_checks(tx, time_ranges(update.check for update in updates))


def _differing_fields(one: Check | None, other: Check | None) -> set[str]:
    if one is None or other is None:
        return set()
    names = {field.name for field in fields(Check)} - _DERIVED_FIELDS
    return {name for name in names if getattr(one, name) != getattr(other, name)}


def _is_as_expected(current: Check | None, expected: Check | None, names: set[str]) -> bool:
    if current is None or expected is None:
        return current is expected
    return not _differing_fields(current, expected) & {"imported_by", *names}


def _update(history: list[CheckStep], goal: Check | None, names: set[str]) -> CheckUpdate:
    current = history[-1].after
    if goal is None:
        assert current is not None
        return CheckUpdate(current, removes=True)
    if current is None:
        # It comes back as it was when it was last removed, with any amendments that it had by then.
        versions = [step.after for step in history if step.after and step.after.imported_by == goal.imported_by]
        return CheckUpdate(versions[-1])
    return CheckUpdate(with_verdict(replace(current, **{name: getattr(goal, name) for name in names})))
