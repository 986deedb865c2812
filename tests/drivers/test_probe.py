import asyncio
import os
import re
import sys
import tomllib
from pathlib import Path

import pytest

from aqdaq_drivers import Links, SettingsError, Value, parse_settings
from aqdaq_drivers import probe as probing
from tests.support.wires import RTU_OVER_TCP, TCP, in_virtual_time, scripted, settings, simulated

GUIDE = (Path(__file__).parents[2] / "docs/develop/extending.md").read_text()
STATION = '[station]\nid = "cabin"\nutc_offset = "+01:00"\n'
OZONE = {"driver": "clink", "model": "thermo-49i"}


def example(name):
    """The block of the guide whose first line is a comment with this file name."""
    return re.search(rf"```\w+\n# {re.escape(name)}\n(.*?)```", GUIDE, re.DOTALL)[1]


@pytest.fixture
def probe(aqdaq, tmp_path):
    async def run(port, keys, *options):
        (tmp_path / "station.toml").write_text(f'{STATION}[instruments.ozone]\nport = "{port}"\n{keys}')
        return await asyncio.to_thread(aqdaq, "probe", "ozone", *options)

    return run


CLINK = 'driver = "clink"\nmodel = "thermo-49i"\n'


async def test_probe_shows_a_reading_with_the_bytes_both_ways(probe):
    async with simulated(ozone=OZONE | {"port": "pty"}) as rig:
        done = await probe(rig.line.port, CLINK + 'timeout = "20s"', "--trace")
        shown = re.search(r"^o3 +(\S+) +ppb$", done.out, re.MULTILINE)
        assert float(shown[1]) == pytest.approx(rig.analyzer.read()["o3"], rel=1e-3)
    assert (done.status, done.err) == (0, "")
    assert done.out.startswith("> <B1>o3<CR>\n< o3 ")
    assert done.out.endswith("mode: sample\n")
    assert "set" not in done.out


async def test_probe_says_what_to_check_when_nothing_answers(probe):
    async with simulated(ozone=OZONE | {"port": "pty"}) as rig:
        done = await probe(rig.line.port, CLINK + 'address = 7\ntimeout = "50ms"')
    assert (done.status, done.out) == (1, "")
    assert "no answer from address 7" in done.err
    assert "Try --scan" in done.err
    assert "9600 baud, 8N1" in done.err


async def test_probe_says_when_the_port_is_busy_or_missing(probe, tmp_path):
    async with simulated(ozone=OZONE | {"port": "pty", "timeout": "20s"}) as rig:
        await rig.driver.read(["o3"])
        assert "it is busy" in (await probe(rig.line.port, CLINK)).err
    for options in ((), ("--scan",)):
        done = await probe(tmp_path / "absent", CLINK, *options)
        assert (done.status, "there is no such device" in done.err) == (1, True)


async def test_probe_says_when_the_port_is_not_permitted(monkeypatch):
    real_open = os.open

    def refuse(path, *more, **options):
        if path == "/station/tty":
            raise PermissionError(13, "Permission denied")
        return real_open(path, *more, **options)

    monkeypatch.setattr(os, "open", refuse)
    assert "usually dialout" in (await probing.probe(settings(**OZONE, port="/station/tty"), "x")).failure


@in_virtual_time
async def test_rubbish_for_an_answer_points_to_the_baud_rate():
    async with scripted({b"o3\r": b"\xf8\x80\x00\xfe"}, **OZONE) as driver:
        (hint,) = (await probing.probe(driver.settings, "x")).hints
    assert hint.startswith("4 bytes came that make no reply. Is the converter set to the instrument's baud rate")


@in_virtual_time
async def test_a_float_that_makes_sense_only_in_another_order_is_pointed_out():
    """12.5 is 4148 0000, here sent low word first."""
    device = {bytes.fromhex("01 03 0000 0002 C40B"): bytes.fromhex("01 03 04 0000 4148 CA55")}
    async with scripted(device, "rtu+tcp", driver="modbus", readings={"o3": {"register": 0}}) as driver:
        finding = await probing.probe(driver.settings, "x")
    (hint,) = finding.hints
    assert hint.startswith('o3 reads 2.34e-41 as ABCD, which is unlikely. It would be 12.5 with order = "CDAB"')


@in_virtual_time
async def test_nitrogen_oxides_in_the_wrong_order_are_pointed_out():
    async with simulated(nox={"driver": "modbus", "model": "serinus-40", "port": TCP}) as rig:
        table = rig.simulation.station["instruments"]["nox"]
        assert (await probing.probe(settings(**table), "x")).hints == []
        swapped = settings(**table, readings={"no2": {"register": 358}, "nox": {"register": 360}})
        assert "no + no2 is not nox" in (await probing.probe(swapped, "x")).hints[0]


async def test_scan_finds_the_baud_rate_and_the_address(probe, monkeypatch):
    monkeypatch.setattr("aqdaq_drivers.protocols.clink.settings.ClinkSettings.usual_addresses", (59,))
    monkeypatch.setattr(probing, "USUAL_BAUDS", (19200,))
    monkeypatch.setattr(probing, "SCAN_TIMEOUT_S", 0.7)
    async with simulated(ozone=OZONE | {"port": "pty", "address": 59}) as rig:
        rig.analyzer.faults.baud = 19200
        done = await probe(rig.line.port, CLINK, "--scan")
    assert (done.status, done.out.split()) == (0, ["baud", "address", "framing", "19200", "59", "8N1"])


