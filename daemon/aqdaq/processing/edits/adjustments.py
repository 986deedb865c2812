"""An adjustment belongs to the analyzer: this finds the channels that it covers, and those that lack it."""

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.processing.linked_channels import group_members
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import Annotation
from aqdaq.timebase import DAY, LATEST, MINUTE, format_time

#: An adjustment may lie this far ahead, as a technician's watch may be fast.
CLOCK_ALLOWANCE_MS = 5 * MINUTE


def require_not_in_future(tx: Transaction, time: int, event: str) -> None:
    """Refuse a time after the present, and after any readings and checks that were imported ahead of the clock.

    `event` is as in "the adjustment".
    """
    present = tx.now
    for name in tx.names():
        if extent := tx.extent(name, start=tx.now):
            present = max(present, extent[1])
        for check in tx.last_checks(name, LATEST, 1):
            present = max(present, check.time)
    if time > present + CLOCK_ALLOWANCE_MS:
        raise InputError(
            f"{event} at {format_time(time, tx.utc_offset)} lies in the future: it is now"
            f" {format_time(tx.now, tx.utc_offset)}. Give the time at which it was made."
        )


def analyzer_channels(reader: StationReader, station: Station, channel: str, time: int) -> list[str]:
    """Return the measured channels that an adjustment of one channel covers, in the station file's order.

    Those are all the channels of its instrument, and both sources of a derived NO2 that it has a part in.
    """
    covered: set[str] = set()
    to_visit = [channel]
    while to_visit:
        name = to_visit.pop()
        if name in covered:
            continue
        covered.add(name)
        linked_then = group_members(reader, name, time, time + 1)
        linked_today = group_members(reader, name, LATEST - 1, LATEST)
        to_visit += linked_then | linked_today
        if name in station.channels:
            to_visit += station.channels_of(station.channels[name].instrument or "")
    return [name for name in reader.series if name in covered and not _is_derived(reader, name, time)]


def _is_derived(reader: StationReader, channel: str, time: int) -> bool:
    return reader.settings(channel, time).derive is not None


def annotated_times(reader: StationReader, channel: str) -> list[int]:
    """Return the time of each `adjusted` annotation of a channel, even where two record one adjustment."""
    annotations = reader.annotations(channel, since=LATEST)
    return [annotation.start for annotation in annotations if annotation.kind == "adjusted"]


def missing_adjustments(reader: StationReader, station: Station, start: int, end: int) -> list[tuple[str, Annotation]]:
    """Find the adjustments in `[start, end)` that some channel of their analyzer lacks, as release 0.1.0 left them.

    Returns:
        Each such channel with the adjustment that it lacks, in time order.
    """
    adjustments = [
        annotation
        for name in reader.names()
        for annotation in reader.annotations(name)
        if annotation.kind == "adjusted" and start <= annotation.start < end
    ]
    times = {name: annotated_times(reader, name) for name in reader.series}
    missing = []
    for annotation in sorted(adjustments, key=lambda annotation: annotation.start):
        for name in analyzer_channels(reader, station, annotation.channel, annotation.start):
            if not any(_is_same_visit(reader, name, annotation.start, time) for time in times[name]):
                missing.append((name, annotation))
                times[name].append(annotation.start)
    return missing


def reason_of_copy(original: Annotation) -> str:
    """Return the reason with which an adjustment is extended to another channel. An undo knows the copy by it."""
    return f"as on {original.channel}: {original.reason}"


def _is_same_visit(reader: StationReader, channel: str, one: int, other: int) -> bool:
    """Tell whether two times are one adjustment, as when a person annotated each channel by hand a moment apart."""
    if abs(one - other) >= DAY:
        return False
    return not any(check.usable for check in reader.checks(channel, min(one, other), max(one, other)))
