"""`export`: stored data as a file."""

import typer

from aqdaq.cli.export_options import DataArgument, ExportFormatOption, UncertaintyOption, export_format, export_station
from aqdaq.cli.report_options import ChannelsOption, OutputOption, UnitOption, refuse_own_files
from aqdaq.cli.station_access import reading
from aqdaq.cli.station_options import ConfigOption, FromOption, ToOption, time_range
from aqdaq.config import load_station

app = typer.Typer()


@app.command()
def export(
    data: DataArgument,
    channels: ChannelsOption = None,
    start: FromOption = None,
    end: ToOption = None,
    unit: UnitOption = None,
    file_format: ExportFormatOption = None,
    with_uncertainty: UncertaintyOption = False,
    output: OutputOption = None,
    config: ConfigOption = None,
) -> None:
    """Export readings, averages, checks or events.

    The result is a plain table, or a file in a regulator's format.
    """
    from aqdaq.exchange.exporting.selection import ExportSelection

    station = load_station(config)
    first, last = time_range(start, end, station.utc_offset)
    file_format = export_format(file_format, output)
    refuse_own_files(output, "station", station.path, station.database())
    with reading(station) as reader:
        selection = ExportSelection(reader, data, channels or (), first, last, unit, station.file.exports)
        export_station(selection, file_format, output, with_uncertainty=with_uncertainty)
