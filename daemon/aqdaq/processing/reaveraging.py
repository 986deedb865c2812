"""Averaging stored readings into minutes again, to compare with the stored minutes. Nothing is written here."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import Flag
from aqdaq.metrology.averaging import MAX_GAP_INTERVALS, Averages, Readings, picked
from aqdaq.processing.minutes import ANNOTATION_REACH_MS, average_readings
from aqdaq.processing.valid_ranges import flag_out_of_range
from aqdaq.store.db.transaction import Transaction
from aqdaq.timebase import HOUR, MINUTE, ceil_to, floor_to


class AffectedMinutes(NamedTuple):
    """The minutes `[start, end)` that some readings can change, and how far outside them other readings matter."""

    start: int
    end: int
    margin_ms: int


class Reaveraged(NamedTuple):
    """The minutes of the hours around a range: those that stay, and those that `new` would replace."""

    kept: Averages
    stored: Averages
    new: Averages


def affected_minutes(tx: Transaction, channel: str, start: int, end: int) -> AffectedMinutes:
    """Find the minutes that a channel's readings in `[start, end)` can change."""
    may_be_hourly = start < tx.find(channel).coarse_until + 2 * HOUR
    step_ms = HOUR if may_be_hourly else MINUTE
    margin_ms = round(MAX_GAP_INTERVALS * step_ms)
    # A new reading changes the time that the one before it represents, by up to half its interval.
    first = floor_to(start - step_ms // 2, step_ms, tx.utc_offset)
    last = ceil_to(end + margin_ms, step_ms, tx.utc_offset)
    return AffectedMinutes(first, last, margin_ms)


def average_again(tx: Transaction, channel: str, readings: Readings, start: int, end: int) -> Reaveraged:
    """Average the readings of the minutes `[start, end)`, and read the stored minutes of the hours around them."""
    first_hour = floor_to(start, HOUR, tx.utc_offset)
    end_of_hours = ceil_to(end, HOUR, tx.utc_offset)
    stored = tx.minutes(channel, first_hour, end_of_hours)
    annotations = tx.annotations(channel, since=start - ANNOTATION_REACH_MS)
    purged_before = tx.find(channel).retired_before

    new = average_readings(flag_out_of_range(tx, channel, readings), annotations, start, end, tx.utc_offset)
    is_kept = (stored["start"] < start) | (stored["start"] >= end)
    if start < purged_before:
        # Measured minutes outlive their readings. Imported readings are never purged.
        is_kept |= (stored["start"] < purged_before) & ~_has_imported_readings(tx, channel, stored)
        new = picked(new, ~np.isin(new["start"], stored["start"][is_kept]))
    return Reaveraged(picked(stored, is_kept), picked(stored, ~is_kept), new)


def _has_imported_readings(tx: Transaction, channel: str, minutes: Averages) -> NDArray[np.bool_]:
    """Select the minutes of the imports on record. Imported minutes that came back from a hub belong to none."""
    is_imported: NDArray[np.bool_] = minutes["flags"] & int(Flag.IMPORTED) != 0
    if not is_imported.any():
        return is_imported
    is_on_record = np.zeros(len(minutes), bool)
    for file_import in tx.imports():
        if file_import.kind == "readings" and channel in file_import.channels:
            total = file_import.channels[channel]
            # A reading may represent up to an hour after its time.
            is_on_record |= (minutes["start"] + minutes["length"] > total["start"]) & (
                minutes["start"] < total["end"] + HOUR
            )
    return is_imported & is_on_record
