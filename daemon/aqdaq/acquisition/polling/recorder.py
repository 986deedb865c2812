"""From an instrument's sample to flagged readings in the spool."""

import logging
import math
from array import array
from collections.abc import Callable, Collection, Mapping, Sequence
from operator import lt
from typing import NamedTuple

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from aqdaq.flags import FLAG_BY_WORD, Flag
from aqdaq.metrology.units import concentration_unit, unit_factor
from aqdaq.store.spool.format import FrameLayout
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool
from aqdaq_drivers.base import BY_MASS, BY_VOLUME, Value
from aqdaq_drivers.values import unit_of_kind

#: A number beyond this is a device's code for "no data", such as the largest float32.
MAX_VALUE = 1e15
_INVALID = int(Flag.INVALID)
_FAULT = int(Flag.INVALID | Flag.FAULT)
_WARNING = int(Flag.WARNING)
_OUT_OF_RANGE = int(Flag.INVALID | Flag.OUT_OF_RANGE)
_MAX_UNITS = 16
_UNIT_FLAGS: dict[str | None, int] = {
    "ppm": int(Flag.PER_MILLION),
    "ug/m3": int(Flag.BY_MASS),
    "mg/m3": int(Flag.PER_MILLION | Flag.BY_MASS),
}


class Frame(NamedTuple):
    """Readings of several channels at one time. `flags` is one number for all, or one for each."""

    time: int
    channels: Sequence[str]
    values: Sequence[float]
    flags: int | Sequence[int]

    def readings(self) -> list[tuple[str, float, int]]:
        """Return the channel, value and flags of each reading."""
        flags = [self.flags] * len(self.values) if isinstance(self.flags, int) else self.flags
        return list(zip(self.channels, self.values, flags, strict=True))


