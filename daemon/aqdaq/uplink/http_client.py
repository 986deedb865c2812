"""The station's HTTP connection to its hub.

It uses the standard library's client, which follows no redirect and adds nothing to the daemon's memory.
"""

import asyncio
import http.client
import json
import socket
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from aqdaq import __version__
from aqdaq.config.uplink import Uplink
from aqdaq.errors import AqdaqError, InputError
from aqdaq.sanitize import one_line
from aqdaq.store.replication.history import HistoryPage
from aqdaq.uplink.protocol import HISTORY_PATH, MAX_UNPACKED_BYTES, PATH, UNKNOWN_TO_HUB, HubReply, unpack_as
from aqdaq.uplink.proxy import Proxy
from aqdaq.uplink.requests.messages import REQUESTS_PATH, PollReply

#: How long the connection may carry no data.
SOCKET_TIMEOUT_S = 90
#: How long a request and its reply may take together.
REQUEST_TIMEOUT_S = 300
MAX_REPLY_BYTES = 64 * 1024
MAX_RETRY_AFTER_S = 3600

_BUSY_STATUSES = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)
_SEND_LESS_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.REQUEST_ENTITY_TOO_LARGE, HTTPStatus.GATEWAY_TIMEOUT)

_Reply = TypeVar("_Reply", bound=BaseModel)


class HubBusyError(AqdaqError):
    """The hub asks the station to wait before it tries again."""

    def __init__(self, message: str, retry_after_s: int) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


class SendLessError(AqdaqError):
    """The upload failed, and a smaller batch may get through."""


