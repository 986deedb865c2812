"""Stations with a past, stored twice: by `aqdaq import`, and as plain tables for pandas."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.arrays import Floats
from aqdaq.timebase import DAY, HOUR, Month
from targets.measuring import AQDAQ, run

#: Every history ends with this month.
LAST = Month(2025, 12)
END = LAST.end(0)
SPAN_GAS = 400
SPAN_U = 4
CHECK_INTERVAL_MS = 25 * HOUR

#: A check's channel, time, zero response and span response.
CheckRow = tuple[str, int, float, float]


class History(NamedTuple):
    """Uncorrected values, with a row for each of `times` and a column for each of `channels`, and their checks."""

    channels: Sequence[str]
    times: NDArray[np.int64]
    values: Floats
    checks: list[CheckRow]


def write_station(folder: Path, channels: Sequence[str], correction: str) -> None:
    """Write a station file whose channels have no instrument, and use the given `correction`."""
    channel = f'gas = "SO2"\nunit = "ppb"\ncorrection = "{correction}"\nspan = {{ value = {SPAN_GAS}, u = {SPAN_U} }}\n'
    tables = "".join(f"[channels.{name}]\n{channel}" for name in channels)
    (folder / "station.toml").write_text(f'[station]\nid = "benchmark"\n{tables}')


def draw_history(channels: Sequence[str], days: int, step_ms: int) -> History:
    """Draw values, with one day in 20 missing, and the checks of a drifting analyzer."""
    random = np.random.default_rng(1)
    times = np.arange(END - days * DAY, END, step_ms)
    times = times[times // DAY % 20 != 0]
    values = random.lognormal(3, 0.6, (len(times), len(channels))).round(2)
    return History(channels, times, values, _draw_checks(random, channels, int(times[0])))


def store_history(folder: Path, channels: Sequence[str], days: int, step_ms: int) -> None:
    """Draw a history, and store it uncorrected in `station.db` and in `plain.db`."""
    folder.mkdir(exist_ok=True)
    history = draw_history(channels, days, step_ms)
    write_files(folder, history)
    write_station(folder, channels, "none")
    run([AQDAQ, "import-checks", "checks.csv"], folder)
    run([AQDAQ, "import", "values.csv"], folder)
    _store_plain_tables(folder, history)


def _draw_checks(random: np.random.Generator, channels: Sequence[str], start: int) -> list[CheckRow]:
    times = np.arange(END + HOUR, start - CHECK_INTERVAL_MS, -CHECK_INTERVAL_MS)[::-1]
    drift = np.sin(times / (40 * DAY))
    checks = []
    for name in channels:
        zeros = (drift + random.normal(0, 0.2, len(drift))).round(2)
        spans = (SPAN_GAS + 6 * drift + random.normal(0, 1, len(drift))).round(2)
        for time, zero, span in zip(times.tolist(), zeros.tolist(), spans.tolist(), strict=True):
            checks.append((name, time, zero, span))
    return checks


def write_files(folder: Path, history: History) -> None:
    """Write a history as `values.csv` and `checks.csv`."""
    with (folder / "values.csv").open("w") as file:
        print("start", *history.channels, sep=",", file=file)
        stamps = np.datetime_as_string(history.times.astype("datetime64[ms]"), "s").tolist()
        rows = zip(stamps, history.values.tolist(), strict=True)
        file.writelines(f"{at},{','.join(map(str, row))}\n" for at, row in rows)
    lines = (f"{name},{np.datetime64(at, 'ms')},{zero},{span}\n" for name, at, zero, span in history.checks)
    (folder / "checks.csv").write_text("channel,time,zero,span\n" + "".join(lines))


def _store_plain_tables(folder: Path, history: History) -> None:
    with closing(sqlite3.connect(folder / "plain.db")) as plain, plain:
        plain.execute("CREATE TABLE data (channel, time, value, PRIMARY KEY (channel, time)) WITHOUT ROWID")
        plain.execute("CREATE TABLE checks (channel, time, zero, span, PRIMARY KEY (channel, time)) WITHOUT ROWID")
        plain.executemany("INSERT INTO checks VALUES (?, ?, ?, ?)", history.checks)
        for name, column in zip(history.channels, history.values.T, strict=True):
            rows = zip(history.times.tolist(), column.tolist(), strict=True)
            plain.executemany(f"INSERT INTO data VALUES ('{name}', ?, ?)", rows)
