"""Tells a table from the prose above it, which has commas, spaces and words such as station and date too."""

import re
from collections import Counter
from collections.abc import Sequence

from aqdaq.exchange.tables.grids.grid import HeaderScore

_NUMBER_OR_TIME = re.compile(r"[-+]?\d[-+\d.,:/ TZeE]*")
_WORDS_OF_SENTENCES = frozenset({"the", "and", "of", "is", "are", "for", "by"})


def count_split_data(rows: Sequence[Sequence[str]], separator: str) -> int:
    """Count the rows in which `separator` has set a number or a time apart. Spaces must do so for half the cells."""
    count = 0
    for cells in rows:
        needed = len(cells) / 2 if separator == " " else 1
        if len(cells) > 1 and _count_numbers(cells) >= needed:
            count += 1
    return count


def spaced_score(rows: Sequence[Sequence[str]], score: HeaderScore) -> HeaderScore:
    """Narrow `score` for rows that were split at spaces: a header is no sentence, and is as wide as the data."""
    widths = Counter(len(cells) for cells in rows if _count_numbers(cells) and not is_sentence(cells))

    def narrowed(cells: Sequence[str]) -> int:
        names = without_comment_mark(cells)
        # One name may stand above a date and its time of day.
        rows_as_wide = widths[len(names)] + widths[len(names) + 1]
        fits = len(names) > 1 and rows_as_wide > 0 and 3 * rows_as_wide >= max(widths.values())
        return score(names) if fits and not is_sentence(names) else 0

    return narrowed


def without_comment_mark(cells: Sequence[str]) -> Sequence[str]:
    """Remove what names no column from the start of a header that was split at spaces: `#`, or `# data_fields:`."""
    if len(cells) < 2 or cells[0] not in ("#", ""):
        return cells
    return cells[2:] if cells[1].endswith(":") else cells[1:]


def _count_numbers(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if _NUMBER_OR_TIME.fullmatch(cell))


def is_sentence(cells: Sequence[str]) -> bool:
    """Tell whether a row is prose that was split into its words."""
    return any(cell in _WORDS_OF_SENTENCES or cell.endswith(",") for cell in cells)
