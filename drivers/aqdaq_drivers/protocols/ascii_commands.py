"""The commands of an `ascii` instrument: what switches to each gas, and how the switch is confirmed."""

import asyncio
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from aqdaq_drivers.base import DriverError
from aqdaq_drivers.forbidden_commands import require_safe
from aqdaq_drivers.protocols.switching import send_each
from aqdaq_drivers.setting_types import Named, OneOrMore, SettingsError, SettingsTable, Text
from aqdaq_drivers.settings import GasAction, LineSettings
from aqdaq_drivers.transport.framing import Exchange, split_lines
from aqdaq_drivers.transport.session import DeviceSession

ACK = b"\x06"
NAK = b"\x15"
#: The signature of a reply that is any line at all. Such a line does not say which device sent it.
ANY_LINE = "any line"
#: How long a command that needs no reply is given to be refused.
REFUSAL_WAIT_S = 0.5
#: How long after an ACK or NAK a code or a line end may still follow.
TRAILER_S = 0.05


def _check_pattern(text: str) -> str:
    try:
        re.compile(text)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"this is no regular expression: {error}. Write it between single quotes.") from None
    return text


def _check_request(text: str) -> str:
    if not text.isascii():
        raise ValueError(r"this is not ASCII. Write a control character as \u0002.")
    return require_safe(text)


Pattern = Annotated[Text, AfterValidator(_check_pattern)]
Request = Annotated[Text, AfterValidator(_check_request)]


class AsciiAction(GasAction):
    """How to switch to a gas: a `command`, a stored `sequence`, or each `relay` to close."""

    command: Request | None = None
    sequence: Annotated[Request, Field(pattern=r"^[ -~]+$")] | None = None
    relay: OneOrMore[Annotated[int, Field(ge=0)]] = Field(default=[])
    #: A pattern for the line that confirms it.
    reply: Pattern | None = None

    @model_validator(mode="after")
    def _does_one_thing(self) -> Self:
        ways = [way for way in (self.command, self.sequence, self.relay) if way]
        if not ways:
            raise SettingsError(("command",), "this is missing. Give `command`, `sequence` or `relay`.")
        if len(ways) > 1:
            raise ValueError("this has more than one of `command`, `sequence` and `relay`. Keep one.")
        return self


class Relays(SettingsTable):
    """How a module's relays are switched and read back. `{relay}` in a command is the relay's number, from 0."""

    count: Annotated[int, Field(ge=1, le=64)]
    on: Request
    off: Request
    #: A pattern for the reply to the instrument's `request`. Its first group has a bit for each relay, in hex.
    state: Pattern


class AsciiCommandSettings(LineSettings):
    """The keys that say what is sent to an `ascii` instrument."""

    address: Annotated[int, Field(ge=0, le=999)] | None = None
    #: How `{address}` is written, as a format of Python's.
    address_format: Annotated[str, Field(pattern=r"^(0[1-4])?[dxX]$")] = "d"
    request: Request | None = None
    terminator: Annotated[str, Field(max_length=4, pattern=r"^[\x00-\x1f]*$")] = "\r\n"
    error: Pattern | None = None
    #: The `reply` of each gas that has none of its own.
    reply: Pattern | None = None
    sequence_command: Request | None = None
    relays: Relays | None = None
    control: Named[AsciiAction] = Field(default={})

    @property
    def used_relays(self) -> list[int]:
        """List the relays that any of its gases closes."""
        return sorted({relay for action in self.control.values() for relay in action.relay})

    @property
    def gets_bare_acks(self) -> bool:
        """Tell whether an ACK with no line end confirms any of its commands."""
        replies = [self.reply, *(action.reply for action in self.control.values())]
        return any(reply and matches(reply, ACK) for reply in replies)

    def addressed(self, text: str) -> str:
        """Put the instrument's address in place of `{address}`."""
        if self.address is None:
            return text
        return text.replace("{address}", format(self.address, self.address_format))

    def encoded(self, text: str) -> bytes:
        """Return the bytes that send `text`."""
        return (text + self.terminator).encode("ascii")

    def commands(self, gas: str) -> list[str]:
        """List what is sent to switch to `gas`. The other gases' relays are opened before its own are closed."""
        action = self.control.get(gas) or AsciiAction.model_construct()
        commands = []
        if self.relays:
            opened = [relay for relay in self.used_relays if relay not in action.relay]
            commands += [self.relays.off.replace("{relay}", str(relay)) for relay in opened]
            commands += [self.relays.on.replace("{relay}", str(relay)) for relay in action.relay]
        if action.sequence and self.sequence_command:
            commands.append(self.sequence_command.replace("{sequence}", action.sequence))
        if action.command:
            commands.append(action.command)
        return [self.addressed(command) for command in commands]

    def all_commands(self) -> set[str]:
        """Return every command that it may send."""
        return {command for gas in ("sample", *self.control) for command in self.commands(gas)}

    def _can_return_to_sample(self) -> bool:
        return "sample" in self.control or all(action.relay for action in self.control.values())

    @model_validator(mode="after")
    def _commands_can_be_made(self) -> Self:
        for gas, action in self.control.items():
            if action.sequence and not self.sequence_command:
                message = "this instrument has no `sequence_command` to start it. Give that, or a `command`."
                raise SettingsError(("control", gas, "sequence"), message)
            if action.relay and not self.relays:
                message = "this instrument has no `relays`. Give the `model` of a relay module, or a `command`."
                raise SettingsError(("control", gas, "relay"), message)
            if self.relays and max(action.relay, default=0) >= self.relays.count:
                message = f"there is no relay {max(action.relay)}. Give a number from 0 to {self.relays.count - 1}."
                raise SettingsError(("control", gas, "relay"), message)
        if self.relays and not (self.request and re.compile(self.relays.state).groups):
            message = "relays are read back from the reply to `request`. Give that, and put their bits in brackets."
            raise SettingsError(("relays", "state"), message)
        if self.address is None and any("{address}" in text for text in (self.request or "", *self.all_commands())):
            raise SettingsError(("address",), "this is missing, and a request or command has {address}. Add it.")
        return self


