"""The `hub` commands that work on all stations at once: review, sign-off, files, compliance and planning."""

from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from aqdaq.cli.decision_options import GuardOption, ProbabilityOption, RuleOption
from aqdaq.cli.export_options import DataArgument, ExportFormatOption, UncertaintyOption, export_format, export_station
from aqdaq.cli.hub_options import HubOption, load_hub
from aqdaq.cli.output import note, output_stream, print_json, print_table
from aqdaq.cli.report_options import (
    ChannelsOption,
    LimitsOption,
    OneMonthOption,
    OutputOption,
    OzoneSeasonOption,
    UnitOption,
    YearOption,
    chosen_month,
    refuse_own_files,
)
from aqdaq.cli.station_access import user_name
from aqdaq.cli.station_options import FromOption, JsonOption, ToOption, errors_of, time_range
from aqdaq.clock import Clock
from aqdaq.errors import AqdaqError, InputError
from aqdaq.formatting import counted, month_name
from aqdaq.sanitize import one_line
from aqdaq.text_layout import paragraph
from aqdaq.timebase import Month

app = typer.Typer()

StationsOption = Annotated[
    list[str] | None, typer.Option("--station", metavar="ID", help="Only this station. May be repeated.")
]


def _note_lines(text: str) -> None:
    for line in text.splitlines():
        note(line)


