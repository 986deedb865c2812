"""A hub and its stations in one process, joined by a line that can fail."""

import asyncio
import gzip
import json
import os
import secrets
import shutil
import threading
from contextlib import AsyncExitStack, contextmanager

import numpy as np
import psycopg
from sqlalchemy import make_url, select

from aqdaq.cli.demo.folder import free_ports
from aqdaq.config import load_station
from aqdaq.config.hub import read_hub
from aqdaq.hub import tokens
from aqdaq.hub.ingest import store_batch
from aqdaq.hub.server import serving
from aqdaq.processing.edits import Annotate
from aqdaq.processing.settings_history import open_store
from aqdaq.store.db import schema
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.database import HubDatabase, read_hub_database
from aqdaq.store.record_kinds import RECORD_KINDS
from aqdaq.timebase import EARLIEST, HOUR, LATEST, parse_time
from aqdaq.uplink.http_client import SendLessError
from aqdaq.uplink.sender import Sender
from tests.support.bench import Bench, write_station
from tests.support.fork_server import ForkedProcess

CITUS = os.environ.get("AQDAQ_TEST_CITUS_URL")
UPLINK = '\n[uplink]\nurl = "http://127.0.0.1:1"\ntoken = "unused"\n'


@contextmanager
def citus_schema():
    """The URL of an empty schema on the cluster. Citus does not spread a new database by itself."""
    name, url = f"aqdaq_test_{secrets.token_hex(4)}", make_url(CITUS).set(drivername="postgresql")
    with psycopg.connect(url.render_as_string(False), autocommit=True) as connection:
        connection.execute(f"CREATE SCHEMA {name}")
        try:
            options = f"-csearch_path={name} -ccitus.shard_count=4"
            yield url.update_query_dict({"options": options}).render_as_string(False)
        finally:
            connection.execute(f"DROP SCHEMA {name} CASCADE")


def write_hub(folder, url="sqlite:///hub.db", body="", listen="127.0.0.1:0"):
    """`body` continues the [web] table."""
    folder.mkdir(exist_ok=True)
    (folder / "hub.toml").write_text(f'[storage]\nurl = "{url}"\n[web]\nlisten = "{listen}"\n{body}')
    return folder / "hub.toml"


class BenchHub:
    def __init__(self, folder, url, body=""):
        self.path = write_hub(folder, url, body)
        self.settings = read_hub(self.path)
        self.network = HubDatabase(self.settings.database())
        self.now = parse_time("2026-06-15T12:00Z")

    def add(self, name):
        with self.network.writing() as connection:
            return tokens.add_station(connection, name, self.now)

    def take(self, token, packed):
        with self.network.reading() as connection:
            key = tokens.holder(connection, token).key
        return store_batch(self.network, key, token, packed, self.now)

    @contextmanager
    def reader(self, station="test-1"):
        with self.network.reading() as connection:
            yield StationReader(connection, station)

    def close(self):
        self.network.close()


