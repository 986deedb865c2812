"""A station and a hub that are upgraded from 0.1.0, after visits, failed checks and edits.

Every expected value is what 0.1.0 itself read back from the fixture. `releases/service_history.py` tells its story.
"""

import base64
import html
import io
import json
import re
import zipfile
from contextlib import closing
from pathlib import Path

import httpx
import openpyxl
import psycopg
import pytest

from aqdaq.config import load_station
from aqdaq.flags import Flag
from aqdaq.processing.edits import Recompute
from aqdaq.reports.publish import publish
from aqdaq.store.migrations import stored_version
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, HOUR, parse_time
from aqdaq.uplink.protocol import PATH
from tests.store.releases.service_history import MAY, START, STATION, UPGRADE, read_back, run_on
from tests.support.bench import Bench, write_station
from tests.support.hub import BenchHub, Uplinked, assert_same, served
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

FIXTURE = Path(__file__).with_name("releases") / "0.1.0-service.zip"
UPGRADED_AT = parse_time(UPGRADE, HOUR)
CHANNELS = ["no", "nox", "no2", "o3"]


def stored_file(name):
    with zipfile.ZipFile(FIXTURE) as archive:
        return archive.read(name)


def recorded(name):
    return json.loads(stored_file(f"{name}.json"))


def install(folder, url):
    """Put the database of 0.1.0 where the station file will look for it."""
    if url.startswith("sqlite"):
        (folder / "station.db").write_bytes(stored_file("station.db"))
    else:
        with psycopg.connect(url) as connection:
            connection.execute(stored_file("postgres.sql"))


def upgraded(folder, url):
    install(folder, url)
    bench = Bench(folder, url)
    bench.now = UPGRADED_AT
    return bench.configure(STATION)


def assert_as_recorded(archive, name):
    found = read_back(archive, UPGRADED_AT)
    expected = recorded(name)
    for channel in CHANNELS:
        assert len(found["hours"][channel]) == 19 * 24
        for hour, expected_hour in zip(found["hours"][channel], expected["hours"][channel], strict=True):
            # Another build of numpy may add in another order. Times and flags are whole numbers, and exact.
            assert hour == pytest.approx(expected_hour, abs=1e-9), channel
    for part in ("checks", "annotations", "reports"):
        assert found[part] == expected[part]


def day(number):
    return parse_time(START, HOUR) + number * DAY


@pytest.fixture
def station(tmp_path, database_url):
    with closing(upgraded(tmp_path, database_url)) as bench:
        yield bench


def test_hours_checks_and_reports_stay_as_they_were_while_the_station_runs_on(station):
    publish(station.store, station.station, station.now)
    with station.reader() as archive:
        assert_as_recorded(archive, "at-upgrade")
    # The next checks revise the provisional hours, just as they did under 0.1.0.
    run_on(station)
    with station.reader() as archive:
        assert_as_recorded(archive, "after-running-on")


def test_recompute_applies_the_new_rules_and_keeps_the_old_reports(station):
    run_on(station)
    station.edit(Recompute())
    publish(station.store, station.station, station.now)
    with station.reader() as archive:
        found = read_back(archive, UPGRADED_AT)
        (around_failure,) = archive.hours("o3", day(6), day(6) + HOUR)
        (inside_invalid,) = archive.checks("o3", day(10), day(11))
        (bad_qc,) = archive.checks("o3", day(4), day(5))
        newest = {report.channel: report for report in archive.reports(MAY)}
    assert around_failure["flags"] & Flag.FAILED_CHECK
    assert not inside_invalid.usable
    assert bad_qc.verdict == "fail"
    assert newest["o3"].number == 3
    assert newest["o3"].body["n"] < 357
    for report in recorded("at-upgrade")["reports"]:
        assert report in found["reports"]


@in_virtual_time
async def test_the_daemon_starts_on_it_and_changes_nothing(tmp_path):
    install(tmp_path, "sqlite:///station.db")
    body = STATION[STATION.index("[reports]") :]
    station = VirtualStation(tmp_path, body, start=f"{UPGRADE}+01:00")
    station["nox"].adjust("no", "as it was", coefficient=1.004)
    async with station.running():
        await sleep("11m")
        await station.read(lambda archive: assert_as_recorded(archive, "at-upgrade"))
        assert len(await station.readings("nox.no_coefficient")) > 60


@pytest.mark.parametrize("form", ["text", "json", "csv", "html", "pdf", "xlsx"])
def test_its_months_can_be_reported(tmp_path, aqdaq, form):
    upgraded(tmp_path, "sqlite:///station.db").close()
    done = aqdaq("report", "--month", MAY, "--format", form, "-o", "report")
    assert done.status == 0, done.err
    if form == "json":
        means = {report["channel"]: report["mean"] for report in json.loads((tmp_path / "report").read_text())}
        assert means == pytest.approx(stored_means())


