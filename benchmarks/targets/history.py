"""Stations with a past, stored twice: by `aqdaq import`, and as plain tables for pandas."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from aqdaq.timebase import DAY, HOUR, Month
from targets.measuring import AQDAQ, run

#: Every history ends with this month.
LAST = Month(2025, 12)
END = LAST.end(0)
SPAN_GAS, SPAN_U = 400, 4


def write_station(folder: Path, channels: Sequence[str], correction: str) -> None:
    channel = f'gas = "SO2"\nunit = "ppb"\ncorrection = "{correction}"\nspan = {{ value = {SPAN_GAS}, u = {SPAN_U} }}\n'
    tables = "".join(f"[channels.{name}]\n{channel}" for name in channels)
    (folder / "station.toml").write_text(f'[station]\nid = "benchmark"\n{tables}')


def store_history(folder: Path, channels: Sequence[str], days: int, step: int) -> None:
    """Uncorrected values every `step` with a day missing in each 20, and a check of a drifting analyzer every 25 h."""
    folder.mkdir(exist_ok=True)
    random = np.random.default_rng(1)
    times = np.arange(END - days * DAY, END, step)
    times = times[times // DAY % 20 != 0]
    values = random.lognormal(3, 0.6, (len(times), len(channels))).round(2)
    checked = np.arange(END + HOUR, times[0] - 25 * HOUR, -25 * HOUR)[::-1]
    drift = np.sin(checked / (40 * DAY))
    checks = [
        (name, *check)
        for name in channels
        for check in zip(
            checked.tolist(),
            (drift + random.normal(0, 0.2, len(drift))).round(2).tolist(),
            (SPAN_GAS + 6 * drift + random.normal(0, 1, len(drift))).round(2).tolist(),
            strict=True,
        )
    ]

    with (folder / "values.csv").open("w") as file:
        print("start", *channels, sep=",", file=file)
        stamps = np.datetime_as_string(times.astype("datetime64[ms]"), "s").tolist()
        file.writelines(f"{at},{','.join(map(str, row))}\n" for at, row in zip(stamps, values.tolist(), strict=True))
    lines = (f"{name},{np.datetime64(at, 'ms')},{zero},{span}\n" for name, at, zero, span in checks)
    (folder / "checks.csv").write_text("channel,time,zero,span\n" + "".join(lines))
    write_station(folder, channels, "none")
    run([AQDAQ, "import-checks", "checks.csv"], folder)
    run([AQDAQ, "import", "values.csv"], folder)

    with closing(sqlite3.connect(folder / "plain.db")) as plain, plain:
        plain.execute("CREATE TABLE data (channel, time, value, PRIMARY KEY (channel, time)) WITHOUT ROWID")
        plain.execute("CREATE TABLE checks (channel, time, zero, span, PRIMARY KEY (channel, time)) WITHOUT ROWID")
        plain.executemany("INSERT INTO checks VALUES (?, ?, ?, ?)", checks)
        for name, column in zip(channels, values.T, strict=True):
            rows = zip(times.tolist(), column.tolist(), strict=True)
            plain.executemany(f"INSERT INTO data VALUES ('{name}', ?, ?)", rows)
