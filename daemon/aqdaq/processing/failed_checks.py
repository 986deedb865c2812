"""Which stored hours are in doubt after a failed check. The rule itself is in `failed_check_rule.py`."""

from aqdaq.processing.failed_check_rule import (
    DoubtfulRange,
    failure_ranges,
    is_undecided_failure,
    merged,
    without_invalid,
    without_range,
    without_valid,
)
from aqdaq.store.adjustments import adjustment_times, completed_times
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import EARLIEST, LATEST


def doubtful_ranges(
    reader: StationReader, channel: str, start: int = EARLIEST, end: int = LATEST
) -> list[DoubtfulRange]:
    """Find the ranges of a stored channel that are in doubt, and that nobody has decided.

    The NO, NOx and NO2 of one analyzer share their failed checks, and a valid annotation on one decides for all.

    Args:
        reader: The station's data.
        channel: A measured or a derived channel.
        start: Milliseconds since 1970.
        end: Milliseconds since 1970, exclusive.

    Returns:
        The ranges that overlap `[start, end)`, whole and in time order. None begins before the channel's data do.
    """
    ranges = ranges_to_flag(reader, channel, start, end)
    if not ranges:
        return ranges
    first_doubtful_time = ranges[0].start
    last_doubtful_time = min(end, ranges[-1].end) - 1
    names = [channel]
    if derive := reader.settings(channel, last_doubtful_time).derive:
        names += [derive.no, derive.nox]
    for name in names:
        ranges = without_invalid(ranges, reader.annotations(name, since=first_doubtful_time))
    if extent := reader.extent(channel):
        ranges = without_range(ranges, EARLIEST, extent[0])
    return [doubt for doubt in ranges if doubt.start < end and doubt.end > start]


def ranges_to_flag(reader: StationReader, channel: str, start: int, end: int) -> list[DoubtfulRange]:
    """Find the same as `doubtful_ranges`, but keep the times marked invalid, whose readings are excluded anyway."""
    ranges: list[DoubtfulRange] = []
    for group in reader.groups(channel, start, end):
        for member in group.channels:
            if failures := _stored_failures(reader, member, start, end):
                failures = without_range(failures, EARLIEST, group.start)
                failures = without_range(failures, group.end, LATEST)
                annotations = [
                    annotation for name in group.channels for annotation in reader.annotations(name, since=LATEST)
                ]
                ranges += without_valid(failures, annotations)
    return [doubt for doubt in merged(ranges) if doubt.start < end and doubt.end > start]


def _stored_failures(reader: StationReader, channel: str, start: int, end: int) -> list[DoubtfulRange]:
    """Find the range of each failed check that may reach into `[start, end)`, split where the settings change."""
    undecided = list(filter(is_undecided_failure, reader.failed_checks_around(channel, start, end)))
    if not undecided:
        return []
    annotations = reader.annotations(channel, since=LATEST)
    failures: list[DoubtfulRange] = []
    read_until = EARLIEST
    for failed in undecided:
        # Failures between the same two usable checks are found together, with the first of them.
        if failed.time >= read_until:
            before, after = reader.usable_around(channel, failed.time, failed.time + 1)
            read_from = EARLIEST if before is None else before
            read_until = LATEST if after is None else after + 1
            checks = reader.checks(channel, read_from, read_until)
            failures += failure_ranges(checks, adjustment_times(annotations, completed_times(checks)))

    parts = []
    for failure in failures:
        for part_start, part_end, settings in reader.periods(channel, failure.start, failure.end):
            invalidates = failure.invalidates and settings.on_failed_check == "invalidate"
            parts.append(DoubtfulRange(part_start, part_end, failure.checks, invalidates))
    return parts
