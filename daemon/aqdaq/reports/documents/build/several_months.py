"""The report of several months: a table of all of them, and a section for each channel."""

import math
from collections.abc import Callable, Iterator, Sequence

from aqdaq.formatting import capture_text, number
from aqdaq.report_types import MonthlyReport, StampedReport
from aqdaq.reports.calculation.warnings import LOW_CAPTURE
from aqdaq.reports.documents.build import results_table, shared
from aqdaq.reports.documents.build.charts import monthly_capture_chart, monthly_chart
from aqdaq.reports.documents.build.hourly_data import mean_of, read_hours
from aqdaq.reports.documents.build.results_table import RESULT_HEADER, result_cells
from aqdaq.reports.documents.build.title_block import months_text, period_name
from aqdaq.reports.documents.model.blocks import (
    Block,
    Cell,
    Charts,
    DocumentSection,
    Heading,
    NoticeBlock,
    TableBlock,
    Tiles,
    Tone,
)
from aqdaq.reports.documents.model.typography import in_unit
from aqdaq.store.db.reader import StationReader

_MAX_CHANNELS_PER_TABLE = 7
#: Beyond this many months, a day is narrower than the line that would draw it.
_MAX_MONTHS_WITH_DAILY_MEANS = 36


def overview(channels: Sequence[Sequence[StampedReport]]) -> Iterator[Block]:
    """Yield the monthly means, and the months that need attention. `channels` has the reports of each channel."""
    reports = [report for channel_reports in channels for report in channel_reports]
    months = sorted({report["month"] for report in reports})
    table_count = math.ceil(len(channels) / _MAX_CHANNELS_PER_TABLE)
    channels_per_table = math.ceil(len(channels) / table_count)
    yield Heading("Mean ± U, and capture")
    for first in range(0, len(channels), channels_per_table):
        yield _means_table(channels[first : first + channels_per_table], months)
    yield from results_table.results_key(reports)

    header = ["Channel", "Not shown to conform", f"Capture under {100 * LOW_CAPTURE:g} %", "U unknown", "Remarks"]
    rows = [_attention_row(channel_reports, index) for index, channel_reports in enumerate(channels)]
    yield Heading("Needs attention")
    yield TableBlock(header, rows, text_columns=4, cards=True)


def section(reader: StationReader, reports: Sequence[StampedReport], anchor: str) -> DocumentSection:
    """Return the section of one channel, whose `reports` are in time order."""
    with_data = [report for report in reports if report["n"]]
    days = [read_hours(reader, report, "day") for report in with_data]
    blocks: list[Block] = []
    if with_data:
        drawn_days = days if len(reports) <= _MAX_MONTHS_WITH_DAILY_MEANS else []
        rows: list[list[str | Cell]] = [[report["month"], *result_cells(report)] for report in reports]
        blocks += [
            _key_results(reports, with_data),
            Charts([monthly_chart(reports, drawn_days, reader.utc_offset)]),
            Charts([monthly_capture_chart(reports, reader.utc_offset)]),
            *shared.check_blocks(reader, reports),
            TableBlock(["Month", *RESULT_HEADER], rows, cards=True),
            *results_table.incomplete_budget_notes(reports),
        ]
    if warnings := shared.grouped_warnings(reports, months_text):
        if with_data:
            blocks.append(Heading("Needs attention"))
        blocks.append(NoticeBlock(warnings))
    subtitle = " · ".join([period_name(reports), *shared.channel_description(reports[-1], days)])
    return DocumentSection(anchor, f"Channel {reports[0]['channel']}", subtitle, blocks, is_brief=not with_data)


def _means_table(channels: Sequence[Sequence[StampedReport]], months: Sequence[str]) -> TableBlock:
    header = ["Month"]
    rows: list[list[str | Cell]] = [[month] for month in months]
    for reports in channels:
        header.append(in_unit(reports[0]["channel"], reports[0]["unit"]))
        cell_by_month = {report["month"]: _month_cell(report) for report in reports}
        for month, row in zip(months, rows, strict=True):
            row.append(cell_by_month.get(month, "-"))
    return TableBlock(header, rows, cards=True)


def _month_cell(report: StampedReport) -> Cell:
    cells = result_cells(report)
    if not report["n"]:
        return Cell(cells.mean.text, tone="muted")

    has_low_capture = results_table.has_low_capture(report)
    may_exceed_limit = results_table.may_exceed_limit(report)
    notes = [f"only {cells.capture.text}" if has_low_capture else cells.capture.text]
    if results_table.has_unknown_uncertainty(report):
        notes.append("no U")
    if may_exceed_limit:
        notes.append(cells.decision.text)
    if report["provisional"]:
        notes.append("provisional")
    if report["review"]["level"] != "unreviewed":
        notes.append(report["review"]["level"])

    tone: Tone = "ink"
    if cells.decision.tone == "bad":
        tone = "bad"
    elif has_low_capture or may_exceed_limit or report["provisional"]:
        tone = "warn"
    return Cell(cells.mean.text, ", ".join(notes), tone, strong=tone != "ink")


def _attention_row(reports: Sequence[MonthlyReport], channel_index: int) -> list[str | Cell]:
    def months_where(condition: Callable[[MonthlyReport], bool]) -> str:
        return months_text([report for report in reports if condition(report)]) or "-"

    warnings = {warning for report in reports for warning in report["attention"]}
    return [
        Cell(reports[0]["channel"], link=shared.channel_anchor(channel_index)),
        months_where(results_table.may_exceed_limit),
        months_where(results_table.has_low_capture),
        months_where(results_table.has_unknown_uncertainty),
        str(len(warnings)),
    ]


def _key_results(reports: Sequence[StampedReport], with_data: Sequence[StampedReport]) -> Tiles:
    """The mean of the whole range has no U here: the months share cylinders, so theirs do not simply combine."""
    valid_hours = sum(report["n"] for report in reports)
    all_hours = sum(report["n_max"] for report in reports)
    mean = math.fsum(mean_of(report) * report["n"] for report in with_data) / valid_hours
    by_mean = sorted(with_data, key=mean_of)
    lowest = by_mean[0]
    highest = by_mean[-1]
    return Tiles(
        [
            (in_unit("Mean of all valid hours", reports[0]["unit"]), Cell(number(mean), "U is stated by the month")),
            ("Capture", Cell(capture_text(valid_hours / all_hours), f"{valid_hours} of {all_hours} hours")),
            ("Lowest month", Cell(result_cells(lowest).mean.text, lowest["month"])),
            ("Highest month", Cell(result_cells(highest).mean.text, highest["month"])),
        ]
    )
