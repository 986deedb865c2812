"""Which requests a poll takes, and where in their replies each number lies. Worked out once."""

import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

from aqdaq_drivers.base import Problem, Value
from aqdaq_drivers.protocols.modbus import codec
from aqdaq_drivers.protocols.modbus.settings import FORMATS, ModbusFlag, ModbusReading, ModbusSettings
from aqdaq_drivers.values import invalid

# One under the protocol's limit, since a Serinus takes only even counts.
MAX_REGISTERS = 124
MAX_BITS = 2000
# No instrument measures less than the smallest normal float32. Swapped words often give such numbers.
_TINY = 1.17e-38
_HUGE = 3.4e38
_TABLES = {"holding": codec.HOLDING, "input": codec.INPUT_REGISTERS}


class Point(NamedTuple):
    """Something to read: a reading, a flag, or with no `spec` the unit's text. `address` is the one on the wire."""

    function: int
    address: int
    size: int
    name: str
    spec: ModbusReading | ModbusFlag | None
    order: str


@dataclass(frozen=True, slots=True)
class Block:
    """One request, with a decoder of its reply's PDU for each reading and flag."""

    request: bytes
    points: tuple[Point, ...]
    readings: tuple[tuple[str, Callable[[bytes], Value]], ...]
    flags: tuple[tuple[str, ModbusFlag, Callable[[bytes], float]], ...]
    unit_text: slice | None


def points(settings: ModbusSettings, names: Iterable[str]) -> list[Point]:
    """The readings `names`, and all that a poll reads besides."""
    names = list(dict.fromkeys(names))
    found = [_register(settings, name, settings.readings[name]) for name in names]
    base = settings.register_base
    for name, flag in settings.status.items():
        if flag.coil is not None:
            found.append(Point(codec.COILS, flag.coil - base, 1, name, flag, ""))
        elif flag.input is not None:
            found.append(Point(codec.INPUTS, flag.input - base, 1, name, flag, ""))
        else:
            found.append(_register(settings, name, flag))
    if names and (text := settings.unit_text):
        found.append(Point(_TABLES[settings.table], text.number - base, text.count, "", None, ""))
    return found


def _register(settings: ModbusSettings, name: str, spec: ModbusReading | ModbusFlag) -> Point:
    count = struct.calcsize(FORMATS[spec.type]) // 2
    order = getattr(spec, "order", None) or settings.order
    address = (spec.number or 0) - settings.register_base
    return Point(_TABLES[spec.table or settings.table], address, count, name, spec, order)


def blocks(wanted: Iterable[Point], max_gap: int) -> list[Block]:
    """Neighbours go in one request, with up to `max_gap` unused registers or bits between them. Registers are first."""
    groups: list[list[Point]] = []
    end = 0
    for point in sorted(wanted, key=lambda each: (-each.function, each.address)):
        first = groups[-1][0] if groups else None
        limit = MAX_REGISTERS if point.function >= codec.HOLDING else MAX_BITS
        reach = point.address + point.size
        if (
            first
            and first.function == point.function
            and point.address - end <= max_gap
            and reach - first.address <= limit
        ):
            groups[-1].append(point)
            end = max(end, reach)
        else:
            groups.append([point])
            end = reach
    return [_block(group) for group in groups]


def halves(block: Block) -> list[Block]:
    """For a device that lacks one of the addresses in `block`. Gives nothing where there is only one."""
    addresses = sorted({point.address for point in block.points})
    middle = addresses[len(addresses) // 2]
    parts = [p for p in block.points if p.address < middle], [p for p in block.points if p.address >= middle]
    return [_block(part) for part in parts] if len(addresses) > 1 else []


def _block(group: list[Point]) -> Block:
    start = group[0].address
    count = max(point.address + point.size for point in group) - start
    return Block(
        codec.read_request(group[0].function, start, count),
        tuple(group),
        tuple((p.name, _value(p.spec, decoder(p, start))) for p in group if isinstance(p.spec, ModbusReading)),
        tuple((p.name, p.spec, decoder(p, start)) for p in group if isinstance(p.spec, ModbusFlag)),
        next((_span(point, start) for point in group if not point.spec), None),
    )


def _span(point: Point, start: int) -> slice:
    first = 2 + 2 * (point.address - start)
    return slice(first, first + 2 * point.size)


def decoder(point: Point, start: int) -> Callable[[bytes], float]:
    """Takes the number at `point` from the PDU of a reply that begins with the address `start`."""
    assert point.spec
    if point.function < codec.HOLDING:
        byte, bit = divmod(point.address - start, 8)
        return lambda pdu: pdu[2 + byte] >> bit & 1
    span, order = _span(point, start), point.order
    unpack, first = struct.Struct(f">{FORMATS[point.spec.type]}").unpack_from, span.start
    if order == "ABCD":
        return lambda pdu: unpack(pdu, first)[0]
    pick = itemgetter(*(first + n for n in codec.reorder(bytes(range(2 * point.size)), order)))
    return lambda pdu: unpack(bytes(pick(pdu)))[0]


def _value(reading: ModbusReading, number_in: Callable[[bytes], float]) -> Callable[[bytes], Value]:
    if reading.type == "float32":
        # A code such as -999.9 is not exact in a float32.
        codes = [struct.unpack("f", struct.pack("f", code))[0] for code in reading.no_data if abs(code) <= 3.4028235e38]
        reading = reading.model_copy(update={"no_data": codes})
    plain = reading.scale == 1 and not reading.offset and not reading.no_data
    unit = reading.unit

    def value(pdu: bytes) -> Value:
        number = number_in(pdu)
        if plain and _TINY < abs(number) < _HUGE:
            return Value(float(number), unit)
        if 0 < abs(number) <= _TINY:
            return invalid(Problem.MALFORMED, f"{number:.2g} is no measurement: check the byte order")
        if abs(number) >= _HUGE:
            return invalid(Problem.NO_DATA, f"the instrument sent {number:g}")
        return reading.value(number)

    return value
