"""`calc time-average` reads a network's file by the same rules as `import`."""

import pytest

from tests.support.exchange import save


@pytest.mark.parametrize(
    ("file", "options", "start", "count", "mean"),
    [
        ("ukair_dundee_no2_2024.csv", ("--to", "2024-02"), "2024-01-01T00:00:00+00:00", 741, 11.526994),
        ("eea_es1638a_no2_2013.csv", ("--from", "2013"), "2013-01-01T00:00:00+01:00", 8063, 21.355327),
        ("aqcsv_sonoma_2018.csv", ("--channel", "NO2"), "2018-11-02T00:00:00-08:00", 1303, 8.198005),
        ("toa5_wsu_1min_2017.dat", ("--column", "t100u_so2_Avg"), "2017-12-14T22:27:00+00:00", 782, 0.600620),
    ],
)
def test_real_files_give_the_count_and_mean_that_pandas_does(aqdaq, real_data, file, options, start, count, mean):
    result = aqdaq("calc", "time-average", real_data / file, *options, "--json").json()
    assert (result["start"], result["n"], result["mean"]) == (start, count, pytest.approx(mean, rel=1e-6))


@pytest.mark.parametrize(
    ("head", "good", "bad", "options"),
    [
        ("time,no2,status", "{},ok", "400,invalid", ()),
        ("time,no2,flag", "{},A", "400,B", ("--valid", "A", "--invalid", "B")),
        ("time,channel,value,unit,flags", "no2,{},ppb,", "no2,400,ppb,span", ()),
    ],
)
def test_a_value_that_the_file_marks_as_not_valid_is_a_gap(aqdaq, tmp_path, head, good, bad, options):
    rows = [f"2024-01-15 0{hour}:00,{cells}" for hour, cells in enumerate([good.format(4), bad, good.format(6)])]
    result = aqdaq("calc", "time-average", save(tmp_path, "\n".join([head, *rows, ""])), *options, "--json").json()
    assert (result["n"], result["n_max"], result["mean"]) == (2, 3, 5)


def test_an_hour_that_ends_at_midnight_belongs_to_the_day_before(aqdaq, tmp_path):
    path = save(tmp_path, "time,no2\n2024-01-15 23:00,4\n2024-01-16 00:00,6\n2024-01-16 01:00,9\n")
    days = aqdaq("calc", "time-average", path, "--stamp", "end", "--period", "day", "--json").json()
    assert [day["mean"] for day in days] == [5, 9]


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        ("01:00,o3,6,ppb", (), "--column 'no2'"),
        ("01:00,no2,6,ppb", ("--channel", "o3"), "--channel names 'o3'"),
        ("01:00,no2,6,ppm", (), "several units"),
        ("01:00,no2,6,ppb,ok\n2024-01-15 02:00,no2,6,ppb,ok\n2024-01-15 03:07,no2,6,ppb", (), "equal intervals"),
    ],
)
def test_what_cannot_go_into_one_mean_is_refused(aqdaq, tmp_path, last, options, message):
    path = save(tmp_path, f"time,parameter,value,unit,status\n2024-01-15 00:00,no2,4,ppb,ok\n2024-01-15 {last},ok\n")
    done = aqdaq("calc", "time-average", path, *options)
    assert (done.status, message in done.err) == (2, True)
