"""Takes one check from its first gas to the end of its recovery. Whatever ends it, the analyzer returns to sample."""

import asyncio
import logging
from collections.abc import Mapping
from enum import Enum, auto

from aqdaq.acquisition.checks import results
from aqdaq.acquisition.checks.gas_switching import GasLine
from aqdaq.acquisition.checks.run import CheckRun, CheckStep
from aqdaq.acquisition.checks.saved_runs import SavedRuns
from aqdaq.acquisition.polling.instrument import AcquisitionContext, LiveInstrument
from aqdaq.acquisition.polling.mode_log import CHECK_FLAGS
from aqdaq.acquisition.polling.recorder import Frame
from aqdaq.clock import monotonic_ms
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.flags import Flag
from aqdaq.formatting import duration_text
from aqdaq.timebase import SECOND
from aqdaq_drivers.base import DriverError

log = logging.getLogger(__name__)


class CheckState(Enum):
    """The states of a run, each with the phases that the API shows meanwhile."""

    MEASURE = auto()  # "connect", "settle" and "average", for each gas
    CONCLUDE = auto()  # "return", or "recovery" if no gas was selected
    RETURN_TO_SAMPLE = auto()  # "return"
    RECOVER = auto()  # "recovery"
    FINISH = auto()  # "recovery"
    DONE = auto()  # "done"


