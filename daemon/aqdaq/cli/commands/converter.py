"""`converter`: the dated efficiency of a NOx analyzer's converter."""

from typing import Annotated

import typer

from aqdaq.cli.station_access import make_change
from aqdaq.cli.station_options import (
    AtOption,
    ConfigOption,
    DryRunOption,
    InstrumentArgument,
    OptionalReasonOption,
    YesOption,
    build,
    time_option,
)
from aqdaq.config import load_station

app = typer.Typer()


@app.command()
def converter(
    instrument: InstrumentArgument,
    efficiency: Annotated[float, typer.Option(metavar="E", help="A fraction, such as 0.98.")],
    u: Annotated[
        str | None,
        typer.Option("--u", metavar="U", help="Its standard uncertainty, such as 0.005 or 0.5%. Default: converter_u."),
    ] = None,
    at: AtOption = None,
    reason: OptionalReasonOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Record the efficiency of an analyzer's NO2 converter.

    From --at on, it replaces `converter_efficiency` of the station file.
    """
    from aqdaq.processing.edits import SetConverter

    station = load_station(config)
    time = time_option("--at", at, station.utc_offset)
    edit = build(SetConverter, instrument=instrument, efficiency=efficiency, u=u, time=time, reason=reason)
    make_change(station, edit, dry_run=dry_run, yes=yes)
