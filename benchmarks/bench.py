"""Measures aqdaq beside its peers, and says which targets hold. docs/performance.md gives the method.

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

from targets import commands, disk, growth, load, recompute, report, station
from targets.measuring import Figure, Options

ROWS = {module.__name__.split(".")[1]: module for module in (commands, report, recompute, station, load, disk, growth)}


def describe_machine() -> str:
    model = re.search(r"(?im)^model(?: name)?\s*: (\D.*)$", Path("/proc/cpuinfo").read_text())
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, Linux {platform.release()},"
        f" Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, load average {os.getloadavg()[0]:.1f}"
    )


def show(row: str, figure: Figure) -> None:
    verdict = {True: "met", False: "MISSED", None: ""}[figure.met]
    print(f"| {row} | {figure.what} | {figure.ours} | {figure.peer} | {figure.target} | {verdict} |", flush=True)


def measure(row: str, options: Options) -> None:
    with tempfile.TemporaryDirectory(prefix=f"aqdaq-{row}-", dir=options.folder) as folder:
        for figure in ROWS[row].measure(options._replace(folder=Path(folder))):
            show(row, figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}. Default: all")
    parser.add_argument("--seconds", type=int, default=600, help="how long each daemon is watched")
    parser.add_argument("--peer-seconds", type=int, default=40, help="how long each peer is watched; 0 for none")
    parser.add_argument("--hours", type=int, default=12, help="how much of a day `disk` writes")
    parser.add_argument("--repeats", type=int, default=5, help="runs of each command, of which the median counts")
    parser.add_argument("--folder", type=Path, default=Path("/var/tmp"), help="on the disk that is to be measured")
    arguments = vars(parser.parse_args())
    rows, options = arguments.pop("rows") or list(ROWS), Options(**arguments)
    if unknown := set(rows) - set(ROWS):
        parser.error(f"there is no row {', '.join(sorted(unknown))}. Choose from {', '.join(ROWS)}.")
    # An installed program has its bytecode. Without this, an editable one would compile itself at each start.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # aqdaq sets this for itself, and the peers gain as much by it.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"

    print(f"{describe_machine()}\n\n| Row | What | aqdaq | Peer | Target | |\n|---|---|---|---|---|---|", flush=True)
    for row in rows:
        if row == "load" and "station" in rows:
            # The usual station is all but idle once it has started, so the two share their minutes.
            with ThreadPoolExecutor(1) as beside:
                watched = beside.submit(measure, "station", options)
                time.sleep(15)
                measure("load", options)
                watched.result()
        elif row != "station" or "load" not in rows:
            measure(row, options)


if __name__ == "__main__":
    main()
