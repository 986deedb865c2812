"""Recording a change in an analyzer's slope or offset as an adjustment.

Each new reading is compared with the stored one before it. Nothing is kept in memory, so a restart, a database that
was unavailable and a spool file that is stored twice make no difference.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aqdaq.config.station import Station
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Readings, picked
from aqdaq.processing.edits.annotate import annotate
from aqdaq.processing.edits.undo import SEEN_ADJUSTMENT
from aqdaq.processing.rebuild import rebuild_hours_around_checks
from aqdaq.store.adjustments import SAME_ADJUSTMENT_MS, VISIT_MS, is_seen
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import DAEMON, Annotation, Check, Event
from aqdaq.timebase import DAY, EARLIEST, HOUR, format_to_second

#: A float32 has seven digits, and an analyzer may round the last one differently from one reply to the next.
RELATIVE_ROUNDING = 1e-6
#: No visit changes the coefficients more often. A value that does is moving by itself.
MAX_CHANGES_PER_DAY = 24

_PANEL_UNIT = int(Flag.PER_MILLION | Flag.BY_MASS)
_NOT_MEASURED = int(Flag.INVALID | Flag.IMPORTED)


class CoefficientChange(NamedTuple):
    """A coefficient was `old` at `last_old`, and `new` at its next reading, `time`. `name` is INSTRUMENT.READING."""

    name: str
    last_old: int
    time: int
    old: float
    new: float

    def __str__(self) -> str:
        reading = self.name.rpartition(".")[2].replace("_", " ")
        return f"{reading} changed from {self.old:.7g} to {self.new:.7g}"


def record_adjustments(tx: Transaction, station: Station, readings: Mapping[str, Readings]) -> None:
    """Record an adjustment wherever a coefficient differs from its reading before.

    Args:
        tx: The transaction that has just stored `readings`.
        station: Says which diagnostics are coefficients, and which channels their instrument has.
        readings: The new readings, by channel or diagnostic.
    """
    instrument_of = {
        name: instrument for instrument in station.instruments for name in _coefficients_of(station, instrument)
    }
    valid = {name: _valid(readings[name]) for name in instrument_of if name in readings}
    new = {name: valid[name] for name in valid if len(valid[name])}
    # The changes that one reply of one instrument shows are one adjustment.
    seen_together: dict[tuple[int, str], list[CoefficientChange]] = {}
    for name, stored in _with_reading_before(tx, new):
        for change in _changes(name, stored):
            seen_together.setdefault((change.time, instrument_of[name]), []).append(change)
    for (_, instrument), changes in sorted(seen_together.items()):
        _record(tx, instrument, list(station.channels_of(instrument)), changes)


def void_if_adjusted(tx: Transaction, station: Station, check: Check) -> Check:
    """Return a new check, voided if its analyzer was adjusted while it ran: it is neither as found nor as left.

    A failed check is left for a person to decide.
    """
    if check.instrument not in station.instruments or check.started is None:
        return check
    if check.decision or not check.trusted:
        return check
    names = [name for name in _coefficients_of(station, check.instrument) if name in tx.series]
    during = tx.readings(names, check.started, check.time)
    changes = [change for name in names for change in _changes(name, _valid(during[name]))]
    if not changes:
        return check
    tx.log(
        "check-amended",
        check.channel,
        f"check of {format_to_second(check.time, tx.utc_offset)} voided:"
        f" the analyzer was adjusted while it ran ({changes[0]}). Run another check.",
    )
    return replace(check, decision="void")


def coefficient_names(station: Station) -> set[str]:
    """Return the names, as INSTRUMENT.READING, of the diagnostics that `record_adjustments` looks at."""
    return {name for instrument in station.instruments for name in _coefficients_of(station, instrument)}


def _coefficients_of(station: Station, instrument: str) -> list[str]:
    return [f"{instrument}.{reading}" for reading in station.instruments[instrument].coefficients]


def _valid(readings: Readings) -> Readings:
    return picked(readings, (readings["flags"] & _NOT_MEASURED == 0) & np.isfinite(readings["value"]))


def _with_reading_before(reader: StationReader, new: Mapping[str, Readings]) -> Iterator[tuple[str, Readings]]:
    """Yield each coefficient's stored valid readings over the time of the new ones, and the last one before those."""
    by_interval: dict[int, list[str]] = {}
    for name, readings in new.items():
        by_interval.setdefault(int(readings["interval"].max()), []).append(name)
    # A query of raw readings costs about as much for one series as for all, so they are fetched together.
    for interval_ms, names in by_interval.items():
        times = np.concatenate([new[name]["time"] for name in names])
        start = int(times.min()) - 2 * interval_ms
        end = int(times.max()) + 1
        after_gap = {}
        for name, stored in reader.readings(names, start, end).items():
            valid = _valid(stored)
            first_new = np.searchsorted(valid["time"], new[name]["time"].min())
            if first_new > 0:
                yield name, valid[first_new - 1 :]
            else:
                after_gap[name] = valid
        if after_gap:
            for name, last in _last_before(reader, list(after_gap), start).items():
                yield name, np.concatenate([last, after_gap[name]])


def _last_before(reader: StationReader, names: Sequence[str], time: int) -> dict[str, Readings]:
    """Find the last valid reading of each name, if any. The stored hours tell where to look, however long ago."""
    recent = time - 2 * HOUR
    last = _last_within(reader, names, recent, time)
    by_hour: dict[int, list[str]] = {}
    for name in names:
        if not len(last[name]):
            hour = _last_covered_hour(reader, name, recent)
            if hour is not None:
                by_hour.setdefault(hour, []).append(name)
    for hour, group in by_hour.items():
        # A reading can represent part of the hour after its own.
        last |= _last_within(reader, group, hour - 2 * HOUR, hour + HOUR)
    return last


