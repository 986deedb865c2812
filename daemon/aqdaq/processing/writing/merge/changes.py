"""Copying one change of the newer data: its annotations, records, amended checks or note, or an undo."""

from collections.abc import Sequence

from aqdaq.processing.edits.annotate import rebuild_for_annotation
from aqdaq.processing.edits.undo import UndoRevision
from aqdaq.processing.edits.undo.records import apply_records
from aqdaq.processing.writing.merge.databases import Databases
from aqdaq.store.changes import Change
from aqdaq.store.clock_ranges import is_clock_note
from aqdaq.store.db.change_queries import RecordRow, changes_made_at
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.record_kinds import RECORD_KINDS
from aqdaq.store.records import DAEMON, Annotation


def changes_to_copy(databases: Databases) -> list[Change]:
    """List the newer changes, oldest first, with one for each annotation that has no record of its revision."""
    newer = databases.newer
    changes = newer.changes()
    known = {revision for change in changes for revision in change.revisions}
    for name in newer.series:
        for annotation in newer.annotations(name, with_undone=True):
            revision = annotation.revision
            if revision not in known:
                known.add(revision)
                changes.append(Change(revision, revision, annotation.made, annotation.who, databases.why))
    return sorted(changes, key=lambda change: change.number)


def counterpart(restored: StationReader, change: Change) -> Change | None:
    """Find a newer change among the restored ones, where it may have another number."""
    for old in changes_made_at(restored, change.time):
        if (old.who, old.why) == (change.who, change.why):
            return old
    return None


def missing_annotations(restored: StationReader, annotations: Sequence[Annotation]) -> list[Annotation]:
    """Select those that the restored data lack. One that is there and undone is not missing, and so stays undone."""
    missing = []
    for annotation in annotations:
        if annotation.channel in restored.series and not is_clock_note(annotation):
            stored = restored.annotations(annotation.channel, with_undone=True)
            if _identity(annotation) not in map(_identity, stored):
                missing.append(annotation)
    return missing


def add_annotations(tx: Transaction, annotations: Sequence[Annotation]) -> None:
    """Store annotations of another database, and rebuild what they affect."""
    for annotation in annotations:
        where = (annotation.channel, annotation.start, annotation.end)
        tx.add_annotation(*where, annotation.kind, annotation.reason, annotation.qualifier)
        rebuild_for_annotation(tx, *where, annotation.kind, annotation.qualifier)


def add_records(tx: Transaction, records: Sequence[RecordRow]) -> None:
    """Store records of another database, and bring checks and hours in line with them."""
    for record in records:
        body = RECORD_KINDS[record.kind].model_validate_json(record.body)
        tx.add_record(body, subject=record.subject, time=record.time, reason=record.reason)
    apply_records(tx, records, checks_changed=False)


def copy_undo(databases: Databases, undo: Change, target: Change) -> None:
    """Undo the restored counterpart of `target`, if there is one, and it is not undone yet."""
    restored = databases.restored()
    old = counterpart(restored, target)
    if old is None or old.undone_by is not None or counterpart(restored, undo):
        return
    with databases.revision_as(undo) as tx:
        UndoRevision(revision=old.number, reason=undo.reason).apply(tx, databases.station)
        tx.why = undo.why
    databases.kept.edits += 1


def repeat_later_invalid_marks(databases: Databases, before: Sequence[Annotation]) -> None:
    """Repeat each of the backup's `invalid` marks that an older `valid` was added over, since the last one wins."""
    restored = databases.restored()
    last_of_backup = max((annotation.revision for annotation in before), default=0)
    for later in before:
        in_force = restored.annotations(later.channel)
        added = [mark for mark in in_force if mark.revision > last_of_backup and mark.kind == "valid"]
        is_overruled = any(overlap(later, mark) and later.made > mark.made for mark in added)
        if later.kind == "invalid" and later in in_force and is_overruled:
            with databases.revision(later.who) as tx:
                tx.entered = later.made
                add_annotations(tx, [later])


def overlap(first: Annotation, second: Annotation) -> bool:
    """Tell whether two annotations share some time of one channel."""
    return first.channel == second.channel and first.start < second.end and second.start < first.end


def _identity(annotation: Annotation) -> tuple[object, ...]:
    what = (annotation.start, annotation.end, annotation.kind, annotation.qualifier, annotation.who)
    # The daemon may have found the same in both databases, at different times.
    if annotation.who == DAEMON:
        return what
    return (*what, annotation.made, annotation.reason)
