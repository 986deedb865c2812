"""Brings a monthly report that an older release stored or sent to today's shape."""

from collections.abc import Mapping
from typing import cast

from aqdaq.report_types import MonthlyReport


def upgraded(body: Mapping[str, object]) -> MonthlyReport:
    """Return a copy of a stored report, with a default for each field that release 0.1.0 did not write.

    A hub checks only part of what a station sends. So a part that has an unexpected shape is passed on as it is.
    """
    report = dict(body)
    # Release 0.1.0 writes the first two, but a hub accepts a report without them.
    report.setdefault("gas", None)
    report.setdefault("reference_temperature", None)
    report.setdefault("budget_missing", [])
    report.setdefault("single_result", None)
    report.setdefault("findings", [])
    report.setdefault("site", {"name": None, "latitude": None, "longitude": None})
    report.setdefault("analyzers", [])
    report.setdefault("review", {"level": "unreviewed", "signatures": [], "questions": [], "settled": []})
    for name, defaults in _DEFAULTS_BY_PART.items():
        report[name] = _with_defaults(report.get(name), defaults)
    return cast(MonthlyReport, report)


_DEFAULTS_BY_PART: dict[str, dict[str, object]] = {
    "hours": {"failed_check": 0},
    "conformity": {"period": "month", "comparison": None},
    "drift": {
        "method": "iso9169",
        "periods": 1,
        "fit_from": None,
        "dof": None,
        "zero_slope_expanded": None,
        "span_slope_expanded": None,
    },
    "checks": {"role": "calibration", "zero_only": False, "span_scaled": None},
    "tolerance": {"zero_fail": None, "slope_fail": None},
    "statements": {"drift": None},
}


def _with_defaults(part: object, defaults: Mapping[str, object]) -> object:
    """Add the missing fields to an entry, or to each entry of a list."""
    if isinstance(part, list):
        return [_with_defaults(entry, defaults) if isinstance(entry, dict) else entry for entry in part]
    if isinstance(part, dict):
        return part | {name: value for name, value in defaults.items() if name not in part}
    return part
