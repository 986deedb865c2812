import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.processing.edits import Annotate
from aqdaq.store import open
from aqdaq.store.db import accounts, raw_readings, replication_schema, schema
from aqdaq.store.db.connection import WAL_LIMIT_BYTES, Database, DatabaseUnavailableError
from aqdaq.store.migrations import VERSION_TABLE
from aqdaq.store.open import open_for_writing
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, SECOND, Month
from tests.support.bench import Bench, write_station

OZONE = '[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 400 }\n'


def test_the_migrations_make_the_tables_that_the_code_expects(bench):
    assert accounts.account.metadata is replication_schema.member.metadata is schema.metadata
    with bench.configure(OZONE).reader() as reader:
        context = MigrationContext.configure(reader.connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, schema.metadata) == []


def test_two_stations_in_one_database_keep_apart(tmp_path, database_url):
    benches = []
    for name, value in (("north", 10), ("south", 20)):
        with closing(Bench(tmp_path, database_url)) as bench:
            bench.configure(OZONE, name=name).measure("o3", "2026-01-05T10:00", [value] * 60)
            benches.append(bench)
    with closing(benches[0].configure(OZONE, name="north")) as north:
        north.edit(Annotate(channel="o3", start=0, kind="invalid", reason="leak"))
    values = []
    for bench in benches:
        with read_station_data(bench.station) as reader:
            values += reader.hours("o3")["value"].tolist()
    np.testing.assert_array_equal(values, [np.nan, 20])


def test_the_views_give_names_and_times_to_plain_sql(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [52] * 45)
    bench.check("o3", "2026-01-05T09:00", 2, 402)
    with bench.store.transaction(bench.now, "reports") as tx:
        for number in (1, 2):
            tx.add_report(Month(2026, 1), "o3", number, {"mean": number}, "test")

        def rows(query):
            return [tuple(row) for row in tx.connection.execute(text(query))]

        assert rows("SELECT station, channel, unit, value, raw, coverage FROM hours") == [
            ("test-1", "o3", "ppb", 50, 52, 0.75)
        ]
        assert rows("SELECT count(*), min(raw), min(coverage) FROM minutes") == [(45, 52, 1)]
        assert rows("SELECT count(*) FROM recent_readings WHERE time >= '2026-01-05T09:40:00.000Z'") == [(5,)]
        assert rows("SELECT zero, span, verdict FROM checks") == [(2, 402, "pass")]
        assert rows("SELECT month, revision FROM reports") == [("2026-01", 2)]


def test_reading_creates_nothing(tmp_path, database_url):
    station = load_station(write_station(tmp_path, OZONE, database_url))
    with read_station_data(station) as reader:
        assert (reader.names(), len(reader.hours("o3")), reader.settings("o3").span.value) == (["o3"], 0, 400)
    assert [path.name for path in tmp_path.iterdir()] == ["station.toml"]


def test_a_reader_neither_waits_for_the_writer_nor_sees_half_its_work(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [52] * 60)
    with bench.store.transaction(bench.now, "edit", "ada") as tx:
        Annotate(channel="o3", start=0, kind="invalid", reason="leak").apply(tx, bench.station)
        with read_station_data(bench.station) as reader:
            assert reader.hours("o3")["value"].tolist() == [52]


def test_a_dry_run_and_a_failed_edit_leave_nothing(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [52] * 60)
    edit = Annotate(channel="o3", start=0, kind="invalid", reason="leak")
    with bench.store.transaction(bench.now, "trial", "ada", keep=False) as tx:
        assert edit.apply(tx, bench.station).hours["o3"]["count"] == 1
    with pytest.raises(ZeroDivisionError), bench.store.transaction(bench.now, "failure", "ada") as tx:
        _ = edit.apply(tx, bench.station).revision / 0
    with bench.reader() as reader:
        assert (reader.hours("o3")["value"].tolist(), reader.annotations("o3")) == ([52], [])


