"""The hub's side of replication: applies a batch of a station's changes to the hub's copy.

A station that was restored, or that started afresh, uses its revision numbers again. The hub then numbers the new ones
on from its own last, and keeps what the station has lost. `aqdaq.store.replication` explains the terms.
"""

from collections.abc import Sequence

from pydantic import ValidationError
from sqlalchemy import Connection, delete, func, select, update

from aqdaq.errors import InputError
from aqdaq.store.db import schema
from aqdaq.store.hub import monthly_summaries
from aqdaq.store.hub.duplicates import DUPLICATED
from aqdaq.store.hub.incoming_hours import remove_hours, store_hours
from aqdaq.store.hub.incoming_records import reopen_lost_sign_offs, store_records
from aqdaq.store.hub.incoming_series import store_series, store_settings
from aqdaq.store.hub.replica_tables import ReplicaTables, times_by_series
from aqdaq.store.hub.summary_lines import Excerpt, StoredLine
from aqdaq.store.replication.messages import Changes, Cursor, Divergence, RecordRow, RemovalRow, ReportRow
from aqdaq.store.replication.progress import Checkpoint, Loss, Progress
from aqdaq.store.review_records import LateReadings, LevelSet, QuestionSettled
from aqdaq.store.station_records import UNDO
from aqdaq.timebase import HOUR, LATEST, Month, floor_to, format_offset

#: The kind of the hub's own alarm.
SILENT = "station-silent"
_HUB_KINDS = (SILENT, DUPLICATED)

_MAX_EARLIER_LOSSES = 100
#: As the time of a change, this makes a month due at once.
_LONG_AGO = 1


