"""`status`: the station at a glance."""

from typing import Any

import typer

from aqdaq.cli.output import note, print_json, print_table, short_time
from aqdaq.cli.station_options import ConfigOption, JsonOption
from aqdaq.clock import Clock
from aqdaq.config import load_station, state_dir_in_force
from aqdaq.errors import AqdaqError
from aqdaq.formatting import counted
from aqdaq.sanitize import one_line

app = typer.Typer()


@app.command()
def status(config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Show the instruments, latest readings, alarms and next checks.

    The exit status is 1 if the daemon is not running.
    """
    from aqdaq.cli.client import DaemonDownError, call

    try:
        state = call(state_dir_in_force(config), "GET", "status")
    except DaemonDownError as error:
        state = _stored_status(config)
        note(f"aqdaq: {error}")
    if as_json:
        print_json(state)
    else:
        _print_status(state)
    raise typer.Exit(0 if state["running"] else 1)


def _stored_status(config: ConfigOption) -> dict[str, Any]:
    from aqdaq.acquisition.status import stored_status
    from aqdaq.store.snapshot import read_station_data

    station = load_station(config)
    try:
        with read_station_data(station) as reader:
            return stored_status(station, reader, Clock().now())
    except AqdaqError as error:
        return stored_status(station, None, Clock().now()) | {"database_error": str(error)}


def _print_status(state: dict[str, Any]) -> None:
    running = "is running" if state["running"] else "is not running"
    print(f"{state['station']} {running}, {short_time(state['time'])}")
    if state["instruments"]:
        print()
        rows = [_instrument_row(name, instrument) for name, instrument in state["instruments"].items()]
        print_table(["instrument", "driver", "online", "mode", "next check", "remarks"], rows, text_columns=1)
    if state["channels"]:
        print()
        rows = [_channel_row(name, reading) for name, reading in state["channels"].items()]
        print_table(["channel", "reading", "unit", "time", "flags"], rows)
    print()
    if state.get("console_error"):
        print(one_line(f"Console: {state['console_error']}"))
    if state.get("database_error"):
        print(one_line(f"Database: {state['database_error']}"))
    if state["alarms"]:
        rows = [_alarm_row(alarm) for alarm in state["alarms"]]
        print_table(["alarm", "subject", "since", "what"], rows, text_columns=1)
    elif state["running"]:
        print("No alarms.")


def _instrument_row(name: str, instrument: dict[str, Any]) -> list[object]:
    next_check = short_time(instrument["next_check"])
    return [name, instrument["driver"], instrument["online"], instrument["mode"], next_check, _remarks(instrument)]


def _channel_row(name: str, reading: dict[str, Any]) -> list[object]:
    return [name, reading["value"], reading["unit"], short_time(reading["time"]), " ".join(reading["flags"])]


def _alarm_row(alarm: dict[str, Any]) -> list[object]:
    return [alarm["kind"], alarm["subject"], short_time(alarm["since"]), alarm["text"]]


def _describe_check(check: dict[str, Any]) -> str:
    words = []
    if check["kind"] == "zero-only":
        words.append("zero-only")
    if check.get("role") == "monitor":
        words.append("monitor")
    return " ".join([*words, f"check by {check['who']} until {short_time(check['ends'])}"])


def _remarks(instrument: dict[str, Any]) -> str:
    remarks = [instrument.get("error"), *instrument.get("faults", ()), *instrument.get("warnings", ())]
    if check := instrument["check"]:
        remarks.append(check["stuck"] or check["prompt"] or _describe_check(check))
    if visit := instrument.get("visit"):
        remarks.append(f"unfinished {visit['kind']} by {visit['who']}")
    if skipped := instrument.get("skipped"):
        remarks.append(f"{counted(skipped, 'poll')} skipped")
    return "; ".join(remark for remark in remarks if remark)
