"""The workbook's Charts sheet, whose charts point at the cells of other sheets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from aqdaq.report_types import MonthlyReport
from aqdaq.reports.documents.model.blocks import ACCENT, RULE
from aqdaq.reports.documents.model.typography import in_unit
from aqdaq.reports.documents.xlsx.cells import MONTH, Book, SheetColumn, Worksheet
from aqdaq.reports.documents.xlsx.summary import SUMMARY_COLUMNS
from aqdaq.reports.documents.xlsx.tables import CHECK_COLUMNS, local_time

#: In pixels.
_CHART_SIZE = {"width": 630, "height": 270}
_ROWS_PER_CHANNEL = 16
_COLUMNS_PER_CHART = 10


@dataclass(frozen=True)
class ChannelCells:
    """Where the other sheets hold one channel's data."""

    reports: Sequence[MonthlyReport]
    summary_rows: range
    check_rows: range
    #: Empty if the workbook has no hours.
    hour_rows: range
    hour_column: int


def write_charts(book: Book, sheet: Worksheet, channels: Sequence[ChannelCells]) -> None:
    """Chart the means of each channel that has data, and the errors of its checks."""
    sheet.hide_gridlines(2)
    with_data = [channel for channel in channels if any(report["n"] for report in channel.reports)]
    if not with_data:
        book.write(sheet, 0, 0, "There is no valid data to draw.")
    for index, channel in enumerate(with_data):
        row = index * _ROWS_PER_CHANNEL
        title = in_unit(channel.reports[0]["channel"], channel.reports[0]["unit"])
        book.write(sheet, row, 0, title, book.style(bold=True, font_size=13))
        for position, chart in enumerate(_charts_of(book, channel)):
            sheet.insert_chart(row + 1, position * _COLUMNS_PER_CHART, chart)


def _charts_of(book: Book, channel: ChannelCells) -> Iterator[Any]:
    if len(channel.reports) == 1 and channel.hour_rows:
        series = _series("Hours", channel.hour_rows, x_column=0, y_column=channel.hour_column)
        yield _chart(book, "Hourly means", series, channel.reports, as_line=True)
    else:
        month_column = _column_number(SUMMARY_COLUMNS, "Month")
        series = _series("Summary", channel.summary_rows, month_column, _column_number(SUMMARY_COLUMNS, "Mean"))
        yield _chart(book, "Monthly means", series, channel.reports)
    if channel.check_rows:
        time_column = _column_number(CHECK_COLUMNS, "Time")
        for name in ("Zero error", "Span error, %"):
            series = _series("Checks", channel.check_rows, time_column, _column_number(CHECK_COLUMNS, name))
            yield _chart(book, name, series, channel.reports)


def _column_number(columns: Sequence[SheetColumn], name: str) -> int:
    return [column.name for column in columns].index(name)


def _series(sheet_name: str, rows: range, x_column: int, y_column: int) -> dict[str, object]:
    return {
        "categories": [sheet_name, rows[0], x_column, rows[-1], x_column],
        "values": [sheet_name, rows[0], y_column, rows[-1], y_column],
    }


def _chart(
    book: Book, title: str, series: dict[str, object], reports: Sequence[MonthlyReport], *, as_line: bool = False
) -> Any:
    """`title` is never a user's text: xlsxwriter reads a title that looks like a cell's address as one."""
    x_axis: dict[str, object] = {"num_format": "d mmm" if len(reports) == 1 else MONTH, "label_position": "low"}
    if as_line:
        chart = book.workbook.add_chart({"type": "scatter", "subtype": "straight"})
        chart.add_series(series | {"line": {"color": ACCENT, "width": 0.75}})
        x_axis["min"] = local_time(reports[0]["start"])
        x_axis["max"] = local_time(reports[-1]["end"])
    else:
        dot = {"type": "circle", "size": 4, "fill": {"color": ACCENT}, "border": {"none": True}}
        chart = book.workbook.add_chart({"type": "scatter"})
        chart.add_series(series | {"marker": dot})
    chart.set_title({"name": title, "name_font": {"size": 11}})
    chart.set_legend({"none": True})
    chart.set_size(_CHART_SIZE)
    chart.set_x_axis(x_axis)
    chart.set_y_axis({"num_format": "General", "major_gridlines": {"visible": True, "line": {"color": RULE}}})
    return chart
