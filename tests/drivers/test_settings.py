import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aqdaq_drivers import Reading, ReadingDescription, SettingsError, check_sharing, known_models, parse_settings
from tests.support.wires import settings

NOX = {"driver": "clink", "model": "thermo-42i"}
MODBUS = {"driver": "modbus", "readings": {"o3": {"register": 18}}}
T400 = {"driver": "modbus", "model": "teledyne-t400"}
MQTT = {"driver": "mqtt", "port": "mqtt://broker", "readings": {"co": {"topic": "cabin/co"}}}


def test_a_model_supplies_the_rest():
    nox = parse_settings(NOX | {"port": "ports/nox", "poll": "500ms"}, Path("/station"))
    assert (nox.port, nox.address, nox.baud, nox.poll, nox.timeout) == ("/station/ports/nox", 42, 9600, 0.5, 2)
    assert (nox.gases, nox.keeps_log) == (("zero", "span"), True)
    assert nox.known_readings["sample_flow"] == ReadingDescription("l/min", diagnostic=True)


@pytest.mark.parametrize("path", ["nox.tty", "nox", "by-path/pci-0000:00:14.0-usb-0:1:1.0-port0"])
def test_a_relative_port_is_beside_the_station_file(path):
    assert parse_settings(NOX | {"port": path}, Path("/station")).port == f"/station/{path}"


def test_the_station_file_changes_and_removes_what_the_model_says():
    changed = settings(
        driver="modbus", model="teledyne-t400", readings={"o3": {"unit": "ppm"}, "slope": False}, control=False
    )
    assert (changed.readings["o3"].number, changed.known_readings["o3"].unit) == (18, "ppm")
    assert ("slope" in changed.known_readings, "offset" in changed.known_readings, changed.gases) == (False, True, ())


def test_a_reading_that_clears_a_flag_of_the_model_can_be_removed():
    assert settings(**T400).status["sample_flow"].cleared_by == "sample_flow"
    assert settings(**T400, readings={"sample_flow": False}).status["sample_flow"].cleared_by is None


def test_settings_compare_by_content_and_travel_to_another_process():
    assert settings(**NOX) == settings(**NOX, poll="10s") == pickle.loads(pickle.dumps(settings(**NOX)))
    assert settings(**NOX) != settings(**NOX, readings={"no": {"scale": 2}})
    assert settings(**MQTT, username="a") != settings(**MQTT, username="b")


