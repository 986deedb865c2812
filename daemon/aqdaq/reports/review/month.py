"""The review of a month. It needs only a `StationReader`, so a hub lists the same questions as its station."""

from collections.abc import Sequence

from aqdaq.formatting import counted, month_name
from aqdaq.processing.signed_months import signature
from aqdaq.report_types import MonthlyReport
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.reports.review.late_changes import late_change_questions, late_reading_questions
from aqdaq.reports.review.questions import ChannelReview, Question
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month, parse_time


def review_month(
    reader: StationReader, month: Month, now: int, channels: Sequence[str] | None = None
) -> list[ChannelReview]:
    """Find what a person must still decide about each channel's month.

    Args:
        reader: The station's data.
        month: The month, in station time. One that has not ended is reviewed so far.
        now: Milliseconds since 1970.
        channels: The channels to review. By default, those that a report covers.

    Raises:
        InputError: A channel is unknown, or is a diagnostic.
    """
    return [_review(reader, month, report) for report in monthly_reports(reader, month, now, channels)]


def _review(reader: StationReader, month: Month, report: MonthlyReport) -> ChannelReview:
    channel = report["channel"]
    signed = signature(reader, channel, month)
    questions = [
        Question(channel, entry["kind"], parse_time(entry["from"]), parse_time(entry["to"]), entry["text"])
        for entry in report["review"]["questions"]
    ]
    # An unsigned NO can have some too: its minutes are locked with a signed NO2.
    questions += late_reading_questions(reader, channel, month)
    if signed:
        questions += late_change_questions(reader, channel, month, signed)
    questions.sort(key=lambda question: question.start)
    return ChannelReview(channel, report, signed, questions, _not_final(report, month))


def _not_final(report: MonthlyReport, month: Month) -> str | None:
    if not report["ended"]:
        return f"{month_name(month)} has not ended."
    if not report["provisional"]:
        return None
    return (
        f"The next check will still revise {counted(report['hours']['provisional'], 'hour')}. Run a check. If the"
        " analyzer is gone, record when it was taken out, as an adjustment."
    )
