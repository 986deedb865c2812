"""The log of a Thermo analyzer, as iPort saves it or as `lrec` prints it. The C series logs no year."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache, partial
from pathlib import Path

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import CodeColumns, ColumnRoles, LayoutAccount, ValueColumn
from aqdaq.exchange.formats.spaced_records import leave_out_or_refuse, words_of_lines
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.derived import DerivedGrid
from aqdaq.exchange.tables.grids.grid import MAX_COLUMNS, Grid, Row, quoted
from aqdaq.exchange.tables.headers import read_unit
from aqdaq.exchange.tables.table import NOTE_ROW, REPEATED_HEADER, InputTable
from aqdaq.flags import Flag

_RECORD = re.compile(r'^\W*\d\d?:\d\d(?::\d\d)?([\s,;"]+)\d\d-\d\d(-\d\d)?(?![-\d])')
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# As iPort writes it, `Thu Mar 14 23:59:18 2024`; or as a person adds it.
_DUMP_DATE = re.compile(
    rf"\b(?P<name>{'|'.join(_MONTHS)}) (?P<day>\d\d?) \d\d?:\d\d:\d\d (?P<year>\d{{4}})\b|^(?P<iso>\d{{4}}-\d\d-\d\d)$",
    re.IGNORECASE,
)
_MODEL = re.compile(r"\b(4[2389]) ?([ci])\b", re.IGNORECASE)
#: One column's name, of one word or several, such as `Hi NOx`, `PMT Volt` or `Flow A`.
_NAME = re.compile(
    r"(?:(?:hi|lo|high|low) )?\S+(?: (?:volts?|voltage|temp|lamp|supply|speed|flow(?! [ab]\b)|[ab])(?!\S))*",
    re.IGNORECASE,
)
#: An analyzer's clock may be ahead of the computer's that dated the dump.
_CLOCK_TOLERANCE = timedelta(days=2)
_FLAGS_OF_STATE = {
    "warning": Flag.WARNING,
    "maintenance": Flag.MAINTENANCE,
    "no-sample-flow": Flag.INVALID | Flag.FAULT,
}
_ADD_DATE = "Put the day of its last record on a line above the records, such as: ;; 2026-01-31"


@dataclass(frozen=True)
class _Record:
    """The words after a record's time and date, taken apart. Only some records have `labels` and `units`."""

    values: list[str]
    labels: list[str] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, words: list[str]) -> "_Record":
        fields: list[str] = []
        units = {}
        for word in words[2:]:
            if fields and word[0].isalpha() and read_unit(word):
                units[len(fields) - 1] = word
            elif word != "*":
                fields.append(word.rstrip("*"))
        if "flags" not in fields:
            return cls(fields, units=units)
        return cls(fields[1::2], fields[::2], {index // 2: unit for index, unit in units.items()})


def recognise(grid: Grid, options: ImportOptions) -> ColumnRoles | None:
    """Return the column roles if the grid is a Thermo analyzer's log."""
    if not any(_RECORD.search(" ".join(cells)) for _, cells in grid.head):
        return None
    titles: list[Row] = []
    for line, words in words_of_lines(grid, _RECORD):
        if match := _RECORD.search(" ".join(words)):
            break
        titles.append((line, words))
    else:
        return None
    first = _Record.of(words)
    header = next((row for row in reversed(titles) if _is_header(row[1])), None)
    title_text = " ".join(word for _, words in titles for word in words)
    has_iport_title = bool(_MODEL.search(title_text) or _DUMP_DATE.search(title_text))
    if match[2]:
        # With a year it may be an ordinary table, with the day first.
        is_iport = has_iport_title and header is not None and "flags" in map(str.lower, header[1])
        is_log = (is_iport or bool(first.labels)) and options.table.date_order in (None, "mdy")
    else:
        is_log = bool(first.labels or has_iport_title or header or not titles)
    if not is_log:
        return None

    names = ["time + date", *_names(grid, line, first, header)]
    # What lies between the header and the first whole record may be a damaged one.
    first_line = header[0] + 1 if header else line
    account = LayoutAccount(header_rows=sum(1 for number, _ in titles if number < first_line))
    log = _Log(grid, first_line, first, header[1] if header else [], account, options.skip_bad_rows)
    table = InputTable(DerivedGrid(grid, first_line, log.rows), names, first_line)
    return ColumnRoles("Thermo log", table, [0], _value_columns(table, first, title_text), stamp="end", account=account)


def _is_header(words: list[str]) -> bool:
    return [word.lower() for word in words[:2]] == ["time", "date"]


def _names(grid: Grid, line: int, first: _Record, header: Row | None) -> list[str]:
    """Name the fields of the records: by their labels, or by the header, whose names may hold spaces."""
    count = len(first.values)
    if count >= MAX_COLUMNS:
        raise grid.error(line, f"it has more than {MAX_COLUMNS} columns. Save only those that are needed.")
    if len(first.labels) == count:
        return first.labels
    if header is None:
        raise grid.error(line, "nothing names the fields of this record. Add a line above it: time date o3 flags ...")
    words = header[1][2:]
    if len(words) == count:
        return words
    names: list[str] = _NAME.findall(" ".join(words))
    if len(names) == count:
        return names
    # The gases and the flags come first. Which of the diagnostics is which does not matter.
    leading = 0
    while leading < len(names) and (substance_named(names[leading]) or names[leading].lower() == "flags"):
        leading += 1
    if len(words) < count or leading > count or "flags" in map(str.lower, names[leading:]):
        cause = f"the header does not name the {count + 2} fields of line {line} one by one."
        raise grid.error(header[0], f"{cause} Give each field a name without spaces.")
    return names[:leading] + [f"column {index + 3}" for index in range(leading, count)]


def _value_columns(table: InputTable, first: _Record, title_text: str) -> list[ValueColumn]:
    stated = _MODEL.search(title_text)
    # Only the ozone analyzers' bits are known, and only they log ozone.
    model = "thermo-49c" if table.find("o3") else ""
    if stated:
        model = f"thermo-{stated[1]}{stated[2].lower()}"
    flag_columns = table.find("flags")[:1]
    flags = CodeColumns(flag_columns, partial(_flags, model)) if flag_columns else None
    return [
        ValueColumn(column, name, first.units.get(column - 1) or table.unit(column), flags=flags)
        for column, name in enumerate(table.names)
        if column and column not in flag_columns
    ]


def _flags(model: str, cell: str) -> int:
    """Read a status word by the bits that the model's driver knows."""
    if not cell.strip("-0"):
        return 0
    states_by_mask = _states_by_mask(model) if model else {}
    if not states_by_mask or not re.fullmatch("[0-9a-fA-F]{1,8}", cell):
        raise InputError(
            f"what the flags {quoted(cell)} mean on this analyzer is not known. See its manual, "
            f"and add --valid={quoted(cell)} or --invalid={quoted(cell)}."
        )
    flags = 0
    for mask, state in states_by_mask.items():
        if int(cell, 16) & mask:
            flags |= _FLAGS_OF_STATE.get(state, Flag.INVALID)
    return int(flags)


@cache
def _states_by_mask(model: str) -> dict[int, str]:
    from aqdaq_drivers.catalog import parse_settings
    from aqdaq_drivers.protocols.clink.settings import ClinkSettings

    settings = parse_settings({"driver": "clink", "model": model, "port": "/dev/ttyS0"}, Path())
    assert isinstance(settings, ClinkSettings)
    return {flag.mask: flag.means for flag in settings.word_flags.values()}


@dataclass(frozen=True)
class _Log:
    """The lines of a log from `first_line` on. Each record must have the fields of the `first`."""

    grid: Grid
    first_line: int
    first: _Record
    header: list[str]
    account: LayoutAccount
    skip_bad_rows: bool

    def rows(self) -> Iterator[Row]:
        """Yield each record with its whole time in one cell. Logs that were joined each have their own dump date."""
        dumped = None
        previous = None
        for line, words in words_of_lines(self.grid, _RECORD):
            text = " ".join(words)
            if dump_date := _dump_date(text):
                dumped = dump_date
                previous = None
            if line < self.first_line:
                continue
            if dump_date:
                self.account.leave_out_row(NOTE_ROW, line)
            elif record := self._record(line, words, text):
                day = self._day(line, words[1], dumped)
                if day is None:
                    cause = f"{quoted(words[1])} is no day of its year, with the month first"
                    leave_out_or_refuse(self.grid, (line, words), cause, self.account, self.skip_bad_rows)
                    continue
                if previous and previous - day > timedelta(days=300) and words[1].count("-") == 1:
                    raise self.grid.error(line, f"the log goes on past {dumped}, so its year is not known. {_ADD_DATE}")
                previous = day
                yield line, [f"{day} {words[0]}", *record.values]

    def _record(self, line: int, words: list[str], text: str) -> _Record | None:
        """Return the record on a line, or account for the line and return None."""
        if _is_header(words):
            if words != self.header:
                raise self.grid.error(line, "a header with other columns starts here. Split the file at this line.")
            self.account.leave_out_row(REPEATED_HEADER, line)
            return None
        record = _Record.of(words)
        is_whole = _RECORD.search(text) and len(record.values) == len(self.first.values)
        if is_whole and (record.labels, record.units) != (self.first.labels, self.first.units):
            raise self.grid.error(line, "the labels or the units of the records change here. Split the file here.")
        if is_whole:
            return record
        cause = f"it is not a time, a date and {len(self.first.values)} fields, as the first record is"
        leave_out_or_refuse(self.grid, (line, words), cause, self.account, self.skip_bad_rows)
        return None

    def _day(self, line: int, text: str, dumped: date | None) -> date | None:
        """Read `03-14-24`, or `03-14` as the last such day up to the dump. Return None if there is no such date."""
        if not re.match(r"\d\d-\d\d", text):
            return None
        month, day, *year = map(int, re.findall(r"\d\d", text)[:3])
        if year:
            return _date(2000 + year[0], month, day)
        if dumped is None:
            raise self.grid.error(line, f"the log gives no year. {_ADD_DATE}")
        latest = dumped + _CLOCK_TOLERANCE
        return _date(latest.year if (month, day) <= (latest.month, latest.day) else latest.year - 1, month, day)


def _dump_date(text: str) -> date | None:
    match = _DUMP_DATE.search(text)
    if match is None:
        return None
    if match["iso"]:
        return _date(*map(int, match["iso"].split("-")))
    return _date(int(match["year"]), _MONTHS.index(match["name"].lower()) + 1, int(match["day"]))


def _date(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day) if year < 2200 else None
    except ValueError:
        return None
