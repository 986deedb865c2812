"""`aqdaq import`, `import-checks`, `imports` and `withdraw-import`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from aqdaq.cli.import_output import (
    ImportProgress,
    print_checks,
    print_not_new,
    print_stored,
    print_summary,
)
from aqdaq.cli.output import DRY_RUN, note, print_json, print_table, printable
from aqdaq.cli.station_access import make_change, reading, submit_confirmed
from aqdaq.cli.station_options import ConfigOption, DryRunOption, JsonOption, ReasonOption, YesOption, build, errors_of
from aqdaq.cli.table_options import ImportOptions, with_check_options, with_reading_options
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.process_tuning import keep_freed_memory
from aqdaq.timebase import HOUR, format_time, format_to_second, parse_duration

if TYPE_CHECKING:
    from aqdaq.config.station import Station
    from aqdaq.processing.equipment.cylinders import Cylinders
    from aqdaq.store.records import FileImport

app = typer.Typer()

FileArgument = Annotated[Path, typer.Argument(metavar="FILE", help="CSV or other text, JSON, XLSX or Parquet.")]
MapOption = Annotated[
    list[str] | None,
    typer.Option(
        "--map", metavar="NAME=CHANNEL", help="Import this column or substance into this channel. May be repeated."
    ),
]
FileUnitOption = Annotated[
    list[str] | None,
    typer.Option(metavar="[CHANNEL=]UNIT", help="The unit of the file's values. Default: the channel's."),
]
ImportReasonOption = Annotated[
    str | None, typer.Option("--reason", metavar="TEXT", help="Why you import this. It goes into the audit trail.")
]
ImportDryRunOption = Annotated[
    bool, typer.Option("--dry-run", help="Show how the file is understood and what it would change. Store nothing.")
]


@app.command("import")
@with_reading_options
def import_readings(
    file: FileArgument,
    pairs: MapOption = None,
    unit: FileUnitOption = None,
    stamp: Annotated[
        Literal["start", "end"] | None,
        typer.Option(help="Whether a time is the start or end of its interval. Default: start."),
    ] = None,
    interval: Annotated[
        str | None, typer.Option(metavar="DURATION", help="The averaging time. Default: the time between rows.")
    ] = None,
    corrected: Annotated[
        bool, typer.Option("--corrected", help="The values are already corrected: do not correct them by checks.")
    ] = False,
    reason: ImportReasonOption = None,
    dry_run: ImportDryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
    *,
    options: ImportOptions,
) -> None:
    """Import readings from another logger's file or a regulator's download.

    If anything in the file is refused, nothing is stored.
    """
    from aqdaq.exchange.importing.plausible_means import require_plausible_means
    from aqdaq.exchange.importing.readings import ReadingsFile
    from aqdaq.processing.edits.imports import ImportReadings
    from aqdaq.processing.edits.staging import StagingFile
    from aqdaq.store.locks import prepare_state_dir

    keep_freed_memory()
    station = load_station(config)
    options = replace(
        options,
        map=_pairs("--map", pairs),
        unit=_pairs("--unit", unit, bare=True),
        stamp=stamp,
        interval=_interval_ms(interval),
        corrected=corrected,
    )
    progress = ImportProgress()
    source = ReadingsFile(file, station.settings, station.utc_offset, options, progress=progress, now=Clock().now())
    if dry_run and _has_no_database(station):
        for _ in source:
            pass
        print_summary(source.summary, station.utc_offset)
        require_plausible_means(file, source.summary, station.settings, options)
        print(DRY_RUN)
        return

    prepare_state_dir(station)
    with StagingFile(station.state.staging) as stage:
        edit = build(ImportReadings, staged=stage.name, file=_file_name(file), reason=reason)
        source.scratch = station.state.staging
        for batch in source:
            for channel, readings in batch.items():
                stage.add(channel, readings["time"], readings["value"], readings["flags"], readings["interval"])
        stage.finish()
        print_summary(source.summary, station.utc_offset)
        require_plausible_means(file, source.summary, station.settings, options)
        if progress.tenths_shown:
            note("Making their hours ...")
        outcome = submit_confirmed(station, edit, dry_run=dry_run, yes=yes)
    counts_by_channel = outcome.detail["channels"]
    print_not_new(counts_by_channel)
    stored_count = sum(counts["stored"] for counts in counts_by_channel.values())
    print_stored(outcome, stored_count, "readings", dry_run=dry_run)


def _has_no_database(station: "Station") -> bool:
    """Tell whether a dry run would have to create the database. It then has no stored data to compare with."""
    location = station.database()
    return isinstance(location, Path) and not location.exists()


@app.command("import-checks")
@with_check_options
def import_checks(
    file: FileArgument,
    pairs: MapOption = None,
    unit: FileUnitOption = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column", metavar="NAME=COLUMN", help="Read the file's COLUMN as NAME, such as span_reference=Cylinder."
        ),
    ] = None,
    reason: ImportReasonOption = None,
    dry_run: ImportDryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
    *,
    options: ImportOptions,
) -> None:
    """Import zero/span checks from a table.

    Its columns are time, channel, zero and span. An empty span makes a zero-only check.
    It may also have role (calibration or monitor), zero_reference, span_reference, reference_u, reference_dof,
    reference_id, qc, qc_reference, unit and status. What it leaves out comes from the cylinder that was connected,
    or from the channel's settings.
    """
    from aqdaq.exchange.importing.checks import read_checks
    from aqdaq.processing.edits.imports import ImportChecks

    station = load_station(config)
    options = replace(
        options,
        map=_pairs("--map", pairs),
        unit=_pairs("--unit", unit, bare=True),
        columns=_pairs("--column", columns),
    )
    rows, notes = read_checks(file, station.settings, station.utc_offset, options, Clock().now())
    cylinders = _stored_cylinders(station)
    checks = []
    for row in rows:
        with errors_of(file, f"line {row.line}"):
            checks.append(row.as_check(station.settings[row.channel], cylinders))
    print_checks(checks, station.utc_offset)
    print(printable("\n".join(notes)))
    edit = build(ImportChecks, file=_file_name(file), rows=rows, reason=reason)
    if dry_run and _has_no_database(station):
        print(DRY_RUN)
        return
    outcome = submit_confirmed(station, edit, dry_run=dry_run, yes=yes)
    if outcome.detail["already"]:
        print(f"{outcome.detail['already']:,} checks were there already.")
    print_stored(outcome, len(rows) - outcome.detail["already"], "checks", dry_run=dry_run)


def _stored_cylinders(station: "Station") -> "Cylinders | None":
    from aqdaq.processing.equipment.cylinders import read_cylinders
    from aqdaq.store.snapshot import read_station_data

    if _has_no_database(station):
        return None
    with read_station_data(station) as reader:
        return read_cylinders(reader)


@app.command()
def imports(as_json: JsonOption = False, config: ConfigOption = None) -> None:
    """List past imports, with their numbers."""
    with reading(load_station(config)) as reader:
        listed = [_describe_import(record, reader.utc_offset) for record in reader.imports()]
    if as_json:
        print_json(listed)
    elif listed:
        header = ["number", "time", "who", "kind", "count", "channels", "first", "last", "withdrawn", "file"]
        rows = []
        for fields in listed:
            cells = fields | {"channels": " ".join(fields["channels"])}
            rows.append([cells[key] for key in header])
        print_table(header, rows)
    else:
        print("Nothing has been imported.")


def _describe_import(record: "FileImport", utc_offset_ms: int) -> dict[str, Any]:
    extents = record.channels.values()
    return {
        "number": record.number,
        "who": record.who,
        "file": record.file,
        "kind": record.kind,
        "time": format_to_second(record.time, utc_offset_ms),
        "channels": list(record.channels),
        "count": sum(extent["count"] for extent in extents),
        "first": format_time(min(extent["start"] for extent in extents), utc_offset_ms),
        "last": format_time(max(extent["end"] for extent in extents) - 1, utc_offset_ms),
        "withdrawn": record.withdrawn_by is not None,
    }


@app.command("withdraw-import")
def withdraw_import(
    number: Annotated[int, typer.Argument(metavar="NUMBER", help="The import's number, from `aqdaq imports`.")],
    reason: ReasonOption,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Withdraw an import.

    The hours are recomputed without it. The audit trail keeps both the import and its withdrawal.
    """
    from aqdaq.processing.edits.imports import WithdrawImport

    edit = build(WithdrawImport, number=number, reason=reason)
    make_change(load_station(config), edit, dry_run=dry_run, yes=yes)


def _pairs(option: str, texts: list[str] | None, *, bare: bool = False) -> dict[str, str]:
    """Parse a repeated NAME=VALUE option. With `bare`, a VALUE alone is allowed, and gets the empty name."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not value or not (name or bare):
            example = {"--unit": "CHANNEL=UNIT", "--column": "NAME=COLUMN"}.get(option, "NAME=CHANNEL")
            raise InputError(f"{option} {text[:60]!r} is not a pair. Write {example}.")
        if name in pairs and pairs[name] != value:
            raise InputError(f"{option} gives both {pairs[name]!r} and {value!r} for {name or 'the file'}. Keep one.")
        pairs[name] = value
    return pairs


def _interval_ms(text: str | None) -> int | None:
    if text is None:
        return None
    with errors_of("--interval"):
        interval_ms = parse_duration(text)
    if not 0 < interval_ms <= HOUR:
        raise InputError(f"--interval {text} is out of range. Give from 1ms to 1h: hours cannot be made from more.")
    return interval_ms


def _file_name(file: Path) -> str:
    return printable(str(file)).replace("\n", " ")
