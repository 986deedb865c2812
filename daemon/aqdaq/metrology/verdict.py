"""Whether a zero/span check passes."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from aqdaq.metrology.correction import CheckPoint

Verdict = Literal["pass", "warn", "fail", "aborted"]

FAIL_FACTOR = 3
LEAST_READINGS = 3
LEAST_SHARE = 0.75
# A value on a limit is within it, though 420 / 400 − 1 is a hair above 0.05 in binary.
_ROUNDING = 1 + 1e-9


@dataclass(frozen=True)
class Tolerance:
    """The pass limits: on the zero error in the channel's unit, and on the slope's distance from 1."""

    zero: float
    slope: float


def severity(verdict: Verdict, decision: str | None = None) -> int:
    """Greater for a worse check. One that was voided tells as little as one that was aborted."""
    return ("pass", "aborted", "warn", "fail").index("aborted" if decision == "void" else verdict)


def judge(check: CheckPoint, tolerance: Tolerance) -> tuple[Verdict, str]:
    """The verdict on a check's values, and its reason unless it passes."""
    if check.b1 <= 0:
        return "fail", "the span response is not above the zero response"
    zero_error, slope_error = check.zero - check.zero_gas.value, check.b1 - 1
    findings = [
        (abs(zero_error) / tolerance.zero, f"zero is off by {zero_error:+.3g} (limit {tolerance.zero:.3g})"),
        (abs(slope_error) / tolerance.slope, f"span is off by {slope_error:+.1%} (limit {tolerance.slope:.1%})"),
    ]
    worst = max(excess for excess, _ in findings)
    reason = "; ".join(text for excess, text in findings if excess > _ROUNDING)
    return "pass" if worst <= _ROUNDING else "warn" if worst <= FAIL_FACTOR * _ROUNDING else "fail", reason


def window_defect(gas: str, responses: Sequence[float], due: int, limit: float) -> str | None:
    """Why an averaging window cannot be trusted, if so: too few readings, or halves more than `limit` apart."""
    count = len(responses)
    if count < LEAST_READINGS or count < LEAST_SHARE * due:
        return f"the {gas} window has {count} of {due} readings (it needs {LEAST_READINGS}, and {LEAST_SHARE:.0%})"
    change = fmean(responses[-(count // 2) :]) - fmean(responses[: count // 2])
    if abs(change) > limit * _ROUNDING:
        return f"the {gas} response had not settled: it moved by {change:+.3g} (limit {limit:.3g})"
    return None