class Replica:
    """One station's copy at the hub, within a transaction that has locked the station's row in `member`."""

    def __init__(self, connection: Connection, key: int, utc_offset: int, progress: Progress, now: int) -> None:
        self._connection = connection
        self._key = key
        self._utc_offset = utc_offset
        self._progress = progress
        self._now = now

    def take(self, changes: Changes) -> None:
        """Apply a batch, and advance the `progress` that was passed in. The caller stores that.

        Raises:
            InputError: The batch does not fit what the hub holds. The caller must roll back.
        """
        if changes.utc_offset != self._utc_offset:
            self._change_utc_offset(changes.utc_offset)
        divergence = changes.fork
        if divergence and self._resume_from_served_copy(divergence):
            divergence = None
        self._progress.is_served_unchanged = False
        if divergence:
            self._progress.loss = self._loss_from(divergence)
        tables = ReplicaTables(self._connection, self._key, changes.cursor, self._progress.loss, self._now)
        if divergence:
            _record_divergence(tables, divergence)

        store_series(tables, changes.series, with_settings={row.series for row in changes.settings})
        store_settings(tables, changes.settings)
        _store_checks(tables, changes)
        # Before the hours, which add a revision in the hub's name only where the station has sent none.
        revisions = tables.without_repeats(schema.revision, changes.revisions, "time", "why")
        tables.put_received(schema.revision, revisions, "keep")
        # Before the hours, which are compared with them.
        annotations = tables.without_repeats(schema.annotation, changes.annotations, "made", "reason")
        tables.put_received(schema.annotation, annotations, "keep")
        store_records(tables, changes.records)
        reopen_lost_sign_offs(tables, self._utc_offset, [*changes.removals, *changes.hours])
        remove_hours(tables, changes.removals)
        store_hours(tables, changes.hours)
        _store_logs(tables, changes)

        # Before the reports, which may mark the same months as up to date.
        self._mark_months_of_hours([*changes.removals, *changes.hours])
        self._mark_reinterpreted_months(changes)
        _store_reports(tables, changes)
        self._mark_signed_months(changes)

        if changes.revisions:
            # Only the listing of revisions reads this, and on Citus a write to `station` goes to every worker.
            self._update_station(revision=tables.revision)
        self._advance(changes.cursor, tables.revision)

    def _resume_from_served_copy(self, divergence: Divergence) -> bool:
        """Tell whether the station has fetched all that the hub holds. Both then number revisions alike again."""
        progress = self._progress
        served = progress.served
        if served is None or served.mark != divergence.shared:
            return False
        progress.trail.append(served)
        progress.served = None
        if progress.is_served_unchanged:
            progress.loss = None
        return progress.is_served_unchanged

    def _advance(self, cursor: Cursor, hub_revision: int) -> None:
        progress = self._progress
        progress.cursor = cursor
        if cursor.section is None:
            progress.passes += 1
            progress.trail = [old for old in progress.trail if _is_kept(old, progress.passes)]
            progress.trail.append(Checkpoint(progress.passes, cursor.mark, cursor.revision, hub_revision))

    def _change_utc_offset(self, offset: int) -> None:
        any_hour = select(schema.hour.c.start).filter_by(station=self._key).limit(1)
        if self._connection.scalar(any_hour) is not None:
            raise InputError(
                f"the hub's hours of this station are cut at {format_offset(self._utc_offset)}, and these at"
                f" {format_offset(offset)}. Put station.utc_offset back, or add the station under a new id."
            )
        self._update_station(utc_offset=offset)
        self._utc_offset = offset

    def _loss_from(self, divergence: Divergence) -> Loss:
        """Work out which revisions the station has lost: all since the shared checkpoint, or else all."""
        progress = self._progress
        shared = Checkpoint(run=0, mark="", station_revision=0, hub_revision=0)
        for checkpoint in progress.trail:
            if checkpoint.mark == divergence.shared:
                shared = checkpoint
                break

        reached = progress.cursor.revision if progress.cursor else 0
        reached_at_hub = reached
        earlier_losses = []
        if progress.loss:
            reached_at_hub += progress.loss.shift
            earlier_losses = [(after, last) for after, last in progress.loss.revisions if last <= shared.hub_revision]

        data_until = floor_to(self._now, HOUR, self._utc_offset)
        last_hour = self._connection.scalar(select(func.max(schema.hour.c.start)).filter_by(station=self._key))
        if last_hour is not None:
            data_until = min(data_until, last_hour + HOUR)

        return Loss(
            noticed=self._now,
            data_until=data_until,
            shared=shared.station_revision,
            reached=reached,
            shift=reached_at_hub,
            revisions=[*earlier_losses[-_MAX_EARLIER_LOSSES:], (shared.hub_revision, reached_at_hub)],
        )

    def _mark_months_of_hours(self, rows: Sequence[RemovalRow]) -> None:
        """Mark the months of these hours as changed. The running month changes with every batch, and is marked once."""
        starts = {row.start for row in rows}
        months = {str(Month.of(start, self._utc_offset)) for start in starts}
        running = str(Month.of(self._now, self._utc_offset))
        if self._progress.month == running:
            months.discard(running)
        elif running in months:
            self._progress.month = running
        monthly_summaries.mark_changed(self._connection, self._key, months, self._now)

    def _mark_reinterpreted_months(self, changes: Changes) -> None:
        """Mark the ended months whose reports a check, an annotation or a setting may change, even if no hour does."""
        offset = self._utc_offset
        running_start = Month.of(self._now, offset).start(offset)
        clipped = {(start, min(end, running_start)) for start, end in _reinterpreted_ranges(changes)}
        past = [(start, end) for start, end in clipped if start < end]
        if not past:
            return
        months = []
        for month in monthly_summaries.months_known(self._connection, self._key):
            month_start = month.start(offset)
            month_end = month.end(offset)
            if any(start < month_end and month_start < end for start, end in past):
                months.append(str(month))
        monthly_summaries.mark_changed(self._connection, self._key, months, self._now)

    def _mark_signed_months(self, changes: Changes) -> None:
        """Mark the signed months that a batch bears on. Their reports are frozen, so only the hub's job can tell."""
        if not changes.reports and not changes.records:
            return
        reported = {row.month for row in changes.reports}
        months = [
            str(month)
            for month in monthly_summaries.signed_months(self._connection, self._key)
            if str(month) in reported or any(_bears_on(row, month, self._utc_offset) for row in changes.records)
        ]
        monthly_summaries.mark_changed(self._connection, self._key, months, self._now)

    def _update_station(self, **values: int) -> None:
        self._connection.execute(update(schema.station).where(schema.station.c.id == self._key).values(values))


def _bears_on(record: RecordRow, month: Month, utc_offset: int) -> bool:
    """Tell whether a record may give or take away a reason to reopen a month."""
    if record.kind in (LateReadings.kind, LevelSet.kind, QuestionSettled.kind):
        return Month.of(record.time, utc_offset) == month
    # An undo's time does not say what it reaches back to.
    return record.kind == UNDO or record.time < month.end(utc_offset)


def _is_kept(checkpoint: Checkpoint, runs: int) -> bool:
    """Keep two checkpoints for each power of two, so a station finds one within about twice the age of its backup."""
    # The largest power of two that divides the run's number.
    spacing = checkpoint.run & -checkpoint.run
    return runs - checkpoint.run < 4 * spacing


