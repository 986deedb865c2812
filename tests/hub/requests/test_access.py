"""Who is refused: at each of the hub's routes, and by the station whatever the hub sends."""

import asyncio
import json
import re

import pytest
from sqlalchemy import select

from aqdaq.hub.ingest import BatchReceiver
from aqdaq.hub.server import hub_app
from aqdaq.store.db.replication_schema import request as request_table
from aqdaq.uplink.protocol import pack
from aqdaq.uplink.requests.messages import REQUESTS_PATH
from tests.support.requests import API, invalid, open_desk, station_file
from tests.support.routes import walk_routes
from tests.support.virtual import in_virtual_time, sleep

REASON = {"reason": "a test"}
CERTIFICATE = {"id": "G-1", "values": {"O3": 400}, "u": "1%"}
#: A valid body for each route that asks something of a station. A new route fails the test until it is listed.
BODIES = {
    "alarms/acknowledge": {"kind": "no-data", "subject": "o3"},
    "channels/o3/amendments": {"time": "2025-03-05T12:00", "decision": "void"} | REASON,
    "channels/o3/annotations": invalid(3),
    "cylinders": CERTIFICATE,
    "cylinders/amendments": CERTIFICATE | REASON,
    "cylinders/changes": CERTIFICATE | {"instrument": "ozone"},
    "cylinders/connections": {"id": "G-1", "instrument": "ozone"},
    "instruments/ozone/analyzers": {"serial": "SN-2"},
    "instruments/ozone/checks": {},
    "instruments/ozone/converter": {"efficiency": 0.98},
    "logbook": {"text": "hello"},
    "months/2025-03/reopenings": REASON,
    "months/2025-03/settlements": {"channel": "o3", "kind": "jump"} | REASON,
    "months/2025-03/sign-offs": {"level": "verified"} | REASON,
    "revisions/1/undo": REASON,
}
PUBLIC = ("/healthz", "/login", "/logout")


def all_routes(desk):
    """The method and a path of every route in the hub's own table."""

    def fill(path):
        name = "ozone" if "/instruments/" in path else "o3"
        values = {"station": "test-1", "name": name, "month": "2025-03", "months": "2025-03"}
        return re.sub(r"\{(\w+)[^}]*\}", lambda match: values.get(match[1], "1"), path)

    now = desk.hub_clock.now
    app = hub_app(desk.hub.settings, desk.hub.network, BatchReceiver(desk.hub.network, now, 1), now)
    return sorted({(method, fill(path)) for method, path in walk_routes(app.routes) if path not in PUBLIC})


def stored_requests(desk):
    with desk.hub.network.reading() as connection:
        return connection.execute(select(request_table)).all()


@in_virtual_time
async def test_a_stranger_a_viewer_and_a_stations_token_are_refused_on_every_route(tmp_path):
    async with open_desk(tmp_path) as desk:
        await desk.ask("logbook", {"text": "waiting"})
        before = stored_requests(desk)
        other_station = desk.hub.add("test-2")
        routes = all_routes(desk)
        assert {("DELETE", f"{API}requests/1"), ("POST", REQUESTS_PATH), ("GET", "/requests")} < set(routes)

        for method, path in routes:
            assert (await desk.client.request(method, path, content=b"{}")).status_code == 401, path
            assert (await desk.call(method, path, {}, user="guessed")).status_code == 401, path
            if path.startswith("/uplink/"):
                assert (await desk.call(method, path, {}, user="max")).status_code == 401, path
                continue
            body = BODIES.get(path.removeprefix(API))
            assert (await desk.call(method, path, body, user=other_station)).status_code == 401, path
            if method not in ("GET", "HEAD"):
                refused = await desk.call(method, path, body, user="vic")
                assert (refused.status_code, "is a viewer" in refused.text) == (403, True), path

        # Another station can neither fetch this one's request nor answer it.
        headers = {"Authorization": f"Bearer {other_station}"}
        answer = {"uid": before[0].uid, "state": "done"}
        for name, status in (("test-1", 403), ("test-2", 200)):
            poll = pack({"station": name, "answer": answer})
            reply = await desk.client.post(REQUESTS_PATH, content=poll, headers=headers)
            assert (reply.status_code, reply.json().get("request")) == (status, None)
        # Nor can a copy of the station, which has its token but not the hub's cursor.
        assert (await desk.wire.poll(pack({"station": "test-1", "answer": answer}))).request is None
        assert stored_requests(desk) == before

        for page in ("review", "checks", "logbook", "equipment", "requests"):
            assert "data-send" in (await desk.call("GET", f"/stations/test-1/{page}")).text, page
            shown = await desk.call("GET", f"/stations/test-1/{page}", user="vic")
            assert (shown.status_code, "data-send" in shown.text) == (200, False), page


