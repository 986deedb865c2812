"""Step 3 of correction: find the rows that differ from those stored, so that only they are written."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.metrology.averaging import Averages

#: Another build of numpy may add in another order. A change in the last digit is not worth a revision.
_RELATIVE_ROUNDING = 1e-12


class Differences(NamedTuple):
    """How newly computed minutes or hours differ from the stored ones."""

    #: For each new row, whether it is missing from the stored rows or differs from its stored row.
    is_changed: NDArray[np.bool_]
    #: The starts of the stored rows that have no new row.
    removed: NDArray[np.int64]


def differences(stored: Averages, new: Averages) -> Differences:
    """Compare two sets of rows, each in time order, by their starts."""
    is_changed = np.ones(len(new), bool)
    if not len(stored) or not len(new):
        return Differences(is_changed, stored["start"])
    if np.array_equal(stored["start"], new["start"]):
        return Differences(~_are_equal(stored, new), stored["start"][:0])
    indices = np.minimum(np.searchsorted(new["start"], stored["start"]), len(new) - 1)
    counterparts = new.take(indices)
    is_changed[indices[_are_equal(stored, counterparts)]] = False
    return Differences(is_changed, stored["start"][counterparts["start"] != stored["start"]])


def _are_equal(stored: Averages, new: Averages) -> NDArray[np.bool_]:
    are_equal = np.ones(len(stored), bool)
    for field in ("start", "length", "covered", "flags"):
        are_equal &= stored[field] == new[field]
    for field in ("value", "raw"):
        are_close = abs(stored[field] - new[field]) <= _RELATIVE_ROUNDING * abs(stored[field])
        are_missing = np.isnan(stored[field]) & np.isnan(new[field])
        are_equal &= are_close | are_missing
    return are_equal
