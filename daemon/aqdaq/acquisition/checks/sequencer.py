"""Starts, aborts and resumes a station's checks, and keeps two from sharing a gas line."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace

from aqdaq.acquisition.checks.gas_switching import GasLine, ReturnToSample
from aqdaq.acquisition.checks.results import blank_records
from aqdaq.acquisition.checks.run import CheckKind, CheckRun, default_role, gases_of
from aqdaq.acquisition.checks.saved_runs import SavedRuns
from aqdaq.acquisition.checks.state_machine import CheckStateMachine
from aqdaq.acquisition.polling.instrument import AcquisitionContext, LiveInstrument
from aqdaq.acquisition.polling.mode_log import CHECK_FLAGS
from aqdaq.config.base import SettingError, error_at_key
from aqdaq.config.cross_checks import checked_channels, require_checkable
from aqdaq.config.instruments import MANUAL
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, BusyError, InputError, UnknownNameError
from aqdaq.flags import Flag
from aqdaq.metrology.verdict import CheckRole
from aqdaq.store.records import DAEMON
from aqdaq.timebase import format_to_second

#: How long a stop or a reload waits for analyzers to be back in sample.
STOP_TIMEOUT_S = 15
#: Nobody waits for an operator. This lets an aborted manual check store its records.
_MANUAL_STOP_WAIT_S = 0.1


class Sequencer:
    """All checks of a station. Each has a `CheckStateMachine`, which takes it through its states."""

    def __init__(
        self,
        station: Station,
        instruments: Mapping[str, LiveInstrument],
        context: AcquisitionContext,
        return_to_sample: ReturnToSample,
    ) -> None:
        self.station = station
        self._instruments = instruments
        self._context = context
        self._gas_line = GasLine(instruments, context.logbook, return_to_sample)
        self._saved_runs = SavedRuns(context.state_file, context.spool)
        self._machines: dict[str, CheckStateMachine] = {}

    @property
    def runs(self) -> dict[str, CheckRun]:
        """The run in progress or the last one, by instrument."""
        return {name: machine.run for name, machine in self._machines.items()}

    def plan(
        self,
        name: str,
        who: str,
        kind: CheckKind = "zero-span",
        role: CheckRole | None = None,
        cylinder: str | None = None,
    ) -> CheckRun:
        """Work out a check's gases, their source and its references, and start nothing.

        Args:
            name: The instrument.
            who: The operator, for the logbook.
            kind: Which gases to run.
            role: By default the station file's, or "calibration" with a `cylinder`.
            cylinder: The id of a portable cylinder. The operator then connects each gas by hand.

        Raises:
            InputError: There is no such instrument or cylinder, or the station file does not allow this check.
        """
        self._require_known(name)
        channels = self._context.equipment.applied_to(self.station).channels
        try:
            if cylinder is None:
                require_checkable(name, self.station.instruments, channels)
            else:
                checked_channels(name, self.station.instruments[name], channels)
        except SettingError as error:
            raise error_at_key(self.station.path, error.key, str(error)) from None
        if cylinder is None:
            run = self._new_run(name, kind, role or default_role(self.station.instruments[name].checks, kind), who)
        else:
            run = self._new_portable_run(name, kind, role or "calibration", who, cylinder)
        run.records = blank_records(run, self.station, self._context.equipment.cylinders)
        return run

    def start(self, name: str, who: str, kind: CheckKind = "zero-span", role: CheckRole | None = None) -> CheckRun:
        """Do `plan` and `launch` for a check with the instrument's usual gases."""
        return self.launch(self.plan(name, who, kind, role))

    def launch(self, run: CheckRun) -> CheckRun:
        """Start a check that has just been planned, and return at once.

        Raises:
            BusyError: Another check is using its gas line, or the clock is wrong.
        """
        if self._context.clock.is_wrong:
            raise BusyError(
                "the clock is behind the last time seen, so a check would not be valid. Set the clock first."
            )
        self._take_gas_line(run)
        checks = self.station.instruments[run.instrument].checks
        run.ends = run.started + len(run.gases) * (checks.settle + checks.average) + checks.recover
        noun = "monitor check" if run.role == "monitor" else "check"
        text = f"{run.occasion or run.kind} {noun} started"
        if run.cylinder:
            text += f" with portable cylinder {run.cylinder}"
        self._context.logbook.write("check", run.instrument, text, run.who)
        self._add_machine(run).start()
        return run

    def hold_gas(self, run: CheckRun, gas: str, hold_ms: int) -> None:
        """Let in one gas of a planned check, and measure nothing. Sample returns after `hold_ms`, or an abort.

        Raises:
            BusyError: A check is using the gas line.
        """
        self._take_gas_line(run)
        self._context.logbook.write("check", run.instrument, f"{run.describe_gas(gas, self.station)} let in", run.who)
        run.gases = [gas]
        run.gas = gas
        run.records = []
        run.hold_ms = hold_ms
        self._add_machine(run).start()

    def return_to_sample(self, run: CheckRun, why: str) -> None:
        """Do only the end of a planned check: select sample or ask for the sample line, and wait out the recovery.

        Raises:
            BusyError: A check is using the gas line.
        """
        self._take_gas_line(run)
        run.gases = []
        run.records = []
        self._begin_return(run, why)

    def require_free_gas_line(self, run: CheckRun) -> None:
        """Raise `BusyError` if an unfinished run's gas reaches an instrument that a planned check would reach."""
        if other := self.run_reaching(run.affected):
            raise BusyError(self._describe_busy(other))

    def start_scheduled(self, name: str) -> CheckRun:
        """Start the check that the schedule calls for: zero-only, unless a span is due."""
        return self.start(name, "schedule", "zero-span" if self._is_span_due(name) else "zero-only")

    def conflicting_run(self, name: str, role: CheckRole | None = None) -> CheckRun | None:
        """Return the unfinished run, if any, whose gas reaches an instrument that a check of `name` would reach."""
        return self.run_reaching(self._affected(name, role or self.station.instruments[name].checks.role))

    def run_reaching(self, instruments: Collection[str]) -> CheckRun | None:
        """Return the unfinished run, if any, whose gas reaches one of these instruments."""
        for run in self.runs.values():
            if run.phase != "done" and set(instruments).intersection(run.affected):
                return run
        return None

    def abort(self, name: str, why: str) -> CheckRun:
        """Abort the check of an instrument, and return at once.

        Raises:
            AqdaqError: It has no check that is still measuring.
        """
        machine = self._machines.get(name)
        if machine is None or not machine.run.is_measuring:
            self._require_known(name)
            raise AqdaqError(f"{name} is taking no check gas, so there is nothing to abort.")
        machine.abort(why)
        return machine.run

    def confirm(self, name: str, who: str = "an operator") -> CheckRun:
        """Take an operator's word that a manual check's gas is connected, or that a stuck analyzer is sampling air.

        Raises:
            AqdaqError: No check of the instrument is waiting for that.
        """
        run = self.runs.get(name)
        if run is None or not (run.prompt or run.stuck):
            self._require_known(name)
            raise AqdaqError(f"no check of {name} is waiting for an operator.")
        if run.stuck:
            self._context.logbook.write("check", name, "confirmed by hand to be sampling air", who)
        run.prompt = None
        run.operator_confirmed.set()
        return run

    def abort_all(self, why: str, among: Collection[str] | None = None) -> list[CheckRun]:
        """Abort every run, or those that reach one of the instruments `among`. Return those not yet back in sample."""
        runs = list(self.runs.values())
        if among is not None:
            runs = [run for run in runs if set(among).intersection(run.affected)]
        for run in runs:
            if run.is_measuring:
                self.abort(run.instrument, why)
        return [run for run in runs if not run.back_in_sample.is_set()]

    async def abort_and_wait(self, why: str, among: Collection[str] | None = None) -> None:
        """Do `abort_all`, and give the analyzers up to `STOP_TIMEOUT_S` to be back in sample."""
        runs = self.abort_all(why, among)
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_TIMEOUT_S):
                for run in runs:
                    if run.source == MANUAL:
                        await asyncio.sleep(_MANUAL_STOP_WAIT_S)
                    else:
                        await run.back_in_sample.wait()

    def begin_recovery(self, source: str, who: str) -> CheckRun:
        """Take an operator's word that a source is in sample, when no check of ours had put it on gas."""
        now = self._context.clock.now()
        run = CheckRun(source, "zero-span", source, [source], who, started=now, gases=[], recover_ms=0)
        run.gas = "sample"
        run.phase = "recovery"
        run.ends = now
        self._context.logbook.write("check", source, "confirmed by hand to be sampling air", who)
        self._add_machine(run).resume()
        return run

    def sources_on_gas(self) -> set[str]:
        """Return the sources of the runs that are not yet back in sample."""
        runs = [run for run in self.runs.values() if run.phase not in ("recovery", "done")]
        return {source for run in runs for source in (run.source, *run.further_sources)}

    def follow_rename(self, name: str, renamed_to: str | None, heirs: list[str]) -> None:
        """Let unfinished runs go on without the instrument `name`, which has left the station file.

        Args:
            name: Its name until now.
            renamed_to: The same device's new name, if it has one.
            heirs: The instruments that take over its flags.
        """
        for run in self.runs.values():
            if run.phase == "done" or name not in run.affected:
                continue
            run.affected = list(dict.fromkeys([*(other for other in run.affected if other != name), *heirs]))
            if renamed_to:
                run.further_sources = [renamed_to if source == name else source for source in run.further_sources]
                if run.source == name:
                    run.source = renamed_to
            heir = renamed_to or heirs[0]
            is_heir_busy = heir in self.runs and self.runs[heir].phase != "done"
            if run.instrument == name and not is_heir_busy:
                self._machines[heir] = self._machines.pop(name)
                self._saved_runs.rename(run, heir)
            else:
                self._saved_runs.put(run)

    def load(self) -> None:
        """Read the runs that a daemon which stopped or died left unfinished. `resume` takes them up."""
        for run in self._saved_runs.unfinished():
            self._add_machine(run)

    def resume(self) -> None:
        """Take up what an earlier daemon left unfinished."""
        self._saved_runs.spool_all_unwritten()
        for machine in self._machines.values():
            machine.resume()
        if self._context.state_file.was_damaged:
            self._return_all_to_sample()

        mode_log = self._context.mode_log
        in_a_run = {name for run in self.runs.values() for name in run.affected}
        for name in mode_log.marked(CHECK_FLAGS):
            if name not in in_a_run:
                mode_log.set(name, self._context.clock.now(), off=CHECK_FLAGS)

    def flag_newly_affected(self) -> None:
        """Flag the analyzers that a changed station file has put on the gas line of an unfinished run."""
        mode_log = self._context.mode_log
        now = self._context.clock.now()
        for run in self.runs.values():
            if run.phase != "done" and run.source != MANUAL:
                for name in set(self._fed_by(run.source)) - set(run.affected):
                    run.affected.append(name)
                    mode_log.set(name, now, on=mode_log.current.get(run.instrument, 0) & CHECK_FLAGS)

    async def close(self) -> None:
        """Abort every check and wait for the return to sample. The next daemon sees to the rest of each recovery."""
        await self.abort_and_wait("the daemon was stopped")
        await asyncio.gather(*(machine.stop() for machine in self._machines.values()))
        self._machines.clear()

    def _require_known(self, name: str) -> None:
        if name not in self._instruments:
            raise UnknownNameError("instrument", name, self._instruments)

    def _add_machine(self, run: CheckRun) -> CheckStateMachine:
        machine = CheckStateMachine(run, self.station, self._instruments, self._context, self._gas_line)
        self._machines[run.instrument] = machine
        return machine

    def _new_run(self, name: str, kind: CheckKind, role: CheckRole, who: str) -> CheckRun:
        checks = self.station.instruments[name].checks
        return CheckRun(
            instrument=name,
            kind=kind,
            source=checks.source_for(role) or name,
            affected=self._affected(name, role),
            who=who,
            started=self._context.clock.now(),
            gases=gases_of(checks, kind, role),
            recover_ms=checks.recover,
            role=role,
        )

    def _new_portable_run(self, name: str, kind: CheckKind, role: CheckRole, who: str, cylinder: str) -> CheckRun:
        if kind != "zero-span":
            raise InputError(
                f"a portable cylinder is for a zero/span check, and this is a {kind} check. Leave one out."
            )
        run = self._new_run(name, "zero-span", role, who)
        return replace(run, source=MANUAL, affected=[name], gases=["zero", "span"], cylinder=cylinder)

    def _take_gas_line(self, run: CheckRun) -> None:
        other = self.run_reaching(run.affected)
        # There is no need to wait out the recovery from a check that came to nothing.
        if other and other.interruption and other.phase == "recovery" and other.affected == run.affected:
            self._machines[other.instrument].hand_over_recovery()
        self.require_free_gas_line(run)

    def _is_span_due(self, name: str) -> bool:
        checks = self.station.instruments[name].checks
        last_span = self._saved_runs.last_span(name)
        if not checks.span_every or not checks.period or last_span is None:
            return True
        elapsed_ms = self._context.clock.now() - last_span
        # The scheduled check nearest to the due time has the span, though it may start a little early.
        return not 0 <= elapsed_ms < checks.span_every - checks.period // 2

    def _return_all_to_sample(self) -> None:
        """Send every gas source to sample, as any may have been in a check. A manual check has its operator there."""
        runs: list[CheckRun] = []
        channels = self._context.equipment.applied_to(self.station).channels
        for name in self.station.instruments:
            try:
                require_checkable(name, self.station.instruments, channels)
            except SettingError:
                continue
            for role in ("monitor", "calibration"):
                run = self._new_run(name, "zero-span", role, DAEMON)
                if run.source != MANUAL and not self.conflicting_run(name, role):
                    _join_or_append(runs, run)
        for run in runs:
            self._begin_return(run, "the record of checks in progress was damaged")

    def _begin_return(self, run: CheckRun, why: str) -> None:
        run.phase = "return"
        run.interruption = why
        for name in run.affected:
            self._context.mode_log.set(name, self._context.clock.now(), on=Flag.RECOVERY, off=CHECK_FLAGS)
        self._saved_runs.put(run)
        self._add_machine(run).resume()

    def _affected(self, name: str, role: CheckRole) -> list[str]:
        source = self.station.instruments[name].checks.source_for(role) or name
        return [name] if source == MANUAL else self._fed_by(source)

    def _fed_by(self, source: str) -> list[str]:
        return [
            name
            for name, instrument in self.station.instruments.items()
            if source in (name, instrument.checks.source, instrument.checks.calibration_source)
        ]

    def _describe_busy(self, run: CheckRun) -> str:
        utc_offset = self.station.utc_offset
        started = f"{run.who} started a check of {run.instrument} at {format_to_second(run.started, utc_offset)}"
        if run.stuck or run.prompt or run.ends is None:
            return f"{started}. It is waiting: {run.stuck or run.prompt}"
        return f"{started}. It ends at about {format_to_second(run.ends, utc_offset)}: wait, or abort it."


def _join_or_append(runs: list[CheckRun], new: CheckRun) -> None:
    """Add a return to sample to `runs`. Two that reach one instrument become one, with the sources of both."""
    for run in runs:
        if set(run.affected) & set(new.affected):
            run.affected += [name for name in new.affected if name not in run.affected]
            if new.source not in (run.source, *run.further_sources):
                run.further_sources.append(new.source)
            return
    runs.append(new)
