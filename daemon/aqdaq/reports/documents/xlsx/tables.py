"""The workbook's plain tables. Each row starts with its channel and month, so a range of months can be filtered."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import cast

from aqdaq.formatting import unit_sign
from aqdaq.report_types import DriftEntry, MonthlyReport, UncertaintyEntry
from aqdaq.reports.documents.build.audit_trail import annotations_of, marked_as
from aqdaq.reports.documents.build.check_charts import check_errors, checks_of
from aqdaq.reports.documents.build.cylinders import unit_of_gases
from aqdaq.reports.documents.build.hourly_data import period_of
from aqdaq.reports.documents.build.one_month import decision_text
from aqdaq.reports.documents.build.uncertainty import METHOD_NAMES, budget_rows, term_kind
from aqdaq.reports.documents.xlsx.cells import MONTH, ONE_DECIMAL, PERCENT, THREE_DECIMALS, TIME, CellValue, SheetColumn
from aqdaq.reports.text.analyzer_performance import is_pooled
from aqdaq.reports.text.uncertainty import kind_names, missing_kinds, single_result_sentence, uncertainty_notes
from aqdaq.reports.text.words import typeset
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import EARLIEST, format_time, parse_time

_Rows = Iterator[list[CellValue]]

_TWO_DECIMALS = "0.00"
_FIVE_DECIMALS = "0.00000"
CHANNEL_COLUMN = SheetColumn("Channel", 18)
MONTH_COLUMN = SheetColumn("Month", 10, MONTH)
UNIT_COLUMN = SheetColumn("Unit", 9)
_FROM_COLUMN = SheetColumn("From", 17, TIME)
_UNTIL_COLUMN = SheetColumn("Until", 17, TIME)

_COLUMN_BY_UNCERTAINTY_FIELD = {
    "u_measurement": SheetColumn("u, measuring system", 13, _FIVE_DECIMALS),
    "dof_measurement": SheetColumn("dof, measuring system", 13, ONE_DECIMAL),
    "u_coverage": SheetColumn("u, missing data", 13, _FIVE_DECIMALS),
    "dof_coverage": SheetColumn("dof, missing data", 13, ONE_DECIMAL),
    "u": SheetColumn("u", 11, _FIVE_DECIMALS),
    "dof": SheetColumn("dof", 8, ONE_DECIMAL),
    "k": SheetColumn("k", 8, THREE_DECIMALS),
    "confidence": SheetColumn("Confidence", 13, PERCENT),
    "expanded": SheetColumn("U", 11, _FIVE_DECIMALS),
}
_COLUMN_BY_DRIFT_FIELD = {
    "checks": SheetColumn("Checks", 9),
    "zero_reference": SheetColumn("Zero reference"),
    "span_reference": SheetColumn("Span reference"),
    "zero_slope": SheetColumn("Zero drift per day", 12, _FIVE_DECIMALS),
    "zero_slope_u": SheetColumn("Zero drift, u", 12, _FIVE_DECIMALS),
    "zero_significant": SheetColumn("Zero trend at 95 %"),
    "zero_scatter": SheetColumn("Zero scatter", 12, _FIVE_DECIMALS),
    "span_slope": SheetColumn("Span drift per day", 12, _FIVE_DECIMALS),
    "span_slope_u": SheetColumn("Span drift, u", 12, _FIVE_DECIMALS),
    "span_significant": SheetColumn("Span trend at 95 %"),
    "span_scatter": SheetColumn("Span scatter", 12, _FIVE_DECIMALS),
    "drift_b0": SheetColumn("Drift of b0 per day", 12, _FIVE_DECIMALS),
    "drift_b1": SheetColumn("Drift of b1 per day", 12, "0.0000000"),
    "drift_at": SheetColumn("Drift of a result at span", 13, _FIVE_DECIMALS),
    "s_at": SheetColumn("Scatter of a result at span", 13, _FIVE_DECIMALS),
    "reason": SheetColumn("Remark", 90),
    "zero_slope_expanded": SheetColumn("Zero drift, ± at 95 %", 12, _FIVE_DECIMALS),
    "span_slope_expanded": SheetColumn("Span drift, ± at 95 %", 12, _FIVE_DECIMALS),
    "dof": SheetColumn("dof", 8, ONE_DECIMAL),
    "periods": SheetColumn("Calibration periods", 13),
}
CHECK_COLUMNS = (
    CHANNEL_COLUMN,
    SheetColumn("Time", 17, TIME),
    UNIT_COLUMN,
    SheetColumn("Zero", 11, THREE_DECIMALS),
    SheetColumn("Span", 11, THREE_DECIMALS),
    SheetColumn("Zero reference"),
    SheetColumn("Span reference"),
    SheetColumn("Zero error", 11, THREE_DECIMALS),
    SheetColumn("Span error, %", 11, THREE_DECIMALS),
    SheetColumn("Verdict", 10),
    SheetColumn("Ruling", 10),
    SheetColumn("Used", 9),
    SheetColumn("Span cylinder", 20),
    SheetColumn("Reason", 70),
    SheetColumn("Role", 13),
    SheetColumn("Zero only", 9),
    SheetColumn("Span, scaled to the drift's reference", 14, THREE_DECIMALS),
)


@dataclass(frozen=True)
class ReportSheet:
    """A sheet with some rows for each report. The channel and the month go before its `columns`."""

    name: str
    columns: Sequence[SheetColumn]
    rows_of: Callable[[StationReader, MonthlyReport], _Rows]

    @property
    def all_columns(self) -> list[SheetColumn]:
        """The columns, with those of the channel and the month."""
        return [CHANNEL_COLUMN, MONTH_COLUMN, *self.columns]

    def rows(self, reader: StationReader, reports: Sequence[MonthlyReport]) -> _Rows:
        """Yield the rows under `all_columns`."""
        for report in reports:
            month = local_time(report["start"])
            for row in self.rows_of(reader, report):
                yield [report["channel"], month, *row]


def local_time(iso_time: str) -> datetime:
    """Return a report's time for a cell, which holds no offset and so shows station time."""
    return datetime.fromisoformat(iso_time).replace(tzinfo=None)


