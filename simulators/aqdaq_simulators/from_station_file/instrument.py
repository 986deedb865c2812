"""What a station file says of one instrument."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aqdaq_simulators.from_station_file.cylinders import gas_of, plain_unit
from aqdaq_simulators.from_station_file.table import Table
from aqdaq_simulators.physics.diagnostics import COEFFICIENT
from aqdaq_simulators.physics.gases import GASES
from aqdaq_simulators.protocols.ak import AK_MODELS
from aqdaq_simulators.protocols.ascii import ASCII_MODELS
from aqdaq_simulators.protocols.bayern_hessen import HESSEN_MODELS
from aqdaq_simulators.protocols.clink.models import CLINK_MODELS
from aqdaq_simulators.protocols.device import Source
from aqdaq_simulators.protocols.eco_physics import CLD_MODELS
from aqdaq_simulators.protocols.io_modules import ADAM_MODELS, MODBUS_MODULES
from aqdaq_simulators.protocols.modbus_models import MODBUS_MODELS
from aqdaq_simulators.protocols.sabio import SABIO_MODELS
from aqdaq_simulators.protocols.teledyne import TELEDYNE_MODELS

MAX_MODEL_FILE_BYTES = 1 << 20

_MODELS: dict[str, Mapping[str, Any]] = {
    "clink": CLINK_MODELS,
    "teledyne": TELEDYNE_MODELS,
    "modbus": {**MODBUS_MODELS, **MODBUS_MODULES},
    "bayern-hessen": HESSEN_MODELS,
    "ak": AK_MODELS,
    "eco-physics": CLD_MODELS,
    "ascii": {**ASCII_MODELS, **ADAM_MODELS, **SABIO_MODELS},
    "mqtt": {},
}

#: The gases of each model, by driver. A model's first driver is its usual one.
MODELS = {driver: {name: model.gases for name, model in models.items()} for driver, models in _MODELS.items()}


class Instrument:
    """An instrument's table, with the channels that it feeds."""

    def __init__(self, name: str, table: Table, channels: Mapping[str, Table], base: Path) -> None:
        table = _without_removed_entries(_with_own_model(table, base))
        self.name = name
        self.table = table
        self.channels = channels
        self.driver: str = table.choice("driver", _MODELS)
        self.port: str = table.text("port")
        if not self.port or not self.port.isprintable():
            raise table.error("port", "is empty or unprintable. Give a path, or tcp://127.0.0.1:PORT.")
        self.model_name: str = table.choice("model", _MODELS[self.driver], "")
        self.model: Any = _MODELS[self.driver].get(self.model_name)
        self.readings = table.table("readings").tables()
        self.control = table.table("control").tables()
        if not (self.model or self.readings or self.control):
            raise table.error("model", "is missing. Give a `model`, `readings` or `control`.")
        self._channel_of = {channel.text("reading", key): channel for key, channel in channels.items()}

    @property
    def gases(self) -> tuple[str, ...]:
        """The gases of its model and of its readings."""
        readings = [*self.readings]
        if self.model and not self.model.gases:
            # The channel of a module's input says which gas is on it.
            readings += self._channel_of
        named = {*map(self._quantity, readings), *(self.model.gases if self.model else ())}
        return tuple(gas for gas in GASES if gas in named)

    @property
    def unit(self) -> str | None:
        """The unit to set on the front panel: that of the file, if it gives just one and the protocol tells none."""
        is_thermo_on_modbus = self.driver == "modbus" and self.model_name.startswith("thermo")
        needs_unit = not self.model or is_thermo_on_modbus or self.driver in ("bayern-hessen", "ak", "eco-physics")
        if not needs_unit:
            return None
        names = {*self.readings, *self._channel_of}
        units = {self._unit_of(name) for name in names if self._quantity(name) in GASES}
        return units.pop() if len(units) == 1 else None

    @property
    def poll_ms(self) -> int:
        """The time between the messages of an instrument that streams or publishes."""
        return self.table.duration_ms("poll", 10_000, shortest_ms=10)

    def described(self, *keys: str) -> list[tuple[Source, Table]]:
        """Return the readings that the file locates by one of `keys`. With no model, return all of them."""
        described = []
        for name, reading in self.readings.items():
            if not self.model or any(key in reading for key in keys):
                described.append((self.source(name), reading))
        return described

    def mentions(self, reading: str) -> bool:
        """Tell whether the file describes this reading, or has a channel for it."""
        return reading in self.readings or reading in self._channel_of

    def source(self, reading: str) -> Source:
        """Return what is on the wire for a reading."""
        table = self.readings.get(reading) or Table({})
        scale = table.number("scale", 1)
        if scale == 0:
            raise table.error("scale", "cannot be 0. Leave it out for 1.")
        unit = None if self.unit else self._unit_of(reading)
        return Source(self._quantity(reading), unit, scale, table.number("offset", 0))

    def _quantity(self, reading: str) -> str:
        """Return the simulator's name for what a reading holds: a gas, a coefficient or a diagnostic."""
        if self._is_coefficient(reading) and not COEFFICIENT.fullmatch(reading):
            return "offset" if re.search("off|bkg|background|zero", reading) else "slope"
        channel = self._channel_of.get(reading)
        if channel is None:
            return reading
        return gas_of(reading, channel) or reading

    def _is_coefficient(self, reading: str) -> bool:
        return reading in self.readings and self.readings[reading].content.get("coefficient") is True

    def _unit_of(self, reading: str) -> str | None:
        for table in (self.readings.get(reading), self._channel_of.get(reading)):
            if table and "unit" in table:
                return plain_unit(table.text("unit"))
        return None


def _with_own_model(table: Table, base: Path) -> Table:
    """Merge in the keys that a user's model file has for this driver. The station file's keys win."""
    name = table.text("model", "")
    driver = table.choice("driver", _MODELS)
    if not name.lower().endswith(".toml"):
        return table
    try:
        with (base / name).open("rb") as file:
            data = file.read(MAX_MODEL_FILE_BYTES + 1)
        if len(data) > MAX_MODEL_FILE_BYTES:
            raise ValueError("it is larger than 1 MiB")
        encoding = "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        content = tomllib.loads(data.decode(encoding))
    except (OSError, ValueError, RecursionError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise table.error("model", f"{name} cannot be read: {cause}. Name a TOML file in UTF-8.") from None
    if not isinstance(content.get(driver), dict):
        raise table.error("model", f"{name} has no [{driver}] table. Put the model's keys under that heading.")
    merged = _merged(content[driver], table.content)
    del merged["model"]
    return Table(merged, table.place)


def _without_removed_entries(table: Table) -> Table:
    """Drop the entries and sections that are `false`. The driver leaves those out; the model keeps them."""
    content = dict(table.content)
    for section in ("readings", "status", "control"):
        entries = content.get(section)
        if entries is False:
            del content[section]
        elif isinstance(entries, Mapping):
            content[section] = {name: entry for name, entry in entries.items() if entry is not False}
    return Table(content, table.place)


def _merged(defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge tables recursively. A gas in `control` is replaced whole, because its keys are alternatives."""
    merged = {**defaults, **overrides}
    for key, value in overrides.items():
        if isinstance(value, Mapping) and isinstance(defaults.get(key), Mapping):
            if key == "control":
                merged[key] = {**defaults[key], **value}
            else:
                merged[key] = _merged(defaults[key], value)
    return merged
