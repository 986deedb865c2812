"""Trying an edit on the hub's copy of a station's data. The transaction is always rolled back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from aqdaq.config.station import Station
from aqdaq.processing.edits import Annotate
from aqdaq.processing.edits.base import Edit, Outcome
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.hub.stations import set_revision
from aqdaq.timebase import HOUR

ESTIMATE_NOTE = (
    "This is an estimate: the hub has the minutes, but not the readings behind them. The station's answer will give"
    " the exact effect."
)


@dataclass(frozen=True)
class Trial:
    """What an edit does to the copy, and whether the station's own result may differ."""

    outcome: Outcome
    is_estimate: bool


class _CopyTransaction(Transaction):
    """Notices when an edit would go back to raw readings, of which a hub has none."""

    wanted_readings = False

    def reading_windows(self, channels: Sequence[str], start: int, end: int) -> Iterator[tuple[int, int]]:
        self.wanted_readings = True
        return iter(())


def try_edit(connection: Connection, station: Station, edit: Edit, revision: int, now: int, who: str) -> Trial:
    """Apply an edit to the copy, and take it back.

    Args:
        connection: A write transaction that has locked the station.
        station: The stand-in for its station file.
        edit: The change.
        revision: The last revision of the copy, as the hub numbers them.
        now: The present time, in milliseconds since 1970.
        who: The user.

    Raises:
        AqdaqError: The station would refuse it too.
    """
    savepoint = connection.begin_nested()
    try:
        # The hub's own counter lags behind routine uploads, and the edit must come after all of them.
        set_revision(connection, station.id, revision)
        tx = _CopyTransaction(connection, station.id, now, who, edit.why)
        tx.track_means()
        outcome = edit.apply(tx, station)
    finally:
        savepoint.rollback()
    if not tx.wanted_readings or _invalidates_whole_hours(edit, station.utc_offset):
        return Trial(outcome, is_estimate=False)
    return Trial(replace(outcome, notes=[*outcome.notes, ESTIMATE_NOTE]), is_estimate=True)


def _invalidates_whole_hours(edit: Edit, utc_offset: int) -> bool:
    if not isinstance(edit, Annotate) or edit.kind != "invalid":
        return False
    return all(time is not None and (time + utc_offset) % HOUR == 0 for time in (edit.start, edit.end))
