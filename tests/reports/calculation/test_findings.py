"""What a monthly report says of visits, jumps, outliers, cylinders and titrations."""

import numpy as np
import pytest

from aqdaq.flags import Flag
from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits import AmendCheck, Annotate
from aqdaq.reports.calculation.monthly import monthly_reports
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import DAY, HOUR, Month
from benchmarks.service_months import CONVERTER_EFFICIENCY, CONVERTER_U, ROUTINES, evaluate, simulate
from tests.support.checks import make_check

APRIL = Month(2026, 4)
GASES = 'unit = "ppb"\nspan = { value = 400, u = "1%", id = "A" }\nzero = { value = 0, u = 0.2 }\n'
OZONE = f'[channels.o3]\ngas = "O3"\n{GASES}'
NITROGEN = f"""
[channels.no]
gas = "NO"
{GASES}
[channels.nox]
gas = "NOx"
{GASES}
[channels.no2]
gas = "NO2"
unit = "ppb"
derive = {{ no = "no", nox = "nox", converter_efficiency = {CONVERTER_EFFICIENCY}, converter_u = {CONVERTER_U} }}
"""
#: From 1 April, at noon each day.
DAYS = np.arange(-10, 32)


def daily_checks(bench, channel, spans=400.0, cylinders="A", zeros=0.0):
    tolerance = bench.station.settings[channel].tolerance_at(400)
    columns = (column.tolist() for column in np.broadcast_arrays(DAYS, zeros, spans, cylinders))
    checks = [
        make_check(
            bench.at("2026-04-01T12:00") + day * DAY, channel, zero, span, Gas(0, 0.2), Gas(400, 4, id=name), tolerance
        )
        for day, zero, span, name in zip(*columns, strict=True)
    ]
    bench.ingest(SpoolBatch(checks=checks))


def report(bench, channel, month=APRIL):
    with bench.reader() as reader:
        return monthly_reports(reader, month, bench.now, [channel])[0]


@pytest.fixture
def ozone(sqlite_bench):
    sqlite_bench.configure(OZONE).measure("o3", "2026-04-01", [40.0] * 24 * 33, HOUR)
    return sqlite_bench


def test_a_jump_is_named_with_its_time_and_size_until_the_adjustment_is_recorded(ozone):
    daily_checks(ozone, "o3", np.where(DAYS < 12, 368.0, 400.0))
    found = report(ozone, "o3")
    (finding,) = found["findings"]
    assert (finding["kind"], finding["from"][:16], finding["to"][:16]) == (
        "jump",
        "2026-04-12T12:00",
        "2026-04-13T12:00",
    )
    assert "span +8.0 %" in finding["text"]
    assert finding["text"] in found["attention"]
    ozone.edit(Annotate(channel="o3", start=ozone.at("2026-04-13T09:00"), kind="adjusted", reason="front panel"))
    assert report(ozone, "o3")["findings"] == []


@pytest.mark.parametrize("decision", ["void", "accept"])
def test_an_outlier_is_named_with_the_hours_that_it_corrects_until_someone_decides(ozone, decision):
    daily_checks(ozone, "o3", np.where(DAYS == 14, 352.0, 400.0))
    (finding,) = report(ozone, "o3")["findings"]
    assert finding["kind"] == "outlier"
    assert all(part in finding["text"] for part in ("2026-04-15 12:00", "span -12.0 %", "48 hours"))
    ozone.edit(AmendCheck(subject="o3", time=ozone.at("2026-04-15T12:00"), decision=decision, reason="looked into"))
    assert report(ozone, "o3")["findings"] == []


def test_cylinders_that_disagree_are_named_in_every_month_that_rests_on_one(ozone):
    daily_checks(ozone, "o3", np.where(DAYS < 20, 384.0, 400.0), np.where(DAYS < 20, "old", "new"))
    for month in (APRIL, APRIL.plus(1)):
        (finding,) = report(ozone, "o3", month)["findings"]
        assert all(part in finding["text"] for part in ("old and new disagree", "rose by 4.1 %", "allow 2.8 %"))


