"""A station's equipment as its page and its API show it: what is in place now, and the history."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.config.station import Station
from aqdaq.processing.equipment.analyzers import analyzer_at
from aqdaq.processing.equipment.certificates import substance
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.processing.equipment.cylinders import Cylinders, read_cylinders
from aqdaq.processing.equipment.listing import ListedAnalyzer, ListedCylinder, list_analyzers, list_cylinders
from aqdaq.processing.equipment.titrations import titration_of, titration_to_accept
from aqdaq.processing.linked_channels import group_members
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import ConverterMeasured
from aqdaq.timebase import LATEST, format_time
from aqdaq.web.views.months import current_channels


@dataclass(frozen=True)
class SpanGas:
    """A channel's span gas now, in the channel's unit. `value` is null if it has none."""

    channel: str
    gas: str
    unit: str
    value: float | None
    cylinder: str | None


@dataclass(frozen=True)
class DatedEfficiency:
    """A converter efficiency and its standard uncertainty, as fractions. `time` is null for the station file's."""

    efficiency: float
    u: float | None
    time: str | None


@dataclass(frozen=True)
class InstrumentEquipment:
    """What is in place now as one instrument. An analyzer whose data are imported goes by its first channel.

    `titration` is the last one's result, until an efficiency is recorded for that time or a later one.
    """

    instrument: str
    serial: str | None
    installed: str | None
    span_gases: list[SpanGas]
    converter: DatedEfficiency | None
    titration: DatedEfficiency | None


@dataclass(frozen=True)
class ConverterEntry:
    """A recorded converter efficiency, which applies from `time` on."""

    instrument: str
    efficiency: float
    u: float | None
    time: str
    who: str
    reason: str
    revision: int


@dataclass(frozen=True)
class Equipment:
    """A station's equipment. `analyzers` and `converters` are oldest first."""

    instruments: list[InstrumentEquipment]
    cylinders: list[ListedCylinder]
    analyzers: list[ListedAnalyzer]
    converters: list[ConverterEntry]


def read_equipment(reader: StationReader, now: int, last_days: Mapping[str, date]) -> Equipment:
    """Read all the equipment of a station. The arguments are those of `list_cylinders`."""
    return Equipment(
        instruments=equipment_in_place(reader, now),
        cylinders=list_cylinders(reader, now, last_days),
        analyzers=list_analyzers(reader),
        converters=_converter_entries(reader),
    )


def equipment_in_place(reader: StationReader, now: int) -> list[InstrumentEquipment]:
    """Read the analyzer, the span gases and the converter of each instrument, in the station file's order."""
    cylinders = read_cylinders(reader)
    return [
        _instrument_equipment(reader, cylinders, name, channels, now)
        for name, channels in _channels_by_instrument(reader).items()
    ]


def _channels_by_instrument(reader: StationReader) -> dict[str, list[str]]:
    measured = [name for name in current_channels(reader) if not reader.settings(name).derive]
    channels: dict[str, list[str]] = {}
    for name in measured:
        instrument = reader.settings(name).instrument
        if instrument is None:
            members = group_members(reader, name, LATEST - 1, LATEST)
            instrument = next(other for other in measured if other == name or other in members)
        channels.setdefault(instrument, []).append(name)
    return channels


def _instrument_equipment(
    reader: StationReader, cylinders: Cylinders, instrument: str, channels: list[str], now: int
) -> InstrumentEquipment:
    offset = reader.utc_offset
    converter = None
    titration = None
    for channel in channels:
        if efficiency := converter_at(reader, channel):
            since = None if efficiency.since is None else format_time(efficiency.since, offset)
            converter = DatedEfficiency(efficiency.value, efficiency.u, since)
        if found := titration_to_accept(reader, channel, now):
            titration = DatedEfficiency(found.efficiency, None, format_time(found.time, offset))
    analyzer = analyzer_at(reader, channels[0], LATEST - 1)
    return InstrumentEquipment(
        instrument=instrument,
        serial=analyzer.serial if analyzer else None,
        installed=format_time(analyzer.start, offset) if analyzer else None,
        span_gases=_span_gases(reader, cylinders, channels),
        converter=converter,
        titration=titration,
    )


def _span_gases(reader: StationReader, cylinders: Cylinders, channels: list[str]) -> list[SpanGas]:
    """List the channels that have a span gas. If none has, list those that measure a gas, as they could have one."""
    with_span = []
    without_span = []
    for channel in channels:
        settings = reader.settings(channel)
        name = substance(channel, settings)
        if gas := cylinders.gas_in_use(channel, settings, "calibration", LATEST):
            with_span.append(SpanGas(channel, name, settings.unit, gas.value, gas.id))
        elif settings.gas:
            without_span.append(SpanGas(channel, name, settings.unit, None, None))
    return with_span or without_span


def _converter_entries(reader: StationReader) -> list[ConverterEntry]:
    return [
        ConverterEntry(
            instrument=record.subject,
            efficiency=record.body.efficiency,
            u=record.body.u,
            time=format_time(record.time, reader.utc_offset),
            who=record.who,
            reason=record.reason,
            revision=record.revision,
        )
        for record in sorted(reader.records(ConverterMeasured), key=lambda record: record.time)
    ]


def titration_offers(runs: Mapping[str, CheckRun], equipped: Station) -> dict[str, DatedEfficiency]:
    """Return what each instrument's last run found of its converter, unless that is the efficiency in use.

    Args:
        runs: The run in progress or the last one, by instrument.
        equipped: The station file, with the efficiencies on record.
    """
    derives = [channel.derive for channel in equipped.channels.values() if channel.derive]
    in_use = {derive.nox: derive.converter_efficiency for derive in derives}
    offers = {}
    for name, run in runs.items():
        for check in run.records:
            titration = titration_of(check)
            if titration and check.channel in in_use and titration.efficiency != in_use[check.channel]:
                offers[name] = DatedEfficiency(titration.efficiency, None, format_time(check.time, equipped.utc_offset))
    return offers
