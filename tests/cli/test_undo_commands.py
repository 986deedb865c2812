"""`revisions` and `undo`, and the question that a change asks on a terminal."""

import csv
import io
import shutil
import sys
from pathlib import Path

import pytest
from openpyxl import load_workbook

from aqdaq.timebase import HOUR
from tests.support.stations import OZONE

RELEASES = Path(__file__).parents[1] / "store" / "releases"
SLIP = ("annotate", "o3", "--from", "2026-03-02", "--as", "invalid", "--reason", "a leak: <b>")


@pytest.fixture
def run(aqdaq):
    def run(*arguments):
        done = aqdaq(*arguments)
        assert done.status == 0, done.err
        return " ".join(done.out.split())

    return run


@pytest.fixture
def five_days(sqlite_bench):
    """A day of 10 and four of 20: the mean is 18."""
    sqlite_bench.configure(OZONE).measure("o3", "2026-03-01", [10] * 24 + [20] * 96, HOUR)
    sqlite_bench.close()


def hours(aqdaq):
    return list(csv.DictReader(io.StringIO(aqdaq("export", "hour").out)))


def newest(aqdaq):
    return aqdaq("revisions", "--json").json()[0]


def test_a_change_is_listed_undone_and_shown_as_undone_in_the_report(five_days, aqdaq, run, tmp_path):
    said = run(*SLIP)
    slip = newest(aqdaq)
    assert f"Stored as revision {slip['revision']}." in said
    assert (slip["action"], slip["reason"], slip["is_undoable"]) == ("o3 annotated as invalid", "a leak: <b>", True)

    undo = ("undo", slip["revision"], "--reason", "forgot --to")
    assert "o3 2026-03 ppb 10 18 24 120" in run(*undo, "--dry-run")
    assert newest(aqdaq) == slip
    assert "o3 2026-03 ppb 10 18 24 120" in run(*undo)
    assert (newest(aqdaq)["undoes"], newest(aqdaq)["reason"]) == (slip["revision"], "forgot --to")
    assert f"undone by {newest(aqdaq)['revision']} o3 annotated as invalid" in run("revisions")
    assert aqdaq(*undo).status == 2

    html = run("report", "--month", "2026-03", "--format", "html")
    assert "invalid, undone" in html
    assert "a leak: &lt;b&gt; (Undone by" in html
    run("report", "--month", "2026-03", "--format", "xlsx", "-o", "march.xlsx")
    assert any("invalid, undone" in row for row in load_workbook(tmp_path / "march.xlsx")["Annotations"].values)


def test_an_import_of_readings_comes_back_unless_another_has_taken_its_place(five_days, aqdaq, run, tmp_path):
    def imported(value):
        (tmp_path / "data.csv").write_text(f"time,o3\n2026-03-06 00:00,{value}\n2026-03-06 01:00,{value}\n")
        run("import", "data.csv")
        return newest(aqdaq)["revision"]

    def undo(revision):
        run("undo", revision, "--reason", "a slip")
        return newest(aqdaq)["revision"]

    before = hours(aqdaq)
    first_undo = undo(imported(70))
    assert hours(aqdaq) == before
    second = imported(7)
    refusal = aqdaq("undo", first_undo, "--reason", "it was right")
    assert refusal.status == 2
    assert f"revision {second} (imported data.csv" in refusal.err
    undo(second)
    undo(first_undo)
    assert [row["value"] for row in hours(aqdaq)[-2:]] == ["70", "70"]
    assert [entry["withdrawn"] for entry in aqdaq("imports", "--json").json()] == [False, True]


def test_an_import_comes_back_beside_one_that_it_was_compared_with(five_days, aqdaq, run, tmp_path):
    def imported(*times):
        (tmp_path / "data.csv").write_text("time,o3\n" + "".join(f"2026-03-{time}:00,70\n" for time in times))
        run("import", "data.csv")
        return newest(aqdaq)["revision"]

    def undo(revision):
        run("undo", revision, "--reason", "a slip")
        return newest(aqdaq)["revision"]

    with_gap = imported("06 00", "06 01", "06 04", "06 05")
    filling = imported("06 02", "06 03")
    before = hours(aqdaq)
    first_undo = undo(with_gap)
    undo(imported("09 00", "09 01"))
    undo(first_undo)
    assert hours(aqdaq) == before

    # Once the other has come back in its absence, nothing has compared the two.
    second_undo = undo(newest(aqdaq)["revision"])
    undo(undo(filling))
    assert f"revision {filling} (imported data.csv" in aqdaq("undo", second_undo, "--reason", "it was right").err


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_on_a_terminal_a_change_that_reaches_far_asks_first(five_days, aqdaq, monkeypatch):
    def typed(answer, *arguments):
        monkeypatch.setattr(sys, "stdin", Terminal(answer))
        monkeypatch.setattr(sys, "stdout", Terminal())
        return aqdaq(*arguments).status, " ".join(sys.stdout.getvalue().split())

    for answer in ("\n", "n\n", ""):
        status, said = typed(answer, *SLIP)
        assert status == 1
        assert "o3 2026-03 ppb 18 10 120 24" in said
        assert said.endswith("This changes 96 hours. Store it? [y/N]")
    status, said = typed("y\n", *SLIP)
    assert (status, "Stored as revision" in said) == (0, True)
    status, said = typed("", "undo", said.partition("Stored as revision ")[2].partition(".")[0], "--reason", "no", "-y")
    assert (status, "Store it?" in said) == (0, False)
    status, said = typed("", *SLIP, "--to", "2026-03-05")
    assert (status, "Store it?" in said) == (0, False)


def test_a_mark_and_a_void_of_release_0_1_0_are_undone(aqdaq, run, tmp_path):
    shutil.unpack_archive(RELEASES / "0.1.0.zip", tmp_path)
    changes = {change["action"]: change["revision"] for change in aqdaq("revisions", "--json").json()}
    run("undo", changes["o3 annotated as invalid"], "--reason", "no leak after all")
    # The check found an offset of 2, and that hour read 62 1/3.
    assert pytest.approx(60 + 1 / 3) in [float(row["value"]) for row in hours(aqdaq) if row["value"]]
    run("undo", changes["check of o3 amended"], "--reason", "the gas was right")
    assert "void" not in aqdaq("export", "checks").out.partition("\n")[2]


def test_undoing_the_first_recompute_after_an_upgrade_gives_the_hours_of_the_old_release(aqdaq, run, tmp_path):
    shutil.unpack_archive(RELEASES / "0.1.0-service.zip", tmp_path)
    before = hours(aqdaq)
    run("recompute")
    assert hours(aqdaq) != before
    run("undo", newest(aqdaq)["revision"], "--reason", "not yet")
    assert hours(aqdaq) == before
