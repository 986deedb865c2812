"""From the responses of a check run to a judged record for each channel."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import fmean

import numpy as np

from aqdaq.acquisition.checks.run import CheckRun, CheckStep
from aqdaq.config.station import Station
from aqdaq.formatting import unit_sign
from aqdaq.metrology.check_result import CheckLevel, CheckResult, LevelPurpose
from aqdaq.metrology.response_time import step_response
from aqdaq.metrology.rounding import decimals_for, rounded
from aqdaq.metrology.verdict import window_defect
from aqdaq.processing.equipment.cylinders import Cylinders
from aqdaq.processing.equipment.references import with_records
from aqdaq.processing.equipment.titrations import with_converter_efficiency
from aqdaq.store.records import Check, SpanSource, with_verdict
from aqdaq.store.spool.logbook import Logbook
from aqdaq.timebase import SECOND

_MIN_STEP_READINGS = 3
#: The logbook gives both responses to the decimal place that shows this many digits of the span gas.
_SPAN_DIGITS = 4
_OUTCOMES = {"pass": "passed", "warn": "passed with a warning", "fail": "failed", "aborted": "was aborted"}


def blank_records(run: CheckRun, station: Station, cylinders: Cylinders | None = None) -> list[Check]:
    """Make an aborted record without responses for each channel of the instrument that has a span gas.

    Raises:
        InputError: The run's portable cylinder is not among `cylinders`, or lacks the gas of a channel.
    """
    cylinders = cylinders or Cylinders()
    portable = cylinders.require(run.cylinder) if run.cylinder is not None else None
    source: SpanSource = "named" if portable else "connected"
    channels = {name: station.settings[name] for name in station.channels_of(run.instrument)}
    has_monitor_gas = any(settings.monitor_span for settings in channels.values())
    uses_monitor_gas = run.role == "monitor" and has_monitor_gas and not portable
    records = []
    for name, settings in channels.items():
        configured = settings.span_for(run.role)
        span = configured.gas() if configured else cylinders.connected_gas(name, settings, run.role, run.started)
        if span is None:
            continue
        if portable:
            span = portable.require_gas_for(name, settings)
        # An NO2 permeation tube spans NOx, and holds no NO.
        is_not_in_the_gas = uses_monitor_gas and settings.monitor_span is None
        result = CheckResult(
            time=run.started,
            channel=name,
            zero=None,
            span=None,
            zero_gas=settings.zero.gas(),
            span_gas=span,
            tolerance=settings.tolerance_at(span.value),
            role=run.role,
            zero_only=run.kind == "zero-only" or is_not_in_the_gas,
            interruption="the daemon stopped without warning",
        )
        blank = replace(
            with_verdict(result), who=run.who, instrument=run.instrument, started=run.started, span_source=source
        )
        records.append(with_records(blank, cylinders, settings, source))
    return records


def conclude(run: CheckRun, station: Station, now: int) -> list[Check]:
    """Fill in and judge the records of a run whose windows have closed, or that was interrupted at `now`."""
    time = now if run.interruption else run.steps[-1].end
    records = []
    for blank in run.records:
        measured = _with_responses(run, station, replace(blank, time=time))
        records.append(with_verdict(measured))
    if run.kind == "titration" and not run.interruption:
        return with_converter_efficiency(records, station.settings)
    return records


def with_response_down(run: CheckRun, check: Check, switched: int, now: int) -> Check:
    """Add the time that the fall from the last gas to the air took, in a recovery from `switched` to `now`.

    The air's level is taken from the last quarter of the recovery. It must be under half of the gas's.
    """
    last_step = run.steps[-1]
    on_gas = run.responses(check.channel, last_step.start, last_step.end)
    on_air = run.responses(check.channel, now - (now - switched) // 4, now)
    if not check.trusted or check.zero_only or not on_gas or not on_air:
        return check
    gas_level = fmean(on_gas)
    air_level = fmean(on_air)
    if air_level > gas_level / 2:
        return check
    fall_s = _response_time_s(run.trace[check.channel], switched, now, gas_level, air_level)
    return replace(check, response_down=fall_s)


def describe_responses(check: Check) -> str:
    """Word what a check read, as in "zero 0.1 ppb; span 400.2 ppb, expected 400 (cylinder-7)". It may be empty."""
    if check.zero is None:
        return ""
    unit = f" {unit_sign(check.tolerance.unit)}".rstrip()
    decimals = max(0, decimals_for(check.span_gas.value, _SPAN_DIGITS))
    text = f"zero {rounded(check.zero, decimals):f}{unit}"
    if check.span is not None:
        text += f"; span {rounded(check.span, decimals):f}{unit}, expected {check.span_gas.value:g}"
        if check.span_gas.id:
            text += f" ({check.span_gas.id})"
    return text


def log_result(logbook: Logbook, check: Check, who: str, occasion: str = "") -> None:
    """Write a check to the logbook, as a warning unless it passed."""
    level = logging.INFO if check.verdict == "pass" else logging.WARNING
    logbook.write("check", check.channel, logbook_line(check, occasion), who, level=level)


def logbook_line(check: Check, occasion: str = "") -> str:
    """Word a check for the logbook, as in "as-left check passed. Zero 0.1 ppb; span 400.2 ppb, expected 400."."""
    subject = "monitor check" if check.role == "monitor" else "check"
    sentences = [f"{occasion} {subject} {_OUTCOMES[check.verdict]}".lstrip()]
    if responses := describe_responses(check):
        sentences.append(responses[0].upper() + responses[1:])
    if check.reason:
        sentences.append(check.reason[0].upper() + check.reason[1:].rstrip("."))
    return ". ".join(sentences) + "."


def _with_responses(run: CheckRun, station: Station, check: Check) -> Check:
    """Fill a blank record with what its channel read in each window, and with what was wrong with the windows."""
    steps = [step for step in run.steps if step.gas == "zero" or not check.zero_only]
    windows = {step.gas: run.responses(check.channel, step.start, step.end) for step in steps}
    means = {gas: fmean(responses) for gas, responses in windows.items() if responses}
    poll_ms = station.instruments[run.instrument].poll
    defects = {step.gas: _defect(step, windows[step.gas], poll_ms, check) for step in steps}

    references = station.channels[check.channel].levels | {"zero": check.zero_gas.value, "span": check.span_gas.value}
    purpose = _level_purpose(run)
    further_gases = [gas for gas in windows if gas not in ("zero", "span")]
    level_gases = list(windows) if purpose == "multipoint" else further_gases
    # A level that cannot be trusted is left out, and does not spoil the zero and the span.
    levels = tuple(
        CheckLevel(gas, purpose, references.get(gas), tuple(windows[gas])) for gas in level_gases if not defects[gas]
    )
    check = replace(check, zero=means.get("zero"), span=means.get("span"), levels=levels, interruption=run.interruption)
    if run.interruption:
        return check

    defect = "; ".join(filter(None, [defects["zero"], defects.get("span")]))
    check = replace(check, defect=defect or None)
    if check.zero_only:
        return check
    if purpose == "qc" and further_gases:
        check = replace(check, qc_defect=defects[further_gases[0]])

    previous, span = next((previous, step) for previous, step in pairwise(steps) if step.gas == "span")
    trace = run.trace.get(check.channel, ())
    rise_s = _response_time_s(trace, span.switched, span.end, means.get(previous.gas), check.span)
    return replace(check, response_up=rise_s)


def _level_purpose(run: CheckRun) -> LevelPurpose:
    if run.kind == "multipoint" or run.kind == "titration":
        return run.kind
    return "qc"


def _defect(step: CheckStep, responses: Sequence[float], poll_ms: int, check: Check) -> str | None:
    """Say why a window cannot be trusted, if so. Its halves must agree within the gas's warning limit."""
    if step.gas == "zero":
        limit = check.tolerance.zero
    else:
        limit = check.tolerance.slope * (check.span_gas.value - check.zero_gas.value)
    readings_due = (step.end - step.start) // poll_ms
    return window_defect(step.gas, responses, readings_due, limit)


def _response_time_s(
    trace: Sequence[tuple[int, float]], start: int, end: int, old_level: float | None, new_level: float | None
) -> float | None:
    """Return the seconds from `start` to 90 % of the step between two levels, if the trace shows that."""
    points = np.array([((time - start) / SECOND, value) for time, value in trace if start <= time < end])
    if old_level is None or new_level is None or old_level == new_level or len(points) < _MIN_STEP_READINGS:
        return None
    step = step_response(points[:, 0], points[:, 1], old_level, new_level)
    return step.total if step else None
