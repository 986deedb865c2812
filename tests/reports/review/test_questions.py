"""What a month's review asks, the actions that settle each question, and when the month can be signed."""

import pytest

from aqdaq.errors import AqdaqError, InputError
from aqdaq.flags import Flag
from aqdaq.processing.edits import Annotate
from aqdaq.reports.review.edits import Settle, SignOff
from aqdaq.reports.review.questions import ACTIONS
from aqdaq.store.backup.file import make_backup
from aqdaq.timebase import HOUR
from tests.support.equipment import take_back
from tests.support.review import STATION, asked, fill_march, questions, reopen, reports, sign
from tests.support.stations import OZONE

SPANS = {
    "failed-check": lambda day: 320 if day in (10, 11) else 400,
    "jump": lambda day: 400 if day < 15 else 388,
    "outlier": lambda day: 388 if day == 15 else 400,
}


def settle(bench, kind, action="stand", channel="o3", **fields):
    return bench.edit(Settle(month="2025-03", channel=channel, kind=kind, action=action, reason="I looked", **fields))


@pytest.fixture
def ozone(sqlite_bench):
    return sqlite_bench.configure(OZONE)


@pytest.mark.parametrize(
    ("kind", "action", "valid_hours"),
    [
        ("failed-check", "void", 744),
        ("failed-check", "stand", 744),
        # From the good check of the 9th to that of the 12th.
        ("failed-check", "invalid", 744 - 72),
        ("jump", "adjusted", 744),
        ("jump", "stand", 744),
        # From the check of the 14th to that of the 15th.
        ("jump", "invalid", 744 - 24),
        ("outlier", "void", 744),
        ("outlier", "accept", 744),
        ("outlier", "stand", 744),
        ("outlier", "invalid", 744 - 48),
    ],
)
def test_each_action_settles_its_question_so_that_the_month_can_be_signed(ozone, kind, action, valid_hours):
    fill_march(ozone, ["o3"], SPANS[kind])
    assert asked(ozone) == [("o3", kind)]
    with pytest.raises(AqdaqError, match="o3 has 1 open question"):
        sign(ozone)
    settle(ozone, kind, action, at=ozone.at("2025-03-15T09:00") if action == "adjusted" else None)
    sign(ozone)
    assert reports(ozone)["o3"]["n"] == valid_hours


@pytest.mark.parametrize("route", ["settle", "annotate"])
def test_marking_back_to_the_last_good_check_leaves_the_hours_before_it_alone(sqlite_bench, route):
    bench = sqlite_bench.configure(STATION)
    # The repair on the 11th leaves the analyzer 4 % higher. The hours before the check of the 9th must not see that.
    fill_march(bench, span=lambda day: 400 if day < 10 else {10: 320, 11: 320}.get(day, 416))
    start = bench.at("2025-03-09T12:00")
    hours_before = repr(bench.hours("no2").tolist())
    if route == "settle":
        outcome = settle(bench, "failed-check", "invalid", channel="no2")
    else:
        end = bench.at("2025-03-12T12:00")
        outcome = bench.edit(Annotate(instrument="nox", start=start, end=end, kind="invalid", reason="a leak"))
    for channel, air in (("no", 30), ("nox", 50), ("no2", 20)):
        hours = bench.hours(channel)
        assert hours["value"][hours["start"] < start] == pytest.approx(air)
    assert ("no2", "failed-check") not in asked(bench)

    take_back(bench, outcome.revision)
    assert repr(bench.hours("no2").tolist()) == hours_before
    with bench.reader() as reader:
        assert not any(check.decision for check in reader.checks("no"))


def test_a_restore_that_keeps_such_a_mark_keeps_the_last_good_check_too(ozone, aqdaq):
    fill_march(ozone, ["o3"], span=lambda day: 400 if day < 10 else {10: 320, 11: 320}.get(day, 416))
    make_backup(ozone.station.database(), ozone.station.id, ozone.folder / "before.db", ozone.now)
    settle(ozone, "failed-check", "invalid")
    ozone.close()
    assert aqdaq("restore", "before.db", "--replace").status == 0

    hours = ozone.configure(OZONE).hours("o3")
    assert hours["value"][hours["start"] < ozone.at("2025-03-09T12:00")] == pytest.approx(40)
    assert ("o3", "failed-check") not in asked(ozone)


def test_a_mark_on_the_last_good_check_alone_takes_it_out_of_use(ozone):
    fill_march(ozone, ["o3"], SPANS["failed-check"])
    start = ozone.at("2025-03-09T12:00")
    ozone.edit(Annotate(channel="o3", start=start, end=start + HOUR, kind="invalid", reason="the door was open"))
    with ozone.reader() as reader:
        assert not reader.checks("o3", start, start + 1)[0].usable


