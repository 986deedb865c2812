"""The records of a spool file.

A record is two magic bytes, a CRC-32 of the rest, a kind, a length and a payload. There are three sorts of payload:

- A layout names the channels that an instrument's frames hold. It comes before the first such frame in each file, so
  that a file can be read alone.
- A frame is a layout's number, a time, the values, and either one word of flags for all or one for each value.
- A note is a check, a logbook event, an alarm or a clock range, as JSON. Release 0.1.0 also wrote invalid ranges.
"""

import json
import struct
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.averaging import READING, Readings
from aqdaq.store.clock_ranges import ClockRange
from aqdaq.store.records import Alarm, Check, Event, InvalidRange

_MAGIC = b"\xa9\x01"
# The magic bytes and the checksum; then the kind and the payload's length.
_PREFIX = struct.Struct("<2sI")
_BODY_HEADER = struct.Struct("<cI")
# A frame starts with its layout's number and its time. The values follow, and then the flags.
_LAYOUT_NUMBER = struct.Struct("<I")
_TIME_OFFSET = 4
_VALUES_OFFSET = 12

_LAYOUT = b"L"
_FRAME = b"F"
_CHECK = b"C"
_EVENT = b"E"
_ALARM = b"A"
_INVALID_RANGE = b"S"
_CLOCK_RANGE = b"T"
_NOTE_KINDS = {Check: _CHECK, Event: _EVENT, Alarm: _ALARM, InvalidRange: _INVALID_RANGE, ClockRange: _CLOCK_RANGE}

#: Any record other than readings.
Note = Check | Event | Alarm | InvalidRange | ClockRange


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """The channels of a frame, their units, and their sampling interval in milliseconds."""

    channels: tuple[str, ...]
    units: tuple[str, ...]
    interval: int

    @cached_property
    def with_shared_flags(self) -> struct.Struct:
        """The binary format of a frame that has one word of flags for all its values."""
        return struct.Struct(f"<Iq{len(self.channels)}dI")

    @cached_property
    def with_separate_flags(self) -> struct.Struct:
        """The binary format of a frame that has a word of flags for each value."""
        size = len(self.channels)
        return struct.Struct(f"<Iq{size}d{size}I")


@dataclass
class SpoolBatch:
    """What a spool file holds. Readings are by channel and unit, in the order of arrival."""

    readings: Mapping[tuple[str, str], Readings] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    alarms: list[Alarm] = field(default_factory=list)
    invalid_ranges: list[InvalidRange] = field(default_factory=list)
    #: A clock range applies only to what came before it. So each is here with that part of the file, and the other
    #: fields hold what follows the last.
    earlier_parts: list[tuple["SpoolBatch", ClockRange]] = field(default_factory=list)
    #: Whether intact records follow unreadable bytes. A torn last record is not damage: it never became durable.
    damaged: bool = False


def layout_record(number: int, layout: FrameLayout) -> bytes:
    """Encode a layout under the `number` by which frames refer to it."""
    return _record(_LAYOUT, json.dumps([number, layout.channels, layout.units, layout.interval]).encode())


def frame_record(
    number: int, layout: FrameLayout, time: int, values: Sequence[float], flags: int | Sequence[int]
) -> bytes:
    """Encode one reading of each of the layout's channels. `flags` is one word for all, or one for each."""
    if isinstance(flags, int):
        return _record(_FRAME, layout.with_shared_flags.pack(number, time, *values, flags))
    return _record(_FRAME, layout.with_separate_flags.pack(number, time, *values, *flags))


def note_record(note: Note) -> bytes:
    """Encode a check, a logbook event, an alarm or a range."""
    values = note.to_json() if isinstance(note, Check) else asdict(note)
    return _record(_NOTE_KINDS[type(note)], json.dumps(values).encode())


def _record(kind: bytes, payload: bytes) -> bytes:
    body = _BODY_HEADER.pack(kind, len(payload)) + payload
    return _PREFIX.pack(_MAGIC, zlib.crc32(body)) + body


