"""The commands of the pages for network staff, run on the practice station as they are shown."""

import shutil
from contextlib import closing

import pytest

from aqdaq.config import load_station
from aqdaq.processing.settings_history import open_store
from aqdaq.reports.publish import publish
from tests.support.bench import Bench
from tests.support.hub import UPLINK, BenchHub, Uplinked
from tests.support.manual import DOCS


@pytest.fixture
def practice_station(run_page, tmp_path):
    shutil.copytree(DOCS / "staff/example", tmp_path, dirs_exist_ok=True)
    run_page("staff/import.md")


def test_a_month_from_import_to_audit(run_page, practice_station, aqdaq, tmp_path):
    def look_up_the_revision(words):
        if words[0] == "undo":
            words[1] = str(aqdaq("revisions", "--json").json()[0]["revision"])

    run_page("staff/corrections.md", look_up_the_revision)
    run_page("staff/worked-example.md")
    run_page("staff/month.md")
    run_page("staff/reports.md")
    run_page("staff/audit.md")
    run_page("staff/compliance.md")
    # Two channels have a line for each hour of April.
    assert len((tmp_path / "april.txt").read_text().splitlines()) == 2 * 720


def test_adding_a_station_to_a_hub(run_page, tmp_path):
    (tmp_path / "hub.toml").touch()
    run_page("staff/hub.md")


def test_the_month_from_the_hub(run_page, practice_station, aqdaq, tmp_path):
    settled = aqdaq("settle", "so2", "--month", "2025-04", "--kind", "failed-check", "--as", "void", "--reason", "gas")
    assert settled.status == 0
    with (tmp_path / "station.toml").open("a") as file:
        file.write(f'{UPLINK}accept = ["edits", "checks"]\n[reports]\nformats = []\n')
    with closing(Bench(tmp_path, url=None)) as bench, closing(BenchHub(tmp_path, "sqlite:///hub.db")) as hub:
        bench.station = load_station(tmp_path / "station.toml")
        bench.now = bench.at("2025-05-02")
        bench.store = open_store(bench.station, bench.now)
        publish(bench.store, bench.station, bench.now)
        Uplinked(bench, hub).send()
    run_page("staff/network.md")
    assert len((tmp_path / "april.txt").read_text().splitlines()) == 2 * 720
