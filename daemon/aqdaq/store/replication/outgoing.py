"""Reads the rows that a station's hub does not have yet, in batches of a bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, Table, exists, func, select, tuple_

from aqdaq.errors import BusyError
from aqdaq.metrology.averaging import Averages
from aqdaq.store.db import replication_schema, schema
from aqdaq.store.db.checkpoints import add_checkpoint, has_checkpoint
from aqdaq.store.db.reader import StationReader
from aqdaq.store.open import Store
from aqdaq.store.replication.history import data_columns
from aqdaq.store.replication.messages import Cursor
from aqdaq.timebase import DAY, HOUR

Json = dict[str, Any]
#: The minutes that the hub is known to hold of an hour, by its series and start.
AlreadySent = dict[tuple[int, int], Averages]

# Estimates of the JSON of a row without its texts, and of one minute.
_ROW_BYTES = 150
_MINUTE_BYTES = 45
_ROWS_AT_ONCE = 200


@dataclass(frozen=True)
class _Section:
    """The rows of one table, in the order of `key`, which starts with the revision that wrote them."""

    name: str
    table: Table
    key: str
    newest_first: bool = False
    #: Whether a reconciling run sends all its rows again, because the hub's may differ by now.
    resend_to_reconcile: bool = False
    #: Computed columns that are sent with each row.
    extra: Sequence[ColumnElement[Any]] = ()


def _matching(table: Table, other: Table, *columns: str) -> list[ColumnElement[bool]]:
    return [table.c[name] == other.c[name] for name in ("station", *columns)]


_DATA_FROM = select(func.min(schema.hour.c.start)).where(*_matching(schema.hour, schema.setting, "series"))
_REPLACED = exists().where(*_matching(schema.gas_check, schema.gas_check_history, "series", "time"))
_DUE = exists().where(
    *_matching(schema.month, schema.report, "month"), schema.month.c.changed > schema.month.c.reported
)

# Settings go before all that rests on them, and what was deleted before what may have taken its place.
_SECTIONS = (
    _Section(
        "settings",
        schema.setting,
        "revision series start",
        resend_to_reconcile=True,
        extra=[_DATA_FROM.scalar_subquery().label("data_from")],
    ),
    _Section("alarms", schema.alarm, "revision since kind subject", newest_first=True, resend_to_reconcile=True),
    _Section("past_checks", schema.gas_check_history, "replaced_by series time", extra=[(~_REPLACED).label("gone")]),
    _Section("checks", schema.gas_check, "revision series time", newest_first=True),
    _Section("annotations", schema.annotation, "revision series"),
    _Section("records", schema.station_record, "revision number"),
    _Section("revisions", schema.revision, "revision"),
    _Section("removals", replication_schema.removal, "revision series start"),
    _Section("hours", schema.hour, "revision series start", newest_first=True),
    _Section("reports", schema.report, "revision month series number", extra=[(~_DUE).label("current")]),
    _Section("events", schema.event, "revision time id", newest_first=True),
    _Section("past_hours", schema.hour_history, "replaced_by series start"),
)
_SECTION_NAMES = [section.name for section in _SECTIONS]


def start_sync_run(store: Store, shared: tuple[int, str] | None, *, reconciling: bool) -> Cursor:
    """Make a checkpoint at the current revision, and return the cursor at the start of a run up to it.

    Args:
        store: The station's database.
        shared: The revision and id of the last checkpoint that the hub has of this database, if it has any.
        reconciling: Whether the run reconciles the two sides after the station has lost history.

    Raises:
        BusyError: The database no longer has that checkpoint.
    """
    with store.reader() as reader:
        if shared:
            _require_checkpoint(reader, *shared)
        mark = add_checkpoint(reader)
    if not reconciling:
        store.note_hub_agrees()
    after = shared[0] if shared else 0
    return Cursor(after=after, revision=reader.revision, mark=mark, mends=reconciling, section=_SECTION_NAMES[0])


def _require_checkpoint(reader: StationReader, revision: int, checkpoint_id: str) -> None:
    if not has_checkpoint(reader, revision, checkpoint_id):
        raise BusyError("the database was replaced while it was being sent.")


@dataclass
class OutgoingBatch:
    """The JSON of `Changes`, the cursor at its end, and the minutes that the hub will hold once it has stored it."""

    changes: Json
    cursor: Cursor
    held: AlreadySent


def read_outgoing_batch(reader: StationReader, cursor: Cursor, room: int, held: AlreadySent) -> OutgoingBatch:
    """Read the next batch of a sync run.

    Args:
        reader: The station's data.
        cursor: Where the previous batch ended.
        room: The byte budget. The batch ends with the row that brings its JSON to about this size.
        held: The minutes that the hub already has, which are not sent again.

    Raises:
        BusyError: The database no longer has the run's checkpoint.
    """
    _require_checkpoint(reader, cursor.revision, cursor.mark)
    changes: Json = {"utc_offset": reader.utc_offset, "series": _series_rows(reader, cursor.revision)}
    already_sent = dict(held)
    # The list of series goes with every batch, and should not be the larger part of it.
    bytes_left = max(room, _ROW_BYTES * len(reader.series))
    for section, row in _remaining_rows(reader, cursor, already_sent):
        changes.setdefault(section.name, []).append(row)
        bytes_left -= _estimate_bytes(row)
        if bytes_left <= 0:
            key = [row[name] for name in section.key.split()]
            paused = cursor.model_copy(update={"section": section.name, "key": key})
            return OutgoingBatch(changes, paused, already_sent)
    finished = cursor.model_copy(update={"section": None, "key": []})
    return OutgoingBatch(changes, finished, already_sent)


def _remaining_rows(
    reader: StationReader, cursor: Cursor, already_sent: AlreadySent
) -> Iterator[tuple[_Section, Json]]:
    """Yield the run's rows from the cursor on. `already_sent` is brought up to date with each row that is yielded."""
    first = _SECTION_NAMES.index(cursor.section) if cursor.section in _SECTION_NAMES else 0
    for section in _SECTIONS[first:]:
        for rows in _pages(reader, section, cursor):
            minutes = _MinuteReader(reader, rows, already_sent) if section.name == "hours" else None
            for row in rows:
                if minutes:
                    row |= minutes.unsent_of(row)
                elif section.name == "removals":
                    already_sent.pop((row["series"], row["start"]), None)
                yield section, row


