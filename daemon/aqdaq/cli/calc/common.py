"""Reading the tables that the calculations take."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from aqdaq.cli.output import note
from aqdaq.exchange.small_table import ColumnSpec, SmallTable, read_columns
from aqdaq.exchange.tables.options import TableOptions
from aqdaq.timebase import parse_offset

_OFFSET = re.compile(r"[:.]\d+ ?([+-](?:0\d|1[0-4]))(?::?([0-5]\d))?$")
_AS_WRITTEN = [ColumnSpec(f"{name} as written", "text", required=False, aliases=(name,)) for name in ("time", "start")]


def read(path: Path, columns: Sequence[ColumnSpec], table: TableOptions, offset: int = 0) -> SmallTable:
    """Read `columns` from a table, and print the reader's notes. `offset` is for times without one, in ms."""
    found = read_columns(path, columns, table, offset)
    for sentence in found.notes:
        note(sentence)
    return found


def read_timed(
    path: Path, columns: Sequence[ColumnSpec], table: TableOptions, offset: str | None
) -> tuple[SmallTable, int]:
    """Read a table that has a `time` column as well as `columns`.

    Returns:
        The table, and the UTC offset to work in, in milliseconds. That is `offset`, such as "+01:00", if it is given.
        Otherwise it is the smallest one in the file, which is standard time, or else 0.
    """
    given_ms = None if offset is None else parse_offset(offset)
    found = read(path, [ColumnSpec("time", "time", aliases=("start",)), *columns, *_AS_WRITTEN], table, given_ms or 0)
    if given_ms is not None:
        return found, given_ms
    return found, min(_written_offsets(found), default=0)


def _written_offsets(table: SmallTable) -> Iterator[int]:
    # The offset is at the end of a time, and few of those ends differ.
    endings = {text[-14:] for column in _AS_WRITTEN for text in table.texts(column.name)}
    for ending in endings:
        if match := _OFFSET.search(ending):
            yield parse_offset(f"{match[1]}:{match[2] or '00'}")


def groups(table: SmallTable, column: str) -> dict[str, NDArray[np.int64]]:
    """Return the row numbers of each name in a text column. Without the column, all rows have the empty name."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(table.texts(column)):
        rows.setdefault(name, []).append(row)
    if "" in rows and len(rows) > 1:
        raise table.error(rows[""][0], column, "the cell is empty. Fill it in, or remove the row.")
    return {name: np.array(numbers) for name, numbers in rows.items()}


def in_time_order(table: SmallTable, rows: NDArray[np.int64]) -> NDArray[np.int64]:
    """Sort row numbers by their times. Raises `InputError` if two rows have the same time."""
    times = table.times("time")
    rows = rows[np.argsort(times[rows], kind="stable")]
    repeats = np.flatnonzero(np.diff(times[rows]) == 0)
    if len(repeats):
        first, second = rows[repeats[0] : repeats[0] + 2].tolist()
        raise table.error(second, "time", f"line {table.lines[first]} has the same time. Remove one of the two.")
    return rows
