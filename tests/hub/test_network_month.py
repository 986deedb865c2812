"""The month in one place: the review list, signing many stations off, the network's files, and planning."""

import asyncio
import csv
import io
import os
import subprocess
import zipfile
from contextlib import ExitStack, closing
from datetime import date
from functools import partial
from types import SimpleNamespace

import httpx
import pytest

from aqdaq.hub.jobs import JobRunner
from aqdaq.hub.network import api
from aqdaq.hub.network.files import station_hours
from aqdaq.hub.network.planning import read_planning
from aqdaq.hub.network.review_list import review_list
from aqdaq.processing.edits import AddCylinder, Annotate, ConnectCylinder
from aqdaq.reports.publish import publish
from aqdaq.reports.review.edits import Settle
from aqdaq.timebase import parse_time
from aqdaq.web.common.worker_pool import WorkerPool
from tests.support.console import in_thread
from tests.support.hub import UPLINK, BenchHub, Uplinked, named_bench, served
from tests.support.requests import add_accounts
from tests.support.review import MARCH, fill_march, sign
from tests.support.stations import OZONE

NOW = parse_time("2025-04-02T12:00Z")
ACCEPT = 'accept = ["edits"]\n'
SIGN_OFFS = "/api/v1/network/2025-03/sign-offs"
VERIFY = {"level": "verified", "reason": "monthly review"}


def codes(number):
    return f"""
[exports.aqs]
site = "06-059-000{number}"
channels.o3.method = "047"
[exports.eea]
eoi_code = "ES000{number}A"
channels.o3.sampling_point = "SP_{number}"
"""


def add_station(stack, hub, folder, name, extra, **march):
    bench = stack.enter_context(
        closing(named_bench(folder, name, f"{OZONE}\n[reports]\nformats = []\n{UPLINK}{extra}"))
    )
    bench.now = NOW
    fill_march(bench, ["o3"], **march)
    uplink = Uplinked(bench, hub)
    report_and_send(uplink)
    return uplink


def report_and_send(uplink):
    publish(uplink.bench.store, uplink.bench.station, NOW)
    uplink.send()


def run_report_job(hub):
    runner = JobRunner(hub.settings, hub.network, lambda: NOW, in_thread)
    (job,) = [job for job in runner.jobs if job.name == "monthly reports"]
    asyncio.run(job.work({}))


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """Each station has 40 ppb of ozone in March 2025, except `new`, which has sent nothing."""
    folder = tmp_path_factory.mktemp("network")
    with ExitStack() as stack:
        hub = stack.enter_context(closing(BenchHub(folder / "hub", "sqlite:///hub.db")))
        add = partial(add_station, stack, hub, folder)
        add("clean", ACCEPT + codes(1))
        add("closed", codes(2))
        add("failed", ACCEPT, span=lambda day: 320 if day == 10 else 400)
        add("a-jump", ACCEPT, span=lambda day: 400 if day < 20 else 388)
        add("gappy", ACCEPT, gap=range(100, 400))
        hub.add("new")
        add_accounts(hub)
        yield hub


@pytest.fixture
def client(network, monkeypatch):
    monkeypatch.setattr("aqdaq.hub.server.WorkerPool", partial(WorkerPool, in_thread))
    monkeypatch.setattr(api, "STATIONS_AT_ONCE", 2)
    monkeypatch.setattr("aqdaq.hub.server.Clock", lambda: SimpleNamespace(now=lambda: NOW))
    monkeypatch.setattr(JobRunner, "scheduled_jobs", lambda self: [])
    options = {"headers": {"Authorization": "Bearer ada"}, "trust_env": False, "timeout": 90}
    with served(network.settings) as port, httpx.Client(base_url=f"http://127.0.0.1:{port}", **options) as client:
        yield client


def archive(client, query):
    response = client.get(f"/api/v1/network/2025-03/archive?{query}")
    assert response.headers["content-type"] == "application/zip"
    with zipfile.ZipFile(io.BytesIO(response.content)) as files:
        return {name: files.read(name) for name in files.namelist()}


