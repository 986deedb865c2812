"""The small line of recent readings on each of the overview's tiles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from aqdaq.acquisition.polling.recorder import Frame
from aqdaq.config.station import Station
from aqdaq.flags import NOT_COUNTED
from aqdaq.metrology.arrays import median
from aqdaq.timebase import MINUTE

#: The SVG's `viewBox` in live/overview.html, and the space that is left free above and below the line.
WIDTH = 120
HEIGHT = 32
MARGIN = 2
#: The line breaks where no reading came for this many of the usual intervals.
MAX_GAP_INTERVALS = 3

#: One channel's values by time. NaN is a reading that is excluded from averages.
_Points = dict[int, float]


@dataclass(frozen=True)
class Sparkline:
    """An SVG path through the valid readings of the last `minutes`, which range from `low` to `high`."""

    path: str
    low: float
    high: float
    minutes: int


class SparklineCache:
    """Redraws only after a new reading, because the page refreshes more often than most instruments are polled."""

    def __init__(self) -> None:
        self._inputs: object = None
        self._sparklines: dict[str, Sparkline] = {}

    def get(self, station: Station, recent: Sequence[Sequence[Frame]]) -> dict[str, Sparkline]:
        """Return the sparkline of each channel that has one. `recent` has each instrument's frames, oldest first."""
        inputs = (station, [frames[-1:] for frames in recent])
        if inputs != self._inputs:
            self._sparklines = _draw_all(station, recent)
            self._inputs = inputs
        return self._sparklines


def _draw_all(station: Station, recent: Sequence[Sequence[Frame]]) -> dict[str, Sparkline]:
    by_channel = _measured_points(recent)
    by_channel |= _derived_points(station, by_channel)
    sparklines = {}
    for name, points in by_channel.items():
        if sparkline := _draw(points):
            sparklines[name] = sparkline
    return sparklines


def _measured_points(recent: Sequence[Sequence[Frame]]) -> dict[str, _Points]:
    by_channel: dict[str, _Points] = {}
    for frames in recent:
        # At most one point to a unit of width, counted back from the newest.
        stride = math.ceil((len(frames) + 1) / WIDTH)
        for frame in frames[::-stride]:
            for name, value, flags in frame.readings():
                points = by_channel.setdefault(name, {})
                points[frame.time] = math.nan if flags & NOT_COUNTED else value
    return by_channel


def _derived_points(station: Station, measured: Mapping[str, _Points]) -> dict[str, _Points]:
    derived = {}
    for name, settings in station.settings.items():
        derive = settings.derive
        if derive is None or derive.no not in measured or derive.nox not in measured:
            continue
        no2_of = station.no2_formula(name)
        points = {}
        for time, nox in measured[derive.nox].items():
            no = measured[derive.no].get(time, math.nan)
            points[time] = no2_of(nox, no)
        derived[name] = points
    return derived


def _draw(points: _Points) -> Sparkline | None:
    times, values = np.array(sorted(points.items())).T
    is_valid = np.isfinite(values)
    if is_valid.sum() < 2:
        return None
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    length_ms = times[-1] - times[0]
    xs = (times - times[0]) / length_ms * WIDTH
    if low == high:
        ys = np.full(len(values), HEIGHT / 2)
    else:
        ys = MARGIN + (high - values) / (high - low) * (HEIGHT - 2 * MARGIN)

    # A point is joined to the one before it, unless that one is invalid or long ago.
    gaps_ms = np.diff(times)
    is_near = gaps_ms <= MAX_GAP_INTERVALS * median(gaps_ms)
    is_joined = np.append(False, is_valid[:-1] & is_near)
    commands = np.where(is_joined, "L", "M")
    steps = zip(commands[is_valid].tolist(), xs[is_valid].tolist(), ys[is_valid].tolist(), strict=True)
    path = "".join(f"{command}{x:.1f} {y:.1f}" for command, x, y in steps)
    return Sparkline(path, low, high, minutes=math.ceil(length_ms / MINUTE))
