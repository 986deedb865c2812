"""Registering a cylinder's certificate, correcting it, and recording where the cylinder is connected."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.formatting import joined, minute_text
from aqdaq.processing.edits.base import Outcome, Reason, Time, outcome
from aqdaq.processing.edits.certificate_fields import CertificateFields, certified_gases
from aqdaq.processing.edits.cylinder_notes import (
    describe_amendment,
    describe_connection,
    describe_registration,
    notes_on_checks,
    notes_on_connection,
    notes_on_hand_amended,
)
from aqdaq.processing.edits.equipment_alignment import align_with_cylinder, touch_months_after_expiry
from aqdaq.processing.edits.equipment_fields import EquipmentEdit, Identifier, find_place, time_of_record
from aqdaq.processing.equipment.certificates import Certificate, substance
from aqdaq.processing.equipment.cylinders import read_cylinders, unknown_cylinder
from aqdaq.processing.equipment.unregistered import mentioned_cylinders
from aqdaq.processing.linked_channels import group_members
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.equipment_records import CertificateEntered, CylinderConnected


class ConnectionFields(BaseModel):
    """Where a cylinder is connected: to an `instrument` or to some `channels`. `time` is now unless given."""

    instrument: str | None = None
    channels: Annotated[list[str], Field(max_length=1000)] = []
    time: Time | None = None


class _CylinderEdit(EquipmentEdit):
    id: Identifier


class AddCylinder(CertificateFields, _CylinderEdit):
    """Registers a certificate. Checks that already name its `id`, from the station file or an import, take it."""

    edit: Literal["add-cylinder"] = "add-cylinder"

    @property
    def action(self) -> str:
        return f"cylinder {self.id} registered"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        notes = _register(tx, self, self)
        return outcome(tx, *notes, *notes_on_checks(tx, align_with_cylinder(tx, self.id)))


class AmendCylinder(CertificateFields, _CylinderEdit):
    """Corrects the given figures of a certificate, and with them every check that used the cylinder or will use it.

    A new value keeps its relative uncertainty. `id` may be known only from the station file or an import.
    """

    edit: Literal["amend-cylinder"] = "amend-cylinder"
    reason: Reason

    @property
    def action(self) -> str:
        return f"certificate of {self.id} amended"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        old = _require_certificate(tx, self)
        entry = CertificateEntered(action="amended", gases=certified_gases(self, tx, old), expires=self.expires)
        if not entry.gases and entry.expires is None:
            raise InputError(f"say what to correct in the certificate of {self.id}: a value, its u or its expiry.")
        new = _store_entry(tx, self, old, entry)
        text = describe_amendment(old, new)
        self.log(tx, "cylinder", self.id, text)
        check_notes = notes_on_checks(tx, align_with_cylinder(tx, self.id))
        return outcome(tx, text, *check_notes, *notes_on_hand_amended(tx, self.id))


class ConnectCylinder(ConnectionFields, _CylinderEdit):
    """Makes a cylinder the span gas from a time on, and judges the checks since then again."""

    edit: Literal["connect-cylinder"] = "connect-cylinder"

    @property
    def action(self) -> str:
        return f"cylinder {self.id} connected"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        return outcome(tx, *_connect(tx, station, self, self))


class ChangeCylinder(CertificateFields, ConnectionFields, _CylinderEdit):
    """Registers a new cylinder's certificate and connects it, as one revision."""

    edit: Literal["change-cylinder"] = "change-cylinder"

    @property
    def action(self) -> str:
        return f"cylinder {self.id} registered and connected"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        notes = _register(tx, self, self)
        return outcome(tx, *notes, *_connect(tx, station, self, self))


def _find_certificate(tx: Transaction, edit: _CylinderEdit) -> Certificate | None:
    """Return a cylinder's certificate. One that is known only from settings or checks is first put on record."""
    certificate = read_cylinders(tx).certificates.get(edit.id)
    if certificate:
        return certificate
    adopted = mentioned_cylinders(tx, tx.first_mention(edit.id)).get(edit.id)
    if adopted is None:
        return None
    edit.add_record(tx, adopted, edit.id, tx.now)
    return Certificate(edit.id).with_entry(adopted)


def _require_certificate(tx: Transaction, edit: _CylinderEdit) -> Certificate:
    certificate = _find_certificate(tx, edit)
    if certificate:
        return certificate
    cylinder = edit.id
    if any(settings.zero.id == cylinder for name in tx.names() for _, _, settings in tx.periods(name)):
        raise InputError(
            f"{cylinder} is a zero gas, and cylinder records are for span gases. Correct its checks with"
            " `aqdaq amend-check --zero-reference`, and `zero` in the station file."
        )
    raise unknown_cylinder(cylinder, [*read_cylinders(tx).certificates, *mentioned_cylinders(tx)])


