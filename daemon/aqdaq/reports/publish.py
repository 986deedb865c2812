"""Storing the monthly reports that are due, and writing them to the reports folder."""

import glob
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from aqdaq import __version__
from aqdaq.atomic_files import whole_file
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.processing.signed_months import level_changes
from aqdaq.report_types import MonthlyReport, StampedReport
from aqdaq.store.db.reader import StationReader
from aqdaq.store.open import Store
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import Month

log = logging.getLogger(__name__)

_EARLY_SUFFIX = ".clock-wrong"
_MOST_REASONS = 10


@dataclass(frozen=True)
class Draft:
    """A month's reports, calculated but not yet stored."""

    month: str
    #: The revision of the data that they rest on.
    as_of: int
    reports: list[MonthlyReport]
    #: The new revision number of each channel whose report has changed.
    numbers: dict[str, int]
    #: What changed the data since the month was last reported.
    why: str
    #: Why a file could not be written. The reports are stored all the same, and the month stays due.
    failure: str | None


def draft(reader: StationReader, station: Station, month: Month, reported: int, now: int) -> Draft:
    """Calculate a month's reports, and write their files if anything changed or one is missing.

    This only reads the database. The files come first: should the power fail before the draft is stored, the month is
    still due and all is redone.

    Args:
        reader: The station's data.
        station: Its settings, for the folder and the formats.
        month: The month to report.
        reported: The revision of the data when the month was last reported, or 0 if it never was.
        now: Milliseconds since 1970.
    """
    # Imported late, so that the daemon, which only stores drafts, never loads the calculations.
    from aqdaq.reports.calculation.monthly import is_stored_as, monthly_reports, stamped_as

    stored_by_channel = {stored.channel: stored for stored in reader.reports(month)}
    reports = monthly_reports(reader, month, now)
    # A channel that has lost all its data for the month must not keep a report that says otherwise.
    covered = {report["channel"] for report in reports}
    if dropped := [name for name in stored_by_channel if name not in covered]:
        reports += monthly_reports(reader, month, now, dropped)

    new_numbers = {}
    stamped: list[StampedReport] = []
    for report in reports:
        stored = stored_by_channel.get(report["channel"])
        if stored and is_stored_as(report, stored):
            stamped.append(stamped_as(report, stored))
        else:
            number = stored.number + 1 if stored else 1
            new_numbers[report["channel"]] = number
            stamped.append({**report, "revision": number, "software": __version__})

    # A sign-off stores its own reports, and leaves their files to be written here.
    changed = bool(new_numbers) or any(record.revision > reported for record in level_changes(reader, month))
    failure = _write_files(reader, station, month, stamped, changed=changed) if reports else None
    return Draft(str(month), reader.revision, reports, new_numbers, _why(reader, reported), failure)


def draft_month(station: Station, month: Month, reported: int, now: int) -> Draft:
    """Open the station's database and call `draft`. This is what a child process runs."""
    with read_station_data(station) as reader:
        return draft(reader, station, month, reported, now)


def store_draft(store: Store, drafted: Draft, now: int) -> None:
    """Store the reports that have changed, and mark the month as reported.

    A signed report is never replaced. If the month was signed off while the draft was calculated, nothing is stored,
    and the month stays due.

    Raises:
        AqdaqError: One of the month's files could not be written. The reports are stored, but the month stays due.
    """
    month = Month.parse(drafted.month)
    with store.transaction(now, f"reports of {month}") as tx:
        if any(record.revision > drafted.as_of for record in level_changes(tx, month)):
            return
        for report in drafted.reports:
            if number := drafted.numbers.get(report["channel"]):
                tx.add_report(month, report["channel"], number, report, drafted.why)
        if drafted.numbers:
            revisions = ", ".join(f"{name} revision {number}" for name, number in drafted.numbers.items())
            tx.log("report", str(month), revisions)
            log.info("reports of %s: %s", month, revisions)
        if not drafted.failure:
            tx.mark_reported(month, drafted.as_of)
    if drafted.failure:
        raise AqdaqError(drafted.failure)


def publish(store: Store, station: Station, now: int, *, first_time: bool = True) -> None:
    """Calculate, write and store the reports that are due, in this process.

    Without `first_time`, only the months that were reported or signed off before are revised.
    """
    with store.reader() as reader:
        due = {
            month: reported
            for month, reported in reader.months_due(now).items()
            if reported or first_time or reader.reports(month)
        }
    for month, reported in due.items():
        with store.reader() as reader:
            drafted = draft(reader, station, month, reported, now)
        store_draft(store, drafted, now)


def set_aside_early_reports(station: Station, now: int) -> None:
    """Add `.clock-wrong` to the name of each report file whose month has not ended. A clock that was ahead wrote it."""
    prefix = f"{station.id}-"
    this_month = str(Month.of(now, station.utc_offset))
    for path in list(station.reports_folder.glob(f"{glob.escape(prefix)}[0-9][0-9][0-9][0-9]-[0-9][0-9].*")):
        month = path.name.removeprefix(prefix).partition(".")[0]
        if month >= this_month and path.suffix != _EARLY_SUFFIX:
            log.warning("%s is the report of a month that has not ended, and is set aside", path)
            path.replace(f"{path}{_EARLY_SUFFIX}")


def _why(reader: StationReader, reported: int) -> str:
    if not reported:
        return "the month ended"
    reasons = list(dict.fromkeys(f"{revision.why} ({revision.who})" for revision in reader.revisions(reported)))
    return "; ".join(reasons[-_MOST_REASONS:]) or "readings and checks came in"


def _write_files(
    reader: StationReader, station: Station, month: Month, reports: Sequence[StampedReport], *, changed: bool
) -> str | None:
    """Write a file in each configured format, and return the first failure. One that fails does not stop the others."""
    from aqdaq.reports.formats import render

    failure = None
    for format in station.file.reports.formats:
        suffix = "txt" if format == "text" else format
        path = station.reports_folder / f"{station.id}-{month}.{suffix}"
        try:
            if changed or not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                with whole_file(path) as scratch:
                    scratch.write_bytes(render(reader, reports, format))
        except Exception as error:
            cause = str(error) if isinstance(error, OSError) else repr(error)
            failure = failure or f"{path} cannot be written: {cause}"
            # An older revision must not pass for this one. If it cannot be removed either, nothing is stored.
            with suppress(FileNotFoundError, NotADirectoryError):
                path.unlink()
    return failure
