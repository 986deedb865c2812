"""The hub as a process: its signals and its word to systemd."""

import asyncio
import gc
import signal
from contextlib import suppress

from aqdaq.config.hub import Hub
from aqdaq.hub.server import serving
from aqdaq.service import systemd


async def run(hub: Hub) -> None:
    """Until SIGTERM or SIGINT. The watchdog is fed for as long as the loop turns, with or without the database."""
    stop, seconds = asyncio.Event(), systemd.watchdog_seconds()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serving(hub):
        # A large table would otherwise have the collector walk through all the libraries, again and again.
        gc.freeze()
        systemd.notify("READY=1")
        while not stop.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), seconds and seconds / 4)
            systemd.notify("WATCHDOG=1")
        systemd.notify("STOPPING=1")
