"""Undos, equipment records and sign-offs through a restore and a salvage, at the station and at its hub."""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from aqdaq.processing.edits import AddNote, AmendCheck, Annotate, InstallAnalyzer, UndoRevision
from aqdaq.processing.equipment.analyzers import installations
from aqdaq.processing.signed_months import review_level
from aqdaq.reports.review.edits import Reopen, SignOff
from aqdaq.timebase import HOUR, MINUTE, Month
from tests.support.hub import UPLINK, BenchHub, Uplinked, put_back, rows
from tests.support.stations import OZONE

RELEASE = Path(__file__).parents[1] / "releases" / "0.1.0-service.zip"
STATION = OZONE + UPLINK
MARCH = Month(2026, 3)
SIGN = SignOff(month="2026-03", level="ratified", reason="all is well")


def fill(bench):
    """Two days of 40, with a perfect check at each midnight."""
    bench.configure(STATION).measure("o3", "2026-03-01", [40] * 48, HOUR)
    for day in (1, 2, 3):
        bench.check("o3", f"2026-03-0{day}", 0, 400)
    return bench


@pytest.fixture
def station(sqlite_bench):
    return fill(sqlite_bench)


@pytest.fixture
def command(aqdaq):
    """Runs a command that needs the database to itself, and opens that again."""

    def command(bench, *arguments):
        bench.close()
        done = aqdaq(*arguments)
        assert done.status == 0, done.err
        bench.now += MINUTE
        bench.configure(STATION)
        return done.out

    return command


def make(bench, edit):
    bench.now += MINUTE
    return bench.edit(edit).revision


def mark(bench, hour, reason="a leak"):
    start = bench.at("2026-03-01") + hour * HOUR
    return make(bench, Annotate(channel="o3", start=start, end=start + 4 * HOUR, kind="invalid", reason=reason))


def undo(bench, words):
    """Undo the last change whose text has these words."""
    with bench.reader() as reader:
        change = [change for change in reader.changes() if words in change.why][-1]
    return make(bench, UndoRevision(revision=change.number, reason="a slip"))


def state(reading):
    with reading as reader:
        hours = rows(reader.hours("o3"))
        return {
            "valid": sum(hour[2] is not None for hour in hours),
            "hours": hours,
            "marks": [annotation.reason for annotation in reader.annotations("o3")],
            "level": review_level(reader, "o3", MARCH),
            "reports": reader.reports(MARCH, superseded=True),
        }


@pytest.mark.parametrize("how", ["--replace", "--keep-newer"])
def test_a_restore_revives_no_undone_mark_and_unsigns_no_month(bench, command, how):
    fill(bench)
    mark(bench, 2, "before the backup")
    command(bench, "backup", "saved.db")
    undo(bench, "before the backup")
    mark(bench, 8, "after the backup")
    undo(bench, "after the backup")
    mark(bench, 14, "rightly")
    make(bench, AmendCheck(subject="ozone", time=bench.at("2026-03-02"), span_reference=404, reason="certificate"))
    make(bench, SIGN)
    before = state(bench.reader())
    assert (before["valid"], before["marks"]) == (44, ["rightly"])

    for _ in range(2):
        assert "March 2026 of o3 was signed off after the backup" in command(bench, "restore", "saved.db", how)
        assert state(bench.reader()) == before


def test_a_reopening_after_the_backup_is_kept_with_the_marks_that_followed_it(station, command):
    make(station, SIGN)
    command(station, "backup", "saved.db")
    make(station, Reopen(month="2026-03", reason="an audit"))
    mark(station, 2)
    assert "March 2026 of o3 was reopened since" in command(station, "restore", "saved.db", "--replace")
    after = state(station.reader())
    assert (after["level"], after["valid"]) == ("unreviewed", 44)


def test_the_changes_that_a_restore_keeps_can_still_be_undone(station, command):
    before = state(station.reader())
    command(station, "backup", "saved.db")
    make(station, AmendCheck(subject="ozone", time=station.at("2026-03-02"), span_reference=404, reason="certificate"))
    make(station, InstallAnalyzer(instrument="ozone", serial="B-2", time=station.at("2026-03-02T12:00")))
    make(station, AddNote(text="Changed the filter"))
    assert "and 3 edits" in command(station, "restore", "saved.db", "--keep-newer")
    with station.reader() as reader:
        assert [(unit.serial, unit.who) for unit in installations(reader)] == [("B-2", "ada")]

    for words in ("certificate", "B-2", "filter"):
        undo(station, words)
    assert state(station.reader()) == before
    with station.reader() as reader:
        assert [event.text for event in reader.events() if event.kind == "note"] == ["[undone] Changed the filter"]


