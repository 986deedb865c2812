"""The guided routines, also when they are cut off at each step."""

import shutil
from unittest.mock import patch

import pytest

from aqdaq.errors import AqdaqError, BusyError, InputError
from aqdaq.flags import NOT_COUNTED
from aqdaq.processing.edits import AddCylinder
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq_simulators import Behaviour
from tests.support.stations import NOX, OZONE, VALVES, bare, checks, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

#: It reads 2 on zero gas, and 2 + 1.04 × 400 = 418 on span gas.
DRIFTED = Behaviour(offset=2.0, gain=1.04, noise=0.0, lag=1000)
TIMES = {"settle": "1m", "average": "1m", "recover": "1m"}
#: Two gases and the recovery, with time to spare.
A_CHECK = "6m"
SELDOM = storage(commit_every="1h")


def nox_station(folder, body=None):
    return VirtualStation(folder, SELDOM + (body or bare(NOX)) + checks("nox", **TIMES), behaviour=DRIFTED, wake="10m")


async def act(station, action, then="1m", instrument="nox"):
    visit = await station.daemon.live.visits.act(instrument, action, "ada")
    await sleep(then)
    return visit


async def start(station, instrument="nox", **options):
    await sleep("1m")
    return await station.daemon.live.visits.start(instrument, "recalibration", "ada", **options)


def mode(station, instrument="nox"):
    return station.daemon.status()["instruments"][instrument]["mode"]


async def adjustments(station, channel="no"):
    return await station.read(lambda reader: reader.adjustments(channel))


async def air_times(station, start, end, channel="no"):
    """The times of the readings in a range that are valid."""
    readings = await station.readings(channel)
    in_range = readings[(readings["time"] > start) & (readings["time"] < end)]
    assert len(in_range)
    return in_range["time"][in_range["flags"] & int(NOT_COUNTED) == 0].tolist()


@pytest.mark.parametrize("body", [bare(NOX), NOX], ids=["coefficients unread", "coefficients read"])
@in_virtual_time
async def test_a_recalibration_puts_one_adjustment_between_its_checks_and_reads_well_in_the_logbook(tmp_path, body):
    station = nox_station(tmp_path, body)
    async with station.running() as daemon:
        visit = await start(station, reason="span drift")
        await sleep(A_CHECK)
        assert (visit.step, mode(station)) == ("ready", "sample")
        work_began = station.clock.now()
        await act(station, "work")
        assert "span gas (cylinder-7: NO 400 ppb, NOx 400 ppb)" in daemon.live.visits.prompt(visit)
        for gas in ("zero", "span"):
            await act(station, gas)
            assert station["nox"].valve == gas
        station["nox"].recalibrate()
        await sleep("2m")
        await act(station, "check", then=A_CHECK)
        assert (visit.step, mode(station), station["nox"].valve) == ("done", "sample", "sample")
        assert await air_times(station, work_began, visit.since) == []
        for channel in ("no", "nox"):
            as_found, as_left = await station.checks(channel)
            (adjusted,) = await adjustments(station, channel)
            assert as_found.time < adjusted < as_left.started
            assert (as_found.span, as_left.span) == pytest.approx((418, 400))
            assert (as_found.usable, as_left.usable) == (True, True)
        events = await station.events()
    own_events = [event for event in events if event.who == "ada" and event.subject == "nox"]
    assert [event.text for event in own_events if event.kind != "annotation"] == [
        "recalibration started: span drift",
        "as-found check started",
        "as-found check passed. Zero 2.0 ppb; span 418.0 ppb, expected 400 (cylinder-7).",
        "maintenance on: recalibration of nox",
        "zero gas (NO 0 ppb, NOx 0 ppb) let in",
        "span gas (cylinder-7: NO 400 ppb, NOx 400 ppb) let in",
        "as-left check started",
        "as-left check passed. Zero 0.0 ppb; span 400.0 ppb, expected 400 (cylinder-7).",
        "recalibration is finished."
        " NO as found: zero 2.0 ppb; span 418.0 ppb, expected 400 (cylinder-7)."
        " NO as left: zero 0.0 ppb; span 400.0 ppb, expected 400 (cylinder-7)."
        " NOx as found: zero 2.0 ppb; span 418.0 ppb, expected 400 (cylinder-7)."
        " NOx as left: zero 0.0 ppb; span 400.0 ppb, expected 400 (cylinder-7).",
    ]


async def cut_the_power(station, folder):
    """Keep the state directory as it is on the disk at this instant. Returns what puts it back."""
    await station.daemon.spool.flush()
    shutil.copytree(station.folder, folder)
    valve = station["nox"].valve

    def restore():
        shutil.rmtree(station.folder)
        shutil.copytree(folder, station.folder)
        station["nox"].obey(valve)

    return restore


