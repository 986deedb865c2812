"""What the hub lets in over HTTP, and what it turns away."""

import asyncio
import gzip
import http.client
import json
from contextlib import ExitStack, closing

import httpx
import pytest
from sqlalchemy import select

from aqdaq.hub import ingest, tokens
from aqdaq.hub.jobs import JobRunner
from aqdaq.reports.publish import publish
from aqdaq.store.db import replication_schema, schema
from aqdaq.store.hub.stations import station_named
from aqdaq.uplink.protocol import MAX_PACKED_BYTES, MAX_UNPACKED_BYTES, PATH
from tests.support.hub import BenchHub, Uplinked, assert_same, fill, served, write_hub
from tests.support.running import wait_for


@pytest.fixture
def batch(station, tmp_path):
    """A station's whole first batch, as another hub took it."""
    fill(station, hours=13)
    publish(station.store, station.station, station.now)
    with closing(BenchHub(tmp_path / "scratch", "sqlite:///hub.db")) as scratch:
        uplink = Uplinked(station, scratch)
        uplink.sender._byte_budget = 1 << 20
        uplink.send()
    return json.loads(gzip.decompress(uplink.line.sent[1]))


class Door:
    def __init__(self, hub, port):
        self.hub, self.port = hub, port
        self.client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=90, trust_env=False, verify=False)

    def post(self, token, batch, path=PATH):
        packed = batch if isinstance(batch, bytes) else gzip.compress(json.dumps(batch).encode(), 1)
        return self.client.post(path, content=packed, headers={"Authorization": f"Bearer {token}"})

    def begin(self, token, size):
        """A request whose body is yet to come."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=90)
        connection.request("POST", PATH, headers={"Authorization": f"Bearer {token}", "Content-Length": str(size)})
        return connection

    def stored(self):
        """Every row that a batch can write."""
        tables = [each for each in schema.metadata.sorted_tables if each is not replication_schema.hub_job]
        with self.hub.network.reading() as connection:
            return {each.name: connection.execute(select(each).order_by(*each.primary_key)).all() for each in tables}


def opened(hub):
    with served(hub.settings) as port, closing((door := Door(hub, port)).client):
        yield door


@pytest.fixture
def door(hub):
    yield from opened(hub)


@pytest.fixture
def sqlite_door(sqlite_hub):
    yield from opened(sqlite_hub)


@pytest.fixture(autouse=True)
def no_jobs(monkeypatch):
    """The hub's own jobs would write while a test looks whether a batch did."""
    monkeypatch.setattr(JobRunner, "attempt", lambda self, job: asyncio.sleep(0))


def test_a_token_writes_its_own_station_alone(station, door, hub, batch):
    own, other = hub.add("test-1"), hub.add("test-2")
    before = door.stored()
    refused = door.post(other, batch)
    assert (refused.status_code, door.stored()) == (403, before)
    assert "this token is that of test-2" in refused.json()["detail"]
    assert door.post(other.replace("-2-", "-1-", 1), batch).status_code == 401

    assert door.post(own, batch).json()["cursor"]["section"] is None
    assert_same(station.reader(), hub.reader())
    with hub.reader("test-2") as untouched:
        assert untouched.series == {}
    assert door.post(other, {"station": "test-2", "status": batch["status"]}).json() == {"cursor": None, "marks": None}
    assert not any(token.rpartition("-")[2] in repr(door.stored()) for token in (own, other))


def test_a_rotated_token_holds_until_the_new_is_used_and_a_revoked_one_does_nothing(door, hub, aqdaq):
    def heard(token):
        status = {"time": 0, "software": "0", "every": 0}
        return door.post(token, {"station": "a", "status": status}).status_code

    def command(name):
        done = aqdaq("hub", name, "a", "-c", hub.path)
        assert done.status == 0, done.err
        return done.out.strip()

    first = command("add-station")
    mislaid, second = command("rotate-token"), command("rotate-token")
    assert [heard(each) for each in (first, mislaid, second, first, second)] == [200, 401, 200, 401, 200]

    third = command("rotate-token")
    command("revoke")
    before = door.stored()
    assert [heard(each) for each in (first, second, third, "none", "aqdaq-station-99-" + "0" * 48)] == [401] * 5
    assert door.stored() == before
    assert [heard(each) for each in (command("rotate-token"), second, third)] == [200, 401, 401]


def test_a_token_that_is_revoked_while_its_batch_arrives_does_nothing(sqlite_hub, batch):
    token = sqlite_hub.add("test-1")
    with sqlite_hub.network.writing() as connection:
        key = station_named(connection, "test-1").key
        tokens.revoke(connection, "test-1")
    with pytest.raises(ingest.HttpError, match="revoked"):
        ingest.store_batch(sqlite_hub.network, key, token, gzip.compress(json.dumps(batch).encode()), sqlite_hub.now)


def changed(batch, path, value):
    copy = place = json.loads(json.dumps(batch))
    *steps, last = (int(step) if step.lstrip("-").isdigit() else step for step in path.split("."))
    for step in steps:
        place = place[step]
    place[last] = value(place) if callable(value) else value
    return copy


