"""The review level of exported averages, which the regulators' formats carry."""

import numpy as np

from aqdaq.metrology.averaging import Averages
from aqdaq.processing.signed_months import review_level
from aqdaq.report_types import REVIEW_LEVELS, ReviewLevel
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month


def review_levels(reader: StationReader, channel: str, rows: Averages) -> list[ReviewLevel]:
    """Return the level of each of a channel's rows, which are in time order. One in two months has the lower."""
    if not len(rows):
        return []
    offset = reader.utc_offset
    starts = rows["start"]
    ends = starts + rows["length"]
    ranks = np.full(len(rows), len(REVIEW_LEVELS) - 1)
    for month in Month.of(int(starts[0]), offset).through(Month.of(int(ends[-1]) - 1, offset)):
        is_inside = (starts < month.end(offset)) & (ends > month.start(offset))
        rank = REVIEW_LEVELS.index(review_level(reader, channel, month))
        ranks[is_inside] = np.minimum(ranks[is_inside], rank)
    return [REVIEW_LEVELS[rank] for rank in ranks.tolist()]
