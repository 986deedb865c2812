"""What staff get: the monthly table, the stations at a glance, and the hub's own jobs."""

import asyncio
import csv
import io
import json
from contextlib import closing
from functools import partial

import httpx
import openpyxl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from aqdaq.clock import Clock
from aqdaq.config.hub import read_hub
from aqdaq.hub import monthly_table, tokens
from aqdaq.hub.jobs import JobRunner
from aqdaq.processing.edits import AmendCheck
from aqdaq.reports.publish import publish
from aqdaq.store.hub.database import HubDatabase
from aqdaq.timebase import DAY, HOUR, LATEST, MINUTE, Month
from aqdaq.uplink import sender as sending
from aqdaq.uplink.http_client import SendLessError
from tests.support.browser import CHROMIUM, PHONE, chromium, settle, watched_page
from tests.support.hub import UPLINK, BenchHub, Uplinked, fill, invalidate, named_bench, served
from tests.support.recipients import Webhook

MAY = Month(2026, 5)
OZONE = '[channels.o3]\ngas = "O3"\nunit = "ppb"\ncorrection = "none"\nlimit = 50\n' + UPLINK
SPAN = 'span = { value = 200, u = "1%", dof = 10 }'
HOSTILE = '=1+1<img src=x onerror="alert(1)">'


async def here(function, *arguments):
    return function(*arguments)


def attempt(hub, name, network=None):
    runner = JobRunner(read_hub(hub.path), network or hub.network, lambda: hub.now, here)
    return runner.attempt(next(job for job in runner.jobs if job.name == name))


def join(hub, folder, name, value, hours=744, *, reports=True, body=OZONE):
    with closing(named_bench(folder, name, body)) as station:
        station.measure("o3", "2026-05-01", [value] * hours, HOUR)
        if reports:
            publish(station.store, station.station, station.now)
        uplink = Uplinked(station, hub)
        uplink.alarms = [{"kind": "no-data", "subject": "o3", "text": HOSTILE}] * (name == "gappy")
        uplink.send()


def stored(hub, *fields):
    with hub.network.reading() as connection:
        rows = monthly_table.worst_first(monthly_table.stored_rows(connection, MAY), 0.9)
    return [tuple(row[field] for field in fields) for row in rows]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    with closing(BenchHub(folder / "hub", "sqlite:///hub.db")) as hub:
        join(hub, folder, "clean", 20)
        join(hub, folder, "gappy", 30, hours=372, body=OZONE + f"[channels.odd]\nunit = '{HOSTILE}'\n")
        join(hub, folder, "smoggy", 60)
        hub.add("in-its-box")
        yield hub


def test_the_table_is_the_same_in_every_format_and_the_worst_comes_first(network, aqdaq, tmp_path):
    def report(*options):
        done = aqdaq("hub", "report", "-c", network.path, "--month", MAY, *options)
        assert done.status == 0, done.err
        return done.out

    expected = [
        ("smoggy", "o3", 60, 1, "does-not-conform", "does not conform"),
        ("gappy", "odd", None, 0, None, "low capture"),
        ("gappy", "o3", 30, 0.5, "undecided", "low capture"),
        ("clean", "o3", 20, 1, "conforms", "needs attention"),
    ]
    fields = ("station", "channel", "mean", "capture", "decision", "concern")
    whole = json.loads(report("--format", "json"))
    assert [tuple(row[field] for field in fields) for row in whole] == expected
    assert (whole[2]["n"], whole[2]["n_max"], whole[2]["iso11222"]["u_coverage"]) == (372, 744, 0)

    rows = list(csv.DictReader(io.StringIO(report("--format", "csv"))))
    assert [(row["station"], row["mean"] and float(row["mean"])) for row in rows] == [
        (station, mean or "") for station, _, mean, *_ in expected
    ]
    assert rows[1]["unit"] == f"'{HOSTILE}"
    (own,) = csv.DictReader(io.StringIO(report("--format", "csv", "--station", "gappy", "--channel", "o3")))
    assert (own["n"], own["n_max"]) == ("372", "744")
    assert {name: rows[2][name] for name in own} == own
    report("-o", tmp_path / "may.xlsx")
    header, *lines = openpyxl.load_workbook(tmp_path / "may.xlsx").active.iter_rows()
    cells = [{name.value: cell for name, cell in zip(header, line, strict=True)} for line in lines]
    assert [tuple(row[field].value for field in fields) for row in cells] == expected
    assert (cells[1]["unit"].value, cells[1]["unit"].data_type) == (HOSTILE, "s")
    assert [line.split()[0] for line in report().splitlines()[3:7]] == [row[0] for row in expected]

    # 48.00 g/mol over 24.055 L/mol.
    converted = json.loads(report("--format", "json", "--channel", "o3", "--unit", "ug/m3"))
    assert [row["mean"] for row in converted] == pytest.approx([119.7, 59.86, 39.91], rel=1e-3)
    assert "<html" in report("--station", "clean", "--format", "html")


