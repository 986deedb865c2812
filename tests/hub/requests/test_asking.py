"""What can be asked of a station at the hub, and what comes of it."""

import pytest

from aqdaq.hub.requests import queue
from aqdaq.hub.requests.wording import in_hub_terms
from aqdaq.processing.edits import Annotate
from aqdaq.processing.signed_months import review_level
from aqdaq.store.equipment_records import AnalyzerInstalled
from aqdaq.timebase import DAY, HOUR, MINUTE, parse_time
from aqdaq.uplink.requests import actions
from tests.support.hub import contents
from tests.support.requests import invalid, open_desk, station_file
from tests.support.review import MARCH
from tests.support.virtual import in_virtual_time, sleep

ANNOTATIONS = "channels/o3/annotations"
CHECKS = "instruments/ozone/checks"
ADA = "ada (token test) at the hub"


def at(text):
    return parse_time(f"{text}+01:00")


def hub_contents(desk):
    with desk.hub.reader() as copy:
        return contents(copy) | {"revision": copy.revision}


@in_virtual_time
async def test_an_edit_is_previewed_on_the_copy_applied_by_the_station_and_undone(tmp_path, hub_url):
    async with open_desk(tmp_path, hub_url=hub_url) as desk:
        before = hub_contents(desk)
        preview = await desk.preview(ANNOTATIONS, invalid(3))
        (month,) = preview["months"]
        assert (month["before"]["n"], month["after"]["n"], preview["estimate"]) == (744, 738, False)
        partial = await desk.preview(ANNOTATIONS, invalid(3, end="05:20"))
        assert partial["estimate"]
        assert "This is an estimate" in partial["notes"][-1]

        number = await desk.ask(f"{ANNOTATIONS}?basis={preview['basis']}", invalid(3))
        assert (await desk.entry(number))["state"] == "queued"
        assert hub_contents(desk) == before

        entry = await desk.answered(number)
        (change,) = await desk.changes()
        assert (entry["state"], entry["effect"]["revision"], change.who) == ("done", change.number, ADA)
        assert (entry["effect"]["months"], entry["effect"]["hours"]) == (preview["months"], preview["hours"])

        # A later change keeps the hub from simply putting the old hours back.
        await desk.answered(await desk.ask(ANNOTATIONS, invalid(3, "05:00", "07:00")))
        undo = (f"revisions/{change.number}/undo", {"reason": "wrong day"})
        for effect in (await desk.preview(*undo), (await desk.answered(await desk.ask(*undo)))["effect"]):
            assert [(month["before"]["n"], month["after"]["n"]) for month in effect["months"]] == [(737, 742)]
        await desk.assert_both_sides_equal()
        listed = (await desk.call("GET", "/api/v1/requests?state=done")).json()["items"]
        assert [(item["station"], item["id"]) for item in listed] == [("test-1", 3), ("test-1", 2), ("test-1", 1)]


@in_virtual_time
async def test_equipment_notes_and_amendments_apply_in_order_as_of_when_they_were_asked_for(tmp_path):
    async with open_desk(tmp_path) as desk:
        desk.wire.is_up = False
        asked = desk.station.clock.now()
        await desk.ask("logbook", {"text": "filter ordered", "instrument": "ozone"})
        await desk.ask("cylinders", {"id": "G-1", "values": {"O3": 400}, "u": "1%", "expires": "2026-01-01"})
        await desk.ask("channels/o3/amendments", {"time": "2025-03-05T12:00", "decision": "void", "reason": "leak"})
        last = await desk.ask("instruments/ozone/analyzers", {"serial": "SN-2"})
        await sleep("10m")
        desk.wire.is_up = True
        assert (await desk.answered(last))["state"] == "done"

        actions = [change.action for change in await desk.changes()]
        assert len(actions) == 4
        for word, action in zip(("note", "cylinder G-1", "check", "SN-2"), actions, strict=True):
            assert word in action
        (installed,) = await desk.station.read(lambda reader: reader.records(AnalyzerInstalled))
        (note,) = await desk.station.events("note")
        assert (installed.time, note.time, note.subject, note.who) == (asked, asked, "ozone", ADA)


