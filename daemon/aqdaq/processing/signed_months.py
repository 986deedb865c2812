"""Which months of which channels are signed off, and so locked. `rebuild.py` holds the lock itself."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from aqdaq.errors import SignedMonthError
from aqdaq.formatting import joined, month_name
from aqdaq.processing.linked_channels import derivations
from aqdaq.report_types import ReviewLevel, SignedLevel
from aqdaq.store.db.past_reader import SignedChannelReader
from aqdaq.store.db.reader import StationReader
from aqdaq.store.review_records import LateReadings, LevelSet
from aqdaq.store.station_records import Record
from aqdaq.timebase import DAY, Month

#: Over a longer range, only the months that hold data are looked at.
_MAX_SCANNED_MS = 100 * DAY


@dataclass(frozen=True)
class Signature:
    """The sign-off that is in force on a channel's month."""

    level: SignedLevel
    who: str
    #: When it was signed, in milliseconds since 1970.
    made: int
    reason: str
    #: The revision of the monthly report that was signed.
    report_number: int
    #: The revision of the data that locked the month. Ratifying a verified month leaves this as it was.
    locked_by: int


def level_changes(reader: StationReader, month: Month) -> list[Record[LevelSet]]:
    """Return every sign-off and reopening of a month, oldest first."""
    return reader.records(LevelSet, time=month.start(reader.utc_offset))


def signatures(reader: StationReader, month: Month) -> dict[str, Signature]:
    """Return the signature of each channel that is signed off for a month."""
    signed: dict[str, Signature] = {}
    for record in level_changes(reader, month):
        earlier = signed.pop(record.subject, None)
        if record.body.level != "unreviewed":
            signed[record.subject] = Signature(
                level=record.body.level,
                who=record.who,
                made=record.made,
                reason=record.reason,
                report_number=record.body.report_number or 0,
                locked_by=earlier.locked_by if earlier else record.revision,
            )
    return signed


def signature(reader: StationReader, channel: str, month: Month) -> Signature | None:
    """Return the signature on a channel's month, or None if it is not signed off."""
    return signatures(reader, month).get(channel)


def review_level(reader: StationReader, channel: str, month: Month) -> ReviewLevel:
    """Return how far a channel's month has been reviewed."""
    signed = signature(reader, channel, month)
    return signed.level if signed else "unreviewed"


def as_signed(reader: StationReader, channel: str, month: Month) -> StationReader:
    """Return a reader of the checks, annotations, settings and records behind a channel's stored hours of a month.

    Those of a signed month are as they were when it was locked. For any other month this is `reader` itself.
    """
    signed = signature(reader, channel, month)
    return SignedChannelReader(reader, signed.locked_by, channel) if signed else reader


def year_as_signed(reader: StationReader, channel: str, year: int) -> StationReader:
    """Return `as_signed` for a year's latest sign-off, or `reader` itself while a month with data is unsigned."""
    offset = reader.utc_offset
    locks = []
    for month in Month(year, 1).through(Month(year, 12)):
        if signed := signature(reader, channel, month):
            locks.append(signed.locked_by)
        elif reader.extent(channel, month.start(offset), month.end(offset)):
            return reader
    return SignedChannelReader(reader, max(locks), channel) if locks else reader


def parts_as_signed(
    reader: StationReader, channel: str, start: int, end: int
) -> Iterator[tuple[StationReader, int, int]]:
    """Split `[start, end)` at the edges of a channel's signed months, and give each part its `as_signed` reader."""
    for month in signed_months(reader, channel, start, end):
        month_start = max(start, month.start(reader.utc_offset))
        if start < month_start:
            yield reader, start, month_start
        start = min(end, month.end(reader.utc_offset))
        yield as_signed(reader, channel, month), month_start, start
    if start < end:
        yield reader, start, end


def signed_months(reader: StationReader, channel: str, start: int, end: int) -> list[Month]:
    """List the months that `[start, end)` touches, and in which the channel's hours are locked."""
    return [month for month in _months_in(reader, start, end) if channel in signatures(reader, month)]


def months_with_locked_minutes(reader: StationReader, channel: str, start: int, end: int) -> list[Month]:
    """List the months that `[start, end)` touches, and in which a signed channel rests on this channel's minutes."""
    return [month for month in _months_in(reader, start, end) if signed_dependents(reader, channel, month)]


def signed_dependents(reader: StationReader, channel: str, month: Month) -> dict[str, Signature]:
    """Return the signed channels whose values rest on a channel's readings: itself, and NO2 and NOx made from it."""
    signed = signatures(reader, month)
    if not signed:
        return {}
    names = {channel}
    for derivation in derivations(reader, channel, month.start(reader.utc_offset), month.end(reader.utc_offset)):
        if channel != derivation.channel:
            names |= {derivation.channel, derivation.derive.nox}
    return {name: signed[name] for name in signed if name in names}


def reopening_text(month: Month, channels: Sequence[str], reason: str) -> str:
    """Word the logbook's line on a reopening. If its record is lost, a salvage reads it with `reopened_channels`."""
    return f"{month_name(month)} of {joined(channels)} reopened: {reason}"


def reopened_channels(text: str) -> list[str]:
    """Return the channels that a `reopening_text` names."""
    subject, _, _ = text.partition(" reopened: ")
    _, _, names = subject.partition(" of ")
    return re.split(r", | and ", names)


def late_readings(reader: StationReader, channel: str, month: Month) -> list[Record[LateReadings]]:
    """Return the records of a channel's readings that wait for a month to be reopened, oldest first."""
    signed = signed_dependents(reader, channel, month)
    if not signed:
        return []
    locked_by = min(dependent.locked_by for dependent in signed.values())
    waiting: list[Record[LateReadings]] = []
    for record in reader.records(LateReadings, channel, month.start(reader.utc_offset)):
        if record.body.start == record.body.end:
            waiting.clear()
        elif record.revision > locked_by:
            waiting.append(record)
    return waiting


def require_open(reader: StationReader, channels: Iterable[str], start: int, end: int) -> None:
    """Refuse a change that is aimed at `[start, end)` of some channels, if a signed month rests on that.

    With `start == end`, the change is aimed at that instant.

    Raises:
        SignedMonthError: It names the first such month, and the command that reopens it.
    """
    require_not_relied_on(reader, 0, channels, start, end)


def require_not_relied_on(reader: StationReader, revision: int, channels: Iterable[str], start: int, end: int) -> None:
    """Refuse as `require_open` does, to take back what `revision` stored. What came after a sign-off may go again."""
    channels = list(channels)
    for month in _months_in(reader, start, max(end, start + 1)):
        signed = {
            name: dependent
            for channel in channels
            for name, dependent in signed_dependents(reader, channel, month).items()
            if dependent.locked_by > revision
        }
        if signed:
            last = max(signed.values(), key=lambda dependent: dependent.made)
            raise SignedMonthError(
                f"{month_name(month)} of {joined(list(signed))} is signed off ({last.level} by {last.who}), so nothing"
                " was changed. Leave that month out, or reopen it first"
                f" with `aqdaq reopen --month {month} --reason WHY`."
            )


def _months_in(reader: StationReader, start: int, end: int) -> list[Month]:
    if start >= end:
        return []
    first = Month.of(start, reader.utc_offset)
    last = Month.of(end - 1, reader.utc_offset)
    if end - start <= _MAX_SCANNED_MS:
        return first.through(last)
    return [month for month in reader.months() if first <= month <= last]
