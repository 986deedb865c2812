"""Stores the records of a batch in the hub's copy, and keeps them true after the station has lost history."""

import math
from collections.abc import Sequence

from sqlalchemy import select

from aqdaq.formatting import joined, month_name
from aqdaq.store.db import schema
from aqdaq.store.hub.replica_tables import HUB, ReplicaTables, StoredRow
from aqdaq.store.replication.messages import HourRow, RecordRow, RemovalRow
from aqdaq.store.replication.progress import Loss
from aqdaq.store.review_records import LevelSet
from aqdaq.store.station_records import UNDO, UndoBody
from aqdaq.timebase import Month

_record = schema.station_record.c
#: The hub numbers its own records from here, within the station's last revision.
_FIRST_OWN_NUMBER = 1 << 30
_REOPENING_REASON = "the station lost its sign-off in a restore, and has since changed the month"


def store_records(tables: ReplicaTables, rows: Sequence[RecordRow]) -> None:
    """Store records, but for those that a reconciling run brings again."""
    new = tables.without_repeats(schema.station_record, rows, "made", "kind", "subject", "body")
    retargeted = []
    for row in new:
        if revision := _lost_target(tables, row):
            retargeted.append(tables.as_stored(schema.station_record, row) | {"undoes": revision})
    if retargeted:
        tables.put_rows(schema.station_record, retargeted, "keep")
    # Those that were just stored with another target stay so.
    tables.put_received(schema.station_record, new, "keep")


def _lost_target(tables: ReplicaTables, undo: RecordRow) -> int | None:
    """Find the target of an undo among the revisions from before a loss.

    A restore gives the changes that it keeps new numbers. The hub already has them, under their old ones.
    """
    loss = tables.loss
    if loss is None or undo.kind != UNDO:
        return None
    revision = schema.revision.c
    same = (revision.time == undo.time, revision.why == UndoBody.model_validate_json(undo.body).why)
    numbers = tables.connection.scalars(select(revision.revision).where(tables.of_station(schema.revision), *same))
    return max((number for number in numbers if loss.includes(number)), default=None)


def reopen_lost_sign_offs(tables: ReplicaTables, utc_offset: int, rows: Sequence[RemovalRow]) -> None:
    """Reopen each month whose sign-off only the hub still has, if these hours or removals change it.

    Otherwise the hub would show a level for hours that nobody has signed. Call this before storing them.
    """
    if tables.loss is None or not rows:
        return
    signed = _signed_before_loss(tables, tables.loss)
    if not signed:
        return
    query = select(schema.series).where(tables.of_station(schema.series))
    names = {row.series: row.name for row in tables.connection.execute(query)}
    changed: dict[Month, list[str]] = {}
    for row in rows:
        series = tables.hub_series(row.series)
        month = Month.of(row.start, utc_offset)
        key = (names[series], month.start(utc_offset))
        if key in signed and _changes_value(tables, series, row):
            signed.remove(key)
            changed.setdefault(month, []).append(names[series])
    for month, channels in changed.items():
        _reopen(tables, month, month.start(utc_offset), channels)


def _signed_before_loss(tables: ReplicaTables, loss: Loss) -> set[tuple[str, int]]:
    """Return the channel and the month's start of each sign-off in force that lies in a lost revision."""
    query = select(_record.subject, _record.time, _record.body, _record.revision)
    query = query.where(tables.of_station(schema.station_record), _record.kind == LevelSet.kind)
    rows = tables.connection.execute(query.order_by(_record.revision, _record.number))
    last = {(row.subject, row.time): row for row in rows}
    return {
        key
        for key, row in last.items()
        if loss.includes(row.revision) and LevelSet.model_validate_json(row.body).level != "unreviewed"
    }


def _changes_value(tables: ReplicaTables, series: int, row: RemovalRow) -> bool:
    hour = schema.hour
    query = select(hour.c.value).where(tables.of_station(hour, series), hour.c.start == row.start)
    old = tables.connection.scalar(query)
    new = row.value if isinstance(row, HourRow) else None
    if old is None or new is None:
        return old is not new
    return not math.isclose(old, new, rel_tol=1e-9)


def _reopen(tables: ReplicaTables, month: Month, start: int, channels: list[str]) -> None:
    own = select(_record.number).where(tables.of_station(schema.station_record), _record.revision == tables.revision)
    first = max([_FIRST_OWN_NUMBER, *tables.connection.scalars(own)]) + 1
    shared: StoredRow = {
        "revision": tables.revision,
        "kind": LevelSet.kind,
        "time": start,
        "body": LevelSet(level="unreviewed").model_dump_json(),
        "undoes": None,
        "reason": _REOPENING_REASON,
        "who": HUB,
        "made": tables.now,
    }
    rows = [shared | {"number": number, "subject": name} for number, name in enumerate(channels, first)]
    tables.put_rows(schema.station_record, rows, "keep")
    text = f"{month_name(month)} of {joined(channels)} reopened: {_REOPENING_REASON}. Sign it off again."
    tables.log("reopen", str(month), text)
