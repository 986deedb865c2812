"""Instruments that a station file describes itself, or adds to."""

import re

import pytest

from aqdaq_simulators import IDEAL, SimulatorError, serve_station
from tests.support.raw_client import asker, breathe, pdu_asker, serve_one
from tests.support.wires import TCP, in_virtual_time, simulated


async def test_an_ak_analyzer_needs_remote_mode_and_counts_its_faults():
    readings = {"no": {"position": 3}}
    async with serve_one("ak", "ak-cld", readings=readings) as simulation:
        ask = asker(simulation)
        breathe(simulation["a"], no=12.5, no2=30)
        assert ask(b"\x02 AKON K0\x03") == b"\x02 AKON 0 42.500000 0.000000 12.500000\x03"
        assert ask(b"\x02 SNGA K0\x03") == b"\x02 SNGA 0 OF\x03"
        assert ask(b"\x02 SREM K0\x03\x02 SNGA K0\x03") == b"\x02 SREM 0\x03\x02 SNGA 0\x03"
        simulation["a"].faults.alarms = {"flow"}
        assert ask(b"\x02 ASTZ K0\x03") == b"\x02 ASTZ 1 SREM SNGA SNOX\x03"
        assert ask(b"\x02 ASTF K0\x03") == b"\x02 ASTF 1 1\x03"
        assert ask(b"\x02 XYZW K0\x03\x02 AKON\x03") == b"\x02 ???? 1\x03\x02 AKON 1 SE\x03"
        ask(b"\x02 SNKA K0\x03")
        assert [calibration.command for calibration in simulation["a"].calibrations] == ["SNKA"]


@pytest.mark.parametrize(
    ("driver", "control", "span", "standby"),
    [
        ("teledyne", {"span": {"sequence": "NO 400"}}, b'C EXECSEQ "NO 400"\r\n', b"C STANDBY\r\n"),
        ("modbus", {"span": {"sequence": 3}}, "0001 0000 0006 01 05 0003 ff00", "0002 0000 0006 01 05 0065 ff00"),
    ],
)
async def test_a_t700_sequence_feeds_several_analyzers_until_standby(driver, control, span, standby):
    fed = {"driver": "clink", "port": "pty", "checks": {"source": "a"}}
    instruments = {
        "a": {"driver": driver, "model": "teledyne-t700", "port": "tcp://127.0.0.1:0", "control": control},
        "sulphur": fed | {"model": "thermo-43i"},
        "carbon": fed | {"model": "thermo-48i"},
    }
    async with serve_station({"instruments": instruments}, behaviour=IDEAL) as simulation:
        for request, level in ((span, "span"), (standby, "sample")):
            asker(simulation)(request if driver == "teledyne" else bytes.fromhex(request))
            assert (simulation["sulphur"].level, simulation["carbon"].level) == (level, level)


async def test_a_clink_calibrator_follows_the_commands_that_the_file_gives():
    control = {
        "sample": {"command": "set gas off"},
        "span": {"command": ["set gas a", "set level 2"]},
        "low": {"command": ["set gas b", "set level 2"]},
    }
    async with serve_one("clink", address=46, control=control, readings={"flow": {"command": "agflo"}}) as simulation:
        ask = asker(simulation)
        valves = []
        for command in (b"set gas a", b"set level 2", b"set gas b", b"set level 2", b"set gas off"):
            assert ask(b"\xae" + command + b"\r").startswith(command + b" ok")
            valves.append(simulation["a"].valve)
        assert valves == ["sample", "span", "span", "low", "sample"]
        assert re.match(rb"agflo 0\.5\d\d l/m", ask(b"\xaeagflo\r"))


async def test_a_teledyne_with_a_password_is_mute_until_logged_on(monkeypatch):
    monkeypatch.setenv("ANALYZER_PASSWORD", "940331")
    readings = {"so2": {"name": "CONC1", "label": "SO2 CONC"}}
    async with serve_one("teledyne", readings=readings, password="env:ANALYZER_PASSWORD") as simulation:
        ask = asker(simulation)
        breathe(simulation["a"], so2=3)
        assert ask(b"T CONC1\r\nLOGON 1\r\nT CONC1\r\n").splitlines() == [b"L  015:12:00  0000  LOG ON FAILED"]
        assert ask(b"LOGON 940331\r\nT CONC1\r\n").endswith(b"  SO2 CONC=3.00 PPB\r\n")


async def test_bayern_hessen_channels_go_by_id_or_by_position():
    readings = {"o3": {"id": 17}, "so2": {"position": 3, "scale": 1000}}
    async with serve_one("bayern-hessen", readings=readings) as simulation:
        breathe(simulation["a"], o3=41.5, so2=3)
        fields = asker(simulation)(b"\x02DA\r").split()
        assert (fields[0], fields[1:3], fields[14]) == (b"\x02MD03", [b"017", b"+4150+01"], b"+3000-03")


