"""How fast one hub process on Postgres ingests a network, and gives its monthly table and review list.

    python benchmarks/hub_speed.py [--stations 1000] [--url postgresql://...]

With no --url it starts a private Postgres, with fsync on. The stations are simulated: their batches are packed
beforehand, and each is sent over a new loopback connection. Exits with 1 if a target is missed.
"""

import argparse
import http.client
import json
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import text

sys.path.insert(0, str(Path(__file__).parents[1]))

from aqdaq.cli.demo.folder import free_ports
from aqdaq.clock import Clock
from aqdaq.hub import tokens
from aqdaq.report_types import MonthlyReport
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.store.hub.database import HubDatabase
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, Month, floor_to, format_time
from aqdaq.uplink.protocol import PATH, pack
from tests.support.bench import Bench
from tests.support.command import AQDAQ
from tests.support.hub import write_hub
from tests.support.postgres import Postgres
from tests.support.running import wait_for

CHANNELS = 10
UPLOAD_PERIOD_MS = 5 * MINUTE
CATCH_UP_BATCH_MS = 2 * HOUR
LIVE_ROUNDS = 3
SENDERS = 8
#: The targets: ingest as a multiple of real time, the wait for a page or its JSON, and that for a spreadsheet.
MIN_SPEED = 40
MAX_PAGE_S = 1.0
MAX_FILE_S = 2.0
#: This many of each station's channels have an open question.
QUESTIONED_CHANNELS = 3
NOW = Clock().now()
MONTH = Month.of(NOW, 0).plus(-1)
Json = dict[str, Any]


def real_report(folder: Path) -> tuple[str, MonthlyReport]:
    """Return a channel's settings as JSON, and its report of last month, from the real processing."""
    body = '[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 200, u = "1%", dof = 10 }\nlimit = 40\n'
    noise = np.random.default_rng(1)
    with closing(Bench(folder, "sqlite:///station.db")) as bench:
        bench.now = NOW
        bench.configure(body, utc_offset="+00:00")
        bench.measure("o3", MONTH.start(0), noise.normal(38, 9, 28 * 24), HOUR)
        for day in range(28):
            bench.check("o3", MONTH.start(0) + day * 25 * HOUR, noise.normal(0, 0.2), noise.normal(200 + day / 10, 1))
        with bench.reader() as reader:
            settings = reader.settings("o3").model_dump_json(exclude_none=True)
            return settings, monthly_reports(reader, MONTH, NOW)[0]


class SimulatedStation:
    """Packs the consecutive batches that a station would upload."""

    def __init__(self, name: str, token: str, seed: int) -> None:
        self.name = name
        self.token = token
        self._noise = np.random.default_rng(seed)
        self._cursor: Json | None = None
        self._revision = 0
        self._sent_until = floor_to(NOW, HOUR) - DAY

    def first_batch(self, settings: str, report: MonthlyReport) -> bytes:
        """Pack each channel's settings, and a copy of `report` with its own data capture and questions."""
        setting = {"start": EARLIEST, "stop": LATEST, "body": settings, "data_from": None}
        stamp = {"month": str(MONTH), "number": 1, "made": NOW, "why": "it ended", "software": "0", "current": True}
        reports = []
        for series in range(CHANNELS):
            questions = [self._question(day=series)] if series < QUESTIONED_CHANNELS else []
            varied = report | {"capture": 1 - self._noise.random() ** 8}
            varied["review"] = report["review"] | {"questions": questions}
            reports.append(stamp | {"series": series, "body": json.dumps(varied)})
        return self._batch(settings=[setting | {"series": series} for series in range(CHANNELS)], reports=reports)

    def _question(self, day: int) -> Json:
        start = MONTH.start(0) + day * DAY
        end = start + int(self._noise.integers(1, 100)) * HOUR
        text = "A check failed. The hours between the good checks on either side of it are invalid until you decide."
        return {"kind": "failed-check", "from": format_time(start, 0), "to": format_time(end, 0), "text": text}

    def next_minutes(self, duration_ms: int) -> bytes:
        """Pack the next minutes. As at a station, the last minute of the batch before has changed too."""
        start = max(self._sent_until - MINUTE, floor_to(self._sent_until, HOUR))
        end = self._sent_until + duration_ms
        self._sent_until = end
        hours = []
        for hour_start in range(floor_to(start, HOUR), end, HOUR):
            offsets_ms = range(max(start - hour_start, 0), min(end - hour_start, HOUR), MINUTE)
            hours += [self._hour(series, hour_start, offsets_ms) for series in range(CHANNELS)]
        return self._batch(hours=hours)

    def _hour(self, series: int, start: int, offsets_ms: range) -> Json:
        values = self._noise.normal(38, 9, len(offsets_ms)).tolist()
        minutes = [(offset_ms, MINUTE, value, MINUTE, 0) for offset_ms, value in zip(offsets_ms, values, strict=True)]
        return {
            "series": series,
            "start": start,
            "value": values[0],
            "raw": values[-1],
            "flags": 0,
            "made": NOW,
            "covered": offsets_ms.stop,
            "minutes_from": offsets_ms.start,
            "minutes": minutes,
        }

    def _batch(self, **sections: list[Json]) -> bytes:
        follows = self._cursor
        self._revision += 1
        self._cursor = {"after": self._revision - 1, "revision": self._revision, "mark": secrets.token_hex(8)}
        kind = {"kind": "channel", "gas": "O3", "unit": "ppb", "coarse_until": EARLIEST, "retired_before": EARLIEST}
        series = [kind | {"series": number, "name": f"gas{number}", "position": number} for number in range(CHANNELS)]
        changes = {"cursor": self._cursor, "utc_offset": 0, "series": series}
        for name, rows in sections.items():
            changes[name] = [row | {"revision": self._revision} for row in rows]
        status = {"time": NOW, "software": "0", "every": UPLOAD_PERIOD_MS, "capture": 1.0, "capture_channel": "gas0"}
        return pack({"station": self.name, "status": status, "follows": follows, "changes": changes})


