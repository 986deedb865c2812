"""What a wrong clock does to the record, and what follows when it is put right."""

import json
import sqlite3
from contextlib import closing
from io import BytesIO

import numpy as np
import pytest

from aqdaq.clock import Clock
from aqdaq.errors import InputError
from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.processing.edits import Recompute
from aqdaq.processing.writing.restore import restore
from aqdaq.store.backup.file import make_backup
from aqdaq.store.clock_ranges import ClockRange
from aqdaq.store.db import connection
from aqdaq.store.spool.format import FrameLayout, frame_record, layout_record, note_record, read_batch
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import DAY, HOUR, LATEST, MINUTE, SECOND, parse_time
from tests.support.console import Console
from tests.support.running import wait_for
from tests.support.stations import OZONE, bare, checks, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

YEAR = 365 * DAY
START = parse_time("2026-01-05T10:00+01:00")
EACH_MINUTE = bare(OZONE).replace('"10s"', '"1m"')


async def valid_times(station):
    readings = await station.readings("o3")
    return readings["time"][readings["flags"] & NOT_COUNTED == 0]


async def hours(station):
    return await station.read(lambda reader: reader.hours("o3"))


def alarms(daemon):
    return {alarm.kind: alarm.text for alarm in daemon.alarms.active() if alarm.kind.startswith("clock")}


async def run_a_year_ahead(station, duration="10m"):
    station.clock.step(YEAR)
    async with station.running():
        await sleep(duration)
    station.clock.step(-YEAR)


@pytest.mark.parametrize("error", [5 * MINUTE, -5 * MINUTE, HOUR, -HOUR, 9 * YEAR, -56 * YEAR])
@pytest.mark.parametrize("is_committed", [False, True])
@in_virtual_time
async def test_a_glitch_costs_only_its_own_seconds(tmp_path, error, is_committed):
    station = VirtualStation(tmp_path, EACH_MINUTE + checks("ozone", every="25h"), wake="10s")
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("7230s")
        before = await valid_times(station)
        hours_before = await hours(station)
        next_check = daemon.status()["instruments"]["ozone"]["next_check"]
        station.clock.step(error)
        daemon.clock.now()
        await sleep("50s")
        if is_committed:
            await daemon.writer.commit()
        station.clock.step(-error)
        daemon.clock.now()
        await sleep("3m")

        # The poll at 12:01 fell into the glitch.
        later = [START + 2 * HOUR + minutes * MINUTE for minutes in (2, 3, 4)]
        assert (await valid_times(station)).tolist() == [*before, *later]
        assert (await hours(station))[:2].tobytes() == hours_before[:2].tobytes()
        assert len(await hours(station)) == 3
        assert [check.usable for check in await station.checks("o3")] == [True]
        assert daemon.status()["instruments"]["ozone"]["next_check"] == next_check
        assert [str(month) for month in await station.read(lambda reader: reader.months())] == ["2026-01"]
        assert alarms(daemon)["clock-lost-data"].startswith("50 s of readings are invalid, because the clock was")
        assert (await daemon.apply(Recompute(), "ada")).hours == {}


@in_virtual_time
async def test_true_readings_count_when_real_time_reaches_a_false_range(tmp_path, database_url):
    station = VirtualStation(tmp_path, EACH_MINUTE + 'correction = "none"\n', url=database_url, wake="1m")
    station.clock.step(2 * DAY)
    async with station.running() as daemon:
        station["ozone"].read = lambda: {"o3": 99}
        await sleep("7170s")
        station.clock.step(-2 * DAY)
        daemon.clock.now()
        station["ozone"].read = lambda: {"o3": 30}
        await sleep("3m")
        assert (await hours(station))["start"].max() < START + 3 * HOUR
        assert alarms(daemon) == {
            "clock-lost-data": "120 min of readings are invalid, because the clock was 2 days ahead."
        }
    station.clock.step(START + 2 * DAY - station.clock.now())
    async with station.running() as daemon:
        await sleep("1h")
        reached = await station.read(lambda reader: reader.hours("o3", START + 2 * DAY))
        # Readings of a time that repeats are shifted by up to 49 ms.
        assert (reached["value"][0], reached["covered"][0]) == (30, pytest.approx(HOUR, abs=49))
        assert np.nanmax((await hours(station))["raw"]) == 30
        assert (await daemon.apply(Recompute(), "ada")).hours == {}
        assert alarms(daemon) == {}


@in_virtual_time
async def test_a_check_dated_in_the_future_is_voided_and_hides_no_later_failure(tmp_path):
    station = VirtualStation(tmp_path, bare(OZONE) + checks("ozone", every="25h"), wake="1m")
    station.clock.step(YEAR)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("50m")
        station.clock.step(-YEAR)
        await sleep("3m")
        assert parse_time(daemon.status()["instruments"]["ozone"]["next_check"]) < START + 27 * HOUR
        station["ozone"].faults.empty_cylinder = True
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("50m")
        found = [(check.verdict, check.decision) for check in await station.checks("o3")]
        assert found == [("fail", None), ("pass", "void")]
        assert ("check-failed", "o3") in daemon.alarms.active_keys


