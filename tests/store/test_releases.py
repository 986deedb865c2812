"""What each release stored still opens. A fixture is a state directory as that release left it: never remake one."""

import csv
import io
import shutil
from pathlib import Path

import pytest

from aqdaq.config import load_station
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import EARLIEST, LATEST, Month


@pytest.mark.parametrize("release", ["0.1.0"])
def test_a_state_directory_of_an_earlier_release_opens_whole(tmp_path, aqdaq, release):
    def export(what):
        return list(csv.DictReader(io.StringIO(aqdaq("export", what).out)))

    shutil.unpack_archive(Path(__file__).with_name("releases") / f"{release}.zip", tmp_path)
    # A command that only reads takes the database as it is. The last hour is still in the spool.
    before = (tmp_path / "station.db").read_bytes()
    assert [float(row["value"]) for row in export("hour") if row["value"]] == [20, 50.5, 70]
    assert (tmp_path / "station.db").read_bytes() == before
    # A command that writes migrates the database, and stores the spool.
    assert "No hour changed" in aqdaq("recompute").out

    # One imported hour, two packed, one as rows and one from the spool. The check found an offset of 2.
    assert [float(row["value"]) for row in export("raw")] == pytest.approx(
        [20] + [52.5] * 60 + [62 + 1 / 3] * 60 + [72] * 50 + [402] * 10 + [82] * 60
    )
    assert [(float(row["value"]), row["flags"]) for row in export("hour") if row["value"]] == [
        (20, "imported|precorrected"),
        (50.5, ""),
        (70, "span"),
        (80, ""),
    ]
    assert aqdaq("status", "--json").json()["instruments"]["ozone"]["mode"] == "maintenance"

    with read_station_data(load_station(tmp_path / "station.toml")) as reader:
        used, voided = reader.checks("o3")
        assert (used.span_gas.id, used.levels[0].mean, used.response_up, voided.decision) == (
            "cylinder-7",
            42,
            46,
            "void",
        )
        assert [(note.kind, note.reason, note.who) for note in reader.annotations("o3")] == [("invalid", "leak", "ada")]
        invalidated = [
            old.value for old in reader.hour_history("o3", EARLIEST, LATEST) if "leak" in old.replaced_by.why
        ]
        assert invalidated == pytest.approx([60 + 1 / 3])
        assert [report.body["n"] for report in reader.reports(Month(2026, 1), superseded=True)] == [4, 3, 4]
        assert [imported.file for imported in reader.imports()] == ["history.csv"]
        assert [alarm.kind for alarm in reader.alarms()] == ["check-failed"]
        assert {"instrument", "check-amended", "annotation", "import", "report"} <= {
            event.kind for event in reader.events()
        }
