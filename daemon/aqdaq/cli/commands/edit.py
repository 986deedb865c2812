"""`annotate`, `amend-check` and `recompute`: audited changes to what is stored."""

from enum import StrEnum
from typing import Annotated

import typer

from aqdaq.cli.station_access import make_change
from aqdaq.cli.station_options import (
    CheckRole,
    ConfigOption,
    DryRunOption,
    FromOption,
    ReasonOption,
    ToOption,
    YesOption,
    build,
    time_option,
    time_range,
)
from aqdaq.config import load_station
from aqdaq.errors import InputError

app = typer.Typer()


class AnnotationChoice(StrEnum):
    """The choices of `annotate --as`."""

    INVALID = "invalid"
    VALID = "valid"
    NOTE = "note"
    ADJUSTED = "adjusted"


@app.command()
def annotate(
    kind: Annotated[
        AnnotationChoice,
        typer.Option("--as", help="How to mark the period. For `adjusted`, --from is when you recalibrated."),
    ],
    reason: ReasonOption,
    channel: Annotated[str | None, typer.Argument(help="The channel to mark, by its name in the station file.")] = None,
    instrument: Annotated[str | None, typer.Option(help="Mark every channel of this instrument instead.")] = None,
    all_channels: Annotated[bool, typer.Option("--all", help="Mark every channel of the station instead.")] = False,
    start: FromOption = None,
    end: ToOption = None,
    code: Annotated[str | None, typer.Option(help="With `--as invalid`: the AQS null code, such as AN.")] = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Mark data invalid or valid, add a note, or record a recalibration.

    A recalibration (`--as adjusted`) applies to every channel of the analyzer.
    """
    from aqdaq.processing.edits import Annotate

    station = load_station(config)
    edit = build(
        Annotate,
        channel=channel,
        instrument=instrument,
        all_channels=all_channels,
        start=time_option("--from", start, station.utc_offset),
        end=time_option("--to", end, station.utc_offset),
        kind=kind.value,
        code=code,
        reason=reason,
    )
    make_change(station, edit, dry_run=dry_run, yes=yes)


@app.command("amend-check")
def amend_check(
    instrument: Annotated[str, typer.Argument(help="The instrument; or the channel, where checks were imported.")],
    reason: ReasonOption,
    time: Annotated[
        str | None, typer.Option(help="One check's time, as `export checks` gives it, or to the minute.")
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
    failed: Annotated[bool, typer.Option("--failed", help="Amend only the checks that failed.")] = False,
    role: Annotated[CheckRole | None, typer.Option(help="Amend only the checks that have this role.")] = None,
    void: Annotated[bool, typer.Option("--void", help="The check itself went wrong: ignore it.")] = False,
    accept: Annotated[
        bool, typer.Option("--accept", help="Use it to correct the data, even though it failed.")
    ] = False,
    span_reference: Annotated[float | None, typer.Option(help="The true concentration of the span gas.")] = None,
    zero_reference: Annotated[float | None, typer.Option(help="The true concentration of the zero gas.")] = None,
    channel: Annotated[list[str] | None, typer.Option(help="Amend only this channel. May be repeated.")] = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Void a check, accept a failed one, or correct its gas values.

    Choose one check with --time, or all those of a period with --from and --to.
    """
    from aqdaq.processing.edits import AmendCheck

    if void and accept:
        raise InputError("--void and --accept contradict each other. Give one of them.")
    decision = None
    if void:
        decision = "void"
    if accept:
        decision = "accept"
    station = load_station(config)
    edit = build(
        AmendCheck,
        subject=instrument,
        time=time_option("--time", time, station.utc_offset),
        start=time_option("--from", start, station.utc_offset),
        end=time_option("--to", end, station.utc_offset),
        failed_only=failed,
        role=role,
        decision=decision,
        span_reference=span_reference,
        zero_reference=zero_reference,
        channels=channel or [],
        reason=reason,
    )
    make_change(station, edit, dry_run=dry_run, yes=yes)


@app.command()
def recompute(
    start: FromOption = None,
    end: ToOption = None,
    reason: ReasonOption = "today's settings applied",
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Apply today's settings to past data, and show what changed.

    The result is stored as a new revision. The earlier values are kept.
    """
    from aqdaq.processing.edits import Recompute

    station = load_station(config)
    first, last = time_range(start, end, station.utc_offset)
    edit = build(Recompute, start=first, end=last, reason=reason)
    make_change(station, edit, dry_run=dry_run, yes=yes)
