import math

import numpy as np
import pandas as pd
import pytest

from aqdaq.flags import Flag
from aqdaq.metrology.conformity import Requirement
from aqdaq.reports.compliance.limit_values import load_limits
from aqdaq.reports.compliance.yearly import compliance
from aqdaq.reports.text.compliance import compliance_text
from aqdaq.timebase import HOUR
from tests.support.bench import write_station

FINISHED = int(Flag.PRECORRECTED)


@pytest.fixture
def year(sqlite_bench):
    """Stores hours from 2025-01-01, and gives a function that holds them against a set of limits."""

    def store(gas, values, flags=FINISHED, start="2025-01-01", **station):
        budget = 'budget = [{ kind = "whole-method", u = "3%" }, { name = "noise", u = 8, random = true }]'
        sqlite_bench.configure(f'[channels.c]\ngas = "{gas}"\nunit = "ug/m3"\n{budget}', **station)
        sqlite_bench.measure("c", start, values, HOUR, flags)

        def judge(limits, now="2026-06-01", rule=None):
            with sqlite_bench.reader() as reader:
                results = compliance(reader, 2025, load_limits(limits), sqlite_bench.at(now), rule)
            assert compliance_text(results, "title")
            return {result["period"]: result for result in results}

        return judge

    return store


@pytest.mark.parametrize(("mean", "decision"), [(40.4, "conforms"), (40.5, "does-not-conform")])
def test_an_annual_mean_is_rounded_to_the_limits_precision_by_the_simple_rule_alone(year, mean, decision):
    judge = year("NO2", [mean] * 8760)
    result = judge("eu-2008")["year"]
    assert (result["value"], result["decision"], result["conformity"]["case"]) == (pytest.approx(mean), decision, 3)
    assert judge("eu-2008", rule=Requirement(upper=1, rule="proven-nonconformity"))["year"]["decision"] == "undecided"


def test_hours_are_counted_against_the_number_allowed_and_the_uncertainty_against_its_objective(year):
    judge = year("NO2", [10.0] * 8737 + [200.0] * 3 + [200.4] * 2 + [200.5] * 18)
    old = judge("eu-2008")
    new = judge("eu-2030")
    hour = old["hour"]
    assert (hour["exceedances"], hour["exceedances_unrounded"], hour["allowed"], hour["value"]) == (18, 20, 18, 200.4)
    assert (hour["decision"], new["hour"]["decision"], new["day"]["exceedances"]) == ("conforms", "does-not-conform", 1)
    assert (hour["objective"]["expanded"], hour["objective"]["met"]) == (pytest.approx(2 * math.hypot(6, 8)), True)
    assert old["year"]["objective"]["expanded"] == pytest.approx(2 * math.hypot(1.2, 8 / math.sqrt(8760)))
    assert new["day"]["objective"]["met"] is False


def test_too_little_data_can_show_a_breach_but_never_conformity(year):
    judge = year("NO2", [10.0] * 7000 + [300.0] * 5)
    assert {result["decision"] for result in judge("eu-2008").values()} == {"undecided"}
    assert "Capture is 80.0 %" in judge("eu-2008")["year"]["reason"]
    assert judge("eu-2008")["hour"]["conformity"]["probability_of_conformity"] is None
    assert judge("eu-2030")["hour"]["decision"] == "does-not-conform"
    assert judge("who-2021")["year"]["decision"] == "does-not-conform"
    assert judge("who-2021", now="2025-11-01")["year"]["reason"] == "The year has not ended."


def test_hours_lost_to_checks_are_excused_only_where_the_set_says_so(year):
    judge = year("NO2", [10.0] * 8760, np.where(np.arange(8760) % 5, FINISHED, int(Flag.SPAN)))
    assert (judge("eu-2008")["year"]["decision"], judge("eu-2030")["year"]["decision"]) == ("conforms", "undecided")


def test_a_running_mean_belongs_to_the_day_on_which_it_ends(year):
    values = np.full(8760 + 24, 1000.0)
    values[17:25] = 10600
    result = year("CO", values, start="2024-12-31")("eu-2008")["8h"]
    assert (result["unit"], result["exceedances"], result["maximum"]) == ("mg/m3", 1, pytest.approx(10.6))


