"""Voiding checks, accepting them, or correcting their references."""

from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from aqdaq.config.base import Number
from aqdaq.config.channels import ChannelSettings
from aqdaq.config.station import Station
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.formatting import joined, minute_text
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits.base import Edit, Outcome, Reason, Time, backwards_range, describe_range, outcome
from aqdaq.processing.failed_checks_text import still_undecided
from aqdaq.processing.linked_channels import group_members, sources
from aqdaq.processing.rebuild import rebuild_hours_around_checks, time_ranges
from aqdaq.processing.signed_months import require_open
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check, CheckRole, with_verdict
from aqdaq.timebase import EARLIEST, LATEST, MINUTE, SECOND, floor_to, format_time

#: The outcome lists at most this many amended checks. The logbook has them all.
MAX_CHECKS_LISTED = 50
#: An error names at most this many gases.
MAX_GASES_NAMED = 4


class AmendCheck(Edit):
    """Amends the check at `time`, which need only be right to the minute, or every check from `start` to `end`.

    `subject` is an instrument, a channel whose checks were imported, or a derived NO2, which means its NO and NOx.
    With `failed_only` or `role`, a range's other checks stay as they are.
    """

    edit: Literal["amend-check"] = "amend-check"
    subject: str
    time: Time | None = None
    start: Time | None = None
    end: Time | None = None
    failed_only: bool = False
    role: CheckRole | None = None
    decision: Literal["void", "accept"] | None = None
    span_reference: Number | None = None
    zero_reference: Number | None = None
    channels: Annotated[list[str], Field(max_length=1000)] = []
    reason: Reason

    @property
    def why(self) -> str:
        what = "checks" if self.time is None else "check"
        return f"{what} of {self.subject} amended: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        if self.decision is None and self.span_reference is None and self.zero_reference is None:
            raise InputError("say what to do with the check: void it, accept it, or give it another reference.")
        return self.amend(tx, self._find(tx, station))

    def amend(self, tx: Transaction, checks: list[Check]) -> Outcome:
        """Amend these checks, which are in time order, and rebuild the hours that they affect."""
        for check in checks:
            require_open(tx, [check.channel], check.time, check.time)
        if self.span_reference is not None:
            _require_one_span_reference(checks)
            _require_one_gas(checks, "span", self.span_reference, tx.utc_offset)
        if self.zero_reference is not None:
            _require_one_gas(checks, "zero", self.zero_reference, tx.utc_offset)
        notes = []
        for old in checks:
            tx.put_check(self._amended(old, tx.settings(old.channel, old.time), tx.utc_offset))
            (new,) = tx.checks(old.channel, old.time, old.time + 1)
            change = _describe_change(old, new, tx.utc_offset)
            tx.log("check-amended", new.channel, f"{change}: {self.reason}")
            notes.append(f"{new.channel}: {change}")
        changed = time_ranges(checks)
        rebuild_hours_around_checks(tx, changed)

        if len(notes) > MAX_CHECKS_LISTED:
            notes[MAX_CHECKS_LISTED:] = [f"{len(checks)} checks in all. The logbook lists each check that is amended."]
        start = checks[0].time
        end = checks[-1].time + 1
        members = {name for channel in changed for name in group_members(tx, channel, start, end)}
        return outcome(tx, *notes, *still_undecided(tx, members, start, end))

    def _find(self, tx: Transaction, station: Station) -> list[Check]:
        """Return the checks to amend, in time order. There is at least one."""
        has_range = self.start is not None or self.end is not None
        has_time = self.time is not None
        if has_range == has_time:
            raise InputError("say which checks to amend: give --time for one, or --from and --to for a range.")
        names = self._channels(tx, station)
        if self.time is None:
            start, end = self._range()
        else:
            start = self.time
            end = self.time + MINUTE
        with suppress(InputError):
            found = self._select([check for name in names for check in tx.checks(name, start, end)], tx.utc_offset)
            if any(check.verdict != "aborted" for check in found):
                return found
        # The refusal names the nearest check, wherever that lies.
        return self._select([check for name in names for check in tx.checks(name)], tx.utc_offset)

    def _range(self) -> tuple[int, int]:
        start = EARLIEST if self.start is None else self.start
        end = LATEST if self.end is None else self.end
        return start, end

    def _select(self, checks: list[Check], offset: int) -> list[Check]:
        checks.sort(key=lambda check: check.time)
        if not checks:
            raise InputError(f"{self.subject} has no checks. `aqdaq export checks` lists them all.")
        if self.role:
            checks = [check for check in checks if check.role == self.role]
            if not checks:
                raise InputError(f"{self.subject} has no {self.role} checks. `aqdaq export checks` gives each role.")
        if self.failed_only:
            checks = [check for check in checks if check.verdict == "fail"]
            if not checks:
                raise InputError(f"{self.subject} has no {self._noun}s. `aqdaq export checks` gives each verdict.")
        if self.time is None:
            return self._in_range(checks, offset)
        return self._at_time(checks, self.time, offset)

    def _channels(self, tx: Transaction, station: Station) -> list[str]:
        if self.subject in station.instruments:
            names = list(station.channels_of(self.subject))
        elif self.subject in tx.series:
            names = sorted(sources(tx, self.subject))
        else:
            raise UnknownNameError("instrument or channel", self.subject, [*station.instruments, *tx.names()])
        for name in self.channels:
            if name not in names:
                raise UnknownNameError(f"channel of {self.subject} called", name, names)
        return list(dict.fromkeys(self.channels)) or names

    def _at_time(self, checks: list[Check], time: int, offset: int) -> list[Check]:
        # The time as given, to whichever precision fits: the millisecond, the second or the minute.
        for precision_ms in (1, SECOND, MINUTE):
            times = {check.time for check in checks if floor_to(check.time, precision_ms) == time}
            if len(times) == 1:
                return [check for check in checks if check.time in times]
        nearest = min(checks, key=lambda check: abs(check.time - time))
        raise InputError(
            f"{self.subject} has no single {self._noun} at {format_time(time, offset)}."
            f" The nearest is at {format_time(nearest.time, offset)}."
        )

    def _in_range(self, checks: list[Check], offset: int) -> list[Check]:
        start, end = self._range()
        if start >= end:
            raise backwards_range(start, end, offset)
        if self.decision == "accept":
            # An aborted check has nothing to accept, and must not stand in the way of the others.
            completed = [check for check in checks if check.verdict != "aborted"]
            checks = completed or checks
        if within := [check for check in checks if start <= check.time < end]:
            return within
        nearest = min(checks, key=lambda check: max(start - check.time, check.time - end))
        raise InputError(
            f"{self.subject} has no {self._noun} {describe_range(start, end, offset)}."
            f" The nearest is at {format_time(nearest.time, offset)}. Give a range that holds it; the end is exclusive."
        )

    @property
    def _noun(self) -> str:
        noun = f"{self.role} check" if self.role else "check"
        return f"failed {noun}" if self.failed_only else noun

    def _amended(self, check: Check, settings: ChannelSettings, offset: int) -> Check:
        zero_gas = _with_value(check.zero_gas, self.zero_reference)
        span_gas = _with_value(check.span_gas, self.span_reference)
        if span_gas.value <= max(zero_gas.value, 0):
            raise InputError(
                f"the span reference must be above the zero reference, {zero_gas.value:g}, and above 0,"
                f" but it would be {span_gas.value:g}."
            )
        tolerance = check.tolerance
        if span_gas != check.span_gas:
            tolerance = settings.tolerance_at(span_gas.value)
        decision = self.decision or check.decision
        new = replace(check, zero_gas=zero_gas, span_gas=span_gas, tolerance=tolerance, decision=decision)
        if span_gas != check.span_gas:
            new = replace(new, span_source="amended", replaced_span=None)
        if decision == "accept" and not _can_correct(new):
            raise InputError(
                f"the check of {check.channel} at {format_time(check.time, offset)} cannot correct the data: that"
                " needs a zero response, and a span response above it. It can only be voided."
            )
        return with_verdict(new)


