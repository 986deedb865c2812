"""Tables with a row for each day and a column for each hour, with or without a validity column beside each.

The header may be in any language: the hours are known by their numbers, and the date by its cells.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import CodeColumns, ColumnRoles, LayoutAccount
from aqdaq.exchange.formats import generic
from aqdaq.exchange.formats.day_row_networks import network_of
from aqdaq.exchange.formats.generic_times import is_time_key
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.status_columns import StatusCodes, given_codes
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.derived import DerivedGrid
from aqdaq.exchange.tables.grids.grid import Grid, Row, quoted, quoted_list, trim
from aqdaq.exchange.tables.headers import CLOCK_NAMES, name_key, read_unit, split_unit
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.other_rows import OtherRows, second_header_error
from aqdaq.exchange.tables.table import EMPTY_ROW, NOTE_ROW, InputTable, LeftOut
from aqdaq.exchange.tables.times import is_clock, is_time
from aqdaq.exchange.tables.zones import zone_in

# 7, H07, 7h, 07:00, 0700, 7時, 07:00-08:00, or a spreadsheet's 7.0.
_HOUR_NAME = re.compile(r"(\D*?|\w+[_ ])(\d\d?)(?:[:.h]?00(?::00)?|\.0)?( ?[-–] ?\d\d?(?::\d\d)?)?(\D*)")
_TWELVE_HOURS = re.compile(r"(\d\d?)(?::00){0,2} ?([ap])\.?m\b\.?", re.IGNORECASE)
_VALIDITY_LABEL = re.compile("[vfqs]|.*(valid|flag|stat|qc|qual|code).*")
#: A number with a network's mark after it, such as `12#`.
_MARKED_VALUE = re.compile(r"([-+]?[\d.,]+) ?([#*xA])")
_CALENDAR_NAMES = (
    ("year", "yr", "ano", "anio", "any", "anno", "annee", "jahr", "jaar", "rok", "год", "年"),
    ("month", "mon", "mes", "mese", "mois", "monat", "maand", "месяц", "月"),
    ("day", "dia", "giorno", "jour", "tag", "dag", "день", "日"),
)
#: So many numbered columns are hours, of which some may have been lost.
_FEWEST_HOURS = 20
_CALENDAR_RANGES = (range(1900, 2200), range(1, 13), range(1, 32))


@dataclass(frozen=True)
class _HourColumns:
    """Columns whose names differ only in the hour, in order of time."""

    columns: list[int]
    numbers: list[int]
    label: str

    @property
    def first_hour(self) -> int:
        """Return 0, or 1 where the hours are numbered by their end."""
        return self.numbers[0]

    @property
    def is_whole_day(self) -> bool:
        return self.numbers in (list(range(24)), list(range(1, 25)))


def recognise(grid: Grid, options: ImportOptions) -> ColumnRoles | None:
    """Return the column roles if the grid has a row for each day."""
    for index, (_, cells) in enumerate(grid.head):
        series = _hour_columns(cells) if len(cells) > _FEWEST_HOURS else []
        if series and not any(map(is_time, cells)):
            days = InputTable.under(grid, index)
            break
    else:
        return None
    hours, validity = _values_and_validity(days, series)
    others = [column for column in range(len(days.names)) if column not in (*hours.columns, *validity)]
    # Numbered columns beside a time of day are no hours: they may be 24 sensors.
    if days.is_empty or any(_has_time_of_day(days, column) for column in others):
        return None
    date = _date_columns(days, others, options)
    if not date and hours.is_whole_day and not options.time:
        raise InputError(
            f"{grid.path} has a row for each day, and no date that aqdaq knows among "
            f"{quoted_list(days.names[column] for column in others) or 'its columns'}. Name the column with --time, "
            "or name those of the calendar year, the month and the day, as in --time YEAR --time MONTH --time DAY."
        )
    if not date:
        return None
    _require_whole_days(days, series)
    return _roles(_LongForm(days, others, date, hours, validity, LayoutAccount(rows_per_file_row=24)), options)


def _require_whole_days(days: InputTable, series: list[_HourColumns]) -> None:
    """Refuse hours that are lacking or repeated, and more sets of them than one of values and one of validity."""
    for found in series:
        if not found.is_whole_day:
            first, *_, last = (quoted(days.names[column]) for column in found.columns)
            cause = f"it has {len(found.columns)} columns of hours, from {first} to {last}."
            raise days.grid.error(days.header_line, f"{cause} Give each hour one, numbered 0 to 23 or 1 to 24.")
    if len(series) > 2:
        names = quoted_list(days.names[found.columns[0]] for found in series)
        raise InputError(
            f"{days.grid.path} has several sets of 24 hours in each row, starting at {names}. "
            "Keep one set of values, with its validity if it has any."
        )


def _hour_columns(names: Sequence[str]) -> list[_HourColumns]:
    """Find each set of columns that are numbered about as the hours of a day are."""
    numbered = defaultdict(list)
    for column, name in enumerate(names):
        if match := _HOUR_NAME.fullmatch(_hour_name(name)):
            numbered[name_key(match[1] + match[4])].append((int(match[2]), column))
    found = []
    for label, pairs in numbered.items():
        if [hour for hour, _ in pairs] == [*range(1, 24), 0]:
            pairs[-1] = (24, pairs[-1][1])
        pairs.sort()
        numbers = [hour for hour, _ in pairs]
        if len(set(numbers)) >= _FEWEST_HOURS and numbers[-1] <= 25:
            found.append(_HourColumns([column for _, column in pairs], numbers, label))
    return found


def _hour_name(name: str) -> str:
    """Return a column's name without a unit or a zone, and by the 24-hour clock."""
    # Canada names each column twice, in English and French: H01//H01.
    name = name[:60].partition("//")[0]
    bare, remark = split_unit(name)
    if read_unit(remark):
        name = bare
    if zone_in(_after_hour(name)):
        name = name.removesuffix(_after_hour(name)).rstrip(" _([")
    if match := _TWELVE_HOURS.match(name):
        noon = 12 if match[2].lower() == "p" else 0
        name = f"{int(match[1]) % 12 + noon}{name[match.end() :]}"
    return name


