"""Checks that break with those around them: lasting jumps, and single outliers. The method is aqdaq's own.

Each change from one check to the next is held against the robust scatter of all such changes, with the usual drift
taken off. Changes across a recorded adjustment are left out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.arrays import Floats, median, quantile
from aqdaq.metrology.correction import CheckPoint, ZeroPoint, calibration_period_of, intercepts_of
from aqdaq.metrology.distributions import student_quantile

#: "zero" is the intercept b0, in the responses' unit. "span" is the slope b1, a ratio.
Quantity = Literal["zero", "span"]

#: A change is anomalous from this many robust standard deviations on.
LEAST_DEVIATIONS = 5.0
# The scatter of a few changes is itself uncertain, so more deviations are needed then, up to this many.
_MOST_DEVIATIONS = 30.0
_LEAST_CHANGES = 4
# The median absolute deviation, times this, estimates a normal standard deviation. It uses 37 % of the information.
_MAD_TO_DEVIATION = 1.4826
_MAD_EFFICIENCY = 0.37
# An analyzer may have been noisier for a while, so a change is also held against this many on each side.
_NEARBY_CHANGES = 10
# Responses that were rounded can have no scatter at all. Changes below these shares of the span gas are never named.
_LEAST_SHARE_OF_SPAN: dict[Quantity, float] = {"zero": 0.003, "span": 0.006}


@dataclass(frozen=True)
class Jump:
    """A lasting step of `size` at some time between the checks at `before` and `after`.

    `u` is the standard deviation of an ordinary change. With `at_new_gas`, the two checks had different gases.
    """

    quantity: Quantity
    before: int
    after: int
    size: float
    u: float
    at_new_gas: bool


@dataclass(frozen=True)
class Outlier:
    """The check at `time` lies `size` away from those at `before` and `after`, which agree with each other."""

    quantity: Quantity
    before: int
    time: int
    after: int
    size: float


@dataclass(frozen=True)
class Anomalies:
    jumps: tuple[Jump, ...] = ()
    outliers: tuple[Outlier, ...] = ()


@dataclass(frozen=True, eq=False)
class _Track:
    """One quantity from check to check. `gases` numbers the gas of each check; `least` is the least change to name."""

    quantity: Quantity
    times: NDArray[np.int64]
    values: Floats
    periods: NDArray[np.int64]
    gases: NDArray[np.int64]
    least: float

    def without(self, indices: Sequence[int]) -> "_Track":
        kept = np.delete(np.arange(len(self.times)), list(indices))
        return _Track(
            self.quantity, self.times[kept], self.values[kept], self.periods[kept], self.gases[kept], self.least
        )


@dataclass(frozen=True, eq=False)
class _Changes:
    """From each check to the next, less the usual drift. `limit` is infinite across an adjustment."""

    size: Floats
    u: Floats
    limit: Floats

    @property
    def anomalous(self) -> NDArray[np.bool_]:
        return np.abs(self.size) > self.limit


def find_anomalies(
    checks: Sequence[CheckPoint], adjustments: Sequence[int] = (), zero_checks: Sequence[ZeroPoint] = ()
) -> Anomalies:
    """Find the jumps and outliers in one channel's zero and span.

    Args:
        checks: The usable zero/span checks in time order, on common references (see `with_common_references`).
        adjustments: The times of recorded adjustments, in milliseconds.
        zero_checks: The usable checks with zero gas alone, in time order.
    """
    if not checks:
        return Anomalies()
    jumps: list[Jump] = []
    outliers: list[Outlier] = []
    for track in (_zero_track(checks, adjustments, zero_checks), _span_track(checks, adjustments)):
        changes = _changes(track)
        if not changes.anomalous.any():
            continue
        outlying = _outlying(track, changes)
        outliers += [_outlier(track, changes, index) for index in outlying]
        jumps += _jumps(track.without(outlying))
    return Anomalies(tuple(jumps), tuple(outliers))


def _span_track(checks: Sequence[CheckPoint], adjustments: Sequence[int]) -> _Track:
    times = np.array([check.time for check in checks], np.int64)
    slopes = np.array([check.b1 for check in checks])
    gases = _numbered([(check.span_gas.value, check.span_gas.id) for check in checks])
    return _Track("span", times, slopes, calibration_period_of(times, adjustments), gases, _LEAST_SHARE_OF_SPAN["span"])


def _zero_track(checks: Sequence[CheckPoint], adjustments: Sequence[int], zero_checks: Sequence[ZeroPoint]) -> _Track:
    times, intercepts = intercepts_of(checks, zero_checks, "interpolate", adjustments)
    every_check: list[CheckPoint | ZeroPoint] = [*checks, *zero_checks]
    every_check.sort(key=lambda check: check.time)
    gases = _numbered([check.zero_gas.id for check in every_check])
    least = _LEAST_SHARE_OF_SPAN["zero"] * checks[-1].span_gas.value
    return _Track("zero", times, intercepts, calibration_period_of(times, adjustments), gases, least)


def _numbered(keys: Sequence[object]) -> NDArray[np.int64]:
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def _changes(track: _Track) -> _Changes:
    intervals = np.diff(track.times).astype(float)
    size = np.diff(track.values)
    is_joined = (np.diff(track.periods) == 0) & (intervals > 0)
    is_ordinary = is_joined & (np.diff(track.gases) == 0)
    count = int(is_ordinary.sum())
    if count < _LEAST_CHANGES:
        return _Changes(size, np.zeros(len(size)), np.full(len(size), math.inf))

    # A check that is repeated within the hour tells nothing of the drift, and must not set the usual interval.
    usual_interval = quantile(intervals[is_ordinary], 0.75)
    is_long = is_ordinary & (intervals >= usual_interval / 4)
    size = size - median(size[is_long] / intervals[is_long]) * intervals
    # A random walk goes further in a longer interval, but scatter is no less in a shorter one.
    growth = np.sqrt(np.maximum(intervals / usual_interval, 1))
    deviations = np.abs(size) / growth

    needed = student_quantile(0.9999, max(1, _MAD_EFFICIENCY * int(is_long.sum())))
    needed = min(max(needed, LEAST_DEVIATIONS), _MOST_DEVIATIONS)
    scatter = np.full(len(size), _MAD_TO_DEVIATION * median(deviations[is_long]))
    for index in np.flatnonzero(is_joined & (deviations > needed * scatter)):
        nearby = slice(max(0, index - _NEARBY_CHANGES), index + _NEARBY_CHANGES + 1)
        nearby_deviations = deviations[nearby][is_long[nearby]]
        if len(nearby_deviations) >= _NEARBY_CHANGES:
            scatter[index] = max(scatter[index], _MAD_TO_DEVIATION * median(nearby_deviations))
    u = scatter * growth
    return _Changes(size, u, np.where(is_joined, np.maximum(needed * u, track.least), math.inf))


def _outlying(track: _Track, changes: _Changes) -> list[int]:
    """Return the indices of the checks that the response leaps to, and then back from."""
    into = changes.size[:-1]
    out_of = changes.size[1:]
    has_both_neighbours = np.isfinite(changes.limit[:-1]) & np.isfinite(changes.limit[1:])
    has_their_gas = (track.gases[1:-1] == track.gases[:-2]) & (track.gases[1:-1] == track.gases[2:])
    is_far_off = changes.anomalous[:-1] | changes.anomalous[1:]
    disagreement = np.abs(into + out_of)
    neighbours_agree = disagreement <= np.minimum(np.abs(into), np.abs(out_of)) / 2
    neighbours_agree &= disagreement <= np.maximum(changes.limit[:-1], changes.limit[1:])

    indices: list[int] = []
    for index in np.flatnonzero(has_both_neighbours & has_their_gas & is_far_off & neighbours_agree) + 1:
        # The good check between two outliers looks like one itself.
        if not indices or indices[-1] != index - 1:
            indices.append(int(index))
    return indices


def _outlier(track: _Track, changes: _Changes, index: int) -> Outlier:
    before, time, after = track.times[index - 1 : index + 2].tolist()
    size = float(changes.size[index - 1] - changes.size[index]) / 2
    return Outlier(track.quantity, before, time, after, size)


def _jumps(track: _Track) -> list[Jump]:
    changes = _changes(track)
    return [
        Jump(
            track.quantity,
            before=int(track.times[index]),
            after=int(track.times[index + 1]),
            size=float(changes.size[index]),
            u=float(changes.u[index]),
            at_new_gas=bool(track.gases[index] != track.gases[index + 1]),
        )
        for index in np.flatnonzero(changes.anomalous)
    ]
