"""Time as aqdaq keeps it: integer milliseconds since 1970 UTC, and a calendar cut at a fixed offset.

Durations and offsets are integer milliseconds too. Intervals are `[start, end)`.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from typing import Self, TypeVar

from aqdaq.errors import InputError

SECOND = 1000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# Every time that is stored lies between these: the years 1900 to 2199.
EARLIEST = -2_208_988_800_000
LATEST = 7_258_118_400_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DURATION_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": 1}
_HOUR_24 = re.compile(r"(?<=\d[T ])24(?=:00(:00)?($|[Z+-]))")

Times = TypeVar("Times")


def floor_to(time: Times, step_ms: int, offset_ms: int = 0) -> Times:
    """Round a time down to the start of its minute, hour, day or other step.

    Args:
        time: Milliseconds since 1970 UTC, as a number or an array.
        step_ms: The length of the step, such as `HOUR`.
        offset_ms: The offset from UTC of the clock on which steps begin.
    """
    return time - (time + offset_ms) % step_ms  # type: ignore[operator,return-value]


def ceil_to(time: int, step_ms: int, offset_ms: int = 0) -> int:
    """Round a time up to the start of a step. The arguments are those of `floor_to`."""
    return floor_to(time + step_ms - 1, step_ms, offset_ms)


def to_datetime(time: int, offset_ms: int = 0) -> datetime:
    """Convert milliseconds since 1970 UTC to a datetime whose zone is `offset_ms` ahead of UTC."""
    moment = _EPOCH + timedelta(milliseconds=int(time))
    return moment.astimezone(timezone(timedelta(milliseconds=offset_ms)))


def from_datetime(moment: datetime, offset_ms: int = 0) -> int:
    """Convert a datetime to milliseconds since 1970 UTC. One with no zone is taken to be `offset_ms` ahead of UTC."""
    if moment.tzinfo is None:
        return from_datetime(moment.replace(tzinfo=UTC)) - offset_ms
    return (moment - _EPOCH) // timedelta(milliseconds=1)


def format_time(time: int, offset_ms: int = 0) -> str:
    """Format a time as ISO 8601 at `offset_ms` from UTC, with milliseconds only if it has any."""
    precision = "milliseconds" if time % SECOND else "seconds"
    return to_datetime(time, offset_ms).isoformat(timespec=precision)


def format_to_second(time: int, offset_ms: int = 0) -> str:
    """Do `format_time` without the milliseconds, for a message."""
    return format_time(floor_to(time, SECOND), offset_ms)


def parse_time(text: str, offset_ms: int = 0) -> int:
    """Parse an ISO 8601 year, month, date or time.

    Args:
        text: Such as `2026`, `2026-01-31` or `2026-01-31T14:30+01:00`. `24:00` is the end of its day.
        offset_ms: The offset from UTC to assume if the text has none.

    Returns:
        The time, or the start of the year, month or day, in milliseconds since 1970 UTC.

    Raises:
        InputError: The text is not a time in the years 1900 to 2199.
    """
    iso_text = text.strip()
    if re.fullmatch(r"\d{4}", iso_text):
        iso_text += "-01-01"
    elif re.fullmatch(r"\d{4}-\d\d", iso_text):
        iso_text += "-01"
    # Python does not read 24:00, so read 00:00 and add a day.
    iso_text, days_to_add = _HOUR_24.subn("00", iso_text)
    try:
        time = from_datetime(datetime.fromisoformat(iso_text), offset_ms) + days_to_add * DAY
    except (ValueError, OverflowError):
        raise InputError(f"{text[:60]!r} is not a time. Write it as 2026-01-31 or 2026-01-31T14:30.") from None
    if not EARLIEST <= time < LATEST:
        raise InputError(f"{text!r} is out of range. Give a time in the years 1900 to 2199.")
    return time


def parse_offset(text: str) -> int:
    """Parse `+01:00`, `-05:00`, `Z` or `UTC` as milliseconds ahead of UTC. Raise InputError for anything else."""
    if text in ("Z", "UTC"):
        return 0
    match = re.fullmatch(r"([+-])(0\d|1[0-4]):([0-5]\d)", text)
    if not match:
        raise InputError(f'{text[:60]!r} is not a UTC offset. Write it as "+01:00" or "-05:00", in standard time.')
    sign, hours, minutes = match.groups()
    offset_ms = int(hours) * HOUR + int(minutes) * MINUTE
    return -offset_ms if sign == "-" else offset_ms


def format_offset(offset_ms: int) -> str:
    """Format milliseconds ahead of UTC as `+01:00`."""
    return format_time(0, offset_ms)[-6:]


def parse_duration(text: str) -> int:
    """Parse a number and a unit (ms, s, m, h or d) as milliseconds. Raise InputError for anything else."""
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)\s*(ms|s|m|h|d)\s*", text)
    if not match:
        raise InputError(f'{text[:60]!r} is not a duration. Write it as "500ms", "10s", "5m", "25h" or "14d".')
    number, unit = match.groups()
    return round(float(number) * _DURATION_UNITS[unit])


def format_duration(duration_ms: int) -> str:
    """Format a duration in the largest unit that divides it, such as `90m`. `parse_duration` reads the result."""
    if duration_ms == 0:
        return "0s"
    unit = next(unit for unit, unit_ms in _DURATION_UNITS.items() if duration_ms % unit_ms == 0)
    return f"{duration_ms // _DURATION_UNITS[unit]}{unit}"


@dataclass(frozen=True, order=True)
class Month:
    """A calendar month. January is month 1."""

    year: int
    month: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Parse `2026-01`. Raise InputError unless the text is a month in the years 1900 to 2199."""
        match = re.fullmatch(r"(19\d\d|2[01]\d\d)-(0?[1-9]|1[0-2])", text.strip())
        if not match:
            raise InputError(f"{text[:60]!r} is not a month in the years 1900 to 2199. Write it as 2026-01.")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def of(cls, time: int, offset_ms: int) -> Self:
        """Return the month that contains `time`, on a calendar that is `offset_ms` ahead of UTC."""
        moment = to_datetime(time, offset_ms)
        return cls(moment.year, moment.month)

    def plus(self, months: int) -> Self:
        """Return the month that is `months` later, or earlier if that is negative."""
        years, months_after_january = divmod(self.month - 1 + months, 12)
        return type(self)(self.year + years, months_after_january + 1)

    def through(self, last: "Month") -> list[Self]:
        """Return the months from this one to `last`, both included. The list is empty if `last` is earlier."""
        count = (last.year - self.year) * 12 + last.month - self.month + 1
        return [self.plus(months) for months in range(count)]

    def start(self, offset_ms: int) -> int:
        """Return the month's first instant, in milliseconds since 1970 UTC, on a calendar `offset_ms` ahead of UTC."""
        return from_datetime(datetime(self.year, self.month, 1, tzinfo=UTC)) - offset_ms

    def end(self, offset_ms: int) -> int:
        """Return the start of the next month, which is this month's exclusive end."""
        return self.plus(1).start(offset_ms)

    def __str__(self) -> str:
        return f"{self.year:04}-{self.month:02}"


def months_of(text: str, most: int = 600) -> list[Month]:
    """Parse a month or a range of months.

    Args:
        text: `2026-01`, or `2026-01..2026-12`, which includes both ends.
        most: The largest number of months that is allowed.

    Returns:
        The months, in order.

    Raises:
        InputError: A month cannot be read, or the range runs backwards or is too long.
    """
    first_text, dots, last_text = text.partition("..")
    first = Month.parse(first_text)
    last = Month.parse(last_text) if dots else first
    months = first.through(last)
    if not 0 < len(months) <= most:
        raise InputError(f"{text!r} must run forwards, over at most {most} months, as in 2026-01..2026-12.")
    return months
