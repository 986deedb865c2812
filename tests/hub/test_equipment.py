"""The equipment records in the hub's copy of a station."""

from datetime import date

import httpx

from aqdaq.processing.edits import AddCylinder, AmendCylinder, ChangeCylinder, InstallAnalyzer
from aqdaq.reports.publish import publish
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.monthly_summaries import lines_with_forecast, put_lines, stored_lines
from aqdaq.timebase import HOUR, Month
from aqdaq.web.views.equipment import read_equipment
from tests.support.equipment import STATION, day, fill
from tests.support.hub import UPLINK, Uplinked, assert_same, served


def test_the_hub_has_the_same_equipment_and_the_checks_that_it_changed(station, hub):
    fill(station.configure(STATION + UPLINK))
    uplink = Uplinked(station, hub)
    uplink.send()
    values = {"NO": 410, "NOx": 412}
    station.edit(ChangeCylinder(id="B", values=values, u="1%", instrument="nox", time=day(station, 5)))
    station.edit(AmendCylinder(id="cylinder-7", values={"NO": 396}, reason="recertified"))
    station.edit(InstallAnalyzer(instrument="nox", serial="A-1", time=day(station, 3), converter_efficiency=0.9))
    uplink.send()

    assert_same(station.reader(), hub.reader())
    with station.reader() as own, hub.reader() as copy:
        assert read_equipment(copy, station.now, {}) == read_equipment(own, station.now, {})


def test_the_hub_takes_a_report_with_the_longest_names_that_a_station_allows(sqlite_bench, sqlite_hub):
    station = sqlite_bench
    channel = "t" * 64
    body = f'[channels.{channel}]\nunit = "degC"\n[reports]\nformats = ["json"]\n{UPLINK}'
    station.configure(body, station=f'name = "{"n" * 200}"')
    station.measure(channel, "2026-03-01", [5] * 24, HOUR)
    station.edit(InstallAnalyzer(instrument=channel, serial="s" * 200, time=day(station, 1)))
    publish(station.store, station.station, station.now)
    Uplinked(station, sqlite_hub).send()
    with sqlite_hub.network.reading() as connection:
        assert [line["mean"] for *_, line in stored_lines(connection, Month(2026, 3))] == [5]


def test_only_the_newest_report_of_a_channel_gives_a_forecast(uplink, hub):
    uplink.send()
    with_forecast = {"forecast": {"cause": "span", "day": "2026-08-01", "reached": False}}
    with hub.network.writing() as connection:
        copy = StationReader(connection, "test-1")
        no, nox, o3 = (copy.find(name).id for name in ("no", "nox", "o3"))
        lines = dict.fromkeys([("2026-03", no), ("2026-04", no), ("2026-03", nox), ("2026-01", o3)], with_forecast)
        put_lines(connection, copy.key, lines | {("2026-04", nox): {}})
        found = lines_with_forecast(connection, Month(2026, 2))
    assert [(line.channel, line.month) for line in found] == [("no", "2026-04")]


def test_a_planning_page_beyond_the_end_shows_the_last(station, sqlite_hub):
    station.edit(AddCylinder(id="SPARE", values={"O3": 400}, u="1%", expires=date(2027, 1, 1)))
    Uplinked(station, sqlite_hub).send()
    with served(sqlite_hub.settings) as port:
        page = httpx.get(f"http://127.0.0.1:{port}/planning?page=2", timeout=90, trust_env=False)
    assert "test-1 · SPARE" in page.text
