"""Taking back all that one import stored."""

import re
from typing import Annotated, Literal

from pydantic import Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.processing.edits.base import Edit, Outcome, Reason, outcome
from aqdaq.processing.rebuild import rebuild_hours_around_checks, rebuild_minutes_and_hours_by_window
from aqdaq.processing.signed_months import require_not_relied_on
from aqdaq.store.changes import Change
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import FileImport


def withdrawal_why(number: int, reason: str) -> str:
    """Return the `why` of a withdrawal. Once that is undone, only this text says which import it concerned."""
    return f"import {number} withdrawn: {reason}"


def import_number(change: Change) -> int:
    """Return the number of the import that a change withdrew, or else the number that an import by it would have."""
    if match := re.fullmatch(r"import (\d+) withdrawn", change.action):
        return int(match[1])
    return change.number


class WithdrawImport(Edit):
    """Withdraws the readings or checks of the import `number`, and rebuilds what depended on them."""

    edit: Literal["withdraw-import"] = "withdraw-import"
    number: Annotated[int, Field(ge=0, le=1 << 62)]
    reason: Reason

    @property
    def why(self) -> str:
        return withdrawal_why(self.number, self.reason)

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        file_import = self._find(tx)
        for channel, total in file_import.channels.items():
            require_not_relied_on(tx, file_import.number, [channel], total["start"], total["end"])
        withdraw(tx, file_import)
        tx.log("import-withdrawn", file_import.file, f"import {self.number}: {self.reason}")
        return outcome(tx, f"Import {self.number} is withdrawn.")

    def _find(self, tx: Transaction) -> FileImport:
        imports = {file_import.number: file_import for file_import in tx.imports()}
        if self.number not in imports:
            raise InputError(f"import {self.number} does not exist. `aqdaq imports` lists them.")
        if imports[self.number].withdrawn_by:
            raise InputError(f"import {self.number} is already withdrawn. `aqdaq imports` lists them.")
        return imports[self.number]


def withdraw(tx: Transaction, file_import: FileImport) -> None:
    """Mark an import as withdrawn, and rebuild all that rested on its readings or checks."""
    if file_import.kind == "readings":
        withdraw_readings(tx, file_import)
    else:
        _withdraw_checks(tx, file_import)


def withdraw_readings(tx: Transaction, file_import: FileImport) -> None:
    """Mark an import of readings as withdrawn, and rebuild its minutes and hours without them."""
    # The windows are found first, because withdrawn readings are no longer listed.
    windows = {
        channel: list(tx.reading_windows([channel], total["start"], total["end"]))
        for channel, total in file_import.channels.items()
    }
    tx.withdraw_import(file_import.number)
    for channel in windows:
        rebuild_minutes_and_hours_by_window(tx, channel, windows[channel])


def _withdraw_checks(tx: Transaction, file_import: FileImport) -> None:
    tx.withdraw_import(file_import.number)
    for channel, total in file_import.channels.items():
        for check in tx.checks(channel, total["start"], total["end"]):
            if check.imported_by == file_import.number:
                tx.remove_check(channel, check.time)
        rebuild_hours_around_checks(tx, {channel: (total["start"], total["end"])})