def matches(pattern: str, line: bytes) -> re.Match[str] | None:
    """Match a whole line, without the spaces around it."""
    return re.fullmatch(pattern, line.decode("latin-1").strip())


def split_with_bare_replies(data: bytes, *, acks: bool) -> tuple[list[bytes], bytes]:
    """Cut lines as usual, but take a NAK that has no line end as whole. With `acks`, take an ACK so too."""
    lines, rest = split_lines(data)
    if rest.startswith(NAK) or (acks and rest.startswith(ACK)):
        return [*lines, *(piece for piece in re.split(rb"(\x06)", rest) if piece)], b""
    return lines, rest


class CommandSender:
    """Sends the commands of a switch through a session, and raises `DriverError` unless they were accepted.

    Args:
        settings: The instrument.
        session: Its session, which the caller has entered.
        ends_listening: Recognises a line after which no refusal will come, for a command that needs no reply.
    """

    def __init__(
        self, settings: AsciiCommandSettings, session: DeviceSession, ends_listening: Callable[[bytes], bool]
    ) -> None:
        self._settings = settings
        self._session = session
        self._ends_listening = ends_listening
        #: The last line that came unasked. On a slow line, the code of a NAK comes so.
        self.last_unsolicited = b""

    async def switch(self, gas: str) -> None:
        """Send the commands for `gas`. Every command of a return to sample is sent, whatever fails before it."""
        settings = self._settings
        action = settings.control.get(gas)
        reply = (action and action.reply) or settings.reply
        urgent = gas == "sample"
        send = partial(self._send, reply=reply and settings.addressed(reply), urgent=urgent)
        failures = await send_each(settings.commands(gas), send, urgent=urgent)
        if failures:
            raise failures[0]

    def check_relays(self, gas: str, line: bytes) -> None:
        """Raise `DriverError` unless `line`, the reply to a poll, shows its relays as `gas` needs them."""
        settings = self._settings
        assert settings.relays
        match = matches(settings.addressed(settings.relays.state), line)
        if not match or not re.fullmatch(r"[0-9A-Fa-f]+", match[1] or ""):
            raise DriverError(f"the relays could not be read back: the module sent {line.decode('latin-1')!r:.60}")
        wanted = settings.control[gas].relay if gas in settings.control else []
        for relay in settings.used_relays:
            is_on = bool(int(match[1], 16) >> relay & 1)
            if is_on != (relay in wanted):
                raise DriverError(f"relay {relay} is still {'on' if is_on else 'off'} after it was switched")

    async def _send(self, command: str, reply: str | None, urgent: bool) -> None:
        exchange = self._exchange(command, reply)
        if urgent and self._session.line.ambiguous_replies.blocks(exchange):
            # An overdue reply could pass for this one. So send it at once, and again when its reply can be trusted.
            with suppress(DriverError):
                await self._session.ask(exchange, urgent=True)
            urgent = False
        self.last_unsolicited = b""
        line = await self._session.ask(exchange, urgent=urgent)
        if reply and matches(reply, line):
            return
        if line == NAK:
            await asyncio.sleep(TRAILER_S)
            line += self.last_unsolicited
        if line.startswith(NAK):
            code = line[1:].decode("latin-1").strip()
            detail = f", code {code!r:.20}" if code else ""
            raise DriverError(f"the instrument refused {command!r} with NAK{detail}")
        if reply:
            raise DriverError(f"the instrument answered {command!r} with {line.decode('latin-1')!r:.60}")

    def _exchange(self, command: str, reply: str | None) -> Exchange:
        settings = self._settings
        request = settings.encoded(command)
        split = partial(split_with_bare_replies, acks=not reply or bool(matches(reply, ACK)))
        if not reply:
            listen_s = min(settings.timeout, REFUSAL_WAIT_S)
            return Exchange(request, self._is_unawaited_reply, split=split, listen_s=listen_s)
        signature = ANY_LINE if self._session.shares_line else "reply to a command"
        return Exchange(request, partial(self._is_awaited_reply, reply), signature, split=split)

    def _is_unawaited_reply(self, line: bytes) -> bool:
        return line == ACK or line.startswith(NAK) or self._ends_listening(line)

    def _is_awaited_reply(self, reply: str, line: bytes) -> bool:
        if line.startswith(NAK) or matches(reply, line):
            return True
        error = self._settings.error
        return bool(error and self._ends_listening(line) and re.search(error, line.decode("latin-1")))
