"""Storing the readings of a staged file. Those that are there already, or that the daemon measured, are skipped."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.metrology.averaging import Readings, picked
from aqdaq.processing.edits.base import Edit, Outcome, Reason, outcome
from aqdaq.processing.edits.imports.record import FileName, ImportRecord
from aqdaq.processing.edits.staging import StagedReadings
from aqdaq.processing.linked_channels import dependents, derivations, sources
from aqdaq.processing.rebuild import Range, rebuild_minutes_and_hours
from aqdaq.processing.settings_history import apply_to_past
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.timebase import HOUR, SECOND, ceil_to, floor_to, format_time


class ImportReadings(Edit):
    """Stores a staged file.

    Its outcome's `detail` has the import's `number` (None if nothing was new), and for each of the `channels` how
    many readings were `stored`, were there `already`, or fell where the daemon had `measured`.
    """

    edit: Literal["import"] = "import"
    staged: Annotated[str, Field(pattern=r"^[0-9a-f]{16}\.staged$")]
    file: FileName
    reason: Reason | None = None

    @property
    def why(self) -> str:
        action = f"imported {self.file}"
        return f"{action}: {self.reason}" if self.reason else action

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        staged = StagedReadings(station.state.staging / self.staged)
        record = ImportRecord(self.file, "readings")
        totals: dict[str, Counter[str]] = {channel: Counter() for channel in staged.channels}
        for channels in _in_storage_order(tx, staged.channels):
            for window in staged.windows(channels):
                self._store_window(tx, window, record, totals)
        number = record.save(tx, self.reason)
        return outcome(tx, number=number, channels={channel: dict(counts) for channel, counts in totals.items()})

    def _store_window(
        self, tx: Transaction, window: Mapping[str, Readings], record: ImportRecord, totals: Mapping[str, Counter[str]]
    ) -> None:
        """Store what is new of some channels' readings, with its minutes and hours, and count it."""
        new_by_channel: dict[str, Readings] = {}
        changed: dict[str, Range] = {}
        for channel, readings in window.items():
            new, counts = select_new_readings(tx, self.file, channel, readings)
            totals[channel].update(counts)
            if len(new):
                new_by_channel[channel] = new
                changed[channel] = int(new["time"][0]), int(new["time"][-1]) + 1
                record.add(channel, len(new), *changed[channel])
        _apply_current_settings(tx, changed)
        tx.add_readings(new_by_channel, imported=True)
        rebuild_minutes_and_hours(tx, changed)


def _in_storage_order(reader: StationReader, channels: Iterable[str]) -> list[list[str]]:
    """Split channels into the groups that are stored one after another, in the order of the tables' keys.

    SQLite adds rows at the end of a table twice as fast as elsewhere. So each channel is a group of its own, except
    for those that take part in deriving NO2, whose hours need each other's minutes.
    """
    groups: list[list[str]] = []
    linked: list[str] = []
    for channel in sorted(channels, key=lambda name: reader.find(name).id):
        if not any(derivations(reader, channel)):
            groups.append([channel])
            continue
        if not linked:
            groups.append(linked)
        linked.append(channel)
    return groups


def select_new_readings(
    reader: StationReader, file: str, channel: str, readings: Readings
) -> tuple[Readings, dict[str, int]]:
    """Select the readings of a file that are new.

    Args:
        reader: The station's data.
        file: The file's name, for messages.
        channel: The channel that the readings are for.
        readings: At least one, in time order.

    Returns:
        The new readings, and how many are to be `stored`, are there `already`, or lie where the daemon `measured`.

    Raises:
        InputError: A reading contradicts one from an earlier import.
    """
    is_measured = _overlaps_measured(reader, channel, readings)
    is_repeat = _repeats_earlier_import(reader, file, channel, readings)
    new = picked(readings, ~is_measured & ~is_repeat)
    counts = {"stored": len(new), "already": int((is_repeat & ~is_measured).sum()), "measured": int(is_measured.sum())}
    return new, counts


def _overlaps_measured(reader: StationReader, channel: str, readings: Readings) -> NDArray[np.bool_]:
    """Tell which readings overlap a minute in which the daemon measured the channel, or an hour of its sources."""
    start = int(readings["time"][0]) - HOUR
    end = int(readings["time"][-1]) + 2 * HOUR
    overlaps = np.zeros(len(readings), bool)
    for source in sources(reader, channel, start, end):
        minutes = reader.minutes(source, start, end)
        measured = minutes[minutes["flags"] & int(Flag.IMPORTED) == 0]
        if source == channel:
            starts = measured["start"]
            ends = np.maximum.accumulate(starts + measured["length"])
        else:
            starts = floor_to(measured["start"], HOUR, reader.utc_offset)
            ends = starts + HOUR
        ended_before_reading = np.searchsorted(ends, readings["time"], side="right")
        started_before_its_end = np.searchsorted(starts, readings["time"] + readings["interval"])
        overlaps |= ended_before_reading < started_before_its_end
    return overlaps


