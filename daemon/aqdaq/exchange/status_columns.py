"""Finds the columns that say whether a value is valid, in a table of any format, and what their codes mean."""

import re
import shlex
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, CodeColumns, ColumnRoles, ValueColumn
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.exchange.tables.headers import keys, name_key, name_words, read_unit, split_unit
from aqdaq.exchange.tables.numbers import is_missing, is_number
from aqdaq.exchange.tables.status_words import (
    flags_of_word,
    is_bare_status_name,
    status_code,
    status_subject,
    unnumbered_key,
)
from aqdaq.exchange.tables.table import InputTable
from aqdaq.flags import NOT_COUNTED, Flag

_INVALID = int(Flag.INVALID)
#: AirNow's QC codes. Interpolated and estimated values (3 and 4) were not measured, and are excluded from averages.
AIRNOW_QC = {"0": 0, "1": 0, "2": 0, "8": NO_READING} | dict.fromkeys("56", int(Flag.SUSPECT))
AIRNOW_QC |= dict.fromkeys("3479", _INVALID)
_YES = ("true", "yes", "ja")
_NO = ("false", "no", "nein")
#: Under a name that is a question, such as `valid`, a letter or a digit is an answer too.
_TRUE = (*_YES, "y", "t", "1")
_FALSE = (*_NO, "n", "f", "0")
_TROUBLE = "exclude|reject|discard|void|bad|error|fault|fail|alarm|maint|calib|^(is|in)?cal"
_TRUE_IF_INVALID = re.compile(
    r"(is|in)?(exclude|excluded|reject(ed)?|discard(ed)?|void(ed)?|bad|error|fault|cal|calib|calibration|maintenance)"
    r"(data|value|mode|active)?"
)
_TRUE_IF_VALID = re.compile(r"(is)?(ok|good|used?|usable|keep|included?|result|outcome|passfail)(data|value)?")
#: The EEA's validity codes.
EEA_VALIDITY = {
    "1": 0,
    "2": int(Flag.BELOW_DETECTION),
    "3": int(Flag.BELOW_DETECTION | Flag.SUBSTITUTED),
    "4": int(Flag.CCQM_2019),
    "-1": _INVALID,
    "-99": int(Flag.INVALID | Flag.MAINTENANCE),
}
#: These say something of a valid value. In a table of another format they apply only after --valid.
_EEA_REMARKS = ("2", "3", "4")
_VALIDITY = {code: flags for code, flags in EEA_VALIDITY.items() if code not in _EEA_REMARKS}
_VALIDITY |= dict.fromkeys(_YES, 0) | dict.fromkeys(_NO, _INVALID)
#: These columns are the status in a table that has no other.
_LAST_RESORT = ("mode", "modus", "codequalite")


@dataclass(frozen=True)
class StatusCodes:
    """What the cells of one status column mean."""

    #: What --ignore-column calls the column.
    name: str
    codes: dict[str, int]

    @classmethod
    def of(cls, table: InputTable, column: int, options: ImportOptions) -> "StatusCodes":
        """Combine the codes that a column's name implies with those of --valid and --invalid."""
        given = given_codes(options)
        implied = _implied_codes(unnumbered_key(table.names[column]))
        if implied is _VALIDITY and given.get("0") == 0:
            implied = {}  # the EEA has no 0, and where 0 is valid, 1 seldom is
        elif implied is _VALIDITY:
            given |= {code: EEA_VALIDITY[code] for code in _EEA_REMARKS if given.get(code) == 0}
        return cls(table.option_name(column), implied | given)

    def find(self, cell: str) -> int | None:
        """Return a cell's flags, or None if its code is not known."""
        code = status_code(cell)
        return self.codes[code] if code in self.codes else flags_of_word(cell)

    def __call__(self, cell: str) -> int:
        """Return a cell's flags. Raise `InputError` if its code is not known."""
        flags = self.find(cell)
        if flags is None:
            code = quoted(cell)
            raise InputError(
                f"the validity code {code} is not known. Add --valid {code} or --invalid {code}, "
                f"or --ignore-column {shlex.quote(self.name)} if the column does not say what is valid."
            )
        return flags


