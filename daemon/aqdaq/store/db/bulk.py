"""Moving many rows between arrays and either database, without an object for each row."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, Double, Executable, Integer, Table

# One statement of many rows takes half the time of as many statements.
_SQLITE_ROWS = 100
# As Python objects, so many rows take about a megabyte.
_ROWS_AT_ONCE = 5_000

#: What happens to a stored row when a new one has the same key.
Conflict = Literal["keep", "replace"]


def fetch_array(
    connection: Connection, query: Executable, dtype: np.dtype[Any], parameters: Mapping[str, Any] | None = None
) -> NDArray[Any]:
    """Run a query, and return its rows as a structured array of `dtype`. Null becomes NaN."""
    with connection.execute(query, parameters) as result:
        cursor: Any = result.cursor
        rows = cursor if connection.dialect.name == "sqlite" else cursor.fetchall()
        return np.fromiter(rows, dtype)


def insert_columns(connection: Connection, table: Table, columns: Mapping[str, Any], conflict: Conflict) -> None:
    """Insert rows that are given column by column.

    Args:
        connection: An open write transaction.
        table: The table to insert into.
        columns: For each column an array or a list, or one integer for all rows. NaN in an array becomes null.
        conflict: Whether a stored row with the same key is kept or replaced. To replace, no key may be given twice.
    """
    row_count = next(len(column) for column in columns.values() if not isinstance(column, int))
    key = table.primary_key.columns.keys()
    insert = _insert_sqlite if connection.dialect.name == "sqlite" else _insert_postgres
    for start in range(0, row_count, _ROWS_AT_ONCE):
        constants: dict[str, int] = {}
        lists: dict[str, list[Any]] = {}
        for name, column in columns.items():
            if isinstance(column, int):
                constants[name] = int(column)
                continue
            part = column[start : start + _ROWS_AT_ONCE]
            if name not in key and _is_long_and_constant(part):
                constants[name] = int(part[0])
            else:
                lists[name] = _as_list(part)
        insert(connection, table, constants, lists, conflict)


def _is_long_and_constant(column: Any) -> bool:
    """Tell whether a column repeats one integer so often that it pays to bind it only once."""
    if not isinstance(column, np.ndarray) or column.dtype.kind != "i" or len(column) < 10 * _SQLITE_ROWS:
        return False
    return bool((column == column[0]).all())


def _insert_postgres(
    connection: Connection, table: Table, constants: dict[str, int], lists: dict[str, list[Any]], conflict: Conflict
) -> None:
    """Insert with one statement, which takes each column as an array."""
    arrays = []
    parameters: list[str | list[Any]] = []
    for name, values in lists.items():
        column_type = table.c[name].type
        sql_type = column_type.compile(connection.dialect)
        if isinstance(column_type, Integer | Double):
            # Numbers go as the text of an array. The driver would pack them one by one, which is slower than inserting.
            elements = ",".join(map(str, values)).replace("None", "NULL")
            arrays.append(f"%s::{sql_type}[]")
            parameters.append("{" + elements + "}")
        else:
            arrays.append(f"%b::{sql_type}[]")
            parameters.append(values)
    selected = [*map(str, constants.values()), "*"]
    source = f"SELECT {', '.join(selected)} FROM unnest({', '.join(arrays)})"
    connection.exec_driver_sql(_statement(table, (*constants, *lists), source, conflict), tuple(parameters))


def _insert_sqlite(
    connection: Connection, table: Table, constants: dict[str, int], lists: dict[str, list[Any]], conflict: Conflict
) -> None:
    """Insert `_SQLITE_ROWS` rows to a statement, and then the remainder one by one."""
    names = (*constants, *lists)
    shared = tuple(constants.values())
    cells = _row_by_row(list(lists.values()))
    remainder_start = len(cells) - len(cells) % (_SQLITE_ROWS * len(lists))
    for rows, first, last in ((_SQLITE_ROWS, 0, remainder_start), (1, remainder_start, len(cells))):
        width = rows * len(lists)
        batches = [shared + cells[start : start + width] for start in range(first, last, width)]
        if not batches:
            continue
        source = _values_clause(len(shared), len(lists), rows)
        if conflict == "replace" and len(names) == len(table.c):
            # With every column given, this does the same in two thirds of the time.
            statement = f'INSERT OR REPLACE INTO "{table.name}" ({_quoted(names)}) {source}'
        else:
            statement = _statement(table, names, source, conflict)
        connection.exec_driver_sql(statement, batches)


def _row_by_row(columns: list[list[Any]]) -> tuple[Any, ...]:
    """Interleave columns: the cells of the first row, then those of the second, and so on."""
    cells: list[Any] = [None] * (len(columns) * len(columns[0]))
    for index, column in enumerate(columns):
        cells[index :: len(columns)] = column
    return tuple(cells)


@lru_cache(maxsize=64)
def _values_clause(constants: int, columns: int, rows: int) -> str:
    # Numbered parameters let every row share the constants, and keep the statement the same from call to call.
    placeholders = [f"?{number + 1}" for number in range(constants)] + ["?"] * columns
    row = f"({', '.join(placeholders)})"
    return "VALUES " + ", ".join([row] * rows)


def _statement(table: Table, names: tuple[str, ...], source: str, conflict: Conflict) -> str:
    key = tuple(column.name for column in table.primary_key)
    changes = ", ".join(f'"{name}" = excluded."{name}"' for name in names if name not in key)
    action = "NOTHING" if conflict == "keep" else f"UPDATE SET {changes}"
    return f'INSERT INTO "{table.name}" ({_quoted(names)}) {source} ON CONFLICT ({_quoted(key)}) DO {action}'


@lru_cache(maxsize=64)
def _quoted(names: tuple[str, ...]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _as_list(column: Any) -> list[Any]:
    if not isinstance(column, np.ndarray):
        return list(column)
    values: list[Any] = column.tolist()
    if column.dtype.kind == "f":
        for index in np.isnan(column).nonzero()[0].tolist():
            values[index] = None
    return values
