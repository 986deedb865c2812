"""A station's stored records and values, a page at a time. Times in the results are ISO 8601, in station time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from aqdaq.acquisition.status import describe_check
from aqdaq.alarms.comments import stored_comments
from aqdaq.alarms.state import describe_alarm
from aqdaq.flags import flag_words
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.processing.query import STEP_MS, Resolution, averages, extent, raw_readings
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import (
    LIFTS_FAILED_CHECK,
    Annotation,
    AnnotationKind,
    Check,
    HourRevision,
    Revision,
    SeriesKind,
)
from aqdaq.timebase import EARLIEST, LATEST, format_time
from aqdaq.web.common.pagination import Page, Paging
from aqdaq.web.views.control_chart import point_of

#: `[start, end)` in milliseconds since 1970 UTC.
TimeRange = tuple[int, int]


@dataclass(frozen=True)
class ChannelEntry:
    """A channel or a diagnostic. One that is not `current` is no longer in the station file.

    `first` and `last` bound the hours that hold data.
    """

    name: str
    kind: SeriesKind
    gas: str | None
    unit: str
    current: bool
    first: str | None
    last: str | None


@dataclass(frozen=True)
class Value:
    """A mean from `time` to `end`; or a reading, which has no `end`, `raw` or `coverage`."""

    time: str
    end: str | None
    value: float | None
    raw: float | None
    coverage: float | None
    flags: tuple[str, ...]


@dataclass(frozen=True)
class AnnotationEntry:
    """An annotation. With no `start`, it applies from the beginning."""

    start: str | None
    end: str
    kind: AnnotationKind
    reason: str
    who: str
    made: str
    revision: int
    #: The AQS null code of an `invalid` annotation.
    code: str | None
    #: Whether it is a `valid` annotation that overrides only a failed check, and no other flag.
    lifts_failed_check: bool


@dataclass(frozen=True)
class UndecidedRange:
    """Hours that failed checks affect. They are invalid if it `invalidates`, and otherwise suspect.

    It has no `end` until a check passes. `checks` are the failed ones, oldest first.
    """

    start: str
    end: str | None
    invalidates: bool
    checks: list[dict[str, Any]]


@dataclass(frozen=True)
class RevisionEntry:
    """A change to stored data: when, by whom and why."""

    revision: int
    time: str
    who: str
    why: str


@dataclass(frozen=True)
class FormerHour:
    """An hourly mean as it was before a revision replaced it."""

    start: str
    value: float | None
    coverage: float
    flags: tuple[str, ...]
    replaced_by: RevisionEntry


def channels(reader: StationReader) -> list[ChannelEntry]:
    """List the channels and diagnostics, with the extent of their data."""
    entries = []
    for name, series in reader.series.items():
        first = None
        last = None
        if hours := reader.extent(name):
            first = format_time(hours[0], reader.utc_offset)
            last = format_time(hours[1], reader.utc_offset)
        is_current = series.position is not None
        entries.append(ChannelEntry(name, series.kind, series.gas, series.unit, is_current, first, last))
    return entries


def values(
    reader: StationReader, channel: str, resolution: Literal["raw"] | Resolution, period: TimeRange, paging: Paging
) -> Page[Value]:
    """List a channel's readings or means, oldest first.

    Raises:
        UnknownNameError: There is no such channel.
    """
    reader.find(channel)
    start, end = period
    page_start = start if paging.time is None else max(start, paging.time)
    if resolution == "raw":
        return _page_of_readings(reader, channel, page_start, end, paging.limit)

    data_start, data_end = extent(reader, channel, resolution, start, end) or (0, 0)
    page_start = max(page_start, data_start)
    page_end = min(data_end, page_start + paging.limit * STEP_MS[resolution])
    rows = averages(reader, channel, resolution, page_start, page_end)
    items = [
        Value(
            time=format_time(time, reader.utc_offset),
            end=format_time(time + length_ms, reader.utc_offset),
            value=_finite_or_none(value),
            raw=_finite_or_none(raw),
            coverage=covered_ms / length_ms,
            flags=flag_words(flags),
        )
        for time, length_ms, value, raw, covered_ms, flags in rows.tolist()
    ]
    cursor = f"{page_end}.0" if page_end < data_end else None
    return Page(items, cursor)


def _page_of_readings(reader: StationReader, channel: str, start: int, end: int, limit: int) -> Page[Value]:
    items: list[Value] = []
    for time, value, flags, _ in _readings(reader, channel, start, end):
        if len(items) == limit:
            return Page(items, f"{time}.0")
        items.append(
            Value(
                time=format_time(time, reader.utc_offset),
                end=None,
                value=_finite_or_none(value),
                raw=None,
                coverage=None,
                flags=flag_words(flags),
            )
        )
    return Page(items, None)


def _readings(reader: StationReader, channel: str, start: int, end: int) -> Iterator[tuple[int, float, int, int]]:
    if start >= end:
        return
    for window in raw_readings(reader, [channel], start, end):
        for row in window[channel]:
            yield row.item()


def checks(reader: StationReader, channel: str, period: TimeRange, paging: Paging) -> Page[dict[str, Any]]:
    """List a channel's checks with their errors, newest first."""

    def describe(check: Check) -> dict[str, Any]:
        point = point_of(check)
        return describe_check(check, reader.utc_offset) | {
            "zero_error": point.zero,
            "span_error": point.span,
            "in_invalid_range": check.in_invalid_range,
        }

    start, end = period
    found = reader.last_checks(channel, paging.end(end), paging.rows_needed)
    newest = (check for check in reversed(found) if check.time >= start)
    return paging.newest_first(newest, lambda check: check.time, describe)


