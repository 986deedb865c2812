"""AK, as chemiluminescence analyzers speak it.

    request   <STX> space CODE space K0 <ETX>
    reply     <STX> filler CODE space status-digit [space data] <ETX>

There is no address and no checksum. A status digit other than 0 means that there are faults, which `ASTF` lists.
"""

import re
from collections.abc import Sequence
from functools import partial
from typing import Annotated, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from aqdaq_drivers.base import Condition, Driver, DriverError, Mode, Problem, Sample, Value
from aqdaq_drivers.connection_pool import Links
from aqdaq_drivers.forbidden_commands import Command
from aqdaq_drivers.protocols.line_driver import LineDriver
from aqdaq_drivers.protocols.switching import send_each
from aqdaq_drivers.setting_types import Named, OneOrMore
from aqdaq_drivers.settings import GasAction, LineSettings
from aqdaq_drivers.states import sample_of
from aqdaq_drivers.status import STATUS_UNREADABLE, Flag
from aqdaq_drivers.transport.framing import Exchange, split_after
from aqdaq_drivers.transport.line import Line
from aqdaq_drivers.transport.session import DeviceSession
from aqdaq_drivers.values import ReadingSettings, invalid

_REFUSALS = {
    "BS": "busy",
    "DF": "bad parameters",
    "SE": "syntax error",
    "OF": "not in remote mode",
    "NA": "not available",
}
_MAX_ERRORS = 32
_SAMPLING = "SMGA"
#: The state that each word in the reply to `ASTZ` stands for.
_STATES = {"SNGA": "zero", "SEGA": "span", "STBY": "maintenance", "SPAU": "maintenance", "SSPL": "purge"}
_REPLY = re.compile(rb".([A-Z]{4}|\?{4}) (\d)((?:\s[\s!-~]*)?)", re.DOTALL)


class AkReply(NamedTuple):
    """A well-formed reply: whether its status digit shows faults, and the words of its data."""

    has_faults: bool
    words: list[str]


def request(command: str) -> bytes:
    """Frame a command. A bare code is sent to channel K0."""
    if " " not in command:
        command += " K0"
    return b"\x02 " + command.encode("ascii") + b"\x03"


def split(data: bytes) -> tuple[list[bytes], bytes]:
    """Return what is between each <STX> and <ETX>, and the bytes left over."""
    frames, rest = split_after(data, b"\x03")
    return [frame.rpartition(b"\x02")[2] for frame in frames if b"\x02" in frame], rest


def parse(frame: bytes) -> AkReply | Value:
    """Parse a frame. A refusal or a malformed frame gives an invalid `Value` with the reason."""
    if frame[1:5] == b"????":
        return invalid(Problem.ERROR_REPLY, "unknown command")
    match = _REPLY.fullmatch(frame)
    if not match:
        return invalid(Problem.MALFORMED, f"{frame[:40]!r} is not a reply")
    words = [word for word in match[3].decode().split() if not re.fullmatch(r"K\d+", word)]
    if words and words[0] in _REFUSALS:
        return invalid(Problem.ERROR_REPLY, _REFUSALS[words[0]])
    return AkReply(match[2] != b"0", words)


def _code_starts_with(letter: str, example: str) -> AfterValidator:
    def check(command: str) -> str:
        if not re.fullmatch(rf"{letter}[A-Z]{{3}}( K\d+( .+)?)?", command):
            raise ValueError(
                f'{command!r} does not belong here. Give a code that starts with {letter}, as "{example}".'
            )
        return command

    return AfterValidator(check)


class AkReading(ReadingSettings):
    """The value at `position`, counted from 1, in the reply to `command`."""

    command: Annotated[Command, _code_starts_with("A", "AKON K0")] = "AKON"
    position: Annotated[int, Field(ge=1, le=99)] = 1


ErrorNumber = Annotated[int, Field(ge=1, le=9999)]


class AkFlag(Flag):
    """An `error` number that `ASTF` lists, or a `word` in the reply to `ASTZ`."""

    error: ErrorNumber | None = None
    word: Annotated[str, Field(pattern=r"^[A-Z0-9]{4}$")] | None = None

    @property
    def place(self) -> str:
        """Name the reply that holds the flag."""
        return f"ASTZ {self.word}" if self.word else f"ASTF {self.error}"

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if (self.error is None) == (self.word is None):
            raise ValueError("a flag is in one place. Give `error` or `word`.")
        return self


