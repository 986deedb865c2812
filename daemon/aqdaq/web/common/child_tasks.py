"""The functions that requests run in a child process.

This module imports no web framework, so that the child starts quickly. Each function imports what it needs when it is
called, so that the daemon never loads it.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from aqdaq.config.channels import ChannelSettings
from aqdaq.config.exports import Exports, Format, Kind
from aqdaq.report_types import StampedReport
from aqdaq.store.db.connection import Database, Location
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month

Result = TypeVar("Result")


def with_reader(
    location: Location,
    station: str,
    settings: Mapping[str, ChannelSettings],
    function: Callable[[StationReader], Result],
) -> Result:
    """Open the database read-only, and call `function` with a reader of one station."""
    with closing(Database(location, writing=False)) as database, database.begin() as connection:
        return function(StationReader(connection, station, settings))


def reports(
    reader: StationReader, months: Sequence[Month], now: int, channels: Sequence[str] = (), unit: str | None = None
) -> list[StampedReport]:
    """Calculate the monthly reports of `channels`, or of all channels, in `unit` or else each one's own."""
    from aqdaq.reports.calculation.monthly import stamped_reports

    return stamped_reports(reader, months, now, channels, unit)


def report_file(
    reader: StationReader,
    months: Sequence[Month],
    now: int,
    channels: Sequence[str],
    unit: str | None,
    form: str,
    revision: int | None = None,
) -> bytes:
    """Calculate the monthly reports, or take a stored `revision`, and render them as one file in the format `form`."""
    from aqdaq.reports.earlier_revisions import stored_revision
    from aqdaq.reports.formats import render

    if revision is not None:
        return render(reader, stored_revision(reader, months, revision, channels, unit), form)
    calculated = reports(reader, months, now, channels, unit)
    return render(reader, calculated, form)


def export_file(
    reader: StationReader,
    kind: Kind,
    channels: Sequence[str],
    period: tuple[int, int],
    unit: str | None,
    codes: Exports,
    form: Format,
    path: Path,
    now: int,
    with_uncertainty: bool = False,
) -> None:
    """Write an export of `period`, which is `[start, end)`, to `path`. Open-ended averages stop at the present."""
    from aqdaq.exchange.export_file import write_stream
    from aqdaq.exchange.exporting.selection import ExportSelection

    selection = ExportSelection(reader, kind, channels, *period, unit, codes).up_to_present(now)
    if with_uncertainty:
        from aqdaq.reports.calculation.hourly_uncertainty import with_hourly_uncertainty

        selection = with_hourly_uncertainty(selection, now)
    with path.open("wb") as stream:
        write_stream(selection, form, stream)
