"""`hub`: the network's server, its stations and its reports."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli import hub_month
from aqdaq.cli.hub_options import HubOption, load_hub
from aqdaq.cli.output import note, print_json, print_table
from aqdaq.cli.report_options import (
    ChannelsOption,
    MonthOption,
    OutputOption,
    UnitOption,
    chosen_format,
    chosen_months,
    deliver,
    refuse_own_files,
)
from aqdaq.cli.station_options import JsonOption
from aqdaq.clock import Clock
from aqdaq.errors import InputError

if TYPE_CHECKING:
    from sqlalchemy import Connection

    from aqdaq.hub.station_status import ListedCheck

app = typer.Typer()
hub = typer.Typer(no_args_is_help=True, help="Run and manage the server that collects a network's data.")
app.add_typer(hub, name="hub")
hub.add_typer(hub_month.app)

StationId = Annotated[str, typer.Argument(metavar="ID", help="The station's id, as in its station file.")]


@contextmanager
def _writing(config: Path | None) -> Iterator["Connection"]:
    from aqdaq.store.hub.database import HubDatabase

    with closing(HubDatabase(load_hub(config).database())) as database, database.writing() as connection:
        yield connection


@hub.command()
def run(config: HubOption = None) -> None:
    """Run the hub in the foreground.

    It receives the stations' data and serves the web pages. Ctrl-C or SIGTERM stops it.
    """
    import asyncio

    settings = load_hub(config)
    from aqdaq.service import hub_process, systemd

    systemd.log_to_stderr()
    asyncio.run(hub_process.run(settings))


@hub.command("add-station")
def add_station(station: StationId, config: HubOption = None) -> None:
    """Register a station, and print its token.

    The token is shown only this once.
    """
    from pydantic import TypeAdapter, ValidationError

    from aqdaq.config.base import Name, explain
    from aqdaq.hub import tokens

    try:
        TypeAdapter(Name).validate_python(station)
    except ValidationError as error:
        _, message = explain(error.errors()[0])
        raise InputError(f"{station[:80]!r}: {message}") from None
    with _writing(config) as connection:
        token = tokens.add_station(connection, station, Clock().now())
    note(f"{station} is added. Give it this token as uplink.token:")
    print(token)


@hub.command("rotate-token")
def rotate_token(station: StationId, config: HubOption = None) -> None:
    """Print a new token for a station.

    The old token works until the station first uses the new one.
    """
    from aqdaq.hub import tokens

    with _writing(config) as connection:
        token = tokens.rotate(connection, station)
    note(f"Give {station} this token. If the old one has leaked, run `aqdaq hub revoke` first, and then this again.")
    print(token)


@hub.command()
def revoke(station: StationId, config: HubOption = None) -> None:
    """Revoke a station's tokens at once.

    Its data are kept. `rotate-token` gives it access again.
    """
    from aqdaq.hub import tokens

    with _writing(config) as connection:
        tokens.revoke(connection, station)
    note(f"{station} has no token now.")


@hub.command("replace-station")
def replace_station(station: StationId, config: HubOption = None) -> None:
    """Accept a new logger in the place of a station's present one.

    Stop the old logger first. The hub keeps its data.
    """
    from aqdaq.store.hub.duplicates import REPLACEMENT_WAIT_MS, allow_replacement
    from aqdaq.timebase import DAY

    with _writing(config) as connection:
        allow_replacement(connection, station, Clock().now())
    note(f"The next new logger that uploads as {station} within {REPLACEMENT_WAIT_MS // DAY} days takes its place.")


@hub.command()
def stations(config: HubOption = None, as_json: JsonOption = False) -> None:
    """List the stations and their state, worst first."""
    from aqdaq.formatting import capture_text
    from aqdaq.hub.station_status import search_and_sort, summarize_stations
    from aqdaq.store.hub.database import read_hub_database
    from aqdaq.store.hub.downtime import listening_since

    settings = load_hub(config)
    now = Clock().now()
    silent_after_ms = settings.file.alarms.silent_after
    with read_hub_database(settings.database()) as connection:
        found = summarize_stations(connection, now, silent_after_ms)
        if listening_since(connection, now, silent_after_ms) == now:
            note("The hub is not running, so these states are as it last knew them. Start it with `aqdaq hub run`.")
    found = search_and_sort(found, "", "state")
    if as_json:
        print_json(found)
        return
    rows = []
    for summary in found:
        capture = capture_text(summary["capture"])
        check = _describe_check(summary["last_check"])
        rows.append([summary["station"], summary["state"], summary["heard"], summary["alarm_count"], capture, check])
    print_table(["station", "state", "last heard", "alarms", "capture", "last check"], rows)


def _describe_check(check: "ListedCheck | None") -> str | None:
    if not check:
        return None
    parts = [check["verdict"], check["decision"], check["channel"], check["time"]]
    return ", ".join(part for part in parts if part)


@hub.command()
def report(
    config: HubOption = None,
    station: Annotated[
        str | None,
        typer.Option("--station", metavar="ID", help="Write this station's full report, as `aqdaq report` does."),
    ] = None,
    month: MonthOption = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    report_format: Annotated[
        str | None,
        typer.Option("--format", metavar="FORMAT", help="text, json, csv or xlsx; with --station also html or pdf."),
    ] = None,
    output: OutputOption = None,
) -> None:
    """Write the network's monthly table, worst first.

    It gives each channel's mean, expanded uncertainty, data capture, drift and decision.
    """
    from aqdaq.hub.report_command import ReportRequest, hub_report
    from aqdaq.store.hub.database import read_hub_database

    settings = load_hub(config)
    report_format = chosen_format(report_format, output)
    refuse_own_files(output, "hub", settings.path, settings.database())
    request = ReportRequest(report_format, chosen_months(month), station, channels or (), unit)
    with read_hub_database(settings.database()) as connection:
        written = hub_report(connection, request, Clock().now(), settings.file.alarms.capture)
    deliver(written, output)
