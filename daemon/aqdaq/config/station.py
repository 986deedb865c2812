"""The station file as a whole."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from aqdaq.config.alarms import Alarms
from aqdaq.config.backup import Backup
from aqdaq.config.base import (
    Label,
    Latitude,
    Longitude,
    Name,
    PathText,
    Section,
    SettingError,
    error_at_key,
    validate_settings,
)
from aqdaq.config.budget import check_logged_influences
from aqdaq.config.channels import Averaging, Channel, ChannelSettings
from aqdaq.config.cross_checks import check_consistency, check_limits
from aqdaq.config.exports import Exports
from aqdaq.config.instruments import InstrumentTable, share_alike_readings
from aqdaq.config.last_good import SettingsText, find_last_good
from aqdaq.config.paths import StateDir, parse_toml, read_text, state_dir_of
from aqdaq.config.storage import Storage
from aqdaq.config.tolerance import QcRules
from aqdaq.config.uplink import Uplink
from aqdaq.config.web import Web
from aqdaq.errors import InputError
from aqdaq.metrology.no2 import no2_by_difference
from aqdaq.timebase import parse_offset

ReportFormat = Literal["text", "json", "csv", "html", "pdf", "xlsx"]


def _offset(text: Any) -> int:
    return parse_offset(str(text))


class Site(Section):
    """The `[station]` table."""

    id: Name
    name: Label | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    utc_offset: Annotated[int, BeforeValidator(_offset)] = 0
    state_dir: PathText | None = None
    reference_temperature: Literal[20, 25] = 20
    qc_rules: QcRules = "en-14211"

    @model_validator(mode="after")
    def _position_is_whole(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            missing = "latitude" if self.latitude is None else "longitude"
            raise SettingError([missing], "is missing. Give both latitude and longitude, or neither.")
        return self


class Reports(Section):
    """The `[reports]` table."""

    folder: PathText = "reports"
    formats: Annotated[list[ReportFormat], Field(max_length=10)] = ["text", "json", "csv", "html", "pdf", "xlsx"]
    confidence: Annotated[float, Field(ge=0.5, le=0.9999)] = 0.95


def _share_alike(tables: Any, validate: ValidatorFunctionWrapHandler) -> dict[str, Channel]:
    """Give channels whose tables are written alike one object, which takes over a kilobyte. They are frozen."""
    first_by_text: dict[str, Channel] = {}
    return {name: first_by_text.setdefault(repr(tables[name]), channel) for name, channel in validate(tables).items()}


class StationFile(Section):
    """The tables of a station file."""

    station: Site
    storage: Storage = Storage()
    averaging: Averaging = Averaging()
    reports: Reports = Reports()
    exports: Exports = Exports()
    alarms: Alarms = Alarms()
    backup: Backup | None = None
    web: Web | None = None
    uplink: Uplink | None = None
    instruments: Annotated[
        dict[Name, InstrumentTable], Field(max_length=1000), AfterValidator(share_alike_readings)
    ] = {}
    channels: Annotated[dict[Name, Channel], Field(max_length=10_000), WrapValidator(_share_alike)] = {}


@dataclass(frozen=True)
class Station:
    """A station file that has been read and checked. `file` holds every table as it was written."""

    path: Path
    file: StationFile
    text: SettingsText = field(default_factory=SettingsText, compare=False)

    @property
    def id(self) -> str:
        """The station's name in the database and in reports."""
        return self.file.station.id

    @property
    def utc_offset(self) -> int:
        """The milliseconds by which station time is ahead of UTC."""
        return self.file.station.utc_offset

    @property
    def instruments(self) -> dict[str, InstrumentTable]:
        """The `[instruments.NAME]` tables, by name."""
        return self.file.instruments

    @property
    def channels(self) -> dict[str, Channel]:
        """The `[channels.NAME]` tables, by name."""
        return self.file.channels

    @property
    def folder(self) -> Path:
        """Where the file's relative paths start."""
        return self.path.parent

    @cached_property
    def state(self) -> StateDir:
        """The state directory."""
        return state_dir_of(self.path, self.file.station.state_dir, self.id)

    @property
    def reports_folder(self) -> Path:
        """Where the monthly reports are written."""
        return self.state.path / self.file.reports.folder

    def database(self) -> Path | str:
        """Return the path of the SQLite file, or the Postgres URL with its password."""
        return self.file.storage.location(self.folder, self.state.path)

    @cached_property
    def settings(self) -> dict[str, ChannelSettings]:
        """Today's settings of each channel."""
        common: dict[str, Any] = {
            "averaging": self.file.averaging,
            "reference_temperature": float(self.file.station.reference_temperature),
            "confidence": self.file.reports.confidence,
            "qc_rules": self.file.station.qc_rules,
            "has_default_range": True,
        }
        if "capture" in self.file.alarms.model_fields_set:
            common["decision_capture"] = self.file.alarms.capture
        # Channels that share their table share their settings.
        settings_by_id = {}
        for channel in self.channels.values():
            if id(channel) not in settings_by_id:
                own = {key: value for key, value in channel if key in _CHANNEL_SETTINGS_KEYS}
                settings_by_id[id(channel)] = ChannelSettings(**common, **own)
        return {name: settings_by_id[id(channel)] for name, channel in self.channels.items()}

    @cached_property
    def diagnostics(self) -> dict[str, ChannelSettings]:
        """What instruments report about themselves, each under the name INSTRUMENT.READING."""
        return {
            f"{name}.{reading}": ChannelSettings(unit=unit, correction="none", averaging=self.file.averaging)
            for name, instrument in self.instruments.items()
            for reading, unit in instrument.diagnostics.items()
            if f"{name}.{reading}" not in self.channels
        }

    def channels_of(self, instrument: str) -> dict[str, str]:
        """Map each channel of an instrument to the name of the reading that feeds it."""
        return self._readings_by_instrument.get(instrument, {})

    def no2_formula(self, channel: str) -> Callable[[float, float], float]:
        """Return a function of NOx and NO that gives the derived `channel`. Each value is in its channel's unit."""
        derive = self.settings[channel].derive
        assert derive is not None
        nox_to_ppb = self.settings[derive.nox].factor_to("ppb")
        no_to_ppb = self.settings[derive.no].factor_to("ppb")
        no2_to_ppb = self.settings[channel].factor_to("ppb")
        efficiency = derive.converter_efficiency
        return lambda nox, no: no2_by_difference(nox * nox_to_ppb, no * no_to_ppb, efficiency) / no2_to_ppb

    def double_converter_correction(self, instrument: str, numbers: Mapping[str, float]) -> str | None:
        """Say so if an analyzer corrects for its converter, and a channel derived from it does so again.

        Args:
            instrument: The analyzer's name.
            numbers: Its latest diagnostics, by the name of the reading.
        """
        readings = self.instruments[instrument].connection.known_readings
        factors = [number for name, number in numbers.items() if name in readings and readings[name].corrects_converter]
        # Firmware that lacks the setting sends 0.
        corrections = [factor for factor in factors if factor > 0 and abs(factor - 1) > 0.001]
        if not corrections:
            return None
        for name, channel in self.channels.items():
            derive = channel.derive
            if derive and derive.converter_efficiency != 1 and derive.nox in self.channels_of(instrument):
                return (
                    f"NO2 being corrected twice for the converter: by {corrections[0]:.3f} in the analyzer,"
                    f" and by converter_efficiency = {derive.converter_efficiency:g} of channel {name}"
                )
        return None

    @cached_property
    def _readings_by_instrument(self) -> dict[str | None, dict[str, str]]:
        readings: dict[str | None, dict[str, str]] = {}
        for name, channel in self.channels.items():
            readings.setdefault(channel.instrument, {})[name] = channel.reading or name
        return readings