@in_virtual_time
async def test_reports_backups_settings_and_alarms_of_the_future_do_not_outrank_the_present(tmp_path):
    body = EACH_MINUTE + '[backup]\nevery = "1h"\nkeep = 2\n[alarms.cylinders]\nold = 2026-01-01\n'
    station = VirtualStation(tmp_path, body, wake="1m")
    async with station.running():
        await sleep("5m")
    station.rewrite(body.replace("[backup]", 'correction = "none"\n[backup]').replace("old =", "other ="))
    station.clock.step(YEAR)
    async with station.running() as daemon:
        await sleep("61m")
        assert [path.name for path in tmp_path.glob("reports/*.json")] == ["test-1-2026-01.json"]
        station.clock.step(-YEAR)
        await sleep("2h")
        assert list(tmp_path.glob("reports/*.json")) == []
        assert (tmp_path / "reports/test-1-2026-01.json.clock-wrong").exists()
        assert sorted(path.name[7:18] for path in tmp_path.glob("backups/*.db")) == ["20260105T11", "20260105T12"]
        assert [str(month) for month in await station.read(lambda reader: reader.months())] == ["2026-01"]
        now = station.clock.now()
        assert (await station.read(lambda reader: reader.settings("o3", now))).correction == "none"
        assert max(alarm.since for alarm in daemon.alarms.active()) < now