def undecided_ranges(reader: StationReader, channel: str, period: TimeRange) -> list[UndecidedRange]:
    """List the ranges of a channel that overlap a period, and wait for a decision about failed checks."""
    offset = reader.utc_offset
    return [
        UndecidedRange(
            start=format_time(affected.start, offset),
            end=None if affected.end == LATEST else format_time(affected.end, offset),
            invalidates=affected.invalidates,
            checks=[describe_check(check, offset) for check in affected.checks],
        )
        for affected in reversed(doubtful_ranges(reader, channel, *period))
    ]


def alarms(reader: StationReader, period: TimeRange, paging: Paging) -> Page[dict[str, Any]]:
    """List the alarms that were active at some time in a period, newest first."""
    start, end = period
    found = reversed(reader.alarms(start, paging.end(end)))
    page = paging.newest_first(found, lambda alarm: alarm.since, lambda alarm: alarm)
    comments = stored_comments(reader, page.items)
    return Page([describe_alarm(alarm, reader.utc_offset, comments.get(alarm)) for alarm in page.items], page.next)


def annotations(reader: StationReader, channel: str, period: TimeRange, paging: Paging) -> Page[AnnotationEntry]:
    """List a channel's annotations that overlap a period. The one made last is first."""
    offset = reader.utc_offset

    def describe(annotation: Annotation) -> AnnotationEntry:
        return AnnotationEntry(
            start=None if annotation.start == EARLIEST else format_time(annotation.start, offset),
            end=format_time(annotation.end, offset),
            kind=annotation.kind,
            reason=annotation.reason,
            who=annotation.who,
            made=format_time(annotation.made, offset),
            revision=annotation.revision,
            code=annotation.qualifier if annotation.kind == "invalid" else None,
            lifts_failed_check=annotation.qualifier == LIFTS_FAILED_CHECK,
        )

    start, end = period
    stored = reader.annotations(channel)
    overlapping = [annotation for annotation in stored if annotation.start < end and annotation.end >= start]
    return paging.newest_first(reversed(overlapping), lambda annotation: annotation.revision, describe)


def former_hours(reader: StationReader, channel: str, period: TimeRange, paging: Paging) -> Page[FormerHour]:
    """List the earlier values of a channel's changed hours, latest hour first."""

    def describe(old: HourRevision) -> FormerHour:
        return FormerHour(
            start=format_time(old.start, reader.utc_offset),
            value=old.value,
            coverage=old.coverage,
            flags=flag_words(old.flags),
            replaced_by=_revision_entry(old.replaced_by, reader.utc_offset),
        )

    start, end = period
    found = reader.hour_history(channel, start, paging.end(end))
    return paging.newest_first(reversed(found), lambda old: old.start, describe)


def _revision_entry(revision: Revision, offset: int) -> RevisionEntry:
    return RevisionEntry(revision.number, format_time(revision.time, offset), revision.who, revision.why)


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None
