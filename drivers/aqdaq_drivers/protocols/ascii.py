"""Any instrument that gives its readings as a line of text, when asked or unasked."""

import asyncio
import re
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from aqdaq_drivers.base import Driver, Problem, Sample
from aqdaq_drivers.connection_pool import Links
from aqdaq_drivers.protocols.argument_checks import check_names
from aqdaq_drivers.protocols.ascii_commands import (
    ANY_LINE,
    NAK,
    TRAILER_S,
    AsciiCommandSettings,
    CommandSender,
    Pattern,
    split_with_bare_replies,
)
from aqdaq_drivers.protocols.line_driver import LineDriver
from aqdaq_drivers.setting_types import Named, OneOrMore, SettingsError
from aqdaq_drivers.states import sample_of
from aqdaq_drivers.status import StatusFlag, decode
from aqdaq_drivers.transport.framing import PAUSE, Exchange, split_lines
from aqdaq_drivers.transport.line import Line, LinkLostError, NoAnswerError
from aqdaq_drivers.transport.session import DeviceSession
from aqdaq_drivers.values import ReadingSettings, invalid

MAX_QUEUED_LINES = 100
MAX_MISSED_LINES = 2
#: So many malformed lines in a row show that the baud rate may be wrong.
MAX_GARBLED_LINES = 3
# Bytes that come this soon after a port is opened may be the end of a line that began before.
MID_LINE_S = 0.05
#: A line that follows a reply within this time is part of it.
_FURTHER_LINES_S = 0.3

Column = Annotated[int, Field(ge=-500, le=500)]


class AsciiReading(ReadingSettings):
    """Found in a `column`, by a `pattern` of its own, or else as the group of its name in the line's pattern."""

    column: Column | None = None
    pattern: Pattern | None = None


class AsciiFlag(StatusFlag):
    """A status word in the line, found as a reading is, and written in `base`."""

    column: Column | None = None
    pattern: Pattern | None = None
    base: Literal[10, 16] = 10


class AsciiSettings(AsciiCommandSettings):
    """The keys of an instrument that gives lines of text. With no `request`, it sends them unasked."""

    #: Whether this is a relay or analog module, which several instruments may use.
    io_module: bool = False
    #: " " stands for any run of spaces and tabs.
    separator: Annotated[str, Field(min_length=1, max_length=4)] = ","
    columns: OneOrMore[Annotated[int, Field(ge=1, le=500)]] = Field(default=[])
    line: Pattern | None = None
    ignore: Pattern | None = None
    readings: Named[AsciiReading] = Field(default={})
    status: Named[AsciiFlag] = Field(default={})

    @property
    def streams(self) -> bool:
        """Tell whether it sends its readings unasked."""
        return bool(self.readings) and not self.request

    @property
    def addresses_to_scan(self) -> Sequence[int | None]:
        """List the addresses that a scan tries. Only a `request` that has the address can tell them apart."""
        if "{address}" not in (self.request or ""):
            return [self.address]
        return list(dict.fromkeys((self.address, *range(9))))

    def check_shared_port(self, other: Any, name: str) -> None:
        """Raise `SettingsError` unless both speak only when asked, and are asked for different things."""
        if self.streams or other.streams:
            message = f"{name!r} is on this port too. An instrument that sends unasked needs a port to itself."
            raise SettingsError(("port",), message)
        if common := sorted(self.all_commands() & other.all_commands()):
            raise SettingsError(
                ("control",),
                f"{name!r} sends {common[0]!r} on this port too, and would undo a check. Give each its own address or"
                " relays, or name one of the two as the `source` of both analyzers' checks.",
            )
        is_same_request = self.request and self.addressed(self.request) == other.addressed(other.request or "")
        is_module = self.io_module and other.io_module
        if is_same_request and not is_module and not self._read_places().isdisjoint(other._read_places()):
            key = "request" if self.address is None else "address"
            raise SettingsError((key,), f"{name!r} reads the same values on this port. Give each its own address.")

    def _read_places(self) -> set[object]:
        return {reading.column or reading.pattern or (self.line, name) for name, reading in self.readings.items()}

    def build(self, links: Links, name: str) -> Driver:
        """Make the driver, with no I/O."""
        return AsciiDriver(self, links.line(self))

    @model_validator(mode="after")
    def _everything_can_be_found(self) -> Self:
        groups = re.compile(self.line or "").groupindex
        for key in ("readings", "status"):
            for name, entry in getattr(self, key).items():
                if entry.column == 0:
                    raise SettingsError((key, name, "column"), "there is no column 0. Count from 1, or back from -1.")
                if entry.pattern and not re.compile(entry.pattern).groups:
                    raise SettingsError((key, name, "pattern"), "this has no group. Put the number in brackets.")
                if not entry.column and not entry.pattern and name not in groups:
                    fix = f"Give a `column`, a `pattern`, or a group (?P<{name}>...) in `line`."
                    raise SettingsError((key, name), f"this has no place in the line. {fix}")
        return self


