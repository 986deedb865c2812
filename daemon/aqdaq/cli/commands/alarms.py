"""`alarms`: list them, acknowledge them, and try the notifications."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aqdaq.cli.output import note, print_json, print_table, printable, short_time
from aqdaq.cli.station_access import reading, user_name
from aqdaq.cli.station_options import ConfigOption, FromOption, JsonOption, ToOption, time_range
from aqdaq.config import load_station, state_dir_in_force
from aqdaq.errors import InputError, suggest

app = typer.Typer()
alarms = typer.Typer(rich_markup_mode=None)
app.add_typer(alarms, name="alarms")


@alarms.callback(invoke_without_command=True)
def show_active(context: typer.Context, config: ConfigOption = None, as_json: JsonOption = False) -> None:
    """Show the active alarms, acknowledge them, or test notifications.

    The exit status is 1 if an alarm is active, or if the daemon is not running.
    """
    from aqdaq.cli.client import DaemonDownError, call

    # So that -c also works before a subcommand.
    context.obj = config
    if context.invoked_subcommand:
        return
    is_running = True
    try:
        active = call(state_dir_in_force(config), "GET", "alarms")
    except DaemonDownError as error:
        is_running = False
        active = _saved_alarms(config)
        note(f"aqdaq: {error} Nothing is being watched; these are the alarms from when it stopped.")
    _print_alarms(active, ["kind", "subject", "since", "acknowledged_by", "text"], as_json=as_json)
    if active and not as_json:
        _print_advice(active)
    raise typer.Exit(0 if is_running and not active else 1)


@alarms.command()
def history(
    context: typer.Context,
    config: ConfigOption = None,
    start: FromOption = None,
    end: ToOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show past and present alarms between two times."""
    from aqdaq.alarms.comments import stored_comments
    from aqdaq.alarms.state import describe_alarm

    station = load_station(config or context.obj)
    first, last = time_range(start, end, station.utc_offset)
    with reading(station) as reader:
        stored = reader.alarms(first, last)
        comments = stored_comments(reader, stored)
    found = [describe_alarm(alarm, station.utc_offset, comments.get(alarm)) for alarm in stored]
    fields = ["kind", "subject", "since", "cleared", "acknowledged_by", "text"]
    if comments:
        fields.append("comment")
    _print_alarms(found, fields, as_json=as_json)


@alarms.command()
def acknowledge(
    context: typer.Context,
    kind: Annotated[str, typer.Argument(metavar="KIND", help="The kind, as `aqdaq alarms` shows it, or `all`.")],
    subject: Annotated[
        str | None, typer.Argument(metavar="[SUBJECT]", help="The instrument or channel. Default: all of that kind.")
    ] = None,
    comment: Annotated[str, typer.Option(metavar="TEXT", help="What you are doing about it, for the logbook.")] = "",
    config: ConfigOption = None,
) -> None:
    """Acknowledge an alarm, to stop its reminders.

    It stays active until its cause has gone.
    """
    from aqdaq.cli.client import call

    state = state_dir_in_force(config or context.obj)
    active = call(state, "GET", "alarms")
    chosen = [alarm for alarm in active if kind in (alarm["kind"], "all") and subject in (alarm["subject"], None)]
    wants_all = kind == "all" and subject is None
    if not chosen and not wants_all:
        name = f"{kind} {subject or ''}".strip()
        active_names = [f"{alarm['kind']} {alarm['subject']}" for alarm in active]
        advice = suggest(name, active_names) if active else "No alarm is active."
        raise InputError(f"there is no active alarm {name!r}. {advice}")
    acknowledged = []
    for alarm in chosen:
        request = {"kind": alarm["kind"], "subject": alarm["subject"], "comment": comment}
        acknowledged.append(call(state, "POST", "alarms/acknowledge", request))
    _print_alarms(acknowledged, ["kind", "subject", "acknowledged", "acknowledged_by"], as_json=False)


@alarms.command("test")
def try_notifications(context: typer.Context, config: ConfigOption = None) -> None:
    """Send a test message to each recipient.

    The daemon sends it, if it is running. The exit status is 1 if any message could not be sent.
    """
    from aqdaq.cli.client import DaemonDownError, call

    config = config or context.obj
    try:
        results = call(state_dir_in_force(config), "POST", "alarms/test", timeout=None)
    except DaemonDownError:
        import asyncio

        from aqdaq.alarms.manager import send_test
        from aqdaq.child_process import in_child

        note("No daemon is running, so this is sent with your own environment and permissions.")
        results = asyncio.run(send_test(load_station(config), user_name(), in_child))
    rows = [[f"notify[{result['recipient']}]", result["error"] or "sent"] for result in results]
    print_table(["recipient", "result"], rows)
    raise typer.Exit(1 if any(result["error"] for result in results) else 0)


def _saved_alarms(config: Path | None) -> list[dict[str, Any]]:
    from aqdaq.alarms.manager import describe_alarms, saved_alarms
    from aqdaq.store.state_file import StateFile

    station = load_station(config)
    state_file = StateFile(station.state.state_file)
    return describe_alarms(saved_alarms(state_file), station, state_file)


def _print_advice(active: list[dict[str, Any]]) -> None:
    """Say what to do about each kind of alarm, and what people have said of each alarm."""
    print()
    advice_by_kind = {alarm["kind"]: alarm.get("advice") for alarm in active}
    for kind, advice in advice_by_kind.items():
        if advice:
            print(f"What to do about {kind}: {advice}")
    for alarm in active:
        if alarm.get("comment"):
            print(printable(f"Comment on {alarm['kind']} {alarm['subject']}: {alarm['comment']}"))


def _print_alarms(found: list[dict[str, Any]], fields: list[str], *, as_json: bool) -> None:
    if as_json:
        print_json(found)
    elif found:
        header = [field.replace("_", " ") for field in fields]
        rows = [[_cell(alarm, field) for field in fields] for alarm in found]
        print_table(header, rows, text_columns=len({"text", "comment"}.intersection(fields)))
    else:
        print("No alarms.")


def _cell(alarm: dict[str, Any], field: str) -> str:
    if field in ("since", "cleared", "acknowledged"):
        return short_time(alarm[field])
    return "-" if alarm[field] is None else str(alarm[field])
