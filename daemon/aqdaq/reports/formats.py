"""Monthly reports in each format that can be asked for."""

import json
from collections.abc import Iterable, Mapping, Sequence

from aqdaq.errors import UnknownNameError
from aqdaq.exchange.exporting.cells import csv_texts
from aqdaq.report_types import UNCERTAINTY_METHODS, StampedReport
from aqdaq.reports.documents import MEDIA_TYPES, document
from aqdaq.reports.text.analyzer_performance import latest_drift
from aqdaq.reports.text.site import analyzer_text
from aqdaq.reports.text.uncertainty import missing_kinds
from aqdaq.reports.text.words import reference_temperature
from aqdaq.store.db.reader import StationReader

_MEAN_FIELDS = ("station", "channel", "month", "unit", "n", "n_max", "capture", "mean", "s", "provisional")
_UNCERTAINTY_FIELDS = ("u_measurement", "dof_measurement", "u_coverage", "dof_coverage", "u", "dof", "k", "expanded")
_FIRST_DRIFT_FIELD_BY_COLUMN = {
    "drift_checks": "checks",
    "drift_zero_slope": "zero_slope",
    "drift_zero_scatter": "zero_scatter",
    "drift_span_slope": "span_slope",
    "drift_span_scatter": "span_scatter",
    "drift_at": "drift_at",
    "drift_s_at": "s_at",
}
_LATER_DRIFT_FIELD_BY_COLUMN = {
    "drift_method": "method",
    "drift_zero_slope_expanded": "zero_slope_expanded",
    "drift_span_slope_expanded": "span_slope_expanded",
}

#: The columns of release 0.1.0. Scripts may read them by position, so new ones go after them.
FIRST_CSV_COLUMNS = (
    *_MEAN_FIELDS,
    "confidence",
    *(f"{method}_{field}" for method in UNCERTAINTY_METHODS for field in _UNCERTAINTY_FIELDS),
    *_FIRST_DRIFT_FIELD_BY_COLUMN,
    *("decision", "revision", "attention"),
)
CSV_COLUMNS = (
    *FIRST_CSV_COLUMNS,
    *("reference_temperature", "budget_missing", "limit_period", "limit_comparison"),
    *("hours_failed_check", "hours_suspect", "findings"),
    *_LATER_DRIFT_FIELD_BY_COLUMN,
    "single_result_u",
    *("review_level", "open_questions"),
    *("site", "analyzers"),
)


def render(reader: StationReader, reports: Sequence[StampedReport], format: str) -> bytes:
    """Write monthly reports as the contents of a file.

    Args:
        reader: The station's data, from which html, pdf and xlsx take the hours and the audit trail.
        reports: Its stamped reports, of one month or of several.
        format: text, json, csv, html, pdf or xlsx.

    Raises:
        UnknownNameError: There is no such format.
    """
    if format == "text":
        from aqdaq.reports.text.monthly import report_text

        return report_text(reports).encode()
    if format == "json":
        return report_json(reports).encode()
    if format == "csv":
        return report_csv(reports).encode()
    if format in MEDIA_TYPES:
        return document(reader, reports, format)
    raise UnknownNameError("report format", format, ["text", "json", "csv", *MEDIA_TYPES])


def report_json(reports: Iterable[Mapping[str, object]]) -> str:
    """Write reports, or the rows of a hub's table, as a JSON array."""
    return json.dumps(list(reports), indent=2, allow_nan=False, ensure_ascii=False) + "\n"


def report_csv(reports: Iterable[StampedReport]) -> str:
    """Write reports as CSV, with a row for each."""
    return csv_table(CSV_COLUMNS, map(csv_row, reports))


def csv_row(report: StampedReport) -> dict[str, object]:
    """Return a report's values by `CSV_COLUMNS`. The drift is that of its last entry that has results."""
    # A hub lists what its stations sent. With `get`, a field that one of them left out is only an empty cell.
    row = {field: report.get(field) for field in _MEAN_FIELDS}
    row["confidence"] = report["iso11222"].get("confidence")
    for method in UNCERTAINTY_METHODS:
        for field in _UNCERTAINTY_FIELDS:
            row[f"{method}_{field}"] = report[method].get(field)
    drift = latest_drift(report)
    for column, field in (_FIRST_DRIFT_FIELD_BY_COLUMN | _LATER_DRIFT_FIELD_BY_COLUMN).items():
        row[column] = drift.get(field) if drift else None
    conformity = report["conformity"]
    hours = report["hours"]
    single_result = report["single_result"]
    return row | {
        "decision": conformity["decision"] if conformity else None,
        "revision": report.get("revision"),
        "attention": " ".join(report["attention"]),
        "reference_temperature": reference_temperature(report),
        "budget_missing": " ".join(missing_kinds(report)),
        "limit_period": conformity["period"] if conformity else None,
        "limit_comparison": conformity["comparison"] if conformity else None,
        "hours_failed_check": hours["failed_check"] if hours else None,
        "hours_suspect": hours.get("suspect") if hours else None,
        "findings": " ".join(dict.fromkeys(finding["kind"] for finding in report["findings"])),
        "single_result_u": single_result.get("u") if single_result else None,
        "review_level": report["review"]["level"],
        "open_questions": len(report["review"]["questions"]),
        "site": report["site"]["name"],
        "analyzers": "; ".join(analyzer_text(analyzer, report) for analyzer in report["analyzers"]),
    }


def csv_table(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> str:
    """Write a header and `rows` as CSV. A value that is None or missing is an empty cell."""
    lines = [",".join(columns)]
    for row in rows:
        lines.append(",".join(_cell(row.get(column)) for column in columns))
    return "\n".join(lines) + "\n"


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        # The lower case is for True and False.
        return str(value).lower()
    return csv_texts([str(value)])[0]