def given_codes(options: ImportOptions) -> dict[str, int]:
    """Return the flags of each code that --valid or --invalid names. Raise `InputError` if both name one."""
    valid = dict.fromkeys(map(status_code, options.valid), 0)
    invalid = dict.fromkeys(map(status_code, options.invalid), _INVALID)
    if both := sorted(valid.keys() & invalid.keys()):
        raise InputError(f"--valid and --invalid both name {quoted(both[0])}. Keep one.")
    return valid | invalid


def _implied_codes(key: str) -> dict[str, int]:
    if key.endswith("qccode"):
        return AIRNOW_QC
    if key.endswith(("invalid", "notvalid", "ungultig", "flagged")) or _TRUE_IF_INVALID.fullmatch(key):
        return dict.fromkeys(_TRUE, _INVALID) | dict.fromkeys(_FALSE, 0)
    if key.endswith(("valid", "gultig")) or _TRUE_IF_VALID.fullmatch(key):
        return dict.fromkeys(_TRUE, 0) | dict.fromkeys(_FALSE, _INVALID)
    if key.endswith(("validity", "validite")):
        return _VALIDITY
    is_about_validity = "valid" in key or "accept" in key or status_subject(key) is not None
    if not is_about_validity or ("flag" in key and "valid" not in key) or re.search(_TROUBLE, key):
        return {}  # `true` may mean that the value is good, or that something is the matter with it
    return dict.fromkeys(_YES, 0) | dict.fromkeys(_NO, _INVALID)


def subject_of_status(table: InputTable, column: int) -> str | None:
    """Return what a column gives the status of, as `status_subject` does, going by its name or its first cells."""
    name = table.names[column]
    if read_unit(split_unit(name)[1]):
        return None
    subject = status_subject(name)
    if subject is not None:
        return subject
    words = set(table.sample(column))
    says_valid = any(name_key(word) in ("valid", "invalid") for word in words)
    names_substance = substance_named(split_unit(name)[0]) is not None
    is_status = (says_valid and not names_substance) or (name_key(name) in _LAST_RESORT and bool(words))
    return "" if is_status and all(flags_of_word(word) is not None for word in words) else None


def with_statuses(roles: ColumnRoles, options: ImportOptions, named: Collection[int]) -> ColumnRoles:
    """Give each column of values the status columns that apply to it.

    Args:
        roles: The roles that the format gave. If it has validity codes of its own, only `named` columns are added.
        options: For --valid and --invalid, which apply to the format's own codes too.
        named: The columns of --status-column. They apply to the values that they name, or else to all.
    """
    table = roles.table
    subjects = {}
    if not any(value.flags for value in roles.values):
        subjects = _find_statuses(roles, options)
    subjects = {column: subject for column, subject in subjects.items() if column not in named}
    values = [value for value in roles.values if value.column not in {*subjects, *named}]
    owners = {column: _owners(table, subject, values) for column, subject in subjects.items() if subject}
    owners |= _owners_of_nox_statuses(table, subjects, values, owners)
    general = [column for column, subject in subjects.items() if not subject]
    owners |= _owners_by_place(table, general, values, {owner for found in owners.values() for owner in found})
    for column in named:
        named_owners = _owners(table, status_subject(table.names[column]) or "", values)
        owners[column] = named_owners or [value.column for value in values]

    given = given_codes(options)
    codes = {column: StatusCodes.of(table, column, options) for column in owners}
    completed = []
    for value in values:
        statuses = [CodeColumns([column], codes[column]) for column in owners if value.column in owners[column]]
        flags = value.flags
        if flags and given:
            flags = CodeColumns(flags.columns, _Overridden(flags, given))
        completed.append(replace(value, flags=flags, statuses=statuses))
    return replace(roles, values=completed)


def _find_statuses(roles: ColumnRoles, options: ImportOptions) -> dict[int, str]:
    """Return the subject of each column of statuses."""
    table = roles.table
    taken = {*roles.row_columns, *roles.settled_columns, *(value.unit_column for value in roles.values)}
    if roles.substance is not None:
        taken |= {value.column for value in roles.values}
    free = [column for column in range(len(table.names)) if column not in taken]
    subjects = {}
    for column in free:
        subject = subject_of_status(table, column)
        if subject is not None and not _is_idle(roles, column, options):
            subjects[column] = subject
    if not subjects:
        for column in free:
            is_words = not any(cell[0].isdigit() for cell in table.sample(column))
            if name_key(table.names[column]) in _LAST_RESORT and is_words:
                subjects[column] = ""
    return subjects