def _repeats_earlier_import(reader: StationReader, file: str, channel: str, readings: Readings) -> NDArray[np.bool_]:
    """Tell which readings an earlier import gave. One that contradicts an earlier import is an error."""
    start = int(readings["time"][0]) - HOUR
    end = int(readings["time"][-1]) + HOUR
    stored = reader.readings([channel], start, end)[channel]
    old = stored[stored["flags"] & int(Flag.IMPORTED) != 0]
    is_repeat = np.zeros(len(readings), bool)
    if not len(old):
        return is_repeat

    first, last = np.searchsorted(readings["time"], [old["time"][0] - HOUR, old["time"][-1] + HOUR])
    new = readings[first:last]
    counterparts, overlaps = _counterparts(new, old)
    is_same = overlaps & _are_same(new, counterparts)
    conflicts = np.flatnonzero(overlaps & ~is_same)
    if len(conflicts):
        reading = new[conflicts[0]]
        earlier = counterparts[conflicts[0]]
        raise InputError(
            f"{file}: {channel} at {format_time(int(reading['time']), reader.utc_offset)} is {_describe(reading)},"
            f" but {_origin(reader, channel, int(earlier['time']))} gave {_describe(earlier)}."
            " Nothing was stored. To replace that import, withdraw it first: see `aqdaq imports`."
        )
    is_repeat[first:last] = is_same
    return is_repeat


def _counterparts(new: Readings, old: Readings) -> tuple[Readings, NDArray[np.bool_]]:
    """Return the old reading at the midpoint of each new one, and whether the new one overlaps any old one.

    Two readings overlap if one holds the other's midpoint, so timestamps that jitter do not make neighbours overlap.
    """
    new_midpoints = new["time"] + new["interval"] // 2
    old_midpoints = old["time"] + old["interval"] // 2
    counterparts = old.take(np.maximum(np.searchsorted(old["time"], new_midpoints, side="right") - 1, 0))

    new_ends = new["time"] + new["interval"]
    holds_old_midpoint = np.searchsorted(old_midpoints, new["time"]) < np.searchsorted(old_midpoints, new_ends)
    distance_ms = abs((new["time"] + new["interval"] / 2) - (counterparts["time"] + counterparts["interval"] / 2))
    has_midpoint_in_old = distance_ms < counterparts["interval"] / 2
    return counterparts, holds_old_midpoint | has_midpoint_in_old


def _are_same(new: Readings, old: Readings) -> NDArray[np.bool_]:
    are_same: NDArray[np.bool_] = np.isclose(old["value"], new["value"], rtol=1e-6, atol=0, equal_nan=True)
    are_same &= old["interval"] == new["interval"]
    # Two excluded readings agree whatever their causes: an earlier release kept fewer of those.
    are_same &= (old["flags"] & NOT_COUNTED == 0) == (new["flags"] & NOT_COUNTED == 0)
    are_same &= old["flags"] & int(Flag.PRECORRECTED) == new["flags"] & int(Flag.PRECORRECTED)
    return are_same


def _describe(reading: Readings) -> str:
    if reading["flags"] & NOT_COUNTED:
        kind = "invalid"
    elif reading["flags"] & Flag.PRECORRECTED:
        kind = "corrected"
    else:
        kind = "raw"
    return f"{float(reading['value']):.7g} ({kind}, over {int(reading['interval']) / SECOND:g} s)"


def _origin(reader: StationReader, channel: str, time: int) -> str:
    """Name the imports that may have stored the reading of a channel at some time."""
    names = []
    for file_import in reader.imports():
        if file_import.kind != "readings" or file_import.withdrawn_by:
            continue
        total = file_import.channels.get(channel)
        if total and total["start"] <= time < total["end"]:
            names.append(f"import {file_import.number} ({file_import.file})")
    return " or ".join(names) or "this file"


def _apply_current_settings(tx: Transaction, changed: Mapping[str, Range]) -> None:
    """Apply today's settings to hours that held no data: they have no earlier results to protect."""
    for channel, (start, end) in changed.items():
        first_hour = floor_to(start, HOUR, tx.utc_offset)
        end_of_hours = ceil_to(end, HOUR, tx.utc_offset)
        for name in dependents(tx, channel):
            since = first_hour
            if tx.extent(name, first_hour, first_hour + HOUR):
                # Stored data lead up to the import, and share its first hour.
                since += HOUR
            if since < end_of_hours and not tx.extent(name, since, end_of_hours):
                apply_to_past(tx, name, since, end_of_hours)
