import numpy as np
import pytest

from aqdaq.flags import flag_words
from aqdaq.timebase import SECOND
from aqdaq_drivers import Sample, Value
from tests.support.stations import NOX, OZONE, checks
from tests.support.virtual import VirtualStation, in_virtual_time, sleep


def words(readings):
    return [" ".join(flag_words(flags)) for flags in readings["flags"]]


@in_virtual_time
async def test_each_instrument_is_asked_at_once_and_then_on_its_own_clock_aligned_cadence(tmp_path, database_url):
    body = OZONE + NOX.replace('"10s"', '"15s"')
    station = VirtualStation(tmp_path, body, start="2026-01-05T10:00:03.700+01:00", url=database_url)
    start = station.clock.now() - 3700
    async with station.running():
        await sleep("45s")
        assert ((await station.readings("o3"))["time"] - start).tolist() == [3700, 10_000, 20_000, 30_000, 40_000]
        assert ((await station.readings("no"))["time"] - start).tolist() == [3700, 15_000, 30_000, 45_000]


@in_virtual_time
async def test_a_poll_that_falls_due_during_a_slow_one_is_skipped_and_counted(tmp_path):
    station = VirtualStation(tmp_path, OZONE, start="2026-01-05T09:59:59+01:00")
    async with station.running() as daemon:
        station.drivers["ozone"].takes = 25
        await sleep("90s")
        assert np.diff((await station.readings("o3"))["time"]).tolist() == [30 * SECOND] * 2
        assert daemon.status()["instruments"]["ozone"]["skipped"] == 6


@in_virtual_time
async def test_an_analyzer_that_is_absent_at_start_costs_the_others_nothing_and_gets_two_lines(tmp_path):
    station = VirtualStation(tmp_path, OZONE + NOX)
    station["ozone"].faults.silent = True
    async with station.running() as daemon:
        await sleep("595s")
        assert {name: each["online"] for name, each in daemon.status()["instruments"].items()} == {
            "ozone": False,
            "nox": True,
        }
        assert (len(await station.readings("o3")), len(await station.readings("no"))) == (0, 60)
        station["ozone"].faults.silent = False
        await sleep("10s")
        assert [event.text for event in await station.events("instrument") if event.subject == "ozone"] == [
            "offline: no answer",
            "online",
        ]


@in_virtual_time
async def test_an_instrument_that_keeps_coming_and_going_does_not_flood_the_logbook(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        for _ in range(40):
            station["ozone"].faults.silent = not station["ozone"].faults.silent
            await sleep("40s")
        lines = await station.events("instrument")
    assert len(lines) == 12
    assert "keeps changing" in lines[-1].text


@in_virtual_time
async def test_a_missing_value_is_invalid_with_its_reason_and_spares_the_other_channels(tmp_path):
    station = VirtualStation(tmp_path, NOX)
    station["nox"].faults.no_data = "no"
    async with station.running():
        await sleep("5s")
        no, nox = await station.readings("no"), await station.readings("nox")
    assert (words(no), words(nox)) == (["invalid no-data"], [""])
    assert np.isnan(no["value"][0])


@pytest.mark.parametrize(
    ("sent", "stored", "flags"),
    [
        (Value(0.042, "ppm"), 42, ""),
        (Value(199.53, "ug/m3"), 100, ""),
        (Value(42, "mV"), np.nan, "invalid bad-unit"),
        (Value(3.4e38), np.nan, "invalid no-data"),
    ],
)
@in_virtual_time
async def test_a_value_is_put_into_the_channels_unit_or_refused(tmp_path, sent, stored, flags):
    async def read(names):
        return Sample({"o3": sent})

    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        station.drivers["ozone"].read = read
        await sleep("25s")
        readings = (await station.readings("o3"))[-2:]
    assert readings["value"] == pytest.approx([stored] * 2, rel=1e-4, nan_ok=True)
    assert words(readings) == [flags] * 2


@in_virtual_time
async def test_a_fault_spoils_readings_and_a_warning_only_flags_them(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("5s")
        for faults, warnings in ((("flow",), ()), ((), ("lamp",)), ((), ())):
            station.drivers["ozone"].faults, station.drivers["ozone"].warnings = faults, warnings
            await sleep("10s")
        assert words(await station.readings("o3")) == ["", "invalid fault", "warning", ""]


@in_virtual_time
async def test_a_check_that_the_analyzer_runs_by_itself_flags_its_readings_and_the_recovery(tmp_path):
    station = VirtualStation(tmp_path, OZONE + checks("ozone", recover="15s"))
    async with station.running():
        await sleep("5s")
        for level, lasts in (("zero", "10s"), ("span", "10s"), ("sample", "30s")):
            station["ozone"].select(level)
            await sleep(lasts)
        assert words(await station.readings("o3")) == ["", "zero", "span", "recovery", "recovery", ""]


@in_virtual_time
async def test_maintenance_marks_readings_and_outlasts_a_restart(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        await sleep("5s")
        await daemon.live.set_maintenance("ozone", True, "new filter", "ada")
        await sleep("14s")
    async with station.running() as daemon:
        await sleep("5s")
        assert daemon.status()["instruments"]["ozone"]["mode"] == "maintenance"
        await daemon.live.set_maintenance("ozone", False, "", "ada")
        await sleep("10s")
        assert words(await station.readings("o3")) == ["", "maintenance", "maintenance", ""]
        assert [(event.text, event.who) for event in await station.events("maintenance")] == [
            ("maintenance on: new filter", "ada"),
            ("maintenance off", "ada"),
        ]


@in_virtual_time
async def test_diagnostics_are_logged_more_slowly_with_no_channel_written_for_them(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        await sleep("10m")
        name = next(iter(daemon.station.diagnostics))
        assert name.startswith("ozone.")
        assert set(np.diff((await station.readings(name))["time"][1:])) == {60 * SECOND}
        assert await station.read(lambda reader: reader.names()) == ["o3"]


@in_virtual_time
async def test_a_bug_in_a_driver_is_a_failed_poll_with_one_traceback(tmp_path, caplog):
    async def read(names):
        raise KeyError(names)

    station = VirtualStation(tmp_path, OZONE + NOX)
    async with station.running() as daemon:
        station.drivers["ozone"].read = read
        await sleep("95s")
        assert "KeyError" in daemon.status()["instruments"]["ozone"]["error"]
        assert len(await station.readings("no")) == 10
    assert sum(bool(record.exc_info) for record in caplog.records) == 1


@pytest.mark.parametrize(("poll", "frames"), [("10s", 20), ("1s", 45)])
@in_virtual_time
async def test_a_large_station_keeps_fewer_recent_frames_but_those_of_three_alarm_scans(
    tmp_path, monkeypatch, poll, frames
):
    monkeypatch.setattr("aqdaq.acquisition.polling.instrument.RECENT_READINGS", 20)
    async with VirtualStation(tmp_path, OZONE.replace("10s", poll)).running() as daemon:
        await sleep("4m")
        assert len(daemon.live.instruments["ozone"].recent) == frames
