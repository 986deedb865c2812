"""aqdaq's own tables, which go out as CSV, JSON, XLSX or Parquet and come in again."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.errors import InputError, suggest
from aqdaq.exchange.column_roles import NO_READING, CodeColumns, ColumnRoles, ValueColumn
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.exporting.sheet import CellType, Sheet
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.exchange.tables.table import InputTable
from aqdaq.flags import FLAG_BY_WORD, KEPT_ON_IMPORT, NOT_COUNTED, Flag
from aqdaq.metrology.precision_bias import precision_and_bias
from aqdaq.processing.query import raw_readings
from aqdaq.store.records import Check
from aqdaq.timebase import HOUR

AVERAGES_FORMAT = "aqdaq averages"

_VALUE: dict[str, CellType] = {"channel": "text", "value": "number", "unit": "text"}
_RAW: dict[str, CellType] = {"time": "time", **_VALUE, "flags": "flags"}
_AVERAGES: dict[str, CellType] = {
    "start": "time",
    "end": "time",
    **_VALUE,
    "raw": "number",
    "coverage": "number",
    "valid": "boolean",
    "flags": "flags",
}
_CHECKS: dict[str, CellType] = {
    "time": "time",
    "channel": "text",
    "zero": "number",
    "span": "number",
    "zero_reference": "number",
    "span_reference": "number",
    "verdict": "text",
    "unit": "text",
    "reference_u": "number",
    "reference_dof": "number",
    "reference_id": "text",
    "qc": "number",
    "qc_reference": "number",
    "used": "boolean",
    "decision": "text",
    "reason": "text",
    "role": "text",
    "zero_only": "boolean",
}
_PRECISION: dict[str, CellType] = {
    "channel": "text",
    "n": "number",
    "mean_difference": "number",
    "cv_bound": "number",
    "bias_bound": "number",
    "bias_sign": "text",
    "goal": "number",
}
_EVENTS: dict[str, CellType] = {"time": "time", "kind": "text", "subject": "text", "text": "text", "who": "text"}

#: 40 CFR 58 Appendix A, 2.3.1: the goal in percent for both the precision and the bias of each gas.
_GOALS = {"O3": 7.0, "SO2": 10.0, "NO2": 15.0, "CO": 10.0}
_RAW_ROWS_AT_ONCE = 50_000
_OF_AN_AVERAGE = int(Flag.UNCORRECTED | Flag.PROVISIONAL | Flag.INCOMPLETE | Flag.COARSE)


def sheet(selection: ExportSelection) -> Sheet:
    """Return the selected data as a table."""
    tables = {
        "raw": (_RAW, _raw),
        "checks": (_CHECKS, _checks),
        "precision": (_PRECISION, _precision),
        "events": (_EVENTS, _events),
    }
    columns, chunks = tables.get(selection.kind, (_AVERAGES, _averages))
    if selection.uncertainty:
        columns = {**columns, "u": "number"}
    return Sheet(selection.kind, columns, chunks(selection), selection.reader.utc_offset)


class _MergedRows(NamedTuple):
    """Several channels' rows in order of time, with each row's channel, export unit and factor to that unit."""

    rows: NDArray[Any]
    channels: NDArray[np.object_]
    units: NDArray[np.object_]
    factors: NDArray[np.float64]


def _in_time_order(selection: ExportSelection, parts: Mapping[str, NDArray[Any]], time_field: str) -> _MergedRows:
    rows = np.concatenate(list(parts.values()))
    order = np.argsort(rows[time_field], kind="stable")
    channel_index = np.repeat(np.arange(len(parts)), [len(part) for part in parts.values()])[order]
    units, factors = zip(*map(selection.conversion, parts), strict=True)
    return _MergedRows(
        rows[order],
        np.array(list(parts), object)[channel_index],
        np.array(units, object)[channel_index],
        np.array(factors)[channel_index],
    )


def _raw(selection: ExportSelection) -> Iterator[list[Any]]:
    for parts in raw_readings(selection.reader, selection.channels, selection.start, selection.end):
        rows, names, units, factors = _in_time_order(selection, parts, "time")
        columns = [rows["time"], names, rows["value"] * factors, units, rows["flags"]]
        for at in range(0, len(rows), _RAW_ROWS_AT_ONCE):
            yield [column[at : at + _RAW_ROWS_AT_ONCE] for column in columns]


def _averages(selection: ExportSelection) -> Iterator[list[Any]]:
    for parts in selection.averages(selection.channels):
        rows, names, units, factors = _in_time_order(selection, parts, "start")
        start = rows["start"]
        end = start + rows["length"]
        value = rows["value"] * factors
        raw = rows["raw"] * factors
        coverage = rows["covered"] / rows["length"]
        columns = [start, end, names, value, units, raw, coverage, np.isfinite(value), rows["flags"]]
        if selection.uncertainty:
            u = np.empty(len(rows))
            for name, hours in parts.items():
                u[names == name] = selection.uncertainty(name, int(hours["start"][0]), int(hours["start"][-1]) + HOUR)
            columns.append(u * factors)
        yield columns


def _checks(selection: ExportSelection) -> Iterator[list[Any]]:
    checks = [check for name in selection.channels for check in selection.checks(name)]
    checks.sort(key=lambda check: check.time)
    if rows := [_check_row(selection, check) for check in checks]:
        yield [[row[column] for row in rows] for column in _CHECKS]


def _check_row(selection: ExportSelection, check: Check) -> dict[str, object]:
    """Return a check's cell for each column of `_CHECKS`."""
    unit, factor = selection.conversion(check.channel)
    qc, qc_reference = check.qc or (None, None)

    def scaled(value: float | None) -> float | None:
        return None if value is None else value * factor

    return {
        "time": check.time,
        "channel": check.channel,
        "zero": scaled(check.zero),
        "span": scaled(check.span),
        "zero_reference": scaled(check.zero_gas.value),
        "span_reference": scaled(check.span_gas.value),
        "verdict": check.verdict,
        "unit": unit,
        "reference_u": scaled(check.span_gas.u),
        "reference_dof": check.span_gas.dof,
        "reference_id": check.span_gas.id or "",
        "qc": scaled(qc),
        "qc_reference": scaled(qc_reference),
        "used": check.usable,
        "decision": check.decision or "",
        "reason": check.reason,
        "role": check.role,
        "zero_only": check.zero_only,
    }


