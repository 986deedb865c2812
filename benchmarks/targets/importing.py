"""A file of minutes for 10 channels into a new SQLite database, with its hours: one year, and then ten."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from targets.growth import Cost, compare
from targets.measuring import AQDAQ, PEERS, PEERS_PYTHON, Options, Result, race, require, run

CHANNELS = [f"gas{number}" for number in range(10)]
HOURS_A_YEAR = 365 * 24
IMPORT = [AQDAQ, "import", "minutes.csv"]
TARGET_RATIO = 0.7
#: A run takes about ten seconds, so more would make this the longest row.
MAX_REPEATS = 3


def _write_files(folder: Path, years: int) -> None:
    channels = "".join(f'[channels.{name}]\nunit = "ppb"\n' for name in CHANNELS)
    (folder / "station.toml").write_text(f'[station]\nid = "benchmark"\n{channels}')
    values = np.random.default_rng(1).lognormal(3, 0.6, (HOURS_A_YEAR * 60, len(CHANNELS)))
    row_format = ",%.2f" * len(CHANNELS) + "\n"
    rows = [row_format % tuple(row.tolist()) for row in values]
    with (folder / "minutes.csv").open("w") as file:
        print("time", *CHANNELS, sep=",", file=file)
        for year in range(years):
            minutes = np.datetime64("2010-01-01T00:00:00") + (np.arange(len(rows)) + year * len(rows)) * 60
            file.writelines(map(str.__add__, np.datetime_as_string(minutes).tolist(), rows))


def _remove_databases(folder: Path) -> None:
    """Remove both sides' databases. The receipt goes too, or aqdaq would report that data are missing."""
    for path in (*folder.glob("*.db*"), *folder.glob("*.receipt")):
        path.unlink()


def _query(database: Path, sql: str) -> list[tuple[float, ...]]:
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(sql).fetchall()


def _require_same_values(folder: Path) -> None:
    ours = _query(folder / "station.db", "SELECT count(raw), sum(raw) FROM minutes GROUP BY channel ORDER BY channel")
    theirs = _query(
        folder / "pandas.db", "SELECT count(value), sum(value) FROM reading GROUP BY channel ORDER BY channel"
    )
    are_same = len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=1e-11, atol=0)
    require(are_same, "aqdaq and pandas stored different values")


def _require_all_hours(folder: Path, years: int) -> None:
    ((hours,),) = _query(folder / "station.db", "SELECT count(value) FROM hours")
    expected_hours = years * HOURS_A_YEAR * len(CHANNELS)
    require(hours == expected_hours, f"the import made {hours} hours, not {expected_hours}")


def measure(options: Options) -> Iterator[Result]:
    """Time the import of a year beside pandas, and compare that of ten years with it."""
    folder = options.folder
    _write_files(folder, 1)
    pandas = [PEERS_PYTHON, PEERS / "pandas_import.py"]
    year, peer = race([IMPORT, pandas], folder, min(options.repeats, MAX_REPEATS), partial(_remove_databases, folder))
    _require_same_values(folder)
    _require_all_hours(folder, 1)
    ratio = year.wall_s / peer.wall_s
    yield Result(
        "`aqdaq import` of a year of minutes for 10 channels, whole process",
        f"{year.wall_s:.1f} s ({ratio:.2f} ×), {year.peak_mb:.0f} MB",
        f"pandas, with no index: {peer.wall_s:.1f} s, {peer.peak_mb:.0f} MB",
        f"{TARGET_RATIO} ×",
        ratio <= TARGET_RATIO,
    )

    _remove_databases(folder)
    _write_files(folder, 10)
    decade = run(IMPORT, folder)
    _require_all_hours(folder, 10)
    yield compare(
        "`import`, from one year to ten", Cost(year.wall_s, year.peak_mb), Cost(decade.wall_s, decade.peak_mb)
    )