def _store_entry(tx: Transaction, edit: _CylinderEdit, old: Certificate, entry: CertificateEntered) -> Certificate:
    """Store a certificate or an amendment, if its values suit the channels that use the cylinder."""
    new = old.with_entry(entry)
    connections = read_cylinders(tx).connections
    for channel in tx.names():
        settings = tx.settings(channel)
        if substance(channel, settings) in entry.gases:
            ids = {connection.cylinder for connection in connections.get(channel, [])}
            ids |= {span.id for span in (settings.span, settings.monitor_span) if span and span.id}
            ids |= {check.span_gas.id for check in tx.checks(channel, tx.first_mention(new.id)) if check.span_gas.id}
            if new.id in ids:
                new.require_gas_for(channel, settings)
    edit.add_record(tx, entry, edit.id, tx.now)
    touch_months_after_expiry(tx, edit.id, entry)
    return new


def _register(tx: Transaction, edit: _CylinderEdit, fields: CertificateFields) -> list[str]:
    cylinder = edit.id
    if not fields.values:
        raise InputError(f"the certificate of {cylinder} has no value. Give one for each gas, such as NO=400.")
    if fields.u is None:
        raise InputError(f"the certificate of {cylinder} has no u. Give half of its k = 2 uncertainty, such as 1%.")
    old = _find_certificate(tx, edit) or Certificate(cylinder)
    if old.is_registered:
        raise InputError(
            f"the cylinder {cylinder} is already registered, with {old.describe()}. Connect it, or amend its"
            " certificate. A cylinder that was refilled needs an id of its own."
        )
    entry = CertificateEntered(action="added", gases=certified_gases(fields, tx, old), expires=fields.expires)
    new = _store_entry(tx, edit, old, entry)
    text = describe_registration(old, new)
    edit.log(tx, "cylinder", cylinder, text)
    return [text]


def _connect(tx: Transaction, station: Station, edit: _CylinderEdit, fields: ConnectionFields) -> list[str]:
    """Store a connection, bring the checks in line, and return notes on both."""
    cylinder = edit.id
    time = time_of_record(tx, fields.time, "the connection")
    certificate = _require_certificate(tx, edit)
    channels = _channels_to_connect(tx, station, certificate, fields, time)
    before = read_cylinders(tx)
    current = [before.connected(channel, time) for channel in channels]
    starts = [connection.start for connection in current if connection and connection.cylinder == cylinder]
    if len(starts) == len(channels):
        raise InputError(
            f"{cylinder} is already connected to {joined(channels)}, since {minute_text(max(starts), tx.utc_offset)}."
            " If it went in earlier, give that time. If it went in later, undo that connection first."
        )

    edit.add_record(tx, CylinderConnected(channels=tuple(channels)), cylinder, time)
    text = describe_connection(tx, before, certificate, channels, time)
    edit.log(tx, "cylinder", fields.instrument or ", ".join(channels), text)
    check_notes = notes_on_checks(tx, align_with_cylinder(tx, cylinder))
    return [text, *check_notes, *notes_on_connection(tx, certificate, channels, time)]


def _channels_to_connect(
    tx: Transaction, station: Station, certificate: Certificate, fields: ConnectionFields, time: int
) -> list[str]:
    """Return the channels that the cylinder will span. NO and NOx always go together.

    Raises:
        InputError: The certificate lacks the gas of a channel that is named, or of one that has a span gas now.
    """
    if (fields.instrument is None) == (not fields.channels):
        raise InputError(f"say where {certificate.id} is connected: give an instrument, or channels, but not both.")
    if fields.instrument is not None:
        candidates = find_place(tx, station, fields.instrument, time).channels
    else:
        members = {member for name in fields.channels for member in group_members(tx, name, time, time + 1)}
        candidates = [name for name in tx.names() if name in members and not tx.settings(name, time).derive]

    if not candidates:
        raise InputError(f"{joined(fields.channels)} is no measured channel, so it takes no span gas.")

    cylinders = read_cylinders(tx)
    settings = {name: tx.settings(name, time) for name in candidates}
    spanned = [name for name in candidates if settings[name].span or cylinders.connected(name, time)]
    # A certificate may also list an impurity, such as NO2 in NO. So its gases choose only where nothing else does.
    certified = [name for name in candidates if substance(name, settings[name]) in certificate.gases]
    chosen = {*(spanned or certified or candidates), *fields.channels}
    channels = [name for name in candidates if name in chosen]
    for name in channels:
        certificate.require_gas_for(name, settings[name])
    return channels
