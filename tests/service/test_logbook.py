"""What the logbook says of notes, settings and acknowledged alarms, and searching it."""

import pytest

from aqdaq.alarms.advice import ADVICE
from aqdaq.alarms.comments import stored_comments
from aqdaq.cli.station_access import user_name
from aqdaq.config.alarms import KINDS
from aqdaq.config.changes import file_changes
from aqdaq.config.last_good import SettingsText
from aqdaq.store.db.logbook_search import LogbookSearch
from aqdaq.timebase import EARLIEST, LATEST
from aqdaq.web.common.pagination import Paging
from aqdaq.web.views.logbook import log_entries
from tests.support.bench import write_station
from tests.support.stations import NOX, OZONE
from tests.support.virtual import VirtualStation, in_virtual_time, sleep


def test_notes_are_found_by_their_words_in_any_case_and_alphabet(tmp_path, aqdaq, database_url):
    write_station(tmp_path, OZONE, database_url)
    assert "Stored as revision" in aqdaq("note", "Öl der Pumpe gewechselt", "--instrument", "ozone").out
    aqdaq("note", "Swept the roof, 100% clear", "--at", "2025-03-01T09:00")
    aqdaq("note", "never stored", "--dry-run")

    def texts(*arguments):
        return [entry["text"] for entry in aqdaq("logbook", "--json", *arguments).json()]

    (oil,) = aqdaq("logbook", "öl", "PUMPE", "--json").json()
    assert (oil["subject"], oil["who"], oil["kind"]) == ("ozone", user_name(), "note")
    late, newest = texts("--kind", "note")
    assert late.startswith("Swept the roof, 100% clear (entered on 20")
    assert texts("%") == texts("--to", "2025-03-02") == [late]
    assert texts("--subject", "ozone") == texts("--people", "--last", "1") == [newest]
    assert "ozone: Öl der Pumpe gewechselt" in aqdaq("logbook").out
    assert aqdaq("logbook", "pumpe", "roof").out == "No entries were found.\n"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["  "], "a note must have 1 to 2000 characters"),
        (["x" * 2001], "this one has 2001"),
        (["text", "--instrument", "ozon"], "Did you mean 'ozone'?"),
        (["text", "--at", "2099-01-01"], "lies in the future"),
    ],
    ids=["empty", "long", "unknown instrument", "future"],
)
def test_a_bad_note_is_refused(tmp_path, aqdaq, arguments, complaint):
    write_station(tmp_path, OZONE)
    refused = aqdaq("note", *arguments)
    assert (refused.status, complaint in refused.err) == (2, True)
    assert aqdaq("logbook", "--kind", "note", "--json").json() == []


@in_virtual_time
async def test_a_search_is_paged_like_the_whole_logbook(tmp_path):
    station = VirtualStation(tmp_path, "")
    async with station.running() as daemon:
        for number in range(12):
            daemon.logbook.write("note", "test-1", f"{'filter' if number % 4 == 0 else 'other'} {number}", "ada")
            await sleep("1s")

        async def page(paging):
            search = LogbookSearch("Filter")
            return await station.read(lambda reader: log_entries(reader, search, (EARLIEST, LATEST), paging))

        first = await page(Paging(2))
        second = await page(Paging(2, *map(int, first.next.split("."))))
    assert [entry.text for entry in first.items + second.items] == ["filter 8", "filter 4", "filter 0"]
    assert second.next is None


@in_virtual_time
async def test_changed_settings_are_logged_with_old_and_new_values_and_who_reloaded(tmp_path):
    station = VirtualStation(tmp_path, NOX)
    changed = NOX.replace("value = 400", "value = 412.5", 1).replace('poll = "10s"', 'poll = "5s"')
    async with station.running() as daemon:
        station.rewrite(changed)
        await daemon.reload("ada")
    station.rewrite(changed + '[channels.cabin]\nunit = "°C"\n')
    async with station.running():
        events = [event for event in await station.events() if event.kind in ("settings", "reload")]
    assert {(event.subject, event.text, event.who) for event in events} == {
        ("no", "settings changed: span.value from 400 to 412.5", "ada"),
        ("station file", "reloaded: instruments.nox.poll from 10s to 5s", "ada"),
        ("station file", "was changed since the daemon last read it: channel cabin added", "aqdaq"),
    }


def test_no_secret_of_the_station_file_reaches_the_logbook():
    template = """
    storage.url = "postgresql://ada:{0}@db/air"
    uplink.token = "{0}"
    alarms.notify = ["mailtos://ada:{0}@example.org", {{ url = "jsons://example.org/{0}" }}]
    instruments.a = {{ password = {0}, port = "mqtt://ada:{0}@broker", vendor_word = "{0}" }}
    instruments.b.port = "tcp://10.0.0.{1}:502"
    """
    changes = file_changes(SettingsText(template.format(940331, 1)), SettingsText(template.format(818181, 2)))
    assert ("940331" in changes, "818181" in changes) == (False, False)
    assert changes.count(" changed") == 7
    assert changes.endswith("instruments.b.port from tcp://10.0.0.1:502 to tcp://10.0.0.2:502")


def test_every_kind_of_alarm_says_what_to_do():
    assert ADVICE.keys() == KINDS.keys()


@in_virtual_time
async def test_the_comment_on_an_alarm_outlasts_a_restart_and_stays_with_that_occurrence(tmp_path):
    station = VirtualStation(tmp_path, OZONE + '[alarms]\nclear_after = "0s"\nafter.instrument-silent = "0s"\n')
    station["ozone"].faults.silent = True
    async with station.running() as daemon:
        await sleep("2m")
        await daemon.alarms.acknowledge("instrument-silent", "ozone", "ada", "fuse: ordered")
    async with station.running() as daemon:
        (alarm,) = daemon.status()["alarms"]
        assert (alarm["comment"], alarm["advice"]) == ("fuse: ordered", ADVICE["instrument-silent"])
        for is_silent in (False, True):
            station["ozone"].faults.silent = is_silent
            await sleep("2m")
        assert [alarm["comment"] for alarm in daemon.status()["alarms"]] == [None]
        first, _ = await station.read(lambda reader: reader.alarms())
        assert await station.read(lambda reader: stored_comments(reader, reader.alarms())) == {first: "fuse: ordered"}