#: One packed batch from every station.
Round = list[tuple[SimulatedStation, bytes]]


class Cost(NamedTuple):
    """The time that some work took on the wall, and in the CPU of each server."""

    wall_s: float
    hub_cpu_s: float
    postgres_cpu_s: float


def request(port: int, path: str, body: bytes | None = None, token: str | None = None) -> bytes:
    """Send one request over a new connection, and return the answer's body. Exit unless the status is 200."""
    method = "POST" if body else "GET"
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=600)) as connection:
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        answer = response.read()
    if response.status != 200:
        raise SystemExit(f"{path}: {response.status} {answer[:300]!r}")
    return answer


def cpu_seconds(pid: int | None) -> float:
    """Return the CPU time of a process and its children, living or dead. With no process it is 0."""
    ticks = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = path.read_text().rpartition(")")[2].split()
            if pid in (int(path.parent.name), int(fields[1])):
                ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


class RunningHub:
    """Times requests to a hub. `postgres_pid` is None if the database server is not ours to watch."""

    def __init__(self, port: int, pid: int, postgres_pid: int | None) -> None:
        self.port = port
        self._pid = pid
        self._postgres_pid = postgres_pid

    def upload(self, label: str, rounds: list[Round]) -> Cost:
        """Send the rounds one after another, print what they cost, and return it."""
        with ThreadPoolExecutor(SENDERS) as senders:

            def send_all() -> None:
                for batches in rounds:
                    list(senders.map(self._send, batches))

            cost = self._timed(send_all)
        sizes = [len(packed) for batches in rounds for _, packed in batches]
        count = len(sizes)
        print(
            f"{label}: {count} batches of {np.mean(sizes) / 1000:.1f} kB in {cost.wall_s:.1f} s; CPU for each, hub"
            f" {1000 * cost.hub_cpu_s / count:.1f} ms and Postgres {1000 * cost.postgres_cpu_s / count:.1f} ms",
            flush=True,
        )
        return cost

    def fetch(self, path: str) -> float:
        """Get a page three times, print the median cost, and return the median wait in seconds."""
        costs = [self._timed(lambda: request(self.port, path)) for _ in range(3)]
        wall_s, hub_cpu_s, postgres_cpu_s = np.median(costs, axis=0)
        print(f"{path}: {wall_s:.2f} s; CPU, hub {hub_cpu_s:.2f} s and Postgres {postgres_cpu_s:.2f} s", flush=True)
        return float(wall_s)

    def _send(self, batch: tuple[SimulatedStation, bytes]) -> None:
        station, packed = batch
        answer = json.loads(request(self.port, PATH, packed, station.token))
        if answer["marks"] is not None:
            raise SystemExit(f"the hub did not accept a batch of {station.name}")

    def _timed(self, work: Callable[[], object]) -> Cost:
        before = self._cost_so_far()
        work()
        return Cost(*np.subtract(self._cost_so_far(), before))

    def _cost_so_far(self) -> Cost:
        return Cost(time.monotonic(), cpu_seconds(self._pid), cpu_seconds(self._postgres_pid))


def ingest_speed(hub: RunningHub, label: str, stations: list[SimulatedStation], batch_ms: int, count: int) -> float:
    """Upload `count` batches of minutes from every station, and return the speed as a multiple of real time."""
    rounds = [[(station, station.next_minutes(batch_ms)) for station in stations] for _ in range(count)]
    cost = hub.upload(label, rounds)
    covered_s = count * batch_ms / 1000
    by_wall = covered_s / cost.wall_s
    by_cpu = covered_s / (cost.hub_cpu_s + cost.postgres_cpu_s)
    print(f"  {by_wall:.0f} times real time; {by_cpu:.0f} times by the CPU time, as on one idle core")
    return by_wall


