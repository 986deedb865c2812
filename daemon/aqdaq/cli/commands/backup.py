"""`backup` and `restore`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.output import note, printable
from aqdaq.cli.station_access import user_name
from aqdaq.cli.station_options import ConfigOption
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.errors import AqdaqError, InputError
from aqdaq.formatting import counted
from aqdaq.timebase import format_to_second

if TYPE_CHECKING:
    from aqdaq.config.station import Station

app = typer.Typer()

_ROWS_PER_PROGRESS_LINE = 250_000


@app.command()
def backup(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The file to write, or a folder to put a dated file in.")
    ],
    config: ConfigOption = None,
    replace: Annotated[bool, typer.Option("--replace", help="Overwrite an earlier backup of that name.")] = False,
) -> None:
    """Save the station's data to one file, and verify it.

    This works for SQLite and Postgres. The daemon may keep running.
    """
    from aqdaq.store.backup.file import make_backup, stamp

    station = load_station(config)
    path = file
    if file.is_dir():
        path = file / f"{station.id}-manual-{stamp(Clock().now())}.db"
    _require_free(path, replace)
    _commit_spool(station)
    make_backup(station.database(), station.id, path, Clock().now())
    print(printable(f"Saved {station.id} to {path} ({path.stat().st_size / 1e6:.1f} MB), and verified it."))


def _require_free(path: Path, replace: bool) -> None:
    """Raise `InputError` unless a backup may be written to `path`. Only a backup is ever overwritten."""
    from aqdaq.store.backup.file import has_backup_magic

    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: is no folder. Make it, or mount its disk.")
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    if not path.is_file() or not has_backup_magic(path):
        raise InputError(f"{path}: is there already, and is no backup. Choose another name.")
    if not replace:
        raise InputError(f"{path}: is an earlier backup. Choose another name, or add --replace.")


def _commit_spool(station: "Station") -> None:
    from aqdaq.cli.client import DaemonDownError, call
    from aqdaq.store.spool.writer import spool_files

    try:
        call(station.state, "POST", "commit", timeout=120)
    except DaemonDownError:
        if spool_files(station.state.spool):
            note("The newest readings are still in the spool, and not in this backup. `aqdaq run` stores them.")
    except AqdaqError as error:
        note(f"The newest readings may not be in this backup: {error}")


@app.command()
def restore(
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A backup, or a station's SQLite file.")] = None,
    config: ConfigOption = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace the station's data. They are saved to a file first.")
    ] = False,
    keep_newer: Annotated[
        bool, typer.Option("--keep-newer", help="As --replace, but keep the readings, checks and edits made since.")
    ] = False,
    from_hub: Annotated[
        bool, typer.Option("--from-hub", help="Fetch the history that the hub has, and keep all that is stored here.")
    ] = False,
) -> None:
    """Restore the station's data from a backup, or from its hub.

    This works for SQLite and Postgres. Stop the daemon first.
    """
    from aqdaq.processing.writing import restore as restoring

    if from_hub:
        if file or replace:
            raise InputError("--from-hub takes neither FILE nor --replace: it always keeps the station's own data.")
        _restore_from_hub(load_station(config))
        return
    if file is None:
        raise InputError("name the backup to restore, or add --from-hub.")
    station = load_station(config)
    result = restoring.restore(station, file, Clock().now(), user_name(), replace=replace, keep_newer=keep_newer)
    as_of = ""
    if result.made:
        as_of = f" as it was at {format_to_second(result.made, station.utc_offset)}"
    print(printable(f"Restored {station.id}{as_of} from {file}."))
    if keep_newer:
        print(f"Kept {counted(result.carried, 'newer reading')} and {counted(result.edits, 'edit')}.")
    elif result.edits:
        print(f"Kept {result.edits} later marks, undos and sign-offs, which a restore must not reverse.")
        print("`aqdaq revisions` lists them.")
    for sentence in result.notes:
        print(printable(sentence))
    if result.replaced:
        print(printable(f"What it replaced is kept as {result.replaced}."))
    if result.gap:
        note(f"{result.gap} If you have a newer copy, restore that with --keep-newer.")
    if result.was_unreadable:
        note(f"The backup lacks its later readings, marks and sign-offs. Add them: aqdaq salvage {result.replaced}")


def _restore_from_hub(station: "Station") -> None:
    import asyncio

    from aqdaq.formatting import minute_text
    from aqdaq.uplink.restore import restore_from_hub

    def show_progress(table: str, rows: int) -> None:
        if rows % _ROWS_PER_PROGRESS_LINE == 0:
            note(f"Fetched {rows:,} rows of {table}.")

    state, result = asyncio.run(restore_from_hub(station, Clock().now, user_name(), show_progress))
    if result is None:
        print(f"The hub has nothing that {station.id} lacks. Nothing is changed.")
    else:
        hours = "no hours"
        if result.extent:
            first, last = (minute_text(time, station.utc_offset) for time in result.extent)
            hours = f"hours from {first} to {last}"
        print(f"Restored {station.id} from the hub, which had {hours}. Raw readings do not come back.")
        if result.replaced:
            print(f"Kept the station's own data, with {result.kept.readings} readings.")
            print(printable(f"The database as it was before is saved as {result.replaced}."))
        for sentence in result.kept.notes:
            print(printable(sentence))
        print("Start the daemon. Its uploads continue from here.")
    if state and state.has_duplicate:
        note(f"The hub has seen two loggers with this id. At the hub, run: aqdaq hub replace-station {station.id}")


@app.command()
def salvage(
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A damaged SQLite file. Default: the station's database, or the one last set aside."
        ),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Recover all that is intact from a damaged database.

    Stop the daemon first. What has been logged since the damage is kept, and what is lost is listed. The damaged
    file is renamed at most, and never changed.
    """
    from aqdaq.processing.writing import salvage as salvaging

    station = load_station(config)
    result = salvaging.salvage(station, file, Clock().now(), user_name())
    if result is None:
        print(f"The database of {station.id} is intact, and no damaged one was set aside. Nothing is changed.")
        return
    print(
        printable(
            f"Salvaged {station.id}, which now has {result.hours} hours. The damaged data are in {result.source}."
        )
    )
    if result.replaced:
        print(f"Kept {result.kept.readings} readings and {result.kept.edits} edits from the database in use meanwhile.")
        print(printable(f"That one is saved as {result.replaced}."))
    if result.is_rebuilt:
        print("Minutes and hours were calculated again, wherever their raw readings are still stored.")
    print("Lost:" if result.losses else "Nothing is known to be lost.")
    for loss in result.losses:
        print(printable(f"  {loss}"))