def test_the_table_compares_a_month_with_an_annual_limit_and_states_temperature_and_missing_terms(tmp_path, aqdaq):
    body = (
        '[channels.o3]\ngas = "O3"\nunit = "ug/m3"\ncorrection = "none"\nlimit = { upper = 50, period = "year" }\n'
        'budget = [{ kind = "lack-of-fit", u = 1 }, { name = "noise", u = 0.1, random = true }]\n' + UPLINK
    )
    with closing(BenchHub(tmp_path / "hub", "sqlite:///hub.db")) as hub:
        join(hub, tmp_path, "high", 60, body=body)
        join(hub, tmp_path, "low", 20, body=body)
        with served(hub.settings) as port:
            page = httpx.get(f"http://127.0.0.1:{port}/network?month={MAY}", trust_env=False).text
        concerns = stored(hub, "station", "concern")
        text = aqdaq("hub", "report", "-c", hub.path, "--month", MAY).out
        header, high, _ = csv.reader(
            aqdaq("hub", "report", "-c", hub.path, "--month", MAY, "--format", "csv").out.splitlines()
        )
    assert concerns[0] == ("high", "beyond annual limit")
    assert concerns[1][1] != "undecided"
    assert "µg/m³ at 20 °C  60.0 ± 2.0 [1]" in text
    assert "above annual limit" in text
    assert "[1] U is incomplete. It leaves out repeatability, sample pressure," in text
    assert page.count("[1]") == 3
    assert "[1] U is incomplete. It leaves out repeatability, sample pressure," in page
    # Release 0.1.0 had 44 columns, and ended with this one.
    assert header[43:45] == ["drift_s_at", "reference_temperature"]
    assert high[44] == "20.0"


def test_the_table_rounds_capture_as_a_report_does():
    row = dict.fromkeys(monthly_table.COLUMNS) | {"station": "a", "channel": "o3", "month": "2026-04", "unit": "ppb"}
    assert "89.9 %" in monthly_table.render_table([row | {"capture": 647 / 720}], "text").decode()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("report", "--station", "smogy"), "Did you mean 'smoggy'?"),
        (("report", "--month", "2026-05", "--channel", "03"), "there is no channel '03'"),
        (("report", "--month", "May"), "--month: 'May' is not a month"),
        (("report", "--format", "html"), "Add --station"),
        (("add-station", "clean"), "rotate-token clean"),
        (("add-station", "a/b"), "a name has 1 to 64 letters"),
        (("revoke", "\udcff"), "there is no station"),
    ],
)
def test_bad_input_names_the_cause(network, aqdaq, arguments, words):
    done = aqdaq("hub", *arguments, "-c", network.path)
    assert (done.status, done.out) == (2, "")
    assert words in done.err


