"""`revisions` and `undo`: listing the changes to stored data, and taking one back."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from aqdaq.cli.output import note, print_json, print_table, short_time
from aqdaq.cli.station_access import make_change, reading
from aqdaq.cli.station_options import ConfigOption, DryRunOption, JsonOption, ReasonOption, YesOption, build
from aqdaq.config import load_station

if TYPE_CHECKING:
    from aqdaq.processing.edits.undo import ChangeEntry

app = typer.Typer()

DEFAULT_ROWS = 50


@app.command()
def revisions(
    limit: Annotated[
        int | None, typer.Option(min=1, help=f"List at most this many. Default: {DEFAULT_ROWS}, and all as JSON.")
    ] = None,
    with_routine: Annotated[
        bool, typer.Option("--all", help="Also list the daemon's routine work, such as correcting by a new check.")
    ] = False,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """List the changes to stored data, newest first.

    Each has the revision number that `aqdaq undo` takes.
    """
    from aqdaq.processing.edits.undo import describe_change, is_routine

    if limit is None and not as_json:
        limit = DEFAULT_ROWS
    with reading(load_station(config)) as reader:
        changes = [change for change in reversed(reader.changes()) if with_routine or not is_routine(change)]
        entries = [describe_change(reader, change) for change in changes[:limit]]
    if as_json:
        print_json([asdict(entry) for entry in entries])
    elif entries:
        rows = [[entry.revision, short_time(entry.time), entry.who, _state(entry), entry.why] for entry in entries]
        print_table(["revision", "time", "who", "undo", "change"], rows, text_columns=1)
        if len(changes) > len(entries):
            note(f"These are the newest {len(entries)} of {len(changes)}. --limit lists more.")
    else:
        print("Nothing has been changed.")


def _state(entry: "ChangeEntry") -> str:
    states = []
    if entry.undoes is not None:
        states.append(f"undoes {entry.undoes}")
    if entry.undone_by is not None:
        states.append(f"undone by {entry.undone_by}")
    return ", ".join(states)


@app.command()
def undo(
    revision: Annotated[int, typer.Argument(metavar="REVISION", help="The change's number, from `aqdaq revisions`.")],
    reason: ReasonOption,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Take back exactly one change.

    All other changes stay in force. The undo is a new revision, and can itself be undone.
    """
    from aqdaq.processing.edits import UndoRevision

    edit = build(UndoRevision, revision=revision, reason=reason)
    make_change(load_station(config), edit, dry_run=dry_run, yes=yes)
