"""A signed month does not change. What comes late waits, is listed, and applies when the month is reopened."""

import pytest
from sqlalchemy import delete

from aqdaq.errors import SignedMonthError
from aqdaq.processing.edits import (
    AmendCheck,
    AmendCylinder,
    Annotate,
    ImportChecks,
    InstallAnalyzer,
    Recompute,
    SetConverter,
    WithdrawImport,
)
from aqdaq.processing.edits.imports.checks import ImportedCheck
from aqdaq.processing.query import averages
from aqdaq.processing.writing.repair import repair
from aqdaq.reports import publish
from aqdaq.reports.calculation import monthly
from aqdaq.reports.compliance.limit_values import load_limits
from aqdaq.reports.compliance.yearly import compliance
from aqdaq.reports.review.edits import Settle
from aqdaq.store.db import schema
from aqdaq.store.review_records import LateReadings
from aqdaq.timebase import HOUR, MINUTE
from tests.support.review import MARCH, STATION, asked, fill_march, questions, reopen, reports, sign
from tests.support.stations import OZONE

#: 5 March, from 04:00 to 08:00.
GAP = range(100, 104)


def everything(bench):
    """The reports, and the means of each channel at every resolution."""
    start = MARCH.start(HOUR)
    with bench.reader() as reader:
        means = {
            (name, resolution): averages(reader, name, resolution, start, start + 736 * HOUR).tolist()
            for name in reader.names()
            for resolution in ("hour", "8h", "day")
        }
        for name in reader.names():
            means[name, "minute"] = averages(reader, name, "minute", start + 100 * HOUR, start + 104 * HOUR).tolist()
    # As text, in which NaN equals NaN.
    return reports(bench), reports(bench, "ug/m3"), repr(means)


def late_check(bench, span=388, time="2025-03-05T05:00", channel="o3"):
    row = ImportedCheck(line=2, time=bench.at(time), channel=channel, zero=0, span=span)
    return bench.edit(ImportChecks(file="late.csv", rows=[row]))


@pytest.fixture
def ozone(sqlite_bench):
    fill_march(sqlite_bench.configure(OZONE), ["o3"], gap=GAP)
    return sqlite_bench


def test_nothing_changes_a_signed_month_and_reopening_applies_what_waited(bench):
    fill_march(bench.configure(STATION), gap=GAP)
    for name, value in (("no", 30.0), ("nox", 50.0), ("o3", 40.0)):
        bench.measure(name, "2025-03-05T05:00", [value] * 60)
    sign(bench, "ratified")
    signed = everything(bench)

    bench.measure("o3", "2025-03-05T06:00", [782.0] * 60)
    assert "March 2025 of nox and no2 is locked" in late_check(bench, channel="nox").notes[-1]
    # Without this check, the month's last hours would be corrected by another.
    bench.edit(AmendCheck(subject="ozone", time=bench.at("2025-04-01T12:00"), span_reference=404, reason="new label"))
    bench.configure(STATION.replace("efficiency = 1.0", "efficiency = 0.8"))
    bench.edit(Recompute())
    publish.publish(bench.store, bench.station, bench.now)

    assert everything(bench) == signed
    assert asked(bench) == [
        ("nox", "late-change"),
        ("no2", "late-change"),
        ("o3", "late-readings"),
        ("o3", "late-change"),
    ]

    reopen(bench)
    after = reports(bench)
    assert {report["review"]["level"] for report in after.values()} == {"unreviewed"}
    # (50 − 30) / 0.8, and a little for the late check. The late hour of 782 adds 1 to the mean of 742 hours.
    assert after["no2"]["mean"] == pytest.approx(25, abs=0.05)
    assert (after["o3"]["n"], after["o3"]["mean"]) == (742, pytest.approx(41, abs=0.005))


