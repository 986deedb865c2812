"""What a station's and a hub's `report` and `compliance` share: their options, and where a report goes."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from aqdaq.cli.output import output_stream
from aqdaq.cli.station_options import errors_of
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.timebase import Month, months_of

FORMATS = ("text", "json", "csv", "html", "pdf", "xlsx")

MonthOption = Annotated[
    str | None,
    typer.Option("--month", metavar="MONTH", help="Such as 2026-01, or 2026-01..2026-12. Default: last month."),
]
OneMonthOption = Annotated[
    str | None, typer.Option("--month", metavar="MONTH", help="Such as 2026-01. Default: last month.")
]
ChannelsOption = Annotated[
    list[str] | None, typer.Option("--channel", metavar="NAME", help="Only this channel. May be repeated.")
]
UnitOption = Annotated[str | None, typer.Option("--unit", metavar="UNIT", help="Convert to ppb, ppm, ug/m3 or mg/m3.")]
OutputOption = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write to this file, not to the screen.")
]
LimitsOption = Annotated[
    str,
    typer.Option("--limits", metavar="SET", help="Limit values: eu-2008, eu-2030, us-naaqs, who-2021 or a TOML file."),
]
YearOption = Annotated[
    int | None, typer.Option("--year", metavar="YEAR", min=1910, max=2198, help="Default: the last full year.")
]
OzoneSeasonOption = Annotated[
    str | None,
    typer.Option("--ozone-season", metavar="MONTHS", help="For us-naaqs: such as 3..10. Default: the whole year."),
]


def chosen_format(option: str | None, output: Path | None) -> str:
    """Return the format named by `--format`, or else by the output file's suffix, or else "text".

    Raises:
        InputError: The format is unknown, or is binary and would go to a terminal.
    """
    suffix = output.suffix[1:].lower() if output else ""
    default = suffix if suffix in FORMATS else "text"
    report_format = option or default
    if report_format not in FORMATS:
        raise UnknownNameError("report format", report_format, FORMATS)
    if output is None and report_format in ("pdf", "xlsx") and sys.stdout.isatty():
        raise InputError(f"{report_format} cannot be shown on a terminal. Name a file with -o.")
    return report_format


def chosen_months(text: str | None) -> list[Month]:
    """Return the months that `--month` names, or none if it was left out."""
    if text is None:
        return []
    with errors_of("--month"):
        return months_of(text)


def chosen_month(text: str | None, now: int, utc_offset_ms: int = 0) -> Month:
    """Return the one month that `--month` names or, if it was left out, the month before that of `now`."""
    if text is None:
        return Month.of(now, utc_offset_ms).plus(-1)
    with errors_of("--month"):
        return Month.parse(text)


def refuse_own_files(output: Path | None, owner: str, *files: Path | str) -> None:
    """Raise `InputError` if `output` would overwrite one of `files`, which belong to the "station" or "hub"."""
    if output and output.resolve() in (Path(file).resolve() for file in files):
        raise InputError(f"{output} is the {owner}'s own file. Give -o another name.")


def deliver(report: bytes, output: Path | None) -> None:
    """Write a report to the `output_stream`."""
    with output_stream(output) as stream:
        stream.write(report)
