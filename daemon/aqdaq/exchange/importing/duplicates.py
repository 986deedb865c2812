"""Keeps one reading of a channel for each time."""

import shlex
from dataclasses import dataclass

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.import_options import Duplicates
from aqdaq.exchange.tables.grids.grid import quoted, trim
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.times import Booleans, Integers, is_clock, is_time
from aqdaq.flags import NOT_COUNTED
from aqdaq.metrology.averaging import Readings
from aqdaq.timebase import DAY, HOUR, format_duration, format_time

#: Clocks are put back before this time of day.
_LATEST_CLOCK_CHANGE_MS = 5 * HOUR
#: One series in two units differs by at most this share on average, through rounding and reference temperatures.
_UNITS_MAY_DIFFER = 0.25


@dataclass(frozen=True)
class DuplicateFinder:
    """Finds the readings that share a time, and follows --duplicates where they differ."""

    roles: ColumnRoles
    choice: Duplicates | None
    utc_offset: int
    #: Whether the times were read at one offset all year, though the file does not say so.
    assumes_offset: bool

    def surplus(
        self, channel: str, readings: Readings, lines: Integers, unit_distances: Integers
    ) -> dict[str, Booleans]:
        """Mark the readings to leave out, by reason. They are in order of time, and each is marked at most once.

        Raises:
            InputError: Two readings in one unit differ, and --duplicates does not say which to take.
        """
        is_first = np.concatenate(([True], np.diff(readings["time"]) != 0))[: len(readings)]
        if is_first.all():
            return {}
        in_other_unit = np.zeros(len(readings), bool)
        if self.choice is None:
            in_other_unit = _in_other_unit(readings, is_first, unit_distances)
        rest = np.flatnonzero(~in_other_unit)
        repeated = np.zeros(len(readings), bool)
        disputed = np.zeros(len(readings), bool)
        repeated[rest], disputed[rest] = self._in_one_unit(channel, readings[rest], lines[rest])
        return {
            "that are also given in another unit": in_other_unit,
            "that are given twice": repeated,
            "that differ from another for the same time": disputed,
        }

    def _in_one_unit(self, channel: str, readings: Readings, lines: Integers) -> tuple[Booleans, Booleans]:
        """Mark the readings to leave out as mere repeats, and those to leave out because they differ."""
        again = np.concatenate(([False], np.diff(readings["time"]) == 0))
        value = readings["value"]
        before = np.roll(readings, 1)
        same = (value == before["value"]) | (np.isnan(value) & np.isnan(before["value"]))
        differs = again & ~(same & (readings["flags"] == before["flags"]))
        if differs.any() and self.choice is None:
            row = int(np.argmax(differs))
            raise self._error(channel, readings[row - 1 : row + 1], int(lines[row - 1]), int(lines[row]))
        keep = ~np.roll(again, -1) if self.choice == "last" else ~again
        disputed = np.isin(readings["time"], readings["time"][differs])
        if self.choice == "skip":
            keep &= ~disputed
        return ~keep & ~disputed, ~keep & disputed

    def _error(self, channel: str, pair: Readings, first_line: int, second_line: int) -> InputError:
        first, second = map(_describe, pair)
        time, _, _, interval_ms = pair[1].tolist()
        is_at_night = (time + self.utc_offset + 2 * HOUR) % DAY < _LATEST_CLOCK_CHANGE_MS + 2 * HOUR
        if interval_ms != pair["interval"][0]:
            fix = f"Take the rows of one length, such as --interval {format_duration(interval_ms)}, or choose"
        elif site_option := self._site_option(first_line, second_line):
            fix = f"{site_option}. Otherwise choose"
        elif self.assumes_offset and is_at_night:
            fix = "If the file is in local time with daylight saving, add --timezone, such as Europe/Berlin."
            fix += " Otherwise choose"
        else:
            fix = "Choose"
        return self.roles.table.grid.error(
            second_line,
            f"{channel} has two values for {format_time(time, self.utc_offset)}: {second} here, and {first} on line "
            f"{first_line}. {fix} with --duplicates first, last or skip.",
        )

    def _site_option(self, first_line: int, second_line: int) -> str:
        """Suggest the options that select one of two rows by an unread column that tells them apart, if any does."""
        table = self.roles.table
        rows = {}
        for block in table.blocks():
            for line in {first_line, second_line}.intersection(block.lines):
                rows[line] = [trim(cell) for cell in block.row(block.lines.index(line))]
            if second_line in rows and first_line in rows:
                break
        read = {*self.roles.row_columns, *(column for value in self.roles.values for column in value.detail_columns)}
        if self.roles.substance is not None:
            read.add(self.roles.values[0].column)
        differing = [
            column
            for column, (first, second) in enumerate(zip(rows[first_line], rows[second_line], strict=True))
            if first and second and first != second and column not in read and self._may_name_sites(column)
        ]
        if not differing:
            return ""
        column = min(differing, key=lambda column: is_number(rows[first_line][column]))
        name = shlex.quote(table.option_name(column))
        site = shlex.quote(rows[first_line][column])
        return (
            f"The rows differ in {quoted(table.label(column))}: if that names a site or a series, "
            f"choose one, as with --site-column {name} --site {site}"
        )

    def _may_name_sites(self, column: int) -> bool:
        """Tell whether a column holds words, or whole numbers under a name that says that they are identifiers."""
        table = self.roles.table
        cells = table.sample(column)
        if any(is_time(cell) or is_clock(cell) for cell in cells[:5]):
            return False
        if not any(map(is_number, cells)):
            return True
        is_identifier = table.names[column].lower().endswith(("id", "code", "serial", "sensor", "device"))
        return is_identifier and all(cell.isdecimal() for cell in cells)


def _in_other_unit(readings: Readings, is_first: Booleans, unit_distances: Integers) -> Booleans:
    """Mark the readings that say again, in a unit further from the channel's, what another says of their time."""
    time_index = np.cumsum(is_first) - 1
    nearest = np.lexsort((unit_distances, time_index))[is_first][time_index]
    is_invalid = readings["flags"] & NOT_COUNTED != 0
    is_twin = (unit_distances > unit_distances[nearest]) & (is_invalid == is_invalid[nearest])
    compared = is_twin & ~is_invalid
    values = readings["value"][compared]
    others = readings["value"][nearest][compared]
    agree = np.abs(values - others).sum() <= _UNITS_MAY_DIFFER * np.maximum(np.abs(values), np.abs(others)).sum()
    return is_twin if agree else np.zeros(len(readings), bool)


def _describe(reading: Readings) -> str:
    if np.isnan(reading["value"]):
        return "invalid"
    text = f"{reading['value']:.7g}"
    return f"{text} (invalid)" if reading["flags"] & NOT_COUNTED else text