def test_every_kind_of_question_can_be_let_stand():
    assert all("stand" in actions for actions in ACTIONS.values())


def test_accepted_failures_correct_the_data(ozone):
    fill_march(ozone, ["o3"], SPANS["failed-check"])
    settle(ozone, "failed-check", "accept")
    hours = ozone.hours("o3")
    assert hours["value"][hours["start"] == ozone.at("2025-03-11")] == pytest.approx(40 * 400 / 320)


def test_one_decision_covers_the_analyzer_and_the_report_says_who_made_it(sqlite_bench):
    bench = sqlite_bench.configure(STATION)
    fill_march(bench, span=SPANS["jump"])
    assert reports(bench)["no2"]["review"]["questions"][0]["from"] == "2025-03-14T12:00:00+01:00"
    settle(bench, "jump", channel="no2")
    assert asked(bench) == [("o3", "jump")]
    report = reports(bench)["no"]
    (settled,) = report["review"]["settled"]
    assert (settled["who"], settled["reason"], report["review"]["questions"]) == ("ada", "I looked", [])
    assert settled["text"] in report["attention"]

    with pytest.raises(AqdaqError, match="o3 has 1 open question"):
        sign(bench)
    assert {report["review"]["level"] for report in reports(bench).values()} == {"unreviewed"}
    sign(bench, channels=["no", "nox", "no2"])


def test_each_run_of_a_doubtful_clock_is_a_question_and_one_that_grows_opens_again(ozone):
    fill_march(ozone, ["o3"], gap=range(96, 120))
    ozone.measure("o3", "2025-03-05T02:00", [40.0] * 3, HOUR, Flag.CLOCK)
    ozone.measure("o3", "2025-03-05T12:00", [40.0] * 2, HOUR, Flag.CLOCK)
    assert [(question.end - question.start) // HOUR for question in questions(ozone)] == [3, 2]
    with pytest.raises(InputError, match=r"from 2025-03-05 02:00 and 2025-03-05 12:00\. Choose one with --from"):
        settle(ozone, "clock")
    settle(ozone, "clock", "invalid", start=ozone.at("2025-03-05T02:00"), code="bk")
    with ozone.reader() as reader:
        assert reader.annotations("o3")[-1].qualifier == "BK"
    settle(ozone, "clock")
    assert (asked(ozone), reports(ozone)["o3"]["n"]) == ([], 722)
    ozone.measure("o3", "2025-03-05T14:00", [40.0], HOUR, Flag.CLOCK)
    assert asked(ozone) == [("o3", "clock")]


def test_a_failure_that_reaches_back_into_a_signed_month_can_be_settled_in_its_own(ozone):
    fill_march(ozone, ["o3"])
    ozone.measure("o3", "2025-04-01", [40.0] * 48, HOUR)
    sign(ozone)
    ozone.check("o3", "2025-04-01T06:00", 0, 320)
    assert asked(ozone) == [("o3", "late-change")]
    outcome = ozone.edit(Settle(month="2025-04", channel="o3", kind="failed-check", action="invalid", reason="leak"))
    assert outcome.notes[0] == "The data of o3 from 2025-04-01 00:00 to 2025-04-01 12:00 are invalid."
    assert reports(ozone)["o3"]["n"] == 744


def test_a_decision_that_does_not_fit_the_question_is_refused(ozone):
    fill_march(ozone, ["o3"], SPANS["jump"])
    for message, kind, action, fields in [
        ("cannot be settled as void. Choose from: adjusted, invalid, stand", "jump", "void", {}),
        ("Give it with `--as adjusted`", "jump", "adjusted", {}),
        ("after the check of 2025-03-14 12:00", "jump", "adjusted", {"at": ozone.at("2025-03-20")}),
        ("no open clock question in March 2025", "clock", "stand", {}),
        ("there is no channel 'ozon'", "jump", "stand", {"channel": "ozon"}),
    ]:
        with pytest.raises(InputError, match=message):
            settle(ozone, kind, action, **fields)


def test_a_month_is_signed_only_once_its_last_hours_are_final(ozone):
    fill_march(ozone, ["o3"], last_day=31)
    with pytest.raises(
        AqdaqError, match=r"the last hours of o3 are not final\. The next check will still revise 12 hours"
    ):
        sign(ozone)
    for month, message in (("2026-06", "it has not ended"), ("2024-03", "the station has no data of it")):
        with pytest.raises(AqdaqError, match=message):
            ozone.edit(SignOff(month=month, level="verified", reason="x"))
    with pytest.raises(AqdaqError, match="not signed off"):
        reopen(ozone)

    ozone.edit(Annotate(channel="o3", start=ozone.at("2025-04-01"), kind="adjusted", reason="taken out for good"))
    sign(ozone, "ratified")
    with pytest.raises(AqdaqError, match="signed off already: o3 is ratified"):
        sign(ozone, "verified")
