"""A cylinder's certificate as it stands after all its amendments, and the gas that it gives a channel."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from aqdaq.formatting import joined
from aqdaq.metrology.correction import Gas
from aqdaq.metrology.units import unit_factor
from aqdaq.store.equipment_records import CertificateEntered, CertifiedGas


def substance(channel: str, settings: ChannelSettings) -> str:
    """Return the name under which a certificate lists what a channel measures."""
    return settings.gas or channel


def in_channel_unit(certified: CertifiedGas, settings: ChannelSettings) -> float | None:
    """Return a certified value in a channel's unit, or None if there is no value."""
    if certified.value is None:
        return None
    unit = certified.unit or settings.unit
    return certified.value * unit_factor(unit, settings.unit, settings.gas, settings.reference_temperature)


def with_value(gas: Gas, value: float) -> Gas:
    """Return a span gas with another value, and the same relative uncertainty."""
    u = None if gas.u is None else gas.u * (value / gas.value)
    return replace(gas, value=value, u=u)


def describe_gas(certified: CertifiedGas) -> str:
    """Word a certified gas, as in "412 ppb (u 1 %)"."""
    text = f"{certified.value:g} {certified.unit}".rstrip()
    details = []
    if certified.u_share is not None:
        details.append(f"u {100 * certified.u_share:.3g} %")
    if certified.dof is not None:
        details.append(f"{certified.dof:g} dof")
    return f"{text} ({', '.join(details)})" if details else text


@dataclass(frozen=True)
class Certificate:
    """What is known of one cylinder. The mappings are by gas."""

    id: str
    gases: dict[str, CertifiedGas] = field(default_factory=dict)
    #: The last day on which it is valid.
    expires: date | None = None
    #: The part of `gases` that a person entered. The rest was adopted from the station file or from checks.
    entered: dict[str, CertifiedGas] = field(default_factory=dict)
    #: Every value that a gas has had on record.
    versions: dict[str, list[CertifiedGas]] = field(default_factory=dict)
    #: Whether `cylinder add` has registered it.
    is_registered: bool = False

    def with_entry(self, entry: CertificateEntered) -> "Certificate":
        """Return the certificate as it is after one more record."""
        versions = dict(self.versions)
        for gas, certified in entry.gases.items():
            if certified.value is not None:
                versions[gas] = [*versions.get(gas, []), certified]
        return Certificate(
            id=self.id,
            gases=_overlaid(self.gases, entry.gases),
            expires=entry.expires or self.expires,
            entered=self.entered if entry.action == "adopted" else _overlaid(self.entered, entry.gases),
            versions=versions,
            is_registered=self.is_registered or entry.action == "added",
        )

    def gas_for(self, channel: str, settings: ChannelSettings) -> Gas | None:
        """Return the span gas that this cylinder gives a channel, in the channel's unit, or None if it lacks it."""
        certified = self.gases.get(substance(channel, settings), CertifiedGas())
        value = in_channel_unit(certified, settings)
        if value is None:
            return None
        u = None if certified.u_share is None else certified.u_share * value
        return Gas(value, u, certified.dof, self.id)

    def require_gas_for(self, channel: str, settings: ChannelSettings) -> Gas:
        """Return what `gas_for` does.

        Raises:
            InputError: The certificate lacks the channel's gas, or has a value that cannot span the channel.
        """
        name = substance(channel, settings)
        gas = self.gas_for(channel, settings)
        if gas is None:
            raise InputError(
                f"the certificate of {self.id} has no {name}, which the channel {channel} needs. It has"
                f" {joined(list(self.gases))}. Choose another cylinder, or add {name} by amending the certificate."
            )
        valid = settings.range_in_force
        lowest = max(settings.zero.value, 0)
        if not lowest < gas.value <= valid.high:
            raise InputError(
                f"{self.id} would give {channel} a span gas of {gas.value:g} {settings.unit}. It must be above"
                f" {lowest:g} and at most {valid.high:g}, the highest valid reading. Check the value and its unit."
                " Behind a dilution calibrator, enter the concentration that reaches the analyzer."
            )
        return gas

    def corrected(self, gas: Gas, channel: str, settings: ChannelSettings) -> Gas:
        """Return a gas that goes by this cylinder's id, with each figure that a person has entered for it."""
        entered = self.entered.get(substance(channel, settings), CertifiedGas())
        gas = with_value(gas, in_channel_unit(entered, settings) or gas.value)
        u = gas.u if entered.u_share is None else entered.u_share * gas.value
        return replace(gas, u=u, dof=entered.dof or gas.dof)

    def describe(self) -> str:
        """Word its gases, as in "NO 412 ppb (u 1 %), NOx 414 ppb (u 1 %)"."""
        return ", ".join(f"{gas} {describe_gas(certified)}" for gas, certified in self.gases.items())


def _overlaid(old: Mapping[str, CertifiedGas], new: Mapping[str, CertifiedGas]) -> dict[str, CertifiedGas]:
    gases = dict(old)
    for gas, certified in new.items():
        if gas in old:
            gases[gas] = old[gas].model_copy(update=certified.model_dump(exclude_none=True))
        else:
            gases[gas] = certified
    return gases
