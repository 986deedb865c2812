"""Downloads from Defra's UK-AIR: title rows, GMT, hour-ending stamps, and a status after each substance."""

from datetime import UTC

from aqdaq.errors import InputError
from aqdaq.exchange.layout import Coded, Layout, Unit, Values
from aqdaq.exchange.tables.grid import shown
from aqdaq.exchange.tables.names import plain, read_unit
from aqdaq.exchange.tables.table import Table
from aqdaq.flags import Flag

# Verified, ratified, provisional, as supplied, not verified, suspect.
_STATUS = {"": 0, "V": 0, "R": 0, "P": 0, "P*": 0, "N": 0, "S": int(Flag.SUSPECT)}


def recognise(table: Table) -> Layout | None:
    titles = " ".join(plain(cell) for _, cells in table.titles for cell in cells)
    day, clock = table.find("date", "enddate"), table.find("time", "endtime")
    if not (day and clock) or not ("ukair" in titles or "gmthourending" in titles):
        return None
    kinds = [*map(plain, table.names), "", ""]
    sites = next((cells for _, cells in table.titles if plain(cells[0]) == "sitename"), None)
    if sites is None:  # a site's yearly file has the name alone, above the first substance
        sites = next((cells for _, cells in table.titles[-1:] if not cells[0]), [])
    values = []
    for n, name in enumerate(table.names):
        if n not in day + clock and kinds[n] and not kinds[n].startswith(("status", "unit")):
            status = n + 1 if kinds[n + 1].startswith("status") else None
            unit = n + 2 if kinds[n + 2].startswith("unit") else status
            site = next((cell for cell in reversed(sites[1 : n + 1]) if cell), "")
            values.append(Values(n, name, "", unit, None if status is None else Coded([status], _flags), site))
    time = [day[0], clock[0]]
    return Layout("UK-AIR", table, time, values, "end", UTC, "dmy", read_unit=_unit, finished=True)


def _flags(cell: str) -> int:
    status = next(iter(cell.upper().split()), "")
    if status not in _STATUS and not read_unit(status):
        raise InputError(f"{shown(cell)} is not a status of UK-AIR. It starts with one of V, R, P, N and S.")
    return _STATUS.get(status, 0)


def _unit(cell: str) -> Unit:
    """From a cell such as `V ugm-3 (Ref.eq)`."""
    words = [word for word in cell.partition("(")[0].split() if word.upper() not in _STATUS]
    return Unit(" ".join(words), 20.0)