def _last_within(reader: StationReader, names: Sequence[str], start: int, end: int) -> dict[str, Readings]:
    return {name: _valid(stored)[-1:] for name, stored in reader.readings(names, start, end).items()}


def _last_covered_hour(reader: StationReader, name: str, before: int) -> int | None:
    for since in (before - 7 * DAY, EARLIEST):
        hours = reader.hours(name, since, before)
        starts = hours["start"][hours["covered"] > 0]
        if len(starts):
            return int(starts[-1])
    return None


def _changes(name: str, readings: Readings) -> list[CoefficientChange]:
    old = readings[:-1]
    new = readings[1:]
    differs = abs(new["value"] - old["value"]) > RELATIVE_ROUNDING * abs(old["value"])
    same_unit = new["flags"] & _PANEL_UNIT == old["flags"] & _PANEL_UNIT
    return [
        CoefficientChange(
            name=name,
            last_old=int(old["time"][index]),
            time=int(new["time"][index]),
            old=float(old["value"][index]),
            new=float(new["value"][index]),
        )
        for index in np.flatnonzero(differs & same_unit)
    ]


def _record(tx: Transaction, instrument: str, channels: Sequence[str], changes: Sequence[CoefficientChange]) -> None:
    """Annotate each channel, and write the logbook, for the changes that one reading showed."""
    if not channels:
        return
    seen = changes[0].time
    last_old = max(change.last_old for change in changes)
    reason = f"the analyzer's {', '.join(map(str, changes))}"
    recent = [
        annotation
        for annotation in tx.annotations(channels[0])
        if is_seen(annotation) and seen - DAY < annotation.start < seen
    ]
    if len(recent) >= MAX_CHANGES_PER_DAY:
        text = (
            f"{reason}, after {MAX_CHANGES_PER_DAY} changes within a day, so this is not recorded as an adjustment."
            " If that value moves by itself, give its reading `coefficient = false` in the station file."
        )
        _log_once(tx, recent[-1].start + 1, instrument, text)
        return

    as_left = _as_left_check(tx, channels, last_old, seen)
    time = seen
    if as_left:
        time = max(_start_of(as_left), last_old + 1)
    text = f"was recalibrated: {reason}. No correction is carried across this adjustment."
    unrecorded = [channel for channel in channels if not _is_recorded(tx, channel, last_old, seen, reason)]
    if not unrecorded:
        _log_once(tx, seen, instrument, text)
        return
    # A change of its own, so that a person can undo it alone.
    with tx.separate_revision(DAEMON, f"{SEEN_ADJUSTMENT} {instrument}: {reason}"):
        for channel in unrecorded:
            _annotate_adjustment(tx, channel, last_old, time, reason)
        _log_once(tx, seen, instrument, text)


def _as_left_check(reader: StationReader, channels: Sequence[str], last_old: int, seen: int) -> Check | None:
    """Find the check that followed the adjustment, if one ran between the two readings that show it."""
    for channel in channels:
        checks = [check for check in reader.checks(channel, last_old + 1, seen) if not check.interruption]
        if checks and _start_of(checks[-1]) > last_old and _looks_as_left(reader, checks[-1]):
            return checks[-1]
    return None


def _looks_as_left(reader: StationReader, check: Check) -> bool:
    """Tell whether a check is the second of a visit, or has under half the error of the one before."""
    earlier = reader.last_checks(check.channel, check.time, 1)
    if not earlier:
        return False
    previous = earlier[-1]
    is_second_of_visit = check.time - previous.time <= VISIT_MS
    return is_second_of_visit or _error(check) < _error(previous) / 2


def _start_of(check: Check) -> int:
    return check.started or check.time


def _error(check: Check) -> float:
    """Add up how far the zero and span responses are from their references."""
    pairs = ((check.zero, check.zero_gas), (check.span, check.span_gas))
    return sum(abs(response - gas.value) for response, gas in pairs if response is not None)


def _is_recorded(reader: StationReader, channel: str, last_old: int, seen: int, reason: str) -> bool:
    later = [
        annotation
        for annotation in reader.annotations(channel, with_undone=True)
        if annotation.kind == "adjusted" and annotation.start > last_old and _stands_for_change(reader, annotation)
    ]
    if not later:
        return False
    # A spool file that is stored late can show a change that a later file has shown already.
    first = min(later, key=lambda annotation: annotation.start)
    return first.start <= seen or first.reason == reason


def _stands_for_change(reader: StationReader, adjustment: Annotation) -> bool:
    """Tell whether an adjustment spares recording a change. A seen one that a person undid must not come back."""
    return is_seen(adjustment) or adjustment.revision not in reader.undone


def _annotate_adjustment(tx: Transaction, channel: str, last_old: int, time: int, reason: str) -> None:
    if time - last_old > VISIT_MS:
        unknown = "the analyzer was adjusted at an unknown time in this range. If you know when, mark it as adjusted."
        annotate(tx, channel, last_old, time, "note", unknown)
    others = [annotation.start for annotation in tx.annotations(channel) if annotation.kind == "adjusted"]
    annotate(tx, channel, time, time, "adjusted", reason)
    # Annotations nearby may now be taken for this same adjustment.
    nearby = [other for other in others if abs(other - time) <= SAME_ADJUSTMENT_MS]
    if nearby:
        rebuild_hours_around_checks(tx, {channel: (min(nearby), max(nearby))})


def _log_once(tx: Transaction, time: int, instrument: str, text: str) -> None:
    """Write a logbook line with a fixed id, so that storing the same spool file again does not repeat it."""
    event_id = hashlib.sha256(instrument.encode()).hexdigest()[:16]
    tx.add_events([Event(time, "adjustment", instrument, text, id=event_id)])
