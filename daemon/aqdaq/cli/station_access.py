"""How a command reads and changes a station's data, whether or not its daemon is running.

Every command loads this module, so each function imports the slow packages that it needs.
"""

import os
import pwd
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from aqdaq.cli.output import note, print_effect, print_outcome
from aqdaq.clock import Clock
from aqdaq.errors import AqdaqError, BusyError
from aqdaq.sanitize import one_line

if TYPE_CHECKING:
    from aqdaq.config.station import Station
    from aqdaq.processing.edits.base import Edit, Outcome
    from aqdaq.store.db.reader import StationReader
    from aqdaq.store.open import Store
    from aqdaq.store.state_file import StateFile

Result = TypeVar("Result")

#: On a terminal, a change to more hours of one channel than this is shown first, and must be confirmed.
MAX_UNCONFIRMED_HOURS = 72

_COMMIT_TIMEOUT_S = 20
_LOCK_RETRY_S = 0.2
_ATTEMPTS_BEFORE_NOTE = 10


def user_name() -> str:
    """Return the login name of whoever runs this command, for the audit trail."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return f"uid {os.getuid()}"


@contextmanager
def reading(station: "Station") -> Iterator["StationReader"]:
    """Open the station's data for reading. A running daemon is first asked to store the readings in its spool."""
    from aqdaq.cli.client import DaemonDownError, call
    from aqdaq.processing.compatibility import require_compatible
    from aqdaq.store.snapshot import read_station_data
    from aqdaq.store.spool.writer import spool_files

    try:
        call(station.state, "POST", "commit", timeout=_COMMIT_TIMEOUT_S)
    except DaemonDownError:
        if spool_files(station.state.spool) and not station.state.other_owner():
            note("The newest readings are still in the spool, and missing here. `aqdaq run` stores them.")
    except AqdaqError as error:
        note(f"The newest readings may be missing here: {error}")
    with read_station_data(station) as reader:
        require_compatible(reader, station)
        yield reader


def make_change(station: "Station", edit: "Edit", *, dry_run: bool, yes: bool) -> "Outcome":
    """Apply a command's edit, and print its notes, its revision and its effect on each month's mean.

    Args:
        station: The station to change.
        edit: The change.
        dry_run: The command's `--dry-run`: print the effect, and store nothing.
        yes: The command's `--yes`: do not ask first. See `confirm`.
    """
    outcome = submit_confirmed(station, edit, dry_run=dry_run, yes=yes)
    print_outcome(outcome, dry_run=dry_run)
    return outcome


def submit_confirmed(station: "Station", edit: "Edit", *, dry_run: bool, yes: bool) -> "Outcome":
    """Do as `make_change`, for a command that prints the outcome in its own way."""
    if not (dry_run or yes):
        confirm(station, edit)
    return submit(station, edit, dry_run=dry_run)


