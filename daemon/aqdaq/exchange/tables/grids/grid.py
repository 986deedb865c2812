"""What every kind of file is read as: a grid of text cells, a block of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice
from pathlib import Path

from aqdaq.errors import InputError

MAX_FILE_BYTES = 8 * 2**30
MAX_LINE_LENGTH = 2**18
MAX_COLUMNS = 4096
MAX_UNPACKED_BYTES = 2**30
HEAD_ROWS = 300
BLOCK_CELLS = 100_000

#: A line number, and the cells on that line.
Row = tuple[int, list[str]]
#: Rates how much a row looks like a header. 0 means not at all.
HeaderScore = Callable[[Sequence[str]], int]


@dataclass(frozen=True)
class Block:
    """Some rows, held by column, with the line on which each begins."""

    lines: Sequence[int]
    columns: list[list[str]]
    #: What `of` cut from the rows that were too long, where that is not empty.
    beyond: Sequence[Row] = ()

    @classmethod
    def of(cls, rows: Sequence[Row], width: int) -> "Block":
        """Build a block of `width` columns. Short rows are filled with empty cells, and long ones are cut."""
        if not rows:
            return cls([], [[] for _ in range(width)])
        padded = (cells if len(cells) >= width else cells + [""] * (width - len(cells)) for _, cells in rows)
        columns = islice(zip(*padded, strict=False), width)
        beyond = filled_rows((line, cells[width:]) for line, cells in rows if len(cells) > width)
        return cls([line for line, _ in rows], [list(column) for column in columns], beyond)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        """Return the cells of one row."""
        return [column[index] for column in self.columns]

    def at(self, rows: Sequence[int]) -> "Block":
        """Return a block of the rows with these indexes."""
        return Block([self.lines[row] for row in rows], [[column[row] for row in rows] for column in self.columns])

    def only(self, wanted: Sequence[bool]) -> "Block":
        """Return a block of the rows for which `wanted` is true."""
        return Block(list(compress(self.lines, wanted)), [list(compress(column, wanted)) for column in self.columns])


class Grid(ABC):
    """A file's cells. It can be read again and again, so nothing need be held in memory."""

    path: Path
    head: list[Row]  # the first rows that hold anything, trimmed
    separator = ","
    guessed_encoding = False
    progress = 0.0  # the share of the file that `blocks` has read

    @abstractmethod
    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """Yield the rows from `first_line` on, in blocks of `width` columns."""

    def text_lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line's number and text, for a layout that is no plain table. Cells are joined by tabs."""
        width = max(len(cells) for _, cells in self.head)
        for block in self.blocks(1, min(width + 1, MAX_COLUMNS)):
            for line, *cells in zip(block.lines, *block.columns, strict=True):
                yield line, "\t".join(cells)

    @abstractmethod
    def describe(self) -> str:
        """Name the kind of file for the user, such as `UTF-8 text separated by commas`."""

    def error(self, line: int, cause: str, column: str | None = None) -> InputError:
        """Build an error that names the file, the line and, if given, the column."""
        place = f"{self.path}, line {line}"
        if column:
            place += f", column {quoted(column)}"
        return InputError(f"{place}: {cause}")


def quoted(text: str) -> str:
    """Quote a cell for a message, cut to 60 characters."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def quoted_list(texts: Iterable[str], limit: int = 12) -> str:
    """Quote the first `limit` texts for a message, and say how many more there are."""
    names = list(texts)
    text = ", ".join(map(quoted, names[:limit]))
    if len(names) > limit:
        text += f" and {len(names) - limit} more"
    return text


def trim(cell: str) -> str:
    """Remove padding, stray quotes, and the `="..."` that keeps a spreadsheet from reading a cell as a number."""
    return cell.strip().removeprefix('="').strip("\"'“”\0\ufeff\u200b\x1a").strip()


def filled_rows(rows: Iterable[Row]) -> list[Row]:
    """Return the rows that hold anything, trimmed, and without what a spreadsheet leaves after the last cell."""
    filled = []
    for line, cells in rows:
        trimmed = [trim(cell) for cell in cells]
        while trimmed and not trimmed[-1].strip(",;"):
            trimmed.pop()
        if trimmed:
            filled.append((line, trimmed))
    return filled