class HubClient:
    """One connection to the hub, opened on demand and kept until `close`."""

    def __init__(self, uplink: Uplink, folder: Path) -> None:
        """Take the `[uplink]` table, and the folder against which its paths are resolved."""
        self._uplink = uplink
        self._folder = folder
        self._url = urlsplit(uplink.url)
        self._connection: http.client.HTTPConnection | None = None
        #: The proxy that the connection was opened through.
        self._proxy: Proxy | None = None
        self._cached_tls_context: ssl.SSLContext | None = None

    async def post(self, packed: bytes) -> HubReply:
        """Send a packed batch, and return the hub's reply.

        Raises:
            HubBusyError: The hub asks for a pause.
            SendLessError: The connection broke or timed out, or the batch was too large.
            AqdaqError: The hub cannot be reached, or refused the batch.
        """
        return await self._exchange(PATH, packed, HubReply.model_validate_json)

    async def poll(self, packed: bytes) -> PollReply:
        """Send a packed `Poll`, and return the hub's reply. It raises as `post` does."""
        return await self._exchange(REQUESTS_PATH, packed, PollReply.model_validate_json)

    async def history(self, packed: bytes) -> HistoryPage:
        """Send a packed `HistoryQuery`, and return the hub's page. It raises as `post` does."""
        return await self._exchange(HISTORY_PATH, packed, partial(unpack_as, HistoryPage))

    async def _exchange(self, path: str, packed: bytes, parse: Callable[[bytes], _Reply]) -> _Reply:
        future: Future[_Reply] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._parse_reply(self._post(path, packed), parse))
                except Exception as error:
                    future.set_exception(error)

        # Not `asyncio.to_thread`, whose threads would hold up the daemon's exit.
        threading.Thread(target=run, name="uplink", daemon=True).start()
        try:
            async with asyncio.timeout(REQUEST_TIMEOUT_S):
                return await asyncio.wrap_future(future)
        except TimeoutError:
            self.close()
            raise SendLessError(f"sending a batch to {self._uplink.url} took over {REQUEST_TIMEOUT_S} s.") from None
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the connection, and end any request that is in progress."""
        connection = self._connection
        self._connection = None
        if connection is None:
            return
        # Closing alone would not wake a thread that waits on the socket.
        with suppress(OSError):
            if open_socket := connection.sock:
                socket.socket.shutdown(open_socket, socket.SHUT_RDWR)
        connection.close()

    def _post(self, path: str, packed: bytes) -> bytes:
        token = self._uplink.secret(self._folder)
        headers = {
            "Authorization": f"Bearer {token}",
            "Content-Type": "application/gzip",
            "User-Agent": f"aqdaq/{__version__}",
        }
        is_reused = self._connection is not None
        connection = self._connection or self._connect()
        self._connection = connection
        target = self._url.path + path
        if self._proxy and self._url.scheme == "http":
            target = self._uplink.url + path
            headers |= self._proxy.headers()
        max_reply_bytes = MAX_UNPACKED_BYTES if path == HISTORY_PATH else MAX_REPLY_BYTES
        try:
            # The hub may send an error and close the connection before it has read the batch.
            with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
                connection.request("POST", target, packed, headers)
            with connection.getresponse() as response:
                body = _read_body(response, max_reply_bytes)
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            if is_reused and self._connection is connection:
                # The hub closes idle connections, so try once more on a new one.
                self._connection = None
                return self._post(path, packed)
            route = f"{self._uplink.url} through {self._proxy}" if self._proxy else self._uplink.url
            raise SendLessError(f"the connection to {route} broke: {_redacted(error, token)}.") from None
        if response.status != HTTPStatus.OK:
            raise self._error_for(path, response, body, token)
        return body

    def _connect(self) -> http.client.HTTPConnection:
        self._proxy = Proxy.of(self._uplink, self._folder)
        connection = self._new_connection(self._proxy)
        try:
            connection.connect()
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            if isinstance(error, ssl.SSLCertVerificationError):
                raise AqdaqError(
                    f"the certificate of {self._uplink.url} is not trusted: {error.verify_message}. Check this"
                    " machine's clock, or name the issuer's certificate in uplink.ca_file."
                ) from None
            if self._proxy:
                raise self._proxy.connection_error(error) from None
            cause = getattr(error, "strerror", None) or error
            raise AqdaqError(
                f"{self._uplink.url} cannot be reached: {cause}. Check the network and uplink.url."
            ) from None
        return connection

    def _new_connection(self, proxy: Proxy | None) -> http.client.HTTPConnection:
        is_https = self._url.scheme == "https"
        hub_host = self._url.hostname or ""
        hub_port = self._url.port or (http.client.HTTPS_PORT if is_https else http.client.HTTP_PORT)
        host = proxy.address.host if proxy else hub_host
        port = proxy.address.port if proxy else hub_port
        if not is_https:
            return http.client.HTTPConnection(host, port, timeout=SOCKET_TIMEOUT_S)
        connection = http.client.HTTPSConnection(host, port, timeout=SOCKET_TIMEOUT_S, context=self._tls_context())
        if proxy:
            # TLS runs inside the tunnel, so the proxy sees neither the token nor the data.
            connection.set_tunnel(hub_host, hub_port, proxy.headers())
        return connection

    def _tls_context(self) -> ssl.SSLContext:
        if self._cached_tls_context is None:
            path = self._folder / self._uplink.ca_file if self._uplink.ca_file else None
            try:
                self._cached_tls_context = ssl.create_default_context(cafile=path)
            except OSError as error:
                raise InputError(f"uplink.ca_file: {path}: {error.strerror}. Name a PEM file.") from None
        return self._cached_tls_context

    def _parse_reply(self, body: bytes, parse: Callable[[bytes], _Reply]) -> _Reply:
        try:
            return parse(body)
        except (ValidationError, InputError):
            raise AqdaqError(
                f"the server at {self._uplink.url} is not an aqdaq hub. Check uplink.url, and the SIM card's credit."
            ) from None

    def _error_for(self, path: str, response: http.client.HTTPResponse, body: bytes, token: str) -> AqdaqError:
        url = self._uplink.url
        status = response.status
        if HTTPStatus.MULTIPLE_CHOICES <= status < HTTPStatus.BAD_REQUEST:
            return AqdaqError(
                f"{url} redirects, and the token is never sent to another address. Put the final address in uplink.url."
            )
        try:
            detail = _redacted(json.loads(body)["detail"], token)
        except (ValueError, TypeError, KeyError, RecursionError):
            is_plain_proxy = self._url.scheme == "http" and status not in (*_BUSY_STATUSES, *_SEND_LESS_STATUSES)
            if self._proxy and is_plain_proxy:
                return self._proxy.refusal(status)
            detail = "Check uplink.url, the hub, and any proxy in front of it."
        if status == HTTPStatus.BAD_REQUEST and detail.endswith(UNKNOWN_TO_HUB):
            return AqdaqError(
                f"the hub at {url} cannot read what this newer station sends"
                f" ({detail.removesuffix(UNKNOWN_TO_HUB)}). Upgrade the hub first. Nothing is lost meanwhile: the"
                " station keeps its data, and sends them then."
            )
        if status == HTTPStatus.NOT_FOUND and path == HISTORY_PATH:
            return AqdaqError(f"{url} cannot send history back. Check uplink.url, and upgrade the hub first.")
        message = f"{url} answered {status}: {detail}"

        retry_after = response.headers.get("Retry-After", "")
        if status in _BUSY_STATUSES and retry_after.isdecimal():
            # Cut, because `int` refuses thousands of digits.
            requested_s = int(retry_after[:9])
            return HubBusyError(message, max(1, min(requested_s, MAX_RETRY_AFTER_S)))
        if status in _SEND_LESS_STATUSES:
            return SendLessError(message)
        return AqdaqError(message)


def _read_body(response: http.client.HTTPResponse, max_bytes: int) -> bytes:
    try:
        body = response.read(max_bytes)
    except ConnectionResetError:
        if response.status == HTTPStatus.OK:
            raise
        # A proxy that refuses may reset the connection, as it has not read the batch. Its status says enough.
        return b""
    if response.status == HTTPStatus.OK and response.length and len(body) < max_bytes:
        raise http.client.IncompleteRead(body, response.length)
    return body


def _redacted(cause: object, token: str) -> str:
    """Return text from the far end as one short line, without the token."""
    return one_line(str(cause).replace(token, "…"))[:600]