def test_the_review_list_has_the_worst_first(client, network, aqdaq):
    items = client.get("/api/v1/review").json()
    assert [(item["station"], item["kind"]) for item in items] == [("failed", "failed-check"), ("a-jump", "jump")]
    assert aqdaq("hub", "review", "-c", network.path, "--month", "2025-03", "--json").json() == items
    assert client.get("/api/v1/review?q=JUMP").json() == items[1:]
    assert client.get("/api/v1/review?month=2025-02").json() == []
    assert client.get("/api/v1/review?month=March").status_code == 400


def test_only_clean_months_are_signed_off_and_each_once(client, network, aqdaq):
    def post(body=VERIFY, user="ada", query=""):
        return client.post(SIGN_OFFS + query, json=body, headers={"Authorization": f"Bearer {user}"})

    assert post(user="vic").status_code == 403
    assert post(user="stranger").status_code == 401
    assert post(VERIFY | {"level": "ratified"}).status_code == 403
    assert post(VERIFY | {"stations": ["clean", "nowhere"]}).status_code == 404
    preview = post(query="?dry_run=true").json()
    assert preview["asked"] == [{"station": "clean", "request": None}]
    expected = {
        "a-jump": "o3 has 1 open question",
        "closed": "does not accept edits",
        "failed": "o3 has 1 open question",
        # 444 of 744 hours.
        "gappy": "data capture of 59.",
        "new": "no report of March 2025",
    }
    assert [entry["station"] for entry in preview["skipped"]] == list(expected)
    for entry in preview["skipped"]:
        assert expected[entry["station"]] in entry["reason"]
    command = ("hub", "sign-off", "-c", network.path, "--month", "2025-03", "--level", "verified")
    assert aqdaq(*command, "--dry-run", "--json").json() == preview
    assert aqdaq(*command, "--reason", "").status == 2
    assert client.get("/api/v1/requests").json()["items"] == []

    assert post().json()["asked"] == [{"station": "clean", "request": 1}]
    again = post(VERIFY | {"stations": ["clean"]}).json()
    assert again["asked"] == []
    assert "request 1 already asks" in again["skipped"][0]["reason"]


def test_an_empty_month_is_refused_and_not_taken_for_last_month(network, aqdaq):
    done = aqdaq("hub", "sign-off", "-c", network.path, "--level", "verified", "--month", "", "--dry-run")
    assert (done.status, "--month" in done.err) == (2, True)


def test_one_aqs_file_holds_every_station_that_has_codes(client, network, aqdaq, tmp_path):
    files = archive(client, "format=aqs")
    lines = files["network-2025-03-aqs.txt"].decode().splitlines()
    assert [line.split("|")[4] for line in lines] == ["0001"] * 744 + ["0002"] * 744
    contents = files["contents.txt"].decode()
    assert contents.startswith("2 stations included, 4 left out.")
    assert "Left out new: it has sent no data" in contents
    assert "exports.aqs.site" in contents.partition("Left out failed:")[2].splitlines()[0]

    command = ("hub", "export", "hour", "-c", network.path, "--from", "2025-03-01", "--to", "2025-04-01")
    assert aqdaq(*command, "--format", "aqs", "-o", "all.txt").status == 0
    assert (tmp_path / "all.txt").read_text().splitlines() == lines
    assert aqdaq(*command, "--format", "aqs", "--station", "clean", "-o", "one.txt").status == 0
    assert (tmp_path / "one.txt").read_text().splitlines() == lines[:744]
    query = "data=hour&format=aqs&from=2025-03-01&to=2025-04-01"
    assert client.get(f"/api/v1/stations/closed/export?{query}").text.splitlines() == lines[744:]

    assert aqdaq(*command, "-o", "none.csv").status == 2
    assert aqdaq(*command, "--format", "aqs", "--station", "new", "--station", "failed", "-o", "none.csv").status == 1
    assert not (tmp_path / "none.csv").exists()