def test_an_edit_aimed_at_a_signed_month_is_refused_and_stores_nothing(ozone):
    imported = late_check(ozone, span=400).detail["number"]
    sign(ozone)
    at = ozone.at
    aimed = [
        Annotate(channel="o3", start=at("2025-03-31T23:00"), end=at("2025-04-02"), kind="invalid", reason="x"),
        Annotate(all_channels=True, end=at("2025-05-01"), kind="valid", reason="x"),
        Annotate(channel="o3", start=at("2025-03-01"), kind="adjusted", reason="x"),
        AmendCheck(subject="ozone", start=at("2025-03-31"), decision="void", reason="x"),
        Recompute(start=at("2025-03-01"), end=at("2025-04-01")),
        WithdrawImport(number=imported, reason="x"),
    ]
    with ozone.reader() as reader:
        revision = reader.revision
    for edit in aimed:
        with pytest.raises(SignedMonthError, match=r"March 2025 of o3 is signed off \(verified by ada\)"):
            ozone.edit(edit)
    with ozone.reader() as reader:
        assert reader.revision == revision
    ozone.edit(Annotate(channel="o3", start=at("2025-04-01"), end=at("2025-04-01T06:00"), kind="invalid", reason="x"))
    ozone.edit(Annotate(channel="o3", start=at("2025-03-09"), kind="note", reason="x"))
    assert asked(ozone) == []


def test_a_signed_no2_keeps_its_values_while_its_no_is_still_open(sqlite_bench):
    bench = sqlite_bench.configure(STATION)
    fill_march(bench, ["no", "nox"], gap=GAP)
    sign(bench, channels=["no2"])
    no2 = reports(bench)["no2"]

    assert set(late_check(bench, channel="no").hours) == {"no"}
    bench.measure("no", "2025-03-05T06:00", [30.0] * 60)
    with pytest.raises(SignedMonthError, match="of no2 is signed"):
        bench.edit(Annotate(channel="no", start=bench.at("2025-03-03"), kind="invalid", reason="x"))
    assert reports(bench)["no2"] == no2
    assert ("no", "late-readings") in asked(bench)

    reopen(bench, ["no2"])
    assert reports(bench)["no"]["n"] == 741
    assert reports(bench)["no2"]["mean"] < 20


def test_a_late_change_is_listed_with_its_effect_until_it_is_withdrawn_or_let_stand(ozone):
    sign(ozone)
    number = late_check(ozone).detail["number"]
    (question,) = questions(ozone)
    assert (question.start, question.end) == (ozone.at("2025-03-04T12:00"), ozone.at("2025-03-05T12:00"))
    assert "would change 20 hours" in question.text
    ozone.edit(WithdrawImport(number=number, reason="another station's"))
    assert asked(ozone) == []

    late_check(ozone, span=400)
    assert "No hour would change" in questions(ozone)[0].text
    ozone.edit(Settle(month="2025-03", channel="o3", kind="late-change", reason="it agrees"))
    assert asked(ozone) == []
    sign(ozone, "ratified")
    late_check(ozone, time="2025-03-20T05:00")
    assert asked(ozone) == [("o3", "late-change")]


def test_a_swap_that_is_entered_late_is_kept_and_listed_though_it_changes_no_hour(ozone):
    sign(ozone)
    signed = reports(ozone)
    ozone.edit(InstallAnalyzer(instrument="ozone", serial="S2", time=ozone.at("2025-03-20T09:00"), reason="swap"))
    assert reports(ozone) == signed
    assert "The adjustments of this month changed" in questions(ozone)[0].text


def test_a_daemon_that_logs_into_a_signed_month_leaves_one_record_an_hour(ozone):
    sign(ozone)
    for minute in range(5):
        ozone.measure("o3", ozone.at("2025-03-05T06:10") + minute * MINUTE, [40.0])
    with ozone.reader() as reader:
        assert len(reader.records(LateReadings)) == 1
    (question,) = questions(ozone)
    assert (question.start, question.end) == (ozone.at("2025-03-05T06:00"), ozone.at("2025-03-05T07:00"))


