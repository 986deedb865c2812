"""What people did after a backup was made survives its restore."""

import numpy as np
import pytest

from aqdaq.processing.edits import AmendCheck, Annotate, Recompute
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import HOUR
from tests.support.stations import OZONE


def mark(bench, start, end, kind, who="ada"):
    bench.now += HOUR
    bench.edit(Annotate(channel="o3", start=bench.at(start), end=bench.at(end), kind=kind, reason="a leak"), who)


def record(bench):
    with read_station_data(bench.station) as reader:
        hours = [None if np.isnan(value) else round(value, 9) for value in reader.hours("o3")["value"].tolist()]
        annotations = [(mark.kind, mark.start, mark.end, mark.who, mark.made) for mark in reader.annotations("o3")]
        imports = [(entry.file, bool(entry.withdrawn_by)) for entry in reader.imports()]
        return {"hours": hours, "annotations": annotations, "checks": reader.checks("o3"), "imports": imports}


@pytest.fixture
def backed_up(bench, aqdaq):
    bench.configure(OZONE)
    bench.measure("o3", "2026-06-01T10:00", [10.0] * 180)
    bench.check("o3", "2026-06-01T09:00", 0.0, 400.0)
    assert aqdaq("backup", "saved.db").status == 0
    return bench


def test_keep_newer_keeps_annotations_amended_checks_and_adjustments_however_often(backed_up, aqdaq):
    bench = backed_up
    bench.measure("o3", "2026-06-05T10:00", [400.0] * 60 + [20.0] * 60)
    bench.check("o3", "2026-06-05T09:30", 0.0, 400.0)
    mark(bench, "2026-06-05T10:00", "2026-06-05T11:00", "invalid")
    mark(bench, "2026-06-01T10:00", "2026-06-01T12:00", "invalid", who="bob")
    mark(bench, "2026-06-01T11:00", "2026-06-01T12:00", "valid")
    mark(bench, "2026-06-03", "2026-06-03", "adjusted")
    bench.edit(AmendCheck(subject="o3", time=bench.at("2026-06-01T09:00"), span_reference=408, reason="certificate"))
    bench.close()
    before = record(bench)
    # The amended check read 400 on a gas of 408, and the adjustment keeps that from the later hours.
    assert before["hours"] == [None, 10.2, 10.2, None, 20]
    for _ in range(2):
        assert "Kept 120 newer readings and 5 edits" in aqdaq("restore", "saved.db", "--keep-newer").out
        assert record(bench) == before


def test_keep_newer_says_that_a_recompute_is_not_kept_unless_the_backup_has_it(backed_up, aqdaq):
    bench = backed_up
    bench.configure(OZONE.replace("[channels.o3]", "[channels.o3]\nvalid_range = [20, 900]\nzero = { value = 20 }"))
    bench.edit(Recompute(reason="a new range"))
    bench.close()
    assert aqdaq("backup", "later.db").status == 0
    assert "a new range" not in aqdaq("restore", "later.db", "--keep-newer").out
    assert record(bench)["hours"] == [None, None, None]

    said = " ".join(aqdaq("restore", "saved.db", "--keep-newer").out.split())
    assert "by ada (recomputed: a new range) is not kept: run `aqdaq recompute` again." in said
    assert record(bench)["hours"] == [10, 10, 10]


def test_one_kept_reading_and_one_kept_edit_are_in_the_singular(backed_up, aqdaq):
    backed_up.measure("o3", "2026-06-05T10:00", [20.0])
    mark(backed_up, "2026-06-01T10:00", "2026-06-01T12:00", "invalid")
    backed_up.close()
    assert "Kept 1 newer reading and 1 edit." in aqdaq("restore", "saved.db", "--keep-newer").out


def test_replace_drops_later_readings_but_makes_no_invalid_hour_valid(backed_up, aqdaq):
    bench = backed_up
    bench.measure("o3", "2026-06-05T10:00", [20.0] * 60)
    mark(bench, "2026-06-01T10:00", "2026-06-01T12:00", "invalid")
    mark(bench, "2026-06-01T11:00", "2026-06-01T12:00", "valid")
    mark(bench, "2026-06-01T12:00", "2026-06-01T13:00", "note")
    bench.close()
    assert "Kept 2 later marks" in aqdaq("restore", "saved.db", "--replace").out
    assert record(bench)["hours"] == [None, 10, 10]


def test_keep_newer_keeps_imports_and_withdrawals(backed_up, aqdaq, tmp_path):
    backed_up.close()
    for name, value in (("wrong.csv", 70), ("right.csv", 7)):
        rows = "".join(f"2026-05-01T10:{minute:02}:00+01:00,{value}\n" for minute in range(60))
        (tmp_path / name).write_text(f"time,o3\n{rows}")

    def withdraw_last_import():
        with read_station_data(backed_up.station) as reader:
            number = reader.imports()[-1].number
        assert aqdaq("withdraw-import", number, "--reason", "the wrong file").status == 0

    assert aqdaq("import", "wrong.csv").status == 0
    assert aqdaq("backup", "saved.db", "--replace").status == 0
    withdraw_last_import()
    assert aqdaq("import", "right.csv").status == 0
    assert aqdaq("restore", "saved.db", "--keep-newer").status == 0
    kept = record(backed_up)
    assert (kept["hours"], kept["imports"]) == ([7, 10, 10, 10], [("wrong.csv", True), ("right.csv", False)])
    withdraw_last_import()
    assert record(backed_up)["hours"] == [10, 10, 10]
