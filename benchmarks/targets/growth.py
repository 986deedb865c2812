"""Ten times the channels, and ten times the history. Neither time nor memory may grow more than tenfold."""

from collections.abc import Iterator
from functools import partial

from aqdaq.timebase import HOUR
from targets import load, recompute, report
from targets.history import store_history
from targets.measuring import Figure, Options, race


def _figure(what: str, small: tuple[float, float], large: tuple[float, float], most: float = 10) -> Figure:
    """Each size has its seconds and its megabytes."""
    time, memory = large[0] / small[0], large[1] / small[1]
    ours = f"{small[0]:.2f} to {large[0]:.2f} s ({time:.1f} ×); {small[1]:.0f} to {large[1]:.0f} MB ({memory:.1f} ×)"
    return Figure(what, ours, "", f"{most:g} ×", max(time, memory) <= most)


def measure(options: Options) -> Iterator[Figure]:
    seconds, sizes = min(options.seconds, 20), []
    for instruments in (20, 200):
        (folder := options.folder / f"polled-{instruments}").mkdir()
        watched = load.carry(instruments, seconds, folder).watched
        sizes.append((watched.cpu, watched.megabytes))
    yield _figure(f"The daemon's CPU in {seconds} s, from 200 to 2,000 channels", *sizes)

    sizes = []
    for days in (365, 3650):
        recompute.prepare(folder := options.folder / f"minutes-{days}", days)
        sizes += [run[:2] for run in race([recompute.RECOMPUTE], folder, 1, partial(recompute.reset, folder))]
    yield _figure("`recompute`, from one year to ten", *sizes)

    sizes = []
    for count in (10, 100):
        store_history(folder := options.folder / f"hours-{count}", [f"so2_{n}" for n in range(count)], 31, HOUR)
        sizes += [run[:2] for run in race([report.REPORT], folder, options.repeats)]
    yield _figure("`report`, from 10 channels to 100", *sizes)
