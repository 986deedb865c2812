"""Which format a file of readings is in."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.formats import aqcsv, aqs, eea, generic, native, openair, toa5, ukair
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.open import open_grid
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.table import header_scorer


def recognise(path: Path, channels: Iterable[str], options: ImportOptions) -> ColumnRoles:
    """Open a file of readings, detect its format, and return the roles of its columns.

    The names of the station's `channels` help to find the header.

    Raises:
        InputError: The file is no table of readings, or is ambiguous.
    """
    expected = {name_key(name) for name in (*channels, *options.map, *options.time)}

    def is_known(name: str) -> bool:
        is_substance = name[0].isalpha() and substance_named(name) is not None
        return name in expected or generic.is_known_name(name) or is_substance

    count_names = header_scorer(is_known)

    def score(cells: Sequence[str]) -> int:
        # AQS lines have no header, so one of them outranks any row of names.
        return 100 if aqs.is_line(list(cells)) else count_names(cells)

    grid = open_grid(path, options.table, score)
    if roles := toa5.recognise(grid) or aqs.recognise(grid):
        return roles
    table = aqcsv.headless_table(grid) or generic.find_table(grid, score)
    if table.is_empty:
        raise InputError(f"{path} has a header but no rows. Check that it is the right file, and a table.")
    if all(map(table.find, ("channel", "zero", "span"))):
        raise InputError(f"{path} holds zero/span checks. Read it with `aqdaq import-checks`.")
    for recognise_format in (ukair.recognise, aqcsv.recognise, eea.recognise, native.recognise):
        if roles := recognise_format(table):
            return roles
    return openair.refine(generic.recognise(table, options))