def test_a_cylinder_with_two_values_is_named_with_both(ozone):
    daily_checks(ozone, "o3")
    for day in range(1, 11):
        time = ozone.at(f"2026-04-{day:02}T12:00")
        ozone.edit(AmendCheck(subject="o3", time=time, span_reference=384, reason="certificate"))
    assert any("A at 384 and A at 400 disagree" in finding["text"] for finding in report(ozone, "o3")["findings"])


def test_failed_checks_are_named_with_the_hours_that_they_cost(ozone):
    daily_checks(ozone, "o3", np.where((DAYS >= 10) & (DAYS < 13), 300.0, 400.0))
    found = report(ozone, "o3")
    (finding,) = found["findings"]
    assert finding["text"].startswith(
        "3 checks failed. The data from 2026-04-10 12:00 to 2026-04-14 12:00 (96 h) are left"
    )
    assert (found["n"], found["hours"]["failed_check"]) == (720 - 96, 96)


def test_hours_that_stay_in_the_mean_after_a_failed_check_withhold_the_correlated_figure(sqlite_bench):
    sqlite_bench.configure(OZONE + 'on_failed_check = "flag"').measure("o3", "2026-04-01", [40.0] * 720, HOUR)
    daily_checks(sqlite_bench, "o3", np.where(DAYS == 10, 300.0, 400.0))
    found = report(sqlite_bench, "o3")
    assert (found["n"], found["correlated"]["expanded"]) == (720, None)


def test_maintenance_and_a_new_cylinder_end_unattended_operation(sqlite_bench):
    flags = np.where(np.arange(720) == 9 * 24 + 8, int(Flag.MAINTENANCE), 0)
    sqlite_bench.configure(OZONE).measure("o3", "2026-04-01", [40.0] * 720, HOUR, flags)
    daily_checks(sqlite_bench, "o3", cylinders=np.where(DAYS < 25, "A", "B"))
    runs = report(sqlite_bench, "o3")["unattended"]["runs"]
    assert [run["service"][:16] for run in runs] == ["2026-03-22T12:00", "2026-04-10T09:00", "2026-04-26T12:00"]
    assert [run["days"] for run in runs] == [18, 15.125, 4]


def test_derived_no2_has_the_variance_of_one_result_and_its_converters_trend(sqlite_bench):
    bench = sqlite_bench.configure(NITROGEN)
    for name, ppb in (("no", 60.0), ("nox", 60 + 0.98 * 40)):
        bench.measure(name, "2026-04-01", [ppb] * 720, HOUR)
    daily_checks(bench, "no")
    # Each NOx zero lies 0.98 from the line through its neighbours, which is 1 in NO2.
    zeros = 0.49 * (-1.0) ** DAYS
    daily_checks(bench, "nox", 400 + zeros, zeros=zeros)
    for number, efficiency in enumerate((0.99, 0.98, 0.97)):
        bench.check("nox", bench.at("2026-01-01") + 30 * number * DAY, 0, 400, converter_efficiency=efficiency)
    found = report(bench, "no2")
    assert found["single_result"]["u_random"] == pytest.approx(1)
    # The cylinder's 1 %, the converter's 0.005/0.98, and the zero gas on NOx at 99.2 and on NO at 60.
    others = np.array([0.4, 40 * 0.005 / 0.98, 0.2 * (1 - 99.2 / 400) / 0.98, 0.2 * (1 - 60 / 400) / 0.98])
    assert found["single_result"]["variance"] == pytest.approx(1 + others @ others, rel=1e-3)
    assert "cannot show the converter's own drift" in found["statements"]["drift"]
    assert "changed by -1.000 ± 0 percentage points" in found["statements"]["drift"]


