"""Serving the API on the station's Unix socket."""

import asyncio
import pwd
import socket
import struct
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from uvicorn.protocols.http.h11_impl import H11Protocol

from aqdaq.errors import AqdaqError, InputError, UnknownNameError
from aqdaq.files import short_path
from aqdaq.store.database import DatabaseAwayError
from aqdaq.web import control
from aqdaq.web.backend import Backend

_CREDENTIALS = struct.Struct("iII")


class _PeerProtocol(H11Protocol):
    """Names a client of the Unix socket by the account that the kernel vouches for."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        peer = transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        _, uid, _ = _CREDENTIALS.unpack(peer)
        try:
            self.client = (pwd.getpwuid(uid).pw_name, 0)
        except KeyError:
            self.client = (f"uid {uid}", 0)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The signals are the daemon's."""
        yield


def make_app(backend: Backend) -> FastAPI:
    app = FastAPI(title="aqdaq", docs_url=None, redoc_url=None)
    app.state.backend = backend
    app.include_router(control.router)

    @app.exception_handler(AqdaqError)
    async def refuse(request: Request, error: AqdaqError) -> JSONResponse:
        statuses = {UnknownNameError: 404, InputError: 400, DatabaseAwayError: 503, AqdaqError: 409}
        return JSONResponse(
            {"detail": str(error)}, next(code for kind, code in statuses.items() if isinstance(error, kind))
        )

    @app.exception_handler(RequestValidationError)
    async def explain(request: Request, error: RequestValidationError) -> JSONResponse:
        first = error.errors()[0]
        return JSONResponse({"detail": f"{'.'.join(map(str, first['loc'][1:]))}: {first['msg']}"}, 422)

    return app


@asynccontextmanager
async def listening(backend: Backend) -> AsyncIterator[None]:
    config = uvicorn.Config(
        make_app(backend),
        http=_PeerProtocol,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    with _unix_socket(backend.station.state.socket) as listener:
        task = asyncio.create_task(server.serve([listener]))
        try:
            yield
        finally:
            server.should_exit = True
            await task


@contextmanager
def _unix_socket(path: Path) -> Iterator[socket.socket]:
    """Open to the daemon's user and group alone. One left by a daemon that died is replaced."""
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with short_path(path) as address:
            listener.bind(address)
        try:
            path.chmod(0o660)
            listener.listen()
            yield listener
        finally:
            path.unlink(missing_ok=True)
