"""A hub's database, which any number of threads and processes may use at once, and the leases of its jobs."""

import fcntl
import json
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Table, exc, func, select, update

from aqdaq.errors import InputError
from aqdaq.store import migrations
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import insert_columns
from aqdaq.store.db.connection import Database, DatabaseUnavailableError, Location
from aqdaq.store.db.replication_schema import hub_job, member
from aqdaq.store.hub import partitions
from aqdaq.store.locks import share_with_group
from aqdaq.store.open import open_for_writing
from aqdaq.store.replication.messages import Changes
from aqdaq.store.snapshot import is_readable
from aqdaq.timebase import DAY, HOUR

# The advisory lock under which tables are made and changed: "aqdaq" in ASCII.
_LAYOUT_LOCK = 0x6171646171
# The error code with which Postgres refuses a row that has no partition.
_CHECK_VIOLATION = "23514"
_FIRST_HUB_FORMAT = "0003"


class HubDatabase:
    """Opening one creates, migrates and partitions the database as needed. Call `close()` when done.

    Raises:
        InputError: The database is a station's own, or comes from a newer release.
    """

    def __init__(self, location: Location) -> None:
        self.location = location
        self._known_partitions: set[partitions.Partition] = set()
        with ExitStack() as stack:
            self._reader = stack.enter_context(closing(Database(location, writing=False)))
            self._thread_lock = threading.Lock()
            # Before any lock is waited for: a station's daemon holds its own for good.
            self._refuse_station_database()
            with self._layout_lock():
                backups = location.parent / "backups" if isinstance(location, Path) else None
                self._writer = stack.enter_context(closing(open_for_writing(location, backups, is_busy=True)))
                # The reader closes first: the last connection to close is the one that folds the log into the file.
                stack.callback(self._reader.close)
                if isinstance(location, str):
                    with self._writer.begin() as connection:
                        partitions.arrange(connection)
            self.close = stack.pop_all().close

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Run a read-only transaction, which sees one snapshot."""
        with self._reader.begin() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Run a write transaction. On SQLite, writers wait for each other."""
        try:
            with self._sqlite_write_lock(), self._writer.begin() as connection:
                yield connection
        except exc.IntegrityError as error:
            if getattr(error.orig, "sqlstate", None) != _CHECK_VIOLATION:
                raise
            self._known_partitions.clear()
            raise DatabaseUnavailableError(
                "a partition has been dropped, and is made again at the next try."
            ) from error

    def missing_partitions(self, changes: Changes) -> set[partitions.Partition]:
        """Return the partitions that a batch needs, and that this process does not yet know to exist."""
        starts = {row.start for row in changes.hours}
        # An hour of a station at half past straddles the edges, which are in UTC.
        minutes = {row.start + offset for row in changes.hours if row.minutes for offset in (0, HOUR - 1)}
        past_starts = {row.start for row in changes.past_hours}
        return self._missing({schema.minute: minutes, schema.hour: starts, schema.hour_history: starts | past_starts})

    def add_upcoming_partitions(self, now: int) -> None:
        """Create the partitions for the coming week, so that no batch waits for one when a month begins."""
        times = {now, now + 7 * DAY}
        self.add_partitions(self._missing(dict.fromkeys(partitions.PARTITIONED, times)))

    def _missing(self, times_by_table: dict[Table, set[int]]) -> set[partitions.Partition]:
        if isinstance(self.location, Path):
            return set()
        needed: set[partitions.Partition] = set()
        for table, times in times_by_table.items():
            needed |= partitions.partitions_of(table, times)
        return needed - self._known_partitions

    def add_partitions(self, missing: set[partitions.Partition]) -> None:
        """Create partitions, each in a transaction of its own. Do not call this inside another transaction."""
        for partition in missing:
            with self._writer.begin() as connection:
                connection.execute(select(func.pg_advisory_xact_lock(_LAYOUT_LOCK)))
                partitions.add_partition(connection, partition)
            self._known_partitions.add(partition)

    def _refuse_station_database(self) -> None:
        if isinstance(self.location, Path) and not self.location.exists():
            return
        with self.reading() as connection:
            version = migrations.stored_version(connection, str(self._reader))
            if not version:
                return
            names = dict(connection.execute(select(schema.station.c.id, schema.station.c.name)).all())
            registered: set[int] = set()
            if version >= _FIRST_HUB_FORMAT:
                registered = set(connection.scalars(select(member.c.station)))
        if unregistered := names.keys() - registered:
            raise InputError(
                f"storage.url: {self._reader} is the own database of the station {names[min(unregistered)]}."
                " Give the hub another."
            )

    @contextmanager
    def _layout_lock(self) -> Iterator[None]:
        """Hold the lock under which tables are created and migrated, as several processes may start together."""
        if isinstance(self.location, Path):
            self.location.parent.mkdir(parents=True, exist_ok=True)
            # The service and the people who run commands share the folder through their group.
            share_with_group(self.location.parent)
            with self._sqlite_write_lock():
                yield
            return
        with closing(Database(self.location, writing=True)) as database, database.begin() as connection:
            connection.execute(select(func.pg_advisory_xact_lock(_LAYOUT_LOCK)))
            yield

    @contextmanager
    def _sqlite_write_lock(self) -> Iterator[None]:
        """Keep other writers out: SQLite before 3.51.3 may damage a file if one writes while another checkpoints."""
        if isinstance(self.location, str):
            yield
            return
        with self._thread_lock:
            descriptor = os.open(f"{self.location}.lock", os.O_CREAT | os.O_RDONLY, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                yield
            finally:
                os.close(descriptor)


@contextmanager
def read_hub_database(location: Location) -> Iterator[Connection]:
    """Open a hub's database for a command that only reads. Nothing is created or migrated.

    Raises:
        InputError: The database does not exist, or is empty.
    """
    with closing(Database(location, writing=False)) as database:
        if isinstance(location, str) or location.exists():
            with database.begin() as connection:
                if is_readable(connection, database):
                    yield connection
                    return
        raise InputError(f"there is no hub in {database} yet. Check storage.url, or run `aqdaq hub add-station ID`.")


def claim_job(connection: Connection, name: str, now: int, until: int) -> dict[str, Any] | None:
    """Take the lease of a job if it is due. No other process gets it before `until`, or before `release_job`.

    Returns:
        The state that the job's last run left, or None if the job is not due.
    """
    insert_columns(connection, hub_job, {"name": [name], "due": [now], "memory": ["{}"]}, "keep")
    # One that is further off than it could have been set was set by a clock that has since been put back.
    due = (hub_job.c.due <= now) | (hub_job.c.due > until + HOUR)
    claimed = update(hub_job).where(hub_job.c.name == name, due).values(due=until).returning(hub_job.c.memory)
    memory = connection.scalar(claimed)
    return None if memory is None else dict(json.loads(memory))


def release_job(connection: Connection, name: str, due: int, memory: dict[str, Any]) -> None:
    """End a job's lease. Store when it is next `due`, and the state (`memory`) that its next run gets."""
    connection.execute(update(hub_job).filter_by(name=name).values(due=due, memory=json.dumps(memory)))
