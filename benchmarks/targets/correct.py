"""Correcting ten years of one channel's hours, beside release 0.1.0."""

import io
import shutil
import sqlite3
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from aqdaq.metrology.arrays import Floats
from aqdaq.timebase import HOUR
from targets.history import draw_history, write_files, write_station
from targets.measuring import AQDAQ, BENCHMARKS, Command, Options, Result, race, require, run

RELEASE_0_1_0 = "367d52bd9a239def53380731efea9a67e086388a"
TARGET_RATIO = 1 / 3
#: A run of the release takes several seconds.
MAX_REPEATS = 3
_SOURCE_ROOTS = ("daemon", "drivers", "simulators")
_SIDES = ("today", "release")


def _unpack_release(folder: Path) -> Command | None:
    """Return the command of release 0.1.0, on today's libraries. Return None if the clone lacks its commit."""
    command = ["git", "-C", BENCHMARKS.parent, "archive", RELEASE_0_1_0, *_SOURCE_ROOTS]
    archive = subprocess.run(command, capture_output=True, check=False) if shutil.which("git") else None
    if archive is None or archive.returncode:
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    roots = [str(folder / root) for root in _SOURCE_ROOTS]
    return [sys.executable, "-c", f"import sys; sys.path[:0] = {roots}; from aqdaq.cli.main import main; main()"]


def _hours(folder: Path) -> Floats:
    with closing(sqlite3.connect(folder / "station.db")) as database:
        return np.array(database.execute("SELECT value FROM hour ORDER BY start").fetchall(), float).ravel()


def _compare(what: str, programs: list[Command], arguments: list[str], options: Options) -> Result:
    """Time one command of both programs, each from its database as it is now. It must change every hour alike."""
    folders = [options.folder / side for side in _SIDES]
    before = _hours(folders[0])
    for folder in folders:
        shutil.copy(folder / "station.db", folder / "before.db")

    def reset() -> None:
        for folder in folders:
            shutil.copy(folder / "before.db", folder / "station.db")
            (folder / "benchmark.receipt").unlink(missing_ok=True)

    commands = [
        [*program, *arguments, "--config", folder / "station.toml"]
        for program, folder in zip(programs, folders, strict=True)
    ]
    ours, theirs = race(commands, options.folder, min(options.repeats, MAX_REPEATS), reset)
    our_hours, their_hours = map(_hours, folders)
    require(np.mean(our_hours != before) > 0.99, f"{what} left hours unchanged")
    require(np.allclose(our_hours, their_hours, rtol=1e-9), f"{what} gave other hours than in release 0.1.0")
    ratio = ours.wall_s / theirs.wall_s
    time = f"{ours.wall_s:.2f} s: {ratio:.2f} × its time"
    return Result(what, time, f"0.1.0: {theirs.wall_s:.2f} s", f"{TARGET_RATIO:.2f} ×", ratio <= TARGET_RATIO)


def measure(options: Options) -> Iterator[Result]:
    """Time `import-checks`, and then a `recompute` under another `correction`, as whole processes."""
    release = _unpack_release(options.folder / "source")
    if release is None:
        yield Result("Ten years of hours", "Not measured: this clone lacks 0.1.0. Run `git fetch --unshallow`")
        return
    programs = [[AQDAQ], release]
    write_files(options.folder, draw_history(["so2"], 3650, HOUR))
    for program, side in zip(programs, _SIDES, strict=True):
        folder = options.folder / side
        folder.mkdir()
        write_station(folder, ["so2"], "interpolate")
        run([*program, "import", "../values.csv"], folder)
    yield _compare("`import-checks` for ten years of hours", programs, ["import-checks", "checks.csv"], options)
    for side in _SIDES:
        write_station(options.folder / side, ["so2"], "hold")
    yield _compare("`recompute` of ten years of hours", programs, ["recompute"], options)
