import gzip
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from sqlalchemy import insert, select, update

from aqdaq.processing.edits import Annotate
from aqdaq.store.backup import file, table_copy
from aqdaq.store.db import accounts, replication_schema, schema
from aqdaq.store.db.connection import Database
from aqdaq.store.db.reader import station_key
from aqdaq.store.records import Alarm, InvalidRange
from aqdaq.store.snapshot import read_station_data
from aqdaq.store.spool.format import SpoolBatch
from tests.support.bench import Bench, write_station
from tests.support.stations import OZONE

SQLITE = "sqlite:///station.db"
OLD_FORMATS = Path(__file__).parent / "old_formats"
ADA = {"name": "ada", "role": "operator", "password": "hash", "created": 1}


def fill(bench):
    """Packed and loose readings, a gap, a check, an edit with its history, an alarm and an account."""
    bench.configure(OZONE)
    bench.measure("o3", "2026-06-01T10:00", [*np.linspace(-1.5, 80.25, 119), np.nan], flags=[0] * 119 + [16])
    with bench.store.transaction(bench.now, "packed") as tx:
        tx.pack_readings(bench.at("2026-06-01T11:00"))
    bench.check("o3", "2026-06-01T09:00", 1.0, 404.0)
    start, end = bench.at("2026-06-01T10:00"), bench.at("2026-06-01T10:05")
    bench.edit(Annotate(channel="o3", start=start, end=end, kind="invalid", reason='Ångström\'s "lorry" 100%'))
    bench.ingest(SpoolBatch(alarms=[Alarm(start, "flat-line", "o3", "Flat.")]))
    with bench.store.database.begin() as connection:
        connection.execute(insert(accounts.account), ADA)
        connection.execute(insert(replication_schema.mark), {"station": 1, "revision": 1, "mark": "m"})
    return bench


def contents(location, station="test-1"):
    """Each table's rows of a station, without its number, and without the record of a restore."""
    with closing(Database(location, writing=False)) as database, database.begin() as connection:
        key, found = station_key(connection, station), {}
        for table in schema.metadata.sorted_tables:
            query = select(*(column for column in table.c if column.name != "station")).order_by(*table.primary_key)
            if table is not schema.station:
                rows = connection.execute(query.where(table.c.station == key) if "station" in table.c else query)
                found[table.name] = [tuple(row) for row in rows if "restored from" not in str(row)]
        # Whoever opens or restores a database adds a checkpoint. `fill` made the one at revision 1.
        found["mark"] = [row for row in found["mark"] if row[0] <= 1]
        return found


def elsewhere(tmp_path, url=SQLITE, name="elsewhere"):
    """The station's file on another machine, and the database that it names."""
    (folder := tmp_path / name).mkdir()
    return write_station(folder, OZONE, url), folder / "station.db" if url == SQLITE else url


def rename(path, station):
    path.write_text(path.read_text().replace("test-1", station))


@pytest.fixture
def saved(sqlite_bench, aqdaq, tmp_path):
    fill(sqlite_bench).close()
    assert aqdaq("backup", "saved.db").status == 0
    return tmp_path / "saved.db"


def test_a_station_goes_from_sqlite_into_postgres_and_back_with_every_row_as_it_was(saved, aqdaq, tmp_path, postgres):
    before = contents(tmp_path / "station.db")
    assert all(before[name] for name in ("reading", "block", "hour_history", "gas_check", "alarm", "account", "mark"))
    server, url = elsewhere(tmp_path, postgres.new_database())
    assert aqdaq("restore", saved, "-c", server).status == 0
    assert contents(url) == before
    assert aqdaq("backup", "again.db", "-c", server).status == 0
    box, file = elsewhere(tmp_path, name="box")
    assert aqdaq("restore", "again.db", "-c", box).status == 0
    assert contents(file) == before
    assert aqdaq("export", "hour", "-c", box).out == aqdaq("export", "hour").out != ""
    assert "restored from" in aqdaq("export", "events", "-c", box).out


def test_a_backup_is_of_one_moment_however_the_station_is_written_meanwhile(bench, tmp_path, monkeypatch):
    location = fill(bench).station.database()
    before, days = contents(location), iter(range(2, 30))

    def copy_and_write(source, target, table, *arguments, **options):
        if table.name in ("block", "hour", "minute"):
            bench.measure("o3", f"2026-06-{next(days):02}", [5.0] * 60)
        table_copy.copy_rows(source, target, table, *arguments, **options)

    monkeypatch.setattr(file, "copy_rows", copy_and_write)
    file.make_backup(location, "test-1", tmp_path / "saved.db", bench.now)
    assert contents(tmp_path / "saved.db") == before != contents(location)


