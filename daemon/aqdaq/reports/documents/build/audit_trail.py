"""What an auditor asks for: the checks that did not pass, the annotations, and the results of earlier revisions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from aqdaq.formatting import minute_text, unit_sign
from aqdaq.report_types import MonthlyReport, StampedReport
from aqdaq.reports.documents.build.hourly_data import period_of, reader_behind
from aqdaq.reports.documents.model.blocks import Block, Cell, Heading, TableBlock, Text
from aqdaq.reports.text.uncertainty import mean_and_u
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Annotation, Check, StoredReport
from aqdaq.timebase import EARLIEST

#: The rows of each list in HTML and PDF. A workbook has them all.
MAX_ROWS = 40
_DECISION_WORDS = {"void": "voided", "accept": "accepted"}

_Row = Sequence[str | Cell]


def audit_blocks(reader: StationReader, report: StampedReport, stored: Sequence[StoredReport]) -> Iterator[Block]:
    """Yield the three lists, less any that is empty. `stored` has every revision of the month's reports."""
    channel = report["channel"]
    utc_offset = reader.utc_offset
    start, end = period_of(report)
    yield from _list(
        "Checks that did not pass, or were voided or accepted",
        ["Time", "Verdict", "Used", "Reason"],
        [_check_row(check, utc_offset) for check in reader.checks(channel, start, end) if _is_notable(check)],
    )
    yield from _list(
        "Annotations",
        ["From", "Until", "Marked", "Reason"],
        [_annotation_row(reader, annotation, channel) for annotation in annotations_of(reader, report)],
    )
    yield from _list(
        "Earlier revisions",
        ["Revision", "Made", "Mean ± U", "Why it was made"],
        [_revision_row(revision, utc_offset) for revision in stored if _precedes(revision, report)],
    )


def annotations_of(reader: StationReader, report: MonthlyReport) -> list[Annotation]:
    """Return the annotations that touch the report's period, on its channel or on one that it is derived from.

    The reason of one that was undone says so, and by whom, when and why.
    """
    start, end = period_of(report)
    reader = reader_behind(reader, report)
    found = []
    for channel in (report["channel"], *report["derived_from"]):
        for annotation in reader.annotations(channel, with_undone=True):
            # One that marks an instant is taken to last a millisecond.
            annotation_end = max(annotation.end, annotation.start + 1)
            if annotation.start < end and annotation_end > start:
                found.append(_with_undo(reader, annotation))
    return found


def marked_as(reader: StationReader, annotation: Annotation) -> str:
    """Say how an annotation marks its range, as in "invalid" or "invalid, undone"."""
    return f"{annotation.kind}, undone" if annotation.revision in reader.undone else annotation.kind


def _with_undo(reader: StationReader, annotation: Annotation) -> Annotation:
    for undo in reader.undos:
        if undo.undoes == annotation.revision and undo.revision not in reader.undone:
            note = f"Undone by {undo.who} on {minute_text(undo.made, reader.utc_offset)}: {undo.reason}"
            return replace(annotation, reason=f"{annotation.reason} ({note})")
    return annotation


def _is_notable(check: Check) -> bool:
    return check.verdict != "pass" or check.decision is not None


def _precedes(stored: StoredReport, report: StampedReport) -> bool:
    if stored.channel != report["channel"]:
        return False
    return report["revision"] is None or stored.number < report["revision"]


def _check_row(check: Check, utc_offset: int) -> _Row:
    verdict: str = check.verdict
    if check.decision:
        verdict += f", {_DECISION_WORDS[check.decision]}"
    if check.role == "monitor":
        verdict += " (monitor)"
    used = "yes" if check.usable else "no"
    return [_time_text(check.time, utc_offset), verdict, used, check.reason]


def _annotation_row(reader: StationReader, annotation: Annotation, channel: str) -> _Row:
    utc_offset = reader.utc_offset
    until = _time_text(annotation.end, utc_offset) if annotation.end > annotation.start else ""
    kind = marked_as(reader, annotation)
    if annotation.channel != channel:
        kind += f", on {annotation.channel}"
    reason = Cell(annotation.reason, f"{annotation.who}, {_time_text(annotation.made, utc_offset)}")
    return [_time_text(annotation.start, utc_offset), until, kind, reason]


def _revision_row(stored: StoredReport, utc_offset: int) -> _Row:
    report = stored.report
    result = "no data"
    if report["n"]:
        result = f"{mean_and_u(report['mean'], report['correlated'])} {unit_sign(report['unit'])}"
    return [str(stored.number), _time_text(stored.made, utc_offset), result, stored.why]


def _time_text(time: int, utc_offset: int) -> str:
    return "the beginning" if time == EARLIEST else minute_text(time, utc_offset)


def _list(heading: str, header: Sequence[str], rows: Sequence[_Row]) -> Iterator[Block]:
    if rows:
        yield Heading(heading)
        yield TableBlock(header, rows[-MAX_ROWS:], text_columns=len(header), cards=True)
    if len(rows) > MAX_ROWS:
        yield Text(f"These are the last {MAX_ROWS} of {len(rows)}.", small=True)
