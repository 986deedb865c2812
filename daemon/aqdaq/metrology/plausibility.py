"""Which values a channel cannot have measured: those outside its valid range, and the codes that devices send."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aqdaq.metrology.units import unit_factor

#: The default range in ppb of a channel in ppb or ug/m3. It is 25 times the top range of an ambient analyzer, or more.
_AMBIENT_PPB = {"CO": (-2e4, 1e7), "CH4": (-2e4, 5e7), "N2O": (-2e3, 5e6), "CO2": (-5e5, 2.5e8)}
_USUAL_AMBIENT_PPB = (-500.0, 5e5)
#: The default range in ppm of a channel in ppm or mg/m3, which may be a stack monitor's: up to 25 %, or the pure gas.
_STACK_PPM = {"CO": (-500.0, 1e6), "CH4": (-500.0, 1e6), "CO2": (-5e3, 1e6)}
_USUAL_STACK_PPM = (-200.0, 2.5e5)
#: A default range reaches at least this many times the span gas, and this share of it below zero.
_SPANS_ABOVE = 10
_SPAN_SHARE_BELOW = 0.1

_FULL_32_BITS = (2**32 - 1, 2**31 - 1, -(2**31))
#: A register that is full, also after the usual decimal scales, and the numbers that loggers write for "no data".
#: 9999 and 99999 are left out: a visibility in metres and a pressure in pascals have them.
ERROR_CODES = np.array(
    [
        *(register / scale for register in _FULL_32_BITS for scale in (1, 10, 100, 1000)),
        *(65535, 6553.5, 32767, -32768, -3276.8),
        *(-999, -999.9, -9999, -9999.9, -99999, -999999),
    ]
)
#: A code that has been through a 32-bit float is within this share of itself.
_FLOAT32_ERROR = 1.2e-7
#: No code lies between these.
_FREE_OF_CODES = (-998.0, 6553.0)


class ValidRange(NamedTuple):
    """The values that a channel can have, in its unit. Both ends are valid."""

    low: float = -math.inf
    high: float = math.inf
    #: Whether `ERROR_CODES` are impossible even inside the range.
    excludes_codes: bool = False

    @property
    def surely_valid(self) -> tuple[float, float]:
        """The ends of a range in which every value is valid, for a quick first test."""
        if not self.excludes_codes:
            return self.low, self.high
        return max(self.low, _FREE_OF_CODES[0]), min(self.high, _FREE_OF_CODES[1])

    def excludes(self, values: ArrayLike) -> NDArray[np.bool_]:
        """Tell which of a sequence of values are impossible. NaN is no value, and so is not."""
        numbers = np.asarray(values, np.float64)
        is_impossible: NDArray[np.bool_] = (numbers < self.low) | (numbers > self.high)
        if self.excludes_codes:
            unusual = np.flatnonzero((numbers < _FREE_OF_CODES[0]) | (numbers > _FREE_OF_CODES[1]))
            candidates = numbers[unusual]
            if len(candidates):
                for code in ERROR_CODES:
                    is_impossible[unusual[abs(candidates - code) <= _FLOAT32_ERROR * abs(code)]] = True
        return is_impossible


@lru_cache(maxsize=256)
def default_range(gas: str | None, unit: str, span: float = 0.0, celsius: float = 20.0) -> ValidRange:
    """Return the valid range of a channel that sets none.

    Args:
        gas: The channel's gas. Without one, only `ERROR_CODES` are impossible.
        unit: The channel's unit.
        span: Its highest test gas, in that unit.
        celsius: The reference temperature of a mass concentration.
    """
    if gas is None:
        return ValidRange(excludes_codes=True)
    if unit in ("ppm", "mg/m3"):
        low, high = _STACK_PPM.get(gas, _USUAL_STACK_PPM)
        factor = unit_factor("ppm", unit, gas, celsius)
    else:
        low, high = _AMBIENT_PPB.get(gas, _USUAL_AMBIENT_PPB)
        factor = unit_factor("ppb", unit, gas, celsius)
    low = min(low * factor, -_SPAN_SHARE_BELOW * span)
    high = max(high * factor, _SPANS_ABOVE * span)
    return ValidRange(low, high, excludes_codes=True)
