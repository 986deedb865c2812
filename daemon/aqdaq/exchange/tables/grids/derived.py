"""A grid whose rows a layout works out from those of a file."""

from collections.abc import Callable, Iterator
from itertools import islice

from aqdaq.exchange.tables.grids.grid import BLOCK_CELLS, HEAD_ROWS, Block, Grid, Row, filled_rows


class DerivedGrid(Grid):
    """The rows that `rows` yields, in place of those of `source` from `first_line` on.

    Each row keeps the number of the line that it came from, so that a message points into the file.
    """

    def __init__(self, source: Grid, first_line: int, rows: Callable[[], Iterator[Row]]) -> None:
        self._source = source
        self._rows = rows
        self.path = source.path
        self.separator = source.separator
        self.guessed_encoding = source.guessed_encoding
        header = [(line, cells) for line, cells in source.head if line < first_line]
        self.head = header + filled_rows(islice(rows(), HEAD_ROWS))

    def describe(self) -> str:
        """Name the kind of the file itself."""
        return self._source.describe()

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """Yield the rows from `first_line` on, in blocks of `width` columns."""
        rows = (row for row in self._rows() if row[0] >= first_line)
        while block_rows := list(islice(rows, BLOCK_CELLS // width + 1)):
            self.progress = self._source.progress
            yield Block.of(block_rows, width)
