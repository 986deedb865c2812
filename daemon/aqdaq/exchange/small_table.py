"""A small table read whole, by named and typed columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol
from unicodedata import normalize

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import Block, Grid, Row, quoted, quoted_list, trim
from aqdaq.exchange.tables.grids.open import open_grid
from aqdaq.exchange.tables.headers import CLOCK_NAMES, DATE_NAMES, STAMP_NAMES, name_key
from aqdaq.exchange.tables.missing_codes import MissingCodeDetector
from aqdaq.exchange.tables.numbers import NumberReader, is_number
from aqdaq.exchange.tables.options import TableOptions
from aqdaq.exchange.tables.other_rows import OtherRows, require_no_data_above
from aqdaq.exchange.tables.table import InputTable, LeftOut, header_scorer
from aqdaq.exchange.tables.time_columns import TimeColumns
from aqdaq.exchange.tables.times import Integers, ParsedTimes, is_time
from aqdaq.exchange.tables.zone_choice import ZoneChoice
from aqdaq.exchange.tables.zones import WallClock
from aqdaq.metrology.arrays import Floats

MAX_BYTES = 2**27
MAX_ROWS = 1_000_000
_TIME_NAMES = (*sorted(STAMP_NAMES), *sorted(DATE_NAMES), *sorted(CLOCK_NAMES))


@dataclass(frozen=True)
class ColumnSpec:
    """A column to read. Names match in any letter case and spacing, and with a unit after them."""

    name: str
    kind: Literal["number", "time", "text"] = "number"
    required: bool = True
    aliases: tuple[str, ...] = ()
    gaps: bool = False  # cells may be empty, as they always may in a column that is not required
    fallback: bool = False  # failing its names, the one column of numbers that nothing else claims will do
    #: Refuse a value such as -999 that looks like a code for no data.
    refuses_missing_codes: bool = True
    #: What --column calls it in the file, in place of its usual names.
    header: str | None = None


class HeadlessLayout(Protocol):
    """A layout whose lines are known by their own cells, and which names its columns itself."""

    def is_line(self, cells: Sequence[str]) -> bool:
        """Tell whether a row is one of its lines."""

    def table(self, grid: Grid) -> InputTable:
        """Return the table that a file of such lines holds."""


@dataclass(frozen=True)
class TableSource:
    """What a small table was read from, for a caller that accounts for the rest of the file."""

    table: InputTable
    #: The rows of data, with all their columns.
    block: Block
    #: The columns of `table` that each `ColumnSpec` was found in, by its name.
    places: dict[str, list[int]]
    #: The line and the text of each note among or below the rows.
    notes: list[tuple[int, str]]
    #: The times as the file writes them, and the zone of those that state none. None if no times were read.
    stamps: ParsedTimes | None
    zone: ZoneChoice | None


@dataclass(frozen=True)
class SmallTable:
    """The columns that were found, in the file's order of rows. `notes` says what was assumed or left out."""

    path: Path
    lines: list[int]
    headers: dict[str, str]
    units: dict[str, str]
    notes: list[str]
    source: TableSource
    _numbers: dict[str, Floats] = field(default_factory=dict)
    _times: dict[str, Integers] = field(default_factory=dict)
    _texts: dict[str, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return name in self.headers

    def numbers(self, name: str) -> Floats:
        """Return a column of numbers. An empty cell is NaN, as is all of an optional column that the file lacks."""
        return self._numbers[name]

    def times(self, name: str) -> Integers:
        """Return a column of times, in milliseconds since 1970 UTC."""
        return self._times[name]

    def texts(self, name: str) -> list[str]:
        """Return a column of texts, which are all empty for an optional column that the file lacks."""
        return self._texts[name]

    def error(self, row: int, name: str, cause: str) -> InputError:
        """Build an error for a cell that the caller finds wrong. `cause` says what is wrong and what to do."""
        return InputError(
            f"{self.path}, line {self.lines[row]}, column {quoted(self.headers.get(name, name))}: {cause}"
        )


def read_columns(
    path: Path,
    columns: Sequence[ColumnSpec],
    options: TableOptions | None = None,
    offset: int = 0,
    headless: HeadlessLayout | None = None,
) -> SmallTable:
    """Read some columns of a text, JSON, XLSX or Parquet table into memory.

    Args:
        path: The file, of at most `MAX_BYTES` and `MAX_ROWS`.
        columns: The columns to find.
        options: What the user said about the file.
        offset: The UTC offset in milliseconds of times with no zone, unless the options or the header give one.
        headless: A layout with no header that the file may be in.

    Raises:
        InputError: A required column is absent, or a cell cannot be read.
    """
    options = options or TableOptions()
    table = _open_table(path, columns, options, headless)
    places = _locate(table, columns)
    left_out = LeftOut()
    other_rows = OtherRows(table, left_out)
    require_no_data_above(table, places.get("time", [0])[0])
    block = _data_rows(table, other_rows)

    times = {}
    stamps = None
    zone = None
    for column in columns:
        if column.kind == "time" and column.name in places:
            zone = ZoneChoice.of(table, table.zone(places[column.name]), options.timezone, offset)
            stamps = _read_stamps(table, block, places[column.name], options)
            times[column.name], keep = _to_utc(block, stamps, WallClock(table.grid, zone.zone, options.repeated_hour))
            if not all(keep):
                left_out.add("rows in the repeated hour", block.lines[keep.index(False)], keep.count(False))
                block = block.only(keep)
                stamps = ParsedTimes(stamps.times[keep], stamps.local[keep], stamps.unreadable[keep])
                times = {name: column_times[keep] for name, column_times in times.items()}

    found = {column: places[column.name][0] for column in columns if column.name in places}
    numeric = {column: place for column, place in found.items() if column.kind == "number"}
    numbers = {column.name: np.full(len(block), np.nan) for column in columns if column.kind == "number"}
    numbers |= _read_numbers(table, block, numeric, options)

    texts = {column.name: [""] * len(block) for column in columns if column.kind == "text"}
    for column, place in found.items():
        if column.name in texts:
            texts[column.name] = _read_texts(table, block, column, place)

    units = {column.name: table.unit(place) for column, place in found.items()}
    return SmallTable(
        path,
        lines=list(block.lines),
        headers={name: table.names[place[0]] for name, place in places.items()},
        units={name: unit for name, unit in units.items() if unit},
        notes=[f"{path}: left out {sentence}" for sentence in left_out.sentences()],
        source=TableSource(table, block, places, other_rows.notes, stamps, zone),
        _numbers=numbers,
        _times=times,
        _texts=texts,
    )


def _open_table(
    path: Path, columns: Sequence[ColumnSpec], options: TableOptions, headless: HeadlessLayout | None
) -> InputTable:
    """Open a file, and take as its header the widest of the rows with the most wanted names."""
    known = {name_key(name) for column in columns for name in _names(column)}
    count_names = header_scorer(known.__contains__)

    def score(cells: Sequence[str]) -> int:
        return len(known) if headless and headless.is_line(cells) else count_names(cells)

    grid = open_grid(path, options, score, MAX_BYTES)
    if headless and any(headless.is_line(cells) for _, cells in grid.head):
        return headless.table(grid)
    ranks = []
    for _, cells in grid.head:
        name_count = 0 if any(map(is_time, cells)) else score(cells)
        ranks.append((name_count, len(cells) if name_count else 0))
    return InputTable.under(grid, ranks.index(max(ranks)))


def _names(column: ColumnSpec) -> tuple[str, ...]:
    if column.header:
        return (column.header,)
    names = (column.name, *column.aliases)
    return names + _TIME_NAMES if column.kind == "time" else names


def _locate(table: InputTable, columns: Sequence[ColumnSpec]) -> dict[str, list[int]]:
    """Return the index in the table of each column that it has. A time may have two: a date and a time of day."""
    places = {}
    for column in columns:
        place = table.named("--column", column.header) if column.header else _usual_place(table, column)
        if place is not None:
            places[column.name] = [place]
    day = table.find(*sorted(DATE_NAMES))
    clock = table.find(*sorted(CLOCK_NAMES))
    for column in columns:
        is_free_time = column.kind == "time" and not column.header
        if is_free_time and day and clock and not any(map(is_time, table.sample(clock[0]))):
            places[column.name] = [day[0], clock[0]]
    for column in columns:
        if column.fallback and column.name not in places and not any(map(is_number, table.names)):
            candidates = _unclaimed_columns(table, places)
            if len(candidates) == 1:
                places[column.name] = candidates
    if absent := [column.name for column in columns if column.required and column.name not in places]:
        wanted = ",".join(column.name for column in columns if column.required)
        raise InputError(
            f"{table.grid.path} has no column {quoted_list(absent)}; its columns are {quoted_list(table.names)}. "
            f"Give it a header row such as: {wanted}"
        )
    return places


def _usual_place(table: InputTable, column: ColumnSpec) -> int | None:
    """Find a column by its names. A whole name comes first: `Span (measured)` and `Span (expected)` are both `Span`."""
    whole_names = set(map(name_key, table.names))
    names = _names(column)
    if column.kind != "time":
        names = tuple(sorted(names, key=lambda name: name_key(name) not in whole_names))
    return table.one(*names)


def _unclaimed_columns(table: InputTable, places: dict[str, list[int]]) -> list[int]:
    """Return the named columns that are not in `places`: those with numbers, or else all of them."""
    claimed = {index for place in places.values() for index in place}
    free = [index for index, name in enumerate(table.names) if name and index not in claimed]
    numeric = [index for index in free if any(map(is_number, table.sample(index)))]
    return numeric or free


def _data_rows(table: InputTable, other_rows: OtherRows) -> Block:
    rows: list[Row] = []
    for block in table.blocks():
        beyond = dict(block.beyond)
        for line, *cells in zip(block.lines, *block.columns, strict=True):
            if not other_rows.leave_out(line, cells):
                rows.append((line, cells + beyond.get(line, [])))
        if len(rows) > MAX_ROWS:
            raise InputError(f"{table.grid.path} has more than {MAX_ROWS:,} rows. Split it into smaller files.")
    if not rows:
        raise InputError(f"{table.grid.path} has a header but no rows. Add the data below the header.")
    return Block.of(rows, len(table.names))


def _read_stamps(table: InputTable, block: Block, place: list[int], options: TableOptions) -> ParsedTimes:
    source = TimeColumns(table, place, options.date_order)
    stamps = source.read(block)
    if stamps.unreadable.any():
        raise source.unreadable_error(block, int(np.argmax(stamps.unreadable)))
    return stamps


def _to_utc(block: Block, stamps: ParsedTimes, clock: WallClock) -> tuple[Integers, list[bool]]:
    times = stamps.times.copy()
    keep = np.ones(len(block), bool)
    local = stamps.local
    times[local], keep[local] = clock.to_utc(times[local], np.array(block.lines)[local])
    return times, keep.tolist()


def _read_numbers(
    table: InputTable, block: Block, places: dict[ColumnSpec, int], options: TableOptions
) -> dict[str, Floats]:
    reader = NumberReader(table.grid, options)
    reader.detect_decimal_mark({table.names[place]: block.columns[place] for place in places.values()}, block.lines)
    numbers = {}
    for column, place in places.items():
        name = table.names[place]
        values = reader.read(block.columns[place], block.lines, name)
        numbers[column.name] = values
        if column.required and not column.gaps and np.isnan(values).any():
            row = int(np.argmax(np.isnan(values)))
            cell = trim(block.columns[place][row])
            cause = f"{quoted(cell)} is not a value" if cell else "the cell is empty"
            raise table.grid.error(block.lines[row], f"{cause}. Enter the number, or remove the row.", name)
        if column.refuses_missing_codes:
            detector = MissingCodeDetector(table.grid, name, options)
            detector.add(values, block.lines)
            detector.check()
    return numbers


def _read_texts(table: InputTable, block: Block, column: ColumnSpec, place: int) -> list[str]:
    texts = [normalize("NFC", trim(cell)) for cell in block.columns[place]]
    for line, text in zip(block.lines, texts, strict=True):
        if not text and column.required and not column.gaps:
            raise table.grid.error(line, "the cell is empty. Fill it in, or remove the row.", table.names[place])
        if table.grid.guessed_encoding and not text.isascii():
            cause = f"the file is not UTF-8, so {quoted(text)} may be misread."
            raise table.grid.error(line, f"{cause} Name its code page, such as --encoding cp1252.", table.names[place])
    return texts
