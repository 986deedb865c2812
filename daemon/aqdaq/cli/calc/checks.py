"""`calc drift` and `calc unattended`: a file of zero/span checks."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aqdaq.cli.calc.answer import Answer
from aqdaq.cli.calc.common import groups, in_time_order, read_timed
from aqdaq.cli.output import note
from aqdaq.cli.station_options import errors_of
from aqdaq.errors import InputError
from aqdaq.exchange.importing.check_status import STATUS_COLUMNS, is_abandoned, role_of
from aqdaq.exchange.small_table import ColumnSpec, SmallTable
from aqdaq.exchange.tables.options import TableOptions
from aqdaq.exchange.tables.table import LeftOut
from aqdaq.metrology import require
from aqdaq.metrology.correction import CheckPoint, Gas
from aqdaq.metrology.drift import drift, stretches
from aqdaq.metrology.operation import unattended
from aqdaq.metrology.verdict import Tolerance, judge
from aqdaq.reports.calculation.to_json import drift_json, unattended_json
from aqdaq.reports.text.analyzer_performance import drift_lines, unattended_lines
from aqdaq.sanitize import one_line
from aqdaq.text_layout import table
from aqdaq.timebase import parse_time

_COLUMNS = [
    ColumnSpec("channel", "text", required=False),
    ColumnSpec("zero", gaps=True),
    ColumnSpec("span", refuses_missing_codes=False, gaps=True),
    ColumnSpec("zero_reference", required=False),
    ColumnSpec("span_reference", required=False, refuses_missing_codes=False),
    *(ColumnSpec(name, "text", required=False) for name in ("reference_id", "role", *STATUS_COLUMNS)),
]

ChecksByChannel = dict[str, list[CheckPoint]]


def read_checks(
    path: Path, span_reference: float | None, options: TableOptions, utc_offset: str | None
) -> tuple[ChecksByChannel, int]:
    """Read each channel's zero/span calibration checks in time order, and the UTC offset to work in."""
    found, offset = read_timed(path, _COLUMNS, options, utc_offset)
    zero_gases = found.numbers("zero_reference") if "zero_reference" in found else np.zeros(len(found))
    span_gases = found.numbers("span_reference")
    if span_reference is not None:
        span_gases = np.where(np.isnan(span_gases), require.finite("--span-reference", span_reference), span_gases)
    elif "span_reference" not in found:
        raise InputError(f"{path} has no column span_reference. Add it, or give the span gas with --span-reference.")
    cylinders = found.texts("reference_id")
    gases = [
        (Gas(low), Gas(high, id=cylinder or None))
        for low, high, cylinder in zip(zero_gases.tolist(), span_gases.tolist(), cylinders, strict=True)
    ]
    is_wanted = _zero_span_calibrations(found)
    checks = {}
    for channel, rows in groups(found, "channel").items():
        wanted = in_time_order(found, rows[is_wanted[rows]])
        if len(wanted):
            checks[channel] = [_check(found, int(row), *gases[row]) for row in wanted]
    return checks, offset


def _zero_span_calibrations(found: SmallTable) -> NDArray[np.bool_]:
    """Tell which rows the methods can take, and say which were left out."""
    is_wanted = np.zeros(len(found), bool)
    left_out = LeftOut()
    for row, line in enumerate(found.lines):
        if is_abandoned(found, row):
            left_out.add("checks that were aborted, voided or unfinished", line)
        elif role_of(found, row) == "monitor":
            left_out.add("monitor checks, whose gas may itself drift", line)
        elif np.isnan(found.numbers("zero")[row]):
            raise found.error(row, "zero", "there is no value. Enter the response, or remove the row.")
        elif np.isnan(found.numbers("span")[row]):
            left_out.add("zero-only checks, which have no span", line)
        else:
            is_wanted[row] = True
    if not is_wanted.any():
        raise InputError(
            f"{found.path} has no calibration check with both zero and span: left out"
            f" {'; '.join(left_out.sentences())}. To take monitor checks all the same, remove the column role."
        )
    for sentence in left_out.sentences():
        note(f"{found.path}: left out {sentence}")
    return is_wanted


def _check(found: SmallTable, row: int, zero_gas: Gas, span_gas: Gas) -> CheckPoint:
    for name, gas in (("zero_reference", zero_gas), ("span_reference", span_gas)):
        if np.isnan(gas.value):
            raise found.error(row, name, "the cell is empty. Enter the gas's value.")
    with errors_of(found.path, f"line {found.lines[row]}"):
        zero = require.finite("zero", float(found.numbers("zero")[row]))
        span = require.finite("span", float(found.numbers("span")[row]))
        check = CheckPoint(int(found.times("time")[row]), zero, span, zero_gas, span_gas)
        require.positive("the span reference less the zero reference", span_gas.value - zero_gas.value)
        return check


def run_drift(
    checks: ChecksByChannel, offset: int, adjusted: Sequence[str], at: float | None, repeatability: float | None
) -> Answer:
    """Calculate the drift in each calibration period of each channel (ISO 9169 6.2.2).

    Args:
        checks: Each channel's checks, in time order.
        offset: The UTC offset to work in, in milliseconds.
        adjusted: The times of recalibrations, as typed. Each ends a calibration period.
        at: The concentration at which to state the drift. Default: the span gas.
        repeatability: The standard deviation with which the scatter is compared.
    """
    with errors_of("--adjusted"):
        adjustments = [parse_time(text, offset) for text in adjusted]
    results = []
    lines = []
    for channel, own in checks.items():
        for period in stretches(own, adjustments):
            entry = drift_json(drift(period, at, repeatability), offset)
            results.append({"channel": channel or None, **entry})
            lines += ["", *_title(channel), *drift_lines(entry)]
    return Answer(results, lines[1:])


def run_unattended(
    checks: ChecksByChannel, offset: int, services: Sequence[str], zero_limit: float, span_limit: float
) -> Answer:
    """Find how long each channel stays within its limits after a service (ISO 9169 6.3).

    Args:
        checks: Each channel's checks, in time order.
        offset: The UTC offset to work in, in milliseconds.
        services: The times of services, as typed. Default: each channel's first check.
        zero_limit: The allowed zero error, in the file's unit.
        span_limit: The allowed span error, in percent.
    """
    zero_tolerance = require.positive("--zero-limit", zero_limit)
    slope_tolerance = require.positive("--span-limit", span_limit) / 100
    tolerance = Tolerance(zero_tolerance, slope_tolerance)
    with errors_of("--service"):
        service_times = [parse_time(text, offset) for text in services]
    results = []
    lines = []
    for channel, own in checks.items():
        passes = []
        for check in own:
            verdict, _ = judge(check, tolerance)
            passes.append((check.time, verdict == "pass"))
        result = unattended_json(unattended(passes, service_times or [own[0].time]), offset)
        results.append({"channel": channel or None, **result})
        lines += ["", *_title(channel), *unattended_lines(result)]
        rows = [
            [run["service"], run["out"] or "none", str(run["checks"]), f"{run['days']:.1f}"] for run in result["runs"]
        ]
        if rows:
            lines += table(["service", "first check out of limits", "checks", "days in limits"], rows, left=2)
    return Answer(results, lines[1:])


def _title(channel: str | None) -> list[str]:
    return [one_line(channel)] if channel else []
