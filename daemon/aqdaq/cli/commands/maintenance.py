"""`maintenance`: marking the time during which someone works on an instrument."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated
from urllib.parse import quote

import typer

from aqdaq.cli.output import note
from aqdaq.cli.station_access import stopped_daemons_state, user_name, write
from aqdaq.cli.station_options import ConfigOption, InstrumentArgument
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.errors import AqdaqError, UnknownNameError

if TYPE_CHECKING:
    from aqdaq.store.open import Store

app = typer.Typer()


class OnOff(StrEnum):
    """The argument that starts or ends maintenance."""

    ON = "on"
    OFF = "off"


@app.command()
def maintenance(
    instrument: InstrumentArgument,
    switch: Annotated[OnOff, typer.Argument(metavar="on|off", help="`on` before you start work, `off` afterwards.")],
    config: ConfigOption = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="What you are doing, for the logbook.")] = "",
) -> None:
    """Start or end maintenance on an instrument.

    Its readings are still stored, but are flagged and excluded from averages.
    """
    from aqdaq.acquisition.polling.mode_log import ModeLog, set_maintenance
    from aqdaq.cli.client import call
    from aqdaq.processing.edits.base import check_reason

    station = load_station(config)
    is_on = switch == OnOff.ON
    if reason:
        reason = check_reason(reason)
    if instrument not in station.instruments:
        raise UnknownNameError("instrument", instrument, station.instruments)

    def through_daemon() -> None:
        call(station.state, "PUT", f"instruments/{quote(instrument)}/maintenance", {"on": is_on, "reason": reason})

    def directly(store: "Store") -> None:
        with stopped_daemons_state(station) as state_file:
            if log_entry := set_maintenance(ModeLog(state_file), instrument, is_on, reason, Clock().now()):
                state_file.save()
                try:
                    with store.transaction(Clock().now(), log_entry, user_name()) as tx:
                        tx.log("maintenance", instrument, log_entry)
                except AqdaqError as error:
                    note(f"The switch is made, but the logbook has no line for it: {error}")

    write(station, through_daemon, directly)
    if is_on:
        print(f"{instrument} is in maintenance: its readings are excluded from averages.")
    else:
        print(f"{instrument} is out of maintenance.")
