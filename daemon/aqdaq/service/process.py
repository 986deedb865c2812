"""The daemon as a process: its listeners, its signals and its watchdog."""

import asyncio
import importlib
import logging
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from aqdaq.config.station import Station
from aqdaq.service import systemd
from aqdaq.service.daemon import Daemon

log = logging.getLogger(__name__)

#: While the writer works, the event loop waits this long for the GIL after each request that it sends. Python's 5 ms
#: would make a second of 200 requests.
SWITCH_SECONDS = 0.0002


@asynccontextmanager
async def serving(station: Station) -> AsyncIterator[Daemon]:
    """A daemon that runs and can be reached."""
    daemon = Daemon(station)
    async with daemon.running():
        # Late and in a thread, so that the first readings do not wait for the web framework to load.
        server = await asyncio.to_thread(importlib.import_module, "aqdaq.web.server")
        async with server.listening(daemon):
            yield daemon


async def run(station: Station) -> None:
    """Until SIGTERM or SIGINT. SIGHUP reads the station file again."""
    sys.setswitchinterval(SWITCH_SECONDS)
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        loop.add_signal_handler(number, signals.put_nowait, number)
    async with serving(station) as daemon:
        systemd.notify("READY=1")
        if seconds := systemd.watchdog_seconds():
            daemon.supervisor.start("the watchdog", partial(feed_watchdog, daemon, seconds))
        while await signals.get() == signal.SIGHUP:
            systemd.notify_reloading()
            await daemon.reload()
            systemd.notify("READY=1")
        systemd.notify("STOPPING=1")


async def feed_watchdog(daemon: Daemon, seconds: float) -> None:
    last = None
    while True:
        if (hindrance := daemon.hindrance()) is None:
            systemd.notify("WATCHDOG=1")
        elif hindrance != last:
            log.error("%s: the watchdog is left to restart the daemon", hindrance)
        last = hindrance
        await asyncio.sleep(seconds / 4)
