"""A simulated past for a station, put through the real processing."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from aqdaq.cli.demo.visits import AS_LEFT_AFTER_MS, VISIT_MS, OldCylinder, Routine, adjust, adjust_as_last_left
from aqdaq.config.station import Station
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING, Readings
from aqdaq.metrology.check_result import CheckResult
from aqdaq.processing.rebuild import rebuild_minutes_and_hours
from aqdaq.processing.writing.ingest import ingest_batch
from aqdaq.store.db.reader import StationReader
from aqdaq.store.open import Store
from aqdaq.store.records import DAEMON, Check, CheckRole, Event, with_verdict
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR, MINUTE, Month, ceil_to, floor_to
from aqdaq_simulators import Analyzer

CHECK_EVERY_MS = 25 * HOUR
_SPAN_ENDS_AT_MINUTE = 20
#: Each phase of a past check: its gas, its flag, and the minute at which it ends.
_PHASES = (("zero", Flag.ZERO, 10), ("span", Flag.SPAN, _SPAN_ENDS_AT_MINUTE), ("sample", Flag.RECOVERY, 25))
#: How much history is stored and averaged at a time.
_WINDOW_MS = 32 * DAY
_NO_CHECK = CHECK_EVERY_MS // MINUTE
_READINGS_A_MINUTE = 6
_READINGS_A_WINDOW = 30
_OLD_SPAN = "old span"
TECHNICIAN = "technician"
_VISIT = "zero and span set at a routine visit"


@dataclass(frozen=True)
class Outage:
    """A time during which an instrument did not respond."""

    instrument: str
    start: int
    end: int


@dataclass(frozen=True)
class StuckValve:
    """The span valve of `instrument` stays shut during its one scheduled check in the 25 hours from `start`."""

    instrument: str
    start: int


@dataclass(frozen=True)
class Story:
    """What happened at a station. `routines` has an entry for each instrument."""

    routines: Mapping[str, Routine]
    outage: Outage | None = None
    old_cylinder: OldCylinder | None = None
    stuck_valve: StuckValve | None = None


def past_range(reader: StationReader, now: int, months: int = 3) -> tuple[int, int]:
    """Return when the station's history begins, and the time from which it is still to be simulated.

    The analyzers drift from the first of the two. In an empty store both are the start of the month `months` ago.
    """
    extents = {}
    for name in reader.names():
        if extent := reader.extent(name):
            extents[name] = extent
    if not extents:
        start = Month.of(now, reader.utc_offset).plus(-months).start(reader.utc_offset)
        return start, start
    epoch = min(start for start, _ in extents.values())
    last = max(end for _, end in extents.values())
    newest = reader.readings(list(extents), last - 2 * HOUR, last).values()
    ends = [int(readings["time"][-1] + readings["interval"][-1]) for readings in newest if len(readings)]
    return epoch, ceil_to(max(ends, default=last), MINUTE)


def fill_past(
    store: Store, station: Station, analyzers: Mapping[str, Analyzer], story: Story, start: int, now: int
) -> None:
    """Store the minutes, checks and adjustments of every instrument from `start` until `now`.

    The station's gases must be in the simulators' own units.
    """
    end = floor_to(now, MINUTE)
    if end <= start:
        return
    adjust_as_last_left(analyzers, story.routines, start, station.utc_offset)
    batch = SpoolBatch(events=list(_events(story, start, now)))
    readings: dict[str, Readings] = {}
    with store.transaction(now, "a simulated past") as tx:
        for name in station.instruments:
            adjustments = story.routines[name].adjustments(start, end, station.utc_offset)
            past = _InstrumentPast(station, name, analyzers[name], story)
            readings |= past.simulate(start, end, adjustments)
            batch.checks += past.checks
            for time in adjustments:
                batch.events.append(Event(time, "annotation", name, f"adjusted: {_VISIT}", TECHNICIAN))
                for channel in station.channels_of(name):
                    tx.add_annotation(channel, time, time, "adjusted", _VISIT)
        ingest_batch(tx, batch)
        for window_start in range(start, now, _WINDOW_MS):
            window = (window_start, min(window_start + _WINDOW_MS, now))
            in_window = {channel: _between(own, *window) for channel, own in readings.items()}
            tx.add_readings(in_window, packed=True)
            rebuild_minutes_and_hours(tx, dict.fromkeys(in_window, window))


def _between(readings: Readings, start: int, end: int) -> Readings:
    first, last = np.searchsorted(readings["time"], [start, end])
    return readings[first:last]


def _events(story: Story, start: int, now: int) -> Iterator[Event]:
    outage = story.outage
    if outage and start <= outage.start and outage.end <= now:
        yield Event(outage.start, "instrument", outage.instrument, "offline: no answer")
        yield Event(outage.end, "instrument", outage.instrument, "online")


class _InstrumentPast:
    """Simulates one instrument, and collects its `checks`."""

    def __init__(self, station: Station, name: str, analyzer: Analyzer, story: Story) -> None:
        self.checks: list[Check] = []
        self._station = station
        self._name = name
        self._analyzer = analyzer
        self._routine = story.routines[name]
        self._outage = story.outage if story.outage and story.outage.instrument == name else None
        self._stuck_valve = story.stuck_valve if story.stuck_valve and story.stuck_valve.instrument == name else None
        self._old_cylinder = None
        if story.old_cylinder and story.old_cylinder.instrument == name:
            self._old_cylinder = story.old_cylinder
            analyzer.levels[_OLD_SPAN] = {"no": story.old_cylinder.ppb}

    def simulate(self, start: int, end: int, adjustments: Sequence[int]) -> dict[str, Readings]:
        """Return each channel's minutes in `[start, end)`, adjusting the analyzer at the given times."""
        periods = []
        for first, last in pairwise([start, *adjustments, end]):
            if first in adjustments:
                adjust(self._analyzer, first)
            periods.append(self._calibration_period(first, last))
        return {channel: np.concatenate([period[channel] for period in periods]) for channel in periods[0]}

    def _calibration_period(self, start: int, end: int) -> dict[str, Readings]:
        times = np.arange(start, end, MINUTE)
        if self._outage:
            times = times[(times < self._outage.start) | (times >= self._outage.end)]
        old_cylinder = None
        if self._old_cylinder and start < self._old_cylinder.until:
            old_cylinder = self._old_cylinder
        into_check, is_visit = self._check_timetable(times, start, end)
        is_due = into_check == _SPAN_ENDS_AT_MINUTE
        scheduled_role = self._station.instruments[self._name].checks.role
        self._record_checks(times[is_due & ~is_visit], scheduled_role, DAEMON, old_cylinder)
        self._record_checks(times[is_due & is_visit], "calibration", TECHNICIAN, old_cylinder)

        middles = times + MINUTE // 2
        values = self._analyzer.history(middles, mean_of=_READINGS_A_MINUTE)
        flags = np.where(is_visit, int(Flag.MAINTENANCE), 0)
        for level, flag, ends in reversed(_PHASES):
            during = into_check < ends
            flags[during] = flag
            supply = _OLD_SPAN if level == "span" and old_cylinder else level
            for gas, responses in self._analyzer.history(middles[during], supply, _READINGS_A_MINUTE).items():
                values[gas][during] = responses
        check_ends = times + (_SPAN_ENDS_AT_MINUTE - into_check) * MINUTE
        lacks_span_gas = (flags == Flag.SPAN) & self._is_valve_stuck(check_ends)
        for gas, responses in self._analyzer.history(middles[lacks_span_gas], "zero", _READINGS_A_MINUTE).items():
            values[gas][lacks_span_gas] = responses
        found = {}
        for channel, gas in self._station.channels_of(self._name).items():
            readings = np.empty(len(times), READING)
            readings["time"] = times
            readings["flags"] = flags
            readings["interval"] = MINUTE
            readings["value"] = np.round(values[gas], 4)
            found[channel] = readings
        return found

    def _is_valve_stuck(self, check_times: NDArray[np.int64]) -> NDArray[np.bool_]:
        if self._stuck_valve is None:
            return np.zeros(len(check_times), bool)
        return (check_times >= self._stuck_valve.start) & (check_times < self._stuck_valve.start + CHECK_EVERY_MS)

    def _check_timetable(
        self, times: NDArray[np.int64], start: int, end: int
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Return for each time the minutes since a check began, and whether a visit is under way."""
        # Each instrument has its own hour, which does not depend on when the demo was started.
        place = list(self._station.instruments).index(self._name)
        into_check = (times - 7 * place * HOUR - 50 * MINUTE) % CHECK_EVERY_MS // MINUTE
        check_starts = times - into_check * MINUTE
        is_visit = np.zeros(len(times), bool)
        for visit in self._routine.visits(start - DAY, end + DAY, self._station.utc_offset):
            into_check[(check_starts > visit - HOUR) & (check_starts < visit + VISIT_MS + HOUR)] = _NO_CHECK
            for began in (visit, visit + AS_LEFT_AFTER_MS):
                during = (times >= began) & (times < visit + VISIT_MS)
                into_check[during] = (times[during] - began) // MINUTE
                is_visit |= during
        return into_check, is_visit

    def _record_checks(
        self, times: NDArray[np.int64], role: CheckRole, who: str, old_cylinder: OldCylinder | None
    ) -> None:
        zeros = self._analyzer.history(times, "zero", _READINGS_A_WINDOW)
        spans = self._analyzer.history(times, _OLD_SPAN if old_cylinder else "span", _READINGS_A_WINDOW)
        for channel, gas in self._station.channels_of(self._name).items():
            settings = self._station.settings[channel]
            if not settings.span:
                continue
            reference = settings.span
            if old_cylinder:
                reference = reference.model_copy(update={"value": old_cylinder.ppb, "id": old_cylinder.id})
            zero_gas = settings.zero.gas()
            span_gas = reference.gas()
            tolerance = settings.tolerance_at(reference.value)
            span_responses = np.where(self._is_valve_stuck(times), zeros[gas], spans[gas])
            for time, zero, span in zip(times.tolist(), zeros[gas].tolist(), span_responses.tolist(), strict=True):
                started = time - _SPAN_ENDS_AT_MINUTE * MINUTE
                check = with_verdict(CheckResult(time, channel, zero, span, zero_gas, span_gas, tolerance, role=role))
                self.checks.append(replace(check, who=who, instrument=self._name, started=started))
