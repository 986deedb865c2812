"""What undoing annotations needs and brings about. The reader itself leaves undone annotations out."""

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from aqdaq.processing.edits.adjustments import reason_of_copy
from aqdaq.processing.edits.annotate import rebuild_for_annotation
from aqdaq.processing.edits.undo.contents import Reversal
from aqdaq.processing.rebuild import rebuild_hours_around_checks
from aqdaq.store.adjustments import SAME_ADJUSTMENT_MS
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Annotation
from aqdaq.timebase import DAY, format_time


def require_independent_annotations(reader: StationReader, reversal: Reversal) -> None:
    """Refuse to take back an annotation that a later one builds on, or whose raw readings are purged."""
    if not reversal.takes_back:
        return
    last = reversal.original.change.number
    later = [
        annotation for name in reader.series for annotation in reader.annotations(name) if annotation.revision > last
    ]
    for annotation in reversal.original.annotations:
        for other in later:
            if cause := _dependence(other, annotation):
                raise reversal.blocked_by(other.revision, cause)
        if annotation.sets_validity:
            _require_readings(reader, annotation, reversal.target.number)


def _dependence(later: Annotation, earlier: Annotation) -> str | None:
    """Say how an annotation depends on an earlier one, or return None if it does not."""
    if earlier.kind == "adjusted":
        is_copy = later.kind == "adjusted" and later.reason == reason_of_copy(earlier)
        if is_copy and later.start == earlier.start:
            return f"extended its adjustment to {later.channel}"
    overlaps = later.channel == earlier.channel and later.start < earlier.end and earlier.start < later.end
    if overlaps and earlier.kind == "invalid" and later.kind == "valid" and later.sets_validity:
        return "marked some of that time valid again, and on its own would let in fault and maintenance readings"
    return None


def _require_readings(reader: StationReader, annotation: Annotation, number: int) -> None:
    """Refuse if the annotation went into minutes whose readings are gone: those cannot be averaged again."""
    purged_before = reader.find(annotation.channel).retired_before
    extent = reader.extent(annotation.channel, annotation.start - DAY, min(annotation.end, purged_before))
    if extent is None:
        return
    for day in range(*extent, DAY):
        minutes = reader.minutes(annotation.channel, day, min(day + DAY, annotation.end, purged_before))
        is_edited = minutes["flags"] & int(Flag.EDITED | Flag.IMPORTED) == int(Flag.EDITED)
        if (is_edited & (minutes["start"] + minutes["length"] > annotation.start)).any():
            raise InputError(
                f"revision {number} cannot be undone, because the raw readings of {annotation.channel} before"
                f" {format_time(purged_before, reader.utc_offset)} are purged (storage.keep_raw), and its minutes"
                " cannot be averaged again. Only a backup has them. Nothing is changed."
            )


def rebuild_for_annotations(tx: Transaction, reversal: Reversal) -> None:
    """Rebuild all that the annotations affect, now that they are left out, or are in force again."""
    for annotation in reversal.original.annotations:
        channel = annotation.channel
        rebuild_for_annotation(tx, channel, annotation.start, annotation.end, annotation.kind, annotation.qualifier)
        if annotation.kind == "adjusted":
            # Annotations nearby may have been taken for the same adjustment.
            nearby = (annotation.start - SAME_ADJUSTMENT_MS, annotation.start + SAME_ADJUSTMENT_MS)
            rebuild_hours_around_checks(tx, {channel: nearby})