def confirm(station: "Station", edit: "Edit") -> None:
    """On a terminal, show the effect of an edit that reaches far, and ask whether to go on. A script is never asked.

    Raises:
        AqdaqError: The answer was not yes.
    """
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        return
    preview = submit(station, edit, dry_run=True)
    most_hours = max((hours["count"] for hours in preview.hours.values()), default=0)
    if most_hours <= MAX_UNCONFIRMED_HOURS:
        return
    print("The result would be:")
    for line in preview.notes:
        print(one_line(line))
    print_effect(preview)
    print(f"\nThis changes {most_hours:,} hours. Store it? [y/N] ", end="", flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise AqdaqError("nothing was stored, because the change was not confirmed.")


def submit(station: "Station", edit: "Edit", *, dry_run: bool = False) -> "Outcome":
    """Apply an edit, through the daemon if it is running, and otherwise in this process.

    Returns:
        What the edit changed. With `dry_run`, what it would change: nothing is stored.
    """
    from pydantic import TypeAdapter

    from aqdaq.cli.client import call
    from aqdaq.processing.edits.base import Outcome, apply_edit
    from aqdaq.reports.publish import publish

    def through_daemon() -> Outcome:
        route = "edits?dry_run=true" if dry_run else "edits"
        answer = call(station.state, "POST", route, edit.model_dump(mode="json"), timeout=None)
        return TypeAdapter(Outcome).validate_python(answer)

    def directly(store: "Store") -> Outcome:
        outcome = apply_edit(edit, store, station, Clock().now(), user_name())
        try:
            publish(store, station, Clock().now(), first_time=False)
        except (AqdaqError, OSError) as error:
            note(f"The change is stored, but a report that it touches is left for the daemon to write: {error}")
        return outcome

    if dry_run:
        return _as_only_writer(station, through_daemon, lambda: _try_edit(edit, station))
    return write(station, through_daemon, directly)


def _try_edit(edit: "Edit", station: "Station") -> "Outcome":
    """Apply the station file and then an edit, as a command would, and roll both back."""
    from aqdaq.processing.settings_history import FILE_CHANGED, apply_station_file
    from aqdaq.store.db.transaction import Transaction
    from aqdaq.store.open import dry_run_connection
    from aqdaq.store.records import DAEMON

    if _left_in_spool(station):
        # The effect must include these readings, so they are stored for good.
        _in_own_store(station, lambda store: None)
    now = Clock().now()
    with dry_run_connection(station) as connection:
        settings_tx = Transaction(connection, station.id, now, DAEMON, FILE_CHANGED)
        apply_station_file(settings_tx, station)
        settings_tx.finish()
        tx = Transaction(connection, station.id, now, user_name(), edit.why)
        tx.track_means()
        return edit.apply(tx, station)


def write(station: "Station", through_daemon: Callable[[], Result], directly: Callable[["Store"], Result]) -> Result:
    """Make a change as the station's only writer, waiting for another command or a starting daemon if need be.

    Args:
        station: The station to change.
        through_daemon: Asks the daemon to make the change. It raises `DaemonDownError` if none is running.
        directly: Makes the change in the open store. It is called only if no daemon is running.

    Returns:
        The result of whichever of the two made the change.
    """
    return _as_only_writer(station, through_daemon, lambda: _in_own_store(station, directly))


def _as_only_writer(
    station: "Station", through_daemon: Callable[[], Result], with_writer_lock: Callable[[], Result]
) -> Result:
    from aqdaq.cli.client import DaemonDownError
    from aqdaq.store.locks import prepare_state_dir, writer_lock

    prepare_state_dir(station)
    attempts = 0
    while True:
        try:
            return through_daemon()
        except DaemonDownError:
            with writer_lock(station) as lock:
                if lock.try_acquire():
                    return with_writer_lock()
        attempts += 1
        if attempts == _ATTEMPTS_BEFORE_NOTE:
            note(f"Waiting for another aqdaq process to release {lock.path}.")
        time.sleep(_LOCK_RETRY_S)


def _in_own_store(station: "Station", work: Callable[["Store"], Result]) -> Result:
    """Open the database, apply the station file, store what is left in the spool, and then call `work`."""
    from aqdaq.processing.settings_history import open_store
    from aqdaq.processing.writing.ingest import ingest_files

    spooled = _left_in_spool(station)
    with closing(open_store(station, Clock().now(), user_name())) as store:
        ingest_files(store, spooled, Clock().now())
        return work(store)


@contextmanager
def stopped_daemons_state(station: "Station") -> Iterator["StateFile"]:
    """Open `state.json` in the daemon's place, and keep a daemon from starting until the block ends.

    Raises:
        BusyError: A daemon has started meanwhile.
    """
    from aqdaq.store.locks import FileLock, claim_state_dir
    from aqdaq.store.state_file import StateFile

    with FileLock(station.state.daemon_lock) as lock:
        if not lock.try_acquire():
            raise BusyError("the daemon is just starting. Try again in a moment.")
        claim_state_dir(station)
        yield StateFile(station.state.state_file)


def _left_in_spool(station: "Station") -> list[Path]:
    """List the spool files that a stopped daemon of this station left behind."""
    from aqdaq.store.locks import FileLock
    from aqdaq.store.spool.writer import spool_files

    with FileLock(station.state.daemon_lock) as lock:
        if not lock.try_acquire():
            # A daemon has just started, and may be writing to them.
            return []
        if station.state.other_owner():
            return []
        return spool_files(station.state.spool)