@in_virtual_time
async def test_a_month_is_signed_ratified_and_reopened_by_the_roles_that_may(tmp_path):
    async def level_after(path, body, user):
        entry = await desk.answered(await desk.ask(f"months/2025-03/{path}", {"reason": "review"} | body, user=user))
        assert entry["state"] == "done", entry
        with desk.hub.reader() as copy:
            return review_level(copy, "o3", MARCH)

    async with open_desk(tmp_path) as desk:
        assert await level_after("sign-offs", {"level": "verified"}, "ada") == "verified"
        locked = await desk.call("POST", ANNOTATIONS, invalid(3))
        assert locked.status_code == 409
        assert locked.json()["detail"].endswith("or reopen it first with the month's Review page.")
        for path, body in (("sign-offs", {"level": "ratified"}), ("reopenings", {})):
            refused = await desk.call("POST", f"months/2025-03/{path}", {"reason": "review"} | body)
            assert (refused.status_code, "needs the role manager" in refused.text) == (403, True)
        assert await level_after("sign-offs", {"level": "ratified"}, "max") == "ratified"
        assert await level_after("reopenings", {}, "max") == "unreviewed"

        # Against 300 ppb, a response of 400 fails the check. That is a question until it is settled.
        amendment = {"time": "2025-03-10T12:00", "span_reference": 300, "reason": "another cylinder"}
        await desk.answered(await desk.ask("channels/o3/amendments", amendment))
        sign_off = await desk.call("POST", "months/2025-03/sign-offs", {"level": "verified", "reason": "review"})
        assert (sign_off.status_code, "open question" in sign_off.text) == (409, True)
        await level_after("settlements", {"channel": "o3", "kind": "failed-check", "action": "void"}, "ada")
        assert await level_after("sign-offs", {"level": "verified"}, "ada") == "verified"


@in_virtual_time
async def test_an_edit_is_refused_if_its_own_data_changed_since_its_preview_and_only_then(tmp_path):
    async with open_desk(tmp_path) as desk:
        sign_off = {"level": "verified", "reason": "review"}
        basis = (await desk.preview("months/2025-03/sign-offs", sign_off))["basis"]
        start = at("2025-03-03T05:00")
        on_site = Annotate(channel="o3", start=start, end=start + 3 * HOUR, kind="invalid", reason="seen on site")
        await desk.daemon.apply(on_site, "tom")
        # A script that made no preview is held to what the hub had when it asked, which is not yet tom's edit.
        unpreviewed = await desk.ask(ANNOTATIONS, invalid(3))
        await sleep("20m")

        previewed = await desk.ask(f"{ANNOTATIONS}?basis={basis}", invalid(3))
        signed = await desk.ask(f"months/2025-03/sign-offs?basis={basis}", sign_off)
        beside_it = await desk.ask(f"{ANNOTATIONS}?basis={basis}", invalid(3, end="05:00"))
        until_now = invalid(31) | {"from": "2025-04-01T13:00", "to": "2025-04-01T15:00"}
        still_measuring = await desk.ask(f"{ANNOTATIONS}?basis={basis}", until_now)
        await sleep("61s")
        for number in (unpreviewed, previewed, signed):
            entry = await desk.entry(number)
            assert entry["state"] == "refused"
            assert "o3 from 2025-03-03T05:00:00+01:00 to" in entry["reason"]
        assert [(await desk.entry(number))["state"] for number in (beside_it, still_measuring)] == ["done", "done"]
        assert [change.who for change in await desk.changes()] == ["tom", ADA, ADA]


