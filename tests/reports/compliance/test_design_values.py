"""The US design values. Expected values are worked out by hand from the rules of 40 CFR 50."""

import calendar

import numpy as np
import pytest

from aqdaq.flags import Flag
from aqdaq.reports.compliance import design_values
from aqdaq.reports.compliance.design_values import YearHours
from aqdaq.timebase import HOUR

NAN = np.nan
ALL_YEAR = (1, 12)


def days(value, year=2023):
    """A row of 24 hours for each day of a year."""
    return np.full((365 + calendar.isleap(year), 24), float(value))


def hours(by_day, year=2023):
    return YearHours(year, np.pad(by_day.ravel(), 7, constant_values=NAN))


def three(*years):
    return [hours(by_day, year) for by_day, year in zip(years, (2023, 2022, 2021), strict=True)]


def ozone_year(fourth, missing_days=0):
    by_day = days(0.03)
    by_day[[180, 182, 184, 186, 188], 10:18] = np.array([[0.09], [0.085], [0.08], [fourth], [0.05]])
    by_day[:missing_days] = NAN
    return by_day


@pytest.mark.parametrize(("fourths", "expected"), [((0.0719, 0.0719, 0.0709), 0.070), ((0.071, 0.072, 0.070), 0.071)])
def test_ozones_hours_and_their_three_year_mean_are_truncated(fourths, expected):
    result = design_values.fourth_highest(three(*map(ozone_year, fourths)), 0.07, ALL_YEAR)
    assert (result.value, result.shortfall) == (expected, None)


def ozone_day(values, first_hour):
    by_day = days(NAN)
    by_day.ravel()[2400 + first_hour : 2400 + first_hour + len(values)] = values
    return design_values.fourth_highest([hours(by_day)], 0.07, ALL_YEAR).annual[0]


@pytest.mark.parametrize(
    ("values", "first_hour", "maximum", "exceedances"),
    [
        ([0.071] * 7 + [0.070] + [0.01] * 16, 7, 0.070, 0),  # 70.875 is truncated
        ([0.2] * 7 + [0.01] * 24, 0, 0.2, 1),  # the hours before 07:00 count for the day before, and not again
        ([0.05] * 18, 7, 0.05, 0),  # 13 means have six hours
        ([0.05] * 17, 7, None, 0),
        ([0.071] * 6, 12, 0.071, 1),  # an incomplete day counts if it exceeds the level
        ([0.142] * 4, 12, 0.071, 1),  # a sum over 0.567 ppm counts, with zero for the missing hours
        ([0.142] * 3 + [0.141], 12, None, 0),
    ],
)
def test_an_ozone_day_has_17_means_and_needs_13_or_an_exceedance(values, first_hour, maximum, exceedances):
    year = ozone_day(values, first_hour)
    assert (year.maximum, year.exceedances) == (maximum, exceedances)


@pytest.mark.parametrize(
    ("fourth", "missing_days", "season", "shortfall"),
    [
        (0.06, (36, 36, 36), ALL_YEAR, None),
        (0.06, (40, 40, 40), ALL_YEAR, "On average 89 %"),
        (0.06, (95, 0, 0), ALL_YEAR, "2023 has 74 %"),
        (0.06, (90, 90, 90), (4, 10), None),
        (0.075, (150, 150, 150), ALL_YEAR, None),
        (0.075, (0, 0, 365), ALL_YEAR, "2021 has 0 %"),
    ],
)
def test_ozone_needs_its_season_unless_three_years_show_a_violation(fourth, missing_days, season, shortfall):
    result = design_values.fourth_highest(three(*(ozone_year(fourth, n) for n in missing_days)), 0.07, season)
    assert result.value == fourth
    assert shortfall in result.shortfall if shortfall else result.shortfall is None


@pytest.mark.parametrize(
    ("percent", "valid_days", "rank"),
    [(98, 50, 1), (98, 51, 2), (98, 350, 7), (98, 351, 8), (99, 100, 1), (99, 300, 3), (99, 301, 4), (99, 365, 4)],
)
def test_a_percentile_is_the_rank_in_the_appendices_tables(percent, valid_days, rank):
    by_day = days(1)
    by_day[:, 12] = 500.09 - np.arange(365)
    by_day[valid_days:] = NAN
    assert design_values.daily_maximum_percentile([hours(by_day)], 100, percent).value == 501 - rank


def test_an_incomplete_day_can_raise_a_percentile_but_never_lower_it():
    by_day = days(1)
    by_day[:4, 12] = [90, 80, 70, 60]
    by_day[300:, :7] = NAN
    assert design_values.daily_maximum_percentile([hours(by_day)], 75, 99).value == 70
    by_day[300:304, 12] = 200
    assert design_values.daily_maximum_percentile([hours(by_day)], 75, 99).value == 200


@pytest.mark.parametrize(
    ("usual", "peak", "lost", "remark"),
    [
        (50, 50, np.s_[:23], "it would be 50 ppb"),  # 67 of 90 days are 74 %
        (50, 125, np.s_[:40], "highest daily maximum on its missing days, it would be 75 ppb"),
        (80, 80, np.s_[:60], "lowest daily maximum on its missing days, it would be 80 ppb"),
        (80, 80, np.s_[:90, :7], "75 % of each quarter's days have an hourly value"),
    ],
)
def test_an_incomplete_quarter_passes_if_the_gap_cannot_change_the_outcome(usual, peak, lost, remark):
    years = [days(usual), days(usual), days(usual)]
    years[0][lost] = NAN
    years[1][10, 12] = peak
    result = design_values.daily_maximum_percentile(three(*years), 75, 99)
    assert (result.value, result.shortfall) == (usual, None)
    assert remark in result.remark


