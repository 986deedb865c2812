"""Random edits, equipment records, imports, late data, undos, sign-offs and reopenings. Each seed is one history.

A failure prints its steps. `record/history.py` says what must hold after each.
"""

from contextlib import closing
from random import Random

import pytest

from aqdaq.processing.edits import UndoRevision
from aqdaq.processing.writing.restore import restore
from aqdaq.store.backup.file import make_backup
from tests.endurance.record.history import History, assert_same_hours
from tests.endurance.record.steps import STATION_FILES
from tests.support.bench import Bench
from tests.support.endurance import SOAK
from tests.support.hub import BenchHub, Uplinked, assert_same

SEEDS = range(50 if SOAK else 1)
STEPS = 60 if SOAK else 20
#: How many hours of each kind in `record/hour_sample.py` are explained, halfway and at the end.
EXPLAINED_OF_EACH_KIND = 4

#: What each of these does is the same whatever else was done before.
INDEPENDENT_EDITS = [
    "mark_invalid",
    "mark_adjusted",
    "mark_note",
    "void_check",
    "change_cylinder",
    "swap_analyzer",
    "set_converter",
]
OTHER_EDITS = [
    "mark_valid",
    "note",
    "accept_check",
    "correct_reference",
    "import_readings",
    "import_checks",
    "withdraw_import",
    "reconnect_cylinder",
    "amend_certificate",
]
ALL_BUT_SETTINGS = [
    *INDEPENDENT_EDITS,
    *OTHER_EDITS,
    *["late_readings", "late_check", "late_data_for_signed_month", "reopen", "write_reports"],
    *["sign_off", "undo_last", "undo_last", "undo_any"] * 2,
]
ALL_STEPS = [*ALL_BUT_SETTINGS, "new_station_file", "recompute", "recompute"]


def random_steps(random, names):
    """Any steps, but so that every history has a sign-off with late data after it, and an undo."""
    steps = random.choices(names, k=STEPS)
    steps[2:4] = ["mark_invalid", "undo_last"]
    steps[STEPS // 2 - 2 : STEPS // 2] = ["sign_off", "late_data_for_signed_month"]
    return steps


@pytest.mark.parametrize("seed", SEEDS)
def test_a_signed_month_never_changes_an_undo_is_exact_and_every_hour_is_explained(sqlite_bench, tmp_path, seed):
    random = Random(seed)
    history = History(sqlite_bench, random)
    with closing(BenchHub(tmp_path / "hub", "sqlite:///hub.db")) as hub:
        uplink = Uplinked(sqlite_bench, hub)
        for number, name in enumerate(random_steps(random, ALL_STEPS), 1):
            history.play(name)
            if number % (STEPS // 2) == 0:
                uplink.send()
                assert_same(sqlite_bench.reader(), hub.reader())
                history.hold_hours_are_explained(Random(f"{seed} {number}"), EXPLAINED_OF_EACH_KIND)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_undo_of_any_change_gives_the_hours_of_a_station_that_never_made_it(sqlite_bench, tmp_path, seed):
    history = History(sqlite_bench, Random(seed))
    edits = {}
    for name in history.random.sample(INDEPENDENT_EDITS * 2, k=10):
        history.steps.count += 1
        edit = getattr(history.steps, name)()
        edits[history.apply(edit, name)] = edit
    edits.pop(None, None)
    for revision in history.random.sample(list(edits), k=5):
        if history.apply(UndoRevision(revision=revision, reason="a slip"), "undo"):
            del edits[revision]
        history.hold_hours_follow_from_their_inputs()
    assert "undo" in history.done

    (tmp_path / "twin").mkdir()
    with closing(Bench(tmp_path / "twin", "sqlite:///station.db")) as bench:
        twin = History(bench, Random(seed))
        for edit in edits.values():
            assert twin.apply(edit, "again")
        assert_same_hours(history.hours(), twin.hours(), "against the twin")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_restore_that_keeps_newer_data_changes_no_hour_and_no_signature(sqlite_bench, tmp_path, seed):
    bench = sqlite_bench
    random = Random(seed)
    history = History(bench, random)
    backup = tmp_path / "saved.db"
    backup_step = random.randrange(STEPS * 2 // 3)
    for number, name in enumerate(random_steps(random, ALL_BUT_SETTINGS)):
        if number == backup_step:
            make_backup(bench.station.database(), bench.station.id, backup, history.steps.start)
        history.take(name)
    history.hold_signed_months()
    history.hold_hours_follow_from_their_inputs()
    before = history.hours()
    bench.close()

    restored = restore(bench.station, backup, bench.now, "root", replace=False, keep_newer=True)
    bench.configure(STATION_FILES[0])
    assert not [note for note in restored.notes if "is not kept" in note]
    assert_same_hours(history.hours(), before, "after the restore")
    history.hold_signed_months()
    history.hold_hours_follow_from_their_inputs()
