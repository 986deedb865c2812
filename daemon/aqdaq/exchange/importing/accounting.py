"""Accounts for the parts of a file that give no readings: its header, its notes, and the columns that are not read."""

from collections.abc import Collection, Sequence

from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.summary import ImportSummary
from aqdaq.exchange.tables.headers import read_unit, units_in
from aqdaq.exchange.tables.other_rows import data_above_header, require_no_data_above
from aqdaq.exchange.tables.zone_choice import zone_columns


def account_for_header(roles: ColumnRoles, summary: ImportSummary, skip_bad_rows: bool) -> None:
    """Count the rows above the data. Raise `InputError` if some are data too, unless `skip_bad_rows`."""
    table = roles.table
    if not skip_bad_rows:
        require_no_data_above(table, roles.time[0])
    strays = data_above_header(table, roles.time[0])
    for line, _ in strays:
        summary.left_out.add("rows of data above the header", line)
    header_rows = roles.account.header_rows
    if header_rows is None:
        header_rows = sum(1 for line, _ in table.grid.head if line < table.first_line)
    summary.header_rows = header_rows - len(strays)
    summary.rows_per_file_row = roles.account.rows_per_file_row


def account_for_columns(
    roles: ColumnRoles, read: Collection[int], filled_unnamed: Collection[int], summary: ImportSummary
) -> None:
    """Name each column in the summary, as used or with the reason why not.

    Args:
        roles: The roles of the file's columns.
        read: The columns that were read.
        filled_unnamed: The other columns with no name that hold anything. An empty one with no name is no column.
        summary: It already has the columns of values that were not chosen.
    """
    table = roles.table
    account = roles.account
    sites = {value.column: value.site for value in roles.values if value.site}
    taken_sites = {site for column, site in sites.items() if column in read}
    values = {value.column: value.name for value in roles.values}
    all_zones = zone_columns(table)
    zones = all_zones if roles.zone and not table.own_zone(roles.time) else []
    used = []
    for column, name in enumerate(table.names):
        label = table.label(column)
        if column in read or name in account.used_columns:
            used.append(label)
            if column in all_zones:
                summary.skipped.pop(name, None)
        elif column in roles.ignored:
            summary.unused_columns[label] = "--ignore-column"
        elif column in sites and sites[column] not in taken_sites:
            summary.unused_columns[label] = "of another site"
        elif column in zones:
            used.append(label)
            summary.skipped.pop(name, None)
        elif values.get(column) in summary.skipped or name in account.left_out_columns:
            continue
        elif name or column in filled_unnamed:
            summary.unused_columns.setdefault(label, "not read")
    summary.used_columns = list(dict.fromkeys([*used, *account.used_columns]))
    summary.unused_columns |= account.left_out_columns


def require_same_units(
    roles: ColumnRoles, notes: Sequence[tuple[int, str]], summary: ImportSummary, options: ImportOptions
) -> None:
    """Raise `InputError` if a title or a note gives a unit, and values that state none were read in another.

    Args:
        roles: The roles of the file's columns.
        notes: The line and the text of each note among or below the rows.
        summary: What was read for each channel.
        options: With --unit there is no doubt.
    """
    table = roles.table
    titles = [(line, " ".join(cells)[:300]) for line, cells in table.titles]
    states_units = any(value.unit_column is not None or table.unit(value.column) for value in roles.values)
    for name, channel in summary.channels.items():
        if name in options.unit or "" in options.unit or not read_unit(channel.first_unit):
            continue
        if states_units and not channel.is_unit_assumed:
            continue
        texts = [*titles, *notes] if channel.is_unit_assumed else notes
        for line, text in texts:
            units = [read_unit(unit) or unit for unit in units_in(text)]
            if units and channel.first_unit not in units:
                raise table.grid.error(
                    line,
                    f"this line mentions {units[0]}, but {name} would be read in {channel.first_unit}. Say which it is "
                    f"in, as with --unit {name}={channel.first_unit}. If the unit changes here, split the file.",
                )