@pytest.mark.parametrize(
    ("table", "key", "message"),
    [
        ({}, "driver", "this is missing. Choose from: ak, ascii"),
        ({"driver": "clnk"}, "driver", "Did you mean 'clink'?"),
        (NOX | {"model": "termo-42i"}, "model", "Did you mean 'thermo-42i'?"),
        (NOX | {"model": "T200"}, "model", "Did you mean 'teledyne-t200'?"),
        (NOX | {"model": "teledyne-t100"}, "driver", "Choose from: teledyne, modbus, bayern-hessen."),
        (NOX | {"model": "absent.toml"}, "model", "absent.toml cannot be read"),
        (NOX | {"buad": 9600}, "buad", "Did you mean 'baud'?"),
        (NOX | {"baud": "9600"}, "baud", "a whole number, without quotes"),
        (NOX | {"poll": 10}, "poll", 'Write it in quotes, as "500ms"'),
        (NOX | {"poll": "50ms"}, "poll", 'from "100ms" to "1h"'),
        (NOX | {"address": 128}, "address", "less than or equal to 127"),
        (NOX | {"framing": "9N1"}, "framing", '"8N1"'),
        (NOX | {"port": "10.0.0.5:9880"}, "port", "tcp://HOST:PORT"),
        (NOX | {"port": "10.0.0.5"}, "port", "tcp://HOST:PORT"),
        (NOX | {"port": "tcp://host:99999"}, "port", "port number is not valid"),
        (NOX | {"port": "rtu+tcp://host:4001"}, "port", "no port for this driver"),
        (NOX | {"control": {"sample": False}}, "control.sample", "how to return to sampling"),
        ({"driver": "modbus"}, "readings", "nothing to read"),
        (MODBUS | {"address": 0}, "address", "0 would reach every device"),
        (MODBUS | {"order": "abdc"}, "order", "Choose from: ABCD, BADC, CDAB, DCBA."),
        (MODBUS | {"readings": {"o3": {"registr": 1}}}, "readings.o3.registr", "Did you mean 'register'?"),
        (MODBUS | {"readings": {"o3": {}}}, "readings.o3.register", "missing"),
        (MODBUS | {"readings": {"o3": 18}}, "readings.o3", "a table"),
        (MODBUS | {"readings": {"o3": {"register": 65535}}}, "readings.o3", "from 0 to 65534"),
        (MODBUS | {"readings": {"o3": {"register": 1, "type": "float"}}}, "readings.o3.type", "Did you mean 'float"),
        (MODBUS | {"readings": {"o3": {"register": 1, "scale": float("nan")}}}, "readings.o3.scale", "finite"),
        (MODBUS | {"readings": {"o 3": {"register": 1}}}, "readings.o 3", "not a name"),
        (MODBUS | {"readings": {f"r{n}": {"register": n} for n in range(501)}}, "readings", "at most 500"),
        (MODBUS | {"control": {"zero": {}}}, "control.zero", "does nothing"),
        (MODBUS | {"control": {"zero": {"register": 1, "value": 1}}}, "control.sample", "missing"),
        (MODBUS | {"control": {"sample": {"register": 1, "value": 0.5}}}, "control.sample.value", "no uint16"),
        (
            {"driver": "modbus", "model": "teledyne-t700", "control": {"span": {"sequence": "SPAN"}}},
            "control.span.sequence",
            "whole number",
        ),
        (MQTT | {"readings": {"co": {"topic": "cabin/#"}}}, "readings.co.topic", "wildcard"),
        (MQTT | {"ca_file": "ca.pem"}, "ca_file", "mqtts://"),
        (MQTT | {"password": "x"}, "username", "missing"),
        ({"driver": "ascii", "readings": {"x": {"pattern": "("}}}, "readings.x.pattern", "no regular expression"),
        ({"driver": "ascii", "readings": {"x": {}}}, "readings.x", "no place in the line"),
        (
            T400 | {"status": {"flow": {"input": 9, "means": "no-sample-flow", "cleared_by": "sampel_flow"}}},
            "status.flow.cleared_by",
            "there is no reading 'sampel_flow'. Did you mean 'sample_flow'?",
        ),
        ({"driver": "ak", "model": "ak-cld", "address": 1}, "address", "has no addresses"),
    ],
)
def test_a_bad_setting_names_its_key_the_cause_and_the_mend(table, key, message):
    with pytest.raises(SettingsError) as error:
        settings(**table)
    assert ".".join(error.value.key) == key
    assert message in error.value.message


KEYS = "port poll model address readings control status o3 zero register coil command topic line mask order no_data"
TOML = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["2s", "a.toml", "tcp://[", "C ZERO"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=3),
    max_leaves=6,
)


@given(
    model=st.sampled_from(known_models()), changes=st.dictionaries(st.sampled_from(KEYS.split()[:7]), TOML, max_size=2)
)
def test_any_table_gives_settings_or_a_settings_error(model, changes):
    try:
        assert settings(**{"driver": model.driver, "model": model.name} | changes).driver == model.driver
    except SettingsError as error:
        assert error.key  # noqa: PT017


