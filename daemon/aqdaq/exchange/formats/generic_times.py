"""Finds the time columns of a table that is in no known format."""

import re
from collections.abc import Callable

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles, Stamp
from aqdaq.exchange.tables.grids.grid import quoted_list
from aqdaq.exchange.tables.headers import CLOCK_NAMES, TIME_NAMES, keys, name_words
from aqdaq.exchange.tables.table import InputTable
from aqdaq.exchange.tables.times import ZONE_HOURS, is_clock, is_time

_TIME_WORDS = "(?:date|time|datetime|timestamp|datum|zeit|hour|period|interval|utc|gmt|local|at|of|de)*"
_START = re.compile(rf"{_TIME_WORDS}(start|begin|beginning|beginn|from|von|debut|inicio){_TIME_WORDS}")
_END = re.compile(rf"{_TIME_WORDS}(end|ending|ende|to|until|bis|fin|stop){_TIME_WORDS}")
_SAYS_END_STAMPED = re.compile(r"(hour|time|period|interval)[ -]ending|end of (the )?(hour|period|interval)")
_CALENDAR = (
    ("year", "jahr", "yyyy", "yr", "ano", "any"),
    ("month", "monat", "mon", "mo", "mes"),
    ("day", "tag", "dy", "dia"),
    ("hour", "hr", "stunde", "hh", "hora"),
    ("minute", "min"),
)


def is_time_key(key: str) -> bool:
    """Tell whether a column's lookup key is a usual name for a time, a start or an end."""
    return key in TIME_NAMES or bool(_START.fullmatch(key) or _END.fullmatch(key))


def time_roles(table: InputTable, chosen: list[int], is_known_name: Callable[[str], bool]) -> ColumnRoles:
    """Return roles that hold only the time columns, their stamp and their zone.

    Args:
        table: The table to search.
        chosen: The columns that --time names, if any.
        is_known_name: Recognises a lookup key. Of several columns of times, one with a known name is preferred.

    Raises:
        InputError: There is no column of times, or there are several and nothing shows which is meant.
    """
    names = [keys(name).without_unit for name in table.names]
    starts = [column for column, name in enumerate(names) if _START.fullmatch(name)]
    ends = [column for column, name in enumerate(names) if _END.fullmatch(name)]
    others = [column for column in range(len(names)) if column not in starts + ends]
    known = {column for column, name in enumerate(names) if is_known_name(name)}
    start = _time_among(table, starts, others, known)
    end = _time_among(table, ends, others, known)

    time = chosen or start
    has_local_twin = False
    if not time:
        unmarked = _zoned_twin(table, others)
        has_local_twin = bool(unmarked)
        unmarked = unmarked or _time_among(table, others, [], known)
        if len(unmarked) == 1 and not _has_clock(table.sample(unmarked[0])):
            # A column of bare dates is the last resort.
            time = end or _calendar(table) or unmarked
        else:
            time = unmarked or end or _calendar(table)
    if not time:
        raise InputError(
            f"{table.grid.path} has no column of times among {quoted_list(table.names)}. "
            "Name it with --time, and write times as 2026-01-31 14:30."
        )

    zone = table.zone(time)
    has_both_ends = not chosen and len(end) == len(time) and set(end).isdisjoint(time)
    if has_both_ends:
        return ColumnRoles("wide table", table, time, values=[], stamp="start", zone=zone, end=end)
    header_text = " ".join([table.title_text, *(table.names[column].lower() for column in time)])
    stamp: Stamp | None = None
    if time == end or _SAYS_END_STAMPED.search(header_text):
        stamp = "end"
    elif time == start:
        stamp = "start"
    return ColumnRoles("wide table", table, time, values=[], stamp=stamp, zone=zone, has_local_twin=has_local_twin)


