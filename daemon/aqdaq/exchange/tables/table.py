"""A grid with its header found: named columns, their units, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from functools import cached_property
from itertools import filterfalse, takewhile

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import MAX_COLUMNS, Block, Grid, HeaderScore, Row, quoted, quoted_list, trim
from aqdaq.exchange.tables.headers import keys, name_key, read_unit, split_unit, units_in
from aqdaq.exchange.tables.numbers import is_missing, is_number
from aqdaq.exchange.tables.times import is_time
from aqdaq.exchange.tables.zones import zone_in

_SUMMARY = re.compile(
    r"(grand)?totals?|sum(me)?|mean|average|avg|median|min(imum)?|max(imum)?|count|num|std(dev)?|mittel(wert)?"
    r"|(min|max)(date|time)|data(capture|percent)?|итого"
)
_NUMBER_LIKE = re.compile(r"(?!1/)[-+.,]?\d")
# A comment starts with #, unless that is a spreadsheet's error value such as #N/A.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|```")
_ZONE_TITLE = re.compile(r"\b(?:time ?zone|zeitzone|zeitangaben?|(?:all )?times(?: are)? in|all (?:times|data))\W+(.*)")
ZONE_NAMES = ("timezone", "tz", "zeitzone")
#: The reason for leaving out an empty row. It is the only one that the user is not told.
EMPTY_ROW = "empty rows"
REPEATED_HEADER = "rows that repeat the header"
NOTE_ROW = "rows of notes"


def header_scorer(is_known: Callable[[str], bool]) -> HeaderScore:
    """Return a function that rates a row by how many different known names it holds."""

    def has_known_name(cell: str) -> bool:
        return any(is_known(key) for key in keys(cell) if key)

    def score(cells: Sequence[str]) -> int:
        return len({name_key(cell) for cell in cells[:MAX_COLUMNS] if has_known_name(cell)})

    return score


def is_data(cells: Sequence[str]) -> bool:
    """Tell whether a row holds a number or a time."""
    return any(map(is_number, cells)) or any(map(is_time, cells))


def _is_row_of_units(cells: Sequence[str]) -> bool:
    return any(map(read_unit, cells)) and not any(map(_NUMBER_LIKE.match, cells))


def _subheader_rows(below_header: list[Row]) -> list[Row]:
    """Return the rows between a header and its data, such as a row of units."""
    candidates = list(takewhile(lambda row: not is_data(row[1]), below_header[:8]))
    # A cell that starts with a digit may be damaged data, unless a row of units is still to come.
    words_only = takewhile(lambda row: not any(map(_NUMBER_LIKE.match, row[1])), candidates[:3])
    count = len(list(words_only))
    for number, (_, cells) in enumerate(candidates, 1):
        if _is_row_of_units(cells):
            count = max(count, number)
    return candidates[:count]


class LeftOut:
    """How many rows or values were left out for each reason, and where the first is."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}

    def add(self, reason: str, line: int, count: int = 1) -> None:
        """Record that `count` rows or values were left out for `reason`, the first of them on `line`."""
        if count and reason != EMPTY_ROW:
            self.counts[reason] += count
            self._first[reason] = min(line, self._first.get(reason, line))

    def update(self, other: "LeftOut") -> None:
        """Add what another has counted."""
        for reason, count in other.counts.items():
            self.add(reason, other._first[reason], count)

    def sentences(self) -> list[str]:
        """Describe each reason, as in `rows of totals: 3 (first on line 26)`."""
        sentences = []
        for reason, count in self.counts.items():
            where = "first on line" if count > 1 else "line"
            sentences.append(f"{reason}: {count:,} ({where} {self._first[reason]})")
        return sentences


