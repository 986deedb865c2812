"""`report` and `compliance`: results from a station's stored hours."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.decision_options import GuardOption, ProbabilityOption, RuleOption
from aqdaq.cli.output import note, print_json
from aqdaq.cli.report_options import (
    FORMATS,
    ChannelsOption,
    LimitsOption,
    MonthOption,
    OutputOption,
    OzoneSeasonOption,
    UnitOption,
    YearOption,
    chosen_format,
    chosen_months,
    deliver,
    refuse_own_files,
)
from aqdaq.cli.station_access import reading
from aqdaq.cli.station_options import ConfigOption, JsonOption
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.timebase import Month

if TYPE_CHECKING:
    from aqdaq.config.station import Station
    from aqdaq.store.db.reader import StationReader

app = typer.Typer()


@app.command()
def report(
    config: ConfigOption = None,
    month: MonthOption = None,
    channels: ChannelsOption = None,
    unit: UnitOption = None,
    report_format: Annotated[
        str | None,
        typer.Option(
            "--format", metavar="FORMAT", help=f"{', '.join(FORMATS)}. Default: by the suffix of -o, or text."
        ),
    ] = None,
    output: OutputOption = None,
    revision: Annotated[
        int | None, typer.Option("--revision", metavar="N", min=1, help="A stored revision of the report, as it was.")
    ] = None,
) -> None:
    """Write the monthly report: means, uncertainty and drift."""
    from aqdaq.reports.calculation.monthly import stamped_reports
    from aqdaq.reports.earlier_revisions import stored_revision
    from aqdaq.reports.formats import render

    station = load_station(config)
    now = Clock().now()
    report_format = chosen_format(report_format, output)
    refuse_own_files(output, "station", station.path, station.database())
    months = chosen_months(month) or [Month.of(now, station.utc_offset).plus(-1)]
    with reading(station) as reader:
        if revision is None:
            reports = stamped_reports(reader, months, now, channels, unit)
            used = [
                (result["channel"], Month.parse(result["month"]).end(station.utc_offset) - 1)
                for result in reports
                if result["n"] and result["review"]["level"] == "unreviewed"
            ]
            _note_older_settings(reader, station, used)
        else:
            reports = stored_revision(reader, months, revision, channels, unit)
        written = render(reader, reports, report_format)
    deliver(written, output)


@app.command()
def compliance(
    limits: LimitsOption,
    config: ConfigOption = None,
    year: YearOption = None,
    channels: ChannelsOption = None,
    rule: RuleOption = None,
    guard: GuardOption = None,
    probability: ProbabilityOption = None,
    ozone_season: OzoneSeasonOption = None,
    print_limits: Annotated[
        bool, typer.Option("--print-limits", help="Only print the limit values, as a TOML file to edit.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Compare a year's means and exceedances with limit values."""
    from aqdaq.config.paths import read_text
    from aqdaq.metrology.conformity import Requirement
    from aqdaq.reports.compliance.limit_values import limit_file, load_limits
    from aqdaq.reports.compliance.yearly import compliance as judge_year
    from aqdaq.reports.compliance.yearly import not_assessed
    from aqdaq.reports.text.compliance import compliance_text, not_assessed_text

    limit_set = load_limits(limits)
    if print_limits:
        print(read_text(limit_file(limits)), end="")
        return
    if ozone_season:
        limit_set = limit_set.with_ozone_season(ozone_season)
    requirement = Requirement(None, 1, rule or limit_set.rule, guard, probability)
    station = load_station(config)
    now = Clock().now()
    year = year or Month.of(now, station.utc_offset).year - 1
    with reading(station) as reader:
        results = judge_year(reader, year, limit_set, now, requirement, channels)
        uncovered = not_assessed(reader, year, limit_set, channels)
        last_instant = Month(year, 12).end(station.utc_offset) - 1
        used = [(result["channel"], last_instant) for result in results if result["n"]]
        _note_older_settings(reader, station, used)
    if not results:
        gases = ", ".join(dict.fromkeys(limit.gas for limit in limit_set.limit))
        note(f"No channel has a `gas` that this set limits: {gases}.")
    if uncovered and (as_json or not results):
        note(not_assessed_text(uncovered))
    if as_json:
        print_json(results)
    elif results:
        title = f"Station {station.id}, {year}, against {limit_set.name or limits}, by the rule {requirement.rule}"
        print(compliance_text(results, title))


def _note_older_settings(reader: "StationReader", station: "Station", used: Iterable[tuple[str, int]]) -> None:
    """Say so if today's settings differ from those that were used, given as (channel, time) pairs."""
    from aqdaq.config.changes import is_upgrade_alone

    changed: dict[str, None] = {}  # ordered sets
    upgraded: dict[str, None] = {}
    for channel, time in used:
        old = reader.settings(channel, time)
        current = station.settings.get(channel, old)
        if is_upgrade_alone(old, current):
            upgraded[channel] = None
        elif current != old:
            changed[channel] = None
    if changed:
        note(
            f"The station file now has other settings for {', '.join(changed)} than these results were made with."
            " To apply them to the past, run `aqdaq recompute`."
        )
    if upgraded:
        note(
            f"These hours of {', '.join(upgraded)} still follow the rules of release 0.1.0."
            " `aqdaq recompute --dry-run` shows what today's rules would change."
        )
