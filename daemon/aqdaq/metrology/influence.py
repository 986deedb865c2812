"""Dependence on an influence quantity, and selectivity: ISO 9169:1994, 6.2.3."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aqdaq.errors import InputError
from aqdaq.metrology import require


@dataclass(frozen=True)
class Influence:
    """Changes per unit of the influence: of the response at each reference, of the line, and of a result `at` a level.

    `selectivity` is the amount of the influence that acts like one unit of the measurand there.
    """

    low_setting: float
    high_setting: float
    low_reference: float
    high_reference: float
    at: float
    b1: float
    dependence_low: float
    dependence_high: float
    dependence_b0: float
    dependence_b1: float
    dependence_at: float
    selectivity: float | None
    reason: str | None


def influence(
    settings: ArrayLike, references: ArrayLike, responses: ArrayLike, at: float | None = None, b1: float | None = None
) -> Influence:
    """Eq. 39-43, from the mean responses at the two extreme settings and the two extreme references.

    `at` is by default the higher reference, and `b1` the slope that these responses show between the two extremes.
    """
    iv, c = require.numbers("setting", settings), require.numbers("reference", references)
    x = require.numbers("response", responses)
    if not len(iv) == len(c) == len(x) > 0 or min(np.ptp(iv), np.ptp(c)) < 1 / require.LARGEST:
        raise InputError("ISO 9169 6.2.3 needs responses at two settings of the influence and at two references.")
    low, high, least, most = float(c.min()), float(c.max()), float(iv.min()), float(iv.max())

    def mean(reference: float, setting: float) -> float:
        cell = x[(c == reference) & (iv == setting)]
        if not cell.size:
            raise InputError(
                f"ISO 9169 6.2.3 needs a response at the reference {reference:g} with the influence at {setting:g}."
                " Measure both references at both extremes."
            )
        return float(cell.mean())

    d_low, d_high = ((mean(each, most) - mean(each, least)) / (most - least) for each in (low, high))
    seen = sum(mean(high, each) - mean(low, each) for each in (least, most)) / 2 / (high - low)
    slope = require.positive("the slope b1 of the analyzer's line", seen if b1 is None else b1)
    level = high if at is None else require.finite("the level", at)
    of_b0, of_b1 = (high * d_low - low * d_high) / (high - low), (d_high - d_low) / (high - low)
    of_result = (of_b0 + level * of_b1) / slope
    felt = abs(of_result * slope) * (most - least) > 1e-12 * np.abs(x).max()
    selectivity, reason = (1 / of_result, None) if felt else (None, "The influence has no effect at this level.")
    return Influence(least, most, low, high, level, slope, d_low, d_high, of_b0, of_b1, of_result, selectivity, reason)
