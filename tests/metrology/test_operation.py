import math

import numpy as np
import pytest

from aqdaq.errors import InputError
from aqdaq.metrology.influence import influence
from aqdaq.metrology.operation import unattended, warm_up
from aqdaq.timebase import DAY

SECONDS = np.arange(0.0, 7200, 10)


def test_warm_up_ends_when_the_response_stays_within_tolerance():
    values = 400 - 100 * np.exp(-SECONDS / 300)
    assert warm_up(SECONDS, values, 1).seconds == 10 * math.ceil(30 * math.log(100))
    values[200] = 405
    assert warm_up(SECONDS[::-1], values[::-1], 1, target=400).seconds == 2010


def test_a_response_that_still_creeps_has_no_warm_up_time():
    result = warm_up(SECONDS, SECONDS / 1500, 1)
    assert result.seconds is None
    assert "Record longer" in result.reason


def test_the_unattended_period_is_the_least_time_to_a_last_good_check():
    out = {25, 26, 44}
    result = unattended([(day * DAY, day not in out) for day in range(1, 60)], [0, 30 * DAY, 55 * DAY])
    assert (result.days, [run.days for run in result.runs]) == (13, [24, 13, 4])


def test_runs_that_never_leave_their_limits_give_only_a_lower_bound():
    result = unattended([(day * DAY, True) for day in range(20)], [0, 15 * DAY])
    assert (result.days, result.at_least_days) == (None, 14)
    assert unattended([(DAY, False)], [0]).days == 0
    assert "there is none" in unattended([(0, True)], [DAY]).reason


def test_an_influence_is_split_into_its_effects_on_intercept_and_slope():
    celsius, c = (each.ravel() for each in np.meshgrid([10, 20, 30], [20, 400]))
    result = influence(celsius, c, 0.1 * (celsius - 20) + (2 + 0.004 * (celsius - 20)) * c, at=100)
    assert (result.b1, result.dependence_b0, result.dependence_b1) == pytest.approx((2, 0.1, 0.004))
    assert (result.dependence_at, result.selectivity) == pytest.approx((0.25, 4))


def test_an_influence_with_no_effect_has_no_selectivity_and_a_missing_corner_is_refused():
    assert influence([0, 0, 1, 1], [0, 400, 0, 400], [1, 401, 1, 401]).selectivity is None
    with pytest.raises(InputError, match="reference 400 with the influence at 1"):
        influence([0, 0, 1], [0, 400, 0], [1, 401, 1])
    with pytest.raises(InputError, match="two settings"):
        influence([0, 0], [0, 400], [1, 401])
