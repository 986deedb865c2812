"""All queries on one station's stored data."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Table, bindparam, func, select

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import UnknownNameError
from aqdaq.flags import Flag
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.averaging import Averages, Readings
from aqdaq.store.adjustments import adjustment_times, depends_on_checks
from aqdaq.store.analyzer_groups import NITROGEN_OXIDES, Group, Period, nitrogen_groups
from aqdaq.store.changes import Change, group_changes
from aqdaq.store.clock_ranges import CLOCK_ALLOWANCE_MS, ClockRange, clock_ranges, in_force
from aqdaq.store.db import average_queries, raw_readings, schema
from aqdaq.store.db.average_queries import SeriesRange
from aqdaq.store.db.check_queries import CheckQueries
from aqdaq.store.db.loaded_annotations import LoadedAnnotations
from aqdaq.store.db.record_queries import rows_of_kind
from aqdaq.store.records import (
    Alarm,
    Annotation,
    Check,
    Event,
    FileImport,
    HourRevision,
    Revision,
    SeriesKind,
    StoredReport,
    StoredSeries,
)
from aqdaq.store.station_records import UNDO, UNDONE_PREFIX, Body, Record, Undo, undone_revisions
from aqdaq.timebase import EARLIEST, LATEST, Month

_report = schema.report.c
_OF_MONTH = (_report.station == bindparam("station"), _report.month == bindparam("month"))
_REPORTS = select(schema.report).where(*_OF_MONTH).order_by(_report.number)
_NEWEST = select(_report.series, func.max(_report.number).label("number")).where(*_OF_MONTH).group_by(_report.series)
_newest = _NEWEST.subquery()
_NEWEST_REPORTS = _REPORTS.join(_newest, (_newest.c.series == _report.series) & (_newest.c.number == _report.number))


class SettingsLayer(NamedTuple):
    """A channel's settings as JSON, and the `[start, end)` that they cover. A newer layer hides an older one."""

    start: int
    end: int
    body: str


def _settings_at(layers: Sequence[SettingsLayer], time: int) -> ChannelSettings:
    """Return the newest settings that cover a time. The oldest also apply to any time that none covers."""
    for layer in reversed(layers):
        if layer.start <= time < layer.end:
            return _parse_settings(layer.body)
    return _parse_settings(layers[0].body)


@lru_cache(maxsize=4096)
def _parse_settings(body: str) -> ChannelSettings:
    return ChannelSettings.model_validate(json.loads(body))


def station_names(connection: Connection) -> list[str]:
    """List the ids of all stations in the database, in alphabetical order."""
    return list(connection.scalars(select(schema.station.c.name).order_by(schema.station.c.name)))


def station_key(connection: Connection, station: str) -> int | None:
    """Return the number by which rows refer to a station, or None if the database does not have it."""
    key: int | None = connection.scalar(select(schema.station.c.id).where(schema.station.c.name == station))
    return key


