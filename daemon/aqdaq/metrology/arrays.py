"""The type of the arrays that the methods take, and a few statistics of short ones.

numpy's functions of these names give the same results. But they load `numpy.ma`, which costs a report 20 ms and the
daemon 1 MB, and on a month's checks their overhead is several times the work.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def median(values: ArrayLike) -> float:
    """Return the median of one or more numbers, none of which is NaN."""
    ordered = np.sort(values)
    below = float(ordered[(len(ordered) - 1) // 2])
    above = float(ordered[len(ordered) // 2])
    return (below + above) / 2


def quantile(values: Floats, share: float) -> float:
    """Return the value that `share` (0 to 1) of one or more numbers lie below, interpolating between two of them."""
    ranks = np.arange(len(values))
    return float(np.interp(share * ranks[-1], ranks, np.sort(values)))


def unique(values: NDArray[np.integer[Any]]) -> NDArray[np.int64]:
    """Return the distinct integers, in rising order."""
    ordered = np.sort(values).astype(np.int64)
    is_first = np.ones(len(ordered), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_first]


def intersect1d(first: NDArray[np.int64], second: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the distinct integers that are in both arrays, in rising order."""
    return np.intersect1d(unique(first), unique(second), assume_unique=True)
