"""The conditions of a channel's or a diagnostic's readings: flat line, out of range and alert level."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from aqdaq.alarms.state import LONGER_THAN_ANY_DELAY_MS, AlarmKey, Condition
from aqdaq.config.alarms import Alarms, ChannelAlarms
from aqdaq.config.channels import ChannelSettings
from aqdaq.timebase import DAY, HOUR, format_duration

#: The ppb up to which air counts as clean, and the ppb beyond any ambient analyzer's range.
_CLEAN_AND_TOP_PPB = {"CO": (1e3, 2e5), "CH4": (2.5e3, 1e6), "N2O": (400, 1e5), "CO2": (5e5, 1e7)}
_USUAL_CLEAN_AND_TOP_PPB = (10.0, 2e4)
#: The alert thresholds of Directive 2008/50/EC, Annex XII, in µg/m³, and the averaging time of each.
_ALERT_THRESHOLDS = {"O3": (240, HOUR), "NO2": (400, 3 * HOUR), "SO2": (500, 3 * HOUR)}

#: An analyzer that resolves this share of the clean level shows its noise even in clean air.
FINE_RESOLUTION = 0.0101
#: A flat line needs at least this many equal readings.
MIN_REPEATS = 12
#: To clear an alarm, a value must come back within its limit by this share of it.
RANGE_MARGIN = 0.02
ALERT_MARGIN = 0.05
#: A running mean moves on in this many steps, and is valid once this share of it is covered.
MEAN_STEPS = 12
MIN_COVERAGE = 0.75


class ReadingLimits(NamedTuple):
    """The alarm limits of one channel or diagnostic, in its `unit`."""

    unit: str
    low: float = -math.inf
    high: float = math.inf
    #: The level for the running mean over `alert_over_ms`. None for no such alarm.
    alert: float | None = None
    alert_over_ms: int = HOUR
    #: None for no flat-line alarm.
    flat_after_ms: int | None = None
    #: Up to here a reading that repeats may be true. None where no allowance is made for that.
    clean: float | None = None


def limits_of(name: str, channel: ChannelSettings, alarms: Alarms) -> ReadingLimits:
    """Return a channel's limits: those that the station file sets, and for a gas the defaults of the others."""
    own = alarms.channels.get(name) or ChannelAlarms()
    limits = ReadingLimits(channel.unit)
    if channel.gas:
        clean_ppb, top_ppb = _CLEAN_AND_TOP_PPB.get(channel.gas, _USUAL_CLEAN_AND_TOP_PPB)
        clean = clean_ppb / channel.factor_to("ppb")
        top = top_ppb / channel.factor_to("ppb")
        limits = limits._replace(low=-clean, high=top, flat_after_ms=alarms.delay("flat-line"), clean=clean)

    if own.low is not None:
        limits = limits._replace(low=own.low)
    if own.high is not None:
        limits = limits._replace(high=own.high)
    if own.flat_after is not None:
        limits = limits._replace(flat_after_ms=own.flat_after, clean=None)
    if own.alert is not None:
        limits = limits._replace(alert=own.alert)
    elif channel.gas in _ALERT_THRESHOLDS:
        threshold, over_ms = _ALERT_THRESHOLDS[channel.gas]
        limits = limits._replace(alert=threshold / channel.factor_to("ug/m3"), alert_over_ms=over_ms)
    if own.alert_over is not None:
        limits = limits._replace(alert_over_ms=own.alert_over)
    return limits


