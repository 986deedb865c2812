"""The minutes and hours of signed months: noting what their lock holds back, and restoring those lost to damage."""

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.averaging import Averages, picked
from aqdaq.processing.correction.compute import corrected_hours
from aqdaq.processing.correction.differences import differences
from aqdaq.processing.correction.load import load_inputs
from aqdaq.processing.reaveraging import affected_minutes, average_again
from aqdaq.processing.signed_months import as_signed, late_readings, months_with_locked_minutes, signed_months
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import DAEMON
from aqdaq.store.review_records import LateReadings
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, Month, floor_to


def split_off(rows: Averages, month: Month, utc_offset: int) -> tuple[Averages, Averages]:
    """Return the rows that start in a month, and the others."""
    is_inside = (rows["start"] >= month.start(utc_offset)) & (rows["start"] < month.end(utc_offset))
    return picked(rows, is_inside), picked(rows, ~is_inside)


def differing_starts(stored: Averages, new: Averages) -> NDArray[np.int64]:
    """Return the start of each row that would be added, changed or removed, in time order."""
    is_changed, removed = differences(stored, new)
    return np.union1d(new["start"][is_changed], removed)


def note_late_readings(
    tx: Transaction, channel: str, month: Month, rebuilt: tuple[int, int], differing: NDArray[np.int64]
) -> None:
    """Record which locked minutes differ from their readings, or that none do any more."""
    month_start = month.start(tx.utc_offset)
    waiting = late_readings(tx, channel, month)
    if len(differing):
        tx.held_back.add((month, channel))
        start = floor_to(int(differing[0]), HOUR, tx.utc_offset)
        end = floor_to(int(differing[-1]), HOUR, tx.utc_offset) + HOUR
        # A daemon whose clock is behind logs into a signed month at every commit. One record an hour is enough.
        recent = [record.body for record in waiting if tx.who == DAEMON or record.revision == tx.revision]
        if not any(known.start <= start and end <= known.end for known in recent):
            tx.add_record(LateReadings(start=start, end=end), subject=channel, time=month_start, reason=tx.why)
    elif any(record.body.start < rebuilt[1] and record.body.end > rebuilt[0] for record in waiting):
        # As when a late import is withdrawn again.
        start = min(record.body.start for record in waiting)
        end = max(record.body.end for record in waiting)
        if not _readings_differ(tx, channel, month, start, end):
            nothing = LateReadings(start=month_start, end=month_start)
            tx.add_record(nothing, subject=channel, time=month_start, reason=tx.why)


def _readings_differ(tx: Transaction, channel: str, month: Month, start: int, end: int) -> bool:
    """Tell whether the readings of a range in a month give other minutes than those stored."""
    for day in range(start, end, DAY):
        stored, new = _minutes_of_readings(tx, channel, month, day, min(day + DAY, end))
        if len(differing_starts(stored, new)):
            return True
    return False


def _minutes_of_readings(
    tx: Transaction, channel: str, month: Month, start: int, end: int
) -> tuple[Averages, Averages]:
    """Return a month's minutes around a range: as they are stored, and as their readings now give them."""
    first, last, margin_ms = affected_minutes(tx, channel, start, end)
    readings = tx.readings([channel], first - margin_ms, last + margin_ms)[channel]
    _, stored, new = average_again(tx, channel, readings, first, last)
    stored_inside, _ = split_off(stored, month, tx.utc_offset)
    new_inside, _ = split_off(new, month, tx.utc_offset)
    return stored_inside, new_inside


def restore_lost_signed_rows(tx: Transaction) -> None:
    """Put back the minutes and hours that a damaged database has lost from its signed months, as they were signed.

    Rows that survived are not touched, and readings that came after the sign-off still wait.
    """
    nothing = np.empty(0, np.int64)
    for channel in tx.names():
        for month in months_with_locked_minutes(tx, channel, EARLIEST, LATEST):
            late = [record.body for record in late_readings(tx, channel, month)]
            for day in range(month.start(tx.utc_offset), month.end(tx.utc_offset), DAY):
                stored, new = _minutes_of_readings(tx, channel, month, day, day + DAY)
                is_lost = ~np.isin(new["start"], stored["start"])
                for readings in late:
                    is_lost &= (new["start"] < readings.start) | (new["start"] >= readings.end)
                tx.put_minutes(channel, picked(new, is_lost), nothing)
    for channel in tx.names():
        for month in signed_months(tx, channel, EARLIEST, LATEST):
            start = month.start(tx.utc_offset)
            end = month.end(tx.utc_offset)
            hours = corrected_hours(load_inputs(as_signed(tx, channel, month), channel, start, end))
            is_lost = ~np.isin(hours["start"], tx.hours(channel, start, end)["start"])
            if is_lost.any():
                tx.put_hours(channel, hours[is_lost], nothing, nothing)
