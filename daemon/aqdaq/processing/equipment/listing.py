"""The lists of cylinders, analyzers and converters, for the commands, the API and the console. Times are ISO 8601."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from aqdaq.processing.equipment.analyzers import installations
from aqdaq.processing.equipment.certificates import Certificate
from aqdaq.processing.equipment.converters import converter_at
from aqdaq.processing.equipment.cylinders import Cylinders, read_cylinders
from aqdaq.processing.equipment.unregistered import mentioned_cylinders
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import CertifiedGas
from aqdaq.timebase import LATEST, format_time, to_datetime


@dataclass(frozen=True)
class ListedGas:
    """One gas of a certificate. `u` is its standard uncertainty in `unit`."""

    value: float | None
    unit: str | None
    u: float | None
    dof: float | None


@dataclass(frozen=True)
class ListedConnection:
    """A cylinder's time on one channel. `disconnected` is null until another cylinder replaces it."""

    channel: str
    connected: str
    disconnected: str | None


@dataclass(frozen=True)
class ListedCylinder:
    """A cylinder. It is not `registered` if only the station file or checks name it.

    `channels` are those whose span gas it is now. `since` is null if the station file makes it so.
    """

    id: str
    gases: dict[str, ListedGas]
    description: str
    expires: str | None
    expired: bool
    registered: bool
    channels: list[str]
    since: str | None
    connections: list[ListedConnection]


@dataclass(frozen=True)
class ListedAnalyzer:
    """One unit's time as an instrument. `converter_efficiency` is the last that applied to it, if it has one."""

    instrument: str
    serial: str
    model: str | None
    channels: list[str]
    installed: str
    removed: str | None
    converter_efficiency: float | None
    who: str
    reason: str
    revision: int


def list_cylinders(reader: StationReader, now: int, last_days: Mapping[str, date]) -> list[ListedCylinder]:
    """List every cylinder that a record, the settings or a check names, with those in use first.

    Args:
        reader: The station's data.
        now: Milliseconds since 1970.
        last_days: The expiry dates of `alarms.cylinders` in the station file. A certificate's own goes before them.
    """
    cylinders = read_cylinders(reader)
    mentioned = {name: Certificate(name).with_entry(entry) for name, entry in mentioned_cylinders(reader).items()}
    in_use = channels_by_cylinder(reader, cylinders, now)
    today = to_datetime(now, reader.utc_offset).date()
    listed = []
    for name, certificate in (mentioned | cylinders.certificates).items():
        expires = certificate.expires or last_days.get(name)
        connections = _connections(cylinders, name, reader.utc_offset)
        current = [connection.connected for connection in connections if connection.disconnected is None]
        cylinder = ListedCylinder(
            id=name,
            gases={gas: _listed_gas(certified) for gas, certified in certificate.gases.items()},
            description=certificate.describe(),
            expires=expires.isoformat() if expires else None,
            expired=expires is not None and expires < today,
            registered=certificate.is_registered,
            channels=in_use.get(name, []),
            since=min(current, default=None),
            connections=connections,
        )
        listed.append(cylinder)
    return sorted(listed, key=lambda cylinder: (not cylinder.channels, cylinder.id))


def channels_by_cylinder(reader: StationReader, cylinders: Cylinders, now: int) -> dict[str, list[str]]:
    """Return the channels of the station file whose span gas or monitor gas each cylinder is now, by its id."""
    channels: dict[str, list[str]] = {}
    for channel in reader.names():
        if reader.find(channel).position is None:
            continue
        settings = reader.settings(channel)
        connection = cylinders.connected(channel, now)
        configured = [settings.monitor_span] if connection else [settings.span, settings.monitor_span]
        ids = {span.id for span in configured if span and span.id}
        if connection:
            ids.add(connection.cylinder)
        for name in ids:
            channels.setdefault(name, []).append(channel)
    return channels


def _listed_gas(certified: CertifiedGas) -> ListedGas:
    u = None
    if certified.value is not None and certified.u_share is not None:
        u = certified.value * certified.u_share
    return ListedGas(certified.value, certified.unit, u, certified.dof)


def _connections(cylinders: Cylinders, name: str, offset: int) -> list[ListedConnection]:
    listed = []
    for channel, connections in cylinders.connections.items():
        ends = [*(format_time(connection.start, offset) for connection in connections[1:]), None]
        for connection, end in zip(connections, ends, strict=True):
            if connection.cylinder == name:
                listed.append(ListedConnection(channel, format_time(connection.start, offset), end))
    return sorted(listed, key=lambda connection: connection.connected)


def list_analyzers(reader: StationReader) -> list[ListedAnalyzer]:
    """List every installation, oldest first."""
    listed = []
    for installation in installations(reader):
        efficiencies = [converter_at(reader, channel, installation.end - 1) for channel in installation.channels]
        analyzer = ListedAnalyzer(
            instrument=installation.instrument,
            serial=installation.serial,
            model=installation.model,
            channels=list(installation.channels),
            installed=format_time(installation.start, reader.utc_offset),
            removed=format_time(installation.end, reader.utc_offset) if installation.end < LATEST else None,
            converter_efficiency=next((efficiency.value for efficiency in efficiencies if efficiency), None),
            who=installation.who,
            reason=installation.reason,
            revision=installation.revision,
        )
        listed.append(analyzer)
    return listed
