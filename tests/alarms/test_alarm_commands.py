import re
from pathlib import Path

import pytest

from aqdaq.cli.station_access import user_name
from tests.support.bench import write_station
from tests.support.recipients import Webhook
from tests.support.running import RunningStation, wait_for
from tests.support.stations import OZONE

ROOT = Path(__file__).parents[2]


def test_a_real_daemon_calls_for_help_from_a_child_process_and_takes_an_acknowledgement(tmp_path, aqdaq):
    body = OZONE.replace("/dev/ozone", "pty").replace('poll = "10s"', 'poll = "200ms"\ntimeout = "500ms"')
    body += '[alarms]\nnotify = "env:HOOK"\nafter.instrument-silent = "1s"\n[backup]\n'
    with Webhook() as hook, RunningStation(tmp_path, body) as station:
        station.simulate(lambda simulation: setattr(simulation["ozone"].faults, "silent", True))
        station.start(HOOK=hook.url)
        assert wait_for(lambda: hook.titles) == ["test-1: instrument-silent raised: ozone"]

        listed = aqdaq("alarms", "--json")
        assert (listed.status, listed.json()) == (1, station.status()["alarms"])
        mistyped = aqdaq("alarms", "acknowledge", "instrument-silent", "ozon")
        assert (mistyped.status, "Did you mean 'instrument-silent ozone'?" in mistyped.err) == (2, True)
        assert aqdaq("alarms", "acknowledge", "all").status == 0
        assert [each["acknowledged_by"] for each in aqdaq("alarms", "history", "--json").json()] == [user_name()]
        assert "instrument-silent acknowledged" in aqdaq("export", "events").out

        assert (aqdaq("alarms", "test").status, hook.titles[1:]) == (0, ["test-1: test"])
        assert aqdaq("backup", "live.db").status == 0
        refused = aqdaq("restore", "live.db", "--replace")
        assert (refused.status, "a daemon is running" in refused.err) == (1, True)
        wait_for(lambda: list(tmp_path.glob("backups/test-1-*Z.db")), "the scheduled backup")
        station.stop()
    left = aqdaq("alarms")
    assert (left.status, "Nothing is being watched" in left.err) == (1, True)
    assert re.search(rf"instrument-silent +ozone +\S+ \S+ +{user_name()} +It does not answer", left.out)


def test_with_no_daemon_a_test_says_which_recipient_failed_and_why(tmp_path, aqdaq, monkeypatch):
    monkeypatch.delenv("HOOK", raising=False)
    write_station(tmp_path, "")
    nobody = aqdaq("alarms", "test")
    assert (nobody.status, "Add notify" in nobody.err) == (2, True)
    write_station(tmp_path, '[alarms]\nnotify = ["env:HOOK"]\n')
    done = aqdaq("alarms", "test")
    assert (done.status, "notify[1]  the environment variable HOOK is not set" in done.out) == (1, True)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ('[alarms]\nnotify = ["ada:hunter2@example.org"]', "alarms.notify[1].url: is no Apprise URL"),
        ('[alarms]\noff = ["flatline"]', "Did you mean 'flat-line'?"),
        ('[alarms]\nafter.silent = "1m"', "alarms.after.silent: 'silent' is no kind of alarm"),
        ("[alarms]\ncapture = 90", "alarms.capture: must be less than or equal to 0.98"),
        ("[alarms.channels.o33]\nhigh = 1", "is no channel or diagnostic. Did you mean 'o3'?"),
        ("[alarms.channels.ozone.flow]\nhigh = 1", "Did you mean 'ozone.flow_"),
        ("[alarms.channels.o3]\nlow = 5\nhigh = 1", "alarms.channels.o3.low: must be below `high`"),
        ('[alarms.instruments.o3]\ncheck_every = "1d"', "alarms.instruments.o3: is no instrument"),
        ('[alarms.cylinders]\nc7 = "31.03.2027"', "alarms.cylinders.c7: must be a date, such as 2027-03-31"),
        ('[backup]\nevery = "6h"\nat = "03:00"', "backup.at: needs `every` in whole days"),
        ("[backup]\nkeep = 0", "backup.keep: must be greater than or equal to 1"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_place_and_with_no_secret(tmp_path, aqdaq, settings, complaint):
    write_station(tmp_path, OZONE + settings)
    done = aqdaq("validate")
    assert (done.status, "hunter2" in done.err) == (2, False)
    assert complaint in done.err
