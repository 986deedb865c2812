import os
import signal
import stat
from pathlib import Path

import pytest

from aqdaq.config import falling_back, load_station
from aqdaq.config.last_good import find_last_good, save_last_good
from aqdaq.config.station import read_last_good
from aqdaq.errors import InputError
from aqdaq.store.locks import writer_lock
from tests.support import stations
from tests.support.running import RunningStation, wait_for
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

SLOW_OZONE = stations.OZONE + stations.checks("ozone", recover="1s")
OZONE = SLOW_OZONE.replace("/dev/ozone", "pty").replace("10s", "200ms")
OWN_MODEL = """
[station]
id = "cabin"
state_dir = "state"

[storage]
url = "file:url.txt"

[instruments.probe]
driver = "modbus"
model = "probe.toml"
port = "ttyS9"

[channels.t]
instrument = "probe"
unit = "K"
"""


def kept_station(folder, mode=0o644):
    (folder / "state").mkdir()
    (folder / "url.txt").write_text("postgresql://ada:hunter2@127.0.0.1/air")
    (folder / "probe.toml").write_text("[modbus]\nreadings.t = { register = 7 }\n")
    path = folder / "station.toml"
    path.write_text(OWN_MODEL)
    path.chmod(mode)
    station = load_station(path)
    save_last_good(station.path, station.text, station.state)
    return station


def alarms(status):
    return {alarm["kind"]: alarm["text"] for alarm in status["alarms"]}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_text(OWN_MODEL + "unit ="),
        lambda path: path.write_text(OWN_MODEL.replace("state_dir", "stat_dir")),
        lambda path: path.write_bytes(b"\0" * 100),
        lambda path: path.unlink(),
        lambda path: path.with_name("probe.toml").write_text("[modbus"),
        lambda path: path.with_name("probe.toml").unlink(),
    ],
)
def test_the_last_good_settings_stand_in_with_their_paths_models_and_secrets(tmp_path, spoil):
    station = kept_station(tmp_path)
    spoil(station.path)
    with pytest.raises(InputError):
        load_station(station.path)
    warnings = []
    with falling_back(warnings.append):
        again = load_station(station.path)
    assert again == station
    assert again.instruments["probe"].connection.port == str(tmp_path / "ttyS9")
    assert again.database() == "postgresql://ada:hunter2@127.0.0.1/air"
    assert "hunter2" not in (tmp_path / "state/station.toml.last-good").read_text()
    assert len(warnings) == 1


def test_the_copy_is_found_without_the_link_to_it(tmp_path):
    station = kept_station(tmp_path)
    (tmp_path / "station.toml.last-good").unlink()
    station.path.write_text(OWN_MODEL + "unit =")
    assert read_last_good(station.path) == station


@pytest.mark.parametrize(("file_mode", "copy_mode"), [(0o600, 0o600), (0o640, 0o640), (0o666, 0o640)])
def test_the_copy_is_never_easier_to_read_than_the_file(tmp_path, monkeypatch, file_mode, copy_mode):
    # pytest's own folders are private, which the next test is about.
    monkeypatch.setattr(Path, "parents", ())
    kept_station(tmp_path, file_mode)
    assert stat.S_IMODE((tmp_path / "state/station.toml.last-good").stat().st_mode) == copy_mode


def test_the_copy_of_a_file_in_a_private_folder_is_private(tmp_path):
    tmp_path.chmod(0o700)
    kept_station(tmp_path)
    assert stat.S_IMODE((tmp_path / "state/station.toml.last-good").stat().st_mode) == 0o600


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_copy_that_another_account_wrote_is_not_used(tmp_path):
    station = kept_station(tmp_path)
    os.chown(tmp_path / "state/station.toml.last-good", 12345, -1)
    assert find_last_good(station.path) is None


def test_with_no_earlier_good_file_the_daemon_exits_2(aqdaq, tmp_path):
    (tmp_path / "station.toml").write_text('[station]\nidd = "cabin"\n')
    done = aqdaq("run", "-c", tmp_path / "station.toml")
    assert (done.status, "Did you mean 'id'" in done.err) == (2, True)


@in_virtual_time
async def test_settings_that_a_late_database_refuses_are_given_up_and_never_kept(tmp_path):
    station = VirtualStation(tmp_path, SLOW_OZONE)
    async with station.running() as daemon:
        await daemon.keep_settings()
        await sleep("1m")
    station.rewrite(SLOW_OZONE.replace('"ppb"', '"ppm"'))
    with writer_lock(load_station(station.path)) as lock:
        lock.try_acquire()
        async with station.running() as daemon:
            await daemon.keep_settings()
            lock.release()
            await sleep("11m")
            assert daemon.station.channels["o3"].unit == "ppb"
            assert "stored as 'ppb'" in alarms(daemon.status())["settings-refused"]
            assert daemon.writer.failure is None
    assert read_last_good(station.path).channels["o3"].unit == "ppb"


def test_a_bad_edit_is_reported_and_the_next_start_runs_on_the_last_good_settings(aqdaq, tmp_path):
    with RunningStation(tmp_path, OZONE) as station:
        station.start()
        good = station.path.read_text()
        station.path.write_text(good + "[alarms\n")
        refused = aqdaq("reload", "-c", station.path)
        assert (refused.status, "is not valid TOML" in refused.err) == (2, True)
        wait_for(lambda: "settings-refused" in aqdaq("alarms", "-c", station.path).out)
        assert aqdaq("validate", "-c", station.path).status == 2
        for command in (["status"], ["export", "raw"], ["user", "list"], ["check", "ozone", "--no-wait"]):
            done = aqdaq(*command, "-c", station.path)
            assert (done.status, done.err.count("Using the last good settings")) == (0, 1), command
        wait_for(lambda: station.simulation["ozone"].valve == "zero")
        station.kill()

        # This mistake shows only against the stored data.
        station.path.write_text(good.replace('"ppb"', '"ppm"'))
        station.start()
        wait_for(lambda: station.simulation["ozone"].valve == "sample")
        wait_for(lambda: "stored as 'ppb'" in alarms(station.status()).get("settings-refused", ""))
        done = aqdaq("export", "raw", "-c", station.path)
        assert (done.status, "Using the last good settings" in done.err) == (0, True)

        station.path.write_text(good + "[alarms\n")
        station.kill()
        station.start(wait=False)
        wait_for(lambda: "is not valid TOML" in station.log.partition("starts on the last good")[2])
        wait_for(lambda: aqdaq("status", "-c", station.path).status == 0)

        station.path.write_text(good)
        assert aqdaq("reload", "-c", station.path).status == 0
        wait_for(lambda: "settings-refused" not in alarms(station.status()))
        station.stop()
    assert aqdaq("reload", "-c", station.path).status == 1


def test_sighup_during_start_up_is_survived(tmp_path):
    def holds_sighup_back():
        lines = Path(f"/proc/{station.process.pid}/status").read_text().splitlines()
        blocked = next(line for line in lines if line.startswith("SigBlk"))
        return int(blocked.split()[1], 16) & 1 << (signal.SIGHUP - 1)

    def answers_after_a_sighup():
        station.process.send_signal(signal.SIGHUP)
        assert station.process.poll() is None
        return station.status()

    with RunningStation(tmp_path, OZONE) as station:
        station.start(wait=False, installed=True)
        wait_for(holds_sighup_back)
        wait_for(answers_after_a_sighup)
        wait_for(lambda: "reloaded" in station.log)
        station.stop()
