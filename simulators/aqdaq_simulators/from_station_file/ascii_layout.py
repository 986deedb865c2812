"""A line of text that fits the columns and patterns by which a station file reads it."""

import importlib
import re
from collections.abc import Sequence
from typing import Any

from aqdaq_simulators.from_station_file.table import Table
from aqdaq_simulators.physics.analyzer import Analyzer
from aqdaq_simulators.protocols.ascii import AsciiModel
from aqdaq_simulators.protocols.device import Snapshot, Source

MAX_COLUMNS = 1000
MAX_EXAMPLE_LENGTH = 4096

# The standard library has no public way to take a regular expression apart.
_parser = importlib.import_module("re._parser")
_CANDIDATES = " 0aA_-,;:"
_CATEGORIES = {"DIGIT": r"\d", "SPACE": r"\s", "WORD": r"\w", "NOT_DIGIT": r"\D", "NOT_SPACE": r"\S", "NOT_WORD": r"\W"}
_PLACEHOLDER = "\0"


def described_line(table: Table, readings: Sequence[tuple[Source, Table]], analyzer: Analyzer) -> AsciiModel:
    """Make a model whose line the instrument's `table` can read.

    Raises:
        SimulatorError: The line does not match one of the file's patterns.
    """
    layout = _LineLayout(table, readings)
    example = layout.write(Snapshot(analyzer))
    _require_match(table, "line", example)
    for _, reading in readings:
        _require_match(reading, "pattern", example)
    return AsciiModel(analyzer.gases, layout.write)


class _LineLayout:
    """Columns come first, and then a piece of text for each pattern. Unused columns hold 0."""

    def __init__(self, table: Table, readings: Sequence[tuple[Source, Table]]) -> None:
        self._separator: str = table.text("separator", ",")
        self._columns: dict[int, Source] = {}
        self._templates: list[tuple[str, Source]] = []
        for source, reading in readings:
            if "pattern" in reading:
                self._templates.append((_template(reading), source))
            else:
                self._columns[reading.integer("column", MAX_COLUMNS, lowest=1)] = source
        self._column_count = 0
        if self._columns:
            self._column_count = max(*self._columns, _most_columns(table))
        self._line_pattern: str = table.text("line", "")
        self._prefix = example_of(table, "line") if self._line_pattern else ""

    def write(self, snapshot: Snapshot) -> str:
        cells = ["0"] * self._column_count
        for number, source in sorted(self._columns.items()):
            cells[number - 1] = f"{source.coded(snapshot):.4f}"
        for template, source in self._templates:
            cells.append(template.replace(_PLACEHOLDER, f"{source.coded(snapshot):.4f}"))
        line = self._separator.join(cells)
        if not self._prefix or re.search(self._line_pattern, line):
            return line
        # Start with text that the `line` pattern matches. It may only replace unused columns.
        leading = self._prefix.removesuffix(self._separator).split(self._separator)
        if self._columns:
            leading = leading[: min(self._columns) - 1]
            cells = cells[len(leading) :]
        return self._separator.join([*leading, *cells])


def _most_columns(table: Table) -> int:
    """Return the largest number of columns that the file allows a line, or 0 if it does not say."""
    most = max(table.list_of("columns", int, []), default=0)
    if not 0 <= most <= MAX_COLUMNS:
        raise table.error("columns", f"must be from 0 to {MAX_COLUMNS}, not {most}.")
    return most


def _require_match(table: Table, key: str, line: str) -> None:
    if key in table and not re.search(table.text(key), line):
        raise table.error(key, f"the simulator's line {line!r:.80} does not fit this. Use a simpler pattern.")


def example_of(table: Table, key: str, group: str | None = None) -> str:
    """Return a short text that the regular expression at `key` matches, with `group` as its first group."""
    try:
        return _example(_parser.parse(table.text(key)), group)
    except (re.error, OverflowError, RecursionError) as error:
        raise table.error(key, f"is no usable regular expression: {error}. Correct or simplify it.") from None


def _template(table: Table) -> str:
    text = example_of(table, "pattern", _PLACEHOLDER)
    return text if _PLACEHOLDER in text else _PLACEHOLDER


def _example(items: Any, group: str | None) -> str:
    return "".join(_example_of_item(str(operation), argument, group) for operation, argument in items)


def _example_of_item(operation: str, argument: Any, group: str | None) -> str:
    if operation == "LITERAL":
        return chr(argument)
    if operation == "SUBPATTERN":
        number, _, _, items = argument
        return group if group and number == 1 else _example(items, group)
    if operation == "BRANCH":
        _, alternatives = argument
        return _example(alternatives[0], group)
    if operation.endswith("REPEAT"):
        fewest, _, items = argument
        return _repeated(_example(items, group), int(fewest))
    if operation == "NOT_LITERAL":
        return "0" if argument != ord("0") else "1"
    if operation == "IN":
        return _member(argument)
    return "0" if operation == "ANY" else ""


def _repeated(text: str, fewest: int) -> str:
    if len(text) * fewest > MAX_EXAMPLE_LENGTH:
        raise OverflowError(f"it matches nothing shorter than {MAX_EXAMPLE_LENGTH} characters")
    if fewest == 0 and _PLACEHOLDER in text:
        return text  # The value is sent even where the pattern makes it optional.
    return text * fewest


def _member(choices: list[tuple[Any, Any]]) -> str:
    """Return a character of a character class."""
    opcode, argument = choices[0]
    operation = str(opcode)
    if operation == "LITERAL":
        return chr(argument)
    if operation == "RANGE":
        return chr(argument[0])
    if operation == "CATEGORY":
        pattern = _CATEGORIES[str(argument).removeprefix("CATEGORY_")]
        return next(char for char in _CANDIDATES if re.match(pattern, char))
    # The class is negated.
    excluded = {_member([choice]) for choice in choices[1:]}
    return next((char for char in "a_-" if char not in excluded), "~")
