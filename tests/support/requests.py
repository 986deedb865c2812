"""A hub's real app and a real daemon in virtual time, joined by a wire that a test can disturb."""

import asyncio
import shutil
from contextlib import AsyncExitStack, asynccontextmanager, closing
from unittest.mock import AsyncMock, patch

import httpx

from aqdaq.auth.account_changes import AccountChange
from aqdaq.auth.hashing import digest
from aqdaq.config import load_station
from aqdaq.hub.ingest import BatchReceiver, answer_poll, store_batch
from aqdaq.hub.server import hub_app
from aqdaq.processing.settings_history import open_store
from aqdaq.store.db.accounts import change_accounts
from aqdaq.store.hub.database import HubDatabase
from aqdaq.timebase import parse_time
from aqdaq.uplink.http_client import SendLessError
from aqdaq.uplink.sender import Sender
from tests.support.bench import Bench
from tests.support.hub import UPLINK, BenchHub, contents
from tests.support.review import fill_march
from tests.support.stations import OZONE, bare, checks
from tests.support.virtual import VirtualClock, VirtualStation, at_once, sleep

START = "2025-04-01T14:00+01:00"
API = "/api/v1/stations/test-1/"
ROLES = {"vic": "viewer", "ada": "operator", "max": "manager"}
INSTRUMENT = bare(OZONE).replace('"10s"', '"30s"') + checks("ozone", settle="1m", average="2m", recover="30s")


def station_file(accept='["edits", "checks"]'):
    return f'{INSTRUMENT}{UPLINK}every = "1m"\naccept = {accept}\n[reports]\nformats = []\n'


def invalid(day, start="00:00", end="06:00"):
    """The body that marks some hours of a day in March 2025 invalid."""
    date = f"2025-03-{day:02}"
    return {"from": f"{date}T{start}", "to": f"{date}T{end}", "kind": "invalid", "reason": f"leak on day {day}"}


def add_accounts(hub):
    """Each account's token is its name."""
    for name, role in ROLES.items():
        for change in (
            AccountChange(action="add", name=name, role=role),
            AccountChange(action="token", name=name, label="test", hashed=digest(name)),
        ):
            with hub.network.writing() as connection:
                change_accounts(connection, lambda accounts, change=change: change.apply(accounts, now=hub.now))


class Wire:
    """Takes the place of HTTP. `disturb(route, deliver)` may lose, repeat or hold back a message or its reply."""

    def __init__(self, desk, token):
        self._desk = desk
        self._token = token
        self.is_up = True
        self.disturb = lambda route, deliver: deliver()

    async def post(self, packed):
        return self._send("batches", store_batch, packed)

    async def poll(self, packed):
        return self._send("requests", answer_poll, packed)

    def _send(self, route, receive, packed):
        if not self.is_up:
            raise SendLessError("the line is down")
        desk = self._desk
        return self.disturb(route, lambda: receive(desk.hub.network, 1, self._token, packed, desk.hub_clock.now()))

    def close(self):
        pass


class Desk:
    """The station has a constant 40 ppb of ozone and a perfect check on each day of March 2025. See `open_desk`."""

    def __init__(self, folder, hub, body):
        self.hub = hub
        self.hub_clock = VirtualClock(parse_time(START))
        self.wire = Wire(self, hub.add("test-1"))
        add_accounts(hub)
        (folder / "station").mkdir()
        self.station = VirtualStation(folder / "station", body, start=START)
        with closing(Bench(self.station.folder, self.station.url)) as bench:
            bench.now = parse_time(START)
            bench.station = load_station(self.station.path)
            bench.store = open_store(bench.station, bench.now)
            fill_march(bench, ["o3"])
        self._running = AsyncExitStack()
        self._connect()

    def _connect(self):
        now = self.hub_clock.now
        app = hub_app(self.hub.settings, self.hub.network, BatchReceiver(self.hub.network, now, 1), now)
        self.client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://localhost")

    async def start(self):
        self.daemon = await self._running.enter_async_context(self.station.running())
        await sleep("5s")

    async def stop(self):
        await self._running.aclose()

    async def call(self, method, path, body=None, *, user="ada"):
        url = path if path.startswith("/") else API + path
        return await self.client.request(method, url, json=body, headers={"Authorization": f"Bearer {user}"})

    async def ask(self, path, body=None, *, user="ada"):
        """Queue a request, and return its number."""
        response = await self.call("POST", path, body, user=user)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    async def preview(self, path, body):
        response = await self.call("POST", f"{path}?dry_run=true", body)
        assert response.status_code == 200, response.text
        return response.json()

    async def entry(self, number):
        return (await self.call("GET", f"requests/{number}")).json()

    async def answered(self, number):
        """Wait for the station's next upload, and return the request."""
        await sleep("61s")
        return await self.entry(number)

    async def changes(self):
        """Return what people have changed at the station, oldest first."""
        found = await self.station.read(lambda reader: reader.changes())
        return [change for change in found if change.who != "aqdaq"]

    async def assert_both_sides_equal(self):
        await self.daemon.writer.commit()
        own = await self.daemon.writer.read(contents)
        # The next upload sends that, and stops short of the commit that follows.
        with patch.object(self.daemon.writer, "commit", AsyncMock()):
            await sleep("61s")
        with self.hub.reader() as copy:
            copied = contents(copy)
        assert [key for key in own | copied if own.get(key) != copied.get(key)] == []

    async def back_up_station(self):
        await self.stop()
        shutil.copy(self.station.folder / "station.db", self.station.folder / "saved.db")
        await self.start()

    async def restore_station(self):
        await self.stop()
        shutil.copy(self.station.folder / "saved.db", self.station.folder / "station.db")
        await self.start()

    def back_up_hub(self):
        self._copy_hub("hub.db", "saved.db")

    def restore_hub(self):
        self._copy_hub("saved.db", "hub.db")

    def _copy_hub(self, source, target):
        self.hub.close()
        shutil.copy(self.hub.path.with_name(source), self.hub.path.with_name(target))
        self.hub.network = HubDatabase(self.hub.settings.database())
        self._connect()


@asynccontextmanager
async def open_desk(folder, body=None, hub_url="sqlite:///hub.db"):
    """Yield a `Desk` whose station runs and has sent all its data."""
    loop = asyncio.get_running_loop()
    with closing(BenchHub(folder / "hub", hub_url)) as hub, patch.object(loop, "run_in_executor", at_once):
        desk = Desk(folder, hub, body or station_file())
        # With no stagger, each minute has one upload.
        with (
            patch("aqdaq.uplink.sender.HubClient", lambda *_: desk.wire),
            patch.object(Sender, "_stagger_s", lambda _: 0),
        ):
            try:
                await desk.start()
                yield desk
            finally:
                await desk.stop()
