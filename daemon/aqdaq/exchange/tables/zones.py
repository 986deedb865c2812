"""Wall-clock times as UTC, through the hour that spring skips and the hour that autumn repeats."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from aqdaq.errors import InputError, suggest
from aqdaq.exchange.tables.grids.grid import Grid, quoted
from aqdaq.exchange.tables.options import RepeatedHour
from aqdaq.exchange.tables.times import ZONE_HOURS, Booleans, Integers
from aqdaq.formatting import minute_text
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND, format_time, to_datetime

_NEAR_CHANGE_MS = 5 * HOUR
_WITH_SUMMER_TIME = {"cet/cest": "Europe/Berlin", "mez/mesz": "Europe/Berlin", "gmt/bst": "Europe/London"}
_WITH_SUMMER_TIME |= {"est/edt": "America/New_York", "mst/mdt": "America/Denver", "pst/pdt": "America/Los_Angeles"}
_WITH_SUMMER_TIME |= {"cst/cdt": "America/Chicago", "eet/eest": "Europe/Helsinki", "wet/west": "Europe/Lisbon"}
_WITH_SUMMER_TIME |= {"aest/aedt": "Australia/Sydney", "nzst/nzdt": "Pacific/Auckland"}
#: TU, temps universel, is too short to be known anywhere but after the word for a time.
_OTHER_NAMES = {r"\b(heures?|dates?)[\W_]{1,3}tu\b|\bzulu\b": "utc", r"(?<![^\W_])мск\b(?! ?[-+]\d)": "msk"}


def fixed_zone(offset_ms: int) -> tzinfo:
    """Return the zone that is `offset_ms` ahead of UTC all year."""
    return timezone(timedelta(milliseconds=offset_ms))


def offset_zone(text: str) -> tzinfo | None:
    """Parse `UTC`, `GMT+1` or `-05:00` as a zone. Return None for any other text."""
    match = re.fullmatch(r"(?:utc|gmt|z)? ?(?:([-+])(0?\d|1[0-4])(?::?([0-5]\d))?)?", text.strip().lower())
    if not match or not match[0]:
        return None
    sign, hours, minutes = match.groups()
    offset_ms = int(hours or 0) * HOUR + int(minutes or 0) * MINUTE
    return fixed_zone(-offset_ms if sign == "-" else offset_ms)


def zone_in(text: str) -> tzinfo | None:
    """Find a zone in a header or a title: `date_gmt`, `UTC+1`, `MESZ`, `CET/CEST` or `Europe/Berlin`."""
    text = text.lower().strip()
    for other_name, usual_name in _OTHER_NAMES.items():
        text = re.sub(other_name, usual_name, text)
    for name in re.findall(r"[a-z]+(?:/[a-z_-]+)+", text):
        if known := _WITH_SUMMER_TIME.get(name) or _zone_names().get(name):
            return ZoneInfo(known)
    if match := re.search(r"(?<![a-z])(utc|gmt)( ?[-+]\d\d?(:?\d\d)?)?(?![a-z/])|(?<=[a-z])utc$", text):
        return offset_zone(match[0])
    # WEST and WET are words as well, and count only on their own.
    for word in re.findall(r"[a-z/]{3,}", text):
        if word in ZONE_HOURS and (word not in ("west", "wet") or word == text):
            return fixed_zone(round(ZONE_HOURS[word] * HOUR))
    return offset_zone(text)


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def find_zone(text: str) -> tzinfo:
    """Parse the value of --timezone, an offset or an IANA name. Raise `InputError` if it is neither."""
    if zone := offset_zone(text):
        return zone
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        hint = suggest(text, available_timezones())
        if not hint.startswith("Did"):
            hint = "Give a name such as Europe/Berlin, or an offset such as +01:00."
        raise InputError(f"--timezone {quoted(text)} is not a time zone. {hint}") from None


@dataclass(frozen=True)
class _ClockChange:
    """A change of a zone's offset at the UTC time `at`."""

    at: int
    offset_before_ms: int
    offset_after_ms: int

    @property
    def is_forward(self) -> bool:
        """Tell whether the clocks skip an hour, as in spring."""
        return self.offset_after_ms > self.offset_before_ms

    def ambiguous(self, wall: Integers) -> Booleans:
        """Mark the wall-clock times that were skipped or repeated."""
        low, high = sorted((self.offset_before_ms, self.offset_after_ms))
        return (wall >= self.at + low) & (wall < self.at + high)

    def has_passed(self, wall: Integers) -> Booleans:
        """Mark the wall-clock times that the clocks show after the change."""
        return wall >= self.at + self.offset_after_ms

    def to_utc(self, wall: Integers, is_after: Booleans) -> Integers:
        """Convert wall-clock times, given which of them come after the change."""
        return wall - np.where(is_after, self.offset_after_ms, self.offset_before_ms)


