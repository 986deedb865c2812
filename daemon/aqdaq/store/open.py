"""Opening a station's database as its one writer."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from sqlalchemy import Connection, inspect

from aqdaq.clock import Clock
from aqdaq.config.station import Station
from aqdaq.store import migrations
from aqdaq.store.backup.file import backup_before_migration, is_intact, stamp
from aqdaq.store.backup.rescue import rescue
from aqdaq.store.backup.rotation import backup_folder
from aqdaq.store.db import replication_schema, schema
from aqdaq.store.db.connection import BUSY_TIMEOUT_S, Database, DatabaseDamagedError, DatabaseReplacedError, Location
from aqdaq.store.db.file_watch import FileWatch, rename_database
from aqdaq.store.db.notices import post_notice, remove_notice
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.receipt import Receipt, address_of, forget_database, new_receipt, read_receipt, write_receipt
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import DAEMON
from aqdaq.store.snapshot import is_readable, is_registered, register
from aqdaq.timebase import format_to_second

log = logging.getLogger(__name__)


def open_for_writing(location: Location, backups: Path | None = None, *, is_busy: bool = False) -> Database:
    """Open a database for writing, and create it or migrate it to this release's format.

    Args:
        location: The SQLite file or the Postgres URL.
        backups: The folder that gets a backup before any migration. With None, no backup is made.
        is_busy: As for `Database`.

    Raises:
        InputError: A newer release wrote the database.
        DatabaseUnavailableError: It cannot be reached, or the backup failed.
    """
    if isinstance(location, Path):
        location.parent.mkdir(parents=True, exist_ok=True)
    version = _stored_version(location)
    if backups and version and version != migrations.VERSIONS[-1]:
        backup_before_migration(location, backups, version, Clock().now())
    database = Database(location, writing=True, is_busy=is_busy)
    try:
        if version != migrations.VERSIONS[-1]:
            with database.begin() as connection:
                _migrate(connection, version)
    except BaseException:
        database.close()
        raise
    return database


@contextmanager
def dry_run_connection(station: Station) -> Iterator[Connection]:
    """Open a write transaction that is rolled back, with any migration. The caller holds the writer lock.

    So an earlier release can still open its database afterwards, and a missing one is not created.
    """
    location = station.database()
    version = _stored_version(location)
    is_missing = isinstance(location, Path) and not location.exists()
    with closing(Database(None if is_missing else location, writing=True)) as database, database.begin() as connection:
        _limit_wait_for_locks(connection)
        if version != migrations.VERSIONS[-1]:
            _migrate(connection, version)
        register(connection, station.id, station.utc_offset)
        yield connection
        connection.rollback()


def _stored_version(location: Location) -> str | None:
    """Ask on a connection that cannot write, so that a database that is refused stays untouched."""
    if isinstance(location, Path) and not location.exists():
        return None
    with closing(Database(location, writing=False)) as database, database.begin() as connection:
        return migrations.stored_version(connection, str(database))


def _limit_wait_for_locks(connection: Connection) -> None:
    """Have Postgres say so when another program holds a lock, as SQLite does, and not wait for ever."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{BUSY_TIMEOUT_S}s'")


def _migrate(connection: Connection, version: str | None) -> None:
    tables = set(inspect(connection).get_table_names())
    if version is None and {migrations.VERSION_TABLE, replication_schema.member.name} <= tables:
        # Every table was emptied, that of the version too.
        is_current = tables.issuperset(schema.metadata.tables)
        version = migrations.VERSIONS[-1] if is_current else migrations.OLDEST_READABLE
        connection.exec_driver_sql(f"INSERT INTO {migrations.VERSION_TABLE} VALUES ('{version}')")
    if version != migrations.VERSIONS[-1]:
        migrations.migrate(connection)


def set_aside_damaged(station: Station, now: int) -> Path:
    """Rename the station's damaged SQLite file and its log, to make way for a new one. Return its new path."""
    path = Path(station.database())
    kept = path.with_name(f"{path.name}.damaged-{stamp(now)}")
    rename_database(path, kept)
    # The renamed file raises an alarm, and one is enough.
    forget_database(station)
    remove_notice(station, "database-damaged")
    return kept


