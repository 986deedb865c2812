"""The keys of a Modbus instrument."""

import struct
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from aqdaq_drivers.setting_types import Named, OneOrMore, SettingsError, SettingsTable
from aqdaq_drivers.settings import GasAction, LineSettings
from aqdaq_drivers.status import StatusFlag
from aqdaq_drivers.values import ReadingSettings, UnitBit

FORMATS = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}

Number = Annotated[int, Field(ge=0, le=0xFFFF)]
Order = Literal["ABCD", "CDAB", "BADC", "DCBA"]
Type = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
Registers = Literal["holding", "input"]


class ModbusReading(ReadingSettings):
    """A number in registers. `table` and `order` default to the instrument's."""

    number: Number = Field(alias="register")
    table: Registers | None = None
    type: Type = "float32"
    order: Order | None = None


class ModbusFlag(StatusFlag):
    """A status flag in a coil, a discrete input or a register."""

    coil: Number | None = None
    input: Number | None = None
    number: Number | None = Field(None, alias="register")
    table: Registers | None = None
    type: Type = "uint16"
    refuse_check: bool = False
    #: The flag counts only once it has been seen lowered. For a bit that older firmware may always send as 0.
    once_seen_lowered: bool = False

    @property
    def place(self) -> str:
        """Name the coil, input or register."""
        if self.coil is not None:
            return f"coil {self.coil}"
        if self.input is not None:
            return f"input {self.input}"
        if "mask" in self.model_fields_set:
            return f"register {self.number}, {super().place}"
        return f"register {self.number}"

    @model_validator(mode="after")
    def _has_one_place(self) -> Self:
        if [self.coil, self.input, self.number].count(None) != 2:
            raise ValueError("a flag is in one place. Give `coil`, `input` or `register`.")
        return self


class UnitText(SettingsTable):
    """Registers that hold, as text, the unit of the concentrations."""

    number: Number = Field(alias="register")
    count: Annotated[int, Field(ge=1, le=16)]


class UnitCoil(UnitBit):
    """The coil that tells the unit of the concentrations."""

    coil: Number


class ModbusAction(GasAction):
    """What to write to switch to a gas: coils, a sequence's coil, or a value in a register."""

    coil: OneOrMore[Number] = Field(default=[])
    #: Relays of a module, from 0. Their coils are added to `coil`.
    relay: OneOrMore[Number] = Field(default=[])
    #: A coil that is set and never cleared, such as the number of a sequence in a T700.
    sequence: Number | None = None
    number: Number | None = Field(None, alias="register")
    value: float | None = None
    type: Type = "uint16"
    read_back: bool = True

    def pack_value(self) -> bytes:
        """Return the value to write, high byte first. Raise `struct.error` or `OverflowError` if it does not fit."""
        value = self.value
        if value is not None and "int" in self.type and value == int(value):
            value = int(value)
        return struct.pack(f">{FORMATS[self.type]}", value)

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if (self.number is None) != (self.value is None):
            raise ValueError("`register` and `value` go together. Give both.")
        if not (self.coil or self.relay) and self.sequence is None and self.number is None and not self.mode:
            raise ValueError("this does nothing. Give `coil`, `sequence`, or `register` and `value`.")
        try:
            if self.value is not None:
                self.pack_value()
        except (struct.error, OverflowError):
            raise SettingsError(("value",), f"{self.value:g} is no {self.type}. Change it or the `type`.") from None
        return self


