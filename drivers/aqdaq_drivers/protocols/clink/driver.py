"""Polls and switches a C-Link instrument."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from aqdaq_drivers.base import Condition, DriverError, Log, Mode, Problem, Sample, Value
from aqdaq_drivers.limits import RefreshSchedule
from aqdaq_drivers.protocols.argument_checks import check_names
from aqdaq_drivers.protocols.clink import codec, log
from aqdaq_drivers.protocols.clink.settings import GAS_MODES, ClinkSettings
from aqdaq_drivers.protocols.line_driver import STATUS_QUERY, LineDriver
from aqdaq_drivers.protocols.switching import send_each
from aqdaq_drivers.states import sample_of
from aqdaq_drivers.status import STATUS_UNREADABLE, sample_with_word
from aqdaq_drivers.transport.framing import Exchange
from aqdaq_drivers.transport.line import Line
from aqdaq_drivers.transport.session import DeviceSession
from aqdaq_drivers.values import invalid

_SERVICE_REFUSAL = "mode is service"
_MARKERS = ("program no", "gas unit")
# A reply that lacks the usual checksum was probably cut short. More in a row mean that checksums were turned off.
_MAX_MISSING_CHECKSUMS = 2
_DAMAGED = (Problem.BAD_CHECKSUM, Problem.MALFORMED)


class ClinkDriver(LineDriver[ClinkSettings]):
    """Polls and switches a Thermo analyzer over C-Link, and reads its log."""

    def __init__(self, settings: ClinkSettings, line: Line) -> None:
        self.settings = settings
        first_query = next((reading.command for reading in settings.readings.values()), "flags")
        ping = self._exchange(first_query)
        markers = [self._exchange(command)._replace(signature=None) for command in _MARKERS]
        session = DeviceSession(
            line, settings.session_options, codec.split, ping=ping, markers=markers, anonymous_replies=True
        )
        super().__init__(settings, session)
        self._checksums_expected = 0
        self._word_flags = settings.word_flags
        #: The last reply to each flag's own query.
        self._flag_replies: dict[str, str] = {}
        self._flag_schedule = RefreshSchedule(
            (flag.query for flag in settings.status.values() if flag.query), settings.poll
        )

    async def read_log(self, names: Sequence[str], start: int, end: int, now: Callable[[], int]) -> Log:
        """Read the long records in `[start, end)`, a page at a time so that polling goes on."""
        if not self.keeps_log:
            return await super().read_log(names, start, end, now)
        check_names(self, names)
        return await log.read(self.settings, self._ask_between_polls, names, start, end, now)

    async def _read(self, names: Sequence[str]) -> Sample:
        if self.session.shares_line:
            await self.session.check_responding()
        values = {}
        for name in names:
            if self.readings[name].diagnostic:
                values[name] = await self._ask_optional(name, partial(self._measure, name))
            else:
                values[name] = await self._measure(name)
        status = await self._status(await self._ask_flag_queries())
        return replace(status, values=values)

    async def _measure(self, name: str) -> Value:
        reading = self.settings.readings[name]
        reply = await self._ask(reading.command)
        if reply.problem == Problem.ERROR_REPLY and reading.other_command:
            reply = await self._ask(reading.other_command)
        if reading.command == "flags" and not reply.problem:
            word = codec.flags(reply.text)
            if word is None:
                return invalid(Problem.MALFORMED, f"{reply.text!r:.40} is not hex")
            return reading.value(word)
        return codec.measurement(reply, reading)

    async def _status(self, further: Sequence[Condition] = ()) -> Sample:
        queries: list[str] = list(self.settings.ask)
        if self._word_flags:
            queries.append("flags")
        if not queries and not self.readings:
            # There is nothing to read, so find out at least that the instrument is there.
            await self._ask(_MARKERS[0])
        replies = {query: await self._ask_again_if_damaged(query) for query in queries}
        answers = {query: reply.text.lower() for query, reply in replies.items() if not reply.problem}
        if any(_SERVICE_REFUSAL in reply.text.lower() for reply in replies.values()):
            answers["mode"] = "service"
        conditions = [*_mode_conditions(answers), *further]
        if any(reply.problem in _DAMAGED for reply in replies.values()):
            conditions.append(STATUS_UNREADABLE)
        word = codec.flags(answers.get("flags", ""))
        status = sample_of({}, conditions) if word is None else sample_with_word({}, self._word_flags, word, conditions)
        if status.mode is None and "gas mode" in answers:
            return replace(status, mode=Mode.SAMPLE)
        return status

    async def _ask_flag_queries(self) -> list[Condition]:
        """Return the raised flags that have a query of their own. A refused or ignored query raises none."""
        now_s = asyncio.get_running_loop().time()
        for query in self._flag_schedule.take_due(now_s):
            key = STATUS_QUERY + query
            answer = await self._ask_optional(key, partial(self._ask_text, query))
            self._flag_schedule.note_made(query, now_s)
            # One lost or damaged reply does not say that a fault is over.
            if answer.problem in (None, Problem.ERROR_REPLY) or self._is_ignored(key):
                self._flag_replies[query] = answer.detail.lower()
        raised = []
        for name, flag in self.settings.status.items():
            if flag.query and flag.reply and self._flag_replies.get(flag.query) == flag.reply.lower():
                raised.append(flag.condition(name))
                self._flag_schedule.repeat_soon(flag.query, now_s)
        return raised

    async def _ask_text(self, query: str) -> Value:
        reply = await self._ask(query)
        # `_ask_optional` deals in values, so the text travels as the detail of one.
        return Value(None, None, reply.problem, reply.text)

    @property
    def _reports_mode(self) -> bool:
        return "gas mode" in self.settings.ask

    async def _switch(self, gas: str) -> str | None:
        action = self.settings.control[gas]
        urgent = gas == "sample"
        await send_each(["set mode remote"], partial(self._ask, urgent=urgent), urgent=urgent)
        failures = await send_each(action.command, partial(self._set, urgent=urgent), urgent=urgent)
        # In service mode `set sample` is refused, even though the instrument may be sampling already.
        if failures and not (action.mode and self._reports_mode):
            raise failures[0]
        return action.mode

    async def _set(self, command: str, *, urgent: bool) -> None:
        reply = await self._ask(command, urgent=urgent)
        if reply.problem:
            raise DriverError(f"the instrument answered {command!r} with: {reply.text:.80}")

    async def _ask_between_polls(self, command: str, size: int) -> codec.Reply:
        async with self.session:
            return await self._ask_again_if_damaged(command, size)

    async def _ask_again_if_damaged(self, command: str, size: int = 0) -> codec.Reply:
        reply = await self._ask(command, size)
        if reply.problem in _DAMAGED:
            reply = await self._ask(command, size)
        return reply

    async def _ask(self, command: str, size: int = 0, *, urgent: bool = False) -> codec.Reply:
        frame = await self.session.ask(self._exchange(command, size), urgent=urgent)
        reply = codec.parse(command, frame)
        if reply.has_checksum:
            self._checksums_expected = _MAX_MISSING_CHECKSUMS
        elif self._requires_checksum():
            self._checksums_expected = max(self._checksums_expected - 1, 0)
            return codec.Reply("the reply has no checksum", Problem.BAD_CHECKSUM)
        return reply

    def _requires_checksum(self) -> bool:
        if self.settings.checksum is None:
            return self._checksums_expected > 0
        return self.settings.checksum

    def _exchange(self, command: str, size: int = 0) -> Exchange:
        signature = command.lower()
        if command.startswith("lrec"):
            # The replies for all pages of the log look alike.
            signature = signature.rstrip("0123456789 ")
        return Exchange(codec.request(self.settings.address, command), codec.echo(command).search, signature, size)


def _mode_conditions(answers: dict[str, str]) -> list[Condition]:
    """Map the replies to `gas mode` and `mode` onto states."""
    conditions = []
    gas_mode = answers.get("gas mode", "sample")
    if gas_mode != "sample":
        state = GAS_MODES.get(gas_mode.partition(" ")[0], "unknown-mode")
        conditions.append(Condition(gas_mode[:40], state, place="gas mode"))
    if answers.get("mode") == "service":
        conditions.append(Condition("service", "maintenance", place="mode"))
    return conditions
