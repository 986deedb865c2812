"""`clock accept`: ending the doubt about the station's clock."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.output import print_outcome
from aqdaq.cli.station_access import stopped_daemons_state, user_name, write
from aqdaq.cli.station_options import ConfigOption
from aqdaq.clock import Clock
from aqdaq.config import load_station

if TYPE_CHECKING:
    from aqdaq.config.station import Station
    from aqdaq.processing.edits.base import Outcome
    from aqdaq.store.open import Store

app = typer.Typer()
clock = typer.Typer(rich_markup_mode=None, no_args_is_help=True, help="Say that the station's clock is right.")
app.add_typer(clock, name="clock")


@clock.command()
def accept(
    config: ConfigOption = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="How you know, for the logbook.")] = "the clock is right",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show what would change, and change nothing.")] = False,
) -> None:
    """Say that the clock is right now. Check it with `date` first.

    New readings are then valid, and whatever was measured at a later time than the present is invalid.
    """
    from pydantic import TypeAdapter

    from aqdaq.cli.client import call
    from aqdaq.processing.edits.base import Outcome, check_reason

    station = load_station(config)
    reason = check_reason(reason)

    def through_daemon() -> Outcome:
        route = "clock/accept?dry_run=true" if dry_run else "clock/accept"
        answer = call(station.state, "POST", route, {"reason": reason}, timeout=None)
        return TypeAdapter(Outcome).validate_python(answer)

    def directly(store: "Store") -> Outcome:
        return _accept_without_daemon(station, store, reason, dry_run=dry_run)

    outcome = write(station, through_daemon, directly)
    if dry_run or outcome.revision:
        print_outcome(outcome, dry_run=dry_run)
    else:
        print(*outcome.notes, sep="\n")


def _accept_without_daemon(station: "Station", store: "Store", reason: str, *, dry_run: bool) -> "Outcome":
    from aqdaq.acquisition.polling.clock_history import ClockHistory
    from aqdaq.processing.edits.base import apply_edit
    from aqdaq.processing.edits.clock_ranges import AcceptClock
    from aqdaq.reports.publish import set_aside_early_reports

    with stopped_daemons_state(station) as state_file:
        history = ClockHistory(state_file)
        now = Clock().now()
        who = user_name()
        # The clock may have been set since the daemon refused it, so those readings stay invalid.
        ranges = history.end_refusal(now)
        ranges += history.ranges_if_right(now, f"the clock was accepted: {reason}", who)
        outcome = apply_edit(AcceptClock(ranges=ranges, reason=reason), store, station, now, who, keep=not dry_run)
        if dry_run:
            return outcome
        text = history.accept(now)
        state_file.save()
        set_aside_early_reports(station, now)
    return replace(outcome, notes=[text])
