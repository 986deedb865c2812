"""The whole of a report: a summary to sign, and then each channel."""

from collections.abc import Iterator, Sequence

from aqdaq.report_types import StampedReport
from aqdaq.reports.documents.build import one_month, several_months, title_block
from aqdaq.reports.documents.build.analyzers import analyzer_table
from aqdaq.reports.documents.build.cylinders import cylinder_table
from aqdaq.reports.documents.build.shared import channel_anchor
from aqdaq.reports.documents.model.blocks import (
    Block,
    Document,
    DocumentSection,
    Heading,
    NoticeBlock,
    Signatures,
    Text,
    Verdicts,
)
from aqdaq.reports.text.review import review_sentences
from aqdaq.reports.text.site import position, station_name
from aqdaq.reports.text.summary import by_channel, summarize
from aqdaq.reports.text.words import typeset
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month

NO_CHANNEL = "There is no channel to report on."


def build_document(reader: StationReader, reports: Sequence[StampedReport]) -> Document:
    """Return the content of the HTML and PDF formats.

    Args:
        reader: The station's database, for the hours, checks and annotations behind the reports.
        reports: That station's reports, of one month or of several.
    """
    station = f"Station {reader.station}"
    title = title_block.title(reports)
    software = title_block.software(reports)
    if not reports:
        empty = DocumentSection("summary", title, station, [Text(NO_CHANNEL)])
        return Document(title=station, footer=station, software=software, sections=[empty])

    channels = by_channel(reports)
    if title_block.has_several_months(reports):
        overview = several_months.overview(channels)
        channel_sections = [
            several_months.section(reader, channel_reports, channel_anchor(index))
            for index, channel_reports in enumerate(channels)
        ]
    else:
        ordered = [channel_reports[0] for channel_reports in channels]
        stored = reader.reports(Month.parse(reports[0]["month"]), superseded=True)
        overview = one_month.overview(ordered)
        channel_sections = [
            one_month.section(reader, report, channel_anchor(index), stored) for index, report in enumerate(ordered)
        ]
    subject = f"Station {station_name(reports)}, {title_block.period_name(reports)}"
    subtitle = " · ".join(filter(None, [subject, position(reports)]))
    summary = DocumentSection("summary", title, subtitle, list(_summary(reports, overview, reader.utc_offset)))
    return Document(f"{title}: {subject}", title_block.footer(reports), software, [summary, *channel_sections])


def _summary(reports: Sequence[StampedReport], overview: Iterator[Block], utc_offset: int) -> Iterator[Block]:
    yield from _in_plain_words(reports)
    yield title_block.identity(reports, utc_offset)
    if caveats := title_block.caveats(reports):
        yield NoticeBlock(caveats)
    yield from overview
    if sentences := list(review_sentences(reports)):
        yield Heading("Review")
        yield from map(Text, sentences)
    yield Signatures(roles=("Prepared by", "Approved by"), fields=("Name", "Date", "Signature"))
    yield from analyzer_table(reports)
    yield from cylinder_table(reports)


def _in_plain_words(reports: Sequence[StampedReport]) -> Iterator[Block]:
    summary = summarize(reports)
    yield Verdicts([(gas.reliance, Text(gas.text, f"{gas.name}: {gas.result}")) for gas in summary.gases])
    yield Heading("What to do")
    for action in summary.actions:
        label = f"{action.subject}:" if action.subject else ""
        yield Text(typeset(action.text), label)
