"""Refusing an undo that is aimed at a signed month."""

from collections.abc import Iterator

from aqdaq.processing.edits.undo.checks import CheckUpdate
from aqdaq.processing.edits.undo.contents import Reversal
from aqdaq.processing.edits.undo.hours import EarlierHours
from aqdaq.processing.signed_months import require_not_relied_on
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import FileImport
from aqdaq.store.review_records import QuestionSettled
from aqdaq.timebase import Month


def require_unsigned(
    reader: StationReader,
    reversal: Reversal,
    file_import: FileImport | None,
    check_updates: list[CheckUpdate],
    earlier_hours: EarlierHours,
) -> None:
    """Raise `SignedMonthError` if a month was signed off with the target in it. What came after a sign-off may go."""
    ranges = {
        *((annotation.channel, annotation.start, annotation.end) for annotation in reversal.original.annotations),
        *_months_of_checks(reader, check_updates),
        *_months_of_hours(reader, earlier_hours),
    }
    for record in reversal.original.records:
        if record.kind == QuestionSettled.kind:
            ranges.add((record.subject, record.time, record.time))
    if file_import:
        ranges |= {(channel, total["start"], total["end"]) for channel, total in file_import.channels.items()}
    for channel, start, end in sorted(ranges):
        require_not_relied_on(reader, reversal.target.number, [channel], start, end)


def _months_of_checks(reader: StationReader, updates: list[CheckUpdate]) -> Iterator[tuple[str, int, int]]:
    for update in updates:
        yield _month_at(reader, update.check.channel, update.check.time)


def _months_of_hours(reader: StationReader, earlier_hours: EarlierHours) -> Iterator[tuple[str, int, int]]:
    for channel, hours in earlier_hours.by_channel.items():
        for start in hours["start"].tolist():
            yield _month_at(reader, channel, start)


def _month_at(reader: StationReader, channel: str, time: int) -> tuple[str, int, int]:
    month = Month.of(time, reader.utc_offset)
    return channel, month.start(reader.utc_offset), month.end(reader.utc_offset)
