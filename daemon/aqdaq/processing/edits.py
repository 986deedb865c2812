"""Annotating, amending checks and recomputing; and `AnyEdit`, which is any edit at all."""

from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field

from aqdaq.config.channels import ChannelSettings, Reference
from aqdaq.config.section import Number
from aqdaq.config.station import Station
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.flags import NOT_COUNTED
from aqdaq.metrology.correction import Gas
from aqdaq.processing import rebuild
from aqdaq.processing.corrected import sources
from aqdaq.processing.edit import Edit, Outcome, Reason, Time, describe_range, outcome
from aqdaq.processing.imports import ImportChecks, ImportReadings, WithdrawImport
from aqdaq.processing.marks import annotate_readings, rulings
from aqdaq.processing.settings import apply_to_past
from aqdaq.store.records import AnnotationKind, Check
from aqdaq.store.transaction import Transaction
from aqdaq.timebase import EARLIEST, HOUR, LATEST, MINUTE, SECOND, ceil_to, floor_to, format_time

__all__ = ["AmendCheck", "Annotate", "AnyEdit", "ImportChecks", "ImportReadings", "Recompute", "WithdrawImport"]


def annotate(tx: Transaction, channel: str, start: int, end: int, kind: AnnotationKind, reason: str) -> None:
    """Stores an annotation, and rebuilds what it touches."""
    tx.add_annotation(channel, start, end, kind, reason)
    when = f"at {format_time(start, tx.utc_offset)}" if start == end else describe_range(start, end, tx.utc_offset)
    tx.log("annotation", channel, f"{kind} {when}: {reason}")
    if kind == "adjusted":
        rebuild.after_checks(tx, channel, start, start)
    elif kind != "note":
        rebuild.from_readings(tx, channel, list(tx.reading_windows([channel], start - 2 * HOUR, end)))
        rebuild.from_minutes(tx, channel, start, end)
    tx.touch_months_from(start, end + 1)


class Annotate(Edit):
    """A range with no start begins at the beginning, and one with no end ends now. An adjustment is at its start."""

    edit: Literal["annotate"] = "annotate"
    channel: str
    start: Time | None = None
    end: Time | None = None
    kind: AnnotationKind
    reason: Reason

    @property
    def why(self) -> str:
        return f"{self.channel} annotated as {self.kind}: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        start, end = self._range(tx.now)
        derived_from = sorted(sources(tx, self.channel, start, end + 1) - {self.channel})
        if derived_from and self.kind == "adjusted":
            raise InputError(f"{self.channel} is derived, and has no checks. Annotate {' and '.join(derived_from)}.")
        annotate(tx, self.channel, start, end, self.kind, self.reason)
        if self.kind not in ("invalid", "valid"):
            return outcome(tx)
        return outcome(tx, *self._let_in(tx, start, end), *self._limits(tx, start, derived_from))

    def _let_in(self, tx: Transaction, start: int, end: int) -> list[str]:
        """Whoever only meant to lift a suspicion must hear of what else now counts."""
        count, annotations = 0, rulings(tx.annotations(self.channel), start, end)
        for window in tx.reading_windows([self.channel], start, end) if self.kind == "valid" else ():
            stored = tx.readings([self.channel], *window)[self.channel]
            counts = annotate_readings(stored, annotations)["flags"] & NOT_COUNTED == 0
            count += int((counts & (stored["flags"] & NOT_COUNTED != 0)).sum())
        warning = (
            f"{count} readings flagged for a fault or maintenance now count. Mark them invalid if they should not."
        )
        return [warning] if count else []

    def _range(self, now: int) -> tuple[int, int]:
        if self.kind in ("note", "adjusted"):
            start = next(time for time in (self.start, self.end, now) if time is not None)
            end = start if self.end is None else self.end
            if end >= start:
                return start, end
        elif self.start is None and self.end is None:
            raise InputError(f"say which time is {self.kind}: give its start, its end or both.")
        elif (start := EARLIEST if self.start is None else self.start) < (end := now if self.end is None else self.end):
            return start, end
        raise InputError("the range ends before it starts, or is empty. Its end is exclusive: give a later one.")

    def _limits(self, tx: Transaction, start: int, derived_from: list[str]) -> list[str]:
        if self.kind == "valid" and derived_from:
            return [f"What does not count on {' or '.join(derived_from)} stays out: annotate those to let it in."]
        if start < (retired := tx.find(self.channel).retired_before):
            return [
                f"The raw readings before {format_time(retired, tx.utc_offset)} are retired. There, whole minutes are"
                " marked, and what was left out before they were retired cannot be brought back."
            ]
        return []


