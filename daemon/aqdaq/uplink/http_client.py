"""The station's HTTP connection to its hub.

It uses the standard library's client, which follows no redirect and adds nothing to the daemon's memory.
"""

import asyncio
import http.client
import json
import socket
import ssl
import threading
from concurrent.futures import Future
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from aqdaq import __version__
from aqdaq.config.uplink import Uplink
from aqdaq.errors import AqdaqError, InputError
from aqdaq.sanitize import one_line
from aqdaq.uplink.protocol import PATH, HubReply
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
        self._cached_tls_context: ssl.SSLContext | None = None

    async def post(self, packed: bytes) -> HubReply:
        """Send a packed batch, and return the hub's reply.

        Raises:
            HubBusyError: The hub asks for a pause.
            SendLessError: The connection broke or timed out, or the batch was too large.
            AqdaqError: The hub cannot be reached, or refused the batch.
        """
        return await self._exchange(PATH, packed, HubReply)

    async def poll(self, packed: bytes) -> PollReply:
        """Send a packed `Poll`, and return the hub's reply. It raises as `post` does."""
        return await self._exchange(REQUESTS_PATH, packed, PollReply)

    async def _exchange(self, path: str, packed: bytes, reply_type: type[_Reply]) -> _Reply:
        future: Future[_Reply] = Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._parse_reply(self._post(path, packed), reply_type))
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
        try:
            # The hub may send an error and close the connection before it has read the batch.
            with suppress(BrokenPipeError, ConnectionResetError, ssl.SSLEOFError):
                connection.request("POST", self._url.path + path, packed, headers)
            with connection.getresponse() as response:
                body = response.read(MAX_REPLY_BYTES)
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            if is_reused and self._connection is connection:
                # The hub closes idle connections, so try once more on a new one.
                self._connection = None
                return self._post(path, packed)
            raise SendLessError(f"the connection to {self._uplink.url} broke: {_redacted(error, token)}.") from None
        if response.status != HTTPStatus.OK:
            raise self._error_for(response, body, token)
        return body

    def _connect(self) -> http.client.HTTPConnection:
        host = self._url.hostname or ""
        connection: http.client.HTTPConnection
        if self._url.scheme == "https":
            context = self._tls_context()
            port = self._url.port or http.client.HTTPS_PORT
            connection = http.client.HTTPSConnection(host, port, timeout=SOCKET_TIMEOUT_S, context=context)
        else:
            port = self._url.port or http.client.HTTP_PORT
            connection = http.client.HTTPConnection(host, port, timeout=SOCKET_TIMEOUT_S)
        try:
            connection.connect()
        except OSError as error:
            connection.close()
            if isinstance(error, ssl.SSLCertVerificationError):
                raise AqdaqError(
                    f"the certificate of {self._uplink.url} is not trusted: {error.verify_message}. Check this"
                    " machine's clock, or name the issuer's certificate in uplink.ca_file."
                ) from None
            raise AqdaqError(
                f"{self._uplink.url} cannot be reached: {error.strerror or error}. Check the network and uplink.url."
            ) from None
        return connection

    def _tls_context(self) -> ssl.SSLContext:
        if self._cached_tls_context is None:
            path = self._folder / self._uplink.ca_file if self._uplink.ca_file else None
            try:
                self._cached_tls_context = ssl.create_default_context(cafile=path)
            except OSError as error:
                raise InputError(f"uplink.ca_file: {path}: {error.strerror}. Name a PEM file.") from None
        return self._cached_tls_context

    def _parse_reply(self, body: bytes, reply_type: type[_Reply]) -> _Reply:
        try:
            return reply_type.model_validate_json(body)
        except ValidationError:
            raise AqdaqError(
                f"the server at {self._uplink.url} is not an aqdaq hub. Check uplink.url, and the SIM card's credit."
            ) from None

    def _error_for(self, response: http.client.HTTPResponse, body: bytes, token: str) -> AqdaqError:
        url = self._uplink.url
        status = response.status
        if HTTPStatus.MULTIPLE_CHOICES <= status < HTTPStatus.BAD_REQUEST:
            return AqdaqError(
                f"{url} redirects, and the token is never sent to another address. Put the final address in uplink.url."
            )
        try:
            detail = _redacted(json.loads(body)["detail"], token)
        except (ValueError, TypeError, KeyError, RecursionError):
            detail = "Check uplink.url, the hub, and any proxy in front of it."
        message = f"{url} answered {status}: {detail}"

        retry_after = response.headers.get("Retry-After", "")
        if status in _BUSY_STATUSES and retry_after.isdecimal():
            # Cut, because `int` refuses thousands of digits.
            requested_s = int(retry_after[:9])
            return HubBusyError(message, max(1, min(requested_s, MAX_RETRY_AFTER_S)))
        if status in _SEND_LESS_STATUSES:
            return SendLessError(message)
        return AqdaqError(message)


def _redacted(cause: object, token: str) -> str:
    """Return text from the far end as one short line, without the token."""
    return one_line(str(cause).replace(token, "…"))[:600]
