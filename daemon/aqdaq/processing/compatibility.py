"""Whether a station file agrees with what the stored numbers mean."""

from aqdaq.config.base import error_at_key
from aqdaq.config.channels import ChannelSettings
from aqdaq.config.station import Station
from aqdaq.formatting import MASS_UNITS
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import format_offset


def require_compatible(reader: StationReader, station: Station) -> None:
    """Refuse a station file that would give stored numbers another meaning.

    Raises:
        InputError: It changes the UTC offset, or the unit, gas or reference temperature of a channel that has data.
    """
    if station.utc_offset != reader.utc_offset and any(reader.extent(name) for name in reader.series):
        raise error_at_key(
            station.path,
            ("station", "utc_offset"),
            f"the stored hours, days and months of {station.id} are cut at {format_offset(reader.utc_offset)}."
            " Put that back (it has no daylight saving), or start a new station under another id.",
        )
    for name in station.settings:
        if name in reader.series:
            _require_same_unit_and_gas(reader, station, name)
            _require_same_temperature(reader, station, name)


def _require_same_unit_and_gas(reader: StationReader, station: Station, channel: str) -> None:
    stored = reader.series[channel]
    settings = station.settings[channel]
    if stored.unit != settings.unit:
        key = "unit"
        stored_as = stored.unit
    elif stored.gas is not None and stored.gas != settings.gas:
        key = "gas"
        stored_as = stored.gas
    else:
        return
    if _has_data(reader, channel):
        raise error_at_key(
            station.path,
            ("channels", channel, key),
            f"the data of {channel} are stored as {stored_as!r}. Put that back (`export` and `report` convert with"
            " --unit), or give the channel a new name.",
        )


def _require_same_temperature(reader: StationReader, station: Station, channel: str) -> None:
    old = reader.settings(channel)
    if changes_temperature(old, station.settings[channel]) and _has_data(reader, channel):
        raise error_at_key(
            station.path,
            ("station", "reference_temperature"),
            f"the data of {channel} are stored in {old.unit} at {old.reference_temperature:g} °C. Put that back"
            " (`compliance` and the regulators' formats convert to their own), or give the channel a new name.",
        )


def changes_temperature(old: ChannelSettings, new: ChannelSettings) -> bool:
    """Tell whether a gas's stored mass per volume would mean another mole fraction under the new settings."""
    is_gas_by_mass = bool(old.gas) and old.unit in MASS_UNITS
    return is_gas_by_mass and old.reference_temperature != new.reference_temperature


def _has_data(reader: StationReader, channel: str) -> bool:
    return bool(reader.extent(channel) or reader.checks(channel))
