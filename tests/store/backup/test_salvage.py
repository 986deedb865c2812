"""Pages of a station's file are destroyed, and `salvage` is compared with what the file held before."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import psycopg
import pytest

from aqdaq.config import load_station
from aqdaq.processing.edits import Annotate
from aqdaq.store.backup.intact_rows import copy_intact_rows
from aqdaq.store.db import schema
from aqdaq.store.db.connection import DatabaseDamagedError
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, EARLIEST, LATEST, SECOND
from tests.support.bench import Bench
from tests.support.stations import OZONE
from tests.support.virtual import in_virtual_time, sleep
from tests.support.watched import WatchedStation

PAGE_BYTES = 4096
READINGS_A_DAY = 2880


def fill(bench, days=4):
    """A reading every 30 s, of which the last day's are not packed; a check; and two invalid hours."""
    bench.configure(OZONE)
    values = np.random.default_rng(1).normal(30, 5, (days, READINGS_A_DAY))
    first = bench.at("2026-06-01T00:00Z")
    for day in range(days - 1):
        bench.measure("o3", first + day * DAY, values[day], interval=30 * SECOND)
    for part, part_values in enumerate(np.split(values[-1], 12)):
        bench.measure("o3", first + (days - 1) * DAY + part * DAY // 12, part_values, interval=30 * SECOND)
    bench.check("o3", "2026-06-01T09:00", 1.0, 404.0)
    start = bench.at("2026-06-01T12:00")
    bench.edit(Annotate(channel="o3", start=start, end=bench.at("2026-06-01T14:00"), kind="invalid", reason="a leak"))
    return bench


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    with closing(Bench(tmp_path_factory.mktemp("original"), "sqlite:///station.db")) as bench:
        return fill(bench).folder


@pytest.fixture
def file(original, tmp_path):
    shutil.copytree(original, tmp_path, dirs_exist_ok=True)
    return tmp_path / "station.db"


def destroy(file, table, kind, place=0):
    """Zero one page, and return how many rows SQLite says that it held."""
    with closing(sqlite3.connect(file)) as connection:
        pages = connection.execute("SELECT pageno, ncell FROM dbstat WHERE name = ? AND pagetype = ?", [table, kind])
        number, rows = pages.fetchall()[place]
    with file.open("r+b") as opened:
        opened.seek((number - 1) * PAGE_BYTES)
        opened.write(bytes(PAGE_BYTES))
    return rows


def all_rows(file):
    with closing(sqlite3.connect(file)) as connection:
        return {name: set(connection.execute(f'SELECT * FROM "{name}"')) for name in schema.metadata.tables}


def hours(folder):
    with read_station_data(load_station(folder / "station.toml")) as reader:
        return reader.hours("o3")["value"]


def reading_times(folder):
    with read_station_data(load_station(folder / "station.toml")) as reader:
        return reader.readings(["o3"], EARLIEST, LATEST)["o3"]["time"]


def test_the_pages_of_an_intact_file_and_its_log_give_the_rows_that_sqlite_gives(sqlite_bench, tmp_path):
    fill(sqlite_bench, days=2)
    assert (tmp_path / "station.db-wal").stat().st_size > 0
    assert copy_intact_rows(tmp_path / "station.db", tmp_path / "copy.db") == []
    assert all_rows(tmp_path / "copy.db") == all_rows(tmp_path / "station.db")


@pytest.mark.parametrize(("table", "kind"), [("minute", "leaf"), ("minute", "internal"), ("reading", "internal")])
def test_a_bad_page_costs_its_own_rows_and_none_of_those_below_it(file, table, kind):
    before = all_rows(file)
    lost_rows = destroy(file, table, kind)
    gaps = copy_intact_rows(file, file.with_name("copy.db"))
    after = all_rows(file.with_name("copy.db"))
    assert {gap.table for gap in gaps} == {table}
    assert after[table] <= before[table]
    assert len(after[table]) == len(before[table]) - lost_rows
    assert after | {table: None} == before | {table: None}


@pytest.mark.parametrize(
    ("table", "kind", "place", "listed"),
    [
        ("block", "overflow", 1, "raw readings from 2026-06-01T01:00:00+01:00 to 2026-06-02T01:00:00+01:00"),
        ("reading", "leaf", 3, "o3: the raw readings from 2026-06-04T"),
        ("minute", "leaf", 5, "were calculated again"),
        ("hour", "leaf", 0, "were calculated again"),
        ("annotation", "leaf", 0, "why it is invalid from 2026-06-01T12:00:00+01:00 to 2026-06-01T14:00:00+01:00"),
        ("event", "leaf", 0, "Any lines of the logbook"),
        ("station", "leaf", 0, "Nothing is known to be lost"),
        ("series", "leaf", 0, "kept as o3"),
        ("setting", "leaf", 0, "settings of o3 are lost"),
        ("sqlite_autoindex_block_1", "leaf", 0, "Nothing is known to be lost"),
        ("sqlite_schema", "internal", 0, "Salvaged test-1"),
    ],
)
def test_after_salvage_every_hour_is_as_it_was_and_stays_so_in_a_recompute(
    file, original, aqdaq, table, kind, place, listed
):
    destroy(file, table, kind, place)
    damaged = file.read_bytes()
    done = aqdaq("salvage")
    assert listed in done.out, done.err
    assert [path.read_bytes() for path in file.parent.glob("station.db.replaced-*Z")] == [damaged]
    np.testing.assert_array_equal(hours(file.parent), hours(original))
    assert aqdaq("recompute").status == 0
    # An hour at the edge of the lost readings may have a minute with one of its two.
    np.testing.assert_allclose(hours(file.parent), hours(original), rtol=0.01 if table == "reading" else 1e-12)
    assert aqdaq("backup", "after.db").status == 0
    assert "is intact" in aqdaq("salvage").out


def test_an_hour_that_has_lost_both_its_minutes_and_its_readings_keeps_its_mean(file, original, aqdaq):
    destroy(file, "block", "overflow")
    with closing(sqlite3.connect(file, isolation_level=None)) as connection:
        # Whole hours of the first day, whichever pages they are on.
        connection.execute("DELETE FROM minute WHERE start < (SELECT min(start) FROM minute) + 3 * 3600000")
    destroy(file, "minute", "leaf", -2)
    assert "to 2026-06-01T04:00:00+01:00. Their hour means stand in" in aqdaq("salvage").out
    np.testing.assert_allclose(hours(file.parent), hours(original), rtol=1e-12)


def test_settings_with_a_changed_letter_count_as_lost(file, aqdaq):
    file.write_bytes(file.read_bytes().replace(b"interpolate", b"interpolatE"))
    assert "settings of o3 are lost" in aqdaq("salvage", file).out


def test_a_record_with_a_changed_letter_counts_as_lost(file, aqdaq):
    assert aqdaq("analyzer", "install", "o3", "--serial", "A-1").status == 0
    file.write_bytes(file.read_bytes().replace(b'{"serial"', b'{"seriaL"'))
    assert "(analyzer A-1 installed as o3;" in aqdaq("salvage", file).out
    assert aqdaq("analyzer", "list", "--json").json() == []


def test_a_backup_that_was_restored_first_fills_what_the_damaged_file_has_lost(file, original, aqdaq):
    assert aqdaq("backup", "saved.db").status == 0
    destroy(file, "block", "overflow")
    assert aqdaq("restore", "saved.db", "--replace").status == 0
    (damaged,) = file.parent.glob("station.db.replaced-*Z")
    assert "Nothing is known to be lost" in aqdaq("salvage", damaged).out
    np.testing.assert_array_equal(reading_times(file.parent), reading_times(original))


def test_a_file_with_nothing_of_the_station_is_refused_and_changes_nothing(file, aqdaq):
    before = file.read_bytes()
    file.with_name("noise.db").write_bytes(np.random.default_rng(1).bytes(40 * PAGE_BYTES))
    for name, reason in (
        ("noise.db", "nothing of test-1 can be read"),
        ("noise.db", "move it out of its folder to clear the alarm"),
        ("absent.db", "is no file"),
    ):
        done = aqdaq("salvage", name)
        assert (done.status, reason in done.err) == (2, True), done.err
    assert file.read_bytes() == before


@in_virtual_time
async def test_an_old_bad_page_raises_an_alarm_and_stops_neither_logging_nor_salvage(file, original, aqdaq):
    destroy(file, "block", "leaf")
    station = WatchedStation(file.parent, start="2026-06-16T10:00+01:00")
    async with station.running() as daemon:
        await sleep("3m")
        assert station.alarms == ["database-damaged database"]
        with pytest.raises(DatabaseDamagedError, match="aqdaq salvage"):
            await daemon.apply(Annotate(channel="o3", start=0, kind="invalid", reason="the inlet"), "ada")
        assert not list(file.parent.glob("station.db.damaged-*"))
        assert "Stop it first" in aqdaq("salvage").err
    assert aqdaq("salvage").status == 0
    async with station.running():
        await sleep("3m")
        assert station.alarms == []
    np.testing.assert_array_equal(hours(file.parent)[:-1], hours(original))


@in_virtual_time
async def test_a_file_that_was_set_aside_is_joined_with_what_was_logged_and_edited_since(file, original, aqdaq):
    destroy(file, "station", "leaf")
    station = WatchedStation(file.parent, start="2026-06-16T10:00+01:00")
    async with station.running() as daemon:
        await sleep("150s")
        await daemon.apply(Annotate(channel="o3", kind="note", reason="a new card"), "ada")
    done = aqdaq("salvage")
    assert "and 1 edits" in done.out, done.err
    assert len(reading_times(file.parent)) == 4 * READINGS_A_DAY + 3
    async with station.running():
        await sleep("3m")
        assert station.alarms == []
        annotations = await station.read(lambda reader: reader.annotations("o3"))
    assert [annotation.reason for annotation in annotations] == ["a leak", "a new card"]


@in_virtual_time
async def test_a_changed_byte_in_postgres_raises_an_alarm_and_is_salvaged(tmp_path, postgres, aqdaq):
    with closing(Bench(tmp_path, postgres.new_database())) as bench:
        fill(bench, days=2)
    before = hours(tmp_path)
    with psycopg.connect(bench.url) as connection:
        connection.execute("UPDATE block SET data = set_byte(data, 500, 255 - get_byte(data, 500))")
    station = WatchedStation(tmp_path, start="2026-06-16T10:00+01:00", url=bench.url)
    async with station.running():
        await sleep("3m")
        assert station.alarms == ["database-damaged database"]
    assert "the raw readings from 2026-06-01T01:00" in aqdaq("salvage").out
    np.testing.assert_array_equal(hours(tmp_path)[:-1], before)
    assert "is intact" in aqdaq("salvage").out
