"""Stores the hours and minutes of a batch in the hub's copy, sparing those that the station has lost."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from sqlalchemy import Table, bindparam, delete, select

from aqdaq.flags import Flag
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import Conflict
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.replica_tables import HUB, ReplicaTables, StoredRow, times_by_series
from aqdaq.store.records import Annotation, is_marked_invalid
from aqdaq.store.replication.messages import HourRow, RemovalRow
from aqdaq.timebase import HOUR

#: The hub's id of an hour's series, and the hour's start.
HourKey = tuple[int, int]

_MINUTE_COLUMNS = ("series", "start", "length", "raw", "covered", "flags")
_DELETE_MINUTES = delete(schema.minute).where(
    schema.minute.c.station == bindparam("key"),
    schema.minute.c.series.in_(bindparam("series_ids", expanding=True)),
    schema.minute.c.start >= bindparam("first"),
    schema.minute.c.start < bindparam("end"),
)


def remove_hours(tables: ReplicaTables, rows: Sequence[RemovalRow]) -> None:
    """Delete hours and their minutes, except where the hub's version is one that the station has lost."""
    table = schema.hour
    keys = {(tables.hub_series(row.series), row.start) for row in rows}
    keys -= _lost_versions(tables, table, keys).keys()
    for series, starts in times_by_series(keys).items():
        tables.connection.execute(delete(table).where(tables.of_station(table, series), table.c.start.in_(starts)))
    _delete_minutes(tables, [(series, start, start + HOUR) for series, start in keys])


def store_hours(tables: ReplicaTables, rows: Sequence[HourRow]) -> None:
    """Store hours and their minutes. A version that the station has lost is replaced only by a better one."""
    hours = {(tables.hub_series(row.series), row.start): row for row in rows}
    lost = _lost_versions(tables, schema.hour, hours)
    rejected = {key for key, old in lost.items() if not _supersedes(hours[key], old)}
    rejected |= _ignoring_invalidation(tables, hours, lost)
    if superseded := [old for key, old in lost.items() if key not in rejected]:
        _copy_to_history(tables, superseded)
    accepted = [row for key, row in hours.items() if key not in rejected]
    tables.put_received(schema.hour, accepted, "replace")

    # An hour of which the station has lost a version may have minutes that only the hub holds.
    complete = hours.keys() - lost.keys() - _lost_versions(tables, schema.hour_history, hours).keys()
    resent = [(series, start + hours[series, start].minutes_from, start + HOUR) for series, start in complete]
    _delete_minutes(tables, resent)
    _put_minutes(tables, accepted, "replace")
    _put_minutes(tables, [hours[key] for key in rejected], "keep")


def _lost_versions(tables: ReplicaTables, table: Table, keys: Iterable[HourKey]) -> dict[HourKey, StoredRow]:
    """Return the versions of these hours that the hub holds in `table` and the station has lost."""
    loss = tables.loss
    if loss is None:
        return {}
    before_loss = [(series, start) for series, start in keys if start <= loss.data_until]
    lost = {}
    for series, starts in times_by_series(before_loss).items():
        query = select(table).where(tables.of_station(table, series), table.c.start.in_(starts))
        for row in tables.connection.execute(query):
            if loss.includes(row.revision):
                lost[series, row.start] = row._asdict()
    return lost


def _supersedes(new: HourRow, lost: StoredRow) -> bool:
    """Tell whether an hour is later than the lost one, and either covers as much or was edited by a person."""
    if new.made <= lost["made"]:
        return False
    return bool(new.covered >= lost["covered"] or new.flags & Flag.EDITED)


def _ignoring_invalidation(
    tables: ReplicaTables, hours: Mapping[HourKey, HourRow], lost: Mapping[HourKey, StoredRow]
) -> set[HourKey]:
    """Select the hours that count time which a person has marked invalid, by an annotation that the station lacks."""
    edited = [key for key, old in lost.items() if old["flags"] & Flag.EDITED]
    if not edited:
        return set()
    station = tables.connection.execute(select(schema.station.c.name).filter_by(id=tables.key)).scalar_one()
    copy = StationReader(tables.connection, station)
    names = copy.names_by_id()
    ignoring = set()
    for series, start in edited:
        channels = [names[series]]
        if derive := copy.settings(names[series], start).derive:
            channels += [name for name in (derive.no, derive.nox) if name in copy.series]
        invalid_ms = max(_invalid_ms(copy.annotations(name), start) for name in channels)
        new = hours[series, start]
        if invalid_ms and (not new.flags & Flag.EDITED or new.covered > HOUR - invalid_ms):
            ignoring.add((series, start))
    return ignoring


def _invalid_ms(annotations: Sequence[Annotation], start: int) -> int:
    """Return how much of the hour from `start` is annotated invalid."""
    end = start + HOUR
    edges = {time for annotation in annotations for time in (annotation.start, annotation.end) if start < time < end}
    pieces = pairwise(sorted({start, end, *edges}))
    return sum(last - first for first, last in pieces if is_marked_invalid(annotations, first))


def _copy_to_history(tables: ReplicaTables, hours: Sequence[StoredRow]) -> None:
    tables.put_rows(schema.hour_history, [hour | {"replaced_by": tables.revision} for hour in hours], "keep")
    why = "sent anew after the station lost some of its history"
    revision = {"revision": tables.revision, "time": tables.now, "who": HUB, "why": why}
    tables.put_rows(schema.revision, [revision], "keep")


def _delete_minutes(tables: ReplicaTables, ranges: Iterable[tuple[int, int, int]]) -> None:
    """Delete ranges, each a series id, a start and an end. Series with the same range share a statement."""
    series_by_range: dict[tuple[int, int], list[int]] = {}
    for series, start, end in _join_adjacent(ranges):
        series_by_range.setdefault((start, end), []).append(series)
    for (start, end), series_ids in series_by_range.items():
        parameters = {"key": tables.key, "series_ids": series_ids, "first": start, "end": end}
        tables.connection.execute(_DELETE_MINUTES, parameters)


def _join_adjacent(ranges: Iterable[tuple[int, int, int]]) -> list[tuple[int, int, int]]:
    joined: list[tuple[int, int, int]] = []
    for series, start, end in sorted(ranges):
        if joined:
            last_series, last_start, last_end = joined[-1]
            if series == last_series and start == last_end:
                joined[-1] = (series, last_start, end)
                continue
        if start < end:
            joined.append((series, start, end))
    return joined


def _put_minutes(tables: ReplicaTables, hours: Sequence[HourRow], conflict: Conflict) -> None:
    rows = []
    for hour in hours:
        series = tables.hub_series(hour.series)
        for offset_ms, length_ms, raw, covered_ms, flags in hour.minutes:
            rows.append((series, hour.start + offset_ms, length_ms, raw, covered_ms, flags))
    if rows:
        columns = zip(*rows, strict=True)
        tables.put_columns(schema.minute, dict(zip(_MINUTE_COLUMNS, columns, strict=True)), conflict)
