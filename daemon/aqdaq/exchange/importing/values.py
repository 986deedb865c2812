"""Turns one column's cells into a channel's values and flags."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, ColumnRoles, ValueColumn
from aqdaq.exchange.importing.matching import ChannelMatcher
from aqdaq.exchange.importing.summary import ImportSummary
from aqdaq.exchange.tables.grids.grid import Block, quoted, trim
from aqdaq.exchange.tables.headers import split_unit, units_in
from aqdaq.exchange.tables.missing_codes import MissingCodeDetector
from aqdaq.exchange.tables.numbers import NumberReader
from aqdaq.exchange.tables.table import InputTable
from aqdaq.exchange.tables.times import Integers
from aqdaq.flags import NOT_COUNTED
from aqdaq.metrology.arrays import Floats

Meaning = TypeVar("Meaning")


class ValueReader:
    """Reads the values of one file, a block at a time, and notes their units in the summary."""

    def __init__(self, roles: ColumnRoles, matcher: ChannelMatcher, summary: ImportSummary) -> None:
        self._roles = roles
        self._table = roles.table
        self._matcher = matcher
        self._options = matcher.options
        self._summary = summary
        settings = replace(self._options.table, missing=self._options.table.missing + roles.missing)
        self.numbers = NumberReader(self._table.grid, settings)
        self._detectors: dict[str, MissingCodeDetector] = {}

    def read(self, block: Block, channel: str, source: ValueColumn) -> tuple[Floats, Integers]:
        """Return one channel's values, in the channel's unit, and their flags."""
        name = self._table.names[source.column]
        cells = block.columns[source.column]
        values = self.numbers.read(cells, block.lines, name)
        flags = np.zeros(len(block), np.int64)
        for codes in filter(None, (source.flags, *source.statuses)):
            # NO_READING has every bit set, so it outlasts the other columns' flags.
            flags |= np.array(decode(self._table, block, codes.columns, codes.meaning), np.int64)
        gaps = np.flatnonzero(np.isnan(values))
        flags[gaps] |= self.numbers.causes([cells[row] for row in gaps.tolist()])
        valid = (flags != NO_READING) & (flags & NOT_COUNTED == 0)
        flags[valid & np.isnan(values)] = NO_READING
        if not self._roles.exact:
            if channel not in self._detectors:
                self._detectors[channel] = MissingCodeDetector(self._table.grid, name, self._options.table)
            self._detectors[channel].add(np.where(valid, values, np.nan), block.lines)
        return self._in_own_unit(block, channel, source, values), flags

    def unit_distances(self, block: Block, channel: str, source: ValueColumn) -> Integers:
        """Rate how far the unit of each of a long table's rows is from the channel's, as `unit_distance` does."""

        def distance(stated: str) -> int:
            return self._matcher.unit_distance(channel, self._roles.read_unit(stated or source.unit).name)

        if source.unit_column is not None:
            return np.array(decode(self._table, block, [source.unit_column], distance), np.int64)
        columns = [self._roles.substance or 0]
        return np.array(decode(self._table, block, columns, lambda name: distance(_unit_in_name(name))), np.int64)

    def check(self) -> None:
        """Raise `InputError` if a value that was read is probably a code for no data."""
        for detector in self._detectors.values():
            detector.check()

    def _in_own_unit(self, block: Block, channel: str, source: ValueColumn, values: Floats) -> Floats:
        """Convert values to the channel's unit, from that of the header, of the substance's name or of each row."""

        def factor(stated: str) -> float:
            origin, number = self._matcher.unit(channel, self._roles.read_unit(stated or source.unit))
            self._summary.channels[channel].units[origin] = None
            return number

        if source.unit_column is None and self._roles.substance is not None:
            values *= decode(self._table, block, [self._roles.substance], lambda name: factor(_unit_in_name(name)))
            return values
        if source.unit_column is None:
            try:
                return values * factor("")
            except InputError as error:
                raise InputError(
                    f"{self._table.grid.path}, column {quoted(self._table.names[source.column])}: {error}"
                ) from None
        rows = np.flatnonzero(~np.isnan(values))
        stated = Block(block.lines, [block.columns[source.unit_column]]).at(rows.tolist())
        units = stated.columns[0]
        has_default = source.unit or "" in self._options.unit or channel in self._options.unit
        if not has_default and any(units) and "" in units:
            line = stated.lines[units.index("")]
            raise self._table.grid.error(line, "this value has no unit, as others do. Fill it in, or add --unit.")
        values[rows] *= decode(self._table, stated, [0], factor, self._table.names[source.unit_column])
        return values


def _unit_in_name(substance: str) -> str:
    """Return the unit in a name such as `NO2 (ppb)`, which a wide table that was melted keeps."""
    return split_unit(substance)[1] if units_in(substance) else ""


def decode(
    table: InputTable, block: Block, columns: Sequence[int], meaning: Callable[..., Meaning], name: str = ""
) -> list[Meaning]:
    """Apply `meaning` to each row's cells in `columns`, calling it once for each different set of cells.

    An `InputError` of `meaning` gets the line, and the column's `name`, which by default is that of the first.
    """
    rows = list(zip(*(block.columns[n] for n in columns), strict=True))
    known = {}
    for cells in dict.fromkeys(rows):
        try:
            known[cells] = meaning(*map(trim, cells))
        except InputError as error:
            line = block.lines[rows.index(cells)]
            raise table.grid.error(line, str(error), name or table.names[columns[0]]) from None
    return list(map(known.__getitem__, rows))