def drift_method(entry: DriftEntry) -> str:
    """Name the method by which a drift was calculated."""
    return "pooled, not ISO 9169" if is_pooled(entry) else "ISO 9169"


def check_rows(reader: StationReader, reports: Sequence[MonthlyReport]) -> _Rows:
    """Yield a row under `CHECK_COLUMNS` for each check of one channel, whose `reports` are in time order."""
    checks = checks_of(reports)
    if not checks:
        return
    channel = reports[0]["channel"]
    _, end = period_of(reports[-1])
    stored_by_time = {stored.time: stored for stored in reader.checks(channel, parse_time(checks[0]["time"]), end)}
    for check in checks:
        stored = stored_by_time.get(parse_time(check["time"]))
        errors = (None, None) if check["zero"] is None else check_errors(check["zero"], check["span"], check)
        yield [
            channel,
            local_time(check["time"]),
            unit_sign(reports[0]["unit"]),
            check["zero"],
            check["span"],
            check["zero_reference"],
            check["span_reference"],
            *errors,
            check["verdict"],
            check["decision"],
            check["usable"],
            stored.span_gas.id if stored else None,
            stored.reason if stored else None,
            check["role"],
            check["zero_only"],
            check["span_scaled"],
        ]


def _fields(entry: UncertaintyEntry | DriftEntry, columns: dict[str, SheetColumn]) -> list[CellValue]:
    return [cast(CellValue, entry.get(field)) for field in columns]


def _warning_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    for warning in report["attention"]:
        yield [typeset(warning)]


def _finding_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    for finding in report["findings"]:
        start = local_time(finding["from"])
        end = local_time(finding["to"])
        yield [finding["kind"], start, end, typeset(finding["text"]), typeset(finding["action"])]


def _uncertainty_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    if not report["n"]:
        return
    for method, name in METHOD_NAMES.items():
        uncertainty = report[method]
        case = report["iso11222"]["case"] if method == "iso11222" else None
        values = _fields(uncertainty, _COLUMN_BY_UNCERTAINTY_FIELD)
        percent = uncertainty["percent"]
        yield [unit_sign(report["unit"]), name, case, *values, percent["u"], percent["expanded"]]


def _budget_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    unit = unit_sign(report["unit"])
    for method, name in METHOD_NAMES.items():
        for term in budget_rows(report[method]):
            term_dof = term["dof"] or "infinite"
            yield [unit, name, term["name"], term_kind(term), term["u"], term["percent"], term_dof, term["share"]]


