"""Which of a month's findings a person has still to decide. They are the `review` of an unsigned report."""

from collections.abc import Sequence

import numpy as np

from aqdaq.report_types import QuestionEntry, QuestionKind, ReviewEntry, SettledEntry
from aqdaq.reports.calculation.findings import Finding
from aqdaq.reports.inputs.period_data import PeriodData
from aqdaq.store.db.reader import StationReader
from aqdaq.store.review_records import QuestionSettled
from aqdaq.store.station_records import Record
from aqdaq.timebase import HOUR, format_time

#: A finding of these kinds bears only on the hours of its range, so marking those invalid settles it.
_ABOUT_ITS_HOURS = ("jump", "outlier", "monitor")


def unsigned_review(reader: StationReader, data: PeriodData, found: Sequence[Finding]) -> ReviewEntry:
    """Sort a period's findings into the questions that are open, and those that a person has let stand."""
    offset = reader.utc_offset
    questions: list[QuestionEntry] = []
    settled: list[SettledEntry] = []
    for finding in found:
        if finding.kind in _ABOUT_ITS_HOURS and not _has_valid_hours(data, finding):
            continue
        question: QuestionEntry = {
            "kind": finding.kind,
            "from": format_time(finding.start, offset),
            "to": format_time(finding.end, offset),
            "text": finding.text,
        }
        record = settlement(reader, data.channel, finding.kind, finding.start, finding.end)
        if record is None:
            questions.append(question)
        else:
            made = format_time(record.made, offset)
            settled.append({**question, "who": record.who, "time": made, "reason": record.reason})
    return {"level": "unreviewed", "signatures": [], "questions": questions, "settled": settled}


def settlement(
    reader: StationReader, channel: str, kind: QuestionKind, start: int, end: int
) -> Record[QuestionSettled] | None:
    """Return the latest record that lets a question stand, or None. A question that outgrows its range opens again."""
    for record in reversed(reader.records(QuestionSettled, channel)):
        if record.body.question == kind and record.time <= start and end <= record.body.end:
            return record
    return None


def _has_valid_hours(data: PeriodData, finding: Finding) -> bool:
    """Tell whether any hour of a finding is valid. Those of the checks at its ends count only if it has no others."""
    series = data.series
    starts = series.start + HOUR * np.arange(series.n_max)
    is_affected = (starts > finding.start) & (starts + HOUR <= finding.end)
    if not is_affected.any():
        is_affected = (starts + HOUR > finding.start) & (starts < max(finding.end, finding.start + 1))
    return bool((series.valid & is_affected).any())
