"""The columns of a table that together give each row's time."""

import re
from collections.abc import Iterator, Sequence

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import Block, quoted, trim
from aqdaq.exchange.tables.options import DateOrder
from aqdaq.exchange.tables.table import ZONE_NAMES, InputTable
from aqdaq.exchange.tables.times import ZONE_HOURS, ParsedTimes, TimeReader, is_time

_PERIOD = re.compile(r"\d\d?:\d\d ?[-–] ?(\d\d?:\d\d)")


class TimeColumns:
    """A time that is in one column, in a date and a time of day, or in year, month, day, hour and minute."""

    def __init__(self, table: InputTable, columns: Sequence[int], order: DateOrder | None) -> None:
        self._table = table
        self.columns = list(columns)
        self.reader = TimeReader(table.grid, order, self._all_dates)
        self.name = " + ".join(table.names[column] or f"column {column + 1}" for column in columns)
        self._gives_periods = len(columns) == 2 and _are_periods(table.sample(columns[1]))
        #: The column that gives each row's zone as an abbreviation, if there is one.
        self.zone_column = next(filter(self._completes_the_time, table.find(*ZONE_NAMES)), None)

    def _completes_the_time(self, column: int) -> bool:
        """Tell whether a column has abbreviations such as CET and CEST, for times that state no zone."""
        first = [cell for n in (*self.columns, column) for cell in self._table.sample(n)[:1]]
        is_zone = bool(first) and first[-1].lower() in ZONE_HOURS and first[-1].upper() != "UTC"
        return is_zone and not self._table.own_zone(self.columns) and is_time(" ".join(first))

    def read(self, block: Block) -> ParsedTimes:
        """Parse the time of each row of a block."""
        cells = [block.columns[n] for n in self.columns]
        if self._gives_periods:
            cells[1] = [re.split("[-–]", cell)[0] for cell in cells[1]]
        if self.zone_column is not None:
            zones = block.columns[self.zone_column]
            cells[-1] = [f"{trim(cell)} {trim(zone)}" for cell, zone in zip(cells[-1], zones, strict=True)]
        if len(cells) < 3:
            return self.reader.read(cells[0], block.lines, *cells[1:])
        rows = ([trim(cell).removesuffix(".0") for cell in row] for row in zip(*cells, strict=True))
        return self.reader.read([f"{'-'.join(row[:3])} {':'.join(row[3:])}" for row in rows], block.lines)

    def text(self, block: Block, row: int) -> str:
        """Return a row's time as the file writes it."""
        return " ".join(trim(block.columns[n][row]) for n in self.columns).strip()

    def unreadable_error(self, block: Block, row: int, other_fix: str = "") -> InputError:
        """Build the error for a row whose time cannot be read. `other_fix` is added to the advice."""
        cause = "the row has no time"
        if text := self.text(block, row):
            cause = f"{quoted(text)} is not a time that aqdaq can read, in the years 1900 to 2199"
            if self.reader.order:
                cause += f", with dates in the order {self.reader.order}"
        message = f"{cause}. Write it as 2026-01-31 14:30{other_fix}."
        return self._table.grid.error(block.lines[row], message, self.name)

    def _all_dates(self) -> Iterator[str]:
        for block in self._table.blocks():
            yield from block.columns[self.columns[0]]


def _are_periods(cells: list[str]) -> bool:
    """Tell the hour `01:00-02:00` from a time with an offset: what follows its dash changes from row to row."""
    ends = {period[1] for period in map(_PERIOD.fullmatch, cells) if period}
    return len(cells) > 1 and len(ends) >= min(len(cells), 3)
