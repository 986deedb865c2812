"""Parsed rows put aside on disk by date, so that a file of any length and in any order is sorted in flat memory."""

import pickle
from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from aqdaq.exchange.tables.times import Integers
from aqdaq.metrology.arrays import Floats
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND

_BUCKET_MS = 4 * DAY
# Far from the night, when clocks change, and from the round times that stamps jitter around.
_BUCKET_EDGE_MS = 11 * HOUR + 47 * MINUTE + 25 * SECOND + 500


@dataclass(frozen=True)
class ParsedRows:
    """Rows that some channels share. `intervals_ms` is 0 where a row does not state its interval."""

    channels: tuple[str, ...]
    times: Integers
    lines: Integers
    intervals_ms: Integers
    values: Sequence[Floats]
    flags: Sequence[Integers]
    #: In a long table, how far each row's unit is from the channel's. See `ChannelMatcher.unit_distance`.
    unit_distances: Integers

    def __len__(self) -> int:
        return len(self.times)

    def arrays(self) -> list[NDArray[Any]]:
        """List all the columns, in the order that `of` takes."""
        return [self.times, self.lines, self.intervals_ms, self.unit_distances, *self.values, *self.flags]

    @classmethod
    def of(cls, channels: tuple[str, ...], arrays: Sequence[NDArray[Any]]) -> "ParsedRows":
        """Build the rows from the columns that `arrays` lists."""
        times, lines, intervals_ms, unit_distances, *by_channel = arrays
        values = by_channel[: len(channels)]
        flags = by_channel[len(channels) :]
        return cls(channels, times, lines, intervals_ms, values, flags, unit_distances)

    def only(self, rows: NDArray[Any]) -> "ParsedRows":
        """Select rows by a mask or by their indexes."""
        return ParsedRows.of(self.channels, [column[rows] for column in self.arrays()])


class ExternalSort:
    """Keeps rows in a temporary file, in buckets of a few days. Its length is the number of buckets."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._file = scratch
        self._positions_by_bucket: defaultdict[int, array[int]] = defaultdict(lambda: array("q"))

    def __len__(self) -> int:
        return len(self._positions_by_bucket)

    def add(self, rows: ParsedRows) -> None:
        """Write rows, which may be in any order, to their buckets."""
        bucket_of_row = (rows.times - _BUCKET_EDGE_MS) // _BUCKET_MS
        order = np.argsort(bucket_of_row, kind="stable")
        buckets, firsts = np.unique(bucket_of_row[order], return_index=True)
        for bucket, members in zip(buckets.tolist(), np.split(order, firsts[1:]), strict=False):
            self._positions_by_bucket[bucket].append(self._file.tell())
            columns = [_shrink(column) for column in rows.only(members).arrays()]
            pickle.dump((rows.channels, columns), self._file, protocol=5)

    def __iter__(self) -> Iterator[list[ParsedRows]]:
        """Yield each bucket, earliest first, as the rows of each group of channels in the file's order."""
        for bucket in sorted(self._positions_by_bucket):
            parts_by_channels = defaultdict(list)
            for position in self._positions_by_bucket[bucket]:
                self._file.seek(position)
                channels, columns = pickle.load(self._file)
                parts_by_channels[channels].append([_expand(column) for column in columns])
            yield [
                ParsedRows.of(channels, [np.concatenate(column) for column in zip(*parts, strict=True)])
                for channels, parts in parts_by_channels.items()
            ]


def _shrink(column: NDArray[Any]) -> NDArray[Any] | tuple[int, Any]:
    """Replace a constant column by its length and its value."""
    if (column == column[0]).all():
        return len(column), column[0]
    return column


def _expand(column: NDArray[Any] | tuple[int, Any]) -> NDArray[Any]:
    return column if isinstance(column, np.ndarray) else np.full(*column)
