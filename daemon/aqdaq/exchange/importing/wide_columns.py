"""Chooses, in a wide table, the column that goes to each channel."""

import shlex
from collections import defaultdict
from collections.abc import Sequence

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles, ValueColumn
from aqdaq.exchange.importing.matching import ChannelMatcher
from aqdaq.exchange.importing.summary import ChannelSummary, ImportSummary
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.exchange.tables.headers import name_key, read_unit
from aqdaq.exchange.tables.table import InputTable


def choose_columns(
    roles: ColumnRoles, columns: Sequence[ValueColumn], matcher: ChannelMatcher, summary: ImportSummary
) -> dict[str, list[ValueColumn]]:
    """Return the best match among `columns` for each channel, and name the others in the summary.

    Where a gas is given in several units, its other columns follow the best one, nearest unit first.

    Raises:
        InputError: Two columns fit a channel equally well, and do not differ in their units.
    """
    table = roles.table
    candidates_by_channel = defaultdict(list)
    for source in columns:
        is_row_number = not matcher.options.map and _is_row_number(table, source)
        match = None if is_row_number else matcher.channel(source.name)
        if match:
            candidates_by_channel[match.channel].append((match.rank, source))
        else:
            summary.skipped[source.name] = None
    chosen = {}
    for channel, candidates in candidates_by_channel.items():
        best_rank = min(rank for rank, _ in candidates)
        equals = [source for rank, source in candidates if rank == best_rank]
        chosen[channel] = _by_unit(roles, equals, channel, matcher)
        best = chosen[channel][0]
        summary.channels[channel] = ChannelSummary(names={best.name: None})
        for _, source in candidates:
            if source is not best:
                reason = f"{channel} is taken from {table.label(best.column)}"
                summary.unused_columns[table.label(source.column)] = reason
    return chosen


def _by_unit(
    roles: ColumnRoles, sources: list[ValueColumn], channel: str, matcher: ChannelMatcher
) -> list[ValueColumn]:
    """Sort equal matches by how near their units are to the channel's. Refuse those that share a unit."""
    if len(sources) == 1:
        return sources
    table = roles.table
    units = [read_unit(roles.read_unit(_unit_text(table, source)).name) or "" for source in sources]
    if all(units) and len(set(units)) == len(units) and not matcher.options.unit.get(channel):
        pairs = sorted(zip(units, sources, strict=True), key=lambda pair: matcher.unit_distance(channel, pair[0]))
        return [source for _, source in pairs]
    names = " and ".join(f"{source.column + 1} ({quoted(source.name)})" for source in sources)
    others = " ".join(f"--ignore-column {shlex.quote(table.option_name(source.column))}" for source in sources[1:])
    raise InputError(
        f"{table.grid.path}: columns {names} all fit the channel {channel}. Leave out all but one, as with {others}."
    )


def _unit_text(table: InputTable, source: ValueColumn) -> str:
    cells = [] if source.unit_column is None else table.sample(source.unit_column)
    return cells[0] if cells else source.unit


def _is_row_number(table: InputTable, source: ValueColumn) -> bool:
    """Tell a column `No.` that counts the rows from nitric oxide."""
    if name_key(source.name) != "no" or source.name in ("no", "NO"):
        return False
    cells = table.sample(source.column)
    if len(cells) <= 2 or not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    return all(int(cell) == number for number, cell in enumerate(cells, int(cells[0])))
