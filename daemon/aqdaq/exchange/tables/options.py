"""The settings that settle what a file leaves open. Each is the command-line option of the same name."""

from dataclasses import dataclass
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
RepeatedHour = Literal["summer", "winter", "skip"]


@dataclass(frozen=True)
class TableOptions:
    encoding: str | None = None
    separator: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    repeated_hour: RepeatedHour | None = None
    missing: tuple[str, ...] = ()
    keep: tuple[float, ...] = ()