def _values_and_validity(days: InputTable, series: list[_HourColumns]) -> tuple[_HourColumns, list[int]]:
    """Tell the hours' values from their validity, which is numbered as they are or stands beside each."""

    def is_validity(found: _HourColumns) -> bool:
        has_numbers = any(is_number(cell) for column in found.columns for cell in days.sample(column))
        return bool(_VALIDITY_LABEL.fullmatch(found.label)) or not has_numbers

    hours, *rest = sorted(series, key=is_validity)
    if rest:
        return hours, rest[0].columns
    first = hours.columns[0]
    if hours.columns == list(range(first, first + 48, 2)):
        return hours, [column + 1 for column in hours.columns]
    return hours, []


def _has_time_of_day(days: InputTable, column: int) -> bool:
    cells = set(days.sample(column))
    if name_key(days.names[column]) in CLOCK_NAMES and not any(map(is_time, cells)):
        return bool(cells)
    with_clock = [cell for cell in cells if is_clock(cell) or (is_time(cell) and ":" in cell)]
    return any(not re.search(r"(^|[ T])0?0:00(:00(\.0+)?)?$", cell) for cell in with_clock)


def _date_columns(days: InputTable, others: list[int], options: ImportOptions) -> list[int]:
    """Find the column of dates, or those of year, month and day: by --time, by their names, or by their cells."""
    if options.time:
        chosen = [column for name in options.time for column in days.find(name)[:1]]
        chosen = [column for column in chosen if column in others]
        return chosen if len(chosen) == len(options.time) and len(chosen) in (1, 3) else []
    dates = [column for column in others if 2 * sum(map(is_time, days.sample(column))) > len(days.sample(column))]
    calendar = [column for names in _CALENDAR_NAMES for column in days.find(*names)[:1]]
    if len(calendar) == 3:
        return calendar
    if len(dates) > 1:
        names = quoted_list(days.names[column] for column in dates)
        raise InputError(f"{days.grid.path} has several columns of dates: {names}. Choose one with --time.")
    if dates:
        return dates
    for year in others:
        columns = [year, year + 1, year + 2]
        if set(columns) <= set(others) and all(map(partial(_is_within, days), columns, _CALENDAR_RANGES)):
            return columns
    return [column for column in others if is_time_key(name_key(days.names[column]))][:1]


def _is_within(days: InputTable, column: int, numbers: range) -> bool:
    cells = [cell.removesuffix(".0") for cell in days.sample(column)]
    return bool(cells) and all(cell.isdecimal() and len(cell) < 5 and int(cell) in numbers for cell in cells)


