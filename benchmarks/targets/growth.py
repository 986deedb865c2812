"""Ten times the channels, and ten times the history. Neither time nor memory may grow more than tenfold."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from aqdaq.timebase import HOUR
from targets import load, recompute, report
from targets.history import store_history
from targets.measuring import Options, Result, race

MAX_GROWTH = 10


class Cost(NamedTuple):
    """What some work took."""

    time_s: float
    peak_mb: float


def compare(what: str, small: Cost, large: Cost) -> Result:
    """Make the line for the same work at two sizes, of which `large` is ten times `small`."""
    time_ratio = large.time_s / small.time_s
    memory_ratio = large.peak_mb / small.peak_mb
    ours = (
        f"{small.time_s:.2f} to {large.time_s:.2f} s ({time_ratio:.1f} ×);"
        f" {small.peak_mb:.0f} to {large.peak_mb:.0f} MB ({memory_ratio:.1f} ×)"
    )
    return Result(what, ours, "", f"{MAX_GROWTH} ×", max(time_ratio, memory_ratio) <= MAX_GROWTH)


def _polling_cost(instruments: int, duration_s: int, options: Options) -> Cost:
    folder = options.folder / f"polled-{instruments}"
    folder.mkdir()
    watched = load.carry(instruments, duration_s, folder).watched
    return Cost(watched.cpu_s, watched.peak_mb)


def _recompute_cost(days: int, options: Options) -> Cost:
    folder = options.folder / f"minutes-{days}"
    recompute.prepare(folder, days)
    (run,) = race([recompute.RECOMPUTE], folder, 1, partial(recompute.reset, folder))
    return Cost(run.wall_s, run.peak_mb)


def _report_cost(channels: int, options: Options) -> Cost:
    folder = options.folder / f"hours-{channels}"
    store_history(folder, [f"so2_{number}" for number in range(channels)], 31, HOUR)
    (run,) = race([report.REPORT], folder, options.repeats)
    return Cost(run.wall_s, run.peak_mb)


def measure(options: Options) -> Iterator[Result]:
    """Measure polling, `recompute` and `report`, each at two sizes."""
    duration_s = min(options.seconds, 20)
    yield compare(
        f"The daemon's CPU in {duration_s} s, from 200 to 2,000 channels",
        _polling_cost(20, duration_s, options),
        _polling_cost(200, duration_s, options),
    )
    yield compare("`recompute`, from one year to ten", _recompute_cost(365, options), _recompute_cost(3650, options))
    yield compare("`report`, from 10 channels to 100", _report_cost(10, options), _report_cost(100, options))
