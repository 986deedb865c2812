from dataclasses import replace

import numpy as np
import pytest

from aqdaq.errors import InputError
from aqdaq.flags import Flag, flag_words
from aqdaq.processing.edits import AmendCheck, Annotate, Recompute
from aqdaq.processing.query import raw_readings
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND, Month

OZONE = '[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 400 }\n'


def annotate(bench, kind, start, end):
    return bench.edit(Annotate(channel="o3", start=bench.at(start), end=bench.at(end), kind=kind, reason="inlet"))


def stored_readings(bench):
    with bench.reader() as reader:
        return reader.readings(["o3"], EARLIEST, LATEST)["o3"]


def history(bench):
    with bench.reader() as reader:
        return reader.hour_history("o3", EARLIEST, LATEST)


def test_an_annotation_revises_just_its_hours_and_keeps_the_old_ones_with_who_when_and_why(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [10] * 60 + [10] * 50 + [70] * 10 + [10] * 60)
    before = stored_readings(bench)
    outcome = annotate(bench, "invalid", "2026-01-05T11:50", "2026-01-05T12:00")
    assert bench.hours("o3")["value"].tolist() == [10, 10, 10]
    assert outcome.hours == {
        "o3": {"count": 1, "start": "2026-01-05T11:00:00+01:00", "end": "2026-01-05T12:00:00+01:00"}
    }
    (old,) = history(bench)
    assert (old.start, old.value) == (bench.at("2026-01-05T11:00"), 20)
    assert (old.replaced_by.who, old.replaced_by.time) == ("ada", bench.now)
    assert "inlet" in old.replaced_by.why
    assert stored_readings(bench).tobytes() == before.tobytes()


def test_an_annotation_cuts_to_the_second(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [10] * 60)
    annotate(bench, "invalid", "2026-01-05T10:10:30", "2026-01-05T10:12:10")
    assert bench.hours("o3")["covered"].tolist() == [HOUR - 100 * SECOND]
    with bench.reader() as reader:
        (stretch,) = raw_readings(reader, ["o3"], EARLIEST, LATEST)
    assert np.flatnonzero(stretch["o3"]["flags"] & Flag.INVALID).tolist() == [11, 12]


