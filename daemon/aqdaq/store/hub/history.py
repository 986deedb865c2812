"""Serving the hub's copy of a station to that station."""

import secrets

from sqlalchemy import ColumnElement, Connection

from aqdaq.store.db import schema
from aqdaq.store.hub.duplicates import DUPLICATED, has_duplicate
from aqdaq.store.hub.incoming import SILENT
from aqdaq.store.hub.monthly_summaries import BY_THE_HUB
from aqdaq.store.hub.stations import RegisteredStation, change_station
from aqdaq.store.replication.history import CopyState, HistoryPage, HistoryQuery, data_columns, read_rows, table_named
from aqdaq.store.replication.progress import Checkpoint, Progress

#: The hub's own alarms and reports stay at the hub.
_FROM_THE_STATION: dict[str, list[ColumnElement[bool]]] = {
    schema.alarm.name: [schema.alarm.c.kind.not_in([SILENT, DUPLICATED])],
    schema.report.name: [schema.report.c.why != BY_THE_HUB],
}


def history_page(
    connection: Connection, station: RegisteredStation, progress: Progress, query: HistoryQuery, now: int
) -> HistoryPage:
    """Answer a query, in a transaction that has locked the station's row. Replication goes on as it was."""
    if progress.cursor is None:
        return HistoryPage(state=None)
    revision = progress.cursor.revision
    if progress.loss:
        revision += progress.loss.shift
    if progress.served is None or not progress.is_served_unchanged:
        progress.served = Checkpoint(progress.passes, secrets.token_hex(8), revision, revision)
        progress.is_served_unchanged = True
        change_station(connection, station.key, progress=progress.model_dump_json())
    state = CopyState(
        revision=revision,
        mark=progress.served.mark,
        utc_offset=station.utc_offset,
        cursor=progress.cursor,
        has_loss=progress.loss is not None,
        has_duplicate=has_duplicate(progress, now),
    )
    if query.table is None:
        return HistoryPage(state=state)
    table = table_named(query.table)
    rows = read_rows(connection, station.key, table, query.after, *_FROM_THE_STATION.get(table.name, ()))
    return HistoryPage(state=state, columns=[column.name for column in data_columns(table)], rows=rows)
