"""A file of zero/span checks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError, suggest
from aqdaq.exchange.column_roles import Unit
from aqdaq.exchange.formats.aqs_qa_lines import QaLines
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.check_columns import CheckColumns
from aqdaq.exchange.importing.check_status import STATUS_COLUMNS, is_abandoned, role_of
from aqdaq.exchange.importing.matching import ChannelMatcher
from aqdaq.exchange.importing.odd_times import FUTURE_GRACE_MS
from aqdaq.exchange.small_table import ColumnSpec, SmallTable, read_columns
from aqdaq.exchange.tables.grids.grid import quoted, trim
from aqdaq.exchange.tables.headers import name_key
from aqdaq.exchange.tables.table import LeftOut
from aqdaq.processing.edits.imports import MAX_CHECKS, ImportedCheck
from aqdaq.timebase import DAY, format_time


def _aliases(gas: str, words: str) -> tuple[str, ...]:
    """List the names that put one of `words` before or after `gas`, such as `Span Expected` and `Expected span`."""
    return tuple(name for word in words.split() for name in (f"{gas} {word}", f"{word} {gas}"))


_RESPONSE = "response measured reading indicated observed"
_REFERENCE = "reference ref expected target nominal known setpoint"
_COLUMNS = (
    ColumnSpec("time", "time"),
    ColumnSpec("channel", "text", aliases=("parameter", "pollutant", "substance", "gas")),
    ColumnSpec("zero", aliases=_aliases("zero", _RESPONSE), gaps=True),
    ColumnSpec("span", aliases=_aliases("span", _RESPONSE), gaps=True),
    ColumnSpec("zero_reference", required=False, aliases=_aliases("zero", _REFERENCE), refuses_missing_codes=False),
    ColumnSpec("span_reference", required=False, aliases=_aliases("span", _REFERENCE), refuses_missing_codes=False),
    ColumnSpec("reference_u", required=False, refuses_missing_codes=False),
    ColumnSpec("reference_dof", required=False, refuses_missing_codes=False),
    ColumnSpec("qc", required=False),
    ColumnSpec("qc_reference", required=False, refuses_missing_codes=False),
    ColumnSpec("unit", "text", required=False, aliases=("units",)),
    *(ColumnSpec(name, "text", required=False) for name in ("reference_id", "role", *STATUS_COLUMNS)),
)
_CONCENTRATIONS = ("zero", "span", "zero_reference", "span_reference", "reference_u", "qc", "qc_reference")
_LIMITS = dict.fromkeys(_CONCENTRATIONS, (-1e12, 1e12)) | {"reference_u": (0, 1e12), "reference_dof": (1, 1e9)}
_LIMITS["qc_reference"] = (1e-9, 1e12)
_NEAR_MS = 65 * DAY
_NEARLY_A_YEAR_MS = 300 * DAY


def read_checks(
    path: Path,
    channels: Mapping[str, ChannelSettings],
    utc_offset: int,
    options: ImportOptions,
    now: int | None = None,
) -> tuple[list[ImportedCheck], list[str]]:
    """Read a table of checks for the station's `channels`. Times with no zone are at `utc_offset`, in milliseconds.

    No check may be later than `now`, if that is given.

    Returns:
        The checks, each in its channel's unit, and notes on what was assumed or left out.

    Raises:
        InputError: A row cannot be read or names no channel, an unknown column may matter, or there are no checks.
    """
    left_out = LeftOut()
    qa_lines = QaLines(left_out)
    table = read_columns(path, _column_specs(options), options.table, utc_offset, qa_lines)
    matcher = ChannelMatcher(channels, options)
    if len(table) > MAX_CHECKS:
        raise InputError(f"{path} has more than {MAX_CHECKS:,} checks. Split it into smaller files.")
    other_columns = CheckColumns(table, options)
    unit_notes: dict[str, None] = {}  # an ordered set

    @cache
    def unit_factor(channel: str, stated_unit: str) -> float:
        origin, factor = matcher.unit(channel, Unit.parse(stated_unit))
        unit_notes[f"{channel}: {origin}"] = None
        return factor

    match_of = cache(matcher.channel)
    by_row = {}
    for row in other_columns.wanted_rows(left_out):
        name = table.texts("channel")[row]
        if is_abandoned(table, row):
            left_out.add("checks that were aborted, voided or unfinished", table.lines[row])
        elif other_columns.is_invalid(row):
            left_out.add("checks whose status is not valid", table.lines[row])
        elif match := match_of(name):
            by_row[row] = _check(table, row, match.channel, unit_factor)
        elif options.map:
            left_out.add("checks that no --map names", table.lines[row])
        else:
            hint = f"{suggest(name, channels)} Or pair it with one: --map NAME=CHANNEL."
            raise table.error(row, "channel", f"the station has no channel {quoted(name)}. {hint}")
    if not by_row:
        raise InputError(f"{path} has no checks to import: left out {'; '.join(left_out.sentences())}.")
    other_columns.question(list(by_row))
    if "times" not in options.accept:
        _require_possible_times(table, list(by_row), now)
    checks = _with_span_references(list(by_row.values()), channels)
    for row, check in zip(by_row, checks, strict=True):
        if other_columns.says_failed(row) and not _fails(check, channels[check.channel]):
            raise other_columns.failure_error(row)
    left_out_notes = [f"{path}: left out {sentence}" for sentence in left_out.sentences()]
    return checks, [*unit_notes, *qa_lines.notes, *other_columns.notes(), *table.notes, *left_out_notes]


def _column_specs(options: ImportOptions) -> list[ColumnSpec]:
    """Return the columns to read, under the names that --column gives, and without those of --ignore-column."""
    names = [column.name for column in _COLUMNS]
    for name in options.columns:
        if name not in names:
            raise InputError(f"--column {quoted(name)} is not a column of checks. {suggest(name, names)}")
    ignored = set(map(name_key, options.ignore_columns))
    specs = []
    for column in _COLUMNS:
        aliases = tuple(alias for alias in column.aliases if name_key(alias) not in ignored)
        specs.append(replace(column, aliases=aliases, header=options.columns.get(column.name)))
    return specs


def _require_possible_times(table: SmallTable, rows: list[int], now: int | None) -> None:
    """Refuse a check in the future, and one that is a year or so away from the two close checks around it."""
    times = table.times("time")[rows]
    fix = "Correct it, or add --accept times if it is right."
    if now is not None and times.max() > now + FUTURE_GRACE_MS:
        cause = f"the check is in the future: this computer's date is {format_time(now)[:10]}."
        raise table.error(rows[int(times.argmax())], "time", f"{cause} {fix}")
    in_order = np.sort(times)
    for index in np.flatnonzero(np.abs(times[2:] - times[:-2]) < _NEAR_MS).tolist():
        time = times[index + 1]
        neighbours = np.searchsorted(in_order, time + _NEAR_MS) - np.searchsorted(in_order, time - _NEAR_MS)
        if abs(time - times[index]) > _NEARLY_A_YEAR_MS and neighbours == 1:
            cause = "its year seems mistyped: the checks before and after it are close together, and far from it."
            raise table.error(rows[index + 1], "time", f"{cause} {fix}")


def _fails(check: ImportedCheck, settings: ChannelSettings) -> bool:
    try:
        return check.as_check(settings).verdict == "fail"
    except InputError:
        return True  # it is refused for that cause when it is stored


def _with_span_references(rows: list[ImportedCheck], channels: Mapping[str, ChannelSettings]) -> list[ImportedCheck]:
    """Give zero-only rows the file's span reference where the channel has none: a limit may be a share of it."""
    references = {row.channel: row.span_reference for row in rows if row.span_reference is not None}
    completed = []
    for row in rows:
        if row.span is None and row.span_reference is None and channels[row.channel].span is None:
            completed.append(row.model_copy(update={"span_reference": references.get(row.channel)}))
        else:
            completed.append(row)
    return completed


