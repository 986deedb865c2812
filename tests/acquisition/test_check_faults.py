"""Ways in which check gas could pass for air, air for check gas, or nothing count at all."""

import asyncio

import pytest

from aqdaq.flags import NOT_COUNTED
from aqdaq.timebase import MINUTE
from aqdaq_drivers import Sample, Value
from tests.support.stations import NOX, OZONE, VALVES, checks
from tests.support.virtual import DirectDriver, VirtualStation, in_virtual_time, sleep

SHARED = OZONE + VALVES + checks("ozone", source="valves", every="1h")


async def counted(station, channel="o3"):
    readings = await station.readings(channel)
    return readings["value"][readings["flags"] & NOT_COUNTED == 0]


@in_virtual_time
async def test_a_gas_source_that_is_switched_off_costs_no_reading_and_the_schedule_waits_for_it(tmp_path):
    station = VirtualStation(tmp_path, SHARED, wake="10s")
    station["valves"].faults.silent = True
    async with station.running() as daemon:
        await sleep("5s")
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("2h")
        assert len(await counted(station)) == 721
        assert not daemon.status()["instruments"]["valves"]["online"]
        station["valves"].faults.silent = False
        await sleep("36m")
        assert [(check.verdict, check.reason) for check in await station.checks("o3")] == [
            ("aborted", "valves does not answer: no answer"),
            ("pass", ""),
        ]


@in_virtual_time
async def test_an_operator_can_vouch_for_the_air_when_the_source_dies_in_mid_check(tmp_path):
    station = VirtualStation(tmp_path, SHARED, wake="10s")
    async with station.running() as daemon:
        run = daemon.live.sequencer.start("ozone", "ada")
        await sleep("20m")
        station["valves"].faults.silent = True
        await sleep("30m")
        before = len(await counted(station))
        station["valves"].select("sample")
        daemon.live.sequencer.confirm("ozone", "bob")
        await sleep("7m")
        assert (run.phase, before <= 1, len(await counted(station)) > 10) == ("done", True, True)
        assert "bob" in [event.who for event in await station.events("check")]


@in_virtual_time
async def test_air_is_not_taken_for_zero_gas_when_the_analyzer_drops_back_to_sample(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("2m")
        station["ozone"].select("sample")
        await sleep("34m")
        (check,) = await station.checks("o3")
    assert (check.verdict, check.zero) == ("fail", None)


@in_virtual_time
async def test_a_scheduled_check_waits_for_a_fault_to_clear(tmp_path):
    station = VirtualStation(tmp_path, OZONE + checks("ozone", every="1h"), wake="10s")
    async with station.running():
        station.drivers["ozone"].faults = ("converter temperature",)
        await sleep("100m")
        station.drivers["ozone"].faults = ()
        await sleep("36m")
        assert [check.verdict for check in await station.checks("o3")] == ["pass"]


@in_virtual_time
async def test_an_analyzer_that_joins_a_gas_line_in_mid_check_is_flagged_too(tmp_path):
    both = SHARED + NOX + checks("nox", source="valves")
    station = VirtualStation(tmp_path, both, wake="10s")
    station.rewrite(SHARED)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("20m")
        station.rewrite(both)
        await daemon.reload()
        await sleep("20m")
        assert (await station.readings("no"))["value"].max() > 390
        assert (await counted(station, "no")).max() < 300


@pytest.mark.parametrize("off", [-20 * MINUTE, -4 * MINUTE, 4 * MINUTE])
@in_virtual_time
async def test_check_gas_is_flagged_on_a_stream_whose_own_clock_is_off(tmp_path, monkeypatch, off):
    async def stream(self, names):
        while True:
            await asyncio.sleep(10)
            value = {"zero": 0, "span": 400, "sample": 30}[self.analyzer.valve]
            yield Sample({"o3": Value(value)}, time=station.clock.now() + off)

    monkeypatch.setattr(DirectDriver, "streams", True)
    monkeypatch.setattr(DirectDriver, "stream", stream)
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        await sleep("605s")
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("70m")
        assert [check.verdict for check in await station.checks("o3")] == ["pass"]
        assert set(await counted(station)) == {30}