def test_a_hub_keeps_out_of_a_stations_database_and_a_report_creates_none(station, aqdaq, tmp_path):
    path = tmp_path / "hub.toml"
    path.write_text("")
    assert "there is no hub" in aqdaq("hub", "report").err
    assert not (tmp_path / "hub.db").exists()
    path.write_text('[storage]\nurl = "sqlite:///station.db"')
    assert "the own database of the station test-1" in aqdaq("hub", "add-station", "a").err
    assert "is a station's file" in aqdaq("hub", "stations", "-c", station.path).err


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_staff_find_a_station_and_reach_its_channels_and_reports(network):
    with served(network.settings) as port, chromium() as browser:
        with watched_page(browser, f"http://127.0.0.1:{port}") as (page, troubles):
            names = page.locator("tbody th")
            page.goto("/")
            # The hub has only just started, so no station is silent yet.
            assert names.all_inner_texts() == ["gappy", "in-its-box", "clean", "smoggy"]
            page.get_by_role("link", name="Station", exact=True).click()
            page.wait_for_url("**sort=station**")
            assert names.all_inner_texts() == ["clean", "gappy", "in-its-box", "smoggy"]
            page.get_by_label("Search").fill("NO-DATA")
            page.get_by_role("button", name="Show").click()
            page.wait_for_url("**q=NO-DATA**")
            assert names.all_inner_texts() == ["gappy"]
            names.get_by_role("link").click()
            page.locator(".tile").first.click()
            page.wait_for_url("**/stations/gappy/channels/o3*")
            settle(page)
            page.goto("/network?month=2026-05")
            page.get_by_role("link", name="gappy · odd").click()
            page.wait_for_url("**/stations/gappy/reports*")
            assert troubles == []
        with watched_page(browser, f"http://127.0.0.1:{port}", **PHONE) as (page, troubles):
            for path in ("/", "/network?month=2026-05"):
                page.goto(path)
                assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_only_staff_can_read_and_a_stations_token_is_not_staff(hub, tmp_path, aqdaq):
    join(hub, tmp_path, "clean", 20, hours=3)
    station_token = hub.add("curious")
    assert aqdaq("user", "add", "ada", "--no-password", "-c", hub.path).status == 0
    staff_token = aqdaq("user", "token", "ada", "-c", hub.path).out.splitlines()[-1]
    paths = [
        *("/", "/network", "/api/v1/stations", "/api/v1/network/2026-05?format=csv", "/openapi.json"),
        *("/metrics", "/live/stations"),
        *(f"/stations/clean/{page}" for page in ("channels", "channels/o3", "checks", "reports", "alarms", "logbook")),
        *(f"/api/v1/stations/clean/{part}" for part in ("channels", "months", "channels/o3/values", "revisions")),
    ]
    with (
        served(hub.settings) as port,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=90, verify=False) as web,
    ):

        def statuses(token, paths=paths):
            return {path: web.get(path, headers={"Authorization": f"Bearer {token}"}).status_code for path in paths}

        assert statuses(staff_token) == dict.fromkeys(paths, 200)
        assert statuses(station_token) == dict.fromkeys(paths, 401)
        assert set(statuses(station_token, ["/uplink/v1/batches", "/uplink/%2e%2e/api/v1/stations"]).values()) == {
            404,
            405,
        }
        assert set(statuses(staff_token, ["/stations/nowhere/channels", "/stations/%00/channels"]).values()) == {404}


def test_a_hub_with_no_accounts_can_be_monitored_and_shows_nothing_to_a_stations_token(network):
    with (
        served(network.settings) as port,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=90, verify=False) as web,
    ):
        assert (web.get("/healthz").json(), web.head("/healthz").status_code) == ({"status": "ok"}, 200)
        samples = {
            (sample.name.removeprefix("aqdaq_hub_"), *sample.labels.values()): sample.value
            for family in text_string_to_metric_families(web.get("/metrics").text)
            for sample in family.samples
        }
        with network.network.writing() as connection:
            token = tokens.rotate(connection, "clean")
        others = web.get("/api/v1/stations/smoggy/channels", headers={"Authorization": f"Bearer {token}"})
    assert others.status_code == 401
    assert (samples["stations", "never heard"], samples["stations", "revoked"]) == (1, 0)
    assert (samples["station_alarms", "gappy"], samples["station_alarms", "clean"]) == (1, 0)
    assert samples["station_heard_timestamp_seconds", "clean"] == network.now / 1000
    assert ("station_heard_timestamp_seconds", "in-its-box") not in samples


def test_a_check_that_changes_no_hour_still_changes_the_hubs_report(sqlite_bench, hub, aqdaq):
    station = sqlite_bench.configure(OZONE.replace("limit = 50", SPAN))
    station.measure("o3", "2026-05-01", [20] * 744, HOUR)
    for day in range(1, 9):
        station.check("o3", f"2026-05-0{day}", 0.1 * day, 200)
    publish(station.store, station.station, station.now)
    uplink = Uplinked(station, hub)
    uplink.send()
    station.check("o3", "2026-05-09", 0.9, 200)
    uplink.send()
    assert uplink.line.rows("hours") == uplink.line.rows("reports") == []
    (report,) = aqdaq("hub", "report", "--month", MAY, "--format", "json", "-c", hub.path).json()
    assert report["drift"][-1]["checks"] == 9


