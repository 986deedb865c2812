"""What the layouts share whose lines are words between spaces, under a header that is no row of a table."""

import csv
import re
from collections.abc import Iterator

from aqdaq.exchange.column_roles import LayoutAccount
from aqdaq.exchange.tables.grids.grid import Grid, Row
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.table import NOTE_ROW

_PUNCTUATION = re.compile('[,;"“”\x1a\ufeff]')
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


def words_of_lines(grid: Grid, first_pair: re.Pattern[str]) -> Iterator[Row]:
    """Yield the words of each line that has any, also if a spreadsheet has put them into cells.

    Args:
        grid: The file.
        first_pair: Matches two neighbouring words of the layout. Its group 1 is what lies between them, which shows
            whether a comma separates words or is a decimal mark.
    """
    commas_separate = False
    for line, text in grid.text_lines():
        if pair := first_pair.search(text):
            commas_separate = "," in pair[1]
            break
        if line > grid.head[-1][0]:
            break
    for line, text in grid.text_lines():
        if words := _words(text, commas_separate):
            yield line, words


def _words(text: str, commas_separate: bool) -> list[str]:
    if not _PUNCTUATION.search(text):
        return text.split()
    if commas_separate:
        # A decimal comma is then within quotes.
        text = " ".join(next(csv.reader([text[: csv.field_size_limit()]]), []))
    return _PUNCTUATION.sub(" ", _DECIMAL_COMMA.sub(".", text)).split()


def leave_out_or_refuse(grid: Grid, row: Row, cause: str, account: LayoutAccount, skip_bad_rows: bool) -> None:
    """Deal with a line that is no whole record: leave out a note, and refuse what may be damaged data.

    Raises:
        InputError: The line starts with a digit or is mostly numbers, and `skip_bad_rows` is not set.
    """
    line, words = row
    may_be_data = words[0][0].isdigit() or 2 * sum(map(is_number, words)) > len(words)
    if not may_be_data or words[0].startswith("#"):
        account.leave_out_row(NOTE_ROW, line)
    elif skip_bad_rows:
        account.leave_out_row("rows that are damaged", line)
    else:
        raise grid.error(line, f"{cause}. Correct it, or leave such rows out with --skip-bad-rows.")