def read_batch(data: bytes) -> SpoolBatch:
    """Decode the contents of a spool file. Unreadable bytes are skipped, and set the result's `damaged`."""
    batch = SpoolBatch()
    layouts: dict[int, FrameLayout] = {}
    frame_starts = _no_frames()
    for kind, start, end, after_damage in _records(data):
        batch.damaged |= after_damage
        if kind == _FRAME:
            (number,) = _LAYOUT_NUMBER.unpack_from(data, start)
            frame_starts[number].append(start)
            continue
        payload = data[start:end]
        if kind == _LAYOUT:
            number, channels, units, interval = json.loads(payload)
            layouts[number] = FrameLayout(tuple(channels), tuple(units), interval)
        elif kind == _CHECK:
            batch.checks.append(Check.from_json(json.loads(payload)))
        elif kind == _EVENT:
            batch.events.append(Event(**json.loads(payload)))
        elif kind == _ALARM:
            batch.alarms.append(Alarm(**json.loads(payload)))
        elif kind == _INVALID_RANGE:
            batch.invalid_ranges.append(InvalidRange(**json.loads(payload)))
        elif kind == _CLOCK_RANGE:
            part = replace(batch, readings=_SpooledReadings(data, layouts, frame_starts), earlier_parts=[])
            parts = batch.earlier_parts
            parts.append((part, ClockRange(**json.loads(payload))))
            batch = SpoolBatch(earlier_parts=parts, damaged=batch.damaged)
            frame_starts = _no_frames()

    batch.readings = _SpooledReadings(data, layouts, frame_starts)
    return batch


def _no_frames() -> "defaultdict[int, array[int]]":
    """Return an empty index of where the payloads of frames start, by the number of their layout."""
    return defaultdict(lambda: array("q"))


class _SpooledReadings(Mapping[tuple[str, str], Readings]):
    """Readings by channel and unit. Each look-up decodes them anew: all at once, they take thrice the file's size."""

    def __init__(
        self, data: bytes, layouts: Mapping[int, FrameLayout], frame_starts: Mapping[int, Sequence[int]]
    ) -> None:
        self._data = data
        #: For each channel and unit: the layouts that have it, its place in each, and where their frames start.
        self._columns: dict[tuple[str, str], list[tuple[FrameLayout, int, Sequence[int]]]] = {}
        for number, starts in frame_starts.items():
            if layout := layouts.get(number):
                for place, key in enumerate(zip(layout.channels, layout.units, strict=True)):
                    self._columns.setdefault(key, []).append((layout, place, starts))

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, key: tuple[str, str]) -> Readings:
        parts = [self._decode(layout, place, np.asarray(starts)) for layout, place, starts in self._columns[key]]
        # Most channels have one part, which needs no copy.
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _decode(self, layout: FrameLayout, place: int, starts: NDArray[np.int64]) -> Readings:
        """Decode the readings at one place of the frames whose payloads begin at `starts`."""
        # A record's length comes just before its payload.
        lengths = self._numbers_at(starts - 4, "<u4")
        has_own_flags = lengths == layout.with_separate_flags.size
        if not (has_own_flags | (lengths == layout.with_shared_flags.size)).all():
            raise ValueError(f"a frame does not fit the layout of {layout.channels[place]}")
        first_flags = starts + (_VALUES_OFFSET + 8 * len(layout.channels))
        readings = np.empty(len(starts), READING)
        readings["time"] = self._numbers_at(starts + _TIME_OFFSET, "<i8")
        readings["value"] = self._numbers_at(starts + (_VALUES_OFFSET + 8 * place), "<f8")
        readings["flags"] = self._numbers_at(np.where(has_own_flags, first_flags + 4 * place, first_flags), "<u4")
        readings["interval"] = layout.interval
        return readings

    def _numbers_at(self, offsets: NDArray[np.int64], dtype: str) -> NDArray[np.generic]:
        """Read a number at each of these offsets, through a view of the file in which one starts at every byte."""
        count = len(self._data) - np.dtype(dtype).itemsize + 1
        numbers: NDArray[np.generic] = np.ndarray((count,), dtype, self._data, strides=(1,))
        return numbers[offsets]


def _records(data: bytes) -> Iterator[tuple[bytes, int, int, bool]]:
    """Yield each intact record's kind, its payload's start and end, and whether bytes were skipped to reach it."""
    last_offset = len(data) - _PREFIX.size - _BODY_HEADER.size
    offset = 0
    previous_end = 0
    while 0 <= offset <= last_offset:
        magic, checksum = _PREFIX.unpack_from(data, offset)
        body_start = offset + _PREFIX.size
        kind, length = _BODY_HEADER.unpack_from(data, body_start)
        end = body_start + _BODY_HEADER.size + length
        if magic == _MAGIC and end <= len(data) and zlib.crc32(data[body_start:end]) == checksum:
            yield kind, end - length, end, offset != previous_end
            previous_end = end
            offset = end
        else:
            offset = data.find(_MAGIC, offset + 1)
