"""Measures aqdaq beside its peers, and says which targets hold. docs/figures.md gives the method.

    make bench
    make bench ARGS="load station --seconds 60"

A missed target is a result. The exit status is 1 only if a side did not do the work that it was timed for.
"""

import argparse
import os
import platform
import re
import sqlite3
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from targets import commands, correct, disk, growth, importing, load, preview, recompute, report, station, tests
from targets.measuring import Options, Result

ROWS = {
    "commands": commands.measure,
    "report": report.measure,
    "recompute": recompute.measure,
    "correct": correct.measure,
    "preview": preview.measure,
    "import": importing.measure,
    "station": station.measure,
    "load": load.measure,
    "disk": disk.measure,
    "growth": growth.measure,
    "tests": tests.measure,
}
#: Time for the usual station to start, before the load begins beside it.
STATION_START_S = 15


def describe_machine() -> str:
    """Describe the processor, the software and the present load in one line."""
    model = re.search(r"(?im)^model(?: name)?\s*: (\D.*)$", Path("/proc/cpuinfo").read_text())
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, Linux {platform.release()},"
        f" Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, load average {os.getloadavg()[0]:.1f}"
    )


def show(row: str, result: Result) -> None:
    """Print one line of the table."""
    verdict = {True: "met", False: "MISSED", None: ""}[result.met]
    print(f"| {row} | {result.what} | {result.ours} | {result.peer} | {result.target} | {verdict} |", flush=True)


def measure(row: str, options: Options) -> None:
    """Measure one row in a temporary folder, and print its results."""
    with tempfile.TemporaryDirectory(prefix=f"aqdaq-{row}-", dir=options.folder) as folder:
        for result in ROWS[row](options._replace(folder=Path(folder))):
            show(row, result)


def measure_load_beside_station(options: Options) -> None:
    """Measure both rows in the same minutes. The usual station is all but idle once it has started."""
    with ThreadPoolExecutor(1) as pool:
        station_row = pool.submit(measure, "station", options)
        time.sleep(STATION_START_S)
        measure("load", options)
        station_row.result()


def main() -> None:
    """Measure the rows that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}. Default: all")
    parser.add_argument("--seconds", type=int, default=600, help="how long each daemon is watched")
    parser.add_argument("--peer-seconds", type=int, default=40, help="how long each peer is watched; 0 for none")
    parser.add_argument("--hours", type=int, default=12, help="how much of a day `disk` writes")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each command, of which the median counts")
    parser.add_argument("--folder", type=Path, default=Path("/var/tmp"), help="on the disk that is to be measured")
    arguments = parser.parse_args()
    rows = arguments.rows or list(ROWS)
    options = Options(arguments.seconds, arguments.peer_seconds, arguments.hours, arguments.repeats, arguments.folder)
    if unknown := set(rows) - set(ROWS):
        parser.error(f"there is no row {', '.join(sorted(unknown))}. Choose from {', '.join(ROWS)}.")
    # An installed program has its bytecode. Without this, an editable one would compile itself at each start.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # aqdaq sets this for itself, and the peers gain as much by it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    print(f"{describe_machine()}\n\n| Row | What | aqdaq | Peer | Target | |\n|---|---|---|---|---|---|", flush=True)
    run_together = "load" in rows and "station" in rows
    if run_together:
        rows = [row for row in rows if row != "station"]
    for row in rows:
        if row == "load" and run_together:
            measure_load_beside_station(options)
        else:
            measure(row, options)


if __name__ == "__main__":
    main()
