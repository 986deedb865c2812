"""Copying sign-offs and reopenings. A month that is signed in the newer data keeps its very hours and its report."""

from dataclasses import dataclass

import numpy as np

from aqdaq.formatting import joined, month_name
from aqdaq.processing.correction.differences import differences
from aqdaq.processing.linked_channels import group_members
from aqdaq.processing.rebuild import rebuild_channel
from aqdaq.processing.signed_months import level_changes, signature, signatures, signed_dependents
from aqdaq.processing.writing.merge.databases import Databases
from aqdaq.store.changes import Change
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.review_records import LevelSet
from aqdaq.store.station_records import Record
from aqdaq.timebase import HOUR, Month, floor_to


@dataclass(frozen=True)
class _Range:
    month: Month
    start: int
    end: int


def missing_levels(databases: Databases, change: Change) -> list[Record[LevelSet]]:
    """Return a newer change's sign-offs or reopenings, but for channels whose restored level is as recent."""
    restored = databases.restored()
    missing = []
    for record in databases.newer.records(LevelSet):
        if record.revision not in change.revisions:
            continue
        month = Month.of(record.time, restored.utc_offset)
        known = [old for old in level_changes(restored, month) if old.subject == record.subject]
        is_known = any((old.made, old.body.level) == (record.made, record.body.level) for old in known)
        if not is_known and all(old.made <= record.made for old in known):
            missing.append(record)
    return missing


def copy_levels(databases: Databases, change: Change, records: list[Record[LevelSet]]) -> None:
    """Store one sign-off or reopening. Its records are all of one month."""
    newer = databases.newer
    month = Month.of(records[0].time, newer.utc_offset)
    period = _Range(month, month.start(newer.utc_offset), month.end(newer.utc_offset))
    restored = databases.restored().series
    if unknown := [record.subject for record in records if record.subject not in restored]:
        note = f"The backup lacks {joined(unknown)}, and so {month_name(month)} of that is no longer signed off."
        databases.kept.notes.append(note)
    records = [record for record in records if record.subject in restored]
    if not records:
        return

    with databases.revision_as(change) as tx:
        for record in records:
            in_force = signature(newer, record.subject, month)
            if in_force and in_force.locked_by == record.revision:
                _copy_averages(newer, tx, record.subject, period)
        for record in records:
            number = record.body.report_number
            if number is not None:
                number = _copy_reports(newer, tx, record.subject, month, number)
            body = LevelSet(level=record.body.level, report_number=number)
            tx.add_record(body, subject=record.subject, time=record.time, reason=record.reason)
        # This applies what waited for a reopening. Under a lock, it notes the readings that differ from the minutes.
        members = {name for record in records for name in group_members(tx, record.subject, period.start, period.end)}
        for name in sorted(members):
            rebuild_channel(tx, name, period.start, period.end, has_new_settings=True)
        tx.touch_months([month])
    databases.kept.edits += 1


def describe_levels(before: StationReader, after: StationReader) -> list[str]:
    """Say which months now have another review level than they have in the backup, `before`."""
    sentences = []
    for month in sorted({Month.of(record.time, after.utc_offset) for record in after.records(LevelSet)}):
        old = {name: signed.level for name, signed in signatures(before, month).items()}
        new = {name: signed.level for name, signed in signatures(after, month).items()}
        if reopened := [name for name in old if name not in new]:
            sentences.append(f"{month_name(month)} of {joined(reopened)} was reopened since, and stays open.")
        if signed_since := [name for name in new if new[name] != old.get(name)]:
            sentences.append(
                f"{month_name(month)} of {joined(signed_since)} was signed off after the backup. It stays signed, with"
                " the same hours and report."
            )
    return sentences


def _copy_averages(newer: StationReader, tx: Transaction, channel: str, period: _Range) -> None:
    """Give a channel the signed hours, and the channels that it rests on their minutes."""
    for name in group_members(newer, channel, period.start, period.end) & tx.series.keys():
        if channel in signed_dependents(newer, name, period.month):
            _copy_minutes(newer, tx, name, period)
    hours = newer.hours(channel, period.start, period.end)
    stored = tx.hours(channel, period.start, period.end)
    is_changed, removed = differences(stored, hours)
    if is_changed.any() or len(removed):
        overwritten = np.intersect1d(hours["start"][is_changed], stored["start"])
        tx.put_hours(channel, hours[is_changed], removed, np.concatenate([overwritten, removed]))


def _copy_minutes(newer: StationReader, tx: Transaction, channel: str, period: _Range) -> None:
    minutes = newer.minutes(channel, period.start, period.end)
    is_changed, removed = differences(tx.minutes(channel, period.start, period.end), minutes)
    tx.put_minutes(channel, minutes[is_changed], removed)
    # The uplink finds changed minutes by their hour's revision.
    hours = tx.hours(channel, period.start, period.end)
    changed = np.concatenate([minutes["start"][is_changed], removed])
    with_changes = hours[np.isin(hours["start"], floor_to(changed, HOUR, tx.utc_offset))]
    if len(with_changes):
        nothing = np.empty(0, np.int64)
        tx.put_hours(channel, with_changes, gone=nothing, replaced=nothing)


def _copy_reports(newer: StationReader, tx: Transaction, channel: str, month: Month, signed_number: int) -> int:
    """Copy a channel's reports up to the signed one, and return the number that the signed one has here."""
    restored = [stored for stored in tx.reports(month, superseded=True) if stored.channel == channel]
    last = max((stored.number for stored in restored), default=0)
    entered = tx.entered
    for stored in newer.reports(month, superseded=True):
        is_known = any((old.made, old.body) == (stored.made, stored.body) for old in restored)
        if stored.channel == channel and stored.number <= signed_number and not is_known:
            last = max(stored.number, last + 1)
            tx.entered = stored.made
            tx.add_report(month, channel, last, stored.body, stored.why, stored.software)
    tx.entered = entered
    return last or signed_number
