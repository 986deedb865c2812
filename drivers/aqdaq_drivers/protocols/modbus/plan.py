"""Plans a poll once: which requests it takes, and where each number lies in their replies."""

import struct
from collections.abc import Callable, Iterable, Sequence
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
_MAX_FLOAT32 = 3.4028235e38
_TABLES = {"holding": codec.HOLDING, "input": codec.INPUT_REGISTERS}


class Point(NamedTuple):
    """A reading, a flag, or with no `spec` the unit's text or coil. `address` is the one on the wire."""

    function: int
    address: int
    size: int
    name: str
    spec: ModbusReading | ModbusFlag | None
    order: str


class _Reading(NamedTuple):
    name: str
    settings: ModbusReading
    unit: str | None
    #: Whether it has no scale, no offset and no codes for "no data".
    is_used_as_sent: bool


@dataclass(frozen=True, slots=True)
class Block:
    """One request, with the decoders of its reply's PDU."""

    request: bytes
    points: tuple[Point, ...]
    readings: tuple[_Reading, ...]
    #: Takes the number of each of the `readings` from the PDU.
    decode_readings: Callable[[bytes], tuple[float, ...]]
    flags: tuple[tuple[str, ModbusFlag, Callable[[bytes], float]], ...]
    unit_text: slice | None
    #: The place of the unit's coil among the bits of the reply.
    unit_bit: int | None

    def values(self, pdu: bytes) -> dict[str, Value]:
        """Return the value of each reading in the PDU of a good reply."""
        values = {}
        numbers = self.decode_readings(pdu)
        for (name, settings, unit, is_used_as_sent), number in zip(self.readings, numbers, strict=True):
            if is_used_as_sent and _TINY < abs(number) < _HUGE:
                values[name] = Value(float(number), unit)
            else:
                values[name] = _checked_value(settings, number)
        return values


def points(settings: ModbusSettings, names: Iterable[str]) -> list[Point]:
    """List what a poll reads: the readings `names`, the status flags, and the text or the coil of the unit."""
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
    text = settings.unit_text
    if names and text:
        found.append(Point(_TABLES[settings.table], text.number - base, text.count, "", None, ""))
    if names and settings.unit_bit:
        found.append(Point(codec.COILS, settings.unit_bit.coil - base, 1, "", None, ""))
    return found


def _register(settings: ModbusSettings, name: str, spec: ModbusReading | ModbusFlag) -> Point:
    count = struct.calcsize(FORMATS[spec.type]) // 2
    order = getattr(spec, "order", None) or settings.order
    address = (spec.number or 0) - settings.register_base
    return Point(_TABLES[spec.table or settings.table], address, count, name, spec, order)


def blocks(wanted: Iterable[Point], max_gap: int) -> list[Block]:
    """Group neighbours into requests, with up to `max_gap` unused registers or bits between. Registers go first."""
    groups: list[list[Point]] = []
    for point in sorted(wanted, key=lambda point: (-point.function, point.address)):
        if groups and _fits(point, groups[-1], max_gap):
            groups[-1].append(point)
        else:
            groups.append([point])
    return [_block(group) for group in groups]


def _fits(point: Point, group: list[Point], max_gap: int) -> bool:
    """Tell whether the request for `group` can be extended to read `point` too."""
    if point.function != group[0].function:
        return False
    gap = point.address - _end(group)
    count = point.address + point.size - group[0].address
    max_count = MAX_REGISTERS if point.function >= codec.HOLDING else MAX_BITS
    return gap <= max_gap and count <= max_count


def _end(group: list[Point]) -> int:
    return max(point.address + point.size for point in group)


def halves(block: Block) -> list[Block]:
    """Split `block` in two, for a device that lacks one of its addresses. Return [] if it has only one."""
    addresses = sorted({point.address for point in block.points})
    if len(addresses) == 1:
        return []
    middle = addresses[len(addresses) // 2]
    lower = [point for point in block.points if point.address < middle]
    upper = [point for point in block.points if point.address >= middle]
    return [_block(lower), _block(upper)]


def _block(group: list[Point]) -> Block:
    start = group[0].address
    readings = []
    reading_points = []
    flags = []
    unit_text = None
    unit_bit = None
    for point in group:
        if isinstance(point.spec, ModbusReading):
            readings.append(_reading(point.name, point.spec))
            reading_points.append(point)
        elif isinstance(point.spec, ModbusFlag):
            flags.append((point.name, point.spec, decoder(point, start)))
        elif point.function == codec.COILS:
            unit_bit = point.address - start
        else:
            unit_text = _byte_range(point, start)
    request = codec.read_request(group[0].function, start, _end(group) - start)
    decode_readings = _registers_decoder(reading_points, start)
    return Block(request, tuple(group), tuple(readings), decode_readings, tuple(flags), unit_text, unit_bit)


def _byte_range(point: Point, start: int) -> slice:
    # The registers follow the function code and the byte count.
    first = 2 + 2 * (point.address - start)
    return slice(first, first + 2 * point.size)


def decoder(point: Point, start: int) -> Callable[[bytes], float]:
    """Return a function that takes the number at `point` from the PDU of a reply that begins at address `start`."""
    if point.function < codec.HOLDING:
        byte, bit = divmod(point.address - start, 8)
        return lambda pdu: (pdu[2 + byte] >> bit) & 1
    decode = _registers_decoder([point], start)
    return lambda pdu: decode(pdu)[0]


def _registers_decoder(wanted: Sequence[Point], start: int) -> Callable[[bytes], tuple[float, ...]]:
    """Return a function that takes the numbers of all these points from the PDU at once."""
    if not wanted:
        return lambda pdu: ()
    formats = ">"
    offsets = []
    for point in wanted:
        assert point.spec
        formats += FORMATS[point.spec.type]
        first = _byte_range(point, start).start
        # Reordering the offsets once spares reordering the bytes of every reply.
        offsets += [first + offset for offset in codec.reorder(bytes(range(2 * point.size)), point.order)]
    unpack = struct.Struct(formats).unpack
    pick_bytes = itemgetter(*offsets)
    return lambda pdu: unpack(bytes(pick_bytes(pdu)))


def _reading(name: str, settings: ModbusReading) -> _Reading:
    if settings.type == "float32" and settings.no_data:
        # A code such as -999.9 is not exact in a float32.
        possible = [code for code in settings.no_data if abs(code) <= _MAX_FLOAT32]
        codes = [struct.unpack("f", struct.pack("f", code))[0] for code in possible]
        settings = settings.model_copy(update={"no_data": codes})
    return _Reading(name, settings, settings.unit, is_used_as_sent=not settings.is_scaled and not settings.no_data)


def _checked_value(settings: ModbusReading, number: float) -> Value:
    if 0 < abs(number) <= _TINY:
        return invalid(Problem.MALFORMED, f"{number:.2g} is no measurement: check the byte order")
    if abs(number) >= _HUGE:
        return invalid(Problem.NO_DATA, f"the instrument sent {number:g}")
    return settings.value(number)