SPOILT = {
    "changes.hours.-1.value": float("nan"),
    "changes.hours.-1.raw": "12",
    "changes.hours.-1.flags": 1 << 40,
    "changes.hours.-1.series": 99,
    "changes.hours.-1.start": lambda hour: hour["start"] + 1,
    "changes.hours.-1.revision": 1 << 30,
    "changes.hours.-1.station": 2,
    "changes.hours.-1": lambda hours: hours[0],
    "changes.hours.0.minutes": lambda hour: [[0, 60000, 1.0, 1, 0]] * 2,
    "changes.settings": [],
    "changes.settings.0.body": '{"unit": "ppb", "from_a_later_release": 1}',
    "changes.checks.0.detail": "{}",
    "changes.checks.1.detail": lambda check: check["detail"].replace('"zero": ', '"zero": NaN, "other": ', 1),
    "changes.events.0.text": "a\0b",
    "changes.events.0.who": "\ud800",
    "changes.reports.-1.body": '{"mean": "high"}',
    "changes.reports.0.body": lambda report: report["body"].replace('"n": ', '"n": 1e999, "m": ', 1),
    "changes.reports.-1.month": "2026-13",
    "changes.utc_offset": 1,
    "status.capture": 2,
}


def test_a_malformed_batch_is_refused_whole(door, hub, batch):
    token, before = hub.add("test-1"), door.stored()
    packed = gzip.compress(json.dumps(batch).encode())
    bodies = {path: changed(batch, path, value) for path, value in SPOILT.items()} | {
        "not packed": json.dumps(batch).encode(),
        "empty": b"",
        "cut short": packed[:-9],
        "one bit off": packed[:-6] + bytes([packed[-6] ^ 1]) + packed[-5:],
        "two in one": packed + packed,
        "no JSON": gzip.compress(b"\xff\xfe<html>"),
        "deep": gzip.compress(b'{"station": ' + b"[" * 100_000),
    }
    assert {name: door.post(token, body).status_code for name, body in bodies.items()} == dict.fromkeys(bodies, 400)
    assert door.stored() == before
    assert door.post(token, bodies["changes.hours.-1.raw"]).json()["detail"].startswith("changes.hours.51.raw: ")
    assert "speaks version 1 of the uplink, not 2" in door.post(token, batch, "/uplink/v2/batches").json()["detail"]


def test_an_oversized_batch_is_refused_packed_or_unpacked_and_before_it_is_read(sqlite_door, sqlite_hub):
    door, token = sqlite_door, sqlite_hub.add("test-1")
    for who, status in ((token, 413), ("stranger", 401)):
        with closing(door.begin(who, MAX_PACKED_BYTES + 1)) as connection:
            assert connection.getresponse().status == status
    assert door.post(token, gzip.compress(b" " * (MAX_UNPACKED_BYTES + 1))).status_code == 413
    assert door.post(token, gzip.compress(b"[" + b"0," * 600_000 + b"0]")).status_code == 413
    assert door.client.post(PATH, content=iter([b"x"]), headers={"Authorization": f"Bearer {token}"}).status_code == 411


def test_a_busy_hub_says_when_to_retry_and_one_station_cannot_make_it_so(sqlite_door, sqlite_hub, monkeypatch):
    monkeypatch.setattr(ingest, "MAX_PENDING_BYTES", 3 * ingest.MIN_RESERVED_BYTES)
    door, (first, second, third) = sqlite_door, (sqlite_hub.add(name) for name in "abc")

    def answer(token):
        return door.post(token, b"")

    with ExitStack() as stack:

        def turned_away(token, hanging):
            # One more each time, for a request that hangs may itself have lost its place to the one that asks.
            stack.enter_context(closing(door.begin(hanging, 100)))
            return (response := answer(token)).status_code == 503 and response

        wait_for(lambda: turned_away(first, hanging=first))
        wait_for(lambda: answer(second).status_code == 400)
        busy = wait_for(lambda: turned_away(third, hanging=second))
        assert 10 <= int(busy.headers["Retry-After"]) <= 60
    wait_for(lambda: answer(first).status_code == 400)


def test_while_the_database_is_away_stations_are_told_to_come_back_and_a_proxy_to_look_elsewhere(tmp_path, postgres):
    url = postgres.new_database()
    with closing(BenchHub(tmp_path, url)) as hub:
        for door in opened(hub):
            token, hello = hub.add("a"), {"station": "a", "status": {"time": 0, "software": "0", "every": 0}}
            postgres.stop()
            try:
                away = door.post(token, hello)
                assert (away.status_code, "Retry-After" in away.headers) == (503, True)
                assert door.client.get("/healthz").status_code == 503
            finally:
                postgres.start()
            assert (door.post(token, hello).status_code, door.client.get("/healthz").status_code) == (200, 200)


def test_plain_http_beyond_loopback_needs_a_setting(tmp_path, aqdaq):
    path = write_hub(tmp_path, listen="0.0.0.0:8080")
    refused = aqdaq("hub", "add-station", "a", "-c", path)
    assert refused.status == 2
    assert "line 4: web.listen: plain HTTP" in refused.err
    path.write_text(path.read_text() + "[hub]\nallow_http = true\n")
    assert aqdaq("hub", "add-station", "a", "-c", path).status == 0
