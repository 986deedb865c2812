"""Records a zero/span that an analyzer or its calibrator runs by its own timer. No command is sent."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from aqdaq.acquisition.checks import results
from aqdaq.acquisition.checks.run import CheckRun, CheckStep
from aqdaq.acquisition.checks.sequencer import Sequencer
from aqdaq.acquisition.polling.instrument import AcquisitionContext, LiveInstrument
from aqdaq.acquisition.polling.recorder import Frame
from aqdaq.flags import Flag
from aqdaq.store.records import Check, with_verdict
from aqdaq.timebase import format_duration
from aqdaq_drivers.base import Mode

#: The `who` of such a check.
OWN_TIMER = "own timer"
#: A low span or an ozonator level. Its concentration is not known, so it is not recorded.
_OTHER_GAS = "test-gas"


@dataclass
class _GasPeriod:
    """A time in which the source reported one gas, with the analyzer's latest frames and their times."""

    gas: str
    first_seen: int
    last_seen: int
    frames: deque[tuple[int, Frame]] = field(default_factory=deque)


@dataclass
class _Sequence:
    """The gases of one run of the timer. If a gas comes twice, its later period is kept."""

    started: int
    periods: dict[str, _GasPeriod] = field(default_factory=dict)
    current: _GasPeriod | None = None


class TimedChecks:
    """Watches each instrument whose checks have `own_timer`, and stores a check for each sequence of gases.

    The end of a gas is known only once it has passed. So the window is the last `average` in which it was reported.
    """

    def __init__(
        self, instruments: Mapping[str, LiveInstrument], sequencer: Sequencer, context: AcquisitionContext
    ) -> None:
        self._instruments = instruments
        self._sequencer = sequencer
        self._context = context
        self._sequences: dict[str, _Sequence] = {}
        #: The instruments that were last seen sampling and left alone. Only their next gas starts a sequence.
        self._ready: set[str] = set()

    def discard(self, names: Iterable[str]) -> None:
        """Drop what has been seen of these instruments' sequences, and wait for their next ones."""
        for name in names:
            self._sequences.pop(name, None)
            self._ready.discard(name)

    def observe(self, instrument: LiveInstrument, frame: Frame) -> None:
        """Take a frame of the instrument's channels, and store the check if this ends one."""
        checks = instrument.config.checks
        if not checks.own_timer:
            return
        name = instrument.name
        source = self._instruments.get(checks.source or name)
        if source is None or self._is_in_other_hands(instrument, source):
            self.discard([name])
            return
        # A stream's own times are on its own clock, so its readings are placed by their arrival.
        time = self._context.clock.now() if instrument.driver.streams else frame.time
        gas = _gas_of(source)
        if gas is None:
            self._note_no_gas(instrument, source, time)
        elif name in self._ready:
            reported = time if source is instrument else min(source.last_reply or time, time)
            self._note_gas(instrument, gas, reported, time, frame)

    def _is_in_other_hands(self, instrument: LiveInstrument, source: LiveInstrument) -> bool:
        """Tell whether any gas that flows now is that of an operator, or of one of aqdaq's own checks."""
        if (instrument.mode_log_flags | source.mode_log_flags) & Flag.MAINTENANCE:
            return True
        return self._sequencer.conflicting_run(instrument.name) is not None

    def _note_gas(self, instrument: LiveInstrument, gas: str, reported: int, time: int, frame: Frame) -> None:
        sequence = self._sequences.setdefault(instrument.name, _Sequence(started=reported))
        if sequence.current is None or sequence.current.gas != gas:
            sequence.current = _GasPeriod(gas, first_seen=reported, last_seen=reported)
            sequence.periods[gas] = sequence.current
        period = sequence.current
        period.last_seen = reported
        period.frames.append((time, frame))
        while period.frames[0][0] < reported - instrument.config.checks.average:
            period.frames.popleft()

    def _note_no_gas(self, instrument: LiveInstrument, source: LiveInstrument, time: int) -> None:
        name = instrument.name
        if source.online:
            self._ready.add(name)
        sequence = self._sequences.get(name)
        if sequence is None:
            return
        sequence.current = None
        last_seen = max(period.last_seen for period in sequence.periods.values())
        # There may be a pause between the zero and the span.
        if time - last_seen <= instrument.config.checks.recover + source.config.poll:
            return
        del self._sequences[name]
        for check in _judge(sequence, instrument, source):
            results.log_result(self._context.logbook, check, OWN_TIMER)
            self._context.spool.add(check)


def _gas_of(source: LiveInstrument) -> str | None:
    """Return the test gas that the source reports, or None for none."""
    if not source.online or source.mode not in (Mode.ZERO, Mode.SPAN):
        return None
    if any(condition.state == _OTHER_GAS for condition in source.conditions):
        return _OTHER_GAS
    return str(source.mode)


def _judge(sequence: _Sequence, instrument: LiveInstrument, source: LiveInstrument) -> list[Check]:
    """Make the record of each channel. A sequence with neither zero nor span gas has none."""
    checks = instrument.config.checks
    periods = [sequence.periods[gas] for gas in ("zero", "span") if gas in sequence.periods]
    if not periods:
        return []
    run = CheckRun(
        instrument=instrument.name,
        kind="zero-span" if "span" in sequence.periods else "zero-only",
        source=source.name,
        affected=[instrument.name],
        who=OWN_TIMER,
        started=sequence.started,
        gases=[period.gas for period in periods],
        recover_ms=checks.recover,
        role=checks.role,
        interruption=_why_unusable(periods, instrument, source),
    )
    for period in periods:
        # The window takes in the reading at `last_seen`.
        end = period.last_seen + 1
        run.steps.append(CheckStep(period.gas, period.first_seen, end - checks.average, end))
        for time, frame in period.frames:
            run.add_responses(frame, time)
    run.records = results.blank_records(run, instrument.station, instrument.context.equipment.cylinders)
    ended = max(period.last_seen for period in periods)
    concluded = results.conclude(run, instrument.station, ended)
    # The moment of each switch is not known well enough for a response time.
    return [with_verdict(replace(check, time=ended, response_up=None)) for check in concluded]


def _why_unusable(periods: list[_GasPeriod], instrument: LiveInstrument, source: LiveInstrument) -> str | None:
    if periods[0].gas != "zero":
        return "the timer gave span gas and no zero gas"
    checks = instrument.config.checks
    needed_ms = checks.settle + checks.average
    # Each end of a period is seen only at the next poll of both instruments.
    unseen_ms = 2 * max(source.config.poll, instrument.config.poll)
    for period in periods:
        seen_ms = period.last_seen - period.first_seen
        if seen_ms + unseen_ms < needed_ms:
            return (
                f"the timer gave {period.gas} gas for {format_duration(seen_ms)}, and `settle` and `average` need"
                f" {format_duration(needed_ms)}. Lengthen its steps, or shorten those"
            )
    return None