def parse(line: bytes, settings: AsciiSettings, names: Sequence[str]) -> Sample:
    """Parse the readings `names` and the status from one line.

    A line with a pause in it is either whole, or a fragment and then a new line. If both make sense and they
    differ, its readings are invalid.
    """
    if PAUSE not in line:
        return _parse(line, settings, names)
    as_whole = _parse(line.replace(PAUSE, b""), settings, names)
    after_pause = _parse(line.rpartition(PAUSE)[2], settings, names)
    if _is_malformed(as_whole):
        if not _is_malformed(after_pause):
            return after_pause
    elif _is_malformed(after_pause) or as_whole == after_pause:
        return as_whole
    return _failed(names, Problem.MALFORMED, "the line was broken off")


def _is_malformed(sample: Sample) -> bool:
    return any(value.problem == Problem.MALFORMED for value in sample.values.values())


def _parse(line: bytes, settings: AsciiSettings, names: Sequence[str]) -> Sample:
    text = line.decode("latin-1").strip(" \t\0\x02\x03")
    if line.startswith(NAK) or (settings.error and re.search(settings.error, text)):
        return _failed(names, Problem.ERROR_REPLY, f"{text!r:.60}")
    cells = text.split() if settings.separator == " " else text.split(settings.separator)
    line_match = re.fullmatch(settings.addressed(settings.line), text) if settings.line else None
    fails_pattern = settings.line and not line_match
    has_wrong_width = settings.columns and len(cells) not in settings.columns
    if fails_pattern or has_wrong_width:
        return _failed(names, Problem.MALFORMED, f"{text!r:.60} is not a whole line")

    def find(name: str, entry: AsciiReading | AsciiFlag) -> str | None:
        if entry.column:
            return _cell(cells, entry.column)
        if entry.pattern:
            match = re.search(entry.pattern, text)
            return match[1] if match else None
        return line_match[name] if line_match else None

    values = {}
    for name in names:
        reading = settings.readings[name]
        found = find(name, reading)
        if found is None:
            values[name] = invalid(Problem.MALFORMED, f"it is not in the line {text!r:.60}")
        else:
            values[name] = reading.parse(found)
    try:
        words = [(name, flag, int(find(name, flag) or "", flag.base)) for name, flag in settings.status.items()]
    except ValueError:
        return _failed(names, Problem.MALFORMED, f"{text!r:.60} has no status")
    return sample_of(values, *decode(words))


def _cell(cells: list[str], column: int) -> str | None:
    """Return the text in `column`, counted from 1 or back from -1. Return None if the line is too short."""
    if abs(column) > len(cells):
        return None
    index = column - 1 if column > 0 else column
    return cells[index].strip(' "')


def _failed(names: Sequence[str], problem: Problem, detail: str) -> Sample:
    return Sample(dict.fromkeys(names, invalid(problem, detail)))


class _Listener:
    """The lines that wait for one reader of the stream. None marks where the connection was lost."""

    def __init__(self) -> None:
        self.lines: deque[bytes | None] = deque(maxlen=MAX_QUEUED_LINES)
        self._arrived = asyncio.Event()

    def put(self, line: bytes | None) -> None:
        self.lines.append(line)
        self._arrived.set()

    async def wait(self, timeout_s: float) -> None:
        """Return once a line is waiting, or after `timeout_s`."""
        if self.lines:
            return
        self._arrived.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._arrived.wait()


