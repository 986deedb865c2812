"""Any ordinary table: wide, with a column for each substance, or long, with a row for each value."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import CodeColumns, ColumnRoles, ValueColumn
from aqdaq.exchange.formats.generic_times import is_time_key, time_roles
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import Grid, HeaderScore, quoted, quoted_list
from aqdaq.exchange.tables.headers import (
    keys,
    name_key,
    read_unit,
    split_unit,
    units_in,
)
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.table import InputTable, is_data
from aqdaq.exchange.tables.times import is_time
from aqdaq.flags import FLAG_BY_WORD, Flag


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_SUBSTANCE = _words("""
    channel parameter parametername pollutant substance species component gas variable parametercode compound
    komponente polluant schadstoff вещество name
""")
_VALUE = _words("""
    value concentration samplemeasurement measurement reading result conc
    wert valeur messwert konzentration valor valore waarde значение концентрация
""")
_UNIT = _words("unit units unitsofmeasure unitofmeasurement uom einheit unite")
_STATUS = _words("status flag flags validity valid qc quality qcflag qualitycode validite gultig статус")
_MODE = ("mode", "modus")
_SITE = _words("""
    site station sitename stationname location locationname siteid stationid sitecode stationcode locationid
    sitenum sitenumber stationscode stationsname messstelle messstation standort codesite nomsite estacion stazione
    станция пост
""")
_KNOWN = frozenset((*_SUBSTANCE, *_VALUE, *_UNIT, *_SITE, "year", "month"))

_GOOD = (
    "",
    *_words("valid ok good verified ratified provisional v true yes na ja gultig sample ambient measure normal"),
)
_BAD = _words("invalid bad error fail failed missing nodata false no cal calib calibration nein ungultig")

_Detail = Literal["unit", "status"]
_DETAIL_NAMES: dict[_Detail, tuple[str, ...]] = {"unit": _UNIT, "status": _STATUS}


class _DetailColumn(NamedTuple):
    """A column of units or statuses. `owner` is the lookup key of its values, or empty if it does not name them."""

    owner: str
    holds: _Detail


def is_known_name(name: str) -> bool:
    """Tell whether a lookup key is a usual name for a time, a substance column, a value, a unit or a site."""
    return name in _KNOWN or is_time_key(name)


def find_table(grid: Grid, score: HeaderScore) -> InputTable:
    """Take as the header the row of words with the most known names; failing any, the widest above the first time."""
    rows = [cells for _, cells in grid.head]
    widest = max((len(cells) for cells in rows if is_data(cells)), default=0)
    ranks = []
    first_data = None
    for index, cells in enumerate(rows):
        has_time = any(map(is_time, cells))
        may_be_header = len(cells) > 1 and not has_time
        ranks.append((score(cells), len(cells)) if may_be_header else (-1, 0))
        if first_data is None and has_time and 2 * len(cells) > widest:
            first_data = index
    if max(ranks)[0] < 2 and first_data is not None:
        ranks = ranks[: first_data + 1]
    best = ranks.index(max(ranks))
    name_count, _ = ranks[best]
    if name_count < 0 or (name_count == 0 and is_data(rows[best])):
        raise InputError(
            f"{grid.path} has no header row with a time and a value. Start it with one, such as: time,no2. "
            "If it has one, name its separator with --separator."
        )
    return InputTable.under(grid, best)


def recognise(table: InputTable, options: ImportOptions) -> ColumnRoles:
    """Work out the column roles of a table in no known format, wide or long, from its names and its first rows."""
    roles = time_roles(table, [_named(table, name) for name in options.time], is_known_name)
    codes = dict.fromkeys(map(_code, options.valid), 0) | dict.fromkeys(map(_code, options.invalid), int(Flag.INVALID))
    sites = [n for name in _SITE for n in table.find(name)]
    district = [*table.find("statecode"), *table.find("countycode")]  # a site's number is its own only within these
    roles = replace(
        roles, site=district + sites[:1], site_aliases=sites[1:] + table.find("code"), monitor=table.one("poc")
    )
    substance = _column(table, _SUBSTANCE, _is_substance)
    value = table.one(*_VALUE)
    taken = {*roles.time, *roles.end, *sites}
    if substance is not None and value is None and any(map(_is_substance, table.sample(substance))):
        value = _only_numbers(table, taken)
    if substance is None or value is None:
        return replace(roles, values=_wide(table, taken, codes))
    flags = _coded(table, table.find(*_STATUS, *_MODE), codes)
    values = ValueColumn(value, "", _unit(table, value), _column(table, _UNIT, _is_unit), flags)
    return replace(roles, format="long table", substance=substance, values=[values])


def _column(table: InputTable, names: Iterable[str], fits: Callable[[str], bool]) -> int | None:
    """Find the column with one of `names` or, whatever the header's language, the first with a cell that `fits`."""
    named = table.one(*names)
    if named is not None:
        return named
    for column in range(len(table.names)):
        if any(map(fits, dict.fromkeys(table.sample(column)))):
            return column
    return None


def _only_numbers(table: InputTable, taken: set[int]) -> int | None:
    """Find the one column of numbers, unless it names a substance of its own."""
    free = (n for n, name in enumerate(table.names) if name and n not in taken and not _detail_named(name))
    found = [n for n in free if any(map(is_number, table.sample(n)))]
    return found[0] if len(found) == 1 and not _names_substance(table.names[found[0]]) else None


