"""AQS raw data lines (RD): 28 fields between bars, no header, local standard time, and a value or a null code."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, CodeColumns, ColumnRoles, ValueColumn
from aqdaq.exchange.exporting.cells import rounded, wall_times
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.formats import aqs_codes
from aqdaq.exchange.formats.aqs_codes import MonitorCodes
from aqdaq.exchange.formats.aqs_ranges import RangeCheck
from aqdaq.exchange.tables.grids.grid import Grid, quoted
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.table import InputTable
from aqdaq.metrology.averaging import Averages
from aqdaq.processing.query import averages
from aqdaq.timebase import DAY, HOUR, MINUTE

_NAMES = ["type", "action", "state", "county", "site", "parameter", "POC", "duration", "unit", "method", "date"]
_NAMES += ["start time", "value", "null code", "frequency", "protocol", *(f"qualifier {n}" for n in range(1, 11))]
_NAMES += ["detection limit", "uncertainty"]
_DURATIONS_MS = {"1": HOUR, "5": 8 * HOUR, "7": DAY, "H": 5 * MINUTE, "J": 15 * MINUTE, "P": 30 * MINUTE}
_SO2 = "42401"
_SO2_FIVE_MINUTE_MAXIMUM = "42406"
_HIGHEST_POC = 99
_HOURS_AT_ONCE = 31 * 24


def is_line(cells: list[str]) -> bool:
    """Tell whether a row is an RD line."""
    return len(cells) > 11 and name_key(cells[0]) == "rd"


def recognise(grid: Grid) -> ColumnRoles | None:
    """Return the column roles if the grid holds RD lines."""
    if not any(is_line(cells) for _, cells in grid.head):
        return None
    at = _NAMES.index
    # A first line whose start is damaged is no title, and must not be passed over as one.
    dated = {line for line, cells in grid.head if len(cells) > 11 and cells[at("date")].isdigit()}
    first = next(line for line, cells in grid.head if is_line(cells) or (line in dated and cells[0][:1] != "#"))
    flags = CodeColumns([at("null code"), at("type"), at("action")], _flags)
    values = ValueColumn(at("value"), unit_column=at("unit"), flags=flags)
    return ColumnRoles(
        "AQS RD",
        InputTable(grid, _NAMES, first),
        [at("date"), at("start time")],
        [values],
        stamp="start",
        duration=CodeColumns([at("duration")], _duration_ms),
        substance=at("parameter"),
        substance_name=aqs_codes.parameter_name,
        read_unit=aqs_codes.unit_of_code,
        site=[at("state"), at("county"), at("site")],
        monitor=at("POC"),
        already_corrected=True,
    )


def _duration_ms(code: str) -> int:
    if code.upper() not in _DURATIONS_MS:
        known = ", ".join(_DURATIONS_MS)
        raise InputError(f"the duration code {quoted(code)} is not one of {known}. Remove its lines.")
    return _DURATIONS_MS[code.upper()]


def _flags(null_code: str, kind: str, action: str) -> int:
    if name_key(kind) != "rd" or name_key(action) not in ("i", "u", "d"):
        raise InputError(f"the line starts with {quoted(f'{kind}|{action}')}. Keep only those with RD and I, U or D.")
    if name_key(action) == "d":
        return NO_READING
    return aqs_codes.flags_of_null_code(null_code) if null_code else 0


def text(selection: ExportSelection) -> Iterator[str]:
    """Yield the selected hours or 5-minute means as RD lines.

    Raises:
        InputError: The station file lacks a code, or its codes do not fit together.
    """
    head = "RD|I|" + "|".join(aqs_codes.site_of(selection))
    if selection.kind == "5min":
        for name, monitor in _five_minute_monitors(selection).items():
            yield from _lines(selection, head, name, monitor, _means(selection, name))
        return
    monitors = aqs_codes.monitors(selection)
    with_maxima = [name for name in monitors if _has_maxima(selection, name, monitors[name])]
    for name, monitor in monitors.items():
        yield from _lines(selection, head, name, monitor, _means(selection, name))
        if name in with_maxima:
            maxima_monitor = replace(monitor, parameter=_SO2_FIVE_MINUTE_MAXIMUM)
            yield from _lines(selection, head, name, maxima_monitor, _five_minute_maxima(selection, name))


def _means(selection: ExportSelection, channel: str) -> Iterator[Averages]:
    return (parts[channel] for parts in selection.averages([channel]))


def _lines(
    selection: ExportSelection, head: str, channel: str, monitor: MonitorCodes, chunks: Iterable[Averages]
) -> Iterator[str]:
    duration = "H" if selection.kind == "5min" else "1"
    head += f"|{monitor.parameter}|{monitor.poc}|{duration}|{monitor.unit}|{monitor.method}"
    range_check = RangeCheck(selection, channel, monitor)
    for rows in chunks:
        times = wall_times(rows["start"], selection.reader.utc_offset)
        values = rows["value"] * monitor.factor
        codes = aqs_codes.null_codes(selection, channel, rows)
        range_check.add(rows["start"], values)
        yield "".join(
            f"{head}|{time[:10].replace('-', '')}|{time[11:16]}|{rounded(value)}|{code}{'|' * 14}\n"
            for time, value, code in zip(times, values.tolist(), codes, strict=True)
        )
    range_check.finish()


def _has_maxima(selection: ExportSelection, channel: str, monitor: MonitorCodes) -> bool:
    is_wanted = selection.codes.aqs.channels[channel].five_minute_maximum
    if is_wanted and monitor.parameter != _SO2:
        raise InputError(
            f"AQS has a 5-minute maximum only for SO2, and {channel} is parameter {monitor.parameter}."
            f" Remove exports.aqs.channels.{channel}.five_minute_maximum."
        )
    return is_wanted


def _five_minute_maxima(selection: ExportSelection, channel: str) -> Iterator[Averages]:
    """Yield the hours, each valid one with the highest of its valid 5-minute means as its value."""
    for chunk in _means(selection, channel):
        for first in range(0, len(chunk), _HOURS_AT_ONCE):
            hours = chunk[first : first + _HOURS_AT_ONCE]
            start = int(hours["start"][0])
            blocks = averages(selection.reader, channel, "5min", start, start + len(hours) * HOUR)
            highest = np.fmax.reduce(blocks["value"].reshape(len(hours), -1), axis=1)
            hours["value"] = np.where(np.isnan(hours["value"]), np.nan, highest)
            yield hours


def _five_minute_monitors(selection: ExportSelection) -> dict[str, MonitorCodes]:
    """Return the codes of the 5-minute means: of the named channels, or else of SO2 and any with a POC for them."""
    configured = selection.codes.aqs.channels
    pocs = {name: codes.five_minute_poc for name, codes in configured.items() if codes.five_minute_poc}
    gases = {name: selection.reader.find(name).gas for name in selection.reader.names()}
    names = selection.with_data()
    if not selection.named:
        names = [name for name in names if name in pocs or gases[name] == "SO2"]
    if not names:
        selection.notes.append("No SO2 channel has 5-minute means in this time. Name any other with --channel.")
        return {}
    monitors = {}
    for name, monitor in aqs_codes.monitors(replace(selection, named=names)).items():
        poc = pocs.get(name, monitor.poc + 1)
        key = f"exports.aqs.channels.{name}.five_minute_poc"
        if poc > _HIGHEST_POC:
            raise InputError(f"the 5-minute means of {name} would have POC {poc}, which AQS does not take. Set {key}.")
        for other, codes in configured.items():
            is_same_gas = other != name and gases.get(name) and gases.get(other) == gases[name]
            if is_same_gas and poc in (codes.poc, codes.five_minute_poc):
                raise InputError(f"the 5-minute means of {name} would have POC {poc}, which {other} has. Set {key}.")
        if name not in pocs:
            selection.notes.append(f"{name}: the 5-minute means have POC {poc}. If AQS expects another, set {key}.")
        monitors[name] = replace(monitor, poc=poc)
    return monitors
