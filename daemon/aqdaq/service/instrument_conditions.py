"""The alarm conditions of a running instrument and its check."""

from collections.abc import Iterator

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.polling.instrument import LiveInstrument
from aqdaq.acquisition.polling.mode_log import CHECK_FLAGS
from aqdaq.acquisition.visits.visit import WAITING_STEPS, Visit
from aqdaq.acquisition.visits.wording import NOUNS
from aqdaq.alarms.state import Condition
from aqdaq.flags import Flag
from aqdaq_drivers import Mode
from aqdaq_drivers.values import FOREIGN_FRAMES

_MAINTENANCE = int(Flag.MAINTENANCE)


def maintenance_conditions(instrument: LiveInstrument, now: int) -> Iterator[Condition]:
    """Yield `maintenance-left-on` while an operator or the analyzer itself says that it is being serviced."""
    name = instrument.name
    if instrument.mode_log_flags & _MAINTENANCE:
        since = instrument.context.mode_log.since(name, _MAINTENANCE) or now
        text = "It is marked as in maintenance, so its readings are not valid."
        yield Condition.active("maintenance-left-on", name, text, active_for_ms=now - since)
    elif instrument.mode == Mode.MAINTENANCE:
        text = "It says that it is in service mode, so its readings are not valid."
        yield Condition.active("maintenance-left-on", name, text)
    elif instrument.online is None and instrument.channels.names:
        yield Condition.unknown("maintenance-left-on", name)


def offline_conditions(instrument: LiveInstrument) -> Iterator[Condition]:
    """Yield `instrument-silent` while it does not answer, unless it is in maintenance."""
    is_polled = instrument.channels.names or instrument.diagnostics.names
    # `online` is None until the first polls have shown whether it answers.
    if instrument.online is False and not instrument.mode_log_flags & _MAINTENANCE:
        yield Condition.active("instrument-silent", instrument.name, f"It does not answer: {instrument.error}.")
    elif not instrument.online and is_polled:
        yield Condition.unknown("instrument-silent", instrument.name)


def reported_conditions(instrument: LiveInstrument) -> Iterator[Condition]:
    """Yield what the instrument says about itself: its faults, its warnings and its mode."""
    name = instrument.name
    if not instrument.online or instrument.mode_log_flags & _MAINTENANCE:
        for kind in ("instrument-fault", "instrument-warning", "foreign-frames", "stuck-in-own-check"):
            yield Condition.unknown(kind, name)
        return
    if FOREIGN_FRAMES in instrument.faults:
        text = "Replies come on its line that nobody here asked for, so its readings are not valid."
        yield Condition.active("foreign-frames", name, text)
    if faults := [fault for fault in instrument.faults if fault != FOREIGN_FRAMES]:
        text = f"It reports {', '.join(faults)}, so its readings are not valid"
        if spared := [reading for reading in instrument.channels.names if reading in instrument.spared]:
            text += f", except {', '.join(spared)}"
        yield Condition.active("instrument-fault", name, f"{text}.")
    if instrument.warnings:
        yield Condition.active("instrument-warning", name, f"It warns of {', '.join(instrument.warnings)}.")
    if instrument.mode in (Mode.ZERO, Mode.SPAN, Mode.RECOVERY):
        if instrument.mode_log_flags & CHECK_FLAGS:
            yield Condition.unknown("stuck-in-own-check", name)
        else:
            text = f"It stays in {instrument.mode} mode with no check running, so its readings are not valid."
            yield Condition.active("stuck-in-own-check", name, text)


def visit_conditions(visit: Visit, now: int) -> Iterator[Condition]:
    """Yield `visit-unfinished` while a routine waits for its technician."""
    if visit.step not in WAITING_STEPS:
        return
    text = f"The {NOUNS[visit.kind]} that {visit.who} started is unfinished."
    if visit.is_at_work:
        text += " The analyzer is in maintenance, so its readings are not valid."
    elif visit.adjusted is not None:
        text += " No as-left check has passed."
    yield Condition.active("visit-unfinished", visit.instrument, text, active_for_ms=now - visit.since)


def running_check_conditions(run: CheckRun) -> Iterator[Condition]:
    """Yield the conditions of a check that cannot return to sample, or that waits for an operator."""
    if run.stuck:
        yield Condition.active(
            "stuck-after-check", run.instrument, f"{run.stuck}. Its readings are not valid until then."
        )
    elif run.phase == "return":
        yield Condition.unknown("stuck-after-check", run.instrument)
    if run.prompt:
        yield Condition.active(
            "check-waiting", run.instrument, f"The check by {run.who} waits for an operator. {run.prompt}"
        )
