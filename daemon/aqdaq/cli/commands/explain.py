"""`explain`: the way from one hour's value back to its readings, checks and cylinders."""

from dataclasses import asdict
from typing import Annotated

import typer

from aqdaq.cli.output import print_json
from aqdaq.cli.station_access import reading
from aqdaq.cli.station_options import ConfigOption, JsonOption, time_option
from aqdaq.clock import Clock
from aqdaq.config import load_station

app = typer.Typer()


@app.command()
def explain(
    channel: Annotated[str, typer.Argument(help="The channel, by its name in the station file.")],
    time: Annotated[str, typer.Option(metavar="T", help="Any time within the hour, such as 2026-01-31T14:00.")],
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """Show how one hour's value came about.

    That is its readings, correction, checks, cylinders, analyzer, uncertainty, edits and review level.
    """
    from aqdaq.reports.explanation.hour import explain_hour
    from aqdaq.reports.text.explanation import explanation_text

    station = load_station(config)
    within_hour = time_option("--time", time, station.utc_offset)
    assert within_hour is not None
    with reading(station) as reader:
        hour = explain_hour(reader, channel, within_hour, Clock().now())
    if as_json:
        print_json(asdict(hour))
    else:
        print(explanation_text(hour))
