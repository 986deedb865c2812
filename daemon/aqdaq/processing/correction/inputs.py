"""All that the correction of one channel over one range depends on, as plain values."""

from dataclasses import dataclass

from aqdaq.metrology.averaging import Averages
from aqdaq.processing.equipment.efficiency import EfficiencyPeriod
from aqdaq.processing.failed_check_rule import DoubtfulRange
from aqdaq.store.analyzer_groups import Period
from aqdaq.store.records import Annotation, Check


@dataclass(frozen=True)
class ChannelInputs:
    """One channel's own data over `[start, end)`."""

    start: int
    end: int
    #: Uncorrected, in time order.
    minutes: Averages
    #: The range, split wherever the channel's settings change.
    periods: list[Period]
    #: From the last usable zero/span check before the range to the first after it, in time order.
    checks: list[Check]
    #: In the order in which they were made. The `invalid` ones that ended before the range are left out.
    annotations: list[Annotation]
    #: The raw readings before this time are purged, so annotations there apply to whole minutes.
    purged_before: int
    #: A diagnostic, such as a flow or a temperature, is never corrected.
    is_diagnostic: bool


@dataclass(frozen=True)
class SourceInputs:
    """The NO or NOx that another channel's values depend on."""

    channel: str
    data: ChannelInputs
    #: Turns its values into as many moles of the other channel's gas, in that channel's unit.
    unit_factor: float


@dataclass(frozen=True)
class No2Inputs:
    """During `[start, end)` the channel is an NO2 that is derived from these two."""

    start: int
    end: int
    efficiencies: list[EfficiencyPeriod]
    no: SourceInputs
    nox: SourceInputs


@dataclass(frozen=True)
class NoxInputs:
    """During `[start, end)` the channel is an NOx whose converter loses some of the NO2."""

    start: int
    end: int
    efficiencies: list[EfficiencyPeriod]
    no: SourceInputs


@dataclass(frozen=True)
class CorrectionInputs:
    """Everything from which a channel's corrected minutes and hours are computed."""

    utc_offset: int
    own: ChannelInputs
    #: Empty for any channel but a derived NO2 and its NOx.
    converter_periods: list[No2Inputs | NoxInputs]
    doubtful_ranges: list[DoubtfulRange]
