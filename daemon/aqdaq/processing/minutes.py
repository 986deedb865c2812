"""From raw readings and annotations to uncorrected minutes, with no database."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aqdaq.metrology.averaging import Averages, Readings, cut_at, minute_means, picked
from aqdaq.processing.annotations import annotate_readings, edges, validity_annotations
from aqdaq.store.clock_ranges import WRONG_TIME_FLAGS
from aqdaq.store.records import Annotation
from aqdaq.timebase import HOUR

#: An annotation this far outside a range may still cover a reading that reaches into it.
ANNOTATION_REACH_MS = 2 * HOUR


class MinuteRange(NamedTuple):
    """All the uncorrected minutes of one channel that start in `[start, end)`."""

    start: int
    end: int
    minutes: Averages


def average_readings(
    readings: Readings, annotations: Sequence[Annotation], start: int, end: int, utc_offset: int
) -> Averages:
    """Compute the uncorrected minutes that start in `[start, end)`.

    Args:
        readings: One channel's readings in time order, with those just outside the range that reach into it.
        annotations: Its annotations within `ANNOTATION_REACH_MS` of the range, in the order in which they were made.
        start: Milliseconds since 1970.
        end: Milliseconds since 1970, exclusive.
        utc_offset: The station's offset in milliseconds, at which hours are cut.
    """
    nearby = validity_annotations(annotations, start - ANNOTATION_REACH_MS, end + ANNOTATION_REACH_MS)
    # Readings with a wrong time belong to no minute, and must not cut short those that do.
    is_mistimed = annotate_readings(readings, nearby)["flags"] & WRONG_TIME_FLAGS == WRONG_TIME_FLAGS
    pieces, piece_ends = cut_at(picked(readings, ~is_mistimed), edges(nearby))
    minutes = minute_means(annotate_readings(pieces, nearby), piece_ends, utc_offset)
    return starting_in(minutes, start, end)


def starting_in(rows: Averages, start: int, end: int) -> Averages:
    """Return a view of the minutes or hours that start in `[start, end)`. `rows` is in time order."""
    first, last = np.searchsorted(rows["start"], [start, end])
    return rows[first:last]