@pytest.mark.parametrize(("usual", "peak", "lost_days"), [(50, 127, 40), (50, 50, 46), (80, 80, 71)])
def test_an_incomplete_quarter_fails_if_a_test_does_not_pass_or_apply(usual, peak, lost_days):
    years = [days(usual), days(usual), days(usual)]
    years[0][:lost_days] = NAN
    years[1][10, 12] = peak
    assert "2023 has" in design_values.daily_maximum_percentile(three(*years), 75, 99).shortfall


def test_no2s_mean_is_of_truncated_hours_and_so2s_of_complete_days():
    by_day = days(10.09)
    by_day[:73] = 20
    by_day[0, :6] = NAN
    by_day[1, :7] = NAN
    assert design_values.mean_of_hours([hours(by_day)]).value == pytest.approx((1739 * 20 + 7008 * 10) / 8747)
    assert design_values.mean_of_days([hours(by_day)]).value == pytest.approx((72 * 20 + 292 * 10) / 364)
    by_day[:94] = NAN
    assert "2023 has 74 %" in design_values.mean_of_hours([hours(by_day)]).shortfall


@pytest.mark.parametrize(("high_hours", "value", "exceedances"), [(8, 5.5, 1), (15, 8.9, 1), (16, 10, 2)])
def test_co_means_that_overlap_are_one_exceedance(high_hours, value, exceedances):
    by_day = days(1)
    by_day[100, :high_hours] = 10
    result = design_values.second_highest([hours(by_day)], 9, 8)
    assert (result.value, result.annual[0].exceedances) == (value, exceedances)


@pytest.fixture
def us(sqlite_bench, aqdaq):
    def run(gas, unit, values, *options, start="2021-01-01", flags=int(Flag.PRECORRECTED), year=2023):
        sqlite_bench.configure(f'[channels.c]\ngas = "{gas}"\nunit = "{unit}"', utc_offset="-08:00")
        sqlite_bench.measure("c", start, np.ravel(values), HOUR, flags)
        command = ("compliance", "--year", year, "--limits", "us-naaqs", *options)
        return aqdaq(*command, "--json").json(), " ".join(aqdaq(*command).out.split())

    return run


def test_ozone_in_ppb_is_decided_in_ppm_over_the_season_that_is_given(us, aqdaq):
    values = 1000 * np.concatenate([ozone_year(fourth, 59) for fourth in (0.071, 0.071, 0.070)])
    [result], text = us("O3", "ppb", values, "--ozone-season", "3..10")
    assert (result["value"], result["decision"], result["years"]) == (0.07, "conforms", [2023, 2022, 2021])
    assert "0.071 in 2022, 0.07 in 2023. Completeness of the season: 100 %, 100 %, 100 %." in text
    [whole_year] = aqdaq("compliance", "--year", 2023, "--limits", "us-naaqs", "--json").json()
    assert whole_year["decision"] == "undecided"
    assert "--ozone-season" in whole_year["remarks"][0]


@pytest.mark.parametrize(("ppb", "decision"), [(100.49, "conforms"), (100.5, "does-not-conform")])
def test_no2s_design_value_is_rounded_to_whole_ppb(us, ppb, decision):
    values = np.full((3 * 365, 24), 10.0)
    values[::30, 12] = ppb
    (hour, annual), _ = us("NO2", "ppb", values)
    assert (hour["decision"], hour["statistic"], annual["decision"]) == (decision, "98th-percentile", "conforms")


def test_one_year_of_so2_decides_nothing(us):
    results, text = us("SO2", "ppb", days(2), start="2023-01-01")
    assert [result["decision"] for result in results] == ["undecided", "undecided"]
    assert "2022 has 0 %, 2021 has 0 %" in text


@pytest.mark.parametrize(
    ("ppm", "flag", "day_count", "decision"),
    [
        (9.44, 0, 365, "conforms"),
        (9.44, 0, 300, "undecided"),
        (9.45, 0, 30, "does-not-conform"),
        (9.45, Flag.SUSPECT, 365, "undecided"),
    ],
)
def test_co_breaks_its_limit_on_the_second_sure_exceedance(us, ppm, flag, day_count, decision):
    values = days(1)[:day_count]
    values[[5, 9], :8] = ppm
    flags = np.where(values.ravel() > 1, int(flag), 0) | int(Flag.PRECORRECTED)
    (_, eight_hours), _ = us("CO", "ppm", values, start="2023-01-01", flags=flags)
    assert eight_hours["decision"] == decision


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ('unit = "ppm"', 'unit = "ppb"', (), 'limit[1].unit: is "ppb"'),
        ('period = "8h"', 'period = "day"', (), 'needs "8h"'),
        ("[1, 12]", "[10, 3]", (), "ends before it starts"),
        ("value = 100", "value = 100\nallowed = 1", (), "does not apply to a design value"),
        ("value = 100", "value = 100\nseason = [1, 2]", (), "limit[2].season: does not apply"),
        ("", "", ("--ozone-season", "10..3"), "give 3..10"),
    ],
)
def test_a_design_value_that_cannot_be_calculated_is_refused(aqdaq, tmp_path, old, new, options, message):
    copy = aqdaq("compliance", "--limits", "us-naaqs", "--print-limits").out
    (tmp_path / "ours.toml").write_text(copy.replace(old, new, 1))
    done = aqdaq("compliance", "--limits", "ours.toml", *options)
    assert done.status == 2
    assert message in done.err
