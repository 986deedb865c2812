"""Restoring a station from a backup, and saving what that replaces."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection

from aqdaq.config.station import Station
from aqdaq.errors import BusyError, InputError
from aqdaq.processing.compatibility import require_compatible
from aqdaq.processing.writing.merge import Databases, Kept, describe_levels, keep_all, keep_decisions
from aqdaq.store.backup.file import make_backup, stamp, verify
from aqdaq.store.backup.rotation import backup_folder
from aqdaq.store.db import accounts
from aqdaq.store.db.file_watch import rename_database
from aqdaq.store.db.notices import remove_notice
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.receipt import Receipt, new_receipt, read_receipt, write_receipt
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.load_backup import Contents, find_contents, open_backup, restore_rows
from aqdaq.store.locks import FileLock, prepare_state_dir, writer_lock
from aqdaq.store.open import open_for_writing
from aqdaq.timebase import DAY, EARLIEST, format_to_second

#: A command that looks whether a daemon runs holds the daemon's lock for less than this.
_LOCK_RETRY_S = 0.2


@dataclass(frozen=True)
class Restored:
    """The result of a restore."""

    #: When the backup was made, in milliseconds since 1970. None for a copy of a station's own SQLite file.
    made: int | None
    #: Where the data that the backup replaced are saved. None if there were none.
    replaced: Path | None
    #: How many readings that are newer than the backup were kept.
    carried: int
    #: How many of people's edits that the backup lacks were kept.
    edits: int
    #: Whether the replaced database could not be read, so that nothing of it was kept.
    was_unreadable: bool
    #: A sentence on data that the station had stored, and that are now missing. None if there are none.
    gap: str | None
    #: A sentence on each month whose review level differs from the backup's, and on each change that is not kept.
    notes: list[str]


def restore(station: Station, path: Path, now: int, who: str, *, replace: bool, keep_newer: bool) -> Restored:
    """Put a backup in the place of the station's data, in one transaction.

    Nothing is touched until the backup has been found intact and compatible with the station file.

    Args:
        station: The station file.
        path: The backup.
        now: Milliseconds since 1970.
        who: The person who restores, for the logbook.
        replace: Allow the backup to replace stored data, or a database that cannot be read.
        keep_newer: Allow it to replace stored data, and keep what was logged and edited since it was made.

    Raises:
        InputError: The backup is damaged or does not fit, or there are data that it may not replace.
        BusyError: The daemon or another command is writing to the station.
    """
    location = station.database()
    if isinstance(location, Path) and location.exists() and location.samefile(path):
        raise InputError(f"{path}: is the station's database itself. Name a backup.")
    manifest = verify(path)
    made = manifest.made if manifest else None
    prepare_state_dir(station)

    with exclusive_access(station), open_backup(path, station.id, station.state.path) as backup:
        require_compatible(backup, station)
        contents = find_contents(location, station.id)
        _require_permission(station, contents, replace=replace, keep_newer=keep_newer)
        replaced = save_present_database(station, contents, now)
        why = f"restored from {path.name}"
        receipt = read_receipt(station)

        with replacing_data(station, backup, now) as connection:
            kept = Kept()
            if replaced and contents == "data":
                with open_backup(replaced, station.id, station.state.path) as newer:
                    databases = Databases(newer, connection, station, now, why, kept)
                    if keep_newer:
                        keep_all(databases, _start_of_newer_data(backup, now if made is None else made))
                        if receipt and not receipt.shortfall(newer.connection, station.id):
                            # All that it stands for is kept, so only an earlier loss can leave a gap.
                            receipt = receipt.lost
                    else:
                        keep_decisions(databases)
                    kept.notes += describe_levels(backup, databases.restored())
            tx = Transaction(connection, station.id, now, who, why)
            text = f"restored from {path}"
            if replaced:
                text += f"; what it replaced is {replaced}"
            gap = _describe_gap(station, backup, made, receipt)
            if gap:
                text += f". {gap}"
            tx.log("restore", station.id, " ".join([text, *kept.notes]))
            tx.finish()
        remove_notice(station, "database-lost")
    was_unreadable = contents == "unreadable"
    return Restored(made, replaced, kept.readings, kept.edits, was_unreadable, gap, kept.notes)


@contextmanager
def replacing_data(station: Station, backup: StationReader, now: int) -> Iterator[Connection]:
    """Put a backup's rows in the place of the station's, in a transaction to which the block may add.

    The station then takes the result for its own database, and raises no alarm about it.
    """
    accounts_copy = accounts.read_copy(accounts.copy_path(station.state.path))
    has_own_accounts = bool(accounts_copy and accounts_copy.accounts)
    with closing(open_for_writing(station.database(), backup_folder(station))) as database:
        with database.begin() as connection:
            restore_rows(backup, connection, shared=not has_own_accounts)
            yield connection
            receipt = new_receipt(station, StationReader(connection, station.id), now, expects_divergence=True)
        write_receipt(station, receipt, durable=True)
    remove_notice(station, "database-damaged")


@contextmanager
def exclusive_access(station: Station) -> Iterator[None]:
    """Keep the daemon and other commands from writing, or raise `BusyError` if one of them is."""
    with FileLock(station.state.daemon_lock) as daemon, writer_lock(station) as writer:
        if not daemon.try_acquire():
            time.sleep(_LOCK_RETRY_S)
            if not daemon.try_acquire():
                raise BusyError(f"a daemon is running in {station.state.path}. Stop it first. Nothing is changed.")
        if not writer.try_acquire():
            raise BusyError(f"another aqdaq process holds {writer.path}. Wait for it to end. Nothing is changed.")
        yield


def _require_permission(station: Station, contents: Contents, *, replace: bool, keep_newer: bool) -> None:
    if contents == "data" and not (replace or keep_newer):
        raise InputError(
            f"the database already holds data of {station.id}. Add --keep-newer to put the backup in their place and"
            " keep what was measured and edited since, or --replace for the backup alone. Either saves them first."
        )
    if contents == "unreadable" and not replace:
        raise InputError(
            f"{station.database()}: is damaged, or from a newer release, so nothing can be kept from it."
            " Restore with --replace: the file is then renamed and left as it is, for `aqdaq salvage FILE`."
        )


def save_present_database(station: Station, contents: Contents, now: int) -> Path | None:
    """Back up the stored data, or rename a database file that cannot be read. Return where they now are."""
    if contents == "nothing":
        return None
    location = station.database()
    if contents == "data":
        backup_folder(station).mkdir(parents=True, exist_ok=True)
        saved = _unused_path(backup_folder(station), f"{station.id}-replaced-{stamp(now)}", ".db")
        make_backup(location, station.id, saved, now)
        return saved
    file = Path(location)
    saved = _unused_path(file.parent, f"{file.name}.replaced-{stamp(now)}", "")
    rename_database(file, saved)
    return saved


def _unused_path(folder: Path, stem: str, suffix: str) -> Path:
    path = folder / f"{stem}{suffix}"
    number = 1
    while path.exists():
        number += 1
        path = folder / f"{stem}-{number}{suffix}"
    return path


def _describe_gap(station: Station, backup: StationReader, made: int | None, receipt: Receipt | None) -> str | None:
    """Say what the station had stored by its receipt and the backup lacks. Return None if it lacks nothing."""
    last = receipt.as_lost() if receipt else None
    if last is None or last.written is None or not last.shortfall(backup.connection, station.id):
        return None
    until = format_to_second(last.written, station.utc_offset)
    if made is None:
        return f"Data that were stored after this copy was made, up to {until}, are missing."
    if made >= last.written:
        return None
    since = format_to_second(made, station.utc_offset)
    return f"Data that were stored from {since} to {until} are missing."


def _start_of_newer_data(backup: StationReader, made: int) -> int:
    extents = [backup.extent(name) for name in backup.series]
    end_of_backup = max((extent[1] for extent in extents if extent), default=EARLIEST + DAY)
    # A day earlier, for what waited in the spool when the backup was made, or came late.
    return min(made, end_of_backup) - DAY
