"""`annotate`, `amend-check` and `recompute`: audited changes to what is stored."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.options import ConfigOption, FromOption, ReasonOption, ToOption, build, submit, time_option, time_range
from aqdaq.cli.output import print_table
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.text import one_line

if TYPE_CHECKING:
    from aqdaq.processing.edit import Outcome

app = typer.Typer()


class Mark(StrEnum):
    INVALID = "invalid"
    VALID = "valid"
    NOTE = "note"
    ADJUSTED = "adjusted"


@app.command()
def annotate(
    channel: Annotated[str, typer.Argument(help="Its name in the station file.")],
    kind: Annotated[Mark, typer.Option("--as", help="What the time is. An adjustment is at --from.")],
    reason: ReasonOption,
    start: FromOption = None,
    end: ToOption = None,
    config: ConfigOption = None,
) -> None:
    """Mark a channel's data as invalid or valid, add a note, or record that the analyzer was adjusted."""
    from aqdaq.processing.edits import Annotate

    station = load_station(config)
    first, last = time_option("--from", start, station.utc_offset), time_option("--to", end, station.utc_offset)
    _print(submit(station, build(Annotate, channel=channel, start=first, end=last, kind=kind.value, reason=reason)))


@app.command("amend-check")
def amend_check(
    instrument: Annotated[str, typer.Argument(help="The instrument; or the channel, where checks were imported.")],
    time: Annotated[str, typer.Option(help="The check's time, as `export checks` gives it, or to the minute.")],
    reason: ReasonOption,
    void: Annotated[bool, typer.Option("--void", help="Do not use the check, and lift any suspicion.")] = False,
    accept: Annotated[bool, typer.Option("--accept", help="Use the check although it failed.")] = False,
    span_reference: Annotated[float | None, typer.Option(help="What the span gas really was.")] = None,
    zero_reference: Annotated[float | None, typer.Option(help="What the zero gas really was.")] = None,
    channel: Annotated[list[str] | None, typer.Option(help="Amend only this channel. May be repeated.")] = None,
    config: ConfigOption = None,
) -> None:
    """Void a check, accept a failed one, or correct its references."""
    from aqdaq.processing.edits import AmendCheck

    if void and accept:
        raise InputError("--void and --accept contradict each other. Give one of them.")
    station = load_station(config)
    edit = build(
        AmendCheck,
        subject=instrument,
        time=time_option("--time", time, station.utc_offset),
        decision="void" if void else "accept" if accept else None,
        span_reference=span_reference,
        zero_reference=zero_reference,
        channels=channel or [],
        reason=reason,
    )
    _print(submit(station, edit))


@app.command()
def recompute(
    start: FromOption = None,
    end: ToOption = None,
    reason: ReasonOption = "today's settings applied",
    config: ConfigOption = None,
) -> None:
    """Apply today's settings to the past, as a new revision, and say what changed."""
    from aqdaq.processing.edits import Recompute

    station = load_station(config)
    first, last = time_range(start, end, station.utc_offset)
    _print(submit(station, build(Recompute, start=first, end=last, reason=reason)))


def _print(outcome: "Outcome") -> None:
    for line in outcome.notes:
        print(one_line(line))
    print(f"Stored as revision {outcome.revision}.{'' if outcome.hours else ' No hour changed.'}")
    if outcome.hours:
        rows = ([name, each["count"], each["start"], each["end"]] for name, each in outcome.hours.items())
        print_table(["channel", "hours changed", "from", "to"], rows)