@in_virtual_time
async def test_two_corrections_of_one_certificate_do_not_overwrite_each_other_unseen(tmp_path):
    async with open_desk(tmp_path) as desk:
        await desk.answered(await desk.ask("cylinders", {"id": "G-1", "values": {"O3": 400}, "u": "1%"}))
        for value, user in ((401, "ada"), (402, "max")):
            body = {"id": "G-1", "values": {"O3": value}, "reason": "typo"}
            number = await desk.ask("cylinders/amendments", body, user=user)
        assert "certificate record of G-1 has changed" in (await desk.answered(number))["reason"]
        assert (await desk.entry(number - 1))["state"] == "done"


@in_virtual_time
async def test_a_new_correction_is_refused_if_hours_within_it_were_marked_since_its_preview(tmp_path):
    async with open_desk(tmp_path) as desk:
        amendment = {"time": "2025-03-05T12:00", "span_reference": 396, "reason": "certificate"}
        basis = (await desk.preview("channels/o3/amendments", amendment))["basis"]
        await desk.ask(ANNOTATIONS, invalid(5))
        entry = await desk.answered(await desk.ask(f"channels/o3/amendments?basis={basis}", amendment))
        assert entry["state"] == "refused"
        assert "o3 from 2025-03-05T00:00:00+01:00 to 2025-03-05T06:00:00+01:00" in entry["reason"]


@in_virtual_time
async def test_a_scripts_requests_build_on_each_other_while_the_station_is_down(tmp_path, hub_url):
    async with open_desk(tmp_path, hub_url=hub_url) as desk:
        desk.wire.is_up = False
        before = hub_contents(desk)
        await desk.ask(ANNOTATIONS, invalid(3))
        assert "leaves out 1 request of yours" in (await desk.preview(ANNOTATIONS, invalid(4)))["notes"][-1]
        await desk.ask(ANNOTATIONS, invalid(3, "04:00", "09:00"))
        await desk.ask("cylinders", {"id": "G-1", "values": {"O3": 400}, "u": "1%"})

        connection = {"id": "G-1", "instrument": "ozone"}
        previewed = await desk.call("POST", "cylinders/connections?dry_run=true", connection)
        assert "leaves out 3 requests of yours" in previewed.json()["detail"]
        assert (await desk.call("POST", "cylinders/connections", connection, user="max")).status_code == 400
        assert (await desk.call("POST", "cylinders/connections", connection | {"id": "G-2"})).status_code == 400
        await desk.ask("cylinders/connections", connection)
        await desk.ask("cylinders/amendments", {"id": "G-1", "values": {"O3": 401}, "reason": "typo"})
        await desk.ask("months/2025-03/sign-offs", {"level": "verified", "reason": "review"})
        assert hub_contents(desk) == before

        desk.wire.is_up = True
        await sleep("61s")
        entries = [await desk.entry(number) for number in range(1, 7)]
        assert [entry["state"] for entry in entries] == ["done"] * 6
        assert entries[1]["effect"]["months"][0]["after"]["n"] == 744 - 9
        await desk.assert_both_sides_equal()


@in_virtual_time
async def test_the_preview_of_undoing_an_import_does_not_say_that_nothing_changes(tmp_path, aqdaq):
    async with open_desk(tmp_path) as desk:
        await desk.stop()
        path = tmp_path / "hours.csv"
        path.write_text("time,o3\n2025-01-01T00:00+01:00,5\n2025-01-01T01:00+01:00,6\n")
        assert aqdaq("import", str(path), "-c", str(desk.station.path)).status == 0
        await desk.start()
        await sleep("61s")
        (change,) = await desk.changes()
        undo = (f"revisions/{change.number}/undo", {"reason": "another site's"})
        preview = await desk.preview(*undo)
        assert preview["estimate"]
        assert "all the readings or checks of an imported file" in preview["notes"][-1]
        assert (await desk.answered(await desk.ask(*undo)))["effect"]["hours"]["o3"]["count"] == 2


