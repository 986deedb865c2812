"""How documents spell units, dates and people's text."""

import re
from collections.abc import Iterable

from aqdaq.reports.layout import one_line
from aqdaq.timebase import Month

# Not from `calendar`, which follows the locale.
MONTHS = (
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
)
_UNITS = {"ug/m3": "µg/m³", "mg/m3": "mg/m³"}


def legible(text: str) -> str:
    """On one line, with anything that could hide or reorder text spelt out."""
    return one_line(" ".join(text.split()))


def unit_sign(unit: str) -> str:
    return _UNITS.get(unit, unit)


def in_unit(text: str, unit: str) -> str:
    return f"{text}, {unit_sign(unit)}" if unit else text


def typeset(sentence: str) -> str:
    """A sentence that was worded for a terminal, with the quotation marks and unit signs of print."""
    return re.sub(r"(?<=\d )[um]g/m3\b", lambda unit: _UNITS[unit[0]], re.sub(r"`([a-z_ ]+)`", r"“\1”", sentence))


def unwrapped(lines: Iterable[str]) -> str:
    return typeset(" ".join(line.strip() for line in lines))


def month_name(month: str) -> str:
    parsed = Month.parse(month)
    return f"{MONTHS[parsed.month - 1]} {parsed.year}"


def month_runs(months: Iterable[str]) -> str:
    """`2026-01 to 2026-03, 2026-07`."""
    spans: list[list[Month]] = []
    for month in sorted(set(map(Month.parse, months))):
        if spans and spans[-1][-1].plus(1) == month:
            spans[-1][1:] = [month]
        else:
            spans.append([month])
    return ", ".join(" to ".join(map(str, span)) for span in spans)


def to_minute(time: str) -> str:
    return time[:16].replace("T", " ")
