"""One serial or TCP connection, the frames that arrive on it, and the devices that take turns on it."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, Protocol

from aqdaq_drivers.base import DriverError
from aqdaq_drivers.transport.ambiguous_replies import EPSILON_S, AmbiguousReplies
from aqdaq_drivers.transport.foreign_frames import ForeignFrames
from aqdaq_drivers.transport.framing import MAX_REPLY_BYTES, OVERFLOW, PAUSE, Exchange, Split, split_lines
from aqdaq_drivers.transport.ports import Port, SerialSettingsError, open_port
from aqdaq_drivers.transport.serial_search import SerialSearch
from aqdaq_drivers.transport.trace import Trace, Tracer

_CLOSE_TIMEOUT_S = 5
# A line that never falls quiet must not hold a request back for ever.
_MAX_GAP_WAITS = 20


class NoAnswerError(DriverError):
    """No reply came. `bytes_received` counts the bytes that came instead; `unframed` has those that made no frame."""

    def __init__(self, message: str, bytes_received: int = 0, unframed: bytes = b"") -> None:
        super().__init__(message)
        self.bytes_received = bytes_received
        self.unframed = unframed


class TooLongError(NoAnswerError):
    """More than `MAX_REPLY_BYTES` came without the end of a frame."""


class LinkLostError(DriverError):
    """The other end closed the connection."""


class LineDevice(Protocol):
    """What a line knows of each device on it. `DeviceSession` is the implementation."""

    #: The silence that the device needs before a request.
    gap_s: float
    poll_s: float
    #: The port with each baud rate and framing that the device may have, its default first.
    ports: Sequence[Port]
    on_connection_lost: Callable[[], None]

    @property
    def is_busy(self) -> bool:
        """Tell whether a poll or command is under way."""

    def handle_unsolicited(self, frame: bytes) -> None:
        """Take a frame that does not answer the line's current request."""


class _PendingRequest(NamedTuple):
    exchange: Exchange
    reply: asyncio.Future[bytes]

    @property
    def was_answered(self) -> bool:
        return self.reply.done() and not self.reply.cancelled() and self.reply.exception() is None


class _Connection(asyncio.BufferedProtocol, asyncio.Protocol):
    """Sockets read into the buffer, which spares a large allocation for each reply. Serial ports hand over bytes."""

    transport: asyncio.Transport

    def __init__(self, line: "Line") -> None:
        self.line: Line | None = line
        self.closed = asyncio.Event()
        self._buffer = bytearray(2048)

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(bytes(self._buffer[:nbytes]))

    def data_received(self, data: bytes) -> None:
        if self.line:
            self.line.receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        if self.line:
            self.line.handle_closed(self)


