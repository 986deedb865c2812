"""The real daemon in a process of its own, on real wires to simulators that run in a thread of the test."""

import asyncio
import csv
import io
import os
import signal
import subprocess
import threading
import time
import tomllib
from contextlib import AsyncExitStack

import tomli_w

from aqdaq.cli.client import call
from aqdaq.config.paths import find_state_dir
from aqdaq.errors import AqdaqError
from aqdaq_simulators import serve_station
from tests.support.bench import write_station
from tests.support.command import AQDAQ, run_aqdaq
from tests.support.fork_server import ForkedProcess


def wait_for(condition, what="", seconds=90):
    """Returns the first true value that `condition` gives."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what or condition}"
        time.sleep(0.05)
    return value


class RunningStation:
    """Use with `with`. Ports may be "pty" or have the number 0; the station file gets the real ones."""

    def __init__(self, folder, body, url="sqlite:///station.db", **simulation):
        self.folder, self._options = folder, simulation
        self.path = write_station(folder, body, url)
        self.process = None

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._stack = AsyncExitStack()
        served = serve_station(tomllib.loads(self.path.read_text()), base=self.folder, **self._options)
        self.simulation = self.await_(self._stack.enter_async_context(served))
        self.settings = self.simulation.station
        self.save()
        return self

    def __exit__(self, failure, *_):
        if self.process and self.process.poll() is None:
            self.kill()
        self.await_(self._stack.aclose())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        if failure:
            print(self.log)

    def save(self):
        """Writes `settings` as the station file."""
        self.path.write_text(tomli_w.dumps(self.settings))

    def await_(self, awaitable):
        """Runs it among the simulators."""
        return asyncio.run_coroutine_threadsafe(awaitable, self._loop).result(60)

    def simulate(self, function):
        """Calls `function(simulation)` in the simulators' thread."""

        async def there():
            return function(self.simulation)

        return self.await_(there())

    def start(self, *, wait=True, installed=False, **environment):
        """Start the daemon: from the fork server, or with `installed` by the `aqdaq` command, as systemd does."""
        arguments = ["run", "-c", self.path]
        with (self.folder / "daemon.log").open("a") as log:
            if installed:
                self.process = subprocess.Popen([AQDAQ, *arguments], stderr=log, env=os.environ | environment)
            else:
                self.process = ForkedProcess(arguments, stderr=log, env=os.environ | environment)
        if wait:
            wait_for(lambda: self.process.poll() is not None or self.status(), "the daemon to answer")
            assert self.process.poll() is None, self.log
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(90) == 0, self.log
        assert "Traceback" not in self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        path = self.folder / "daemon.log"
        return path.read_text() if path.exists() else ""

    def call(self, method, path, body=None):
        """The API, over the Unix socket."""
        return call(find_state_dir(self.path), method, path, body, timeout=90)

    def status(self):
        """None while no daemon answers."""
        try:
            return self.call("GET", "status")
        except AqdaqError:
            return None

    def instrument(self, name):
        return self.status()["instruments"][name]

    def wait_for_polls(self, count, *names):
        """Until each of these instruments, or all, has answered that many more times."""

        def answers(name):
            state = self.instrument(name)
            return state["polls"] - state["failures"]

        targets = {name: answers(name) + count for name in names or self.settings["instruments"]}
        wait_for(lambda: all(answers(name) >= target for name, target in targets.items()), f"polls of {list(targets)}")

    def aqdaq(self, *arguments):
        return run_aqdaq(*arguments, "-c", self.path)

    def export(self, *arguments):
        done = self.aqdaq("export", *arguments)
        assert done.status == 0, done.err
        return list(csv.DictReader(io.StringIO(done.out)))
