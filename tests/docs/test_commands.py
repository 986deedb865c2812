"""The commands of the operator's pages, run as they are shown; and that no page's commands are left untested."""

import re
from pathlib import Path

import pytest

from aqdaq.cli.demo.folder import free_ports
from aqdaq_simulators import IDEAL, switch
from tests.boot.manual import postgres_setup, station_setup, upgrade_commands
from tests.support.manual import DOCS, missing_lines, read_steps, with_january
from tests.support.running import RunningStation, wait_for
from tests.support.stations import NOX, checks

PASSWORD = "cold hands, warm cabin"


def test_every_page_that_shows_commands_has_a_test():
    tests = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    pages = [str(path.relative_to(DOCS)) for path in DOCS.glob("*/*.md") if read_steps(path.read_text())]
    assert "operator/setup.md" in pages
    assert [page for page in pages if f'"{page}"' not in tests] == []


def test_the_boot_test_finds_the_commands_that_need_root():
    assert "mkdir trial && cd trial" in (DOCS / "operator/setup.md").read_text()
    install, start = station_setup(DOCS.parent)
    assert install.endswith(" trial/station.toml /etc/aqdaq/station.toml\n")
    assert "\nsystemctl enable --now aqdaq\n" in start
    assert upgrade_commands(DOCS.parent).endswith("\nsystemctl restart aqdaq\n")
    assert " createdb " in postgres_setup(DOCS.parent)


def test_shown_output_may_differ_only_in_numbers_spacing_and_what_it_leaves_out():
    shown = ["no  0.1  pass", "Saved ... (3 MB).", "no 0.1 fail", "no ... MB", "no pass"]
    assert missing_lines(shown, "no -12.5 pass\nSaved it to a.db (0.3 MB).") == shown[2:]


@pytest.mark.parametrize(
    ("blocks", "complaint"),
    [
        ("1. Step\n   ```sh\n   aqdaq validate\n   ```", "exited with 2"),
        ("```sh\naqdaq init  # exits with 1\n```", "exited with 0"),
        ("```sh\naqdaq init\n```\nYou see:\n```text\nAll done.\n```", "All done"),
        ("```console\n$ aqdaq init\nAll done.\n```", "All done"),
        ("```sh root\naqdaq init\n```", "shows no commands"),
    ],
)
def test_a_page_that_is_wrong_fails(run_page, tmp_path, blocks, complaint):
    (tmp_path / "page.md").write_text(blocks)
    with pytest.raises(AssertionError, match=complaint):
        run_page(tmp_path / "page.md")


def test_setting_up(run_page, tmp_path, aqdaq):
    """Nothing is prepared or edited, except that the two port numbers are free ones."""
    ports = {usual: str(free) for usual, free in zip(["8025", "8080"], free_ports(2), strict=True)}

    def reader(words):
        if words == ["validate"]:
            path = tmp_path / "station.toml"
            path.write_text(re.sub("8025|8080", lambda usual: ports[usual[0]], path.read_text()))
        if words == ["status"]:
            # The daemon opens its socket just after it has logged the console's address.
            wait_for(lambda: "no daemon is running" not in aqdaq("status").err)
        return PASSWORD

    run_page("operator/setup.md", reader, replace=ports)
    assert "Notification: my-station: test" in run_page.background_output()


@pytest.fixture
def station(tmp_path):
    """A daemon with the starter file's analyzer, whose checks take a few seconds."""
    body = NOX.replace('"10s"', '"500ms"').replace('"/dev/nox"', '"pty"').replace("cylinder-7", "cylinder-1")
    body += checks("nox", settle="0s", average="4s", recover="0s")
    with RunningStation(tmp_path, body, behaviour=IDEAL) as station:
        station.start().wait_for_polls(1)
        yield station
        station.stop()


def test_a_visit(run_page, station):
    typed = {"recalibrate": "\n", "swap": "\n1152\n"}
    run_page("operator/visit.md", lambda words: typed.get(words[0]))
    for page in ("operator/cylinders.md", "operator/upgrade.md", "operator/clock.md"):
        run_page(page)


def test_checks_and_the_alarm_of_a_failed_one(run_page, station, aqdaq, monkeypatch):
    def type_into_the_simulator(line):
        station.await_(switch(station.simulation, line))

    def connect_what_is_asked_for(question):
        print(question)
        type_into_the_simulator(f"nox supply {re.search('zero|span|sample', question)[0]}")
        return ""

    def alarms():
        return [alarm["kind"] for alarm in station.status()["alarms"]]

    def repair(words):
        if words == ["check", "nox"]:
            type_into_the_simulator("nox empty-cylinder off")

    monkeypatch.setattr("aqdaq.cli.check_progress.ask", connect_what_is_asked_for)
    run_page("operator/checks.md")
    type_into_the_simulator("nox empty-cylinder on")
    assert aqdaq("check", "nox").status == 1
    wait_for(lambda: "check-failed" in alarms())
    run_page("operator/alarms.md")
    run_page("operator/failed-check.md", repair)
    wait_for(lambda: "check-failed" not in alarms())


def test_pages_that_need_only_data(run_page, sqlite_bench):
    with_january(sqlite_bench)
    run_page("operator/console.md", lambda words: PASSWORD)
    run_page("operator/mark-data.md")
    run_page("operator/backups.md", replace={"my-station": "test-1"})


@pytest.mark.parametrize("page", ["operator/alarms.md", "operator/backups.md", "operator/console.md"])
def test_the_settings_that_a_page_shows_are_taken(aqdaq, tmp_path, page):
    (settings,) = re.findall(r"```toml\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)
    aqdaq("init")
    with (tmp_path / "station.toml").open("a") as file:
        file.write(settings)
    done = aqdaq("validate")
    assert done.status == 0, done.err
