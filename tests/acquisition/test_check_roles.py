"""Monitor checks, zero-only checks and the QC verdict in the running daemon."""

import pytest

from aqdaq.errors import InputError
from aqdaq_simulators import Behaviour
from tests.support.stations import NOX, OZONE, VALVES, bare, checks, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

OFF = Behaviour(offset=2.0, gain=1.03, noise=0.0, lag=20_000)
MONITORED = OZONE + 'monitor_span = { value = 300, id = "lamp" }\n'


@in_virtual_time
async def test_a_zero_only_check_lets_in_no_span_gas(tmp_path):
    station = VirtualStation(tmp_path, OZONE, behaviour=OFF)
    async with station.running() as daemon:
        run = daemon.live.sequencer.start("ozone", "ada", "zero-only")
        await sleep("21m")
        (check,) = await station.checks("o3")
        assert (await station.readings("o3"))["value"].max() < 200
        assert "check passed. Zero 2.0 ppb." in [event.text for event in await station.events("check")]
    assert (run.phase, station["ozone"].valve) == ("done", "sample")
    assert (check.zero, check.span) == (pytest.approx(2), None)
    assert (check.zero_only, check.verdict, check.usable) == (True, "pass", True)


@in_virtual_time
async def test_a_check_that_is_aborted_after_its_zero_is_not_zero_only(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("20m")
        daemon.live.sequencer.abort("ozone", "aborted by ada")
        await sleep("1m")
        (check,) = await station.checks("o3")
    assert (check.span, check.zero_only, check.usable) == (None, False, False)


@in_virtual_time
async def test_the_schedule_spans_every_third_check_across_a_restart_and_repeats_a_failed_span(tmp_path):
    body = storage(commit_every="24h") + bare(OZONE).replace('"10s"', '"1m"')
    station = VirtualStation(tmp_path, body + checks("ozone", every="1h", span_every="3h"), wake="1m")
    async with station.running():
        await sleep("170m")
    async with station.running():
        await sleep("3h")
        station["ozone"].faults.empty_cylinder = True
        await sleep("2h")
        station["ozone"].faults.empty_cylinder = False
        await sleep("3h")
        found = ["zero" if check.zero_only else check.verdict for check in await station.checks("o3")]
    assert found[:10] == ["pass", "zero", "zero", "pass", "zero", "zero", "fail", "pass", "zero", "zero"]


@in_virtual_time
async def test_one_analyzer_has_an_internal_source_and_a_cylinder_connected_by_hand(tmp_path):
    body = MONITORED + checks("ozone", role="monitor", calibration_source="manual")
    station = VirtualStation(tmp_path, body, behaviour=OFF)
    async with station.running() as daemon:
        sequencer = daemon.live.sequencer
        sequencer.start("ozone", "ada")
        await sleep("36m")
        run = sequencer.start("ozone", "ada", role="calibration")
        for gas in ("zero", "span", "sample"):
            await sleep("1201s")
            assert gas in run.prompt
            station["ozone"].supply(gas)
            sequencer.confirm("ozone")
        await sleep("6m")
        monitor, calibration = await station.checks("o3")
    assert (monitor.role, monitor.span_gas.id, monitor.verdict, monitor.usable) == ("monitor", "lamp", "pass", False)
    assert (calibration.role, calibration.verdict, calibration.usable) == ("calibration", "pass", True)
    assert (monitor.span, calibration.span) == pytest.approx((2 + 1.03 * 300, 2 + 1.03 * 400))


@in_virtual_time
async def test_certified_levels_come_from_the_calibration_source(tmp_path):
    settings = checks("ozone", role="monitor", calibration_source="valves", qc="low", multipoint=["low"])
    station = VirtualStation(tmp_path, MONITORED + "levels = { low = 40 }\n" + VALVES + settings, behaviour=OFF)
    async with station.running() as daemon:
        sequencer = daemon.live.sequencer
        with pytest.raises(InputError, match="Run it as a calibration"):
            sequencer.start("ozone", "ada", "multipoint", "monitor")
        assert sequencer.start("ozone", "ada").gases == ["zero", "span"]
        await sleep("36m")
        run = sequencer.start("ozone", "ada", role="calibration")
        await sleep("51m")
        _, check = await station.checks("o3")
    assert (run.source, run.gases) == ("valves", ["zero", "low", "span"])
    assert (check.span, check.qc.response) == pytest.approx((414, 43.2))


@in_virtual_time
async def test_a_channel_that_the_monitor_gas_lacks_gets_a_zero_only_check(tmp_path):
    body = NOX.replace('gas = "NOx"', 'gas = "NOx"\nmonitor_span = { value = 300 }')
    station = VirtualStation(tmp_path, body + checks("nox", role="monitor", calibration_source="manual"))
    async with station.running() as daemon:
        daemon.live.sequencer.start("nox", "ada")
        await sleep("36m")
        (no,) = await station.checks("no")
        (nox,) = await station.checks("nox")
    assert (no.zero_only, no.span, no.verdict) == (True, None, "pass")
    assert (nox.zero_only, nox.verdict) == (False, "pass")


@in_virtual_time
async def test_with_the_record_of_checks_damaged_both_sources_are_sent_to_sample(tmp_path):
    body = MONITORED + VALVES + checks("ozone", role="monitor", calibration_source="valves")
    station = VirtualStation(tmp_path, body)
    station["valves"].select("span")
    station["ozone"].select("zero")
    (tmp_path / "state.json").write_text("{")
    async with station.running():
        await sleep("1m")
    assert (station["valves"].valve, station["ozone"].valve) == ("sample", "sample")


@in_virtual_time
async def test_a_qc_level_that_reads_wrong_fails_the_check(tmp_path):
    body = OZONE + "levels = { low = 45 }\n" + VALVES + checks("ozone", source="valves", qc="low")
    station = VirtualStation(tmp_path, body, behaviour=Behaviour(noise=0.0))
    station.rewrite(body.replace("low = 45", "low = 60"))
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("51m")
        (check,) = await station.checks("o3")
    assert check.verdict == "fail"
    assert check.reason.startswith("The QC point at 60 ppb reads 15 ppb low")


@in_virtual_time
async def test_a_qc_level_with_too_few_readings_is_not_passed_in_silence(tmp_path):
    body = OZONE + "levels = { low = 40 }\n" + VALVES + checks("ozone", source="valves", qc="low")
    station = VirtualStation(tmp_path, body)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("26m")
        station["ozone"].faults.silent = True
        await sleep("3m")
        station["ozone"].faults.silent = False
        await sleep("22m")
        (check,) = await station.checks("o3")
    assert (check.verdict, check.usable, check.qc) == ("warn", True, None)
    assert check.reason.startswith("The QC point was not judged: the low window has")
