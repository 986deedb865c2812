"""The columns of a table of checks beside its responses and gases: sites, statuses, and those that are unknown."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, ColumnRoles
from aqdaq.exchange.formats.generic import site_columns
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.file_roles import with_named_columns
from aqdaq.exchange.importing.sites import SiteFilter
from aqdaq.exchange.importing.unread_columns import UnreadColumns
from aqdaq.exchange.small_table import SmallTable
from aqdaq.exchange.status_columns import StatusCodes, subject_of_status
from aqdaq.exchange.tables.grids.grid import quoted, trim
from aqdaq.exchange.tables.headers import name_key, read_unit
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.status_words import CAUSE_BY_WORD, VOIDING_WORDS, is_voiding_remark, status_code
from aqdaq.exchange.tables.table import LeftOut
from aqdaq.flags import Flag

_INVALID = int(Flag.INVALID)
_FAILED = ("fail", "failed")
_ABANDONED = ("aborted", "abort", "cancelled", "canceled", "incomplete", "unfinished")
_CODES = dict.fromkeys(("pass", "passed", "warn", "warning", "accepted", "complete", "completed", "done"), 0)
_CODES |= dict.fromkeys(_ABANDONED, _INVALID)
#: In a table of checks, words such as `zero` and `calibration` say what was done, and not that it is void.
_VOIDING_WORDS = {*VOIDING_WORDS.difference(CAUSE_BY_WORD), "invalid", "invld", *_ABANDONED}
_OUTCOME_NAMES = ("result", "outcome", "passfail")
_USE_NAMES = ("use", "used", "accepted", "include", "included")
_NAMES_A_RESPONSE = re.compile("response|measured|reading|indicated|observed")
_NAMES_A_GAS = re.compile("expect|target|nominal|ref|cylinder|bottle|standard|known|true|input|setpoint|gas|conc|soll")
_IS_DERIVED = re.compile("diff|drift|error|dev|percent|limit|toler|slope|gain|offset|press|flow|temp|serial|id$|no$")
#: An unknown column whose numbers are within this share of the span responses may be the span gas.
_NEAR_SPAN = 0.2
#: Under a name that suggests a gas they may be off by this factor, and in another unit.
_ROUGHLY_SPAN = 2.5
_UNIT_STEPS = (1, 1000, 0.001)


class CheckColumns:
    """Reads the sites and statuses of a table of checks, and questions the columns that remain."""

    def __init__(self, checks: SmallTable, options: ImportOptions) -> None:
        self._checks = checks
        self._source = checks.source
        self._table = table = checks.source.table
        read = {column for place in checks.source.places.values() for column in place}
        sites = [column for column in site_columns(table) if column not in read]
        roles = ColumnRoles("checks", table, sorted(read), values=[], site=sites[:1], site_aliases=sites[1:])
        self._roles = with_named_columns(roles, options)
        self._sites = SiteFilter(self._roles, options.site)
        known = self._roles.row_columns | self._roles.settled_columns
        others = [column for column in range(len(table.names)) if column not in known]
        named = [table.named("--status-column", name) for name in options.status_columns]
        self._statuses = {}
        for column in named + [column for column in others if self._is_status(column)]:
            codes = StatusCodes.of(table, column, options)
            self._statuses[column] = replace(codes, codes=_CODES | codes.codes)
        self._unknown = [column for column in others if column not in self._statuses and self._is_column(column)]

    def _is_column(self, column: int) -> bool:
        return bool(self._table.names[column]) or any(map(trim, self._source.block.columns[column]))

    def _is_status(self, column: int) -> bool:
        name = self._table.names[column]
        cells = self._table.sample(column)
        is_words = not any(map(is_number, cells))
        if name_key(name) in ("mode", "modus"):
            return False
        if name_key(name) in _OUTCOME_NAMES:
            return is_words
        if name_key(name) in _USE_NAMES:
            return "verdict" not in self._checks  # in aqdaq's own export, `used` follows from the other columns
        subject = subject_of_status(self._table, column)
        if name_key(name).startswith(("qc", "qa")) and not is_words:
            return name_key(name) in ("qccode", "qcflag", "qcstatus")  # the others are a QC point's numbers
        return subject in ("", "check", "cal", "calibration", "zero", "span", "run", "test")

    def wanted_rows(self, left_out: LeftOut) -> list[int]:
        """Return the rows of the chosen site, and count the others. Raise `InputError` if sites are mixed."""
        block = self._source.block
        wanted = self._sites.wanted(block, left_out)
        self._sites.record(block.only(wanted.tolist()), [])
        self._sites.check()
        rows: list[int] = np.flatnonzero(wanted).tolist()
        return rows

    def is_invalid(self, row: int) -> bool:
        """Tell whether a status says that a row is not valid. One that failed is still a check, and is judged anew."""
        for column, cell in self._status_cells(row):
            if self._is_failure(column, cell):
                continue
            try:
                flags = self._statuses[column](cell)
            except InputError as error:
                raise self._error(row, column, str(error)) from None
            if flags == NO_READING or flags & _INVALID:
                return True
        return False

    def says_failed(self, row: int) -> bool:
        """Tell whether a status says that a check failed, and no option says what to make of that."""
        return any(self._is_failure(column, cell) for column, cell in self._status_cells(row))

    def failure_error(self, row: int) -> InputError:
        """Build the error for a check that `says_failed`, though it is within the channel's limits."""
        column, cell = next(status for status in self._status_cells(row) if self._is_failure(*status))
        cause = f"the check is marked {quoted(cell)}, but is within the channel's limits, and would correct the data."
        word = shlex.quote(cell)
        fix = f"Add --invalid {word} to leave such checks out, or --valid {word} to judge them by their values."
        return self._error(row, column, f"{cause} {fix}")

    def _is_failure(self, column: int, cell: str) -> bool:
        return status_code(cell) in _FAILED and status_code(cell) not in self._statuses[column].codes

    def _status_cells(self, row: int) -> Iterator[tuple[int, str]]:
        return ((column, trim(self._source.block.columns[column][row])) for column in self._statuses)

    def question(self, rows: list[int]) -> None:
        """Raise `InputError` if an unknown column or a remark could change what these rows do to the data."""
        for column in self._unknown:
            cells = {row: trim(self._source.block.columns[column][row]) for row in rows}
            self._question_words(column, cells)
            self._question_unit(column, cells)
            self._question_gas(column, cells)
        lines = {self._checks.lines[row] for row in rows}
        for line, cells_beyond in self._source.block.beyond:
            if line in lines and not _VOIDING_WORDS.isdisjoint(map(name_key, cells_beyond)):
                cause = "a cell beyond the header's last column may mean that the check is not valid."
                raise self._table.grid.error(line, f"{cause} Name that column `status`, or remove the cell.")
        zone = self._source.zone
        stamps = self._source.stamps
        if zone and stamps is not None and stamps.local[rows].all():
            time = self._source.places["time"]
            zone.check_header(time)
            zone.check_notes(self._source.notes)
            read = set(range(len(self._table.names))).difference(self._unknown)
            unread = UnreadColumns(replace(self._roles, time=time), read, zone)
            unread.check_zones(self._source.block.at(rows), stamps.times[rows])

    def _question_words(self, column: int, cells: dict[int, str]) -> None:
        name = shlex.quote(self._table.option_name(column))
        for row, cell in cells.items():
            if name_key(cell[:30]) in _VOIDING_WORDS or is_voiding_remark(cell):
                cause = f"{quoted(cell)} may mean that the check is not valid."
                fix = f"Add --status-column {name} to follow it, or --ignore-column {name} if it changes nothing."
                raise self._error(row, column, f"{cause} {fix}")

    def _question_unit(self, column: int, cells: dict[int, str]) -> None:
        for row, cell in cells.items():
            if "unit" not in self._checks and read_unit(cell):
                name = self._table.option_name(column)
                fix = f"If it is that of the row, add --column {shlex.quote(f'unit={name}')}."
                raise self._error(row, column, f"{quoted(cell)} is a unit. {fix} {_otherwise_ignore(name)}")

    def _question_gas(self, column: int, cells: dict[int, str]) -> None:
        """Refuse numbers that may be a gas, where the channel's own would be used for want of a known column."""
        key = name_key(self._table.names[column])
        gas = "zero" if "zero" in key else "span"
        numbers = {row: float(cell.replace(",", ".")) for row, cell in cells.items() if _is_plain_number(cell)}
        if f"{gas}_reference" in self._checks or not numbers or not self._may_be_gas(column, gas, numbers):
            return
        name = self._table.option_name(column)
        if _NAMES_A_RESPONSE.search(key):
            other = self._table.option_name(self._source.places[gas][0])
            cause = f"this column may be the response, and {quoted(other)} the gas."
            pairs = [f"{gas}={name}", f"{gas}_reference={other}"]
        else:
            cause = f"this column is not known, and may be the {gas} gas."
            pairs = [f"{gas}_reference={name}"]
        fix = " ".join(f"--column {shlex.quote(pair)}" for pair in pairs)
        raise self._error(next(iter(numbers)), column, f"{cause} If so, add {fix}. {_otherwise_ignore(name)}")

    def _may_be_gas(self, column: int, gas: str, numbers: dict[int, float]) -> bool:
        name = self._table.names[column]
        names_a_gas = bool(_NAMES_A_GAS.search(name_key(name)))
        if "%" in name or (_IS_DERIVED.search(name_key(name)) and not names_a_gas):
            return False
        if gas == "zero":
            return (names_a_gas or bool(_NAMES_A_RESPONSE.search(name_key(name)))) and any(numbers.values())
        spans = self._checks.numbers("span")[list(numbers)]
        values = np.array(list(numbers.values()))
        is_near = np.abs(values - spans) <= _NEAR_SPAN * spans
        if names_a_gas and not _IS_DERIVED.search(name_key(name)):
            for step in _UNIT_STEPS:
                is_near |= (values * step > spans / _ROUGHLY_SPAN) & (values * step < spans * _ROUGHLY_SPAN)
        return bool(is_near.any() and 2 * is_near.sum() >= np.isfinite(spans).sum())

    def notes(self) -> list[str]:
        """Name the columns that were used, and those that were not."""
        used = sorted({*self._roles.row_columns, *self._statuses})
        unused = [*self._unknown, *(column for column in self._roles.ignored if column < len(self._table.names))]
        notes = [f"Columns: {', '.join(map(self._table.label, used))}"]
        if unused:
            notes.append(f"Not used: {', '.join(map(self._table.label, sorted(unused)))}")
        if beyond := self._source.block.beyond:
            notes.append(f"Not used: cells beyond the header's last column (first on line {beyond[0][0]})")
        return notes

    def _error(self, row: int, column: int, text: str) -> InputError:
        return self._table.grid.error(self._checks.lines[row], text, self._table.label(column))


def _otherwise_ignore(name: str) -> str:
    return f"Otherwise add --ignore-column {shlex.quote(name)}."


def _is_plain_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d{1,12}([.,]\d{1,20})?", cell, re.ASCII))
