"""The running daemon and the equipment records: checks, live values and alarms."""

from datetime import date

import pytest

from aqdaq.acquisition.status import describe_run
from aqdaq.cli.check_output import print_results
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.processing.edits import AddCylinder, AmendCylinder, ChangeCylinder, SetConverter
from aqdaq.processing.edits.base import apply_edit
from aqdaq.processing.settings_history import open_store
from aqdaq.store.locks import writer_lock
from aqdaq.timebase import DAY
from aqdaq.web.views.equipment import equipment_in_place, titration_offers
from aqdaq_simulators import Behaviour
from tests.support.stations import NOX, OZONE, VALVES, checks
from tests.support.virtual import VirtualStation, in_virtual_time, sleep
from tests.support.watched import WatchedStation

IDEAL = Behaviour(offset=0.0, gain=1.0, noise=0.0)
QUICK = {"settle": "2m", "average": "1m", "recover": "1m"}


def new_cylinder(cylinder, value=400, **fields):
    return ChangeCylinder(id=cylinder, values={"O3": value}, u="1%", instrument="ozone", **fields)


def wrongly_labelled(folder):
    """The simulator delivers 400 ppb, and the station file says 300."""
    station = VirtualStation(folder, OZONE + checks("ozone", **QUICK), behaviour=IDEAL)
    station.rewrite(OZONE.replace("value = 400", "value = 300") + checks("ozone", **QUICK))
    return station


async def run_check(daemon):
    run = daemon.live.sequencer.start("ozone", "ada")
    await sleep("8m")
    return run.records[0]


@in_virtual_time
async def test_a_check_uses_the_connected_cylinder_even_after_a_start_without_the_database(tmp_path):
    station = wrongly_labelled(tmp_path)
    async with station.running() as daemon:
        await daemon.apply(new_cylinder("B"), "ada")
        first = await run_check(daemon)
    with writer_lock(load_station(station.path)) as lock:
        assert lock.try_acquire()
        async with station.running() as daemon:
            second = await run_check(daemon)
            assert daemon.writer.failure
    async with station.running():
        stored = await station.checks("o3")
    assert [(check.span_gas.id, check.verdict) for check in (first, second, *stored)] == [("B", "pass")] * 4


@in_virtual_time
async def test_a_check_by_an_outdated_copy_of_the_records_is_judged_again_when_it_is_stored(tmp_path):
    station = wrongly_labelled(tmp_path)
    settings = load_station(station.path)
    store = open_store(settings, station.clock.now())
    apply_edit(new_cylinder("B"), store, settings, station.clock.now(), "ada")
    store.close()
    with writer_lock(settings) as lock:
        assert lock.try_acquire()
        async with station.running() as daemon:
            assert (await run_check(daemon)).verdict == "fail"
    async with station.running() as daemon:
        assert daemon.live.sequencer.plan("ozone", "ada").records[0].span_gas.id == "B"
        assert [(check.span_gas.id, check.verdict) for check in await station.checks("o3")] == [("B", "pass")]


@in_virtual_time
async def test_a_cylinder_makes_a_channel_with_no_span_checkable_and_a_portable_one_needs_its_gas(tmp_path):
    station = VirtualStation(tmp_path, OZONE + checks("ozone", **QUICK), behaviour=IDEAL)
    station.rewrite(OZONE.split("span =")[0] + checks("ozone", **QUICK))
    async with station.running() as daemon:
        await daemon.apply(new_cylinder("B"), "ada")
        assert (await run_check(daemon)).verdict == "pass"

        await daemon.apply(AddCylinder(id="portable", values={"O3": 0.25}, unit="ppm", u="1%"), "ada")
        await daemon.apply(AddCylinder(id="nitric", values={"NO": 400}, unit="ppb", u="1%"), "ada")
        (blank,) = daemon.live.sequencer.plan("ozone", "ada", cylinder="portable").records
        assert (blank.span_gas.id, blank.span_gas.value) == ("portable", 250)
        with pytest.raises(InputError, match="has no O3"):
            daemon.live.sequencer.plan("ozone", "ada", cylinder="nitric")


@in_virtual_time
async def test_a_titration_is_offered_until_it_is_accepted_and_live_no2_follows(tmp_path, capsys):
    behaviour = Behaviour(offset=0.0, gain=1.0, noise=0.0, converter_efficiency=0.9)
    body = NOX + VALVES + checks("nox", source="valves", titration="ozone", **QUICK)
    station = VirtualStation(tmp_path, body, behaviour=behaviour)

    async def offers():
        (place,) = await station.read(lambda reader: equipment_in_place(reader, station.clock.now()))
        return place.titration, titration_offers(daemon.live.sequencer.runs, daemon.live.equipped_station).get("nox")

    async with station.running() as daemon:
        run = daemon.live.sequencer.start("nox", "ada", "titration")
        await sleep("12m")
        stored, live = await offers()
        assert stored == live
        assert live.efficiency == pytest.approx(0.9, abs=0.002)
        print_results("nox", describe_run(run, daemon.station)["results"])
        assert f"aqdaq converter nox --efficiency {live.efficiency:.4f} --at {live.time}" in capsys.readouterr().out

        await daemon.apply(SetConverter(instrument="nox", efficiency=live.efficiency, time=run.records[0].time), "ada")
        assert await offers() == (None, None)
        no, nox, no2 = (channel["value"] for channel in daemon.status()["channels"].values())
        assert no2 == pytest.approx((nox - no) / live.efficiency)


@in_virtual_time
async def test_only_the_cylinders_that_are_at_the_station_raise_alarms(tmp_path):
    station = WatchedStation(tmp_path, start="2026-01-05T10:00+01:00")

    async def alarms_after(edit):
        await daemon.apply(edit, "ada")
        await sleep("7m")
        return station.alarms

    async with station.running() as daemon:
        assert await alarms_after(new_cylinder("A", expires=date(2026, 1, 4))) == ["cylinder-expired A"]
        recertified = AmendCylinder(id="A", expires=date(2026, 1, 31), reason="extended")
        assert await alarms_after(recertified) == ["cylinder-expiring A"]
        assert await alarms_after(new_cylinder("B", expires=date(2027, 1, 1))) == []
        spare = AddCylinder(id="spare", values={"O3": 400}, u="1%", expires=date(2025, 1, 1))
        assert await alarms_after(spare) == ["cylinder-expired spare"]
    station.clock.step(31 * DAY)
    async with station.running():
        await sleep("7m")
        assert [alarm for alarm in station.alarms if alarm.startswith("cylinder")] == []
