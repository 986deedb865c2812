"""What the store holds about one channel and period, in the terms and the unit that the methods take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.config.budget_coverage import certified_gases
from aqdaq.config.channels import ChannelSettings, Derive
from aqdaq.flags import Flag
from aqdaq.formatting import MASS_UNITS
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.check_errors import Source
from aqdaq.metrology.require import LARGEST
from aqdaq.metrology.series import Series
from aqdaq.metrology.time_average import Component
from aqdaq.processing.equipment.converters import efficiency_periods
from aqdaq.processing.equipment.cylinders import read_cylinders
from aqdaq.processing.equipment.efficiency import EfficiencyPeriod, period_indices
from aqdaq.processing.linked_channels import derivations
from aqdaq.processing.query import averages
from aqdaq.reports.inputs.budget_terms import budget_components
from aqdaq.reports.inputs.sources import CheckLoader, load_source
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Check

# Above this efficiency, NO's errors move the NOx that is reported by under a twentieth of themselves.
_NEARLY_FULL_EFFICIENCY = 0.95


class _Share(NamedTuple):
    """A measured channel's part in a result: its values at the valid hours, and the weight by which they enter."""

    values: Floats
    weight: float


@dataclass(frozen=True, eq=False)
class PeriodData:
    """All that one channel's report of one period is calculated from."""

    channel: str
    #: Those in force at the period's end.
    settings: ChannelSettings
    #: The unit of `series`, `sources`, `components` and `converter`.
    unit: str
    #: What turns the channel's own unit into `unit`.
    factor: float
    #: The hourly means.
    series: Series
    #: The flags of every hour, valid or not.
    flags: NDArray[np.int64]
    #: The measured channels that it comes from: the channel itself, or NOx and NO.
    sources: Sequence[Source]
    #: Every check of each source, usable or not, as stored.
    checks: dict[str, list[Check]]
    #: A derived channel's own budget terms. Those of a measured channel are in its source.
    components: Sequence[Component]
    #: How NO2 is derived, if this is that NO2 or its NOx. Its efficiency is the mean of `efficiencies`.
    derive: Derive | None
    #: The converter's efficiency in each part of the period. Empty without `derive`.
    efficiencies: list[EfficiencyPeriod]
    #: The uncertainty term of the converter's efficiency, if that is stated.
    converter: Component | None
    #: Whether any setting but the check gases changed within the period.
    settings_changed: bool
    #: The number of hours left out for a value that is far too large to be a measurement.
    absurd_hours: int
    #: Whether any source has a span gas or a check.
    is_checked: bool
    #: The kinds of budget term that the sources' gases supply.
    certified_gases: set[str]

    def hours_flagged(self, flag: Flag) -> int:
        """Count the valid hours that carry `flag`."""
        return int(np.count_nonzero(self.flags[self.series.valid] & int(flag)))

    @property
    def failed_check_hours(self) -> int:
        """The number of hours that a failed check has made invalid, and on which nobody has decided."""
        return int(np.count_nonzero(self.flags & int(Flag.FAILED_CHECK)))

    @property
    def derived(self) -> bool:
        """Whether the channel is NO2 that is calculated from NO and NOx."""
        return self.channel not in self.checks


