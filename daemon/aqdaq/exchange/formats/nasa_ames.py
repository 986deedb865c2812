"""NASA Ames 1001 as EBAS writes it: a header of counted lines, then a start, an end, values and flags on each line."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial
from itertools import islice

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import CodeColumns, ColumnRoles, LayoutAccount, ValueColumn
from aqdaq.exchange.formats import ebas_flags
from aqdaq.exchange.formats.spaced_records import leave_out_or_refuse, words_of_lines
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.derived import DerivedGrid
from aqdaq.exchange.tables.grids.grid import MAX_COLUMNS, Grid, Row, quoted, quoted_list
from aqdaq.exchange.tables.headers import read_unit
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.table import InputTable
from aqdaq.exchange.tables.zones import zone_in
from aqdaq.flags import Flag
from aqdaq.metrology.units import MOLAR_MASS

_FIRST_LINE = re.compile(r'^\W*\d{2,4}([\s,;"]+)1001\W*$')
_TIME_AXIS = "days from file reference point"
#: The lines of the header before the names of the variables.
_FIXED_LINES = 12
_MAX_HEADER_LINES = 10_000
_TAG_OF_VARIABLE = re.compile(r" ([A-Z][a-z]+(?: [a-z.]+)*)=")
_MEAN = "arithmetic mean"


@dataclass(frozen=True)
class _Variable:
    """A column after the start. Its `tags`, in lower case, are those of its own line over those of the file."""

    component: str
    unit: str
    tags: dict[str, str]
    scale: float
    missing: float

    @property
    def is_flag(self) -> bool:
        return self.component.lower() == "numflag"

    @property
    def statistic(self) -> str:
        return self.tags.get("statistics", "").lower() or _MEAN


@dataclass(frozen=True)
class _Header:
    """What the header says. The first of its `variables` is the end of each interval."""

    reference: datetime
    variables: list[_Variable]
    tags: dict[str, str]
    first_data_line: int
    line_count: int


def recognise(grid: Grid, options: ImportOptions) -> ColumnRoles | None:
    """Return the column roles if the grid is a NASA Ames 1001 file."""
    start = next((line for line, cells in grid.head[:20] if _FIRST_LINE.search(" ".join(cells))), None)
    if start is None or len(grid.head) < _FIXED_LINES:
        return None
    header = _read_header(grid, start)
    names = ["start_time", "end_time", *_names(header.variables[1:])]
    account = LayoutAccount(header_rows=header.line_count)
    rows = partial(_rows, grid, header, account, options.skip_bad_rows)
    table = InputTable(DerivedGrid(grid, header.first_data_line, rows), names, header.first_data_line)
    return ColumnRoles(
        "NASA Ames 1001 (EBAS)",
        table,
        [0],
        _value_columns(table, header, account, options),
        stamp="start",
        zone=_zone(grid, header, options),
        end=[1],
        already_corrected=header.tags.get("data level") != "0",
        account=account,
    )


def _read_header(grid: Grid, start: int) -> _Header:
    lines = list(islice(words_of_lines(grid, _FIRST_LINE), _MAX_HEADER_LINES))
    titles = sum(1 for line, _ in lines if line < start)
    texts = [" ".join(words) for _, words in lines]
    axis = next((n for n, text in enumerate(texts[: titles + _FIXED_LINES]) if _TIME_AXIS in text.lower()), 0)
    if axis < 2 or not "".join(texts[axis + 4 : axis + 5]).lower().startswith("end_time"):
        raise InputError(
            f"{grid.path} is NASA Ames 1001, but its times are not a start and an end_time in {_TIME_AXIS!r}, "
            "as EBAS writes them. Save it as a table with a column of times, such as 2026-01-31 14:30."
        )
    count = int(_numbers(grid, lines[axis + 1], 1, "the number of variables")[0])
    first_comment = axis + 4 + count
    if not 1 < count < MAX_COLUMNS or first_comment > len(lines):
        raise grid.error(lines[axis + 1][0], f"the file cannot have {count} variables. Download it again.")
    scales = _numbers(grid, lines[axis + 2], count, "a scale factor for each variable")
    missing = _numbers(grid, lines[axis + 3], count, "a code for no data for each variable")

    # Comments that were deleted, or that are empty, leave the header shorter than its first line says.
    stated_end = titles + int(re.findall(r"\d+", texts[titles])[0])
    records = (n for n in range(first_comment, stated_end) if _is_record(lines[n : n + 1], count))
    end = max(next(records, stated_end), first_comment)
    if end >= len(lines):
        raise InputError(f"{grid.path} has a header but no rows. Download it again.")
    tags = {}
    for text in texts[first_comment:end]:
        key, _, value = text.partition(":")
        tags[key.strip().lower()] = value.strip()
    described = zip(texts[axis + 4 : first_comment], scales, missing, strict=True)
    variables = [_variable(text, tags, scale, code) for text, scale, code in described]
    return _Header(_reference(grid, lines[axis - 2]), variables, tags, lines[end][0], end)


def _is_record(lines: list[Row], variable_count: int) -> bool:
    return any(len(words) > min(variable_count, 2) and all(map(is_number, words[:3])) for _, words in lines)


def _numbers(grid: Grid, row: Row, count: int, what: str) -> list[float]:
    line, words = row
    if len(words) != count or not all(re.fullmatch(r"[-+]?\d{1,30}(\.\d*)?([eE][-+]?\d\d?)?", word) for word in words):
        raise grid.error(line, f"NASA Ames has {what} here, not {quoted(' '.join(words))}. Download the file again.")
    return [float(word) for word in words]


def _reference(grid: Grid, row: Row) -> datetime:
    line, words = row
    try:
        return datetime.strptime(" ".join(words[:3]), "%Y %m %d")  # noqa: DTZ007
    except ValueError:
        cause = f"NASA Ames has its reference date here, such as 2026 01 31, not {quoted(' '.join(words))}."
        raise grid.error(line, f"{cause} Download the file again.") from None


def _variable(text: str, file_tags: dict[str, str], scale: float, missing: float) -> _Variable:
    """Read a line such as `ozone ug/m3 Statistics=maximum`, which has lost its commas."""
    name_and_unit, *parts = _TAG_OF_VARIABLE.split(text.partition(" Comment=")[0])
    component, _, unit = name_and_unit.partition(" ")
    tags = {key.lower(): value.strip() for key, value in zip(parts[::2], parts[1::2], strict=True)}
    return _Variable(component, unit, file_tags | tags, scale, missing)


def _names(variables: list[_Variable]) -> list[str]:
    """Name each column by its component, statistic and unit. Those that would share a name get their number too."""
    labels = []
    for variable in variables:
        if variable.is_flag:
            labels.append((variable.component, ""))
        elif variable.statistic == _MEAN:
            labels.append((variable.component, f" ({variable.unit})" if variable.unit else ""))
        else:
            labels.append((f"{variable.component} {variable.statistic}", f" ({variable.unit})"))
    counts = Counter(labels)
    names = []
    for number, (name, unit) in enumerate(labels, 3):
        names.append(f"{name} (column {number}){unit}" if counts[name, unit] > 1 else f"{name}{unit}")
    return names


def _value_columns(
    table: InputTable, header: _Header, account: LayoutAccount, options: ImportOptions
) -> list[ValueColumn]:
    """Describe the columns of means. A column of flags belongs to those between it and the one before it."""
    stated = dict.fromkeys(options.valid, 0) | dict.fromkeys(options.invalid, int(Flag.INVALID))
    columns = list(enumerate(header.variables, 1))[1:]
    values = []
    for column, variable in columns:
        name = table.names[column]
        if variable.is_flag:
            account.used_columns.append(name)
        elif variable.statistic != _MEAN:
            account.left_out_columns[name] = "not the arithmetic mean"
        else:
            site = variable.tags.get("station name") or variable.tags.get("station code", "")
            value = ValueColumn(column, name, _unit(variable), site=site)
            if flag := next((n for n, other in columns if n > column and other.is_flag), None):
                value = replace(value, flags=CodeColumns([flag, column], partial(ebas_flags.flags_of, stated)))
            values.append(value)
    if not values:
        others = quoted_list(account.left_out_columns) or "flags"
        raise InputError(f"{table.grid.path} has no arithmetic mean, only {others}. Download the file of means.")
    return values


def _unit(variable: _Variable) -> str:
    """Return a variable's unit. That of a gas by mass has the conditions of its cubic metre, if the file gives them."""
    substance = substance_named(variable.component)
    is_gas = substance is not None and substance.formula in MOLAR_MASS
    temperature = variable.tags.get("volume std. temperature", "")
    pressure = variable.tags.get("volume std. pressure", "1013.25 hPa")
    if not (is_gas and temperature and "/m3" in (read_unit(variable.unit) or "")):
        return variable.unit
    kelvin = re.fullmatch(r"(\d{3}(\.\d*)?) ?K", temperature)
    if kelvin and pressure.startswith("1013"):
        return f"{variable.unit} at {round(float(kelvin[1]) - 273.15)} °C"
    return f"{variable.unit} at {temperature} and {pressure}"  # which converts to nothing, so --unit is asked for


