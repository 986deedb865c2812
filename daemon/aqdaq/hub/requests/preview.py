"""Trying an edit on the hub's copy of a station's data. The transaction is always rolled back."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import Connection

from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.metrology.averaging import Averages
from aqdaq.processing.annotations import invalidate_minutes, validity_annotations
from aqdaq.processing.edits import Annotate
from aqdaq.processing.edits.base import Edit, Outcome, outcome
from aqdaq.processing.edits.undo import UndoRevision
from aqdaq.processing.edits.undo.contents import Contents, original_of
from aqdaq.store.db.change_queries import hours_replaced_by
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.hub.stations import set_revision
from aqdaq.timebase import HOUR

_ESTIMATE_NOTE = (
    "This is an estimate: the hub has the minutes, but not the readings behind them. The station's answer will give"
    " the exact effect."
)
_VALID_NOTE = "The hub cannot foresee which excluded readings become valid, so more hours may change than are shown."
_IMPORT_NOTE = (
    "Caution: this withdraws, or brings back, all the readings or checks of an imported file. The hub has no list of"
    " imports, and cannot show which hours will change. The station's answer will."
)


@dataclass(frozen=True)
class Trial:
    """What an edit does to the copy, and whether the station's own result may differ."""

    outcome: Outcome
    is_estimate: bool


class _CopyTransaction(Transaction):
    """Works from minutes where a station would go back to raw readings, and notices that it had to."""

    wanted_readings = False

    def reading_windows(self, channels: Sequence[str], start: int, end: int) -> Iterator[tuple[int, int]]:
        self.wanted_readings = True
        return iter(())

    def minutes(self, channel: str, start: int, end: int) -> Averages:
        minutes = super().minutes(channel, start, end)
        invalidate_minutes(minutes, validity_annotations(self.annotations(channel), start, end), had_readings=True)
        return minutes


def try_edit(
    connection: Connection, station: Station, edit: Edit, revision: int, now: int, who: str, after: Sequence[Edit] = ()
) -> Trial:
    """Apply an edit to the copy, and take it back.

    Args:
        connection: A write transaction that has locked the station.
        station: The stand-in for its station file.
        edit: The change.
        revision: The last revision of the copy, as the hub numbers them.
        now: The present time, in milliseconds since 1970.
        who: The user.
        after: Queued edits to apply first. Those that the copy refuses are left out.

    Raises:
        AqdaqError: The station would refuse it too.
    """
    savepoint = connection.begin_nested()
    try:
        # The hub's own counter lags behind routine uploads, and the edit must come after all of them.
        set_revision(connection, station.id, revision)
        for earlier in after:
            with suppress(AqdaqError), connection.begin_nested():
                tx = _CopyTransaction(connection, station.id, now, who, earlier.why)
                earlier.apply(tx, station)
                tx.finish()
        tx = _CopyTransaction(connection, station.id, now, who, edit.why)
        tx.track_means()
        result = edit.apply(tx, station)
        if isinstance(edit, UndoRevision) and _concerns_import(tx, edit.revision):
            return Trial(Outcome(result.revision, {}, [result.notes[0], _IMPORT_NOTE]), is_estimate=True)
        if isinstance(edit, UndoRevision) and tx.wanted_readings:
            _put_back_invalidated_hours(tx, edit.revision)
            # The further notes are about hours that the readings would have brought back.
            result = outcome(tx, *result.notes[:1])
    finally:
        savepoint.rollback()
    if not tx.wanted_readings or _invalidates_whole_hours(edit, station.utc_offset):
        return Trial(result, is_estimate=False)
    notes = [*result.notes, _ESTIMATE_NOTE]
    if isinstance(edit, Annotate) and edit.kind == "valid":
        notes.append(_VALID_NOTE)
    return Trial(replace(result, notes=notes), is_estimate=True)


def _concerns_import(tx: Transaction, revision: int) -> bool:
    """Tell whether a revision is an import, its withdrawal, or an undo of either."""
    by_revision = {number: change for change in tx.changes() for number in change.revisions}
    original = original_of(by_revision[revision], by_revision)
    return not {"import", "import-withdrawn"}.isdisjoint(Contents.read(tx, original).logged)


def _put_back_invalidated_hours(tx: Transaction, revision: int) -> None:
    """Take the hours that a change had marked from their history, unless another annotation still marks them."""
    target = next(change for change in tx.changes() if revision in change.revisions)
    for channel in tx.names():
        earlier = hours_replaced_by(tx, channel, target.revisions)
        if not len(earlier):
            continue
        start = int(earlier["start"][0])
        end = int(earlier["start"][-1]) + HOUR
        invalidate_minutes(earlier, validity_annotations(tx.annotations(channel), start, end), had_readings=True)
        tx.put_hours(channel, earlier, gone=np.empty(0, np.int64), replaced=np.empty(0, np.int64))


def _invalidates_whole_hours(edit: Edit, utc_offset: int) -> bool:
    if not isinstance(edit, Annotate) or edit.kind != "invalid":
        return False
    return all(time is not None and (time + utc_offset) % HOUR == 0 for time in (edit.start, edit.end))
