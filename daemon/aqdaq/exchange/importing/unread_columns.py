"""Watches the columns that an import does not read, for anything that could change a value."""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.status_columns import is_subject_of, subject_of_status
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import Block, Row, quoted, trim
from aqdaq.exchange.tables.headers import CLOCK_NAMES, keys, name_words, read_unit
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.status_words import flags_of_word, is_voiding, status_code
from aqdaq.exchange.tables.times import Integers, TimeReader, is_clock
from aqdaq.exchange.tables.zone_choice import ZoneChoice, zone_columns
from aqdaq.timebase import DAY, HOUR, MINUTE

# The status of one of these says nothing of a gas. Nor is a count of valid readings, or a quality index, a status.
_OTHER_SUBJECT = re.compile(
    r"air|.*(door|gps|batt|wind|weather|rain|temp|modem|wifi|site|station|index|level|count|hours|minutes|percent).*|[ns]"
)
# Names that often, but not always, are those of a status.
_HINTS_AT_STATUS = re.compile(
    r"(is|in)?(excluded?|cal|calib|calibration|maintenance|error|fault|null|estado|stato|etat|mode)(code|mode|active)?"
    r"|(is)?(ok|good|bad|used?|usable|keep|reject(ed)?|discard(ed)?|void(ed)?)(data|value)?|qf|dq"
    r"|(data)?qualifiers?(codes?|\d\d?)?"
    r"|(code)?(qualite|qualitat|qualita|calidad|qualidade|kwaliteit|kvalitet|kvalita|laatu|jakosc|качество)(scode)?"
    r"|geldig(heid)?|giltig|gyldig|waznosc|platnost|kennung|достоверность|有效性?|有効|状态|狀態"
)
# The same after the name of some values, as in `NO2_F`.
_STATUS_SUFFIXES = frozenset({"f", "fl", "flg", "q", "qf", "dq", "qualifier", "qualifiers"})
_QUARTER_HOUR = 15 * MINUTE


class _Remark(NamedTuple):
    """A column that says what kind of number a value is. `doubtful` matches the cells that aqdaq cannot follow."""

    names: str
    doubtful: str
    cause_and_fix: str
    harmless_if: str


_MULTIPLIER = _Remark(
    "multiplier|scalefactor|scalingfactor",
    r"^(?!1$)[-+]?[\d.,]*\d",
    "aqdaq does not multiply values by {}. Multiply them in the file",
    "they need no multiplier",
)
_STATISTIC = _Remark(
    "statistics?|stat|aggregation",
    r"^(max|min|maximum|minimum|std|stddev|sd|percentile|count)\b",
    "{} is not a mean. Remove such rows",
    "their values are means",
)
_AVERAGING_TIME = _Remark(
    "(sample)?duration|(averaging|avg|aggregation)(time|period|interval|type)?|aggtype",
    r"(?<![\d.])([2-9]|[1-9]\d) ?-?(h|hrs?|hours?)\b|\b(day|daily|week|month|year|annual)",
    "{} seems to be longer than an hour, the most that can be imported. Remove such rows",
    "their values are of an hour or less",
)