def test_a_secret_is_looked_up_late_and_shown_nowhere(tmp_path):
    table = MQTT | {"username": "cabin", "password": "file:secret.txt"}
    from_file = parse_settings(table, tmp_path)
    with pytest.raises(SettingsError, match=r"password: .*secret\.txt cannot be read"):
        from_file.check_secrets()
    (tmp_path / "secret.txt").write_text("sesame\r\n", encoding="utf-8-sig")
    from_file.check_secrets()
    assert from_file.password.reveal() == "sesame"
    written = settings(**table | {"password": "sesame"})
    assert "sesame" not in f"{written!r} {written} {written.model_dump_json()}"
    for bad in ({"port": "mqtt://cabin:sesame@broker"}, {"password": ["sesame"]}, {"pasword": "sesame"}):
        with pytest.raises(SettingsError) as error:
            settings(**table | bad)
        assert "sesame" not in f"{error.value!r} {error.value.__context__} {error.value.__cause__}"


def test_a_driver_written_for_the_first_release_can_still_describe_its_readings():
    assert Reading(unit="°C", diagnostic=True) == ReadingDescription("°C", diagnostic=True)


def test_parsing_loads_no_wire_library():
    script = (
        "import sys, pathlib, aqdaq_drivers as d; d.known_models();"
        f"d.parse_settings({MQTT!r}, pathlib.Path());"
        "print([name for name in ('pymodbus', 'aiomqtt', 'paho', 'serial', 'aqdaq') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[]\n"


OWN_MODEL = '[modbus]\nreadings.o3 = { register = 18, unit = "µg/m³" }\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_model_file_is_read_as_other_systems_save_it(tmp_path, encoding, newline):
    (tmp_path / "OWN.TOML").write_text(OWN_MODEL, encoding=encoding, newline=newline)
    own = parse_settings({"driver": "modbus", "model": "OWN.TOML", "port": "tcp://host"}, tmp_path)
    assert own.known_readings == {"o3": ReadingDescription("µg/m³")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (OWN_MODEL.encode("cp1252"), "is not UTF-8"),
        (
            OWN_MODEL.replace("register", "regster").encode(),
            "in own.toml, modbus.readings.o3.regster: there is no such",
        ),
        (OWN_MODEL.replace("[modbus]", "").encode(), "has no [modbus] table"),
        (b"order = 'CDAB'\n" + OWN_MODEL.encode(), "order belongs to no driver"),
        (b"[modbus", "is not valid TOML"),
        ("[modbus]\r\n\u200border = 'CDAB'".encode(), "line 2, column 1). An invisible zero width space"),
        (b"#" * 1_000_001, "is over 1,000,000 bytes"),
    ],
    ids=range(7),
)
def test_a_bad_model_file_is_named(tmp_path, content, message):
    (tmp_path / "own.toml").write_bytes(content)
    with pytest.raises(SettingsError, match=re.escape(message)) as error:
        parse_settings({"driver": "modbus", "model": "own.toml", "port": "tcp://host"}, tmp_path)
    assert error.value.key == ("model",)


@pytest.mark.parametrize(
    ("first", "second", "key"),
    [
        (NOX, NOX | {"address": 43}, None),
        (NOX, NOX | {"port": "/dev/ttyS1"}, None),
        (MQTT, MQTT, None),
        (NOX, NOX, "address"),
        (NOX, NOX | {"address": 43, "baud": 19200}, "baud"),
        (NOX, NOX | {"address": 43, "framing": "7E1"}, "framing"),
        (NOX, MODBUS, "driver"),
        (MODBUS | {"port": "tcp://host"}, MODBUS | {"port": "tcp://HOST:502"}, "address"),
        (MODBUS | {"port": "tcp://host"}, MODBUS | {"port": "rtu+tcp://host:502", "address": 2}, "port"),
        (NOX, NOX | {"address": 43, "port": "/dev/../dev/ttyS0"}, "port"),
        (*[{"driver": "ak", "model": "ak-cld"}] * 2, "port"),
        (*[{"driver": "bayern-hessen", "model": "thermo-42i", "address": n} for n in (42, 43)], "readings"),
    ],
)
def test_instruments_on_one_port_must_agree_and_be_told_apart(first, second, key):
    try:
        check_sharing({"first": settings(**first), "second": settings(**second)})
        found = None
    except SettingsError as error:
        found = error.key
    assert found == (key and ("second", key))
