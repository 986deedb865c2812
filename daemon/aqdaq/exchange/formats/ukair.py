"""Downloads from Defra's UK-AIR: title rows, GMT, hour-ending stamps, and a status after each substance."""

import re
from datetime import UTC

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import CodeColumns, ColumnRoles, Unit, ValueColumn
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.exchange.tables.headers import name_key, read_unit, split_unit
from aqdaq.exchange.tables.table import InputTable
from aqdaq.flags import Flag

# Verified, ratified, provisional, as supplied, not verified, suspect.
_STATUS = {"": 0, "V": 0, "R": 0, "P": 0, "P*": 0, "N": 0, "S": int(Flag.SUSPECT)}


def recognise(table: InputTable) -> ColumnRoles | None:
    """Return the column roles if the table is a UK-AIR download."""
    titles = " ".join(name_key(cell) for _, cells in table.titles for cell in cells)
    day = table.find("date", "enddate")
    clock = table.find("time", "endtime")
    if not (day and clock):
        return None
    if not ("ukair" in titles or "gmthourending" in titles or _has_lost_its_titles(table, clock[0])):
        return None
    time = [day[0], clock[0]]
    # UK-AIR writes 31-01-2024. Any other notation is a spreadsheet's, and may be either way round.
    as_supplied = all(re.fullmatch(r"\d\d-\d\d-\d{4}", cell) for cell in table.sample(day[0]))
    return ColumnRoles(
        "UK-AIR",
        table,
        time,
        values=_value_columns(table, time),
        stamp="end",
        zone=UTC,
        date_order="dmy" if as_supplied else None,
        read_unit=_unit,
        already_corrected=True,
    )


def _has_lost_its_titles(table: InputTable, clock: int) -> bool:
    """Know a download by its rows alone: a status letter and a unit such as `ugm-3` after a value, and no 00:00."""
    if any(re.match("0?0:00", cell) for cell in table.sample(clock)):
        return False
    for column, name in enumerate(table.names):
        if name_key(name).rstrip("0123456789") == "status":
            statuses = table.sample(column)[:1]
            cells = " ".join(statuses + table.sample(column + 1)[:1])
            if re.match(r"([VRPNS]|P\*) [um]gm-3", cells, re.IGNORECASE):
                return True
    return False


def _value_columns(table: InputTable, time: list[int]) -> list[ValueColumn]:
    sites = _site_row(table)
    # Two empty names at the end let the last column look to its right.
    kinds = [name_key(name).rstrip("0123456789") for name in (*table.names, "", "")]
    values = []
    for column, name in enumerate(table.names):
        if column in time or kinds[column] in ("", "status", "unit"):
            continue
        status = _beside(kinds, column + 1, "status")
        unit = _beside(kinds, column + 2, "unit")
        is_substance = substance_named(split_unit(name)[0]) is not None
        if status is not None and (status == column + 1 or is_substance):
            site = next((cell for cell in reversed(sites[1 : column + 1]) if cell), "")
            unit_column = status if unit is None else unit
            flags = CodeColumns([status], _flags)
            values.append(ValueColumn(column, name, unit_column=unit_column, flags=flags, site=site))
        elif is_substance:
            raise InputError(
                f"{table.grid.path}: {quoted(name)} is not followed by its status, which gives its unit. "
                "Import the file as UK-AIR supplied it."
            )
    return values


def _site_row(table: InputTable) -> list[str]:
    """Return the title row that has each site's name above its first substance. In a yearly file it has no label."""
    rows = [cells for _, cells in table.titles]
    labelled = (cells for cells in rows if name_key(cells[0]) == "sitename")
    return next(labelled, rows[-1] if rows and not rows[-1][0] else [])


def _beside(kinds: list[str], usual: int, kind: str) -> int | None:
    """Find the column of a kind: at its `usual` place, or else the table's only one."""
    if kinds[usual] == kind:
        return usual
    return kinds.index(kind) if kinds.count(kind) == 1 else None


def _flags(cell: str) -> int:
    status = next(iter(cell.upper().split()), "")
    if status not in _STATUS and not read_unit(status):
        raise InputError(
            f"{quoted(cell)} is not a status of UK-AIR. It starts with one of V, R, P, N and S. "
            f"Add --valid {quoted(cell)} or --invalid {quoted(cell)}."
        )
    return _STATUS.get(status, 0)


def _unit(cell: str) -> Unit:
    """Read the unit from a cell such as `V ugm-3 (Ref.eq)`."""
    words = [word for word in cell.partition("(")[0].split() if word.upper() not in _STATUS]
    return Unit(" ".join(words), 20.0)
