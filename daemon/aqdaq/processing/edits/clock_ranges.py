"""Storing what was found about the clock, and bringing checks, minutes, hours and months in line with it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from aqdaq.config.station import Station
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Readings
from aqdaq.processing.edits.base import Edit, Outcome, Reason, describe_range, outcome
from aqdaq.processing.rebuild import (
    Range,
    rebuild_hours,
    rebuild_hours_around_checks,
    rebuild_minutes_and_hours_by_window,
    time_ranges,
)
from aqdaq.store.clock_ranges import CLOCK_ALLOWANCE_MS, WRONG_TIME_FLAGS, ClockRange, clock_ranges
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check, Event
from aqdaq.timebase import HOUR, LATEST, Month, floor_to, format_time

_MEANINGS = {
    "false": "what was logged {when} is wrongly dated, and invalid",
    "repeated": "what was logged a second time {when} is wrongly dated, and invalid",
    "refused": "the readings {when} were logged as invalid",
    "right": "the readings {when} are valid after all",
    "withdrawn": "what was logged {when} is rightly dated after all",
}


class AcceptClock(Edit):
    """Stores the ranges that follow from a person's word that the clock is right."""

    ranges: list[ClockRange]
    reason: Reason

    @property
    def why(self) -> str:
        return f"the clock was accepted: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        for clock_range in self.ranges:
            record_clock_range(tx, clock_range)
        return outcome(tx)


def is_recorded(reader: StationReader, clock_range: ClockRange) -> bool:
    """Tell whether the database already has this range. Its logbook line shows that, even if it held no data."""
    events = list(reader.events(clock_range.found, clock_range.found + 1))
    return any(event.id == clock_range.qualifier for event in events)


def record_clock_range(tx: Transaction, clock_range: ClockRange) -> None:
    """Store a range in revisions of its own, and rebuild all that it affects. Storing it twice is harmless."""
    if is_recorded(tx, clock_range):
        return
    # A block says which revision stored it, and so whether the range applies to it. A row does not.
    while tx.pack_readings(LATEST):
        pass
    when = describe_range(clock_range.start, clock_range.end, tx.utc_offset)
    text = f"{_MEANINGS[clock_range.verdict].format(when=when)}: {clock_range.reason}"
    with tx.separate_revision(clock_range.who, clock_range.reason):
        tx.add_events([Event(clock_range.found, "clock-range", "clock", text, tx.who, clock_range.qualifier)])
        if clock_range.verdict == "withdrawn":
            _withdraw(tx, clock_range)
        else:
            _apply(tx, clock_range)


def copy_clock_ranges(source: StationReader, tx: Transaction) -> list[ClockRange]:
    """Store the ranges that `source` has and `tx` lacks, and return them. Call this before copying any readings."""
    merged: dict[str, ClockRange] = {}
    stored = [clock_range for name in source.series for clock_range in clock_ranges(source.annotations(name))]
    for clock_range in sorted(stored, key=lambda clock_range: clock_range.revision):
        known = merged.get(clock_range.qualifier, clock_range)
        start = min(known.start, clock_range.start)
        merged[clock_range.qualifier] = replace(known, start=start, end=max(known.end, clock_range.end))
    missing = [clock_range for clock_range in merged.values() if not is_recorded(tx, clock_range)]
    for clock_range in missing:
        record_clock_range(tx, clock_range)
    return missing


def flag_late_readings(tx: Transaction, by_channel: Mapping[str, Readings]) -> None:
    """Flag, in place, new readings in a false range that real time has not reached, as from a retried spool file."""
    for channel, readings in by_channel.items():
        for clock_range in tx.clock_ranges(channel):
            if clock_range.verdict == "false":
                start = max(clock_range.start, tx.now + CLOCK_ALLOWANCE_MS)
                is_false = (start <= readings["time"]) & (readings["time"] < clock_range.end)
                readings["flags"][is_false] |= WRONG_TIME_FLAGS


def void_if_mistimed(tx: Transaction, check: Check) -> Check:
    """Return a new check, voided if it ran in a false range. It may have been in its recovery when that was found."""
    for clock_range in tx.clock_ranges(check.channel):
        ran_after_it = clock_range.found <= (check.started or check.time) and check.time <= tx.now + CLOCK_ALLOWANCE_MS
        if clock_range.verdict == "false" and _ran_in(check, clock_range) and not ran_after_it:
            return _voided(tx, check, clock_range)
    return check