class Store:
    """A station's database, for whoever holds its writer lock. Use it from one thread at a time.

    Opening it compares the database with the station's receipt, and posts a notice if data are missing. Each
    transaction compares them again, and raises `DatabaseReplacedError` rather than write to another database.
    """

    def __init__(self, station: Station) -> None:
        self.name = station.id
        #: The station file that it is written under.
        self.station = station
        #: Whether the receipt on disk tells of the last commit. If not, that commit could be lost unnoticed.
        self.is_commit_noted = True
        location = station.database()
        self.database = open_for_writing(location, backup_folder(station))
        try:
            with self.database.begin() as connection:
                last = read_receipt(station)
                is_same_database = last is not None and last.holds_for(connection, station)
                self._receipt = self._first_receipt(connection, last)
            # A receipt that still holds must outlast a failed write, or a loss would go unnoticed.
            write_receipt(station, self._receipt, durable=not is_same_database)
            self._file = FileWatch(location) if isinstance(location, Path) else None
        except BaseException:
            self.close()
            raise

    @property
    def expects_divergence(self) -> bool:
        """Whether the station knows of a restore or a loss that its hub may not have heard of yet."""
        return self._receipt.expects_divergence

    def note_hub_agrees(self) -> None:
        """Record that the database has all that the hub has of it."""
        if self.expects_divergence:
            self._receipt = replace(self._receipt, expects_divergence=False)
            write_receipt(self.station, self._receipt, durable=False)

    @contextmanager
    def transaction(self, now: int, why: str, who: str = DAEMON, *, keep: bool = True) -> Iterator[Transaction]:
        """Run a transaction, whose changes are stored as one revision or not at all.

        Args:
            now: The time that the revision is dated with.
            why: The reason, for the audit trail.
            who: The person who makes the change, or `DAEMON`.
            keep: False for a dry run, which is rolled back at the end.
        """
        with self._begin() as connection:
            transaction = Transaction(connection, self.name, now, who, why)
            yield transaction
            if keep:
                transaction.finish()
            else:
                connection.rollback()
        if keep:
            self._receipt = replace(self._receipt, revision=transaction.revision, written=now)
            self.is_commit_noted = write_receipt(self.station, self._receipt, durable=False)

    @contextmanager
    def reader(self) -> Iterator[StationReader]:
        """Open a reader on the writer's own connection. This makes no revision."""
        with self._begin() as connection:
            yield StationReader(connection, self.name)

    def rescue(self, now: int) -> Path | None:
        """Save a SQLite file that was deleted or replaced while open. Return the copy, or None if there is none."""
        if self._file is None or self._file.is_in_place():
            return None
        self._file.remove_orphaned_logs()
        return rescue(self.database, self._file.path, now)

    def close(self) -> None:
        """Close the database. The writer lock is the caller's to release."""
        self.database.close()

    def _first_receipt(self, connection: Connection, last: Receipt | None) -> Receipt:
        """Post a notice if the database falls short of the last receipt, and return a receipt for it as it is."""
        station = self.station
        has_hub = station.file.uplink is not None
        written = None
        lost = last.lost if last else None
        if last is None:
            # As after an upgrade, when nothing is known of what happened to the database before.
            expects_divergence = has_hub and is_registered(connection, station.id)
        elif last.address != address_of(station):
            expects_divergence = has_hub or last.expects_divergence
        elif shortfall := last.shortfall(connection, station.id):
            self._report_loss(last, shortfall)
            lost = last.as_lost()
            expects_divergence = has_hub
        else:
            written = last.written
            expects_divergence = last.expects_divergence
        register(connection, station.id, station.utc_offset)
        reader = StationReader(connection, station.id)
        receipt = new_receipt(station, reader, written, expects_divergence=expects_divergence)
        return replace(receipt, lost=lost)

    def _report_loss(self, last: Receipt, shortfall: str) -> None:
        text = f"The database {self.database} {shortfall}."
        if last.written is not None:
            until = format_to_second(last.written, self.station.utc_offset)
            text += f" Data that were stored up to {until} are missing from it."
        log.error("%s Logging goes on in it. Restore a backup with --keep-newer.", text)
        post_notice(self.station, "database-lost", text)

    @contextmanager
    def _begin(self) -> Iterator[Connection]:
        self._require_file_in_place()
        self._require_file_not_overwritten()
        try:
            with self.database.begin() as connection:
                _limit_wait_for_locks(connection)
                if shortfall := self._receipt.shortfall(connection, self.name):
                    raise DatabaseReplacedError(f"the database {self.database} {shortfall} while it was open.")
                yield connection
        finally:
            if self._file:
                self._file.remember()
        # Again, because the caller is about to delete the spool file that it has just stored.
        self._require_file_in_place()

    def _require_file_in_place(self) -> None:
        if self._file and not self._file.is_in_place():
            raise DatabaseReplacedError(f"the database {self.database} was deleted or replaced while it was open.")

    def _require_file_not_overwritten(self) -> None:
        """Examine a file that another program has written to. The writer's own cache and log would hide the change."""
        if self._file is None or not self._file.was_written_to():
            return
        with closing(Database(self._file.path, writing=False)) as database, database.begin() as connection:
            is_usable = is_intact(connection) and is_readable(connection, database)
            if not is_usable or self._receipt.shortfall(connection, self.name):
                raise DatabaseDamagedError(f"{database} was overwritten by another program while it was open.")
