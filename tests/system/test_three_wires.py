import pytest

from aqdaq_simulators import Behaviour
from tests.support.running import RunningStation, wait_for

QUICK = 'checks = { settle = "1s", average = "4s", recover = "1500ms" }'
STATION = f"""
[instruments.nox]
driver = "clink"
model = "thermo-42i"
port = "pty"
poll = "500ms"
{QUICK}

[instruments.ozone]
driver = "modbus"
port = "tcp://127.0.0.1:0"
poll = "500ms"
readings.o3 = {{ register = 18, table = "input", type = "float32", order = "ABCD" }}
control = {{ zero = {{ coil = 20 }}, span = {{ coil = 22 }} }}
{QUICK}

[instruments.carbon]
driver = "mqtt"
port = "mqtt://127.0.0.1:0"
poll = "500ms"
readings.co = {{ topic = "cabin/co", field = "value", time_field = "time" }}

[channels]
no = {{ instrument = "nox", gas = "NO", unit = "ppb", span = {{ value = 400 }} }}
nox = {{ instrument = "nox", gas = "NOx", unit = "ppb", span = {{ value = 400 }} }}
no2 = {{ gas = "NO2", unit = "ppb", derive = {{ no = "no", nox = "nox" }} }}
o3 = {{ instrument = "ozone", gas = "O3", unit = "ppb", span = {{ value = 200 }} }}
co = {{ instrument = "carbon", gas = "CO", unit = "ppm" }}
"""
INJECTED = {
    "nox": Behaviour(offset=2.5, gain=1.03, noise=0.0, lag=0),
    "ozone": Behaviour(offset=-1.5, gain=0.93, noise=0.0, lag=0),
}


def test_the_daemon_logs_three_wires_and_a_check_from_the_command_line_finds_what_was_injected(tmp_path, database_url):
    with RunningStation(tmp_path, STATION, database_url, behaviour=INJECTED) as station:
        station.start().wait_for_polls(3)
        status = station.aqdaq("status", "--json").json()
        assert status["running"]
        assert {
            name: (each["driver"], each["online"], each["mode"]) for name, each in status["instruments"].items()
        } == {
            "nox": ("clink", True, "sample"),
            "ozone": ("modbus", True, "sample"),
            "carbon": ("mqtt", True, "sample"),
        }
        assert all(isinstance(each["value"], float) for each in status["channels"].values())

        assert station.aqdaq("check", "ozone", "--no-wait").status == 0
        done = station.aqdaq("check", "nox", "--json")
        assert (done.status, [each["verdict"] for each in done.json()]) == (0, ["pass", "pass"])
        wait_for(lambda: station.instrument("ozone")["check"] is None)
        station.wait_for_polls(2)
        assert [station.simulation[name].valve for name in ("nox", "ozone")] == ["sample", "sample"]

        records = {row["channel"]: row for row in station.export("checks")}
        lines = {
            name: (float(row["zero"]), (float(row["span"]) - float(row["zero"])) / float(row["span_reference"]))
            for name, row in records.items()
        }
        assert lines == {
            "no": pytest.approx((2.5, 1.03), abs=1e-3),
            "nox": pytest.approx((2.5, 1.03), abs=1e-3),
            "o3": pytest.approx((-1.5, 0.93), abs=1e-3),
        }
        assert records["o3"]["verdict"] == "warn"

        station.stop()
        raw = station.export("raw")
    flags = {
        name: {word for row in raw if row["channel"] == name for word in row["flags"].split("|")}
        for name in ("no", "o3", "co")
    }
    assert flags == {"no": {"", "zero", "span", "recovery"}, "o3": {"", "zero", "span", "recovery"}, "co": {""}}
    assert not any(row["flags"] == "" and float(row["value"]) == pytest.approx(414.5) for row in raw)
