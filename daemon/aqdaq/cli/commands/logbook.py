"""`note` and `logbook`: writing in the station's logbook, and searching it."""

from typing import Annotated

import typer

from aqdaq.cli import output
from aqdaq.cli.station_access import reading, submit
from aqdaq.cli.station_options import ConfigOption, FromOption, JsonOption, ToOption, time_option, time_range
from aqdaq.config import load_station
from aqdaq.errors import InputError
from aqdaq.timebase import format_time

app = typer.Typer()

MAX_ENTRIES = 100_000


@app.command()
def note(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="What you did or saw, in quotes.")],
    instrument: Annotated[str | None, typer.Option(help="The instrument that it is about, if any.")] = None,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="When it happened. Default: now.")] = None,
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why you did it. It is added to the note.")] = "",
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the note, and store nothing.")] = False,
    config: ConfigOption = None,
) -> None:
    """Write a note in the logbook.

    It changes no data. `aqdaq undo` marks it as undone, and nothing deletes it.
    """
    from aqdaq.processing.edits.note import AddNote, check_note

    station = load_station(config)
    text = check_note(text)
    if reason.strip():
        text = check_note(f"{text} (reason: {reason.strip()})")
    edit = AddNote(text=text, instrument=instrument, time=time_option("--at", at, station.utc_offset))
    output.print_outcome(submit(station, edit, dry_run=dry_run), dry_run=dry_run)


@app.command()
def logbook(
    words: Annotated[
        list[str] | None, typer.Argument(metavar="[WORD]...", help="Show only the entries that have all these words.")
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
    kind: Annotated[str | None, typer.Option(help="Only this kind, such as note, visit, check or settings.")] = None,
    subject: Annotated[str | None, typer.Option(help="Only about this instrument, channel or cylinder.")] = None,
    by_people: Annotated[bool, typer.Option("--people", help="Only what people did.")] = False,
    last: Annotated[int, typer.Option(min=1, max=MAX_ENTRIES, metavar="N", help="How many entries at most.")] = 50,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """Show or search the logbook.

    It prints the newest entries that match, in the order in which they happened.
    """
    from aqdaq.store.db.logbook_search import MAX_SEARCH_LENGTH, LogbookSearch, search_logbook

    search = LogbookSearch(" ".join(words or ()), kind, subject, by_people)
    if len(search.words) > MAX_SEARCH_LENGTH:
        raise InputError(f"the search has {len(search.words)} characters. Give at most {MAX_SEARCH_LENGTH}.")
    station = load_station(config)
    start_ms, end_ms = time_range(start, end, station.utc_offset)
    with reading(station) as reader:
        found = search_logbook(reader, search, start_ms, end_ms, last + 1)
    entries = [
        {
            "time": format_time(event.time, station.utc_offset),
            "kind": event.kind,
            "subject": event.subject,
            "text": event.text,
            "who": event.who,
        }
        for event in reversed(found[:last])
    ]
    if len(found) > last:
        output.note(f"These are the newest {last} entries. Give --last or --to for earlier ones.")
    if as_json:
        output.print_json(entries)
    elif entries:
        rows = [
            [output.short_time(entry["time"]), entry["who"], entry["kind"], f"{entry['subject']}: {entry['text']}"]
            for entry in entries
        ]
        output.print_table(["time", "who", "kind", "entry"], rows, text_columns=1)
    else:
        print("No entries were found.")