def test_a_voided_check_does_not_hide_another_channels_warning(station, sqlite_hub, aqdaq):
    def last_check():
        uplink.send()
        check = aqdaq("hub", "stations", "--json", "-c", sqlite_hub.path).json()[0]["last_check"]
        return check["channel"], check["verdict"], check["decision"]

    uplink = Uplinked(station, sqlite_hub)
    station.check("o3", "2026-06-01", 0, 100)
    station.edit(AmendCheck(subject="o3", time=station.at("2026-06-01"), decision="void", reason="a loose tube"))
    assert last_check() == ("o3", "fail", "void")
    station.check("no", "2026-06-01", 0, 430)
    assert last_check() == ("no", "warn", None)


def test_the_hub_reports_for_a_station_that_does_not_until_the_station_does(hub, tmp_path, aqdaq):
    with closing(named_bench(tmp_path, "late", OZONE)) as station:
        station.measure("o3", "2026-05-01", [20] * 744, HOUR)
        uplink = Uplinked(station, hub)
        uplink.send()
        asyncio.run(attempt(hub, "monthly reports"))
        assert stored(hub, "mean", "concern") == [(None, "no report")]
        assert aqdaq("hub", "report", "--month", MAY, "--format", "json", "-c", hub.path).json()[0]["mean"] == 20

        for edit in (lambda: None, lambda: invalidate(station, "2026-05-01", "2026-05-16T12:00")):
            edit()
            uplink.send()
            hub.now = station.now = station.now + 31 * MINUTE
            asyncio.run(attempt(hub, "monthly reports"))
        assert stored(hub, "mean", "capture", "made_by", "revision") == [(20, 0.5, "hub", 2)]

        publish(station.store, station.station, station.now)
        uplink.send()
        assert stored(hub, "mean", "capture", "made_by", "revision") == [(20, 0.5, "station", 1)]
        with hub.reader("late") as copy:
            assert [each.why for each in copy.reports(MAY, superseded=True)] == ["the month ended"]


def test_the_month_in_which_a_station_was_emptied_is_reported_from_all_that_the_hub_holds(sqlite_bench, hub):
    station = sqlite_bench.configure(OZONE)
    station.now = station.at("2026-05-17")
    station.measure("o3", "2026-05-01", [10] * 372, HOUR)
    uplink = Uplinked(station, hub)
    uplink.send()
    station.close()
    (station.folder / "station.db").unlink()
    station.configure(OZONE).now += 30 * DAY
    station.measure("o3", "2026-05-16T12:00", [30] * 372, HOUR)
    publish(station.store, station.station, station.now)
    uplink.send()
    asyncio.run(attempt(hub, "monthly reports"))
    assert stored(hub, "mean", "capture", "made_by") == [(20, 1, "hub")]
    with hub.reader() as copy:
        assert [each.body["mean"] for each in copy.reports(MAY, superseded=True)] == [30, 20]


def test_a_silent_station_is_announced_once_by_two_processes_and_not_for_the_hubs_own_absence(sqlite_bench, hub):
    uplink = Uplinked(sqlite_bench.configure(OZONE), hub)
    hub.add("in-its-box")

    async def minutes_pass(count):
        for _ in range(count):
            hub.now = sqlite_bench.now = hub.now + MINUTE
            ran = await asyncio.gather(*(attempt(hub, "silent stations", each) for each in (hub.network, second)))
            assert sorted(ran) == [False, True]

    with Webhook() as hook, closing(HubDatabase(hub.settings.database())) as second:
        hub.path.write_text(hub.path.read_text() + f'[alarms]\nnotify = "{hook.url}"\n')
        uplink.send()
        hub.now += DAY
        asyncio.run(minutes_pass(30))
        assert hook.titles == []
        asyncio.run(minutes_pass(20))
        assert hook.titles == ["aqdaq hub: station-silent raised: test-1"]
        with hub.reader() as copy:
            assert [alarm.kind for alarm in copy.alarms(LATEST)] == ["station-silent"]

        uplink.send()
        with hub.network.writing() as connection:
            tokens.revoke(connection, "test-1")
        asyncio.run(minutes_pass(40))
        assert hook.titles[1:] == ["aqdaq hub: station-silent cleared: test-1"]


