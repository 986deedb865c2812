"""The parts of a running station that its jobs and its alarm monitor use."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from aqdaq.acquisition.polling.clock_monitor import ClockMonitor
from aqdaq.acquisition.station import LiveStation
from aqdaq.alarms.manager import AlarmManager
from aqdaq.child_process import SubprocessRunner
from aqdaq.config.last_good import find_last_good, note_refusal, save_last_good
from aqdaq.config.station import Station
from aqdaq.errors import BusyError
from aqdaq.processing.equipment.current import read_current_equipment
from aqdaq.processing.writing.writer import Writer
from aqdaq.scheduler import Scheduler
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool
from aqdaq.store.state_file import StateFile


@dataclass
class Services:
    """The daemon builds this and passes it down, so that nothing below needs to import the daemon."""

    clock: ClockMonitor
    state_file: StateFile
    spool: Spool
    logbook: Logbook
    writer: Writer
    live: LiveStation
    alarms: AlarmManager
    jobs: Scheduler
    #: Runs a function in a child process.
    run_in_subprocess: SubprocessRunner
    #: Why the console cannot listen, or None if it can.
    console_failure: str | None = None
    #: Why the station file is refused, while the daemon runs on the last good settings.
    settings_refusal: str | None = None
    #: Keeps a slow, older reading from replacing a newer one.
    _reading_equipment: asyncio.Lock = field(default_factory=asyncio.Lock)

    @property
    def station(self) -> Station:
        """The station file now in force. A reload replaces it."""
        return self.live.station

    async def read_equipment(self) -> None:
        """Bring the daemon's copy of the equipment records up to date. It stays as it is if they cannot be read."""
        async with self._reading_equipment:
            with suppress(DatabaseUnavailableError, BusyError):
                self.live.context.equipment.update(await self.writer.read(read_current_equipment))
        await self.state_file.try_to_save()

    async def set_settings_refusal(self, why: str | None) -> None:
        """Tell the alarm monitor and the commands why the station file is refused. None says that it is in force."""
        self.settings_refusal = why
        await asyncio.to_thread(note_refusal, self.station.path, self.station.state, why)

    async def try_to_keep_settings(self) -> bool:
        """Make the settings in force the last good ones. Return False if that has to be tried again."""
        station = self.station
        earlier = await asyncio.to_thread(find_last_good, station.path)
        if earlier and earlier.text != station.text and not self.writer.is_open:
            # The database may yet refuse them.
            return False
        former_sources = {name: former.text for name, former in self.live.former_sources.items()}
        try:
            await asyncio.to_thread(save_last_good, station.path, station.text, station.state, former_sources)
        except OSError:
            return False
        return True