def _apply(tx: Transaction, clock_range: ClockRange) -> None:
    if clock_range.invalidates:
        _bring_back_to_present(tx, clock_range.found)
    extents = {}
    for name in list(tx.series):
        if extent := _measured_extent(tx, name, clock_range):
            extents[name] = extent
    # All notes come before any rebuild, because a derived channel depends on several.
    for name, (start, end) in extents.items():
        tx.add_annotation(name, start, end, "note", clock_range.reason, clock_range.qualifier)
        if clock_range.invalidates:
            checks = [check for check in tx.checks(name, start, end) if _ran_in(check, clock_range)]
            _put_checks(tx, [_voided(tx, check, clock_range) for check in checks])
    if clock_range.verdict != "refused":
        for name, (start, end) in extents.items():
            _rebuild(tx, name, start, end)
    if clock_range.invalidates:
        _forget_false_months(tx, clock_range)


def _withdraw(tx: Transaction, withdrawal: ClockRange) -> None:
    for name in list(tx.series):
        for old in tx.clock_ranges(name):
            if old.found != withdrawal.withdraws:
                continue
            tx.add_annotation(name, old.start, old.end, "note", withdrawal.reason, withdrawal.qualifier)
            voided = [check for check in tx.checks_written_by(name, old.revision) if check.decision == "void"]
            _put_checks(tx, [replace(check, decision=None) for check in voided])
            _rebuild(tx, name, old.start, old.end)


def _measured_extent(reader: StationReader, channel: str, clock_range: ClockRange) -> Range | None:
    """Narrow a range to the readings and checks that the daemon logged in it. Return None if there are none."""
    times = [check.time for check in reader.checks(channel, clock_range.start, clock_range.end) if check.instrument]
    for window in list(reader.reading_windows([channel], clock_range.start, clock_range.end)):
        readings = reader.readings([channel], *window)[channel]
        measured = readings["time"][readings["flags"] & int(Flag.IMPORTED) == 0]
        if len(measured):
            times += [int(measured[0]), int(measured[-1])]
    if not times:
        return None
    return min(times), max(times) + 1


def _ran_in(check: Check, clock_range: ClockRange) -> bool:
    """Tell whether the daemon ran a check in the range, and it has a result on which nobody has decided."""
    if not check.instrument or check.interruption or check.decision is not None:
        return False
    if clock_range.verdict == "repeated" and (check.started or check.time) < clock_range.start:
        return False
    return clock_range.start <= check.time < clock_range.end


def _voided(tx: Transaction, check: Check, clock_range: ClockRange) -> Check:
    when = format_time(check.time, tx.utc_offset)
    tx.log("check-amended", check.channel, f"check of {when} voided: {clock_range.reason}")
    return replace(check, decision="void")


def _put_checks(tx: Transaction, checks: Sequence[Check]) -> None:
    for check in checks:
        tx.put_check(check)
    rebuild_hours_around_checks(tx, time_ranges(checks))


def _rebuild(tx: Transaction, channel: str, start: int, end: int) -> None:
    rebuild_minutes_and_hours_by_window(tx, channel, list(tx.reading_windows([channel], start, end)))
    tx.touch_months_from(start, end)


def _bring_back_to_present(tx: Transaction, now: int) -> None:
    """Date from the present hour the settings and purges that a clock which was ahead has dated in the future."""
    this_hour = floor_to(now, HOUR, tx.utc_offset)
    for name, series in list(tx.series.items()):
        if series.retired_before > now:
            tx.put_series(replace(series, retired_before=this_hour))
        if len(tx.periods(name, this_hour)) > 1:
            tx.put_settings(name, tx.settings(name), this_hour, LATEST)
            rebuild_hours(tx, name, this_hour, LATEST)


def _forget_false_months(tx: Transaction, clock_range: ClockRange) -> None:
    """Forget the months in which the station only seemed to run, so that they get no reports."""
    offset = tx.utc_offset
    this_month = Month.of(clock_range.found, offset)
    for month in tx.known_months():
        start = month.start(offset)
        end = month.end(offset)
        if month == this_month or end <= clock_range.start or start >= clock_range.end:
            continue
        # The report of an ended month must be revised, and not just left behind.
        is_reported = month < this_month and bool(tx.reports(month))
        if not is_reported and not any(tx.extent(name, start, end) for name in tx.series):
            tx.forget_month(month)