def _record_divergence(tables: ReplicaTables, divergence: Divergence) -> None:
    """Clear the station's active alarms, which it may no longer know of, and say in its logbook what happened."""
    alarm = schema.alarm
    active = update(alarm).where(tables.of_station(alarm), alarm.c.cleared.is_(None), alarm.c.kind.not_in(_HUB_KINDS))
    tables.connection.execute(active.values(cleared=tables.now))
    what = "was put back to an earlier state" if divergence.shared else "has started afresh"
    tables.log("history-lost", "database", f"The station's database {what}. The hub keeps what it lost.")


def _reinterpreted_ranges(changes: Changes) -> list[tuple[int, int]]:
    """Return the ranges of time on which a batch's checks, annotations and settings bear."""
    ranges = [(check.time, LATEST) for check in (*changes.checks, *changes.past_checks)]
    for annotation in changes.annotations:
        end = LATEST if annotation.kind == "adjusted" else annotation.stop + 1
        ranges.append((annotation.start, end))
    # A reconciling run brings all settings again.
    if not changes.cursor.mends:
        for setting in changes.settings:
            # A new channel's settings reach back to before it had data.
            if setting.data_from is not None:
                ranges.append((max(setting.start, setting.data_from), setting.stop))
    return ranges


def _store_checks(tables: ReplicaTables, changes: Changes) -> None:
    table = schema.gas_check
    history = schema.gas_check_history
    past = tables.without_repeats(history, changes.past_checks, "time", "detail")
    tables.put_received(history, past, "keep")
    removed = {(tables.hub_series(row.series), row.time) for row in past if row.gone}
    for series, times in times_by_series(removed).items():
        tables.connection.execute(delete(table).where(tables.of_station(table, series), table.c.time.in_(times)))
    # A restored station sends again, as they were before, checks that the hub has seen amended.
    checks = tables.without_repeats(history, changes.checks, "time", "detail")
    tables.put_received(table, checks, "replace")


def _store_logs(tables: ReplicaTables, changes: Changes) -> None:
    """Store alarms, logbook events and earlier versions of hours."""
    alarms = [row for row in changes.alarms if row.kind not in _HUB_KINDS]
    tables.put_received(schema.alarm, alarms, "replace")
    tables.put_received(schema.event, changes.events, "keep")
    past_hours = tables.without_repeats(schema.hour_history, changes.past_hours, "made", "start")
    tables.put_received(schema.hour_history, past_hours, "keep")


def _store_reports(tables: ReplicaTables, changes: Changes) -> None:
    rows = changes.reports
    if not rows:
        return
    oldest_first = sorted(rows, key=lambda row: row.number)
    lines = {(row.month, tables.hub_series(row.series)): _summary_line(row) for row in oldest_first}
    months = {row.month for row in rows}

    if tables.loss:
        for row in tables.without_repeats(schema.report, rows, "made", "body"):
            renumbered = row.model_copy(update={"number": _free_report_number(tables, row)})
            tables.put_received(schema.report, [renumbered], "keep")
        # The hub may hold more of a month than the station does, so it calculates these itself.
        monthly_summaries.mark_changed(tables.connection, tables.key, months, _LONG_AGO)
        return

    monthly_summaries.drop_own_reports(tables.connection, tables.key, list(lines))
    tables.put_received(schema.report, rows, "replace")
    monthly_summaries.put_lines(tables.connection, tables.key, lines)
    incomplete = {row.month for row in rows if not row.current}
    if changes.cursor.section == "reports":
        # A batch that ends among the reports may hold only some of its last month's.
        incomplete.add(rows[-1].month)
    monthly_summaries.mark_current(tables.connection, tables.key, months - incomplete)
    monthly_summaries.mark_changed(tables.connection, tables.key, incomplete, tables.now)


def _free_report_number(tables: ReplicaTables, row: ReportRow) -> int:
    """Return the report's own number, or the next free one if the hub has already come that far."""
    table = schema.report
    of_series = tables.of_station(table, tables.hub_series(row.series))
    last = tables.connection.scalar(select(func.max(table.c.number)).where(of_series, table.c.month == row.month))
    return max(row.number, (last or 0) + 1)


def _summary_line(row: ReportRow) -> StoredLine:
    try:
        return Excerpt.model_validate_json(row.body).line(row.number, "station")
    except ValidationError as error:
        raise InputError(f"reports: one of {row.month} is malformed: {error.errors()[0]['msg']}.") from None