def _has_lost_span(table: SmallTable, row: int) -> bool:
    """Tell a span that went missing from one that was never run: a spreadsheet's error cell is no zero-only check."""
    written = trim(table.source.block.columns[table.source.places["span"][0]][row]).lower()
    is_error = (written.startswith("#") and written != "#n/a") or "inf" in written
    return is_error or table.texts("zero_only")[row].lower() == "false"


def _check(table: SmallTable, row: int, channel: str, unit_factor: Callable[[str, str], float]) -> ImportedCheck:
    """Read one row. `unit_factor` takes a channel and a stated unit, and gives the factor to the channel's own."""
    stated = table.texts("unit")[row] or table.units.get("span") or table.units.get("zero", "")
    numbers = {}
    for key, (least, most) in _LIMITS.items():
        value = float(table.numbers(key)[row])
        if math.isnan(value):
            if key == "zero" or (key == "span" and _has_lost_span(table, row)):
                raise table.error(row, key, "there is no value. Enter the response, or remove the row.")
            continue
        if not least <= value <= most:
            raise table.error(row, key, f"{value:g} is out of range. Give from {least:g} to {most:g}.")
        if key in _CONCENTRATIONS:
            try:
                value *= unit_factor(channel, table.units.get(key) or stated)
            except InputError as error:
                raise table.error(row, key, str(error)) from None
        numbers[key] = value
    reference_id = table.texts("reference_id")[row]
    if len(reference_id) > 200:
        raise table.error(row, "reference_id", "it has more than 200 characters. Shorten it.")
    time = int(table.times("time")[row])
    role = role_of(table, row)
    return ImportedCheck(
        line=table.lines[row], time=time, channel=channel, reference_id=reference_id or None, role=role, **numbers
    )
