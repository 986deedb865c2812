"""The statistics of short arrays, against numpy's own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aqdaq.metrology.arrays import intersect1d, median, quantile, unique

numbers = st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=9).map(np.array)
integers = st.lists(st.integers(-5, 5), max_size=9).map(lambda values: np.array(values, np.int64))


@given(numbers, st.floats(0, 1))
def test_median_and_quantile_are_numpys(values, share):
    assert median(values) == np.median(values)
    assert quantile(values, share) == pytest.approx(np.quantile(values, share), abs=1e-14 * np.abs(values).max())


@given(integers, integers)
def test_unique_and_intersect1d_are_numpys(first, second):
    np.testing.assert_array_equal(unique(first), np.unique(first), strict=True)
    np.testing.assert_array_equal(intersect1d(first, second), np.intersect1d(first, second), strict=True)
