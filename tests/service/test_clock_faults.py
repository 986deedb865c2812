import time

import numpy as np
import pytest

from aqdaq.errors import BusyError
from aqdaq.flags import flag_words
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND, format_time
from tests.support.stations import OZONE, checks, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep


def count_by_flags(readings):
    flags, counts = np.unique(readings["flags"], return_counts=True)
    return {" ".join(flag_words(word)): count for word, count in zip(flags.tolist(), counts.tolist(), strict=True)}


@in_virtual_time
async def test_a_step_back_overwrites_nothing_and_flags_the_time_that_comes_again(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("1205s")
        before = await station.readings("o3")
        station.clock.step(-10 * MINUTE)
        await sleep("20m")
        after = await station.readings("o3")
        (event,) = await station.events("clock")
    assert len(after) == 241
    assert after[np.isin(after["time"], before["time"])].tobytes() == before.tobytes()
    assert count_by_flags(after) == {"": 181, "clock": 60}
    assert "stepped back by 600.0 s" in event.text


@in_virtual_time
async def test_a_step_forward_brings_no_burst_of_polls_or_checks(tmp_path):
    station = VirtualStation(tmp_path, OZONE + checks("ozone", every="2h"))
    async with station.running() as daemon:
        await sleep("1865s")
        station.clock.step(3 * DAY)
        await sleep("40m")
        assert len(await station.readings("o3")) == 187 + 240
        assert daemon.status()["instruments"]["ozone"]["skipped"] == 0
        assert len(await station.checks("o3")) == 1
        assert ["stepped forward" in event.text for event in await station.events("clock")] == [True]


@in_virtual_time
async def test_a_step_back_does_not_put_off_the_jobs(tmp_path):
    station = VirtualStation(tmp_path, OZONE + checks("ozone", every="1h"))
    async with station.running() as daemon:
        await sleep("5s")
        station.clock.step(-400 * DAY)
        await sleep("105m")
        assert len(await daemon.writer.read(lambda reader: reader.checks("o3"))) == 1


@in_virtual_time
async def test_a_step_in_mid_check_aborts_it(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("12m")
        station.clock.step(5 * MINUTE)
        await sleep("1m")
        assert [check.reason for check in await station.checks("o3")] == ["the clock stepped"]
        assert station["ozone"].valve == "sample"


@in_virtual_time
async def test_after_a_boot_with_the_clock_behind_readings_are_kept_but_spoil_no_hour(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("3605s")
        hours = await station.read(lambda reader: reader.hours("o3"))
    for behind in (50 * MINUTE, 50 * 365 * DAY):
        station.clock.step(-behind)
        async with station.running() as daemon:
            await sleep("10m")
            assert daemon.clock.is_wrong
        station.clock.step(behind - 10 * MINUTE)

    station.clock.step(-DAY)
    async with station.running():
        await sleep("1s")
        station.clock.step(DAY + 2 * HOUR)
        await sleep("2m")
        later = await station.read(lambda reader: reader.hours("o3"))
        assert count_by_flags(await station.readings("o3")) == {"": 367, "invalid clock": 123, "clock": 6}
    assert later[:2].tobytes() == hours.tobytes()
    assert [format_time(start, HOUR)[:13] for start in later["start"]] == [
        "2026-01-05T10",
        "2026-01-05T11",
        "2026-01-05T13",
    ]


@in_virtual_time
async def test_a_time_services_word_ends_the_doubt_of_a_clock_that_had_run_ahead(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("5s")
    station.clock.step(-365 * DAY)
    async with station.running() as daemon:
        await sleep("1m")
        station.clock.synchronised = True
        await sleep("5m")
        assert not daemon.clock.is_wrong
        assert daemon.status()["channels"]["o3"]["flags"] == []
        # One reading is of the clock that was ahead. Those until the next alarm scan, at 75 s, are right after all.
        assert count_by_flags(await station.readings("o3")) == {"": 29, "clock": 8, "invalid clock": 1}


@in_virtual_time
async def test_hours_are_unique_and_a_daily_job_runs_once_when_the_machine_changes_to_summer_time(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    try:
        body = storage(commit_every="6h") + OZONE.replace('"10s"', '"1m"') + checks("ozone", at="02:30")
        for start in ("2026-03-28T23:00+01:00", "2026-10-24T23:00+01:00"):
            (tmp_path / start).mkdir()
            station = VirtualStation(tmp_path / start, body, start=start, wake="1m")
            async with station.running():
                await sleep("8h")
                hours = await station.read(lambda reader: reader.hours("o3"))
                (check,) = await station.checks("o3")
            assert np.diff(hours["start"]).tolist() == [HOUR] * 7
            assert format_time(check.started // SECOND * SECOND, HOUR)[11:16] == "02:30"
    finally:
        monkeypatch.undo()
        time.tzset()


@pytest.mark.parametrize(("synchronised", "valid"), [(False, [10, 23]), (True, [10, 11, 23])])
@in_virtual_time
async def test_hours_on_a_clock_that_was_restored_from_before_a_power_cut_are_struck_once_it_is_set(
    tmp_path, synchronised, valid
):
    station = VirtualStation(tmp_path, OZONE.replace('"10s"', '"1m"'), wake="10s")
    station.clock.synchronised = synchronised
    async with station.running():
        await sleep("3599s")
    async with station.running():
        await sleep("61m")
        station.clock.step(11 * HOUR)
        await sleep("58m")
        hours = await station.read(lambda reader: reader.hours("o3"))
    assert [int(format_time(start, HOUR)[11:13]) for start in hours["start"][np.isfinite(hours["value"])]] == valid


@in_virtual_time
async def test_a_start_with_a_wrong_clock_applies_no_new_settings_to_the_past_and_reports_no_false_month(tmp_path):
    station = VirtualStation(tmp_path, OZONE + 'correction = "none"')
    async with station.running():
        await sleep("61m")
    station.rewrite(OZONE)
    station.clock.step(-2000 * DAY)
    async with station.running():
        await sleep("1m")
        past = await station.read(lambda reader: reader.settings("o3", int(reader.hours("o3")["start"][0])))
        assert past.correction == "none"
        assert [str(month) for month in await station.read(lambda reader: reader.months())] == ["2026-01"]


@in_virtual_time
async def test_a_restart_does_not_redeem_a_restored_clock_and_its_checks_are_voided_too(tmp_path):
    station = VirtualStation(tmp_path, OZONE.replace('"10s"', '"1m"'), wake="10s")
    station.clock.synchronised = True
    async with station.running():
        await sleep("3599s")
    station.clock.synchronised = False
    async with station.running() as daemon:
        await sleep("1h")
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("1h")
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("32m")  # It has its figures, and is not stored until it has recovered.
        station.clock.step(11 * HOUR)
        await sleep("10m")
        hours = await station.read(lambda reader: reader.hours("o3"))
        assert [(check.verdict, check.decision) for check in await station.checks("o3")] == [("pass", "void")] * 2
    assert [format_time(start, HOUR)[11:13] for start in hours["start"][np.isfinite(hours["value"])]] == ["10"]


@in_virtual_time
async def test_no_gas_is_spent_on_a_check_while_the_clock_is_wrong(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("5s")
    station.clock.step(-DAY)
    async with station.running() as daemon:
        with pytest.raises(BusyError, match="the clock is behind"):
            daemon.live.sequencer.start("ozone", "ada")


@pytest.mark.parametrize("ahead_ms", [90 * SECOND, 12 * MINUTE])
@in_virtual_time
async def test_the_readings_of_a_glitch_are_still_there_when_their_time_really_comes(tmp_path, ahead_ms):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("65s")
        station.clock.step(ahead_ms)
        await sleep("2m")
        station.clock.step(-ahead_ms)
        await sleep("20m")
        readings = await station.readings("o3")
    counts = count_by_flags(readings)
    assert counts == {"": 7 + 120, "invalid clock": 12}
    assert readings["time"][-1] % (10 * SECOND) == 0


@in_virtual_time
async def test_a_glitch_while_the_time_repeats_costs_no_later_reading(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("605s")
        station.clock.step(-8 * MINUTE)
        await sleep("1m")
        station.clock.step(3 * HOUR)
        await sleep("20s")
        station.clock.step(-3 * HOUR)
        await sleep("520s")
        assert len(await station.readings("o3")) == 61 + 60


@in_virtual_time
async def test_accepting_a_clock_hides_none_of_the_readings_that_were_dated_ahead_of_it(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        await sleep("1205s")
    station.clock.step(-15 * MINUTE)
    async with station.running() as daemon:
        await sleep("1m")
        await daemon.accept_clock("compared with a good clock", "ada")
        await sleep("20m")
        # It also polls as it starts.
        assert len(await station.readings("o3")) == 121 + 1 + 126