class CheckStateMachine:
    """Drives one `CheckRun`. It is in the state file from before any gas is selected until after its recovery.

    A new run begins in MEASURE. One that an earlier daemon left unfinished begins in RETURN_TO_SAMPLE or RECOVER.
    """

    def __init__(
        self,
        run: CheckRun,
        station: Station,
        instruments: Mapping[str, LiveInstrument],
        context: AcquisitionContext,
        gas_line: GasLine,
    ) -> None:
        self.run = run
        self._station = station
        self._instruments = instruments
        self._context = context
        self._clock = context.clock
        self._gas_line = gas_line
        self._saved_runs = SavedRuns(context.state_file, context.spool)
        self._task: asyncio.Task[None] | None = None
        #: A task of its own, so that an abort can cancel it alone. None for a run that an earlier daemon began.
        self._measuring: asyncio.Task[None] | None = None

    # The transitions

    async def _run_from(self, state: CheckState) -> None:
        try:
            while state is not CheckState.DONE:
                match state:
                    case CheckState.MEASURE:
                        # An abort or a failure ends this state early, and leads on just the same.
                        await self._measure()
                        state = CheckState.CONCLUDE
                    case CheckState.CONCLUDE:
                        gas_was_selected = self._has_flag(Flag.ZERO | Flag.SPAN)
                        await self._conclude(gas_was_selected)
                        state = CheckState.RETURN_TO_SAMPLE if gas_was_selected else CheckState.RECOVER
                    case CheckState.RETURN_TO_SAMPLE:
                        await self._return_to_sample()
                        state = CheckState.RECOVER
                    case CheckState.RECOVER:
                        await self._recover()
                        state = CheckState.FINISH
                    case CheckState.FINISH:
                        await self._finish()
                        state = CheckState.DONE
        finally:
            # A daemon that is stopped during the recovery still stores the results.
            if state is not CheckState.DONE and self._has_own_results:
                self._spool_records()

    # What the sequencer calls

    def start(self) -> None:
        """Begin a new run, and return at once."""
        self._measuring = asyncio.create_task(self._measure_each_gas())
        self._task = asyncio.create_task(self._run_from(CheckState.MEASURE))

    def resume(self) -> None:
        """Store the records of a run that an earlier daemon began, bring it to its end, and return at once."""
        self._spool_records()
        state = CheckState.RECOVER if self.run.phase == "recovery" else CheckState.RETURN_TO_SAMPLE
        self._task = asyncio.create_task(self._run_from(state))

    def abort(self, why: str) -> None:
        """End MEASURE early. Of several reasons, the first is kept."""
        self.run.interruption = self.run.interruption or why
        if self._measuring:
            self._measuring.cancel()

    def hand_over_recovery(self) -> None:
        """End an aborted run in its recovery. Its flags stay, for the new run that takes its place."""
        if self._task:
            self._task.cancel()
        self._end(records_are_on_disk=self._context.spool.failure is None)

    async def stop(self) -> None:
        """Stop in the present state. The next daemon resumes an unfinished run from the state file."""
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)

    # The states

    async def _measure(self) -> None:
        """Wait until the last window has closed, or until an abort or a failure has set `run.interruption`."""
        measuring = self._measuring
        assert measuring is not None
        try:
            await asyncio.wait([measuring])
        finally:
            measuring.cancel()
        error = None if measuring.cancelled() else measuring.exception()
        if error:
            if not isinstance(error, AqdaqError | DriverError | OSError):
                log.error("the check of %s failed", self.run.instrument, exc_info=error)
            self.run.interruption = str(error) or type(error).__name__
            self.run.has_failed = True

    async def _conclude(self, gas_was_selected: bool) -> None:
        """Judge each channel, and put the results in the logbook and the state file."""
        run = self.run
        run.prompt = None
        if gas_was_selected:
            run.phase = "return"
        else:
            # All there can be to wait out is the recovery that this run took over.
            run.phase = "recovery"
            run.gave_no_gas = True
            run.ends = self._clock.now()
            if self._has_flag(Flag.RECOVERY):
                run.ends += run.recover_ms
                run.recovery_ends_monotonic_ms = monotonic_ms() + run.recover_ms
        try:
            run.records = results.conclude(run, self._station, self._clock.now())
        except Exception:
            # Whatever is wrong with the results, the analyzer must come back to sample.
            log.exception("the check of %s could not be worked out", run.instrument)
            run.interruption = "it could not be worked out"
        for check in run.records:
            results.log_result(self._context.logbook, check, run.who, run.occasion)
        self._saved_runs.put_last_span(run, self._station.instruments[run.instrument].checks)
        # The records of a complete run wait for the fall time, which the recovery gives.
        if run.interruption:
            self._spool_records()
        self._saved_runs.put(run)
        # A full disk must not keep an analyzer from sample. What is on the disk already leads there too.
        await self._context.state_file.try_to_save()

    async def _return_to_sample(self) -> None:
        """Select sample until the source or an operator confirms it, however long that takes."""
        run = self.run
        run.gas = "sample"
        run.enter_phase("return")
        await self._gas_line.return_to_sample(run, on_delay=self._spool_records)
        run.phase = "recovery"
        run.ends = self._clock.now() + run.recover_ms
        run.recovery_ends_monotonic_ms = monotonic_ms() + run.recover_ms
        self._flag_readings(Flag.RECOVERY, self._clock.now())
        self._saved_runs.put(run)
        await self._context.state_file.try_to_save()

    async def _recover(self) -> None:
        """Wait for the gas to leave the analyzer, complete the records, and let its readings be valid again."""
        run = self.run
        run.back_in_sample.set()
        began = self._clock.now()
        ends = self._end_of_recovery(began)
        run.phase_ends = ends
        await asyncio.sleep((ends - began) / SECOND)
        now = self._clock.now()
        if self._has_own_results:
            run.records = [results.with_response_down(run, check, began, now) for check in run.records]
            self._spool_records()
        self._flag_readings(0, ends if 0 < ends <= began else now)

    async def _finish(self) -> None:
        """Remove the run from the state file, but its records only once the spool has them on disk."""
        records_are_on_disk = await self._context.spool.flush()
        self._end(records_are_on_disk=records_are_on_disk)
        await self._context.state_file.try_to_save()

    # Their steps

    async def _measure_each_gas(self) -> None:
        run = self.run
        instrument = self._instruments[run.instrument]
        checks = self._station.instruments[run.instrument].checks

        def add_frame(frame: Frame) -> None:
            # A stream's own times are on its own clock, so its readings are placed by their arrival.
            time = self._clock.now() if instrument.driver.streams else frame.time
            run.add_frame(frame, time, instrument.mode)

        await self._gas_line.require_answer(run)
        instrument.listener = add_frame
        for index, gas in enumerate(run.gases):
            run.gas = gas
            run.enter_phase("settle")
            flags_before = self._context.mode_log.current.get(run.instrument, 0) & CHECK_FLAGS
            self._flag_readings(Flag.ZERO if gas == "zero" else Flag.SPAN, self._clock.now())
            if index == 0:
                await self._save_before_first_gas(flags_before)
            await self._gas_line.select(run, gas)

            now = self._clock.now()
            if run.hold_ms is not None:
                await self._hold_gas(run.hold_ms)
                return
            step = CheckStep(gas, switched=now, start=now + checks.settle, end=now + checks.settle + checks.average)
            gases_left = len(run.gases) - index
            run.ends = now + gases_left * (checks.settle + checks.average) + checks.recover
            run.enter_phase("settle", until=step.start)
            await asyncio.sleep(checks.settle / SECOND)
            run.enter_phase("average", until=step.end)
            await asyncio.sleep((step.end - self._clock.now()) / SECOND)
            await instrument.idle.wait()
            run.steps.append(step)

    async def _hold_gas(self, hold_ms: int) -> None:
        run = self.run
        until = self._clock.now() + hold_ms
        run.ends = until + run.recover_ms
        run.enter_phase("settle", until=until)
        await asyncio.sleep(hold_ms / SECOND)
        run.interruption = "its time was up"
        self._context.logbook.write("check", run.instrument, f"{run.gas} gas shut off after {duration_text(hold_ms)}")

    def _end_of_recovery(self, now: int) -> int:
        """Return when the recovery ends. After a restart, part or all of it has passed already."""
        run = self.run
        ends = min(run.ends or 0, now + run.recover_ms)
        if run.recovery_ends_monotonic_ms is None:
            return ends
        # A clock that stepped forward, or that starts ahead, must not cut it short.
        left_ms = run.recovery_ends_monotonic_ms - monotonic_ms()
        if left_ms > run.recover_ms:
            # The computer has rebooted, and only the time since then is known to have passed.
            left_ms = run.recover_ms - monotonic_ms()
        if left_ms > 0:
            return max(ends, now + left_ms)
        return ends

    @property
    def _has_own_results(self) -> bool:
        """Whether this daemon measured the run, and nothing has cut it short."""
        return self._measuring is not None and not self.run.interruption

    def _has_flag(self, flags: int) -> bool:
        return bool(self._context.mode_log.current.get(self.run.instrument, 0) & flags)

    def _flag_readings(self, flag: int, since: int) -> None:
        """Give the readings of every affected instrument this one of the check flags, or with 0 none."""
        for name in self.run.affected:
            self._context.mode_log.set(name, since, on=flag, off=CHECK_FLAGS)

    def _spool_records(self) -> None:
        """Send the records on their way to the database. Doing so twice is harmless."""
        for check in self.run.records:
            self._context.spool.add(check)

    async def _save_before_first_gas(self, flags_before: int) -> None:
        """Save the run. If that fails, no gas may be selected: a restart would not know to return to sample."""
        self._saved_runs.put(self.run)
        try:
            await asyncio.to_thread(self._context.state_file.save)
        except OSError as error:
            self._flag_readings(flags_before, self._clock.now())
            raise AqdaqError(f"the disk cannot be written ({error.strerror}), so no gas was selected") from None

    def _end(self, *, records_are_on_disk: bool) -> None:
        self.run.enter_phase("done")
        self.run.ended.set()
        self._saved_runs.remove(self.run, records_are_on_disk=records_are_on_disk)
        if instrument := self._instruments.get(self.run.instrument):
            instrument.listener = None
