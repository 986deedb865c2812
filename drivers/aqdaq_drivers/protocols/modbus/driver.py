"""Polls and switches a Modbus instrument."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import get_args

from aqdaq_drivers.base import Condition, DriverError, Mode, Problem, Sample, Value
from aqdaq_drivers.protocols.line_driver import LineDriver
from aqdaq_drivers.protocols.modbus import codec, plan
from aqdaq_drivers.protocols.modbus.settings import ModbusAction, ModbusFlag, ModbusReading, ModbusSettings, Order
from aqdaq_drivers.protocols.switching import send_each
from aqdaq_drivers.states import sample_of
from aqdaq_drivers.status import STATUS_UNREADABLE, decode
from aqdaq_drivers.transport.framing import Exchange
from aqdaq_drivers.transport.line import Line, NoAnswerError
from aqdaq_drivers.transport.session import BadChecksumError, DeviceSession
from aqdaq_drivers.values import concentration_unit, invalid

MAX_PLANS = 32
# Exception codes.
_ILLEGAL_FUNCTION = 1
_ILLEGAL_ADDRESS = 2
_NOT_THERE = (_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS)
_GATEWAY_FAILED = (10, 11)
# Devices behind one gateway share a connection, so they share the numbering too.
_transactions = itertools.count(1)


class RefusedError(DriverError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code}: {codec.EXCEPTIONS.get(code, 'not a standard one')}")
        self.code = code


@dataclass(slots=True)
class _PollResult:
    """What the requests of one poll have given so far."""

    values: dict[str, Value] = field(default_factory=dict)
    flag_words: list[tuple[str, ModbusFlag, int]] = field(default_factory=list)
    has_unreadable_flags: bool = False
    #: The unit of the concentrations, from the `unit_text` registers.
    unit: str | None = None
    #: The coil of `unit_bit`, if it was read, and whether it is there but could not be read.
    is_unit_bit_set: bool | None = None
    has_unreadable_unit_bit: bool = False

    def add_reply(self, block: plan.Block, pdu: bytes) -> None:
        self.values |= block.values(pdu)
        for name, flag, decode_number in block.flags:
            number = decode_number(pdu)
            if math.isfinite(number):
                self.flag_words.append((name, flag, int(number)))
        if block.unit_text:
            self.unit = _unit_in(pdu[block.unit_text])
        if block.unit_bit is not None:
            byte, bit = divmod(block.unit_bit, 8)
            self.is_unit_bit_set = bool(pdu[2 + byte] >> bit & 1)

    def add_failure(self, block: plan.Block, error: RefusedError | BadChecksumError) -> None:
        code = error.code if isinstance(error, RefusedError) else None
        problem = Problem.ERROR_REPLY if code else Problem.BAD_CHECKSUM
        for reading in block.readings:
            self.values[reading.name] = invalid(problem, str(error))
        if block.flags and code not in _NOT_THERE:
            self.has_unreadable_flags = True
        if block.unit_bit is not None and code not in _NOT_THERE:
            self.has_unreadable_unit_bit = True


class ModbusDriver(LineDriver[ModbusSettings]):
    """Polls and switches an instrument over Modbus TCP or RTU."""

    zero_may_be_unset = True

    def __init__(self, settings: ModbusSettings, line: Line) -> None:
        self.settings = settings
        self._rtu = settings.rtu
        self._gateway_misses = 0
        self._is_unit_bit_set: bool | None = None
        self._not_yet_lowered = {name for name, flag in settings.status.items() if flag.once_seen_lowered}
        self._plans: dict[tuple[str, ...], list[plan.Block]] = {}
        self._exchanges: dict[bytes, Callable[[int], Exchange]] = {}
        self._coils = sorted({coil for action in settings.control.values() for coil in action.coil})
        self._ping_request = self._choose_ping_request()
        line.foreign_frames.every_frame_is_a_reply = True
        if self._rtu:
            session = self._rtu_session(line)
        else:
            session = DeviceSession(line, settings.session_options, codec.split_tcp, ping=None)
        super().__init__(settings, session)

    def _choose_ping_request(self) -> bytes:
        """Return a read that shows whether the device is there, also for one that has only `control`."""
        points = plan.points(self.settings, self.settings.readings)
        if points:
            return codec.read_request(points[0].function, points[0].address, points[0].size)
        address = self._coils[0] - self.settings.register_base if self._coils else 0
        return codec.read_request(codec.COILS, address, 1)

    def _rtu_session(self, line: Line) -> DeviceSession:
        settings = self.settings
        used_functions = {point.function for point in plan.points(settings, settings.readings)}
        used_functions.add(self._ping_request[0])
        if settings.control:
            used_functions |= {codec.COILS, codec.HOLDING}
        # A marker reads two registers, so it cannot start at the last address.
        marker_address = min(int.from_bytes(self._ping_request[1:3]), 0xFFFE)
        markers = []
        for request in codec.marker_requests(used_functions, marker_address):
            exchange = codec.rtu_exchange(settings.address, request)
            markers.append(exchange._replace(signature=None, is_damaged_reply=None))
        # Modbus over Serial Line 2.5.1.1: 3.5 characters, or 1.75 ms above 19200 baud.
        gap_s = max(3.5 * settings.endpoint.byte_time_s, 0.00175)
        ping = codec.rtu_exchange(settings.address, self._ping_request)
        return DeviceSession(
            line, settings.session_options, codec.split_rtu, ping=ping, markers=markers, min_gap_s=gap_s
        )

    async def _read(self, names: Sequence[str]) -> Sample:
        result = await self._poll(names)
        values = result.values
        if self.settings.unit_text:
            values = {name: self._in_unit(name, value, result.unit) for name, value in values.items()}
        if self.settings.unit_bit:
            values = {name: self._in_unit_of_bit(name, value, result) for name, value in values.items()}
        conditions, mode = decode(self._believed(result.flag_words))
        if self.settings.status and (result.has_unreadable_flags or not result.flag_words):
            # A flag that was not read may be the one for zero or span.
            return sample_of(values, [*conditions, STATUS_UNREADABLE])
        if self._relays_tell_mode:
            closed = await self._closed_relays()
            if closed is not None:
                return sample_of(values, [*conditions, *self._gas_of_relays(closed)], Mode.SAMPLE)
        return sample_of(values, conditions, mode)

    @property
    def _relays_tell_mode(self) -> bool:
        """Tell whether this is a module whose relays are all that shows which gas flows."""
        if not self.settings.io_module or not self._coils or self._reports_mode:
            return False
        actions = self.settings.control.values()
        return all(action.read_back and action.number is None and action.sequence is None for action in actions)

    async def _closed_relays(self) -> set[int] | None:
        """Return the gases' coils that are on, or None if the module does not let them be read."""
        closed = set()
        for coil in self._coils:
            pdu = await self._read_if_present(codec.read_request(codec.COILS, coil - self.settings.register_base, 1))
            if pdu is None:
                return None
            if pdu[2] & 1:
                closed.add(coil)
        return closed

    def _gas_of_relays(self, closed: set[int]) -> list[Condition]:
        """Return the condition that the closed relays stand for, or none while no gas's valve is open."""
        control = self.settings.control
        sample_coils = control["sample"].coil if "sample" in control else []
        if closed.issubset(sample_coils):
            return []
        for gas in ("zero", "span"):
            if gas in control and closed == set(control[gas].coil):
                return [Condition(f"{gas} relay", gas)]
        return [Condition("gas relay", "test-gas")]

    def _believed(self, flag_words: list[tuple[str, ModbusFlag, int]]) -> list[tuple[str, ModbusFlag, int]]:
        """Leave out the flags that have been raised from the start, where that may only mean older firmware."""
        if not self._not_yet_lowered:
            return flag_words
        self._not_yet_lowered -= {name for name, flag, word in flag_words if not flag.is_raised(word)}
        return [(name, flag, word) for name, flag, word in flag_words if name not in self._not_yet_lowered]

    def _in_unit_of_bit(self, name: str, value: Value, result: _PollResult) -> Value:
        """Apply the unit's coil as it was last read. A device that has no such coil leaves the unit to the reading."""
        assert self.settings.unit_bit
        reading = self.settings.readings[name]
        if result.is_unit_bit_set is not None:
            self._is_unit_bit_set = result.is_unit_bit_set
        if self._is_unit_bit_set is not None:
            return self.settings.unit_bit.apply(value, reading, is_set=self._is_unit_bit_set)
        if result.has_unreadable_unit_bit and not value.problem and not reading.diagnostic:
            return invalid(Problem.MALFORMED, "its unit could not be read: if it never can, set unit_bit = false")
        return value

    async def _poll(self, names: Sequence[str]) -> _PollResult:
        blocks = self._plans.get(tuple(names)) or self._plan(names)
        if not blocks and not self._relays_tell_mode:
            await self._read_if_present(self._ping_request)
        result = _PollResult()
        index = 0
        while index < len(blocks):
            block = blocks[index]
            try:
                pdu = await self._ask(block.request)
            except RefusedError as error:
                halves = plan.halves(block) if error.code == _ILLEGAL_ADDRESS else []
                if halves:
                    # Addresses that belong to options can be missing, which must not cost their neighbours.
                    # This changes the cached plan, so later polls ask for the halves at once.
                    blocks[index : index + 1] = halves
                    continue
                result.add_failure(block, error)
            except BadChecksumError as error:
                result.add_failure(block, error)
            else:
                result.add_reply(block, pdu)
            index += 1
        return result

    def _plan(self, names: Sequence[str]) -> list[plan.Block]:
        if len(self._plans) >= MAX_PLANS:
            self._plans.clear()
            self._exchanges.clear()
        blocks = plan.blocks(plan.points(self.settings, names), self.settings.max_gap)
        self._plans[tuple(names)] = blocks
        return blocks

    def _in_unit(self, name: str, value: Value, unit: str | None) -> Value:
        if value.problem or value.unit or self.readings[name].diagnostic:
            return value
        if not unit:
            return invalid(Problem.MALFORMED, "its unit could not be read: give the reading a `unit`")
        return value._replace(unit=unit)

    @property
    def _reports_mode(self) -> bool:
        return any(flag.reports_test_gas for flag in self.settings.status.values())

    async def _switch(self, gas: str) -> str | None:
        # With no entry for "sample", the empty action clears every coil.
        action = self.settings.control.get(gas) or ModbusAction.model_construct()
        urgent = gas == "sample"
        if not urgent:
            await self._refuse_if_it_would_calibrate()
        failures = await send_each(self._writes(action), partial(self._ask, urgent=urgent), urgent=urgent)
        is_confirmed_by_mode = action.mode is not None and self._reports_mode
        # In service mode coils are refused, even though the instrument may be sampling already.
        only_refused = all(isinstance(error, RefusedError) for error in failures)
        if failures and not (is_confirmed_by_mode and only_refused):
            raise failures[0]
        if not is_confirmed_by_mode and all(entry.read_back for entry in self.settings.control.values()):
            await self._check_written(action)
        return action.mode

    def _writes(self, action: ModbusAction) -> list[bytes]:
        """List the requests of a switch. The other gases' valves are closed before this one's open."""
        base = self.settings.register_base
        requests = [codec.coil_request(coil - base, on=False) for coil in self._coils if coil not in action.coil]
        requests += [codec.coil_request(coil - base, on=True) for coil in action.coil]
        if action.sequence is not None:
            requests.append(codec.coil_request(action.sequence - base, on=True))
        if action.number is not None:
            data = codec.reorder(action.pack_value(), self.settings.order)
            requests.append(codec.write_request(action.number - base, data))
        return requests

    async def _refuse_if_it_would_calibrate(self) -> None:
        if not any(flag.refuse_check for flag in self.settings.status.values()):
            return
        result = await self._poll(())
        if result.has_unreadable_flags:
            raise DriverError("the check is refused: the analyzer's status could not be read")
        for name, flag, word in result.flag_words:
            if flag.refuse_check and flag.is_raised(word):
                raise DriverError(
                    f"the check is refused: the analyzer reports {name.replace('_', ' ')}, so the check could change "
                    "its calibration. Turn DYN_ZERO and DYN_SPAN off, and clear the warning."
                )

    async def _check_written(self, action: ModbusAction) -> None:
        base = self.settings.register_base
        for coil in self._coils:
            pdu = await self._read_if_present(codec.read_request(codec.COILS, coil - base, 1))
            if pdu is None:
                continue
            state = "on" if pdu[2] & 1 else "off"
            wanted = "on" if coil in action.coil else "off"
            if state != wanted:
                raise DriverError(f"coil {coil} is still {state} after it was written")
        if action.number is not None:
            data = codec.reorder(action.pack_value(), self.settings.order)
            pdu = await self._read_if_present(codec.read_request(codec.HOLDING, action.number - base, len(data) // 2))
            if pdu and pdu[2:] != data:
                raise DriverError(f"register {action.number} does not hold {action.value:g} after it was written")

    async def _read_if_present(self, request: bytes) -> bytes | None:
        """Return the PDU of the reply, or None if the device has no such function or address."""
        try:
            return await self._ask(request)
        except RefusedError as error:
            if error.code in _NOT_THERE:
                return None
            raise

    async def _ask(self, request: bytes, *, urgent: bool = False) -> bytes:
        """Send the PDU `request`, and return the PDU of its reply. Raise `RefusedError` for an exception."""
        numbered = self._exchanges.get(request) or self._exchange(request)
        transaction = next(_transactions) & 0xFFFF
        frame = await self.session.ask(numbered(transaction), urgent=urgent)
        pdu = frame[1:-2] if self._rtu else frame[7:]
        if pdu[0] < codec.FAILED:
            self._gateway_misses = 0
            return pdu
        code = pdu[1]
        if code in _GATEWAY_FAILED:
            # The gateway answers, but its own wait for the device holds up the others.
            self._gateway_misses += 1
            self.session.back_off(self._gateway_misses)
            raise NoAnswerError(f"no answer from address {self.settings.address}: {codec.EXCEPTIONS[code]}")
        raise RefusedError(code)

    def _exchange(self, request: bytes) -> Callable[[int], Exchange]:
        if self._rtu:
            exchange = codec.rtu_exchange(self.settings.address, request)
            self._exchanges[request] = lambda _: exchange
        else:
            self._exchanges[request] = codec.tcp_exchange(self.settings.address, request)
        return self._exchanges[request]

    async def hints(self, names: Sequence[str]) -> list[str]:
        """Read each floating-point reading alone, and say if it is refused or looks like the wrong byte order."""
        hints = []
        for point in plan.points(self.settings, names):
            if not isinstance(point.spec, ModbusReading) or "float" not in point.spec.type:
                continue
            try:
                async with self.session:
                    pdu = await self._ask(codec.read_request(point.function, point.address, point.size))
            except RefusedError as error:
                hints.append(f"{point.name}: {error}. Check `table`, and whether the manual counts from 0 or 1.")
            else:
                hints += _order_hint(point, pdu)
        return hints


def _unit_in(data: bytes) -> str | None:
    """Parse registers that hold the name of a unit, with their bytes in either order."""
    for spelling in (data, codec.reorder(data, "BADC")):
        text = re.sub(rb"[\0 ]", b"", spelling).decode("latin-1")
        if unit := concentration_unit(text):
            return unit
    return None


def _order_hint(point: plan.Point, pdu: bytes) -> list[str]:
    numbers = {order: plan.decoder(point._replace(order=order), point.address)(pdu) for order in get_args(Order)}
    likely = {order: number for order, number in numbers.items() if number == 0 or 1e-4 < abs(number) < 1e7}
    if point.order in likely:
        return []
    others = " or ".join(f'{number:.6g} with order = "{order}"' for order, number in likely.items())
    fix = f"It would be {others}." if others else "Check `type`, and whether the manual counts from 0 or 1."
    return [f"{point.name} reads {numbers[point.order]:.3g} as {point.order}, which is unlikely. {fix}"]