def _can_correct(check: Check) -> bool:
    if check.zero is None:
        return False
    return check.zero_only or (check.span is not None and check.span > check.zero)


def _require_one_span_reference(checks: list[Check]) -> None:
    """Refuse to give one value to the channels of a check whose span references differ."""
    by_time: dict[int, list[Check]] = {}
    for check in checks:
        by_time.setdefault(check.time, []).append(check)
    for together in by_time.values():
        if len({check.span_gas.value for check in together}) > 1:
            names = ", ".join(f"{check.channel} ({check.span_gas.value:g})" for check in together)
            raise InputError(f"the check has several span references: {names}. Name the channel to amend.")


def _require_one_gas(checks: list[Check], level: Literal["zero", "span"], new_value: float, offset: int) -> None:
    """Refuse to give one value to checks of a channel that differ in role, in gas id or in the value on record."""
    for channel in dict.fromkeys(check.channel for check in checks):
        first_times: dict[tuple[CheckRole, str | None, float], int] = {}
        for check in checks:
            gas = check.span_gas if level == "span" else check.zero_gas
            # A check that has the new value already loses nothing.
            if check.channel == channel and gas.value != new_value:
                first_times.setdefault((check.role, gas.id, gas.value), check.time)
        if len(first_times) < 2:
            continue

        names = [
            f"{value:g} ({role}, {gas_id or 'no id'}, first at {format_time(time, offset)})"
            for (role, gas_id, value), time in first_times.items()
        ]
        if len(names) > MAX_GASES_NAMED:
            names[MAX_GASES_NAMED:] = [f"{len(names) - MAX_GASES_NAMED} more"]
        fix = "Select the checks of one with --from and --to, or a single check with --time."
        if len({role for role, _, _ in first_times}) > 1:
            fix = "Select one with --role calibration or --role monitor."
        raise InputError(
            f"the checks of {channel} have different {level} references, and {new_value:g} would replace them all:"
            f" {joined(names)}. {fix}"
        )


def _with_value(gas: Gas, value: float | None) -> Gas:
    """Return the gas with another value and the same relative uncertainty. With no value, return it unchanged."""
    if value is None:
        return gas
    u = gas.u
    # A zero gas has no relative uncertainty, and keeps its absolute one.
    if u and gas.value != 0 and value != 0:
        u *= abs(value / gas.value)
    return replace(gas, value=value, u=u)


def _describe_change(old: Check, new: Check, offset: int) -> str:
    parts = []
    if new.decision:
        parts.append("voided" if new.decision == "void" else "accepted")
    if old.zero_gas.value != new.zero_gas.value:
        parts.append(f"zero reference {old.zero_gas.value:g} changed to {new.zero_gas.value:g}")
    if old.span_gas.value != new.span_gas.value:
        parts.append(f"span reference {old.span_gas.value:g} changed to {new.span_gas.value:g}")
    parts.append(f"verdict {new.verdict}")
    parts.append("used" if new.usable else "not used")
    return f"check of {minute_text(new.time, offset)} {', '.join(parts)}"
