"""A running station: its parts wired together, started in order and stopped in order."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from aqdaq import __version__
from aqdaq.acquisition.polling.clock_monitor import ClockMonitor
from aqdaq.acquisition.polling.instrument import AcquisitionContext
from aqdaq.acquisition.polling.live_equipment import LiveEquipment
from aqdaq.acquisition.polling.mode_log import ModeLog
from aqdaq.acquisition.station import LiveStation, MakeDriver
from aqdaq.acquisition.status import live_status
from aqdaq.alarms.manager import AlarmManager
from aqdaq.child_process import SubprocessRunner, in_child
from aqdaq.clock import Clock
from aqdaq.config.changes import file_changes
from aqdaq.config.last_good import find_last_good
from aqdaq.config.station import Station, read_former_settings, read_last_good, read_station
from aqdaq.errors import AqdaqError, BusyError, InputError
from aqdaq.processing.edits.base import Edit, Outcome
from aqdaq.processing.edits.clock_ranges import AcceptClock
from aqdaq.processing.equipment.current import CurrentEquipment, read_current_equipment
from aqdaq.processing.writing.writer import Writer
from aqdaq.scheduler import Scheduler
from aqdaq.service.alarm_monitor import AlarmMonitor
from aqdaq.service.jobs import ALARMS, REPORTS, UPLINK, plan_jobs, save_edit
from aqdaq.service.services import Services
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.store.locks import FileLock, claim_state_dir, prepare_state_dir
from aqdaq.store.open import Store
from aqdaq.store.records import DAEMON
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool, last_spooled_time
from aqdaq.store.state_file import StateFile
from aqdaq.supervisor import Supervisor
from aqdaq_drivers import Driver, Links

#: A write to the spool or the database that has not returned after this long has hung.
SPOOL_STALL_S = 60
WRITER_STALL_S = 900
#: How long a start waits for the database's first answer.
START_TIMEOUT_S = 3
#: How long a stop waits for the last commit.
STOP_TIMEOUT_S = 20
KEEP_SETTINGS_RETRY_S = 10

_SCHEDULER_TASK = "the scheduler"
_SETTINGS_TASK = "keeping the last good settings"


class Daemon:
    """One running station. Create it on the event loop, and enter `running`, which creates its parts."""

    def __init__(
        self,
        station: Station,
        clock: Clock | None = None,
        *,
        refusal: str | None = None,
        make_driver: MakeDriver | None = None,
        run_in_subprocess: SubprocessRunner = in_child,
        run_scheduler: Callable[[Scheduler], Awaitable[None]] = Scheduler.run,
    ) -> None:
        """Prepare to run `station`. The arguments other than that and `refusal` are for tests in virtual time.

        Args:
            station: The loaded station file.
            clock: The source of the time of day. By default, the system clock.
            refusal: Why the station file is refused, if `station` is the last good settings.
            make_driver: Returns an instrument's driver. By default, the one that the station file names.
            run_in_subprocess: Runs a function in a child process.
            run_scheduler: Keeps the scheduler going until it is cancelled.
        """
        self.station = station
        self.run_in_subprocess = run_in_subprocess
        self._system_clock = clock or Clock()
        self._make_driver = make_driver or self._configured_driver
        self._run_scheduler = run_scheduler
        self._refusal_at_start = refusal
        self._links = Links()
        self._reload_lock = asyncio.Lock()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Run the station for the length of the block.

        Raises:
            InputError: Another daemon has the state directory, or the database refuses this release or station file.
        """
        async with AsyncExitStack() as stack:
            prepare_state_dir(self.station)
            lock = stack.enter_context(FileLock(self.station.state.daemon_lock))
            await self._acquire(lock)
            claim_state_dir(self.station)
            self._assemble()
            stack.push_async_callback(self._stop)
            await self._start()
            yield

    @property
    def console_failure(self) -> str | None:
        """Why the console cannot listen, or None if it can. The web server sets it, and an alarm reports it."""
        return self.services.console_failure

    @console_failure.setter
    def console_failure(self, cause: str | None) -> None:
        self.services.console_failure = cause

    def status(self) -> dict[str, Any]:
        """Return the state of the instruments, channels, alarms and database, as `aqdaq status --json` prints it."""
        database_failure = self.writer.failure
        return live_status(self.live) | {
            "alarms": self.alarms.describe(self.station),
            "version": __version__,
            "database_error": str(database_failure) if database_failure else None,
            "console_error": self.console_failure,
        }

    def stall_reason(self) -> str | None:
        """Return what has hung, or None. An analyzer or a database that is merely unavailable is no hang."""
        if self.spool.stalled_for_s > SPOOL_STALL_S:
            return "a write to the spool hangs"
        if self.writer.stalled_for_s > WRITER_STALL_S:
            return "a write to the database hangs"
        for name, poller in self.live.pollers.items():
            if poller.is_stalled:
                return f"a poll of {name} hangs"
        return None

    async def apply(self, edit: Edit, who: str, *, keep: bool = True) -> Outcome:
        """Apply an edit, and have the reports and alarms brought up to date.

        Args:
            edit: An annotation, amendment, import or other change to the stored data.
            who: The user, for the audit trail.
            keep: False makes it a dry run.

        Returns:
            What the edit changed, or would change.
        """
        if keep:
            return await save_edit(self.services, edit, who)
        return await self.writer.apply(edit, who, keep=False)

    async def accept_clock(self, reason: str, who: str, *, dry_run: bool = False) -> Outcome:
        """Take a person's word that the clock is right now, also while the database is unavailable.

        Returns:
            What that changed, or with `dry_run` would change. Its revision is 0 if it still waits in the spool.

        Raises:
            InputError: The clock was never set.
        """
        why = f"the clock was accepted: {reason}"
        edit = AcceptClock(ranges=self.clock.history.ranges_if_right(self.clock.now(), why, who), reason=reason)
        if dry_run:
            return await self.writer.apply(edit, who, keep=False)
        outcome = Outcome(revision=0, hours={})
        with suppress(DatabaseUnavailableError, BusyError):
            outcome = await self.writer.apply(edit, who, keep=False)

        # Through the spool, so that it applies to exactly the readings that came before it.
        notes = [self.clock.accept(why, who)]
        self.jobs.reschedule()
        await self.spool.flush()
        try:
            await asyncio.to_thread(self.state_file.save)
        except OSError as error:
            notes.append(f"The state file cannot be written ({error}). Accept the clock again after a restart.")
        revision = 0
        try:
            await self.writer.commit()
            revisions = await self.writer.read(lambda reader: reader.revisions())
            revision = max((stored.number for stored in revisions if stored.why == why), default=0)
            await self.alarm_monitor.review()
        except (DatabaseUnavailableError, BusyError) as error:
            notes.append(f"It waits in the spool, as {error}")
        self.jobs.run_now(REPORTS)
        await self.alarm_monitor.scan()
        return replace(outcome, revision=revision, notes=notes)

    async def reload(self, who: str = DAEMON) -> str | None:
        """Read the station file again and apply it. If it is refused, raise an alarm and keep the old settings.

        Returns:
            Why the file is refused, or None if it is in force now.
        """
        async with self._reload_lock:
            old_text = self.station.text
            try:
                await self._reconfigure(await asyncio.to_thread(read_station, self.station.path), who)
            except AqdaqError as error:
                await self._refuse(str(error), who)
                return str(error)
            changes = file_changes(old_text, self.station.text)
            self.logbook.write("reload", "station file", f"reloaded: {changes}" if changes else "reloaded", who)
            await self.services.set_settings_refusal(None)
            await self.keep_settings()
            self.jobs.run_now(ALARMS)
            return None

    async def keep_settings(self) -> None:
        """Make the settings in force the last good ones: now, or as soon as the database and the disk allow."""
        if self.services.settings_refusal or await self.services.try_to_keep_settings():
            return
        if not self.supervisor.is_running(_SETTINGS_TASK):
            self.supervisor.start(_SETTINGS_TASK, self._keep_settings_later)

    async def _keep_settings_later(self) -> None:
        while True:
            await asyncio.sleep(KEEP_SETTINGS_RETRY_S)
            async with self._reload_lock:
                if await self.services.try_to_keep_settings():
                    return
                if isinstance(self.writer.failure, InputError):
                    await self._return_to_last_good(str(self.writer.failure))

    async def _return_to_last_good(self, why: str) -> None:
        """Give up settings that a database refuses which was unavailable when they were applied."""
        last_good = await asyncio.to_thread(read_last_good, self.station.path)
        if last_good is None or last_good.text == self.station.text:
            return
        with suppress(AqdaqError):
            _require_no_restart(self.station, last_good)
            # The writer opens the database with the settings that it has.
            self.writer.station = last_good
            await self._reconfigure(last_good, DAEMON)
            await self._refuse(why, DAEMON)

    async def _reconfigure(self, new: Station, who: str) -> None:
        _require_no_restart(self.station, new)
        await self.writer.reconfigure(new, who)
        await self.live.reconfigure(new)
        has_new_uplink = new.file.uplink != self.station.file.uplink
        self.station = new
        plan_jobs(self.services, self.alarm_monitor, self.status)
        if has_new_uplink:
            # Until it hears from the station, the hub goes by the old `uplink.accept`.
            self.jobs.run_now(UPLINK)

    async def _refuse(self, why: str, who: str) -> None:
        text = f"refused, so the old settings stay: {why}"
        self.logbook.write("reload", "station file", text, who, level=logging.ERROR)
        await self.services.set_settings_refusal(why)
        self.jobs.run_now(ALARMS)

    async def _acquire(self, lock: FileLock) -> None:
        # Several tries, because a command that tests for a running daemon holds the lock for an instant.
        for _ in range(10):
            if lock.try_acquire():
                return
            await asyncio.sleep(0.1)
        raise InputError(
            f"another daemon is already running in {self.station.state.path}. Stop it first, or give this station a"
            " station.state_dir of its own."
        )

    def _assemble(self) -> None:
        station = self.station
        self.state_file = StateFile(station.state.state_file)
        self.spool = Spool(station.state.spool)
        self.logbook = Logbook(self.spool, self._system_clock)
        last_spooled = last_spooled_time(station.state.spool)
        self.clock = ClockMonitor(self._system_clock, self.state_file, self.logbook, last_spooled)
        self.supervisor = Supervisor()
        self.writer = Writer(station, self.clock.best_guess, self.spool, self.logbook)
        context = AcquisitionContext(
            self.clock,
            self.spool,
            self.logbook,
            self.state_file,
            ModeLog(self.state_file),
            LiveEquipment(self.state_file),
        )
        self.live = LiveStation(station, context, self.supervisor, self.writer, self._make_driver)
        self.jobs = Scheduler(self.clock.now)
        self.alarms = AlarmManager(self._system_clock, self.state_file, self.spool, self.logbook)
        self.services = Services(
            clock=self.clock,
            state_file=self.state_file,
            spool=self.spool,
            logbook=self.logbook,
            writer=self.writer,
            live=self.live,
            alarms=self.alarms,
            jobs=self.jobs,
            run_in_subprocess=self.run_in_subprocess,
        )
        self.alarm_monitor = AlarmMonitor(self.services)
        self.clock.on_step.append(self.jobs.reschedule)

    def _configured_driver(self, station: Station, name: str) -> Driver:
        return self._links.driver(station.instruments[name].connection, name=f"{station.id}/{name}")

    async def _start(self) -> None:
        self.logbook.write("daemon", self.station.id, f"aqdaq {__version__} started")
        self.supervisor.start("the spool", self.spool.run)
        self._log_changes_since_last_run()
        self.live.start(read_former_settings(self.station))
        if self._refusal_at_start:
            text = f"refused, so the daemon starts on the last good settings: {self._refusal_at_start}"
            self.logbook.write("reload", "station file", text, level=logging.ERROR)
        await self.services.set_settings_refusal(self._refusal_at_start)
        plan_jobs(self.services, self.alarm_monitor, self.status)
        await self._try_to_open_database()
        self.supervisor.start(_SCHEDULER_TASK, partial(self._run_scheduler, self.jobs))

    def _log_changes_since_last_run(self) -> None:
        saved = find_last_good(self.station.path)
        if saved is None or saved.text == self.station.text:
            # The usual start is spared a second copy of the settings.
            return
        last_good = read_last_good(self.station.path)
        if last_good is None:
            return
        if changes := file_changes(last_good.text, self.station.text):
            self.logbook.write("reload", "station file", f"was changed since the daemon last read it: {changes}")

    async def _try_to_open_database(self) -> None:
        try:
            async with asyncio.timeout(START_TIMEOUT_S):
                self.live.context.equipment.update(await self.writer.write(_read_equipment))
        except InputError:
            # The database refuses this release or this station file, and waiting will not change that.
            raise
        except (AqdaqError, TimeoutError):
            # It is unavailable. Readings wait in the spool, and the commit job keeps trying.
            pass

    async def _stop(self) -> None:
        await self.supervisor.stop(_SCHEDULER_TASK, _SETTINGS_TASK)
        await self.services.set_settings_refusal(None)
        await self.jobs.close()
        await self.live.visits.close()
        await self.live.sequencer.close()
        # Before the links close, so that what a broker sent is acknowledged.
        await self.spool.flush()
        await self.live.close()
        await self._links.close()
        await self.supervisor.close()
        self.logbook.write("daemon", self.station.id, "stopped")
        self.clock.update_state_file()
        await self.state_file.try_to_save()
        with suppress(AqdaqError, TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT_S):
                await self.writer.commit()
        await self.spool.close()
        await self.writer.close()


def _read_equipment(store: Store) -> CurrentEquipment:
    with store.reader() as reader:
        return read_current_equipment(reader)


def _require_no_restart(old: Station, new: Station) -> None:
    """Raise InputError if a setting has changed that only a restart can apply."""
    is_unchanged = {
        "station.id": old.id == new.id,
        "station.utc_offset": old.utc_offset == new.utc_offset,
        "station.state_dir": old.state == new.state,
        "storage.url": old.file.storage.url == new.file.storage.url,
        "web": old.file.web == new.file.web,
    }
    changed_keys = [key for key in is_unchanged if not is_unchanged[key]]
    if changed_keys:
        raise InputError(f"{' and '.join(changed_keys)} cannot change while the daemon runs. Restart it instead.")
