import asyncio
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from aqdaq.child_process import in_child
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.processing.edits import Annotate
from aqdaq.scheduler import Job, Schedule
from aqdaq.service import station_process, systemd
from aqdaq.store.db import connection
from aqdaq.store.locks import writer_lock
from aqdaq.supervisor import Supervisor
from aqdaq.timebase import MINUTE, SECOND, parse_offset
from tests.support.stations import NOX, OZONE, checks, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep


async def gaps(station, channel):
    return set(np.diff((await station.readings(channel))["time"]).tolist())


@in_virtual_time
async def test_a_task_that_fails_is_started_again_with_growing_pauses_and_one_traceback(caplog):
    loop, starts = asyncio.get_running_loop(), []

    async def work():
        starts.append(loop.time())
        if len(starts) < 9:
            raise RuntimeError("broken")

    supervisor = Supervisor()
    supervisor.start("work", work)
    await sleep("1h")
    assert np.diff(starts).tolist() == [1, 2, 4, 8, 16, 32, 60, 60]
    assert (supervisor.restarts, len(caplog.records)) == ({"work": 8}, 1)


@in_virtual_time
async def test_a_task_is_not_running_from_the_moment_that_it_has_returned():
    returned = asyncio.Event()

    async def work():
        returned.set()

    supervisor = Supervisor()
    supervisor.start("work", work)
    assert supervisor.is_running("work")
    await returned.wait()
    assert not supervisor.is_running("work")


@in_virtual_time
async def test_a_job_that_hangs_is_stopped_at_its_deadline_and_runs_again(tmp_path):
    runs = []

    async def hang_once():
        runs.append(station.clock.now())
        await sleep("10h" if len(runs) == 1 else "1s")

    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.jobs.plan([Job("hanging", Schedule(10 * MINUTE), hang_once, timeout_s=120)])
        await sleep("5m")
        assert daemon.jobs.failures == {"hanging": "it did not end within 120 s"}
        await sleep("20m")
        assert (len(runs), daemon.jobs.failures) == (3, {})


@in_virtual_time
async def test_the_watchdog_is_fed_through_an_outage_but_not_while_a_poll_hangs(tmp_path, monkeypatch):
    food = []
    monkeypatch.setattr(systemd, "notify", food.append)
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        daemon.supervisor.start("watchdog", lambda: station_process.feed_watchdog(daemon, 60))
        station["ozone"].faults.silent = True
        await sleep("595s")
        assert food == ["WATCHDOG=1"] * 40
        station["ozone"].faults.silent, station.drivers["ozone"].takes = False, 3600
        await sleep("6m")
        food.clear()
        await sleep("5m")
        assert (food, daemon.stall_reason()) == ([], "a poll of ozone hangs")


@pytest.mark.parametrize("part", ["spool", "database"])
@in_virtual_time
async def test_a_write_that_hangs_starves_the_watchdog_and_holds_up_no_poll(tmp_path, part):
    loop, released = asyncio.get_running_loop(), asyncio.Event()
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        hung = (daemon.spool if part == "spool" else daemon.writer)._thread

        async def run_in_executor(executor, *work, run=loop.run_in_executor):
            if executor is hung:
                await released.wait()
            return await run(executor, *work)

        loop.run_in_executor = run_in_executor
        await sleep("25m")
        assert daemon.stall_reason() == f"a write to the {part} hangs"
        released.set()
        await sleep("5s")
        assert daemon.stall_reason() is None
        assert await gaps(station, "o3") == {10 * SECOND}


@in_virtual_time
async def test_a_reload_adds_and_changes_instruments_with_no_gap_on_the_others(tmp_path):
    station = VirtualStation(tmp_path, OZONE + NOX)
    station.rewrite(OZONE)
    async with station.running() as daemon:
        run = daemon.live.sequencer.start("ozone", "ada")
        for body in (OZONE + NOX, OZONE + NOX.replace('"10s"', '"5s"') + checks("nox", every="25h"), OZONE):
            await sleep("63s")
            station.rewrite(body)
            await daemon.reload()
            assert set(daemon.status()["instruments"]) == ({"ozone", "nox"} if "nox" in body else {"ozone"})
        await sleep("35m")
        assert await gaps(station, "o3") == {10 * SECOND}
        assert {5 * SECOND, 10 * SECOND} <= await gaps(station, "no")
        assert [check.verdict for check in run.records] == ["pass"]


@in_virtual_time
async def test_a_reload_that_changes_an_instrument_in_mid_check_first_returns_it_to_sample(tmp_path):
    station = VirtualStation(tmp_path, OZONE + NOX)
    async with station.running() as daemon:
        daemon.live.sequencer.start("ozone", "ada")
        await sleep("20m")
        station.rewrite(NOX)
        await daemon.reload()
        assert station["ozone"].valve == "sample"
        await sleep("10m")
        assert [check.reason for check in await station.checks("o3")] == ["the station file changed"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (OZONE.replace("poll", "pol"), "Did you mean 'poll'"),
        (OZONE.replace('"ppb"', '"ppm"'), "stored as 'ppb'"),
        (OZONE + '[web]\nlisten = "127.0.0.1:1"', "Restart it instead"),
    ],
)
@in_virtual_time
async def test_a_bad_station_file_is_refused_and_the_old_settings_stay(tmp_path, body, cause):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        await sleep("25s")
        station.rewrite(body)
        await daemon.reload()
        await sleep("20s")
        (event,) = await station.events("reload")
        assert len(await station.readings("o3")) == 5
    assert event.text.startswith("refused")
    assert cause in event.text