@in_virtual_time
async def test_scan_finds_every_device_on_a_bus_and_only_reads():
    devices = {f"u{n}": {"driver": "modbus", "model": "teledyne-t400", "address": n} for n in (3, 247)}
    async with simulated(**{name: device | {"port": f"{RTU_OVER_TCP}#bus"} for name, device in devices.items()}) as rig:
        sent = []
        table = settings(driver="modbus", model="teledyne-t400", port=rig.line.port)
        answers = await probing.scan(table, lambda _: None, lambda way, data: way == ">" and sent.append(data))
    assert [answer.address for answer in answers] == [3, 247]
    assert {request[1] for request in sent} <= {1, 2, 3, 4}


def test_probe_of_an_unknown_instrument_or_a_scan_of_a_broker_is_bad_input(aqdaq, tmp_path):
    broker = '[instruments.carbon]\ndriver = "mqtt"\nport = "mqtt://127.0.0.1:1"\nreadings.co = { topic = "co" }\n'
    (tmp_path / "station.toml").write_text(STATION + broker)
    unknown = aqdaq("probe", "carbn")
    scan = aqdaq("probe", "carbon", "--scan")
    assert (unknown.status, scan.status) == (2, 2)
    assert "Did you mean 'carbon'?" in unknown.err
    assert "Leave out --scan" in scan.err


def test_models_lists_what_is_known(aqdaq):
    assert re.search(r"^thermo-42i +clink +no no2 nox +\d+ +zero span +yes +manual", aqdaq("models").out, re.MULTILINE)
    (t700, *_) = [model for model in aqdaq("models", "--json").json() if model["name"] == "teledyne-t700"]
    assert t700["title"] == "Teledyne T700 dilution calibrator"


def test_models_describes_one_over_each_of_its_drivers(aqdaq):
    over_command_line, over_modbus, over_hessen = aqdaq("models", "teledyne-t200").out.strip().split("\n\n")
    assert "Cannot detect: warming-up, no-only" in over_command_line
    assert "converter_temperature under 305 °C: converter-cold" in over_modbus
    assert re.search(r"Check this: .*Turn DYN_ZERO and DYN_SPAN off", over_hessen, re.DOTALL)
    (cld,) = aqdaq("models", "ak-cld", "--json").json()
    assert ("converter-cold" in cld["cannot_detect"], "lamp-failed" in cld["cannot_detect"]) == (True, False)


def test_models_suggests_the_name_that_was_meant(aqdaq):
    done = aqdaq("models", "thermo42i")
    assert (done.status, "Did you mean 'thermo-42i'?" in done.err) == (2, True)


@pytest.mark.parametrize("name", ["station.toml", "station.toml, with the model file"])
async def test_the_guides_modbus_analyzer_is_read_with_one_probe(aqdaq, tmp_path, name):
    """A simulated T400 has the registers that the guide makes up a model for."""
    assert len(example(name).splitlines()) <= 10
    async with simulated(ozone={"driver": "modbus", "model": "teledyne-t400", "port": TCP}) as rig:
        (tmp_path / "acme-o3.toml").write_text(example("acme-o3.toml"))
        (tmp_path / "station.toml").write_text(STATION + example(name).replace("tcp://127.0.0.1:5020", rig.line.port))
        done = await asyncio.to_thread(aqdaq, "probe", "ozone")
        assert (done.status, done.err) == (0, "")
        shown = re.search(r"^o3 +(\S+) +ppb$", done.out, re.MULTILINE)
        assert float(shown[1]) == pytest.approx(rig.analyzer.read()["o3"], rel=1e-5)


@pytest.fixture
def install(tmp_path, monkeypatch):
    def package(entry_points):
        info = tmp_path / "aqdaq_onewire-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: aqdaq-onewire\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(
            "[aqdaq.drivers]\n" + "".join(f"{k} = {v}\n" for k, v in entry_points.items())
        )
        (tmp_path / "aqdaq_onewire.py").write_text(example("aqdaq_onewire.py"))
        monkeypatch.syspath_prepend(tmp_path)

    yield package
    sys.modules.pop("aqdaq_onewire", None)


async def test_the_guides_driver_is_found_through_its_entry_point(install, tmp_path):
    install(tomllib.loads(example("pyproject.toml"))["project"]["entry-points"]["aqdaq.drivers"])
    (tmp_path / "temperature").write_text("21375\n")
    table = tomllib.loads(example("station.toml, with the driver"))["instruments"]["cabin"]
    async with Links() as links:
        driver = links.driver(parse_settings(table | {"port": str(tmp_path)}, tmp_path), name="test/cabin")
        assert (await driver.read(["temperature"])).values == {"temperature": Value(21.375 - 0.2, "°C")}


@pytest.mark.parametrize(
    ("target", "cause"), [("aqdaq_absent:X", "does not load"), ("aqdaq_onewire:OneWire", "no driver")]
)
def test_a_broken_entry_point_is_a_settings_error(install, target, cause):
    install({"broken": target})
    with pytest.raises(SettingsError, match=cause):
        settings(driver="broken")


@pytest.mark.parametrize(("no", "no2", "nox", "hints"), [(2, 32, 30, 1), (2, 30, 32, 0), (0.1, 30.2, 30, 0)])
def test_a_swap_of_no2_and_nox_is_noticed_in_air_with_little_no(no, no2, nox, hints):
    assert len(probing._value_hints({"no": Value(no), "no2": Value(no2), "nox": Value(nox)})) == hints