@pytest.mark.parametrize("accept", [[], ["checks"], ["edits"]], ids=str)
@in_virtual_time
async def test_the_hub_refuses_on_every_route_what_the_station_does_not_accept(tmp_path, accept):
    async with open_desk(tmp_path, station_file(json.dumps(accept))) as desk:
        asking = [path for method, path in all_routes(desk) if method == "POST" and path.startswith(API)]
        assert [path.removeprefix(API) for path in asking] == list(BODIES)
        for path, body in BODIES.items():
            needed = "checks" if path.endswith("/checks") else "edits"
            if needed not in accept:
                refused = await desk.call("POST", path, body, user="max")
                assert refused.status_code == 403, path
                assert f'add "{needed}" to uplink.accept' in refused.json()["detail"]
        assert stored_requests(desk) == []
        for page, needed in (("review", "edits"), ("logbook", "edits"), ("equipment", "edits")):
            shown = await desk.call("GET", f"/stations/test-1/{page}")
            assert ("data-send" in shown.text) == (needed in accept), page


@in_virtual_time
async def test_a_new_accept_counts_at_once_after_a_reload_or_a_restart(tmp_path):
    async with open_desk(tmp_path, station_file("[]")) as desk:
        desk.station.rewrite(station_file('["checks"]'))
        assert await desk.daemon.reload() is None
        await sleep("2s")
        await desk.ask("instruments/ozone/checks")

        await desk.stop()
        await sleep("70s")
        asking = asyncio.create_task(desk.call("POST", "logbook", {"text": "hello"}))
        await sleep("2s")
        desk.station.rewrite(station_file('["edits"]'))
        await desk.start()
        assert (await asking).status_code == 202


@in_virtual_time
async def test_the_station_refuses_what_is_no_action_or_beyond_the_role_or_no_longer_accepted(tmp_path):
    sign_off = {"edit": "sign-off", "month": "2025-03", "level": "ratified"} | REASON
    note = {"edit": "note", "text": "hello"}
    cases = [
        ({"edit": "import", "path": "data.csv"} | REASON, "manager", "a hub cannot ask for that"),
        ({"edit": "recompute"} | REASON, "manager", "a hub cannot ask for that"),
        ({"edit": "undo", "revision": 1} | REASON, "manager", "a hub cannot ask for that"),
        (note | {"path": "station.toml"}, "manager", "note.path: Extra inputs are not permitted"),
        (note | {"text": "x" * 20_000}, "manager", "larger than 16 kB"),
        ([], "manager", "the request: "),
        (sign_off, "operator", "needs the role manager"),
        (note, "viewer", "needs the role operator"),
        (note, "root", "needs the role operator"),
    ]
    async with open_desk(tmp_path) as desk:
        for action, role, _ in cases:
            number = await desk.ask("logbook", {"text": "to be replaced"})
            with desk.hub.network.writing() as connection:
                changed = request_table.update().filter_by(number=number)
                connection.execute(changed.values(action=json.dumps(action), role=role))
        await sleep("61s")
        for number, (_, _, reason) in enumerate(cases, 1):
            entry = await desk.entry(number)
            assert (entry["state"], reason in entry["reason"]) == ("refused", True), entry

        queued = [await desk.ask("logbook", {"text": "hello"}), await desk.ask("instruments/ozone/checks")]
        desk.station.rewrite(station_file("[]"))
        assert await desk.daemon.reload() is None
        for number in queued:
            assert "test-1 does not accept" in (await desk.answered(number))["reason"]
        assert (await desk.call("POST", "logbook", {"text": "hello"})).status_code == 403
        assert await desk.changes() == []
        assert not desk.daemon.live.sequencer.runs
        assert len(await desk.station.events("request")) == len(cases) + len(queued)
