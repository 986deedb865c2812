"""Either side is put back to an earlier state, by copying its file as a person might."""

import shutil

import httpx
import numpy as np
import pytest

from aqdaq.errors import InputError
from aqdaq.processing.edits import Annotate, Recompute
from aqdaq.store.hub.database import HubDatabase
from aqdaq.store.records import Alarm
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import EARLIEST, HOUR, LATEST, MINUTE
from tests.support.hub import Uplinked, assert_same, back_up, contents, fill, invalidate, put_back, served


def live(station, start, minutes, value, channel="o3"):
    station.now = station.at(start) + minutes * MINUTE
    station.measure(channel, start, [value] * minutes)


def hub_hours(hub, channel="o3"):
    with hub.reader() as copy:
        return [None if np.isnan(value) else value for value in copy.hours(channel)["value"].tolist()]


def test_a_restored_hub_is_sent_what_it_lost_and_no_more(station, sqlite_hub):
    hub, uplink = sqlite_hub, Uplinked(station, sqlite_hub)
    fill(station, hours=14)
    uplink.send()
    hub.close()
    saved = shutil.copy(hub.settings.database(), hub.path.with_name("saved.db"))
    hub.network = HubDatabase(hub.settings.database())
    invalidate(station)
    live(station, "2026-06-15T14:00", 60, 7)
    uplink.send()

    hub.close()
    shutil.copy(saved, hub.settings.database())
    hub.network = HubDatabase(hub.settings.database())
    uplink.send()
    assert_same(station.reader(), hub.reader())
    assert len(uplink.line.rows("hours")) == 4
    assert "as after a restore" in uplink.notes[0]


def test_a_restored_station_is_noticed_though_its_revisions_have_overtaken_the_hubs(station, station_file, uplink, hub):
    live(station, "2026-06-15T14:00", 80, 1)
    uplink.send()
    saved = back_up(station, station_file)
    live(station, "2026-06-15T15:20", 160, 1)
    station.ingest(SpoolBatch(alarms=[Alarm(station.now, "no-data", "no", "nothing")]))
    uplink.send()

    put_back(station, saved, station_file)
    for hour in range(19, 24):
        live(station, f"2026-06-15T{hour}:00", 60, hour)
    uplink.send()
    assert hub_hours(hub) == [1, 1, 1, 1, 19, 20, 21, 22, 23]
    assert len(uplink.line.rows("hours")) == 5
    assert "lacks history" in uplink.notes[0]
    with hub.reader() as copy:
        assert [event.who for event in copy.events() if event.kind == "history-lost"] == ["hub"]
        assert copy.alarms(LATEST) == []

    # The station's next check rewrites its own 15:00, of which it has 20 minutes. The hub has all 60.
    station.now += HOUR
    station.check("o3", "2026-06-15T14:00", 0, 400, decision="accept")
    uplink.send()
    assert len(uplink.line.rows("hours")) == 7
    assert hub_hours(hub) == [0.5, 1, 1, 1, 9.5, 10, 10.5, 11, 11.5]
    with hub.reader() as copy:
        assert len(copy.minutes("o3", EARLIEST, LATEST)) == 9 * 60


def test_a_persons_ruling_after_a_restore_holds_and_what_it_displaces_is_kept(station, station_file, uplink, hub):
    live(station, "2026-06-15T14:00", 80, 1)
    uplink.send()
    saved = back_up(station, station_file)
    live(station, "2026-06-15T15:20", 40, 1)
    station.edit(Annotate(channel="o3", start=station.now, kind="note", reason="lost with the disk"))
    uplink.send()

    put_back(station, saved, station_file)
    station.now += HOUR
    invalidate(station, "2026-06-15T15:00", "2026-06-15T16:00")
    uplink.send()
    assert hub_hours(hub) == [1, None]
    with hub.reader() as copy:
        assert [each.reason for each in copy.annotations("o3")] == ["lost with the disk", "a leak"]
        assert [each.value for each in copy.hour_history("o3", station.at("2026-06-15T15:00"), LATEST)] == [1]


def test_what_is_sent_again_after_a_restore_is_neither_doubled_nor_taken_for_newer(station, station_file, uplink, hub):
    uplink.send()
    fill(station, hours=14)
    invalidate(station)
    saved = back_up(station, station_file)
    station.now += HOUR
    station.check("o3", "2026-05-31T06:00", 1, 201)
    uplink.send()
    with hub.reader() as copy:
        before = contents(copy)

    put_back(station, saved, station_file)
    uplink.send()
    assert len(uplink.line.rows("hours")) == 4 * 14
    with hub.reader() as copy:
        assert contents(copy) | {"events": None} == before | {"events": None}