def qc_pairs(checks: list[Check]) -> list[tuple[float, float]]:
    """Return the measured and known values of one-point QC checks, including failed but not voided or aborted ones."""
    return [check.qc for check in checks if check.qc and check.decision != "void" and check.verdict != "aborted"]


def _precision(selection: ExportSelection) -> Iterator[list[Any]]:
    for name in selection.channels:
        if pairs := qc_pairs(selection.checks(name)):
            found = precision_and_bias(*zip(*pairs, strict=True))
            goal = _GOALS.get(selection.reader.find(name).gas or "")
            row = [name, found.n, found.mean_difference, found.cv_bound, found.bias_bound, found.bias_sign, goal]
            yield [[cell] for cell in row]
        elif selection.named:
            selection.notes.append(
                f"{name} has no one-point QC checks in this time. Set `qc` in its instrument's checks."
            )


def _events(selection: ExportSelection) -> Iterator[list[Any]]:
    named = set(selection.named)
    events = selection.reader.events(selection.start, selection.end)
    wanted = (event for event in events if not named or named.intersection(event.subject.split(", ")))
    while chunk := list(islice(wanted, 10_000)):
        yield [[getattr(event, name) for event in chunk] for name in _EVENTS]


def recognise(table: InputTable) -> ColumnRoles | None:
    """Return the column roles if the table is aqdaq's export of averages or of raw readings."""
    at = table.first_columns({name: (name,) for name in (*_AVERAGES, "time")})
    if all(name in at for name in _AVERAGES):
        format_name = AVERAGES_FORMAT
        flags = CodeColumns([at["flags"], at["valid"]], _average_flags)
        time = [at["start"]]
        end = [at["end"]]
    elif all(name in at for name in _RAW) and all(map(_are_flag_words, table.sample(at["flags"]))):
        format_name = "aqdaq raw readings"
        flags = CodeColumns([at["flags"]], _flags)
        time = [at["time"]]
        end = []
    else:
        return None
    return ColumnRoles(
        format_name,
        table,
        time,
        values=[ValueColumn(at["value"], unit_column=at["unit"], flags=flags)],
        stamp="start",
        end=end,
        substance=at["channel"],
        already_corrected=format_name == AVERAGES_FORMAT,
        exact=True,
    )


def _are_flag_words(cell: str) -> bool:
    return all(word in FLAG_BY_WORD for word in cell.lower().split("|"))


def _flags(cell: str) -> int:
    flags = 0
    for word in filter(None, map(str.strip, cell.lower().split("|"))):
        if word not in FLAG_BY_WORD:
            raise InputError(f"{quoted(word)} is not a flag. {suggest(word, FLAG_BY_WORD)}")
        flags |= FLAG_BY_WORD[word]
    return int(flags)


def _average_flags(cell: str, valid: str) -> int:
    """Return the flags to import an average with. It carries those of all its readings, also of the excluded ones."""
    flags = _flags(cell) & ~_OF_AN_AVERAGE
    if valid.lower() in ("false", "0"):
        return flags if flags & NOT_COUNTED else NO_READING
    if valid.lower() not in ("true", "1"):
        raise InputError(f"{quoted(valid)} in the column valid is neither true nor false. Write one of them.")
    return flags & KEPT_ON_IMPORT
