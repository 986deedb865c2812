"""The figures of a certificate as a person enters them, and their conversion to a record."""

from contextlib import suppress
from datetime import date
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, Field

from aqdaq.config.base import Dof, Label, absolute, is_percentage
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.units import MOLAR_MASS, UNITS, concentration_unit
from aqdaq.processing.equipment.certificates import Certificate, substance
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import MAX_GASES, CertifiedGas, Concentration


def _read_uncertainty(u: object) -> object:
    """Take a number also as text, as an option or a form gives it."""
    if isinstance(u, str):
        if is_percentage(u.strip()):
            return u.strip()
        with suppress(ValueError):
            u = float(u)
    if isinstance(u, bool) or not isinstance(u, int | float) or not 0 <= u <= 1e9:
        raise InputError("must be a percentage, such as 1%, or a number from 0 to 1e9 in the certificate's unit.")
    return float(u)


GasValues = Annotated[dict[Label, Concentration], Field(max_length=MAX_GASES)]
Uncertainty = Annotated[float | str, BeforeValidator(_read_uncertainty)]


class CertificateFields(BaseModel):
    """The figures of a certificate.

    `values` are by gas, in `unit`, which by default is the unit that the cylinder or the channel has for that gas.
    `u` is a standard uncertainty: a number in that unit, or a percentage such as "1%". `expires` is the last valid day.
    """

    values: GasValues = {}
    unit: Annotated[str, Field(max_length=40)] | None = None
    u: Uncertainty | None = None
    dof: Dof | None = None
    expires: date | None = None


def certified_gases(fields: CertificateFields, reader: StationReader, known: Certificate) -> dict[str, CertifiedGas]:
    """Return what the fields say of each gas. With no `values`, `u` and `dof` apply to all the gases that are `known`.

    Raises:
        InputError: A gas or a unit is unknown, or an uncertainty is no smaller than its value.
    """
    if not fields.values:
        if fields.unit:
            raise InputError("a unit alone says nothing. Give the values with it.")
        if fields.u is None and fields.dof is None:
            return {}
        return {
            gas: CertifiedGas(u_share=_u_share(fields.u, gas, old.value), dof=fields.dof)
            for gas, old in known.gases.items()
        }

    channel_units = _channel_units(reader)
    values: dict[str, float] = {}
    for name, value in fields.values.items():
        gas = _standard_name(name, channel_units)
        if gas in values:
            raise InputError(f"{gas} is given twice. Give each gas once.")
        values[gas] = value
    return {
        gas: CertifiedGas(
            value=value,
            unit=_unit(fields.unit, gas, list(values), known, channel_units),
            u_share=_u_share(fields.u, gas, value),
            dof=fields.dof,
        )
        for gas, value in values.items()
    }


def _channel_units(reader: StationReader) -> dict[str, set[str]]:
    """Return the units of the measured channels, by what they measure."""
    units: dict[str, set[str]] = {}
    for channel in reader.names():
        settings = reader.settings(channel)
        if not settings.derive:
            units.setdefault(substance(channel, settings), set()).add(settings.unit)
    return units


def _standard_name(name: str, channel_units: dict[str, set[str]]) -> str:
    if name in channel_units:
        return name
    for gas in MOLAR_MASS:
        if gas.lower() == name.lower():
            return gas
    raise InputError(f"{name!r} is not a known gas. {suggest(name, {*MOLAR_MASS, *channel_units})}")


def _unit(
    stated: str | None, gas: str, gases: list[str], known: Certificate, channel_units: dict[str, set[str]]
) -> str:
    if stated is not None:
        return _stated_unit(stated, gas, channel_units)
    if gas in known.gases:
        units = {known.gases[gas].unit or ""}
    elif gas in channel_units:
        units = channel_units[gas]
    else:
        units = {unit for other in gases for unit in channel_units.get(other, ())}
    if len(units) != 1:
        raise InputError(f"the station's channels do not say which unit {gas} is in. Give the unit, such as ppb.")
    return _stated_unit(next(iter(units)), gas, channel_units)


def _stated_unit(stated: str, gas: str, channel_units: dict[str, set[str]]) -> str:
    unit = concentration_unit(stated)
    if gas in MOLAR_MASS:
        if unit is None:
            raise InputError(f"{stated!r} is no unit for a gas. Choose from: {', '.join(sorted(UNITS))}.")
        return unit
    (channel_unit,) = channel_units[gas]
    if (unit or stated) != channel_unit:
        raise InputError(f"the channel {gas} has no gas, so {stated!r} cannot be converted. Use {channel_unit!r}.")
    return channel_unit


def _u_share(u: float | str | None, gas: str, value: float | None) -> float | None:
    if u is None or value is None:
        return None
    share = absolute(u, 1) if isinstance(u, str) else u / value
    if share >= 1:
        raise InputError(
            f"the uncertainty, {absolute(u, value):g}, must be smaller than the value of {gas}, {value:g}."
            " Give a percentage, such as 1%, or a number in the same unit."
        )
    return share
