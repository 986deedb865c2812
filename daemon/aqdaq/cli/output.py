"""What commands print: results to stdout, notes to stderr."""

import json
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from aqdaq.atomic_files import output_file
from aqdaq.sanitize import one_line, printable
from aqdaq.text_layout import WIDTH, indented, table

if TYPE_CHECKING:
    from aqdaq.processing.edits.base import Outcome

__all__ = [
    "DRY_RUN",
    "note",
    "output_stream",
    "print_effect",
    "print_json",
    "print_outcome",
    "print_table",
    "printable",
    "short_time",
]

DRY_RUN = "Nothing was stored: this was a dry run."


def note(text: str) -> None:
    """Print a line to stderr, with any control characters spelt out."""
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def output_stream(output: Path | None) -> Iterator[IO[bytes]]:
    """Open what `-o` names, as `output_file` does. With none, or with "-", that is standard output.

    Once an ordinary file is written, a note gives its name and size.
    """
    if output is None or output == Path("-"):
        yield sys.stdout.buffer
        sys.stdout.flush()
    else:
        with output_file(output) as stream:
            yield stream
        if output.is_file():
            note(f"Wrote {output} ({output.stat().st_size:,} bytes).")


def short_time(time: str | None) -> str:
    """Shorten an ISO 8601 time to the date and the time of day, as in "2026-01-31 10:20:00". None gives "-"."""
    if not time:
        return "-"
    return time[:19].replace("T", " ")


def print_json(value: Any) -> None:
    """Print a value as indented JSON."""
    print(json.dumps(value, indent=2, allow_nan=False, ensure_ascii=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 0) -> None:
    """Print a table. Columns of numbers line up on the right, and None is shown as "-".

    Args:
        header: The title of each column.
        rows: The cells.
        text_columns: How many of the last columns hold sentences. On a terminal that is too narrow for the table,
            these are wrapped under their row. In a pipe or a file, a row is always one line.
    """
    body = [list(row) for row in rows]
    lines = _table_lines(header, body)
    if text_columns and sys.stdout.isatty():
        terminal_width = shutil.get_terminal_size().columns
        if max(map(len, lines)) > terminal_width:
            lines = _lines_with_texts_below(header, body, text_columns, min(terminal_width, WIDTH))
    for line in lines:
        print(line)


def _lines_with_texts_below(
    header: Sequence[str], body: list[list[object]], text_columns: int, width: int
) -> list[str]:
    header_line, *row_lines = _table_lines(header[:-text_columns], [row[:-text_columns] for row in body])
    lines = [header_line]
    for row_line, row in zip(row_lines, body, strict=True):
        lines.append(row_line)
        for text in map(_cell, row[-text_columns:]):
            if text != "-":
                lines += indented(text, width)
    return lines


def _table_lines(header: Sequence[str], body: list[list[object]]) -> list[str]:
    numeric_types = (int, float, type(None))
    left = [column for column in range(len(header)) if any(type(row[column]) not in numeric_types for row in body)]
    return table(header, ([_cell(value) for value in row] for row in body), left)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return str(value)


def print_outcome(outcome: "Outcome", *, dry_run: bool) -> None:
    """Print what a change to stored data did, or with `dry_run` would do."""
    if dry_run and outcome.notes:
        print("Without --dry-run, the result would be:")
    for line in outcome.notes:
        print(one_line(line))
    if dry_run:
        # No revision is named: every transaction takes one, as do opening the store and storing readings.
        summary = DRY_RUN
        unchanged = "No hour would change."
    else:
        summary = f"Stored as revision {outcome.revision}."
        unchanged = "No hour changed."
    print(summary if outcome.hours else f"{summary} {unchanged}")
    print_effect(outcome)


def print_effect(outcome: "Outcome") -> None:
    """Print the tables of the monthly means and the hours that a change affects."""
    if outcome.months:
        header = ["channel", "month", "unit", "mean before", "mean after", "valid hours before", "valid hours after"]
        means = [
            [month.channel, month.month, month.unit, month.mean_before, month.mean_after, month.n_before, month.n_after]
            for month in outcome.months
        ]
        print_table(header, means)
        print()
    if outcome.hours:
        rows = [[name, hours["count"], hours["start"], hours["end"]] for name, hours in outcome.hours.items()]
        print_table(["channel", "hours changed", "from", "to"], rows)
