"""`report` and `compliance`: figures from a station's stored hours."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.options import ConfigOption, reading
from aqdaq.cli.output import note
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.files import whole_file
from aqdaq.timebase import Month

if TYPE_CHECKING:
    from aqdaq.config.station import Station
    from aqdaq.store.archive import Archive

app = typer.Typer()

ChannelsOption = Annotated[
    list[str] | None, typer.Option("--channel", metavar="NAME", help="Only this channel. May be repeated.")
]


@app.command()
def report(
    config: ConfigOption = None,
    month: Annotated[
        str | None,
        typer.Option("--month", metavar="MONTH", help="2026-01, or 2026-01..2026-12. Default: the last full month."),
    ] = None,
    channels: ChannelsOption = None,
    unit: Annotated[str | None, typer.Option("--unit", metavar="UNIT", help="ppb, ppm, ug/m3 or mg/m3.")] = None,
    form: Annotated[str, typer.Option("--format", metavar="FORMAT", help="text, json or csv.")] = "text",
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write it here.")] = None,
) -> None:
    """Each channel's monthly mean, its uncertainty and the analyzer's drift."""
    from aqdaq.reports.monthly import monthly_reports, months_of, stamped
    from aqdaq.reports.render import render

    station, now = load_station(config), Clock().now()
    offset = station.utc_offset
    try:
        months = [Month.of(now, offset).plus(-1)] if month is None else months_of(month)
    except InputError as error:
        raise InputError(f"--month: {error}") from None
    with reading(station) as archive:
        reports = [
            made
            for each in months
            for made in stamped(archive, each, monthly_reports(archive, each, now, channels, unit))
        ]
        used = [(made["channel"], Month.parse(made["month"]).end(offset) - 1) for made in reports if made["n"]]
        _note_older_settings(archive, station, used)
    document = render(reports, form)
    if output is None:
        sys.stdout.buffer.write(document)
    else:
        with whole_file(output) as scratch:
            scratch.write_bytes(document)


def _note_older_settings(archive: "Archive", station: "Station", used: Iterable[tuple[str, int]]) -> None:
    stale = [name for name, time in used if station.settings.get(name) not in (None, archive.settings(name, time))]
    if stale:
        note(
            f"The station file now has other settings for {', '.join(dict.fromkeys(stale))} than these figures rest on."
            " To apply them to the past, run `aqdaq recompute`."
        )