def test_valid_first_takes_back_invalid_then_lets_in_maintenance_but_never_span_gas(bench):
    flags = [0] * 40 + [Flag.MAINTENANCE] * 10 + [Flag.SPAN | Flag.MAINTENANCE] * 10
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [10] * 50 + [400] * 10, flags=flags)
    covered, notes = [], []
    for kind in ("invalid", "valid", "valid"):
        notes += annotate(bench, kind, "2026-01-05T10:00", "2026-01-05T11:00").notes
        covered += (bench.hours("o3")["covered"] // MINUTE).tolist()
    assert covered == [0, 40, 50]
    assert [note[:11] for note in notes] == ["10 readings"]
    assert bench.hours("o3")["value"].tolist() == [10]


def test_an_annotation_also_holds_for_readings_that_arrive_later(bench):
    annotate(bench.configure(OZONE), "invalid", "2026-01-05T10:00", "2026-01-05T10:30")
    bench.measure("o3", "2026-01-05T10:00", [10] * 60)
    assert bench.hours("o3")["covered"].tolist() == [30 * MINUTE]


def test_a_late_reading_revises_its_own_hour_alone(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [10] * 44)
    bench.measure("o3", "2026-01-05T11:00", [10] * 60)
    bench.measure("o3", "2026-01-05T10:50", [55])
    assert bench.hours("o3")["value"].tolist() == [11, 10]
    assert [(old.start, old.value) for old in history(bench)] == [(bench.at("2026-01-05T10:00"), None)]


def test_storing_a_reading_twice_changes_nothing_even_with_another_value_and_after_packing(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [10] * 60)
    bench.measure("o3", "2026-01-05T10:00", [99] * 60)
    for _ in range(2):
        with bench.store.transaction(bench.now, "packing") as tx:
            tx.pack_readings(bench.now)
        bench.measure("o3", "2026-01-05T10:00", [99] * 60)
    assert stored_readings(bench)["value"].tolist() == [10] * 60
    assert history(bench) == []


def test_an_hour_that_is_still_running_leaves_no_history(bench):
    bench.configure(OZONE)
    for minute in range(3):
        bench.now = bench.at("2026-01-05T10:01") + minute * MINUTE
        bench.measure("o3", bench.now - MINUTE, [10])
    assert history(bench) == []


def test_a_new_check_revises_only_the_hours_since_the_last_one(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T00:00", [50] * 72, interval=HOUR)
    bench.check("o3", "2026-01-05T12:00", 0, 400)
    bench.check("o3", "2026-01-06T12:00", 1, 401)
    earlier = len(history(bench))
    bench.check("o3", "2026-01-07T12:00", 2, 402)
    revised = sorted(
        old.start
        for old in history(bench)
        if old.replaced_by == max(history(bench), key=lambda each: each.replaced_by.number).replaced_by
    )
    assert len(history(bench)) - earlier == 36
    assert revised == list(range(bench.at("2026-01-06T12:00"), bench.at("2026-01-08"), HOUR))


def test_only_the_months_that_a_change_touches_fall_due_again(bench):
    bench.configure(OZONE).measure("o3", "2026-01-01", [50] * 24 * 80, interval=HOUR)
    with bench.store.transaction(bench.now, "reports") as tx:
        assert list(tx.months_due(bench.now)) == Month(2026, 1).through(Month(2026, 3))
        for month in tx.months():
            tx.mark_reported(month, tx.revision)
    annotate(bench, "invalid", "2026-02-10", "2026-02-11")
    with bench.reader() as reader:
        assert list(reader.months_due(bench.now)) == [Month(2026, 2)]


def test_new_settings_apply_from_now_on_and_to_the_past_only_by_recompute(bench):
    bench.configure(OZONE + 'correction = "none"').check("o3", "2026-01-05T09:00", 2, 402)
    bench.measure("o3", "2026-01-05T10:00", [52] * 120)
    bench.configure(OZONE + 'correction = "hold"').measure("o3", bench.now, [52] * 60)
    annotate(bench, "invalid", "2026-01-05T10:00", "2026-01-05T10:01")
    assert bench.hours("o3")["value"].tolist() == [52, 52, 50]

    outcome = bench.edit(Recompute(start=bench.at("2026-01-05T11:00")))
    assert bench.hours("o3")["value"].tolist() == [52, 50, 50]
    assert outcome.hours["o3"]["count"] == 1


def test_readings_that_were_stored_without_settings_take_the_first_that_their_channel_gets(bench):
    checks = [bench.configure(OZONE).make_check("o3", f"2026-01-0{day}T00:00", 0, 440) for day in (5, 6)]
    checks = [replace(check, channel="spare") for check in checks]
    bench.ingest(SpoolBatch({("spare", "ppb"): bench.readings("2026-01-05T10:00", [55] * 60)}, checks))
    assert bench.hours("spare")["value"].tolist() == [55]

    described = OZONE + OZONE.replace("o3", "spare")
    assert bench.configure(described).hours("spare")["value"] == pytest.approx([55 * 400 / 440])
    assert bench.edit(Recompute()).hours == {}

    # From then on its settings are dated like any others, even after it has left the file.
    bench.configure(OZONE).configure(described + 'correction = "none"\n')
    assert bench.hours("spare")["value"] == pytest.approx([50])


def test_deriving_again_gives_the_same_numbers(bench):
    random = np.random.default_rng(2)
    bench.configure(OZONE)
    for day in range(3):
        start = bench.at("2026-01-30T07:13:05") + day * DAY
        flags = random.choice([0, 0, 0, 0, 0, 0, 0, Flag.INVALID], 5000)
        bench.measure("o3", start, random.normal(30, 5, 5000), interval=17 * SECOND, flags=flags)
        bench.check("o3", start + 5 * HOUR, random.normal(), random.normal(400, 4))
    annotate(bench, "invalid", "2026-01-31T03:10:11", "2026-01-31T03:20:12")
    assert bench.edit(Recompute()).hours == {}


def test_hours_stay_the_same_and_can_still_be_revised_after_the_raw_readings_are_retired(bench):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [52] * 720, interval=10 * SECOND)
    annotate(bench, "invalid", "2026-01-05T10:00:20", "2026-01-05T10:05:40")
    with bench.store.transaction(bench.now, "retention") as tx:
        tx.pack_readings(bench.now)
        tx.purge_readings(bench.at("2026-02-01"))
    assert len(stored_readings(bench)) == 0
    assert bench.edit(Recompute()).hours == {}

    bench.check("o3", "2026-01-05T09:00", 2, 402)
    annotate(bench, "invalid", "2026-01-05T11:00", "2026-01-05T11:10")
    assert bench.hours("o3")["value"].tolist() == [50, 50]
    assert bench.hours("o3")["covered"].tolist() == [HOUR - 320 * SECOND, 50 * MINUTE]


@pytest.mark.parametrize(
    ("change", "named"), [(('"ppb"', '"ppm"'), "channels.o3.unit"), (('"O3"', '"SO2"'), "channels.o3.gas")]
)
def test_a_station_file_cannot_relabel_stored_data(bench, change, named):
    bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [52] * 60)
    with pytest.raises(InputError, match=named):
        bench.configure(OZONE.replace(*change))
    with pytest.raises(InputError, match=r"station.utc_offset.*\+01:00"):
        bench.configure(OZONE, utc_offset="+02:00")


class TestAmendingACheck:
    @pytest.fixture(autouse=True)
    def _one_hour_after_a_failed_check(self, bench):
        bench.configure(OZONE).measure("o3", "2026-01-05T10:00", [60], interval=HOUR)
        bench.check("o3", "2026-01-05T09:00:07.250", 0, 480)

    def amend(self, bench, time="2026-01-05T09:00", **what):
        bench.edit(AmendCheck(subject="o3", time=bench.at(time), reason="certificate", **what))
        (hour,) = bench.hours("o3")
        return hour["value"], "failed-check" in flag_words(hour["flags"])

    def test_accepting_it_puts_it_to_use(self, bench):
        assert self.amend(bench, decision="accept") == (pytest.approx(50), False)

    def test_voiding_it_lifts_the_suspicion(self, bench):
        assert self.amend(bench, decision="void") == (60, False)

    def test_another_reference_has_it_judged_again(self, bench):
        assert self.amend(bench, span_reference=500) == (pytest.approx(62.5), False)
        with bench.reader() as reader:
            assert [check.verdict for check in reader.checks("o3")] == ["pass"]
            assert [event.who for event in reader.events()] == ["ada"]

    def test_a_wrong_time_is_answered_with_the_nearest(self, bench):
        with pytest.raises(InputError, match=r"nearest is at 2026-01-05T09:00:07\.250"):
            self.amend(bench, "2026-01-05T09:30", decision="void")

    def test_one_with_no_slope_cannot_be_accepted(self, bench):
        bench.check("o3", "2026-01-05T09:30", 1, 1)
        with pytest.raises(InputError, match="can only be voided"):
            self.amend(bench, "2026-01-05T09:30", decision="accept")
