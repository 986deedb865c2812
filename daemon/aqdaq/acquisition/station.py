"""All of a station's instruments as they run."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.checks.sequencer import Sequencer
from aqdaq.acquisition.checks.timed_checks import TimedChecks
from aqdaq.acquisition.gas_sources import GasSources
from aqdaq.acquisition.polling.backfill import backfill
from aqdaq.acquisition.polling.instrument import AcquisitionContext, DataGap, LiveInstrument
from aqdaq.acquisition.polling.mode_log import CHECK_FLAGS, set_maintenance
from aqdaq.acquisition.polling.poller import Poller
from aqdaq.acquisition.polling.stream_listener import StreamListener
from aqdaq.acquisition.renames import Successors, follow_renames
from aqdaq.acquisition.visits.runner import Visits
from aqdaq.config.station import Station
from aqdaq.errors import UnknownNameError
from aqdaq.flags import Flag
from aqdaq.processing.writing.writer import Writer
from aqdaq.supervisor import Supervisor
from aqdaq_drivers.base import Driver, DriverError

MakeDriver = Callable[[Station, str], Driver]


class LiveStation:
    """The running instruments, the tasks that read them, and the sequencer of their checks."""

    def __init__(
        self,
        station: Station,
        context: AcquisitionContext,
        supervisor: Supervisor,
        writer: Writer,
        make_driver: MakeDriver,
    ) -> None:
        self.station = station
        self.context = context
        self.instruments: dict[str, LiveInstrument] = {}
        #: An instrument that sends unasked has none.
        self.pollers: dict[str, Poller] = {}
        self.sequencer = Sequencer(station, self.instruments, context, self._return_to_sample)
        self._timed_checks = TimedChecks(self.instruments, self.sequencer, context)
        self.visits = Visits(self.sequencer, context, writer, supervisor)
        self.gas_sources = GasSources(self.instruments, context)
        #: For each instrument that has left the station file, the last settings that had it.
        self._former_settings: dict[str, Station] = {}
        self._supervisor = supervisor
        self._writer = writer
        self._make_driver = make_driver
        context.clock.on_step.append(lambda: self.sequencer.abort_all("the clock stepped"))
        context.clock.on_step.append(lambda: self._timed_checks.discard(self.instruments))

    def start(self, former_settings: Mapping[str, Station]) -> None:
        """Start reading every instrument, and resume the checks and routines that an earlier daemon left unfinished.

        Args:
            former_settings: For instruments that have left the station file, the last settings that had them.
        """
        self._former_settings = dict(former_settings)
        for name in self.station.instruments:
            self._add(name)
        self.sequencer.load()
        self._follow_renames()
        self.sequencer.resume()
        self.visits.resume()

    @property
    def equipped_station(self) -> Station:
        """The station file with the converter efficiencies and the cylinders on record: see `CurrentEquipment`."""
        return self.context.equipment.applied_to(self.station)

    @property
    def former_sources(self) -> dict[str, Station]:
        """The last settings of each gas source that has left the station file, and is not yet back in sample."""
        sources = self.sequencer.sources_on_gas() - self.instruments.keys()
        return {name: station for name, station in self._former_settings.items() if name in sources}

    def confirm(self, name: str, who: str) -> CheckRun:
        """Do `Sequencer.confirm`, also for a source that stopped answering while it gave gas by its own timer."""
        if name in self.gas_sources.offline_on_gas():
            self.gas_sources.confirm_sample(name)
            run = self.sequencer.runs.get(name)
            if run is None or run.phase == "done":
                return self.sequencer.begin_recovery(name, who)
        return self.sequencer.confirm(name, who)

    def find(self, name: str) -> LiveInstrument:
        """Return the instrument of this name, or raise `UnknownNameError`."""
        if name not in self.instruments:
            raise UnknownNameError("instrument", name, self.instruments)
        return self.instruments[name]

    async def set_maintenance(self, name: str, on: bool, reason: str, who: str) -> None:
        """Start or end an instrument's maintenance, and save that so that it outlasts a restart."""
        self.find(name)
        if text := set_maintenance(self.context.mode_log, name, on, reason, self.context.clock.now()):
            self.context.logbook.write("maintenance", name, text, who)
        # On a full disk it is in force all the same. The API warns of that, and each commit tries again.
        await self.save()

    async def save(self) -> str | None:
        """Write the state file and the spool now. Return why that failed, or None."""
        try:
            await asyncio.to_thread(self.context.state_file.save)
        except OSError as error:
            return error.strerror or str(error)
        await self.context.spool.flush()
        return self.context.spool.failure

    async def reconfigure(self, new: Station) -> None:
        """Apply a changed station file. An instrument that is reached and asked as before is polled on."""
        old = self.station
        to_reconnect = [
            name for name in old.instruments if _polling_settings(old, name) != _polling_settings(new, name)
        ]
        to_abort = [
            name
            for name in old.instruments
            if name in to_reconnect or _check_settings(old, name) != _check_settings(new, name)
        ]
        await self.sequencer.abort_and_wait("the station file changed", to_abort)
        self._timed_checks.discard(to_abort)
        for name in to_reconnect:
            await self._remove(name)
        self._former_settings = self.former_sources | dict.fromkeys(old.instruments.keys() - new.instruments, old)
        self.station = new
        self.sequencer.station = new
        for name in new.instruments:
            if name in self.instruments:
                self.instruments[name].configure(new)
            else:
                self._add(name)
        self._follow_renames()
        self.sequencer.flag_newly_affected()
        await self.visits.follow_reload()

    async def close(self) -> None:
        """Return the analyzers to sample, stop reading them, and close their drivers."""
        await self.sequencer.close()
        await asyncio.gather(*map(self._remove, list(self.instruments)))
        await self.gas_sources.close()

    def _follow_renames(self) -> None:
        """Hand the marks and the unfinished checks of instruments that have left the file to their successors."""
        mode_log = self.context.mode_log
        marked = set(mode_log.marked(CHECK_FLAGS | Flag.MAINTENANCE))
        successors = self._successors_by_checks() | follow_renames(self.context.state_file, self.station, marked)
        for name, (renamed_to, heirs) in successors.items():
            for heir in heirs:
                mode_log.copy(name, heir)
            mode_log.remove(name)
            self.sequencer.follow_rename(name, renamed_to, heirs)
            if name in marked:
                text = f"has left the station file. Its check or maintenance goes on as that of {', '.join(heirs)}"
                self.context.logbook.write("instrument", name, text)
        self.gas_sources.configure({name: found.renamed_to for name, found in successors.items() if found.renamed_to})

    def _successors_by_checks(self) -> dict[str, Successors]:
        """Find successors by the channels of unfinished checks. The state file of release 0.1.0 tells no more."""
        successors = {}
        for name, run in self.sequencer.runs.items():
            if run.phase == "done" or name in self.instruments:
                continue
            channels = [self.station.channels.get(check.channel) for check in run.records]
            heirs = sorted({channel.instrument for channel in channels if channel and channel.instrument})
            if heirs:
                successors[name] = Successors(None if name in self._former_settings else heirs[0], heirs)
        return successors

    async def _return_to_sample(self, name: str) -> None:
        """Select sample at a gas source, even if it has left the station file. Raises `DriverError` if that fails."""
        if name in self.instruments:
            await self.instruments[name].driver.select("sample")
            return
        former = self._former_settings.get(name)
        if former is None:
            raise DriverError("it has left the station file")
        connection = former.instruments[name].connection
        for other, instrument in self.station.instruments.items():
            if instrument.connection.port == connection.port and instrument.connection.driver != connection.driver:
                raise DriverError(f"it has left the station file, and {other} has its port")
        driver = self._make_driver(former, name)
        try:
            await driver.select("sample")
        finally:
            await driver.close()

    def _add(self, name: str) -> None:
        instrument = LiveInstrument(name, self.station, self._make_driver(self.station, name), self.context)
        instrument.on_gap_end = partial(self._backfill, instrument)
        instrument.on_frame = partial(self._timed_checks.observe, instrument)
        instrument.on_reply = partial(self.gas_sources.note_reply, instrument)
        self.instruments[name] = instrument
        if instrument.driver.streams:
            read = StreamListener(instrument).run
        else:
            self.pollers[name] = Poller(instrument)
            read = self.pollers[name].run
        self._supervisor.start(f"polling {name}", read)

    async def _remove(self, name: str) -> None:
        await self._supervisor.stop(f"polling {name}", f"backfill of {name}")
        self.pollers.pop(name, None)
        await self.instruments.pop(name).driver.close()

    def _backfill(self, instrument: LiveInstrument, gap: DataGap) -> None:
        if instrument.config.backfill and instrument.driver.keeps_log and instrument.channels.names:
            instrument.gaps.append(gap)
            task = f"backfill of {instrument.name}"
            if not self._supervisor.is_running(task):
                self._supervisor.start(task, partial(backfill, instrument, self._writer))


def _polling_settings(station: Station, name: str) -> object:
    """Return the settings that must not change under a running poller, for comparison."""
    instrument = station.instruments.get(name)
    if instrument is None:
        return None
    return instrument.connection, station.channels_of(name)


def _check_settings(station: Station, name: str) -> object:
    """Return the settings that must not change under a running check, for comparison."""
    instrument = station.instruments.get(name)
    if instrument is None:
        return None
    channels = [station.channels[channel] for channel in station.channels_of(name)]
    gases = [(channel.unit, channel.zero, channel.span, channel.monitor_span, channel.levels) for channel in channels]
    return instrument.checks.source, instrument.checks.calibration_source, gases