@app.command()
def review(
    config: HubOption = None,
    month: Annotated[
        str | None,
        typer.Option("--month", metavar="MONTH", help="Such as 2026-01, or 2026-01..2026-06. Default: the last 12."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List what a person must still decide at any station, worst first."""
    from aqdaq.hub.network.review_list import review_list, review_months
    from aqdaq.store.hub.database import read_hub_database

    with errors_of("--month"):
        months = review_months(month, Clock().now())
    with read_hub_database(load_hub(config).database()) as connection:
        items = review_list(connection, months)
    if as_json:
        print_json(items)
        return
    for item in items:
        title = f"{item['station']}, {item['month']}, {', '.join(item['channels'])}: {item['kind']}"
        if item["level"] != "unreviewed":
            title += f" (the month is {item['level']})"
        print(one_line(title), *paragraph(one_line(item["text"]), "  "), "", sep="\n")
    note(f"{counted(len(items), 'open question')}.")


@app.command("sign-off")
def sign_off(
    level: Annotated[Literal["verified", "ratified"], typer.Option("--level", help="The level to sign at.")],
    config: HubOption = None,
    month: OneMonthOption = None,
    stations: StationsOption = None,
    reason: Annotated[str, typer.Option("--reason", metavar="TEXT", help="Goes into the reports.")] = "Monthly review",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say which stations would be asked.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Ask every station whose month is clean to sign it off.

    It says why each of the others is skipped. The stations sign when they next upload.
    """
    from pydantic import ValidationError

    from aqdaq.config.base import explain
    from aqdaq.hub.network.sign_off import NetworkSignOff, sign_off_clean_months
    from aqdaq.store.hub.database import HubDatabase
    from aqdaq.web.common.authenticator import User

    hub = load_hub(config)
    now = Clock().now()
    chosen = chosen_month(month, now)
    try:
        wanted = NetworkSignOff(level=level, reason=reason, stations=stations or None)
    except ValidationError as error:
        problem = error.errors()[0]
        option = "--reason" if problem["loc"][0] == "reason" else "--station"
        raise InputError(f"{option}: {explain(problem)[1]}") from None
    user = User(user_name(), "manager")
    min_capture = hub.file.alarms.capture
    with closing(HubDatabase(hub.database())) as database:
        result = sign_off_clean_months(database, chosen, wanted, user, now, min_capture, dry_run=dry_run)
    if as_json:
        print_json(asdict(result))
        return
    for asked in result.asked:
        print(f"Would ask {asked.station}." if dry_run else f"Asked {asked.station}, in request {asked.request}.")
    for skipped in result.skipped:
        print(one_line(f"Skipped {skipped.station}: {skipped.reason}"))
    verb = "would be asked" if dry_run else "asked"
    note(f"{month_name(chosen)}: {counted(len(result.asked), 'station')} {verb}, {len(result.skipped)} skipped.")


@app.command()
def pdfs(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The ZIP file to write.")],
    config: HubOption = None,
    month: OneMonthOption = None,
    stations: StationsOption = None,
) -> None:
    """Write every station's monthly PDF report into one ZIP file."""
    from aqdaq.hub.network.each_station import chosen_stations, each_station
    from aqdaq.hub.network.files import Archive, station_pdf
    from aqdaq.store.hub.database import read_hub_database

    hub = load_hub(config)
    now = Clock().now()
    chosen = chosen_month(month, now)
    refuse_own_files(output, "hub", hub.path, hub.database())
    archive = Archive(chosen, "pdf")
    with read_hub_database(hub.database()) as connection, output_stream(output) as stream:
        names = chosen_stations(connection, stations or (), chosen)
        for outcome in each_station(connection, names, partial(station_pdf, month=chosen, now=now)):
            stream.write(archive.add(outcome))
        stream.write(archive.finish())
        _note_lines(archive.contents.text())
        if not archive.contents.included:
            raise AqdaqError(f"no station has a report of {month_name(chosen)}, so no file is written.")


@app.command()
def export(
    data: DataArgument,
    config: HubOption = None,
    stations: StationsOption = None,
    channels: ChannelsOption = None,
    start: FromOption = None,
    end: ToOption = None,
    unit: UnitOption = None,
    file_format: ExportFormatOption = None,
    with_uncertainty: UncertaintyOption = False,
    output: OutputOption = None,
) -> None:
    """Export one station's data, or the network's as one AQS, AQCSV or EEA file.

    Times are each station's own. A station that lacks data or a code is left out, and named.
    """
    from aqdaq.exchange.exporting.selection import ExportSelection
    from aqdaq.hub.network.each_station import chosen_stations
    from aqdaq.hub.network.files import write_network_export
    from aqdaq.processing.site import stored_export_codes
    from aqdaq.store.db.reader import StationReader
    from aqdaq.store.hub.database import read_hub_database

    hub = load_hub(config)
    file_format = export_format(file_format, output)
    refuse_own_files(output, "hub", hub.path, hub.database())
    if data == "raw":
        raise InputError("a hub has no raw readings. Export minute, or run `aqdaq export raw` at the station.")
    period = partial(time_range, start, end)
    with read_hub_database(hub.database()) as connection:
        names = chosen_stations(connection, stations or ())
        if len(names) == 1:
            reader = StationReader(connection, names[0])
            first, last = period(reader.utc_offset)
            selection = ExportSelection(reader, data, channels or (), first, last, unit, stored_export_codes(reader))
            export_station(selection, file_format, output, with_uncertainty=with_uncertainty)
            return
        if unit or with_uncertainty:
            raise InputError("--unit and --uncertainty are for one station's table. Name one with --station.")
        with output_stream(output) as stream:
            now = Clock().now()
            contents = write_network_export(connection, names, data, channels or (), period, file_format, now, stream)
            _note_lines(contents.text())
            if not contents.included:
                raise AqdaqError("every station is left out, so nothing is written.")


@app.command()
def compliance(
    limits: LimitsOption,
    config: HubOption = None,
    year: YearOption = None,
    stations: StationsOption = None,
    channels: ChannelsOption = None,
    rule: RuleOption = None,
    guard: GuardOption = None,
    probability: ProbabilityOption = None,
    ozone_season: OzoneSeasonOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare each station's year with limit values."""
    from aqdaq.hub.network.compliance import station_compliance
    from aqdaq.hub.network.each_station import LeftOut, chosen_stations, each_station
    from aqdaq.metrology.conformity import Requirement
    from aqdaq.reports.compliance.limit_values import load_limits
    from aqdaq.reports.text.compliance import compliance_text, not_assessed_text
    from aqdaq.store.hub.database import read_hub_database

    limit_set = load_limits(limits)
    if ozone_season:
        limit_set = limit_set.with_ozone_season(ozone_season)
    requirement = Requirement(None, 1, rule or limit_set.rule, guard, probability)
    now = Clock().now()
    year = year or Month.of(now, 0).year - 1
    work = partial(station_compliance, year=year, limits=limit_set, now=now, rule=requirement, channels=channels or ())
    results = []
    with read_hub_database(load_hub(config).database()) as connection:
        for outcome in each_station(connection, chosen_stations(connection, stations or ()), work):
            if isinstance(outcome, LeftOut):
                note(f"Left out {outcome.station}: {outcome.reason}")
            elif as_json:
                results += [{"station": outcome.station, **result} for result in outcome.result]
                if uncovered := outcome.result[0]["not_assessed"]:
                    note(f"{outcome.station}: {not_assessed_text(uncovered)}")
            else:
                against = f"against {limit_set.name or limits}, by the rule {requirement.rule}"
                print(compliance_text(outcome.result, f"Station {outcome.station}, {year}, {against}"), end="\n\n")
    if as_json:
        print_json(results)


@app.command()
def planning(config: HubOption = None, as_json: JsonOption = False) -> None:
    """Rank analyzers by when their drift reaches its limit, and cylinders by expiry."""
    from aqdaq.hub.network.planning import read_planning
    from aqdaq.store.hub.database import read_hub_database

    with read_hub_database(load_hub(config).database()) as connection:
        found = read_planning(connection, Clock().now())
    if as_json:
        print_json(asdict(found))
        return
    analyzer_rows = []
    for analyzer in found.analyzers:
        day = f"by {analyzer.day}" if analyzer.reached else analyzer.day
        who = [analyzer.station, analyzer.channel, analyzer.serial]
        analyzer_rows.append([*who, analyzer.cause, day, analyzer.days_left, analyzer.month])
    if analyzer_rows:
        print_table(["station", "channel", "serial", "drift of", "at its limit", "days left", "report"], analyzer_rows)
    else:
        print("No analyzer's last report forecasts that it reaches a limit.")
    print()
    cylinder_rows = [
        [
            cylinder.station,
            cylinder.cylinder,
            ", ".join(cylinder.channels) or None,
            cylinder.expires,
            cylinder.days_left,
        ]
        for cylinder in found.cylinders
    ]
    if cylinder_rows:
        print_table(["station", "cylinder", "in use on", "expires", "days left"], cylinder_rows)
    else:
        print("No cylinder has an expiry date.")