class Line:
    """A port that one or more devices share.

    Whoever holds `lock` may `connect` and then `ask`. Unsolicited frames are passed to every device.
    """

    port: Port

    def __init__(self, trace: Trace | None) -> None:
        self.lock = asyncio.Lock()
        self.devices: list[LineDevice] = []
        self.ambiguous_replies = AmbiguousReplies()
        self.foreign_frames = ForeignFrames()
        self.tracer = Tracer(trace) if trace else None
        self.serial_search = SerialSearch()
        self._split: Split = split_lines
        self._split_of_last_request: Split | None = None
        self._gap_s = 0.0
        self._max_pause_s = 0.0
        self._connection: _Connection | None = None
        self._closing: _Connection | None = None
        self._opened_port: Port | None = None
        self._pending: _PendingRequest | None = None
        self._unframed = b""
        self._bytes_received = 0
        self._busy_until = 0.0
        self._timeouts_in_a_row = 0

    def join(self, device: LineDevice, split: Split, max_pause_s: float) -> None:
        """Add a device. Its settings replace the line's, as they must when a reload changes the baud rate.

        Args:
            device: The device to add.
            split: Cuts the received bytes into frames.
            max_pause_s: For a device that streams, the longest normal silence inside a frame. Otherwise 0.
        """
        self.devices.append(device)
        self._split = split
        self._max_pause_s = max_pause_s
        self._configure()

    async def leave(self, device: LineDevice) -> None:
        """Remove a device, and close the port if it was the last."""
        if device in self.devices:
            self.devices.remove(device)
        if self.devices:
            self._configure()
        else:
            self.foreign_frames.forget_protocol()
            await self.disconnect()

    @property
    def is_connected(self) -> bool:
        """Tell whether the port is open."""
        return self._connection is not None

    @property
    def is_mid_frame(self) -> bool:
        """Tell whether a frame has begun and not yet ended."""
        return bool(self._unframed)

    async def connect(self, timeout_s: float) -> None:
        """Wait out the gap between frames, and open the port unless it is open.

        Raises:
            PortError: The port did not open within `timeout_s`.
            LinkLostError: It was closed again at once.
        """
        if self._gap_s:
            await self._wait_for_gap()
        if self._connection and self._opened_port == self.port and not self._connection.transport.is_closing():
            return
        await self.disconnect()
        connection = _Connection(self)
        self._unframed = b""
        self._opened_port = self.port
        connection.transport = await open_port(self.port, connection, timeout_s)
        self._connection = connection
        if not self.devices or connection.closed.is_set():
            await self.disconnect()
            raise self._link_lost_error()

    async def disconnect(self) -> None:
        """Close the port and wait for its release, since a serial port cannot be opened again before that."""
        self._drop_connection()
        if self._closing:
            with suppress(TimeoutError):
                async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                    await self._closing.closed.wait()
            self._closing = None

    async def try_other_settings(self, is_answered: Callable[[], Awaitable[bool]]) -> bool:
        """Call `is_answered` at each of the line's other baud rates and framings, and stay at the first that works.

        The present ones are tried last, which also clears the device of what it heard at the others. The caller must
        hold `lock`.

        Returns:
            Whether any worked. If none did, the line is as it was.
        """
        search = self.serial_search
        present = self.port
        others = [port for port in search.candidates if port != present]
        try:
            for port in (*others, present):
                self.port = port
                with suppress(SerialSettingsError):
                    if await is_answered():
                        search.note_answer(port)
                        return True
            return False
        finally:
            self.port = search.found or search.candidates[0]

    async def ask(self, exchange: Exchange, timeout_s: float) -> bytes:
        """Send a request and return the frame that answers it, or `b""` if it needs none and none comes.

        Raises:
            NoAnswerError: No reply came within `timeout_s` plus the time that its bytes take.
            LinkLostError: The connection closed.
        """
        if not self._connection:
            raise self._link_lost_error()
        loop = asyncio.get_running_loop()
        if self.tracer:
            self.tracer.sent(exchange.request)
        if self._gap_s:
            self._busy_until = loop.time() + len(exchange.request) * self.port.byte_time_s
        self._split_of_last_request = exchange.split
        self.foreign_frames.note_request(exchange)
        self._connection.transport.write(exchange.request)
        if not exchange.matches:
            return b""
        if exchange.size:
            timeout_s += exchange.size * self.port.byte_time_s
        reply: asyncio.Future[bytes] = loop.create_future()
        self._pending = _PendingRequest(exchange, reply)
        self._bytes_received = 0
        if not self._max_pause_s:
            # A fragment left over would spoil the reply. In a stream it is the start of the next line.
            self._unframed = b""
        if exchange.listen_s:
            timer = loop.call_later(exchange.listen_s, self._stop_listening)
        else:
            timer = loop.call_later(timeout_s, self._time_out)
        try:
            return await reply
        except BaseException:
            self.foreign_frames.note_no_reply(exchange)
            raise
        finally:
            timer.cancel()
            self._pending = None

    def receive(self, data: bytes) -> None:
        """Cut received bytes into frames, and pass each to the pending request or else to every device."""
        if self._gap_s or self._max_pause_s:
            now = asyncio.get_running_loop().time()
            if self._max_pause_s and self._unframed and now - self._busy_until > self._max_pause_s:
                self._unframed += PAUSE
            self._busy_until = now
        self._bytes_received += len(data)
        split = self._split_of_last_request or self._split
        frames, self._unframed = split(self._unframed + data)
        if self.tracer:
            self.tracer.received(data, ends_frame=bool(frames) and not self._unframed)
        pending = self._pending
        for frame in frames:
            if pending and not pending.reply.done() and pending.exchange.is_answered_by(frame):
                self.foreign_frames.note_reply(pending.exchange, frame)
                self._timeouts_in_a_row = 0
                pending.reply.set_result(frame)
            else:
                if pending and pending.reply.done() and not pending.was_answered:
                    # It has timed out in this very turn of the event loop, so `ask` has not yet noted that.
                    self.foreign_frames.note_no_reply(pending.exchange)
                self.foreign_frames.note_unsolicited(frame)
                self.ambiguous_replies.handle_unsolicited(frame)
                for device in self.devices:
                    device.handle_unsolicited(frame)
        if len(self._unframed) > MAX_REPLY_BYTES:
            self._unframed = OVERFLOW
            self._fail_pending(TooLongError(f"the reply is longer than {MAX_REPLY_BYTES} bytes", self._bytes_received))

    def handle_closed(self, connection: _Connection) -> None:
        """Fail the pending request and tell the devices, if `connection` is the current one."""
        if connection is self._connection:
            self._drop_connection()

    def _configure(self) -> None:
        self._gap_s = max(device.gap_s for device in self.devices)
        self.port = self.serial_search.configure([device.ports for device in self.devices])

    async def _wait_for_gap(self) -> None:
        for _ in range(_MAX_GAP_WAITS):
            remaining_s = self._busy_until + self._gap_s - asyncio.get_running_loop().time()
            if remaining_s < EPSILON_S:
                return
            await asyncio.sleep(remaining_s)

    def _stop_listening(self) -> None:
        if self._pending and not self._pending.reply.done():
            self.foreign_frames.note_no_reply(self._pending.exchange)
            self._pending.reply.set_result(b"")

    def _time_out(self) -> None:
        self._timeouts_in_a_row += 1
        self._fail_pending(NoAnswerError("no answer", self._bytes_received, self._unframed))
        if self._timeouts_in_a_row > len(self.devices):
            # Nobody answers. A converter may have rebooted, or an adapter come back as another device.
            self._drop_connection()

    def _drop_connection(self) -> None:
        if self.tracer:
            self.tracer.flush()
        connection = self._connection
        if connection is None:
            return
        self._connection = None
        self._closing = connection
        connection.line = None
        if not connection.transport.is_closing():
            connection.transport.abort()
        self._fail_pending(self._link_lost_error())
        for device in self.devices:
            device.on_connection_lost()

    def _link_lost_error(self) -> LinkLostError:
        return LinkLostError(f"the connection to {self.port} was closed")

    def _fail_pending(self, error: DriverError) -> None:
        if self._pending and not self._pending.reply.done():
            self._pending.reply.set_exception(error)