@dataclass(frozen=True)
class WallClock:
    """Converts a file's local times to UTC by the daylight-saving rules of `zone`."""

    grid: Grid
    zone: tzinfo
    repeated_hour: RepeatedHour | None = None

    def to_utc(self, wall: Integers, lines: Integers, shift_back_ms: int = 0) -> tuple[Integers, Booleans]:
        """Convert wall-clock times to UTC.

        Args:
            wall: Milliseconds since 1970 by the wall clock, in the file's order.
            lines: The line of each time, for errors.
            shift_back_ms: The length of an interval whose end is stamped. Some loggers write the clock's reading at
                the end, others its reading at the start plus the length. At each clock change, the one that fits is
                taken.

        Returns:
            The UTC times less `shift_back_ms`, and which rows to keep (all, unless the repeated hour is skipped).

        Raises:
            InputError: A time was skipped by the clocks, or came twice and nothing shows which is meant.
        """
        keep = np.ones(len(wall), bool)
        if not len(wall):
            return wall, keep
        first = int(wall.min()) - 2 * DAY
        last = int(wall.max()) + 2 * DAY
        times = wall - self._offset_ms(first) - shift_back_ms
        for change in self._changes(first, last):
            times[change.has_passed(wall)] += change.offset_before_ms - change.offset_after_ms
            distance_ms = np.abs(wall - change.at - change.offset_after_ms)
            near = np.flatnonzero(distance_ms < _NEAR_CHANGE_MS + shift_back_ms)
            times[near], keep[near] = self._across(change, wall[near], lines[near], shift_back_ms)
        return times, keep

    def skipped(self, wall: Integers) -> Booleans:
        """Mark the wall-clock times that the clocks never showed. There must be at least one time."""
        marks = np.zeros(len(wall), bool)
        for change in self._changes(int(wall.min()) - 2 * DAY, int(wall.max()) + 2 * DAY):
            if change.is_forward:
                marks |= change.ambiguous(wall)
        return marks

    def _across(
        self, change: _ClockChange, wall: Integers, lines: Integers, shift_back_ms: int
    ) -> tuple[Integers, Booleans]:
        """Do the work of `to_utc` for the rows around one clock change."""
        candidates = []
        for shift_ms in dict.fromkeys((0, shift_back_ms)):
            times = _fit(change, wall - shift_ms)
            if times is not None:
                candidates.append(times + shift_ms - shift_back_ms)
        if candidates:
            with_fewest_duplicates = max(candidates, key=lambda times: len(np.unique(times)))
            return with_fewest_duplicates, np.ones(len(wall), bool)

        ambiguous = change.ambiguous(wall)
        if change.is_forward or self.repeated_hour is None:
            row = int(np.argmax(ambiguous))
            raise self._ambiguous_error(change, int(wall[row]), int(lines[row]))
        is_first = np.zeros(len(wall), bool)
        is_first[np.unique(wall, return_index=True)[1]] = True
        is_winter = is_first if self.repeated_hour == "winter" else ~is_first
        is_after = np.where(ambiguous, is_winter, change.has_passed(wall))
        keep = ~ambiguous if self.repeated_hour == "skip" else np.ones(len(wall), bool)
        return change.to_utc(wall, is_after) - shift_back_ms, keep

    def _ambiguous_error(self, change: _ClockChange, wall_time: int, line: int) -> InputError:
        when = minute_text(wall_time, 0)
        if change.is_forward:
            return self.grid.error(
                line,
                f"the clocks of {self.zone} skipped {when}. If the file keeps one offset all year, give that, "
                f"such as --timezone {format_time(0, change.offset_before_ms)[-6:]}.",
            )
        return self.grid.error(
            line,
            f"{when} came twice in {self.zone}, and the order of the rows does not show which is meant. "
            "Add --repeated-hour summer or winter for what the first row with such a time is, or skip.",
        )

    def _offset_ms(self, time: int) -> int:
        offset = to_datetime(time).astimezone(self.zone).utcoffset()
        return (offset or timedelta()) // timedelta(milliseconds=1)

    def _changes(self, start: int, end: int) -> Iterator[_ClockChange]:
        """Find the zone's clock changes day by day, and then to the second by bisection."""
        if isinstance(self.zone, timezone):
            return
        for low in range(start - start % SECOND, end, DAY):
            high = low + DAY
            before_ms = self._offset_ms(low)
            after_ms = self._offset_ms(high)
            if before_ms == after_ms:
                continue
            while high - low > SECOND:
                middle = low + (high - low) // (2 * SECOND) * SECOND
                if self._offset_ms(middle) == before_ms:
                    low = middle
                else:
                    high = middle
            yield _ClockChange(high, before_ms, after_ms)


def _fit(change: _ClockChange, wall: Integers) -> Integers | None:
    """Return the only UTC times that the rows around a change can have, or None if there are none or several."""
    ambiguous = change.ambiguous(wall)
    has_passed = change.has_passed(wall)
    if not ambiguous.any():
        return change.to_utc(wall, has_passed)
    if change.is_forward:
        return None
    found = []
    for direction in (1, -1):  # the file may be oldest first or newest first
        rows = wall[::direction]
        repeated = ambiguous[::direction]
        steps_back = np.flatnonzero((np.diff(rows) <= 0) & repeated[1:] & repeated[:-1])
        if len(steps_back) == 1:
            is_after = np.arange(len(rows)) > steps_back[0]
            times = change.to_utc(rows, is_after)
            in_place = is_after == has_passed[::direction]
            if (np.diff(times) > 0).all() and in_place[~repeated].all():
                found.append(times[::direction])
    return found[0] if len(found) == 1 else None
