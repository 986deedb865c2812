"""The edit that takes one change back."""

from typing import Annotated, Literal

from pydantic import Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.formatting import minute_text
from aqdaq.processing.edits.base import Edit, Outcome, Reason, outcome
from aqdaq.processing.edits.recompute import RECOMPUTED
from aqdaq.processing.edits.undo.annotations import rebuild_for_annotations, require_independent_annotations
from aqdaq.processing.edits.undo.checks import apply_check_updates, plan_check_updates
from aqdaq.processing.edits.undo.contents import Contents, Reversal, original_of, undo_event_id, why_not_undoable
from aqdaq.processing.edits.undo.hours import EarlierHours
from aqdaq.processing.edits.undo.imports import import_of, reverse_import
from aqdaq.processing.edits.undo.records import apply_records
from aqdaq.processing.edits.undo.signed import require_unsigned
from aqdaq.processing.linked_channels import dependents, group_members
from aqdaq.processing.rebuild import rebuild_channel, rebuild_hours
from aqdaq.store.db.change_queries import SettingsRange, settings_of
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Event


class UndoRevision(Edit):
    """Takes back the change that has this `revision` number, as a new revision. All other changes stay in force."""

    edit: Literal["undo"] = "undo"
    revision: Annotated[int, Field(ge=0, le=1 << 62)]
    reason: Reason

    @property
    def why(self) -> str:
        return f"undo: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        reversal = _reversal(tx, self.revision)
        original = reversal.original.change
        require_independent_annotations(tx, reversal)
        check_updates = plan_check_updates(tx, reversal)
        settings = _recomputed_settings(tx, reversal)
        earlier_hours = EarlierHours(tx, reversal)
        file_import = import_of(tx, reversal)
        require_unsigned(tx, reversal, file_import, check_updates, earlier_hours)
        # Found now, because the settings that link these channels may be about to go.
        linked = {layer: _linked_channels(tx, layer) for layer in settings}

        # It names no revision, because a hub and a restored database have other numbers.
        done = "undone" if reversal.takes_back else "in force again"
        tx.why = f"{done} ({original.action}): {self.reason}"
        for revision in tx.revisions(reversal.target.first - 1, reversal.target.number):
            tx.add_undo(revision, self.reason)

        if file_import:
            reverse_import(tx, reversal, file_import)
        apply_check_updates(tx, check_updates)
        for layer, channels in linked.items():
            _rebuild_for_settings(tx, layer, channels)
        rebuild_for_annotations(tx, reversal)
        try:
            apply_records(tx, reversal.original.records, checks_changed=bool(check_updates))
        except InputError as error:
            raise InputError(f"revision {reversal.target.number} cannot be undone, because {error}") from None
        notes = earlier_hours.put_back(tx)

        summary = f"The change of {minute_text(original.time, tx.utc_offset)} by {original.who} is {done}"
        text = f"{summary} ({original.why}). Reason: {self.reason}"
        tx.add_events([Event(tx.entered, "undo", tx.station, text, tx.who, undo_event_id(reversal.target))])
        verb = "takes back" if reversal.takes_back else "brings back"
        return outcome(tx, f"This {verb} revision {original.number}: {original.why}", *notes)


def _reversal(reader: StationReader, revision: int) -> Reversal:
    """Find the change that has this revision number, and work out what undoing it means.

    Raises:
        InputError: There is no such change, or it cannot be undone.
    """
    changes = reader.changes()
    by_revision = {number: change for change in changes for number in change.revisions}
    if revision not in by_revision:
        raise InputError(f"there is no change with the revision number {revision}. `aqdaq revisions` lists them.")
    target = by_revision[revision]
    if refusal := why_not_undoable(reader, target):
        raise InputError(f"revision {target.number} ({target.action}) cannot be undone. {refusal}")

    original = original_of(target, by_revision)
    later = [
        change
        for change in changes
        if change.number > original.number and change.undoes is None and change.undone_by is None
    ]
    takes_back = original.undone_by is None
    reversal = Reversal(target, Contents.read(reader, original), takes_back, later, by_revision)
    undos = [change for change in changes if change.undoes and original_of(change, by_revision) == original]
    if target != original and target != undos[-1]:
        raise reversal.blocked_by(undos[-1].number, f"is a later decision about revision {original.number}")
    return reversal


def _recomputed_settings(reader: StationReader, reversal: Reversal) -> list[SettingsRange]:
    """Return the ranges to which a `recompute` gave new settings. A later one may rely on those, and is refused."""
    if "recompute" not in reversal.original.logged:
        return []
    settings = settings_of(reader, reversal.original.change.revisions)
    for change in reversed(reversal.later):
        if settings and change.action == RECOMPUTED:
            raise reversal.blocked_by(change.number, "has since applied settings to past data too")
    return settings


def _linked_channels(reader: StationReader, layer: SettingsRange) -> set[str]:
    return dependents(reader, *layer) | group_members(reader, *layer)


def _rebuild_for_settings(tx: Transaction, layer: SettingsRange, linked_before: set[str]) -> None:
    rebuild_channel(tx, *layer, has_new_settings=True)
    for channel in sorted(linked_before - {layer.channel}):
        rebuild_hours(tx, channel, layer.start, layer.end)
    tx.touch_months_from(layer.start, layer.end)
