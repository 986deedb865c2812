"""A file of readings, checked whole and handed on in order of time."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, ColumnRoles, Stamp
from aqdaq.exchange.import_options import ImportOptions
from aqdaq.exchange.importing.duplicates import DuplicateFinder
from aqdaq.exchange.importing.external_sort import ExternalSort, ParsedRows
from aqdaq.exchange.importing.file_roles import find_roles
from aqdaq.exchange.importing.intervals import IntervalFinder, row_intervals_ms, without_jitter
from aqdaq.exchange.importing.matching import ChannelMatcher
from aqdaq.exchange.importing.odd_times import OddTimes
from aqdaq.exchange.importing.scan import FileScan
from aqdaq.exchange.importing.summary import ChannelSummary, ImportSummary
from aqdaq.exchange.tables.times import Booleans, Integers
from aqdaq.exchange.tables.zone_choice import ZoneChoice
from aqdaq.exchange.tables.zones import WallClock
from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.metrology.averaging import READING, Readings
from aqdaq.metrology.plausibility import ValidRange
from aqdaq.timebase import format_time

ReadingsByChannel = dict[str, Readings]
_LARGEST_VALUE = 1e12
_DATE_ORDERS = {None: "", "dmy": ", day first", "mdy": ", month first", "ymd": ", year first"}


@dataclass
class ReadingsFile:
    """Iterating gives batches of each channel's readings, in its unit, and fills `summary`.

    Any batch may raise `InputError`, so none should be stored before the last is read.
    """

    path: Path
    channels: Mapping[str, ChannelSettings]
    utc_offset: int
    options: ImportOptions = field(default_factory=ImportOptions)
    #: Where parsed rows wait; by default the system's folder for temporary files.
    scratch: Path | None = None
    #: Is told the share of the work that is done.
    progress: Callable[[float], None] = lambda _: None
    #: The present, after which no reading can be. None lets any time pass.
    now: int | None = None
    summary: ImportSummary = field(default_factory=ImportSummary, init=False)

    def __iter__(self) -> Iterator[ReadingsByChannel]:
        self.summary = ImportSummary()
        matcher = ChannelMatcher(self.channels, self.options)
        roles = find_roles(self.path, self.channels, self.options)
        zone_option = None if roles.has_local_twin else self.options.table.timezone
        choice = ZoneChoice.of(roles.table, roles.zone, zone_option, self.utc_offset)
        zone = choice.zone
        scan = FileScan(roles, matcher, choice, self.summary, self.now)
        with tempfile.TemporaryFile(dir=self.scratch) as scratch:
            sorter = ExternalSort(scratch)
            for rows in scan:
                sorter.add(rows)
                self.progress(0.8 * roles.table.grid.progress)
            stamp, stamp_origin = self._stamp(roles, scan)
            self._describe(roles, scan, f"{stamp} of each interval ({stamp_origin})", f"{zone} ({choice.origin})")
            intervals_ms = self._intervals_ms(roles, sorter)
            clock = WallClock(roles.table.grid, zone, self.options.table.repeated_hour) if scan.by_wall_clock else None
            assumes_offset = scan.saw_local and choice.is_assumed
            duplicates = DuplicateFinder(roles, self.options.duplicates, self.utc_offset, assumes_offset)
            for done, groups in enumerate(sorter):
                batch: ReadingsByChannel = {}
                for rows in groups:
                    rows = self._without_odd_times(rows, roles, scan.odd_times)
                    if len(rows):
                        rows = self._placed(rows, roles, intervals_ms.get(rows.channels), stamp, clock)
                        batch |= self._readings_by_channel(rows, roles, duplicates)
                if batch := {name: readings for name, readings in batch.items() if len(readings)}:
                    yield batch
                self.progress(0.8 + 0.2 * (done + 1) / len(sorter))
        if not any(channel.count or channel.invalid for channel in self.summary.channels.values()):
            why = "; ".join(self.summary.left_out.sentences())
            raise InputError(f"{self.path} has no values to import: {why}. Check that it is the right file.")

    def _stamp(self, roles: ColumnRoles, scan: FileScan) -> tuple[Stamp, str]:
        """Decide which end of its interval a time marks, and say where that came from."""
        if self.options.stamp == "end" and roles.end:
            raise InputError(f"{self.path} gives both the start and the end of each row. Leave --stamp out.")
        if self.options.stamp:
            return self.options.stamp, "--stamp"
        if roles.stamp:
            return roles.stamp, "from the file"
        if scan.time.reader.saw_24:
            raise InputError(
                f"{self.path} has times of 24:00, which most often mark the end of an interval. "
                "Say what its times mark: --stamp end or --stamp start."
            )
        if scan.ends_at_midnight:
            return "start", "by default; but the times run from after midnight to midnight, which suggests --stamp end"
        return "start", "by default"

    def _describe(self, roles: ColumnRoles, scan: FileScan, stamp: str, zone: str) -> None:
        """Put what the scan found into the summary."""
        file_format = f"{roles.format}, {roles.table.grid.describe()}"
        if scan.values.numbers.mark == ",":
            file_format += ", decimal comma"
        time = scan.time.name + _DATE_ORDERS[scan.time.reader.order]
        if scan.time.reader.saw_serial:
            time += ", spreadsheet days from 1900"
        if self.options.corrected:
            values = "already corrected (--corrected)"
        elif roles.already_corrected:
            values = f"already corrected (as {roles.format} data are)"
        else:
            values = "raw, so checks correct them (see --corrected)"
        facts = {
            "Format": file_format,
            "Site": scan.sites.name,
            "Time": time,
            "Stamp": stamp,
            "Zone": zone if scan.saw_local else "as each time states it",
            "Values": values,
        }
        self.summary.facts = {name: fact for name, fact in facts.items() if fact}

    def _intervals_ms(self, roles: ColumnRoles, sorter: ExternalSort) -> dict[tuple[str, ...], list[int]]:
        """Find the intervals of each group of channels, unless every row states its own."""
        if roles.end or roles.duration:
            return {}
        finders: defaultdict[tuple[str, ...], IntervalFinder] = defaultdict(lambda: IntervalFinder(roles.table.grid))
        for groups in sorter:
            for rows in groups:
                finders[rows.channels].add(rows.times, rows.lines)
        if self.options.interval:
            return {names: [self.options.interval] for names in finders}
        return {
            names: finder.intervals_ms(", ".join(names), allow_several=roles.exact) for names, finder in finders.items()
        }

    def _without_odd_times(self, rows: ParsedRows, roles: ColumnRoles, odd_times: OddTimes) -> ParsedRows:
        """Refuse readings in the future or in a mistyped year, or with --skip-bad-rows leave them out."""
        if "times" in self.options.accept:
            return rows
        has_reading = np.any([flags != NO_READING for flags in rows.flags], axis=0)
        in_future = odd_times.in_future(rows.times) & has_reading
        mistyped = odd_times.mistyped(rows.times) & has_reading & ~in_future
        is_odd = in_future | mistyped
        if not is_odd.any():
            return rows
        if not self.options.skip_bad_rows:
            row = int(np.argmax(is_odd))
            year = format_time(int(rows.times[row]), self.utc_offset)[:4]
            cause = f"its year, {year}, seems mistyped: the rows next to it are of the same days in another year"
            if in_future[row]:
                cause = f"its time is in the future: this computer's date is {format_time(self.now or 0)[:10]}"
            skip = " leave such rows out with --skip-bad-rows," if odd_times.has_past else ""
            fix = f"Correct it,{skip} or add --accept times if it is right."
            raise roles.table.grid.error(int(rows.lines[row]), f"{cause}. {fix}")
        self._leave_out("rows in the future", rows.lines[in_future])
        self._leave_out("rows whose year seems mistyped", rows.lines[mistyped])
        return rows.only(~is_odd)

    def _placed(
        self,
        rows: ParsedRows,
        roles: ColumnRoles,
        candidates_ms: list[int] | None,
        stamp: Stamp,
        clock: WallClock | None,
    ) -> ParsedRows:
        """Give each row its interval and its start in UTC, and put the rows in order of time."""
        intervals_ms = row_intervals_ms(rows.times, candidates_ms) if candidates_ms else rows.intervals_ms
        median_ms = int(np.sort(intervals_ms)[len(intervals_ms) // 2])
        times = rows.times if roles.exact else without_jitter(rows.times, median_ms)
        if clock is None:
            starts = times - intervals_ms if stamp == "end" else times
            rows = replace(rows, times=starts, intervals_ms=intervals_ms)
        else:
            shift_back_ms = median_ms if stamp == "end" else 0
            rows = replace(rows, times=times, intervals_ms=intervals_ms)
            if roles.has_full_days:
                rows = self._without_placeholders(rows, clock.skipped(times - shift_back_ms))
            starts, keep = clock.to_utc(rows.times, rows.lines, shift_back_ms)
            self._leave_out("rows in the repeated hour", rows.lines[~keep])
            rows = replace(rows, times=starts).only(keep)
        if (np.diff(rows.times) > 0).all():
            return rows
        return rows.only(np.argsort(rows.times, kind="stable"))

    def _without_placeholders(self, rows: ParsedRows, is_skipped: Booleans) -> ParsedRows:
        """Leave out the rows that only fill the place of an hour that the clocks skipped: they have no valid value."""
        is_placeholder = is_skipped & np.all([flags & NOT_COUNTED != 0 for flags in rows.flags], axis=0)
        self._leave_out("rows in the hour that the clocks skip", rows.lines[is_placeholder])
        return rows.only(~is_placeholder)

    def _readings_by_channel(
        self, rows: ParsedRows, roles: ColumnRoles, duplicates: DuplicateFinder
    ) -> ReadingsByChannel:
        """Make the readings of some rows, and count each row in the summary as used or left out."""
        batch = {}
        is_used = np.zeros(len(rows), bool)
        surplus_rows: list[tuple[str, Integers]] = []
        for index, channel in enumerate(rows.channels):
            given = np.flatnonzero(rows.flags[index] != NO_READING)
            readings = self._readings(rows, index, given, roles)
            surplus = duplicates.surplus(channel, readings, rows.lines[given], rows.unit_distances[given])
            missing = len(rows) - len(given)
            if surplus:
                surplus_rows += [(reason, given[marks]) for reason, marks in surplus.items()]
                keep = ~np.any(list(surplus.values()), axis=0)
                readings = readings[keep]
                given = given[keep]
            is_used[given] = True
            _count(self.summary.channels[channel], readings, self.channels[channel].range_in_force, missing)
            batch[channel] = readings
        self._count_rows(rows.lines, is_used, surplus_rows)
        return batch

    def _count_rows(self, lines: Integers, is_used: Booleans, surplus_rows: list[tuple[str, Integers]]) -> None:
        """Count each row once: as used, or under the first reason for which a value of it was left out."""
        self.summary.used_rows += int(is_used.sum())
        is_counted = is_used.copy()
        for reason, rows in surplus_rows:
            self._leave_out(f"rows {reason}", lines[rows[~is_counted[rows]]])
            is_counted[rows] = True
            value_lines = lines[rows[is_used[rows]]]
            if len(value_lines):
                self.summary.left_out_values.add(f"values {reason}", int(value_lines.min()), len(value_lines))
        self._leave_out("rows with no value", lines[~is_counted])

    def _readings(self, rows: ParsedRows, index: int, given: Integers, roles: ColumnRoles) -> Readings:
        """Make the readings of `rows.channels[index]` from the `given` rows."""
        import_flags = Flag.IMPORTED
        if self.options.corrected or roles.already_corrected:
            import_flags |= Flag.PRECORRECTED
        readings = np.empty(len(given), READING)
        readings["time"] = rows.times[given]
        readings["interval"] = rows.intervals_ms[given]
        readings["value"] = rows.values[index][given]
        readings["flags"] = rows.flags[index][given] | int(import_flags)
        huge = np.abs(readings["value"]) > _LARGEST_VALUE
        if huge.any():
            cause = f"{rows.channels[index]} is beyond {_LARGEST_VALUE:g}."
            line = int(rows.lines[given[np.argmax(huge)]])
            raise roles.table.grid.error(line, f"{cause} If that is a code for no data, name it with --missing.")
        return readings

    def _leave_out(self, reason: str, lines: Integers) -> None:
        if len(lines):
            self.summary.left_out.add(reason, int(lines.min()), len(lines))


def _count(summary: ChannelSummary, readings: Readings, valid_range: ValidRange, missing: int) -> None:
    summary.missing += missing
    if len(readings):
        valid = readings["value"][readings["flags"] & NOT_COUNTED == 0]
        valid = valid[~valid_range.excludes(valid)]
        summary.count += len(valid)
        summary.total += float(valid.sum())
        summary.invalid += len(readings) - len(valid)
        summary.interval = int(readings["interval"][0])
        if summary.start is None:
            summary.start = int(readings["time"][0])
        summary.end = int(readings["time"][-1] + readings["interval"][-1])
