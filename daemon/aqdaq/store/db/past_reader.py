"""Reading a station's checks, annotations, settings and records as they were after an earlier revision."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from sqlalchemy import Column, ColumnElement, Select, Subquery, Table, literal_column, select, union_all
from sqlalchemy.sql.visitors import replacement_traverse

from aqdaq.metrology.averaging import AVERAGE, Averages
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import fetch_array
from aqdaq.store.db.reader import StationReader
from aqdaq.store.station_records import Body, Record, Undo
from aqdaq.timebase import EARLIEST, HOUR, LATEST


class PastReader(StationReader):
    """Leaves out all that corrects the data and was stored after `revision`. Readings and averages are today's.

    It shares the connection of `present`, and so may be used for as long as that may.
    """

    def __init__(self, present: StationReader, revision: int) -> None:
        super().__init__(present.connection, present.station, present._planned)
        self.revision = revision

    def records(self, body_type: type[Body], subject: str | None = None, time: int | None = None) -> list[Record[Body]]:
        return [record for record in super().records(body_type, subject, time) if record.revision <= self.revision]

    @cached_property
    def undos(self) -> list[Undo]:
        return [undo for undo in super().undos if undo.revision <= self.revision]

    def usable_around(self, channel: str, start: int, end: int) -> tuple[int | None, int | None]:
        check = self._past_checks.c
        of_channel = (check.station == self.key, check.series == self.find(channel).id)
        usable = select(check.time).where(*of_channel, check.used, check.span.is_not(None)).limit(1)
        before = self.connection.scalar(usable.where(check.time < int(start)).order_by(check.time.desc()))
        after = self.connection.scalar(usable.where(check.time >= int(end)).order_by(check.time))
        return before, after

    def _rows(self, table: Table, *conditions: ColumnElement[bool]) -> Sequence[Any]:
        if table is schema.annotation:
            return super()._rows(table, *conditions, table.c.revision <= self.revision)
        rows = super()._rows(table, *conditions)
        if table is not schema.setting:
            return rows
        # A channel that was added since has no other settings than its later ones.
        existed = {row.series for row in rows if row.revision <= self.revision}
        return [row for row in rows if row.revision <= self.revision or row.series not in existed]

    @cached_property
    def _checked(self) -> set[int]:
        # A channel that has no checks today may have had some.
        return {series.id for series in self.series.values()}

    def _query_checks(
        self, query: Select[*tuple[Any, ...]], channel: str, start: int = EARLIEST, end: int = LATEST
    ) -> Sequence[Any]:
        def past_column(element: Any, **_: Any) -> Any:
            if isinstance(element, Column) and element.table is schema.gas_check:
                return self._past_checks.c[element.name]
            return None

        past_query: Any = replacement_traverse(query, {}, past_column)
        return super()._query_checks(past_query, channel, start, end)

    @cached_property
    def _past_checks(self) -> Subquery:
        """The table of checks as it was: those that are unchanged since, and those that were replaced since."""
        present = schema.gas_check.c
        history = schema.gas_check_history.c
        unchanged = select(*present).where(present.revision <= self.revision)
        replaced = select(*(history[column.name] for column in present))
        replaced = replaced.where(history.revision <= self.revision, history.replaced_by > self.revision)
        return union_all(unchanged, replaced).subquery()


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
