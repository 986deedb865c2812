"""Tables and paragraphs for a terminal."""

import re
import textwrap
from collections.abc import Container, Iterable, Sequence

from aqdaq.sanitize import one_line

#: The columns that a paragraph is wrapped to.
WIDTH = 100

_COMMAND = re.compile(r"(`aqdaq [^`]* --[^`]*`\S*)")

#: A table's header and rows.
Rows = tuple[list[str], list[list[str]]]


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int | Container[int] = 1) -> list[str]:
    """Lay out a table, with each column padded to its widest cell. No cell is cut short.

    Args:
        header: The title of each column.
        rows: The cells. Control characters in them are spelt out.
        left: The columns that line up on the left: how many of the first ones, or their positions. The rest line up
            on the right.

    Returns:
        The lines, without line ends.
    """
    left_columns = range(left) if isinstance(left, int) else left
    all_rows = [[one_line(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*all_rows, strict=True)]
    lines = []
    for row in all_rows:
        padded = [
            cell.ljust(widths[column]) if column in left_columns else cell.rjust(widths[column])
            for column, cell in enumerate(row)
        ]
        lines.append("  ".join(padded).rstrip())
    return lines


def paragraph(text: str | None, label: str = "") -> list[str]:
    """Wrap `text` into lines that hang from `label`. No text gives no lines."""
    if not text:
        return []
    indent = " " * min(len(label), 4)
    return textwrap.wrap(one_line(label + text), WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def indented(text: str, width: int) -> list[str]:
    """Wrap `text` into indented lines of `width`. A command with options gets one whole line, to be copied."""
    indent = " " * 4
    lines = []
    for part in _COMMAND.split(one_line(text)):
        if _COMMAND.fullmatch(part):
            lines.append(indent + part)
        else:
            lines += textwrap.wrap(
                part.strip(), width, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
            )
    return lines