def load_period(
    reader: StationReader,
    channel: str,
    start: int,
    end: int,
    unit: str | None = None,
    celsius: float | None = None,
    *,
    check_loader: CheckLoader | None = None,
) -> PeriodData:
    """Load a channel's hours, checks and budget, by the settings in force at the period's end.

    Args:
        reader: The station's data.
        channel: A measured or a derived channel.
        start: Milliseconds since 1970.
        end: Milliseconds since 1970, exclusive.
        unit: The unit to convert to. By default, the channel's own.
        celsius: The reference temperature of a mass unit. By default, the station's.
        check_loader: One to share with other channels' reports of the same period.

    Raises:
        InputError: The channel cannot be converted to `unit`.
    """
    last = max(start, end - 1)
    settings = reader.settings(channel, last)
    factor = settings.factor_to(unit or settings.unit)
    if celsius is not None and celsius != settings.reference_temperature and unit in MASS_UNITS:
        factor *= (273.15 + settings.reference_temperature) / (273.15 + celsius)
    hours = averages(reader, channel, "hour", start, end)
    series = Series(within_reason(hours["value"], factor), start)
    derive = _derivation(reader, channel, last)
    efficiencies = efficiency_periods(reader, derive, start, last + 1) if derive else []
    if derive and any(period.efficiency.since is not None for period in efficiencies):
        derive = _with_mean_efficiency(reader, channel, derive, efficiencies, series, factor)
    shares, converter = _shares(reader, channel, settings, derive, series, factor)

    check_loader = check_loader or CheckLoader(reader)
    checks = {name: check_loader.checks_around(name, start, end) for name in shares}
    source_settings = {name: _settings_with_cylinder(reader, name, last) for name in shares}
    is_precorrected = series.n > 0 and (hours["flags"][series.valid] & int(Flag.PRECORRECTED)).all()
    sources = []
    for name, share in shares.items():
        source_factor = _mole_factor(source_settings[name], settings) * factor
        components = budget_components(reader, source_settings[name], series, source_factor)
        source = load_source(reader, name, series, checks[name], source_factor, share.values, share.weight, components)
        if is_precorrected and source.policy == "none":
            # Whoever corrected these data has taken out the errors that `none` would leave in.
            source = replace(source, policy="interpolate", former=())
        sources.append(source)
    return PeriodData(
        channel=channel,
        settings=settings,
        unit=unit or settings.unit,
        factor=factor,
        series=series,
        flags=hours["flags"],
        sources=sources,
        checks=checks,
        components=[] if channel in shares else budget_components(reader, settings, series, factor),
        derive=derive,
        efficiencies=efficiencies,
        converter=converter,
        settings_changed=any(_settings_changed(reader, name, start, last + 1) for name in {channel, *shares}),
        absurd_hours=int(np.count_nonzero(~np.isnan(hours["value"]))) - series.n,
        is_checked=any(checks[name] or source_settings[name].span for name in shares),
        certified_gases=certified_gases(list(source_settings.values())),
    )


def _settings_with_cylinder(reader: StationReader, channel: str, time: int) -> ChannelSettings:
    """Return a channel's settings at `time`, with any cylinder that was connected then as its `span`."""
    settings = reader.settings(channel, time)
    span = read_cylinders(reader).connected_span(channel, settings, time)
    return settings.model_copy(update={"span": span}) if span else settings


def _derivation(reader: StationReader, channel: str, time: int) -> Derive | None:
    """Return how NO2 is derived at `time`, if `channel` is that NO2 or its NOx. The converter does not touch NO."""
    for derivation in derivations(reader, channel, time, time + 1):
        if channel != derivation.derive.no:
            return derivation.derive
    return None


def _with_mean_efficiency(
    reader: StationReader, channel: str, derive: Derive, periods: list[EfficiencyPeriod], series: Series, factor: float
) -> Derive:
    """Return `derive` with the one efficiency, and the one uncertainty, that act on the mean as the dated ones do.

    Each hour enters by its share w of the NO2. The errors of successive efficiencies are taken to be fully correlated,
    as they come from one method:

        1/η = Σ w/η_hour        u/η = Σ w·u_hour/η_hour
    """
    no2 = series.results
    if channel == derive.nox:
        no = _no_in_terms_of(reader, derive.no, reader.settings(channel, series.end - 1), series, factor)
        no2 = no2 if no is None else no2 - no
    if not np.any(no2):
        last = periods[-1].efficiency
        return derive.model_copy(update={"converter_efficiency": last.value, "converter_u": last.u})

    shares = np.bincount(period_indices(periods, series.midpoints), np.abs(no2), len(periods)) / np.abs(no2).sum()
    used = [(float(share), period.efficiency) for share, period in zip(shares, periods, strict=True) if share > 0]
    mean = 1 / sum(share / efficiency.value for share, efficiency in used)
    relative_u = [share * efficiency.u / efficiency.value for share, efficiency in used if efficiency.u is not None]
    u = mean * sum(relative_u) if len(relative_u) == len(used) else None
    return derive.model_copy(update={"converter_efficiency": mean, "converter_u": u})