class AmendCheck(Edit):
    """`subject` is an instrument, or a channel whose checks were imported. `time` need only be right to the minute."""

    edit: Literal["amend-check"] = "amend-check"
    subject: str
    time: Time
    decision: Literal["void", "accept"] | None = None
    span_reference: Number | None = None
    zero_reference: Number | None = None
    channels: Annotated[list[str], Field(max_length=1000)] = []
    reason: Reason

    @property
    def why(self) -> str:
        return f"check of {self.subject} amended: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        if self.decision is None and self.span_reference is None and self.zero_reference is None:
            raise InputError("say what to do with the check: void it, accept it, or give it another reference.")
        checks = self._find(tx, station)
        if self.span_reference is not None and len({check.span_gas.value for check in checks}) > 1:
            names = ", ".join(f"{check.channel} ({check.span_gas.value:g})" for check in checks)
            raise InputError(f"the check has several span references: {names}. Name the channel to amend.")
        amended = [self._amended(check, tx.settings(check.channel, check.time)) for check in checks]
        for old, new in zip(checks, amended, strict=True):
            tx.put_check(new)
            tx.log("check-amended", new.channel, f"{_changes(old, new, tx.utc_offset)}: {self.reason}")
        for check in amended:
            rebuild.after_checks(tx, check.channel, check.time, check.time + 1)
        return outcome(
            tx,
            *(f"{new.channel}: {_changes(old, new, tx.utc_offset)}" for old, new in zip(checks, amended, strict=True)),
        )

    def _find(self, tx: Transaction, station: Station) -> list[Check]:
        if self.subject in station.instruments:
            names = list(station.channels_of(self.subject))
        elif self.subject in tx.series:
            names = [self.subject]
        else:
            raise UnknownNameError("instrument or channel", self.subject, [*station.instruments, *tx.names()])
        for name in set(self.channels) - set(names):
            raise UnknownNameError(f"channel of {self.subject} called", name, names)
        checks = [check for name in self.channels or names for check in tx.checks(name)]
        if not checks:
            raise InputError(f"{self.subject} has no checks. `aqdaq export checks` lists them all.")
        # The time as given, to whichever precision fits: the millisecond, the second or the minute.
        for precision in (1, SECOND, MINUTE):
            times = {check.time for check in checks if floor_to(check.time, precision) == self.time}
            if len(times) == 1:
                return [check for check in checks if check.time in times]
        nearest = min((check.time for check in checks), key=lambda time: abs(time - self.time))
        raise InputError(
            f"{self.subject} has no single check at {format_time(self.time, tx.utc_offset)}."
            f" The nearest is at {format_time(nearest, tx.utc_offset)}."
        )

    def _amended(self, check: Check, settings: ChannelSettings) -> Check:
        zero_gas, span_gas = (
            _revalued(check.zero_gas, self.zero_reference),
            _revalued(check.span_gas, self.span_reference),
        )
        if span_gas.value <= max(zero_gas.value, 0):
            raise InputError(f"the span reference must be above the zero reference, {zero_gas.value:g}, and above 0.")
        tolerance = check.tolerance if span_gas == check.span_gas else settings.tolerance_at(span_gas.value)
        decision = self.decision or check.decision
        new = replace(check, zero_gas=zero_gas, span_gas=span_gas, tolerance=tolerance, decision=decision)
        if decision == "accept" and (new.zero is None or new.span is None or new.span <= new.zero):
            raise InputError(
                f"the check of {check.channel} gives no line to correct by: it needs a zero response, and a span"
                " response above that. It can only be voided."
            )
        return new


