"""Warns whoever gives a command that it is in force, but could not be written to the disk."""

import re
from urllib.parse import quote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from aqdaq.web.common.daemon_protocol import Backend

#: Its value is a percent-encoded sentence.
WARNING_HEADER = b"aqdaq-warning"
#: The commands that act in memory first. An edit is a transaction, and a check does not start unless it is saved.
_ACTS_IN_MEMORY = re.compile(
    r"/api/v1/(instruments/[^/]+/(maintenance|checks/current.*|visits.*)|alarms/acknowledge|logbook)"
)


class UnsavedWarning:
    """Middleware that saves what such a command did before it is answered, and adds a header if that fails."""

    def __init__(self, app: ASGIApp, backend: Backend) -> None:
        self._app = app
        self._backend = backend

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Handle one request."""

        async def send_with_warning(message: Message) -> None:
            has_succeeded = message["type"] == "http.response.start" and message["status"] < 300
            cause = await self._backend.live.save() if has_succeeded else None
            if cause:
                warning = (
                    f"The disk cannot be written: {cause}. The command is in force, but it is lost if the daemon stops"
                    " before there is room. Free some space."
                )
                message["headers"] = [*message["headers"], (WARNING_HEADER, quote(warning, safe=" ,:").encode())]
            await send(message)

        is_command = scope["type"] == "http" and scope["method"] != "GET" and _ACTS_IN_MEMORY.fullmatch(scope["path"])
        await self._app(scope, receive, send_with_warning if is_command else send)