def test_ozones_days_are_averaged_over_the_years_that_have_enough_data(year):
    values = np.full(8784 + 8760, 50.0).reshape(-1, 24)
    values[-200:-160, 8:16] = 130
    judge = year("O3", values.ravel(), start="2024-01-01")
    result = judge("eu-2008")["8h"]
    assert (result["exceedances"], result["years"], result["decision"]) == (40, [2025, 2024], "conforms")
    assert judge("eu-2030")["8h"]["decision"] == "does-not-conform"
    # February to July has the fewest days of the seasons that hold all forty.
    assert judge("who-2021")["year"]["value"] == pytest.approx(50 + 80 * 40 / 181)


def test_limits_apply_at_their_own_reference_temperature(year):
    result = year("NO2", [40.0] * 8760, station="reference_temperature = 25")("eu-2008")["year"]
    assert result["value"] == pytest.approx(40 * 298.15 / 293.15)


def test_a_set_can_be_copied_and_changed_and_its_faults_are_named(aqdaq, tmp_path):
    write_station(tmp_path, '[channels.no2]\ngas = "NO2"\nunit = "ppb"')
    copy = aqdaq("compliance", "--limits", "eu-2008", "--print-limits").out
    (tmp_path / "ours.toml").write_text(copy.replace("value = 40", "value = 35"))
    results = aqdaq("compliance", "--year", 2025, "--limits", "ours.toml", "--json").json()
    assert [(result["limit"], result["exceedances"], result["decision"]) for result in results] == [
        (200, None, "undecided"),
        (35, None, "undecided"),
    ]
    (tmp_path / "ours.toml").write_text(copy.replace("value = 40", "value = 40\nallowed = 3"))
    assert "limit[2].allowed: does not apply" in aqdaq("compliance", "--limits", "ours.toml").err
    assert "Did you mean 'eu-2030'" in aqdaq("compliance", "--limits", "eu2030").err


def test_marylebone_in_2003_agrees_with_pandas(aqdaq, real_data, tmp_path):
    channels = '[channels.no2]\ngas = "NO2"\nunit = "ppb"\n[channels.o3]\ngas = "O3"\nunit = "ppb"'
    write_station(tmp_path, channels, utc_offset="+00:00")
    source = real_data / "openair_marylebone_2002-2004.csv"
    assert aqdaq("import", source).status == 0
    results = aqdaq("compliance", "--year", 2003, "--limits", "eu-2030", "--json").json()
    hour, day, annual, ozone = results
    assert (round(annual["value"], 2), annual["decision"], hour["exceedances_unrounded"]) == (
        107.03,
        "does-not-conform",
        464,
    )
    assert "half away from zero" in hour["rounding"]

    table = pd.read_csv(source, parse_dates=["date"], index_col="date")
    days = (table.no2["2003":"2003"] * 1.9125).resample("D")
    assert day["exceedances_unrounded"] == (days.mean()[days.count() >= 18] > 50).sum()
    running = (table.o3 * 1.9953).rolling(8, min_periods=6).mean()["2003":"2003"].resample("D")
    assert ozone["maximum"] == pytest.approx(running.max()[running.count() >= 18].max(), rel=1e-4)


@pytest.mark.parametrize(("hours", "decision"), [(72, "conforms"), (73, "undecided")])
def test_a_long_spell_of_maintenance_is_not_excused(year, hours, decision):
    flags = np.where(np.arange(8760) % 400 < hours, int(Flag.MAINTENANCE), FINISHED)
    assert year("NO2", [10.0] * 8760, flags)("eu-2008")["year"]["decision"] == decision


def test_a_peak_season_that_is_missing_cannot_conform(year):
    days = np.arange(8760) // 24
    values = np.where((days >= 90) & (days < 273), 70.0, 45.0)
    result = year("O3", values, np.where((days >= 151) & (days < 212), int(Flag.INVALID), FINISHED))("who-2021")["year"]
    assert (result["value"] < 60, result["decision"]) == (True, "undecided")
    assert "may be the peak" in result["reason"]


def test_an_absurd_hour_is_left_out_of_the_running_means_too(year):
    result = year("CO", [1000.0] * 100 + [3e38] + [1000.0] * 8659)("eu-2008")["8h"]
    assert (result["exceedances"], result["maximum"], result["decision"]) == (0, pytest.approx(1), "conforms")


