"""Delimited text, as people and loggers save it."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import repeat
from pathlib import Path

from aqdaq.errors import InputError
from aqdaq.exchange.tables.grids.grid import (
    HEAD_ROWS,
    MAX_LINE_LENGTH,
    Block,
    Grid,
    HeaderScore,
    Row,
    filled_rows,
    quoted,
    trim,
)
from aqdaq.exchange.tables.grids.prose import count_split_data, spaced_score
from aqdaq.exchange.tables.options import TableOptions

_CHUNK_CHARACTERS = 2**19
_MAX_LINES_IN_CELL = 20
_ONE_COLUMN = "\x1f"
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The bytes that are not UTF-8, as `surrogateescape` hands them over, read as Windows-1252.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
# No text in a Western code page contains these words when it is read in the code page beside them.
_WORDS_BY_CODE_PAGE = {
    "cp1251": "дата|время|г/м|оксид|азот|озон|станци",
    "cp950": "日期|測站|測項",
    "gb18030": "日期|时间|站点",
    "cp932": "測定|日付",
    "cp949": "측정|날짜",
}
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")
_SPACED_CELL = re.compile(r'"[^"]*"|\S+')
_STARTS_WITH_YEAR = re.compile(r"(19|20)\d\d($|[-/]\d\d?[-/])")
_NUMERIC = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


class TextGrid(Grid):
    """A CSV or similar file. Its encoding and separator are detected unless the options give them."""

    def __init__(self, path: Path, options: TableOptions, score: HeaderScore) -> None:
        self.path = path
        self._encoding = find_encoding(path, options.encoding)
        self._may_guess = options.encoding is None
        self._ends_in_mid_line = False
        _, first_chunk = next(self._chunks(), (1, [""]))
        lines = first_chunk[: 2 * HEAD_ROWS]
        if sum(len(_CONTROL_CHARACTER.findall(line)) for line in lines) > 20:
            raise InputError(f"{path} is not a table. Give a CSV or other text file, an XLSX workbook or Parquet.")
        self._wrapped = _is_wrapped(lines)
        self.separator = _stated_separator(options.separator, lines[0]) or self._find_separator(lines, score)
        self.head = filled_rows(self._rows(1, lines, 0))

    def describe(self) -> str:
        """Name the encoding and the separator."""
        encoding = "Windows-1252" if self.guessed_encoding else self._encoding.upper().removesuffix("-SIG")
        if self.separator == _ONE_COLUMN:
            return f"{encoding} text"
        return f"{encoding} text separated by {_SEPARATORS.get(self.separator, quoted(self.separator))}"

    def blocks(self, first_line: int, width: int) -> Iterator[Block]:
        """Yield the rows from `first_line` on, in blocks of `width` columns."""
        for start, lines in self._chunks():
            skipped = max(first_line - start, 0)
            if skipped < len(lines):
                if self._ends_in_mid_line:
                    self._require_whole(start + len(lines) - 1, lines[skipped:][-20:], width)
                yield self._block(start + skipped, lines[skipped:], width)

    def text_lines(self) -> Iterator[tuple[int, str]]:
        """Yield each line's number and text, whatever separates its cells."""
        for start, lines in self._chunks():
            yield from enumerate(self._unwrapped(lines), start)

    def _unwrapped(self, lines: list[str]) -> list[str]:
        if not self._wrapped:
            return lines
        return [line.strip()[1:-1].replace('""', '"') if line.startswith('"') else line for line in lines]

    def _require_whole(self, line: int, last_lines: list[str], width: int) -> None:
        """Refuse a file that stops within a row: it may have lost digits of that row's last number."""
        *others, last = (cells for _, cells in self._rows(line, last_lines, width))
        is_short = others and 1 < len(last) < min(width, *map(len, others))
        if is_short and _NUMERIC.fullmatch(last[-1]) and any(map(str.isdigit, last[0])):
            raise self.error(line, "the file stops in the middle of this row. Remove it, or copy the file again.")

    def _chunks(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the file in chunks of whole lines, each with the number of its first line."""
        size = max(self.path.stat().st_size, 1)
        first_line = 1
        errors = "surrogateescape" if self._may_guess and self._encoding.startswith("utf-8") else "strict"
        with self.path.open("rb") as raw, io.TextIOWrapper(raw, self._encoding, errors) as stream:
            while text := self._read(stream, first_line):
                lines = self._repair(text).removesuffix("\n").split("\n")
                if max(map(len, lines)) > MAX_LINE_LENGTH:
                    too_long = next(n for n, line in enumerate(lines, first_line) if len(line) > MAX_LINE_LENGTH)
                    cause = f"it has over {MAX_LINE_LENGTH:,} characters. Give one row on each line."
                    raise self.error(too_long, cause)
                self._ends_in_mid_line = not text.endswith("\n")
                self.progress = raw.tell() / size
                yield first_line, lines
                first_line += len(lines)

    def _read(self, stream: io.TextIOBase, first_line: int) -> str:
        """Read one chunk, and go on to the end of its last line and of any quoted cell that is still open."""
        try:
            text = stream.read(_CHUNK_CHARACTERS) + stream.readline(MAX_LINE_LENGTH + 1)
            for _ in range(_MAX_LINES_IN_CELL):
                if text.count('"') % 2 == 0:
                    break
                text += stream.readline(MAX_LINE_LENGTH + 1)
        except UnicodeError:
            raise InputError(
                f"{self.path} is not {self._encoding} text from line {first_line} or later. "
                "Name its code page with --encoding, or save it as UTF-8."
            ) from None
        return text

    def _repair(self, text: str) -> str:
        if not text.isascii() and _STRAY_BYTE.search(text):
            self.guessed_encoding = True
            text = text.translate(_STRAY_BYTES)
        return text.replace("\0", "")  # a power cut leaves runs of them

    def _find_separator(self, lines: list[str], score: HeaderScore) -> str:
        """Choose the separator that gives the best header; failing that, the one that most lines agree on."""
        rows_by_separator = {}
        for separator in (*_SEPARATORS, _ONE_COLUMN):
            self.separator = separator  # `_rows` splits by it
            rows_by_separator[separator] = [cells for _, cells in filled_rows(self._rows(1, lines[:HEAD_ROWS], 0))]
        data_counts = {separator: count_split_data(rows, separator) for separator, rows in rows_by_separator.items()}
        ranks = {}
        for separator, rows in rows_by_separator.items():
            header = max(rows, key=score, default=[])
            if separator == " ":
                # With no header that fits, spaces win only if nothing else splits the data, and into many cells.
                is_only_choice = 0 < data_counts[" "] == sum(data_counts.values()) and len(rows[-1]) > 3
                agreed = data_counts[" "] if is_only_choice else -1
                ranks[" "] = (max(map(spaced_score(rows, score), rows), default=0), agreed)
            elif separator == _ONE_COLUMN:
                ranks[separator] = (score(header), 0)
            elif len(header) > 1 or not score(header):
                widths = Counter(len(cells) for cells in rows if len(cells) > 1)
                # Prose has commas too, and words such as station and date. They count only if the data are split.
                splits_data = 2 * data_counts[separator] >= max(data_counts.values())
                ranks[separator] = (score(header) if splits_data else 0, max(widths.values(), default=0))
        tabbed_header = max(rows_by_separator["\t"], key=score, default=[])
        is_as_wide = sum(1 for cells in rows_by_separator["\t"] if len(cells) == len(tabbed_header)) > 1
        if ranks.get("\t", (0, 0))[0] > 1 and is_as_wide and all(tabbed_header):
            # Spaces split at tabs too, and would make two known names of `QC Name`.
            del ranks[" "]
        return max(ranks, key=lambda separator: ranks[separator])

    def _block(self, start: int, lines: list[str], width: int) -> Block:
        if columns := self._split_regular_lines(lines, width):
            return Block(range(start, start + len(lines)), columns)
        rows = self._rows(start, lines, width)
        for line, cells in rows:
            if len(cells) != width:
                self._check_ragged_row(line, cells, width)
        return Block.of(rows, width)

    def _split_regular_lines(self, lines: list[str], width: int) -> list[list[str]] | None:
        """Split all lines into columns at once, which is fast. Return None if they have quotes or are ragged."""
        text = self.separator.join(lines)
        if self.separator == " " or '"' in text:
            return None
        separator_counts = set(map(str.count, lines, repeat(self.separator)))
        if len(separator_counts) != 1:
            return None
        cells_per_line = separator_counts.pop() + 1
        if cells_per_line < width:
            return None
        cells = text.split(self.separator)
        if any(any(cells[extra::cells_per_line]) for extra in range(width, cells_per_line)):
            return None
        return [cells[column::cells_per_line] for column in range(width)]

    def _check_ragged_row(self, line: int, cells: list[str], width: int) -> None:
        """Refuse a row of the wrong width if its cells may have slid into the wrong columns."""
        numbers = [bool(_NUMERIC.fullmatch(trim(cell))) for cell in cells]
        if not any(numbers) or cells[0].lstrip().startswith("#"):
            return
        if self.separator == " ":
            clock = next((n for n, cell in enumerate(cells) if n and re.match(r"\d\d?:\d\d", cell)), 0)
            if clock and len(cells) == width + 1:
                # The space between a date and its time of day is no separator.
                cells[clock - 1 : clock + 1] = [" ".join(cells[clock - 1 : clock + 1])]
            starts_with_site = any(numbers[2:]) and _STARTS_WITH_YEAR.match(cells[1])
            slid = len(cells) != width and bool(cells[0][0].isdigit() or starts_with_site)
        else:
            extra = any(trim(cell).strip(",;") for cell in cells[width:])
            split_number = extra and self.separator == "," and trim(cells[width - 1]) and not numbers[width - 1]
            slid = any(numbers[width:]) or bool(split_number)
        if not slid:
            return
        fix = "Name every column, and put quotes around a cell that holds the separator, "
        fix += "such as a number with a decimal comma."
        if len(cells) < width:
            fix = "Spaces do not show which cell is empty: write NA in it."
        raise self.error(line, f"it has {len(cells)} cells where the header names {width}. {fix}")

    def _rows(self, start: int, lines: list[str], width: int) -> list[Row]:
        lines = self._unwrapped(lines)
        if self.separator == " ":
            return list(enumerate(map(_SPACED_CELL.findall, lines), start))
        try:
            rows = list(csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True))
            if len(rows) == len(lines):
                return list(enumerate(rows, start))
        except csv.Error:
            pass
        return list(self._rows_with_odd_quotes(start, lines, width))

    def _rows_with_odd_quotes(self, start: int, lines: list[str], width: int) -> Iterator[Row]:
        """Split line by line. An open quote joins lines only if that makes one row, so it cannot swallow rows."""
        index = 0
        while index < len(lines):
            line_count = 1
            cells = self._cells(lines[index])
            if cells is None:
                line_count, cells = self._joined(lines[index : index + _MAX_LINES_IN_CELL], width)
            yield start + index, cells
            index += line_count

    def _joined(self, lines: list[str], width: int) -> tuple[int, list[str]]:
        """Read a row whose first line is not valid CSV. Return how many lines it takes, and its cells."""
        if lines[0].count('"') % 2 == 0:
            return 1, self._cells(lines[0], strict=False) or lines[0].split(self.separator)
        closing = next((n for n, line in enumerate(lines) if n and line.count('"') % 2), 0)
        joined = lines[: closing + 1]
        are_whole_rows = width > 1 and all(line.count(self.separator) >= width - 1 for line in joined)
        if closing and not are_whole_rows:
            cells = self._cells("\n".join(joined))
            if cells:
                return len(joined), cells
        return 1, lines[0].split(self.separator)

    def _cells(self, text: str, strict: bool = True) -> list[str] | None:
        try:
            return next(csv.reader([text], delimiter=self.separator, skipinitialspace=True, strict=strict), [])
        except csv.Error:
            return None


def find_encoding(path: Path, stated: str | None) -> str:
    """Return a file's encoding: from its byte order mark, or else `stated` (--encoding), or else by its first bytes."""
    with path.open("rb") as stream:
        start = stream.read(4000)
    for byte_order_mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(byte_order_mark):
            return encoding
    if stated:
        try:
            "a".encode(stated)
        except (LookupError, ValueError):
            raise InputError(f"--encoding {quoted(stated)} is not known. Give a name such as cp1252.") from None
        return codecs.lookup(stated).name
    # In UTF-16, every other byte of Latin text is zero.
    even = start[:400:2].count(0)
    odd = start[1:400:2].count(0)
    if abs(even - odd) > len(start[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    is_utf8 = "\ufffd" not in start.decode("utf-8", "replace")[:-1]  # the last character may be cut
    for code_page, words in _WORDS_BY_CODE_PAGE.items():
        if not is_utf8 and re.search(words, start.decode(code_page, "replace").lower()):
            return code_page
    return "utf-8"


def _stated_separator(option: str | None, first_line: str) -> str | None:
    if option is None:
        hint = re.fullmatch(r'"?sep=([^\w"])"?[,;\t]*', first_line, re.IGNORECASE)
        return hint[1] if hint else None
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(option.lower(), option)
    if len(separator) != 1 or separator.isalnum() or separator in '"\r\n':
        raise InputError(f"--separator {quoted(option)} cannot be used. Give one sign, such as ';', or tab or space.")
    return separator


def _is_wrapped(lines: list[str]) -> bool:
    """Tell whether each whole line is one quoted cell, as a spreadsheet that missed the separator saves it."""
    filled = [line.strip() for line in lines if line.strip()]
    whole = (re.fullmatch(r'"(?:[^"]|"")*+"', line) and re.search(r"[,;\t|]", line) for line in filled)
    return bool(filled) and all(whole)
