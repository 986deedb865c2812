import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.command import AQDAQ
from tests.support.running import RunningStation, wait_for

UNITS = sorted(Path(__file__).parents[2].glob("systemd/*.service"))
STATION = """
[instruments.ozone]
driver = "clink"
model = "thermo-49i"
port = "pty"
poll = "200ms"
checks = { settle = "10m", average = "5m", recover = "1s" }

[channels.o3]
instrument = "ozone"
gas = "O3"
unit = "ppb"
span = { value = 400 }
"""


def analyze(*arguments):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_the_unit_is_sound_and_hardened(unit, tmp_path):
    # `verify` wants the program to exist.
    (copy := tmp_path / unit.name).write_text(unit.read_text().replace("/opt/aqdaq/bin/aqdaq", AQDAQ))
    verified = analyze("verify", "--recursive-errors=no", "--man=no", copy)
    assert (verified.returncode, unit.name in verified.stderr) == (0, False), verified.stderr
    score = re.search(r"exposure level for \S+: ([\d.]+)", analyze("security", "--offline=true", copy).stdout)
    assert float(score[1]) <= 2.5


def test_the_stations_unit_leaves_serial_ports_usable():
    lines = next(unit for unit in UNITS if unit.name == "aqdaq.service").read_text().splitlines()
    assert {"SupplementaryGroups=dialout", "DeviceAllow=char-ttyUSB rw", "DeviceAllow=char-ttyS rw"} <= set(lines)
    assert not [line for line in lines if line.startswith(("PrivateDevices", "PrivateUsers"))]


def test_the_daemon_tells_systemd_how_it_is_reloads_on_sighup_and_returns_to_sample_on_sigterm(tmp_path):
    with RunningStation(tmp_path, STATION) as station, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("")
        systemd.settimeout(90)

        def news():
            while (message := systemd.recv(200).decode()) == "WATCHDOG=1":
                pass
            return message.partition("\n")[0]

        address = "@" + systemd.getsockname()[1:].decode()
        station.start(wait=False, installed=True, NOTIFY_SOCKET=address, WATCHDOG_USEC="8000000", JOURNAL_STREAM="1:1")
        assert news() == "READY=1"
        assert station.status()["running"]
        assert systemd.recv(200) == b"WATCHDOG=1"

        second = station.aqdaq("run")
        assert (second.status, "another daemon is already running" in second.err) == (2, True)

        station.call("POST", "instruments/ozone/checks")
        station.settings["channels"]["spare"] = {"unit": "V"}
        station.save()
        station.process.send_signal(signal.SIGHUP)
        assert (news(), news()) == ("RELOADING=1", "READY=1")
        assert list(station.status()["channels"]) == ["o3", "spare"]

        wait_for(lambda: station.simulation["ozone"].valve == "zero")
        station.stop()
        assert news() == "STOPPING=1"
        assert station.simulation["ozone"].valve == "sample"
        assert [row["verdict"] for row in station.export("checks")] == ["aborted"]
    assert all(re.match("<[346]>", line) for line in station.log.splitlines())


def test_no_secret_reaches_the_log_the_status_or_the_logbook(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as closed:
        port = closed.getsockname()[1]
    with RunningStation(tmp_path, STATION, f"postgresql://ada:hunter2@127.0.0.1:{port}/air") as station:
        station.settings["instruments"]["carbon"] = {
            "driver": "mqtt",
            "port": f"mqtt://127.0.0.1:{port}",
            "username": "ada",
            "password": "hunter2",
            "readings": {"co": {"topic": "cabin/co"}},
        }
        station.settings["channels"]["co"] = {"instrument": "carbon", "gas": "CO", "unit": "ppm"}
        station.save()
        station.start()
        wait_for(lambda: station.status()["database_error"] and station.instrument("carbon")["error"])
        shown = station.aqdaq("status", "--json").out
        station.stop()
    spooled = b"".join(path.read_bytes() for path in tmp_path.glob("spool/*")).decode(errors="replace")
    assert "cannot be used" in station.log
    assert "hunter2" not in station.log + shown + spooled
