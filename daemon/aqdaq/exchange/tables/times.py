"""Cells as times, in the notations that loggers and spreadsheets use."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray

from aqdaq.exchange.tables.grids.grid import Grid, quoted, trim
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.options import DateOrder
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND

Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

_MONTH_NAMES = """
    jan january januar janv ene gen
    feb february februar fev fevr
    mar march marz mrz mars mrt
    apr april avr abr
    may mai mei mag
    jun june juni juin giu
    jul july juli juil lug
    aug august aout ago
    sep september sept set
    oct october oktober okt ott out
    nov november
    dec december dezember dez dic
"""
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES.splitlines()) for name in names.split()}
# CST and IST are left out: each names several zones.
ZONE_HOURS: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1}
ZONE_HOURS |= {"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "sast": 2, "hst": -10, "akst": -9, "akdt": -8, "brt": -3}
ZONE_HOURS |= {"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
ZONE_HOURS |= {"pkt": 5, "hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "wib": 7, "wita": 8}
ZONE_HOURS |= {"eet": 2, "eest": 3, "msk": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_WORD = r"[^\W\d_]{3,9}"
# After an optional weekday: 2026-01-31 or 31 Jan 26; Jan 31, 2026; 31Jan2026; 20260131.
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    rf"(?:(\d{{4}}|\d\d?)(?:st|nd|rd|th)?[-/. 年]{{1,2}}(\d\d?|{_WORD})[-/., 月]{{1,2}}(\d{{4}}|\d\d?)[日.]?"
    rf"|({_WORD})[-/. ]{{1,2}}(\d\d?)(?:st|nd|rd|th)?[-/., ]{{1,2}}(\d{{4}})"
    rf"|(\d\d?)({_WORD})(\d{{4}})|(\d{{4}})(\d\d)(\d\d))(?=$|[ Tt_,:Zz-])",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d?)(?:[:.](?P<second>\d\d?)(?:[.,](?P<fraction>\d+))?)?)?"
    r"|(?P<hh>\d\d?)(?P<mm>\d\d)(?P<ss>\d\d)?)"
    r" ?(?:(?P<am_pm>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})?"
    r" ?(?:(?P<sign>[-+])(?P<offset_hours>\d\d?):?(?P<offset_minutes>\d\d)?)?"
)
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_SERIAL_DAY_OF_1970 = 25569
_MAX_CACHED_CLOCKS = 200_000

# A time is packed as twice its milliseconds, plus one if it states no zone, so that a date and a clock add up.
_UNREADABLE = -(2**61)


@dataclass(frozen=True)
class ParsedTimes:
    """Milliseconds since 1970: UTC, or by the wall clock where `local`. Where `unreadable`, the time is no time."""

    times: Integers
    local: Booleans
    unreadable: Booleans


def is_time(cell: str) -> bool:
    """Tell whether a cell holds a date, in any order of day and month, with or without a time of day."""
    match = _DATE.match(_clean(cell))
    if not match or _read_clock(_clean(cell)[match.end() :]) is None:
        return False
    return any(_read_date(match, order) is not None for order in _ORDERS)


def is_clock(cell: str) -> bool:
    """Tell whether a cell holds a time of day with a colon."""
    return ":" in cell and _read_clock(_clean(cell)) is not None


class TimeReader:
    """Reads one file's times. Each date and each time of day is worked out once, as both recur."""

    def __init__(self, grid: Grid, order: DateOrder | None, all_dates: Callable[[], Iterable[str]]) -> None:
        self._grid = grid
        self._all_dates = all_dates
        self.order = order
        self.saw_24 = False
        self.saw_serial = False
        self._dates: dict[str, int] = {}
        self._clocks: dict[str, int] = {}
        self._cut = 10  # where the last cell's date ended and its time of day began

    def read(self, cells: list[str], lines: Sequence[int], clocks: list[str] | None = None) -> ParsedTimes:
        """Parse cells that hold a date and a time of day, or only the date if `clocks` holds the time of day.

        Raises:
            InputError: No date in the file shows whether the day or the month comes first.
        """
        if len(self._clocks) > _MAX_CACHED_CLOCKS:
            self._clocks.clear()
        if clocks is not None:
            days = {cell: _day_only(cell) for cell in set(cells)}
            cells = [f"{days[cell]} {_clock_text(clock)}" for cell, clock in zip(cells, clocks, strict=True)]
        # Local names keep this loop, which runs for every row, fast.
        dates = self._dates
        times = self._clocks
        cut = self._cut
        packed = []
        for line, cell in zip(lines, cells, strict=True):
            try:
                packed.append(dates[cell[:cut]] + times[cell[cut:]])
            except KeyError:
                packed.append(self._read_one(cell, line))
                cut = self._cut
        array = np.array(packed, np.int64)
        unreadable = (array < 2 * EARLIEST) | (array >= 2 * LATEST)
        return ParsedTimes(times=array >> 1, local=(array & 1) == 1, unreadable=unreadable)

    def _read_one(self, cell: str, line: int) -> int:
        """Return a cell's packed time, and cache its date and its time of day."""
        text = _clean(cell)
        match = _DATE.match(text)
        if not match:
            return self._read_number(text)
        rest = text[match.end() :]
        clock = _read_clock(rest)
        if clock is None:
            return _UNREADABLE
        if self.order is None and _needs_order(match):
            self.order = self._find_order(text, line)
        midnight = _read_date(match, self.order)
        if midnight is None:
            return _UNREADABLE
        if re.match(r"\D*24", rest):
            self.saw_24 = True
        day = _pack(midnight)
        start = cell.find(match[0])
        if start >= 0:
            self._cut = start + match.end()
            self._dates[cell[: self._cut]] = day
            self._clocks[cell[self._cut :]] = clock
        return day + clock

    def _read_number(self, text: str) -> int:
        """Return the packed time of digits run together, of a spreadsheet's day number, or of Unix time."""
        if match := re.fullmatch(r"((?:19|20)\d\d(?:0\d|1[0-2])[0-3]\d)((?:\d\d){1,3})", text, re.ASCII):
            return self._read_one(f"{match[1]}T{match[2]}", 0)
        match = re.fullmatch(r"(\d{5}|\d{9,10}|\d{12,13})([.,]\d+)?", text, re.ASCII)
        if not match:
            return _UNREADABLE
        number = float(text.replace(",", "."))
        digits = len(match[1])
        if digits > 10:  # Unix milliseconds
            return _pack(round(number))
        if digits > 5:  # Unix seconds
            return _pack(round(number * SECOND))
        self.saw_serial = True
        if number <= 20000:  # before 1954
            return _UNREADABLE
        seconds = round((number - _SERIAL_DAY_OF_1970) * DAY / SECOND)
        return _pack(seconds * SECOND, is_local=True)

    def _find_order(self, example: str, line: int) -> DateOrder:
        """Find the one order under which the file's dates exist, reading ahead as far as that takes."""
        possible = set(_ORDERS)
        seen = set()
        firsts = set()
        lasts = set()
        for cell in self._all_dates():
            match = _DATE.match(_clean(cell))
            if match and match[0] not in seen and _needs_order(match):
                seen.add(match[0])
                firsts.add(match[1])
                lasts.add(match[3])
                if fitting := {order for order in _ORDERS if _read_date(match, order) is not None}:
                    possible &= fitting
                if len(firsts) > len(lasts) + 3:
                    possible.discard("ymd")  # years do not pass faster than days
                if len(possible) == 1:
                    return possible.pop()
        options = " or ".join(f"--date-order {order}" for order in _ORDERS if order in possible)
        cause = f"no date in the file shows whether the day or the month comes first in {quoted(example)}."
        raise self._grid.error(line, f"{cause} Add {options}.")