@pytest.mark.parametrize(
    "command", ["report --month 2025-03", "export hour --from 2025-03-01 --to 2025-03-02 --format aqs"]
)
def test_output_goes_into_a_pipe_through_a_link_or_for_a_dash_to_the_screen(network, aqdaq, tmp_path, command):
    def run(*output):
        done = aqdaq("hub", *command.split(), "-c", network.path, *output)
        assert done.status == 0, done.err
        return done.out

    expected = run()
    assert expected
    assert run("-o", "-") == expected

    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), encoding="utf-8", newline="") as pipe:
        run("-o", "pipe")
        assert pipe.read() == expected

    (tmp_path / "link").symlink_to("target")
    run("-o", "link")
    assert (tmp_path / "target").read_bytes().decode() == expected

    done = aqdaq("hub", *command.split(), "-c", network.path, "-o", "file")
    assert done.out == ""
    assert f"Wrote file ({len(expected.encode()):,} bytes)." in done.err.splitlines()


def test_a_file_warns_of_stations_that_have_not_uploaded_since_its_end(client, network, aqdaq):
    done = aqdaq("hub", "export", "hour", "-c", network.path, "--to", "2025-05-01", "--format", "eea", "-o", "all.csv")
    assert "clean: Its data end early. Its last upload was at 2025-04-02 13:00." in done.err
    assert b"end early" not in archive(client, "format=eea")["contents.txt"]


@pytest.mark.parametrize(
    ("file_format", "column", "sites"),
    [("aqcsv", "site", ("840060590001", "840060590002")), ("eea", "AirQualityStationEoICode", ("ES0001A", "ES0002A"))],
)
def test_a_network_file_has_one_header(client, file_format, column, sites):
    text = archive(client, f"format={file_format}")[f"network-2025-03-{file_format}.csv"].decode()
    assert [row[column] for row in csv.DictReader(io.StringIO(text))] == [sites[0]] * 744 + [sites[1]] * 744


def test_each_station_has_its_own_pdf(client):
    files = archive(client, "format=pdf&station=clean&station=gappy&station=new")
    assert list(files) == ["clean-2025-03.pdf", "gappy-2025-03.pdf", "contents.txt"]
    text = subprocess.run(["pdftotext", "-", "-"], input=files["gappy-2025-03.pdf"], capture_output=True, check=True)
    assert b"gappy" in text.stdout
    assert b"Left out new: it has sent no data of March 2025." in files["contents.txt"]


def test_compliance_at_the_hub_is_the_stations_own(client, network, aqdaq):
    options = ("compliance", "--limits", "eu-2008", "--year", "2025", "--json")
    own = aqdaq(*options, "-c", network.path.parents[1] / "clean/station.toml").json()
    at_hub = aqdaq("hub", *options, "-c", network.path, "--station", "clean", "--station", "new").json()
    assert own
    assert at_hub == [{"station": "clean", **result} for result in own]

    (found,) = client.get("/api/v1/compliance?year=2025&q=clean").json()["stations"]
    assert [result["mean"] for result in found["result"]] == [result["mean"] for result in own]
    last = client.get("/api/v1/compliance?year=2025&page=3").json()
    assert (last["left_out"], last["next"]) == ([{"station": "new", "reason": "it has sent no data of 2025."}], None)
    assert client.get("/api/v1/compliance?limits=hub.toml").status_code == 422
    assert "daily max 8 h" in client.get("/compliance?limits=eu-2008&year=2025&q=clean").text


def test_compliance_as_json_names_the_channels_that_no_limit_covers(sqlite_hub, tmp_path, aqdaq):
    with ExitStack() as stack:
        add_station(stack, sqlite_hub, tmp_path, "mill", '[channels.cabin]\nunit = "°C"\n')
    done = aqdaq("hub", "compliance", "-c", sqlite_hub.path, "--limits", "eu-2008", "--year", "2025", "--json")
    assert [result["channel"] for result in done.json()] == ["o3"]
    assert "mill: These channels are not assessed: cabin (it has no `gas`)." in done.err


