"""Withdrawing an import, or bringing a withdrawn one back. Its checks are put back as any others are."""

from aqdaq.processing.edits.imports.withdrawal import import_number, withdraw_readings
from aqdaq.processing.edits.undo.contents import Reversal, original_of
from aqdaq.processing.rebuild import rebuild_minutes_and_hours_by_window
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import FileImport


def import_of(reader: StationReader, reversal: Reversal) -> FileImport | None:
    """Return the import that the original change made or withdrew, if any."""
    number = import_number(reversal.original.change)
    return next((file_import for file_import in reader.imports() if file_import.number == number), None)


def reverse_import(tx: Transaction, reversal: Reversal, file_import: FileImport) -> None:
    """Withdraw an import or bring it back, whichever the reversal calls for.

    Raises:
        InputError: A later revision has withdrawn it already, or has imported other readings in its place.
    """
    is_import = file_import.number == reversal.original.change.number
    if is_import != reversal.takes_back:
        reinstate_import(tx, file_import, reversal)
    elif file_import.withdrawn_by is not None:
        raise reversal.blocked_by(file_import.withdrawn_by, f"has already withdrawn import {file_import.number}")
    elif file_import.kind == "readings":
        withdraw_readings(tx, file_import)
    else:
        tx.withdraw_import(file_import.number)


def reinstate_import(tx: Transaction, file_import: FileImport, reversal: Reversal) -> None:
    """Make a withdrawn import count again, unless another has taken its place."""
    if file_import.kind == "checks":
        tx.reinstate_import(file_import.number)
        return
    for other in tx.imports():
        is_rival = other.kind == "readings" and other.withdrawn_by is None and other.number != file_import.number
        # One that was in force beside it was compared with it when it was made.
        if is_rival and _overlap(other, file_import) and _came_in_its_absence(other, file_import, reversal):
            raise reversal.blocked_by(other.number, "has imported readings for the same time")
    tx.reinstate_import(file_import.number)
    for channel, total in file_import.channels.items():
        windows = list(tx.reading_windows([channel], total["start"], total["end"]))
        rebuild_minutes_and_hours_by_window(tx, channel, windows)


def _came_in_its_absence(other: FileImport, withdrawn: FileImport, reversal: Reversal) -> bool:
    """Tell whether an import was made, or was brought back, after another was withdrawn."""
    withdrawn_by = withdrawn.withdrawn_by or 0
    if other.number > withdrawn_by:
        return True
    by_revision = reversal.by_revision
    later_undos = [change for change in by_revision.values() if change.undoes and change.number > withdrawn_by]
    # It is in force now, so the last undo that concerns it has brought it back.
    return any(import_number(original_of(undo, by_revision)) == other.number for undo in later_undos)


def _overlap(one: FileImport, other: FileImport) -> bool:
    shared = [(total, other.channels[name]) for name, total in one.channels.items() if name in other.channels]
    return any(first["start"] < second["end"] and second["start"] < first["end"] for first, second in shared)
