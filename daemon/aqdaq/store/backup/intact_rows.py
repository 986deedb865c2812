"""Copies every intact row of a damaged SQLite file into a new one, and says where rows were lost."""

import json
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import BigInteger, Column, Connection, Table

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import AqdaqError, InputError
from aqdaq.store import migrations
from aqdaq.store.backup.sqlite_pages import PageFile, Record, Value
from aqdaq.store.backup.table_copy import tables_of
from aqdaq.store.db.connection import Database
from aqdaq.store.db.raw_codec import unpack
from aqdaq.store.record_kinds import RECORD_KINDS
from aqdaq.store.records import Check

#: SQLite's own table of tables starts on the first page, and has these columns.
_CATALOGUE_PAGE = 1
_CATALOGUE_COLUMNS = ("type", "name", "tbl_name", "rootpage", "sql")
_TIME_COLUMNS = ("time", "start", "since", "made")
_ROWS_AT_ONCE = 500
#: How each type of column is stored. A whole float is stored as an integer.
_STORED_AS: dict[type, tuple[type, ...]] = {
    int: (int,),
    bool: (int,),
    float: (int, float),
    str: (str,),
    bytes: (bytes,),
}
_MAX_SMALL_INTEGER = 1 << 31


def _parse_check(row: dict[str, Any]) -> Check:
    return Check.from_json(json.loads(row["detail"]))


#: For each table with a column that has a structure, a function of a row that raises if that column is damaged.
_PARSERS: dict[str, Callable[[dict[str, Any]], object]] = {
    "block": lambda row: unpack(row["data"]),
    "setting": lambda row: ChannelSettings.model_validate_json(row["body"]),
    "gas_check": _parse_check,
    "gas_check_history": _parse_check,
    "station_record": lambda row: RECORD_KINDS[row["kind"]].model_validate_json(row["body"]),
    "request_answer": lambda row: json.loads(row["answer"]),
    "file_import": lambda row: json.loads(row["detail"]),
    "report": lambda row: json.loads(row["body"]),
}


@dataclass
class Gap:
    """A place in a table where rows could not be read, with the times of the rows on both sides where it has any."""

    table: str
    after: int | None = None
    before: int | None = None


def copy_intact_rows(damaged: Path, copy: Path) -> list[Gap]:
    """Create the SQLite database `copy` in this release's format, and fill it. `damaged` is only read.

    Raises:
        InputError: A newer release wrote the damaged file.
    """
    with closing(PageFile(damaged)) as file, closing(Database(copy, writing=True)) as database:
        trees = _Trees(file)
        version = trees.version()
        if version not in migrations.VERSIONS:
            raise InputError(f"{damaged}: has the format {version[:9]} of a newer release. Salvage it with that one.")
        with database.begin() as connection:
            migrations.migrate(connection, version)
            gaps = []
            broken = []
            for table in tables_of(connection):
                connection.execute(table.delete())
                target = _Target(connection, table)
                if found := _copy_tree(trees, target):
                    gaps += found
                    broken.append(target)
            if broken:
                _copy_orphans(trees, broken)
            migrations.migrate(connection)
    return gaps


class _Trees:
    """The b-trees of a file. Each page is read once, so a damaged pointer cannot lead in a circle."""

    def __init__(self, file: PageFile) -> None:
        self._file = file
        self._visited: set[int] = set()
        self._roots: dict[Value, int] = {}
        for record in self._walk(_CATALOGUE_PAGE):
            if record and len(record.values) == len(_CATALOGUE_COLUMNS):
                entry = dict(zip(_CATALOGUE_COLUMNS, record.values, strict=True))
                if isinstance(entry["rootpage"], int):
                    self._roots[entry["name"]] = entry["rootpage"]

    def version(self) -> str:
        """Return the file's format. If that is lost, assume this release's."""
        for record in self.records(migrations.VERSION_TABLE):
            if record and isinstance(record.values[0], str):
                return record.values[0]
        return migrations.VERSIONS[-1]

    def records(self, table: str) -> Iterator[Record | None]:
        """Yield a table's records in key order, and None wherever some cannot be reached."""
        return self._walk(self._roots.get(table, 0))

    def orphans(self) -> Iterator[list[Record]]:
        """Yield the records of each page that is in use, but was not reached from the root of a table."""
        skipped = self._visited | self._file.free_pages()
        for number in range(1, self._file.page_count + 1):
            if number in skipped:
                continue
            if page := self._file.page(number):
                yield [entry for entry in page if isinstance(entry, Record)]

    def _walk(self, root: int) -> Iterator[Record | None]:
        waiting: list[int | Record | None] = [root]
        while waiting:
            entry = waiting.pop()
            if not isinstance(entry, int):
                yield entry
            elif entry in self._visited:
                yield None
            else:
                self._visited.add(entry)
                page = self._file.page(entry)
                waiting += [None] if page is None else reversed(page)