def test_of_stations_that_share_a_database_each_is_saved_and_restored_alone(bench, aqdaq, tmp_path, saved_elsewhere):
    location = fill(bench).station.database()
    bench.close()
    with closing(Database(location, writing=True)) as database, database.begin() as connection:
        connection.execute(update(schema.station).values(name="neighbour"))
        connection.execute(accounts.account.delete())
    neighbour = contents(location, "neighbour")
    assert aqdaq("restore", saved_elsewhere).status == 0
    assert contents(location, "neighbour") == neighbour
    assert contents(location) == contents(saved_elsewhere) | {"account": []}
    assert aqdaq("backup", "own.db").status == 0
    with closing(sqlite3.connect(tmp_path / "own.db")) as own:
        assert own.execute("SELECT name FROM station").fetchall() == [("test-1",)]
        assert own.execute("SELECT DISTINCT station FROM hour").fetchall() == [(2,)]


@pytest.fixture
def saved_elsewhere(tmp_path):
    (folder := tmp_path / "source").mkdir()
    with closing(fill(Bench(folder, SQLITE))) as bench:
        bench.measure("o3", "2026-06-03", [7.0] * 60)
        file.make_backup(folder / "station.db", "test-1", folder / "saved.db", bench.now)
    return folder / "saved.db"


def test_restore_overwrites_only_when_told_keeps_what_it_replaces_and_can_be_undone(bench, aqdaq, tmp_path):
    location = fill(bench).station.database()
    assert aqdaq("backup", "saved.db").status == 0
    then = contents(location)
    bench.measure("o3", "2026-06-02", [5.0] * 60)
    with bench.store.database.begin() as connection:
        connection.execute(update(accounts.account).values(password="changed since"))
    bench.close()
    now = contents(location)
    refused = aqdaq("restore", "saved.db")
    assert (refused.status, "--replace" in refused.err, contents(location)) == (2, True, now)
    done = aqdaq("restore", "saved.db", "--replace")
    assert contents(location) == then | {"account": now["account"]}
    (replaced,) = tmp_path.glob("backups/test-1-replaced-*.db")
    assert str(replaced) in done.out
    assert aqdaq("restore", replaced, "--replace").status == 0
    assert (contents(location), len(list(tmp_path.glob("backups/*")))) == (now, 2)


def test_after_a_database_was_lost_the_backup_and_what_was_measured_since_make_one_record(saved, aqdaq, sqlite_bench):
    before = aqdaq("export", "raw").out
    saved.with_name("station.db").unlink()
    bench = sqlite_bench.configure(OZONE)
    bench.measure("o3", "2026-06-01T11:59", [9.0] * 61)
    bench.check("o3", "2026-06-01T14:00", 1.0, 404.0)
    bench.close()
    done = aqdaq("restore", saved, "--keep-newer")
    assert "Kept 60 newer readings" in done.out
    assert aqdaq("export", "raw").out.startswith(before)
    with read_station_data(bench.station) as reader:
        # Both checks give a zero of 1 and a slope of 403 / 400.
        assert reader.hours("o3")["value"][2] == pytest.approx((9 - 1) * 400 / 403)
        assert (len(reader.checks("o3")), len(reader.annotations("o3"))) == (2, 1)


def test_a_range_invalidated_for_a_wrong_clock_stays_invalid_among_the_newer_readings(saved, aqdaq, sqlite_bench):
    saved.with_name("station.db").unlink()
    bench = sqlite_bench.configure(OZONE)
    bench.measure("o3", "2026-06-01T12:00", [9.0] * 120)
    bench.ingest(
        SpoolBatch(
            invalid_ranges=[InvalidRange(bench.at("2026-06-01T12:00"), bench.at("2026-06-01T13:00"), "the clock")]
        )
    )
    bench.close()
    assert aqdaq("restore", saved, "--keep-newer").status == 0
    hours = aqdaq("export", "hour", "--from", "2026-06-01T12:00", "--format", "json").json()
    assert [hour["valid"] for hour in hours] == [False, True]


def test_a_restore_that_fails_midway_changes_nothing(bench, aqdaq, saved_elsewhere, monkeypatch):
    location = fill(bench).station.database()
    bench.close()
    before = contents(location)

    def copy_until_the_disk_fails(source, target, table, *arguments):
        if table.name == "minute":
            raise OSError(5, "Input/output error")
        table_copy.copy_rows(source, target, table, *arguments)

    monkeypatch.setattr("aqdaq.store.load_backup.copy_rows", copy_until_the_disk_fails)
    assert "Input/output error" in aqdaq("restore", saved_elsewhere, "--replace").err
    assert contents(location) == before


