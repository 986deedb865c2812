"""Monthly reports as an XLSX workbook, with numbers in full and times as dates."""

import io
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import xlsxwriter

from aqdaq.report_types import MonthlyReport, StampedReport
from aqdaq.reports.documents.build import title_block
from aqdaq.reports.documents.build.hourly_data import CHANGED_SINCE, ReportHours, read_hours
from aqdaq.reports.documents.model.blocks import BAR
from aqdaq.reports.documents.model.typography import in_unit
from aqdaq.reports.documents.xlsx.cells import THREE_DECIMALS, TIME, Book, CellValue, SheetColumn, Worksheet
from aqdaq.reports.documents.xlsx.charts import ChannelCells, write_charts
from aqdaq.reports.documents.xlsx.summary import write_summary
from aqdaq.reports.documents.xlsx.tables import BUDGET_SHEET, CHECK_COLUMNS, REPORT_SHEETS, check_rows, local_time
from aqdaq.reports.text.summary import by_channel
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import format_time

#: More hourly values than this are left to `export`, which does not hold them all in memory.
MAX_HOURS = 300_000

#: The reports of each channel.
_Channels = Sequence[Sequence[MonthlyReport]]


class _ChannelMonth(NamedTuple):
    channel_index: int
    report: MonthlyReport
    hours: ReportHours


def render_workbook(reader: StationReader, reports: Sequence[StampedReport]) -> bytes:
    """Return one station's reports as an XLSX file, with the hours, checks and annotations that `reader` has."""
    channels = by_channel(reports)
    ordered = [report for channel_reports in channels for report in channel_reports]
    hours = _read_all_hours(reader, channels)
    checks = [list(check_rows(reader, channel_reports)) for channel_reports in channels]

    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as workbook:
        workbook.set_properties({"title": f"{title_block.title(reports)}: Station {reader.station}"})
        book = Book(workbook)
        first_summary_row = write_summary(book, reader, ordered, _note_on_hours(hours))
        # Added now to be the second sheet, and filled once the rows that it points at are known.
        charts_sheet = book.add_sheet("Charts")
        for definition in REPORT_SHEETS:
            sheet = book.add_sheet(definition.name)
            last_row = book.write_table(sheet, definition.all_columns, definition.rows(reader, ordered))
            if definition is BUDGET_SHEET:
                _add_share_bars(sheet, last_row)
        book.write_table(book.add_sheet("Checks"), CHECK_COLUMNS, chain.from_iterable(checks))
        hour_count = 0
        if hours is not None:
            hour_count = _write_hours(book, channels, hours, reader.utc_offset)
        check_counts = [len(rows) for rows in checks]
        write_charts(book, charts_sheet, _locate_channels(channels, first_summary_row, check_counts, hour_count))
    return stream.getvalue()


def _read_all_hours(reader: StationReader, channels: _Channels) -> list[_ChannelMonth] | None:
    """Read the hours of the months in which any channel has data. Return None if there are too many."""
    indexed = [(index, report) for index, reports in enumerate(channels) for report in reports]
    months_with_data = {report["month"] for _, report in indexed if report["n"]}
    wanted = [(index, report) for index, report in indexed if report["month"] in months_with_data]
    if sum(report["n_max"] for _, report in wanted) > MAX_HOURS:
        return None
    return [_ChannelMonth(index, report, read_hours(reader, report)) for index, report in wanted]


def _note_on_hours(months: list[_ChannelMonth] | None) -> str | None:
    if months is None:
        return f"More than {MAX_HOURS:,} hourly values are too many for this workbook. Use `aqdaq export hour`."
    if not all(month.hours.matches(month.report) for month in months):
        return CHANGED_SINCE
    return None


def _write_hours(book: Book, channels: _Channels, months: list[_ChannelMonth], utc_offset: int) -> int:
    """Add the Hours sheet, with a column of values and one of remarks for each channel. Return the number of hours."""
    cells_by_start: dict[int, list[CellValue]] = defaultdict(lambda: [None] * (2 * len(channels)))
    for channel_index, _, hours in months:
        for start, value, state in zip(
            hours.starts.tolist(), hours.values.tolist(), hours.states.tolist(), strict=True
        ):
            cells = cells_by_start[start]
            cells[channel_index] = value
            if state != "valid":
                cells[len(channels) + channel_index] = state
    first_reports = [reports[0] for reports in channels]
    columns = [
        SheetColumn("Start of hour", 17, TIME),
        *(SheetColumn(in_unit(report["channel"], report["unit"]), 13, THREE_DECIMALS) for report in first_reports),
        *(SheetColumn(f"{report['channel']}, remark", 17) for report in first_reports),
    ]
    rows = ([local_time(format_time(start, utc_offset)), *cells_by_start[start]] for start in sorted(cells_by_start))
    return book.write_table(book.add_sheet("Hours"), columns, rows)


def _locate_channels(
    channels: _Channels, first_summary_row: int, check_counts: Sequence[int], hour_count: int
) -> list[ChannelCells]:
    located = []
    summary_row = first_summary_row
    check_row = 1
    for index, reports in enumerate(channels):
        cells = ChannelCells(
            reports,
            summary_rows=range(summary_row, summary_row + len(reports)),
            check_rows=range(check_row, check_row + check_counts[index]),
            hour_rows=range(1, 1 + hour_count),
            hour_column=1 + index,
        )
        located.append(cells)
        summary_row = cells.summary_rows.stop
        check_row = cells.check_rows.stop
    return located


def _add_share_bars(budget_sheet: Worksheet, last_row: int) -> None:
    """Draw each term's share of the variance in the last column. Solid bars would make pandas warn."""
    bar = {"type": "data_bar", "bar_color": BAR, "min_type": "num", "min_value": 0, "max_type": "num", "max_value": 1}
    column = len(BUDGET_SHEET.all_columns) - 1
    budget_sheet.conditional_format(1, column, max(1, last_row), column, bar)
