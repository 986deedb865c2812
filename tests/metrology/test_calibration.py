import math

import GTC
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aqdaq.errors import InputError
from aqdaq.metrology.calibration import calibrate, grubbs_critical

LEVELS = np.repeat([0.0, 50, 100, 200, 300, 400], 10)
# Mean 0 and deviation 1 at every level, so that the variance function is known exactly.
PATTERN = np.tile([1, -1], 30) * math.sqrt(0.9)


def responses(seed=0):
    return 1 + 0.98 * LEVELS + np.random.default_rng(seed).normal(0, 0.3 + 0.005 * LEVELS)


def test_the_weighted_line_and_its_uncertainty_agree_with_gtc():
    result = calibrate(LEVELS, responses())
    scales = [math.sqrt(result.variance(c)) for c in LEVELS]
    line = GTC.type_a.line_fit_rwls(LEVELS.tolist(), responses().tolist(), scales)
    assert (result.b0, result.b1, result.s_xc) == pytest.approx(
        (line.intercept.x, line.slope.x, (line.ssr / 58) ** 0.5)
    )
    assert result.s_calibration(150) == pytest.approx((line.intercept + 150 * line.slope).u / result.b1)
    assert result.concentration(result.b0 + 150 * result.b1) == pytest.approx(150)


def test_a_known_variance_function_gives_the_characteristics_by_hand():
    result = calibrate(
        LEVELS, 2 * LEVELS + PATTERN * np.exp((-1 + 0.1 * np.sqrt(LEVELS) + 0.002 * LEVELS) / 2), span=200
    )
    assert (result.a0, result.a1, result.a2, result.f) == pytest.approx((-1, 0.1, 0.002, 0), abs=1e-9)
    s_r, middle = math.exp(-0.5) / 2, result.levels[2]
    assert result.levels[0].repeatability == pytest.approx(2.262157 * s_r * math.sqrt(2))
    assert result.levels[0].resolution == pytest.approx(1.833113 * s_r * math.sqrt(2))
    assert middle.s_two_point == pytest.approx(math.sqrt(math.exp(-1) / 4 + math.exp(-0.6 + 0.1 * 200**0.5) / 4) / 2)
    assert result.upper_limit == 400


def test_a_line_through_the_origin_has_one_more_degree_of_freedom():
    result = calibrate(LEVELS, 2 * LEVELS + PATTERN, through_origin=True)
    assert (result.b0, result.b1, result.dof, result.s_xc) == pytest.approx((0, 2, 59, math.sqrt(54 / 59)))
    assert result.f_critical == pytest.approx(2.386, abs=1e-3)
    assert result.s_calibration(100) == pytest.approx(result.s_xc / 2 * 100 / math.sqrt(np.sum(LEVELS**2)))


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(1e-3, 1e3), st.floats(-100, 100))
def test_characteristics_ignore_the_signals_unit_and_the_order_of_rows(seed, scale, shift):
    order = np.random.default_rng(seed).permutation(60)
    plain, moved = calibrate(LEVELS, responses(seed)), calibrate(LEVELS[order], responses(seed)[order] * scale + shift)
    assert (moved.f, moved.b1 / scale, moved.detection_limit) == pytest.approx(
        (plain.f, plain.b1, plain.detection_limit)
    )


def test_a_bend_is_negligible_within_twice_the_scatter_and_else_stops_the_calibration():
    assert calibrate(LEVELS, LEVELS + PATTERN - 3.5 * (LEVELS == 400)).linearity == "negligible"
    bent = calibrate(LEVELS, LEVELS + PATTERN - 20 * (LEVELS == 400))
    assert (bent.linearity, bent.linear_up_to, bent.detection_limit, bent.upper_limit) == ("nonlinear", 300, None, None)
    assert bent.levels[0].repeatability is None


def test_an_outlier_is_reported_and_stays_until_a_person_excludes_it():
    assert [round(grubbs_critical(n), 3) for n in (10, 20)] == [2.290, 2.708]
    values = LEVELS + PATTERN
    values[13] += 12
    assert [(level.n, level.suspect) for level in calibrate(LEVELS, values).levels[:2]] == [(10, None), (10, 13)]
    cleaned = calibrate(LEVELS, values, exclude=[13])
    assert (cleaned.levels[1].n, cleaned.levels[1].suspect, cleaned.excluded) == (9, None, 1)
    with pytest.raises(InputError, match="more than 5 % voids"):
        calibrate(LEVELS, values, exclude=[1, 13, 25, 37])


@pytest.mark.parametrize(
    ("references", "values", "said"),
    [
        (LEVELS[:40], responses()[:40], "at least 5 levels"),
        (LEVELS[1:], responses()[1:], "the level 0 has 9"),
        (LEVELS, np.where(LEVELS == 50, 0.1, responses()), "level 50 have zero variance"),
        (LEVELS - 1, responses(), "negative"),
        (LEVELS, np.where(LEVELS == 50, np.nan, responses()), "response 11 is nan"),
        (LEVELS, PATTERN, "do not change with the reference"),
    ],
)
def test_what_the_standard_does_not_allow_is_refused(references, values, said):
    with pytest.raises(InputError, match=said):
        calibrate(references, values)
