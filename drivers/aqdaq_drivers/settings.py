"""The settings that every driver has, and those of every driver on a serial or TCP line."""

import re
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from aqdaq_drivers.base import Driver, DriverError, ReadingDescription
from aqdaq_drivers.connection_pool import Links
from aqdaq_drivers.setting_types import Duration, Secret, SettingsError, SettingsTable, Text, between, suggest
from aqdaq_drivers.states import STATES
from aqdaq_drivers.transport.ports import Port, parse_port
from aqdaq_drivers.transport.session import SessionOptions


class DriverSettings(SettingsTable):
    """An instrument's table, merged with its model. Durations are in seconds.

    A driver is a subclass with its own keys and a `build`.
    """

    driver: str
    model: str | None = None
    port: Text
    poll: Annotated[Duration, between("100ms", "1h")] = 10.0
    timeout: Annotated[Duration, between("10ms", "5m")] = 2.0

    @abstractmethod
    def build(self, links: Links, name: str) -> Driver:
        """Make the driver, with no I/O. Callers use `Links.driver`, which passes itself and its `name`."""

    @property
    def known_readings(self) -> Mapping[str, ReadingDescription]:
        """Describe each parameter that the instrument can be asked for, by name."""
        known = {}
        for name, reading in getattr(self, "readings", {}).items():
            # An installed driver may have its own class of readings, without these keys.
            is_coefficient = reading.diagnostic and getattr(reading, "coefficient", False)
            corrects_converter = getattr(reading, "corrects_converter", False)
            known[name] = ReadingDescription(reading.unit, reading.diagnostic, is_coefficient, corrects_converter)
        return known

    @property
    def gases(self) -> Collection[str]:
        """List the gases that the instrument can switch to, besides "sample"."""
        return tuple(gas for gas in getattr(self, "control", ()) if gas != "sample")

    @property
    def keeps_log(self) -> bool:
        """Tell whether the driver can read the analyzer's own log."""
        return False

    @property
    def states(self) -> tuple[str, ...]:
        """List the states that the instrument can be found in, by its flags, its limits or its protocol."""
        found = set(self._states_of_protocol())
        for flag in getattr(self, "status", {}).values():
            found.add(getattr(flag, "means", ""))
        for reading in getattr(self, "readings", {}).values():
            if getattr(reading, "low", None) is not None:
                found.add(reading.below)
            if getattr(reading, "high", None) is not None:
                found.add(reading.above)
        return tuple(state for state in STATES if state in found)

    def _states_of_protocol(self) -> Collection[str]:
        """List the states that the driver finds with no flag for them."""
        return ()

    def check_secrets(self) -> None:
        """Look up every secret, without connecting. Raise `SettingsError` for one that cannot be read."""
        for key, value in self:
            if isinstance(value, Secret):
                try:
                    value.reveal()
                except DriverError as error:
                    raise SettingsError((key,), str(error)) from None

    def _can_return_to_sample(self) -> bool:
        return "sample" in getattr(self, "control", ("sample",))

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if not self.known_readings and not self.gases and not self.model:
            raise SettingsError(("readings",), "there is nothing to read. Give a `model`, `readings` or `control`.")
        if self.gases and not self._can_return_to_sample():
            raise SettingsError(("control", "sample"), "this is missing. Say how to return to sampling after a check.")
        return self

    @model_validator(mode="after")
    def _flags_are_cleared_by_known_readings(self) -> Self:
        for name, flag in getattr(self, "status", {}).items():
            reading = getattr(flag, "cleared_by", None)
            if reading is not None and reading not in self.known_readings:
                message = f"there is no reading {reading!r:.60}. {suggest(reading, self.known_readings)}"
                raise SettingsError(("status", name, "cleared_by"), message)
        return self


class GasAction(SettingsTable):
    """How to switch to one gas. `mode` is what the instrument then reports, if it reports one."""

    mode: Literal["sample", "zero", "span"] | None = None


