"""What monitor checks show that the calibration checks around them have not corrected. The method is aqdaq's own.

A monitor gas has no certificate, so it is only compared with itself. Each monitor check is corrected as the air was,
and held against those nearest to the calibration checks on both sides, where the correction is known to be right.
"""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from aqdaq.metrology.anomalies import Quantity
from aqdaq.metrology.arrays import median
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.correction import lines_at
from aqdaq.reports.inputs.period_data import PeriodData
from aqdaq.store.records import Check, span_points, zero_points

#: One monitor check that is off may be the gas's fault.
LEAST_CHECKS = 2


@dataclass(frozen=True)
class MonitorDeviation:
    """`count` monitor checks of `channel`, from `first` to `last`, stay beyond the warning limit once corrected.

    `size` is their median deviation: a share for the span, and in the channel's own `unit` for the zero.
    """

    channel: str
    quantity: Quantity
    first: int
    last: int
    count: int
    size: float
    unit: str


def monitor_deviations(data: PeriodData) -> list[MonitorDeviation]:
    """Find the period's monitor checks that disagree with the correction, for each source and quantity."""
    series = data.series
    deviations = []
    for source in data.sources:
        for quantity in ("zero", "span"):
            deviating = _deviating(source, data.checks[source.name], quantity)
            within = [(check, size) for check, size in deviating if series.start <= check.time < series.end]
            if len(within) < LEAST_CHECKS:
                continue
            checks = [check for check, _ in within]
            deviation = MonitorDeviation(
                channel=source.name,
                quantity=quantity,
                first=checks[0].time,
                last=checks[-1].time,
                count=len(checks),
                size=median([size for _, size in within]),
                unit=checks[-1].tolerance.unit,
            )
            deviations.append(deviation)
    return deviations


def _deviating(source: Source, checks: Sequence[Check], quantity: Quantity) -> Iterator[tuple[Check, float]]:
    """Yield each monitor check that stays beyond its warning limit once corrected, with its deviation."""
    monitors = [check for check in checks if check.role == "monitor" and check.trusted]
    if quantity == "span":
        monitors = [check for check in monitors if not check.zero_only]
    calibration_times = source.times.tolist()
    if not monitors or not calibration_times:
        return
    times = np.array([check.time for check in monitors], np.int64)
    lines = lines_at(times, span_points(checks), source.policy, source.walls, zero_points(checks))
    if quantity == "span":
        errors = np.array([check.point.b1 for check in monitors]) / lines.b1 - 1
    else:
        errors = lines.correct(np.array([check.zero for check in monitors], float))
    at_calibrations = [float(errors[np.argmin(np.abs(times - time))]) for time in calibration_times]

    for check, error in zip(monitors, errors.tolist(), strict=True):
        following = bisect_right(calibration_times, check.time)
        baselines = at_calibrations[max(0, following - 1) : following + 1]
        deviation = min((error - baseline for baseline in baselines), key=abs)
        limit = check.tolerance.slope if quantity == "span" else check.tolerance.zero
        if abs(deviation) > limit:
            yield check, deviation