def _pack(time: int, is_local: bool = False) -> int:
    return 2 * time + 1 if is_local else 2 * time


def _clean(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", trim(cell[:100])).split())


def _day_only(cell: str) -> str:
    """Return the date in a cell to which a spreadsheet may have added a midnight, or that it left as a day number."""
    text = _clean(cell)
    if re.fullmatch(r"[2-9]\d{4}(\.0+)?", text, re.ASCII):
        return date.fromordinal(int(text[:5]) - _SERIAL_DAY_OF_1970 + _EPOCH_DAY).isoformat()
    return re.sub(r"[ T]0?0:00(:00(\.0+)?)?$", "", text)


def _clock_text(cell: str) -> str:
    """Return the time of day in a cell, which may be a fraction of a day. An empty cell gives an unreadable `?`."""
    if cell[2:3] == ":":
        return cell
    text = trim(cell)
    if re.fullmatch(r"0[.,](\d|\d{3,})", text, re.ASCII):
        minutes, seconds = divmod(round(float(text.replace(",", ".")) * 86400), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return text or "?"


def _needs_order(match: re.Match[str]) -> bool:
    return bool(match[1]) and len(match[1]) < 4 and match[2].isdigit()


def _read_date(match: re.Match[str], order: DateOrder | None) -> int | None:
    """Return the midnight of a `_DATE` match in milliseconds since 1970, or None if there is no such date."""
    first, second, third = (part for part in match.groups() if part)
    if len(first) == 4 and first.isdigit():
        order = "ymd"
    elif not (first.isdigit() and second.isdigit()):
        order = "dmy" if first.isdigit() else "mdy"
    parts = dict(zip(order or "dmy", (first, second, third), strict=True))
    if len(parts["y"]) not in (2, 4):
        return None
    try:
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 1900 if year >= 70 else 2000
        month = _MONTHS.get(name_key(parts["m"])) or int(parts["m"])
        return (date(year, month, int(parts["d"])).toordinal() - _EPOCH_DAY) * DAY
    except ValueError:
        return None


def _read_clock(text: str) -> int | None:
    """Return the packed time of day in what follows a date, or None if it is unreadable."""
    text = text.lower().removesuffix(" uhr").lstrip(" t_,:-").replace("−", "-")
    if text in ("", "z"):
        return _pack(0, is_local=text == "")
    match = _CLOCK.fullmatch(text)
    if not match:
        return None
    time_ms = _time_of_day_ms(match)
    zone = match["zone"]
    if time_ms is None or (zone and zone not in ZONE_HOURS):
        return None
    if match["sign"]:
        offset_ms = int(match["offset_hours"]) * HOUR + int(match["offset_minutes"] or 0) * MINUTE
        if offset_ms > 14 * HOUR:
            return None
        return _pack(time_ms - offset_ms if match["sign"] == "+" else time_ms + offset_ms)
    if zone:
        return _pack(time_ms - round(ZONE_HOURS[zone] * HOUR))
    return _pack(time_ms, is_local=True)


def _time_of_day_ms(match: re.Match[str]) -> int | None:
    """Return the time since midnight of a `_CLOCK` match, or None if it is beyond 24:00 or otherwise impossible."""
    hour = int(match["hour"] or match["hh"])
    minute = int(match["minute"] or match["mm"] or 0)
    second = int(match["second"] or match["ss"] or 0)
    if minute > 59 or second > 59:
        return None
    if match["am_pm"]:
        if hour > 12:
            return None
        hour %= 12
        if match["am_pm"] == "p":
            hour += 12
    fraction = float(f"0.{match['fraction'] or 0}")
    time_ms = hour * HOUR + minute * MINUTE + second * SECOND + round(fraction * SECOND)
    return time_ms if time_ms <= DAY else None