def test_earlier_years_can_break_ozones_limit_whatever_a_short_one_holds(year):
    values = np.full((365 + 366 + 30, 24), 50.0)
    values[100:138, 8:16] = values[500:538, 8:16] = 130
    result = year("O3", values.ravel(), start="2023-01-01")("eu-2008")["8h"]
    assert (result["years"], result["decision"]) == ([2025, 2024, 2023], "does-not-conform")


def ozone_days(high_days, day_count=365):
    values = np.full((day_count, 24), 50.0)
    values[130 : 130 + high_days, 8:16] = 130
    return values


@pytest.mark.parametrize(
    ("lost", "reason"),
    [
        ([np.s_[243:273]], None),  # September
        ([np.s_[:90], np.s_[273:]], None),  # the winter
        ([np.s_[243:273], np.s_[183:186]], None),
        ([np.s_[243:273], np.s_[183:187]], "July has 324 of those 372 hours"),
        ([np.s_[243:273], np.s_[183:188]], "July has 26 of those maxima, September has 0"),
        ([np.s_[243:273], np.s_[90:108, 8:10]], None),  # April has 90 % of its daytime hours
        ([np.s_[243:273], np.s_[90:109, 8:10]], "April has 322 of those 360 hours"),
        ([np.s_[243:273], np.s_[90:120, 20:22], np.s_[90:120, 6:8]], None),
    ],
)
def test_ozones_year_needs_five_summer_months_by_annex_vii(year, lost, reason):
    values = ozone_days(10)
    for part in lost:
        values[part] = np.nan
    result = year("O3", values.ravel(), utc_offset="+01:00")("eu-2008")["8h"]
    if reason:
        assert result["decision"] == "undecided"
        assert reason in result["reason"]
    else:
        assert result["decision"] == "conforms"
        assert "the data-quality objective needs" in result["remarks"][0]


@pytest.mark.parametrize(
    ("high_days", "lost", "years", "decision"),
    [
        (45, np.s_[243:273], [2025, 2024, 2023], "does-not-conform"),
        (32, np.s_[212:], [2025, 2024, 2023], "does-not-conform"),
        (31, np.s_[212:], [2025, 2024], "conforms"),
    ],
)
def test_ozone_days_that_were_measured_in_a_short_year_are_not_forgotten(year, high_days, lost, years, decision):
    first = ozone_days(high_days)
    first[lost] = np.nan
    values = np.concatenate([first, ozone_days(22, 366), ozone_days(22)])
    result = year("O3", values.ravel(), start="2023-01-01")("eu-2008")["8h"]
    assert (result["years"], result["decision"]) == (years, decision)


def test_from_2030_ozones_summer_needs_its_own_capture(year):
    values = ozone_days(0)
    values[175:227] = np.nan
    assert "Capture in summer is 71.6 %" in year("O3", values.ravel())("eu-2030")["8h"]["reason"]


@pytest.mark.parametrize(
    ("mean", "old", "new"),
    [
        (3.44, "conforms", "conforms"),
        (3.45, "conforms", "does-not-conform"),
        (5.5, "does-not-conform", "does-not-conform"),
    ],
)
def test_benzene_has_an_annual_limit(year, mean, old, new):
    judge = year("C6H6", [mean] * 8760)
    assert (judge("eu-2008")["year"]["decision"], judge("eu-2030")["year"]["decision"]) == (old, new)


def test_a_channel_that_no_limit_covers_is_listed(aqdaq, tmp_path):
    channels = "".join(f'[channels.{gas.lower()}]\ngas = "{gas}"\nunit = "ppb"\n' for gas in ("O3", "NH3"))
    write_station(tmp_path, channels + '[channels.cabin]\nunit = "°C"')
    sentence = "These channels are not assessed: nh3 (the set has no limit for NH3), cabin (it has no `gas`)."
    command = ("compliance", "--year", 2025, "--limits", "eu-2008")
    assert sentence in " ".join(aqdaq(*command).out.split())
    done = aqdaq(*command, "--json")
    assert [entry["channel"] for entry in done.json()[0]["not_assessed"]] == ["nh3", "cabin"]
    assert sentence in " ".join(done.err.split())
    assert "not assessed: nh3" in aqdaq(*command, "--channel", "nh3").err
