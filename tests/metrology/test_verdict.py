import pytest

from aqdaq.metrology.correction import CheckPoint, Gas
from aqdaq.metrology.verdict import Tolerance, judge, window_defect


@pytest.mark.parametrize(
    ("zero", "span", "verdict"),
    [
        (4, 404, "pass"),
        (-4.01, 396, "warn"),
        (12, 412, "warn"),
        (12.01, 412, "fail"),
        (0, 420, "pass"),
        (0, 379.9, "warn"),
        (0, 340, "warn"),
        (0, 460.1, "fail"),
        (1, 1, "fail"),
        (0, -400, "fail"),
    ],
)
def test_a_check_passes_within_its_limits_and_fails_three_times_beyond_them(zero, span, verdict):
    assert judge(CheckPoint(0, zero, span, Gas(0), Gas(400)), Tolerance(4, 0.05))[0] == verdict


def test_the_zero_is_judged_against_its_own_reference():
    assert judge(CheckPoint(0, 13, 403, Gas(10), Gas(400)), Tolerance(4, 0.05)) == ("pass", "")


@pytest.mark.parametrize(
    ("responses", "due", "defect"),
    [
        ([1, 1, 1], 4, None),
        ([1, 1], 2, "2 of 2 readings"),
        ([1] * 22, 30, "22 of 30 readings"),
        ([1] * 23, 30, None),
        ([0, 0, 4, 4], 4, None),
        ([0, 0, 99, 4.5, 4.5], 5, "moved by +4.5"),
    ],
)
def test_a_window_needs_enough_readings_and_halves_that_agree(responses, due, defect):
    found = window_defect("zero", responses, due, limit=4)
    assert found is None if defect is None else defect in found
