"""The records of a spool file.

A record is two magic bytes, a CRC-32 of the rest, a kind, a length and a payload. There are three sorts of payload:

- A layout names the channels that an instrument's frames hold. It comes before the first such frame in each file, so
  that a file can be read alone.
- A frame is a layout's number, a time, the values, and either one word of flags for all or one for each value.
- A note is a check, a logbook event, an alarm or a clock range, as JSON. Release 0.1.0 also wrote invalid ranges.
"""

import json
import os
import struct
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.averaging import READING, Readings
from aqdaq.store.clock_ranges import ClockRange
from aqdaq.store.records import Alarm, Check, Event, InvalidRange

_MAGIC = b"\xa9\x01"
# The magic bytes and the checksum; then the kind and the payload's length.
_PREFIX = struct.Struct("<2sI")
_BODY_HEADER = struct.Struct("<cI")
_HEADER_BYTES = _PREFIX.size + _BODY_HEADER.size
_SEARCH_BYTES = 4096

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


def read_batch(file: BinaryIO) -> SpoolBatch:
    """Decode a spool file. Unreadable bytes are skipped, and set the result's `damaged`.

    The readings are read from the file as they are looked up, so keep it open until then.
    """
    batch = SpoolBatch()
    layouts: dict[int, FrameLayout] = {}
    frame_offsets = _no_frames()
    for kind, payload, offset, after_damage in _records(file):
        batch.damaged |= after_damage
        if kind == _FRAME:
            frame_offsets[int.from_bytes(payload[:4], "little")].append(offset)
        elif kind == _LAYOUT:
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
            part = replace(batch, readings=_SpooledReadings(file, layouts, frame_offsets), earlier_parts=[])
            parts = batch.earlier_parts
            parts.append((part, ClockRange(**json.loads(payload))))
            batch = SpoolBatch(earlier_parts=parts, damaged=batch.damaged)
            frame_offsets = _no_frames()

    batch.readings = _SpooledReadings(file, layouts, frame_offsets)
    return batch


def _no_frames() -> "defaultdict[int, array[int]]":
    """Return an empty index of where frames lie in the file, by the number of their layout."""
    return defaultdict(lambda: array("q"))


class _SpooledReadings(Mapping[tuple[str, str], Readings]):
    """Readings by channel and unit. Each look-up decodes them anew: all at once, they take thrice the file's size."""

    def __init__(
        self, file: BinaryIO, layouts: Mapping[int, FrameLayout], frame_offsets: Mapping[int, Sequence[int]]
    ) -> None:
        offsets = {layouts[number]: frame_offsets[number] for number in frame_offsets if number in layouts}
        # The channels of a layout are looked up one after another.
        self._frames_of = lru_cache(maxsize=4)(partial(_read_frames, file, offsets))
        #: For each channel and unit, the layouts that have it and its place in each.
        self._places: dict[tuple[str, str], list[tuple[FrameLayout, int]]] = {}
        for layout in offsets:
            for place, key in enumerate(zip(layout.channels, layout.units, strict=True)):
                self._places.setdefault(key, []).append((layout, place))

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, key: tuple[str, str]) -> Readings:
        parts = []
        for layout, place in self._places[key]:
            frames = self._frames_of(layout)
            readings = np.empty(len(frames), READING)
            readings["time"] = frames["time"]
            readings["value"] = frames["value"][:, place]
            readings["flags"] = frames["flags"][:, place]
            readings["interval"] = layout.interval
            parts.append(readings)
        # Most channels have one part, which needs no copy.
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _read_frames(file: BinaryIO, offsets: Mapping[FrameLayout, Sequence[int]], layout: FrameLayout) -> NDArray[Any]:
    """Read the frames of one layout into an array, with a word of flags for each value."""
    size = len(layout.channels)
    header = [("prefix", f"V{_PREFIX.size}"), ("kind", "S1"), ("length", "<u4")]
    payload = [("layout", "<u4"), ("time", "<i8"), ("value", "<f8", (size,)), ("flags", "<u4", (size,))]
    dtype = np.dtype([*header, *payload])
    # Each is read as if it were of the longer sort. What follows a single word of flags is overwritten below.
    data = bytearray()
    for offset in offsets[layout]:
        file.seek(offset)
        data += file.read(dtype.itemsize).ljust(dtype.itemsize)
    frames = np.frombuffer(data, dtype)
    shares_flags = frames["length"] == layout.with_shared_flags.size
    if not (shares_flags | (frames["length"] == layout.with_separate_flags.size)).all():
        raise ValueError(f"a frame does not fit the layout of {', '.join(layout.channels)}")
    frames["flags"][shares_flags] = frames["flags"][shares_flags, :1]
    return frames


def _records(file: BinaryIO) -> Iterator[tuple[bytes, bytes, int, bool]]:
    """Yield the kind, payload and offset of each intact record, and whether bytes had to be skipped to reach it."""
    size = file.seek(0, os.SEEK_END)
    offset = file.seek(0)
    previous_end = 0
    while offset + _HEADER_BYTES <= size:
        header = file.read(_HEADER_BYTES)
        magic, checksum = _PREFIX.unpack_from(header)
        kind, length = _BODY_HEADER.unpack_from(header, _PREFIX.size)
        end = offset + _HEADER_BYTES + length
        if magic == _MAGIC and end <= size:
            payload = file.read(length)
            if zlib.crc32(header[_PREFIX.size :] + payload) == checksum:
                yield kind, payload, offset, offset != previous_end
                previous_end = end
                offset = end
                continue
        offset = _seek_magic(file, offset + 1, size)


def _seek_magic(file: BinaryIO, start: int, size: int) -> int:
    """Move to the first magic bytes from `start` on, or else to the file's end, and return that offset."""
    for offset in range(start, size, _SEARCH_BYTES):
        file.seek(offset)
        # A little more, for magic bytes that begin in this stretch and end in the next.
        found = file.read(_SEARCH_BYTES + len(_MAGIC)).find(_MAGIC)
        if found >= 0:
            return file.seek(offset + found)
    return file.seek(size)
