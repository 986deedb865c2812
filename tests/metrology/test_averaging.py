import numpy as np
import pytest

from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING, cut_at, minute_means
from aqdaq.timebase import MINUTE


@pytest.mark.parametrize("each", [1, 2])
def test_a_minute_is_the_same_from_one_reading_or_from_two_alike(each):
    readings = np.empty(4 * each, READING)
    readings["time"], readings["interval"] = np.arange(4 * each) * MINUTE // each, MINUTE // each
    readings["value"] = np.repeat([-1.5, 400, np.nan, 7], each)
    readings["flags"] = np.repeat(flags := [0, Flag.SPAN, 0, Flag.WARNING], each)
    minutes = minute_means(*cut_at(readings, []))
    assert minutes[["start", "length", "covered", "flags"]].tolist() == [
        (n * MINUTE, MINUTE, covered, flags[n]) for n, covered in enumerate([MINUTE, 0, 0, MINUTE])
    ]
    for field in ("value", "raw"):
        np.testing.assert_array_equal(minutes[field], [-1.5, np.nan, np.nan, 7])


def test_readings_a_minute_long_that_are_off_the_clock_are_shared_between_minutes():
    readings = np.array([(15_000, 8, 0, MINUTE), (75_000, 4, 0, MINUTE)], READING)
    minutes = minute_means(*cut_at(readings, []))
    assert minutes[["value", "covered"]].tolist() == [(8, 45_000), (5, 60_000), (4, 15_000)]
