"""Reading a station's checks, annotations, settings and records as they were after an earlier revision."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from sqlalchemy import (
    Column,
    ColumnElement,
    Connection,
    Result,
    Select,
    Subquery,
    Table,
    literal_column,
    select,
    union_all,
)
from sqlalchemy.sql.visitors import replacement_traverse

from aqdaq.metrology.averaging import AVERAGE, Averages
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import fetch_array
from aqdaq.store.db.check_queries import CheckQueries, Query
from aqdaq.store.db.reader import StationReader
from aqdaq.store.station_records import Body, Record, Undo
from aqdaq.timebase import EARLIEST, HOUR, LATEST


class _PastCheckQueries(CheckQueries):
    """Runs each query on the checks as they were: those that are unchanged since, and those replaced since."""

    def __init__(self, connection: Connection, station: int, revision: int) -> None:
        super().__init__(connection, station)
        self._revision = revision

    def usable_around(self, series: int, start: int, end: int) -> tuple[int | None, int | None]:
        check = self._past_table.c
        of_series = (check.station == self._station, check.series == series)
        usable = select(check.time).where(*of_series, check.used, check.span.is_not(None)).limit(1)
        before = self._connection.scalar(usable.where(check.time < int(start)).order_by(check.time.desc()))
        after = self._connection.scalar(usable.where(check.time >= int(end)).order_by(check.time))
        return before, after

    def _may_have_checks(self, series: int) -> bool:
        # A channel that has no checks today may have had some.
        return True

    def _execute(self, query: Query, series: int, start: int, end: int) -> Result[*tuple[Any, ...]]:
        def past_column(element: Any, **_: Any) -> Any:
            if isinstance(element, Column) and element.table is schema.gas_check:
                return self._past_table.c[element.name]
            return None

        past_query: Any = replacement_traverse(query, {}, past_column)
        return super()._execute(past_query, series, start, end)

    @cached_property
    def _past_table(self) -> Subquery:
        present = schema.gas_check.c
        history = schema.gas_check_history.c
        unchanged = select(*present).where(present.revision <= self._revision)
        replaced = select(*(history[column.name] for column in present))
        replaced = replaced.where(history.revision <= self._revision, history.replaced_by > self._revision)
        return union_all(unchanged, replaced).subquery()


class PastReader(StationReader):
    """Leaves out all that corrects the data and was stored after `revision`. Readings and averages are today's.

    It shares the connection of `present`, and so may be used for as long as that may.
    """

    def __init__(self, present: StationReader, revision: int) -> None:
        super().__init__(present.connection, present.station, present._planned)
        self.revision = revision
        self._checks = _PastCheckQueries(self.connection, self.key, revision)

    def records(self, body_type: type[Body], subject: str | None = None, time: int | None = None) -> list[Record[Body]]:
        return [record for record in super().records(body_type, subject, time) if record.revision <= self.revision]

    @cached_property
    def undos(self) -> list[Undo]:
        return [undo for undo in super().undos if undo.revision <= self.revision]

    def _rows(self, table: Table, *conditions: ColumnElement[bool]) -> Sequence[Any]:
        if table is schema.annotation:
            return super()._rows(table, *conditions, table.c.revision <= self.revision)
        rows = super()._rows(table, *conditions)
        if table is not schema.setting:
            return rows
        # A channel that was added since has no other settings than its later ones.
        existed = {row.series for row in rows if row.revision <= self.revision}
        return [row for row in rows if row.revision <= self.revision or row.series not in existed]


class SignedChannelReader(PastReader):
    """A `PastReader` for one signed `channel`, which also gives the hours of the other channels as they were.

    Those need not be signed, and they enter its uncertainty: NO scales the errors of a derived NO2.
    """

    def __init__(self, present: StationReader, revision: int, channel: str) -> None:
        super().__init__(present, revision)
        self._signed_channel = channel

    def hours(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> Averages:
        present = super().hours(channel, start, end)
        if channel == self._signed_channel:
            return present
        old = schema.hour_history.c
        query: Select[*tuple[Any, ...]] = select(
            old.start, literal_column(str(HOUR)), old.value, old.raw, old.covered, old.flags
        ).where(
            old.station == self.key,
            old.series == self.find(channel).id,
            old.start >= int(start),
            old.start < int(end),
            old.revision <= self.revision,
            old.replaced_by > self.revision,
        )
        replaced = fetch_array(self.connection, query, AVERAGE, {})
        unchanged = present[~np.isin(present["start"], replaced["start"])]
        hours = np.concatenate([unchanged, replaced])
        return hours[np.argsort(hours["start"])]
