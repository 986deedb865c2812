"""One device's requests on a line: timeouts, resynchronisation and back-off.

Most protocols do not number their replies. So once a request has gone unanswered, the session is desynchronised: the
reply may still come, and be taken for a later one. No reply is trusted until one of these has happened:

- The overdue reply has arrived.
- A *marker* has been answered: a read-only request whose reply looks like no other. A device answers in order, so
  nothing older can follow. Two markers take turns, so that a late reply to the last marker cannot end this round.
- Where there are no markers or the device ignores them, a plain read, the *ping*, has been answered and the device
  has then sent nothing for one timeout.

Several instruments may use one device, such as an I/O module. Their sessions take turns, and resynchronise as one.

`AmbiguousReplies` deals with replies that come out of order, from another device or through a gateway.
"""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from aqdaq_drivers.base import DriverError
from aqdaq_drivers.transport.framing import Exchange, Split
from aqdaq_drivers.transport.line import Line, LinkLostError, NoAnswerError, TooLongError
from aqdaq_drivers.transport.ports import Port

#: On a shared line, a device that has stopped answering is still tried at least this often.
MAX_BACK_OFF_S = 10.0
#: Each such try holds the line for at most this long. Only its first miss holds the line for a whole timeout.
MAX_PROBE_TIMEOUT_S = 0.5
_MISSES_WITHOUT_BACK_OFF = 2
# Every nth probe is a ping and not a marker, or a device that ignores markers would be lost for good.
_PROBES_PER_PING = 3
_PROBES_PER_PING_IF_MARKERS_PREFERRED = 60


class DesynchronisedError(NoAnswerError):
    """The request was not sent, because the device has not responded since an earlier one."""


class BadChecksumError(DriverError):
    """The reply came with a bad checksum."""


@dataclass(frozen=True, slots=True)
class SessionOptions:
    """The part of an instrument's settings that the transport uses."""

    #: The port with each baud rate and framing that the device may have, its default first.
    ports: Sequence[Port]
    address: int | None
    poll_s: float
    timeout_s: float
    #: The silence before each request.
    gap_s: float
    #: How long an overdue reply holds back the requests that it could be taken for.
    late_reply_s: float
    close_after_poll: bool


@dataclass
class _OutstandingReplies:
    """The replies that a desynchronised device may still send."""

    #: By their request. A driver may make a new exchange for the same request at every poll.
    exchanges: dict[bytes, Exchange] = field(default_factory=dict)
    count: int = 0
    probes_sent: int = 0
    #: Whether a request has been sent whose reply proves nothing, so that only silence can end the wait.
    needs_silence: bool = False
    one_arrived: asyncio.Event = field(default_factory=asyncio.Event)

    def could_include(self, frame: bytes) -> bool:
        return any(exchange.is_answered_by(frame) for exchange in self.exchanges.values())


