"""A station that lost its disk gets its history back, from a real hub over HTTP."""

import asyncio
import gzip
import json
import shutil
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from aqdaq.clock import Clock
from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import AqdaqError
from aqdaq.flags import Flag
from aqdaq.hub import tokens
from aqdaq.metrology.averaging import READING
from aqdaq.processing.edits import Annotate, Recompute
from aqdaq.processing.edits.imports.withdrawal import WithdrawImport
from aqdaq.processing.edits.undo import UndoRevision
from aqdaq.processing.rebuild import rebuild_hours
from aqdaq.processing.settings_history import new_series
from aqdaq.processing.signed_months import review_level
from aqdaq.store.db.receipt import forget_database
from aqdaq.store.records import Alarm
from aqdaq.store.replication import history
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import EARLIEST, HOUR, LATEST, MINUTE
from aqdaq.uplink.protocol import HISTORY_PATH, pack
from aqdaq.uplink.restore import restore_from_hub
from tests.hub.conftest import STATION, hub, hub_url
from tests.support import review
from tests.support.hub import Uplinked, assert_same, contents, fill, invalidate, put_back, rows, served

__all__ = ["hub", "hub_url"]


class Site:
    """A station whose file names the running hub. Its uploads take the quick way, and its restores HTTP."""

    def __init__(self, bench, hub, port, channels):
        self.bench = bench
        self.hub = hub
        self.url = f"http://127.0.0.1:{port}"
        self.body = f'{channels}\n[uplink]\nurl = "{self.url}"\ntoken = "file:token"\n'
        bench.configure(self.body)
        self.uplink = Uplinked(bench, hub)
        (bench.folder / "token").write_text(self.uplink.line.token)

    def lose_disk(self):
        self.bench.close()
        (self.bench.folder / "station.db").unlink()
        forget_database(self.bench.station)

    def start_afresh(self, saved=None):
        put_back(self.bench, saved, self.body)
        self.uplink.restart()

    def restore(self, report=lambda table, count: None):
        self.bench.close()
        _, result = asyncio.run(restore_from_hub(self.bench.station, lambda: self.bench.now, "ada", report))
        self.start()
        return result

    def start(self):
        self.bench.configure(self.body)
        self.uplink.notes.clear()
        self.uplink.restart()

    def measure(self, start, minutes, value):
        self.bench.now = self.bench.at(start) + minutes * MINUTE
        self.bench.measure("o3", start, [value] * minutes)

    def assert_equal_after_upload(self):
        self.uplink.send()
        assert_same(self.bench.reader(), self.hub.reader())
        assert self.uplink.notes == []


@pytest.fixture
def open_site(sqlite_bench, no_hub_reports):
    with ExitStack() as stack:
        yield lambda hub, channels=STATION: Site(sqlite_bench, hub, stack.enter_context(served(hub.settings)), channels)


def test_an_empty_disk_gets_everything_back_and_sends_none_of_it_again(open_site, hub):
    site = open_site(hub)
    station = site.bench
    fill(station, hours=14)
    invalidate(station)
    with station.reader() as reader:
        mark = reader.changes()[-1].number
    station.edit(UndoRevision(revision=mark, reason="no leak after all"))
    invalidate(station, "2026-05-31T07:00", "2026-05-31T08:00")
    station.ingest(SpoolBatch(alarms=[Alarm(station.now, "no-data", "no", "nothing")]))
    site.uplink.send()
    with station.reader() as reader:
        before = contents(reader)

    site.lose_disk()
    site.restore()
    with station.reader() as reader:
        after = contents(reader)
        assert reader.alarms(LATEST) == []
    for part in before.keys() - {"events", "revisions", "alarms"}:
        assert after[part] == before[part], part
    assert after["revisions"][: len(before["revisions"])] == before["revisions"]
    assert {event.id for event in before["events"]} < {event.id for event in after["events"]}

    site.assert_equal_after_upload()
    assert site.uplink.line.rows("hours") == []
    assert site.restore() is None
    site.measure("2026-06-15T14:00", 60, 7)
    site.assert_equal_after_upload()


