import math
import shutil
from itertools import groupby

import pytest

from aqdaq.errors import AqdaqError, BusyError, InputError
from aqdaq.flags import flag_words
from aqdaq.timebase import HOUR, MINUTE, format_time
from aqdaq_simulators import Behaviour
from tests.support.stations import NOX, OZONE, VALVES, bare, checks, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

OFF = Behaviour(offset=2.0, gain=1.03, noise=0.0, lag=20_000)
SLOW = storage(commit_every="24h") + bare(OZONE).replace('"10s"', '"1m"')


async def phases(station, channel="o3"):
    """Each run of like flags, and how many readings it has."""
    flags = (await station.readings(channel))["flags"]
    return [(" ".join(flag_words(word)), len(list(run))) for word, run in groupby(flags)]


@in_virtual_time
async def test_a_check_finds_the_analyzers_line_flags_its_readings_and_returns_to_sample(tmp_path, database_url):
    station = VirtualStation(tmp_path, OZONE, behaviour=OFF, url=database_url)
    async with station.running() as daemon:
        await sleep("65s")
        started = station.clock.now()
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("36m")
        (check,) = await station.checks("o3")
        assert await phases(station) == [("", 7), ("zero", 90), ("span", 90), ("recovery", 30), ("", 6)]
    assert (check.zero, check.span) == pytest.approx((2, 2 + 1.03 * 400))
    assert (check.verdict, check.who) == ("pass", "ada")
    assert check.time == pytest.approx(started + 30 * MINUTE, abs=500)
    assert station["ozone"].valve == "sample"
    # A first-order lag reaches 90 % after ln(10) time constants.
    assert (check.response_up, check.response_down) == pytest.approx([20 * math.log(10)] * 2, abs=1.5)


@pytest.mark.parametrize(
    ("trouble", "verdict", "reason"),
    [
        ({"gain": 1.08}, "warn", "Span reads 8 % high"),
        ({"offset": -13.0}, "fail", "Zero reads 13 ppb low"),
        ({"lag": 400_000}, "fail", "had not settled"),
    ],
)
@in_virtual_time
async def test_the_verdict_says_what_is_wrong(tmp_path, trouble, verdict, reason):
    station = VirtualStation(tmp_path, OZONE, behaviour=Behaviour(noise=0.0, **trouble))
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("36m")
        (check,) = await station.checks("o3")
    assert check.verdict == verdict
    assert reason in check.reason