@in_virtual_time
async def test_a_check_starts_and_an_alarm_is_acknowledged_in_the_name_of_who_asked(tmp_path):
    async with open_desk(tmp_path) as desk:
        first = await desk.ask(CHECKS)
        second = await desk.ask(CHECKS, {"kind": "zero-only"})
        assert (await desk.answered(first))["state"] == "done"
        assert (await desk.entry(second))["state"] == "refused"
        assert desk.daemon.live.sequencer.runs["ozone"].who == ADA
        for body, status in (({"kind": "multipoint"}, 400), ({"cylinder": "G-1"}, 400)):
            assert (await desk.call("POST", CHECKS, body)).status_code == status
        assert (await desk.call("POST", "instruments/ozon/checks")).status_code == 404

        await sleep("8m")
        alarm = {"kind": "instrument-silent", "subject": "ozone", "comment": "on my way"}
        assert (await desk.call("POST", "alarms/acknowledge", alarm)).status_code == 404
        desk.station["ozone"].faults.silent = True
        await sleep("20m")
        assert 'data-opens="acknowledge"' in (await desk.call("GET", "/stations/test-1/alarms")).text
        assert (await desk.answered(await desk.ask("alarms/acknowledge", alarm)))["state"] == "done"
        (active,) = (found for found in desk.daemon.alarms.active() if found.kind == alarm["kind"])
        assert active.acknowledged_by == ADA

        # An acknowledgement that comes late does not silence the alarm's next occurrence.
        desk.wire.is_up = False
        late = await desk.ask("alarms/acknowledge", alarm)
        for is_silent in (False, True):
            desk.station["ozone"].faults.silent = is_silent
            await sleep("20m")
        desk.wire.is_up = True
        assert "has cleared since" in (await desk.answered(late))["reason"]


@pytest.mark.parametrize(
    ("hub_is_put_back", "station_is_put_back", "restarts"),
    [(False, True, True), (True, False, True), (True, True, False)],
)
@in_virtual_time
async def test_an_old_check_does_not_start_whichever_clock_hides_its_age(
    tmp_path, hub_is_put_back, station_is_put_back, restarts
):
    async with open_desk(tmp_path) as desk:
        number = await desk.ask(CHECKS)
        desk.wire.is_up = False
        await sleep("35m")
        if restarts:
            await desk.stop()
        if hub_is_put_back:
            desk.hub_clock.step(-34 * MINUTE)
        if station_is_put_back:
            desk.station.clock.step(-8 * MINUTE)
        desk.wire.is_up = True
        if restarts:
            await desk.start()
        await sleep("2m")
        assert (await desk.answered(number))["state"] == "expired"
        assert not desk.daemon.live.sequencer.runs


@in_virtual_time
async def test_a_request_expires_and_can_be_cancelled_only_until_it_is_fetched(tmp_path):
    async with open_desk(tmp_path) as desk:
        old = await desk.ask(ANNOTATIONS, invalid(1))
        desk.hub_clock.step(7 * DAY)
        assert (await desk.entry(old))["state"] == "expired"
        cancelled = await desk.ask(ANNOTATIONS, invalid(2))
        assert (await desk.call("DELETE", f"requests/{cancelled}")).json()["state"] == "refused"
        desk.hub_clock.step(-7 * DAY)
        fetched = await desk.ask(ANNOTATIONS, invalid(3))

        def lose_third_delivery(route, deliver):
            reply = deliver()
            if route == "requests" and reply.request and not reply.request.is_withdrawn:
                desk.wire.is_up = False
            return reply

        desk.wire.disturb = lose_third_delivery
        assert (await desk.answered(fetched))["state"] == "queued"
        for number in (old, cancelled, fetched):
            assert (await desk.call("DELETE", f"requests/{number}")).status_code == 409
        # The station has applied it, so no length of time makes it expire.
        desk.hub_clock.step(8 * DAY)
        assert (await desk.entry(fetched))["state"] == "queued"
        desk.wire.disturb = lambda route, deliver: deliver()
        desk.wire.is_up = True
        assert (await desk.answered(fetched))["state"] == "done"
        assert (await desk.entry(old))["state"] == "expired"
        assert (await desk.entry(cancelled))["reason"] == "cancelled by ada (token test)."
        assert [change.reason for change in await desk.changes()] == ["leak on day 3"]


