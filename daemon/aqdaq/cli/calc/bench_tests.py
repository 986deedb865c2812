"""`calc calibration`, `influence`, `response-time` and `warm-up`: the tests of ISO 9169 that are run on a bench."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from aqdaq.cli.calc.answer import Answer
from aqdaq.cli.calc.common import groups, read
from aqdaq.cli.station_options import errors_of
from aqdaq.errors import InputError
from aqdaq.exchange.small_table import ColumnSpec, SmallTable
from aqdaq.exchange.tables.options import TableOptions
from aqdaq.formatting import number
from aqdaq.metrology.calibration import calibrate
from aqdaq.metrology.influence import influence
from aqdaq.metrology.operation import warm_up
from aqdaq.metrology.response_time import Step, recorded_steps, response_time
from aqdaq.reports.calculation.to_json import response_time_json
from aqdaq.reports.text.analyzer_performance import response_time_lines
from aqdaq.text_layout import paragraph, table

_REFERENCE = ColumnSpec("reference", refuses_missing_codes=False)
_RESPONSE = ColumnSpec("response", aliases=("value",), refuses_missing_codes=False)
_SECONDS = ColumnSpec("seconds", aliases=("time", "t", "elapsed"), refuses_missing_codes=False)
_VALUE = ColumnSpec("value", aliases=("response",), fallback=True)
_STEP_REQUIREMENTS = (
    "ISO 9169 6.1 needs a step that is well above the noise, is recorded for twice the response time, and is read"
    " at least twice within it."
)


def run_calibration(
    path: Path, options: TableOptions, through_origin: bool, exclude: Sequence[int], span: float | None
) -> Answer:
    """Fit the calibration line, and test its linearity (ISO 9169 6.2.1).

    Args:
        path: A table of reference and response.
        options: How to read it.
        through_origin: Whether b0 is fixed at 0.
        exclude: The lines of the file that hold outliers to leave out.
        span: The span gas of a two-point calibration. Default: the top level.
    """
    found = read(path, [_REFERENCE, _RESPONSE], options)
    if unknown_lines := [line for line in exclude if line not in found.lines]:
        raise InputError(f"--exclude: line {unknown_lines[0]} of {path} holds no response. Give a line of the file.")
    rows = [found.lines.index(line) for line in exclude]
    references = found.numbers("reference")
    responses = found.numbers("response")
    with errors_of(path):
        result = asdict(calibrate(references, responses, through_origin=through_origin, exclude=rows, span=span))
    for level in result["levels"]:
        row = level.pop("suspect")
        level["suspect_line"] = None if row is None else found.lines[row]
    return Answer(result, _calibration_lines(result), passed=result["linearity"] != "nonlinear")


def _calibration_lines(result: dict[str, Any]) -> Iterator[str]:
    shown = {name: number(value, 5) for name, value in result.items() if isinstance(value, float)}
    yield "Calibration (ISO 9169 6.2.1)"
    yield "Line: x = b0 + b1·c, with b0 = {b0}, b1 = {b1}, s_xc = {s_xc}".format_map(shown)
    yield "Variance: ln s² = a0 + a1·√c + a2·c, with a0 = {a0}, a1 = {a1}, a2 = {a2}".format_map(shown)
    yield f"Linearity: {result['linearity']}. F = {shown['f']} against {shown['f_critical']}; bend = {shown['bend']}"
    if result["detection_limit"] is not None:
        yield f"Range: from the detection limit {number(result['detection_limit'])} to {result['upper_limit']:.6g}"
    fields = ("s", "residual", "grubbs", "s_calibration", "s_two_point", "repeatability", "resolution")
    rows = []
    for level in result["levels"]:
        statistics = [number(level[field]) for field in fields]
        rows.append([f"{level['reference']:.6g}", str(level["n"]), f"{level['mean']:.6g}", *statistics])
    yield from ("", *table(["reference", "n", "mean", *fields], rows, left=0), "")
    for level in result["levels"]:
        if line := level["suspect_line"]:
            yield from paragraph(
                f"Line {line} is a suspected outlier (Grubbs {level['grubbs']:.3f} > {level['grubbs_critical']:.3f})."
                f" If a fault explains it, give --exclude {line}."
            )
    yield from paragraph(result["reason"])


def run_influence(path: Path, options: TableOptions, at: float | None, b1: float | None) -> Answer:
    """Calculate the change per unit of each influence quantity (ISO 9169 6.2.3).

    Args:
        path: A table of setting, reference and response.
        options: How to read it.
        at: The concentration at which to state the change. Default: the upper reference.
        b1: The slope of the calibration. Default: that of the file's own data.
    """
    found = read(
        path, [ColumnSpec("influence", "text", required=False), ColumnSpec("setting"), _REFERENCE, _RESPONSE], options
    )
    results = []
    for name, rows in groups(found, "influence").items():
        settings = found.numbers("setting")[rows]
        references = found.numbers("reference")[rows]
        responses = found.numbers("response")[rows]
        with errors_of(path, name):
            results.append({"influence": name or None} | asdict(influence(settings, references, responses, at, b1)))
    return Answer(results, _influence_lines(results))


def _influence_lines(results: Sequence[dict[str, Any]]) -> Iterator[str]:
    yield "Change per unit of each influence (ISO 9169 6.2.3)"
    rows = []
    for result in results:
        conditions = [f"{result[field]:.6g}" for field in ("low_setting", "high_setting", "at")]
        effects = [
            number(result[field]) for field in ("dependence_b0", "dependence_b1", "dependence_at", "selectivity")
        ]
        rows.append([result["influence"] or "-", *conditions, *effects])
    yield from table(["influence", "from", "to", "at c", "DEP(b0)", "DEP(b1)", "DEP(c)", "selectivity"], rows)
    for result in results:
        yield from paragraph(result["reason"], f"{result['influence'] or 'Note'}: ")


def run_response_time(path: Path, options: TableOptions, switches: Sequence[float]) -> Answer:
    """Measure the response time (ISO 9169 6.1). `switches` are the seconds at which the gas changed, if known."""
    found = read(
        path, [_SECONDS, _VALUE, ColumnSpec("reference", required=False, refuses_missing_codes=False)], options
    )
    switches = switches or _switches(found)
    with errors_of(path):
        steps = recorded_steps(found.numbers("seconds"), found.numbers("value"), switches)
    rises_s = []
    falls_s = []
    for step in steps:
        if step.response is None:
            continue
        if step.end_level > step.start_level:
            rises_s.append(step.response.total)
        else:
            falls_s.append(step.response.total)
    overall = response_time(rises_s, falls_s)
    if overall is None:
        raise InputError(f"{path}: no step gives a response time. {_STEP_REQUIREMENTS}")

    reasons = []
    if any(step.response is None for step in steps):
        reasons.append(_STEP_REQUIREMENTS)
    if not rises_s or not falls_s:
        reasons.append("ISO 9169 6.1 wants steps in both directions, and takes the longer.")
    result = asdict(overall) | {"steps": [_step_json(step) for step in steps], "reason": " ".join(reasons) or None}
    return Answer(result, [*response_time_lines(response_time_json(overall)), *_step_lines(result)])


def _step_json(step: Step) -> dict[str, float | None]:
    response = step.response
    return {
        "switch": step.switch,
        "start_level": step.start_level,
        "end_level": step.end_level,
        "lag": response.lag if response else None,
        "rise": response.rise if response else None,
        "total": response.total if response else None,
    }


def _step_lines(result: dict[str, Any]) -> Iterator[str]:
    rows = []
    for step in result["steps"]:
        cells = [number(step[field], 4) for field in ("start_level", "end_level", "lag", "rise", "total")]
        rows.append([f"{step['switch']:.6g}", *cells])
    yield from table(["switch, s", "from", "to", "lag, s", "rise or fall, s", "total, s"], rows, left=0)
    yield from paragraph(result["reason"])


def _switches(found: SmallTable) -> list[float]:
    """Return the seconds at which the reference changes. With no such column, the one switch is at second 0."""
    if "reference" not in found:
        return [0.0]
    order = np.argsort(found.numbers("seconds"), kind="stable")
    seconds = found.numbers("seconds")[order]
    references = found.numbers("reference")[order]
    empty_rows = order[np.isnan(references)]
    if len(empty_rows):
        raise found.error(int(empty_rows[0]), "reference", "the cell is empty. Enter the gas that was flowing.")
    has_changed = np.diff(references) != 0
    return [float(second) for second in seconds[1:][has_changed]]


def run_warm_up(path: Path, options: TableOptions, tolerance: float | None, target: float | None) -> Answer:
    """Measure the warm-up time (ISO 9169 6.3). `tolerance` and `target` apply where the file gives none."""
    limits = [ColumnSpec(name, required=False) for name in ("tolerance", "target")]
    found = read(path, [_SECONDS, _VALUE, ColumnSpec("characteristic", "text", required=False), *limits], options)
    results: list[dict[str, Any]] = []
    for name, rows in groups(found, "characteristic").items():
        with errors_of(path, name):
            within = _stated(found.numbers("tolerance")[rows], "tolerance", tolerance)
            if within is None:
                raise InputError("ISO 9169 6.3 needs a tolerance. Give --tolerance, or a column of that name.")
            level = _stated(found.numbers("target")[rows], "target", target)
            settled = warm_up(found.numbers("seconds")[rows], found.numbers("value")[rows], within, level)
        results.append({"characteristic": name or "response"} | asdict(settled))
    # One that never settles is the slowest.
    slowest = max(results, key=lambda result: np.inf if result["seconds"] is None else result["seconds"])
    overall = {
        "warm_up": slowest["seconds"],
        "slowest": slowest["characteristic"],
        "reason": slowest["reason"],
        "characteristics": results,
    }
    return Answer(overall, _warm_up_lines(slowest, results), passed=slowest["seconds"] is not None)


def _warm_up_lines(slowest: dict[str, Any], results: Sequence[dict[str, Any]]) -> Iterator[str]:
    text = f"unknown. {slowest['reason']}" if slowest["reason"] else f"{slowest['seconds']:.6g} s."
    yield from paragraph(text, "Warm-up time (ISO 9169 6.3): ")
    rows = []
    for result in results:
        settled_at = number(result["seconds"], 4)
        rows.append([result["characteristic"], f"{result['target']:.6g}", f"{result['tolerance']:.6g}", settled_at])
    yield from table(["", "target", "tolerance", "settled at, s"], rows)


def _stated(cells: Iterable[float], name: str, otherwise: float | None) -> float | None:
    """Return the one value that a column's cells hold, or `otherwise` if they are all empty."""
    values = {float(cell) for cell in cells if not np.isnan(cell)}
    if len(values) > 1:
        raise InputError(f"the column {name} holds {len(values)} different values. Give one for each characteristic.")
    return values.pop() if values else otherwise
