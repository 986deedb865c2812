"""The roles of a file's columns: those that its format gives, completed by the options and the shared rules."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.formats.detect import recognise
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.status_columns import with_statuses
from aqdaq.exchange.tables.grids.grid import quoted


def find_roles(path: Path, channels: Iterable[str], options: ImportOptions) -> ColumnRoles:
    """Open a file of readings, and return the roles of its columns.

    Raises:
        InputError: The file is no table of readings or is ambiguous, or an option names a column that it lacks.
    """
    roles = with_named_columns(recognise(path, channels, options), options)
    statuses = [roles.table.named("--status-column", name) for name in options.status_columns]
    _require_free(roles, "--status-column", statuses)
    return with_statuses(roles, options, statuses)


def with_named_columns(roles: ColumnRoles, options: ImportOptions) -> ColumnRoles:
    """Apply --site-column and --ignore-column. Raise `InputError` if one names no column, or one that is needed."""
    table = roles.table
    if options.site_column:
        roles = _with_site_column(roles, table.named("--site-column", options.site_column))
    ignored = {column for name in options.ignore_columns for column in table.all_named("--ignore-column", name)}
    return _without(roles, ignored) if ignored else roles


def _with_site_column(roles: ColumnRoles, column: int) -> ColumnRoles:
    _require_free(roles, "--site-column", [column])
    values = [value for value in roles.values if value.column != column]
    if roles.site and column not in (*roles.site, *roles.site_aliases):
        # The usual column still counts: the named one may tell apart two monitors at each site.
        return replace(roles, values=values, site=[*roles.site, column], site_aliases=[*roles.site_aliases, column])
    return replace(roles, values=values, site=[column])


def _without(roles: ColumnRoles, ignored: set[int]) -> ColumnRoles:
    _require_free(roles, "--ignore-column", ignored)
    values = []
    for value in roles.values:
        if value.unit_column in ignored:
            values.append(replace(value, unit_column=None))
        elif value.column not in ignored:
            values.append(value)
    return replace(
        roles,
        values=values,
        site=[column for column in roles.site if column not in ignored],
        site_aliases=[column for column in roles.site_aliases if column not in ignored],
        monitor=None if roles.monitor in ignored else roles.monitor,
        ignored=ignored,
    )


def _require_free(roles: ColumnRoles, option: str, columns: Iterable[int]) -> None:
    """Refuse an option that names a column without which the table cannot be read."""
    needed = {*roles.time, *roles.end, roles.substance}
    for value in roles.values:
        needed.update(value.flags.columns if value.flags else ())
        if roles.substance is not None:
            needed.add(value.column)
    needed.update(roles.duration.columns if roles.duration else ())
    for column in columns:
        if column in needed:
            raise InputError(
                f"{option} names {quoted(roles.table.label(column))}, which has another use in "
                f"{roles.table.grid.path} ({roles.format}). Name another column, or leave the option out."
            )