@pytest.mark.parametrize(("seed", "routine"), list(enumerate(ROUTINES)))
def test_the_benchmark_works_out_what_a_stored_station_reports(sqlite_bench, seed, routine):
    simulated = simulate(seed, routine, derived=True)
    bench = sqlite_bench.configure(NITROGEN, utc_offset="+00:00")
    for gas, values in simulated.raw_hours.items():
        bench.measure(gas, simulated.month.start(0), values, HOUR)
    bench.ingest(SpoolBatch(checks=simulated.checks("no") + simulated.checks("nox")))
    for time in simulated.history.adjustments:
        bench.edit(Annotate(channel="no2", start=time, kind="adjusted", reason="visit"))

    found = report(bench, "no2", simulated.month)
    trial = evaluate(simulated)
    truth = simulated.analyzer.air.over(simulated.midpoints)["no2"].mean()
    assert found["mean"] / truth - 1 == pytest.approx(trial.error, abs=1e-6)
    assert found["correlated"]["expanded"] / truth == pytest.approx(trial.correlated, rel=1e-4)
    assert found["iso11222"]["expanded"] / truth == pytest.approx(trial.standard, rel=1e-4)


def monitored(bench, analyzer_gain, source_strength=1.0):
    """Calibration checks on 1 and 15 April and 1 May, and nightly monitor checks of 300 ppb."""
    bench.configure(OZONE + "limit = 50").measure("o3", "2026-04-01", [40.0] * 720, HOUR)
    gains = np.broadcast_to(analyzer_gain, DAYS.shape)
    for day, gain, strength in zip(DAYS.tolist(), gains, np.broadcast_to(source_strength, DAYS.shape), strict=True):
        night = bench.at("2026-04-01T03:00") + day * DAY
        bench.check("o3", night, 0, float(300 * gain * strength), role="monitor", span_gas=Gas(300))
        if day in (0, 14, 30):
            bench.check("o3", night + 6 * HOUR, 0, float(400 * gain))
    return report(bench, "o3")


def test_a_change_that_only_monitor_checks_have_seen_is_named_and_prevents_a_decision(sqlite_bench):
    found = monitored(sqlite_bench, np.where((DAYS >= 17) & (DAYS < 25), 0.88, 1))
    (finding,) = found["findings"]
    assert "8 monitor checks from 2026-04-18 03:00 to 2026-04-25 03:00" in finding["text"]
    assert "the span reads about 12.0 % low" in finding["text"]
    assert found["conformity"]["decision"] == "undecided"


@pytest.mark.parametrize(
    ("gain", "strength"), [(0.9, 1.0), (1.0, 0.93 - 0.001 * DAYS), (1.0, np.where(DAYS < 20, 1, 0.9))]
)
def test_monitor_checks_that_warn_of_a_corrected_error_or_of_their_own_gas_are_no_finding(sqlite_bench, gain, strength):
    found = monitored(sqlite_bench, gain, strength)
    assert (found["findings"], found["conformity"]["decision"]) == ([], "conforms")


def test_a_stated_budget_gives_no_figure_while_every_check_fails(sqlite_bench):
    settings = OZONE + 'on_failed_check = "flag"\nbudget = [{ kind = "whole-method", u = "2%" }]'
    sqlite_bench.configure(settings).measure("o3", "2026-04-01", [40.0] * 240, HOUR)
    daily_checks(sqlite_bench, "o3", 280.0)
    found = report(sqlite_bench, "o3")
    assert found["correlated"]["u_measurement"] is None
    assert "2026-04-01 00:00 to 2026-04-11 00:00 (240 h) may be wrong" in found["findings"][0]["text"]


def test_the_report_says_who_marked_the_hours_around_failed_checks_valid(ozone):
    daily_checks(ozone, "o3", np.where((DAYS >= 10) & (DAYS < 13), 300.0, 400.0))
    start = ozone.at("2026-04-10T12:00")
    end = ozone.at("2026-04-14T12:00")
    ozone.edit(Annotate(channel="o3", start=start, end=end, kind="valid", reason="the audit agreed"))
    found = report(ozone, "o3")
    assert (found["n"], found["findings"]) == (720, [])
    (remark,) = [sentence for sentence in found["attention"] if sentence.startswith("3 checks failed. ada marked")]
    assert remark.endswith("the audit agreed")
