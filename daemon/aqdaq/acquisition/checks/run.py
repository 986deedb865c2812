"""One check as it runs: its gases, its progress, and the analyzer's responses so far."""

import asyncio
from dataclasses import dataclass, field
from typing import Literal

from aqdaq.acquisition.polling.recorder import Frame
from aqdaq.config.instruments import Checks
from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.formatting import unit_sign
from aqdaq.metrology.verdict import CheckRole
from aqdaq.store.records import Check
from aqdaq_drivers.base import Mode

CheckKind = Literal["zero-span", "zero-only", "multipoint", "titration"]
#: What a run is doing, in the words of the API and the state file. Each gas has its own first three.
Phase = Literal["connect", "settle", "average", "return", "recovery", "done"]


def default_role(checks: Checks, kind: CheckKind) -> CheckRole:
    """Return the role of a check that names none. Multipoint and titration gases come from the calibration source."""
    if kind in ("multipoint", "titration") and checks.calibration_source:
        return "calibration"
    return checks.role


def gases_of(checks: Checks, kind: CheckKind, role: CheckRole) -> list[str]:
    """Return the gases of a check, in order. All kinds but zero-only also serve as a zero/span check.

    Raises:
        InputError: The instrument's `checks` table has no gas for this kind and role.
    """
    if kind == "zero-only":
        return ["zero"]
    if kind == "zero-span":
        if checks.qc and checks.further_gases_for(role):
            return ["zero", checks.qc, "span"]
        return ["zero", "span"]
    if role == "monitor" and checks.calibration_source:
        raise InputError(f"the gases of a {kind} check come from the `calibration_source`. Run it as a calibration.")
    if kind == "multipoint" and checks.multipoint:
        return ["zero", *checks.multipoint, "span"]
    if kind == "titration" and checks.titration:
        return ["zero", "span", checks.titration]
    raise InputError(f"no gas is set for a {kind} check. Name it as `{kind}` in the instrument's `checks` table.")


@dataclass(frozen=True)
class CheckStep:
    """A gas that was let in at `switched`, and averaged over `[start, end)`."""

    gas: str
    switched: int
    start: int
    end: int


@dataclass
class CheckRun:
    """The plan and the progress of one check. Times are in milliseconds since 1970 UTC."""

    instrument: str
    kind: CheckKind
    #: The instrument that selects the gas, or `MANUAL`.
    source: str
    #: The instruments that the gas reaches.
    affected: list[str]
    who: str
    started: int
    gases: list[str]
    recover_ms: int
    role: CheckRole = "calibration"
    #: The id of the portable cylinder that gives the span gas, in place of the analyzer's usual one.
    cylinder: str | None = None
    #: "as-found" or "as-left", if it is part of a visit.
    occasion: str = ""
    #: Not a check: its one gas flows for this long, so that an operator can adjust the analyzer. It has no records.
    hold_ms: int | None = None
    #: Other instruments that may have been left on gas, and must also confirm that they are back in sample.
    further_sources: list[str] = field(default_factory=list)
    phase: Phase = "settle"
    gas: str = "zero"
    #: When the phase and the whole run are expected to end. None where that is not known.
    phase_ends: int | None = None
    ends: int | None = None
    #: When the recovery ends on the monotonic clock, which runs on while the daemon restarts.
    recovery_ends_monotonic_ms: int | None = None
    #: What the operator is asked to do, while that is waited for.
    prompt: str | None = None
    #: Why the analyzer is not yet back in sample.
    stuck: str | None = None
    #: Why it was cut short.
    interruption: str | None = None
    #: Whether an error cut it short, and not a person or its time.
    has_failed: bool = False
    #: Whether it ended before any gas was selected, and so did not select sample either.
    gave_no_gas: bool = False
    #: One for each channel. Until the last window has closed, these are what is stored should the daemon die.
    records: list[Check] = field(default_factory=list)
    #: The gases whose windows have closed.
    steps: list[CheckStep] = field(default_factory=list)
    #: The time and value of each valid reading, by channel.
    trace: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    #: The gases that the analyzer has said it was taking. Not every model reports its mode.
    reported_gases: set[str] = field(default_factory=set)
    operator_confirmed: asyncio.Event = field(default_factory=asyncio.Event)
    back_in_sample: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_measuring(self) -> bool:
        """Whether a window is still to close."""
        return self.phase in ("connect", "settle", "average")

    def describe_gas(self, gas: str, station: Station) -> str:
        """Name a gas with its id and values, as in "span gas (cylinder-7: NO 400 ppb, NOx 402 ppb)"."""
        values_by_id: dict[str | None, list[str]] = {}
        for check in self.records:
            channel = station.channels.get(check.channel)
            if channel is None or (check.zero_only and gas != "zero"):
                continue
            reference = {"zero": check.zero_gas, "span": check.span_gas}.get(gas)
            value = reference.value if reference else channel.levels.get(gas)
            if value is not None:
                text = f"{channel.gas or check.channel} {value:g} {unit_sign(channel.unit)}"
                values_by_id.setdefault(reference.id if reference else None, []).append(text)
        parts = []
        for gas_id, values in values_by_id.items():
            prefix = f"{gas_id}: " if gas_id else ""
            parts.append(prefix + ", ".join(values))
        return f"{gas} gas ({'; '.join(parts)})" if parts else f"{gas} gas"

    def enter_phase(self, phase: Phase, until: int | None = None) -> None:
        """Begin a phase that is expected to end at `until`."""
        self.phase = phase
        self.phase_ends = until

    def add_frame(self, frame: Frame, time: int, mode: Mode | None) -> None:
        """Keep the analyzer's responses, unless its `mode` shows that it has left the gas, as after a reboot."""
        if self.stuck or (self.prompt and self.phase == "return"):
            return
        if self.source == self.instrument and self.gas in ("zero", "span"):
            if mode == self.gas:
                self.reported_gases.add(self.gas)
            elif self.gas in self.reported_gases:
                return
        self.add_responses(frame, time)

    def add_responses(self, frame: Frame, time: int) -> None:
        """Keep the valid readings of a frame."""
        for channel, value, flags in frame.readings():
            if not flags & Flag.INVALID:
                self.trace.setdefault(channel, []).append((time, value))

    def responses(self, channel: str, start: int, end: int) -> list[float]:
        """Return the values that a channel read in `[start, end)`."""
        return [value for time, value in self.trace.get(channel, ()) if start <= time < end]
