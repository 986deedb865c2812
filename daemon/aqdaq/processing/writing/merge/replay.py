"""The order of a merge. People's changes are made again one by one, as they were first made."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from aqdaq.errors import InputError, SignedMonthError
from aqdaq.formatting import minute_text
from aqdaq.processing.edits.clock_ranges import copy_clock_ranges
from aqdaq.processing.edits.undo.contents import SEEN_ADJUSTMENT, Contents, original_of
from aqdaq.processing.settings_history import apply_station_file
from aqdaq.processing.writing.ingest import ingest_batch
from aqdaq.processing.writing.merge import changes
from aqdaq.processing.writing.merge.checks_and_imports import ChecksAndImports
from aqdaq.processing.writing.merge.databases import Databases
from aqdaq.processing.writing.merge.measurements import copy_measured_readings, copy_settings
from aqdaq.processing.writing.merge.sign_offs import copy_levels, missing_levels
from aqdaq.store.changes import Change
from aqdaq.store.db.change_queries import SettingsRange, revisions_that_logged, settings_of
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.record_kinds import RECORD_KINDS
from aqdaq.store.records import DAEMON, Annotation
from aqdaq.store.review_records import LevelSet
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY


def keep_all(databases: Databases, since: int) -> None:
    """Add the measured readings, alarms and logbook lines from `since` on, and the checks and changes of any time."""
    newer = databases.newer
    with databases.revision() as tx:
        # First, so that they apply to the restored readings alone. The newer ones come with their flags.
        clock_ranges = copy_clock_ranges(newer, tx)
    # A backup that was made by a clock that was ahead is older than its date says.
    since = min([since, *(clock_range.found - DAY for clock_range in clock_ranges)])
    with databases.revision() as tx:
        copy_settings(databases, tx)
    with databases.revision() as tx:
        apply_station_file(tx, databases.station)

    marks_of_backup = _annotations(databases.restored())
    checks = ChecksAndImports(databases)
    to_copy = changes.changes_to_copy(databases)
    by_number = {change.number: change for change in to_copy}
    # These go before the readings, in which the daemon would otherwise find them anew.
    seen = [change for change in to_copy if change.who == DAEMON and change.why.startswith(SEEN_ADJUSTMENT)]
    for change in seen:
        _copy_change(databases, checks, change, by_number)
    with databases.revision() as tx:
        copy_measured_readings(databases, tx, since)
    for change in to_copy:
        if change not in seen:
            _copy_change(databases, checks, change, by_number)
    checks.catch_up(newer.revision)
    changes.repeat_later_invalid_marks(databases, marks_of_backup)
    _note_lost_recomputes(databases, to_copy)
    with databases.revision() as tx:
        # Last, so that the lines of each change above are stored with it.
        ingest_batch(tx, SpoolBatch(events=list(newer.events(since)), alarms=newer.alarms(since)))


def keep_decisions(databases: Databases) -> None:
    """Add only what a restore must not reverse.

    That is wrong clocks, invalid marks and the marks that lifted some of them, undos of marks, sign-offs and
    reopenings.
    """
    newer = databases.newer
    with databases.revision() as tx:
        copy_clock_ranges(newer, tx)
    marks_of_backup = _annotations(databases.restored())
    to_copy = changes.changes_to_copy(databases)
    by_number = {change.number: change for change in to_copy}
    kept_marks: list[Annotation] = []
    for change in to_copy:
        if change.who == DAEMON:
            continue
        with _noting_refusal(databases, change):
            if levels := missing_levels(databases, change):
                copy_levels(databases, change, levels)
            elif change.undoes in by_number:
                if Contents.read(newer, original_of(change, by_number)).annotations:
                    changes.copy_undo(databases, change, by_number[change.undoes])
            elif change.undone_by is None:
                _copy_invalid_marks(databases, change, kept_marks)
    changes.repeat_later_invalid_marks(databases, marks_of_backup)


def _copy_invalid_marks(databases: Databases, change: Change, kept_marks: list[Annotation]) -> None:
    annotations = Contents.read(databases.newer, change).annotations
    wanted = [
        mark
        for mark in changes.missing_annotations(databases.restored(), annotations)
        if mark.sets_validity and (mark.kind == "invalid" or any(changes.overlap(mark, kept) for kept in kept_marks))
    ]
    if wanted:
        with databases.revision_as(change) as tx:
            for mark in wanted:
                _keep_acceptance_at_start(databases.newer, tx, mark)
            changes.add_annotations(tx, wanted)
        kept_marks += wanted
        databases.kept.edits += 1


def _keep_acceptance_at_start(newer: StationReader, tx: Transaction, mark: Annotation) -> None:
    """Keep the last good check in use, where an invalid mark starts at it. See `keep_last_good_check`."""
    instant = (mark.channel, mark.start, mark.start + 1)
    if any(check.decision == "accept" for check in newer.checks(*instant)):
        for check in tx.checks(*instant):
            if check.trusted and check.decision is None:
                tx.put_check(replace(check, decision="accept"))


def _copy_change(databases: Databases, checks: ChecksAndImports, change: Change, by_number: dict[int, Change]) -> None:
    """Copy whatever the restored data lack of one change. `checks` copies imports and withdrawals."""
    contents = Contents.read(databases.newer, change)
    if any(record.kind == LevelSet.kind for record in contents.records):
        if levels := missing_levels(databases, change):
            checks.catch_up(change.first - 1)
            copy_levels(databases, change, levels)
        return

    is_by_person = change.who != DAEMON and "clock-range" not in contents.logged
    is_amendment = is_by_person and "check-amended" in contents.logged and not contents.records
    is_note = is_by_person and "note" in contents.logged
    if not (contents.annotations or contents.records or change.undoes or is_amendment or is_note):
        return
    restored = databases.restored()
    is_new = changes.counterpart(restored, change) is None
    if is_new and (change.undoes or contents.records or is_amendment):
        # These act on the checks and imports as they then were.
        checks.catch_up(change.first - 1)
    if change.undoes is not None:
        if change.undoes in by_number:
            with _noting_refusal(databases, change):
                changes.copy_undo(databases, change, by_number[change.undoes])
        return

    annotations = changes.missing_annotations(restored, contents.annotations)
    records = [record for record in contents.records if not _has_record(restored, record.kind, change)]
    if not (annotations or records or (is_new and (is_amendment or is_note))):
        return
    with _noting_refusal(databases, change), databases.revision_as(change) as tx:
        changes.add_annotations(tx, annotations)
        changes.add_records(tx, records)
        if is_amendment:
            checks.copy_checks(tx, change.number)
        if is_by_person:
            databases.kept.edits += 1


def _has_record(restored: StationReader, kind: str, change: Change) -> bool:
    """Tell whether the restored data have the records of this kind that a change made, undone or not."""
    old = changes.counterpart(restored, change)
    if old is not None:
        return any(record.kind == kind for record in Contents.read(restored, old).records)
    # A salvage may have lost the revision's own record.
    return any(
        (record.made, record.who) == (change.time, change.who) for record in restored.records(RECORD_KINDS[kind])
    )


@contextmanager
def _noting_refusal(databases: Databases, change: Change) -> Iterator[None]:
    """If the restored data contradict a change, leave all of it out, and say so."""
    try:
        with databases.connection.begin_nested():
            yield
    except (InputError, SignedMonthError) as error:
        _note_not_kept(databases, change, str(error))


def _note_lost_recomputes(databases: Databases, newer_changes: list[Change]) -> None:
    """Name each recompute that gave the backup's hours other settings. Those hours have their old ones again."""
    newer = databases.newer
    restored = databases.restored()
    recomputes = revisions_that_logged(newer, "recompute", after=0)
    for change in newer_changes:
        if change.number not in recomputes or change.undone_by is not None:
            continue
        if any(_lacks_settings(restored, newer, layer) for layer in settings_of(newer, change.revisions)):
            _note_not_kept(databases, change, "run `aqdaq recompute` again.")


def _lacks_settings(restored: StationReader, newer: StationReader, layer: SettingsRange) -> bool:
    with_data = newer.extent(*layer)
    if with_data is None:
        return False
    return restored.periods(layer.channel, *with_data) != newer.periods(layer.channel, *with_data)


def _note_not_kept(databases: Databases, change: Change, cause: str) -> None:
    when = minute_text(change.time, databases.newer.utc_offset)
    databases.kept.notes.append(f"The change of {when} by {change.who} ({change.why}) is not kept: {cause}")


def _annotations(reader: StationReader) -> list[Annotation]:
    return [annotation for name in reader.series for annotation in reader.annotations(name)]
