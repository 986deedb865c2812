"""The station's cylinders: their certificates, and where each was connected."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from aqdaq.config.channels import ChannelSettings, Reference
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.correction import Gas
from aqdaq.processing.equipment.certificates import Certificate
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import CertificateEntered, CylinderConnected
from aqdaq.store.records import Check, CheckRole
from aqdaq.timebase import to_datetime


@dataclass(frozen=True)
class Connection:
    """A cylinder gives a channel's span gas from `start`, in milliseconds since 1970, until the next connection."""

    cylinder: str
    channel: str
    start: int


@dataclass(frozen=True)
class Cylinders:
    """The cylinder records that are in force, as plain values."""

    #: By id.
    certificates: dict[str, Certificate] = field(default_factory=dict)
    #: By channel, in time order.
    connections: dict[str, list[Connection]] = field(default_factory=dict)

    def require(self, cylinder: str) -> Certificate:
        """Return the certificate of this id, or raise `InputError`."""
        if cylinder not in self.certificates:
            raise unknown_cylinder(cylinder, list(self.certificates))
        return self.certificates[cylinder]

    def connected(self, channel: str, time: int) -> Connection | None:
        """Return the connection of a channel at a time, or None if the station file's `span` applies."""
        for connection in reversed(self.connections.get(channel, [])):
            if connection.start <= time:
                return connection
        return None

    def connected_certificate(
        self, channel: str, settings: ChannelSettings, role: CheckRole, time: int
    ) -> Certificate | None:
        """Return the certificate of the cylinder that a check would use. None replaces a `monitor_span`."""
        if role == "monitor" and settings.monitor_span:
            return None
        connection = self.connected(channel, time)
        return self.certificates.get(connection.cylinder) if connection else None

    def connected_gas(self, channel: str, settings: ChannelSettings, role: CheckRole, time: int) -> Gas | None:
        """Return the gas of `connected_certificate` in the channel's unit, or None if there is none."""
        certificate = self.connected_certificate(channel, settings, role, time)
        return certificate.gas_for(channel, settings) if certificate else None

    def connected_span(self, channel: str, settings: ChannelSettings, time: int) -> Reference | None:
        """Return the connected cylinder's gas as a station file would give it for `span`, or None if there is none."""
        gas = self.connected_gas(channel, settings, "calibration", time)
        return Reference(value=gas.value, u=gas.u, dof=gas.dof, id=gas.id) if gas else None

    def gas_in_use(self, channel: str, settings: ChannelSettings, role: CheckRole, time: int) -> Gas | None:
        """Return the span gas of a check: the connected cylinder's, or else the station file's as it is amended."""
        if connected := self.connected_gas(channel, settings, role, time):
            return connected
        configured = settings.span_for(role)
        if configured is None:
            return None
        certificate = self.certificates.get(configured.id or "")
        return certificate.corrected(configured.gas(), channel, settings) if certificate else configured.gas()

    def checks_after_expiry(self, checks: Iterable[Check], offset: int) -> Iterator[Check]:
        """Yield the usable checks whose span gas's certificate had run out. `offset` is the UTC offset, in ms."""
        for check in checks:
            certificate = self.certificates.get(check.span_gas.id or "")
            if certificate is None or certificate.expires is None or check.zero_only:
                continue
            if check.usable and to_datetime(check.time, offset).date() > certificate.expires:
                yield check


def read_cylinders(reader: StationReader) -> Cylinders:
    """Read the certificates and connections that are in force."""
    certificates: dict[str, Certificate] = {}
    for entry in reader.records(CertificateEntered):
        known = certificates.get(entry.subject, Certificate(entry.subject))
        certificates[entry.subject] = known.with_entry(entry.body)

    # Of two connections at one time, the one that was entered later corrects the other.
    by_channel: dict[str, dict[int, Connection]] = {}
    for record in reader.records(CylinderConnected):
        for channel in record.body.channels:
            by_channel.setdefault(channel, {})[record.time] = Connection(record.subject, channel, record.time)
    connections = {channel: [by_time[time] for time in sorted(by_time)] for channel, by_time in by_channel.items()}
    return Cylinders(certificates, connections)


def unknown_cylinder(cylinder: str, known: list[str]) -> InputError:
    """Make the error for an id that is none of the `known` ones."""
    choices = f" {suggest(cylinder, known)}" if known else ""
    return InputError(f"there is no cylinder {cylinder!r}.{choices} To register a new one, use `aqdaq cylinder add`.")