def test_an_emptied_station_neither_wipes_nor_relabels_the_hubs_copy(station, station_file, uplink, hub):
    fill(station, hours=14)
    uplink.send()
    with hub.reader() as copy:
        before = contents(copy)

    afresh = """
    [channels]
    so2 = { gas = "SO2", unit = "ppb" }
    o3 = { gas = "O3", unit = "ppm" }
    nox = { gas = "NOx", unit = "ppb", correction = "none" }
    """ + station_file[station_file.index("[uplink]") :]
    put_back(station, None, afresh)
    uplink.restart()
    uplink.send()
    for channel, value in (("so2", 3), ("o3", 0.05), ("nox", 30)):
        live(station, "2026-06-15T14:00", 60, value, channel)
    station.configure(afresh.replace('"none"', '"hold"'))
    station.edit(Recompute())
    uplink.send()

    with hub.reader() as copy:
        after, may = contents(copy), station.at("2026-05-31")
        assert copy.names() == ["so2", "o3", "nox", "no", "no2", "o3.ppb"]
        assert (copy.find("o3").unit, copy.find("o3.ppb").unit) == ("ppm", "ppb")
        assert (copy.settings("nox", may).correction, copy.settings("nox").correction) == ("interpolate", "hold")
    for part in ("hours", "minutes", "checks", "settings"):
        assert after["no", part] == before["no", part]
        assert after["o3.ppb", part] == before["o3", part]
    assert after["nox", "hours"][:-1] == before["nox", "hours"]
    assert [hub_hours(hub, name)[-1] for name in ("so2", "o3", "nox")] == pytest.approx([3, 0.05, 30])


def test_a_backup_that_follows_an_empty_start_is_not_sent_all_over_again(station, station_file, sqlite_hub):
    uplink = Uplinked(station, sqlite_hub)
    for hour in range(10, 23):
        live(station, f"2026-06-15T{hour}:00", 60, 1)
        uplink.send()
        if hour == 13:
            saved = back_up(station, station_file)
    put_back(station, None, station_file)
    live(station, "2026-06-15T23:00", 60, 2)
    uplink.send()

    put_back(station, saved, station_file)
    live(station, "2026-06-16T00:00", 60, 3)
    uplink.send()
    assert len(uplink.line.rows("hours")) == 1
    assert hub_hours(sqlite_hub) == [1] * 13 + [2, 3]


def test_an_emptied_station_may_not_cut_its_hours_elsewhere(station, station_file, sqlite_hub):
    uplink = Uplinked(station, sqlite_hub)
    live(station, "2026-06-15T14:00", 60, 1)
    uplink.send()
    put_back(station, None, station_file, utc_offset="+05:30")
    with pytest.raises(InputError, match=r"cut at \+01:00, and these at \+05:30"):
        uplink.send()
    assert hub_hours(sqlite_hub) == [1]


def test_an_export_from_the_hub_gives_a_station_its_lost_hours_back(station, station_file, sqlite_hub, aqdaq, tmp_path):
    uplink = Uplinked(station, sqlite_hub)
    station.check("o3", "2026-06-15T14:00", 0, 400, decision="accept")
    live(station, "2026-06-15T14:00", 120, 8)
    uplink.send()
    put_back(station, None, station_file)
    uplink.send()
    with served(sqlite_hub.settings) as port:
        address = f"http://127.0.0.1:{port}/api/v1/stations/test-1/export?data=minute&channel=o3"
        (tmp_path / "lost.csv").write_bytes(httpx.get(address, timeout=90, verify=False).content)
    assert aqdaq("import", "lost.csv", "-c", station.path).status == 0
    assert station.hours("o3")["value"].tolist() == [4, 4]
    uplink.send()
    assert hub_hours(sqlite_hub) == [4, 4]


@pytest.mark.parametrize(("channel", "end"), [("o3", "11:00"), ("o3", "10:30"), ("no", "11:00")])
def test_an_hour_stays_invalid_at_the_hub_though_the_station_has_lost_the_mark(
    station, station_file, uplink, hub, channel, end
):
    def mark(kind):
        station.now += HOUR
        times = {"start": station.at("2026-06-15T10:00"), "end": station.at(f"2026-06-15T{end}")}
        station.edit(Annotate(channel=channel, **times, kind=kind, reason="a leak"))
        uplink.send()

    for name, value in (("o3", 8), ("no", 8), ("nox", 16)):
        live(station, "2026-06-15T10:00", 120, value, name)
    uplink.send()
    saved = back_up(station, station_file)
    mark("invalid")

    put_back(station, saved, station_file)
    shown = "no2" if channel == "no" else channel
    # Each check makes the station rewrite both hours.
    for minute, zero in ((10, 1), (20, 2)):
        station.now += HOUR
        for name in ("o3", "no", "nox"):
            span = station.station.settings[name].span.value
            station.check(name, f"2026-06-15T09:{minute}", zero, span + zero, decision="accept")
        uplink.send()
        assert hub_hours(hub, shown)[0] is None

    mark("invalid")
    mark("valid")
    assert hub_hours(hub, shown) == station.hours(shown)["value"].tolist()
