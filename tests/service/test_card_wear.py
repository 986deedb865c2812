"""How much a station writes. `benchmarks/targets/disk.py` measures a large one, in whole pages."""

import re
from pathlib import Path

import pytest

from aqdaq.processing.writing import writer
from aqdaq.timebase import EARLIEST, HOUR, LATEST, MINUTE
from aqdaq_drivers import Value
from tests.support.stations import NOX, OZONE, bare, storage
from tests.support.virtual import VirtualStation, in_virtual_time, sleep

COMMITS_PER_HOUR = 12
#: A commit changes a few pages of each of the readings, minutes and hours. They go to the log, and later to the file.
MAX_BYTES_PER_COMMIT = 2 * 25 * 4096


def bytes_written():
    return int(re.search(r"wchar: (\d+)", Path("/proc/self/io").read_text())[1])


@in_virtual_time
async def test_the_bytes_written_follow_the_number_of_commits_and_not_of_readings(tmp_path):
    station = VirtualStation(tmp_path, OZONE + NOX, wake="5m")
    async with station.running():
        await sleep("6m")
        before = bytes_written()
        await sleep("1h")
        written = bytes_written() - before
        assert len(await station.readings("o3")) > 360
    assert 0 < written < COMMITS_PER_HOUR * MAX_BYTES_PER_COMMIT


@pytest.fixture
def large(monkeypatch):
    """Makes 30 readings in 5 minutes, as of one channel at 10 s, a large commit."""
    monkeypatch.setattr(writer, "POSTPONED_READINGS", range(25, 1000))


async def stored_minutes(daemon):
    """Counts without the commit that a command or the console would ask for."""
    return len(await daemon.writer.read(lambda reader: reader.minutes("o3", EARLIEST, LATEST)))


def from_10_25(folder, head=""):
    return VirtualStation(folder, head + bare(OZONE), start="2026-01-05T10:25:05+01:00")


@in_virtual_time
async def test_large_commits_wait_for_the_end_of_the_hour_but_not_a_moment_longer(tmp_path, large):
    async with from_10_25(tmp_path).running() as daemon:
        await sleep("6m")
        after_start = await stored_minutes(daemon)
        await sleep("28m")
        assert (await stored_minutes(daemon), daemon.writer.has_postponed) == (after_start, True)
        await sleep("1m")
        (hour, *_) = await daemon.writer.read(lambda reader: reader.hours("o3"))
        assert (hour["covered"], daemon.writer.has_postponed) == (35 * MINUTE - 5000, False)


@pytest.mark.parametrize("cause", ["commit_every", "a note", "a late reading", "too many readings"])
@in_virtual_time
async def test_a_large_commit_is_not_postponed_with(tmp_path, large, monkeypatch, cause):
    station = from_10_25(tmp_path, storage(commit_every="5m") if cause == "commit_every" else "")
    async with station.running() as daemon:
        await sleep("11m")
        if cause == "a note":
            daemon.logbook.write("note", "o3", "the filter was changed")
        elif cause == "a late reading":
            daemon.live.instruments["ozone"].channels.record({"o3": Value(1.0)}, station.clock.now() - HOUR, 0)
        elif cause == "too many readings":
            monkeypatch.setattr(writer, "POSTPONED_READINGS", range(25, 50))
        await sleep("4m")
        assert await stored_minutes(daemon) >= 15


@in_virtual_time
async def test_a_database_that_is_lost_is_noticed_while_commits_are_postponed(tmp_path, large):
    station = from_10_25(tmp_path)
    async with station.running() as daemon:
        await sleep("16m")
        assert daemon.writer.has_postponed
        station.station.database().unlink()
        await sleep("270s")
        assert "database-lost" in [kind for kind, _ in daemon.alarms.active_keys]
