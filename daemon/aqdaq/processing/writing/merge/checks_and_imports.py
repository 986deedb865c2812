"""Bringing the restored checks and imports to the state that the newer ones had after some revision."""

from dataclasses import replace

import numpy as np

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Readings
from aqdaq.processing.edits.imports.readings import select_new_readings
from aqdaq.processing.edits.imports.withdrawal import withdraw, withdrawal_why
from aqdaq.processing.rebuild import rebuild_hours_around_checks, rebuild_minutes_and_hours, time_ranges
from aqdaq.processing.writing.merge.databases import Databases
from aqdaq.store.changes import Change
from aqdaq.store.db.past_reader import PastReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.load_backup import add_imported_readings, earlier_checks
from aqdaq.store.records import Check, FileImport

_IMPORTED = int(Flag.IMPORTED)


class ChecksAndImports:
    """Copies checks, imports and withdrawals. Call `catch_up` with revisions of the newer data, in rising order."""

    def __init__(self, databases: Databases) -> None:
        self._databases = databases
        #: The newer numbers of the imports whose readings have been compared.
        self._compared: set[int] = set()

    def catch_up(self, revision: int) -> None:
        """Add the imports, withdrawals and checks that the newer data had after `revision`."""
        databases = self._databases
        imports = [file_import for file_import in databases.newer.imports() if file_import.number <= revision]
        # Withdrawals first: a later import may have taken the place of the one that was withdrawn.
        for file_import in imports:
            if file_import.withdrawn_by and file_import.withdrawn_by <= revision:
                self._withdraw(file_import)
        for file_import in imports:
            if not file_import.withdrawn_by and file_import.number not in self._compared:
                self._copy_import(file_import)
        with databases.revision() as tx:
            self.copy_checks(tx, revision)

    def copy_checks(self, tx: Transaction, revision: int) -> None:
        """Store the checks that were new or amended by `revision`, unless their import is not in force here."""
        in_force = {_identity(old): old.number for old in tx.imports() if not old.withdrawn_by}
        numbers: dict[int | None, int | None] = {None: None}
        for file_import in self._databases.newer.imports():
            if _identity(file_import) in in_force:
                numbers[file_import.number] = in_force[_identity(file_import)]
        _copy_checks(self._databases, tx, revision, numbers)

    def _restored_as(self, file_import: FileImport) -> FileImport | None:
        restored = self._databases.restored().imports()
        return next((old for old in restored if _identity(old) == _identity(file_import)), None)

    def _withdraw(self, file_import: FileImport) -> None:
        old = self._restored_as(file_import)
        if old is None or old.withdrawn_by:
            return
        change = self._newer_change(file_import.withdrawn_by or 0, file_import)
        why = withdrawal_why(old.number, change.reason)
        with self._databases.revision_as(replace(change, why=why)) as tx:
            withdraw(tx, old)
        self._databases.kept.edits += 1

    def _copy_import(self, file_import: FileImport) -> None:
        databases = self._databases
        old = self._restored_as(file_import)
        if old and old.withdrawn_by:
            return
        self._compared.add(file_import.number)
        if old is None:
            with databases.revision_as(self._newer_change(file_import.number, file_import)) as tx:
                tx.add_import(file_import.file, file_import.kind, file_import.channels)
                if file_import.kind == "checks":
                    _copy_checks(databases, tx, file_import.number, {file_import.number: tx.revision})
                else:
                    _copy_imported_readings(databases, tx, file_import, tx.revision)
            databases.kept.edits += 1
        elif file_import.kind == "readings":
            # A salvage may have lost some of them.
            with databases.revision() as tx:
                _copy_imported_readings(databases, tx, file_import, old.number)

    def _newer_change(self, revision: int, file_import: FileImport) -> Change:
        """Return the newer change of this number. If its record is lost, the import's own stands in."""
        for change in self._databases.newer.changes():
            if change.number == revision:
                return replace(change, time=file_import.time) if revision == file_import.number else change
        return Change(revision, revision, file_import.time, file_import.who, self._databases.why)


def _copy_checks(databases: Databases, tx: Transaction, revision: int, numbers: dict[int | None, int | None]) -> None:
    """`numbers` gives the restored number of each newer import whose checks are wanted. None is for checks that ran."""
    newer = PastReader(databases.newer, revision)
    changed = []
    for name in newer.series:
        checks = [check for check in newer.checks(name) if check.imported_by in numbers]
        if not checks:
            continue
        restored = {check.time: check for check in tx.checks(name)}
        restored_history = earlier_checks(tx, name)
        newer_history = earlier_checks(newer, name)
        for check in checks:
            if old := restored.get(check.time):
                is_outdated = _is_among(check, restored_history) and not _is_among(old, newer_history)
                if _is_among(check, [old]) or is_outdated:
                    continue
            changed.append(replace(check, imported_by=numbers[check.imported_by]))
    for check in changed:
        tx.put_check(check)
    rebuild_hours_around_checks(tx, time_ranges(changed))


def _copy_imported_readings(databases: Databases, tx: Transaction, file_import: FileImport, number: int) -> None:
    for name, total in file_import.channels.items():
        if name not in databases.newer.series or databases.newer.series[name].unit != tx.series[name].unit:
            continue
        for start, end in databases.newer.reading_windows([name], total["start"], total["end"]):
            readings = databases.newer.readings([name], start, end)[name]
            restored = tx.readings([name], start, end)[name]
            missing = readings[(readings["flags"] & _IMPORTED != 0) & ~np.isin(readings["time"], restored["time"])]
            if len(missing):
                _store_imported(databases, tx, name, missing, file_import.file, number)


def _store_imported(
    databases: Databases, tx: Transaction, channel: str, readings: Readings, file: str, number: int
) -> None:
    try:
        new, _ = select_new_readings(tx, file, channel, readings)
    except InputError:
        # They contradict an import in the restored data, which was there first.
        tx.log("restore", channel, f"some readings of {file} were not kept: they contradict an earlier import")
        return
    if len(new):
        add_imported_readings(tx, channel, new, number)
        rebuild_minutes_and_hours(tx, {channel: (int(new["time"][0]), int(new["time"][-1]) + 1)})
        databases.kept.readings += len(new)


def _identity(file_import: FileImport) -> tuple[int, str, str]:
    return file_import.time, file_import.file, file_import.kind


def _is_among(check: Check, versions: list[Check]) -> bool:
    """Tell whether one of the versions is this check, apart from what each database works out for itself."""
    return any(
        replace(version, in_invalid_range=check.in_invalid_range, imported_by=check.imported_by) == check
        for version in versions
        if version.time == check.time
    )