def print_sizes(network: HubDatabase, expected_minutes: int) -> None:
    """Check that the hub holds every minute, and print the rows and bytes of its large tables."""
    with network.reading() as connection:
        stored_minutes = connection.scalar(text("SELECT count(*) FROM minute"))
        if stored_minutes != expected_minutes:
            raise SystemExit(f"the hub holds {stored_minutes} minutes, not {expected_minutes}")
        for name in ("minute", "hour", "report", "summary"):
            parts = f"SELECT relid FROM pg_partition_tree('{name}') UNION SELECT '{name}'::regclass"
            used = f"SELECT sum(pg_total_relation_size(relid)) FROM ({parts}) p WHERE pg_relation_size(relid) > 0"
            size_bytes = connection.scalar(text(used))
            rows = connection.scalar(text(f"SELECT count(*) FROM {name}"))
            line = f"{name}: {rows} rows"
            if size_bytes:
                line += f", {size_bytes / rows:.0f} bytes each with indexes"
            print(line)


def measure(hub: RunningHub, network: HubDatabase, station_count: int, folder: Path) -> bool:
    """Register the stations, time their uploads and the pages, and return whether the targets are met."""
    stations = []
    with network.writing() as connection:
        for number in range(station_count):
            name = f"station-{number}"
            stations.append(SimulatedStation(name, tokens.add_station(connection, name, NOW), seed=number))
    for month in MONTH.plus(-119).through(MONTH):
        network.add_upcoming_partitions(month.start(0))
    settings, report = real_report(folder)
    first_round = [(station, station.first_batch(settings, report)) for station in stations]
    hub.upload("settings and a month's reports", [first_round])
    speeds = [
        ingest_speed(hub, "catching up, 2 h a batch", stations, CATCH_UP_BATCH_MS, 1),
        ingest_speed(hub, "live, 5 min a batch", stations, UPLOAD_PERIOD_MS, LIVE_ROUNDS),
    ]

    channel_count = station_count * CHANNELS
    table = f"/api/v1/network/{MONTH}"
    rows = [row for row in json.loads(request(hub.port, table)) if row["mean"] is not None]
    if len(rows) != channel_count:
        raise SystemExit(f"the table has {len(rows)} rows with a mean, not {channel_count}")
    question_count = len(json.loads(request(hub.port, "/api/v1/review")))
    if question_count != station_count * QUESTIONED_CHANNELS:
        raise SystemExit(f"the review list has {question_count} questions, not {station_count * QUESTIONED_CHANNELS}")
    page_waits_s = [hub.fetch(path) for path in ("/review", "/api/v1/review", "/network", table, "/")]
    file_waits_s = [hub.fetch(f"{table}?format={file_format}") for file_format in ("csv", "xlsx")]
    # This one has no target.
    hub.fetch("/planning")
    print_sizes(network, channel_count * (CATCH_UP_BATCH_MS + LIVE_ROUNDS * UPLOAD_PERIOD_MS) // MINUTE)
    return min(speeds) >= MIN_SPEED and max(page_waits_s) < MAX_PAGE_S and max(file_waits_s) < MAX_FILE_S


def main() -> None:
    """Start the servers, measure them, and exit with 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stations", type=int, default=1000)
    parser.add_argument("--url", help="an empty database, whose CPU time is then not counted")
    options = parser.parse_args()
    print(f"{options.stations} stations of {CHANNELS} channels; {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (port,) = free_ports(1)
        url = options.url
        postgres_pid = None
        if not url:
            postgres = stack.enter_context(closing(Postgres("fsync=on")))
            url = postgres.new_database()
            postgres_pid = int((postgres.folder / "data/postmaster.pid").read_text().split()[0])
        network = stack.enter_context(closing(HubDatabase(url)))
        hub_file = write_hub(folder, url, listen=f"127.0.0.1:{port}")
        hub = stack.enter_context(subprocess.Popen([AQDAQ, "hub", "run", "-c", hub_file]))
        stack.callback(hub.terminate)

        def is_up() -> bool:
            with suppress(ConnectionError):
                return bool(request(port, "/healthz"))
            return False

        wait_for(is_up, "the hub")
        met = measure(RunningHub(port, hub.pid, postgres_pid), network, options.stations, folder)
        peak = next(line for line in Path(f"/proc/{hub.pid}/status").read_text().splitlines() if "VmHWM" in line)
        print(f"the hub's peak memory: {int(peak.split()[1]) // 1024} MB")
    targets = f"{MIN_SPEED} times real time, pages within {MAX_PAGE_S:g} s and spreadsheets within {MAX_FILE_S:g} s"
    print(f"{targets}: {'met' if met else 'MISSED'}")
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
