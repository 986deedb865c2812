"""Campbell Scientific TOA5: a line on the logger, then names, units and processing. Averages are stamped at the end."""

import re

from aqdaq.errors import InputError
from aqdaq.exchange.layout import Layout, Values
from aqdaq.exchange.tables.grid import Grid
from aqdaq.exchange.tables.table import Table


def recognise(grid: Grid) -> Layout | None:
    first = next((n for n, (_, cells) in enumerate(grid.head[:-1]) if cells[0].upper() == "TOA5"), None)
    if first is None:
        return None
    table = Table.under(grid, first + 1)
    time = table.one("timestamp", "tmstamp")
    if time is None:
        raise InputError(f"{grid.path} is a TOA5 file with no TIMESTAMP column. Collect it again with time stamps.")
    values = [
        Values(n, name, table.subheads[0][n] if table.subheads else "")
        for n, name in enumerate(table.names)
        if n != time and not re.fullmatch("record|recnbr", name, re.IGNORECASE)
    ]
    return Layout("Campbell TOA5", table, [time], values, stamp="end")
