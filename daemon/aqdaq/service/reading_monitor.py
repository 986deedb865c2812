"""Feeds new readings to the alarm conditions of each channel: range, flatline, alert level and missing data."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import groupby

from aqdaq.acquisition.polling.instrument import FAILURES_TO_OFFLINE, LiveInstrument
from aqdaq.acquisition.polling.recorder import Frame
from aqdaq.alarms.conditions.readings import ReadingLimits, Signal, limits_of
from aqdaq.alarms.state import AlarmKey, Condition
from aqdaq.config.channels import ChannelSettings
from aqdaq.config.station import Station
from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.store.clock_ranges import CLOCK_ALLOWANCE_MS

_MAINTENANCE = int(Flag.MAINTENANCE)
_OUT_OF_RANGE = int(Flag.OUT_OF_RANGE)


class ReadingMonitor:
    """Keeps a `Signal` for each channel and diagnostic that can raise an alarm.

    It reads the instruments' recent frames at each alarm scan, so that polling does no work for alarms.
    """

    def __init__(self) -> None:
        self._signals: dict[str, Signal] = {}
        self._settings: dict[str, ChannelSettings] = {}
        self._signals_by_instrument: dict[str, list[Signal]] = {}
        self._derived_by_instrument: dict[str, list[str]] = {}
        self._no2_formulas: dict[str, Callable[[float, float], float]] = {}
        #: The last frame that was fed, by instrument and by "channels" or "diagnostics".
        self._last_frames: dict[tuple[str, str], Frame] = {}
        #: Since when each instrument has been online and out of maintenance, in monotonic milliseconds.
        self._in_service_since_ms: dict[str, int] = {}

    def configure(self, station: Station) -> None:
        """Apply a station file. A signal whose limits and interval have not changed keeps its history."""
        previous = self._signals
        self._signals = {}
        self._signals_by_instrument = {}
        self._derived_by_instrument = {}
        self._no2_formulas = {}
        self._settings = station.settings | station.diagnostics
        # Most channels of a large station have the same limits, and one copy serves them all.
        distinct_limits: dict[ReadingLimits, ReadingLimits] = {}

        for name, instrument, interval_ms in _monitored(station):
            settings = self._settings[name]
            limits = limits_of(name, settings, station.file.alarms)
            if settings.derive:
                limits = limits._replace(flat_after_ms=None)
                self._derived_by_instrument.setdefault(instrument, []).append(name)
                self._no2_formulas[name] = station.no2_formula(name)
            limits = distinct_limits.setdefault(limits, limits)
            signal = previous.get(name)
            if signal is None or signal.limits != limits or signal.interval_ms != interval_ms:
                signal = Signal(name, limits, interval_ms)
            self._signals[name] = signal
            self._signals_by_instrument.setdefault(instrument, []).append(signal)

    def feed(self, instrument: LiveInstrument, last_scan: int, monotonic_ms: int) -> None:
        """Pass the instrument's new readings to its signals.

        Args:
            instrument: A running instrument.
            last_scan: The time of the previous alarm scan, in milliseconds since 1970 UTC.
            monotonic_ms: The event loop's time.
        """
        # A backlog that a broker had kept from long before says nothing about the present.
        oldest = last_scan - CLOCK_ALLOWANCE_MS - FAILURES_TO_OFFLINE * instrument.config.poll
        # The frames of diagnostics do not carry the maintenance flag themselves.
        sources = [
            ("channels", instrument.recent, 0),
            ("diagnostics", instrument.recent_diagnostics, instrument.flags & _MAINTENANCE),
        ]
        valid_counts: Counter[str] = Counter()
        for kind, recent, extra_flags in sources:
            frames = [frame for frame in self._new_frames((instrument.name, kind), recent) if frame.time >= oldest]
            for name, values, flags in _runs_by_channel(frames):
                if signal := self._signals.get(name):
                    is_valid = not (flags | extra_flags) & NOT_COUNTED
                    if flags & _OUT_OF_RANGE and not flags & _MAINTENANCE:
                        signal.add_impossible(values[-1], monotonic_ms)
                    else:
                        signal.add_readings(values, is_valid, monotonic_ms)
                    valid_counts[name] += len(values) if is_valid else 0
        for name in self._derived_by_instrument.get(instrument.name, ()):
            self._feed_derived(name, valid_counts, monotonic_ms)

    def conditions(
        self, instrument: LiveInstrument, active: Collection[AlarmKey], monotonic_ms: int
    ) -> Iterator[Condition]:
        """Yield the alarm conditions of the instrument's channels and diagnostics.

        An instrument that is offline or in maintenance has an alarm of its own, and its channels raise none.

        Args:
            instrument: A running instrument.
            active: The alarms that are active now.
            monotonic_ms: The event loop's time.
        """
        is_in_service = instrument.online and not instrument.flags & _MAINTENANCE
        if is_in_service:
            since_ms = self._in_service_since_ms.setdefault(instrument.name, monotonic_ms)
            in_service_for_ms = monotonic_ms - since_ms
        else:
            self._in_service_since_ms.pop(instrument.name, None)
            in_service_for_ms = 0

        for signal in self._signals_by_instrument.get(instrument.name, ()):
            max_gap_ms = FAILURES_TO_OFFLINE * signal.interval_ms
            has_recent_value = signal.last_value_ms is not None and monotonic_ms - signal.last_value_ms <= max_gap_ms
            if not (is_in_service and has_recent_value):
                signal.level = None
                if in_service_for_ms > max_gap_ms and not self._settings[signal.name].derive:
                    yield Condition.active(
                        "no-data", signal.name, f"{instrument.name} answers, but gives no number for it."
                    )
                else:
                    yield Condition.unknown("no-data", signal.name)
            yield from signal.conditions(active, monotonic_ms)

    def _new_frames(self, key: tuple[str, str], recent: Sequence[Frame]) -> list[Frame]:
        """Return the frames that have come since the last call with this key, oldest first."""
        last_frame = self._last_frames.get(key)
        frames = []
        for frame in reversed(recent):
            if frame is last_frame:
                break
            frames.append(frame)
        frames.reverse()
        if frames:
            self._last_frames[key] = frames[-1]
        return frames

    def _feed_derived(self, name: str, valid_counts: Counter[str], monotonic_ms: int) -> None:
        """Give an NO2 signal its value from the present levels of NOx and NO, if NOx has new readings."""
        derive = self._settings[name].derive
        if derive is None or derive.nox not in valid_counts or derive.no not in self._signals:
            return
        signal = self._signals[name]
        signal.last_value_ms = monotonic_ms
        signal.level = None
        no = self._signals[derive.no].level
        nox = self._signals[derive.nox].level
        if no is None or nox is None:
            return
        signal.add_mean(self._no2_formulas[name](nox, no), valid_counts[derive.nox], monotonic_ms)


def _monitored(station: Station) -> Iterator[tuple[str, str, int]]:
    """Yield the name, instrument and interval (ms) of each live channel, and of each diagnostic that has limits."""
    for name, channel in station.channels.items():
        measured = station.channels[channel.derive.nox] if channel.derive else channel
        if measured.instrument:
            yield name, measured.instrument, station.instruments[measured.instrument].poll
    for instrument_name, instrument in station.instruments.items():
        for diagnostic in instrument.diagnostics:
            name = f"{instrument_name}.{diagnostic}"
            if name in station.file.alarms.channels and name in station.diagnostics:
                yield name, instrument_name, max(instrument.diagnostics_every, instrument.poll)


def _runs_by_channel(frames: Sequence[Frame]) -> Iterator[tuple[str, Sequence[float], int]]:
    """Yield a channel's name, values and flags for each run of frames that have the same flags."""
    for (channels, flags), run in groupby(frames, lambda frame: (frame.channels, frame.flags)):
        rows = [frame.values for frame in run]
        columns = zip(*rows, strict=True)
        for index, (name, values) in enumerate(zip(channels, columns, strict=True)):
            # A missing value has flags that say why, so a run has all its values or none.
            if not math.isnan(values[0]):
                yield name, values, flags if isinstance(flags, int) else flags[index]
