"""Where in time each value of a file is put. Station time is UTC+1."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from aqdaq.errors import InputError
from aqdaq.timebase import HOUR, MINUTE, SECOND, parse_time
from tests.support.exchange import parse, save


def table(stamps, header="time,no2"):
    return f"{header}\n" + "".join(f"{stamp},{n}\n" for n, stamp in enumerate(stamps))


def moments(start, count, step):
    return [datetime.fromisoformat(start).replace(tzinfo=UTC) + n * step for n in range(count)]


def wall(moment, zone="UTC"):
    return moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None)


def assert_placed(parsed, starts, step):
    readings = parsed.readings["no2"]
    assert readings["time"].tolist() == [round(start.timestamp() * 1000) for start in starts]
    assert readings["value"].tolist() == list(range(len(starts)))
    assert set(readings["interval"].tolist()) == {step.total_seconds() * 1000}


@pytest.mark.parametrize("direction", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("stamped", ["start", "clock at the end", "start plus the interval"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-30"),
        ("Europe/Berlin", "2024-10-26"),
        ("America/Chicago", "2024-11-02"),
        ("Australia/Sydney", "2024-04-05"),
    ],
)
def test_local_time_runs_on_through_a_change_of_the_clocks(tmp_path, zone, day, stamped, minutes, direction):
    step = timedelta(minutes=minutes)
    starts = moments(day, 48 * 60 // minutes, step)
    stamp = {
        "start": lambda start: wall(start, zone),
        "clock at the end": lambda start: wall(start + step, zone),
        "start plus the interval": lambda start: wall(start, zone) + step,
    }[stamped]
    header, *rows = table(map(stamp, starts)).splitlines()
    path = save(tmp_path, "\n".join([header, *rows[::direction]]))
    assert_placed(parse(path, timezone=zone, stamp="start" if stamped == "start" else "end"), starts, step)


def test_local_starts_and_ends_keep_their_length_through_a_change(tmp_path):
    step = timedelta(hours=1)
    starts = moments("2024-10-26T20:00", 10, step)
    pairs = (f"{wall(start, 'Europe/Berlin')},{wall(start + step, 'Europe/Berlin')}" for start in starts)
    assert_placed(parse(save(tmp_path, table(pairs, "From,To,no2")), timezone="Europe/Berlin"), starts, step)


def test_the_repeated_hour_without_a_zone_points_to_the_option(tmp_path):
    stamps = [wall(start, "Europe/Berlin") for start in moments("2024-10-26T22:00", 6, timedelta(hours=1))]
    with pytest.raises(InputError, match=r"two values.*--timezone"):
        parse(save(tmp_path, table(stamps)))


@pytest.mark.parametrize(
    ("choice", "placed"), [("summer", "2024-10-27T00:00"), ("winter", "2024-10-27T01:00"), ("skip", None)]
)
def test_a_repeated_hour_that_is_there_once_needs_a_choice(tmp_path, choice, placed):
    path = save(tmp_path, table(f"2024-10-27 0{hour}:00" for hour in (1, 2, 3, 4)))
    with pytest.raises(InputError, match=r"line 3: 2024-10-27 02:00 came twice.*--repeated-hour"):
        parse(path, timezone="Europe/Berlin")
    expected = {"2024-10-26T23:00": 0, placed: 1, "2024-10-27T02:00": 2, "2024-10-27T03:00": 3}
    expected.pop(None, None)
    assert parse(path, timezone="Europe/Berlin", repeated_hour=choice).valid() == expected


def test_a_time_that_the_clocks_skipped_shows_that_the_zone_is_wrong(tmp_path):
    path = save(tmp_path, table(f"2024-03-31 0{hour}:00" for hour in (1, 2, 3)))
    with pytest.raises(InputError, match=r"line 3.*skipped 2024-03-31 02:00.*--timezone \+01:00"):
        parse(path, timezone="Europe/Berlin")


@pytest.mark.parametrize("seconds", [10, 60, 3600])
def test_stamps_that_jitter_by_a_second_are_put_on_the_clock(tmp_path, seconds):
    step, chance = timedelta(seconds=seconds), random.Random(1)
    starts = moments("2024-01-20", 200, step)
    stamps = [wall(start) + timedelta(seconds=chance.choice((-1, 0, 1))) for start in starts]
    assert_placed(parse(save(tmp_path, table(stamps)), timezone="UTC"), starts, step)


def test_a_shuffled_file_of_many_blocks_comes_out_in_order(tmp_path):
    step = timedelta(minutes=1)
    starts = moments("2024-01-01", 40_000, step)
    header, *rows = table(f"{start:%d/%m/%Y %H:%M}" for start in starts).splitlines()
    random.Random(2).shuffle(rows)
    assert_placed(parse(save(tmp_path, "\n".join([header, *rows])), timezone="UTC"), starts, step)


def test_the_order_of_day_and_month_is_found_however_late_it_shows(tmp_path):
    step = timedelta(seconds=30)
    starts = moments("2024-02-01", 35_000, step)
    path = save(tmp_path, table(f"{start:%m/%d/%Y %H:%M:%S}" for start in starts))
    assert_placed(parse(path, timezone="UTC"), starts, step)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("time,no2\n2024-01-20 23:00,0\n2024-01-21,1\n", {}),
        ("time,no2\n2024-01-20 24:00,0\n2024-01-21 01:00,1\n", {"stamp": "end"}),
        ("Date,Hour ending,no2\n2024-01-20,24,0\n2024-01-21,1,1\n", {}),
        ("Times are hour ending\ntime,no2\n2024-01-21 00:00,0\n2024-01-21 01:00,1\n", {}),
        ("End time,no2\n2024-01-21 00:00,0\n2024-01-21 01:00,1\n", {}),
        ("Date,From,To,no2\n2024-01-20,23:00,24:00,0\n2024-01-21,00:00,01:00,1\n", {}),
        ("Date,From,To,no2\n2024-01-20,23:00,00:00,0\n2024-01-21,00:00,01:00,1\n", {}),
        ("start,end,no2\n2024-01-20 23:00,2024-01-20 23:59,0\n2024-01-21 00:00,2024-01-21 00:59:59,1\n", {}),
        ("date,time,no2\n2024-01-20,23:00-24:00,0\n2024-01-21,00:00-01:00,1\n", {}),
        ("date,time,no2\n2024-01-20,17:00-05:00,0\n2024-01-20,18:00-05:00,1\n", {}),
        ("Time zone: GMT-5\ntime,no2\n2024-01-20 17:00,0\n2024-01-20 18:00,1\n", {}),
        ("Exported at 09:00 UTC\ntime,no2\n2024-01-20 23:00,0\n2024-01-21 00:00,1\n", {}),
        ("Time (UTC),no2\n2024-01-20 22:00,0\n2024-01-20 23:00,1\n", {}),
        ("time,no2\n2024-01-20 17:00,0\n2024-01-20 18:00,1\n", {"timezone": "-05:00"}),
        ("time,no2\n2024-01-20T22:00Z,0\n2024-01-21 04:30+05:30,1\n", {"timezone": "Asia/Tokyo"}),
        ("local time,utc,no2\n2024-01-21 07:00,2024-01-20 22:00,0\n2024-01-21 08:00,2024-01-20 23:00,1\n", {}),
        ("No,year,month,day,hour,no2\n1,2024,1,20,23,0\n2,2024,1,21,0,1\n3,2024,1,21,1,\n", {}),
        (",no2\n2024-01-20 23:00:00,0\n2024-01-21 00:00:00,1\n", {}),
        ("date,time,no2\n45311,0.958333333,0\n45312,0,1\n", {}),
        ("date,time,no2\n20240120,2300,0\n20240121,0000,1\n", {}),
        ("date,time,no2\n2024-01-20 00:00:00,23:00:00,0\n2024-01-21 00:00:00,00:00:00,1\n", {}),
    ],
)
def test_these_all_mean_the_same_two_hours(tmp_path, content, options):
    parsed = parse(save(tmp_path, content), **options)
    assert list(parsed.readings) == ["no2"]
    assert_placed(parsed, moments("2024-01-20T22:00", 2, timedelta(hours=1)), timedelta(hours=1))


def test_gaps_do_not_lengthen_the_interval(tmp_path):
    path = save(tmp_path, table(f"2024-01-20 {hour:02}:00" for hour in (0, 2, 4, 5, 11)))
    assert set(parse(path).readings["no2"]["interval"]) == {HOUR}


def test_a_file_whose_interval_changes_is_refused_at_the_change(tmp_path):
    starts = moments("2024-01-20", 30, timedelta(hours=1)) + moments("2024-01-22", 100, timedelta(minutes=1))
    with pytest.raises(InputError, match="line 2: the rows here are 1h apart, and most others 1m"):
        parse(save(tmp_path, table(map(wall, starts))))


def test_our_own_raw_readings_may_change_their_interval(tmp_path):
    starts = moments("2024-01-20", 30, timedelta(hours=1)) + moments("2024-01-21T06:00", 100, timedelta(seconds=10))
    rows = "".join(f"{start.isoformat()},no2,1,ppb,\n" for start in starts)
    readings = parse(save(tmp_path, "time,channel,value,unit,flags\n" + rows)).readings["no2"]
    assert readings["interval"].tolist() == [HOUR] * 30 + [10 * SECOND] * 100


def test_each_substance_of_a_long_table_has_its_own_interval(tmp_path):
    rows = [f"2024-01-20 00:{minute:02},NO2,1" for minute in range(5)] + [
        f"2024-01-20 0{hour}:00,Ozone,2" for hour in range(3)
    ]
    readings = parse(save(tmp_path, "\n".join(["time,pollutant,value", *rows]))).readings
    assert np.unique(readings["no2"]["interval"]).tolist() == [MINUTE]
    assert readings["o3"][["time", "interval"]].tolist() == [
        (parse_time(f"2024-01-20T0{n}:00", HOUR), HOUR) for n in range(3)
    ]
