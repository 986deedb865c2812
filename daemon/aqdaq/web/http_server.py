"""uvicorn, adapted to run inside the daemon's event loop."""

import asyncio
import pwd
import socket
import struct
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from fastapi import FastAPI
from uvicorn.config import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import Server

#: Well under the usual limit of 1,024 open files, which the instruments' connections and the spool share.
MAX_CONNECTIONS = 300
#: A connection that sends no complete request for this long is closed.
IDLE_TIMEOUT_S = 20
#: Linux's `struct ucred`: pid, uid, gid.
_CREDENTIALS = struct.Struct("iII")


class UnixSocketProtocol(H11Protocol):
    """Names a client of the Unix socket by its system user, which the kernel reports."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        peer = transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        _, uid, _ = _CREDENTIALS.unpack(peer)
        try:
            self.client = (pwd.getpwuid(uid).pw_name, 0)
        except KeyError:
            self.client = (f"uid {uid}", 0)


class TcpProtocol(H11Protocol):
    """Limits the number of connections, and closes one that never finishes its headers. uvicorn does neither."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._idle_timer = self.loop.call_later(IDLE_TIMEOUT_S, self._close_if_idle, None)
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._idle_timer.cancel()
        super().connection_lost(exc)

    def _close_if_idle(self, last_finished_request: object) -> None:
        """Close the connection if no request has come since the timer was set. `self.cycle` is the latest request."""
        is_idle = self.cycle is None or self.cycle.response_complete
        if is_idle and self.cycle is last_finished_request:
            self.transport.close()
        else:
            finished_request = self.cycle if is_idle else None
            self._idle_timer = self.loop.call_later(IDLE_TIMEOUT_S, self._close_if_idle, finished_request)


class _Server(Server):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.ready = asyncio.Event()
        self.stop_requested = asyncio.Event()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Leave the signals to the daemon."""
        yield

    async def main_loop(self) -> None:
        """Sleep until stopped. uvicorn's own loop wakes ten times a second, to look for signals and update the date."""
        self.ready.set()
        await self.stop_requested.wait()


@asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket, **options: Any) -> AsyncIterator[None]:
    """Serve `app` on an open socket until the block ends. `options` are passed to `uvicorn.Config`."""
    config = Config(
        app,
        ws="none",
        lifespan="off",
        timeout_graceful_shutdown=2,
        log_config=None,
        access_log=False,
        date_header=False,
        server_header=False,
        **options,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    task.add_done_callback(lambda _: server.ready.set())
    try:
        await server.ready.wait()
        if not task.done():
            yield
    finally:
        server.stop_requested.set()
        await task
