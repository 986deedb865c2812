"""An operator's commands, with a daemon and without."""

import getpass
import subprocess

import pytest

from aqdaq.clock import Clock
from aqdaq.timebase import HOUR, MINUTE, format_time
from aqdaq_simulators import IDEAL
from tests.support.bench import write_station
from tests.support.command import AQDAQ
from tests.support.running import RunningStation, wait_for

STATION = """
[instruments.ozone]
driver = "modbus"
model = "teledyne-t400"
port = "tcp://127.0.0.1:0"
poll = "500ms"
checks = { settle = "300ms", average = "4s", recover = "100ms" }

[instruments.sulphur]
driver = "clink"
model = "thermo-43i"
port = "tcp://127.0.0.1:0"
poll = "500ms"
checks = { source = "manual", settle = "0s", average = "4s", recover = "0s" }

[instruments.slow]
driver = "clink"
model = "thermo-48i"
port = "tcp://127.0.0.1:0"

[channels]
o3 = { instrument = "ozone", gas = "O3", unit = "ppb", span = { value = 400 } }
so2 = { instrument = "sulphur", gas = "SO2", unit = "ppb", span = { value = 400 } }
co = { instrument = "slow", gas = "CO", unit = "ppm", span = { value = 10 } }
"""


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    # Deeper than a Unix socket's address can spell.
    folder = tmp_path_factory.mktemp("operator") / ("long" * 30)
    folder.mkdir()
    with RunningStation(folder, STATION, behaviour=IDEAL) as running:
        running.start().wait_for_polls(2, "ozone", "sulphur")
        yield running
        running.stop()


def test_status_is_a_readable_table(station, aqdaq):
    done = aqdaq("status", "-c", station.path)
    assert done.status == 0
    assert ["ozone", "modbus", "yes", "sample"] in [line.split()[:4] for line in done.out.splitlines()]


def test_a_failed_check_exits_with_1_and_can_be_voided_by_its_time(station, aqdaq):
    station.simulate(lambda simulation: setattr(simulation["ozone"].faults, "empty_cylinder", True))
    done = aqdaq("check", "ozone", "--json", "-c", station.path)
    (check,) = done.json()
    assert (done.status, check["verdict"], check["who"]) == (1, "fail", getpass.getuser())
    assert "span gas" in done.err

    amended = aqdaq("amend-check", "ozone", "--time", check["time"], "--void", "--reason", "empty", "-c", station.path)
    assert (amended.status, "voided" in amended.out) == (0, True)


def test_the_daemon_stores_an_import_refuses_a_clash_and_withdraws_it(station, aqdaq, tmp_path):
    def run(*arguments):
        return aqdaq(*arguments, "-c", station.path)

    (tmp_path / "old.csv").write_text("time,co\n2024-01-20 00:00,0.5\n2024-01-20 01:00,0.75\n")
    assert "Stored 2 readings" in run("import", "old.csv").out
    hours = run("export", "hour", "--to", "2024-02", "--channel", "co", "--format", "json").json()
    assert [hour["value"] for hour in hours if hour["valid"]] == [0.5, 0.75]
    clash = run("import", "old.csv", "--unit", "ppb")
    assert (clash.status, "withdraw it first" in clash.err) == (2, True)
    assert run("withdraw-import", run("imports", "--json").json()[0]["number"], "--reason", "a trial").status == 0
    assert run("export", "raw", "--to", "2024-02", "--format", "json").json() == []


def test_a_second_check_is_refused_and_the_first_can_be_aborted(station, aqdaq):
    assert aqdaq("check", "slow", "--no-wait", "-c", station.path).status == 0
    second = aqdaq("check", "slow", "-c", station.path)
    assert second.status == 1
    assert f"{getpass.getuser()} started a check of slow" in second.err
    aborted = aqdaq("check", "slow", "--abort", "--json", "-c", station.path)
    assert (aborted.status, [each["verdict"] for each in aborted.json()]) == (0, ["aborted"])
    assert station.simulation["slow"].valve == "sample"


