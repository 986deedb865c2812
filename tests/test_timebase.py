import pytest

from aqdaq.errors import InputError
from aqdaq.timebase import DAY, HOUR, Month, floor_to, format_time, parse_duration, parse_offset, parse_time

NEW_YEAR_2026 = 1_767_225_600_000


@pytest.mark.parametrize(
    "text",
    [
        "2026",
        "2026-01",
        "2026-01-01",
        "2026-01-01 00:00",
        "2025-12-31T24:00",
        "2025-12-31T23:00Z",
        "2026-01-01T04:45+05:45",
    ],
)
def test_a_time_with_no_offset_is_station_time(text):
    assert parse_time(text, HOUR) == NEW_YEAR_2026 - HOUR


@pytest.mark.parametrize(
    "text", ["", "yesterday", "01/02/2026", "2026-02-30", "2026-01-01T24:30", "0001-01-01", "9999"]
)
def test_what_is_no_time_is_refused(text):
    with pytest.raises(InputError):
        parse_time(text)


def test_times_are_written_with_the_stations_offset():
    assert format_time(NEW_YEAR_2026 + 250, parse_offset("-03:30")) == "2025-12-31T20:30:00.250-03:30"


def test_days_and_months_are_cut_at_the_offset():
    assert floor_to(NEW_YEAR_2026, DAY, -5 * HOUR) == NEW_YEAR_2026 - 19 * HOUR
    assert Month.of(NEW_YEAR_2026, -5 * HOUR) == Month(2025, 12)
    assert [(month.end(HOUR) - month.start(HOUR)) // HOUR for month in Month(2024, 2).through(Month(2024, 4))] == [
        696,
        744,
        720,
    ]


def test_durations_need_their_unit():
    assert [parse_duration(text) for text in ("500ms", "1.5s", "5m", "25h", "14d")] == [
        500,
        1500,
        300_000,
        90_000_000,
        14 * DAY,
    ]
    for text in ("10", "-1s", "1w", "1e3s"):
        with pytest.raises(InputError, match="not a duration"):
            parse_duration(text)
