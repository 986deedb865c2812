"""The analyzer's line y = b0 + b1·c from zero/span checks, and the policies that carry it through time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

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
class Lines:
    """The line in force at each of some times. `uncorrected`: no check applies. `provisional`: one is awaited."""

    b0: NDArray[np.float64]
    b1: NDArray[np.float64]
    uncorrected: NDArray[np.bool_]
    provisional: NDArray[np.bool_]

    def correct(self, responses: NDArray[np.float64]) -> NDArray[np.float64]:
        return (responses - self.b0) / self.b1


def lines_at(
    times: NDArray[np.int64], checks: Sequence[CheckPoint], policy: Policy, walls: Sequence[int] = ()
) -> Lines:
    """The correction at each time, from usable checks in time order.

    A wall is the time of an adjustment, and no check speaks across one: before it the last check holds, and after it
    the next check applies backwards. A check at the very time of a wall lies after it.
    """
    size = len(times)
    if policy == "none":
        return Lines(np.zeros(size), np.ones(size), np.zeros(size, bool), np.zeros(size, bool))

    # A line that changes nothing stands at both ends, so that every time has a check before and after it.
    at = np.array([0, *(check.time for check in checks), 0], np.int64)
    b0 = np.array([0.0, *(check.b0 for check in checks), 0.0])
    b1 = np.array([1.0, *(1.0 if policy == "zero" else check.b1 for check in checks), 1.0])
    wall_times = np.sort(np.asarray(walls, np.int64))
    stretch_of_check = np.searchsorted(wall_times, at, side="right")
    stretch_of_check[[0, -1]] = -1
    stretch = np.searchsorted(wall_times, times, side="right")

    before = np.searchsorted(at[1:-1], times, side="right")
    after = before + 1
    has_before, has_after = stretch_of_check[before] == stretch, stretch_of_check[after] == stretch
    backwards = ~has_before & has_after & (stretch > 0)
    first = np.where(has_before, before, np.where(backwards, after, 0))

    between = has_before & has_after & (policy == "interpolate")
    share = np.where(between, (times - at[before]) / np.where(between, at[after] - at[before], 1), 0.0)
    open_ended = ~has_after & (stretch == len(wall_times))
    return Lines(
        b0=b0[first] + share * (b0[after] - b0[first]),
        b1=b1[first] + share * (b1[after] - b1[first]),
        uncorrected=first == 0,
        provisional=open_ended & np.where(has_before, policy == "interpolate", stretch > 0),
    )
