"""The commands that the manual shows, run as it shows them. `probe` and `simulate` have their own tests."""

import io
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from aqdaq.timebase import HOUR
from aqdaq_simulators import IDEAL, Behaviour
from tests.support.running import RunningStation, wait_for
from tests.support.stations import NOX, OZONE, checks

DOCS = Path(__file__).parents[2] / "docs"
CODES = """
[reports]
formats = ["json"]

[exports.aqs]
site = "06-059-0007"
channels = { no = { method = "074" }, nox = { method = "074" }, no2 = { method = "074" }, o3 = { method = "047" } }
"""
STATION = NOX + OZONE + CODES


@pytest.fixture
def run_page(aqdaq, monkeypatch):
    def run(page, before=lambda words: None, leave_out=()):
        """Runs the `aqdaq` lines of a page's shell blocks in order, and gives those that do not exit with 0."""
        blocks = "".join(re.findall(r"```sh\n(.*?)```", (DOCS / page).read_text(), re.DOTALL))
        lines = re.findall(r"^(?:echo '(.*)' \| )?aqdaq (.*)", blocks, re.MULTILINE)
        assert lines
        failures = {}
        for typed, line in lines:
            words = shlex.split(line.partition(" > ")[0], comments=True)
            if (command := " ".join(words)) not in leave_out:
                before(words)
                monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(f"{typed}\n".encode())))
                if (done := aqdaq(*words)).status:
                    failures[command] = done.status, done.err
        return failures

    return run


def with_january(bench, body=STATION):
    bench.configure(body)
    for name, value in (("no", 20), ("nox", 45), ("o3", 30)):
        bench.measure(name, "2026-01-12", [value] * 240)
        bench.check(name, bench.at("2026-01-12") + 5 * HOUR, 1, 404)
    bench.close()


def test_setting_up(run_page):
    assert run_page("setup.md") == {}


@pytest.mark.parametrize("page", ["reports.md", "documents.md", "exports.md", "console.md"])
def test_pages_that_need_only_data(run_page, sqlite_bench, page):
    with_january(sqlite_bench)
    assert run_page(page) == {}


def test_the_standards_on_plain_files(run_page, tmp_path):
    shutil.copytree(DOCS.parent / "tests/cli/examples", tmp_path, dirs_exist_ok=True)
    # The nickel of the worked example does not conform.
    assert [(command.split()[1], status) for command, (status, _) in run_page("calc.md").items()] == [("conformity", 1)]


def test_importing(run_page, sqlite_bench, tmp_path):
    sqlite_bench.configure(STATION).close()
    (tmp_path / "station.db").unlink()
    (tmp_path / "history.csv").write_text("time,o3\n2025-06-01 00:00,31\n2025-06-01 01:00,32\n")
    (tmp_path / "checks.csv").write_text("time,channel,zero,span\n2025-06-01 00:30,o3,1,404\n")
    assert run_page("files.md") == {}


def test_backups(run_page, sqlite_bench, tmp_path):
    def lose_the_database(words):
        if words == ["restore", "station-backup.db"]:
            for path in tmp_path.glob("station.db*"):
                path.unlink()

    with_january(sqlite_bench)
    assert run_page("backups.md", lose_the_database) == {}


def test_starting_a_hub(run_page, tmp_path):
    (tmp_path / "hub.toml").touch()
    assert run_page("hub.md", leave_out=["hub run"]) == {}


def test_daily_operation_and_alarms(run_page, sqlite_bench, tmp_path):
    quick = {"settle": "0s", "average": "4s", "recover": "0s"}
    body = STATION.replace('"10s"', '"500ms"') + checks("nox", **quick) + checks("ozone", **quick)
    with_january(sqlite_bench, body)
    behaviour = {"nox": IDEAL, "ozone": Behaviour(gain=0.5, lag=0)}
    with RunningStation(tmp_path, re.sub('"/dev/.*"', '"pty"', body), behaviour=behaviour) as station:
        station.start().wait_for_polls(1)
        station.call("POST", "instruments/ozone/checks")
        assert run_page("operation.md") == {}
        wait_for(lambda: "check-failed" in [alarm["kind"] for alarm in station.status()["alarms"]])
        failures = run_page("alarms.md")
        station.stop()
    # An alarm stands, and the station has nobody to notify.
    assert {command: status for command, (status, _) in failures.items()} == {"alarms": 1, "alarms test": 2}
