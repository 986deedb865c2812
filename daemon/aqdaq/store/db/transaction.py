"""All writes to one station's stored data."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnElement, Connection, Table, delete, insert, update

from aqdaq import __version__
from aqdaq.config.channels import ChannelSettings
from aqdaq.metrology.averaging import Averages, Readings
from aqdaq.store.changes import why_of_part
from aqdaq.store.db import history, raw_readings, replication_schema, schema
from aqdaq.store.db.bulk import insert_columns
from aqdaq.store.db.reader import SettingsLayer, StationReader
from aqdaq.store.records import (
    DAEMON,
    Alarm,
    Annotation,
    AnnotationKind,
    Check,
    Event,
    Revision,
    StoredSeries,
    is_marked_invalid,
)
from aqdaq.store.station_records import UNDO, RecordBody, UndoBody
from aqdaq.timebase import DAY, HOUR, MINUTE, Month, floor_to

_KEYS_AT_ONCE = 5000


def storable_text(text: str) -> str:
    """Replace the characters that a database cannot store with U+FFFD.

    Postgres takes no NUL, and neither database takes half a surrogate pair, as from a badly encoded file name.
    """
    return re.sub("[\0\ud800-\udfff]", "\ufffd", text)


def _with_invalid_mark(check: Check, annotations: Sequence[Annotation]) -> Check:
    is_invalid = is_marked_invalid(annotations, check.time)
    return check if is_invalid == check.in_invalid_range else replace(check, in_invalid_range=is_invalid)


def _check_columns(checks: Sequence[Check]) -> dict[str, list[Any]]:
    return {
        "time": [check.time for check in checks],
        "zero": [check.zero for check in checks],
        "span": [check.span for check in checks],
        "zero_reference": [check.zero_gas.value for check in checks],
        "span_reference": [check.span_gas.value for check in checks],
        "verdict": [check.verdict for check in checks],
        "used": [check.usable for check in checks],
        "detail": [json.dumps(check.to_json(), allow_nan=False) for check in checks],
    }


class Transaction(StationReader):
    """A reader that can also write. All its changes are one revision, made by `who` at `now` because of `why`.

    Get one from `Store.transaction`. It only stores: `aqdaq.processing` works out what follows from a change.
    """

    def __init__(self, connection: Connection, station: str, now: int, who: str, why: str) -> None:
        # On Postgres this also makes the station's other writers wait.
        counter = schema.station.c.revision
        connection.execute(update(schema.station).where(schema.station.c.name == station).values(revision=counter + 1))
        super().__init__(connection, station)
        self.now = now
        #: The time that its records bear. It is earlier than `now` where a restore copies a change.
        self.entered = now
        self.who = storable_text(who)
        self.why = why
        #: The starts of the hours that have been added or changed, by channel.
        self.changed_hours: dict[str, list[NDArray[np.int64]]] = {}
        #: After `track_means`: what `count_and_mean` gave before this transaction first changed a channel's month.
        self.means_before: dict[str, dict[Month, tuple[int, float | None]]] | None = None
        #: The signed months and their channels that this transaction would have changed, but for their lock.
        self.held_back: set[tuple[Month, str]] = set()
        self._changed_months: set[Month] = set()
        self._needs_audit_record = who != DAEMON
        self._records_added = 0
        #: How many revisions the change in progress has taken. See `store.changes`.
        self._part = 1

    def finish(self) -> None:
        """Write this revision's audit record if it needs one, and mark the months whose reports it may change."""
        if self._needs_audit_record:
            why = why_of_part(storable_text(self.why), self._part)
            self._insert(schema.revision, time=self.entered, who=self.who, why=why)
        if months := sorted(map(str, self._changed_months)):
            due = {"station": self.key, "month": months, "changed": self.revision, "reported": 0}
            insert_columns(self.connection, schema.month, due, "keep")
            self._update(schema.month, schema.month.c.month.in_(months), changed=self.revision)

    def touch_months(self, months: Iterable[Month]) -> None:
        """Mark these months' reports as out of date, when the transaction finishes."""
        self._changed_months.update(months)

    def touch_months_from(self, start: int, end: int | None = None) -> None:
        """Mark the known months of a range. With no `end`, mark all later ones too, as those reach back for checks."""
        months = self.months(since=Month.of(start, self.utc_offset))
        if end is not None:
            months = [month for month in months if month.start(self.utc_offset) < end]
        self.touch_months(months)

    def known_months(self) -> list[Month]:
        """List `months`, with those that this transaction has added."""
        return sorted({*self.months(), *self._changed_months})

    def forget_month(self, month: Month) -> None:
        """Take a month off the list of `months`, so that no report of it is due."""
        self._changed_months.discard(month)
        table = schema.month
        self.connection.execute(delete(table).where(table.c.station == self.key, table.c.month == str(month)))

    @contextmanager
    def separate_revision(self, who: str, why: str) -> Iterator[None]:
        """Make the changes of a block an audited revision of their own, in the same transaction."""
        before = (self.who, self.why)
        self._begin_next_revision(part=1)
        self.who = storable_text(who)
        self.why = why
        self._needs_audit_record = True
        yield
        self._begin_next_revision(part=1)
        self.who, self.why = before
        self._needs_audit_record = self.who != DAEMON

    def track_means(self) -> None:
        """Fill `means_before` from now on. That costs a query for each month, which routine commits are spared."""
        self.means_before = self.means_before or {}

    def count_and_mean(self, channel: str, month: Month) -> tuple[int, float | None]:
        """Return the number of a month's valid hours and their mean, as in its report: without the running hour."""
        start = month.start(self.utc_offset)
        end = month.end(self.utc_offset)
        running = floor_to(self.now, HOUR, self.utc_offset)
        ranges = [(start, running), (running + HOUR, end)] if start <= running < end else [(start, end)]
        values = np.concatenate([self.valid_values(channel, *part) for part in ranges])
        mean = float(values.mean()) if len(values) else None
        return len(values), mean

    # Channels and their settings

    def put_series(self, series: StoredSeries) -> None:
        """Add a channel or a diagnostic, or update the one of that name."""
        fields = asdict(series) | {"series": series.id}
        del fields["id"]
        if series.name in self.series:
            self._update(schema.series, schema.series.c.series == series.id, **fields, revision=self.revision)
        else:
            self._insert(schema.series, **fields)
        self.series[series.name] = series
        self._drop_cached("_groups")

    def put_settings(self, channel: str, settings: ChannelSettings, start: int, end: int) -> None:
        """Apply settings to `[start, end)` of a channel. Those that they override stay on record."""
        series = self.find(channel).id
        body = settings.model_dump_json(exclude_none=True)
        self._settings.setdefault(series, []).append(SettingsLayer(start, end, body))
        row = {"station": self.key, "series": series, "revision": self.revision, "start": start, "stop": end}
        insert_columns(self.connection, schema.setting, {**row, "body": [body]}, "replace")
        self._drop_cached("derived_channels", "_groups")
        self._needs_audit_record = True

    def set_utc_offset(self, offset: int) -> None:
        """Set the station's UTC offset, in milliseconds. Stored hours are not cut again."""
        self.connection.execute(update(schema.station).where(schema.station.c.id == self.key).values(utc_offset=offset))
        self.utc_offset = offset

    # Readings and averages

    def add_readings(self, readings: Mapping[str, Readings], *, packed: bool = False, imported: bool = False) -> None:
        """Store raw readings.

        Args:
            readings: The readings by channel. They must be in time order if they are `packed` or `imported`.
            packed: Store them straight in compressed blocks, and not as rows.
            imported: They come from a file. They too go into blocks, and are hidden if the import is withdrawn.
        """
        by_series = {self.find(name).id: channel_readings for name, channel_readings in readings.items()}
        if packed or imported:
            raw_readings.add_blocks(self.connection, self.key, self.revision, by_series, imported=imported)
        else:
            raw_readings.add_rows(self.connection, self.key, by_series)
        for name, channel_readings in readings.items():
            series = self.series[name]
            low_resolution_times = channel_readings["time"][channel_readings["interval"] > MINUTE]
            if len(low_resolution_times) and low_resolution_times.max() >= series.coarse_until:
                self.put_series(replace(series, coarse_until=int(low_resolution_times.max()) + DAY))

    def pack_readings(self, before: int) -> int:
        """Compress a bounded number of the oldest readings before a time. Return how many, or 0 if none is left."""
        return raw_readings.pack_oldest(self.connection, self.key, self.revision, before)

    def purge_readings(self, before: int) -> None:
        """Purge the packed measured readings that no minute from `before` on depends on."""
        for series in list(self.series.values()):
            if series.retired_before < before:
                self.put_series(replace(series, retired_before=before))
        raw_readings.delete_measured(self.connection, self.key, before - 2 * HOUR)

    def put_minutes(self, channel: str, minutes: Averages, gone: NDArray[np.int64]) -> None:
        """Add or replace `minutes`, and delete those whose starts are in `gone`."""
        series = self.find(channel).id
        for conditions in self._select_times(schema.minute, series, gone):
            self.connection.execute(delete(schema.minute).where(*conditions))
        columns = {name: minutes[name] for name in ("start", "length", "raw", "covered", "flags")}
        insert_columns(self.connection, schema.minute, {"station": self.key, "series": series, **columns}, "replace")

    def put_hours(self, channel: str, hours: Averages, gone: NDArray[np.int64], replaced: NDArray[np.int64]) -> None:
        """Store a channel's corrected hours, and mark their months as changed.

        Args:
            channel: The channel's name.
            hours: The hours to add or replace.
            gone: The starts of the hours to delete.
            replaced: The starts of the stored hours that this changes or deletes. Their old versions go to the history,
                unless they were calculated before the hour had ended.
        """
        starts = np.concatenate([hours["start"], gone])
        since_1970 = (starts + self.utc_offset).astype("datetime64[ms]").astype("datetime64[M]").astype(np.int64)
        months = {Month(1970 + number // 12, number % 12 + 1) for number in set(since_1970.tolist())}
        if self.means_before is not None:
            known = self.means_before.setdefault(channel, {})
            known.update({month: self.count_and_mean(channel, month) for month in months - known.keys()})

        series = self.find(channel).id
        table = schema.hour
        ended = replaced[replaced + HOUR <= self.now]
        if history.copy_hours(self.connection, self.key, series, ended, self.revision):
            self._needs_audit_record = True
        for conditions in self._select_times(table, series, gone):
            self.connection.execute(delete(table).where(*conditions))
        if len(gone):
            removed = {"station": self.key, "revision": self.revision, "series": series, "start": gone}
            insert_columns(self.connection, replication_schema.removal, removed, "keep")
        columns = {name: hours[name] for name in ("start", "value", "raw", "covered", "flags")}
        fixed = {"station": self.key, "series": series, "made": self.now, "revision": self.revision}
        insert_columns(self.connection, table, fixed | columns, "replace")

        self.changed_hours.setdefault(channel, []).append(starts)
        self.touch_months(months)

    # Checks and annotations

    def put_check(self, check: Check) -> None:
        """Store a check, with whether it lies in a range marked invalid. One that it replaces goes to the history."""
        self.put_checks([check])

    def put_checks(self, checks: Sequence[Check]) -> None:
        """Do as `put_check` for many checks at once. No two of one channel may have the same time."""
        for channel in dict.fromkeys(check.channel for check in checks):
            series = self.find(channel).id
            of_channel = [check for check in checks if check.channel == channel]
            annotations = self.annotations(channel, since=min(check.time for check in of_channel))
            for first in range(0, len(of_channel), _KEYS_AT_ONCE):
                batch = [_with_invalid_mark(check, annotations) for check in of_channel[first : first + _KEYS_AT_ONCE]]
                self._copy_checks_to_history(series, [check.time for check in batch])
                fixed = {"station": self.key, "series": series, "revision": self.revision}
                columns = _check_columns(batch)
                insert_columns(self.connection, schema.gas_check, fixed | columns, "replace")
                self._checks.note_stored(series, dict(zip(columns["detail"], batch, strict=True)))

    def remove_check(self, channel: str, time: int) -> None:
        """Move a channel's check at this time to the history."""
        series = self.find(channel).id
        self._copy_checks_to_history(series, [time])
        self.connection.execute(delete(schema.gas_check).filter_by(station=self.key, series=series, time=time))

    def add_annotation(
        self, channel: str, start: int, end: int, kind: AnnotationKind, reason: str, qualifier: str | None = None
    ) -> None:
        """Store an annotation. Revisions put a channel's annotations in order, so a second one begins the next."""
        series = self.find(channel).id
        if self._annotations.has(series, self.revision):
            self._begin_next_revision(part=self._part + 1)
        stored_kind = f"{kind}:{qualifier}" if qualifier else kind
        reason = storable_text(reason)
        fields = {"start": start, "stop": end, "kind": stored_kind, "reason": reason, "who": self.who}
        self._insert(schema.annotation, series=series, **fields, made=self.entered)
        added = Annotation(channel, start, end, kind, reason, self.who, self.entered, self.revision, qualifier or None)
        self._annotations.add(series, added)

    def _begin_next_revision(self, part: int) -> None:
        self.finish()
        self._part = part
        self.revision += 1
        this_station = schema.station.c.id == self.key
        self.connection.execute(update(schema.station).where(this_station).values(revision=self.revision))

    # The station's record

    def add_record(self, body: RecordBody, *, subject: str, time: int, reason: str) -> None:
        """Store a record about an instrument, a channel or a cylinder, which applies from `time` on."""
        self._insert_record(body.kind, subject, time, body.model_dump_json(), reason)
        self._records.pop(body.kind, None)

    def add_undo(self, revision: Revision, reason: str) -> None:
        """Record that this revision takes another back. Its annotations, records and settings are no longer read."""
        body = UndoBody(why=revision.why).model_dump_json()
        self._insert_record(UNDO, "", revision.time, body, reason, undoes=revision.number)
        self._drop_cached("undos", "undone", "_settings", "derived_channels", "_groups")

    def _insert_record(
        self, kind: str, subject: str, time: int, body: str, reason: str, undoes: int | None = None
    ) -> None:
        self._records_added += 1
        self._insert(
            schema.station_record,
            number=self._records_added,
            kind=kind,
            subject=storable_text(subject),
            time=time,
            body=body,
            undoes=undoes,
            reason=storable_text(reason),
            who=self.who,
            made=self.entered,
        )
        self._needs_audit_record = True

    # Logbook, alarms and imports

    def add_events(self, events: Sequence[Event]) -> None:
        """Add events to the logbook. One that is already stored is ignored."""
        texts = {
            name: [storable_text(getattr(event, name)) for event in events]
            for name in ("id", "kind", "subject", "text", "who")
        }
        columns = {"station": self.key, "revision": self.revision, "time": [event.time for event in events], **texts}
        insert_columns(self.connection, schema.event, columns, "keep")

    def log(self, kind: str, subject: str, text: str) -> None:
        """Add a line to the logbook, with this transaction's time and author."""
        self.add_events([Event(self.entered, kind, subject, text, self.who)])

    def put_alarm(self, alarm: Alarm) -> None:
        """Store an occurrence of an alarm, or update its state."""
        columns: dict[str, Any] = {"station": self.key, "revision": self.revision}
        for name, value in asdict(alarm).items():
            columns[name] = [storable_text(value) if isinstance(value, str) else value]
        insert_columns(self.connection, schema.alarm, columns, "replace")

    def add_import(self, file: str, kind: str, channels: Mapping[str, Mapping[str, int]]) -> None:
        """Record that this revision imports a file. See `records.FileImport` for `kind` and `channels`."""
        detail = json.dumps({"kind": kind, "channels": channels})
        self._insert(schema.file_import, time=self.entered, who=self.who, file=storable_text(file), detail=detail)

    def withdraw_import(self, number: int) -> None:
        """Mark an import as withdrawn. Its readings stay stored, but are no longer read."""
        self._update(schema.file_import, schema.file_import.c.revision == number, withdrawn_by=self.revision)

    def reinstate_import(self, number: int) -> None:
        """Mark a withdrawn import as in force again."""
        self._update(schema.file_import, schema.file_import.c.revision == number, withdrawn_by=None)

    # Reports

    def add_report(
        self, month: Month, channel: str, number: int, body: Mapping[str, Any], why: str, software: str = __version__
    ) -> None:
        """Store revision `number` of a channel's monthly report, with its reason and the version that calculated it."""
        # Not as ASCII: in a Postgres with the encoding SQL_ASCII, the view `reports` cannot read an escaped "µ".
        text = storable_text(json.dumps(body, allow_nan=False, ensure_ascii=False))
        fields = {"made": self.entered, "why": why, "software": software, "body": text}
        self._insert(schema.report, month=str(month), series=self.find(channel).id, number=number, **fields)

    def mark_reported(self, month: Month, as_of: int) -> None:
        """Record that a month's reports are up to date with the revision `as_of`."""
        self._update(schema.month, schema.month.c.month == str(month), reported=as_of)

    def _drop_cached(self, *names: str) -> None:
        """Make the reader's cached properties of these names be read again."""
        for name in names:
            self.__dict__.pop(name, None)

    def _insert(self, table: Table, **fields: Any) -> None:
        self.connection.execute(insert(table), {"station": self.key, "revision": self.revision, **fields})

    def _update(self, table: Table, condition: ColumnElement[bool], /, **fields: Any) -> None:
        self.connection.execute(update(table).where(table.c.station == self.key, condition).values(**fields))

    def _copy_checks_to_history(self, series: int, times: list[int]) -> None:
        if history.copy_checks(self.connection, self.key, series, times, self.revision):
            self._needs_audit_record = True

    def _select_times(self, table: Table, series: int, times: NDArray[np.int64]) -> list[list[ColumnElement[bool]]]:
        """Build the conditions that select the rows at these times: one list for each statement that is needed."""
        statements = []
        for first in range(0, len(times), _KEYS_AT_ONCE):
            batch = times[first : first + _KEYS_AT_ONCE].tolist()
            statements.append([table.c.station == self.key, table.c.series == series, table.c.start.in_(batch)])
        return statements
