"""An undo takes back exactly one change."""

import math

import numpy as np
import pytest

from aqdaq.errors import InputError, SignedMonthError
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING
from aqdaq.processing.edits import (
    AddNote,
    AmendCheck,
    AmendCylinder,
    Annotate,
    ChangeCylinder,
    ImportChecks,
    InstallAnalyzer,
    Recompute,
    SetConverter,
    UndoRevision,
    WithdrawImport,
)
from aqdaq.processing.edits.imports import ImportedCheck
from aqdaq.reports.review.edits import Reopen, SignOff
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR
from tests.support.stations import NOX, OZONE

STATION = NOX.replace("0.98", "1.0") + OZONE
DAYS = 4


def day(bench, number, hour=0):
    return bench.at("2026-03-01") + (number - 1) * DAY + hour * HOUR


def fill(bench):
    """Four days that read 30 of NO, 50 of NOx and 40 of ozone, with a perfect check at each midnight."""
    bench.configure(STATION)
    for channel, value in (("no", 30), ("nox", 50), ("o3", 40)):
        bench.measure(channel, day(bench, 1), [value] * 24 * DAYS, HOUR)
        for number in range(1, DAYS + 2):
            bench.check(channel, day(bench, number), 0, 400)
    return bench


@pytest.fixture
def station(sqlite_bench):
    return fill(sqlite_bench)


def make(bench, edit):
    bench.now += 1
    return bench.edit(edit).revision


def undo(bench, revision):
    return make(bench, UndoRevision(revision=revision, reason="a slip"))


def mark(bench, kind, start, end=None, channel="o3"):
    return make(bench, Annotate(channel=channel, start=start, end=end, kind=kind, reason="a leak"))


def amend(bench, number, **change):
    return make(bench, AmendCheck(subject="ozone", time=day(bench, number), reason="a mistake", **change))


def valid_values(bench, channel="o3"):
    return [value for value in bench.hours(channel)["value"].tolist() if not math.isnan(value)]


def state(bench):
    with bench.reader() as reader:
        return {name: (reader.checks(name), reader.hours(name).tobytes()) for name in reader.names()}


def assert_refused(bench, revision, message, error=InputError):
    before = state(bench)
    with pytest.raises(error, match=message):
        undo(bench, revision)
    assert state(bench) == before


def test_undoing_a_mark_with_no_end_leaves_the_day_that_was_rightly_marked(bench):
    fill(bench)
    mark(bench, "invalid", day(bench, 3), day(bench, 4))
    before = state(bench)
    slip = mark(bench, "invalid", day(bench, 2))
    assert len(valid_values(bench)) == 24

    first_undo = undo(bench, slip)
    assert state(bench) == before
    assert len(valid_values(bench)) == 72
    assert_refused(bench, slip, f"already undone. To put it in force again, undo revision {first_undo}")

    second_undo = undo(bench, first_undo)
    assert len(valid_values(bench)) == 24
    undo(bench, slip)
    assert state(bench) == before
    assert_refused(bench, second_undo, "is a later decision about")


def test_a_later_valid_mark_depends_on_the_invalid_one_that_it_lifts(station):
    station.measure("o3", day(station, 6), [90], HOUR, flags=int(Flag.MAINTENANCE))
    invalid = mark(station, "invalid", day(station, 6), day(station, 7))
    valid = mark(station, "valid", day(station, 6), day(station, 7))
    assert_refused(station, invalid, f"because revision {valid} .* would let in fault and maintenance readings")
    undo(station, valid)
    undo(station, invalid)
    assert 90 not in valid_values(station)


def test_an_amendment_is_undone_unless_the_check_was_amended_again(station):
    before = state(station)
    corrected = amend(station, 2, span_reference=408)
    # The check read 400 on 408, so the correction peaks at 2 % on either side of it.
    assert max(valid_values(station)) == pytest.approx(40.8, abs=0.02)
    voided = amend(station, 2, decision="void")
    other = amend(station, 4, decision="void")
    assert_refused(station, corrected, f"because revision {voided} .* has since changed the check of o3 at 2026-03-02")
    for revision in (voided, corrected, other):
        undo(station, revision)
    assert state(station) == before


def test_a_void_is_undone_past_a_later_certificate_which_then_applies_to_the_check(station):
    voided = make(station, AmendCheck(subject="nox", time=day(station, 2), decision="void", reason="a mistake"))
    make(station, AmendCylinder(id="cylinder-7", values={"NO": 404, "NOx": 404}, reason="recertified"))
    undo(station, voided)
    with station.reader() as reader:
        assert {(check.usable, check.span_gas.value) for check in reader.checks("no")} == {(True, 404)}


def test_equipment_records_are_undone_in_any_order(station):
    before = state(station)
    cylinder = {"id": "new", "values": {"NO": 404, "NOx": 404}, "u": "1%", "instrument": "nox"}
    changed = make(station, ChangeCylinder(**cylinder, time=day(station, 1)))
    converter = make(station, SetConverter(instrument="nox", efficiency=0.8, time=day(station, 1)))
    swap = make(station, InstallAnalyzer(instrument="nox", serial="B-2", time=day(station, 4, 12)))
    amended = make(station, AmendCylinder(id="new", u="2%", reason="misread"))
    assert valid_values(station, "no2")[0] == pytest.approx(20 * 1.01 / 0.8)

    assert_refused(station, changed, f"because revision {amended} amends the certificate of new")
    undo(station, amended)
    undo(station, changed)
    assert valid_values(station, "no2")[0] == pytest.approx(20 / 0.8)
    undo(station, converter)
    undo(station, swap)
    assert state(station) == before


