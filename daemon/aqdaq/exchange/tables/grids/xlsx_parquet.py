"""Workbooks and Parquet files. Their typed cells are converted to text."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

from aqdaq.errors import InputError, UnknownNameError
from aqdaq.exchange.tables.grids.grid import (
    BLOCK_CELLS,
    HEAD_ROWS,
    MAX_COLUMNS,
    MAX_FILE_BYTES,
    MAX_UNPACKED_BYTES,
    Block,
    Grid,
    HeaderScore,
    Row,
    filled_rows,
    quoted,
    quoted_list,
)
from aqdaq.exchange.tables.grids.parquet_limits import check_texts, plan_reading

_MAX_SHEET_ROWS = 2**20
_COLUMNS_BEYOND = 3
_MAX_SHARED_TEXT_BYTES = 2**27  # openpyxl holds every part but the sheets in memory


@contextmanager
def _reporting_damage(path: Path, kind: str) -> Iterator[None]:
    """Turn any exception into an `InputError`: both libraries raise whatever their parser met in a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = quoted(str(error) or type(error).__name__)
        raise InputError(f"{path} is not a readable {kind}: {cause}. Save it again, or as CSV.") from None


class WorkbookGrid(Grid):
    """One sheet of an XLSX workbook: the one that is named, or else the visible one with the best header."""

    def __init__(self, path: Path, sheet: str | None, score: HeaderScore) -> None:
        self.path = path
        with _reporting_damage(path, "XLSX workbook"):
            self._check_size()
            with self._open() as book:
                names = [page.title for page in book.worksheets if sheet or page.sheet_state == "visible"]
                if sheet and sheet not in names:
                    raise UnknownNameError(f"sheet in {path} named", sheet, names)
                heads = {name: self._head(book[name]) for name in ([sheet] if sheet else names)}
        scores = {name: max(score(cells) for _, cells in head) for name, head in heads.items() if head}
        best = [name for name in scores if scores[name] == max(scores.values())]
        if len(best) > 1:
            raise InputError(f"{path} has several sheets that may be meant: {quoted_list(best)}. Choose with --sheet.")
        self._sheet = best[0] if best else ""
        self.head = heads.get(self._sheet, [])

    def describe(self) -> str:
        """Name the sheet that is read."""
        return f"workbook, sheet {quoted(self._sheet)}"

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """Yield the rows from `first_line` on, in blocks of `width` columns."""
        # Cells to the right of the header are read too, so that they can be accounted for.
        read_width = max(width, *(len(cells) for _, cells in self.head)) + _COLUMNS_BEYOND
        with self.path.open("rb") as stream:
            with _reporting_damage(self.path, "XLSX workbook"):
                sheet = _load(stream)[self._sheet]
                total = sheet.max_row or _MAX_SHEET_ROWS
                rows = _rows(sheet, first_line, read_width)
            while True:
                with _reporting_damage(self.path, "XLSX workbook"):
                    block_rows = list(islice(rows, BLOCK_CELLS // read_width + 1))
                if not block_rows:
                    return
                self.progress = min(block_rows[-1][0] / total, 1)
                yield Block.of(block_rows, width)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self.path.open("rb") as stream, closing(_load(stream)) as book:
            yield book

    def _head(self, sheet: Any) -> list[Row]:
        return filled_rows(islice(_rows(sheet, 1, None), HEAD_ROWS))

    def _check_size(self) -> None:
        with zipfile.ZipFile(self.path) as archive:
            sizes = {part.filename: part.file_size for part in archive.infolist()}
        if "xl/workbook.xml" not in sizes:
            raise InputError(f"{self.path} is an archive, not an XLSX workbook. Unpack it, or save it as XLSX or CSV.")
        in_memory = sum(size for name, size in sizes.items() if name.endswith(".xml") and "worksheets/" not in name)
        for size, limit in ((sum(sizes.values()), MAX_UNPACKED_BYTES), (in_memory, _MAX_SHARED_TEXT_BYTES)):
            if size > limit:
                raise InputError(f"{self.path} unpacks to more than {limit // 2**20:,} MiB. Save it as CSV.")


def _load(stream: Any) -> Any:
    import openpyxl

    return openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)


def _rows(sheet: Any, first_line: int, width: int | None) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size, and rows beyond it would be lost
    rows = islice(sheet.iter_rows(min_row=first_line, max_col=width, values_only=True), _MAX_SHEET_ROWS)
    return ((line, [_text(value) for value in row]) for line, row in enumerate(rows, first_line))


def _text(value: object) -> str:
    if isinstance(value, datetime) and value < datetime.fromisoformat("1900-01-02"):
        value = value - datetime.fromisoformat("1899-12-31")  # 24:00 in a cell formatted as a time
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def import_pyarrow() -> ModuleType:
    """Import the optional pyarrow, or raise an `InputError` that says how to install it."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow. Install it with: pip install 'aqdaq[parquet]'") from None
    module: ModuleType = pyarrow
    return module


class ParquetGrid(Grid):
    """A Parquet file. The column names count as line 1."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with _reporting_damage(path, "Parquet file"), import_pyarrow().parquet.ParquetFile(path) as file:
            names = file.schema_arrow.names
            groups = [file.metadata.row_group(n) for n in range(file.num_row_groups)]
            size = max(sum(group.total_byte_size for group in groups), file.metadata.num_rows * len(names))
            if size > MAX_FILE_BYTES or len(names) > MAX_COLUMNS:
                raise InputError(
                    f"{path} unpacks to more than {MAX_FILE_BYTES // 2**30} GiB or {MAX_COLUMNS} columns. Split it."
                )
            self._plan = plan_reading(path, file)
        first = next(self.blocks(2, len(names)), Block([], []))
        first_rows = [(index + 2, first.row(index)) for index in range(min(len(first), HEAD_ROWS))]
        self.head = filled_rows([(1, names), *first_rows])

    def describe(self) -> str:
        """Name the kind of file."""
        return "Parquet"

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """Yield the rows from `first_line` on, in blocks of `width` columns."""
        with import_pyarrow().parquet.ParquetFile(self.path, read_dictionary=self._plan.dictionary_columns) as file:
            batches = file.iter_batches(self._plan.batch_rows, use_threads=False)
            line = 2
            while True:
                with _reporting_damage(self.path, "Parquet file"):
                    batch = next(batches, None)
                    if batch is None:
                        return
                    check_texts(self.path, batch)
                    columns = [_texts(column) for column in batch.columns[:width]]
                lines = range(line, line + len(batch))
                skipped = max(first_line - line, 0)
                line += len(batch)
                self.progress = (line - 2) / file.metadata.num_rows
                yield Block(lines[skipped:], [column[skipped:] for column in columns])


def _texts(column: Any) -> list[str]:
    try:
        return list(column.cast("string").fill_null("").to_pylist())
    except (NotImplementedError, ValueError):
        return [_text(value) for value in column.to_pylist()]
