"""The hours behind a report, in the report's unit, and why each is valid or not."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import Flag
from aqdaq.processing.query import Resolution, averages
from aqdaq.processing.signed_months import level_changes
from aqdaq.report_types import MonthlyReport
from aqdaq.store.db.past_reader import PastReader
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month, format_time, parse_time

CHANGED_SINCE = "The hours have changed since these results were calculated. The hours shown are today's."

#: The states of valid hours that carry a warning. An hour is in the first state whose flag it has.
VALID_WITH_WARNING = {"suspect": Flag.SUSPECT, "provisional": Flag.PROVISIONAL, "uncorrected": Flag.UNCORRECTED}
#: Likewise for the hours that are not valid.
_EXCLUDED = {
    "failed check": Flag.FAILED_CHECK,
    "marked invalid": Flag.EDITED,
    "maintenance": Flag.MAINTENANCE,
    "zero/span check": Flag.ZERO | Flag.SPAN | Flag.RECOVERY,
    "fault": Flag.INVALID,
}


@dataclass(frozen=True, eq=False)
class ReportHours:
    """One row for each hour, or day, of a report's period."""

    starts: NDArray[np.int64]
    #: NaN where the row is not valid.
    values: NDArray[np.float64]
    #: Such as "valid", "suspect", "maintenance" or "no readings".
    states: NDArray[np.str_]
    valid_count: int
    #: How many of the valid rows were imported already corrected.
    precorrected_count: int

    def matches(self, report: MonthlyReport) -> bool:
        """Return whether these are still the hours that the report was calculated from."""
        if self.valid_count != report["n"]:
            return False
        if self.valid_count == 0:
            return True
        valid = self.values[np.isfinite(self.values)]
        return math.isclose(valid.mean(), mean_of(report), abs_tol=1e-9 * np.abs(valid).max())


def period_of(report: MonthlyReport) -> tuple[int, int]:
    """Return the report's `[start, end)`, in milliseconds since 1970 UTC."""
    return parse_time(report["start"]), parse_time(report["end"])


def mean_of(report: MonthlyReport) -> float:
    """Return the report's mean, or NaN if it has no data."""
    return math.nan if report["mean"] is None else report["mean"]


def reader_behind(reader: StationReader, report: MonthlyReport) -> StationReader:
    """Return a reader of the checks and annotations that a signed report was signed with, or else `reader`."""
    signed_at = [signature["time"] for signature in report["review"]["signatures"][:1]]
    for record in level_changes(reader, Month.parse(report["month"])):
        if record.subject == report["channel"] and format_time(record.made, reader.utc_offset) in signed_at:
            return PastReader(reader, record.revision)
    return reader


def read_hours(reader: StationReader, report: MonthlyReport, resolution: Resolution = "hour") -> ReportHours:
    """Read the hourly or daily means of a report's period, as they are stored now."""
    start, end = period_of(report)
    rows = averages(reader, report["channel"], resolution, start, end)
    settings = reader.settings(report["channel"], max(start, end - 1))
    is_valid = np.isfinite(rows["value"])

    def has_flag(flag: Flag) -> NDArray[np.bool_]:
        mask: NDArray[np.bool_] = (rows["flags"] & int(flag)) != 0
        return mask

    mask_by_state = {
        **{state: is_valid & has_flag(flag) for state, flag in VALID_WITH_WARNING.items()},
        "valid": is_valid,
        **{state: has_flag(flag) for state, flag in _EXCLUDED.items()},
        "too few readings": rows["covered"] > 0,
    }
    return ReportHours(
        starts=rows["start"],
        values=rows["value"] * settings.factor_to(report["unit"]),
        states=np.select(list(mask_by_state.values()), list(mask_by_state), default="no readings"),
        valid_count=int(is_valid.sum()),
        precorrected_count=int(np.count_nonzero(is_valid & has_flag(Flag.PRECORRECTED))),
    )