async def test_modbus_status_and_control_registers_are_as_the_file_says():
    status = {
        "zeroing": {"register": 11, "mask": 4, "means": "zero"},
        "flow": {"register": 11, "mask": 16, "means": "fault"},
        "healthy": {"input": 1, "equals": 0, "means": "fault"},
    }
    control = {level: {"register": 21, "value": value} for level, value in {"sample": 1, "zero": 5}.items()}
    readings = {"o3": {"register": 1, "type": "int16", "no_data": [-999]}}
    async with serve_one("modbus", register_base=1, readings=readings, status=status, control=control) as simulation:
        ask = pdu_asker(simulation)
        faults = simulation["a"].faults
        assert (ask("03 000a 0001"), ask("02 0000 0001"), ask("03 0014 0001")) == (
            "03 02 00 00",
            "02 01 01",
            "03 02 00 01",
        )
        ask("06 0014 0005")
        faults.alarms = {"flow"}
        faults.no_data = {"o3"}
        assert (ask("03 000a 0001"), ask("02 0000 0001"), ask("03 0000 0001")) == (
            "03 02 00 14",
            "02 01 00",
            "03 02 fc 19",
        )


async def test_a_level_may_need_several_coils():
    control = {"zero": {"coil": 0}, "span": {"coil": [0, 1]}}
    async with serve_one("modbus", control=control) as simulation:
        ask = pdu_asker(simulation)
        valves = []
        for request in ("05 0001 ff00", "05 0000 ff00", "05 0001 0000", "0f 0000 0002 01 00"):
            ask(request)
            valves.append(simulation["a"].valve)
        assert valves == ["sample", "span", "zero", "sample"]


async def test_a_thermo_is_laid_out_by_the_base_and_the_order_that_the_file_sets_and_stays_in_ppb():
    channels = {"o3": {"instrument": "a", "gas": "O3", "unit": "ppm"}}
    async with serve_one("modbus", "thermo-49i", register_base=0, order="ABCD", channels=channels) as simulation:
        breathe(simulation["a"], o3=125)
        assert pdu_asker(simulation, unit=49)("03 0001 0002") == "03 04 42 fa 00 00"


@pytest.mark.parametrize(
    ("table", "line"),
    [
        ({"readings": {"o3": {"column": 2}}, "columns": 3}, "0,41.5000,0"),
        ({"readings": {"o3": {"column": 2, "scale": 10}}, "separator": " ", "line": r"^DATA\s"}, "DATA 4.1500"),
        ({"readings": {"o3": {"pattern": r"O3\s*[=:] ?(\S+) (?:ppb|ppm)"}}}, "O3=41.5000 ppb"),
        (
            {"readings": {"o3": {"pattern": "<o3>([^<]*)</o3>"}, "co": {"pattern": r"\d{2}C(.*)"}}},
            "<o3>41.5000</o3>,00C0.0000",
        ),
    ],
)
async def test_a_line_fits_the_columns_and_patterns_of_the_file(table, line):
    control = {"sample": {"command": "V0"}, "zero": {"command": "V1", "reply": r"^OK \d+$"}}
    async with serve_one("ascii", request="READ?", terminator="\r", control=control, **table) as simulation:
        ask = asker(simulation)
        breathe(simulation["a"], o3=41.5)
        assert (ask(b"READ?\r"), ask(b"OTHER\r")) == (f"{line}\r".encode(), b"")
        assert (ask(b"V1\r"), simulation["a"].valve) == (b"OK 0\r", "zero")


@pytest.mark.parametrize(
    ("pattern", "message"), [("(", "no usable"), ("x{99999}(.)", "no usable"), ("=([A-F]+)", "does not fit")]
)
async def test_a_pattern_that_no_simulated_line_fits_is_refused(pattern, message):
    with pytest.raises(SimulatorError, match=f"readings.o3.pattern: .*{message}"):
        async with serve_one("ascii", readings={"o3": {"pattern": pattern}}):
            pass


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_a_model_file_of_ones_own_is_simulated_under_the_keys_of_the_station_file(encoding, tmp_path):
    model = '[modbus]\r\naddress = 7\r\nreadings.o3 = { register = 4, type = "uint16", scale = 10 }\r\n'
    (tmp_path / "mine.toml").write_text(model, encoding)
    async with serve_one("modbus", str(tmp_path / "mine.toml"), readings={"o3": {"scale": 0.5}}) as simulation:
        breathe(simulation["a"], o3=8)
        assert pdu_asker(simulation, unit=7)("03 0004 0001") == "03 02 00 10"


@pytest.mark.parametrize(
    "table",
    [
        {"driver": "clink", "model": "thermo-49i", "readings": {"flags": False}, "control": {"span": False}},
        {"driver": "modbus", "model": "thermo-49i", "status": False, "control": False},
        {"driver": "modbus", "model": "thermo-49i", "status": {"flow_a": False}},
        {"driver": "modbus", "model": "teledyne-t400", "readings": {"slope": False}},
        {"driver": "teledyne", "readings": {"o3": {"name": ["OZONE", "O3"], "label": ["O3 CONC", "O3"]}}},
        {"driver": "ascii", "request": "READ", "columns": [3, 4], "readings": {"o3": {"column": 2}}},
    ],
)
@in_virtual_time
async def test_entries_that_are_removed_or_are_lists_are_simulated_as_the_driver_reads_them(table):
    async with simulated(a=table | {"port": TCP}) as rig:
        breathe(rig.analyzer, o3=31.5)
        sample = await rig.driver.read(["o3"])
    assert sample.values["o3"].number == pytest.approx(31.5)