def test_a_new_release_gives_the_signed_report_and_ratifies_it_unchanged(ozone, monkeypatch):
    sign(ozone)
    signed = reports(ozone)["o3"]
    real_upgraded = monthly.upgraded
    monkeypatch.setattr(monthly, "upgraded", lambda body: {"new_field": None, **real_upgraded(body)})
    monkeypatch.setattr(monthly, "_single_result", lambda *_: None)
    monkeypatch.setattr(monthly, "__version__", "9.0")
    publish.publish(ozone.store, ozone.station, ozone.now)
    assert reports(ozone)["o3"] == {**signed, "new_field": None}

    sign(ozone, "ratified", who="max")
    ratified = reports(ozone)["o3"]
    assert ratified["single_result"] == signed["single_result"] is not None
    assert [signature["who"] for signature in ratified["review"]["signatures"]] == ["ada", "max"]
    assert ratified["revision"] == 2


def test_a_draft_that_was_calculated_before_the_sign_off_is_not_stored(ozone):
    with ozone.reader() as reader:
        stale = publish.draft(reader, ozone.station, MARCH, 0, ozone.now)
    sign(ozone)
    publish.store_draft(ozone.store, stale, ozone.now)
    publish.publish(ozone.store, ozone.station, ozone.now, first_time=False)
    with ozone.reader() as reader:
        assert [stored.why for stored in reader.reports(MARCH, superseded=True)] == ["verified by ada: monthly review"]
    (written,) = ozone.station.reports_folder.glob("*-2025-03.json")
    assert '"level": "verified"' in written.read_text()


def test_rows_lost_to_damage_come_back_as_they_were_signed(ozone):
    sign(ozone)
    signed = everything(ozone)
    late_check(ozone)
    ozone.measure("o3", "2025-03-05T06:00", [782.0] * 60)
    with ozone.store.transaction(ozone.now, "damage") as tx:
        for table in (schema.hour, schema.minute):
            tx.connection.execute(delete(table).where(table.c.start < ozone.at("2025-03-09")))
        tx.connection.execute(delete(schema.report))
        repair(tx, ["hour", "minute", "report"])
    publish.publish(ozone.store, ozone.station, ozone.now)
    assert everything(ozone) == signed


def test_the_uncertainty_of_a_signed_no2_does_not_follow_its_unsigned_no(bench):
    bench.configure(STATION)
    fill_march(bench, ["no", "nox"], span=lambda day: 400 + day / 10)
    sign(bench, channels=["no2"])
    no2 = reports(bench, "mg/m3")["no2"]
    no = reports(bench)["no"]
    late_check(bench, channel="no")
    assert reports(bench)["no"]["mean"] > no["mean"]
    assert reports(bench, "mg/m3")["no2"] == no2


def test_a_late_equipment_record_that_changes_only_the_report_is_listed(sqlite_bench):
    bench = sqlite_bench.configure(STATION)
    fill_march(bench)
    sign(bench)
    long_before = bench.at("2025-01-01")
    bench.edit(InstallAnalyzer(instrument="nox", serial="later", time=bench.at("2025-05-01")))
    assert asked(bench) == []
    with bench.reader() as reader:
        cylinder = reader.checks("no")[0].span_gas.id
    for edit, channels in [
        (SetConverter(instrument="nox", efficiency=1.0, u=0.02, time=long_before), ["nox", "no2"]),
        (InstallAnalyzer(instrument="nox", serial="earlier", time=long_before), ["no", "nox", "no2"]),
        (AmendCylinder(id=cylinder, expires="2025-03-20", reason="misread"), ["no", "nox", "no2"]),
    ]:
        bench.edit(edit)
        assert asked(bench) == [(channel, "late-change") for channel in channels]
        assert "equipment records of this month changed" in questions(bench)[0].text
        bench.edit(Settle(month="2025-03", channel="no2", kind="late-change", reason="no value changes"))
        assert asked(bench) == []


def test_the_compliance_of_a_year_whose_months_are_all_signed_does_not_change(sqlite_bench):
    bench = sqlite_bench.configure(STATION)
    fill_march(bench, ["no", "nox"], span=lambda day: 400 + day / 10)

    def results():
        with bench.reader() as reader:
            return compliance(reader, 2025, load_limits("eu-2008"), bench.now, channels=["no2"])

    unsigned = results()
    sign(bench)
    bench.edit(SetConverter(instrument="nox", efficiency=1.0, u=0.1, time=bench.at("2025-01-01")))
    assert results() == unsigned
    reopen(bench)
    assert results()[0]["expanded"] > unsigned[0]["expanded"]