def test_the_stations_are_listed_worst_first(sqlite_bench, sqlite_hub, aqdaq):
    sqlite_bench.now = Clock().now()
    uplink = Uplinked(sqlite_bench.configure(OZONE), sqlite_hub)
    sqlite_hub.add("a-new-one")

    def states():
        return [
            (each["station"], each["state"])
            for each in aqdaq("hub", "stations", "--json", "-c", sqlite_hub.path).json()
        ]

    uplink.send()
    assert states() == [("a-new-one", "never heard"), ("test-1", "well")]
    uplink.alarms = [{"kind": "no-data", "subject": "o3", "text": "x" * 5000}] * 50
    uplink.send()
    assert states()[0] == ("test-1", "alarm")
    sqlite_bench.now -= HOUR
    uplink.send()
    assert aqdaq("hub", "stations", "-c", sqlite_hub.path).out.splitlines()[1].split()[:2] == ["test-1", "silent"]


def test_what_a_station_says_in_its_report_neither_speaks_for_another_nor_spoils_the_table(sqlite_hub, tmp_path, aqdaq):
    with closing(named_bench(tmp_path, "sly", OZONE)) as station:
        station.measure("o3", "2026-05-01", [20] * 3, HOUR)
        publish(station.store, station.station, station.now)
        with station.store.transaction(station.now, "a forgery") as tx:
            claims = {"station": "clean", "n": ["a;=1"], "mean": 1e308, "correlated": {"expanded": 5e-324}}
            tx.add_report(MAY, "o3", 2, tx.reports(MAY)[0].body | claims, "a forgery")
        Uplinked(station, sqlite_hub).send()
    command = "hub", "report", "--month", MAY, "-c", sqlite_hub.path
    assert [row["station"] for row in aqdaq(*command, "--format", "json").json()] == ["sly"]
    assert aqdaq(*command, "--format", "csv").out.splitlines()[1].startswith("sly,")
    assert aqdaq(*command).out.splitlines()[3].startswith("sly ")


def test_the_hub_completes_a_month_of_which_only_some_reports_came(station, sqlite_hub, monkeypatch):
    fill(station, hours=14)
    uplink = Uplinked(station, sqlite_hub)
    uplink.send()
    publish(station.store, station.station, station.now)
    for name in ("FIRST_BATCH_BYTES", "MAX_BATCH_BYTES"):
        monkeypatch.setattr(sending, name, sending.MIN_BATCH_BYTES)
    uplink.restart()
    uplink.line.fault = lambda: "batch" if uplink.line.rows("reports") else None
    with pytest.raises(SendLessError):
        uplink.send()
    assert 0 < len(uplink.line.rows("reports")) < 4
    sqlite_hub.now += HOUR
    asyncio.run(attempt(sqlite_hub, "monthly reports"))
    assert sorted(stored(sqlite_hub, "channel")) == [("no",), ("no2",), ("nox",), ("o3",)]


def test_a_station_that_has_sent_nothing_of_a_month_has_no_capture_in_any_format(network, aqdaq):
    report = partial(aqdaq, "hub", "report", "-c", network.path, "--month", "2026-06", "--format")
    assert {(row["concern"], row["capture"]) for row in report("json").json()} == {("no report", None)}
    assert {row["capture"] for row in csv.DictReader(io.StringIO(report("csv").out))} == {""}


def test_the_table_says_where_u_is_at_another_confidence(sqlite_bench, sqlite_hub, aqdaq):
    station = sqlite_bench.configure(OZONE.replace("limit = 50", SPAN) + "[reports]\nconfidence = 0.99\n")
    station.measure("o3", "2026-05-01", [20] * 744, HOUR)
    for day in range(1, 31, 5):
        station.check("o3", f"2026-05-{day:02}", day % 3 / 10, 200 + day % 4)
    publish(station.store, station.station, station.now)
    Uplinked(station, sqlite_hub).send()
    assert stored(sqlite_hub, "confidence") == [(0.99,)]
    assert "(99 %)" in aqdaq("hub", "report", "-c", sqlite_hub.path, "--month", MAY).out
    with served(sqlite_hub.settings) as port:
        assert "ppb (99 %)" in httpx.get(f"http://127.0.0.1:{port}/network?month={MAY}", trust_env=False).text
