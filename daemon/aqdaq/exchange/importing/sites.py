"""Keeps the values of several sites, or of two monitors at one, from running together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles, ValueColumn
from aqdaq.exchange.tables.grids.grid import Block, quoted, quoted_list, trim
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.table import LeftOut
from aqdaq.exchange.tables.times import Booleans

_MAX_LISTED = 40


class SiteFilter:
    """Selects the rows or columns of the site that --site names, and refuses a file that mixes sites or monitors."""

    def __init__(self, roles: ColumnRoles, chosen: str | None) -> None:
        self._roles = roles
        self._chosen = chosen
        self._monitor = [] if roles.monitor is None else [roles.monitor]
        self._found = False
        # These hold names as the file writes them, by their lookup keys.
        self._offered: dict[str, str] = {}
        self._taken: dict[str, str] = {}
        self._monitors: defaultdict[str, dict[str, str]] = defaultdict(dict)
        if chosen and not (roles.site or self._monitor or any(column.site for column in roles.values)):
            raise InputError(
                f"no column of {roles.table.grid.path} has a usual name for a site: it has "
                f"{quoted_list(roles.table.names)}. Name the one with --site-column, or leave --site out."
            )

    @property
    def name(self) -> str:
        """Return the name of the site that is imported, or an empty text."""
        return next(iter(self._taken.values()), "")

    def wanted_columns(self) -> Sequence[ValueColumn]:
        """Return the chosen site's value columns, in a table whose sites are side by side; otherwise all."""
        if not any(column.site for column in self._roles.values):
            return self._roles.values
        wanted = self._roles.values
        if self._chosen:
            wanted = [column for column in wanted if name_key(column.site) == name_key(self._chosen)]
        _add_names(self._offered, (column.site for column in self._roles.values))
        _add_names(self._taken, (column.site for column in wanted))
        self.check()
        return wanted

    def wanted(self, block: Block, left_out: LeftOut) -> Booleans:
        """Mark the block's rows that are of the chosen site, and count the others in `left_out`."""
        columns = [*self._roles.site, *self._monitor, *self._roles.site_aliases]
        if not self._chosen or not (self._roles.site or self._monitor):
            return np.ones(len(block), bool)
        rows = list(zip(*(block.columns[n] for n in columns), strict=True))
        known = {cells: self._is_chosen(list(map(trim, cells)), self._chosen) for cells in dict.fromkeys(rows)}
        wanted = np.fromiter(map(known.__getitem__, rows), bool, len(rows))
        self._found |= bool(wanted.any())
        if not wanted.all():
            left_out.add("rows of other sites", block.lines[int(np.argmin(wanted))], int((~wanted).sum()))
        return wanted

    def _is_chosen(self, cells: list[str], chosen: str) -> bool:
        """Match --site against a row's cells: those of the site, then the monitor's, then the aliases."""
        site_end = len(self._roles.site)
        monitor_end = site_end + len(self._monitor)
        site = "-".join(cells[:site_end])
        monitor = "-".join(cells[:monitor_end])
        _add_names(self._offered, [site or monitor])
        return name_key(chosen) in map(name_key, (site, monitor, *cells[monitor_end:]))

    def record(self, block: Block, channels: list[str]) -> None:
        """Record the sites and monitors of rows that are imported into `channels`."""
        columns = [block.columns[n] for n in (*self._roles.site, *self._monitor)]
        for cells in dict.fromkeys(zip(*columns, strict=True)):
            _add_names(self._taken, ["-".join(map(trim, cells[: len(self._roles.site)]))])
            for channel in channels:
                _add_names(self._monitors[channel], ["-".join(map(trim, cells))])

    def check(self) -> None:
        """Raise `InputError` if the chosen site is absent, or if the imported rows are of several sites or monitors."""
        path = self._roles.table.grid.path
        if self._chosen and not self._taken and not self._found:
            sites = quoted_list(self._offered.values(), _MAX_LISTED)
            raise InputError(f"{path} has no values for --site {quoted(self._chosen)}. Its sites are {sites}.")
        if len(self._taken) > 1:
            sites = quoted_list(self._taken.values(), _MAX_LISTED)
            raise InputError(f"{path} holds several sites: {sites}. Choose one with --site.")
        for channel, monitors in self._monitors.items():
            if len(monitors) > 1:
                names = quoted_list(monitors.values(), _MAX_LISTED)
                raise InputError(f"{path} holds several monitors of {channel}: {names}. Choose one with --site.")


def _add_names(known: dict[str, str], names: Iterable[str]) -> None:
    for name in names:
        if name_key(name) and len(known) < 10_000:
            known.setdefault(name_key(name), name)