def test_a_backup_that_is_spoilt_in_any_way_is_refused_before_anything_is_touched(saved, aqdaq, tmp_path):
    intact, database = saved.read_bytes(), (tmp_path / "station.db").read_bytes()
    places = [0, 17, 25, 61, 69, 99, intact.index("Ångström".encode()), *range(100, len(intact), len(intact) // 7)]
    flipped = [intact[:at] + bytes([intact[at] ^ 1]) + intact[at + 1 :] for at in places]
    for spoilt in (*flipped, intact[:-4096], intact[:50], intact + b"\0", b"", gzip.compress(intact)):
        saved.write_bytes(spoilt)
        done = aqdaq("restore", saved, "--replace")
        assert (done.status, f"{saved}: is " in done.err) == (2, True), done.err
    assert (tmp_path / "station.db").read_bytes() == database
    assert not (tmp_path / "backups").exists()


def test_what_is_no_backup_of_this_station_for_this_release_is_refused_with_the_reason(saved, aqdaq, tmp_path):
    shutil.copy(tmp_path / "station.db", newer := tmp_path / "newer.db")
    for path, change in ((newer, "UPDATE aqdaq_version SET version_num = '9999'"), ("other.db", "CREATE TABLE t (x)")):
        with closing(sqlite3.connect(tmp_path / path, isolation_level=None)) as connection:
            connection.execute(change)
    untouched = newer.read_bytes()
    reasons = {
        "newer.db": "a newer release",
        "other.db": "some other program's",
        "station.db": "the station's database itself",
        "absent.db": "No such file",
        ".": "is a folder",
    }
    for name, reason in reasons.items():
        done = aqdaq("restore", name, "--replace")
        assert (done.status, reason in done.err) == (2, True), done.err
    assert newer.read_bytes() == untouched
    box, file = elsewhere(tmp_path)
    rename(box, "test-2")
    assert "is a backup of test-1, not of test-2" in aqdaq("restore", saved, "-c", box).err
    write_station(box.parent, OZONE.replace('"ppb"', '"ug/m3"'))
    assert "the data of o3 are stored as 'ppb'" in aqdaq("restore", saved, "-c", box).err
    assert not file.exists()


@pytest.mark.parametrize("trouble", ["damaged", "newer"])
def test_a_database_that_cannot_be_read_is_renamed_as_it_is(saved, aqdaq, tmp_path, trouble):
    file = tmp_path / "station.db"
    if trouble == "damaged":
        file.write_bytes(file.read_bytes()[:8192] + b"\xff" * 40_000)
    else:
        with closing(sqlite3.connect(file, isolation_level=None)) as connection:
            connection.execute("UPDATE aqdaq_version SET version_num = '9999'")
    before = file.read_bytes()
    assert [aqdaq("restore", saved, *option).status for option in ([], ["--keep-newer"], ["--replace"])] == [2, 2, 0]
    assert [path.read_bytes() for path in tmp_path.glob("station.db.replaced-*Z")] == [before]
    assert contents(file) == contents(saved)


def test_backup_writes_over_nothing_but_an_earlier_backup_and_that_only_when_told(saved, aqdaq, tmp_path):
    for name in ("station.toml", "station.db"):
        before = (tmp_path / name).read_bytes()
        assert (aqdaq("backup", name, "--replace").status, (tmp_path / name).read_bytes()) == (2, before)
    assert [aqdaq("backup", saved, *option).status for option in ([], ["--replace"])] == [2, 0]
    assert "usb: is no folder" in aqdaq("backup", "usb/saved.db").err
    assert aqdaq("backup", ".").status == 0
    (dated,) = tmp_path.glob("test-1-manual-*Z.db")
    assert dated.stat().st_mode & 0o007 == 0
    assert "nothing to back up" in aqdaq("backup", "none.db", "-c", elsewhere(tmp_path)[0]).err


def test_a_backup_gives_up_before_the_disk_is_full_and_leaves_the_last_one(saved, aqdaq, tmp_path, monkeypatch):
    before = saved.read_bytes()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**6))
    done = aqdaq("backup", saved, "--replace")
    assert (done.status, "has no room" in done.err) == (1, True)
    assert (saved.read_bytes(), list(tmp_path.glob(".*.part"))) == (before, [])


@pytest.mark.parametrize("kept", ["format-0001.db.gz"])
def test_the_backups_that_earlier_formats_made_can_be_restored(kept, aqdaq, tmp_path, database_url):
    """Each holds an hour of 10 and one of 20 ppb, and a check that read 1 and 405 on gases of 0 and 400."""
    (tmp_path / "old.db").write_bytes(old := gzip.decompress((OLD_FORMATS / kept).read_bytes()))
    write_station(tmp_path, OZONE, database_url)
    assert aqdaq("restore", "old.db").status == 0
    hours = aqdaq("export", "hour", "--format", "json").json()
    assert [hour["value"] for hour in hours] == pytest.approx([9 / 1.01, 19 / 1.01])
    assert len(aqdaq("export", "raw", "--format", "json").json()) == 120
    assert ((tmp_path / "old.db").read_bytes(), list(tmp_path.glob(".restore-*"))) == (old, [])
