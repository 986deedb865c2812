"""Takes a station's routines through their steps. They run in the daemon, so no phone or terminal has to stay."""

import asyncio
import logging
from functools import partial

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.checks.sequencer import Sequencer
from aqdaq.acquisition.polling.instrument import AcquisitionContext
from aqdaq.acquisition.polling.mode_log import set_maintenance
from aqdaq.acquisition.visits import wording
from aqdaq.acquisition.visits.adjustments import PendingAdjustments
from aqdaq.acquisition.visits.visit import ACTIONS, GAS_ACTIONS, Action, Step, Visit, VisitKind, saved_visits
from aqdaq.config.instruments import MANUAL
from aqdaq.errors import AqdaqError, BusyError, InputError, UnknownNameError
from aqdaq.flags import Flag
from aqdaq.formatting import duration_text, minute_text
from aqdaq.processing.writing.writer import Writer
from aqdaq.store.records import DAEMON
from aqdaq.supervisor import Supervisor
from aqdaq.timebase import HOUR, MINUTE, SECOND

#: How long a gas that was let in for an adjustment flows, unless it is shut off sooner.
HOLD_GAS_MS = 30 * MINUTE
#: After this long with no word from the technician, sample is selected, so that no cylinder runs empty.
ABANDONED_AFTER_MS = 4 * HOUR


