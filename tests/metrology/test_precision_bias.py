import json

import pytest

from aqdaq.errors import InputError
from aqdaq.metrology.precision_bias import percent_difference, precision_and_bias


def test_the_bounds_match_a_hand_calculation_with_table_quantiles():
    # d = 2, -1, 4, 3: s(d) = 2.1602, mean |d| = 2.5, s(|d|) = 1.2910; χ²(0.10, 3) = 0.5844, t(0.95, 3) = 2.3534.
    found = precision_and_bias([51, 49.5, 52, 51.5], [50] * 4)
    assert found.differences == pytest.approx([2, -1, 4, 3])
    assert found.cv_bound == pytest.approx(2.1602 * (3 / 0.5844) ** 0.5, rel=1e-4)
    assert found.bias_bound == pytest.approx(2.5 + 2.3534 * 1.2910 / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("measured", "sign"),
    [([99, 101, 102, 103, 104], "positive"), ([96, 97, 98, 99, 101], "negative"), ([98, 99, 101, 102, 103], "none")],
)
def test_the_bias_has_a_sign_only_where_both_quartiles_share_it(measured, sign):
    assert precision_and_bias(measured, [100] * 5).bias_sign == sign


def test_one_check_gives_no_bounds():
    found = precision_and_bias([51], [50])
    assert (found.mean_difference, found.cv_bound, found.bias_bound) == (2, None, None)


@pytest.mark.parametrize(("measured", "known"), [([], []), ([1], [0]), ([float("nan")], [1]), ([1, 2], [1])])
def test_checks_that_give_no_difference_are_refused(measured, known):
    with pytest.raises(InputError):
        precision_and_bias(measured, known)


def test_sixty_real_checks_give_the_epas_own_differences(real_data):
    checks = json.loads((real_data / "aqs_onepoint_qc_massdep_o3_2018-01.json").read_text())["Data"]
    ours = [percent_difference(each["monitor_concentration"], each["assessment_concentration"]) for each in checks]
    assert len(ours) == 60
    assert ours == pytest.approx([each["percent_difference"] for each in checks], abs=0.00501)
