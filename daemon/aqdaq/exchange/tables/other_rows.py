"""The rows of a table that are not its data. They are counted, and refused if they change what the data mean."""

import re
from collections.abc import Callable, Sequence

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import Row, quoted, trim
from aqdaq.exchange.tables.headers import TIME_NAMES, keys, name_key, read_unit, split_unit, units_in
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.table import EMPTY_ROW, REPEATED_HEADER, InputTable, LeftOut, is_data
from aqdaq.exchange.tables.times import is_clock, is_time

_SITE_TITLE = re.compile(r"\W*(?:site|station|location|messstelle|станция)(?: name| id| code)?\s*[:=]\W*(.+)")
_MAX_NOTES = 100


class OtherRows:
    """Sorts out the headers, totals and notes among a table's rows, which must be given in order."""

    def __init__(
        self, table: InputTable, left_out: LeftOut, substance_named: Callable[[str], object] = lambda name: None
    ) -> None:
        """Count in `left_out`. `substance_named` returns the substance that a name stands for, or None."""
        self._substance_named = substance_named
        self._table = table
        self._left_out = left_out
        self._last_header_line = -1
        #: The line of the first row that starts another table, and how that differs.
        self._second_header: tuple[int, str] | None = None
        self._line_by_note: dict[str, int] = {}

    @property
    def notes(self) -> list[tuple[int, str]]:
        """List the line and the text of each note that was left out, as it may state a unit or a zone."""
        return [(line, text) for text, line in self._line_by_note.items()]

    def leave_out(self, line: int, row: Sequence[str]) -> bool:
        """Count a row as left out, if it is no data. Return whether it was.

        Raises:
            InputError: The row is data of another table, as `require_first_table` says.
        """
        cells = [trim(cell) for cell in row]
        reason = self._table.why_not_data(cells)
        has_data = is_data(cells)
        if not has_data and is_data(_split_anew(cells)):
            self.require_first_table(line)
        if reason == REPEATED_HEADER:
            self._last_header_line = line
        elif reason != EMPTY_ROW and not has_data:
            self._second_header = self._second_header or self._start_of_other_table(line, cells)
            if len(self._line_by_note) < _MAX_NOTES:
                self._line_by_note.setdefault(": ".join(filter(None, cells))[:300], line)
        elif reason is None:
            self.require_first_table(line)
        if reason:
            self._left_out.add(reason, line)
        return reason is not None

    def require_first_table(self, line: int) -> None:
        """Raise `InputError` if the data on `line` follow a header with other columns or units, or of another site."""
        if self._second_header and line > self._second_header[0]:
            raise second_header_error(self._table, *self._second_header)

    def _start_of_other_table(self, line: int, cells: list[str]) -> tuple[int, str] | None:
        """Return the line on which another table starts and how it differs, if this row of words shows one."""
        table = self._table
        if _resembles_header(cells, table.names):
            return line, "other columns or units"
        if _resembles_header(_split_anew(cells), table.names):
            return line, "another separator"
        if renamed := self._renamed_column(cells):
            return line, renamed
        follows_header = line == self._last_header_line + 1
        if follows_header and any(_filled(cells) == _filled(row) for row in table.subheaders):
            return line - 1, "another row of units"
        for column, cell in enumerate(cells):
            unit = read_unit(cell)
            if unit and unit != read_unit(table.unit(column)) and any(map(is_number, table.sample(column))):
                return line - 1 if follows_header else line, f"{quoted(table.label(column))} in {unit}"
        if site := _site_in(cells):
            titled = [_site_in(title) for _, title in table.titles]
            if any(titled) and site not in titled:
                return line, "another site"
        return None

    def _renamed_column(self, cells: list[str]) -> str | None:
        """Say how a row differs, if it is a header in other words that gives a column of numbers another meaning."""
        table = self._table
        has_time_name = any(keys(cell).without_unit in TIME_NAMES for cell in cells)
        for column, (cell, name) in enumerate(zip(cells, table.names, strict=False)):
            if not cell or not any(map(is_number, table.sample(column))):
                continue
            new_name, new_remark = split_unit(cell)
            old_substance = self._substance_named(split_unit(name)[0])
            new_substance = self._substance_named(new_name)
            is_name = has_time_name or new_substance is not None
            if is_name and old_substance != new_substance:
                return f"{quoted(cell)} in place of {quoted(name)}"
            if is_name and read_unit(new_remark) not in (None, read_unit(table.unit(column))):
                return f"{quoted(table.label(column))} in {read_unit(new_remark)}"
        return None


def _split_anew(cells: list[str]) -> list[str]:
    """Split a row that is one cell by the usual separators, as it may be of a file that has another."""
    if not cells or any(cells[1:]) or cells[0].startswith("#"):
        return cells
    separator = next((sign for sign in "\t;|," if sign in cells[0]), ",")
    return [cell.strip('" ') for cell in cells[0].split(separator)]


def second_header_error(table: InputTable, line: int, difference: str) -> InputError:
    """Build the error for a header on `line` that differs from the first, as with "other columns"."""
    cause = f"a second header starts here, with {difference}."
    return table.grid.error(line, f"{cause} Split the file at this line, and import each part.")


def require_no_data_above(table: InputTable, time_column: int) -> None:
    """Raise `InputError` if `data_above_header` finds any rows."""
    if rows := data_above_header(table, time_column):
        first_line, _ = rows[0]
        raise second_header_error(table, table.header_line, f"other columns than the rows from line {first_line}")


def data_above_header(table: InputTable, time_column: int) -> list[Row]:
    """Return the rows of data that are above the header, as when the first of two joined files is narrower."""
    timed = []
    is_below_other_header = False
    for line, title in table.titles:
        cells = _split_anew(title) if is_below_other_header else title
        if not is_data(cells):
            names = _split_anew(title)
            is_below_other_header |= _resembles_header(names, table.names) and _shares_a_value(names, table.names)
            continue
        is_row_of_other_table = is_below_other_header and (is_number(cells[0]) or any(map(is_time, cells)))
        if is_row_of_other_table or _is_timed_reading(cells, time_column):
            timed.append((line, cells))
    return timed


def _is_timed_reading(cells: list[str], time_column: int) -> bool:
    """Tell a reading from a title that has a date and a number, as one that gives a site's start and latitude has."""
    if time_column >= len(cells) or not is_time(cells[time_column]) or cells[0].startswith("#"):
        return False
    has_clock = ":" in cells[time_column] or any(map(is_clock, cells))
    return has_clock and any(map(is_number, cells))


def _resembles_header(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Tell whether a row of words has several cells, among them a time's name or most of the header's names."""
    own = {keys(cell).without_unit for cell in cells} - {""}
    header = {keys(name).without_unit for name in names} - {""}
    if own & header & TIME_NAMES:
        return len(own) > 1
    return bool(own) and (own == header or len(own & header) > max(len(header) // 2, 1))


def _shares_a_value(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Tell an earlier header from a title such as `Date, Operator`: it has a unit, or two of the header's names."""
    shared = {keys(cell).without_unit for cell in cells} & {keys(name).without_unit for name in names}
    return len(shared - {""}) > 1 or any(map(units_in, cells))


def _filled(cells: Sequence[str]) -> list[int]:
    return [column for column, cell in enumerate(cells) if cell]


def _site_in(cells: Sequence[str]) -> str:
    match = _SITE_TITLE.fullmatch(":".join(filter(None, cells))[:300].lower())
    return name_key(match[1]) if match else ""
