"""The states that an analyzer can be in, each with what it does to which readings.

A model only maps its bits, words and queries onto these names, so a state has the same effect over every protocol.
An alarm on a concentration is mapped onto none: high air is valid air. A Thermo's general alarm includes those alarms,
which is why its models make it a mere warning.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from aqdaq_drivers.base import Condition, Mode, Sample, Value


class State(NamedTuple):
    """What a state means. One with no `mode` that is no fault leaves the readings valid, with a warning."""

    meaning: str
    #: The mode that it puts the analyzer in. No reading is then ambient air.
    mode: Mode | None = None
    is_fault: bool = False
    #: The readings that stay valid in spite of the fault.
    spares: frozenset[str] = frozenset()


STATES: Mapping[str, State] = {
    "zero": State("Zero air is flowing", Mode.ZERO),
    "span": State("Span gas is flowing", Mode.SPAN),
    "test-gas": State("Another test gas is flowing, such as a low span or an ozonator level", Mode.SPAN),
    "purge": State("The gas path is being purged", Mode.MAINTENANCE),
    "maintenance": State("Service mode, standby, or a calibration at the front panel", Mode.MAINTENANCE),
    "unknown-mode": State("It is not sampling, and its mode is none that the model knows", Mode.MAINTENANCE),
    "recovery": State("Its own hold-off after a test gas", Mode.RECOVERY),
    "warming-up": State("It is not yet warm after being switched on", is_fault=True),
    "no-sample-flow": State("Too little air flows through it", is_fault=True),
    "no-vacuum": State("The pressure in its reaction cell is too high", is_fault=True),
    "no-ozone": State("Its ozone generator is off, or gets too little air", is_fault=True),
    "detector-off": State("Its detector is off, or cannot be read", is_fault=True),
    "lamp-failed": State("Its lamp or infrared source has failed", is_fault=True),
    "converter-cold": State("Its NO2 converter is not at temperature", is_fault=True, spares=frozenset({"no"})),
    "no-titration": State(
        "It measures NO2 directly, and lacks the ozone to turn NO into NO2", is_fault=True, spares=frozenset({"no2"})
    ),
    "no-only": State("It is set to measure NO alone", is_fault=True, spares=frozenset({"no"})),
    "nox-only": State("It is set to measure NOx alone", is_fault=True, spares=frozenset({"nox"})),
    "fault": State("Anything else that spoils the measurement", is_fault=True),
    "warning": State("Anything that needs attention and leaves the measurement usable"),
}

# A test gas in the cell matters most: it is what a return to sample has to see gone.
_MODES_BY_PRIORITY = (Mode.ZERO, Mode.SPAN, Mode.MAINTENANCE, Mode.RECOVERY)


def sample_of(values: Mapping[str, Value], conditions: Iterable[Condition], mode: Mode | None = None) -> Sample:
    """Make a sample, with the mode, faults and warnings that follow from `conditions`.

    Args:
        values: The readings.
        conditions: What the instrument reports, each mapped onto one of `STATES`.
        mode: The mode if no condition sets one: sample if the instrument could have reported another, or else None.
    """
    sample = Sample(values, mode)
    raised = tuple(conditions)
    return with_conditions(sample, raised) if raised else sample


def with_conditions(sample: Sample, conditions: Iterable[Condition]) -> Sample:
    """Return `sample` with these conditions in place of its own, and the status that follows from them."""
    raised = _without_explained_mode(tuple(dict.fromkeys(conditions)))
    modes = set()
    faults = []
    warnings = []
    spared_by_fault = []
    for condition in raised:
        state = STATES[condition.state]
        if state.mode:
            modes.add(state.mode)
        elif state.is_fault:
            faults.append(condition.name)
            spared_by_fault.append(state.spares)
        else:
            warnings.append(condition.name)
    return replace(
        sample,
        mode=next((mode for mode in _MODES_BY_PRIORITY if mode in modes), sample.mode),
        faults=tuple(faults),
        warnings=tuple(warnings),
        spared=frozenset.intersection(*spared_by_fault) if spared_by_fault else frozenset(),
        conditions=raised,
    )


def describe_effect(name: str) -> str:
    """Say what the state `name` does to the readings, for `probe` and the manual."""
    state = STATES[name]
    if state.mode:
        return f"excluded, flagged {state.mode}"
    if state.spares:
        return f"invalid, except {', '.join(sorted(state.spares))}"
    return "invalid" if state.is_fault else "valid, flagged warning"


def _without_explained_mode(conditions: tuple[Condition, ...]) -> tuple[Condition, ...]:
    """Drop "unknown-mode" if another condition says what the mode is."""
    known = tuple(condition for condition in conditions if condition.state != "unknown-mode")
    if any(STATES[condition.state].mode for condition in known):
        return known
    return conditions
