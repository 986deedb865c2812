"""The daemon as a process: its listeners, its signals and its watchdog."""

import asyncio
import importlib
import logging
import multiprocessing
import signal
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType

from aqdaq.config.station import Station, read_last_good
from aqdaq.errors import AqdaqError, InputError
from aqdaq.process_tuning import share_one_heap
from aqdaq.service import systemd
from aqdaq.service.daemon import Daemon
from aqdaq.service.web_libraries import load_web_libraries
from aqdaq.store.locks import prepare_state_dir, writer_lock
from aqdaq.store.open import open_for_writing

log = logging.getLogger(__name__)

#: While the writer works, the event loop waits this long for the GIL after each request that it sends. Python's 5 ms
#: would make a second of 200 requests.
GIL_SWITCH_S = 0.0002


@asynccontextmanager
async def serving(station: Station, refusal: str | None = None) -> AsyncIterator[Daemon]:
    """Run the station, with its console and its control socket, for the length of the block.

    Args:
        station: The settings to run on.
        refusal: Why the station file is refused, if these are the last good settings.
    """
    daemon = Daemon(station, refusal=refusal)
    async with daemon.running():
        # Imported late and in a thread, so that the first readings do not wait for the web framework to load.
        server = await asyncio.to_thread(_import_web_server)
        async with server.listening(daemon):
            await daemon.keep_settings()
            yield daemon


def _import_web_server() -> ModuleType:
    load_web_libraries()
    return importlib.import_module("aqdaq.web.server")


def create_database(station: Station) -> None:
    """Create the station's SQLite file if it is missing. This forks, so call it before any thread is started.

    A child process does the work, because Alembic would keep 11 MB of the daemon's memory.
    """
    try:
        location = station.database()
    except InputError:
        # The daemon meets this too, and may have last good settings to turn to.
        return
    if isinstance(location, Path) and not location.exists():
        child = multiprocessing.get_context("fork").Process(target=_create, args=(station,))
        child.start()
        child.join()


def _create(station: Station) -> None:
    # Whatever goes wrong here goes wrong in the daemon too, which reports it.
    with suppress(AqdaqError, OSError):
        prepare_state_dir(station)
        with writer_lock(station) as lock:
            if lock.try_acquire():
                open_for_writing(station.database()).close()


async def run(station: Station, refusal: str | None = None) -> None:
    """Serve the station until SIGTERM or SIGINT. On SIGHUP, reload the station file."""
    sys.setswitchinterval(GIL_SWITCH_S)
    share_one_heap()
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[int] = asyncio.Queue()
    for signal_number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        loop.add_signal_handler(signal_number, signals.put_nowait, signal_number)
    # The command has held SIGHUP back since it began. One that came meanwhile arrives now.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    async with AsyncExitStack() as stack:
        daemon = await _start(stack, station, refusal)
        systemd.notify("READY=1")
        if watchdog_s := systemd.watchdog_seconds():
            daemon.supervisor.start("the watchdog", partial(feed_watchdog, daemon, watchdog_s))
        while await signals.get() == signal.SIGHUP:
            systemd.notify_reloading()
            await daemon.reload()
            systemd.notify("READY=1")
        systemd.notify("STOPPING=1")


async def _start(stack: AsyncExitStack, station: Station, refusal: str | None) -> Daemon:
    """Start serving. Turn to the last good settings if only the start shows that the station file cannot be used."""
    try:
        return await stack.enter_async_context(serving(station, refusal))
    except InputError as error:
        last_good = read_last_good(station.path)
        if last_good is None or last_good.text == station.text:
            raise
        return await stack.enter_async_context(serving(last_good, str(error)))


async def feed_watchdog(daemon: Daemon, timeout_s: float) -> None:
    """Send keep-alives to systemd's watchdog, whose timeout is `timeout_s`, except while part of the daemon hangs."""
    last_reason = None
    while True:
        reason = daemon.stall_reason()
        if reason is None:
            systemd.notify("WATCHDOG=1")
        elif reason != last_reason:
            log.error("%s. If that lasts, systemd's watchdog will restart the daemon", reason)
        last_reason = reason
        await asyncio.sleep(timeout_s / systemd.KEEP_ALIVES_PER_TIMEOUT)
