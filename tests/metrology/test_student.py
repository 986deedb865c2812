import math

import pytest
from scipy import special

from aqdaq.metrology.student import student_cdf, student_quantile

DOFS = [1, 2, 3, 4, 5, 10, 29, 30, 101, 691, 2000, 2001, 10**6]


@pytest.mark.parametrize("dof", DOFS)
def test_quantiles_and_probabilities_agree_with_scipy(dof):
    for probability in (0.025, 0.5, 0.84, 0.95, 0.975, 0.995, 0.9999):
        assert student_quantile(probability, dof) == pytest.approx(special.stdtrit(dof, probability), 1e-7, 1e-12)
    for t in (-math.inf, -30, -2, 0, 0.3, 1.645, 6, math.inf):
        assert student_cdf(t, dof) == pytest.approx(special.stdtr(dof, t), abs=1e-7)


def test_degrees_of_freedom_are_rounded_down_but_not_by_a_rounding_error():
    assert student_quantile(0.975, 5.9) == student_quantile(0.975, 5 - 1e-14) == pytest.approx(2.5705818)


def test_the_misprinted_table_values_come_out_right():
    assert round(student_quantile(0.975, 100), 3) == 1.984
    assert round(student_quantile(0.975, 5), 3) == 2.571