def test_the_upgrade_is_not_taken_for_a_change_of_the_station_file(tmp_path, aqdaq):
    station = upgraded(tmp_path, "sqlite:///station.db")
    with closing(station), station.reader() as reader:
        lines = [(event.subject, event.text) for event in reader.events(UPGRADED_AT) if event.kind == "settings"]
    assert sorted(subject for subject, _ in lines) == sorted(CHANNELS)
    assert all("rules of release 0.1.0" in text for _, text in lines)

    def note():
        return aqdaq("report", "--month", MAY, "--format", "json").err

    assert "no, nox, no2, o3 still follow the rules of release 0.1.0" in note()
    assert "other settings" not in note()
    station.path.write_text(station.path.read_text().replace("[channels.o3]", "[channels.o3]\nvalid_range = [-9, 900]"))
    assert "no, nox, no2 still follow the rules of release 0.1.0" in note()
    assert "other settings for o3 than" in note()


def test_a_dry_run_leaves_it_in_the_format_of_its_release(tmp_path, database_url, aqdaq):
    install(tmp_path, database_url)
    station = load_station(write_station(tmp_path, STATION, database_url))
    done = aqdaq("recompute", "--dry-run")
    assert "o3: today's settings now apply" in done.out, done.err
    with read_station_data(station) as reader:
        assert stored_version(reader.connection, "it") == "0003"
    assert not (tmp_path / "backups").exists()


def stored_means():
    return {channel: body["mean"] for channel, _, _, body in recorded("at-upgrade")["reports"]}


def replay_uploads(hub):
    """Send the batches of 0.1.0 over HTTP. Each must get the reply that the hub of 0.1.0 gave."""
    token = hub.add("test-1")
    with served(hub.settings) as port, client(port) as web:
        for upload in recorded("uploads"):
            packed = base64.b64decode(upload["batch"])
            reply = web.post(PATH, content=packed, headers={"Authorization": f"Bearer {token}"})
            assert (reply.status_code, reply.json()) == (200, upload["reply"])
    return token


def client(port):
    return httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=90, trust_env=False, follow_redirects=True)


def test_the_hub_takes_the_batches_of_the_old_station_and_carries_on_after_its_upgrade(tmp_path, database_url):
    with closing(BenchHub(tmp_path / "hub", database_url)) as hub:
        token = replay_uploads(hub)
        with hub.reader() as archive:
            assert_as_recorded(archive, "at-upgrade")

        with closing(upgraded(tmp_path, "sqlite:///station.db")) as station:
            hub.add = lambda name: token
            uplink = Uplinked(station, hub)
            run_on(station)
            uplink.send()
            assert uplink.notes == []
            assert_same(station.reader(), hub.reader())


@pytest.fixture(scope="module")
def old_stations_hub(tmp_path_factory):
    with closing(BenchHub(tmp_path_factory.mktemp("upgrade") / "hub", "sqlite:///hub.db")) as hub:
        replay_uploads(hub)
        yield hub


@pytest.mark.parametrize("options", [(), ("--station", "test-1"), ("--unit", "ug/m3")], ids=" ".join)
@pytest.mark.parametrize("form", ["text", "json", "csv", "html", "pdf", "xlsx"])
def test_the_hub_reports_on_the_old_stations_month(old_stations_hub, aqdaq, tmp_path, form, options):
    done = aqdaq("hub", "report", "--month", MAY, "--format", form, *options, "-o", "out", "-c", old_stations_hub.path)
    assert done.status == 0, done.err
    output = (tmp_path / "out").read_bytes()
    if form == "pdf":
        assert output.startswith(b"%PDF")
    elif form == "xlsx":
        assert openpyxl.load_workbook(io.BytesIO(output)).active.max_row > len(CHANNELS)
    elif form == "json" and "--unit" not in options:
        assert {row["channel"]: row["mean"] for row in json.loads(output)} == pytest.approx(stored_means())
    else:
        assert b"test-1" in output


def test_the_hubs_pages_show_the_old_station(old_stations_hub):
    pages = ["/", f"/network?month={MAY}", "/stations/test-1/"]
    pages += [f"/stations/test-1/{page}" for page in ("checks", "reports", f"reports?month={MAY}", "logbook", "alarms")]
    pages += [f"/stations/test-1/channels/{channel}" for channel in CHANNELS]
    api = "/api/v1/stations/test-1"
    routes = [f"{api}/months/{MAY}", f"{api}/reports/{MAY}", f"{api}/revisions", "/api/v1/stations", "/metrics"]
    routes += [f"{api}/channels/o3/{part}" for part in ("checks", "control-chart", "annotations")]
    with served(old_stations_hub.settings) as port, client(port) as web:
        replies = {path: web.get(path) for path in pages + routes}
        rows = web.get(f"/api/v1/network/{MAY}").json()
    assert {path: reply.status_code for path, reply in replies.items() if reply.status_code != 200} == {}
    assert {row["channel"]: row["mean"] for row in rows} == pytest.approx(stored_means())
    assert {row["made_by"] for row in rows} == {"station"}
    for path in (f"/network?month={MAY}", f"/stations/test-1/reports?month={MAY}"):
        text = html.unescape(re.sub(r"<[^>]+>", " ", replies[path].text))
        assert "39.3" in text
        assert not re.search(r"\b(None|nan|Undefined)\b", text)