class Signal:
    """The few numbers that are kept about one channel or diagnostic, which is read every `interval_ms`.

    They are in memory alone, so after a restart a flat line and the running mean must build up again.
    """

    __slots__ = (
        "_has_changed",
        "_has_fine_resolution",
        "_impossible_value",
        "_last_value",
        "_mean_steps",
        "_repeats",
        "interval_ms",
        "last_value_ms",
        "level",
        "limits",
        "name",
    )

    def __init__(self, name: str, limits: ReadingLimits, interval_ms: int) -> None:
        self.name = name
        self.limits = limits
        self.interval_ms = interval_ms
        #: When a number last came, on the monotonic clock.
        self.last_value_ms: int | None = None
        #: The mean of the last readings. None if they were not valid.
        self.level: float | None = None
        #: The last reading, if it was outside the channel's valid range.
        self._impossible_value: float | None = None
        self._last_value: float | None = None
        self._repeats = 0
        self._has_changed = False
        self._has_fine_resolution = False
        #: Of each step of the running mean: its number, and the sum and the count of its readings.
        self._mean_steps: list[tuple[int, float, int]] = []

    def add_readings(self, values: Sequence[float], are_valid: bool, monotonic_ms: int) -> None:
        """Take new readings, oldest first. Invalid ones enter no mean, but a response to check gas ends a flat line."""
        self.last_value_ms = monotonic_ms
        self._impossible_value = None
        distinct = set(values)
        if self._last_value is not None:
            distinct.add(self._last_value)
        self._last_value = values[-1]
        if len(distinct) > 1:
            self._has_changed = True
            self._repeats = 0
            if not self._has_fine_resolution and self.limits.clean:
                smallest_step = min(higher - lower for lower, higher in pairwise(sorted(distinct)))
                self._has_fine_resolution = smallest_step <= FINE_RESOLUTION * self.limits.clean
        elif are_valid:
            self._repeats += len(values)
        if are_valid:
            self.add_mean(sum(values) / len(values), len(values), monotonic_ms)
        else:
            self.level = None

    def add_impossible(self, value: float, monotonic_ms: int) -> None:
        """Take a reading that is outside the channel's valid range."""
        self.last_value_ms = monotonic_ms
        self._impossible_value = value
        self.level = None

    def add_mean(self, mean: float, count: int, monotonic_ms: int) -> None:
        """Take the mean of `count` new valid readings."""
        self.level = mean
        if self.limits.alert is None:
            return
        step = monotonic_ms * MEAN_STEPS // self.limits.alert_over_ms
        total = mean * count
        if self._mean_steps and self._mean_steps[-1][0] == step:
            _, earlier_total, earlier_count = self._mean_steps.pop()
            total += earlier_total
            count += earlier_count
        self._mean_steps.append((step, total, count))
        del self._mean_steps[:-MEAN_STEPS]

    def conditions(self, active: Collection[AlarmKey], monotonic_ms: int) -> Iterator[Condition]:
        """Yield its conditions that are not normal, given the alarms that are `active` now."""
        for condition in (self._flat_line(), self._out_of_range(active), self._alert_level(active, monotonic_ms)):
            if condition:
                yield condition

    def _flat_line(self) -> Condition | None:
        if self.limits.flat_after_ms is None:
            return None
        after_ms = self._flat_after_ms(self.limits.flat_after_ms)
        if after_ms is not None and self._repeats >= max(MIN_REPEATS, after_ms / self.interval_ms):
            message = f"It has read exactly {self._amount(self._last_value or 0)} for {format_duration(after_ms)}."
            return Condition.active("flat-line", self.name, message, active_for_ms=LONGER_THAN_ANY_DELAY_MS)
        if self._has_changed:
            return None
        return Condition.unknown("flat-line", self.name)

    def _flat_after_ms(self, usual_ms: int) -> int | None:
        """Return how long the present value may repeat. None if it may for ever."""
        value = self._last_value
        clean = self.limits.clean
        if value is None or clean is None or abs(value) > clean:
            return usual_ms
        if not self._has_fine_resolution:
            return None
        if value == 0:
            # Some analyzers show 0 for all that is below it, as NO is for a whole night.
            return max(usual_ms, DAY)
        return usual_ms

    def _out_of_range(self, active: Collection[AlarmKey]) -> Condition | None:
        if self._impossible_value is not None:
            amount = self._amount(self._impossible_value)
            message = f"It reads {amount}, which is outside its valid range, so its readings are not valid."
            return Condition.active("out-of-range", self.name, message)
        level = self.level
        low = self.limits.low
        high = self.limits.high
        if level is not None and not low <= level <= high:
            limit = f"below the limit of {self._amount(low)}"
            if level > high:
                limit = f"above the limit of {self._amount(high)}"
            return Condition.active("out-of-range", self.name, f"It reads {self._amount(level)}, which is {limit}.")
        if ("out-of-range", self.name) not in active:
            return None
        if level is None:
            stays_active = math.isfinite(low) or math.isfinite(high)
        else:
            stays_active = any(abs(level - edge) < RANGE_MARGIN * min(abs(edge), high - low) for edge in (low, high))
        return Condition.unknown("out-of-range", self.name) if stays_active else None

    def _alert_level(self, active: Collection[AlarmKey], monotonic_ms: int) -> Condition | None:
        alert = self.limits.alert
        if alert is None:
            return None
        mean = self._running_mean(monotonic_ms)
        if mean is not None and mean > alert:
            message = (
                f"Its uncorrected mean over {format_duration(self.limits.alert_over_ms)} is {self._amount(mean)},"
                f" which is above the alert level of {self._amount(alert)}."
            )
            return Condition.active("alert-level", self.name, message)
        is_clearly_below = mean is not None and mean <= alert - ALERT_MARGIN * abs(alert)
        if ("alert-level", self.name) in active and not is_clearly_below:
            return Condition.unknown("alert-level", self.name)
        return None

    def _running_mean(self, monotonic_ms: int) -> float | None:
        """Return the mean over the alert's averaging time, or None if too little of that is covered."""
        over_ms = self.limits.alert_over_ms
        present_step = monotonic_ms * MEAN_STEPS // over_ms
        total = 0.0
        count = 0
        for step, step_total, step_count in self._mean_steps:
            if step > present_step - MEAN_STEPS:
                total += step_total
                count += step_count
        if count * self.interval_ms < MIN_COVERAGE * over_ms:
            return None
        return total / count

    def _amount(self, value: float) -> str:
        return f"{value:.5g} {self.limits.unit}".rstrip()