@dataclass
class _Device:
    """What the sessions of one physical device have in common."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    outstanding: _OutstandingReplies | None = None
    sessions: list["DeviceSession"] = field(default_factory=list)


class _AwaitedReply(NamedTuple):
    exchange: Exchange
    reply: asyncio.Future[bytes]


class DeviceSession:
    """One device on a line. `async with session:` brackets one poll or command, within which `ask` is called.

    Args:
        line: The line to join.
        options: The device's port, address and timing.
        split: Cuts received bytes into frames.
        ping: A plain read. None for a protocol whose replies are numbered, which is never desynchronised.
        markers: Two read-only requests whose replies look like no other, if the protocol has such.
        anonymous_replies: Replies do not name their device, so an unanswered ping holds up the other devices too.
        min_gap_s: The silence that the protocol requires before a request.
        max_pause_s: For a device that streams, the longest normal silence inside a frame.
    """

    def __init__(
        self,
        line: Line,
        options: SessionOptions,
        split: Split,
        *,
        ping: Exchange | None,
        markers: Sequence[Exchange] = (),
        anonymous_replies: bool = False,
        min_gap_s: float = 0,
        max_pause_s: float = 0,
    ) -> None:
        self.line = line
        self.gap_s = max(min_gap_s, options.gap_s)
        self.poll_s = options.poll_s
        self.ports = options.ports
        self.ping = ping
        self.on_unsolicited: Callable[[bytes], None] = lambda frame: None
        self.on_connection_lost: Callable[[], None] = lambda: None
        self._options = options
        self._markers = markers
        self._anonymous_replies = anonymous_replies
        self._next_marker = 0
        self._answered_markers: set[int] = set()
        self._device: _Device = self._device_at(options.address)
        self._device.sessions.append(self)
        self._closed = False
        self._is_responding = False
        self._misses = 0
        self._back_off_until = 0.0
        self._awaited: _AwaitedReply | None = None
        line.join(self, split, max_pause_s)

    def _device_at(self, address: int | None) -> _Device:
        for other in self.line.devices:
            if address is not None and isinstance(other, DeviceSession) and other._options.address == address:
                return other._device
        return _Device()

    @property
    def shares_line(self) -> bool:
        """Tell whether other devices are on the same line."""
        return len(self.line.devices) > 1

    @property
    def is_busy(self) -> bool:
        """Tell whether a poll or command is under way."""
        return self._device.lock.locked()

    async def __aenter__(self) -> None:
        await self._device.lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self._device.lock.release()
        if self._options.close_after_poll and not any(device.is_busy for device in self.line.devices):
            async with self.line.lock:
                await self.line.disconnect()

    async def close(self) -> None:
        """Leave the line for good."""
        self._closed = True
        if self in self._device.sessions:
            self._device.sessions.remove(self)
        await self.line.leave(self)

    async def connect(self) -> None:
        """Open the line. The caller must hold the line's lock."""
        if self._closed:
            raise DriverError("the driver is closed")
        await self.line.connect(self._options.timeout_s)

    async def ask(self, exchange: Exchange, *, urgent: bool = False) -> bytes:
        """Send a request and return its reply, after resynchronising if that is needed.

        An `urgent` request, such as a return to sample, goes out even if its reply cannot be trusted.

        Raises:
            DriverError: No reply came that can be trusted. The subclass says why.
        """
        if self._misses and not urgent and asyncio.get_running_loop().time() < self._back_off_until:
            raise DesynchronisedError(self._no_answer_message(bytes_received=0))
        try:
            return await self._ask_once(exchange, urgent)
        except LinkLostError:
            # Many devices close an idle connection, and the first sign of it is the next request.
            return await self._ask_once(exchange, urgent)
        except NoAnswerError:
            if urgent or not await self._find_serial_settings():
                raise
            return await self._ask_once(exchange, urgent)

    async def check_responding(self) -> None:
        """Ask a marker. If the device is offline, that holds back no other device's requests, as a read would."""
        if not self._device.outstanding:
            await self.ask(self._markers[1 - self._next_marker])

    def handle_unsolicited(self, frame: bytes) -> None:
        """Take a frame that does not answer the line's current request. It may be a late reply of this device."""
        awaited = self._awaited
        if awaited and not awaited.reply.done() and awaited.exchange.is_answered_by(frame):
            awaited.reply.set_result(frame)
            return
        outstanding = self._device.outstanding
        # Every session of the device is given the frame, and only one may count it.
        is_first = self._device.sessions[:1] == [self]
        if outstanding and is_first and outstanding.could_include(frame):
            outstanding.count -= 1
            outstanding.one_arrived.set()
            self._back_off_until = 0
        self.on_unsolicited(frame)

    def back_off(self, misses: int) -> None:
        """Note `misses` unanswered requests in a row. From the third, a device on a shared line is asked less often."""
        self._is_responding = False
        self._misses = misses
        if self.shares_line and misses > _MISSES_WITHOUT_BACK_OFF:
            doublings = min(misses - _MISSES_WITHOUT_BACK_OFF, 16)
            back_off_s = min(self._probe_timeout_s() * 2**doublings, MAX_BACK_OFF_S)
            self._back_off_until = asyncio.get_running_loop().time() + back_off_s

    async def _ask_once(self, exchange: Exchange, urgent: bool) -> bytes:
        if self._device.outstanding and exchange.needs_reply:
            await self._resynchronise(self._device.outstanding, exchange, urgent)
        return await self._send(exchange, urgent)

    async def _find_serial_settings(self) -> bool:
        """Try the other baud rates and framings, if that is due. Tell whether the device has answered."""
        if not self.ping or not self.line.serial_search.claim_search(self):
            return False
        async with self.line.lock:
            if not await self.line.try_other_settings(self._answers_ping):
                return False
        # What was sent at other settings never arrived, but an earlier ping may still be answered.
        self._device.outstanding = _OutstandingReplies({self.ping.request: self.ping}, count=1)
        self._misses = 0
        return True

    async def _answers_ping(self) -> bool:
        assert self.ping
        # What the device heard at another baud rate may spoil the first request, so that one is not waited for long.
        for timeout_s in (min(self._options.timeout_s, MAX_PROBE_TIMEOUT_S), self._options.timeout_s):
            with suppress(NoAnswerError):
                await self.connect()
                await self.line.ask(self.ping, timeout_s)
                return True
        return False

    async def _resynchronise(self, outstanding: _OutstandingReplies, exchange: Exchange, urgent: bool) -> None:
        """Make sure that no old reply can follow. If that fails, send an urgent `exchange` anyway, and raise."""
        try:
            if outstanding.count > 0 or outstanding.probes_sent:
                await self._probe(outstanding)
        except DriverError as error:
            if urgent:
                outstanding.needs_silence = True
                await self._send(exchange._replace(matches=None), urgent=True)
            if isinstance(error, NoAnswerError):
                raise DesynchronisedError(str(error), error.bytes_received) from None
            raise
        self._device.outstanding = None

    async def _probe(self, outstanding: _OutstandingReplies) -> None:
        assert self.ping
        outstanding.probes_sent += 1
        if self._should_probe_with_marker(outstanding.probes_sent):
            await self._send(self._markers[self._next_marker])
            self._answered_markers.add(self._next_marker)
            self._next_marker = 1 - self._next_marker
        else:
            outstanding.needs_silence = True
            with suppress(BadChecksumError):
                await self._send(self.ping)
        with suppress(TimeoutError):
            while outstanding.needs_silence and outstanding.count > 0:
                outstanding.one_arrived.clear()
                async with asyncio.timeout(self._options.timeout_s):
                    await outstanding.one_arrived.wait()

    def _should_probe_with_marker(self, probe_number: int) -> bool:
        # One session's marker could look like a reading of another.
        if not self._markers or len(self._device.sessions) > 1:
            return False
        marker_has_worked = self._next_marker in self._answered_markers
        ping_blocks_others = self._anonymous_replies and self.shares_line
        if marker_has_worked or ping_blocks_others:
            return probe_number % _PROBES_PER_PING_IF_MARKERS_PREFERRED != 0
        return probe_number % _PROBES_PER_PING != 0

    async def _send(self, exchange: Exchange, urgent: bool = False) -> bytes:
        """Send one request and return its reply. If none comes, record it as outstanding."""
        timeout_s = self._options.timeout_s
        hold_line_s = timeout_s
        if self.shares_line and not self._is_responding:
            # A device that may be offline gives the line back early, and listens while the others carry on.
            hold_line_s = min(timeout_s, self._probe_timeout_s())
        await self._acquire_line(exchange, urgent)
        reply_is_due = False
        timeout_error = None
        try:
            try:
                await self.connect()
                reply_is_due = exchange.needs_reply
                reply = await self.line.ask(exchange, hold_line_s)
            except NoAnswerError as error:
                if exchange.is_damaged_reply and exchange.is_damaged_reply(error.unframed):
                    reply_is_due = False
                    raise BadChecksumError("the reply has a bad checksum") from None
                timeout_error = error
            finally:
                self.line.lock.release()
            if timeout_error is not None:
                reply = await self._listen(exchange, timeout_s - hold_line_s, timeout_error)
        except BaseException as error:
            if reply_is_due:
                self._record_outstanding(exchange, link_lost=isinstance(error, LinkLostError))
            raise
        if reply_is_due:
            self._is_responding = True
            self._misses = 0
            self.line.serial_search.note_answer(self.line.port)
        return reply

    async def _acquire_line(self, exchange: Exchange, urgent: bool) -> None:
        """Take the line's lock, at a moment when no overdue reply could be taken for that of `exchange`."""
        line = self.line
        await line.lock.acquire()
        if exchange.signature is None or urgent:
            return
        deadline = asyncio.get_running_loop().time() + self._options.timeout_s
        while line.ambiguous_replies.blocks(exchange):
            line.lock.release()
            await line.ambiguous_replies.wait(exchange, deadline)
            await line.lock.acquire()

    async def _listen(self, exchange: Exchange, remaining_s: float, timeout_error: NoAnswerError) -> bytes:
        """Wait out the rest of the timeout without holding the line. Raise if the reply still does not come."""
        if remaining_s > 0:
            self._awaited = _AwaitedReply(exchange, asyncio.get_running_loop().create_future())
            self.line.ambiguous_replies.expect(exchange, remaining_s)
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(remaining_s):
                        return await self._awaited.reply
            finally:
                self._awaited = None
        self.back_off(self._misses + 1)
        if isinstance(timeout_error, TooLongError):
            raise timeout_error
        raise NoAnswerError(self._no_answer_message(timeout_error.bytes_received), timeout_error.bytes_received)

    def _record_outstanding(self, exchange: Exchange, *, link_lost: bool) -> None:
        if not link_lost:
            self.line.ambiguous_replies.expect(exchange, self._options.late_reply_s)
        if not self.ping:
            return
        if link_lost and not self.line.ambiguous_replies.is_ambiguous(exchange):
            return
        if self._device.outstanding is None:
            self._device.outstanding = _OutstandingReplies()
        self._device.outstanding.count += 1
        self._device.outstanding.exchanges[exchange.request] = exchange

    def _probe_timeout_s(self) -> float:
        """Return a time short enough for every device on the line to be probed within half of the quickest poll."""
        devices = self.line.devices
        quickest_poll_s = min(device.poll_s for device in devices)
        return min(quickest_poll_s / (2 * len(devices)), MAX_PROBE_TIMEOUT_S)

    def _no_answer_message(self, bytes_received: int) -> str:
        source = str(self.line.port)
        if self._options.address is not None:
            source = f"address {self._options.address} on {source}"
        problem = "no valid answer" if bytes_received else "no answer"
        return f"{problem} from {source} within {self._options.timeout_s:g} s"