@in_virtual_time
async def test_an_empty_cylinder_fails(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    station["ozone"].faults.empty_cylinder = True
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("36m")
        (check,) = await station.checks("o3")
    assert (check.verdict, check.usable) == ("fail", False)


@in_virtual_time
async def test_a_window_that_lacks_a_quarter_of_its_readings_fails(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("665s")
        station["ozone"].faults.silent = True
        await sleep("80s")
        station["ozone"].faults.silent = False
        await sleep("30m")
        (check,) = await station.checks("o3")
    assert (check.verdict, check.reason[:37]) == ("fail", "the zero window has 22 of 30 readings")


@in_virtual_time
async def test_an_aborted_check_is_recorded_and_a_new_one_need_not_wait_for_its_recovery(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        sequencer = daemon.live.sequencer
        sequencer.start("ozone", "ada")
        await sleep("20m")
        assert station["ozone"].valve == "span"
        sequencer.abort("ozone", "aborted by ada")
        await sleep("1m")
        assert station["ozone"].valve == "sample"
        with pytest.raises(AqdaqError, match="nothing to abort"):
            sequencer.abort("ozone", "again")
        sequencer.start("ozone", "bob")
        await sleep("36m")
        assert [(check.verdict, check.who) for check in await station.checks("o3")] == [
            ("aborted", "ada"),
            ("pass", "bob"),
        ]
        assert [word for word, _ in await phases(station)][-4:] == ["zero", "span", "recovery", ""]


@in_virtual_time
async def test_of_two_operators_the_second_is_told_who_started_and_when_it_ends(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        with pytest.raises(
            BusyError, match=r"ada started a check of ozone at 2026-01-05T10:00.* ends at about 2026-01-05T10:35"
        ):
            daemon.live.sequencer.start("ozone", "bob")


@in_virtual_time
async def test_a_lost_command_to_return_is_repeated_and_nothing_counts_until_it_is_confirmed(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    station["ozone"].faults.lose_sample = 25
    async with station.running() as daemon:
        run = daemon.live.sequencer.start("ozone", "ada")
        await sleep("38m")
        assert "has not confirmed" in run.stuck
        assert (await phases(station))[-1][0] == "span"
        assert [check.verdict for check in await station.checks("o3")] == ["pass"]
        await sleep("10m")
        assert (run.stuck, station["ozone"].valve) == (None, "sample")
        assert [word for word, _ in await phases(station)][-2:] == ["recovery", ""]


@in_virtual_time
async def test_a_silent_analyzer_aborts_the_check(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    station["ozone"].faults.silent = True
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("1m")
        (check,) = await station.checks("o3")
    assert (check.verdict, check.reason) == ("aborted", "ozone does not answer: no answer")


@in_virtual_time
async def test_a_stop_returns_the_analyzer_and_the_next_start_flags_what_is_left_of_the_recovery(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("1205s")
    assert station["ozone"].valve == "sample"
    await sleep("234s")
    async with station.running():
        await sleep("2m")
        assert (await phases(station))[-2:] == [("recovery", 7), ("", 5)]
        assert [check.reason for check in await station.checks("o3")] == ["the daemon was stopped"]


@pytest.mark.parametrize(("uptime", "flagged"), [("95s", 21), ("285s", 2)])
def test_a_clock_that_starts_ahead_after_a_reboot_does_not_shorten_the_recovery(tmp_path, uptime, flagged):
    # Each of these has a loop of its own, whose clock starts at zero like that of a computer.
    @in_virtual_time
    async def stop_in_span():
        async with VirtualStation(tmp_path, OZONE).running() as daemon:
            daemon.live.sequencer.start("ozone", "ada")
            await sleep("1205s")

    @in_virtual_time
    async def boot_a_day_ahead():
        await sleep(uptime)
        station = VirtualStation(tmp_path, OZONE, start="2026-01-06T10:00+01:00")
        async with station.running():
            await sleep("355s")
            return await phases(station)

    stop_in_span()
    # The recovery takes 300 s, and there is a poll every 10 s.
    assert boot_a_day_ahead()[-2:] == [("recovery", flagged), ("", 36 - flagged)]


@in_virtual_time
async def test_after_a_power_cut_in_mid_span_the_analyzer_is_returned_and_the_check_aborted(tmp_path):
    (tmp_path / "before").mkdir()
    station = VirtualStation(tmp_path / "before", OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("1205s")
        # The disk as a power cut would leave it.
        shutil.copytree(tmp_path / "before", tmp_path / "after")
    station.path = tmp_path / "after" / "station.toml"
    station["ozone"].select("span")
    await sleep("1h")
    async with station.running():
        await sleep("6m")
        assert station["ozone"].valve == "sample"
        assert [word for word, _ in await phases(station) if word != "span recovery"][-3:] == ["span", "recovery", ""]
        assert [check.verdict for check in await station.checks("o3")] == ["aborted"]


@in_virtual_time
async def test_scheduled_checks_keep_their_rhythm_and_missed_ones_are_made_up_once_the_analyzer_is_warm(tmp_path):
    station = VirtualStation(tmp_path, SLOW + checks("ozone", every="25h"), wake="1m")
    start = station.clock.now()
    async with station.running():
        await sleep("30h")
    async with station.running():
        await sleep("30h")
    await sleep("70h")
    async with station.running():
        await sleep("22h")
        hours = [round((check.started - start) / HOUR, 1) for check in await station.checks("o3")]
    assert hours == [25, 50, 130.5, 150]


@in_virtual_time
async def test_a_check_at_a_time_of_day_waits_for_maintenance_to_end(tmp_path):
    station = VirtualStation(tmp_path, SLOW + checks("ozone", at="03:45"), wake="1m")
    async with station.running() as daemon:
        await sleep("24h")
        await daemon.live.set_maintenance("ozone", True, "", "ada")
        await sleep("20h")
        await daemon.live.set_maintenance("ozone", False, "", "ada")
        await sleep("24h")
        started = [
            format_time(check.started // (5 * MINUTE) * 5 * MINUTE, HOUR)[8:16] for check in await station.checks("o3")
        ]
    assert started == ["06T03:45", "07T06:00", "08T03:45"]


@in_virtual_time
async def test_one_gas_source_flags_every_analyzer_that_it_serves_and_they_take_turns(tmp_path):
    shared = {"source": "valves", "every": "2h"}
    station = VirtualStation(
        tmp_path, OZONE + NOX + VALVES + checks("ozone", **shared) + checks("nox", **shared), wake="10s"
    )
    async with station.running() as daemon:
        await sleep("125m")
        with pytest.raises(BusyError, match="schedule started a check of ozone"):
            daemon.live.sequencer.start("nox", "ada")
        await sleep("70m")
        for channel in ("o3", "no"):
            assert [word for word, _ in await phases(station, channel) if word] == ["zero", "span", "recovery"] * 2
            assert [check.verdict for check in await station.checks(channel)] == ["pass"]


@in_virtual_time
async def test_a_manual_check_asks_for_each_gas_and_for_the_sample_line(tmp_path):
    station = VirtualStation(tmp_path, OZONE + checks("ozone", source="manual"), behaviour=OFF)
    async with station.running() as daemon:
        run = daemon.live.sequencer.start("ozone", "ada")
        for gas in ("zero", "span", "sample"):
            await sleep("1201s")
            assert gas in run.prompt
            station["ozone"].supply(gas)
            daemon.live.sequencer.confirm("ozone")
        await sleep("6m")
        (check,) = await station.checks("o3")
        assert [word for word, _ in await phases(station)][-3:] == ["span", "recovery", ""]
    assert (check.zero, check.span) == pytest.approx((2, 414))


@pytest.mark.parametrize(
    ("kind", "levels"),
    [("zero-span", {"low": 40}), ("multipoint", {"zero": 0, "low": 40, "high": 200, "span": 400})],
)
@in_virtual_time
async def test_further_levels_are_recorded_with_their_references(tmp_path, kind, levels):
    body = OZONE + "levels = { low = 40, high = 200 }\n" + VALVES
    station = VirtualStation(
        tmp_path, body + checks("ozone", source="valves", qc="low", multipoint=["low", "high"]), behaviour=OFF
    )
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada", kind)
        await sleep("70m")
        (check,) = await station.checks("o3")
    assert {level.gas: level.reference for level in check.levels} == levels
    assert [level.mean for level in check.levels] == pytest.approx([2 + 1.03 * each for each in levels.values()])
    assert (check.verdict, len(check.levels[0].responses)) == ("pass", 30)


@in_virtual_time
async def test_a_titration_finds_the_converters_efficiency(tmp_path):
    behaviour = Behaviour(offset=2.0, gain=1.03, noise=0.0, converter_efficiency=0.93)
    station = VirtualStation(
        tmp_path, NOX + VALVES + checks("nox", source="valves", titration="ozone"), behaviour=behaviour
    )
    async with station.running() as daemon:
        daemon.live.sequencer.start("nox", "ada", "titration")
        await sleep("51m")
        (check,) = await station.checks("nox")
    assert check.converter_efficiency == pytest.approx(0.93)


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        (OZONE.split("span =")[0], "zero-span", "no channel of ozone has a span gas"),
        (OZONE, "multipoint", "no gas is set for a multipoint check"),
        (OZONE + checks("ozone", average="20s"), "zero-span", "holds under 3 readings"),
    ],
)
@in_virtual_time
async def test_a_check_that_could_give_no_result_is_refused_before_any_gas_flows(tmp_path, body, kind, message):
    station = VirtualStation(tmp_path, body)
    async with station.running() as daemon:
        with pytest.raises(InputError, match=message):
            daemon.live.sequencer.start("ozone", "ada", kind)
        await sleep("1m")
        assert await phases(station) == [("", 6)]


@in_virtual_time
async def test_a_check_across_the_end_of_a_month_belongs_to_the_month_in_which_it_ends(tmp_path):
    station = VirtualStation(tmp_path, OZONE, start="2026-01-31T23:00+01:00")
    async with station.running() as daemon:
        await sleep("2995s")
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("4210s")
        (check,) = await station.checks("o3")
        hours = await station.read(lambda reader: reader.hours("o3"))
    assert format_time(check.time, HOUR).startswith("2026-02-01T00:19")
    assert (hours["covered"][:2] // MINUTE).tolist() == [50, 35]