def import_check(bench, span, name="checks.csv"):
    row = ImportedCheck(line=2, time=day(bench, 2, 12), channel="o3", zero=0, span=span)
    return make(bench, ImportChecks(file=name, rows=[row]))


def test_an_import_of_checks_and_its_withdrawal_are_undone(station):
    before = state(station)
    imported = import_check(station, 392)
    with_import = state(station)
    assert with_import != before
    withdrawn = make(station, WithdrawImport(number=imported, reason="another site"))
    assert_refused(station, imported, f"because revision {withdrawn} ")

    replacement = import_check(station, 396, "other.csv")
    assert_refused(station, withdrawn, f"because revision {replacement} ")
    undo(station, replacement)
    undo(station, withdrawn)
    assert state(station) == with_import
    undo(station, imported)
    assert state(station) == before


def test_a_recompute_of_several_revisions_is_one_change(station):
    # Release 0.1.0 marked only the channel that was named.
    for number in (2, 3):
        station.now += 1
        with station.store.transaction(station.now, "no annotated as adjusted: a visit", "ada") as tx:
            tx.add_annotation("no", day(station, number, 6), day(station, number, 6), "adjusted", "a visit")
            by_old_release = tx.revision
    station.configure(STATION.replace("converter_efficiency = 1.0", "converter_efficiency = 0.8"))
    before = state(station)
    recomputed = make(station, Recompute())
    assert valid_values(station, "no2")[0] == pytest.approx(25)
    with station.reader() as reader:
        assert list(reader.changes()[-1].revisions) == [recomputed - 1, recomputed]
    assert_refused(station, by_old_release, f"because revision {recomputed} .* extended its adjustment to nox")

    undo(station, recomputed - 1)
    assert state(station) == before
    with station.reader() as reader:
        assert reader.adjustments("nox") == []
        assert reader.settings("no2", day(station, 1)).derive.converter_efficiency == 1
        assert reader.settings("no2").derive.converter_efficiency == 0.8


def test_an_undone_note_stays_in_the_logbook_and_says_so(station):
    undo(station, make(station, AddNote(text="Changed the filter")))
    with station.reader() as reader:
        assert [event.text for event in reader.events() if event.kind == "note"] == ["[undone] Changed the filter"]


def test_a_mark_whose_readings_are_purged_is_not_undone(station):
    invalid = mark(station, "invalid", day(station, 1), day(station, 1, 6))
    with station.store.transaction(station.now, "old raw readings purged") as tx:
        tx.pack_readings(day(station, 9))
        tx.purge_readings(day(station, 4))
    assert_refused(station, invalid, "the raw readings of o3 before 2026-03-04.* are purged")
    # A mark that was made after the purge has left the minutes as they were.
    undo(station, mark(station, "invalid", day(station, 2, 1), day(station, 2, 7)))
    assert len(valid_values(station)) == 90


def test_nothing_that_a_signed_month_rests_on_is_undone_until_it_is_reopened(station):
    invalid = mark(station, "invalid", day(station, 1, 3), day(station, 1, 6))
    converter = make(station, SetConverter(instrument="nox", efficiency=0.8, time=day(station, 1)))
    signed = make(station, SignOff(month="2026-03", level="verified", reason="all is well"))
    for revision in (invalid, converter):
        assert_refused(station, revision, "March 2026 of .* is signed off", SignedMonthError)
    assert_refused(station, signed, "Use `aqdaq reopen`")
    # What came after the sign-off only waits, and may go again.
    undo(station, import_check(station, 392))

    make(station, Reopen(month="2026-03", reason="a slip"))
    undo(station, invalid)
    assert valid_values(station) == [40] * 96


def test_what_the_daemon_did_and_what_never_happened_are_refused(station):
    station.check("o3", day(station, 2, 12), 0, 396)
    with station.reader() as reader:
        by_daemon = reader.changes()[-1].number
    assert_refused(station, by_daemon, "aqdaq made it by itself")
    assert_refused(station, 9999, "there is no change with the revision number 9999")


def test_an_adjustment_that_the_daemon_saw_is_undone_and_is_not_found_again(station):
    before = state(station)

    def log_coefficient():
        readings = np.array([(day(station, 2, hour), 1 - hour // 6 * 0.05, 0, HOUR) for hour in (5, 6)], READING)
        station.ingest(SpoolBatch({("nox.no_coefficient", ""): readings}))

    log_coefficient()
    with station.reader() as reader:
        seen = reader.changes()[-1]
        assert (seen.action, reader.adjustments("nox")) == ("adjustment seen on nox", [day(station, 2, 6)])
    undo(station, seen.number)
    log_coefficient()
    assert state(station) == before
    with station.reader() as reader:
        assert reader.adjustments("no") == reader.adjustments("nox") == []
