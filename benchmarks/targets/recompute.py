"""A channel-year of minutes into corrected hours, after a change of the channel's `correction`."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from aqdaq.config.station import read_station
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import MINUTE
from targets.history import SPAN_GAS, store_history, write_station
from targets.measuring import AQDAQ, PEERS, PEERS_PYTHON, Options, Result, race, require

RECOMPUTE = [AQDAQ, "recompute"]
TARGET_RATIO = 0.7


def prepare(folder: Path, days: int) -> None:
    """Store so many days of uncorrected minutes, and then turn the correction on in the station file."""
    store_history(folder, ["so2"], days, MINUTE)
    write_station(folder, ["so2"], "interpolate")
    shutil.copy(folder / "station.db", folder / "uncorrected.db")


def reset(folder: Path) -> None:
    """Put the uncorrected database back. The receipt goes, or aqdaq would report that data are missing."""
    shutil.copy(folder / "uncorrected.db", folder / "station.db")
    (folder / "benchmark.receipt").unlink(missing_ok=True)


def _require_same_hours(folder: Path) -> None:
    with read_station_data(read_station(folder / "station.toml")) as reader:
        ours = reader.hours("so2")["value"]
    with closing(sqlite3.connect(folder / "plain.db")) as plain:
        theirs = np.array(plain.execute("SELECT value FROM hours ORDER BY time").fetchall()).ravel()
    require(len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-9), "aqdaq and pandas made different hours")


def measure(options: Options) -> Iterator[Result]:
    """Time `recompute` beside pandas, and check that both make the same hours."""
    folder = options.folder
    prepare(folder, 365)
    pandas = [PEERS_PYTHON, PEERS / "pandas_recompute.py", str(SPAN_GAS)]
    ours, peer = race([RECOMPUTE, pandas], folder, options.repeats, partial(reset, folder))
    _require_same_hours(folder)
    ratio = ours.wall_s / peer.wall_s
    time = f"{ours.wall_s:.2f} s: {ratio:.2f} × its time"
    what = "`recompute` of a channel-year of minutes"
    yield Result(what, time, f"pandas: {peer.wall_s:.2f} s", f"{TARGET_RATIO} ×", ratio <= TARGET_RATIO)
