"""One check as it runs: its plan, what the analyzer answers to each gas, and the records that come of it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Literal

import numpy as np

from aqdaq.acquisition.recorder import Frame
from aqdaq.config.instruments import Checks
from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.metrology.response_time import step_response
from aqdaq.metrology.verdict import window_defect
from aqdaq.store.records import Check, Level
from aqdaq.timebase import SECOND
from aqdaq_drivers.base import Mode

CheckKind = Literal["zero-span", "multipoint", "titration"]
Phase = Literal["connect", "settle", "average", "return", "recovery", "done"]

#: A titration that takes away less NO than this share of the span gas says too little about the converter.
LEAST_TITRATION = 0.1


def gases_of(checks: Checks, kind: CheckKind) -> list[str]:
    """Every kind has zero and span, so every kind also serves as a zero/span check."""
    if kind == "zero-span":
        return ["zero", *([checks.qc] if checks.qc else []), "span"]
    if kind == "multipoint" and checks.multipoint:
        return ["zero", *checks.multipoint, "span"]
    if kind == "titration" and checks.titration:
        return ["zero", "span", checks.titration]
    raise InputError(f"no gas is set for a {kind} check. Name it as `{kind}` in the instrument's `checks` table.")


@dataclass(frozen=True)
class Step:
    """A gas that was let in at `switched`, and averaged over `[start, end)`."""

    gas: str
    switched: int
    start: int
    end: int


@dataclass
class CheckRun:
    """`source` selects the gas, and `affected` are the instruments that it reaches."""

    instrument: str
    kind: CheckKind
    source: str
    affected: list[str]
    who: str
    started: int
    gases: list[str]
    #: Milliseconds.
    recover: int
    phase: Phase = "settle"
    gas: str = "zero"
    phase_ends: int | None = None
    ends: int | None = None
    #: What the operator is asked to do, while that is waited for.
    prompt: str | None = None
    #: Why the analyzer is not yet back in sample.
    stuck: str | None = None
    interruption: str | None = None
    #: Until the last window has closed, these are what is stored should the daemon die.
    records: list[Check] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    trace: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    #: The gases that the analyzer has said it was taking. Not every one tells.
    reported: set[str] = field(default_factory=set)
    confirmed: asyncio.Event = field(default_factory=asyncio.Event)
    sampling: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_measuring(self) -> bool:
        return self.phase in ("connect", "settle", "average")

    def hear(self, frame: Frame, time: int, mode: Mode | None) -> None:
        """Keeps an analyzer's responses, but for those that it gave after leaving the gas, as by a reboot."""
        if self.stuck or (self.prompt and self.phase == "return"):
            return
        if self.source == self.instrument and self.gas in ("zero", "span"):
            if mode == self.gas:
                self.reported.add(self.gas)
            elif self.gas in self.reported:
                return
        for channel, value, flags in frame.each():
            if not flags & Flag.INVALID:
                self.trace.setdefault(channel, []).append((time, value))

    def responses(self, channel: str, start: int, end: int) -> list[float]:
        return [value for time, value in self.trace.get(channel, ()) if start <= time < end]


def blank_records(run: CheckRun, station: Station) -> list[Check]:
    """One for each channel of the instrument that has a span gas."""
    return [
        Check(
            time=run.started,
            channel=name,
            zero=None,
            span=None,
            zero_gas=settings.zero.gas(),
            span_gas=settings.span.gas(),
            tolerance=settings.tolerance_at(settings.span.value),
            who=run.who,
            instrument=run.instrument,
            started=run.started,
            interruption="the daemon stopped without warning",
        )
        for name in station.channels_of(run.instrument)
        if (settings := station.settings[name]).span
    ]


def conclude(run: CheckRun, station: Station, now: int) -> list[Check]:
    """The records of a run whose windows have closed, or that was interrupted."""
    time = now if run.interruption else run.steps[-1].end
    records = [_conclude_channel(run, station, replace(blank, time=time)) for blank in run.records]
    if run.kind == "titration" and not run.interruption:
        return _with_converter_efficiency(records, station)
    return records


def _conclude_channel(run: CheckRun, station: Station, check: Check) -> Check:
    poll, name = station.instruments[run.instrument].poll, check.channel
    windows = {step.gas: run.responses(name, step.start, step.end) for step in run.steps}
    means = {gas: fmean(responses) for gas, responses in windows.items() if responses}
    limits = {
        "zero": check.tolerance.zero,
        "span": check.tolerance.slope * (check.span_gas.value - check.zero_gas.value),
    }
    defects = {
        step.gas: window_defect(
            step.gas, windows[step.gas], (step.end - step.start) // poll, limits.get(step.gas, limits["span"])
        )
        for step in run.steps
    }
    references = station.channels[name].levels | {"zero": check.zero_gas.value, "span": check.span_gas.value}
    purpose: Literal["qc", "multipoint", "titration"] = "qc" if run.kind == "zero-span" else run.kind
    # A further level that cannot be trusted is left out, and does not spoil the zero and the span.
    levels = tuple(
        Level(gas, purpose, references.get(gas), tuple(responses))
        for gas, responses in windows.items()
        if (purpose == "multipoint" or gas not in limits) and not defects[gas]
    )
    check = replace(check, zero=means.get("zero"), span=means.get("span"), levels=levels, interruption=run.interruption)
    if run.interruption:
        return check
    before, span = next(pair for pair in zip(run.steps, run.steps[1:], strict=False) if pair[1].gas == "span")
    rise = _response(run.trace.get(name, ()), span.switched, span.end, means.get(before.gas), check.span)
    return replace(check, defect=defects["zero"] or defects["span"], response_up=rise)


def with_response_down(run: CheckRun, check: Check, switched: int, now: int) -> Check:
    """Adds the fall from the last gas to the air, whose level is taken from the last quarter of the recovery."""
    last = run.steps[-1]
    gas, air = (
        run.responses(check.channel, *window) for window in ((last.start, last.end), (now - (now - switched) // 4, now))
    )
    if not check.usable or not gas or not air or fmean(air) > fmean(gas) / 2:
        return check
    return replace(check, response_down=_response(run.trace[check.channel], switched, now, fmean(gas), fmean(air)))


def _response(
    trace: Sequence[tuple[int, float]], start: int, end: int, old: float | None, new: float | None
) -> float | None:
    points = np.array([((time - start) / SECOND, value) for time, value in trace if start <= time < end])
    if old is None or new is None or old == new or len(points) < 3:
        return None
    step = step_response(points[:, 0], points[:, 1], old, new)
    return step.total if step else None


def _with_converter_efficiency(records: list[Check], station: Station) -> list[Check]:
    """E = 1 − (drop in NOx) / (drop in NO), each drop scaled by this check's own slope. It goes on the NOx record."""
    drops: dict[str | None, float] = {}
    for check in records:
        settings = station.settings[check.channel]
        if settings.gas in ("NO", "NOx") and check.usable and check.levels:
            drop = (check.point.span - fmean(check.levels[0].responses)) / check.point.b1
            if settings.gas == "NOx" or drop >= LEAST_TITRATION * check.span_gas.value:
                drops[settings.gas] = drop * settings.factor_to("ppb")
    if len(drops) < 2:
        return records
    efficiency = 1 - drops["NOx"] / drops["NO"]
    return [
        replace(check, converter_efficiency=efficiency) if station.settings[check.channel].gas == "NOx" else check
        for check in records
    ]