def _is_idle(roles: ColumnRoles, column: int, options: ImportOptions) -> bool:
    """Tell whether a column may be a status, but starts with one unknown code throughout, and so singles out no row.

    It is then left unread, and questioned if it changes.
    """
    name = roles.table.names[column]
    cells = set(roles.table.sample(column))
    has_blanks = len(roles.table.sample(column)) < len(roles.table.sample(roles.time[0]))
    is_boolean = not has_blanks and all(status_code(cell) in (*_YES, *_NO) for cell in cells)
    if is_bare_status_name(name) and roles.is_generic and not is_boolean:
        return False
    return len(cells) == 1 and StatusCodes.of(roles.table, column, options).find(cells.pop()) is None


def is_subject_of(subject: str, name: str) -> bool:
    """Tell whether a subject names a column of values: `no2` names `NO2 (ppb)`, `NO2_Avg` and `Nitrogen dioxide`."""
    substance = substance_named(subject)
    is_same_substance = substance is not None and substance == substance_named(split_unit(name)[0])
    return is_same_substance or subject in (*keys(name), *accumulate(name_words(name)))


def _owners(table: InputTable, subject: str, values: list[ValueColumn]) -> list[int]:
    return [value.column for value in values if is_subject_of(subject, table.names[value.column])]


def _owners_of_nox_statuses(
    table: InputTable, subjects: dict[int, str], values: list[ValueColumn], owners: dict[int, list[int]]
) -> dict[int, list[int]]:
    """Extend a status of NOx to NO and NO2, which the same analyzer measures, where no status is theirs."""
    provided = {owner for found in owners.values() for owner in found}
    parts = [*_owners(table, "no", values), *_owners(table, "no2", values)]
    parts = [column for column in parts if column not in provided]
    return {column: owners[column] + parts for column, subject in subjects.items() if subject == "nox"}


def _owners_by_place(
    table: InputTable, statuses: list[int], values: list[ValueColumn], provided: set[int]
) -> dict[int, list[int]]:
    """Return the value columns of the statuses that name none. Those in `provided` have a status that names them.

    Statuses that are side by side apply to all values. Scattered ones of one name each apply to the value beside them,
    and those of different names to all values since the status before.
    """
    everything = [value.column for value in values]
    columns = [column for column in everything if not _holds_words(table, column)]
    runs: dict[int, list[int]] = {}
    for previous, status in pairwise([-1, *statuses]):
        runs[status] = [column for column in columns if previous < column < status] or runs.get(previous, [])
    if len(set(map(tuple, runs.values()))) <= 1:
        owners = dict.fromkeys(statuses, everything)
        for status, run in runs.items():
            if run and run[-1] not in provided and is_bare_status_name(table.names[status]):
                owners[status] = [column for column in everything if column not in provided]
        return owners
    if not runs[statuses[0]] and all(status + 1 in columns for status in statuses):
        return {status: [status + 1] for status in statuses}
    names = [unnumbered_key(table.names[status]) for status in statuses]
    owners = {}
    for name, (status, run) in zip(names, runs.items(), strict=True):
        owners[status] = (run[-1:] if names.count(name) > 1 else run) or everything
    return owners


def _holds_words(table: InputTable, column: int) -> bool:
    cells = [cell for cell in table.sample(column) if not is_missing(cell)]
    return bool(cells) and not any(map(is_number, cells))


@dataclass(frozen=True)
class _Overridden:
    """A format's own validity codes, with those of --valid and --invalid put over them."""

    own: CodeColumns
    given: dict[str, int]

    def __call__(self, code: str, *other_cells: str) -> int:
        given = self.given.get(status_code(code), self.given.get(status_code(code).partition(" ")[0]))
        if given is None:
            return self.own.meaning(code, *other_cells)
        try:
            flags = self.own.meaning(code, *other_cells)
        except InputError:
            return given
        agrees = bool(flags & NOT_COUNTED) == bool(given)
        return flags if agrees or flags == NO_READING else given
