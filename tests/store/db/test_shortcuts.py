"""What a transaction keeps in memory, or finds without parsing, is what a plain reading gives."""

from dataclasses import asdict, replace
from itertools import chain, combinations, permutations

import numpy as np
import pytest

from aqdaq.metrology.check_result import CheckLevel
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits import Annotate
from aqdaq.store.adjustments import adjustment_times, depends_on_checks, is_seen
from aqdaq.store.db.history import copy_hours
from aqdaq.store.db.past_reader import PastReader
from aqdaq.store.records import DAEMON, Annotation, ReplacedSpan
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, parse_time
from tests.support.checks import make_check

OZONE = '[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 400 }\n'
START = parse_time("2026-01-05T00:00Z")


@pytest.fixture
def station(bench):
    return bench.configure(OZONE)


def check_at(bench, time, cylinder=None, **fields):
    tolerance = bench.station.settings["o3"].tolerance_at(400)
    return make_check(time, "o3", 0.5, 401.0, Gas(0), Gas(400, 4, id=cylinder), tolerance, **fields)


def test_a_transaction_reads_back_the_checks_and_annotations_that_a_new_reader_finds(station):
    plain = check_at(station, START)
    replaced = ReplacedSpan(Gas(398, id="old"), plain.tolerance)
    elaborate = check_at(station, START + DAY, levels=(CheckLevel("low", "qc", 40, (40.5,)),), replaced_span=replaced)
    with station.store.transaction(station.now, "by hand", "ada") as tx:
        tx.put_checks([plain, elaborate])
        assert tx.checks("o3") == [plain, elaborate]
        tx.add_annotation("o3", START, START + HOUR, "invalid", "a NUL: \0", "AN")
        tx.add_annotation("o3", START, START, "note", "seen")
        tx.put_checks([plain])
        checks = tx.checks("o3")
        annotations = tx.annotations("o3")

    assert checks == [replace(plain, in_invalid_range=True), elaborate]
    assert elaborate.to_json() == asdict(elaborate)
    with station.reader() as reader:
        assert reader.checks("o3") == checks
        assert reader.annotations("o3") == annotations


def reasons(reader, since=EARLIEST):
    return [annotation.reason for annotation in reader.annotations("o3", since=since)]


def test_old_invalid_annotations_are_left_out_whatever_was_asked_before(station):
    marks = [("invalid", 0, "AN"), ("invalid", -400, "AN"), ("valid", -400, None), ("invalid", -200, None)]
    with station.store.transaction(station.now, "by hand") as tx:
        for kind, days, code in marks:
            end = START + days * DAY
            tx.add_annotation("o3", end - 100 * DAY, end, kind, f"{kind} {days}", code)
    expected = {
        LATEST: ["valid -400"],
        START + 1: ["valid -400"],
        START: ["invalid 0", "valid -400"],
        START - 200 * DAY: ["invalid 0", "valid -400", "invalid -200"],
        EARLIEST: ["invalid 0", "invalid -400", "valid -400", "invalid -200"],
    }
    for order in permutations(expected, 2):
        with station.reader() as reader:
            assert {since: reasons(reader, since) for since in order} == {since: expected[since] for since in order}


def test_an_annotation_that_is_added_and_then_loaded_is_there_once_and_not_in_the_past(station):
    with station.store.transaction(station.now, "by hand") as tx:
        tx.add_annotation("o3", START - 400 * DAY, START - 399 * DAY, "invalid", "first")
    with station.store.transaction(station.now, "by hand") as tx:
        past = PastReader(tx, tx.revision - 1)
        assert reasons(tx, START) == reasons(past, START) == []
        tx.add_annotation("o3", START - 400 * DAY, START - 399 * DAY, "invalid", "second")
        assert reasons(tx) == ["first", "second"]
        assert reasons(past) == ["first"]


@pytest.mark.parametrize("cylinder", ["B", "100%_NO", 'Бал "7"', "a/b\\c"])
def test_the_first_mention_of_a_cylinder_is_found_whatever_its_id_holds(station, cylinder):
    other = check_at(station, START, "other")
    with station.store.transaction(station.now, "by hand") as tx:
        tx.put_checks([other, check_at(station, START + 2 * DAY, cylinder)])
        assert tx.first_mention(cylinder) == START + 2 * DAY
        assert tx.first_mention("unused") == LATEST
        came_in_with_it = ReplacedSpan(Gas(400, id=cylinder), other.tolerance)
        tx.put_check(check_at(station, START + DAY, "other", replaced_span=came_in_with_it))
        assert tx.first_mention(cylinder) == START + DAY
    with station.reader() as reader:
        assert reader.first_mention(cylinder) == START + DAY


@pytest.mark.parametrize(
    ("fields", "count"),
    [
        ({}, 2),
        ({"role": "monitor", "who": '"decision": "void"'}, 2),
        ({"decision": "void"}, 1),
        ({"interruption": "stopped"}, 1),
    ],
)
def test_only_a_completed_check_parts_two_adjustments_of_one_visit(station, fields, count):
    with station.store.transaction(station.now, "a visit") as tx:
        for time in (START, START + 2 * HOUR):
            tx.add_annotation("o3", time, time, "adjusted", "the slope changed")
        tx.put_check(check_at(station, START + HOUR, **fields))
        assert len(tx.adjustments("o3")) == count


def test_checks_are_left_unread_only_where_they_cannot_change_the_adjustments():
    def annotation(kind, who, start, end):
        return Annotation("o3", start, end, kind, "reason", who, made=end, revision=1)

    times = [0, 4 * HOUR, DAY, DAY + 1, 5 * DAY]
    candidates = [annotation("adjusted", who, time, time) for time in times for who in (DAEMON, "ada")]
    candidates.append(annotation("note", DAEMON, 0, 5 * DAY))
    hourly_checks = list(range(-DAY, 6 * DAY, HOUR))
    independent = [chosen for chosen in combinations(candidates, 3) if not depends_on_checks(chosen)]
    assert any(map(is_seen, chain(*independent)))
    for chosen in independent:
        assert adjustment_times(chosen, []) == adjustment_times(chosen, hourly_checks)


def test_hours_between_those_that_change_get_no_history(station):
    station.measure("o3", START, [10] * 8, interval=HOUR)
    for hour in (1, 4, 6):
        start = START + hour * HOUR
        station.edit(Annotate(channel="o3", start=start, end=start + HOUR, kind="invalid", reason="inlet"))
    outcome = station.edit(Annotate(channel="o3", start=START, end=START + DAY, kind="invalid", reason="leak"))

    with station.reader() as reader:
        history = reader.hour_history("o3", EARLIEST, LATEST)
    replaced = [old.start for old in history if old.replaced_by.number == outcome.revision]
    assert replaced == [START + hour * HOUR for hour in (0, 2, 3, 5, 7)]


def test_the_hours_copied_to_the_history_are_counted_over_all_their_runs(station):
    station.measure("o3", START, [10] * 4, interval=HOUR)
    starts = START + HOUR * np.array([0, 2, 3, 9])
    with station.store.transaction(station.now, "by hand", keep=False) as tx:
        assert copy_hours(tx.connection, tx.key, tx.find("o3").id, starts, tx.revision) == 3