def _zoned_twin(table: InputTable, columns: list[int]) -> list[int]:
    """Find times that state their zone, such as `Date GMT` and `Time GMT`, in a table that also has others."""
    dates = [column for column in columns if _holds_dates(table, column)]
    zoned = [column for column in columns if _is_time_with_zone(table, column)]
    zoned_dates = [column for column in dates if column in zoned]
    local_dates = [column for column in dates if not table.own_zone([column]) and not _is_zoned(table, column)]
    if not zoned_dates or not (local_dates or _calendar(table)):
        return []
    if complete := [column for column in zoned_dates if _has_clock(table.sample(column))]:
        return complete[:1]
    clocks = [column for column in zoned if column not in dates and _holds_clocks(table, column)]
    return [zoned_dates[0], clocks[0]] if clocks else []


def _is_time_with_zone(table: InputTable, column: int) -> bool:
    """Tell whether a column's name is a usual one for a time, with a zone: not so `Last changed (UTC)`."""
    if table.own_zone([column]) is None:
        return False
    words = [word for word in name_words(table.names[column]) if word not in ZONE_HOURS and not word.isdigit()]
    return not words or re.sub("utc$|^utc", "", "".join(words)) in TIME_NAMES


def _time_among(table: InputTable, columns: list[int], shared: list[int], known: set[int]) -> list[int]:
    """Find a date with its time of day, in one of `columns` or two. The date may also be in a `shared` column."""
    dates = [column for column in columns if _holds_dates(table, column)]
    clocks = [column for column in columns if column not in dates and _holds_clocks(table, column)]
    complete = [column for column in dates if _has_clock(table.sample(column))]
    named = [column for column in complete if column in known]
    found = named or complete
    if len(found) > 1 and not any(table.own_zone([column]) or _is_zoned(table, column) for column in found):
        names = quoted_list(table.names[column] for column in found)
        raise InputError(f"{table.grid.path} has several columns of times: {names}. Choose one with --time.")
    days = [column for column in dates if column not in complete]
    if not days:
        days = [column for column in shared if _holds_dates(table, column)]
    if days and clocks and not named:
        return [days[0], clocks[0]]
    if found:
        return [max(found, key=lambda column: (_is_zoned(table, column), bool(table.own_zone([column]))))]
    return dates[:1]


def _holds_dates(table: InputTable, column: int) -> bool:
    cells = table.sample(column)[:20]
    has_time_name = _has_time_name(table, column)
    mostly_dates = 2 * sum(map(is_time, cells)) > len(cells)
    # Bare digits, such as 20260131, a day number or Unix time, are dates only under a name that says so.
    if mostly_dates and (has_time_name or not cells[0].isdigit()):
        return True
    return has_time_name and any(re.fullmatch(r"(\d{5}|\d{9,14})([.,]\d+)?", cell) for cell in cells)


def _has_time_name(table: InputTable, column: int) -> bool:
    name = keys(table.names[column]).without_unit
    return bool(re.search("date|time|epoch|unix|zeit|datum", name)) or is_time_key(name)


def _holds_clocks(table: InputTable, column: int) -> bool:
    name = keys(table.names[column]).without_unit
    if name in CLOCK_NAMES or re.fullmatch("hour(ending|beginning)|(start|end)(hour|time)", name):
        return True
    cells = table.sample(column)[:20]
    has_clock_word = not CLOCK_NAMES.isdisjoint(name_words(table.names[column]))
    return (_has_time_name(table, column) or has_clock_word) and 2 * sum(map(is_clock, cells)) > len(cells)


def _calendar(table: InputTable) -> list[int]:
    """Return the columns of year, month, day, hour and perhaps minute, or none if one of the first four is absent."""
    parts = [table.one(*names) for names in _CALENDAR]
    if None in parts[:4]:
        return []
    return [column for column in parts if column is not None]


def _has_clock(cells: list[str]) -> bool:
    return any(re.search(r"[ T_:]\d\d?[:.h]?\d\d|^\d{5}[.,]|^\d{9}", cell) and not _is_day(cell) for cell in cells)


def _is_day(cell: str) -> bool:
    return bool(re.search(r"([ T]0?0:00(:00(\.0+)?)?|[^\d:] (19|20)\d\d)$", cell))


def _is_zoned(table: InputTable, column: int) -> bool:
    return any(re.search(r":\d\d(\.\d+)? ?(Z|[-+]\d\d(:?\d\d)?)$", cell) for cell in table.sample(column)[:3])