def _names_substance(name: str) -> bool:
    return any(map(substance_named, (name, *re.split(r"[\W_]+", name))))


def _is_substance(cell: str) -> bool:
    return cell[0].isalpha() and cell not in ("no", "No") and substance_named(split_unit(cell)[0]) is not None


def _is_unit(cell: str) -> bool:
    return read_unit(cell) is not None


def _holds_units(table: InputTable, column: int) -> bool:
    cells = set(table.sample(column))
    return bool(cells) and all(map(_is_unit, cells))


def _named(table: InputTable, name: str) -> int:
    column = table.one(name)
    if column is None:
        names = quoted_list(table.names)
        raise InputError(f"--time {quoted(name)} is no column of {table.grid.path}, which has {names}.")
    return column


def _unit(table: InputTable, column: int) -> str:
    """Find a column's unit in the header or, for a gas or a long table's values, in a title: `All values in ppb`.

    Titles that mention several units give them all, which no channel converts from.
    """
    if unit := table.unit(column):
        return unit
    name = table.names[column]
    if not _names_substance(name) and name_key(name) not in _VALUE:
        return ""
    title_units = {read_unit(unit) or unit for unit in units_in(table.title_text)}
    return " or ".join(sorted(title_units))


def _wide(table: InputTable, taken: set[int], codes: dict[str, int]) -> list[ValueColumn]:
    """Return the value columns of a wide table, each with its column of units and of statuses."""
    details = _detail_columns(table, taken)
    columns = [n for n, name in enumerate(table.names) if name and n not in taken and n not in details]
    values = []
    for column, following in pairwise([*columns, len(table.names)]):
        name = table.names[column]
        beside = range(column + 1, following)
        unit_columns = _details_of(name, beside, details, "unit")
        status_columns = _details_of(name, beside, details, "status")
        values.append(
            ValueColumn(
                column,
                name,
                unit=_unit(table, column),
                unit_column=unit_columns[0] if unit_columns else None,
                flags=_coded(table, status_columns, codes),
            )
        )
    return values


def _detail_columns(table: InputTable, taken: set[int]) -> dict[int, _DetailColumn]:
    """Find the columns of units and statuses. A `mode` column is the status if no other is."""
    details = {}
    for column in range(len(table.names)):
        if _holds_units(table, column):
            details[column] = _DetailColumn("", "unit")
    for column, name in enumerate(table.names):
        detail = _detail_named(name)
        if detail and column not in taken:
            details[column] = detail
    if not any(detail.holds == "status" for detail in details.values()):
        for column in table.find(*_MODE):
            if not any(map(is_number, table.sample(column))):
                details[column] = _DetailColumn("", "status")
    return details


def _details_of(name: str, beside: range, details: dict[int, _DetailColumn], holds: _Detail) -> list[int]:
    """Choose the unit or status columns of the values called `name`.

    These are the ones that name the values, as `NO2 unit` does; or else the table's only one that names no values;
    or else those `beside` the values.
    """
    owners = {column: detail.owner for column, detail in details.items() if detail.holds == holds}
    if named := [column for column, owner in owners.items() if owner in keys(name)]:
        return named
    unnamed = [column for column, owner in owners.items() if not owner]
    if len(unnamed) == 1:
        return unnamed
    return [column for column in unnamed if column in beside]


def _detail_named(name: str) -> _DetailColumn | None:
    """Read a name such as `status` or `NO2 unit`. Return None if it is no column of units or statuses."""
    if read_unit(split_unit(name)[1]):
        return None
    key = name_key(re.sub(r"[._]\d+$", "", name))  # pandas and R number the names that repeat
    for holds, names in _DETAIL_NAMES.items():
        any_name = "|".join(names)
        if match := re.fullmatch(rf"(.*?)(?:{any_name})|(?:{any_name})(.*)", key):
            return _DetailColumn(match[1] or match[2] or "", holds)
    return None


def _coded(table: InputTable, columns: list[int], codes: dict[str, int]) -> CodeColumns | None:
    """Describe the first of some status columns. Its name may say what the codes 1, 0 and -1 mean."""
    if not columns:
        return None
    name = name_key(table.names[columns[0]])
    invalid = int(Flag.INVALID)
    if name.endswith(("valid", "gultig")):
        codes = {"1": 0, "0": invalid} | codes
    elif name.endswith(("validity", "validite")) and 0 not in codes.values():
        codes = {"1": 0, "-1": invalid, "-99": invalid} | codes  # as the EEA has them
    return CodeColumns(columns[:1], partial(_flags, codes))


def _code(cell: str) -> str:
    return cell.strip().lower().removesuffix(".0")


def _flags(codes: dict[str, int], cell: str) -> int:
    """Return a status cell's flags. Only words are known: numbers and letters differ between networks."""
    code = _code(cell)
    if code in codes:
        return codes[code]
    if name_key(code) in _GOOD + _BAD:
        return int(Flag.INVALID) if name_key(code) in _BAD else 0
    if code in FLAG_BY_WORD and FLAG_BY_WORD[code] & (Flag.ZERO | Flag.SPAN | Flag.MAINTENANCE | Flag.SUSPECT):
        return int(FLAG_BY_WORD[code])
    raise InputError(
        f"the validity code {quoted(cell)} is not known. Add --valid {quoted(cell)} or --invalid {quoted(cell)}."
    )