@in_virtual_time
async def test_accepting_a_clock_that_was_put_right_while_stopped_ends_the_doubt(tmp_path, database_url):
    station = VirtualStation(tmp_path, EACH_MINUTE, url=database_url, wake="10s")
    await run_a_year_ahead(station, "10m")
    async with station.running() as daemon:
        await sleep("630s")
        assert "10 min so far" in alarms(daemon)["clock-wrong"]
        assert (await daemon.accept_clock("set by hand", "ada", dry_run=True)).hours["o3"]["count"] == 2
        assert daemon.clock.is_wrong

        outcome = await daemon.accept_clock("set by hand", "ada")
        assert "10 min of readings that were dated ahead of it are invalid" in outcome.notes[0]
        revisions = await station.read(lambda reader: reader.revisions(outcome.revision - 1, outcome.revision))
        assert [(revision.who, revision.why) for revision in revisions] == [
            ("ada", "the clock was accepted: set by hand")
        ]
        assert alarms(daemon) == {}
        assert ((await valid_times(station) - START) // MINUTE).tolist() == list(range(10, 21))
    async with station.running() as daemon:
        assert daemon.clock.flags == 0


@in_virtual_time
async def test_the_account_waits_in_the_spool_while_the_database_is_unavailable(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "BUSY_TIMEOUT_S", 0)
    station = VirtualStation(tmp_path, EACH_MINUTE, wake="10s")
    await run_a_year_ahead(station)
    with closing(sqlite3.connect(tmp_path / "station.db", isolation_level=None)) as outsider:
        outsider.execute("BEGIN IMMEDIATE")
        async with station.running() as daemon:
            await sleep("90s")
            outcome = await daemon.accept_clock("set by hand", "ada")
            assert (outcome.revision, "waits in the spool" in outcome.notes[1]) == (0, True)
    async with station.running():
        assert (await hours(station))["start"].tolist() == [START]


@in_virtual_time
async def test_a_clock_that_was_never_set_cannot_be_accepted(tmp_path):
    station = VirtualStation(tmp_path, EACH_MINUTE, start="1970-01-02T00:00Z")
    async with station.running() as daemon:
        with pytest.raises(InputError, match="which cannot be right"):
            await daemon.accept_clock("a slip", "ada")


@in_virtual_time
async def test_a_step_that_would_cost_over_a_week_needs_the_lasting_word_of_a_time_service(tmp_path):
    body = storage(commit_every="12h") + bare(OZONE).replace('"10s"', '"1h"')
    station = VirtualStation(tmp_path, body, wake="1m")
    station.clock.synchronised = True
    state_file = StateFile(tmp_path / "state.json")
    state_file.put("clock", "periods", [[START - 8 * DAY, START]])
    state_file.save()
    async with station.running() as daemon:
        await sleep("90m")
        station.clock.step(-YEAR)
        await sleep("10m")
        assert (daemon.clock.is_wrong, len(await hours(station))) == (True, 2)
        await sleep("10m")
        assert not daemon.clock.is_wrong
        assert all((await hours(station))["start"] < START - DAY)


@pytest.mark.parametrize("synchronised", [False, True])
@in_virtual_time
async def test_future_data_that_release_0_1_0_left_behind_are_found_in_the_database(tmp_path, synchronised):
    station = VirtualStation(tmp_path, EACH_MINUTE, wake="1m")
    await run_a_year_ahead(station)
    # That release noted the new time after a step back, and nothing else.
    (tmp_path / "state.json").unlink()
    state_file = StateFile(tmp_path / "state.json")
    state_file.put("clock", "latest", START)
    state_file.save()
    station.clock.synchronised = synchronised
    async with station.running() as daemon:
        await sleep("32m")
        assert list(alarms(daemon)) == ["clock-lost-data" if synchronised else "clock-wrong"]
        assert len(await hours(station)) == (1 if synchronised else 2)


def test_the_command_works_with_no_daemon_and_exports_end_at_the_present_meanwhile(tmp_path, aqdaq, monkeypatch):
    @in_virtual_time
    async def log():
        station = VirtualStation(tmp_path, EACH_MINUTE, wake="1m")
        async with station.running():
            await sleep("10m")
        await run_a_year_ahead(station)

    log()
    monkeypatch.setattr(Clock, "now", lambda self: START + HOUR)
    exported = aqdaq("export", "hour")
    assert (len(exported.out.splitlines()), "dated in the future" in exported.err) == (2, True)
    assert aqdaq("status", "--json").json()["channels"]["o3"]["time"].startswith("2026-01-05")

    assert "Nothing was stored" in aqdaq("clock", "accept", "--dry-run").out
    accepted = aqdaq("clock", "accept", "--reason", "set by hand")
    assert "10 min of readings that were dated ahead of it are invalid" in accepted.out
    assert len(aqdaq("export", "hour", "--to", "2030-01-01").out.splitlines()) == 2
    assert aqdaq("export", "raw").out.splitlines()[-1].endswith("invalid|clock")
    assert json.loads((tmp_path / "state.json").read_text())["sections"]["clock"]["latest"] == START + HOUR


def test_the_api_accepts_the_clock_and_needs_an_account_once_there_are_any(tmp_path):
    with Console(tmp_path) as console:
        answer = console.serve().browser().post("/api/v1/clock/accept", json={"reason": "checked"})
        assert (answer.status_code, answer.json()["hours"]) == (200, {})
        assert console.browser().post("/api/v1/clock/accept", json={"reason": " "}).is_client_error
        console.with_accounts()
        assert console.client().post("/api/v1/clock/accept").status_code == 401
        assert console.client("vic").post("/api/v1/clock/accept").status_code == 403
        assert console.client("ada").post("/api/v1/clock/accept").status_code == 200


def test_a_spool_file_that_is_stored_twice_revives_no_false_reading(sqlite_bench):
    sqlite_bench.configure(OZONE)
    layout = FrameLayout(("o3",), ("ppb",), MINUTE)
    start = sqlite_bench.now - HOUR
    data = layout_record(0, layout) + frame_record(0, layout, start, [99], 0)
    data += note_record(ClockRange(start, LATEST, "false", "the clock was ahead", start - 20 * MINUTE))
    data += frame_record(0, layout, start + MINUTE, [30], 0)
    for _ in range(2):
        sqlite_bench.ingest(read_batch(BytesIO(data)))
    with sqlite_bench.reader() as reader:
        readings = reader.readings(["o3"], start, LATEST)["o3"]
    assert readings[["value", "flags"]].tolist() == [(99, Flag.INVALID | Flag.CLOCK), (30, 0)]


@pytest.mark.parametrize("keep_newer", [True, False])
@in_virtual_time
async def test_restoring_a_backup_with_false_readings_does_not_make_them_valid_again(tmp_path, keep_newer):
    station = VirtualStation(tmp_path, EACH_MINUTE, wake="1m")
    station.clock.step(3 * DAY)
    async with station.running() as daemon:
        await sleep("570s")
        await daemon.writer.commit()
        make_backup(station.station.database(), station.station.id, tmp_path / "backup.db", station.clock.now())
        station.clock.step(-3 * DAY)
        await sleep("5m")
    station.clock.step(START + 3 * DAY - station.clock.now())
    async with station.running():
        await sleep("150s")
        true_times = (await valid_times(station)).tolist()
    assert len(true_times) == 5 + 3

    now = station.clock.now()
    restore(station.station, tmp_path / "backup.db", now, "ada", replace=not keep_newer, keep_newer=keep_newer)
    async with station.running():
        times = await valid_times(station)
    assert times[times < now].tolist() == (true_times if keep_newer else [])


def test_the_alarm_in_the_console_has_a_button_that_accepts_the_clock(tmp_path):
    state_file = StateFile(tmp_path / "state.json")
    state_file.put("clock", "losses", {"clock": [Clock().now(), "the clock was 9 years ahead", 3 * SECOND]})
    state_file.save()
    with Console(tmp_path) as console:
        browser = console.serve().browser()
        wait_for(lambda: "3 s of readings are invalid" in browser.get("/live/alarms").text, "the alarm")
        assert 'data-send="POST /api/v1/clock/accept"' in browser.get("/live/alarms").text
        assert browser.post("/api/v1/clock/accept", json={"reason": "checked in the console"}).status_code == 200
        assert "clock/accept" not in browser.get("/live/alarms").text