def _revalued(gas: Gas, value: float | None) -> Gas:
    """The gas with another value, and an uncertainty that keeps its share of it."""
    if value is None:
        return gas
    return replace(gas, value=value, u=gas.u * abs(value / gas.value) if gas.u and gas.value and value else gas.u)


def _changes(old: Check, new: Check, offset: int) -> str:
    parts = [{"void": "voided", "accept": "accepted"}[new.decision]] if new.decision else []
    for gas, was, now in (("zero", old.zero_gas, new.zero_gas), ("span", old.span_gas, new.span_gas)):
        if was.value != now.value:
            parts.append(f"{gas} reference {was.value:g} changed to {now.value:g}")
    parts.append(f"verdict {new.verdict}, {'used' if new.usable else 'not used'}")
    return f"check of {format_time(new.time, offset)} {', '.join(parts)}"


class Recompute(Edit):
    """Applies today's settings to the past, and derives it again from the raw readings."""

    edit: Literal["recompute"] = "recompute"
    start: Time = EARLIEST
    end: Time = LATEST
    reason: Reason = "today's settings applied"

    @property
    def why(self) -> str:
        return f"recomputed: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        if self.start >= self.end:
            raise InputError("the range ends before it starts, or is empty. Its end is exclusive: give a later one.")
        start, end = floor_to(self.start, HOUR, tx.utc_offset), ceil_to(self.end, HOUR, tx.utc_offset)
        today = [name for name, series in tx.series.items() if series.position is not None]
        resettled = [name for name in today if apply_to_past(tx, name, start, end)]
        rejudged = {name: times for name in today if (times := _rejudge(tx, name, start, end))}
        for name, series in list(tx.series.items()):
            windows = list(tx.reading_windows([name], start, end))
            rebuild.from_readings(tx, name, windows)
            if name in resettled or series.retired_before > start:
                # Where it has no readings, its hours may come from minutes that outlived them or from other channels.
                for (_, first), (last, _) in pairwise([(start, start), *windows, (end, end)]):
                    if first < last:
                        rebuild.from_minutes(tx, name, first, last)
        for name, times in rejudged.items():
            rebuild.after_checks(tx, name, times[0], times[-1] + 1)
        if resettled:
            tx.touch_months_from(max(start, EARLIEST), end)
        tx.log("recompute", ", ".join(resettled), f"{describe_range(start, end, tx.utc_offset)}: {self.reason}")
        notes = [f"{name}: today's settings now apply." for name in resettled]
        notes += [
            f"{name}: {len(times)} checks took today's limits or uncertainties." for name, times in rejudged.items()
        ]
        return outcome(tx, *notes)


def _rejudge(tx: Transaction, channel: str, start: int, end: int) -> list[int]:
    """Gives checks today's pass limits, and today's uncertainty of a gas where it is still the same gas."""
    settings, times = tx.settings(channel), []
    for check in tx.checks(channel, start, end):
        new = replace(
            check,
            tolerance=settings.tolerance_at(check.span_gas.value),
            zero_gas=_recertified(check.zero_gas, settings.zero),
            span_gas=_recertified(check.span_gas, settings.span),
        )
        if new != check:
            tx.put_check(new)
            times.append(check.time)
    return times


def _recertified(gas: Gas, reference: Reference | None) -> Gas:
    if reference is None or reference.u is None or reference.value != gas.value:
        return gas
    # With no id on record, an uncertainty that is on record may well be another cylinder's.
    return replace(reference.gas(), id=gas.id) if gas.id == reference.id or (gas.id, gas.u) == (None, None) else gas


AnyEdit = Annotated[
    Annotate | AmendCheck | Recompute | ImportReadings | ImportChecks | WithdrawImport, Field(discriminator="edit")
]