#: What the technician does, how long before the end, and the step at which the routine is found afterwards.
MOMENTS = {
    "as-found span": ([], "150s", "ready"),
    "as-found recovery": ([], "270s", "ready"),
    "ready": ([], A_CHECK, "ready"),
    "the instant work begins": (["work"], "0s", "adjust"),
    "span gas held": (["work", "span"], "1m", "adjust"),
    "the instant the as-left check begins": (["work", "check"], "0s", None),
    "as-left span": (["work", "check"], "150s", "not-passed"),
    "returning": (["work", "span", "stop"], "10s", "done"),
}
ENDINGS = [(moment, "power cut") for moment in MOMENTS] + [
    (moment, "restart") for moment in MOMENTS if "span" in moment
]


@pytest.mark.parametrize(("moment", "ending"), ENDINGS)
@in_virtual_time
async def test_cut_off_at_any_step_it_logs_no_work_as_air_keeps_its_adjustment_and_can_be_finished(
    tmp_path, moment, ending
):
    actions, last_wait, found_at = MOMENTS[moment]
    (tmp_path / "station").mkdir()
    station = nox_station(tmp_path / "station")
    async with station.running():
        await start(station)
        for action in actions:
            await sleep(A_CHECK)
            await act(station, action, then="0s")
        await sleep(last_wait)
        restore = await cut_the_power(station, tmp_path / "disk")
    if ending == "power cut":
        restore()
    await sleep("5m")

    async with station.running() as daemon:
        restarted = station.clock.now()
        await sleep("3m")
        visit = daemon.live.visits.find("nox")
        assert visit.step in ([found_at] if found_at else ["adjust", "not-passed"])
        assert station["nox"].valve == "sample"
        assert len(await adjustments(station)) == min(len(actions), 1)
        if visit.step == "adjust":
            assert await air_times(station, restarted, station.clock.now()) == []
        else:
            assert mode(station) == "sample"
        if visit.step == "ready":
            await act(station, "work")
        if visit.step != "done":
            station["nox"].recalibrate()
            await act(station, "check", then=A_CHECK)
            assert visit.outcome.startswith("is finished.")
        assert (visit.step, mode(station), len(await adjustments(station))) == ("done", "sample", 1)


@in_virtual_time
async def test_left_on_span_gas_it_returns_the_valve_raises_an_alarm_and_waits_in_maintenance(tmp_path):
    station = nox_station(tmp_path)
    async with station.running() as daemon:
        visit = await start(station, as_found=False)
        await act(station, "span", then="32m")
        assert station["nox"].valve == "sample"
        # At the front panel.
        station["nox"].obey("span")
        await sleep("4h")
        assert (station["nox"].valve, mode(station)) == ("sample", "maintenance")
        (alarm,) = [alarm for alarm in daemon.alarms.active() if alarm.kind == "visit-unfinished"]
        assert alarm.text.startswith("The recalibration that ada started is unfinished.")

        station["nox"].obey("zero")
        await act(station, "stop", then="20m")
        assert (station["nox"].valve, mode(station)) == ("sample", "sample")
        assert "New hours are uncorrected until a check passes." in visit.outcome
        assert "visit-unfinished" not in [alarm.kind for alarm in daemon.alarms.active()]


@in_virtual_time
async def test_an_analyzer_that_does_not_answer_stays_in_maintenance_and_a_poor_result_can_be_adjusted_again(tmp_path):
    station = nox_station(tmp_path)
    async with station.running():
        visit = await start(station, as_found=False)
        station["nox"].faults.silent = True
        await sleep("1m")
        await act(station, "zero")
        assert visit.problem.startswith("The zero gas could not be let in: nox does not answer")
        await act(station, "check")
        assert (visit.step, mode(station)) == ("adjust", "maintenance")
        assert "nox does not answer" in visit.problem

        station["nox"].faults.silent = False
        await sleep("1m")
        with patch.object(station["nox"], "read", lambda: {"no": 50.0, "nox": 50.0}):
            await act(station, "check", then=A_CHECK)
        assert (visit.step, mode(station)) == ("not-passed", "sample")
        await act(station, "work")
        await act(station, "check", then=A_CHECK)
        assert (visit.step, len(await adjustments(station))) == ("done", 2)


@in_virtual_time
async def test_the_adjustment_waits_for_the_database_across_a_restart(tmp_path):
    station = nox_station(tmp_path)
    async with station.running() as daemon:
        with patch.object(daemon.writer, "apply", side_effect=DatabaseUnavailableError("it is away")):
            visit = await start(station, as_found=False)
            await act(station, "check", then=A_CHECK)
            assert (visit.step, await adjustments(station)) == ("done", [])
    async with station.running():
        await sleep("1m")
        (annotation,) = await station.read(lambda reader: reader.annotations("nox"))
    assert (annotation.kind, annotation.start, annotation.who) == ("adjusted", visit.started, "ada")


