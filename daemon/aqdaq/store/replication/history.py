"""A hub's copy of one station, read page by page, so that a station that lost its disk can fetch it.

Rows keep the hub's series ids and revision numbers, which the station takes for its own.
"""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field
from sqlalchemy import Column, ColumnElement, Connection, Table, Text, select, tuple_

from aqdaq.errors import InputError
from aqdaq.store.db import schema
from aqdaq.store.replication.messages import CheckpointId, Cursor, Message, RevisionNumber, Word

TableName = Literal[
    "series", "setting", "revision", "station_record", "annotation", "gas_check", "gas_check_history", "alarm", "event",
    "month", "report", "hour", "hour_history", "minute",
]  # fmt: skip
Cell = bool | int | float | str | None
KeyCell = Annotated[int, Field(gt=-(1 << 62), lt=1 << 62)] | Word

MAX_PAGE_ROWS = 10_000
#: Of a table that has texts, whose rows may be large.
MAX_PAGE_ROWS_WITH_TEXT = 500
#: A page ends with the row that brings its texts to this length.
MAX_PAGE_CHARACTERS = 500_000


class HistoryQuery(Message):
    """Asks for the rows of `table` whose key follows `after`. With no table, it asks for the `CopyState` alone."""

    station: Word
    table: TableName | None = None
    after: Annotated[list[KeyCell], Field(max_length=3)] = []


class CopyState(Message):
    """What a hub holds of a station. It stays the same for as long as the station sends no changes."""

    #: The hub's last revision of the station, and the id of the checkpoint by which it will know its copy again.
    revision: RevisionNumber
    mark: CheckpointId
    utc_offset: int
    cursor: Cursor
    #: Whether the hub keeps history that the station lost earlier.
    has_loss: bool
    #: Whether the hub refuses a replacement until staff announce it.
    has_duplicate: bool


class HistoryPage(Message):
    """The answer to a `HistoryQuery`. It has no rows once a table is complete."""

    #: None if the station has never sent data.
    state: CopyState | None
    columns: list[Word] = []
    rows: Annotated[list[list[Cell]], Field(max_length=MAX_PAGE_ROWS)] = []

    def to_json(self) -> str:
        """Encode the page for the wire."""
        return self.model_dump_json()


def table_named(name: TableName) -> Table:
    """Return the definition of a table."""
    return schema.metadata.tables[name]


def data_columns(table: Table) -> list[Column[Cell]]:
    """Return the columns that travel: all but `station`."""
    return [column for column in table.c if column.name != "station"]


def key_columns(table: Table) -> list[Column[Cell]]:
    """Return the columns that order a station's rows."""
    return [column for column in table.primary_key if column.name != "station"]


def read_rows(
    connection: Connection, key: int, table: Table, after: Sequence[int | str], *conditions: ColumnElement[bool]
) -> list[list[Cell]]:
    """Read one page of the rows of the station `key` that meet `conditions`, in the order of the table's key.

    Raises:
        InputError: `after` is neither empty nor a key of this table.
    """
    order = key_columns(table)
    query = select(*data_columns(table)).where(table.c.station == key, *conditions).order_by(*order)
    if after:
        if [type(cell) for cell in after] != [column.type.python_type for column in order]:
            names = ", ".join(column.name for column in order)
            raise InputError(f"after: is no key of {table.name}. Give its {names}.")
        query = query.where(tuple_(*order) > tuple(after))
    has_text = any(isinstance(column.type, Text) for column in table.c)
    query = query.limit(MAX_PAGE_ROWS_WITH_TEXT if has_text else MAX_PAGE_ROWS)

    rows = []
    characters = 0
    with connection.execute(query) as result:
        for row in result:
            rows.append(list(row))
            characters += sum(len(cell) for cell in row if isinstance(cell, str))
            if characters >= MAX_PAGE_CHARACTERS:
                break
    return rows
