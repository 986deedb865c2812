"""What a transaction keeps in memory, or finds without parsing, is what a plain reading gives."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from aqdaq.metrology.check_result import CheckLevel
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits import Annotate
from aqdaq.store.db.history import copy_hours
from aqdaq.store.records import ReplacedSpan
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
