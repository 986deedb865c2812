"""Putting all that is intact in a damaged database back into service."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy.exc import DBAPIError

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.processing.compatibility import require_compatible
from aqdaq.processing.writing.merge import Databases, Kept, keep_all
from aqdaq.processing.writing.repair import repair
from aqdaq.processing.writing.repair_records import repair_records
from aqdaq.processing.writing.restore import exclusive_access, replacing_data, save_present_database
from aqdaq.store.backup.file import damaged_databases, make_backup, require_room
from aqdaq.store.backup.intact_rows import Gap, copy_intact_rows
from aqdaq.store.backup.integrity import find_damage
from aqdaq.store.backup.lost_definitions import restore_definitions
from aqdaq.store.db.connection import Database
from aqdaq.store.db.file_watch import rename_database
from aqdaq.store.db.notices import remove_notice
from aqdaq.store.db.reader import StationReader, station_names
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.load_backup import find_contents, open_backup
from aqdaq.store.locks import prepare_state_dir
from aqdaq.timebase import EARLIEST, LATEST, format_to_second

#: What a person calls the rows of each table. Minutes and hours are calculated again.
_ROW_NAMES = {
    "reading": "raw readings",
    "block": "raw readings",
    "gas_check": "checks",
    "gas_check_history": "earlier versions of checks",
    "hour_history": "earlier versions of hours",
    "annotation": "annotations",
    "station_record": "records of equipment, sign-offs and undos",
    "file_import": "records of imports",
    "event": "lines of the logbook",
    "alarm": "past alarms",
    "report": "stored reports",
    "revision": "records of who changed what",
    "setting": "earlier settings",
    "account": "accounts",
}
#: The copy, its write-ahead log, and the database that is made from it.
_COPIES_ON_DISK = 3


@dataclass(frozen=True)
class Salvaged:
    """The result of a salvage."""

    #: The damaged database, under the name that it now has. For Postgres, the backup that was made of it.
    source: Path
    hours: int
    #: A sentence on each thing that is lost.
    losses: list[str]
    #: Whether lost minutes or hours were calculated again.
    is_rebuilt: bool
    #: What was added from the database that was in use meanwhile, and where that one is saved.
    kept: Kept
    replaced: Path | None


def salvage(station: Station, path: Path | None, now: int, who: str) -> Salvaged | None:
    """Make the station's database from the intact rows of a damaged one, and all that it holds itself besides.

    Args:
        station: The station file.
        path: A damaged SQLite file. By default the station's own database if that is damaged, and otherwise the one
            that was last set aside.
        now: Milliseconds since 1970.
        who: The person who salvages, for the logbook.

    Returns:
        None if no `path` is given and nothing is damaged.

    Raises:
        InputError: The file holds nothing of this station, or does not fit the station file.
        BusyError: The daemon or another command is writing to the station.
    """
    location = station.database()
    if path and not path.is_file():
        raise InputError(f"{path}: is no file. Name a damaged SQLite database, or none for the station's own.")
    prepare_state_dir(station)
    with exclusive_access(station), ExitStack() as stack:
        is_own_damaged = (isinstance(location, str) or location.exists()) and bool(find_damage(location, station.id))
        is_own = path is None and is_own_damaged
        if path and isinstance(location, Path) and location.exists():
            is_own = location.samefile(path)
        if is_own_damaged and not is_own:
            raise InputError("the station's own database is damaged too. Run `aqdaq salvage` with no file first.")

        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".salvage-", dir=station.state.path)))
        source = _own_file(station, folder, now) if is_own else path or max(damaged_databases(location), default=None)
        if source is None:
            remove_notice(station, "database-damaged")
            return None
        intact, gaps, assumptions = stack.enter_context(_intact_part(source, folder / "intact.db", station))
        require_compatible(intact, station)

        contents = "unreadable" if is_own and isinstance(location, Path) else find_contents(location, station.id)
        replaced = save_present_database(station, contents, now)
        why = f"salvaged from {source.name}"
        renamed = replaced if contents == "unreadable" else None
        with _put_back_on_failure(location, renamed), replacing_data(station, intact, now) as connection:
            damaged_tables = {gap.table for gap in gaps}
            lost_records = []
            if "station_record" in damaged_tables:
                # First, because all that follows must leave undone marks out, and signed months alone.
                lost_records = repair_records(StationReader(connection, station.id))
            kept = Kept()
            if replaced and contents == "data" and not is_own:
                with open_backup(replaced, station.id, folder) as newer:
                    keep_all(Databases(newer, connection, station, now, why, kept), EARLIEST)
            tx = Transaction(connection, station.id, now, who, why)
            losses = [*repair(tx, damaged_tables), *lost_records, *_describe(gaps, station.utc_offset), *assumptions]
            losses += kept.notes
            tx.log("salvage", station.id, " ".join([f"salvaged from {source}. Lost:", *(losses or ["nothing."])]))
            hours = sum(len(tx.hours(name)) for name in tx.names())
            tx.finish()

        is_rebuilt = not damaged_tables.isdisjoint(("minute", "hour"))
        if is_own and replaced:
            return Salvaged(replaced, hours, losses, is_rebuilt, kept, replaced=None)
        return Salvaged(_mark_as_salvaged(source, station), hours, losses, is_rebuilt, kept, replaced)


def _own_file(station: Station, folder: Path, now: int) -> Path:
    """Return the station's SQLite file, or copy its rows from Postgres into one."""
    location = station.database()
    if isinstance(location, Path):
        return location
    copy = folder / "postgres.db"
    try:
        make_backup(location, station.id, copy, now)
    except DBAPIError as error:
        raise InputError(
            f"Postgres cannot read its own files ({error.orig}). Repair it with the server's tools, as with"
            " zero_damaged_pages and VACUUM FULL, or restore a backup into an empty database."
        ) from None
    return copy


