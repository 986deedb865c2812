"""Which format a file of readings is in."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.formats import aqcsv, aqs, day_rows, eea, generic, nasa_ames, native, openair, thermo, toa5, ukair
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import Grid, HeaderScore
from aqdaq.exchange.tables.grids.open import open_grid
from aqdaq.exchange.tables.grids.prose import is_sentence, spaced_score, without_comment_mark
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.table import InputTable, header_scorer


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
    for recognise_layout in (nasa_ames.recognise, thermo.recognise, day_rows.recognise):
        if roles := recognise_layout(grid, options):
            return roles
    table = aqcsv.headless_table(grid) or _find_table(grid, score)
    if table.is_empty:
        raise InputError(f"{path} has a header but no rows. Check that it is the right file, and a table.")
    if all(map(table.find, ("channel", "zero", "span"))):
        raise InputError(f"{path} holds zero/span checks. Read it with `aqdaq import-checks`.")
    for recognise_format in (ukair.recognise, aqcsv.recognise, eea.recognise, native.recognise):
        if roles := recognise_format(table):
            return roles
    return openair.refine(generic.recognise(table, options))


def _find_table(grid: Grid, score: HeaderScore) -> InputTable:
    """Find the header, passing over prose above it and, where spaces separate the cells, a `#` before it."""
    rows = [cells for _, cells in grid.head]

    def score_of_names(cells: Sequence[str]) -> int:
        return 0 if is_sentence(cells) else score(cells)

    if grid.separator != " ":
        # A spreadsheet may have put each word of the prose into a cell.
        return generic.find_table(grid, score_of_names if max(map(score_of_names, rows)) > 1 else score)
    narrowed = spaced_score(rows, score)
    table = generic.find_table(grid, narrowed if any(map(narrowed, rows)) else score)
    mark_width = len(table.names) - len(without_comment_mark(table.names))
    subheaders = [row[mark_width:] if row[0] == "#" else row for row in table.subheaders]
    return replace(table, names=table.names[mark_width:], subheaders=subheaders)