class RunningHub:
    def __init__(self, folder, url):
        (self.port,) = free_ports(1)
        self.path = write_hub(folder, url, listen=f"127.0.0.1:{self.port}")
        self.process = None

    def start(self):
        with (self.path.parent / "hub.log").open("a") as log:
            self.process = ForkedProcess(["hub", "run", "-c", self.path], stderr=log)

    def close(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def ask(self, station, question):
        with read_hub_database(read_hub(self.path).database()) as connection:
            return question(StationReader(connection, station))

    def hours(self, station):
        return self.ask(station, lambda reader: len(reader.hours("o3")) if reader.series else 0)


class Line:
    """Takes the place of HTTP. `fault` may say of each batch that it, or its reply, is lost."""

    def __init__(self, hub, token):
        self.hub, self.token = hub, token
        self.sent, self.largest = [], 1 << 30
        self.fault = lambda: None

    async def post(self, packed):
        if (fault := self.fault()) == "batch" or len(packed) > self.largest:
            raise SendLessError("the batch was lost")
        self.sent.append(packed)
        reply = self.hub.take(self.token, packed)
        if fault == "reply":
            raise SendLessError("the reply was lost")
        return reply

    def rows(self, section):
        batches = (json.loads(gzip.decompress(each)) for each in self.sent)
        return [row for batch in batches for row in (batch["changes"] or {}).get(section, ())]

    def close(self):
        pass


class Uplinked:
    """A bench's uplink. It stands in for the daemon's writer and logbook."""

    has_postponed = False

    def __init__(self, bench, hub):
        self.bench, self.hub, self.line = bench, hub, Line(hub, hub.add(bench.station.id))
        self.notes, self.alarms = [], []
        self.restart()

    def restart(self):
        self.sender = Sender(self.bench.station, self, self, lambda: self.bench.now, self._status, self.line)

    def send(self):
        """One round. `line.sent` then has its batches."""
        self.line.sent.clear()
        self.hub.now = self.bench.now
        asyncio.run(self.sender.send())

    async def read(self, work):
        with self.bench.reader() as reader:
            return work(reader)

    async def write(self, work):
        return work(self.bench.store)

    async def commit(self):
        pass

    def change(self, kind, subject, text, level):
        self.notes.append(text)

    def _status(self):
        return {"alarms": self.alarms}


def fill(station, start="2026-05-31", hours=30):
    noise = np.random.default_rng(1)
    for channel, level in (("no", 10), ("nox", 35), ("o3", 60)):
        station.measure(channel, start, level + noise.normal(size=hours * 60))
        span = station.station.settings[channel].span.value
        for hour in (0, 12, hours - 1):
            station.check(channel, station.at(start) + hour * HOUR, 0.1 * hour, span + 0.2 * hour)


def invalidate(station, start="2026-05-31T03:00", end="2026-05-31T05:30"):
    station.edit(Annotate(channel="o3", start=station.at(start), end=station.at(end), kind="invalid", reason="a leak"))


def back_up(station, body):
    station.close()
    saved = shutil.copy(station.folder / "station.db", station.folder / "saved.db")
    station.configure(body)
    return saved


def put_back(station, saved, body, **options):
    """With no file, the station starts an empty database."""
    station.close()
    (station.folder / "station.db").unlink()
    if saved:
        shutil.copy(saved, station.folder / "station.db")
    station.configure(body, **options)


def named_bench(folder, name, body):
    """A further station, in a folder of its name."""
    (folder / name).mkdir()
    bench = Bench(folder / name, "sqlite:///station.db")
    bench.path = write_station(bench.folder, body)
    bench.path.write_text(bench.path.read_text().replace("test-1", name))
    bench.station = load_station(bench.path)
    bench.store = open_store(bench.station, bench.now)
    return bench


def contents(reader):
    """All that is meant to travel, in a form that compares."""
    found = {
        "offset": reader.utc_offset,
        "events": list(reader.events()),
        "alarms": reader.alarms(),
        "revisions": reader.revisions(),
        "records": {kind: reader.records(body) for kind, body in RECORD_KINDS.items()},
        "undos": reader.undos,
    }
    months = reader.connection.scalars(select(schema.report.c.month).filter_by(station=reader.key).distinct())
    found["reports"] = {month: reader.reports(month, superseded=True) for month in sorted(months)}
    for name, series in reader.series.items():
        found |= {
            (name, "series"): (series.kind, series.gas, series.unit, series.position),
            (name, "settings"): reader.periods(name),
            (name, "hours"): rows(reader.hours(name)),
            (name, "minutes"): rows(reader.minutes(name, EARLIEST, LATEST)) if series.kind == "channel" else None,
            (name, "history"): reader.hour_history(name, EARLIEST, LATEST),
            (name, "checks"): reader.checks(name),
            (name, "annotations"): reader.annotations(name),
        }
    return found


def rows(array):
    """NaN equals nothing, so it becomes None."""
    return [tuple(None if cell != cell else cell for cell in row) for row in array.tolist()]


def assert_same(station, hub):
    """Each is a context manager that gives a reader."""
    with station as own, hub as copy:
        assert contents(copy) == contents(own)


@contextmanager
def served(settings):
    """The real server, in a thread. Yields its port."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield asyncio.run_coroutine_threadsafe(stack.enter_async_context(serving(settings)), loop).result(90)
    finally:
        for last in (stack.aclose(), loop.shutdown_default_executor()):
            asyncio.run_coroutine_threadsafe(last, loop).result(90)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