def _statement_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    statements = [(topic, cast(str | None, text)) for topic, text in report["statements"].items()]
    statements += [("comparison", note) for note in uncertainty_notes(report)]
    statements.append(("not in the budget", kind_names(missing_kinds(report))))
    statements.append(("one hourly value", single_result_sentence(report)))
    if report["conformity"]:
        decision = decision_text(report["conformity"])
        statements.append(("decision", f"{decision.label} {decision.text}"))
    for topic, text in statements:
        if text:
            yield [topic, text]


def _drift_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    for entry in report["drift"]:
        first = local_time(entry["first"])
        last = local_time(entry["last"])
        yield [unit_sign(report["unit"]), first, last, *_fields(entry, _COLUMN_BY_DRIFT_FIELD), drift_method(entry)]


def _cylinder_rows(_: StationReader, report: MonthlyReport) -> _Rows:
    for period in report["sub_periods"]:
        unit = unit_of_gases(period, report)
        start = local_time(period["start"])
        end = local_time(period["end"])
        for kind, gas in (("zero", period["zero_gas"]), ("span", period["span_gas"])):
            yield [unit, period["source"], kind, gas["id"], gas["value"], gas["u"], gas["dof"], start, end, period["n"]]


def _annotation_rows(reader: StationReader, report: MonthlyReport) -> _Rows:
    def time_cell(time: int) -> datetime | None:
        return None if time == EARLIEST else local_time(format_time(time, reader.utc_offset))

    for annotation in annotations_of(reader, report):
        yield [
            annotation.channel,
            time_cell(annotation.start),
            time_cell(annotation.end),
            marked_as(reader, annotation),
            annotation.reason,
            annotation.who,
            time_cell(annotation.made),
        ]


BUDGET_SHEET = ReportSheet(
    "Budget",
    [
        UNIT_COLUMN,
        SheetColumn("Figure"),
        SheetColumn("Term", 50),
        SheetColumn("Kind"),
        SheetColumn("u of the mean", 12, _FIVE_DECIMALS),
        SheetColumn("% of mean", 10, _TWO_DECIMALS),
        SheetColumn("dof", 9, ONE_DECIMAL),
        SheetColumn("Share of u²", 20, PERCENT),
    ],
    _budget_rows,
)
REPORT_SHEETS = (
    ReportSheet("Attention", [SheetColumn("Needs attention", 120)], _warning_rows),
    ReportSheet(
        "Findings",
        [
            SheetColumn("Kind", 20),
            _FROM_COLUMN,
            _UNTIL_COLUMN,
            SheetColumn("Finding", 80),
            SheetColumn("What to do", 60),
        ],
        _finding_rows,
    ),
    ReportSheet(
        "Uncertainty",
        [
            UNIT_COLUMN,
            SheetColumn("Figure"),
            SheetColumn("Case", 8),
            *_COLUMN_BY_UNCERTAINTY_FIELD.values(),
            SheetColumn("u, % of mean", 10, _TWO_DECIMALS),
            SheetColumn("U, % of mean", 10, _TWO_DECIMALS),
        ],
        _uncertainty_rows,
    ),
    BUDGET_SHEET,
    ReportSheet("Statements", [SheetColumn("On"), SheetColumn("Statement", 120)], _statement_rows),
    ReportSheet(
        "Drift",
        [UNIT_COLUMN, _FROM_COLUMN, _UNTIL_COLUMN, *_COLUMN_BY_DRIFT_FIELD.values(), SheetColumn("Method", 24)],
        _drift_rows,
    ),
    ReportSheet(
        "Cylinders",
        [
            SheetColumn("Unit", 14),
            SheetColumn("Checked on", 18),
            SheetColumn("Gas", 8),
            SheetColumn("Cylinder", 24),
            SheetColumn("Value", 12, THREE_DECIMALS),
            SheetColumn("u", 12, THREE_DECIMALS),
            SheetColumn("dof", 8),
            _FROM_COLUMN,
            _UNTIL_COLUMN,
            SheetColumn("Valid hours", 9),
        ],
        _cylinder_rows,
    ),
    ReportSheet(
        "Annotations",
        [
            SheetColumn("Made on", 18),
            _FROM_COLUMN,
            _UNTIL_COLUMN,
            SheetColumn("Marked"),
            SheetColumn("Reason", 70),
            SheetColumn("By", 16),
            SheetColumn("Made", 17, TIME),
        ],
        _annotation_rows,
    ),
)
