"""The hub as a process: its signals and its notifications to systemd."""

import asyncio
import signal
from contextlib import suppress

from aqdaq.config.hub import Hub
from aqdaq.hub.server import serving
from aqdaq.process_tuning import share_one_heap
from aqdaq.service import systemd


async def run(hub: Hub) -> None:
    """Serve the hub until SIGTERM or SIGINT.

    The watchdog gets its keep-alives for as long as the event loop runs, whether or not the database is available.
    """
    share_one_heap()
    stop = asyncio.Event()
    watchdog_s = systemd.watchdog_seconds()
    keep_alive_every_s = watchdog_s / systemd.KEEP_ALIVES_PER_TIMEOUT if watchdog_s else None
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(signal_number, stop.set)
    async with serving(hub):
        systemd.notify("READY=1")
        while not stop.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), keep_alive_every_s)
            systemd.notify("WATCHDOG=1")
        systemd.notify("STOPPING=1")
