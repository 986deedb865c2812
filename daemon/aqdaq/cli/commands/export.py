"""`export`: stored data as a file."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from aqdaq.cli.output import note
from aqdaq.cli.report_options import ChannelsOption, OutputOption, UnitOption, refuse_own_files
from aqdaq.cli.station_access import reading
from aqdaq.cli.station_options import ConfigOption, FromOption, ToOption, time_range
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.errors import InputError

app = typer.Typer()

# As in aqdaq.config.exports, which loads pydantic.
Kind = Literal["raw", "minute", "5min", "hour", "8h", "day", "checks", "precision", "events"]
Format = Literal["csv", "json", "xlsx", "parquet", "openair", "aqs", "aqcsv", "eea"]
_FORMAT_BY_SUFFIX: dict[str, Format] = {".json": "json", ".xlsx": "xlsx", ".parquet": "parquet"}


@app.command()
def export(
    data: Annotated[Kind, typer.Argument(help="What to write. `precision` is the 40 CFR 58 precision and bias.")],
    channels: ChannelsOption = None,
    start: FromOption = None,
    end: ToOption = None,
    unit: UnitOption = None,
    file_format: Annotated[
        Format | None, typer.Option("--format", help="Default: by the output file's suffix, or else csv.")
    ] = None,
    with_uncertainty: Annotated[
        bool, typer.Option("--uncertainty", help="With `hour`: add each hour's standard uncertainty, as the column u.")
    ] = False,
    output: OutputOption = None,
    config: ConfigOption = None,
) -> None:
    """Export readings, averages, checks or events.

    The result is a plain table, or a file in a regulator's format.
    """
    from aqdaq.exchange.export_file import write_file, write_stream
    from aqdaq.exchange.exporting.selection import ExportSelection

    station = load_station(config)
    first, last = time_range(start, end, station.utc_offset)
    suffix = output.suffix.lower() if output else ""
    file_format = file_format or _FORMAT_BY_SUFFIX.get(suffix, "csv")
    if output is None and file_format in ("xlsx", "parquet") and sys.stdout.isatty():
        raise InputError(f"{file_format} cannot be shown on a terminal. Name a file with -o.")
    refuse_own_files(output, "station", station.path, station.database())
    with reading(station) as reader:
        selection = ExportSelection(reader, data, channels or (), first, last, unit, station.file.exports)
        selection = selection.up_to_present(Clock().now())
        if with_uncertainty:
            from aqdaq.reports.calculation.hourly_uncertainty import with_hourly_uncertainty

            selection = with_hourly_uncertainty(selection, Clock().now())
        if output is None or output == Path("-"):
            write_stream(selection, file_format, sys.stdout.buffer)
            sys.stdout.flush()
        else:
            write_file(selection, file_format, output)
    for text in selection.notes:
        note(text)