_CHANNEL_SETTINGS_KEYS = frozenset(ChannelSettings.model_fields)


def read_station(path: Path) -> Station:
    """Read a station file, and validate its tables and the rules between them.

    Raises:
        InputError: The first mistake in the file, with its line and key.
    """
    return parse_station(path, SettingsText(read_text(path)))


def read_last_good(path: Path) -> Station | None:
    """Return the settings that a daemon last ran on for the station file `path`, or None if there are none.

    Their relative paths still start at the station file.
    """
    last_good = find_last_good(path)
    if last_good is None:
        return None
    try:
        return parse_station(path, last_good.text)
    except InputError:
        # As when a driver's package has been removed since.
        return None


def read_former_settings(station: Station) -> dict[str, Station]:
    """Return the last settings of each instrument that an earlier daemon knew, and that `station` lacks."""
    last_good = find_last_good(station.path)
    if last_good is None:
        return {}
    former: dict[str, Station] = {}
    for text in [*last_good.former_sources.values(), last_good.text]:
        if text != station.text:
            with suppress(InputError):
                earlier = parse_station(station.path, text)
                former |= dict.fromkeys(earlier.instruments.keys() - station.instruments, earlier)
    return former


def parse_station(path: Path, text: SettingsText) -> Station:
    """Validate `text` as the station file `path`. Model files that it does not hold are read from the disk."""
    model_files = dict(text.model_files)
    file = validate_settings(StationFile, parse_toml(text.station_file, path), path, model_files=model_files)
    station = Station(path.absolute(), file, SettingsText(text.station_file, model_files))
    try:
        check_consistency(file.instruments, file.channels)
        for name, settings in station.settings.items():
            check_limits(name, settings)
        for name, channel in file.channels.items():
            check_logged_influences(name, channel.budget, file.channels, station.diagnostics)
        file.exports.check_channels([*file.channels, *station.diagnostics])
        file.alarms.check_names([*file.channels, *station.diagnostics], file.instruments)
    except SettingError as error:
        raise error_at_key(path, error.key, str(error)) from None
    return station