class AkAction(GasAction):
    """The command that switches to a gas. It is sent after `SREM`."""

    command: Annotated[Command, _code_starts_with("S", "SNGA")]


class AkSettings(LineSettings):
    """The keys of an AK instrument."""

    schemes = {"tcp": 7700}

    address: None = None
    readings: Named[AkReading] = Field(default={})
    #: The errors that leave the readings valid. Any other is a fault, unless a flag says what it means.
    warnings: OneOrMore[ErrorNumber] = Field(default=[])
    status: Named[AkFlag] = Field(default={})
    control: Named[AkAction] = Field(default={})

    def _states_of_protocol(self) -> list[str]:
        states = [*_STATES.values(), "unknown-mode", "fault"]
        return [*states, "warning"] if self.warnings else states

    def build(self, links: Links, name: str) -> Driver:
        """Make the driver, with no I/O."""
        return AkDriver(self, links.line(self))


def _exchange(command: str) -> Exchange:
    code = command[:4].encode()
    return Exchange(request(command), lambda frame: frame[1:5] in (code, b"????"), signature=code)


class AkDriver(LineDriver[AkSettings]):
    """Polls and switches an AK instrument."""

    def __init__(self, settings: AkSettings, line: Line) -> None:
        super().__init__(settings, DeviceSession(line, settings.session_options, split, ping=_exchange("ASTZ")))

    async def _read(self, names: Sequence[str]) -> Sample:
        replies: dict[str, AkReply | Value] = {}
        values = {}
        for name in names:
            reading = self.settings.readings[name]
            if reading.command not in replies:
                replies[reading.command] = await self._ask(reading.command)
            values[name] = _value(reading, replies[reading.command])
        state = await self._ask("ASTZ")
        errors = []
        if any(isinstance(reply, AkReply) and reply.has_faults for reply in (state, *replies.values())):
            errors = await self._errors()
        if isinstance(state, Value):
            return sample_of(values, [*errors, STATUS_UNREADABLE])
        return sample_of(values, [*self._conditions_in(state), *errors], Mode.SAMPLE)

    def _conditions_in(self, state: AkReply) -> list[Condition]:
        conditions = [flag.condition(name) for name, flag in self.settings.status.items() if flag.word in state.words]
        for word in state.words:
            if word in _STATES:
                conditions.append(Condition(word, _STATES[word], place="ASTZ"))
        if _SAMPLING not in state.words:
            conditions.append(Condition(f"{' '.join(state.words):.40}", "unknown-mode", place="ASTZ"))
        return conditions

    async def _errors(self) -> list[Condition]:
        reply = await self._ask("ASTF")
        numbers = reply.words if isinstance(reply, AkReply) else []
        errors = [self._error(number) for number in numbers[:_MAX_ERRORS] if number != "0"]
        if not errors or len(numbers) > _MAX_ERRORS:
            errors.append(Condition("fault", "fault", place="status digit"))
        return errors

    def _error(self, text: str) -> Condition:
        number = text.lstrip("0")
        for name, flag in self.settings.status.items():
            if flag.error and str(flag.error) == number:
                return flag.condition(name)
        if number in map(str, self.settings.warnings):
            return Condition(f"error {number}", "warning", place="ASTF")
        return Condition(f"fault {text:.16}", "fault", place="ASTF")

    @property
    def _reports_mode(self) -> bool:
        return True

    async def _switch(self, gas: str) -> str | None:
        action = self.settings.control[gas]
        urgent = gas == "sample"
        await send_each(["SREM"], partial(self._ask, urgent=urgent), urgent=urgent)
        reply = await self._ask(action.command, urgent=urgent)
        if isinstance(reply, Value):
            raise DriverError(f"the instrument answered {action.command} with: {reply.detail}")
        return action.mode

    async def _ask(self, command: str, *, urgent: bool = False) -> AkReply | Value:
        return parse(await self.session.ask(_exchange(command), urgent=urgent))


def _value(reading: AkReading, reply: AkReply | Value) -> Value:
    if isinstance(reply, Value):
        return reply
    if reading.position > len(reply.words):
        return invalid(Problem.MALFORMED, f"the reply has {len(reply.words)} values")
    word = reply.words[reading.position - 1]
    if word.startswith("#"):
        return invalid(Problem.NO_DATA, f"the instrument sent {word!r:.40}")
    return reading.parse(word)
