"""Putting back the very hours that a change replaced.

Rebuilding gives them too, unless an earlier release calculated them by other rules.
"""

import numpy as np

from aqdaq.metrology.averaging import Averages
from aqdaq.processing.correction.differences import differences
from aqdaq.processing.edits.undo.contents import Reversal, is_routine
from aqdaq.store.db.change_queries import first_checks_written_after, first_hour_written_after, hours_replaced_by
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.timebase import EARLIEST, HOUR, LATEST


class EarlierHours:
    """The hours as they were before the target of a reversal. Make this before the undo writes anything."""

    def __init__(self, reader: StationReader, reversal: Reversal) -> None:
        self._number = reversal.target.number
        self._untouched_until = _untouched_until(reader, reversal)
        replaced = {name: hours_replaced_by(reader, name, reversal.target.revisions) for name in reader.series}
        self.by_channel = {name: hours for name, hours in replaced.items() if len(hours)}

    def put_back(self, tx: Transaction) -> list[str]:
        """Store those that nothing later bears on. Return a note if any others are not as they were."""
        differing = 0
        for channel, earlier in self.by_channel.items():
            stored = tx.hours(channel, int(earlier["start"][0]), int(earlier["start"][-1]) + HOUR)
            is_different, _ = differences(stored, earlier)
            is_untouched = earlier["start"] + HOUR <= self._untouched_until
            differing += int((is_different & ~is_untouched).sum())
            _store(tx, channel, earlier[is_different & is_untouched])
        if not differing:
            return []
        return [
            f"{differing:,} hours are not as they were before revision {self._number}: later changes, checks or"
            " readings apply to them, or an earlier release had calculated them."
        ]


def _store(tx: Transaction, channel: str, hours: Averages) -> None:
    if len(hours):
        tx.put_hours(channel, hours, gone=np.empty(0, np.int64), replaced=hours["start"])


def _untouched_until(reader: StationReader, reversal: Reversal) -> int:
    """Return a time before which nothing that was stored after the target can affect an hour."""
    last = reversal.target.number
    if any(change.number > last and not is_routine(change) for change in reversal.by_revision.values()):
        return EARLIEST
    if any(annotation.revision > last for name in reader.series for annotation in reader.annotations(name)):
        return EARLIEST
    first_hour = first_hour_written_after(reader, last)
    # A reading can also change the hour before its own.
    until = LATEST if first_hour is None else first_hour - HOUR
    for channel, time in first_checks_written_after(reader, last).items():
        usable_before, _ = reader.usable_around(channel, time, time)
        until = min(until, EARLIEST if usable_before is None else usable_before)
    return until
