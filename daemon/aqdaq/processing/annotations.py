"""What `valid` and `invalid` annotations do to readings and minutes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Averages, Readings
from aqdaq.store.records import Annotation

_INVALIDATED = int(Flag.INVALID | Flag.EDITED)
# A `valid` annotation clears these. It leaves zero, span and recovery: no annotation makes span gas into air.
_OVERRIDABLE = int(Flag.INVALID | Flag.MAINTENANCE)
# Times are whole milliseconds, but `np.interp` works in floating point.
_ROUNDING_MS = 0.5


class _Validity(NamedTuple):
    """What the annotations say about each of some times."""

    is_invalid: NDArray[np.bool_]
    #: A `valid` annotation overrides the logger's own flags.
    is_overridden: NDArray[np.bool_]


def validity_annotations(annotations: Sequence[Annotation], start: int, end: int) -> list[Annotation]:
    """Select the annotations that make readings valid or invalid somewhere in `[start, end)`, in the same order."""
    return [
        annotation
        for annotation in annotations
        if annotation.end > start and annotation.start < end and annotation.sets_validity
    ]


def edges(annotations: Sequence[Annotation]) -> list[int]:
    """Return each time at which an annotation starts or ends, once and in order."""
    return sorted({time for annotation in annotations for time in (annotation.start, annotation.end)})


def annotate_readings(readings: Readings, annotations: Sequence[Annotation]) -> Readings:
    """Return the readings with the flags that annotations give them. `readings` itself is not changed.

    Args:
        readings: In time order.
        annotations: Valid and invalid annotations, in the order in which they were made.
    """
    if not annotations:
        return readings
    validity = _validity_at(readings["time"], annotations)
    annotated = readings.copy()
    flags = annotated["flags"]
    is_restored = validity.is_overridden & (flags & _OVERRIDABLE != 0) & np.isfinite(annotated["value"])
    # Nor does an annotation make an impossible value into a measurement.
    is_restored &= flags & int(Flag.OUT_OF_RANGE) == 0
    flags[is_restored] &= ~_OVERRIDABLE
    flags[is_restored] |= int(Flag.EDITED)
    flags[validity.is_invalid] |= _INVALIDATED
    return annotated


def invalidate_minutes(minutes: Averages, annotations: Sequence[Annotation], *, had_readings: bool = False) -> None:
    """Apply invalid annotations, in place, to minutes that have no raw readings to apply them to.

    A minute that is invalid in part is excluded whole.

    Args:
        minutes: Those of a derived channel, or those whose readings are purged.
        annotations: Valid and invalid annotations, in the order in which they were made.
        had_readings: The readings are purged. An edited minute then lost its invalid part while it still had them, and
            is excluded only if all of it is invalid.
    """
    if not annotations or not len(minutes):
        return
    invalid_ms = _invalid_time_ms(minutes, annotations)
    is_invalid = invalid_ms > _ROUNDING_MS
    if had_readings:
        is_edited = minutes["flags"] & int(Flag.EDITED) != 0
        is_wholly_invalid = invalid_ms > minutes["length"] - _ROUNDING_MS
        is_invalid = np.where(is_edited, is_wholly_invalid, is_invalid)
    minutes["value"][is_invalid] = np.nan
    minutes["raw"][is_invalid] = np.nan
    minutes["covered"][is_invalid] = 0
    minutes["flags"][is_invalid] |= _INVALIDATED


def _invalid_time_ms(minutes: Averages, annotations: Sequence[Annotation]) -> NDArray[np.float64]:
    """Calculate how much of each minute is annotated invalid, from the running total of invalid time."""
    times = np.array(edges(annotations))
    is_invalid_until_next = _validity_at(times, annotations).is_invalid[:-1]
    total_ms = np.concatenate(([0], np.cumsum(np.diff(times) * is_invalid_until_next)))
    total_at_start_ms = np.interp(minutes["start"], times, total_ms)
    total_at_end_ms = np.interp(minutes["start"] + minutes["length"], times, total_ms)
    return np.asarray(total_at_end_ms - total_at_start_ms)


def _validity_at(times: NDArray[np.int64], annotations: Sequence[Annotation]) -> _Validity:
    """Apply the annotations, oldest first, to times that are in order.

    `valid` first takes back an earlier `invalid`, and overrides the logger's flags only where there was none. So
    undoing a mistake does not let in the maintenance readings that lay beneath it.
    """
    is_invalid = np.zeros(len(times), bool)
    is_overridden = np.zeros(len(times), bool)
    for annotation in annotations:
        first, last = np.searchsorted(times, [annotation.start, annotation.end])
        if annotation.kind == "valid":
            is_overridden[first:last] |= ~is_invalid[first:last]
        is_invalid[first:last] = annotation.kind == "invalid"
    return _Validity(is_invalid, is_overridden)