@dataclass(frozen=True)
class InputTable:
    """A grid with named columns, whose data start on `first_line`."""

    grid: Grid
    names: list[str]
    first_line: int
    titles: list[Row] = field(default_factory=list)  # the rows above the header
    subheaders: list[list[str]] = field(default_factory=list)  # those between it and the data

    @classmethod
    def under(cls, grid: Grid, header: int) -> "InputTable":
        """Build the table whose header is `grid.head[header]`."""
        line, names = grid.head[header]
        if len(names) > MAX_COLUMNS:
            raise grid.error(line, f"it has more than {MAX_COLUMNS} columns. Save only those that are needed.")
        names = [names[0].lstrip("# "), *names[1:]]
        below = _subheader_rows(grid.head[header + 1 :])
        subheaders = [cells + [""] * (len(names) - len(cells)) for _, cells in below]
        last_header_line = below[-1][0] if below else line
        return cls(grid, names, last_header_line + 1, grid.head[:header], subheaders)

    def blocks(self) -> Iterator[Block]:
        """Yield the rows below the header, a block at a time."""
        return self.grid.blocks(self.first_line, len(self.names))

    def sample(self, column: int) -> list[str]:
        """Return a column's first cells that are not empty, from rows that hold data."""
        return [cells[column] for cells in self._first_rows if len(cells) > column and cells[column]]

    @cached_property
    def _first_rows(self) -> list[list[str]]:
        below_header = [cells for line, cells in self.grid.head if line >= self.first_line]
        return [cells for cells in below_header if self.why_not_data(cells) is None]

    @property
    def header_line(self) -> int:
        """Return the line of the row of names: the first after the titles that holds anything."""
        last_title = self.titles[-1][0] if self.titles else 0
        return next((line for line, _ in self.grid.head if line > last_title), self.first_line)

    @property
    def is_empty(self) -> bool:
        """Tell whether no row of data follows the header."""
        return not self._first_rows

    def find(self, *names: str) -> list[int]:
        """Return the columns with the first of these names that any has. A whole name beats one without its unit."""
        headers = {column: keys(header) for column, header in enumerate(self.names) if header}
        for wanted in map(name_key, names):
            if found := [column for column, header in headers.items() if header.whole == wanted]:
                return found
            if found := [column for column, header in headers.items() if header.without_unit == wanted]:
                return found
        return []

    def one(self, *names: str) -> int | None:
        """Return the column that `find` gives, or None. Raise `InputError` if it gives several."""
        found = self.find(*names)
        if len(found) > 1:
            places = " and ".join(str(n + 1) for n in found)
            cause = f"columns {places} are all named {quoted(self.names[found[0]])}"
            raise InputError(f"{self.grid.path}: {cause}. Rename or remove all but one.")
        return found[0] if found else None

    def all_named(self, option: str, name: str) -> list[int]:
        """Return the columns that an option gives by name, or by number from 1. Raise `InputError` if there is none.

        The number after the last column's stands for all cells beyond the header.
        """
        found = [column for column, own in enumerate(self.names) if own == name] or self.find(name)
        if not found and name.isdecimal() and len(name) < 6 and 1 <= int(name) <= len(self.names) + 1:
            found = [int(name) - 1]
        if not found:
            names = quoted_list(self.names, 40)
            raise InputError(f"{option} {quoted(name)} is no column of {self.grid.path}, which has {names}.")
        return found

    def named(self, option: str, name: str) -> int:
        """Return the one column that an option gives by name or number. Raise `InputError` for none or several."""
        found = self.all_named(option, name)
        if len(found) > 1:
            numbers = " or ".join(str(column + 1) for column in found)
            raise InputError(f"{option} {quoted(name)} fits several columns. Give the number of one: {numbers}.")
        if found[0] == len(self.names):
            raise InputError(f"{option} {name}: the header of {self.grid.path} has only {len(self.names)} columns.")
        return found[0]

    def label(self, column: int) -> str:
        """Return a column's name for the user, with its number if the name alone does not tell it from the others."""
        name = self.names[column]
        if not name:
            return f"column {column + 1}"
        return name if self.names.count(name) == 1 else f"{name} (column {column + 1})"

    def option_name(self, column: int) -> str:
        """Return what an option calls a column: its name, or its number if the name alone does not tell it."""
        return self.names[column] if self.label(column) == self.names[column] else str(column + 1)

    def first_columns(self, names_by_role: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """Return, for each role, the first column that `find` gives for its names. A role with none is left out."""
        columns = {}
        for role, names in names_by_role.items():
            if found := self.find(*names):
                columns[role] = found[0]
        return columns

    def unit(self, column: int) -> str:
        """Return a column's unit as the header writes it, or an empty text."""
        stated = [split_unit(self.names[column])[1], *(row[column].strip("()[] ") for row in self.subheaders)]
        # Best is a unit that converts, then text that mentions a unit, then any other remark.
        ranked = (*filter(read_unit, stated), *filter(units_in, stated), *filterfalse(is_missing, stated))
        return next(iter(ranked), "")

    @property
    def title_text(self) -> str:
        """Return the rows above the header as one text, in lower case."""
        return "\n".join(" ".join(cells)[:300] for _, cells in self.titles).lower()

    def own_zone(self, columns: Sequence[int]) -> tzinfo | None:
        """Return the zone that these columns state: in a name such as `Time (UTC+1)`, or in the row of units."""
        return _first_zone(text for n in columns for text in (self.names[n], self.unit(n)))

    def zone(self, columns: Sequence[int]) -> tzinfo | None:
        """Return the zone of these time columns: their own, or else that of a title or of a `timezone` column."""
        # An abbreviation may change with the season, so `TimeColumns` reads it row by row.
        cells = (cell for n in self.find(*ZONE_NAMES) for cell in self.sample(n)[:1])
        all_year = [cell for cell in cells if "/" in cell or cell.upper() == "UTC"]
        return self.own_zone(columns) or _first_zone([*_ZONE_TITLE.findall(self.title_text), *all_year])

    def why_not_data(self, row: Sequence[str]) -> str | None:
        """Return the reason for leaving a row out, or None if it may be data."""
        cells = [trim(cell) for cell in row]
        filled = [cell for cell in cells if cell.strip(",;")]
        if not filled:
            return EMPTY_ROW
        if is_number(filled[0]) or is_time(filled[0]):
            return None
        row_keys = [name_key(cell) for cell in filled]
        header_keys = [name_key(name) for name in self.names if name]
        if row_keys == header_keys or self._repeats_title_or_subheader(filled):
            return REPEATED_HEADER
        if _SUMMARY.fullmatch(row_keys[0]):
            return "rows of totals"
        is_lone_text = len(filled) == 1 and len(self.names) > 1 and not is_missing(filled[0])
        if is_lone_text or _COMMENT.match(filled[0]):
            return NOTE_ROW
        return None

    def _repeats_title_or_subheader(self, filled: list[str]) -> bool:
        rows = [*self.subheaders, *(cells for _, cells in self.titles)]
        return any(filled == list(filter(None, cells)) for cells in rows)


def _first_zone(texts: Iterable[str]) -> tzinfo | None:
    return next(filter(None, map(zone_in, texts)), None)