@in_virtual_time
async def test_analyzers_on_the_same_gas_line_are_in_maintenance_too_and_one_that_was_stays_so(tmp_path):
    lines = checks("nox", source="valves", **TIMES) + checks("ozone", source="valves", **TIMES)
    station = VirtualStation(tmp_path, SELDOM + bare(NOX + OZONE) + VALVES + lines, behaviour=DRIFTED, wake="10m")
    async with station.running() as daemon:
        await daemon.live.set_maintenance("nox", True, "filter", "bob")
        visit = await start(station, as_found=False)
        assert mode(station, "ozone") == "maintenance"
        with pytest.raises(BusyError, match=r"recalibration of nox that ada started at .* is unfinished"):
            await start(station, "ozone")
        with pytest.raises(AqdaqError, match="not possible at this step"):
            await daemon.live.visits.act("nox", "check", "bob", step="ready")
        await act(station, "check", then=A_CHECK)
        assert (mode(station), mode(station, "ozone")) == ("maintenance", "sample")
        assert visit.outcome.endswith("Maintenance was switched on separately, and is still on.")


@in_virtual_time
async def test_a_scheduled_check_waits_for_the_technician_but_not_for_ever(tmp_path):
    body = SELDOM + bare(NOX) + checks("nox", every="1h", **TIMES)
    station = VirtualStation(tmp_path, body, behaviour=DRIFTED, wake="10m")
    async with station.running():
        await start(station)
        await sleep("4h")
        assert [check.who for check in await station.checks("no")] == ["ada"]
        await sleep("30m")
        assert [check.who for check in await station.checks("no")] == ["ada", "schedule"]


@in_virtual_time
async def test_stopped_before_any_work_it_records_no_adjustment(tmp_path):
    station = nox_station(tmp_path)
    async with station.running():
        visit = await start(station)
        await sleep("150s")
        await act(station, "stop", then="2m")
        assert (visit.outcome, station["nox"].valve) == ("ended with nothing changed.", "sample")
        assert await adjustments(station) == []


@in_virtual_time
async def test_work_after_a_check_in_the_middle_is_another_adjustment(tmp_path):
    station = nox_station(tmp_path)
    async with station.running() as daemon:
        await start(station, as_found=False)
        daemon.live.sequencer.start("nox", "ada")
        await sleep(A_CHECK)
        await act(station, "check", then=A_CHECK)
        middle, as_left = await station.checks("no")
        first, second = await adjustments(station)
    assert first < middle.time < second < as_left.time


@in_virtual_time
async def test_a_routine_ends_when_its_instrument_is_renamed_and_the_maintenance_follows(tmp_path):
    station = nox_station(tmp_path)
    async with station.running() as daemon:
        visit = await start(station, as_found=False)
        await sleep("1m")
        station.analyzers["box"] = station["nox"]
        renamed = bare(NOX).replace("instruments.nox", "instruments.box")
        station.rewrite(SELDOM + renamed.replace('instrument = "nox"', 'instrument = "box"'))
        await daemon.reload()
        assert (visit.step, mode(station, "box")) == ("done", "maintenance")


@in_virtual_time
async def test_a_portable_cylinder_is_connected_by_hand_and_named_with_its_values(tmp_path):
    station = nox_station(tmp_path)
    async with station.running() as daemon:
        sequencer = daemon.live.sequencer
        with pytest.raises(InputError, match="P-9"):
            sequencer.plan("nox", "ada", cylinder="P-9")
        certificate = AddCylinder(id="P-9", values={"NO": 0.4, "NOx": 0.402}, unit="ppm", u="1%")
        await daemon.apply(certificate, "ada")
        run = sequencer.launch(sequencer.plan("nox", "ada", cylinder="P-9"))
        prompts = []
        for gas in ("zero", "span", "sample"):
            await sleep("3m")
            prompts.append(run.prompt)
            station["nox"].obey(gas)
            sequencer.confirm("nox")
        await sleep("2m")
        (check,) = await station.checks("nox")
    assert prompts == [
        "Connect the zero gas (NO 0 ppb, NOx 0 ppb) to nox.",
        "Connect the span gas (P-9: NO 400 ppb, NOx 402 ppb) to nox.",
        "Connect the sample line to nox again.",
    ]
    assert (check.span_gas.id, check.span_gas.value, check.role) == ("P-9", pytest.approx(402), "calibration")