@dataclass(frozen=True)
class _LongForm:
    """Turns each day into 24 rows: the cells of its `others` columns, then an hour, its value and its validity."""

    days: InputTable
    others: list[int]
    date: list[int]
    hours: _HourColumns
    validity: list[int]
    account: LayoutAccount

    def table(self) -> InputTable:
        """Return the long table. Its last three columns are named after the file's columns that they come from."""
        names = [self.days.names[column] for column in self.others]
        hours = self._span(self.hours.columns)
        names += [f"the hour of {hours}", hours, self._span(self.validity) or f"the marks in {hours}"]
        grid = DerivedGrid(self.days.grid, self.days.first_line, self._rows)
        return InputTable(grid, names, self.days.first_line, self.days.titles)

    def _span(self, columns: list[int]) -> str:
        names = [self.days.names[column] for column in columns if column < len(self.days.names)]
        return f"{names[0]} to {names[-1]}" if names and names[0] else ""

    def _rows(self) -> Iterator[Row]:
        other_rows = OtherRows(self.days, LeftOut(), substance_named)
        # The last validity column may have no name, and so lie beyond the header.
        width = max(len(self.days.names), *(column + 1 for column in self.validity), 0)
        for block in self.days.grid.blocks(self.days.first_line, width):
            beyond = dict(block.beyond)
            for line, *cells in zip(block.lines, *block.columns, strict=True):
                has_date = trim(cells[self.date[0]])[:1].isdigit()
                if not has_date and other_rows.leave_out(line, cells):
                    yield from self._other_row(line, cells)
                elif not has_date and _hour_columns(cells):
                    raise second_header_error(self.days, line, "other columns")
                else:
                    yield from self._hours(line, cells, beyond.get(line, []))

    def _other_row(self, line: int, cells: list[str]) -> Iterator[Row]:
        """Account for a row that is no day. A note is handed on, as it may state a unit or a zone."""
        reason = self.days.why_not_data(cells) or EMPTY_ROW
        if reason == NOTE_ROW:
            yield line, [" ".join(cells).strip()]
        else:
            self.account.leave_out_row(reason, line)

    def _hours(self, line: int, cells: list[str], beyond: list[str]) -> Iterator[Row]:
        day = [cells[column] for column in self.others]
        codes = [cells[column] for column in self.validity] or [""] * 24
        for hour, (column, code) in enumerate(zip(self.hours.columns, codes, strict=True), self.hours.first_hour):
            marked = None if code else _MARKED_VALUE.fullmatch(cells[column].strip())
            value_and_code = marked.groups() if marked else (cells[column], code)
            yield line, [*day, f"{hour:02}:00", *value_and_code, *beyond]
            beyond = []


def _roles(form: _LongForm, options: ImportOptions) -> ColumnRoles:
    """Let the rules for any table find the site, the substance and the unit, and add what is known of the network."""
    table = form.table()
    clock, value, validity = range(len(form.others), len(table.names))
    time = [*(form.others.index(column) for column in form.date), clock]
    network = network_of(table)
    usual_names = [*table.names[:clock], "start or end", "value", ""]
    if network:
        usual_names[table.find(*network.substance_names)[0]] = "channel"
    time_names = tuple(usual_names[column] for column in time)
    roles = generic.recognise(replace(table, names=usual_names), replace(options, time=time_names))

    codes = StatusCodes(table.names[validity], (network.validity if network else {}) | given_codes(options))
    values = next(found for found in roles.values if found.column == value)
    values = replace(values, flags=CodeColumns([validity], partial(_flags, codes)))
    if roles.substance is None:
        values = replace(values, name=_only_substance(form) or table.names[value])
    first_name = form.days.names[form.hours.columns[0]]
    units = {read_unit(form.days.unit(column)) for column in form.hours.columns} - {None}
    if units:
        values = replace(values, unit=" or ".join(sorted(map(str, units))))
    roles = replace(
        roles,
        zone=zone_in(_after_hour(first_name)) or roles.zone,
        format="a row for each day",
        is_generic=False,
        table=table,
        time=time,
        values=[values],
        stamp="end" if form.hours.first_hour else roles.stamp,
        date_order="ymd" if len(form.date) == 3 else None,
        has_full_days=True,
        account=form.account,
    )
    return network.completed(roles) if network else roles


def _after_hour(name: str) -> str:
    """Return the words that follow the hour in a column's name, where a zone may be: `UTC+1` of `07:00 UTC+1`."""
    match = re.search(r"\d[ _(\[]+([^\W\d].*)", name)
    return match[1] if match else ""


def _only_substance(form: _LongForm) -> str | None:
    """Return the substance of a table that has no column for it, if the hours' names or the titles give just one."""
    words = re.findall(r"[^\W_]+(?:\.5)?", " ".join(cell for _, cells in form.days.titles for cell in cells))
    pairs = (" ".join(pair) for pair in pairwise(words))
    # `No` and `Co` are words too.
    names = [form.hours.label, *(word for word in words if len(word) > 2 or word.isupper()), *pairs]
    found = {substance.formula for substance in map(substance_named, names) if substance}
    return found.pop() if len(found) == 1 else None


def _flags(codes: StatusCodes, cell: str) -> int:
    flags = codes.find(cell)
    if flags is None:
        code = quoted(cell)
        raise InputError(f"the validity code {code} is not known. Add --valid {code} or --invalid {code}.")
    return flags