@contextmanager
def _intact_part(source: Path, copy: Path, station: Station) -> Iterator[tuple[StationReader, list[Gap], list[str]]]:
    """Yield the station's intact data, where rows are missing, and what had to be assumed."""
    require_room(copy, _COPIES_ON_DISK * source.stat().st_size)
    gaps = copy_intact_rows(source, copy)
    with closing(Database(copy, writing=True)) as database, database.begin() as connection:
        assumptions = restore_definitions(connection, station)
        names = station_names(connection)
        if station.id not in names:
            raise InputError(
                f"{source}: nothing of {station.id} can be read from it. Nothing is changed. Check station.id, or"
                " restore a backup with --keep-newer. If the file was set aside, move it out of its folder to clear"
                " the alarm."
            )
        yield StationReader(connection, station.id), gaps, assumptions


@contextmanager
def _put_back_on_failure(location: Path | str, renamed: Path | None) -> Iterator[None]:
    """If the block fails, give the station's own file its name back."""
    try:
        yield
    except BaseException:
        if renamed:
            rename_database(renamed, Path(location))
        raise


def _mark_as_salvaged(source: Path, station: Station) -> Path:
    """Rename a file that the daemon set aside, which clears its alarm."""
    if not any(source.samefile(path) for path in damaged_databases(station.database())):
        return source
    stem, _, time = source.name.rpartition(".damaged-")
    renamed = source.with_name(f"{stem}.salvaged-{time}")
    rename_database(source, renamed)
    return renamed


def _describe(gaps: list[Gap], utc_offset: int) -> list[str]:
    descriptions = []
    has_all_minutes = all(gap.table != "minute" for gap in gaps)
    for gap in gaps:
        # From the minutes, `repair` tells exactly which blocks are lost.
        if gap.table not in _ROW_NAMES or (gap.table == "block" and has_all_minutes):
            continue
        text = f"Any {_ROW_NAMES[gap.table]} that were on a damaged page"
        for word, time in (("after", gap.after), ("before", gap.before)):
            if time is not None and EARLIEST < time < LATEST:
                text += f", {word} the one of {format_to_second(time, utc_offset)}"
        descriptions.append(f"{text}.")
    return list(dict.fromkeys(descriptions))
