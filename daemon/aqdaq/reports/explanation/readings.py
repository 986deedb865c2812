"""The raw readings of an hour: how many were used, and which were left out."""

from itertools import groupby

import numpy as np

from aqdaq.flags import ALL_FLAGS, NOT_COUNTED, Flag, flag_words
from aqdaq.metrology.averaging import READING
from aqdaq.processing.query import raw_readings
from aqdaq.reports.explanation.fields import LeftOut, ReadingCounts
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import HOUR, format_time

#: A faulty line can spoil every other reading, and a list of them all would help nobody.
MAX_RUNS = 60
#: These say where a reading came from, and not why it is left out.
_NOT_A_REASON = int(Flag.IMPORTED | Flag.PRECORRECTED | Flag.BACKFILL)


def reading_counts(reader: StationReader, channel: str, start: int) -> ReadingCounts | None:
    """Count a channel's readings in the hour from `start`. Return None if the database holds none of them."""
    windows = [window[channel] for window in raw_readings(reader, [channel], start, start + HOUR)]
    readings = np.concatenate([np.empty(0, READING), *windows])
    if not len(readings):
        return None
    is_used = (readings["flags"] & NOT_COUNTED == 0) & np.isfinite(readings["value"])
    reasons = readings["flags"] & ALL_FLAGS & ~_NOT_A_REASON

    left_out: list[LeftOut] = []
    for (used, flags), indices in groupby(range(len(readings)), key=lambda at: (is_used[at], reasons[at])):
        if not used and len(left_out) < MAX_RUNS:
            times = readings["time"][list(indices)].tolist()
            first = format_time(times[0], reader.utc_offset)
            last = format_time(times[-1], reader.utc_offset)
            left_out.append(LeftOut(first, last, len(times), list(flag_words(int(flags)))))
    values = readings["value"][is_used].tolist()
    return ReadingCounts(
        count=len(readings),
        used=len(values),
        lowest=min(values, default=None),
        highest=max(values, default=None),
        left_out=left_out,
    )
