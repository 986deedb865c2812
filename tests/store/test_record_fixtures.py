"""A station and its hub with every kind of record, as each release since 0.2.0 left them. Never remake a fixture.

`releases/record_history.py` tells the story. Today's commands must print what that release's own printed.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import psycopg
import pytest

from aqdaq.store.db.reader import station_key
from aqdaq.store.hub.requests import oldest_open_request
from aqdaq.timebase import parse_time
from tests.support.hub import BenchHub
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

RELEASES = ["0.2.0"]
#: Where the daemon was cut off.
CUT_OFF = "2025-04-01T14:14:30+01:00"


@pytest.fixture(params=RELEASES)
def release(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("releases") / f"{request.param}-record.zip", tmp_path)
    return tmp_path


def assert_holds(found, recorded, place):
    """Later releases may add fields, and name themselves. All else stays."""
    if isinstance(recorded, dict):
        for key in recorded.keys() - {"software"}:
            assert_holds(found[key], recorded[key], f"{place}.{key}")
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), place
        for number, (one, other) in enumerate(zip(found, recorded, strict=True)):
            assert_holds(one, other, f"{place}[{number}]")
    elif isinstance(recorded, float):
        # Another build of numpy may add in another order.
        assert found == pytest.approx(recorded, abs=1e-9), place
    else:
        assert found == recorded, place


def assert_prints_the_same(aqdaq, release, side):
    for command, recorded in json.loads((release / f"{side}.json").read_text()).items():
        found = aqdaq(*command.split(), "-c", release / side / f"{side}.toml").json()
        assert_holds(found, recorded, command)


def point_at(release, side, url):
    """Give the station or the hub an empty database in place of its SQLite file."""
    settings = release / side / f"{side}.toml"
    for path in (release / side).glob(f"{side}.db*"):
        path.unlink()
    settings.write_text(settings.read_text().replace(f"sqlite:///{side}.db", url))


def load_dump(release, side, url):
    point_at(release, side, url)
    with psycopg.connect(url) as connection:
        connection.execute((release / f"{side}.sql").read_text())


@pytest.mark.parametrize("side", ["station", "hub"])
def test_its_database_opens_whole(release, side, database_url, aqdaq):
    if database_url.startswith("postgresql"):
        load_dump(release, side, database_url)
    assert_prints_the_same(aqdaq, release, side)


def test_its_backup_is_restored_whole(release, aqdaq):
    settings = (release / "station/station.toml").read_text()
    shutil.rmtree(release / "station")
    (release / "station").mkdir()
    (release / "station/station.toml").write_text(settings)
    assert aqdaq("restore", "backup.db", "-c", "station/station.toml").status == 0
    assert_prints_the_same(aqdaq, release, "station")


def test_its_signed_month_stays_locked_until_it_is_reopened(release, aqdaq, monkeypatch):
    def march():
        (report,) = aqdaq("report", "--month", "2025-03", "--channel", "o3", "--format", "json").json()
        return report["n"], report["mean"], report["review"]["level"]

    monkeypatch.chdir(release / "station")
    assert aqdaq("recompute").status == 0
    # Six hours are marked invalid. The analyzer read 40 ppb, and 400 ppb of a cylinder of 404.
    assert march() == (744 - 6, pytest.approx(40 * 404 / 400), "ratified")
    assert aqdaq("reopen", "--month", "2025-03", "--reason", "an audit").status == 0
    # The late reading of 100 ppb fills the last half hour.
    assert march() == (738, pytest.approx((737 * 40 + 70) / 738 * 404 / 400), "unreviewed")


@in_virtual_time
async def test_the_daemon_goes_on_from_its_spool_and_its_state_file(release):
    folder = release / "station"
    settings = (folder / "station.toml").read_text()
    body = settings[settings.index("[instruments.") : settings.index("[uplink]")]
    station = VirtualStation(folder, body, start=CUT_OFF)
    async with station.running() as daemon:
        await sleep("1m")
        assert daemon.status()["instruments"]["nox"]["mode"] == "maintenance"
        # Only the spool had this.
        assert [event.who for event in await station.events() if "a new pump" in event.text] == ["ada"]
        assert (await station.readings("o3"))["time"][-1] > parse_time(CUT_OFF)


def test_its_hub_still_holds_the_request_that_was_not_fetched(release):
    with closing(BenchHub(release / "hub", "sqlite:///hub.db")) as hub, hub.network.reading() as connection:
        waiting = oldest_open_request(connection, station_key(connection, "test-1"))
    assert (waiting.who, waiting.summary) == ("ada (token test)", "note in the logbook: Please look at the pump")