class _Target:
    """One table of the copy. Call `flush` after the last `add`."""

    def __init__(self, connection: Connection, table: Table) -> None:
        self.name = table.name
        self._connection = connection
        self._waiting: list[tuple[Value, ...]] = []
        names = table.c.keys()
        key = list(table.primary_key)
        self._has_rowids = not connection.exec_driver_sql(f'PRAGMA table_list("{table.name}")').one().wr
        # A key that is one INTEGER column is the rowid itself, and the record has null in its place.
        is_rowid_key = len(key) == 1 and str(key[0].type) == "INTEGER"
        self._rowid_at = names.index(key[0].name) if is_rowid_key else None
        self._time_at = next((names.index(name) for name in _TIME_COLUMNS if name in names), None)
        self._names = names
        self._types = [_stored_types(column) for column in table.c]
        self._small_at = [
            place
            for place, column in enumerate(table.c)
            if column.type.python_type is int and not isinstance(column.type, BigInteger)
        ]

        self._insert = f'INSERT INTO "{table.name}" VALUES ({", ".join("?" * len(names))}) ON CONFLICT DO '
        if "revision" in names:
            # If the list of free pages is lost too, a row may be found in an earlier version as well.
            changes = ", ".join(f'"{name}" = excluded."{name}"' for name in names)
            self._insert += f"UPDATE SET {changes} WHERE excluded.revision > revision"
        else:
            self._insert += "NOTHING"

    def row_of(self, record: Record | None) -> tuple[Value, ...] | None:
        """Return a record as a row of this table, or None if it is not an intact one."""
        if record is None or len(record.values) != len(self._types) or (record.rowid is not None) != self._has_rowids:
            return None
        values = list(record.values)
        if self._rowid_at is not None:
            if values[self._rowid_at] is not None:
                return None
            values[self._rowid_at] = record.rowid
        if not all(map(isinstance, values, self._types)):
            return None
        for place in self._small_at:
            number = values[place]
            if isinstance(number, int) and abs(number) >= _MAX_SMALL_INTEGER:
                return None
        if parse := _PARSERS.get(self.name):
            try:
                parse(dict(zip(self._names, values, strict=True)))
            except (AqdaqError, ValueError, TypeError, LookupError, ArithmeticError):
                return None
        return tuple(values)

    def time_of(self, row: tuple[Value, ...] | None) -> int | None:
        """Return the time that a row is about, if the table has one."""
        if row is None or self._time_at is None:
            return None
        time = row[self._time_at]
        return time if isinstance(time, int) else None

    def add(self, row: tuple[Value, ...]) -> None:
        """Store a row, now or later."""
        self._waiting.append(row)
        if len(self._waiting) >= _ROWS_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        """Store the rows that wait."""
        if self._waiting:
            self._connection.exec_driver_sql(self._insert, self._waiting)
        self._waiting = []


def _copy_tree(trees: _Trees, target: _Target) -> list[Gap]:
    gaps: list[Gap] = []
    is_in_gap = False
    previous = None
    for record in trees.records(target.name):
        row = target.row_of(record)
        if row is None:
            if not is_in_gap:
                gaps.append(Gap(target.name, after=target.time_of(previous)))
            is_in_gap = True
            continue
        if is_in_gap:
            gaps[-1].before = target.time_of(row)
            is_in_gap = False
        target.add(row)
        previous = row
    target.flush()
    return gaps


def _copy_orphans(trees: _Trees, broken: list[_Target]) -> None:
    """Copy the pages below a damaged one. The number and the types of their values tell which table each is of."""
    for records in trees.orphans():
        for record in records:
            rows = [(target, target.row_of(record)) for target in broken]
            matches = [(target, row) for target, row in rows if row]
            if len(matches) == 1:
                target, row = matches[0]
                target.add(row)
    for target in broken:
        target.flush()


def _stored_types(column: Column[Any]) -> tuple[type, ...]:
    types = _STORED_AS[column.type.python_type]
    return (*types, type(None)) if column.nullable else types
