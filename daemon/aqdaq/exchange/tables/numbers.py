"""Cells as numbers: decimal marks, thousands separators, and the words for a missing value."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from aqdaq.exchange.tables.grids.grid import Grid, quoted, trim
from aqdaq.exchange.tables.options import TableOptions
from aqdaq.exchange.tables.status_words import CAUSE_BY_WORD
from aqdaq.flags import Flag
from aqdaq.metrology.arrays import Floats

# After those of R, pandas and spreadsheets come the words that station loggers put in place of a value.
_MISSING_WORDS = """
    na n/a n.a. nan -nan <na> null none nil missing nodata n/d nd n.d. n/v k.a. inf -inf +inf infinity -infinity
    #n/a #na #nv #value! #div/0! #num! #ref! #null! #name? \\n
    <samp offscan error err
"""
_MISSING = frozenset(_MISSING_WORDS.split())
_MISSING_SIGNS = "-–—*?./x# "
_OTHER_MARK = {".": ",", ",": "."}
_COMMON_MISSING = ("", "NA", "NAN", "NaN")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MAY_BE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MARKED = re.compile(r"[-+]?[\d.,' ]*([.,])\d+([eE][-+]?\d+)?")


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or holds a usual word or sign for no value, such as `NA` or `-`."""
    word = trim(cell).lower()
    return word.replace(" ", "") in _MISSING or not word.strip(_MISSING_SIGNS) or _cause(word) != 0


def _cause(word: str) -> int:
    return CAUSE_BY_WORD.get(word.replace(" ", "").replace("/", "").rstrip("."), 0)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return bool(_PLAIN.fullmatch(_normalize_signs(cell).replace(",", ".")))


def _normalize_signs(cell: str) -> str:
    return unicodedata.normalize("NFKC", trim(cell)).replace("−", "-").replace("–", "-").replace("’", "'")


class NumberReader:
    """Reads the columns of one file. The first numbers that show a decimal mark decide it for all."""

    def __init__(self, grid: Grid, options: TableOptions) -> None:
        self._grid = grid
        self._stated = options.decimal is not None
        self.mark = {"point": ".", "comma": ",", None: ""}[options.decimal]
        self._words = {trim(word).lower() for word in options.missing}
        self._codes = [float(_normalize_signs(code).replace(",", ".")) for code in options.missing if is_number(code)]
        self._missing_as_nan = dict.fromkeys(_COMMON_MISSING, "nan")

    def detect_decimal_mark(self, columns: dict[str, list[str]], lines: Sequence[int]) -> None:
        """Set `mark`, if it is not known yet, from the cells that are about to be read, by column name."""
        if self.mark:
            return
        first_ambiguous = None
        for name, cells in columns.items():
            text = "".join(cells)
            if "." not in text and "," not in text:
                continue
            for line, cell in zip(lines, map(_normalize_signs, cells), strict=True):
                marked = _MARKED.fullmatch(cell)
                if not marked or cell.lower() in self._words:
                    continue
                if not _MAY_BE_GROUPED.fullmatch(cell):
                    # A mark that comes twice, as in 1,234,567, separates thousands.
                    self.mark = marked[1] if cell.count(marked[1]) == 1 else _OTHER_MARK[marked[1]]
                    return
                first_ambiguous = first_ambiguous or (line, name, cell)
        if first_ambiguous:
            line, name, cell = first_ambiguous
            self.mark = self._usual_mark(line, name, cell, columns[name])

    def _usual_mark(self, line: int, name: str, cell: str, column: list[str]) -> str:
        """Decide the mark where each has three digits after it, as in 1,234. Refuse a column that reads both ways."""
        mark = cell[-4]
        separator = self._grid.separator
        hundreds = any(re.fullmatch(r"\d{3}", trim(other)) for other in column)
        if (mark, separator) == (".", ",") or (not hundreds and (mark == "." or separator == ";")):
            return mark
        raise self._grid.error(line, _either_way(cell), name)

    def read(self, cells: list[str], lines: Sequence[int], name: str) -> Floats:
        """Convert the cells of column `name` to numbers, with NaN for no value. Raise `InputError` for other text."""
        values = self._read_clean(cells)
        if values is None:
            known = {}
            for line, cell in zip(lines, cells, strict=True):
                if cell not in known:
                    known[cell] = self._read_one(cell, line, name)
            values = np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
        values[np.isinf(values)] = np.nan
        if self._codes:
            values[np.isin(values, self._codes)] = np.nan
        return values

    def causes(self, cells: list[str]) -> NDArray[np.int64]:
        """Return the flags of cells with no number: those of its cause for a word such as `Calib`, and otherwise 0."""
        known = {}
        for cell in set(cells):
            word = trim(cell).lower()
            cause = 0 if word in self._words else _cause(word)
            known[cell] = cause | int(Flag.INVALID) if cause else 0
        return np.fromiter(map(known.__getitem__, cells), np.int64, len(cells))

    def _read_clean(self, cells: list[str]) -> Floats | None:
        """Convert a whole column at once, which is fast. Return None if some cell needs `_read_one`."""
        text = "\n".join(cells)
        if "_" in text or (self.mark == "," and "." in text):
            return None
        if self.mark == ",":
            text = text.replace(",", ".")
        values = _read_as_json(text, len(cells))
        if values is not None:
            return values
        if self.mark == ",":
            with_points = text.split("\n")
            if len(with_points) == len(cells):
                cells = with_points
        try:
            return np.fromiter(map(float, map(self._missing_as_nan.get, cells, cells)), np.float64, len(cells))
        except ValueError:
            return None

    def _read_one(self, cell: str, line: int, name: str) -> float:
        if is_missing(cell) or trim(cell).lower() in self._words:
            if len(self._missing_as_nan) < 100:
                self._missing_as_nan[cell] = "nan"
            return np.nan
        text = _normalize_signs(cell)
        mark = self.mark or "."
        other = _OTHER_MARK[mark]
        has_thousands = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+([{mark}]\d*)?", text)
        if has_thousands:
            if _MAY_BE_GROUPED.fullmatch(text) and not self._stated:
                raise self._grid.error(line, _either_way(text), name)
            text = re.sub(f"[{other}' ]", "", text)
        with_point = text.replace(",", ".")
        if other not in text and _PLAIN.fullmatch(with_point):
            return float(with_point)
        if is_number(cell):
            usual = "point" if mark == "." else "comma"
            cause = f"{quoted(trim(cell))} has another decimal mark than the file's {usual}. Use one mark throughout."
        else:
            word = quoted(trim(cell))
            cause = f"{word} is not a number. Correct it or, if it means that there is no value, add --missing {word}."
        raise self._grid.error(line, cause, name)


def _read_as_json(lines: str, count: int) -> Floats | None:
    """Parse `count` lines that are each a JSON number, in a third of the time that `float` takes; or return None."""
    if not lines.isascii():
        return None
    data = lines.encode()
    other_characters = data.translate(None, b"0123456789.-+eE\n")
    if other_characters:
        return None
    try:
        numbers = np.array(from_json(b"[%b]" % data.replace(b"\n", b",")), np.float64)
    except (ValueError, OverflowError):
        return None
    return numbers if len(numbers) == count else None


def _either_way(cell: str) -> str:
    return (
        f"in {quoted(cell)} the mark may be decimal or separate thousands. "
        "Say which: --decimal point or --decimal comma."
    )