class StationReader:
    """One station's data as of one transaction. Ranges are `[start, end)`, and results are in time order.

    `planned` adds the channels that are in the station file but not yet in the database. They are empty, and have
    negative ids. An unknown station or channel raises `UnknownNameError`.
    """

    def __init__(
        self, connection: Connection, station: str, planned: Mapping[str, ChannelSettings] | None = None
    ) -> None:
        row = connection.execute(select(schema.station).where(schema.station.c.name == station)).first()
        if row is None:
            raise UnknownNameError("station", station, station_names(connection))
        self.connection = connection
        self.station = station
        self.key: int = row.id
        self.utc_offset: int = row.utc_offset
        self.revision: int = row.revision
        self._planned = planned or {}
        self._records: dict[str, dict[int | None, list[Record[Any]]]] = {}
        self._checks = CheckQueries(connection, self.key)
        self._annotations = LoadedAnnotations()

    # Channels and their settings

    @cached_property
    def series(self) -> dict[str, StoredSeries]:
        """Channels and diagnostics by name, in the station file's order; then those that have left the file."""
        found = [
            StoredSeries(
                row.series, row.name, row.kind, row.gas, row.unit, row.position, row.coarse_until, row.retired_before
            )
            for row in self._rows(schema.series)
        ]
        stored = {series.name for series in found}
        found += [
            StoredSeries(-1 - place, name, "channel", settings.gas, settings.unit, place, EARLIEST, EARLIEST)
            for place, (name, settings) in enumerate(self._planned.items())
            if name not in stored
        ]
        found.sort(key=lambda series: (series.position is None, series.position or 0, series.name))
        return {series.name: series for series in found}

    def names(self, kind: SeriesKind = "channel") -> list[str]:
        """List the names of the channels, or of the diagnostics, in the order of `series`."""
        return [name for name, series in self.series.items() if series.kind == kind]

    def names_by_id(self) -> dict[int, str]:
        """Return the name of each channel and diagnostic, by the id with which rows refer to it."""
        return {series.id: name for name, series in self.series.items()}

    def find(self, channel: str) -> StoredSeries:
        """Return the channel or diagnostic of this name, or raise `UnknownNameError`."""
        if channel not in self.series:
            raise UnknownNameError("channel", channel, self.series)
        return self.series[channel]

    def settings(self, channel: str, time: int = LATEST - 1) -> ChannelSettings:
        """Return the settings that apply to a channel's data at a time. By default, return the current ones."""
        _, _, settings = self.periods(channel, time, time + 1)[0]
        return settings

    def periods(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> list[Period]:
        """Split a range wherever the channel's settings change, and return each part with its settings."""
        series = self.find(channel)
        if series.id < 0:
            return [(start, end, self._planned[channel])]
        layers = self._settings[series.id]
        changes = {edge for layer in layers for edge in (layer.start, layer.end) if start < edge < end}
        periods: list[Period] = []
        for first, last in pairwise(sorted({start, end, *changes})):
            settings = _settings_at(layers, first)
            if periods:
                previous_start, _, previous_settings = periods[-1]
                if settings == previous_settings:
                    periods[-1] = (previous_start, last, settings)
                    continue
            periods.append((first, last, settings))
        return periods

    @cached_property
    def derived_channels(self) -> list[str]:
        """The channels that are, or once were, derived from others."""
        candidates = [series.name for series in self._series_with_settings() if series.gas == "NO2"]
        return [name for name in candidates if any(settings.derive for _, _, settings in self.periods(name))]

    def groups(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> list[Group]:
        """Return the groups of NO, NOx and NO2 that a channel was in during a range. Any other channel is alone."""
        if self.find(channel).gas not in NITROGEN_OXIDES:
            return [Group(EARLIEST, LATEST, frozenset([channel]))]
        return [group for group in self._groups[channel] if group.start < end and group.end > start]

    @cached_property
    def _groups(self) -> dict[str, list[Group]]:
        names = [series.name for series in self._series_with_settings() if series.gas in NITROGEN_OXIDES]
        return nitrogen_groups({name: self.periods(name) for name in names})

    def _series_with_settings(self) -> list[StoredSeries]:
        """Leave out any series that this transaction has added and not yet given its settings."""
        return [series for series in self.series.values() if series.id < 0 or series.id in self._settings]

    @cached_property
    def _settings(self) -> dict[int, list[SettingsLayer]]:
        """The layers of each series id, oldest first. Those of a `recompute` that was undone are left out."""
        hidden = set(self.undone)
        if hidden:
            # An import gives settings only to hours that were empty, and a later import may have filled some of them.
            hidden -= {file_import.number for file_import in self.imports()}
        layers: dict[int, list[SettingsLayer]] = {}
        bodies: dict[str, str] = {}
        # With one copy of each text: a large station has thousands of channels that are alike.
        for row in self._rows(schema.setting):
            if row.revision not in hidden:
                body = bodies.setdefault(row.body, row.body)
                layers.setdefault(row.series, []).append(SettingsLayer(row.start, row.stop, body))
        return layers

    # Readings and averages

    def readings(self, channels: Sequence[str], start: int, end: int) -> dict[str, Readings]:
        """Return raw readings by channel, flagged by the clock ranges but by no other annotation.

        Split a long range with `reading_windows`.
        """
        ids = {name: self.find(name).id for name in channels}
        ranges = {number: self.clock_ranges(name) for name, number in ids.items()}
        found = raw_readings.fetch(self.connection, self.key, ranges, start, end)
        return {name: found[number] for name, number in ids.items()}

    def reading_windows(self, channels: Sequence[str], start: int, end: int) -> Iterator[tuple[int, int]]:
        """Split a range into time windows whose raw readings fit in memory. Times with no readings may be left out."""
        return raw_readings.windows(self.connection, self.key, [self.find(name).id for name in channels], start, end)

    def minutes(self, channel: str, start: int, end: int) -> Averages:
        """Return the uncorrected minutes. Readings of lower than minute resolution give longer rows."""
        return average_queries.minutes(self.connection, self._range(channel, start, end))

    def hours(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> Averages:
        """Return the corrected hours that hold any reading. `value` is NaN in those that are not valid."""
        return average_queries.hours(self.connection, self._range(channel, start, end))

    def valid_values(self, channel: str, start: int, end: int) -> Floats:
        """Return the `value` of each valid hour. That is much quicker than `hours`."""
        return average_queries.valid_values(self.connection, self._range(channel, start, end))

    def flagged_hours(self, channel: str, flag: Flag, start: int, end: int) -> list[int]:
        """Return the start of each stored hour in a range that carries `flag`, in time order."""
        return average_queries.flagged_hours(self.connection, self._range(channel, start, end), flag)

    def extent(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> tuple[int, int] | None:
        """Return the start of the first stored hour in a range and the end of the last, or None if there is none."""
        return average_queries.hour_extent(self.connection, self._range(channel, start, end))

    def minute_extent(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> tuple[int, int] | None:
        """Return the same as `extent` for minutes, leaving out data of lower than minute resolution."""
        return average_queries.minute_extent(self.connection, self._range(channel, start, end))

    def five_minute_extent(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> tuple[int, int] | None:
        """Return the same as `minute_extent`, but with data whose resolution is up to 5 minutes."""
        return average_queries.five_minute_extent(self.connection, self._range(channel, start, end))

    def hour_history(self, channel: str, start: int, end: int) -> list[HourRevision]:
        """Return the earlier versions of the hours in a range, each with the revision that replaced it."""
        return average_queries.hour_history(self.connection, self._range(channel, start, end))

    # Checks and annotations

    def checks(self, channel: str, start: int = EARLIEST, end: int = LATEST) -> list[Check]:
        """Return every check in a range, usable or not, as last amended."""
        return self._checks.in_range(self.find(channel).id, start, end)

    def last_checks(self, channel: str, before: int, count: int, *, usable: bool = False) -> list[Check]:
        """Return the last `count` checks before a time, oldest first. With `usable`, take only usable ones."""
        return self._checks.last(self.find(channel).id, before, count, usable=usable)

    def checks_written_by(self, channel: str, revision: int) -> list[Check]:
        """Return the checks that a revision stored or amended, and that nothing has amended since."""
        return self._checks.written_by(self.find(channel).id, revision)

    def usable_around(self, channel: str, start: int, end: int) -> tuple[int | None, int | None]:
        """Return the times of the last usable zero/span check before a range and the first after it, or None."""
        return self._checks.usable_around(self.find(channel).id, start, end)

    def failed_checks_around(self, channel: str, start: int, end: int) -> list[Check]:
        """Return the checks that failed between the usable zero/span checks around a range."""
        before, after = self.usable_around(channel, start, end)
        first = EARLIEST if before is None else before
        last = LATEST if after is None else after
        return self._checks.failed(self.find(channel).id, first, last)

    def first_mention(self, cylinder: str) -> int:
        """Return a time before which no check has this cylinder's gas, or came in with it."""
        return self._checks.first_mention(cylinder, [self.find(name).id for name in self.names()])

    def annotations(self, channel: str, *, since: int = EARLIEST, with_undone: bool = False) -> list[Annotation]:
        """Return a channel's annotations in the order in which they were made.

        Args:
            channel: A channel or a diagnostic.
            since: Leave out the `invalid` ones that ended before this time. The other kinds are always included, so
                `LATEST` suits a caller that needs only those.
            with_undone: Include those that were undone.
        """
        series = self.find(channel).id
        if not self._annotations.covers(since):
            rows = self._rows(schema.annotation, self._annotations.missing(since))
            self._annotations.load(since, rows, self.names_by_id())
        stored = self._annotations.of_series(series, since)
        if with_undone or not stored or not self.undone:
            return stored
        undone = self.undone
        return [annotation for annotation in stored if annotation.revision not in undone]

    def clock_ranges(self, channel: str) -> list[ClockRange]:
        """Return the ranges of a channel in which the clock was in doubt, without those that were withdrawn."""
        return in_force(clock_ranges(self.annotations(channel, since=LATEST)))

    def end_of_present(self, now: int) -> int:
        """Return the time from which data lie in the future, and so are never the latest.

        That is a little after `now`, or the end of what a person has imported ahead of the clock.
        """
        imports = [record for record in self.imports() if record.withdrawn_by is None]
        ends = [total["end"] for record in imports for total in record.channels.values()]
        return max([now + CLOCK_ALLOWANCE_MS, *ends])

    def adjustments(self, channel: str) -> list[int]:
        """Return the times at which the analyzer was adjusted. Several annotations of one adjustment give one."""
        annotations = self.annotations(channel, since=LATEST)
        check_times = []
        if depends_on_checks(annotations):
            check_times = self._checks.completed_times(self.find(channel).id)
        return adjustment_times(annotations, check_times)

    # The station's record

    def records(self, body_type: type[Body], subject: str | None = None, time: int | None = None) -> list[Record[Body]]:
        """Return the records of one kind that are not undone, in the order in which they were made.

        Args:
            body_type: The kind of record.
            subject: Take only the records about this instrument, channel or cylinder.
            time: Read only the records that apply from just this time. Sign-offs are many, and one month's are few.
        """
        by_time = self._records.setdefault(body_type.kind, {})
        if time not in by_time:
            by_time[time] = [
                Record(
                    body=body_type.model_validate_json(row.body),
                    subject=row.subject,
                    time=row.time,
                    reason=row.reason,
                    who=row.who,
                    made=row.made,
                    revision=row.revision,
                )
                for row in rows_of_kind(self.connection, self.key, body_type.kind, time)
            ]
        return [
            record
            for record in by_time[time]
            if record.revision not in self.undone and subject in (None, record.subject)
        ]

    @cached_property
    def undos(self) -> list[Undo]:
        """Every undo, oldest first, including those that were themselves undone."""
        rows = rows_of_kind(self.connection, self.key, UNDO)
        return [Undo(row.revision, row.undoes, row.reason, row.who, row.made) for row in rows]

    @cached_property
    def undone(self) -> frozenset[int]:
        """The revisions that are taken back."""
        return undone_revisions(self.undos)

    # Logbook, alarms and audit trail

    def events(
        self, start: int = EARLIEST, end: int = LATEST, *, limit: int | None = None, newest_first: bool = False
    ) -> Iterator[Event]:
        """Yield up to `limit` logbook events of a range. Consume them before the transaction ends.

        The text of an event whose revision was undone starts with `UNDONE_PREFIX`.
        """
        table = schema.event.c
        query = select(table.time, table.kind, table.subject, table.text, table.who, table.id, table.revision)
        query = query.where(table.station == self.key, table.time >= start, table.time < end).limit(limit)
        order = (column.desc() if newest_first else column for column in (table.time, table.revision, table.id))
        undone = self.undone

        def event_of(row: Any) -> Event:
            text = UNDONE_PREFIX + row.text if row.revision in undone else row.text
            return Event(row.time, row.kind, row.subject, text, row.who, row.id)

        return map(event_of, self.connection.execute(query.order_by(*order)))

    def alarms(self, start: int = EARLIEST, end: int = LATEST) -> list[Alarm]:
        """Return the alarms that were active at some time in a range. `start=LATEST` gives those active now."""
        table = schema.alarm.c
        rows = self._rows(schema.alarm, table.since < end, table.cleared.is_(None) | (table.cleared >= start))
        return [
            Alarm(row.since, row.kind, row.subject, row.text, row.acknowledged, row.acknowledged_by, row.cleared)
            for row in rows
        ]

    def revisions(self, after: int = 0, through: int | None = None) -> list[Revision]:
        """Return the revisions in `(after, through]` that a person made, or that changed something already stored."""
        number = schema.revision.c.revision
        last = self.revision if through is None else through
        rows = self._rows(schema.revision, number > after, number <= last)
        return [Revision(row.revision, row.time, row.who, row.why) for row in rows]

    def changes(self) -> list[Change]:
        """Return the same as `revisions`, but with one entry for each edit, and with what was undone."""
        return group_changes(self.revisions(), self.undos)

    def imports(self) -> list[FileImport]:
        """Return all imports, including withdrawn ones, oldest first."""
        imports = []
        for row in self._rows(schema.file_import):
            detail = json.loads(row.detail)
            imports.append(
                FileImport(row.revision, row.time, row.who, row.file, **detail, withdrawn_by=row.withdrawn_by)
            )
        return imports

    # Reports

    def months(self, since: Month | None = None) -> list[Month]:
        """List the months that hold data, or in which the station ran. With `since`, leave out those before it."""
        conditions = [schema.month.c.month >= str(since)] if since else []
        return [Month.parse(row.month) for row in self._rows(schema.month, *conditions)]

    def months_due(self, now: int) -> dict[Month, int]:
        """Map each ended month whose reports are out of date to the revision last reported, or to 0 if none was."""
        table = schema.month.c
        ended = table.month < str(Month.of(now, self.utc_offset))
        return {
            Month.parse(row.month): row.reported
            for row in self._rows(schema.month, ended, table.changed > table.reported)
        }

    def reports(self, month: Month, *, superseded: bool = False) -> list[StoredReport]:
        """Return the newest stored report of each channel, or with `superseded` every revision of it."""
        query = _REPORTS if superseded else _NEWEST_REPORTS
        rows = self.connection.execute(query, {"station": self.key, "month": str(month)}).all()
        return [
            StoredReport(name, month, row.number, row.made, row.why, row.software, json.loads(row.body))
            for name, series in self.series.items()
            for row in rows
            if row.series == series.id
        ]

    def _rows(self, table: Table, *conditions: ColumnElement[bool]) -> Sequence[Any]:
        query = select(table).where(table.c.station == self.key, *conditions).order_by(*table.primary_key)
        return self.connection.execute(query).all()

    def _range(self, channel: str, start: int, end: int) -> SeriesRange:
        return SeriesRange(station=self.key, series=self.find(channel).id, start=int(start), end=int(end))
