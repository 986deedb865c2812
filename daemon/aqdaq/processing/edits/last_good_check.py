"""Keeping the last good check in use when the data are marked invalid back to it."""

from collections.abc import Iterable

from aqdaq.processing.edits.amend_check import AmendCheck
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Check

_REASON = "the last good check before the range that is marked invalid"


def keep_last_good_check(tx: Transaction, channels: Iterable[str], start: int, end: int) -> list[str]:
    """Accept the good check from which a failed check's range starts, before `[start, end)` is marked invalid.

    A check on a whole minute lies at the very start of that range, and so inside the mark. Without it, the valid hours
    before the mark would be corrected towards the first check after the fault.

    Returns:
        A note if a check was accepted.
    """
    checks: list[Check] = []
    for channel in channels:
        doubts = doubtful_ranges(tx, channel, start, start + 1)
        if any(doubt.start == start and doubt.checks[0].time < end for doubt in doubts):
            at_start = tx.checks(channel, start, start + 1)
            checks += [check for check in at_start if check.trusted and check.decision is None]
    if not checks:
        return []
    AmendCheck(subject=checks[0].channel, decision="accept", reason=_REASON).amend(tx, checks)
    return ["The good check at the start of the range is accepted, so that it still corrects the hours before it."]