class ModbusSettings(LineSettings):
    """The keys of a Modbus instrument. `ModbusFactory` adds `build`."""

    schemes = {"tcp": 502, "rtu+tcp": None}
    usual_addresses = (*range(1, 11), 42, 43, 48, 49, 100, 200, 247)

    address: Annotated[int, Field(ge=0, le=255)] = 1
    table: Registers = "holding"
    order: Order = "ABCD"
    register_base: Annotated[int, Field(ge=0, le=1)] = 0
    max_gap: Annotated[int, Field(ge=0, le=120)] = 0
    unit_text: UnitText | None = None
    unit_bit: UnitCoil | None = None
    never_write: OneOrMore[Number] = Field(default=[])
    #: Whether this is a relay or analog module, which several instruments may use.
    io_module: bool = False
    relay_coils: OneOrMore[Number] = Field(default=[])
    readings: Named[ModbusReading] = Field(default={})
    status: Named[ModbusFlag] = Field(default={})
    control: Named[ModbusAction] = Field(default={})

    @property
    def rtu(self) -> bool:
        """Tell whether frames are RTU, on a serial port or through a plain converter, and not Modbus TCP."""
        return self.endpoint.scheme != "tcp"

    @property
    def addresses_to_scan(self) -> Sequence[int | None]:
        """List the addresses that a scan tries. A device that is itself on Ethernet may answer only as unit 255."""
        addresses = super().addresses_to_scan
        return addresses if self.rtu else list(dict.fromkeys((*addresses, 255)))

    def check_shared_port(self, other: Any, name: str) -> None:
        """Raise `SettingsError` unless the addresses differ, or the two use different parts of one module."""
        is_analyzer = any(settings.model and not settings.io_module for settings in (self, other))
        is_known_module = self.io_module or other.io_module
        has_same_readings = not is_known_module and not self._read_places().isdisjoint(other._read_places())
        if self.address != other.address or is_analyzer or has_same_readings:
            super().check_shared_port(other, name)
        elif common := sorted(self._written_places() & other._written_places()):
            kind, address = common[0]
            raise SettingsError(
                ("control",),
                f"{name!r} writes {kind} {address + self.register_base} of this module too, and would undo a check."
                " Give each its own, or name one of the two as the `source` of both analyzers' checks.",
            )

    def _read_places(self) -> set[tuple[str, int]]:
        return {
            (reading.table or self.table, reading.number - self.register_base) for reading in self.readings.values()
        }

    def _written_places(self) -> set[tuple[str, int]]:
        places = set()
        for action in self.control.values():
            numbers = [("coil", coil) for coil in (*action.coil, action.sequence)] + [("register", action.number)]
            places |= {(kind, number - self.register_base) for kind, number in numbers if number is not None}
        return places

    @field_validator("control")
    @classmethod
    def _relays_become_coils(cls, control: dict[str, ModbusAction], info: ValidationInfo) -> dict[str, ModbusAction]:
        coils = info.data.get("relay_coils", [])
        resolved = {}
        for gas, action in control.items():
            if action.relay and not coils:
                message = "this instrument has no `relay_coils`. Give the `model` of a relay module, or a `coil`."
                raise SettingsError((gas, "relay"), message)
            if action.relay and max(action.relay) >= len(coils):
                message = f"there is no relay {max(action.relay)}. Give a number from 0 to {len(coils) - 1}."
                raise SettingsError((gas, "relay"), message)
            resolved[gas] = action.model_copy(update={"coil": action.coil + [coils[relay] for relay in action.relay]})
        return resolved

    def _can_return_to_sample(self) -> bool:
        if "sample" in self.control:
            return True
        # Coils are simply cleared. A register or a sequence cannot be undone that way.
        return all(action.number is None and action.sequence is None for action in self.control.values())

    @model_validator(mode="after")
    def _numbers_are_usable(self) -> Self:
        if self.rtu and not 1 <= self.address <= 247:
            raise SettingsError(("address",), "an RTU address is 1 to 247, and 0 would reach every device. Change it.")
        for name, reading in self.readings.items():
            self._check_range(("readings", name), [reading.number], reading.type)
        for name, flag in self.status.items():
            self._check_range(("status", name), [flag.coil, flag.input, flag.number], flag.type)
        if self.unit_text:
            self._check_range(("unit_text",), [self.unit_text.number], "uint16")
        if self.unit_bit:
            self._check_range(("unit_bit",), [self.unit_bit.coil], "uint16")
        for gas, action in self.control.items():
            self._check_range(("control", gas), [*action.coil, action.sequence, action.number], action.type)
            self._check_coils_are_safe(gas, action)
        return self

    def _check_range(self, key: tuple[str, ...], numbers: list[int | None], type_name: str) -> None:
        last = 0x10000 + self.register_base - struct.calcsize(FORMATS[type_name]) // 2
        for number in numbers:
            if number is not None and not self.register_base <= number <= last:
                raise SettingsError(
                    key, f"{number} is out of range. Give a number from {self.register_base} to {last}."
                )

    def _check_coils_are_safe(self, gas: str, action: ModbusAction) -> None:
        for coil in (*action.coil, action.sequence):
            if coil is None:
                continue
            # Manuals disagree on whether their numbers start at 0 or 1, so a coil must be safe either way.
            address = coil - self.register_base
            if address in self.never_write or address + 1 in self.never_write:
                message = f"coil {coil} may change the analyzer's calibration, and is never written. Use another."
                raise SettingsError(("control", gas), message)
