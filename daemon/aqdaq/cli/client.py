"""Talking to a running daemon over its Unix socket, with the standard library alone so that it starts at once."""

import http.client
import json
import socket
import sys
from typing import Any
from urllib.parse import unquote

from aqdaq.config.paths import StateDir, short_path
from aqdaq.errors import AqdaqError, InputError
from aqdaq.sanitize import printable

_BAD_INPUT_STATUSES = (400, 404, 413, 422)


class DaemonDownError(AqdaqError):
    """Nothing listens on the station's socket."""


def call(state: StateDir, method: str, path: str, body: Any = None, timeout: float | None = 30) -> Any:
    """Make one request to the daemon's API, and return its decoded JSON answer.

    Args:
        state: The station's state directory, which holds the socket.
        method: The HTTP method.
        path: The route, without "/api/v1/".
        body: What to send as JSON.
        timeout: Seconds to wait for the answer. None waits for ever.

    Raises:
        DaemonDownError: No daemon is running.
        InputError: The daemon refused the request as wrong.
        AqdaqError: The daemon did not answer, or could not do it.
    """
    connection = http.client.HTTPConnection("localhost")
    connection.sock = _connect(state, timeout)
    try:
        payload = None if body is None else json.dumps(body)
        connection.request(method, f"/api/v1/{path}", payload, {"Content-Type": "application/json"})
        response = connection.getresponse()
        text = response.read()
    except (OSError, http.client.HTTPException) as error:
        raise AqdaqError(f"the daemon did not answer ({error}). Look at its log.") from None
    finally:
        connection.close()
    if warning := response.getheader("Aqdaq-Warning"):
        print(printable(unquote(warning)), file=sys.stderr)
    if response.status < 300:
        return json.loads(text) if text else None
    if response.status == http.client.INTERNAL_SERVER_ERROR:
        raise AqdaqError("the daemon met an error of its own. Its log has the details.")
    message = json.loads(text)["detail"]
    if response.status in _BAD_INPUT_STATUSES:
        raise InputError(message)
    raise AqdaqError(message)


def _connect(state: StateDir, timeout: float | None) -> socket.socket:
    if other := state.other_owner():
        raise DaemonDownError(f"no daemon is running for {state.station}: {state.path} is the state of {other}.")
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout)
    try:
        with short_path(state.socket) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, PermissionError):
            raise InputError(
                f"{state.socket}: permission denied. Join the group that owns it, and log in again."
            ) from None
        raise DaemonDownError(f"no daemon is running in {state.path}. Start it with `aqdaq run`.") from None
    return connection
