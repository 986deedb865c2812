"""Finding out whether the data that an edit bears on have changed since a person saw its preview.

Both sides of the comparison are what some revisions wrote: those since the preview, and those of the edit itself.
"""

from collections.abc import Collection
from dataclasses import dataclass

from aqdaq.errors import AqdaqError
from aqdaq.processing.edits.base import describe_range
from aqdaq.store.db.change_queries import RecordRow, records_of
from aqdaq.store.db.checkpoints import has_checkpoint
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.written_ranges import (
    WrittenRange,
    annotations_written_after,
    checks_written_after,
    hours_written_after,
)
from aqdaq.store.review_records import LateReadings, LevelSet, QuestionSettled
from aqdaq.timebase import HOUR, Month
from aqdaq.uplink.requests.messages import Basis

#: Hours that began this shortly before a preview were still taking in readings, so their changing is routine.
UNSETTLED_MS = 2 * HOUR

_REVIEW_KINDS = (LateReadings.kind, LevelSet.kind, QuestionSettled.kind)
_ASK_AGAIN = "Nothing is changed. Look at the data again, and ask again."


class StaleEditError(AqdaqError):
    """An edit would not do what its preview showed."""


@dataclass(frozen=True)
class Footprint:
    """The data that some revisions bear on: ranges of channels, and the kind and subject of equipment records."""

    ranges: list[WrittenRange]
    equipment: set[tuple[str, str]]


def changed_since(reader: StationReader, basis: Basis, who: str) -> Footprint:
    """Return what has changed since a preview, other than by routine new readings. Call this before the edit.

    Args:
        reader: The station's data.
        basis: What the hub had at the preview, or when the edit was asked for.
        who: The edit's author. If they saw no preview, their own earlier requests are what they meant to build on.

    Raises:
        StaleEditError: The database is not the one that the hub had a copy of.
    """
    if not has_checkpoint(reader, basis.revision, basis.mark):
        raise StaleEditError(f"the station's database has been restored since the preview. {_ASK_AGAIN}")
    own: set[int] = set()
    if basis.is_unseen:
        own = {revision.number for revision in reader.revisions(basis.revision, reader.revision) if revision.who == who}
    settled_until = basis.station_time - UNSETTLED_MS
    ranges = [
        hours._replace(end=min(hours.end, settled_until))
        for hours in hours_written_after(reader, basis.revision, own)
        if hours.start < settled_until
    ]
    ranges += _checks_and_annotations(reader, basis.revision, own)
    records = _records_after(reader, basis.revision, own)
    for record in records:
        if record.kind == LateReadings.kind:
            late = LateReadings.model_validate_json(record.body)
            ranges.append(WrittenRange(record.subject, late.start, late.end))
    return Footprint(ranges, _equipment(records))


def footprint_of_edit(reader: StationReader, revision_before: int) -> Footprint:
    """Return what an edit that has just been applied bears on. A sign-off bears on the whole month that it signs."""
    ranges = _span_of_each_channel(hours_written_after(reader, revision_before))
    ranges += _checks_and_annotations(reader, revision_before)
    records = _records_after(reader, revision_before)
    for record in records:
        if record.kind == LevelSet.kind:
            month_end = Month.of(record.time, reader.utc_offset).end(reader.utc_offset)
            ranges.append(WrittenRange(record.subject, record.time, month_end))
        elif record.kind == QuestionSettled.kind:
            question = QuestionSettled.model_validate_json(record.body)
            ranges.append(WrittenRange(record.subject, record.time, question.end))
    return Footprint(ranges, _equipment(records))


def require_no_overlap(changed: Footprint, edit: Footprint, utc_offset: int) -> None:
    """Raise `StaleEditError` if an edit bears on any of the data that have changed."""
    if shared := changed.equipment & edit.equipment:
        kind, subject = min(shared)
        raise StaleEditError(f"the {kind} record of {subject} has changed since the preview. {_ASK_AGAIN}")
    changed_by_channel: dict[str, list[WrittenRange]] = {}
    for other in changed.ranges:
        changed_by_channel.setdefault(other.channel, []).append(other)
    for own in edit.ranges:
        for other in changed_by_channel.get(own.channel, []):
            start = max(own.start, other.start)
            end = min(own.end, other.end)
            if start < end:
                when = describe_range(start, end, utc_offset)
                raise StaleEditError(f"the data of {own.channel} {when} have changed since the preview. {_ASK_AGAIN}")


def _span_of_each_channel(runs: list[WrittenRange]) -> list[WrittenRange]:
    """Join each channel's runs, which are in time order. A new correction skips the hours that are now invalid."""
    spans: dict[str, WrittenRange] = {}
    for run in runs:
        spans[run.channel] = spans.get(run.channel, run)._replace(end=run.end)
    return list(spans.values())


def _checks_and_annotations(reader: StationReader, revision: int, ignored: Collection[int] = ()) -> list[WrittenRange]:
    return [*checks_written_after(reader, revision, ignored), *annotations_written_after(reader, revision, ignored)]


def _records_after(reader: StationReader, revision: int, ignored: Collection[int] = ()) -> list[RecordRow]:
    records = []
    first = revision + 1
    for stop in [*sorted(ignored), reader.revision + 1]:
        records += records_of(reader, range(first, stop))
        first = stop + 1
    return records


def _equipment(records: list[RecordRow]) -> set[tuple[str, str]]:
    return {(record.kind, record.subject) for record in records if record.kind not in _REVIEW_KINDS}
