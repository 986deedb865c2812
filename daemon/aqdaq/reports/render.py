"""Monthly reports in each format that can be asked for."""

import csv
import io
import json
from collections.abc import Callable, Sequence

from aqdaq.errors import UnknownNameError
from aqdaq.reports.figures import Json
from aqdaq.reports.text import report_text

_PLAIN = ("station", "channel", "month", "unit", "n", "n_max", "capture", "mean", "s", "provisional")
_FIGURE = ("u_measurement", "dof_measurement", "u_coverage", "dof_coverage", "u", "dof", "k", "expanded")
_DRIFT = ("checks", "zero_slope", "zero_scatter", "span_slope", "span_scatter", "drift_at", "s_at")


def render(reports: Sequence[Json], format: str) -> bytes:
    if format not in _RENDERERS:
        raise UnknownNameError("report format", format, _RENDERERS)
    return _RENDERERS[format](reports).encode()


def _json(reports: Sequence[Json]) -> str:
    return json.dumps(list(reports), indent=2, allow_nan=False, ensure_ascii=False) + "\n"


def _csv(reports: Sequence[Json]) -> str:
    """One row for each report. Its drift is that of the month's last stretch that has figures."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    figures = [(name, field) for name in ("iso11222", "correlated") for field in _FIGURE]
    writer.writerow(
        [
            *_PLAIN,
            "confidence",
            *("_".join(pair) for pair in figures),
            *(field if field.startswith("drift") else f"drift_{field}" for field in _DRIFT),
            *("decision", "revision", "attention"),
        ]
    )
    for report in reports:
        drift: Json = next((each for each in reversed(report["drift"]) if each["b1"] is not None), {})
        cells = [
            *(report[field] for field in _PLAIN),
            report["iso11222"]["confidence"],
            *(report[name][field] for name, field in figures),
            *(drift.get(field) for field in _DRIFT),
            (report["conformity"] or {}).get("decision"),
            report.get("revision"),
            " ".join(report["attention"]),
        ]
        writer.writerow(map(_cell, cells))
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe leads."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return str(value).lower() if isinstance(value, bool) else value


_RENDERERS: dict[str, Callable[[Sequence[Json]], str]] = {"text": report_text, "json": _json, "csv": _csv}
