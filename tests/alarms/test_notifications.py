import asyncio
import logging
from pathlib import Path

import pytest

from aqdaq.alarms.notify.apprise_sender import Notification, send
from aqdaq.alarms.notify.outbox import MAX_NOTICES, Outbox
from aqdaq.config.alarms import Recipient
from aqdaq.errors import AqdaqError
from aqdaq.store.records import Alarm
from tests.support.recipients import MailServer, Webhook
from tests.support.virtual import in_virtual_time, sleep
from tests.support.watched import WatchedStation

EXPIRED = "[alarms.cylinders]\nold = 2026-01-01\n"


@pytest.fixture
def hook():
    with Webhook() as server:
        yield server


@pytest.fixture
def mail():
    with MailServer() as server:
        yield server


def notify(*urls):
    return f"[alarms]\nnotify = {list(urls)}\n"


@in_virtual_time
async def test_each_recipient_hears_once_that_an_alarm_is_raised_and_once_that_it_has_cleared(tmp_path, hook, mail):
    station = WatchedStation(tmp_path, notify(hook.url, mail.url))
    station["ozone"].faults.silent = True
    async with station.running():
        await sleep("10m")
    async with station.running():
        await sleep("10m")
        station["ozone"].faults.silent = False
        await sleep("10m")
    titles = ["test-1: instrument-silent raised: ozone", "test-1: instrument-silent cleared: ozone"]
    assert hook.titles == [message["Subject"] for message in mail.messages] == titles
    assert [message["type"] for message in hook.messages] == ["failure", "success"]
    body = "2026-01-05T10:06:00+01:00 instrument-silent raised: ozone. It does not answer: no answer."
    body += " What to do: Check the analyzer's power, its cable and the adapter. Polling resumes by itself."
    assert hook.messages[0]["message"] == mail.messages[0].get_body(["plain"]).get_content().strip() == body


@in_virtual_time
async def test_a_recipient_that_is_down_gets_what_it_missed_after_a_restart_and_holds_up_no_other(tmp_path, hook, mail):
    station = WatchedStation(tmp_path, notify(hook.url, mail.url) + EXPIRED)
    hook.status = 503
    async with station.running():
        await sleep("70m")
        assert station.alarms == ["cylinder-expired old", "job-failing notifications"]
        assert len(mail.messages) == 2
        assert 5 <= hook.requests <= 10
    hook.status = 200
    async with station.running():
        await sleep("2m")
    assert hook.titles == ["test-1: cylinder-expired raised: old (+1)"]
    assert "notify[1]: not delivered" in hook.messages[0]["message"].splitlines()[1]
    assert len(mail.messages) == 2


@in_virtual_time
async def test_a_recipient_that_hangs_costs_no_poll_and_is_given_up_on(tmp_path, hook):
    async def hang(*_):
        await asyncio.sleep(10_000)

    station = WatchedStation(tmp_path, notify(hook.url) + EXPIRED, poll="10s", wake="15s")
    async with station.running() as daemon:
        daemon.services.run_in_subprocess = hang
        await sleep("175s")
        assert len(await station.readings("o3")) == 18
        assert daemon.jobs.failures["notifications"].startswith("notify[1]: no answer within 90 s")


@in_virtual_time
async def test_reminders_go_on_until_someone_acknowledges(tmp_path, hook):
    station = WatchedStation(tmp_path, notify(hook.url) + 'remind_every = "20m"\n' + EXPIRED)
    async with station.running() as daemon:
        await sleep("50m")
        await daemon.alarms.acknowledge("cylinder-expired", "old", "ada")
        second = await daemon.alarms.acknowledge("cylinder-expired", "old", "bob")
        await sleep("50m")
        assert (second.acknowledged_by, station.alarms) == ("ada", ["cylinder-expired old"])
    assert hook.titles == [f"test-1: cylinder-expired {what}: old" for what in ("raised", *["still active"] * 2)]


@in_virtual_time
async def test_a_recipient_may_want_only_some_kinds(tmp_path, hook):
    body = f'[alarms]\nnotify = [{{ url = "{hook.url}", only = ["instrument-silent"] }}]\n'
    station = WatchedStation(tmp_path, body + EXPIRED)
    station["ozone"].faults.silent = True
    async with station.running() as daemon:
        await sleep("10m")
        assert daemon.state_file.get("alarms", "outbox") is None
    assert hook.titles == ["test-1: instrument-silent raised: ozone"]


@in_virtual_time
async def test_no_part_of_a_url_reaches_the_log_the_logbook_or_the_state(tmp_path, hook, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "aqdaq")
    monkeypatch.setenv("HOOK", f"json://ada:hunter2@127.0.0.1:{hook.port}/hunter3?+token=hunter4")
    (tmp_path / "url").write_text("nonesuch://ada:hunter5@127.0.0.1/hunter6\n")
    station = WatchedStation(tmp_path, notify("env:HOOK", "file:url") + 'after.job-failing = "3m"\n' + EXPIRED)
    hook.status = 401
    async with station.running() as daemon:
        await sleep("10m")
        # Apprise's own lines stay in the child process, which here is this one.
        logged = [record.getMessage() for record in caplog.records if record.name != "apprise"]
        said = f"{daemon.status()} {await station.events()} {logged} {station.station}"
    assert "401" in said
    assert "notify[2]: Apprise cannot use this URL" in said
    assert "hunter" not in said + (tmp_path / "state.json").read_text()


def test_a_complaint_that_quotes_the_url_is_passed_on_without_it(mail):
    mail.socket.close()
    with pytest.raises(AqdaqError, match="not delivered") as refusal:
        send(mail.url, Path(), Notification("title", "body"))
    assert "example.org" not in str(refusal.value)
    assert "127.0.0.1" not in str(refusal.value)


def test_what_an_instrument_said_stays_text_in_mail_and_calls_nobody_in_a_chat(mail, hook):
    message = Notification("flow\r\nBcc: thief@example.org", "<img src=x> & @everyone <!channel>")
    send(f"{mail.url}&format=html", Path(), message)
    send(hook.url, Path(), message)
    (letter,) = mail.messages
    assert letter["Bcc"] is None
    assert "&lt;img" in letter.get_body(["html"]).get_content()
    assert hook.messages[0]["message"] == "<img src=x> & @ everyone < !channel>"


async def test_a_storm_of_alarms_is_one_line_and_a_long_outage_keeps_the_newest_notices():
    sent = []

    async def catch(_, url, folder, message):
        sent.append(message)

    outbox = Outbox()
    for number in range(MAX_NOTICES + 50):
        outbox.post([Alarm(0, "no-data", f"old{number}", "Gone.")], 0)
    outbox.post([Alarm(0, "flat-line", f"c{number}", "Flat.") for number in range(2000)], 0)
    assert await outbox.deliver([Recipient(url="json://127.0.0.1")], "here", Path(), catch)
    lines = sent[0].body.splitlines()
    assert (len(lines), outbox.saved()) == (MAX_NOTICES, [])
    assert "no-data raised: old51. Gone. What to do: " in lines[0]
    assert lines[-1].startswith("1970-01-01T00:00:00+00:00 flat-line raised: c0 and 1999 more. Flat. What to do: ")
