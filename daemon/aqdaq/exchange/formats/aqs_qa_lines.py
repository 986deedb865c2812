"""Reads AQS quality assurance lines as a table of checks: each `Zero Span` line, with its day's `1-Point QC` line."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from aqdaq.errors import InputError
from aqdaq.exchange.formats import aqs_codes
from aqdaq.exchange.tables.grids.derived import DerivedGrid
from aqdaq.exchange.tables.grids.grid import Grid, Row, quoted, trim
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.table import EMPTY_ROW, NOTE_ROW, InputTable, LeftOut

_ACTIONS = ("i", "u", "d")
_NAMES = ["time", "channel", "unit", "zero", "span_reference", "span", "qc", "qc_reference"]
#: More than the longest kind of line has, so that a line is never refused for its length.
_MAX_FIELDS = 100
_ZERO_SPAN = "zerospan"
_ONE_POINT = "1pointqc"
_NUMBERS_BY_KIND = {_ZERO_SPAN: 3, _ONE_POINT: 2}


class _Monitor(NamedTuple):
    state: str
    county: str
    site: str
    parameter: str
    poc: str


class _Key(NamedTuple):
    """What identifies an assessment."""

    monitor: _Monitor
    day: str
    number: int


class _Assessment(NamedTuple):
    line: int
    unit: str
    numbers: list[str]


class QaLines:
    """The layout of a file of QA lines. The lines that give no check are counted in `left_out`."""

    def __init__(self, left_out: LeftOut) -> None:
        self._left_out = left_out
        #: What was assumed, once a file has been read.
        self.notes: list[str] = []

    def is_line(self, cells: Sequence[str]) -> bool:
        """Tell whether a row is a QA line."""
        return len(cells) > 11 and name_key(cells[0]) == "qa" and name_key(cells[1]) in _ACTIONS

    def table(self, grid: Grid) -> InputTable:
        """Return the checks that the lines give.

        Raises:
            InputError: A line is damaged or contradicts another, or no line gives a zero and a span.
        """
        assessments = _assessments(grid, self._left_out)
        points = assessments[_ONE_POINT]
        channels = _channel_names({key.monitor for key in assessments[_ZERO_SPAN]})
        rows: list[Row] = []
        for key, zero_span in assessments[_ZERO_SPAN].items():
            point = points.pop(key, None)
            if point and point.unit != zero_span.unit:
                raise grid.error(point.line, f"its unit is not that of line {zero_span.line}. Give both in one unit.")
            hours, minutes = divmod(12 * 60 + key.number - 1, 60)
            cells = [f"{key.day}T{hours}:{minutes:02}", channels[key.monitor], zero_span.unit, *zero_span.numbers]
            rows.append((zero_span.line, cells + (point.numbers if point else [])))
        for point in points.values():
            self._left_out.add("1-Point QC lines with no Zero Span line of their day and number", point.line)
        if not rows:
            raise InputError(
                f"{grid.path} has no Zero Span line to import, and a check needs a zero. "
                f"Left out {'; '.join(self._left_out.sentences())}."
            )
        self.notes.append("QA lines give only the day. Each check is put at 12:00, and the day's next a minute later.")
        return InputTable(DerivedGrid(grid, 1, lambda: iter(rows)), _NAMES, 1)


def _channel_names(monitors: set[_Monitor]) -> dict[_Monitor, str]:
    """Name each monitor by its parameter or, among several sites or POCs, as in `06-059-0007-42602-1`."""
    sites = {(monitor.state, monitor.county, monitor.site) for monitor in monitors}
    parameters = {monitor.parameter for monitor in monitors}
    is_ambiguous = len(sites) > 1 or len(parameters) < len(monitors)
    return {monitor: "-".join(monitor) if is_ambiguous else monitor.parameter for monitor in monitors}


def _assessments(grid: Grid, left_out: LeftOut) -> dict[str, dict[_Key, _Assessment]]:
    """Read the lines of both kinds. A later line with the action U or D replaces or deletes an earlier one."""
    found: dict[str, dict[_Key, _Assessment]] = {kind: {} for kind in _NUMBERS_BY_KIND}
    for block in grid.blocks(1, _MAX_FIELDS):
        for line, *written in zip(block.lines, *block.columns[:17], strict=True):
            cells = [trim(cell) for cell in written]
            if reason := _why_left_out(grid, line, cells):
                left_out.add(reason, line)
                continue
            action = name_key(cells[1])
            kind = name_key(cells[2])
            key = _key(grid, line, cells)
            *numbers, null_code = cells[13 : 14 + _NUMBERS_BY_KIND[kind]]
            earlier = found[kind].pop(key, None)
            if earlier and action == "i" and earlier.numbers != numbers:
                cause = f"line {earlier.line} has other values for this monitor, day and number"
                raise grid.error(line, f"{cause}. Remove one of them, or give this one the action U.")
            if earlier:
                left_out.add("lines that a later one repeats, replaces or deletes", earlier.line)
            if action == "d":
                left_out.add("lines that delete a check", line)
            elif null_code and null_code.upper() != "1C":  # 1C marks a point out of limits, which was still measured
                left_out.add("lines with a null code", line)
            elif not all(numbers):
                raise grid.error(line, "a concentration is missing, and no null code says why. Add one or the other.")
            else:
                found[kind][key] = _Assessment(line, _unit(cells[12]), numbers)
    return found


def _why_left_out(grid: Grid, line: int, cells: list[str]) -> str | None:
    """Return the reason for leaving a line out, or None if it is a Zero Span or a 1-Point QC line."""
    kind = name_key(cells[2])
    if not any(cells):
        return EMPTY_ROW
    if cells[0].startswith("#") or not any(map(is_number, cells)):
        return NOTE_ROW
    if name_key(cells[0]) == "qa" and name_key(cells[1]) in _ACTIONS:
        return None if kind in _NUMBERS_BY_KIND else "QA lines of other assessments"
    if kind in _NUMBERS_BY_KIND:
        raise grid.error(line, f"it starts with {quoted('|'.join(cells[:2]))}. Start it with QA, then I, U or D.")
    return "lines that are no QA lines"


def _key(grid: Grid, line: int, cells: list[str]) -> _Key:
    state, county, site, parameter, poc, day, number = (cell.removesuffix(".0") for cell in cells[4:11])
    if not re.fullmatch(r"[1-9]\d?", number or "1"):
        raise grid.error(line, f"{quoted(number)} is not an assessment number. Give one from 1 to 99.")
    # A spreadsheet drops the leading zeros.
    return _Key(_Monitor(state.zfill(2), county.zfill(3), site.zfill(4), parameter, poc), day, int(number or 1))


def _unit(code: str) -> str:
    unit = aqs_codes.unit_of_code(code.removesuffix(".0"))
    return unit.name if unit.celsius is None else f"{unit.name} at {unit.celsius:g} °C"