def test_a_salvage_rebuilds_lost_undos_and_sign_offs_and_names_the_other_lost_records(station, command):
    mark(station, 2)
    undo(station, "a leak")
    make(station, InstallAnalyzer(instrument="ozone", serial="B-2", time=station.at("2026-02-01")))
    make(station, SIGN)
    make(station, Reopen(month="2026-03", reason="an audit"))
    make(station, SignOff(month="2026-03", level="verified", reason="again"))
    before = state(station.reader())
    station.close()
    with closing(sqlite3.connect(station.folder / "station.db")) as connection:
        ((page, size),) = connection.execute("SELECT pageno, pgsize FROM dbstat WHERE name = 'station_record'")
    with (station.folder / "station.db").open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(bytes(size))

    assert "(analyzer B-2 installed as ozone" in command(station, "salvage")
    assert state(station.reader()) == before


@pytest.fixture
def uplink(station, tmp_path):
    with closing(BenchHub(tmp_path / "hub", "sqlite:///hub.db")) as hub:
        yield Uplinked(station, hub)


def send(uplink):
    uplink.restart()
    uplink.send()
    return state(uplink.hub.reader())


def test_an_undo_reaches_the_hubs_copy_of_a_mark_that_a_restore_has_renumbered(station, uplink, command):
    send(uplink)
    command(station, "backup", "saved.db")
    mark(station, 2)
    assert send(uplink)["valid"] == 44
    command(station, "restore", "saved.db", "--keep-newer")
    assert send(uplink)["marks"] == ["a leak"]
    undo(station, "a leak")
    at_hub = send(uplink)
    assert (at_hub["valid"], at_hub["marks"]) == (48, [])


def test_a_sign_off_that_only_the_hub_still_has_holds_until_the_station_changes_the_month(station, uplink, command):
    send(uplink)
    command(station, "backup", "saved.db")
    make(station, SIGN)
    send(uplink)
    command(station, "restore", "saved.db", "--keep-newer")
    assert send(uplink)["level"] == "ratified"

    put_back(station, station.folder / "saved.db", STATION)
    assert (state(station.reader())["level"], send(uplink)["level"]) == ("unreviewed", "ratified")
    mark(station, 2)
    at_hub = send(uplink)
    assert (at_hub["level"], at_hub["valid"]) == ("unreviewed", 44)
    with uplink.hub.reader() as reader:
        assert any("the station lost its sign-off" in event.text for event in reader.events())
    make(station, SIGN)
    assert send(uplink)["level"] == "ratified"


def test_a_database_and_a_backup_of_release_0_1_0_open_whole_and_unreviewed(tmp_path, database_url, aqdaq):
    def reviewed_means():
        reports = aqdaq("report", "--month", month, "--format", "json").json()
        assert {report["review"]["level"] for report in reports} == {"unreviewed"}
        return {report["channel"]: (report["n"], report["mean"]) for report in reports}

    with zipfile.ZipFile(RELEASE) as release:
        release.extract("station.db", tmp_path / "old")
        text = release.read("station.toml").decode()
        if database_url.startswith("sqlite"):
            release.extract("station.db", tmp_path)
        else:
            with psycopg.connect(database_url) as connection:
                connection.execute(release.read("postgres.sql"))
    (tmp_path / "station.toml").write_text(text.replace("sqlite:///station.db", database_url))
    with closing(sqlite3.connect(tmp_path / "old" / "station.db")) as old:
        (month,) = old.execute("SELECT min(month) FROM reports").fetchone()
        bodies = [json.loads(body) for (body,) in old.execute("SELECT body FROM reports WHERE month = ?", [month])]
    stored = {body["channel"]: (body["n"], pytest.approx(body["mean"])) for body in bodies}

    assert reviewed_means() == stored
    assert aqdaq("note", "Upgraded").status == 0
    assert reviewed_means() == stored
    assert aqdaq("restore", tmp_path / "old" / "station.db", "--keep-newer").status == 0
    assert reviewed_means() == stored
    assert aqdaq("revisions", "--json").json()[1]["reason"] == "Upgraded"
