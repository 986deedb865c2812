"""The `from` and `to` of a request. Parsed times are milliseconds since 1970 UTC."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Query
from pydantic import Field

from aqdaq.errors import InputError
from aqdaq.timebase import DAY, EARLIEST, LATEST, parse_time

#: A time in a request's body, as it was typed. `parse_time_field` reads it.
TimeText = Annotated[str, Field(max_length=40)]


@dataclass(frozen=True)
class RequestedRange:
    """`from` and `to` as they were typed. They can be parsed only once the station's UTC offset is known."""

    start: str | None = None
    end: str | None = None

    def parse(self, utc_offset_ms: int) -> tuple[int, int]:
        """Return `[start, end)`. An end that was left out is open.

        Raises:
            InputError: An end is not a time, or the range is empty.
        """
        start = parse_time_field("from", self.start, utc_offset_ms) if self.start else EARLIEST
        end = parse_time_field("to", self.end, utc_offset_ms) if self.end else LATEST
        if start >= end:
            raise InputError(f"`to` ({self.end or 'left out'}) must be later than `from` ({self.start or 'left out'}).")
        return start, end

    def parse_bounded(self, utc_offset_ms: int, now: int, default_ms: int, max_ms: int) -> tuple[int, int]:
        """Return `[start, end)`, with defaults for the ends that were left out.

        Without `to`, the range ends now, or `default_ms` after a start in the future. Without `from`, it is
        `default_ms` long.

        Raises:
            InputError: As `parse`, or the range is longer than `max_ms`.
        """
        start, end = self.parse(utc_offset_ms)
        if not self.end:
            end = now if start < now else min(start + default_ms, LATEST)
        if not self.start:
            start = max(end - default_ms, EARLIEST)
        if end - start > max_ms:
            raise InputError(f"the range is longer than {max_ms // DAY} days. Ask for it in parts.")
        return start, end


def parse_time_field(field: str, text: str, utc_offset_ms: int) -> int:
    """Parse a time from a request, in station time unless it has an offset.

    Raises:
        InputError: It is not a time. The message names `field`.
    """
    try:
        return parse_time(text, utc_offset_ms)
    except InputError as error:
        # In a query, an unescaped "+01:00" arrives as " 01:00".
        has_lost_plus = "T" in text and text[-6:-5] == " "
        hint = " In a URL, write + as %2B." if has_lost_plus else ""
        raise InputError(f"{field}: {error}{hint}") from None


def parse_optional_time(field: str, text: str | None, utc_offset_ms: int) -> int | None:
    """Do as `parse_time_field`, but return None for a field that was left out."""
    return None if text is None else parse_time_field(field, text, utc_offset_ms)


async def _requested_range(
    start: Annotated[str | None, Query(alias="from", max_length=40)] = None,
    end: Annotated[str | None, Query(alias="to", max_length=40)] = None,
) -> RequestedRange:
    return RequestedRange(start, end)


RangeDep = Annotated[RequestedRange, Depends(_requested_range)]
