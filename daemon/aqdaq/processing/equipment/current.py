"""What a running station needs of the equipment records, as plain values that it can keep without the database."""

from dataclasses import dataclass, field, replace
from typing import Any

from aqdaq.config.channels import Channel
from aqdaq.config.station import Station
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.processing.equipment.cylinders import Cylinders, read_cylinders
from aqdaq.processing.equipment.listing import channels_by_cylinder
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import CertificateEntered
from aqdaq.timebase import LATEST


@dataclass(frozen=True)
class CurrentEquipment:
    """The cylinders, and the converter efficiencies that are in force."""

    cylinders: Cylinders = field(default_factory=Cylinders)
    #: By derived NO2, where a record gives it.
    efficiencies: dict[str, float] = field(default_factory=dict)
    #: The ids of the cylinders that another has replaced.
    replaced: list[str] = field(default_factory=list)
    #: For each spare or portable cylinder, which was never connected, when its certificate was last entered.
    unconnected: dict[str, int] = field(default_factory=dict)

    def applied_to(self, station: Station) -> Station:
        """Return the station file with the recorded efficiencies, and a cylinder as `span` of a channel that has none.

        That is for live values, and for asking whether a check can run. Stored settings never take it.
        """
        channels = {name: self._applied_to_channel(station, name) for name in station.channels}
        if all(channels[name] is channel for name, channel in station.channels.items()):
            return station
        return replace(station, file=station.file.model_copy(update={"channels": channels}))

    def _applied_to_channel(self, station: Station, name: str) -> Channel:
        channel = station.channels[name]
        changes: dict[str, Any] = {}
        if channel.derive:
            if name in self.efficiencies:
                changes["derive"] = channel.derive.model_copy(update={"converter_efficiency": self.efficiencies[name]})
        elif channel.span is None:
            span = self.cylinders.connected_span(name, station.settings[name], LATEST)
            if span:
                changes["span"] = span
        return channel.model_copy(update=changes) if changes else channel


def read_current_equipment(reader: StationReader) -> CurrentEquipment:
    """Read what the latest records say."""
    efficiencies = {}
    for channel in reader.derived_channels:
        efficiency = converter_at(reader, channel)
        if efficiency and efficiency.since is not None:
            efficiencies[channel] = efficiency.value

    cylinders = read_cylinders(reader)
    in_use = channels_by_cylinder(reader, cylinders, LATEST)
    once_used = {entry.subject for entry in reader.records(CertificateEntered) if entry.body.action == "adopted"}
    for channel, connections in cylinders.connections.items():
        once_used |= {connection.cylinder for connection in connections}
        span = reader.settings(channel).span
        if span and span.id:
            once_used.add(span.id)
    unconnected = {
        entry.subject: entry.made
        for entry in reader.records(CertificateEntered)
        if entry.subject not in once_used and entry.subject not in in_use
    }
    return CurrentEquipment(cylinders, efficiencies, sorted(once_used - in_use.keys()), unconnected)