@in_virtual_time
async def test_the_queue_and_its_history_are_limited_and_bad_input_queues_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(queue, "MAX_QUEUED", 2)
    monkeypatch.setattr(queue, "MAX_KEPT", 3)
    async with open_desk(tmp_path) as desk:
        many_channels = {"level": "verified", "reason": "review", "channels": ["o3"] * 1000}
        monkeypatch.setattr(actions, "MAX_ACTION_BYTES", 4096)
        for path, body, status in (
            ("channels/o4/annotations", invalid(1), 404),
            (ANNOTATIONS, invalid(1, "07:00"), 400),
            (f"{ANNOTATIONS}?basis=1", invalid(1), 400),
            (f"{ANNOTATIONS}?dryrun=true", invalid(1), 422),
            ("revisions/999/undo", {"reason": "slip"}, 400),
            ("logbook", {"text": "hello", "instrument": "nox"}, 404),
            ("months/2025-03/sign-offs", many_channels, 400),
            ("/api/v1/stations/test-2/logbook", {"text": "hello"}, 404),
        ):
            assert (await desk.call("POST", path, body)).status_code == status, path

        assert [await desk.ask("logbook", {"text": text}) for text in "ab"] == [1, 2]
        assert (await desk.call("POST", "logbook", {"text": "c"})).status_code == 429
        await sleep("61s")
        assert [await desk.ask("logbook", {"text": text}) for text in "cd"] == [3, 4]
        assert [item["id"] for item in (await desk.call("GET", "requests")).json()["items"]] == [4, 3, 2]
        assert (await desk.call("GET", "requests/1")).status_code == 404


@in_virtual_time
async def test_a_check_can_be_asked_of_an_analyzer_whose_only_span_gas_is_a_connected_cylinder(tmp_path):
    async with open_desk(tmp_path) as desk:
        change = {"id": "G-1", "values": {"O3": 400}, "u": "1%", "instrument": "ozone"}
        assert (await desk.answered(await desk.ask("cylinders/changes", change)))["state"] == "done"
        desk.station.rewrite(station_file().replace('span = { value = 400, u = "1%", dof = 10 }', ""))
        assert await desk.daemon.reload() is None
        await sleep("61s")
        assert (await desk.answered(await desk.ask(CHECKS)))["state"] == "done"


@in_virtual_time
async def test_checks_are_offered_once_a_cylinder_is_connected_and_until_that_is_undone(tmp_path):
    async def ask_for_check():
        await sleep("61s")
        return (await desk.call("POST", CHECKS)).status_code

    async with open_desk(tmp_path) as desk:
        desk.station.rewrite(station_file().replace('span = { value = 400, u = "1%", dof = 10 }', ""))
        assert await desk.daemon.reload() is None
        assert await ask_for_check() == 400

        change = {"id": "G-1", "values": {"O3": 400}, "u": "1%", "instrument": "ozone"}
        connected = await desk.answered(await desk.ask("cylinders/changes", change))
        await sleep("61s")
        assert "Start zero/span check" in (await desk.call("GET", "/stations/test-1/checks")).text

        undo = await desk.ask(f"revisions/{connected['effect']['revision']}/undo", {"reason": "another station"})
        assert (await desk.answered(undo))["state"] == "done"
        assert await ask_for_check() == 400


@pytest.mark.parametrize(
    ("at_station", "at_hub"),
    [
        ("It has none. `aqdaq export checks` lists them.", "It has none. The Checks page lists them."),
        ("Bring them back with `aqdaq amend-check --accept`.", "Bring them back with the Checks page."),
        ("Put it back, and run `aqdaq reload`.", "Put it back, and run `aqdaq reload` at the station."),
        (
            "Run `aqdaq hub revoke a` or `aqdaq user role`.",
            "Run `aqdaq hub revoke a` or `aqdaq user role`.",
        ),
    ],
)
def test_the_hub_names_its_page_for_a_stations_command(at_station, at_hub):
    assert in_hub_terms(at_station) == at_hub
