"""Raw readings: recent ones as rows, older and imported ones as packed blocks."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnElement, Connection, Select, delete, exists, func, insert, select

from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING, Readings, joined
from aqdaq.store.clock_ranges import WRONG_TIME_FLAGS, ClockRange, flag_readings
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import fetch_array, insert_columns
from aqdaq.store.db.raw_codec import pack, unpack
from aqdaq.timebase import DAY, EARLIEST, LATEST, floor_to

#: The most readings that one step of any work holds in memory, give or take a block.
WINDOW_READINGS = 250_000

_MAX_WINDOW_MS = 92 * DAY

_row = schema.reading.c
_block = schema.block.c
_ROW_DTYPE = np.dtype([("series", "i8"), *READING.descr])
_ROWS = select(_row.series, _row.time, _row.value, _row.flags, _row.step)
# A withdrawn import keeps its blocks, for the record, but they are not read.
_NOT_WITHDRAWN = ~exists().where(
    schema.file_import.c.station == _block.station,
    schema.file_import.c.revision == _block.revision,
    schema.file_import.c.withdrawn_by.is_not(None),
)


def add_rows(connection: Connection, station: int, readings: Mapping[int, Readings]) -> None:
    """Store measured readings, given by series id, as rows. One whose time is already stored is ignored.

    The exception is a number, which takes the place of a blank.
    """
    merged = joined(list(readings.values()))
    if not len(merged):
        return
    series = np.repeat(list(readings), [len(part) for part in readings.values()])
    order = np.lexsort((np.isnan(merged["value"]), merged["time"]))
    merged = merged.take(order)
    _delete_blanks(connection, station, readings, int(merged["time"][0]), int(merged["time"][-1]) + 1)
    columns = {
        "station": station,
        "time": merged["time"],
        "series": series[order],
        "value": merged["value"],
        "flags": merged["flags"],
        "step": merged["interval"],
    }
    insert_columns(connection, schema.reading, columns, "keep")


def _delete_blanks(connection: Connection, station: int, new: Mapping[int, Readings], start: int, end: int) -> None:
    """Delete the rows with no value for which `new`, which lies in `[start, end)`, has a number."""
    query = select(_row.series, _row.time).where(*_rows_in(station, list(new), start, end), _row.value.is_(None))
    blank_times: dict[int, list[int]] = {}
    for series, time in connection.execute(query):
        blank_times.setdefault(series, []).append(time)
    for series, times in blank_times.items():
        readings = new[series]
        for time in np.intersect1d(times, readings["time"][~np.isnan(readings["value"])]).tolist():
            connection.execute(delete(schema.reading).filter_by(station=station, time=time, series=series))


def add_blocks(
    connection: Connection, station: int, revision: int, readings: Mapping[int, Readings], *, imported: bool
) -> None:
    """Store readings, given by series id and in time order, as compressed blocks.

    No block crosses a UTC midnight. That bounds the search for the blocks of a range.
    """
    rows = []
    for series, series_readings in readings.items():
        day_starts = np.flatnonzero(np.diff(series_readings["time"] // DAY)) + 1
        for day in np.split(series_readings, day_starts):
            if len(day):
                start = int(day["time"][0])
                stop = int(day["time"][-1]) + 1
                rows.append({"series": series, "start": start, "stop": stop, "count": len(day), "data": pack(day)})
    if rows:
        connection.execute(insert(schema.block).values(station=station, revision=revision, imported=imported), rows)


def fetch(
    connection: Connection, station: int, clock_ranges: Mapping[int, Sequence[ClockRange]], start: int, end: int
) -> dict[int, Readings]:
    """Return the readings of `[start, end)` by series id, in time order, for each series that `clock_ranges` names.

    Of two readings with the same time, a rightly dated one wins, then a measured one over an imported one, then a
    number over a blank, and otherwise the first stored.
    """
    series = list(clock_ranges)
    measured: dict[int, list[Readings]] = {number: [] for number in series}
    imported: dict[int, list[Readings]] = {number: [] for number in series}
    blocks = select(_block.series, _block.imported, _block.revision, _block.data)
    blocks = blocks.where(*_blocks_in(station, series, start, end)).order_by(_block.revision)
    for number, from_file, revision, data in connection.execute(blocks):
        block = _within(unpack(data), start, end)
        if from_file:
            imported[number].append(block)
        else:
            flag_readings(block, revision, clock_ranges[number])
            measured[number].append(block)
    rows = fetch_array(connection, _ROWS.where(*_rows_in(station, series, start, end)), _ROW_DTYPE)
    for number, readings in _by_series(rows).items():
        measured.get(number, []).append(readings)
    return {number: _merge(measured[number] + imported[number]) for number in series}


def windows(
    connection: Connection, station: int, series: Sequence[int], start: int, end: int
) -> Iterator[tuple[int, int]]:
    """Yield time windows that together hold all readings of `[start, end)`, with about `WINDOW_READINGS` at most."""
    days = _days_with_readings(connection, station, series, start, end)
    for window in _join_sparse(days):
        pieces = math.ceil(window.readings / WINDOW_READINGS)
        step_ms = math.ceil((window.end - window.start) / pieces)
        for piece_start in range(window.start, window.end, max(step_ms, 1)):
            yield piece_start, min(piece_start + step_ms, window.end)


class _Window(NamedTuple):
    start: int
    end: int
    readings: int

    def joined(self, other: "_Window") -> "_Window":
        """Return the window that spans both, with the readings of both."""
        return _Window(min(self.start, other.start), max(self.end, other.end), self.readings + other.readings)


def _days_with_readings(
    connection: Connection, station: int, series: Sequence[int], start: int, end: int
) -> list[_Window]:
    """Return a window for each UTC day that has blocks or rows, in time order."""
    packed = _by_day(_block.start, _block.stop, func.sum(_block["count"]))
    packed = packed.where(*_blocks_in(station, series, start, end))
    recent = _by_day(_row.time, _row.time + 1, func.count())
    recent = recent.where(*_rows_in(station, series, start, end))
    days: dict[int, _Window] = {}
    for day, first, last, count in (*connection.execute(packed), *connection.execute(recent)):
        window = _Window(max(first, start), min(last, end), int(count))
        if day in days:
            window = days[day].joined(window)
        days[day] = window
    return [days[day] for day in sorted(days)]


def _join_sparse(days: list[_Window]) -> list[_Window]:
    """Join consecutive days for as long as the result stays small enough."""
    joined = days[:1]
    for day in days[1:]:
        both = joined[-1].joined(day)
        if both.readings <= WINDOW_READINGS and both.end - both.start <= _MAX_WINDOW_MS:
            joined[-1] = both
        else:
            joined.append(day)
    return joined


def _by_day(
    start: ColumnElement[int], end: ColumnElement[int], count: ColumnElement[int]
) -> Select[int, int, int, int]:
    day = ((start - EARLIEST) // DAY).label("day")
    return select(day, func.min(start), func.max(end), count).group_by("day")


def pack_oldest(connection: Connection, station: int, revision: int, before: int) -> int:
    """Move up to `WINDOW_READINGS` of the oldest rows before a time into blocks. Return how many were moved."""
    times = select(_row.time).where(_row.station == station, _row.time < before).order_by(_row.time)
    first_left_out = connection.scalar(times.offset(WINDOW_READINGS).limit(1))
    cutoff = before if first_left_out is None else first_left_out
    oldest = (_row.station == station, _row.time < cutoff)
    rows = fetch_array(connection, _ROWS.where(*oldest).order_by(_row.time), _ROW_DTYPE)
    add_blocks(connection, station, revision, _by_series(rows), imported=False)
    connection.execute(delete(schema.reading).where(*oldest))
    return len(rows)


def delete_measured(connection: Connection, station: int, before: int) -> None:
    """Delete the blocks of measured readings that end by `before`.

    Imported readings stay: withdrawing an import rebuilds the minutes around it from them.
    """
    connection.execute(delete(schema.block).where(_block.station == station, ~_block.imported, _block.stop <= before))


def _blocks_in(station: int, series: Sequence[int], start: int, end: int) -> list[ColumnElement[bool]]:
    during = [_block.start >= floor_to(int(start), DAY), _block.start < min(int(end), LATEST), _block.stop > int(start)]
    return [_block.station == station, _block.series.in_(series), *during, _NOT_WITHDRAWN]


def _rows_in(station: int, series: Sequence[int], start: int, end: int) -> list[ColumnElement[bool]]:
    return [_row.station == station, _row.time >= int(start), _row.time < int(end), _row.series.in_(series)]


def _by_series(rows: NDArray[Any]) -> dict[int, Readings]:
    order = np.argsort(rows["series"], kind="stable")
    numbers, firsts = np.unique(rows["series"][order], return_index=True)
    readings = np.empty(len(rows), READING)
    for name in READING.names or ():
        readings[name] = rows[name][order]
    return dict(zip(numbers.tolist(), np.split(readings, firsts[1:]), strict=False))


def _within(readings: Readings, start: int, end: int) -> Readings:
    first, last = np.searchsorted(readings["time"], [start, end])
    if last - first == len(readings):
        return readings
    # A copy, so that a range that only touches long blocks does not keep them all in memory.
    return readings[first:last].copy()


def _merge(parts: list[Readings]) -> Readings:
    """Join arrays of readings in time order, and keep the best of any with the same time."""
    if not parts:
        return np.empty(0, READING)
    merged = parts[0] if len(parts) == 1 else joined(parts)
    if (np.diff(merged["time"]) <= 0).any():
        is_mistimed = merged["flags"] & WRONG_TIME_FLAGS == WRONG_TIME_FLAGS
        is_imported = merged["flags"] & int(Flag.IMPORTED) != 0
        is_measured_blank = np.isnan(merged["value"]) & ~is_imported
        merged = merged.take(np.lexsort((is_measured_blank, is_imported, is_mistimed, merged["time"])))
        _, first_of_each_time = np.unique(merged["time"], return_index=True)
        merged = merged[first_of_each_time]
    return merged
