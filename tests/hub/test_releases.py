"""A hub of release 0.1.0 is upgraded, and its station is not. The fixture was made by that release: never remake it."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import psycopg
import pytest

from aqdaq.hub.station_status import summarize_stations
from aqdaq.store.db.reader import station_key
from aqdaq.store.hub.requests import oldest_open_request
from aqdaq.timebase import EARLIEST, HOUR, LATEST
from tests.support.hub import BenchHub


@pytest.fixture
def recorded(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("releases") / "0.1.0.zip", tmp_path)
    return tmp_path


def upload(hub, token, folder, name):
    batches = sorted(folder.glob(f"{name}-*.json.gz"))
    assert batches
    for path in batches:
        reply = hub.take(token, path.read_bytes())
    # The last one followed the hub's cursor, and finished its sync run.
    assert (reply.marks, reply.cursor.section) == (None, None)


def assert_holds(hub, hours):
    """The analyzer read 12, 22, 32, 42 and 52, its checks found it 2 high, and the second hour was marked invalid."""
    with hub.reader() as copy:
        assert copy.hours("o3")["value"] == pytest.approx(hours, nan_ok=True)
        assert len(copy.minutes("o3", EARLIEST, LATEST)) == 60 * len(hours)
        assert [(check.zero, check.span, check.verdict) for check in copy.checks("o3")] == [(2, 202, "pass")] * 2
        assert [(mark.kind, mark.reason, mark.who) for mark in copy.annotations("o3")] == [("invalid", "leak", "ada")]
        invalidated = [old for old in copy.hour_history("o3", EARLIEST, LATEST) if "leak" in old.replaced_by.why]
        assert [old.value for old in invalidated] == pytest.approx([20])
        assert "annotation" in {event.kind for event in copy.events()}
        assert oldest_open_request(copy.connection, station_key(copy.connection, "test-1")) is None
        (summary,) = summarize_stations(copy.connection, hub.now, HOUR)
    assert (summary["state"], summary["software"]) == ("well", "0.1.0")


def test_a_station_of_0_1_0_uploads_to_a_new_hub(recorded, hub):
    token = hub.add("test-1")
    upload(hub, token, recorded / "sqlite", "before")
    upload(hub, token, recorded / "sqlite", "after")
    assert_holds(hub, [10, np.nan, 30, 40, 50])


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_hubs_database_of_0_1_0_opens_whole_and_its_station_goes_on(recorded, kind, request):
    folder = recorded / kind
    url = "sqlite:///hub.db"
    if kind == "postgres":
        url = request.getfixturevalue("postgres").new_database()
        dump = (folder / "hub.sql").read_text()
        assert "ATTACH PARTITION public.minute_2026_05" in dump
        with psycopg.connect(url) as connection:
            connection.execute(dump)
    with closing(BenchHub(folder, url)) as hub:
        assert_holds(hub, [10, np.nan, 30, 40])
        upload(hub, (folder / "token").read_text(), folder, "after")
        assert_holds(hub, [10, np.nan, 30, 40, 50])
