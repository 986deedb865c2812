"""A month's reports as they were stored at an earlier revision."""

from collections.abc import Sequence

from aqdaq.errors import InputError
from aqdaq.formatting import month_name
from aqdaq.report_types import StampedReport
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import StoredReport
from aqdaq.timebase import Month


def stored_revision(
    reader: StationReader,
    months: Sequence[Month],
    number: int,
    channels: Sequence[str] | None = None,
    unit: str | None = None,
) -> list[StampedReport]:
    """Return revision `number` of a month's reports. Each channel counts its own revisions.

    Args:
        reader: The station's data.
        months: The months that were asked for. There must be just one.
        number: The revision, from 1.
        channels: The channels that must have it. By default, all that do are taken.
        unit: The unit that was asked for. It must be None, because a stored report has its own.

    Raises:
        InputError: No such revision is stored, or several months or a unit were asked for.
    """
    if len(months) != 1:
        raise InputError("each month counts its own revisions. Give one month with a revision.")
    if unit is not None:
        raise InputError("a stored revision is given just as it was, in its own unit. Leave the unit out.")
    month = months[0]
    every_revision = reader.reports(month, superseded=True)
    if not channels:
        return _numbered(every_revision, number, month_name(month))
    reports = []
    for name in dict.fromkeys(channels):
        reader.find(name)
        of_channel = [stored for stored in every_revision if stored.channel == name]
        reports += _numbered(of_channel, number, f"{name} in {month_name(month)}")
    return reports


def _numbered(candidates: Sequence[StoredReport], number: int, subject: str) -> list[StampedReport]:
    if found := [stored.report for stored in candidates if stored.number == number]:
        return found
    if not candidates:
        raise InputError(f"no report of {subject} is stored yet. Leave the revision out, to have it calculated.")
    latest = max(stored.number for stored in candidates)
    raise InputError(f"the report of {subject} has no revision {number}. The latest is {latest}.")