class Visits:
    """Each instrument's routine.

    The adjustment is recorded when maintenance starts, before anything is touched. Maintenance ends only once the
    analyzer is known to be back in sample. So a routine that is cut off at any point has logged no work as air.
    """

    def __init__(
        self, sequencer: Sequencer, context: AcquisitionContext, writer: Writer, supervisor: Supervisor
    ) -> None:
        #: The unfinished routine, or else the last one, by instrument.
        self.by_instrument = saved_visits(context.state_file)
        self._sequencer = sequencer
        self._context = context
        self._supervisor = supervisor
        self._adjustments = PendingAdjustments(context, writer, supervisor)
        self._one_at_a_time = asyncio.Lock()

    @property
    def unfinished(self) -> list[Visit]:
        """The routines that have not ended."""
        return [visit for visit in self.by_instrument.values() if visit.step != "done"]

    def find(self, name: str) -> Visit:
        """Return an instrument's unfinished routine, or else its last one.

        Raises:
            AqdaqError: It has had none.
        """
        instruments = self._sequencer.station.instruments
        if name not in instruments:
            raise UnknownNameError("instrument", name, instruments)
        if name not in self.by_instrument:
            raise AqdaqError(f"no recalibration or swap of {name} has been started.")
        return self.by_instrument[name]

    def next_check(self, visit: Visit) -> CheckRun | None:
        """Plan the routine's next check. Return None if the station file no longer allows one."""
        try:
            return self._plan(visit, visit.who)
        except InputError:
            return None

    def run_of(self, visit: Visit) -> CheckRun | None:
        """Return the routine's check, gas or return to sample, while that is in progress."""
        run = self._own_run(visit)
        return run if run and run.phase != "done" else None

    def holds_gas_line(self, name: str) -> bool:
        """Tell whether a technician is in a routine whose gas reaches this instrument. Scheduled checks then wait."""
        now = self._context.clock.now()
        return any(
            name in self._reached_by(visit) and now - visit.since < ABANDONED_AFTER_MS for visit in self.unfinished
        )

    def prompt(self, visit: Visit) -> str:
        """Say what is happening, and what the technician is to do."""
        return wording.prompt(visit, self.next_check(visit), self.run_of(visit), self._sequencer.station)

    def actions(self, visit: Visit) -> list[Action]:
        """List what the technician may do now."""
        impossible: set[Action] = set()
        if visit.step == "adjust":
            plan = self.next_check(visit)
            run = self.run_of(visit)
            if plan is None or plan.source == MANUAL:
                impossible.update(GAS_ACTIONS)
            if run is None or not run.is_measuring:
                impossible.add("sample")
            else:
                impossible.update(gas for gas in GAS_ACTIONS if gas == run.gas)
        return [action for action in ACTIONS[visit.step] if action not in impossible]

    async def start(
        self,
        name: str,
        kind: VisitKind,
        who: str,
        *,
        reason: str = "",
        cylinder: str | None = None,
        as_found: bool = True,
    ) -> Visit:
        """Begin a routine, and return at once.

        Args:
            name: The instrument.
            kind: Which routine.
            who: The technician.
            reason: Why, for the logbook.
            cylinder: The id of a portable cylinder for its checks.
            as_found: False goes straight to maintenance, as for an analyzer that is dead.

        Raises:
            InputError: There is no such instrument or cylinder, or the instrument cannot be checked.
            BusyError: A routine or a check is using its gas line, or the clock is wrong.
        """
        async with self._one_at_a_time:
            now = self._context.clock.now()
            visit = Visit(name, kind, who, started=now, since=now, reason=reason, cylinder=cylinder)
            plan = self._plan(visit, who)
            self._require_no_other_visit(plan)
            self._require_ready(plan)
            text = f"{wording.NOUNS[kind]} started"
            if not as_found:
                text += ", with no as-found check"
            self._log(visit, f"{text}: {reason}" if reason else text, who)
            if as_found:
                await self._start_check(visit, who)
            else:
                self._start_work(visit, who)
            self.by_instrument[name] = visit
            await self._restart_follower(visit)
            return visit

    async def act(self, name: str, action: Action, who: str, step: Step | None = None) -> Visit:
        """Do what the technician has chosen, and return at once. For `install`, see `note_installed`.

        Raises:
            AqdaqError: That is not possible now, or the routine is no longer at the `step` that the technician saw.
        """
        async with self._one_at_a_time:
            visit = self.require_possible(name, action, step)
            if action == "work":
                self._start_work(visit, who)
            elif action == "check":
                await self._start_check(visit, who)
            elif action == "stop":
                self._stop(visit, who)
            else:
                await self._select_gas(visit, action, who)
            await self._restart_follower(visit)
            return visit

    def require_possible(self, name: str, action: Action, step: Step | None) -> Visit:
        """Return the instrument's routine, or raise `AqdaqError` as `act` does."""
        visit = self.find(name)
        if action in self.actions(visit) and step in (None, visit.step):
            return visit
        raise AqdaqError(f"that is not possible at this step, and nothing was done. {self.prompt(visit)}")

    async def note_installed(self, visit: Visit, serial: str) -> None:
        """Go on with a swap whose new analyzer is now on record."""
        async with self._one_at_a_time:
            visit.serial = serial
            self._enter(visit, "adjust" if visit.step == "swap" else visit.step)
            await self._restart_follower(visit)

    def resume(self) -> None:
        """Take up what an earlier daemon left unfinished. Call it after the sequencer has resumed its checks."""
        self._end_those_without_instrument()
        self._adjustments.resume()
        for visit in self.unfinished:
            self._supervisor.start(_task_name(visit), partial(self._follow, visit))

    async def follow_reload(self) -> None:
        """End the routines whose instrument has left the station file. Their maintenance stays on."""
        instruments = self._sequencer.station.instruments
        await self._supervisor.stop(
            *(_task_name(visit) for visit in self.unfinished if visit.instrument not in instruments)
        )
        self._end_those_without_instrument()

    def _end_those_without_instrument(self) -> None:
        for visit in self.unfinished:
            if visit.instrument not in self._sequencer.station.instruments:
                visit.outcome = "ended, as the instrument left the station file. Switch any maintenance off by hand."
                self._log(visit, f"{wording.NOUNS[visit.kind]} {visit.outcome}", DAEMON, logging.WARNING)
                self._enter(visit, "done")

    async def close(self) -> None:
        """Stop following the routines. The next daemon takes them up from the state file."""
        await self._supervisor.stop(*map(_task_name, self.by_instrument.values()))
        await self._adjustments.close()

    # What the technician does

    async def _start_check(self, visit: Visit, who: str) -> None:
        await self._shut_off_gas(visit)
        self._record_work_after_other_check(visit, who)
        run = self._plan(visit, who)
        run.occasion = "as-found" if visit.adjusted is None else "as-left"
        self._sequencer.launch(run)
        visit.run_started = run.started
        self._enter(visit, "as-found" if visit.adjusted is None else "as-left")

    def _start_work(self, visit: Visit, who: str) -> None:
        plan = self._plan(visit, who)
        self._require_ready(plan)
        for name in plan.affected:
            if self._set_maintenance(name, True, f"{wording.NOUNS[visit.kind]} of {visit.instrument}", who):
                visit.in_maintenance.append(name)
        self._record_adjustment(visit, self._context.clock.now(), who)
        visit.is_at_work = True
        visit.as_left = []
        visit.run_started = None
        self._enter(visit, "swap" if visit.kind == "swap" and visit.serial is None else "adjust")

    async def _select_gas(self, visit: Visit, gas: str, who: str) -> None:
        await self._shut_off_gas(visit)
        self._record_work_after_other_check(visit, who)
        if gas == "sample":
            self._context.logbook.write("check", visit.instrument, "gas shut off", who)
        else:
            run = self._plan(visit, who)
            self._sequencer.hold_gas(run, gas, HOLD_GAS_MS)
            visit.run_started = run.started
        self._enter(visit, "adjust")

    def _stop(self, visit: Visit, who: str) -> None:
        self._log(visit, f"{wording.NOUNS[visit.kind]} stopped", who)
        self._record_work_after_other_check(visit, who)
        run = self.run_of(visit)
        if run and run.is_measuring:
            self._sequencer.abort(run.instrument, f"aborted by {who}")
        elif visit.step in ("swap", "adjust"):
            # A gas may have been selected at the front panel since the routine's last run.
            visit.run_started = None
        self._enter(visit, "return")

    async def _shut_off_gas(self, visit: Visit) -> None:
        run = self.run_of(visit)
        if run and run.hold_ms is not None:
            await self._sequencer.abort_and_wait("the gas was shut off", run.affected)

    # What follows by itself

    async def _restart_follower(self, visit: Visit) -> None:
        await self._supervisor.stop(_task_name(visit))
        self._supervisor.start(_task_name(visit), partial(self._follow, visit))
        await self._context.state_file.try_to_save()

    async def _follow(self, visit: Visit) -> None:
        """Wait for what the present step waits for, and go on to the next step."""
        if visit.step == "as-found":
            run = await self._wait_for_run(visit)
            visit.as_found = run.records if run else []
            self._enter(visit, "ready")
        elif visit.step == "as-left":
            self._conclude_as_left(visit, await self._wait_for_run(visit))
        elif visit.step == "return":
            await self._return_and_end(visit)
        await self._context.state_file.try_to_save()
        if visit.step in ("swap", "adjust"):
            await self._note_if_gas_fails(visit)
            await self._select_sample_if_abandoned(visit)

    def _conclude_as_left(self, visit: Visit, run: CheckRun | None) -> None:
        if visit.is_at_work and (run is None or run.gave_no_gas):
            # Nothing has shown that the analyzer is back in sample, so maintenance stays on.
            self._enter(visit, "adjust")
            visit.problem = f"The as-left check did not run: {run.interruption if run else 'the daemon stopped'}."
            visit.save_in(self._context.state_file)
            return
        visit.as_left = run.records if run else []
        self._end_maintenance(visit)
        if visit.has_passed:
            self._end(visit)
        else:
            self._enter(visit, "not-passed")

    async def _return_and_end(self, visit: Visit) -> None:
        run = await self._wait_for_run(visit)
        if run and run.occasion == "as-found":
            visit.as_found = run.records
        elif run and run.occasion == "as-left":
            visit.as_left = run.records
        if visit.is_at_work and (run is None or run.gave_no_gas):
            if not await self._start_return(visit):
                # With no way to select sample, only a person can say that the work is over.
                visit.in_maintenance = []
            await self._wait_for_run(visit)
        self._end_maintenance(visit)
        self._end(visit)

    async def _start_return(self, visit: Visit) -> bool:
        """Start a return to sample once the gas line is free. Return False if the station file no longer allows it."""
        while plan := self.next_check(visit):
            if other := self._sequencer.run_reaching(plan.affected):
                await other.ended.wait()
                continue
            self._sequencer.return_to_sample(plan, "the work was left")
            visit.run_started = plan.started
            visit.save_in(self._context.state_file)
            await self._context.state_file.try_to_save()
            return True
        return False

    async def _note_if_gas_fails(self, visit: Visit) -> None:
        run = self.run_of(visit)
        if run is None or run.hold_ms is None:
            return
        await run.back_in_sample.wait()
        if run.has_failed:
            visit.problem = f"The {run.gases[0]} gas could not be let in: {run.interruption}."
            self._log(visit, visit.problem, DAEMON, logging.WARNING)

    async def _select_sample_if_abandoned(self, visit: Visit) -> None:
        waited_ms = max(0, self._context.clock.now() - visit.since)
        await asyncio.sleep(max(0, ABANDONED_AFTER_MS - waited_ms) / SECOND)
        plan = self.next_check(visit)
        if plan and plan.source != MANUAL and not self._sequencer.run_reaching(plan.affected):
            self._sequencer.return_to_sample(plan, "the work was left")
            visit.run_started = plan.started
            text = (
                f"{wording.NOUNS[visit.kind]} has waited for {duration_text(ABANDONED_AFTER_MS)}, so sample is"
                " selected. Maintenance stays on until someone finishes or stops it."
            )
            self._log(visit, text, DAEMON, logging.WARNING)

    async def _wait_for_run(self, visit: Visit) -> CheckRun | None:
        """Return the routine's latest run once it has ended. Return None if a restart has left no trace of it."""
        run = self._own_run(visit)
        if run:
            await run.ended.wait()
        return run

    def _end_maintenance(self, visit: Visit) -> None:
        for name in visit.in_maintenance:
            self._set_maintenance(name, False, "back in sample", DAEMON)
        visit.in_maintenance = []
        visit.is_at_work = False

    def _end(self, visit: Visit) -> None:
        is_in_maintenance = bool(self._context.mode_log.current.get(visit.instrument, 0) & Flag.MAINTENANCE)
        visit.outcome = wording.outcome(visit, is_in_maintenance)
        self._log(visit, wording.closing_entry(visit, self._sequencer.station), visit.who)
        self._enter(visit, "done")

    # Their steps

    def _plan(self, visit: Visit, who: str) -> CheckRun:
        return self._sequencer.plan(visit.instrument, who, "zero-span", "calibration", visit.cylinder)

    def _own_run(self, visit: Visit) -> CheckRun | None:
        run = self._sequencer.runs.get(visit.instrument)
        return run if run and run.started == visit.run_started else None

    def _reached_by(self, visit: Visit) -> list[str]:
        plan = self.next_check(visit)
        return plan.affected if plan else [visit.instrument]

    def _require_ready(self, plan: CheckRun) -> None:
        self._sequencer.require_free_gas_line(plan)
        if self._context.clock.is_wrong:
            raise BusyError("the clock is behind the last time seen, so the work would be misdated. Set it first.")

    def _require_no_other_visit(self, plan: CheckRun) -> None:
        for other in self.unfinished:
            if set(self._reached_by(other)).intersection(plan.affected):
                started = minute_text(other.started, self._sequencer.station.utc_offset)
                raise BusyError(
                    f"the {wording.NOUNS[other.kind]} of {other.instrument} that {other.who} started at {started} is"
                    f" unfinished. Finish or stop it first: `aqdaq {wording.COMMANDS[other.kind]} {other.instrument}`."
                )

    def _record_adjustment(self, visit: Visit, time: int, who: str) -> None:
        channel = next(iter(self._sequencer.station.channels_of(visit.instrument)))
        noun = wording.NOUNS[visit.kind]
        self._adjustments.add(visit.instrument, channel, time, f"{noun}: {visit.reason}" if visit.reason else noun, who)
        visit.adjusted = time

    def _record_work_after_other_check(self, visit: Visit, who: str) -> None:
        """If someone ran a check in the middle of the work, the analyzer may have been adjusted after that one too."""
        last = self._sequencer.runs.get(visit.instrument)
        if visit.step != "adjust" or last is None or last.phase != "done":
            return
        if any(check.verdict != "aborted" and check.time > (visit.adjusted or 0) for check in last.records):
            self._record_adjustment(visit, self._context.clock.now(), who)

    def _set_maintenance(self, name: str, on: bool, reason: str, who: str) -> bool:
        """Switch an instrument's maintenance, and tell whether that changed anything."""
        text = set_maintenance(self._context.mode_log, name, on, reason, self._context.clock.now())
        if text:
            self._context.logbook.write("maintenance", name, text, who)
        return text is not None

    def _enter(self, visit: Visit, step: Step) -> None:
        visit.step = step
        visit.since = self._context.clock.now()
        visit.problem = ""
        visit.save_in(self._context.state_file)

    def _log(self, visit: Visit, text: str, who: str, level: int = logging.INFO) -> None:
        self._context.logbook.write("visit", visit.instrument, text, who, level=level)


def _task_name(visit: Visit) -> str:
    return f"visit to {visit.instrument}"
