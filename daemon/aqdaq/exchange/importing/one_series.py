"""One substance from a file of readings, in the file's own unit, for a calculation that has no station."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import ColumnRoles
from aqdaq.exchange.formats.native import AVERAGES_FORMAT
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.file_roles import find_roles
from aqdaq.exchange.importing.readings import ReadingsFile
from aqdaq.exchange.small_table import MAX_BYTES
from aqdaq.exchange.tables.grids.grid import quoted, quoted_list
from aqdaq.exchange.tables.times import Integers
from aqdaq.flags import NOT_COUNTED
from aqdaq.metrology.arrays import Floats
from aqdaq.timebase import format_duration, format_time, parse_offset

_RESULTS = "results"
_OFFSET = re.compile(r"[T:]\d\d.* ?([+-](?:0\d|1[0-4])):?([0-5]\d)$")


@dataclass(frozen=True)
class OneSeries:
    """Start times in order, on steps of `interval` milliseconds. A value that is not valid is NaN."""

    times: Integers
    values: Floats
    interval: int
    utc_offset: int
    notes: list[str]


def read_one_series(path: Path, name: str | None, options: ImportOptions, utc_offset: int | None) -> OneSeries | None:
    """Read one substance by the rules of an import.

    Args:
        path: The file of readings.
        name: The column or substance to take. It may be None if the file has only one.
        options: What the user said about the file.
        utc_offset: The offset in milliseconds of times with no zone, or None to take it from the file.

    Returns:
        The series, or None for a plain table of start times and results, which needs none of those rules.

    Raises:
        InputError: The file is ambiguous, or its intervals are not equal.
    """
    needs_rules = replace(options, stamp=None, interval=None, valid=(), invalid=()) != ImportOptions(options.table)
    needs_rules |= options.stamp == "end"
    try:
        roles = find_roles(path, [name or "value"], options)
    except InputError:
        if needs_rules:
            raise
        return None
    if _is_plain(roles) and not needs_rules:
        return None
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20:,} MiB. Split it into smaller files.")
    offered = _names(roles)
    if name is None and len(offered) != 1:
        raise _several(path, offered)
    offset = _offset_ms(roles) if utc_offset is None else utc_offset
    options = replace(options, map={name or offered[0]: _RESULTS}, convert=False)
    source = ReadingsFile(path, {_RESULTS: ChannelSettings(unit="")}, offset, options)
    readings = np.concatenate([batch[_RESULTS] for batch in source])
    summary = source.summary
    interval_ms = int(readings["interval"][0])
    if name is None and summary.skipped:
        raise _several(path, [*offered, *summary.skipped])
    units = summary.channels[_RESULTS].units
    if len(units) > 1:
        raise InputError(f"{path} gives its values in several units: {quoted_list(units)}. Convert them to one.")
    strays = (readings["interval"] != interval_ms) | ((readings["time"] - readings["time"][0]) % interval_ms != 0)
    if strays.any():
        raise InputError(
            f"{path}: ISO 11222 5.1 needs equal intervals, and {format_time(int(readings['time'][strays][0]), offset)}"
            f" is off the {format_duration(interval_ms)} steps. Correct it, or average the file first."
        )
    notes = [f"{label}: {fact}" for label, fact in summary.facts.items() if label in ("Format", "Site", "Stamp")]
    notes += [f"{path}: left out {sentence}" for sentence in summary.left_out_sentences()]
    values = np.where(readings["flags"] & NOT_COUNTED, np.nan, readings["value"])
    return OneSeries(readings["time"], values, interval_ms, offset, notes)


def _is_plain(roles: ColumnRoles) -> bool:
    """Tell whether a table can be read without an import's rules.

    So can aqdaq's own averages: they have no value where they are not valid, and may be longer than an hour.
    """
    has_validity = any(column.flags or column.statuses for column in roles.values)
    says_more = roles.stamp == "end" or roles.already_corrected or roles.has_local_twin or has_validity
    return roles.format == AVERAGES_FORMAT or not says_more


def _names(roles: ColumnRoles) -> list[str]:
    if roles.substance is None:
        return list(dict.fromkeys(column.name for column in roles.values))
    return list(dict.fromkeys(map(roles.substance_name, roles.table.sample(roles.substance))))


def _several(path: Path, names: list[str]) -> InputError:
    example = f", as in --column {quoted(names[0])}" if names else " with --column"
    return InputError(f"{path} holds {quoted_list(names) or 'no results'}. Name the one to average{example}.")


def _offset_ms(roles: ColumnRoles) -> int:
    """Return the least UTC offset that the first times are written with, or else the format's, or else 0."""
    written = filter(None, map(_OFFSET.search, roles.table.sample(roles.time[0])))
    if offsets_ms := [parse_offset(f"{match[1]}:{match[2]}") for match in written]:
        return min(offsets_ms)
    zone_offset = roles.zone.utcoffset(None) if roles.zone else None
    return zone_offset // timedelta(milliseconds=1) if zone_offset else 0
