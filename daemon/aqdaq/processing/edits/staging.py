"""The staging file: readings that are parsed and wait to be stored.

The command that parses an import writes it, and the process that holds the database reads it. It holds runs of
readings, then a JSON index of the runs by time window and channel, then the length of that index. So an import in any
order is stored in time order, one window at a time, and memory does not grow with its size.
"""

import json
import os
import secrets
import struct
from collections.abc import Iterator, Sequence
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING, Readings
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, format_duration, format_time

_INDEX_LENGTH = struct.Struct("<Q")


class _Run(NamedTuple):
    """Readings of one channel and one window that lie together in the file."""

    byte_offset: int
    reading_count: int


class StagingFile:
    """Writes a staging file: call `add`, then `finish`, and pass `name` on. Leaving the `with` block deletes it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.name = f"{secrets.token_hex(8)}.staged"
        self._path = folder / self.name
        self._file = self._path.open("xb")
        #: By the window's number, then by channel.
        self._runs: dict[int, dict[str, list[_Run]]] = {}
        #: The first readings decide it.
        self._window_ms: int | None = None

    def add(self, channel: str, times: ArrayLike, values: ArrayLike, flags: ArrayLike, interval: ArrayLike) -> None:
        """Write some readings of a channel, in any order.

        Args:
            channel: The channel's name.
            times: The start of each reading, in milliseconds since 1970.
            values: In the channel's unit. A value that is not finite is stored as missing and invalid.
            flags: For each reading, or one number for all.
            interval: The milliseconds that each reading represents, or one number for all.

        Raises:
            InputError: A time lies outside the years 1900 to 2199, or an interval is not from 1 ms to 1 hour.
        """
        if not np.size(times):
            return
        readings = _imported_readings(times, values, flags, interval)
        if self._window_ms is None:
            is_sparse = readings["interval"].min() >= MINUTE
            self._window_ms = 32 * DAY if is_sparse else DAY

        windows = readings["time"] // self._window_ms
        if (np.diff(windows) < 0).any():
            order = np.argsort(windows, kind="stable")
            readings = readings[order]
            windows = windows[order]
        for run in np.split(readings, np.flatnonzero(np.diff(windows)) + 1):
            runs_by_channel = self._runs.setdefault(int(run["time"][0]) // self._window_ms, {})
            runs_by_channel.setdefault(channel, []).append(_Run(self._file.tell(), len(run)))
            self._file.write(run.data)

    def finish(self) -> None:
        """Write the index, and close the file."""
        index = json.dumps([self._runs[window] for window in sorted(self._runs)]).encode()
        self._file.write(index + _INDEX_LENGTH.pack(len(index)))
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._path.unlink(missing_ok=True)
        self._file.close()


def _imported_readings(times: ArrayLike, values: ArrayLike, flags: ArrayLike, interval_ms: ArrayLike) -> Readings:
    readings = np.empty(np.size(times), READING)
    readings["time"] = times
    readings["value"] = values
    readings["flags"] = flags
    readings["interval"] = interval_ms
    _require_within_limits(readings)

    is_missing = ~np.isfinite(readings["value"])
    readings["value"][is_missing] = np.nan
    readings["flags"][is_missing] |= int(Flag.INVALID)
    readings["flags"] |= int(Flag.IMPORTED)
    return readings


def _require_within_limits(readings: Readings) -> None:
    if readings["time"].min() < EARLIEST + DAY or readings["time"].max() >= LATEST - DAY:
        raise InputError("a time lies outside the years 1900 to 2199. Check how the dates are written.")
    shortest_ms = int(readings["interval"].min())
    longest_ms = int(readings["interval"].max())
    if shortest_ms < 1 or longest_ms > HOUR:
        apart = format_duration(0 if shortest_ms < 1 else longest_ms)
        raise InputError(f"values {apart} apart cannot give hours. Import hourly or finer data.")


class StagedReadings:
    """Reads a staging file that is finished."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            index_end = file.seek(-_INDEX_LENGTH.size, os.SEEK_END)
            (index_length,) = _INDEX_LENGTH.unpack(file.read())
            file.seek(index_end - index_length)
            self._index: list[dict[str, list[_Run]]] = json.loads(file.read(index_length))
        #: The channels that have readings.
        self.channels = list(dict.fromkeys(channel for window in self._index for channel in window))

    def windows(self, channels: Sequence[str]) -> Iterator[dict[str, Readings]]:
        """Yield one time window after another: these channels' readings in time order, a repeated one only once.

        Raises:
            InputError: A channel has two different values for one time.
        """
        with self._path.open("rb") as file:
            for window in self._index:
                if present := [channel for channel in channels if channel in window]:
                    yield {channel: _distinct(channel, _read_runs(file, window[channel])) for channel in present}


def _read_runs(file: BufferedReader, runs: list[_Run]) -> Readings:
    readings = np.empty(sum(reading_count for _, reading_count in runs), READING)
    first = 0
    for byte_offset, reading_count in runs:
        file.seek(byte_offset)
        file.readinto(readings[first : first + reading_count].data)
        first += reading_count
    return readings


def _distinct(channel: str, readings: Readings) -> Readings:
    """Sort the readings, and keep one of each time. A row with no value does not contradict a row with one."""
    if (np.diff(readings["time"]) > 0).all():
        return readings
    # Sort by time. Within a time, those with a value come first, and of those the invalid ones.
    is_valid = readings["flags"] & int(Flag.INVALID) == 0
    readings = readings[np.lexsort((is_valid, np.isnan(readings["value"]), readings["time"]))]

    repeats = np.flatnonzero(np.diff(readings["time"]) == 0) + 1
    values = readings["value"]
    clashes = repeats[(values[repeats] != values[repeats - 1]) & ~np.isnan(values[repeats])]
    if len(clashes):
        index = clashes[0]
        raise InputError(
            f"{channel} has two values for {format_time(int(readings['time'][index]))}:"
            f" {values[index - 1]:g} and {values[index]:g}. Remove one of them from the file."
        )
    return np.delete(readings, repeats)
