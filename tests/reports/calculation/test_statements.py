"""What a report says about its missing results."""

import numpy as np
import pytest

from aqdaq.metrology.series import Series
from aqdaq.reports.calculation.statements import on_data
from aqdaq.timebase import HOUR


@pytest.mark.parametrize(
    ("missing", "sentence"),
    [
        (range(24), "The missing results are spread evenly over the day: 1 at each hour."),
        (
            [2, 3, 26],
            "By time of day, the hour from 02:00 has the most missing results (2); the fewest in any hour is 0.",
        ),
    ],
)
def test_it_says_how_the_missing_results_are_spread_over_the_day(missing, sentence):
    values = np.ones(72)
    values[list(missing)] = np.nan
    assert on_data(Series(start=0, step=HOUR, values=values), 0).endswith(sentence)
