"""Which channel a name in a file refers to, and what its values are multiplied by."""

import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.exchange.column_roles import Unit
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.summary import BY_DEFAULT
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import quoted, quoted_list
from aqdaq.exchange.tables.headers import name_key, read_unit, split_unit, units_in

_NOT_THE_VALUE = re.compile(r"std|sd|stdev|stddev|min|max|minimum|maximum|n|count|zero|span|u|error|uncertainty")
#: A remark that makes a column an index, or a mean of more than an hour.
_NOT_HOURLY = re.compile(r"(?<![\w.])([2-9]|[1-9]\d) ?-?(h|hrs?|hours?)\b|\b(aqi|index|daily)\b", re.IGNORECASE)
#: A fraction of a unit, as in Japan's `0.1ppm`.
_SCALED_UNIT = re.compile(r"(?:[x×*] ?)?(?:0[.,]0*1|10\^?[-−]\d|1e-0?\d) ?(.+)", re.IGNORECASE)
_AVERAGE = re.compile(r"[_. ](avg|smp|mean|average|conc|concentration|value|(ein-stunden-)?mittelwert)$", re.IGNORECASE)
_OTHER_UNITS = re.compile(r".*[/%°].*|pp[a-z]+|[mu]?[va]|volts?|[mnpuμ]g.*|мк?г.*|counts?|(code )?\d+", re.IGNORECASE)
_SAME_UNITS = {"degreesc": "degc", "celsius": "degc", "c": "degc", "oc": "degc", "degrees": "deg", "pct": "percent"}
_SAME_UNITS |= {"mbar": "hpa", "mb": "hpa", "ms1": "ms", "meterssecond": "ms", "percentrh": "percent"}


class ChannelMatch(NamedTuple):
    """The channel for a name in a file. The lower the `rank`, the better they match; 0 is exact."""

    rank: int
    channel: str


def find_channel(name: str, channels: Mapping[str, ChannelSettings]) -> ChannelMatch | None:
    """Find the channel that has this name or measures this substance. Raise `InputError` if several do."""
    if name in channels:
        return ChannelMatch(0, name)
    for rank, variant in enumerate(_shorter_names(name), 1):
        found = [channel for channel in channels if name_key(channel) == name_key(variant)]
        found = found or _channels_measuring(variant, channels)
        if len(found) > 1:
            raise InputError(f"{quoted(name)} could be any of the channels {quoted_list(found)}. Say which with --map.")
        if found:
            return ChannelMatch(rank, found[0])
    return None


def _shorter_names(name: str) -> list[str]:
    """List a name and what is left as up to two remarks, a suffix such as `_Avg`, and a unit before that come off."""
    variants = [name]
    for _ in range(2):
        bare, remark = split_unit(name)
        if not _NOT_THE_VALUE.fullmatch(name_key(remark)) and not _NOT_HOURLY.search(remark):
            name = bare
        variants.append(name)
    without_suffix = _AVERAGE.sub("", name)
    if without_suffix != name:
        variants += [without_suffix, split_unit(without_suffix)[0]]
    return variants


def _channels_measuring(name: str, channels: Mapping[str, ChannelSettings]) -> list[str]:
    """List the channels that measure the substance of this name, preferring those that are named after it."""
    substance = substance_named(name)
    if substance is None:
        return []
    found = [channel for channel in channels if substance_named(channels[channel].gas or channel) == substance]
    return [channel for channel in found if substance_named(channel) == substance] or found


