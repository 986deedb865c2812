"""Reads and writes the rows of one station's copy at the hub, translating the station's numbers into the hub's."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Connection, Table, literal, select

from aqdaq.errors import InputError
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import Conflict, insert_columns
from aqdaq.store.records import Event
from aqdaq.store.replication.history import data_columns
from aqdaq.store.replication.messages import Cursor, Message
from aqdaq.store.replication.progress import Loss

#: `who` for what the hub does by itself.
HUB = "hub"

#: A row of any table, by column name.
StoredRow = dict[str, Any]
_Row = TypeVar("_Row", bound=Message)


class ReplicaTables:
    """The tables of the station `key`, while the batch that ends at `cursor` is stored.

    The hub has its own series ids, and after a `loss` of history its own revision numbers too.
    """

    def __init__(self, connection: Connection, key: int, cursor: Cursor, loss: Loss | None, now: int) -> None:
        self.connection = connection
        self.key = key
        self.loss = loss
        self.now = now
        # A station that has fetched the hub's whole copy lacks nothing, and so repeats nothing.
        self.is_reconciling = cursor.mends and loss is not None
        self._revision_shift = loss.shift if loss else 0
        #: The batch's last revision, as the hub numbers them.
        self.revision = cursor.revision + self._revision_shift
        #: The hub's series id for each of the station's. `store_series` fills it.
        self.series_ids: dict[int, int] = {}

    def hub_series(self, series: int) -> int:
        """Return the hub's id for a station's series id, or raise `InputError` if it has none."""
        if series not in self.series_ids:
            raise InputError(f"series {series} has rows, but its settings have not been sent.")
        return self.series_ids[series]

    def of_station(self, table: Table, series: int | None = None) -> ColumnElement[bool]:
        """Build the condition for this station's rows, or for those of one series by the hub's id."""
        condition = table.c.station == self.key
        if series is not None:
            condition &= table.c.series == series
        return condition

    def has(self, table: Table, *conditions: ColumnElement[bool], **equal: Any) -> bool:
        """Tell whether the station has a row that meets the conditions, and whose columns `equal` these values."""
        query = select(literal(1)).select_from(table).where(self.of_station(table), *conditions).filter_by(**equal)
        return self.connection.scalar(query.limit(1)) is not None

    def without_repeats(self, table: Table, rows: Sequence[_Row], *identifying: str) -> Sequence[_Row]:
        """Leave out the rows that `table` already has, going by their series and the `identifying` columns.

        Only a reconciling run has any: it starts at a shared checkpoint, and so may bring again, under a new revision,
        what the hub has.
        """
        if not self.is_reconciling or not rows:
            return rows
        names = ["series", *identifying] if "series" in table.c else identifying
        searched = identifying[0]
        is_candidate = table.c[searched].in_({getattr(row, searched) for row in rows})
        query = select(*(table.c[name] for name in names)).where(self.of_station(table), is_candidate)
        stored = set(self.connection.execute(query))
        new = []
        for row in rows:
            identity = tuple(self._translated(row, name) for name in names)
            if identity not in stored:
                new.append(row)
        return new

    def put_received(self, table: Table, rows: Sequence[Message], conflict: Conflict) -> None:
        """Store rows from the station, translating their series ids and revision numbers."""
        if rows:
            columns = {name: [self._translated(row, name) for row in rows] for name in _data_columns(table)}
            self.put_columns(table, columns, conflict)

    def as_stored(self, table: Table, row: Message) -> StoredRow:
        """Translate one row from the station, for `put_rows`."""
        return {name: self._translated(row, name) for name in _data_columns(table)}

    def put_rows(self, table: Table, rows: Sequence[StoredRow], conflict: Conflict) -> None:
        """Store rows that already have the hub's numbers."""
        columns = {name: [row[name] for row in rows] for name in _data_columns(table)}
        self.put_columns(table, columns, conflict)

    def put_columns(self, table: Table, columns: Mapping[str, Sequence[Any]], conflict: Conflict) -> None:
        """Store rows that already have the hub's numbers, and are given column by column."""
        insert_columns(self.connection, table, {"station": self.key, **columns}, conflict)

    def log(self, kind: str, subject: str, text: str) -> None:
        """Add a line in the hub's name to its copy of the station's logbook."""
        event = vars(Event(self.now, kind, subject, text, HUB))
        self.put_rows(schema.event, [event | {"revision": self.revision}], "keep")

    def _translated(self, row: Message, column: str) -> Any:
        value = getattr(row, column)
        if column == "series":
            return self.hub_series(value)
        if column in ("revision", "replaced_by"):
            return value + self._revision_shift
        if column == "undoes" and value is not None and self.loss:
            return self.loss.hub_revision(value)
        return value


def times_by_series(keys: Iterable[tuple[int, int]]) -> dict[int, list[int]]:
    """Group pairs of a series id and a time by the series."""
    times: dict[int, list[int]] = {}
    for series, time in keys:
        times.setdefault(series, []).append(time)
    return times


def _data_columns(table: Table) -> list[str]:
    return [column.name for column in data_columns(table)]
