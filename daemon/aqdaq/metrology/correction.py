"""The analyzer's line y = b0 + b1·c from zero/span checks, and the policies that carry it through time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.errors import InputError

Policy = Literal["interpolate", "hold", "zero", "none"]


@dataclass(frozen=True)
class Gas:
    """A reference gas. `u` is its absolute standard uncertainty and `id` its cylinder; None where not known."""

    value: float
    u: float | None = None
    dof: float | None = None
    id: str | None = None


@dataclass(frozen=True)
class CheckPoint:
    """One check of one channel: the uncorrected mean responses to two gases, at a time in milliseconds."""

    time: int
    zero: float
    span: float
    zero_gas: Gas
    span_gas: Gas

    def __post_init__(self) -> None:
        if self.span_gas.value <= self.zero_gas.value:
            raise InputError(
                f"the span reference {self.span_gas.value:g} is not above the zero reference {self.zero_gas.value:g}."
                " A check needs two different gases."
            )

    @property
    def b1(self) -> float:
        return (self.span - self.zero) / (self.span_gas.value - self.zero_gas.value)

    @property
    def b0(self) -> float:
        return self.zero - self.b1 * self.zero_gas.value


@dataclass(frozen=True)
class ZeroPoint:
    """A check with zero gas alone: the uncorrected mean response, at a time in milliseconds."""

    time: int
    zero: float
    zero_gas: Gas


@dataclass(frozen=True)
class Lines:
    """The line in force at each of some times. `uncorrected`: no check applies. `provisional`: one is awaited."""

    b0: NDArray[np.float64]
    b1: NDArray[np.float64]
    uncorrected: NDArray[np.bool_]
    provisional: NDArray[np.bool_]

    def correct(self, responses: NDArray[np.float64]) -> NDArray[np.float64]:
        return (responses - self.b0) / self.b1


def lines_at(
    times: NDArray[np.int64],
    checks: Sequence[CheckPoint],
    policy: Policy,
    walls: Sequence[int] = (),
    zero_checks: Sequence[ZeroPoint] = (),
) -> Lines:
    """Calculate the correction that is in force at each time.

    Nothing is carried across an adjustment: before it the last check holds, and after it the next check applies
    backwards. A check at the very time of an adjustment lies after it.

    Args:
        times: Milliseconds since 1970.
        checks: The usable zero/span checks, in time order.
        policy: How b0 and b1 are carried from check to check.
        walls: The times at which the analyzer was adjusted.
        zero_checks: The usable checks with zero gas alone, in time order. They move b0 and leave b1.
    """
    size = len(times)
    if policy == "none":
        return Lines(np.zeros(size), np.ones(size), np.zeros(size, bool), np.zeros(size, bool))

    zero_times, intercepts = intercepts_of(checks, zero_checks, policy, walls)
    b0 = _carry(times, zero_times, intercepts, 0.0, policy, walls)
    if policy == "zero":
        return Lines(b0.values, np.ones(size), b0.uncorrected, b0.provisional)
    b1 = _slopes_at(times, checks, policy, walls)
    return Lines(b0.values, b1.values, b1.uncorrected, b1.provisional)


def shares_of_checks(
    times: NDArray[np.int64], check_times: Sequence[int], policy: Policy, adjustments: Sequence[int]
) -> NDArray[np.float64]:
    """Return how much of a coefficient comes from each check (row) at each time (column), from 0 to 1.

    Args:
        times: Milliseconds since 1970.
        check_times: Those of the checks that give the coefficient, in order.
        policy: How it is carried from check to check.
        adjustments: The times at which the analyzer was adjusted.
    """
    shares = np.zeros((len(check_times), len(times)))
    if policy != "none":
        at = np.array(check_times, np.int64)
        for index, only_this_check in enumerate(np.identity(len(at))):
            shares[index] = _carry(times, at, only_this_check, 0.0, policy, adjustments).values
    return shares


def intercepts_of(
    checks: Sequence[CheckPoint], zero_checks: Sequence[ZeroPoint], policy: Policy, walls: Sequence[int]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the time and b0 of every check of either kind, in time order.

    A check with zero gas alone has b0 = z − b1·c0, with the b1 that the zero/span checks give at its time.
    """
    times = np.array([check.time for check in checks], np.int64)
    intercepts = np.array([check.b0 for check in checks])
    if not zero_checks:
        return times, intercepts
    zero_times = np.array([check.time for check in zero_checks], np.int64)
    responses = np.array([check.zero for check in zero_checks])
    references = np.array([check.zero_gas.value for check in zero_checks])
    slopes = _slopes_at(zero_times, checks, policy, walls).values

    times = np.concatenate([times, zero_times])
    intercepts = np.concatenate([intercepts, responses - slopes * references])
    order = np.argsort(times, kind="stable")
    return times[order], intercepts[order]


def calibration_period_of(times: NDArray[np.int64], adjustments: Sequence[int]) -> NDArray[np.int64]:
    """Count the adjustments at or before each time. Times with one count lie in one calibration period."""
    return np.searchsorted(np.sort(np.asarray(adjustments, np.int64)), times, side="right")


class _Carried(NamedTuple):
    values: NDArray[np.float64]
    uncorrected: NDArray[np.bool_]
    provisional: NDArray[np.bool_]


def _slopes_at(
    times: NDArray[np.int64], checks: Sequence[CheckPoint], policy: Policy, adjustments: Sequence[int]
) -> _Carried:
    check_times = np.array([check.time for check in checks], np.int64)
    slopes = np.array([check.b1 for check in checks])
    return _carry(times, check_times, slopes, 1.0, policy, adjustments)


def _carry(
    times: NDArray[np.int64],
    check_times: NDArray[np.int64],
    check_values: NDArray[np.float64],
    neutral: float,
    policy: Policy,
    adjustments: Sequence[int],
) -> _Carried:
    """Carry one coefficient from the checks to `times`. It is `neutral` where no check applies."""
    if not len(check_times) and not len(adjustments):
        return _Carried(np.full(len(times), neutral), np.ones(len(times), bool), np.zeros(len(times), bool))

    # A neutral check stands at both ends, so that every time has a check before and after it.
    at = np.concatenate([[0], check_times, [0]])
    values = np.concatenate([[neutral], check_values, [neutral]])
    period_of_check = calibration_period_of(at, adjustments)
    period_of_check[[0, -1]] = -1
    period = calibration_period_of(times, adjustments)

    before = np.searchsorted(check_times, times, side="right")
    after = before + 1
    has_before = period_of_check[before] == period
    has_after = period_of_check[after] == period
    applies_backwards = ~has_before & has_after & (period > 0)
    first = np.select([has_before, applies_backwards], [before, after], 0)

    is_interpolated = has_before & has_after & (policy == "interpolate")
    interval = np.where(is_interpolated, at[after] - at[before], 1)
    share = np.where(is_interpolated, (times - at[before]) / interval, 0.0)
    is_open_ended = ~has_after & (period == len(adjustments))
    return _Carried(
        values=values[first] + share * (values[after] - values[first]),
        uncorrected=first == 0,
        provisional=is_open_ended & np.where(has_before, policy == "interpolate", period > 0),
    )
