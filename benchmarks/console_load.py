"""Whether browsers that load year-long charts, one after another with no pause, cost the daemon a poll.

    python -m benchmarks.console_load [--clients 20] [--seconds 30] [--poll 1s]

The daemon runs in a process of its own, with 6 simulated Modbus analyzers of 10 channels each. Ten channels have a
year of hours. Before the load, it is left alone for as long, for its idle cost. Exits with 1 if a poll was missed.
"""

import argparse
import asyncio
import os
import socket
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import httpx
import numpy as np
from numpy.typing import NDArray

from aqdaq.config import load_station
from aqdaq.metrology.averaging import READING
from aqdaq.processing.rebuild import rebuild_minutes_and_hours
from aqdaq.processing.settings_history import open_store
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, HOUR, LATEST, SECOND, floor_to, format_time, parse_duration
from tests.support.running import RunningStation

INSTRUMENTS = 6
CHANNELS = 10
#: What a desktop browser asks for.
POINTS = 1700


class Usage(NamedTuple):
    """A process's CPU time so far, and its resident memory now."""

    cpu_s: float
    resident_mb: float


def station_file(port: int, poll: str) -> str:
    """Return the text of the station file, with the console on `port`."""
    text = f'[web]\nlisten = "127.0.0.1:{port}"\n'
    for number in range(INSTRUMENTS):
        text += f'[instruments.i{number}]\ndriver = "modbus"\nport = "tcp://127.0.0.1:0"\npoll = "{poll}"\n'
        text += "".join(f"readings.c{number}{place} = {{ register = {2 * place} }}\n" for place in range(CHANNELS))
        for place in range(CHANNELS):
            text += f'[channels.c{number}{place}]\ninstrument = "i{number}"\ngas = "NO"\nunit = "ppb"\n'
    return text


def fill_year(path: Path, start: int) -> None:
    """Store a year of hours from `start`, marked as reported so that the daemon is idle when it starts."""
    with closing(open_store(load_station(path), start)) as store, store.transaction(start, "a year") as tx:
        for place in range(CHANNELS):
            readings = np.zeros(365 * 24, READING)
            readings["time"] = start + HOUR * np.arange(len(readings))
            readings["interval"] = HOUR
            readings["value"] = np.random.default_rng(place).lognormal(3, 0.6, len(readings))
            tx.add_readings({f"c0{place}": readings}, packed=True)
            rebuild_minutes_and_hours(tx, {f"c0{place}": (start, start + 365 * DAY)})
    with closing(open_store(load_station(path), start)) as store, store.transaction(start, "reported") as tx:
        for month in tx.months():
            tx.mark_reported(month, tx.revision)


def usage(pid: int) -> Usage:
    """Read what a process uses from /proc."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks = int(fields[11]) + int(fields[12])
    pages = int(fields[21])
    return Usage(ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 1e6)


async def browse(address: str, channel: str, start: int, duration_s: float) -> list[float]:
    """Load a channel's chart again and again, and return the seconds that each took."""
    waits_s = []
    deadline = time.monotonic() + duration_s
    query = {"from": format_time(start), "points": str(POINTS)}
    async with httpx.AsyncClient(base_url=address, timeout=60, trust_env=False, verify=False) as client:
        while time.monotonic() < deadline:
            asked = time.monotonic()
            response = await client.get(f"/api/v1/channels/{channel}/series", params=query)
            response.raise_for_status()
            waits_s.append(time.monotonic() - asked)
    return waits_s


async def browse_together(address: str, clients: int, start: int, duration_s: float) -> list[float]:
    """Run several clients at once, and return the seconds that each of their charts took."""
    browsers = [browse(address, f"c0{number % CHANNELS}", start, duration_s) for number in range(clients)]
    waits_by_client = await asyncio.gather(*browsers)
    return [wait_s for waits_s in waits_by_client for wait_s in waits_s]


def missed_polls(station: RunningStation) -> int:
    """Count the polls that the daemon says it has skipped or failed."""
    instruments = station.status()["instruments"].values()
    return sum(instrument["skipped"] + instrument["failures"] for instrument in instruments)


def stored_intervals_ms(path: Path, since: int) -> NDArray[np.int64]:
    """Return the times between the consecutive stored polls of every instrument."""
    first_channels = [f"c{number}0" for number in range(INSTRUMENTS)]
    with read_station_data(load_station(path)) as reader:
        readings_by_channel = reader.readings(first_channels, since, LATEST)
    return np.concatenate([np.diff(readings["time"]) for readings in readings_by_channel.values()])


def print_idle_cost(pid: int, duration_s: float) -> None:
    """Leave the daemon alone for a while, and print what it used."""
    before = usage(pid)
    time.sleep(duration_s)
    after = usage(pid)
    print(f"idle: {(after.cpu_s - before.cpu_s) / duration_s:.2%} of a core, {after.resident_mb:.0f} MB resident")


def main() -> int:
    """Measure the daemon idle and under load, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--poll", default="1s")
    options = parser.parse_args()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"http://127.0.0.1:{port}"
    start = floor_to(round(time.time() * SECOND), HOUR) - 365 * DAY
    with tempfile.TemporaryDirectory() as folder:
        with RunningStation(Path(folder), station_file(port, options.poll)) as station:
            fill_year(station.path, start)
            pid = station.start(installed=True).process.pid
            httpx.get(address, trust_env=False).raise_for_status()
            print_idle_cost(pid, options.seconds)

            station.call("POST", "commit")
            waits_s = asyncio.run(browse_together(address, 1, start, 5))
            print(f"one client: {1000 * np.median(waits_s):.0f} ms for a year's chart")

            missed_before = missed_polls(station)
            load_start = round(time.time() * SECOND)
            before = usage(pid)
            waits_s = asyncio.run(browse_together(address, options.clients, start, options.seconds))
            missed = missed_polls(station) - missed_before
            after = usage(pid)
            station.stop()
        intervals_ms = stored_intervals_ms(station.path, load_start)
    holes = np.count_nonzero(intervals_ms > 1.5 * parse_duration(options.poll))
    median_ms, slowest_ms = 1000 * np.percentile(waits_s, [50, 99])
    charts = len(waits_s)
    print(f"{options.clients} clients: {charts} charts in {options.seconds:g} s, {after.resident_mb:.0f} MB resident")
    print(f"  daemon's CPU: {1000 * (after.cpu_s - before.cpu_s) / charts:.0f} ms a chart")
    print(f"  wait for a chart: median {median_ms:.0f} ms, 99 % within {slowest_ms:.0f} ms")
    print(f"  polls: {len(intervals_ms)} stored, {missed} skipped or failed, {holes} holes in the readings")
    return 1 if missed or holes else 0


if __name__ == "__main__":
    sys.exit(main())