@in_virtual_time
async def test_a_second_daemon_is_refused_and_disturbs_nothing(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running():
        with pytest.raises(InputError, match="another daemon is already running"):
            async with VirtualStation(tmp_path, OZONE).running():
                pass
        await sleep("24s")
        assert len(await station.readings("o3")) == 3
        assert len(await station.events("daemon")) == 1


@in_virtual_time
async def test_the_daemon_polls_while_it_waits_for_a_command_that_is_writing(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    lock = writer_lock(load_station(station.path))
    assert lock.try_acquire()
    async with station.running() as daemon:
        await sleep("595s")
        assert not (tmp_path / "station.db").exists()
        lock.release()
        await sleep("20s")
        assert daemon.writer.failure is None
        assert len(await station.readings("o3")) == 62


@in_virtual_time
async def test_a_file_that_is_locked_from_outside_loses_nothing_even_across_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "BUSY_TIMEOUT_S", 0)
    station = VirtualStation(tmp_path, storage(commit_every="10s") + OZONE)
    with closing(sqlite3.connect(tmp_path / "station.db", isolation_level=None)) as outsider:
        async with station.running() as daemon:
            await sleep("65s")
            outsider.execute("BEGIN IMMEDIATE")
            await sleep("174s")
            assert "locked" in daemon.status()["database_error"]
        async with station.running():
            await sleep("66s")
            outsider.execute("ROLLBACK")
            await sleep("60s")
            assert len(await station.readings("o3")) == 37
            assert await gaps(station, "o3") == {10 * SECOND}
            assert [event.text for event in await station.events("database")][-1] == "can be written again"


@pytest.mark.parametrize("place", [0, 4096], ids=["header", "pages"])
@in_virtual_time
async def test_a_damaged_file_is_set_aside_untouched_and_logging_goes_on(tmp_path, place):
    station, path = VirtualStation(tmp_path, OZONE), tmp_path / "station.db"
    async with station.running():
        await sleep("59s")
    sound = path.read_bytes()
    damaged = sound[:place] + b"\xde\xad" * ((len(sound) - place) // 2)
    path.write_bytes(damaged)
    async with station.running():
        await sleep("36s")
        assert len(await station.readings("o3")) == 4
        assert len(await station.events("database-damaged")) == 1
    assert [kept.read_bytes() for kept in tmp_path.glob("station.db.damaged-*Z")] == [damaged]


@in_virtual_time
async def test_an_edit_that_is_refused_is_no_failure_of_the_database(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    async with station.running() as daemon:
        with pytest.raises(InputError, match="no channel 'o4'"):
            await daemon.apply(Annotate(channel="o4", start=0, kind="invalid", reason="leak"), "ada")
        assert daemon.writer.failure is None


@in_virtual_time
async def test_raw_readings_are_retired_only_when_the_station_file_says_so(tmp_path):
    counts = []
    for name, keys in (("default", {}), ("week", {"keep_raw": "7d"})):
        (tmp_path / name).mkdir()
        body = storage(commit_every="24h", **keys) + OZONE.replace('"10s"', '"1h"\ndiagnostics_every = "1h"')
        station = VirtualStation(tmp_path / name, body, start="2026-01-01T00:00+01:00", wake="30m")
        async with station.running():
            await sleep("270h")
            await sleep("10s")
            hours = await station.read(lambda reader: reader.hours("o3"))
            counts.append((len(await station.readings("o3")) < 24 * 9, int(np.isfinite(hours["value"]).sum())))
    assert counts == [(False, 271), (True, 271)]


async def test_a_child_process_returns_results_and_refusals_and_tells_of_its_own_bugs(real_child_processes):
    assert await in_child(os.getppid) == os.getpid()
    with pytest.raises(InputError, match="not a UTC offset"):
        await in_child(parse_offset, "Berlin")
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        await in_child(divmod, 1, 0)


def test_the_daemon_loads_none_of_what_is_kept_for_child_processes():
    script = "import sys, aqdaq.service.station_process; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "sqlalchemy" in loaded
    assert not {"scipy", "matplotlib", "pandas", "pyarrow", "alembic", "apprise", "aqdaq_simulators"} & set(loaded)


def test_the_models_of_the_api_description_are_built_when_it_is_first_asked_for():
    script = (
        "from aqdaq.service.station_process import _import_web_server; _import_web_server()\n"
        "from fastapi.openapi.models import OpenAPI; from pydantic import BaseModel\n"
        "from aqdaq.web.app.openapi import make_api\n"
        "print(BaseModel.model_config, OpenAPI.__pydantic_complete__, make_api().openapi()['info']['title'])"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["{}", "False", "aqdaq"]


def test_the_web_server_loads_neither_click_nor_pydantic_1():
    script = (
        "import sys; from aqdaq.service.station_process import _import_web_server; _import_web_server()\n"
        "from aqdaq.web.api.instruments import router\n"
        "print(all([route.prepare() for route in router.routes]), *{'click', 'pydantic.v1'} & sys.modules.keys())"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["True"]


@in_virtual_time
async def test_a_reload_cannot_change_a_unit_while_the_database_cannot_be_asked(tmp_path):
    station = VirtualStation(tmp_path, OZONE)
    with writer_lock(load_station(station.path)) as lock:
        lock.try_acquire()
        async with station.running() as daemon:
            station.rewrite(OZONE.replace('"ppb"', '"ppm"'))
            await daemon.reload()
            assert daemon.station.channels["o3"].unit == "ppb"