def _zone(grid: Grid, header: _Header, options: ImportOptions) -> tzinfo:
    stated = header.tags.get("timezone", "UTC")
    zone = zone_in(stated)
    if zone is None and not options.table.timezone:
        raise InputError(f"{grid.path}: its time zone {quoted(stated)} is not known. Give it with --timezone.")
    return zone or UTC


def _rows(grid: Grid, header: _Header, account: LayoutAccount, skip_bad_rows: bool) -> Iterator[Row]:
    """Yield each record with its times as dates, its values scaled, and no value where it has the code for none."""
    width = len(header.variables) + 1
    for line, words in words_of_lines(grid, _FIRST_LINE):
        if line < header.first_data_line:
            continue
        if words[1:] == ["1001"]:
            raise grid.error(line, "a second NASA Ames file starts here. Split the file at this line.")
        if len(words) != width or not words[0][0].isdigit():
            cause = f"it is not a record of {width} numbers, as the header describes"
            leave_out_or_refuse(grid, (line, words), cause, account, skip_bad_rows)
            continue
        times = [_time(header.reference, word) for word in words[:2]]
        yield line, times + list(map(_cell, header.variables[1:], words[2:]))


def _time(reference: datetime, days: str) -> str:
    """Write a number of days as a time, to the second. Anything else is left for the shared rules to refuse."""
    try:
        return str(reference + timedelta(seconds=round(float(days) * 86400)))
    except (ValueError, OverflowError):
        return f"day {days}"


def _cell(variable: _Variable, word: str) -> str:
    if variable.is_flag:
        return ebas_flags.codes_in(word)
    try:
        value = float(word)
    except ValueError:
        return word
    # With an exponent, the point of 1.250 cannot be taken to separate thousands.
    return "" if value == variable.missing else f"{value * variable.scale:.15e}"