class Recorder:
    """Records some channels of one instrument. `readings` names the reading behind each.

    Those of the readings that are `coefficients` are flagged with the unit on the wire, so that a change of the unit
    at the front panel is not taken for an adjustment.
    """

    def __init__(
        self,
        readings: Mapping[str, str],
        settings: Mapping[str, ChannelSettings],
        interval_ms: int,
        spool: Spool,
        logbook: Logbook,
        on_frame: Callable[[Frame], None],
        coefficients: Collection[str] = (),
    ) -> None:
        #: What the driver is asked for.
        self.names = list(dict.fromkeys(readings.values()))
        self.channels = tuple(readings)
        self.interval_ms = interval_ms
        self._readings = dict(readings)
        self._settings = {name: settings[name] for name in readings}
        self._ranges = {name: settings[name].range_in_force for name in readings}
        #: Between these, each channel's numbers are surely valid.
        self._lows = array("d", (max(valid.surely_valid[0], -MAX_VALUE) for valid in self._ranges.values()))
        self._highs = array("d", (min(valid.surely_valid[1], MAX_VALUE) for valid in self._ranges.values()))
        self._spool = spool
        self._logbook = logbook
        self._on_frame = on_frame
        self._layouts: dict[tuple[str, ...], FrameLayout] = {}
        self._full_layout = self._layout(self.channels)
        #: For each channel, what a value is multiplied by in each unit met so far; NaN where it cannot be converted.
        self._factors: dict[str, dict[str | None, float]] = {name: {None: 1.0} for name in readings}
        self._conversions = [(reading, self._factors[channel]) for channel, reading in readings.items()]
        #: Why a channel has no value, while that is so.
        self._problems: dict[str, Flag] = {}
        self._coefficients = {channel for channel, reading in readings.items() if reading in coefficients}

    def record(self, values: Mapping[str, Value], time: int, flags: int, spared: Collection[str] = ()) -> bool:
        """Spool those of its readings that `values` has. Return False if the spool had no room.

        The readings that are `spared` get a warning in place of the analyzer's fault in `flags`.
        """
        numbers = self._usual_numbers(values)
        if numbers is None or self._problems or self._coefficients or spared:
            return self._record_one_by_one(values, time, flags, spared)
        frame = Frame(time, self.channels, array("d", numbers), flags)
        # This is False for NaN too.
        if not (all(map(lt, self._lows, numbers)) and all(map(lt, numbers, self._highs))):
            if not sum(map(abs, numbers)) < MAX_VALUE:
                return self._record_one_by_one(values, time, flags, spared)
            frame = self._with_range_flags(frame)
        self._on_frame(frame)
        return self._spool.add_frame(self._full_layout, time, numbers, flags)

    def _usual_numbers(self, values: Mapping[str, Value]) -> list[float] | None:
        """Convert the values quickly. Return None unless each is there, has a number, and is in a unit met before."""
        numbers = []
        try:
            for reading, factors in self._conversions:
                value = values[reading]
                numbers.append(value.number * factors[value.unit])  # type: ignore[operator]
        except (KeyError, TypeError):
            return None
        return numbers

    def _record_one_by_one(self, values: Mapping[str, Value], time: int, flags: int, spared: Collection[str]) -> bool:
        present = {channel: values[reading] for channel, reading in self._readings.items() if reading in values}
        if not present:
            return True
        numbers = []
        channel_flags = []
        for channel, value in present.items():
            number, own_flags = self._interpret(channel, value)
            numbers.append(number)
            shared_flags = _without_fault(flags) if self._readings[channel] in spared else flags
            channel_flags.append(shared_flags | own_flags)
        frame = Frame(time, tuple(present), numbers, channel_flags)
        self._on_frame(self._with_range_flags(frame))
        if len(present) == len(self._readings):
            return self._spool.add_frame(self._full_layout, time, numbers, channel_flags)
        # A frame for each, so that the layouts stay few whichever values a stream sends together.
        for channel, number, own_flags in frame.readings():
            if not self._spool.add_frame(self._layout((channel,)), time, [number], own_flags):
                return False
        return True

    def _with_range_flags(self, frame: Frame) -> Frame:
        """Flag impossible values for checks, alarms and the status. Stored readings get that when they are read."""
        impossible = set()
        for channel, number in zip(frame.channels, frame.values, strict=True):
            low, high = self._ranges[channel].surely_valid
            if (number < low or number > high) and self._ranges[channel].excludes([number])[0]:
                impossible.add(channel)
        if not impossible:
            return frame
        flags = [own | _OUT_OF_RANGE if channel in impossible else own for channel, _, own in frame.readings()]
        return frame._replace(flags=flags)

    def _interpret(self, channel: str, value: Value) -> tuple[float, int]:
        """Return the number in the channel's unit and its own flags, or NaN and the flags that say why."""
        if value.number is None or not abs(value.number) < MAX_VALUE:
            return self._no_value(channel, FLAG_BY_WORD[value.problem or "no-data"], value.detail)
        factor = self._factor(channel, value.unit)
        if math.isnan(factor):
            detail = f"it comes in {value.unit}, and the channel is in {self._settings[channel].unit}"
            return self._no_value(channel, Flag.BAD_UNIT, detail)
        if self._problems.pop(channel, None):
            self._logbook.change("reading", channel, "has values again")
        unit_flags = _UNIT_FLAGS.get(value.unit, 0) if channel in self._coefficients else 0
        return value.number * factor, unit_flags

    def _no_value(self, channel: str, problem: Flag, detail: str | None) -> tuple[float, int]:
        if self._problems.get(channel) != problem:
            self._problems[channel] = problem
            cause = str(problem.name).lower().replace("_", " ")
            if detail:
                cause += f": {detail}"
            self._logbook.change("reading", channel, f"has no value ({cause})", level=logging.WARNING)
        return math.nan, _INVALID | int(problem)

    def _factor(self, channel: str, unit: str | None) -> float:
        factors = self._factors[channel]
        if unit in factors:
            return factors[unit]
        factor = _conversion_factor(unit, self._settings[channel])
        if len(factors) < _MAX_UNITS:
            factors[unit] = factor
        return factor

    def _layout(self, channels: tuple[str, ...]) -> FrameLayout:
        if channels not in self._layouts:
            units = tuple(self._settings[name].unit for name in channels)
            self._layouts[channels] = FrameLayout(channels, units, self.interval_ms)
        return self._layouts[channels]


def _without_fault(flags: int) -> int:
    """Turn the analyzer's fault into a warning. A reading with a wrong time stays invalid."""
    if flags & Flag.CLOCK and flags & Flag.INVALID:
        return flags
    if flags & (Flag.ZERO | Flag.SPAN):
        # A check must not calibrate NO while it cannot calibrate NOx.
        return flags
    return flags & ~_FAULT | _WARNING


def _conversion_factor(unit: str | None, settings: ChannelSettings) -> float:
    """Return what a value in `unit` is multiplied by to be in the channel's unit, or NaN if it cannot be converted."""
    if not unit or not settings.unit:
        return 1.0
    if unit in (BY_VOLUME, BY_MASS):
        # The analyzer does not say whether it is per billion or per million, so that is taken from the channel.
        channel_unit = concentration_unit(settings.unit)
        if not channel_unit:
            return 1.0
        unit = unit_of_kind(channel_unit, by_mass=unit == BY_MASS)
    try:
        if not concentration_unit(unit) and not concentration_unit(settings.unit):
            # Other units than those of concentration are free text, which cannot be compared.
            return 1.0
        return unit_factor(unit, settings.unit, settings.gas, settings.reference_temperature)
    except InputError:
        return math.nan