@dataclass(frozen=True)
class ChannelMatcher:
    """Matches a file's names and units to the station's channels, following --map and --unit."""

    channels: Mapping[str, ChannelSettings]
    options: ImportOptions

    def __post_init__(self) -> None:
        for channel in (*self.options.map.values(), *filter(None, self.options.unit)):
            if channel not in self.channels:
                raise UnknownNameError("channel", channel, self.channels)
        common = self.options.unit.get("")
        if not common or read_unit(common):
            return
        if not any(_same(common, settings.unit) for settings in self.channels.values()):
            raise InputError(f"--unit {quoted(common)} is not known. Give ppb, ppm, ug/m3 or mg/m3.")

    def channel(self, name: str) -> ChannelMatch | None:
        """Find the channel for a name in the file. With --map, only the names that it gives have one."""
        if not self.options.map:
            return find_channel(name, self.channels)
        matches = []
        for key, channel in self.options.map.items():
            rank = map_rank(key, name)
            if rank is not None:
                matches.append(ChannelMatch(rank, channel))
        return min(matches, default=None)

    def unit(self, channel: str, stated: Unit) -> tuple[str, float]:
        """Return a note on the values' unit and how it was known, and the factor from it to the channel's own.

        Raises:
            InputError: The unit does not convert, or the file and --unit disagree.
        """
        if not self.options.convert:
            return read_unit(stated.name) or stated.name, 1.0
        own = self.channels[channel]
        source, origin = self._source(channel, stated)
        if _same(source.name, own.unit) and not read_unit(own.unit):
            return f"{source.name} ({origin})", 1.0
        try:
            target = Unit(own.unit, own.reference_temperature)
            factor = Unit(read_unit(source.name) or source.name, source.celsius).factor_to(target, own.gas)
        except InputError as error:
            fix = f"Say what the values are in with --unit '{channel}=UNIT'."
            if not read_unit(own.unit):
                fix = f"If the values are in {own.unit}, add --unit '{channel}={own.unit}'."
            raise InputError(f"{error} {fix}") from None
        converted = f", times {factor:.7g} to {own.unit}" if factor != 1 else ""
        return f"{read_unit(source.name)} ({origin}){converted}", factor

    def unit_distance(self, channel: str, unit: str) -> int:
        """Rate a unit against the channel's: 0 if it is the same, 1 if a power of ten converts it, and otherwise 2."""
        own = read_unit(self.channels[channel].unit) or ""
        other = read_unit(unit) or ""
        if own == other:
            return 0
        return 1 if other and own.endswith("/m3") == other.endswith("/m3") else 2

    def _source(self, channel: str, stated: Unit) -> tuple[Unit, str]:
        """Decide which unit the values are in, and say where that came from."""
        own = self.channels[channel].unit
        common = self.options.unit.get("")
        if channel in self.options.unit:
            return Unit(self.options.unit[channel]), "--unit"
        if common and bool(read_unit(common)) != bool(read_unit(own)):
            common = None
        scaled = _SCALED_UNIT.fullmatch(stated.name)
        if scaled and read_unit(scaled[1]):
            unit = read_unit(scaled[1])
            raise InputError(
                f"the values seem to be in steps of {stated.name}, which aqdaq does not multiply out. Multiply them in "
                f"the file or, if they are plain {unit}, add --unit {channel}={unit}."
            )
        # A remark such as the GT of `NO2(GT)` is no unit.
        is_unit = read_unit(stated.name) or units_in(stated.name) or _OTHER_UNITS.fullmatch(stated.name)
        if stated.name and (is_unit or not read_unit(own)):
            if not common or _same(common, stated.name):
                return stated, "from the file"
            if read_unit(stated.name):
                raise InputError(
                    f"the file gives {channel} in {stated.name}, and --unit says {common}. Leave the option out or, "
                    f"if the file is wrong, write --unit '{channel}={common}'."
                )
        if common:
            return Unit(common), "--unit"
        return Unit(own), BY_DEFAULT


def likely_pair(names: Iterable[str], channels: Mapping[str, ChannelSettings]) -> str:
    """Suggest a value for --map: the first name that has a channel's among its words, as `t100_so2_Avg` has."""
    for name in names:
        for word in re.split(r"[\W_]+", name):
            for channel in channels:
                if name_key(word) == name_key(channel):
                    return shlex.quote(f"{name}={channel}")
    return "NAME=CHANNEL"


def map_rank(key: str, name: str) -> int | None:
    """Rate how well the NAME of a --map fits a name in the file: 0 is exactly, None not at all."""
    substance = substance_named(key)
    bare = split_unit(name)[0]
    fits = (
        key == name,
        name_key(key) == name_key(name),
        name_key(key) == name_key(bare),
        substance and substance == substance_named(bare),
    )
    return next((rank for rank, fit in enumerate(fits) if fit), None)


def _same(first: str, second: str) -> bool:
    return _unit_key(first) == _unit_key(second)


def _unit_key(unit: str) -> str:
    letters = name_key(unit.replace("°", "deg").replace("%", "percent"))
    return read_unit(unit) or _SAME_UNITS.get(letters, letters)
