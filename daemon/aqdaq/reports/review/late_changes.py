"""The reasons to reopen a signed month: what has arrived or changed since, and waits."""

from collections.abc import Iterator

import numpy as np

from aqdaq.formatting import counted, minute_text, number
from aqdaq.metrology.averaging import Averages
from aqdaq.processing.correction.compute import corrected_hours
from aqdaq.processing.correction.differences import differences
from aqdaq.processing.correction.load import load_inputs, load_shared_minutes
from aqdaq.processing.equipment.analyzers import analyzers_during
from aqdaq.processing.equipment.converters import efficiency_periods
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.linked_channels import derivations, sources
from aqdaq.processing.signed_months import Signature, late_readings
from aqdaq.report_types import QuestionKind
from aqdaq.reports.review.questions import Question
from aqdaq.store.db.past_reader import PastReader
from aqdaq.store.db.reader import StationReader
from aqdaq.store.review_records import QuestionSettled
from aqdaq.timebase import HOUR, Month


def late_reading_questions(reader: StationReader, channel: str, month: Month) -> Iterator[Question]:
    """Yield a question if readings behind a channel's month wait, and nobody has looked since they came."""
    offset = reader.utc_offset
    looked = _last_looked(reader, channel, month, "late-readings")
    waiting = [
        record.body
        for source in sources(reader, channel, month.start(offset), month.end(offset))
        for record in late_readings(reader, source, month)
        if record.revision > looked
    ]
    if waiting:
        start = min(readings.start for readings in waiting)
        end = max(readings.end for readings in waiting)
        text = (
            f"Readings from {minute_text(start, offset)} to {minute_text(end, offset)} arrived or changed after the"
            " sign-off. They are kept, and the hours do not use them until the month is reopened."
        )
        yield Question(channel, "late-readings", start, end, text)


def late_change_questions(reader: StationReader, channel: str, month: Month, signed: Signature) -> Iterator[Question]:
    """Yield a question if checks, marks, settings or records have changed in a way that bears on a signed month.

    Both sides are calculated afresh, so that a new release of aqdaq is no reason to reopen.
    """
    offset = reader.utc_offset
    start = month.start(offset)
    end = month.end(offset)
    past = PastReader(reader, max(signed.locked_by, _last_looked(reader, channel, month, "late-change")))
    minutes = load_shared_minutes(reader, [channel], start, end, known_minutes={})
    hours_then = corrected_hours(load_inputs(past, channel, start, end, minutes))
    hours_now = corrected_hours(load_inputs(reader, channel, start, end, minutes))
    is_changed, removed = differences(hours_then, hours_now)
    changed = np.union1d(hours_now["start"][is_changed], removed).tolist()
    if changed:
        first = changed[0]
        last = changed[-1] + HOUR
        text = (
            f"Checks, records or settings stored since the sign-off would change {counted(len(changed), 'hour')} from"
            f" {minute_text(first, offset)} to {minute_text(last, offset)}. The month would have"
            f" {_result(hours_now)}, and is signed with {_result(reader.hours(channel, start, end))}."
        )
        yield Question(channel, "late-change", first, last, text)
    elif what := _changed_inputs(past, reader, channel, start, end):
        text = f"The {what} of this month changed after the sign-off. No hour would change, but the report may."
        yield Question(channel, "late-change", start, end, text)


def _changed_inputs(past: StationReader, present: StationReader, channel: str, start: int, end: int) -> str | None:
    names = sources(present, channel, start, end)
    if any(past.checks(name, start, end) != present.checks(name, start, end) for name in names):
        return "checks"
    if any(past.periods(name, start, end) != present.periods(name, start, end) for name in names):
        return "settings"
    for name in names:
        added_or_undone = set(past.adjustments(name)) ^ set(present.adjustments(name))
        if any(start <= time < end for time in added_or_undone):
            return "adjustments"
    if _equipment(past, channel, start, end) != _equipment(present, channel, start, end):
        return "equipment records"
    return None


def _equipment(reader: StationReader, channel: str, start: int, end: int) -> list[object]:
    """List what a report takes from the equipment records beside its checks: analyzers, converters and expiry dates."""
    serials = [installation.serial for installation in analyzers_during(reader, channel, start, end)]
    efficiencies = [
        period
        for derivation in derivations(reader, channel, start, end)
        if channel != derivation.derive.no
        for period in efficiency_periods(reader, derivation.derive, derivation.start, derivation.end)
    ]
    checks = [check for name in sources(reader, channel, start, end) for check in reader.checks(name, start, end)]
    expired = sorted(check.time for check in read_cylinders(reader).checks_after_expiry(checks, reader.utc_offset))
    return [serials, efficiencies, expired]


def _last_looked(reader: StationReader, channel: str, month: Month, kind: QuestionKind) -> int:
    """Return the revision at which a person last let the signed month stand against this kind of change, or 0."""
    revisions = [
        record.revision
        for record in reader.records(QuestionSettled, channel)
        if record.body.question == kind and Month.of(record.time, reader.utc_offset) == month
    ]
    return max(revisions, default=0)


def _result(hours: Averages) -> str:
    values = hours["value"][~np.isnan(hours["value"])]
    if not len(values):
        return "no valid hour"
    return f"a mean of {number(float(values.mean()), 5)} from {counted(len(values), 'valid hour')}"