class UnreadColumns:
    """Stops an import at a cell that says that a value is not valid, or is in another zone, scale or interval."""

    def __init__(self, roles: ColumnRoles, read: Collection[int], zone: ZoneChoice) -> None:
        """Watch all but the columns that are `read`, and those that the layout or --ignore-column has settled."""
        table = roles.table
        self._table = table
        self._zone = zone
        statuses = {column for value in roles.values for column in value.detail_columns}
        known = {*read, *statuses, *roles.settled_columns}
        unread = [column for column in range(len(table.names)) if column not in known]
        names = {column: keys(table.names[column]).without_unit for column in unread}
        self._texts = [column for column in unread if self._holds_text(column)]
        # A column of offsets beside times that name their zone is about the site, and not about the times.
        self._zones = [] if table.own_zone(roles.time) else [n for n in zone_columns(table) if n in unread]
        self._clocks = [column for column in unread if self._is_zoned_clock(column)]
        kinds = [_MULTIPLIER, _STATISTIC]
        if not (roles.end or roles.duration):
            kinds.append(_AVERAGING_TIME)
        self._remarks = [(n, kind) for n in unread for kind in kinds if re.fullmatch(kind.names, names[n])]
        self._first_statuses: dict[int, str | None] = {}
        if not any(value.flags for value in roles.values):
            self._first_statuses = {column: None for column in unread if self._may_be_status(column, read)}
            self._first_statuses |= {column: None for column in unread if self._is_companion(column, read)}
        self._unnamed = {column for column in unread if not table.names[column]}
        self._ignores_cells_beyond = len(table.names) in roles.ignored
        #: The columns with no name that hold anything.
        self.filled_unnamed: set[int] = set()

    def _holds_text(self, column: int) -> bool:
        """Tell a column of remarks from one of another substance's values, which may have words such as `Calib`."""
        name = self._table.names[column]
        names_substance = any(map(substance_named, (keys(name).without_unit, *name_words(name))))
        if names_substance or read_unit(self._table.unit(column)):
            return False
        subject = subject_of_status(self._table, column)
        return not _OTHER_SUBJECT.fullmatch(subject or "") and not any(map(is_number, self._table.sample(column)))

    def _may_be_status(self, column: int, read: Collection[int]) -> bool:
        if _HINTS_AT_STATUS.fullmatch(keys(self._table.names[column]).whole) or self._has_status_suffix(column, read):
            return not any("." in cell.removesuffix(".0") for cell in self._table.sample(column))
        subject = subject_of_status(self._table, column)
        if subject is None or _OTHER_SUBJECT.fullmatch(subject) or substance_named(subject):
            return False
        return all(subject not in keys(name) for name in self._table.names if name)

    def _has_status_suffix(self, column: int, read: Collection[int]) -> bool:
        words = name_words(self._table.names[column])
        if len(words) < 2 or words[-1] not in _STATUS_SUFFIXES:
            return False
        return any(is_subject_of("".join(words[:-1]), self._table.names[other]) for other in read)

    def _is_companion(self, column: int, read: Collection[int]) -> bool:
        """Tell whether a column of letters follows values that are read, and has their name and a letter: `CE b`."""
        if column - 1 not in read:
            return False
        has_their_name = re.fullmatch(rf"{re.escape(self._table.names[column - 1])}[ _.]\w", self._table.names[column])
        return bool(has_their_name) and not any(map(is_number, self._table.sample(column)))

    def _is_zoned_clock(self, column: int) -> bool:
        cells = self._table.sample(column)
        is_time_name = not CLOCK_NAMES.isdisjoint(name_words(self._table.names[column]))
        zone = self._table.own_zone([column]) if is_time_name else None
        return bool(zone and zone.utcoffset(None) is not None and cells and is_clock(cells[0]))

    def check(self, block: Block) -> None:
        """Raise `InputError` if an unread cell of these rows, which are being imported, could change their values."""
        for column in self._texts:
            self._check_words(block, column)
        for column in self._first_statuses:
            self._check_status(block, column)
        for column, kind in self._remarks:
            for line, cell in _distinct(block, column):
                if re.search(kind.doubtful, status_code(cell[:100])):
                    raise self._error(line, column, kind.cause_and_fix.format(quoted(cell)), kind.harmless_if)
        for column in self._unnamed - self.filled_unnamed:
            if any(trim(cell).strip(",;") for cell in set(block.columns[column])):
                self.filled_unnamed.add(column)

    def check_cells_beyond(self, beyond: Sequence[Row]) -> None:
        """Raise `InputError` if a cell to the right of the header's last column says that its row is not valid."""
        for line, cells in beyond:
            for cell in cells:
                if is_voiding(cell) and not self._ignores_cells_beyond:
                    raise self._table.grid.error(
                        line,
                        f"{quoted(cell)} stands in a column that the header does not name. Name that column `status`, "
                        f"or add --ignore-column {len(self._table.names) + 1} if it does not say what is valid.",
                    )

    def check_zones(self, block: Block, wall_times: Integers) -> None:
        """Raise `InputError` if these rows, whose times state no zone, show another zone than they are read in."""
        if self._zone.origin == "--timezone":
            return
        for column in self._zones:
            for line, cell in _distinct(block, column):
                self._zone.require_same(cell, line, self._table.names[column])
        own_offset = self._zone.zone.utcoffset(None)
        if own_offset is not None:
            for column in self._clocks:
                self._check_clock(block, column, wall_times, own_offset // timedelta(milliseconds=1))

    def _check_clock(self, block: Block, column: int, wall_times: Integers, own_offset_ms: int) -> None:
        """Compare the rows' times with a column such as `Time GMT`, which has no date of its own."""
        zone = self._table.own_zone([column])
        zone_offset = (zone and zone.utcoffset(None)) or timedelta()
        reader = TimeReader(self._table.grid, "ymd", list)
        clocks = reader.read(["2000-01-01"] * len(block), block.lines, block.columns[column])
        offsets_ms = wall_times - clocks.times + zone_offset // timedelta(milliseconds=1)
        offsets_ms = (offsets_ms + 11 * HOUR + _QUARTER_HOUR // 2) % DAY // _QUARTER_HOUR * _QUARTER_HOUR - 11 * HOUR
        differs = clocks.local & ~clocks.unreadable & ((offsets_ms - own_offset_ms) % DAY != 0)
        if differs.any():
            row = int(np.argmax(differs))
            raise self._zone.contradiction(block.lines[row], self._table.names[column], int(offsets_ms[row]))

    def _check_words(self, block: Block, column: int) -> None:
        voiding = [cell for cell in set(block.columns[column]) if is_voiding(cell)]
        if voiding:
            row = min(map(block.columns[column].index, voiding))
            cause = f"{quoted(trim(block.columns[column][row]))} may mean that the row's values are not valid"
            raise self._status_error(block.lines[row], column, cause)

    def _check_status(self, block: Block, column: int) -> None:
        for line, cell in _distinct(block, column):
            code = "valid" if flags_of_word(cell) == 0 else status_code(cell)
            first = self._first_statuses[column]
            if first is None:
                self._first_statuses[column] = code
            elif code != first:
                raise self._status_error(line, column, f"this seems to be a status, and it changes to {quoted(cell)}")

    def _status_error(self, line: int, column: int, cause: str) -> InputError:
        name = shlex.quote(self._table.option_name(column))
        return self._error(line, column, f"{cause}. Add --status-column {name} to follow it", "it changes nothing")

    def _error(self, line: int, column: int, cause_and_fix: str, harmless_if: str) -> InputError:
        name = shlex.quote(self._table.option_name(column))
        message = f"{cause_and_fix}, or add --ignore-column {name} if {harmless_if}."
        return self._table.grid.error(line, message, self._table.label(column))


def _distinct(block: Block, column: int) -> Iterator[tuple[int, str]]:
    """Yield each different cell of a column, trimmed, with the first line that has it."""
    first_lines: dict[str, int] = {}
    cells: Sequence[str] = block.columns[column]
    for line, cell in zip(block.lines, cells, strict=True):
        first_lines.setdefault(cell, line)
    for cell, line in first_lines.items():
        yield line, trim(cell)