@pytest.mark.parametrize("has_uploaded", [True, False])
def test_what_a_new_disk_has_logged_is_kept(open_site, sqlite_hub, has_uploaded):
    site = open_site(sqlite_hub)
    station = site.bench
    site.measure("2026-06-15T14:00", 80, 10)
    station.check("o3", "2026-06-15T14:00", 0, 200)
    site.uplink.send()

    site.start_afresh()
    site.measure("2026-06-15T15:20", 100, 40)
    invalidate(station, "2026-06-15T16:00", "2026-06-15T17:00")
    if has_uploaded:
        site.uplink.send()
    site.measure("2026-06-15T17:00", 60, 50)
    site.restore()

    # 15:00 has 20 minutes of 10 from the old disk, and 40 minutes of 40 from the new.
    assert station.hours("o3")["value"] == pytest.approx([10, 30, np.nan, 50], nan_ok=True)
    with station.reader() as reader:
        assert len(reader.readings(["o3"], EARLIEST, LATEST)["o3"]) == 160
        assert len(reader.annotations("o3")) == 1
    assert site.restore() is None
    site.assert_equal_after_upload()

    # The new disk's readings are still there to be counted again.
    start, end = station.at("2026-06-15T16:00"), station.at("2026-06-15T17:00")
    station.edit(Annotate(channel="o3", start=start, end=end, kind="valid", reason="no leak"))
    station.edit(Recompute())
    assert station.hours("o3")["value"] == pytest.approx([10, 30, 40, 50])
    site.assert_equal_after_upload()


def test_the_gap_after_an_old_backup_is_filled(open_site, sqlite_hub):
    site = open_site(sqlite_hub)
    site.measure("2026-06-15T14:00", 60, 1)
    site.bench.close()
    saved = shutil.copy(site.bench.folder / "station.db", site.bench.folder / "saved.db")
    site.start()
    site.measure("2026-06-15T15:00", 60, 2)
    site.uplink.send()
    site.start_afresh(saved)
    site.measure("2026-06-15T16:00", 60, 3)
    site.restore()
    site.bench.edit(Recompute())
    assert site.bench.hours("o3")["value"].tolist() == [1, 2, 3]
    site.assert_equal_after_upload()


def test_imported_minutes_outlive_their_readings(open_site, sqlite_hub):
    site = open_site(sqlite_hub)
    site.bench.measure("o3", "2026-06-01", [5, 6, 7], HOUR, flags=Flag.IMPORTED)
    site.uplink.send()
    site.lose_disk()
    site.restore()
    invalidate(site.bench, "2026-06-01T01:00", "2026-06-01T02:00")
    site.bench.edit(Recompute())
    assert site.bench.hours("o3")["value"] == pytest.approx([5, np.nan, 7], nan_ok=True)


def test_a_signed_month_stays_signed_and_unchanged(open_site, sqlite_hub):
    site = open_site(sqlite_hub, review.STATION)
    station = site.bench
    review.fill_march(station, names=["o3"])
    review.sign(station, channels=["o3"])
    site.uplink.send()
    hours = rows(station.hours("o3"))
    report = review.reports(station)["o3"]

    site.start_afresh()
    station.now += HOUR
    station.check("o3", "2025-03-31T23:30", 0, 420)
    site.uplink.send()
    site.restore()
    assert rows(station.hours("o3")) == hours
    assert review.reports(station)["o3"]["mean"] == report["mean"] == 40
    with station.reader() as reader:
        assert review_level(reader, "o3", review.MARCH) == "verified"
    site.assert_equal_after_upload()


def test_an_interrupted_download_changes_nothing_and_continues(open_site, sqlite_hub, monkeypatch):
    monkeypatch.setattr(history, "MAX_PAGE_ROWS", 50)
    site = open_site(sqlite_hub)
    site.measure("2026-06-15T14:00", 180, 1)
    site.uplink.send()
    site.lose_disk()

    def cut_the_line(table, count):
        if (table, count) == ("minute", 100):
            raise AqdaqError("the line broke.")

    with pytest.raises(AqdaqError, match="Run the command again to continue"):
        site.restore(cut_the_line)
    assert not (site.bench.folder / "station.db").exists()
    fetched = []
    site.restore(lambda *progress: fetched.append(progress))
    assert fetched == [("minute", 50), ("minute", 80)]
    assert not list(site.bench.folder.rglob("*.part*"))
    site.assert_equal_after_upload()


def test_the_command(open_site, sqlite_hub, aqdaq):
    site = open_site(sqlite_hub)
    site.bench.close()
    assert "has nothing that test-1 lacks" in aqdaq("restore", "--from-hub").out
    site.start()
    site.bench.now = Clock().now()
    site.bench.measure("o3", "2020-01-01", [1] * 120)
    site.uplink.send()
    site.lose_disk()
    assert "hours from 2020-01-01 00:00 to 2020-01-01 02:00" in aqdaq("restore", "--from-hub").out
    assert "Nothing is changed" in aqdaq("restore", "--from-hub").out
    assert aqdaq("restore").status == aqdaq("restore", "--from-hub", "--replace").status == 2


