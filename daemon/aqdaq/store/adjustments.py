"""Turns `adjusted` annotations into the times at which calibration periods end.

One visit can leave several annotations: the daemon sees the offset change and then the slope, and the operator records
the visit as well. Taken one by one, they would cut out periods that have no check, and so no correction.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import pairwise

from aqdaq.store.records import DAEMON, Annotation, Check
from aqdaq.timebase import DAY, HOUR, LATEST

#: Annotations and checks that lie this close together belong to one visit.
VISIT_MS = 4 * HOUR
#: A person's annotation can be this far from the change that was seen, if no check lies between them.
SAME_ADJUSTMENT_MS = DAY


def is_seen(annotation: Annotation) -> bool:
    """Tell whether this is an adjustment that the daemon saw in the analyzer's coefficients."""
    return annotation.kind == "adjusted" and annotation.who == DAEMON


def completed_times(checks: Sequence[Check]) -> list[int]:
    """Return the times of the checks that were neither aborted nor voided."""
    return [check.time for check in checks if check.verdict != "aborted" and check.decision != "void"]


def adjustment_times(annotations: Sequence[Annotation], check_times: list[int]) -> list[int]:
    """Return one time for each adjustment of a channel, in order.

    Args:
        annotations: The channel's annotations. All the adjustments and notes are needed.
        check_times: The `completed_times` of its checks, in order. The result holds from the first of them to the
            last, and beyond an end at which none is left out.
    """
    seen, by_hand = _seen_and_by_hand(annotations)
    if not seen:
        return by_hand

    # Where the coefficients went unread for long, a person knows better when they changed.
    for note in _notes_of_daemon(annotations):
        if note.end in seen:
            known = _between(by_hand, note.start, note.end)
            if known and not _between(check_times, known[-1], note.end):
                seen.remove(note.end)

    by_hand = [time for time in by_hand if not _repeats_seen(time, seen, check_times)]
    last_of_visit = []
    for time, following in pairwise([*seen, LATEST]):
        if following - time > VISIT_MS or _between(check_times, time, following):
            last_of_visit.append(time)
    return sorted(by_hand + last_of_visit)


def depends_on_checks(annotations: Sequence[Annotation]) -> bool:
    """Tell whether `adjustment_times` needs any check times, as it does where two annotations may be one adjustment."""
    seen, by_hand = _seen_and_by_hand(annotations)
    if not seen:
        return False
    if by_hand and any(note.end in seen for note in _notes_of_daemon(annotations)):
        return True
    return any(later - earlier <= SAME_ADJUSTMENT_MS for earlier, later in pairwise(sorted(seen + by_hand)))


def _seen_and_by_hand(annotations: Sequence[Annotation]) -> tuple[list[int], list[int]]:
    """Return the times of the adjustments that the daemon saw, and of the others, each in order."""
    seen = []
    by_hand = []
    for annotation in annotations:
        if is_seen(annotation):
            seen.append(annotation.start)
        elif annotation.kind == "adjusted":
            by_hand.append(annotation.start)
    return sorted(seen), sorted(by_hand)


def _notes_of_daemon(annotations: Sequence[Annotation]) -> list[Annotation]:
    return [annotation for annotation in annotations if annotation.kind == "note" and annotation.who == DAEMON]


def _repeats_seen(time: int, seen: list[int], check_times: list[int]) -> bool:
    """Tell whether a person's annotation is of an adjustment that was also seen."""
    nearby = _between(seen, time - SAME_ADJUSTMENT_MS, time + SAME_ADJUSTMENT_MS + 1)
    if any(not _between(check_times, min(time, other), max(time, other)) for other in nearby):
        return True
    # With an as-found and an as-left check of its own, it is other work on the same visit.
    has_own_checks = _between(check_times, time - VISIT_MS, time) and _between(check_times, time, time + VISIT_MS)
    return not has_own_checks and any(abs(other - time) <= VISIT_MS for other in nearby)


def _between(times: list[int], start: int, end: int) -> list[int]:
    return times[bisect_left(times, start) : bisect_left(times, end)]
