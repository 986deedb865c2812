"""The database is deleted, replaced or emptied under a station, while it runs or before it starts."""

import shutil
import sqlite3
from contextlib import closing, suppress

import numpy as np
import psycopg
import pytest

from aqdaq.store.backup.file import make_backup
from aqdaq.store.db import schema
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.open import Store
from aqdaq.timebase import MINUTE, Month
from tests.support.virtual import in_virtual_time, sleep
from tests.support.watched import WatchedStation

LOST = ["database-lost database"]


def copy_of(folder, name):
    with closing(sqlite3.connect(folder / "station.db")) as connection:
        connection.execute("VACUUM INTO ?", [str(folder / name)])
    return folder / name


def delete(folder):
    for file in folder.glob("station.db*"):
        file.unlink()


def on_server(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(statement)


async def minutes_logged(station):
    """Return the minutes since the station's first start in which a stored reading was taken."""
    times = (await station.readings("o3"))["time"]
    return (times // MINUTE % 60).tolist()


async def log_for(station, duration):
    await sleep(duration)
    await station.daemon.writer.commit()


WHILE_RUNNING = {
    "deleted": delete,
    "deleted without its log": lambda folder: (folder / "station.db").unlink(),
    "replaced by an older copy": lambda folder: (folder / "older.db").rename(folder / "station.db"),
}


@pytest.mark.parametrize("fault", WHILE_RUNNING)
@in_virtual_time
async def test_a_file_that_goes_while_it_is_open_costs_no_reading_and_needs_no_restart(tmp_path, aqdaq, fault):
    station = WatchedStation(tmp_path)
    async with station.running():
        await log_for(station, "150s")
        copy_of(tmp_path, "older.db")
        await log_for(station, "3m")
        await sleep("2m")
        WHILE_RUNNING[fault](tmp_path)
        await log_for(station, "2m")
        await sleep("2m")
        assert station.alarms == LOST
        # Minutes 6 and 7 were still in the spool.
        assert (await minutes_logged(station))[-6:] == [6, 7, 8, 9, 10, 11]
        (rescued,) = tmp_path.glob("station.db.rescued-*")
        assert str(rescued) in station.text

    restored = aqdaq("restore", rescued, "--keep-newer")
    assert (restored.status, restored.err) == (0, "")
    async with station.running():
        await sleep("2m")
        assert station.alarms == []
        assert sorted(set(await minutes_logged(station))) == list(range(14))


@in_virtual_time
async def test_a_file_that_is_replaced_by_a_full_copy_is_followed_with_no_alarm(tmp_path):
    station = WatchedStation(tmp_path)
    async with station.running():
        await log_for(station, "150s")
        copy_of(tmp_path, "compact.db").rename(tmp_path / "station.db")
        await log_for(station, "3m")
        await sleep("2m")
        assert station.alarms == []
    async with station.running():
        assert sorted(set(await minutes_logged(station))) == list(range(8))
    assert not list(tmp_path.glob("station.db.*-*"))


@pytest.mark.parametrize("content", ["nothing", "an older copy"])
@in_virtual_time
async def test_a_file_that_is_overwritten_in_place_is_not_written_on(tmp_path, content):
    station = WatchedStation(tmp_path)
    async with station.running():
        await log_for(station, "30s")
        older = copy_of(tmp_path, "older.db").read_bytes()
        await sleep("3m")
    async with station.running():
        await log_for(station, "10s")
        (tmp_path / "station.db").write_bytes(b"" if content == "nothing" else older)
        await sleep("2m")
        # The write that finds it fails, whether that is this one or a job's.
        with suppress(DatabaseUnavailableError):
            await station.daemon.writer.commit()
        await log_for(station, "2m")
        (alarm,) = station.alarms
        assert alarm.startswith("database-lost" if content == "nothing" else "database-damaged station.db")
        assert await minutes_logged(station) == [4, 5, 6, 7]


@in_virtual_time
async def test_a_file_that_goes_during_a_commit_keeps_its_spool_file(tmp_path, monkeypatch):
    station = WatchedStation(tmp_path)
    finish = Transaction.finish

    def delete_and_finish(tx):
        monkeypatch.setattr(Transaction, "finish", finish)
        delete(tmp_path)
        finish(tx)

    async with station.running():
        await log_for(station, "30s")
        await sleep("2m")
        monkeypatch.setattr(Transaction, "finish", delete_and_finish)
        assert await minutes_logged(station) == [1, 2]


@pytest.mark.parametrize("fault", ["missing", "emptied", "older", "another"])
@in_virtual_time
async def test_a_file_that_changed_before_the_start_raises_an_alarm_until_its_notice_is_deleted(tmp_path, fault):
    station = WatchedStation(tmp_path)
    (tmp_path / "other").mkdir()
    other = WatchedStation(tmp_path / "other", commit_every="1m")
    async with other.running():
        await sleep("10m")
    async with station.running():
        await log_for(station, "30s")
        copy_of(tmp_path, "older.db")
        await sleep("2m")
    (tmp_path / "empty.db").touch()
    (tmp_path / "station.db").unlink()
    sources = {"emptied": "empty.db", "older": "older.db", "another": "other/station.db"}
    if fault in sources:
        shutil.copy(tmp_path / sources[fault], tmp_path / "station.db")

    for _ in range(2):
        async with station.running():
            await sleep("2m")
            assert station.alarms == LOST
            assert "stored up to 2026-01-05T10:12:30+01:00" in station.text
    async with station.running():
        (tmp_path / "test-1.database-lost").unlink()
        await sleep("3m")
        assert station.alarms == []


POSTGRES_FAULTS = {
    "no tables": "DROP SCHEMA public CASCADE; CREATE SCHEMA public",
    "no rows": f"TRUNCATE aqdaq_version, {', '.join(schema.metadata.tables)}",
    "an earlier state": "UPDATE station SET revision = revision - 1",
}


@pytest.mark.parametrize("fault", POSTGRES_FAULTS)
@pytest.mark.parametrize("when", ["running", "stopped"])
@in_virtual_time
async def test_postgres_comes_back_with_less_than_was_written(tmp_path, postgres, fault, when):
    station = WatchedStation(tmp_path, url=postgres.new_database())

    async def assert_noticed():
        await log_for(station, "2m")
        await sleep("2m")
        assert station.alarms == LOST
        assert (await minutes_logged(station))[-4:] == [3, 4, 5, 6]
        assert not list(tmp_path.glob("spool/*.failed"))

    async with station.running():
        await log_for(station, "150s")
        if when == "running":
            on_server(station.url, POSTGRES_FAULTS[fault])
            await assert_noticed()
    if when == "stopped":
        on_server(station.url, POSTGRES_FAULTS[fault])
        async with station.running():
            await sleep("40s")
            await log_for(station, "1m")
            await sleep("2m")
            assert station.alarms == LOST
            assert len(await station.readings("o3")) >= 4


@pytest.mark.parametrize(
    ("fate", "options", "has_gap"),
    [
        ("intact", ["--replace"], True),
        ("intact", ["--keep-newer"], False),
        ("deleted", [], True),
        ("deleted, and logged on", ["--keep-newer"], True),
        ("damaged, and logged on", ["--keep-newer"], True),
    ],
)
@in_virtual_time
async def test_a_restore_of_an_older_backup_says_which_period_is_missing(tmp_path, aqdaq, fate, options, has_gap):
    station = WatchedStation(tmp_path)
    async with station.running():
        await log_for(station, "150s")
        make_backup(tmp_path / "station.db", "test-1", tmp_path / "older.db", station.clock.now())
        await log_for(station, "3m")
    if fate != "intact":
        delete(tmp_path)
    if fate.startswith("damaged"):
        (tmp_path / "station.db").write_bytes(b"no database" * 1000)
    if fate.endswith("logged on"):
        for _ in range(2):
            async with station.running():
                await log_for(station, "1m")

    restored = aqdaq("restore", "older.db", *options)
    assert restored.status == 0
    gap = "Data that were stored from 2026-01-05T10:02:30+01:00 to 2026-01-05T10:05:30+01:00 are missing."
    assert restored.err == (f"{gap} If you have a newer copy, restore that with --keep-newer.\n" if has_gap else "")
    assert (gap in aqdaq("export", "events").out) == has_gap


@in_virtual_time
async def test_a_restore_of_a_plain_copy_has_a_gap_only_if_the_station_wrote_on(tmp_path, aqdaq):
    station = WatchedStation(tmp_path)
    async with station.running():
        await log_for(station, "150s")
        older = copy_of(tmp_path, "older.db")
        await log_for(station, "3m")
    latest = copy_of(tmp_path, "latest.db")
    receipt = (tmp_path / "test-1.receipt").read_bytes()
    assert "up to 2026-01-05T10:05:30+01:00, are missing" in aqdaq("restore", older, "--replace").err
    (tmp_path / "test-1.receipt").write_bytes(receipt)
    assert aqdaq("restore", latest, "--replace").err == ""


@in_virtual_time
async def test_a_restore_a_new_url_and_an_upgrade_raise_no_alarm(tmp_path, aqdaq, postgres):
    station = WatchedStation(tmp_path)

    async def assert_runs_with_no_alarm():
        async with station.running():
            await sleep("2m")
            assert station.alarms == []

    await assert_runs_with_no_alarm()
    assert aqdaq("backup", "saved.db").status == 0
    await assert_runs_with_no_alarm()
    assert aqdaq("restore", "saved.db", "--replace").status == 0
    await assert_runs_with_no_alarm()
    # Release 0.1.0 kept no receipt.
    (tmp_path / "test-1.receipt").unlink()
    await assert_runs_with_no_alarm()
    for url in (postgres.new_database(), "sqlite:///station.db"):
        station.url = url
        station.rewrite("")
        await assert_runs_with_no_alarm()


@in_virtual_time
async def test_postgres_in_sql_ascii_stores_readings_and_any_text(tmp_path, postgres, aqdaq):
    url = postgres.new_database()
    on_server(url, "CREATE DATABASE ascii ENCODING 'SQL_ASCII' TEMPLATE template0")
    station = WatchedStation(tmp_path, url=f"postgresql://postgres@/ascii?host={postgres.folder}")
    async with station.running():
        await sleep("150s")
        assert np.isfinite((await station.readings("o3"))["value"]).sum() == 3
    assert aqdaq("annotate", "o3", "--from", "2026-01-05", "--as", "note", "--reason", "5 µg, Łódź").status == 0
    assert aqdaq("backup", "saved.db").status == 0
    assert aqdaq("restore", "saved.db", "--replace").status == 0
    assert "5 µg, Łódź" in aqdaq("export", "events").out
    with closing(Store(station.station)) as store, store.transaction(0, "reported") as tx:
        tx.add_report(Month(2026, 1), "o3", 1, {"unit": "µg/m³"}, "the month ended")
    with psycopg.connect(station.url, client_encoding="utf8") as connection:
        assert connection.execute("SELECT body ->> 'unit' FROM reports").fetchall() == [("µg/m³",)]