class AsciiDriver(LineDriver[AsciiSettings]):
    """Polls an instrument for a line of text, or listens to the lines that it sends unasked."""

    def __init__(self, settings: AsciiSettings, line: Line) -> None:
        self.settings = settings
        self.streams = settings.streams
        self._request = settings.addressed(settings.request or "")
        self._commands = settings.all_commands()
        replies = [settings.reply, *(action.reply for action in settings.control.values())]
        self._replies = [settings.addressed(reply) for reply in replies if reply]
        self._poll = None
        if self._request:
            split = partial(split_with_bare_replies, acks=False) if settings.gets_bare_acks else None
            self._poll = Exchange(settings.encoded(self._request), self._answers_poll, ANY_LINE, split=split)
        session = DeviceSession(
            line,
            settings.session_options,
            split_lines,
            ping=self._poll,
            min_gap_s=TRAILER_S if settings.gets_bare_acks else 0,
            max_pause_s=min(settings.poll / 2, 1) if self.streams else 0,
        )
        super().__init__(settings, session)
        self._sender = CommandSender(settings, session, lambda text: not self.streams and self._is_data(text))
        self._listeners: list[_Listener] = []
        self._skip_first_line = False
        line.foreign_frames.further_lines_s = _FURTHER_LINES_S
        session.on_unsolicited = self._pass_to_listeners
        session.on_connection_lost = lambda: self._pass_to_listeners(None)

    async def read(self, names: Sequence[str]) -> Sample:
        """Poll the instrument, or wait for its next line if it sends unasked."""
        if not self.streams:
            return await super().read(names)
        async with aclosing(self._samples(names)) as samples:
            return await anext(samples)

    def stream(self, names: Sequence[str]) -> AsyncIterator[Sample]:
        """Yield a sample for each line that the instrument sends unasked."""
        return self._samples(names) if self.streams else super().stream(names)

    async def _read(self, names: Sequence[str]) -> Sample:
        if self.streams:
            return await self.read(names)
        if self._poll:
            return parse(await self.session.ask(self._poll), self.settings, names)
        async with self.session.line.lock:
            await self.session.connect()
        return Sample({})

    async def _samples(self, names: Sequence[str]) -> AsyncGenerator[Sample]:
        check_names(self, names)
        line = self.session.line
        timeout_s = MAX_MISSED_LINES * self.settings.poll + self.settings.timeout
        listener = _Listener()
        await self._open()
        self._listeners.append(listener)
        try:
            while True:
                await listener.wait(timeout_s)
                if line.serial_search.is_open:
                    await self._check_serial_settings(listener, timeout_s)
                if not listener.lines:
                    await line.disconnect()
                    raise NoAnswerError(f"no line from {line.port} within {timeout_s:g} s")
                text = listener.lines.popleft()
                if text is None:
                    raise LinkLostError(f"the connection to {line.port} was closed")
                yield self._judged(text, names)
        finally:
            self._listeners.remove(listener)

    async def _check_serial_settings(self, listener: _Listener, timeout_s: float) -> None:
        """Try the other baud rates if the stream is silent or garbled, and a search is due."""
        line = self.session.line
        if listener.lines and self._is_whole(listener.lines[0]):
            line.serial_search.note_answer(line.port)
            return
        if (listener.lines and listener.lines[0] is None) or not line.serial_search.claim_search(self.session):
            return
        if listener.lines and await self._hears_whole_line(listener, timeout_s):
            return

        async def is_answered() -> bool:
            await self._connect_between_lines()
            listener.lines.clear()
            return await self._hears_whole_line(listener, timeout_s)

        async with line.lock:
            await line.try_other_settings(is_answered)

    async def _hears_whole_line(self, listener: _Listener, timeout_s: float) -> bool:
        """Skip malformed lines, and tell whether a whole one is waiting. If none is, the last malformed one stays."""
        for lines_left in reversed(range(MAX_GARBLED_LINES)):
            await listener.wait(timeout_s)
            if not listener.lines:
                return False
            if self._is_whole(listener.lines[0]):
                return True
            if lines_left:
                listener.lines.popleft()
        return False

    def _is_whole(self, line: bytes | None) -> bool:
        return line is not None and not _is_malformed(parse(line, self.settings, list(self.readings)))

    def _judged(self, line: bytes, names: Sequence[str]) -> Sample:
        """Parse a line that came unasked, and hold the diagnostics in it against their limits."""
        sample = parse(line, self.settings, [*names, *self.limits.limited])
        sample = self.limits.judge(sample, asyncio.get_running_loop().time())
        return replace(sample, values={name: sample.values[name] for name in names})

    async def _open(self) -> None:
        line = self.session.line
        async with line.lock:
            if not line.is_connected:
                await self._connect_between_lines()
            await self.session.connect()

    async def _connect_between_lines(self) -> None:
        """Open the port, and arrange to skip a line that is already under way."""
        line = self.session.line
        await self.session.connect()
        await asyncio.sleep(MID_LINE_S + 2 * line.port.byte_time_s)
        self._skip_first_line = line.is_mid_frame

    def _pass_to_listeners(self, line: bytes | None) -> None:
        self._sender.last_unsolicited = line or b""
        skip = self._skip_first_line
        self._skip_first_line = False
        if line is None or (not skip and self._is_data(line)):
            for listener in self._listeners:
                listener.put(line)

    def _answers_poll(self, line: bytes) -> bool:
        # At a wrong baud rate, noise can make a line.
        return self._is_data(line) and (not self.session.line.serial_search.is_open or self._is_whole(line))

    def _is_data(self, line: bytes) -> bool:
        """Tell whether `line` is neither an echo, nor a reply to a command, nor something to ignore."""
        settings = self.settings
        text = line.decode("latin-1").strip(" \0\x1e")
        if not text or text == self._request or text in self._commands:
            return False
        if settings.ignore and re.search(settings.ignore, text):
            return False
        return not any(re.fullmatch(reply, text) for reply in self._replies)

    @property
    def _reports_mode(self) -> bool:
        return bool(self.readings) and any(flag.reports_test_gas for flag in self.settings.status.values())

    async def _switch(self, gas: str) -> str | None:
        await self._sender.switch(gas)
        if self._poll and self.settings.used_relays:
            self._sender.check_relays(gas, await self.session.ask(self._poll))
        action = self.settings.control.get(gas)
        return action.mode if action else None