def _check_framing(text: str) -> str:
    if not re.fullmatch(r"[78][NEOneo][12]", text):
        raise ValueError(f'{text!r:.20} is no framing. Give data bits, parity and stop bits, as "8N1" or "7E2".')
    return text.upper()


Baud = Annotated[int, Field(ge=110, le=921_600)]
Framing = Annotated[str, AfterValidator(_check_framing)]


class SerialSettings(SettingsTable):
    """A baud rate and framing that a model is known to be delivered with."""

    baud: Baud
    framing: Framing = "8N1"


class LineSettings(DriverSettings):
    """An instrument on a serial port or a TCP connection, which others may share."""

    #: Each scheme that `port` may have, with its usual port number.
    schemes: ClassVar[Mapping[str, int | None]] = {"tcp": None}
    #: What a scan tries.
    usual_addresses: ClassVar[Sequence[int]] = ()

    address: int | None = None
    #: Behind a converter, these two only set how long a frame takes.
    baud: Baud = 9600
    framing: Framing = "8N1"
    #: What to try if nothing answers at `baud` and `framing`.
    factory_settings: list[SerialSettings] = Field(default=[], max_length=8)
    gap: Annotated[Duration, between("0s", "10s")] = 0.0
    late_reply: Annotated[Duration, between("0s", "10m")] | None = None
    confirm: Annotated[Duration, between("0s", "5m")] = 5.0
    close_after_poll: bool = False
    ignore_foreign_frames: bool = False

    @property
    def endpoint(self) -> Port:
        """Return the parsed `port`, with the baud rate and framing."""
        return parse_port(self.port, self.schemes)._replace(baud=self.baud, framing=self.framing)

    @property
    def candidate_ports(self) -> list[Port]:
        """List the port with each baud rate and framing that the instrument may have, `endpoint` first."""
        endpoint = self.endpoint
        ports = [endpoint]
        if endpoint.is_serial:
            ports += [endpoint._replace(baud=known.baud, framing=known.framing) for known in self.factory_settings]
        return list(dict.fromkeys(ports))

    @property
    def addresses_to_scan(self) -> Sequence[int | None]:
        """List the addresses that a scan tries, its own first."""
        return list(dict.fromkeys((self.address, *self.usual_addresses)))

    @property
    def session_options(self) -> SessionOptions:
        """Return the settings that the transport uses."""
        return SessionOptions(
            ports=self.candidate_ports,
            address=self.address,
            poll_s=self.poll,
            timeout_s=self.timeout,
            gap_s=self.gap,
            late_reply_s=3 * self.timeout if self.late_reply is None else self.late_reply,
            close_after_poll=self.close_after_poll,
        )

    def check_shared_port(self, other: Any, name: str) -> None:
        """Raise `SettingsError` if this instrument cannot be told from `other`, called `name`, on the same port."""
        if self.address is None or other.address is None:
            fix = "Give each its `address`." if self.usual_addresses else "This protocol needs a port to itself."
            raise SettingsError(("port",), f"{name!r} is on this port too. {fix}")
        if self.address == other.address:
            raise SettingsError(("address",), f"{name!r} has address {self.address} on this port too. Change one.")

    @field_validator("port")
    @classmethod
    def _port_is_understood(cls, text: str, info: ValidationInfo) -> str:
        if parse_port(text, cls.schemes).is_serial and info.context:
            return str(info.context["folder"] / text)
        return text

    @field_validator("factory_settings")
    @classmethod
    def _given_keys_are_kept(cls, candidates: list[SerialSettings], info: ValidationInfo) -> list[SerialSettings]:
        """Vary only what the station file leaves open."""
        given_keys = (info.context or {}).get("given_keys", ())
        given: dict[str, Any] = {
            key: info.data[key] for key in ("baud", "framing") if key in given_keys and key in info.data
        }
        return [candidate.model_copy(update=given) for candidate in candidates]
