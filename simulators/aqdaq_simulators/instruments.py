"""From an instrument's table in a station file to the device that answers for it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from aqdaq_simulators.ak import Ak
from aqdaq_simulators.analyzer import Analyzer
from aqdaq_simulators.ascii import ASCII_MODELS, Ascii
from aqdaq_simulators.bayern_hessen import HESSEN_MODELS, BayernHessen
from aqdaq_simulators.clink import Clink
from aqdaq_simulators.clink_models import CLINK_MODELS
from aqdaq_simulators.cylinders import gas_of, plain_unit
from aqdaq_simulators.device import Device
from aqdaq_simulators.gases import GASES
from aqdaq_simulators.modbus import ORDERS, TYPES, Modbus, ModbusMap, Place, Register
from aqdaq_simulators.modbus_models import MODBUS_MODELS
from aqdaq_simulators.mqtt import Publisher, Topic
from aqdaq_simulators.table import Table
from aqdaq_simulators.teledyne import TELEDYNE_MODELS, Teledyne

_MODELS: dict[str, Mapping[str, Any]] = {
    "clink": CLINK_MODELS,
    "teledyne": TELEDYNE_MODELS,
    "modbus": MODBUS_MODELS,
    "bayern-hessen": HESSEN_MODELS,
    "ascii": ASCII_MODELS,
    "ak": {},
    "mqtt": {},
}

#: The gases of each model, by driver. A model's first driver is its usual one.
MODELS = {driver: {name: model.gases for name, model in models.items()} for driver, models in _MODELS.items()}


class Instrument:
    """An instrument's table, with the channels that it feeds."""

    def __init__(self, name: str, table: Table, channels: Mapping[str, Table]) -> None:
        self.name, self.table, self.channels = name, table, channels
        self.driver: str = table.choice("driver", _MODELS)
        self.port: str = table.text("port")
        models = _MODELS[self.driver]
        self.model: Any = models.get(table.choice("model", models, None))
        self.readings = table.table("readings").tables()
        self.control = table.table("control")
        self.levels = list(self.control.content)
        self._channel_of = {channel.text("reading", key): channel for key, channel in channels.items()}

    def quantity(self, reading: str) -> str:
        channel = self._channel_of.get(reading)
        return (gas_of(channel) if channel else None) or reading

    def unit_of(self, reading: str) -> str | None:
        channel = self._channel_of.get(reading)
        return plain_unit(self.readings[reading].text("unit", channel.text("unit", None) if channel else None))

    @property
    def gases(self) -> tuple[str, ...]:
        named = {*map(self.quantity, self.readings), *(self.model.gases if self.model else ())}
        return tuple(gas for gas in GASES if gas in named)

    @property
    def unit(self) -> str | None:
        units = {self.unit_of(name) for name in self.readings if self.quantity(name) in GASES}
        return units.pop() if len(units) == 1 and not self.model else None

    def fixed_unit(self, reading: str) -> str | None:
        return None if self.unit else self.unit_of(reading)

    @property
    def poll(self) -> int:
        return self.table.duration("poll", 10_000, least=10)


def make_device(instrument: Instrument, analyzer: Analyzer, base: Path) -> Device:
    table, model = instrument.table, instrument.model
    address = table.whole("address", 9999, None)
    if instrument.driver == "modbus":
        return _modbus(instrument, analyzer)
    if instrument.driver == "clink":
        return Clink(analyzer, model, address)
    if instrument.driver == "teledyne":
        return Teledyne(analyzer, model, address)
    if instrument.driver == "bayern-hessen":
        return BayernHessen(analyzer, model, address)
    if instrument.driver == "ak":
        return Ak(analyzer)
    return Ascii(analyzer, model, period=instrument.poll)


def _modbus(instrument: Instrument, analyzer: Analyzer) -> Modbus:
    layout = instrument.model or ModbusMap()
    registers = [
        Register(
            each.text("table", "holding"),
            each.whole("register", 65535),
            instrument.quantity(name),
            each.choice("type", TYPES, "float32"),
            each.choice("order", ORDERS, "ABCD"),
            each.number("scale", 1),
            each.number("offset", 0),
            instrument.fixed_unit(name),
        )
        for name, each in instrument.readings.items()
    ]
    controls: dict[str, dict[Place, int]] = {
        level: {("coil", each.whole("coil", 65535)): 1} for level, each in instrument.control.tables().items()
    }
    layout = replace(layout, registers=[*layout.registers, *registers], controls={**layout.controls, **controls})
    model = instrument.table.text("model", "")
    usual = int(model[7:9]) if model.startswith("thermo") else 1
    return Modbus(
        analyzer, layout, instrument.table.whole("address", 255, usual), not instrument.port.startswith("tcp://")
    )


def make_publisher(instrument: Instrument, analyzer: Analyzer, port: str, base: Path, log_in: bool) -> Publisher:
    topics = [
        Topic(
            instrument.quantity(name),
            each.text("topic"),
            each.text("field", None),
            each.text("time_field", None),
            unit=instrument.fixed_unit(name),
        )
        for name, each in instrument.readings.items()
    ]
    commands = {
        (each.text("topic"), each.text("payload")): level for level, each in instrument.control.tables().items()
    }
    return Publisher(analyzer, port, topics, instrument.poll, commands)
