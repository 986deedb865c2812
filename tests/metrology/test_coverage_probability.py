"""Small runs of the benchmark. Their bounds are its 93-99 %, widened by the sampling error of so few months."""

import pytest

from aqdaq.timebase import DAY, HOUR
from benchmarks.coverage_probability import UPSETS, block, cut_months, daily, held, real_months, simulated_month


@pytest.mark.parametrize("interval", [25 * HOUR, 14 * DAY])
@pytest.mark.parametrize("alone", [False, True])
def test_the_correlated_interval_holds_the_true_mean_of_simulated_months(interval, alone):
    policies = ["interpolate", "hold", "zero", "none"]
    trials = [simulated_month(seed, policies[seed // 2 % 4], interval, alone=alone) for seed in range(200)]
    assert 91 <= held(trials, "correlated")[0] <= 99.5
    assert held(trials, "standard")[0] < 90


def test_checks_that_go_round_the_clock_reveal_a_daily_cycle():
    cycle = UPSETS["A daily cycle"]
    trials = [simulated_month(seed, "interpolate", 25 * HOUR, alone=True, upset=cycle) for seed in range(100)]
    assert held(trials, "correlated")[0] >= 85


def test_the_correlated_interval_holds_the_mean_of_real_months_with_gaps_cut_out(real_data):
    months = list(real_months(real_data))
    for gap in (block(6), block(22), block(72), block(168), lambda hours, place: daily(4)(hours, 4 * place)):
        trials = list(cut_months(months, gap, places=6))
        assert 93 <= held(trials, "correlated")[0] <= 99
        assert held(trials, "standard")[0] < 85