def _shares(
    reader: StationReader, channel: str, settings: ChannelSettings, derive: Derive | None, series: Series, factor: float
) -> tuple[dict[str, _Share], Component | None]:
    """Return the measured channels behind `series`, and the converter's uncertainty term if it has one."""
    if derive:
        no = _no_in_terms_of(reader, derive.no, settings, series, factor)
        if no is not None:
            return _through_converter(channel, derive, series.results, no)
        if channel != derive.nox and not series.n:
            # A report of NO2 with no data still names its sources.
            return {derive.nox: _Share(series.results, 1.0), derive.no: _Share(series.results, -1.0)}, None
    return {channel: _Share(series.results, 1.0)}, None


def _settings_changed(reader: StationReader, channel: str, start: int, end: int) -> bool:
    """Say whether anything but the check gases changed. Each check keeps its own gases, and the budget follows them."""
    first, *later = (
        settings.model_dump(exclude={"zero", "span", "monitor_span"})
        for _, _, settings in reader.periods(channel, start, end)
    )
    return any(settings != first for settings in later)


def within_reason(values: Floats, factor: float) -> Floats:
    """Return `values` times `factor`, with NaN for each that is far too large to be a measurement.

    A register that is read in the wrong order can give 1e38. That must not stop the other channels' reports.
    """
    return np.where(np.abs(values) < LARGEST / 2 / factor, values, np.nan) * factor


def _no_in_terms_of(
    reader: StationReader, no: str, other: ChannelSettings, series: Series, factor: float
) -> Floats | None:
    """Return NO at the valid hours of `series` and in its unit, or None if there is none.

    It only scales errors, so its mean fills the hours that lack it.
    """
    scale = _mole_factor(reader.settings(no, series.end - 1), other) * factor
    values = within_reason(averages(reader, no, "hour", series.start, series.end)["value"][series.valid], scale)
    if np.isnan(values).all():
        return None
    return np.where(np.isnan(values), np.nanmean(values), values)


def _through_converter(
    channel: str, derive: Derive, values: Floats, no: Floats
) -> tuple[dict[str, _Share], Component | None]:
    """Express derived NO2, or the reported NOx, as a weighted sum of the measured NOx and NO.

    With converter efficiency η:

        NO2          = (1/η)·NOx_measured − (1/η)·NO
        NOx_reported = (1/η)·NOx_measured + (1 − 1/η)·NO

    Returns:
        The values and weight of each measured channel, and the uncertainty term for η (None if not configured).
    """
    efficiency = derive.converter_efficiency
    is_nox = channel == derive.nox
    no2 = values - no if is_nox else values

    if is_nox and efficiency >= _NEARLY_FULL_EFFICIENCY:
        inputs = {channel: _Share(values, 1.0)}
    else:
        measured_nox = no + efficiency * no2
        no_weight = 1 - 1 / efficiency if is_nox else -1 / efficiency
        inputs = {derive.nox: _Share(measured_nox, 1 / efficiency), derive.no: _Share(no, no_weight)}

    if derive.converter_u is None:
        return inputs, None
    relative_u = derive.converter_u / efficiency
    if is_nox:
        return inputs, Component("converter efficiency", constant=relative_u * abs(float(no2.mean())))
    return inputs, Component("converter efficiency", relative=relative_u)


def _mole_factor(source: ChannelSettings, target: ChannelSettings) -> float:
    """Return what turns a value of `source` into as many moles of the gas of `target`, in the unit of `target`."""
    return 1.0 if source == target else source.factor_to("ppb") / target.factor_to("ppb")
