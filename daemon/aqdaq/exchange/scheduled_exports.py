"""Scheduled exports: a file for each hour, day or month that has ended, and again if its data are revised."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aqdaq.config.exports import Scheduled
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.exchange.export_file import SUFFIXES, write_file
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.processing.signed_months import review_level
from aqdaq.store.db.reader import StationReader
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import DAY, HOUR, MINUTE, Month, floor_to, format_time

#: How long after a period's end its last readings are taken to be stored.
STORAGE_DELAY_MS = 2 * MINUTE
#: How long a revision still brings a new file. The next check, which corrects an hour, may be a month away.
REVISION_WINDOW_MS = 62 * DAY
MAX_FILES_AT_ONCE = 200
#: How much of `2026-01-31T14:00` goes into a file's name.
_LABEL_LENGTHS = {"hour": 13, "day": 10, "month": 7}
_FORMATS_WITH_REVIEW_LEVEL = ("aqcsv", "eea")


@dataclass(frozen=True)
class Delivery:
    """The files that were written, and the cause for each export that failed. That is tried again at the next call."""

    written: list[Path] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    #: What a person should know about the files, as (export's name, text).
    warnings: list[tuple[str, str]] = field(default_factory=list)


def write_scheduled(reader: StationReader, station: Station, now: int) -> Delivery:
    """Write the station's scheduled exports that are due at `now`.

    `exports.json` in the state directory records what was written, so a file may be fetched and deleted.
    """
    delivery = Delivery()
    state_file = StateFile(station.state.path / "exports.json")
    for name, export in station.file.exports.scheduled.items():
        try:
            for path, warnings in _deliver(reader, station, name, export, state_file, now):
                delivery.written.append(path)
                delivery.warnings.extend((name, f"{path.name}: {warning}") for warning in warnings)
        except (AqdaqError, OSError) as error:
            delivery.failures[name] = str(error)
        finally:
            state_file.save()
    return delivery


def _deliver(
    reader: StationReader, station: Station, name: str, export: Scheduled, state_file: StateFile, now: int
) -> Iterator[tuple[Path, list[str]]]:
    """Write one export's new and revised files, and yield the path and the warnings of each."""
    offset = station.utc_offset
    key = f"{name} {export.data} {export.format} {export.every}"
    # An 8-hour mean that starts in a period's last hour needs the seven hours after it.
    lookahead_ms = 7 * HOUR if export.data == "8h" else 0
    due_until = _period(now - STORAGE_DELAY_MS - lookahead_ms, export, offset)[0]
    since = state_file.get("since", key) or _period(due_until - 1, export, offset)[0]
    if since > due_until:
        # The clock has been far ahead.
        since = now - REVISION_WINDOW_MS
    state_file.put("since", key, since)
    everything = ExportSelection(reader, export.data, export.channels, unit=export.unit, codes=station.file.exports)
    folder = station.state.path / export.folder
    written = 0
    start = _period(since, export, offset)[0]
    while start < due_until and written < MAX_FILES_AT_ONCE:
        end = _period(start, export, offset)[1]
        selection = replace(everything, start=start, end=end, warnings=[])
        fingerprint = _fingerprint(selection, export, lookahead_ms)
        if fingerprint != state_file.get(key, str(start)):
            label = format_time(start, offset)[: _LABEL_LENGTHS[export.every]]
            path = folder / f"{station.id}_{name}_{label}{SUFFIXES.get(export.format, '.csv')}"
            folder.mkdir(parents=True, exist_ok=True)
            write_file(selection, export.format, path)
            state_file.put(key, str(start), fingerprint)
            written += 1
            yield path, selection.warnings
        if end < now - REVISION_WINDOW_MS:
            state_file.put(key, str(start), None)
            state_file.put("since", key, end)
        start = end


def _period(time: int, export: Scheduled, offset: int) -> tuple[int, int]:
    """Return the `[start, end)` of the export's hour, day or month that holds `time`."""
    if export.every == "month":
        month = Month.of(time, offset)
        return month.start(offset), month.end(offset)
    length_ms = HOUR if export.every == "hour" else DAY
    start = floor_to(time, length_ms, offset)
    return start, start + length_ms


def _fingerprint(selection: ExportSelection, export: Scheduled, lookahead_ms: int) -> str | None:
    """Return a hash that changes when the file would, or None if there is nothing to write.

    For readings and all averages it is taken over the hours, which change whenever those do.
    """
    reader = selection.reader
    start = selection.start
    end = selection.end
    if selection.kind == "events":
        parts = [event.id.encode() for event in reader.events(start, end)]
    elif selection.kind in ("checks", "precision"):
        parts = [repr(check).encode() for name in selection.channels for check in selection.checks(name)]
    else:
        hours = (reader.hours(name, start, end + lookahead_ms) for name in selection.channels)
        parts = [np.ascontiguousarray(rows).tobytes() for rows in hours]
        if any(parts) and selection.kind != "raw":
            # A data gap at the period's end gets its rows once data follow it.
            parts.append(repr([selection.extent(name) for name in selection.channels]).encode())
        if any(parts) and export.format in _FORMATS_WITH_REVIEW_LEVEL:
            parts += _sign_offs(selection)
    return hashlib.blake2b(b"".join(parts), digest_size=8).hexdigest() if any(parts) else None


def _sign_offs(selection: ExportSelection) -> list[bytes]:
    """Name each channel that is signed off in the selection's month, with its level."""
    reader = selection.reader
    month = Month.of(selection.start, reader.utc_offset)
    levels = {name: review_level(reader, name, month) for name in selection.channels}
    return [f"{name} {level}".encode() for name, level in levels.items() if level != "unreviewed"]
