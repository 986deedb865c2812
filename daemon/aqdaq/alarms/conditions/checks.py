"""The conditions of checks that warned, failed or are overdue."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from aqdaq.alarms.conditions.review import Review
from aqdaq.alarms.state import Condition
from aqdaq.config.station import Station
from aqdaq.processing.failed_check_rule import DoubtfulRange, failure_ranges, merged
from aqdaq.processing.failed_checks_text import describe_doubt, settling_commands
from aqdaq.store.records import Check
from aqdaq.timebase import EARLIEST, LATEST, format_duration, format_to_second


def last_completed(new: Iterable[Check], stored: Iterable[Check]) -> Check | None:
    """Return a channel's newest check that ran to its end and is not void.

    Of two records of one check the stored one is taken, because it may have been amended.
    """
    by_time = {check.time: check for check in (*new, *stored)}
    completed = [check for check in by_time.values() if check.decision != "void" and check.verdict != "aborted"]
    return max(completed, key=lambda check: check.time, default=None)


def verdict_conditions(
    station: Station, review: Review | None, last: Mapping[str, Check], new: Mapping[str, Mapping[int, Check]]
) -> Iterator[Condition]:
    """Yield `check-failed` and `check-warned`.

    Args:
        station: Today's station file.
        review: What the database last held; None if it has not been read yet.
        last: Each channel's newest check that ran to its end and is not void.
        new: The checks that have run since the review, by channel and time.
    """
    for name in station.channels:
        ranges = _undecided_ranges(station, review, name, new.get(name, {})) if review else []
        if ranges:
            yield _undecided_condition(station, name, ranges)

        check = last.get(name)
        if check is None or check.decision or check.in_invalid_range or check.verdict == "pass":
            continue
        message = _describe_verdict(check, station.utc_offset)
        if check.verdict == "warn":
            if check.usable:
                message += " The data are being corrected by it."
            yield Condition.active("check-warned", name, message)
        elif review is None:
            yield Condition.active("check-failed", name, message)
        elif check.lacks_readings and not ranges:
            # Any other failure that is in no undecided range has been decided.
            yield Condition.active("check-failed", name, message, cause_time=EARLIEST)


def overdue_condition(
    instrument: str, period_ms: int, last_check: int | None, expected_since: int, now: int, utc_offset: int
) -> Condition | None:
    """Return `check-overdue` if a whole period has passed with no completed check.

    Args:
        instrument: The alarm's subject.
        period_ms: How often it should be checked.
        last_check: When its last completed check ended; None if it has had none.
        expected_since: Since when checks have been expected at this period.
        now: The time, in milliseconds since 1970 UTC like the other two.
        utc_offset: Station time's offset in milliseconds, for the message.
    """
    waiting_since = expected_since if last_check is None else max(last_check, expected_since)
    late_ms = now - waiting_since - period_ms
    if late_ms <= 0:
        return None
    if last_check is None:
        last = "none has yet run to its end"
    else:
        last = f"the last ended at {format_to_second(last_check, utc_offset)}"
    message = f"A check is due every {format_duration(period_ms)}, and {last}."
    return Condition.active("check-overdue", instrument, message, active_for_ms=late_ms)


def _undecided_ranges(station: Station, review: Review, channel: str, new: Mapping[int, Check]) -> list[DoubtfulRange]:
    """Bring the stored ranges up to date with the new checks: a failed one adds a range, and a good one ends one."""
    stored = review.undecided.get(channel, [])
    if not new:
        return stored
    checks = sorted([*review.checks.get(channel, ()), *new.values()], key=lambda check: check.time)
    policy = station.channels[channel].on_failed_check
    failures = failure_ranges(checks, review.adjustments.get(channel, ()), policy)
    ranges = [failure for failure in failures if failure.checks[0].time in new]
    end_by_check_time = {failure.checks[0].time: failure.end for failure in failures}
    for doubt in stored:
        latest_end = max(end_by_check_time.get(check.time, LATEST) for check in doubt.checks)
        end = min(doubt.end, latest_end)
        if doubt.start < end:
            ranges.append(replace(doubt, end=end))
    return merged(ranges)


def _undecided_condition(station: Station, channel: str, ranges: list[DoubtfulRange]) -> Condition:
    newest = ranges[-1]
    failed = [check for check in newest.checks if check.channel == channel]
    sentences = [_describe_verdict(failed[-1], station.utc_offset)]
    if len(failed) > 1:
        sentences.append(f"That makes {len(failed)} failed checks.")
    sentences.append(describe_doubt(newest, station.utc_offset))
    sentences.append(settling_commands(newest, channel, station))
    if len(ranges) > 1:
        sentences.append(f"Earlier ranges that are also undecided: {len(ranges) - 1}.")
    return Condition.active("check-failed", channel, " ".join(sentences), cause_time=failed[0].time)


def _describe_verdict(check: Check, utc_offset: int) -> str:
    outcome = "failed" if check.verdict == "fail" else "passed with a warning"
    return f"The check of {format_to_second(check.time, utc_offset)} {outcome}: {check.reason}."