def test_a_manual_check_prompts_for_each_gas(station):
    command = [AQDAQ, "check", "sulphur", "-c", station.path]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as check:
        for gas in ("zero", "span", "sample"):
            assert gas in next(line for line in check.stderr if "press Enter" in line)
            station.simulate(lambda simulation, gas=gas: simulation["sulphur"].supply(gas))
            print(file=check.stdin, flush=True)
        table, _ = check.communicate()
    assert (check.returncode, table.splitlines()[1].split()) == (0, ["so2", "0", "0", "400", "400", "pass"])


def test_maintenance_and_an_annotation_reach_the_readings_through_the_daemon(station, aqdaq):
    start = format_time(Clock().now())
    assert aqdaq("maintenance", "ozone", "on", "--reason", "filter", "-c", station.path).status == 0
    station.wait_for_polls(3, "ozone")
    assert aqdaq("maintenance", "ozone", "off", "-c", station.path).status == 0
    assert (
        aqdaq("annotate", "o3", "--from", start, "--as", "invalid", "--reason", "leak", "-c", station.path).status == 0
    )
    rows = aqdaq("export", "raw", "--channel", "o3", "--from", start, "-c", station.path).out
    assert "maintenance|invalid|edited" in rows


@pytest.mark.parametrize("command", [("check", "ozon"), ("maintenance", "ozon", "on"), ("check", "ozon/e")])
def test_an_unknown_instrument_is_answered_with_the_near_name(station, aqdaq, command):
    done = aqdaq(*command, "-c", station.path)
    assert (done.status, "Did you mean 'ozone'?" in done.err) == (2, True)


def test_without_a_daemon_status_and_check_say_so_and_maintenance_is_remembered(tmp_path, aqdaq):
    write_station(tmp_path, STATION.replace(':0"', ':9"', 1).replace(':0"', ':10"'))
    assert aqdaq("maintenance", "ozone", "on").status == 0
    status, check = aqdaq("status", "--json"), aqdaq("check", "ozone")
    assert (status.status, status.json()["running"], status.json()["instruments"]["ozone"]["mode"]) == (
        1,
        False,
        "maintenance",
    )
    assert (check.status, "aqdaq run" in check.err) == (1, True)


def test_an_outage_is_filled_from_the_analyzers_log_and_never_over_live_readings(tmp_path, sqlite_bench):
    body = '[instruments.ozone]\ndriver = "clink"\nmodel = "thermo-49i"\nport = "pty"\npoll = "1s"\n'
    body += '[channels.o3]\ninstrument = "ozone"\ngas = "O3"\nunit = "ppb"\n'
    gap = Clock().now() // MINUTE * MINUTE - 30 * MINUTE
    sqlite_bench.now = gap
    sqlite_bench.configure(body.replace('"pty"', '"/dev/null"')).measure("o3", gap - 10 * MINUTE, [-5] * 10)
    sqlite_bench.close()
    with RunningStation(tmp_path, body, behaviour=IDEAL, epoch=gap - 2 * HOUR) as station:
        station.simulate(lambda simulation: setattr(simulation["ozone"].faults, "clock_error", 7 * MINUTE))
        station.start()
        wait_for(lambda: "read from its log" in station.log)
        station.stop()
        rows = station.export("raw")
        air = station.simulation["ozone"].air
    flags = [row["flags"] for row in rows]
    filled = flags.count("backfill")
    assert filled >= 28
    assert flags == [""] * 10 + ["backfill"] * filled + [""] * (len(rows) - 10 - filled)
    for row in rows[10 : 10 + filled]:
        middle = sqlite_bench.at(row["time"]) + MINUTE // 2
        assert float(row["value"]) == pytest.approx(air.at(middle)["o3"], rel=0.02, abs=0.02)


def test_another_station_file_in_the_same_folder_reaches_neither_the_daemon_nor_its_spool(station, aqdaq):
    other = station.folder / "other.toml"
    other.write_text('[station]\nid = "other"\n[storage]\nurl = "sqlite:///other.db"\n[channels.o3]\nunit = "ppb"\n')
    assert aqdaq("annotate", "o3", "--as", "note", "--reason", "elsewhere", "-c", other).status == 0
    assert not aqdaq("status", "--json", "-c", other).json()["running"]
    assert "elsewhere" in aqdaq("export", "events", "-c", other).out
    assert "elsewhere" not in aqdaq("export", "events", "-c", station.path).out
    assert len(aqdaq("export", "raw", "-c", other).out.splitlines()) == 1
