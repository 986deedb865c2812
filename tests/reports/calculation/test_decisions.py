"""A decision needs enough hours, and none in doubt."""

import numpy as np
import pytest

from aqdaq.flags import Flag
from aqdaq.processing.edits import AddCylinder, ConnectCylinder
from aqdaq.reports.compliance.limit_values import load_limits
from aqdaq.reports.compliance.yearly import compliance
from aqdaq.timebase import HOUR
from tests.reports.calculation.test_monthly import reports, run_checks

FINISHED = int(Flag.PRECORRECTED)
CHANNEL = '[channels.no2]\ngas = "NO2"\nunit = "ug/m3"\n'
WHOLE = 'budget = [{ kind = "whole-method", u = 1 }]\n'
SPAN = 'span = { value = 400, u = "1%" }\n'


def finished_month(bench, limit, mean=30.0, hours=720, more=""):
    bench.configure(f"{CHANNEL}{WHOLE}limit = {limit}\n{more}")
    bench.measure("no2", "2026-04-01", [mean] * hours, HOUR, FINISHED)
    return reports(bench)["no2"]


@pytest.mark.parametrize(
    ("hours", "limit", "more", "needed"),
    [
        (540, "40", "", None),
        (539, "40", "", "74.9 %, and a decision needs 75 %"),
        (539, "20", "", "74.9 %, and a decision needs 75 %"),
        (600, "40", "[alarms]\ncapture = 0.9", "83.3 %, and a decision needs 90 %"),
        (600, "{ upper = 40, capture = 0.8 }", "[alarms]\ncapture = 0.9", None),
        (600, "{ upper = 40, capture = 0.85 }", "", "83.3 %, and a decision needs 85 %"),
    ],
)
def test_low_capture_leaves_a_month_undecided(sqlite_bench, hours, limit, more, needed):
    report = finished_month(sqlite_bench, limit, hours=hours, more=more)
    conformity = report["conformity"]
    if needed is None:
        assert conformity["decision"] == "conforms"
    else:
        assert (conformity["decision"], conformity["probability_of_conformity"]) == ("undecided", None)
        assert conformity["reason"] == f"Capture is {needed}."
        assert report["attention"][0].endswith(f"but no decision is made. Capture is {needed}.")


@pytest.mark.parametrize(("mean", "comparison"), [(47.9, "above"), (40.0, "within"), (30.0, "within"), (2.0, "below")])
def test_a_month_is_only_compared_with_an_annual_limit(sqlite_bench, mean, comparison):
    report = finished_month(sqlite_bench, '{ lower = 5, upper = 40, period = "year" }', mean)
    conformity = report["conformity"]
    assert (conformity["period"], conformity["decision"], conformity["comparison"]) == ("year", "undecided", comparison)
    said = " ".join(report["attention"])
    assert (f"is {comparison} the annual limit" in said) == (comparison != "within")
    assert "conform" not in said


@pytest.mark.parametrize(
    ("mean", "rule", "sentence"),
    [
        (47.93, "simple", "The mean, 47.9 µg/m³, is above the limit of 40 (uncertainty not allowed for)."),
        (40.004, "simple", "The mean, 40.004 µg/m³, is above the limit of 40 (uncertainty not allowed for)."),
        (39.0, "guarded-acceptance", "The mean, 39 µg/m³, is within the limit of 40, but too near it to conform"),
        (39.0, "proven-conformity", "is within the limit of 40, but no decision is made. Its uncertainty is too wide"),
        (50.0, "proven-conformity", "is above the limit of 40, but no decision is made. The rule proven-conformity"),
    ],
)
def test_the_warning_gives_the_mean_and_the_limit(sqlite_bench, mean, rule, sentence):
    report = finished_month(sqlite_bench, f'{{ upper = 40, rule = "{rule}" }}', mean)
    assert sentence in report["attention"][0]


@pytest.mark.parametrize(("policy", "words"), [("flag", "in doubt after a failed check"), ("invalidate", "nobody has")])
def test_a_failed_check_leaves_a_month_undecided(sqlite_bench, policy, words):
    sqlite_bench.configure(f'{CHANNEL}{SPAN}limit = 40\non_failed_check = "{policy}"')
    sqlite_bench.measure("no2", "2026-04-01", [30.0] * 720, HOUR)
    run_checks(sqlite_bench, "no2", 0.0, np.where(np.arange(36) == 12, 200.0, 400.0))
    report = reports(sqlite_bench)["no2"]
    assert report["conformity"]["decision"] == "undecided"
    assert words in report["conformity"]["reason"]
    assert report["hours"]["failed_check"] == (50 if policy == "invalidate" else 0)


@pytest.mark.parametrize(("first_check", "decision"), [("2026-04-03", "conforms"), ("2026-04-05", "undecided")])
def test_a_material_share_of_uncorrected_hours_leaves_a_month_undecided(sqlite_bench, first_check, decision):
    sqlite_bench.configure(f"{CHANNEL}{SPAN}limit = 40").measure("no2", "2026-04-01", [30.0] * 720, HOUR)
    run_checks(sqlite_bench, "no2", np.zeros(30), start=first_check)
    assert reports(sqlite_bench)["no2"]["conformity"]["decision"] == decision


@pytest.mark.parametrize(("connected", "decision"), [("2026-03-20", "undecided"), ("2026-05-02", "conforms")])
def test_a_connected_cylinder_calls_for_checks_as_the_files_span_gas_does(sqlite_bench, connected, decision):
    sqlite_bench.configure(f"{CHANNEL}limit = 40").measure("no2", "2026-04-01", [30.0] * 720, HOUR)
    sqlite_bench.edit(AddCylinder(id="B", values={"NO2": 400}, u="1%"))
    sqlite_bench.edit(ConnectCylinder(id="B", channels=["no2"], time=sqlite_bench.at(connected), reason="new"))
    assert reports(sqlite_bench)["no2"]["conformity"]["decision"] == decision


def test_a_channel_that_nobody_checks_is_still_decided(sqlite_bench):
    sqlite_bench.configure(f"{CHANNEL}limit = 40").measure("no2", "2026-04-01", [30.0] * 720, HOUR)
    assert reports(sqlite_bench)["no2"]["conformity"]["decision"] == "conforms"


@pytest.mark.parametrize(
    ("first_peak", "hourly"), [(None, "undecided"), (290, "undecided"), (2000, "does-not-conform")]
)
def test_doubtful_hours_leave_a_year_undecided_unless_the_rest_break_the_limit(sqlite_bench, first_peak, hourly):
    values = np.full(8760, 30.0)
    if first_peak:
        values[first_peak : first_peak + 19] = 300
    sqlite_bench.configure(f'{CHANNEL}{SPAN}on_failed_check = "flag"').measure("no2", "2025-01-01", values, HOUR)
    run_checks(sqlite_bench, "no2", 0.0, np.where(np.arange(352) == 12, 200.0, 400.0), start="2025-01-01")
    with sqlite_bench.reader() as reader:
        hour, year = compliance(reader, 2025, load_limits("eu-2008"), sqlite_bench.at("2026-06-01"))
    assert (hour["decision"], year["decision"]) == (hourly, "undecided")
    assert year["reason"] == "50 hours are in doubt after a failed check, and still counted."
    assert year["conformity"]["probability_of_conformity"] is None
