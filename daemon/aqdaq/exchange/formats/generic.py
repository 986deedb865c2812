"""Any ordinary table: wide, with a column for each substance, or long, with a row for each value."""

import re
import shlex
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles, ValueColumn
from aqdaq.exchange.formats.generic_times import is_time_key, time_roles
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.status_columns import is_subject_of, subject_of_status
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import Grid, HeaderScore, quoted
from aqdaq.exchange.tables.headers import (
    keys,
    name_key,
    name_words,
    read_unit,
    split_unit,
    units_in,
)
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.status_words import unnumbered_key
from aqdaq.exchange.tables.table import InputTable, is_data
from aqdaq.exchange.tables.times import is_time


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_SUBSTANCE = _words("""
    channel parameter parametername pollutant substance species component gas variable parametercode compound
    komponente polluant schadstoff parametro contaminante вещество name
""")
_VALUE = _words("""
    value concentration samplemeasurement measurement reading result conc
    wert valeur messwert konzentration valor valore waarde значение концентрация
""")
_UNIT = _words("unit units unitsofmeasure unitofmeasurement uom einheit unite")
_SITE = _words("""
    site station sitename stationname location locationname siteid stationid sitecode stationcode locationid
    sitenum sitenumber stationscode stationsname messstelle messstation standort codesite nomsite estacion stazione
    stn estacio napsid станция пост 測站
""")
_KNOWN = frozenset((*_SUBSTANCE, *_VALUE, *_UNIT, *_SITE, "year", "month"))

_UNIT_NAME = re.compile(rf"(.*?)(?:{'|'.join(_UNIT)})|(?:{'|'.join(_UNIT)})(.*)")
#: A name is a site's if it has a word for a site, and otherwise only these: `D_ESTACION`, `Monitoring station ID`.
_BESIDE_SITE = _words("d c n de la du id no nr num number code cod codigo name nom nombre nome monitoring aq aqs eoi")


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
    """Work out the column roles of a table in no known format, wide or long, from its names and its first rows.

    Its columns of statuses are left to the rule that all formats share.
    """
    roles = time_roles(table, [table.named("--time", name) for name in options.time], is_known_name)
    sites = site_columns(table)
    district = [*table.find("statecode"), *table.find("countycode")]  # a site's number is its own only within these
    roles = replace(
        roles,
        is_generic=True,
        site=district + sites[:1],
        site_aliases=sites[1:] + table.find("code"),
        monitor=table.one("poc"),
    )
    substance = _column(table, _SUBSTANCE, _is_substance)
    value = table.one(*_VALUE)
    taken = {*roles.time, *roles.end, *sites}
    if options.site_column:
        taken.add(table.named("--site-column", options.site_column))
    if substance is not None and value is None and any(map(_is_substance, table.sample(substance))):
        value = _only_numbers(table, taken)
    if substance is not None and value is None:
        _require_columns_of_substances(table, substance, options)
    if substance is None or value is None:
        return replace(roles, values=_wide(table, taken))
    values = ValueColumn(value, "", _unit(table, value), _column(table, _UNIT, _is_unit))
    return replace(roles, format="long table", substance=substance, values=[values])


def _require_columns_of_substances(table: InputTable, substance: int, options: ImportOptions) -> None:
    """Refuse to match columns by name in a table of one substance at many sites, one of which may be called `SO2`."""
    name = table.names[substance]
    cells = set(table.sample(substance))
    is_ignored = any(substance in table.all_named("--ignore-column", ignored) for ignored in options.ignore_columns)
    if options.map or is_ignored or name_key(name) not in _SUBSTANCE or len(cells) != 1:
        return
    stated = cells.pop()
    named = {substance_named(split_unit(header)[0]) for header in table.names} - {None}
    if _is_substance(stated) and named - {substance_named(split_unit(stated)[0])}:
        raise InputError(
            f"{table.grid.path}: the column {quoted(name)} says that the values are of {quoted(stated)}, but other "
            "columns are named like other substances. If those are sites, choose one with --map COLUMN=CHANNEL. "
            f"If they are substances, add --ignore-column {shlex.quote(table.option_name(substance))}."
        )


def site_columns(table: InputTable) -> list[int]:
    """Return the columns whose names say that they name a site, the most usual first."""
    sites = [column for name in _SITE for column in table.find(name)]
    if sites:
        return sites
    for column, name in enumerate(table.names):
        words = [word for word in name_words(name) if word not in _BESIDE_SITE]
        is_nitric_oxide = "NO" in name and not name.isupper()
        if len(words) == 1 and words[0] in _SITE and not is_nitric_oxide:
            sites.append(column)
    return sites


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
    free = (n for n, name in enumerate(table.names) if name and n not in taken and _unit_subject(name) is None)
    found = [n for n in free if any(map(is_number, table.sample(n))) and subject_of_status(table, n) is None]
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


def _wide(table: InputTable, taken: set[int]) -> list[ValueColumn]:
    """Return the columns of a wide table that may hold values, each with its column of units."""
    subjects = _unit_columns(table, taken)
    columns = [n for n, name in enumerate(table.names) if name and n not in taken and n not in subjects]
    measured = [column for column in columns if subject_of_status(table, column) is None]
    following = dict(pairwise([*measured, len(table.names)]))
    values = []
    for column in columns:
        name = table.names[column]
        unit_column = _unit_column_of(name, range(column + 1, following.get(column, 0)), subjects)
        values.append(ValueColumn(column, name, _unit(table, column), unit_column))
    return values


def _unit_columns(table: InputTable, taken: set[int]) -> dict[int, str]:
    """Find the columns of units. Each has the lookup key of its values, or an empty text if it names none."""
    all_keys = {key for name in table.names for key in keys(name)}
    subjects = {}
    for column, name in enumerate(table.names):
        subject = None if column in taken else _unit_subject(name)
        names_values = bool(subject) and (subject in all_keys or substance_named(subject or "") is not None)
        if _holds_units(table, column) and not names_values:
            subjects[column] = ""
        elif subject is not None:
            subjects[column] = subject
    return subjects


def _unit_column_of(name: str, beside: range, subjects: dict[int, str]) -> int | None:
    """Choose the column of units for the values called `name`.

    It is the one that names the values, as `NO2 unit` does; or else the table's only one that names no values;
    or else one that is `beside` the values.
    """
    named = [column for column, subject in subjects.items() if subject and is_subject_of(subject, name)]
    unnamed = [column for column, subject in subjects.items() if not subject]
    if not named and len(unnamed) == 1:
        return unnamed[0]
    near = [column for column in named or unnamed if column in beside]
    return next(iter(near or named), None)


def _unit_subject(name: str) -> str | None:
    """Read a name such as `unit` or `NO2 unit`. Return None if it is not that of a column of units."""
    match = _UNIT_NAME.fullmatch(unnumbered_key(name))
    if match is None or read_unit(split_unit(name)[1]):
        return None
    return match[1] or match[2] or ""
