"""From an instrument's table in a station file to what answers for it on a line, or publishes for it."""

import os
import re
import ssl
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from aqdaq_simulators.from_station_file.ascii_layout import described_line, example_of
from aqdaq_simulators.from_station_file.instrument import Instrument
from aqdaq_simulators.from_station_file.modbus_layout import described_map
from aqdaq_simulators.from_station_file.modules import make_adam
from aqdaq_simulators.from_station_file.table import Table
from aqdaq_simulators.physics.analyzer import Analyzer
from aqdaq_simulators.protocols.ak import Ak, AkModel
from aqdaq_simulators.protocols.ascii import Ascii
from aqdaq_simulators.protocols.bayern_hessen import BayernHessen, HessenModel
from aqdaq_simulators.protocols.clink.commands import Clink
from aqdaq_simulators.protocols.clink.models import ClinkModel
from aqdaq_simulators.protocols.device import Device, Source
from aqdaq_simulators.protocols.eco_physics import CldModel, EcoPhysics
from aqdaq_simulators.protocols.io_modules import AdamModel
from aqdaq_simulators.protocols.modbus import Modbus
from aqdaq_simulators.protocols.mqtt import Topic
from aqdaq_simulators.protocols.sabio import Sabio, SabioModel
from aqdaq_simulators.protocols.teledyne import Teledyne, TeledyneModel
from aqdaq_simulators.transport.publisher import Publisher


def make_device(instrument: Instrument, analyzer: Analyzer, base: Path) -> Device:
    """Make the device that answers for an instrument on a line. A password's file is relative to `base`."""
    if instrument.driver == "teledyne":
        return _teledyne(instrument, analyzer, _secret(instrument.table, "password", base))
    if isinstance(instrument.model, AdamModel):
        return make_adam(instrument, analyzer)
    if isinstance(instrument.model, SabioModel):
        return _sabio(instrument, analyzer)
    return _MAKERS[instrument.driver](instrument, analyzer)


def make_publisher(instrument: Instrument, analyzer: Analyzer, port: str, base: Path, log_in: bool) -> Publisher:
    """Make the publisher of an MQTT instrument. With `log_in` it uses the file's user name and password."""
    topics = [_topic(source, reading) for source, reading in instrument.described()]
    for entry in (*instrument.readings.values(), *instrument.control.values()):
        if not re.fullmatch(r"[^+#\0]{1,1000}", entry.text("topic")):
            raise entry.error("topic", "cannot be published to. Name one topic in full, with no wildcard.")
    commands = {
        (control.text("topic"), control.text("payload")): level for level, control in instrument.control.items()
    }
    table = instrument.table
    client_options: dict[str, Any] = {}
    if log_in:
        client_options["username"] = _secret(table, "username", base)
        client_options["password"] = _secret(table, "password", base)
    if port.startswith("mqtts"):
        client_options["tls_context"] = _tls(table, base)
    with table.errors_at("readings"):
        return Publisher(analyzer, port, topics, instrument.poll_ms, commands, **client_options)


def _topic(source: Source, reading: Table) -> Topic:
    return Topic(
        source,
        reading.text("topic"),
        field=reading.text("field", None),
        time_field=reading.text("time_field", None),
        unit_field=reading.text("unit_field", None),
    )


def _clink(instrument: Instrument, analyzer: Analyzer) -> Clink:
    gases = instrument.gases
    model = instrument.model or ClinkModel(0, gases, {}, {gas: gas for gas in gases})
    queries = {reading.text("command"): source.name for source, reading in instrument.described("command")}
    scripts = {level: control.list_of("command", str) for level, control in instrument.control.items()}
    return Clink(analyzer, model, instrument.table.integer("address", 127, None), queries, scripts)


def _modbus(instrument: Instrument, analyzer: Analyzer) -> Modbus:
    default_address = 1
    model_base = 0
    if thermo := re.fullmatch(r"thermo-(?P<number>\d\d)(?P<series>iq?)", instrument.model_name):
        default_address = int(thermo["number"])
        if thermo["series"] == "i":
            model_base = 1
    address = instrument.table.integer("address", 255, default_address)
    layout = described_map(instrument, model_base)
    return Modbus(analyzer, layout, address, rtu=not instrument.port.startswith("tcp://"))


def _teledyne(instrument: Instrument, analyzer: Analyzer, password: str | None) -> Teledyne:
    model = instrument.model or TeledyneModel(0, instrument.gases, {})
    tests = dict(model.tests)
    for source, reading in instrument.described("name"):
        # Of several spellings, the simulated firmware has the first.
        names = reading.list_of("name", str)
        if not names:
            raise reading.error("name", "is empty. Give what follows `T`.")
        name = names[0].upper()
        labels = reading.list_of("label", str, []) or [name]
        tests[name] = (labels[0], source.name)
    commands = {}
    for level, control in instrument.control.items():
        if "sequence" in control:
            commands[f'C EXECSEQ "{control.text("sequence")}"'] = level
        else:
            commands[control.text("command")] = level
    address = instrument.table.integer("address", 9999, None)
    return Teledyne(analyzer, replace(model, tests=tests), address, commands, password)


