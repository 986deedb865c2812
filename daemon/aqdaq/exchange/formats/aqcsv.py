"""AirNow's AQCSV: a row of 20 fields for each value, with AQS codes, stamped at the start."""

import math
from collections.abc import Iterator

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, CodeColumns, ColumnRoles, ValueColumn
from aqdaq.exchange.exporting.cells import rounded, wall_times
from aqdaq.exchange.exporting.review_levels import review_levels
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.formats import aqs_codes
from aqdaq.exchange.status_columns import AIRNOW_QC
from aqdaq.exchange.tables.grids.grid import Grid, quoted
from aqdaq.exchange.tables.table import InputTable
from aqdaq.exchange.tables.times import is_time
from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.timebase import MINUTE, format_offset

_HEADER = (
    "site,data_status,action_code,datetime,parameter,duration,frequency,value,unit,qc,poc,"
    "lat,lon,GISDatum,elev,method_code,mpc,mpc_value,uncertainty,qualifiers"
)
_PRELIMINARY = 0
_FINAL = 1
_NEEDED = ("site", "action_code", "datetime", "parameter", "duration", "value", "unit", "qc", "poc")


def headless_table(grid: Grid) -> InputTable | None:
    """Return the table if the grid is AQCSV without its optional header."""
    line, cells = grid.head[0]
    fits = len(cells) > 10 and cells[3][8:9] == "T" and is_time(cells[3]) and len(cells[4]) == 5
    return InputTable(grid, _HEADER.split(","), line) if fits else None


def recognise(table: InputTable) -> ColumnRoles | None:
    """Return the column roles if the table is AQCSV."""
    at = table.first_columns({name: (name,) for name in _NEEDED})
    if len(at) < len(_NEEDED):
        return None
    flags = CodeColumns([at["qc"], at["action_code"], *table.find("qualifiers")[:1]], _flags)
    return ColumnRoles(
        "AQCSV",
        table,
        [at["datetime"]],
        [ValueColumn(at["value"], unit_column=at["unit"], flags=flags)],
        stamp="start",
        duration=CodeColumns([at["duration"]], _duration_ms),
        substance=at["parameter"],
        substance_name=aqs_codes.parameter_name,
        read_unit=lambda code: aqs_codes.unit_of_code(code.removesuffix(".0")),
        site=[at["site"]],
        monitor=at["poc"],
        already_corrected=True,
        missing=("-999",),
    )


def _duration_ms(minutes: str) -> int:
    whole = minutes.removesuffix(".0")
    if not (whole.isdecimal() and len(whole) < 7 and int(whole)):
        raise InputError(f"{quoted(minutes)} is not a duration. Give whole minutes, such as 60.")
    return int(whole) * MINUTE


def _flags(qc: str, action: str, qualifiers: str = "") -> int:
    flags = AIRNOW_QC.get(qc.removesuffix(".0"))
    if flags is None:
        raise InputError(f"{quoted(qc)} is not a qc code of AQCSV. Give one from 0 to 9.")
    if action.removesuffix(".0") == "5":  # the row deletes an earlier one
        return NO_READING
    has_null_code = flags == Flag.INVALID and len(qualifiers) == 2 and qualifiers.isalpha() and qualifiers.isascii()
    return aqs_codes.flags_of_null_code(qualifiers) if has_null_code else flags


def text(selection: ExportSelection) -> Iterator[str]:
    """Yield the selected averages as AQCSV lines. Raise `InputError` if the station file lacks a code."""
    codes = selection.codes.aqs
    offset = selection.reader.utc_offset
    site = codes.country + "".join(aqs_codes.site_of(selection))
    monitors = aqs_codes.monitors(selection)
    zone = format_offset(offset).replace(":", "")
    datum = "" if codes.latitude is None else "WGS84"
    place = f"{rounded(codes.latitude, 6)},{rounded(codes.longitude, 6)},{datum},{rounded(codes.elevation, 1)}"
    yield _HEADER + "\n"
    for name, monitor in monitors.items():
        for parts in selection.averages([name]):
            rows = parts[name]
            null_codes = aqs_codes.null_codes(selection, name, rows)
            times = wall_times(rows["start"], offset)
            levels = review_levels(selection.reader, name, rows)
            for time, level, null_code, row in zip(times, levels, null_codes, rows.tolist(), strict=True):
                _, length_ms, value, _, covered_ms, flags = row
                stamp = time[:16].replace("-", "").replace(":", "")
                qc = _qc(value, covered_ms, flags, null_code)
                qualifier = "" if qc == 8 else null_code
                measured = f"{length_ms // MINUTE},0,{rounded(value * monitor.factor)},{monitor.unit},{qc}"
                data_status = _FINAL if level == "ratified" else _PRELIMINARY
                yield (
                    f"{site},{data_status},0,{stamp}{zone},{monitor.parameter},{measured},{monitor.poc},{place},"
                    f"{monitor.method},,,,{qualifier}\n"
                )


def _qc(value: float, covered_ms: int, flags: int, null_code: str) -> int:
    """Return an average's qc code: 0 valid, 5 suspect, 7 too few readings, 8 no readings, 9 invalid."""
    if not math.isnan(value):
        return 5 if flags & Flag.SUSPECT else 0
    if null_code != "AI":
        return 9
    return 7 if covered_ms or flags & NOT_COUNTED else 8
