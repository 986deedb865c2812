"""A webhook on loopback that stands in for the recipient of a station's notifications."""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aqdaq_simulators.errors import SimulatorError
from aqdaq_simulators.transport.tcp import cannot_listen, loopback_endpoint, stop_accepting

_MAX_BODY_BYTES = 1 << 20
_REQUEST_TIMEOUT_S = 10


@asynccontextmanager
async def serve_inbox(url: str, on_message: Callable[[str, str], None]) -> AsyncIterator[str]:
    """Receive the notifications that are sent to an Apprise `json://` URL.

    Args:
        url: Such as json://127.0.0.1:8025. Port number 0 takes a free one.
        on_message: Called with the title and the text of each.

    Yields:
        The URL as it is served.

    Raises:
        SimulatorError: It is another kind of URL, its host is not loopback, or its port cannot be opened.
    """
    if not url.startswith("json://"):
        raise SimulatorError("this is not a webhook's URL. Write it as json://127.0.0.1:8025.")
    endpoint = loopback_endpoint(url)

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_REQUEST_TIMEOUT_S):
                title, text = await _read_notification(reader)
        except (OSError, EOFError, ValueError, RecursionError, asyncio.LimitOverrunError):
            writer.write(_reply("400 Bad Request"))
        else:
            on_message(title, text)
            writer.write(_reply("200 OK"))
        finally:
            writer.close()

    try:
        server = await asyncio.start_server(answer, endpoint.host, endpoint.number)
    except OSError as error:
        raise cannot_listen(endpoint, error) from None
    try:
        yield str(endpoint._replace(number=server.sockets[0].getsockname()[1]))
    finally:
        await stop_accepting(server)


async def _read_notification(reader: asyncio.StreamReader) -> tuple[str, str]:
    head = await reader.readuntil(b"\r\n\r\n")
    length = re.search(rb"(?im)^content-length: *(\d+)", head)
    if length is None or int(length[1]) > _MAX_BODY_BYTES:
        raise ValueError("the body is missing or too long")
    match json.loads(await reader.readexactly(int(length[1]))):
        case {"title": str(title), "message": str(text)}:
            return title, text
    raise ValueError("the body is not a notification")


def _reply(status: str) -> bytes:
    return f"HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n".encode()
