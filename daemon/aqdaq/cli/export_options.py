"""What `export` and `hub export` share: their options, and where one station's export goes."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from aqdaq.cli.output import note, output_stream
from aqdaq.clock import Clock
from aqdaq.errors import InputError

if TYPE_CHECKING:
    from aqdaq.exchange.exporting.selection import ExportSelection

# As in aqdaq.config.exports, which loads pydantic.
Kind = Literal["raw", "minute", "5min", "hour", "8h", "day", "checks", "precision", "events"]
Format = Literal["csv", "json", "xlsx", "parquet", "openair", "aqs", "aqcsv", "eea"]
_FORMAT_BY_SUFFIX: dict[str, Format] = {".json": "json", ".xlsx": "xlsx", ".parquet": "parquet"}

DataArgument = Annotated[Kind, typer.Argument(help="What to write. `precision` is the 40 CFR 58 precision and bias.")]
ExportFormatOption = Annotated[
    Format | None, typer.Option("--format", help="Default: by the output file's suffix, or else csv.")
]
UncertaintyOption = Annotated[
    bool, typer.Option("--uncertainty", help="With `hour`: add each hour's standard uncertainty, as the column u.")
]


def export_format(option: Format | None, output: Path | None) -> Format:
    """Return the format named by `--format`, or else by the output file's suffix, or else "csv".

    Raises:
        InputError: The format is binary, and would go to a terminal.
    """
    suffix = output.suffix.lower() if output else ""
    file_format = option or _FORMAT_BY_SUFFIX.get(suffix, "csv")
    if output is None and file_format in ("xlsx", "parquet") and sys.stdout.isatty():
        raise InputError(f"{file_format} cannot be shown on a terminal. Name a file with -o.")
    return file_format


def export_station(
    selection: "ExportSelection", file_format: Format, output: Path | None, *, with_uncertainty: bool
) -> None:
    """Write a selection up to the present to `output`, or to standard output, and print its notes."""
    from aqdaq.exchange.export_file import write_stream

    selection = selection.up_to_present(Clock().now())
    if with_uncertainty:
        from aqdaq.reports.calculation.hourly_uncertainty import with_hourly_uncertainty

        selection = with_hourly_uncertainty(selection, Clock().now())
    with output_stream(output) as stream:
        write_stream(selection, file_format, stream)
    for text in selection.notes:
        note(text)
