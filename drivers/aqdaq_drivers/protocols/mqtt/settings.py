"""The keys of an MQTT instrument."""

import re
import ssl
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from aqdaq_drivers.base import DriverError
from aqdaq_drivers.forbidden_commands import require_safe
from aqdaq_drivers.setting_types import Duration, File, Named, Secret, SettingsError, SettingsTable, Text, between
from aqdaq_drivers.settings import DriverSettings
from aqdaq_drivers.transport.ports import Port, parse_port
from aqdaq_drivers.values import ReadingSettings

_SCHEMES = {"mqtt": 1883, "mqtts": 8883}


def _check_topic(text: str) -> str:
    if "+" in text or "#" in text or not text.isprintable():
        raise ValueError("a wildcard or control character does not belong in this topic. Name the one topic in full.")
    return text


Topic = Annotated[Text, AfterValidator(_check_topic)]


class MqttReading(ReadingSettings):
    """A reading's topic. With a `field` the payload is JSON, and otherwise a bare number."""

    topic: Topic
    field: Text | None = None
    time_field: Text | None = None
    unit_field: Text | None = None

    @model_validator(mode="after")
    def _is_json_or_bare(self) -> Self:
        if (self.time_field or self.unit_field) and not self.field:
            raise SettingsError(("field",), "this is missing. Name the field of the JSON that holds the number.")
        return self


class MqttAction(SettingsTable):
    """The message that switches to a gas."""

    topic: Topic
    payload: Annotated[str, Field(max_length=4096), AfterValidator(require_safe)]
    retain: bool = False


class MqttSettings(DriverSettings):
    """The keys of an MQTT instrument. `MqttFactory` adds `build`."""

    timeout: Annotated[Duration, between("10ms", "5m")] = 5.0
    username: Secret | None = None
    password: Secret | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None
    client_id: Text | None = None
    #: A broker that does not respond for twice this long is disconnected.
    keepalive: Annotated[Duration, between("1s", "10m")] = 10.0
    utc_offset: str | None = None
    #: In bytes. A larger message is an invalid reading. It is still received, so the broker needs a limit too.
    max_payload: Annotated[int, Field(ge=16, le=1_048_576)] = 65_536
    #: Messages a second, after a burst of ten times as many. More wait at QoS 1, and are dropped at QoS 0.
    max_rate: Annotated[int, Field(ge=1, le=10_000)] = 200
    readings: Named[MqttReading] = Field(default={})
    control: Named[MqttAction] = Field(default={})

    @property
    def endpoint(self) -> Port:
        """Return the broker's address."""
        return parse_port(self.port, _SCHEMES, serial=False)

    def check_secrets(self) -> None:
        """Look up every secret and load the certificates. Raise `SettingsError` for one that cannot be read."""
        super().check_secrets()
        self.tls()

    def tls(self) -> ssl.SSLContext | None:
        """Make the TLS context, which always verifies the broker's certificate and name. Return None without TLS.

        Raises:
            SettingsError: A certificate or key file cannot be used.
        """
        if self.endpoint.scheme != "mqtts":
            return None
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise _unusable_file_error("ca_file", str(self.ca_file), error) from None
        context.sslsocket_class = _ClosingSocket
        if self.cert_file:
            try:
                context.load_cert_chain(self.cert_file, self.key_file, password=_no_passphrase)
            except (OSError, DriverError) as error:
                files = " or ".join(str(path) for path in (self.cert_file, self.key_file) if path)
                raise _unusable_file_error("cert_file", files, error) from None
        return context

    @field_validator("port")
    @classmethod
    def _port_is_understood(cls, text: str) -> str:
        parse_port(text, _SCHEMES, serial=False)
        return text

    @field_validator("utc_offset")
    @classmethod
    def _offset_is_understood(cls, text: str) -> str:
        if not re.fullmatch(r"[+-](0[0-9]|1[0-4]):[0-5][0-9]", text):
            raise ValueError(f'{text!r:.20} is not a UTC offset. Write it as "+01:00" or "-05:00".')
        return text

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        for key in ("ca_file", "cert_file", "key_file"):
            if getattr(self, key) and self.endpoint.scheme != "mqtts":
                raise SettingsError((key,), "this has no effect without TLS. Start the `port` with mqtts://.")
        for key, needed in (("password", "username"), ("key_file", "cert_file")):
            if getattr(self, key) and not getattr(self, needed):
                raise SettingsError((needed,), f"this is missing. Add it, to go with `{key}`.")
        time_field_by_topic: dict[str, str | None] = {}
        for name, reading in self.readings.items():
            if time_field_by_topic.setdefault(reading.topic, reading.time_field) != reading.time_field:
                message = "a message has one time. Give every reading of this topic the same `time_field`."
                raise SettingsError(("readings", name, "time_field"), message)
        return self


def _unusable_file_error(key: str, files: str, error: Exception) -> SettingsError:
    cause = getattr(error, "strerror", None) or error
    return SettingsError((key,), f"{files} cannot be used: {cause}. Give a readable PEM file.")


class _ClosingSocket(ssl.SSLSocket):
    """A TLS socket that closes after a failed handshake, since paho leaves it open."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def _no_passphrase() -> bytes:
    """Refuse a key with a passphrase, for which OpenSSL would otherwise ask on the terminal."""
    raise DriverError("the key has a passphrase")
