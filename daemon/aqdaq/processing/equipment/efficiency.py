"""A converter's efficiency through time, as plain values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Efficiency(NamedTuple):
    """A converter's efficiency and its standard uncertainty, both as fractions."""

    value: float
    u: float | None
    #: The time of the record that gives it, or None if the station file does.
    since: int | None = None

    def describe(self) -> str:
        """Word it, as in "96.5 % (u 0.5 %)"."""
        text = f"{100 * self.value:.4g} %"
        return text if self.u is None else f"{text} (u {100 * self.u:.3g} %)"


class EfficiencyPeriod(NamedTuple):
    """A converter had this efficiency during `[start, end)`."""

    start: int
    end: int
    efficiency: Efficiency


def period_indices(periods: list[EfficiencyPeriod], times: NDArray[np.int64]) -> NDArray[np.intp]:
    """Return the index of the period that holds each time. A time outside them all takes the nearest."""
    return np.searchsorted([period.start for period in periods[1:]], times, side="right")


def values_at(periods: list[EfficiencyPeriod], times: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return the efficiency at each time."""
    values = np.array([period.efficiency.value for period in periods])
    return values[period_indices(periods, times)]
