"""A real daemon with its console, in a thread of the test, and clients for it."""

import asyncio
import re
from contextlib import closing
from functools import cache

import httpx

from aqdaq.auth.account_changes import AccountChange
from aqdaq.auth.hashing import digest, hash_password
from aqdaq.config import load_station
from aqdaq.processing.settings_history import open_store
from aqdaq.service.daemon import Daemon
from aqdaq.timebase import HOUR
from aqdaq.web.server import listening
from aqdaq_simulators import IDEAL
from tests.support.bench import Bench
from tests.support.running import RunningStation, wait_for

PASSWORD = "cold hands, warm cabin"
MARKUP = "<img src=x onerror=alert(1)>\"'&"

WEB = '\n[web]\nlisten = "127.0.0.1:0"\n'
OZONE = """
[instruments.ozone]
driver = "modbus"
model = "teledyne-t400"
port = "tcp://127.0.0.1:0"
poll = "500ms"
diagnostics_every = "500ms"
checks = { settle = "500ms", average = "4s", recover = "100ms" }

[channels.o3]
instrument = "ozone"
gas = "O3"
unit = "ppb"
correction = "none"
span = { value = 400, u = "1%", dof = 10 }
limit = 60
"""


def fill_january(bench):
    """January 2025 reads 20, but 82 all through the 10th: its mean is 22. Each day zero gains 0.1 and span 0.5 %."""
    bench.measure("o3", "2025-01-01", [20.0] * 216 + [82.0] * 24 + [20.0] * 504, HOUR)
    for day in range(10):
        bench.check("o3", f"2025-01-{day + 1:02}T12:00", 0.1 * day, 0.1 * day + 400 + 2 * day)


async def in_thread(function, *arguments):
    return await asyncio.to_thread(function, *arguments)


@cache
def hashed_password():
    return hash_password(PASSWORD)


class Console(RunningStation):
    """Use with `with`, and then `serve`. `fill` is given a bench on the database before the daemon starts."""

    def __init__(self, folder, body=WEB + OZONE, url="sqlite:///station.db", fill=None, behaviour=IDEAL):
        if "[reports]" not in body:
            # The daemon reports every filled month as it starts. The console makes its documents on request.
            body += '\n[reports]\nformats = ["json"]\n'
        super().__init__(folder, body, url, behaviour=behaviour)
        self._url, self._fill, self._clients = url, fill, []

    def __enter__(self):
        super().__enter__()
        if self._fill:
            with closing(Bench(self.folder, self._url)) as bench:
                bench.station = load_station(self.path)
                bench.store = open_store(bench.station, bench.now)
                self._fill(bench)
        return self

    def __exit__(self, *failure):
        for client in self._clients:
            client.close()
        super().__exit__(*failure)

    def serve(self, run_in_subprocess=in_thread):
        async def start():
            self.daemon = Daemon(load_station(self.path), run_in_subprocess=run_in_subprocess)
            await self._stack.enter_async_context(self.daemon.running())
            return await self._stack.enter_async_context(listening(self.daemon))

        self.port = self.await_(start())
        self.address = f"http{'s' * ('certificate' in self.settings['web'])}://127.0.0.1:{self.port}"
        wait_for(lambda: all(each["online"] for each in self.status()["instruments"].values()), "the instruments")
        return self

    def account(self, action, name, **fields):
        self.call("POST", "accounts", AccountChange(action=action, name=name, **fields).model_dump())

    def with_accounts(self):
        """`ada` is an operator and `vic` a viewer. Each one's token is their name."""
        for name, role in (("ada", "operator"), ("vic", "viewer")):
            self.account("add", name, role=role, hashed=hashed_password())
            self.account("token", name, label="test", hashed=digest(name))
        return self

    def client(self, token=None, **options):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        options = {"verify": False, "trust_env": False, "timeout": 90} | options
        self._clients.append(httpx.Client(base_url=self.address, headers=headers, **options))
        return self._clients[-1]

    def browser(self, name=None):
        """A client with a cookie and its CSRF token, logged in if it has a name."""
        client = self.client()
        if name:
            assert log_in(client, name).status_code == 303
        client.headers["X-CSRF-Token"] = client.get("/api/v1/session").json()["csrf_token"]
        return client

    def logbook(self):
        return [(entry["text"], entry["who"]) for entry in self.call("GET", "logbook")["items"]]


def log_in(client, name, password=PASSWORD, **fields):
    csrf = re.search(r'name="csrf" value="(\w+)"', client.get("/login").text)[1]
    return client.post("/login", data={"csrf": csrf, "name": name, "password": password} | fields)