def test_only_the_station_itself_is_sent_its_history(open_site, sqlite_hub, aqdaq):
    assert aqdaq("user", "add", "vi", "--no-password", "-c", sqlite_hub.path).status == 0
    viewer = aqdaq("user", "token", "vi", "-c", sqlite_hub.path).out.splitlines()[-1]
    site = open_site(sqlite_hub)
    site.measure("2026-06-15T14:00", 5, 1)
    site.uplink.send()
    own = site.uplink.line.token

    def ask(token, **query):
        body = pack({"station": "test-1", "table": "minute", **query})
        return httpx.post(site.url + HISTORY_PATH, content=body, headers={"Authorization": f"Bearer {token}"})

    assert len(json.loads(gzip.decompress(ask(own).content))["rows"]) == 5
    assert [ask(token).status_code for token in (sqlite_hub.add("other"), viewer, "stranger")] == [403, 401, 401]
    for query in ({"table": "member"}, {"table": "account"}, {"after": [1]}, {"after": ["a", "b"]}):
        assert ask(own, **query).status_code == 400
    with sqlite_hub.network.writing() as connection:
        tokens.revoke(connection, "test-1")
    assert ask(own).status_code == 401


def test_minutes_that_the_station_has_purged_and_not_sent_are_kept(open_site, sqlite_hub):
    site = open_site(sqlite_hub)
    station = site.bench
    site.measure("2026-06-15T14:00", 60, 1)
    site.uplink.send()
    site.start_afresh()
    site.measure("2026-06-16T14:00", 60, 2)
    with station.store.transaction(station.now, "retention") as tx:
        tx.pack_readings(LATEST)
        tx.purge_readings(station.at("2026-06-17"))
        assert not len(tx.readings(["o3"], EARLIEST, LATEST)["o3"])
    site.restore()
    station.edit(Recompute())
    assert station.hours("o3")["value"].tolist() == [1, 2]
    site.assert_equal_after_upload()


def test_hours_of_a_diagnostic_come_back_without_minutes_and_survive_a_rebuild(open_site, sqlite_hub):
    site = open_site(sqlite_hub)
    station = site.bench
    with station.store.transaction(station.now, "a diagnostic") as tx:
        tx.put_series(new_series(tx, "ozone.flow", "diagnostic", "l/min"))
        tx.put_settings("ozone.flow", ChannelSettings(unit="l/min"), EARLIEST, LATEST)
    readings = np.zeros(120, READING)
    readings["time"] = station.at("2026-06-01") + MINUTE * np.arange(120)
    readings["value"] = [0.5] * 60 + [0.75] * 60
    readings["interval"] = MINUTE
    station.ingest(SpoolBatch({("ozone.flow", "l/min"): readings}))
    site.uplink.send()
    site.lose_disk()
    site.restore()
    with station.store.transaction(station.now, "a rebuild") as tx:
        rebuild_hours(tx, "ozone.flow", EARLIEST, LATEST)
    assert station.hours("ozone.flow")["value"].tolist() == [0.5, 0.75]
    site.assert_equal_after_upload()


@pytest.mark.parametrize("withdrawn", ["before the restore", "after it"])
def test_the_new_disks_imports_can_be_withdrawn(open_site, sqlite_hub, aqdaq, withdrawn):
    site = open_site(sqlite_hub)
    station = site.bench
    site.measure("2026-06-15T14:00", 60, 1)
    site.uplink.send()
    site.start_afresh()
    station.close()
    (station.folder / "hours.csv").write_text("time,o3\n2020-01-01T00:00+01:00,5\n2020-01-01T01:00+01:00,6\n")
    (station.folder / "checks.csv").write_text("time,channel,zero,span\n2020-01-01T00:00+01:00,o3,0,200\n")
    assert aqdaq("import", "hours.csv").status == aqdaq("import-checks", "checks.csv").status == 0
    site.start()
    site.uplink.send()
    if withdrawn == "after it":
        site.restore()
        assert station.hours("o3")["value"].tolist() == [5, 6, 1]

    with station.reader() as reader:
        imports = reader.imports()
    for file_import in imports:
        station.edit(WithdrawImport(number=file_import.number, reason="another site's"))
    if withdrawn == "before the restore":
        site.restore()
    assert station.hours("o3")["value"].tolist() == [1]
    with station.reader() as reader:
        assert reader.checks("o3") == []
    site.assert_equal_after_upload()
