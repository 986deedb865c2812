"""Which report this is, and how far it can be relied on: its period, revision, software and status."""

from collections.abc import Sequence

from aqdaq import __version__
from aqdaq.formatting import counted, month_name, month_runs, to_minute
from aqdaq.report_types import MonthlyReport, StampedReport
from aqdaq.reports.documents.model.blocks import Cell, Text, Tiles
from aqdaq.reports.text.review import status_of
from aqdaq.timebase import format_offset

NOT_STORED = "not stored"
#: More channels than this are counted, and not named.
_MAX_NAMED_CHANNELS = 6


def has_several_months(reports: Sequence[MonthlyReport]) -> bool:
    """Return whether the reports are of more than one month."""
    return len({report["month"] for report in reports}) > 1


def title(reports: Sequence[MonthlyReport]) -> str:
    """Return the document's title."""
    return "Monthly reports" if has_several_months(reports) else "Monthly report"


def period_name(reports: Sequence[MonthlyReport]) -> str:
    """Return `March 2027`, or `March 2027 to June 2027`."""
    months = sorted(report["month"] for report in reports)
    return _from_to(month_name(months[0]), month_name(months[-1]))


def software(reports: Sequence[StampedReport]) -> str:
    """Name the versions of aqdaq that calculated the reports, or this one if there are no reports."""
    versions = ", ".join(dict.fromkeys(report["software"] for report in reports))
    return f"aqdaq {versions or __version__}"


def revision(reports: Sequence[StampedReport]) -> str:
    """Return the reports' revision numbers: `2`, `1 to 2`, `1 to 2, in part` or `not stored`.

    Each channel and month has its own number. A report with no data needs none.
    """
    numbers = sorted(report["revision"] for report in reports if report["revision"])
    if not numbers:
        return NOT_STORED
    text = _from_to(str(numbers[0]), str(numbers[-1]))
    if any(_lacks_revision(report) for report in reports):
        return f"{text}, in part"
    return text


def status(reports: Sequence[MonthlyReport]) -> Cell:
    """Return the review level and who signed, or else what is still awaited."""
    review = status_of(reports)
    return Cell(review.word, review.detail, "good" if review.is_signed else "warn")


def identity(reports: Sequence[StampedReport], utc_offset: int) -> Tiles:
    """Return the tiles of period, status, revision and software. `utc_offset` is in milliseconds."""
    period_note = f"times at UTC{format_offset(utc_offset)}"
    if not all(report["ended"] for report in reports):
        end = max(report["end"] for report in reports)
        period_note = f"until {to_minute(end)}, {period_note}"
    revisions_differ = len({report["revision"] for report in reports}) > 1
    revision_note = "see each channel" if revisions_differ else ""
    return Tiles(
        [
            ("Period", Cell(months_text(reports), period_note)),
            ("Status", status(reports)),
            ("Revision", Cell(revision(reports), revision_note)),
            ("Software", Cell(software(reports))),
        ]
    )


def footer(reports: Sequence[StampedReport]) -> str:
    """Return the line that identifies the document on every page."""
    parts = [reports[0]["station"], period_name(reports), f"revision {revision(reports)}"]
    parts.append(status_of(reports).word.lower())
    parts.append(software(reports))
    return " · ".join(parts)


def caveats(reports: Sequence[StampedReport]) -> list[Text]:
    """Return what whoever signs must know first: which results are provisional, or not stored."""
    running = [report for report in reports if not report["ended"]]
    ended = [report for report in reports if report["ended"]]
    texts = []
    if running:
        texts.append(Text(f"The results of {months_text(running)} cover only the hours so far.", "Provisional."))
    if waiting := [report for report in ended if report["provisional"]]:
        texts.append(Text(f"The next check will revise the results of {_named(waiting, reports)}.", "Provisional."))
    if unstored := [report for report in ended if _lacks_revision(report)]:
        why = "they are in another unit than the stored report, or newer than it, or none has been stored yet"
        texts.append(Text(f"The results of {_named(unstored, reports)} have no revision number: {why}.", "Not stored."))
    return texts


def months_text(reports: Sequence[MonthlyReport]) -> str:
    """Return the reports' months, such as `2026-01 to 2026-03, 2026-07`."""
    return month_runs(report["month"] for report in reports)


def _lacks_revision(report: StampedReport) -> bool:
    return report["n"] > 0 and not report["revision"]


def _from_to(first: str, last: str) -> str:
    return first if first == last else f"{first} to {last}"


def _named(chosen: Sequence[MonthlyReport], all_reports: Sequence[MonthlyReport]) -> str:
    """Name the channels of `chosen`, and their months if the document has several."""
    names = list(dict.fromkeys(report["channel"] for report in chosen))
    if len(names) == 1:
        channels = f"channel {names[0]}"
    elif len(names) <= _MAX_NAMED_CHANNELS:
        channels = f"channels {', '.join(names)}"
    else:
        channels = counted(len(names), "channel")
    if has_several_months(all_reports):
        return f"{channels} in {months_text(chosen)}"
    return channels