def test_a_stations_pages_link_to_that_stations_review(client):
    page = client.get("/stations/failed/checks").text
    assert 'href="/stations/failed/review?channel=o3">Review failed checks' in page


def test_a_signed_month_is_listed_until_its_late_changes_are_settled(hub, tmp_path):
    def listed():
        report_and_send(uplink)
        run_report_job(hub)
        with hub.network.reading() as connection:
            return [(item["kind"], item["level"]) for item in review_list(connection, [MARCH])]

    with ExitStack() as stack:
        uplink = add_station(stack, hub, tmp_path, "late", "", gap=range(100, 104))
        station = uplink.bench
        sign(station)
        station.check("o3", "2025-03-09T00:00", 0, 388)
        assert listed() == [("late-change", "verified")]
        station.measure("o3", "2025-03-05T06:00", [40.0] * 60)
        assert listed() == [("late-change", "verified"), ("late-readings", "verified")]
        station.edit(Settle(month="2025-03", channel="o3", kind="late-change", action="stand", reason="looked"))
        assert listed() == [("late-readings", "verified")]


def test_planning_ranks_by_drift_and_expiry(hub, tmp_path, aqdaq):
    def planning():
        with hub.network.reading() as connection:
            return read_planning(connection, NOW)

    with ExitStack() as stack:
        add = partial(add_station, stack, hub, tmp_path)
        # The limit is 5 % of 400 ppb. These reach it 100 and 50 days after 28 February.
        slow = add("a-slow", '[alarms]\ncylinders = { SPARE = "2025-06-01" }\n', span=lambda day: 400 + 0.2 * day)
        fast = add("fast", "", span=lambda day: 400 + 0.4 * day)
        for name, expires, day in (("OLD", date(2025, 4, 3), "01T18:00"), ("NEW", date(2025, 4, 12), "02T06:00")):
            fast.bench.edit(AddCylinder(id=name, values={"O3": 400}, unit="ppb", u="1%", expires=expires))
            fast.bench.edit(ConnectCylinder(id=name, channels=["o3"], time=fast.bench.at(f"2025-04-{day}")))
        fast.send()
        found = planning()
        assert [(entry.station, entry.day) for entry in found.analyzers] == [
            ("fast", "2025-04-19"),
            ("a-slow", "2025-06-08"),
        ]
        assert [(entry.cylinder, entry.channels, entry.days_left) for entry in found.cylinders] == [
            ("NEW", ["o3"], 10),
            ("SPARE", [], 60),
        ]
        printed = aqdaq("hub", "planning", "-c", hub.path, "--json").json()
        assert [entry["cylinder"] for entry in printed["cylinders"]] == ["NEW", "SPARE"]

        slow.bench.edit(Annotate(channel="o3", start=slow.bench.at("2025-04-02"), kind="adjusted", reason="span set"))
        slow.send()
        assert [entry.station for entry in planning().analyzers] == ["fast"]


@pytest.mark.parametrize(("file_format", "table"), [("aqs", "aqs"), ("aqcsv", "aqs"), ("eea", "eea")])
def test_a_channel_without_codes_does_not_keep_its_station_out(sqlite_hub, tmp_path, file_format, table):
    body = f'{OZONE}\n[channels.no]\ngas = "NO"\nunit = "ppb"\n{UPLINK}{codes(1)}'
    with closing(named_bench(tmp_path, "mixed", body)) as bench:
        bench.now = NOW
        for channel in ("o3", "no"):
            bench.measure(channel, "2025-03-01T00:00", [40] * 60)
        Uplinked(bench, sqlite_hub).send()
    with sqlite_hub.reader("mixed") as copy:
        part = station_hours(copy, MARCH, file_format)
    assert part.data
    assert f"Left out no, which has no [exports.{table}.channels.no] in the station file." in part.notes
