"""Warm-up time and the period of unattended operation: ISO 9169:1994, 6.3."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from aqdaq.errors import InputError
from aqdaq.metrology import require
from aqdaq.timebase import DAY

LEAST_SETTLED = 3


@dataclass(frozen=True)
class WarmUp:
    """The time from which a characteristic stays within `tolerance` of `target`; None, with the reason, if never."""

    seconds: float | None
    target: float
    tolerance: float
    reason: str | None = None


@dataclass(frozen=True)
class Run:
    """From a service to the last check in limits. `out` is the first check beyond them, if the run came to one."""

    service: int
    checks: int
    days: float
    out: int | None


@dataclass(frozen=True)
class Unattended:
    """`days` is the least over the runs that left their limits. If none did, only `at_least_days` is known."""

    days: float | None
    at_least_days: float | None
    runs: tuple[Run, ...]
    reason: str | None = None


def warm_up(seconds: ArrayLike, values: ArrayLike, tolerance: float, target: float | None = None) -> WarmUp:
    """For one characteristic, at `seconds` since power-on. The analyzer's warm-up time is that of the slowest.

    Without a `target`, the settled value is the mean of the last quarter of the record, which must lie within the
    tolerance, as must the quarter before it: a slow creep would otherwise pass as settled.
    """
    times, readings = require.numbers("time", seconds), require.numbers("value", values)
    require.positive("the tolerance", tolerance)
    if len(times) <= LEAST_SETTLED or len(times) != len(readings) or times.min() < 0:
        raise InputError(f"a warm-up record (ISO 9169 6.3) needs over {LEAST_SETTLED} values, timed from power-on.")
    order = np.argsort(times, kind="stable")
    times, readings = times[order], readings[order]
    quarter = max(1, len(times) // 4)
    level = float(readings[-quarter:].mean()) if target is None else require.finite("the target", target)
    outside = np.flatnonzero(np.abs(readings - level) > tolerance * (1 + 1e-12))
    settled = int(outside[-1]) + 1 if outside.size else 0
    needed = max(LEAST_SETTLED, 2 * quarter if target is None else 0)
    if len(times) - settled < needed:
        return WarmUp(None, level, tolerance, f"The last {needed} values are not all within tolerance. Record longer.")
    return WarmUp(float(times[settled]), level, tolerance)


def unattended(checks: Sequence[tuple[int, bool]], services: Sequence[int]) -> Unattended:
    """From checks as (time, within limits) and the times of services. Checks before the first service are left out."""
    starts, ordered, runs = sorted(set(services)), sorted(checks), []
    cuts = np.searchsorted([time for time, _ in ordered], starts).tolist()
    for service, low, high in zip(starts, cuts, [*cuts[1:], len(ordered)], strict=False):
        run = ordered[low:high]
        good = next((index for index, (_, within) in enumerate(run) if not within), len(run))
        if run:
            days = (run[good - 1][0] - service) / DAY if good else 0.0
            runs.append(Run(service, len(run), days, run[good][0] if good < len(run) else None))
    if not runs:
        return Unattended(None, None, (), "ISO 9169 6.3 needs checks that follow a service, and there is none.")
    if ended := [run.days for run in runs if run.out is not None]:
        return Unattended(min(ended), None, tuple(runs))
    longest = max(run.days for run in runs)
    return Unattended(None, longest, tuple(runs), "No check has left its limits, so only a lower bound is known.")
