"""The efficiency of a NOx analyzer's converter through time: from its records, or else from the station file."""

from itertools import pairwise

from aqdaq.config.channels import Derive
from aqdaq.processing.equipment.analyzers import analyzers_during
from aqdaq.processing.equipment.efficiency import Efficiency, EfficiencyPeriod
from aqdaq.processing.linked_channels import derivations
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import ConverterMeasured
from aqdaq.timebase import LATEST


def efficiency_periods(reader: StationReader, derive: Derive, start: int, end: int) -> list[EfficiencyPeriod]:
    """Split `[start, end)` wherever the efficiency behind a derived NO2 changes, and return the parts in time order.

    A record applies until the next, or until its analyzer is swapped for another, which has its own converter. Where
    none applies, `derive` does. A record that states no uncertainty has that of `derive`.
    """
    configured = Efficiency(derive.converter_efficiency, derive.converter_u)
    records = [record for record in reader.records(ConverterMeasured) if record.body.channel == derive.nox]
    if not records:
        return [EfficiencyPeriod(start, end, configured)]

    swaps = [installation.start for installation in analyzers_during(reader, derive.nox)[1:]]
    from_time = dict.fromkeys(swaps, configured)
    for record in records:
        u = derive.converter_u if record.body.u is None else record.body.u
        from_time[record.time] = Efficiency(record.body.efficiency, u, record.time)

    periods = []
    edges = sorted({start, end, *(time for time in from_time if start < time < end)})
    for first, last in pairwise(edges):
        earlier = [time for time in from_time if time <= first]
        efficiency = from_time[max(earlier)] if earlier else configured
        periods.append(EfficiencyPeriod(first, last, efficiency))
    return periods


def converter_at(reader: StationReader, channel: str, time: int = LATEST - 1) -> Efficiency | None:
    """Return the efficiency that a derived NO2 or its NOx was corrected by at a time. Any other channel has None."""
    for derivation in derivations(reader, channel, time, time + 1):
        if channel != derivation.derive.no:
            return efficiency_periods(reader, derivation.derive, time, time + 1)[0].efficiency
    return None
