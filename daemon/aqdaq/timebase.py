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

Times = TypeVar("Times")


def floor_to(time: Times, step: int, offset: int = 0) -> Times:
    """The start of the minute, hour or day that holds `time`, which may be a number or an array."""
    return time - (time + offset) % step  # type: ignore[operator,return-value]


def ceil_to(time: int, step: int, offset: int = 0) -> int:
    return floor_to(time + step - 1, step, offset)


def to_datetime(time: int, offset: int = 0) -> datetime:
    return (_EPOCH + timedelta(milliseconds=int(time))).astimezone(timezone(timedelta(milliseconds=offset)))


def from_datetime(moment: datetime, offset: int = 0) -> int:
    """A moment with no zone is taken at `offset`."""
    if moment.tzinfo is None:
        return from_datetime(moment.replace(tzinfo=UTC)) - offset
    return (moment - _EPOCH) // timedelta(milliseconds=1)


def format_time(time: int, offset: int = 0) -> str:
    """ISO 8601 with the offset, and with milliseconds only where there are any."""
    return to_datetime(time, offset).isoformat(timespec="milliseconds" if time % SECOND else "seconds")


def parse_time(text: str, offset: int = 0) -> int:
    """An ISO 8601 year, month, date or time. One with no offset of its own is taken at `offset`."""
    whole = text.strip()
    if re.fullmatch(r"\d{4}(-\d\d)?", whole):
        whole = f"{whole}-01-01"[:10]
    whole, day_ends = re.subn(r"(?<=\d[T ])24(?=:00(:00)?($|[Z+-]))", "00", whole)
    try:
        time = from_datetime(datetime.fromisoformat(whole), offset) + day_ends * DAY
    except (ValueError, OverflowError):
        raise InputError(f"{text[:60]!r} is not a time. Write it as 2026-01-31 or 2026-01-31T14:30.") from None
    if not EARLIEST <= time < LATEST:
        raise InputError(f"{text!r} is out of range. Give a time in the years 1900 to 2199.")
    return time


def parse_offset(text: str) -> int:
    match = re.fullmatch(r"([+-])(0\d|1[0-4]):([0-5]\d)", "+00:00" if text in ("Z", "UTC") else text)
    if not match:
        raise InputError(f'{text[:60]!r} is not a UTC offset. Write it as "+01:00" or "-05:00", in standard time.')
    return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3]) * MINUTE)


def format_offset(offset: int) -> str:
    return format_time(0, offset)[-6:]


def parse_duration(text: str) -> int:
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)\s*(ms|s|m|h|d)\s*", text)
    if not match:
        raise InputError(f'{text[:60]!r} is not a duration. Write it as "500ms", "10s", "5m", "25h" or "14d".')
    return round(float(match[1]) * _DURATION_UNITS[match[2]])


def format_duration(duration: int) -> str:
    """In the largest unit that divides it, as `parse_duration` reads it."""
    unit, size = next((unit, size) for unit, size in _DURATION_UNITS.items() if duration % size == 0)
    return f"{duration // size}{unit}" if duration else "0s"


@dataclass(frozen=True, order=True)
class Month:
    year: int
    month: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(19\d\d|2[01]\d\d)-(0?[1-9]|1[0-2])", text.strip())
        if not match:
            raise InputError(f"{text[:60]!r} is not a month in the years 1900 to 2199. Write it as 2026-01.")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def of(cls, time: int, offset: int) -> Self:
        moment = to_datetime(time, offset)
        return cls(moment.year, moment.month)

    def plus(self, months: int) -> Self:
        year, month = divmod(self.year * 12 + self.month - 1 + months, 12)
        return type(self)(year, month + 1)

    def through(self, last: "Month") -> list[Self]:
        """This month, the last, and those between."""
        return [self.plus(n) for n in range((last.year - self.year) * 12 + last.month - self.month + 1)]

    def start(self, offset: int) -> int:
        return from_datetime(datetime(self.year, self.month, 1, tzinfo=UTC)) - offset

    def end(self, offset: int) -> int:
        return self.plus(1).start(offset)

    def __str__(self) -> str:
        return f"{self.year:04}-{self.month:02}"


def months_of(text: str, most: int = 600) -> list[Month]:
    """`2026-01`, or `2026-01..2026-12` with both ends."""
    first, dots, last = text.partition("..")
    months = Month.parse(first).through(Month.parse(last if dots else first))
    if not 0 < len(months) <= most:
        raise InputError(f"{text!r} must run forwards, over at most {most} months, as in 2026-01..2026-12.")
    return months