def test_a_database_from_a_newer_release_is_refused_untouched(bench, tmp_path):
    with bench.configure(OZONE).reader() as reader:
        reader.connection.execute(text(f"UPDATE {VERSION_TABLE} SET version_num = '9000'"))
    bench.close()
    before = [path.read_bytes() for path in tmp_path.glob("*.db")]
    with pytest.raises(InputError, match="newer release"):
        open_for_writing(bench.station.database())
    with pytest.raises(InputError, match="newer release"), read_station_data(bench.station):
        pass
    assert [path.read_bytes() for path in tmp_path.glob("*.db")] == before


def test_an_absent_postgres_is_named_without_its_password(tmp_path):
    with pytest.raises(DatabaseUnavailableError) as refusal:
        open_for_writing(f"postgresql://ada:hunter2@/air?host={tmp_path}")
    assert "air" in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


def test_packing_changes_no_reading_and_windows_hold_each_once(bench, monkeypatch):
    monkeypatch.setattr(raw_readings, "WINDOW_READINGS", 1000)
    values = np.random.default_rng(3).normal(30, 5, 6000)
    bench.configure(OZONE).measure("o3", "2026-01-05T20:00:07", values, interval=30 * SECOND)
    bench.measure("o3", "2031-07-01", [1.5])
    with bench.store.transaction(bench.now, "packing") as tx:
        before = tx.readings(["o3"], EARLIEST, LATEST)["o3"]
        while tx.pack_readings(bench.at("2026-01-07T05:00")):
            pass
        parts = [tx.readings(["o3"], *window)["o3"] for window in tx.reading_windows(["o3"], EARLIEST, LATEST)]
        assert tx.connection.scalar(text("SELECT count(*) FROM reading")) == 6001 - 33 * 120
    assert np.concatenate(parts).tobytes() == before.tobytes()
    assert max(map(len, parts)) <= 1000


def test_the_write_ahead_log_shrinks_again_once_a_long_reader_has_gone(sqlite_bench, tmp_path):
    bench, log = sqlite_bench.configure(OZONE), tmp_path / "station.db-wal"
    with closing(sqlite3.connect(tmp_path / "station.db", isolation_level=None)) as reader:
        reader.executescript("BEGIN; SELECT count(*) FROM hour;")
        with bench.store.transaction(bench.now, "a large write") as tx:
            tx.log("note", "test", "x" * (2 * WAL_LIMIT_BYTES))
        assert log.stat().st_size > WAL_LIMIT_BYTES
        reader.execute("COMMIT")
    for hour in range(3):
        bench.measure("o3", bench.now - DAY + hour * HOUR, [1])
    assert log.stat().st_size <= WAL_LIMIT_BYTES


def test_sqlites_own_check_finds_a_database_with_revised_hours_intact(sqlite_bench):
    sqlite_bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [52] * 60)
    sqlite_bench.check("o3", "2026-01-05T09:00", 2, 402)
    with sqlite_bench.reader() as reader:
        assert len(reader.hour_history("o3", EARLIEST, LATEST)) == 1
        assert reader.connection.scalars(text("PRAGMA integrity_check")).all() == ["ok"]


def test_a_lock_on_postgres_is_reported_like_one_on_sqlite(tmp_path, postgres, monkeypatch):
    monkeypatch.setattr(open, "BUSY_TIMEOUT_S", 0.01)
    with (
        closing(Bench(tmp_path, url := postgres.new_database()).configure(OZONE)) as bench,
        psycopg.connect(url) as outsider,
    ):
        outsider.execute("LOCK TABLE reading")
        with pytest.raises(DatabaseUnavailableError, match="lock"):
            bench.measure("o3", "2026-01-05T10:00", [52])


def test_a_busy_database_replaces_a_connection_that_the_server_dropped_while_it_was_idle(postgres, monkeypatch):
    url = postgres.new_database()
    with closing(Database(url, writing=True, is_busy=True)) as busy, closing(Database(url, writing=True)) as other:
        with busy.begin() as connection:
            first = connection.scalar(text("SELECT pg_backend_pid()"))
        with other.begin() as connection:
            connection.execute(text(f"SELECT pg_terminate_backend({first}, 10000)"))
        a_minute_later = time.monotonic() + 60
        monkeypatch.setattr("aqdaq.store.db.connection.time", SimpleNamespace(monotonic=lambda: a_minute_later))
        with busy.begin() as connection:
            assert connection.scalar(text("SELECT pg_backend_pid()")) != first
