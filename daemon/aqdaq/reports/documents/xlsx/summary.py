"""The workbook's first sheet: the plain sentences, a row for each report, and lines to sign on."""

from collections.abc import Iterator, Sequence

from aqdaq.formatting import to_minute, unit_sign
from aqdaq.metrology.rounding import decimals_for
from aqdaq.report_types import StampedReport
from aqdaq.reports.documents.build import title_block
from aqdaq.reports.documents.build.document import NO_CHANNEL
from aqdaq.reports.documents.model.blocks import ACCENT, TONES
from aqdaq.reports.documents.xlsx.cells import PERCENT, Book, CellValue, FormattedNumber, SheetColumn, Worksheet
from aqdaq.reports.documents.xlsx.tables import CHANNEL_COLUMN, MONTH_COLUMN, UNIT_COLUMN, drift_method, local_time
from aqdaq.reports.text.analyzer_performance import latest_drift
from aqdaq.reports.text.decision import decision_cell
from aqdaq.reports.text.review import review_sentences
from aqdaq.reports.text.site import NOT_RECORDED, analyzer_uses, position
from aqdaq.reports.text.summary import summarize
from aqdaq.reports.text.uncertainty import kind_names, mean_and_u, missing_kinds
from aqdaq.reports.text.words import reference_temperature, typeset
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import format_offset

SUMMARY_COLUMNS = (
    CHANNEL_COLUMN,
    MONTH_COLUMN,
    UNIT_COLUMN,
    SheetColumn("Mean ± U", 17),
    SheetColumn("Mean"),
    SheetColumn("U, correlated"),
    SheetColumn("U, ISO 11222"),
    SheetColumn("Confidence", 13, PERCENT),
    SheetColumn("Valid hours", 9),
    SheetColumn("Hours", 9),
    SheetColumn("Capture", 10, PERCENT),
    SheetColumn("s"),
    SheetColumn("Lowest"),
    SheetColumn("Highest"),
    SheetColumn("Zero drift per day", 12, "0.0000"),
    SheetColumn("Span drift per day", 12, "0.0000"),
    SheetColumn("Decision", 19),
    SheetColumn("Provisional", 14),
    SheetColumn("Revision", 11),
    SheetColumn("Reference temperature, °C", 14),
    SheetColumn("Drift method", 22),
    SheetColumn("Hours lost to failed checks"),
    SheetColumn("U leaves out", 60),
    SheetColumn("Review level", 13),
)
#: The sentences above the table run across these, which fit a screen.
_SENTENCE_COLUMNS = SUMMARY_COLUMNS[1:11]
_MAX_DECIMALS = 15


def write_summary(book: Book, reader: StationReader, reports: Sequence[StampedReport], note: str | None) -> int:
    """Add the Summary sheet, with `note` below its other sentences. Return the row of the first report."""
    sheet = book.add_sheet("Summary")
    sheet.hide_gridlines(2)
    book.write(sheet, 0, 0, title_block.title(reports), book.style(bold=True, font_size=16, font_color=ACCENT))
    facts = list(_facts(reader, reports, note))
    for row, (label, text) in enumerate(facts, 1):
        book.write(sheet, row, 0, label, book.style(bold=True, valign="top"))
        book.write_across(sheet, row, 1, _SENTENCE_COLUMNS, text)
    header_row = len(facts) + 2
    last_row = book.write_table(sheet, SUMMARY_COLUMNS, map(_report_row, reports), header_row)
    _write_signature_line(book, sheet, last_row + 3, "Prepared by")
    _write_signature_line(book, sheet, last_row + 6, "Approved by")
    return header_row + 1


def _facts(reader: StationReader, reports: Sequence[StampedReport], note: str | None) -> Iterator[tuple[str, str]]:
    yield "Station", reader.station
    if reports:
        if site := ", ".join(filter(None, [reports[-1]["site"]["name"], position(reports)])):
            yield "Site", site
        yield from _in_plain_words(reports)
        yield "Period", title_block.period_name(reports)
        yield "Status", title_block.status(reports).text
        for sentence in review_sentences(reports):
            yield "Review", sentence
        yield "Revision", title_block.revision(reports)
        for use in analyzer_uses(reports):
            unit = f"{use.model or use.instrument}, serial number {use.serial or NOT_RECORDED}"
            yield "Analyzer", f"{', '.join(use.channels)}: {unit}, {to_minute(use.start)} to {to_minute(use.end)}"
        for caveat in title_block.caveats(reports):
            yield "Note", f"{caveat.label} {caveat.text}"
    else:
        yield "Note", NO_CHANNEL
    yield "Software", title_block.software(reports)
    yield "Times", f"UTC{format_offset(reader.utc_offset)}"
    if note:
        yield "Note", note


def _in_plain_words(reports: Sequence[StampedReport]) -> Iterator[tuple[str, str]]:
    summary = summarize(reports)
    for gas in summary.gases:
        yield gas.name, f"{gas.result} {gas.text}"
    for action in summary.actions:
        text = f"{action.subject}: {action.text}" if action.subject else action.text
        yield "What to do", typeset(text)


def _write_signature_line(book: Book, sheet: Worksheet, row: int, role: str) -> None:
    book.write(sheet, row, 0, role, book.style(bold=True))
    for column in range(1, 8):
        sheet.write_blank(row, column, None, book.style(bottom=1))
    book.write(sheet, row + 1, 1, "Name, date and signature", book.style(font_size=8, font_color=TONES["muted"]))


def _report_row(report: StampedReport) -> list[CellValue]:
    expanded = report["correlated"]["expanded"]
    iso11222_expanded = report["iso11222"]["expanded"]
    drift = latest_drift(report)
    return [
        report["channel"],
        local_time(report["start"]),
        unit_sign(report["unit"]),
        mean_and_u(report["mean"], report["correlated"]) if report["n"] else "no data",
        _shown_to_match(report["mean"], expanded),
        _shown_to_match(expanded, expanded),
        _shown_to_match(iso11222_expanded, iso11222_expanded),
        report["correlated"]["confidence"],
        report["n"],
        report["n_max"],
        report["capture"],
        _shown_to_match(report["s"], expanded),
        _shown_to_match(report["minimum"], expanded),
        _shown_to_match(report["maximum"], expanded),
        drift["zero_slope"] if drift else None,
        drift["span_slope"] if drift else None,
        decision_cell(report["conformity"]) if report["conformity"] else None,
        report["provisional"],
        report["revision"],
        reference_temperature(report),
        drift_method(drift) if drift else None,
        report["hours"]["failed_check"],
        kind_names(missing_kinds(report)),
        report["review"]["level"],
    ]


def _shown_to_match(value: float | None, expanded: float | None) -> FormattedNumber:
    """Show a value to the decimals that give U two significant digits. With no U, give the value four."""
    decimals = decimals_for(expanded, 2) if expanded else decimals_for(value or 1, 4)
    decimals = min(max(decimals, 0), _MAX_DECIMALS)
    number_format = "0." + "0" * decimals if decimals else "0"
    return FormattedNumber(value, number_format)
