"""The daemon's one writer: a thread that owns the database, so that the event loop never waits for it."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

from aqdaq.config.channels import ChannelSettings
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, BusyError, InputError
from aqdaq.processing.compatibility import changes_temperature
from aqdaq.processing.edits.base import Edit, Outcome, apply_edit
from aqdaq.processing.request_policy import is_policy_outdated, store_request_policy
from aqdaq.processing.settings_history import FILE_CHANGED, apply_station_file, open_store
from aqdaq.processing.writing.ingest import ingest_files, note_running, retry_failed
from aqdaq.store.backup.integrity import report_damage
from aqdaq.store.db.connection import Database, DatabaseDamagedError, DatabaseReplacedError, DatabaseUnavailableError
from aqdaq.store.db.notices import read_notice
from aqdaq.store.db.reader import StationReader
from aqdaq.store.locks import writer_lock
from aqdaq.store.open import Store, set_aside_damaged
from aqdaq.store.records import DAEMON
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool
from aqdaq.timebase import DAY, HOUR, Month, floor_to

Result = TypeVar("Result")

#: A scheduled commit of so many readings is postponed. From 20 readings a second, commits every 5 minutes would write
#: a quarter of a GB a day and more. The upper end keeps short the commit that a command has to wait for.
POSTPONED_READINGS = range(6_000, 500_000)


class Writer:
    """Makes every write of the daemon, one at a time. It opens the database when needed, and again after a failure.

    `now` gives the time in milliseconds since 1970.
    """

    def __init__(self, station: Station, now: Callable[[], int], spool: Spool, logbook: Logbook) -> None:
        self.station = station
        #: Why the database cannot be written, while that is so.
        self.failure: AqdaqError | None = None
        #: Goes up whenever there may be a new notice about the database, or a file set aside.
        self.notice_count = 0
        #: Whether readings wait in the spool that a scheduled commit has left there.
        self.has_postponed = False
        self._now = now
        self._spool = spool
        self._logbook = logbook
        self._thread = ThreadPoolExecutor(1, "writer")
        self._reader = Database(station.database(), writing=False)
        self._lock = writer_lock(station)
        self._has_lock = False
        self._store: Store | None = None
        #: The copy of a file that vanished while it was open, until it is known whether the one in its place has less.
        self._rescued: Path | None = None
        #: The month in which the station is last on record as having run.
        self._recorded_month: Month | None = None
        self._one_at_a_time = asyncio.Lock()
        #: When the write in progress began, on the event loop's clock. None if there is none, or it may take long.
        self._routine_started_s: float | None = None

    @property
    def is_open(self) -> bool:
        """Whether the database is open for writing."""
        return self._store is not None

    @property
    def stalled_for_s(self) -> float:
        """The seconds for which the routine write in progress has run. An edit is not timed, as it may take long."""
        if self._routine_started_s is None:
            return 0.0
        return asyncio.get_running_loop().time() - self._routine_started_s

    async def commit(self) -> None:
        """Store all that has been spooled.

        Raises:
            AqdaqError: The database cannot be written. The readings stay in the spool.
        """
        if self.failure:
            # Try the database first. Ending a spool file at every try would leave thousands after a long outage.
            await self.write(lambda store: None)
        self.has_postponed = False
        for path in await self._spool.seal():
            await self.write(partial(self._ingest, path))
        if self._recorded_month != Month.of(self._now(), self.station.utc_offset):
            await self.write(self._note_running)

    async def commit_on_schedule(self) -> None:
        """Commit, unless many readings of the running hour are all that waits, and `commit_every` is not set.

        A commit writes several pages for each channel, however few its readings, and those are durable already.

        Raises:
            AqdaqError: As `commit`.
        """
        if not self._can_postpone():
            await self.commit()
            return
        self.has_postponed = True
        # So that a database that is lost or unavailable raises its alarm no later for it.
        await self.write(_check_database)

    def _can_postpone(self) -> bool:
        if "commit_every" in self.station.file.storage.model_fields_set or self.failure or self._spool.failure:
            return False
        waiting = self._spool.unsealed
        this_hour = floor_to(self._now(), HOUR, self.station.utc_offset)
        return waiting.readings in POSTPONED_READINGS and waiting.oldest >= this_hour and not waiting.notes

    async def apply(self, edit: Edit, who: str, *, keep: bool = True) -> Outcome:
        """Store what is spooled, and then apply an edit in the name of `who`. `keep=False` makes it a dry run."""

        def apply(store: Store) -> Outcome:
            return apply_edit(edit, store, self.station, self._now(), who, keep=keep)

        await self.commit()
        return await self.write(apply, routine=False)

    async def update_request_policy(self) -> None:
        """Store which checks a hub may ask for, if a cylinder has changed that.

        It is a revision of its own, so that an undo of the cylinder's record leaves the policy's history whole.
        """

        def store_policy(store: Store) -> None:
            with store.transaction(self._now(), "the checks on offer to the hub changed") as tx:
                store_request_policy(tx, self.station)

        if await self.read(partial(is_policy_outdated, station=self.station)):
            await self.write(store_policy)

    async def compact(self) -> None:
        """Pack the raw readings that are older than `pack_after`, and purge those that are older than `keep_raw`."""
        storage = self.station.file.storage
        now = self._now()

        def pack(store: Store) -> int:
            with store.transaction(now, "raw readings packed") as tx:
                return tx.pack_readings(floor_to(now - storage.pack_after, HOUR))

        # Each transaction packs only the oldest rows, so that other writes get their turn.
        while await self.write(pack):
            pass
        if storage.keep_raw is not None:
            await self.write(partial(_purge_raw_readings, storage.keep_raw, now))

    async def reconfigure(self, station: Station, who: str = DAEMON) -> None:
        """Apply a changed station file, in the name of whoever asked for the reload.

        Raises:
            InputError: It would give stored data another meaning.
        """

        def apply(store: Store) -> None:
            with store.transaction(self._now(), FILE_CHANGED) as tx:
                tx.who = who
                apply_station_file(tx, station)
            store.station = station

        try:
            await self.commit()
            await self.write(apply)
        except (DatabaseUnavailableError, BusyError) as error:
            # The file is applied when the database is opened again. That is too late to refuse it.
            for name, new in station.settings.items():
                old = self.station.settings.get(name)
                if old and _changes_meaning(old, new):
                    raise InputError(f"the unit, gas or temperature of {name} cannot change while {error}") from None
        self.station = station

    async def write(self, work: Callable[[Store], Result], *, routine: bool = True) -> Result:
        """Run `work` in the writer's thread, after the writes that wait already, and return its result.

        Cancelling this call does not stop the work.

        Args:
            work: Takes the open database.
            routine: Whether it should be quick, so that `stalled_for_s` times it.
        """
        task = asyncio.ensure_future(self._write(work, routine))
        task.add_done_callback(_retrieve_exception)
        return await asyncio.shield(task)

    async def read(self, work: Callable[[StationReader], Result]) -> Result:
        """Run `work` on what is committed, in another thread and on a connection that cannot write."""

        def run() -> Result:
            with self._reader.begin() as connection:
                return work(StationReader(connection, self.station.id, self.station.settings))

        if self._recorded_month is None:
            await self.commit()
        return await asyncio.to_thread(run)

    async def close(self) -> None:
        """Wait for the writes in progress, then close the database and release its lock."""
        async with self._one_at_a_time:
            # The reader first: the last connection to close is the one that folds the log into the file.
            self._reader.close()
            await asyncio.get_running_loop().run_in_executor(self._thread, self._close_store)
            self._lock.release()
            self._thread.shutdown()

    async def _write(self, work: Callable[[Store], Result], routine: bool) -> Result:
        async with self._one_at_a_time:
            try:
                result = await self._in_thread(work, routine)
            except DatabaseDamagedError as error:
                self.notice_count += 1
                if self._store and not routine:
                    # An edit has met damage in old data. Logging does not depend on them, so the file stays in use.
                    await asyncio.to_thread(report_damage, self.station, str(error))
                    raise
                kept = await asyncio.get_running_loop().run_in_executor(self._thread, self._set_aside)
                text = f"{error} It is set aside, untouched, as {kept}, and logging goes on in a new one."
                self._logbook.write("database-damaged", "database", text, level=logging.ERROR)
                raise DatabaseUnavailableError(text) from error
            if self.failure:
                self._logbook.change("database", "database", "can be written again")
            self.failure = None
            return result

    async def _in_thread(self, work: Callable[[Store], Result], routine: bool) -> Result:
        loop = asyncio.get_running_loop()
        try:
            try:
                return await self._open_and_run(work, routine)
            except DatabaseReplacedError:
                await loop.run_in_executor(self._thread, self._abandon_store)
                return await self._open_and_run(work, routine)
        except DatabaseDamagedError:
            raise
        except AqdaqError as error:
            if self._store is None or isinstance(error, DatabaseUnavailableError):
                await loop.run_in_executor(self._thread, self._close_store)
                self._note_failure(error)
            raise

    async def _open_and_run(self, work: Callable[[Store], Result], routine: bool) -> Result:
        loop = asyncio.get_running_loop()
        # Opening may migrate, which takes as long as it takes.
        store = self._store or await loop.run_in_executor(self._thread, self._open)
        self._routine_started_s = loop.time() if routine else None
        try:
            return await loop.run_in_executor(self._thread, work, store)
        finally:
            self._routine_started_s = None

    def _note_failure(self, error: AqdaqError) -> None:
        if self.failure is None:
            text = f"{error} Readings wait in the spool."
            self._logbook.change("database", "database", text, level=logging.WARNING)
        self.failure = error

    # These run in the writer's thread.

    def _open(self) -> Store:
        try:
            if self._has_lock and not self._lock.path.exists():
                # It was deleted with the database, and no longer keeps anyone out.
                self._lock.release()
                self._has_lock = False
            if not self._has_lock:
                self._has_lock = self._lock.try_acquire()
                if not self._has_lock:
                    raise BusyError(f"another aqdaq process holds {self._lock.path}, and is being waited for.")
                retry_failed(self._spool.folder)
            self._store = open_store(self.station, self._now())
            self.notice_count += 1
            # It may be another database than before, and the reader may still have the old file open.
            self._recorded_month = None
            self._reader.close()
            if self._rescued and read_notice(self.station, "database-lost") is None:
                self._rescued.unlink(missing_ok=True)
            self._rescued = None
        except OSError as error:
            raise DatabaseUnavailableError(
                f"the database cannot be opened: {error}. Check its disk and permissions."
            ) from error
        return self._store

    def _ingest(self, path: Path, store: Store) -> None:
        ingest_files(store, [path], self._now())

    def _note_running(self, store: Store) -> None:
        with store.transaction(self._now(), "the station ran") as tx:
            note_running(tx)
        self._recorded_month = Month.of(tx.now, tx.utc_offset)

    def _set_aside(self) -> Path:
        # Before closing, which would write the log into the file.
        kept = set_aside_damaged(self.station, self._now())
        self._reader.close()
        self._close_store()
        self._recorded_month = None
        self._rescued = None
        return kept

    def _abandon_store(self) -> None:
        if self._store:
            self._rescued = self._store.rescue(self._now())
        self._reader.close()
        self._close_store()

    def _close_store(self) -> None:
        if self._store:
            self._store.close()
            self._store = None


def _check_database(store: Store) -> None:
    """Raise what a transaction would raise at its start, and write nothing."""
    with store.reader():
        pass


def _changes_meaning(old: ChannelSettings, new: ChannelSettings) -> bool:
    return old.unit != new.unit or old.gas != new.gas or changes_temperature(old, new)


def _retrieve_exception(task: asyncio.Future[Result]) -> None:
    """Keep asyncio from logging the error of a write whose caller was cancelled."""
    if not task.cancelled():
        task.exception()


def _purge_raw_readings(keep_ms: int, now: int, store: Store) -> None:
    with store.transaction(now, "old raw readings purged") as tx:
        before = floor_to(now - keep_ms, DAY, tx.utc_offset)
        # Only if data follow that time, so that a clock that jumps ahead by years does not empty the database.
        if any(tx.extent(name, before, before + keep_ms // 2) for name in tx.series):
            tx.purge_readings(before)