def _bayern_hessen(instrument: Instrument, analyzer: Analyzer) -> BayernHessen:
    model = instrument.model or HessenModel({}, bits={"zero": 0x0400, "span": 0x0800, "alarm": 0x0001})
    commands = {control.text("command"): level for level, control in instrument.control.items()}
    device = BayernHessen(analyzer, model, instrument.table.integer("address", 999, None), commands)
    described = instrument.described("id", "position")
    replaced = {source.name for source, _ in described}
    channels = [(number, source) for number, source in device.channels if source.name not in replaced]
    by_position = {}
    for source, reading in described:
        if "position" in reading:
            by_position[reading.integer("position", 99, lowest=1)] = source
        else:
            channels.append((reading.integer("id", 999), source))
    # A channel that the file gives no id gets 900 plus its position. Unused channels fill any gap before it.
    for position, source in sorted(by_position.items()):
        channels += [(900 + number, Source("unused")) for number in range(len(channels) + 1, position)]
        channels.insert(position - 1, (900 + position, source))
    device.channels = channels
    return device


def _ak(instrument: Instrument, analyzer: Analyzer) -> Ak:
    fields = dict(instrument.model.fields) if instrument.model else {}
    for source, reading in instrument.described("command", "position"):
        code = reading.text("command", "AKON")[:4]
        position = reading.integer("position", 99, default=1, lowest=1)
        fields[code, position] = source
    commands = {control.text("command")[:4]: level for level, control in instrument.control.items()}
    return Ak(analyzer, AkModel(fields), commands)


def _eco_physics(instrument: Instrument, analyzer: Analyzer) -> EcoPhysics:
    model = instrument.model or CldModel({})
    for source, reading in instrument.described("position"):
        position = reading.integer("position", 99, lowest=-99)
        model = model.with_field(reading.text("command", "RD3"), position, source)
    return EcoPhysics(analyzer, model, instrument.table.integer("address", 99, 1))


def _ascii(instrument: Instrument, analyzer: Analyzer) -> Ascii:
    table = instrument.table
    described = instrument.described("column", "pattern")
    model = instrument.model
    if described or not model:
        model = described_line(table, described, analyzer)
    commands = {}
    for level, control in instrument.control.items():
        if "sequence" in control:
            command = table.text("sequence_command").replace("{sequence}", control.text("sequence"))
        else:
            command = control.text("command")
        has_reply = control if "reply" in control else table
        reply = example_of(has_reply, "reply") if "reply" in has_reply else ""
        commands[_addressed(table, command)] = (level, _addressed(table, reply))
    request = _addressed(table, table.text("request", ""))
    line_end = table.text("terminator", "\r\n").encode()
    streams = (instrument.model or described) and "request" not in table
    period_ms = instrument.poll_ms if streams else None
    return Ascii(analyzer, model, request, period_ms, line_end, commands)


def _addressed(table: Table, text: str) -> bytes:
    if "address" not in table:
        return text.encode()
    try:
        address = format(table.integer("address", 999), table.text("address_format", "d")[:3])
    except ValueError:
        raise table.error("address_format", 'is no format of a whole number. Write it as "02X" or "03d".') from None
    return text.replace("{address}", address).encode()


def _sabio(instrument: Instrument, analyzer: Analyzer) -> Sabio:
    sequences = {}
    for level, control in instrument.control.items():
        if "sequence" in control:
            sequences[control.text("sequence").partition(",")[0]] = level
        elif started := re.match(r"@[TM]S,[^,]+,([^,]+)", control.text("command")):
            sequences[started[1]] = level
    return Sabio(analyzer, instrument.table.integer("address", 999, 1), sequences)


def _tls(table: Table, base: Path) -> ssl.SSLContext:
    files = {key: base / table.text(key) for key in ("ca_file", "cert_file", "key_file") if key in table}
    key_at_fault = "ca_file"
    try:
        context = ssl.create_default_context(cafile=files.get("ca_file"))
        if "cert_file" in files:
            key_at_fault = "cert_file"
            context.load_cert_chain(files["cert_file"], files.get("key_file"), password="")
    except (OSError, ValueError) as error:
        raise table.error(key_at_fault, f"cannot be used: {error}. Name a PEM file.") from None
    return context


def _secret(table: Table, key: str, base: Path) -> str | None:
    """Return the text at `key`, or what it refers to as "file:PATH" or "env:NAME"."""
    text: str | None = table.text(key, None)
    kind, _, place = (text or "").partition(":")
    try:
        if kind == "file":
            return (base / place).read_text("utf-8-sig").strip()
        return os.environ[place] if kind == "env" else text
    except (OSError, KeyError, ValueError):
        raise table.error(key, f"cannot be read from {text}. Check that it exists.") from None


_MAKERS: dict[str, Callable[[Instrument, Analyzer], Device]] = {
    "clink": _clink,
    "modbus": _modbus,
    "bayern-hessen": _bayern_hessen,
    "ak": _ak,
    "eco-physics": _eco_physics,
    "ascii": _ascii,
}
