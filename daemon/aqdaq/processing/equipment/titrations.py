"""The converter efficiency that a gas-phase titration shows, and whether it is on record yet."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from aqdaq.config.channels import ChannelSettings
from aqdaq.processing.equipment.analyzers import analyzer_at
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import HIGHEST_EFFICIENCY, LOWEST_EFFICIENCY
from aqdaq.store.records import Check
from aqdaq.timebase import DAY, EARLIEST

#: A titration that takes away less NO than this share of the span gas says too little about the converter.
MIN_TITRATED_SHARE = 0.1
#: A titration is offered for acceptance for this long.
OFFER_MS = 366 * DAY


class Titration(NamedTuple):
    """The efficiency that a titration found at a time."""

    time: int
    efficiency: float


def with_converter_efficiency(records: Sequence[Check], settings: Mapping[str, ChannelSettings]) -> list[Check]:
    """Put E = 1 − (drop in NOx) / (drop in NO) on the NOx record. Each drop is divided by its channel's own slope.

    Args:
        records: One titration's record of each channel.
        settings: Those of the channels, by name.
    """
    drops_ppb: dict[str | None, float] = {}
    for check in records:
        channel = settings[check.channel]
        if channel.gas in ("NO", "NOx") and check.trusted and check.levels:
            titrated = fmean(check.levels[0].responses)
            drop = (check.point.span - titrated) / check.point.b1
            if channel.gas == "NOx" or drop >= MIN_TITRATED_SHARE * check.span_gas.value:
                drops_ppb[channel.gas] = drop * channel.factor_to("ppb")
    efficiency = None
    if "NO" in drops_ppb and "NOx" in drops_ppb:
        efficiency = 1 - drops_ppb["NOx"] / drops_ppb["NO"]

    completed = []
    for check in records:
        is_nox = settings[check.channel].gas == "NOx"
        completed.append(replace(check, converter_efficiency=efficiency) if is_nox else check)
    return completed


def with_titrations_redone(reader: StationReader, old: Sequence[Check], new: Sequence[Check]) -> list[Check]:
    """Work out the efficiency again for each titration whose span gas has changed.

    Args:
        reader: The station's data.
        old: Checks of any channels.
        new: The same checks in the same order, some with another span gas.
    """
    indices_by_run: dict[tuple[str | None, int], list[int]] = {}
    for index, check in enumerate(new):
        if any(level.purpose == "titration" for level in check.levels):
            indices_by_run.setdefault((check.instrument, check.time), []).append(index)

    result = list(new)
    for (_, time), indices in indices_by_run.items():
        if any(old[index].span_gas != new[index].span_gas for index in indices):
            records = [new[index] for index in indices]
            settings = {check.channel: reader.settings(check.channel, time) for check in records}
            for index, check in zip(indices, with_converter_efficiency(records, settings), strict=True):
                result[index] = check
    return result


def can_be_accepted(efficiency: float) -> bool:
    """Tell whether a titration's result is one that a converter in service can have."""
    return LOWEST_EFFICIENCY <= efficiency <= HIGHEST_EFFICIENCY


def titration_of(check: Check) -> Titration | None:
    """Return the efficiency that a check found, to four decimals, or None if it has none that can be accepted."""
    if check.converter_efficiency is None or not can_be_accepted(check.converter_efficiency):
        return None
    return Titration(check.time, round(check.converter_efficiency, 4))


def titration_to_accept(reader: StationReader, nox: str, now: int) -> Titration | None:
    """Return the last titration of the analyzer in place, unless an efficiency has been recorded since."""
    in_force = converter_at(reader, nox, now)
    if in_force is None:
        return None
    analyzer = analyzer_at(reader, nox, now)
    recorded = EARLIEST if in_force.since is None else in_force.since
    start = max(now - OFFER_MS, recorded + 1, analyzer.start if analyzer else EARLIEST)
    for check in reversed(reader.checks(nox, start, now + 1)):
        if check.trusted and check.converter_efficiency is not None:
            return titration_of(check)
    return None