def _estimate_bytes(row: Json) -> int:
    texts = sum(len(value) for value in row.values() if isinstance(value, str))
    return _ROW_BYTES + texts + _MINUTE_BYTES * len(row.get("minutes", ()))


def _series_rows(reader: StationReader, revision: int) -> list[Json]:
    """Return the series that existed at a revision, as they are now."""
    table = schema.series
    had_settings = exists().where(*_matching(schema.setting, table, "series"), schema.setting.c.revision <= revision)
    query = select(*(column for column in table.c if column.name not in ("station", "revision")))
    return [
        row._asdict() for row in reader.connection.execute(query.where(table.c.station == reader.key, had_settings))
    ]


def _pages(reader: StationReader, section: _Section, cursor: Cursor) -> Iterator[list[Json]]:
    """Yield a section's rows after the cursor, `_ROWS_AT_ONCE` to a page."""
    table = section.table
    names = section.key.split()
    order = [table.c[name] for name in names]
    query = select(*data_columns(table), *section.extra)
    query = query.where(table.c.station == reader.key).limit(_ROWS_AT_ONCE)
    query = query.order_by(*(column.desc() if section.newest_first else column for column in order))
    after = 0 if cursor.mends and section.resend_to_reconcile else cursor.after
    # One bound on each side, because SQLite seeks by the first that it meets, and a revision may hold a million rows.
    above: ColumnElement[bool] = order[0] > after
    below: ColumnElement[bool] = order[0] <= cursor.revision
    key = cursor.key if cursor.section == section.name else []
    while True:
        if key and section.newest_first:
            below = tuple_(*order) < tuple(key)
        elif key:
            above = tuple_(*order) > tuple(key)
        rows = [row._asdict() for row in reader.connection.execute(query.where(above, below))]
        yield rows
        if len(rows) < _ROWS_AT_ONCE:
            return
        key = [rows[-1][name] for name in names]


class _MinuteReader:
    """Reads the minutes of a page of hours. Those of diagnostics stay at the station."""

    def __init__(self, reader: StationReader, hours: list[Json], already_sent: AlreadySent) -> None:
        self._reader = reader
        self._already_sent = already_sent
        self._channels = {series.id: name for name, series in reader.series.items() if series.kind == "channel"}
        self._hours = {(hour["series"], hour["start"]) for hour in hours}
        self._fetched: dict[tuple[int, int], Averages] = {}

    def unsent_of(self, hour: Json) -> Json:
        """Return the fields `minutes_from` and `minutes` of an hour's row, and note its minutes as sent."""
        series = hour["series"]
        start = hour["start"]
        if series not in self._channels:
            return {"minutes_from": HOUR, "minutes": []}
        if (series, start) not in self._fetched:
            self._fetch(series, start)
        minutes = self._fetched.pop((series, start))
        sent = self._already_sent.get((series, start))
        self._already_sent[series, start] = minutes

        since = start if sent is None else _first_difference(sent, minutes, start + HOUR)
        new = minutes[minutes["start"] >= since]
        columns = (new["start"] - start, new["length"], new["raw"], new["covered"], new["flags"])
        lists = [column.tolist() for column in columns]
        return {"minutes_from": since - start, "minutes": list(zip(*lists, strict=True))}

    def _fetch(self, series: int, last: int) -> None:
        """Fetch the hour that starts at `last`, and up to a day of the hours before it, which are sent next."""
        first = last
        while (series, first - HOUR) in self._hours and last - first < DAY:
            first -= HOUR
        minutes = self._reader.minutes(self._channels[series], first, last + HOUR)
        for start in range(first, last + HOUR, HOUR):
            low, high = minutes["start"].searchsorted([start, start + HOUR])
            self._fetched[series, start] = minutes[low:high].copy()


def _first_difference(old: Averages, new: Averages, end: int) -> int:
    """Return the start of the first minute that was changed, added or removed, or `end` if there is none."""
    # Compared as bytes, so that NaN equals NaN.
    same = min(len(old), len(new))
    if old[:same].tobytes() != new[:same].tobytes():
        same = next(index for index in range(same) if old[index].tobytes() != new[index].tobytes())
    starts = [int(minutes["start"][same]) for minutes in (old, new) if same < len(minutes)]
    return min(starts, default=end)
