"""`analyzer`: which unit is in place as each instrument, by its serial number."""

from dataclasses import asdict
from typing import Annotated

import typer

from aqdaq.cli.output import print_json, print_table
from aqdaq.cli.station_access import make_change, reading
from aqdaq.cli.station_options import (
    AtOption,
    ConfigOption,
    DryRunOption,
    InstrumentArgument,
    JsonOption,
    OptionalReasonOption,
    YesOption,
    build,
    time_option,
)
from aqdaq.config import load_station
from aqdaq.formatting import to_minute

app = typer.Typer()
analyzer = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(analyzer, name="analyzer", help="Record which analyzer is in place, by its serial number.")


@analyzer.command()
def install(
    instrument: InstrumentArgument,
    serial: Annotated[str, typer.Option(metavar="S", help="The serial number of the unit that went in.")],
    at: AtOption = None,
    converter_efficiency: Annotated[
        float | None, typer.Option(metavar="E", help="The efficiency of its NO2 converter, such as 0.98.")
    ] = None,
    reason: OptionalReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Record that a unit went in, in place of any that was there.

    That counts as an adjustment of all its channels. Where data are imported, INSTRUMENT is a channel.
    """
    from aqdaq.processing.edits import InstallAnalyzer

    station = load_station(config)
    edit = build(
        InstallAnalyzer,
        instrument=instrument,
        serial=serial,
        time=time_option("--at", at, station.utc_offset),
        converter_efficiency=converter_efficiency,
        reason=reason,
    )
    make_change(station, edit, dry_run=dry_run, yes=yes)


@analyzer.command("list")
def list_analyzers(as_json: JsonOption = False, config: ConfigOption = None) -> None:
    """List each analyzer that is or was in place, oldest first."""
    from aqdaq.processing.equipment.listing import list_analyzers as read_list

    with reading(load_station(config)) as reader:
        analyzers = read_list(reader)
    if as_json:
        print_json([asdict(listed) for listed in analyzers])
        return
    if not analyzers:
        print("No analyzer is on record. Record one with `aqdaq analyzer install`.")
        return
    rows = []
    for listed in analyzers:
        start = to_minute(listed.installed)
        end = to_minute(listed.removed) if listed.removed else "in place"
        rows.append([listed.instrument, listed.serial, listed.model or "-", start, end, listed.converter_efficiency])
    print_table(["instrument", "serial", "model", "from", "to", "converter"], rows)
