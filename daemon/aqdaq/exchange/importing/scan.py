"""The one pass through a file of readings: each block of cells becomes times, values and flags by channel."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta, timezone

import numpy as np

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING, ColumnRoles, ValueColumn
from aqdaq.exchange.importing.accounting import account_for_columns, account_for_header, require_same_units
from aqdaq.exchange.importing.external_sort import ParsedRows
from aqdaq.exchange.importing.matching import ChannelMatcher, likely_pair, map_rank
from aqdaq.exchange.importing.odd_times import OddTimes
from aqdaq.exchange.importing.sites import SiteFilter
from aqdaq.exchange.importing.summary import ChannelSummary, ImportSummary
from aqdaq.exchange.importing.unread_columns import UnreadColumns
from aqdaq.exchange.importing.values import ValueReader, decode
from aqdaq.exchange.importing.wide_columns import choose_columns
from aqdaq.exchange.substances import substance_named
from aqdaq.exchange.tables.grids.grid import Block, quoted, quoted_list, trim
from aqdaq.exchange.tables.numbers import is_number
from aqdaq.exchange.tables.other_rows import OtherRows
from aqdaq.exchange.tables.time_columns import TimeColumns
from aqdaq.exchange.tables.times import Booleans, Integers, ParsedTimes
from aqdaq.exchange.tables.zone_choice import ZoneChoice
from aqdaq.metrology.arrays import Floats
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND

_MAX_NAMES = 1000


class FileScan:
    """Iterating parses a file's rows, fills the summary, and at the end checks the file as a whole.

    The times that it yields are UTC unless `by_wall_clock`.
    """

    def __init__(
        self, roles: ColumnRoles, matcher: ChannelMatcher, zone: ZoneChoice, summary: ImportSummary, now: int | None
    ) -> None:
        self._roles = roles
        self._matcher = matcher
        self._zone_choice = zone
        self._zone = zone.zone
        self._summary = summary
        self._table = roles.table
        self._options = matcher.options
        date_order = self._options.table.date_order
        self.values = ValueReader(roles, matcher, summary)
        self.time = TimeColumns(self._table, roles.time, date_order or roles.date_order)
        self._end = TimeColumns(self._table, roles.end, date_order) if roles.end else None
        self.sites = SiteFilter(roles, self._options.site)
        self.odd_times = OddTimes(now)
        self._other_rows = OtherRows(self._table, summary.left_out, substance_named)
        self._channel_by_name: dict[str, str | None] = {}
        self.saw_local = False
        self.saw_zoned = False
        #: The earliest and the latest time of each block, as the file writes them.
        self._extremes: list[int] = []
        account_for_header(roles, summary, self._options.skip_bad_rows)
        self._wide_columns = {}
        self._in_other_units = {}
        if roles.substance is None:
            chosen = choose_columns(roles, self.sites.wanted_columns(), matcher, summary)
            self._wide_columns = {channel: columns[0] for channel, columns in chosen.items()}
            self._in_other_units = {channel: columns[1:] for channel, columns in chosen.items()}
            self._require_matches()
        self._read_columns = self._columns_to_read()
        self._unread = UnreadColumns(roles, self._read_columns, zone)

    def _columns_to_read(self) -> set[int]:
        columns = self._roles.row_columns
        for source in self._wide_columns.values() or self._roles.values:
            columns.update([source.column, *source.detail_columns])
        if self.time.zone_column is not None:
            columns.add(self.time.zone_column)
        return columns

    @property
    def by_wall_clock(self) -> bool:
        """Tell whether the times are local ones that still need the zone's daylight-saving rules."""
        return self.saw_local and not isinstance(self._zone, timezone)

    @property
    def ends_at_midnight(self) -> bool:
        """Tell whether the times run from just after one midnight to another, as the ends of whole days do."""
        return not self.saw_zoned and 0 < min(self._extremes) % DAY <= HOUR and max(self._extremes) % DAY == 0

    def __iter__(self) -> Iterator[ParsedRows]:
        for whole_block in self._table.blocks():
            block, stamps = self._timed(whole_block)
            if len(block):
                self._other_rows.require_first_table(block.lines[-1])
            self._count_cells_beyond(whole_block, block)
            self._summary.rows += len(block)
            if len(block):
                self._extremes += [int(stamps.times.min()), int(stamps.times.max())]
            intervals_ms = self._stated_intervals_ms(block, stamps)
            wanted = self.sites.wanted(block, self._summary.left_out)
            wanted &= self._has_usable_interval(block, intervals_ms, wanted)
            times = self._to_utc(block, stamps)
            self.odd_times.add(times[wanted])
            lines = np.array(block.lines, np.int64)
            for sources, rows in self._groups(block, np.flatnonzero(wanted)):
                part = block if len(rows) == len(block) else block.at(rows.tolist())
                self.sites.record(part, list(sources))
                self._unread.check(part)
                if stamps.local[rows].all():
                    self._unread.check_zones(part, stamps.times[rows])
                yield self._parsed(part, sources, times[rows], lines[rows], intervals_ms[rows])
        self._finish()

    def _parsed(
        self, block: Block, sources: dict[str, ValueColumn], times: Integers, lines: Integers, intervals_ms: Integers
    ) -> ParsedRows:
        cells = {self._table.names[source.column]: block.columns[source.column] for source in sources.values()}
        self.values.numbers.detect_decimal_mark(cells, block.lines)
        values, flags = zip(*(self.values.read(block, *source) for source in sources.items()), strict=True)
        for channel, own_values, own_flags in zip(sources, values, flags, strict=True):
            self._fill_from_other_units(block, channel, own_values, own_flags)
        unit_distances = np.zeros(len(block), np.int64)
        if self._roles.substance is not None:
            unit_distances = self.values.unit_distances(block, *next(iter(sources.items())))
        return ParsedRows(tuple(sources), times, lines, intervals_ms, values, flags, unit_distances)

    def _fill_from_other_units(self, block: Block, channel: str, values: Floats, flags: Integers) -> None:
        """Where a channel's column has no reading, take that of a column that gives its gas in another unit."""
        for source in self._in_other_units.get(channel, []):
            cells = block.columns[source.column]
            rows = [row for row in np.flatnonzero(flags == NO_READING).tolist() if is_number(cells[row])]
            if not rows:
                continue
            gaps = block.at(rows)
            name = self._table.names[source.column]
            self.values.numbers.detect_decimal_mark({name: gaps.columns[source.column]}, gaps.lines)
            values[rows], flags[rows] = self.values.read(gaps, channel, source)
            if (flags[rows] != NO_READING).any():
                self._read_columns.update([source.column, *source.detail_columns])
                self._summary.unused_columns.pop(self._table.label(source.column), None)
                self._summary.channels[channel].names[source.name] = None

    def _count_cells_beyond(self, whole_block: Block, timed: Block) -> None:
        """Account for the cells that rows of data have to the right of the header's last column."""
        if whole_block.beyond:
            lines = set(timed.lines)
            beyond = [(line, cells) for line, cells in whole_block.beyond if line in lines]
            self._unread.check_cells_beyond(beyond)
            for line, cells in beyond:
                self._summary.left_out_values.add("cells beyond the header's last column", line, sum(map(bool, cells)))

    def _require_matches(self) -> None:
        """Refuse a --map that names nothing in the file, and a file in which nothing matches a channel."""
        taken = [name for channel in self._summary.channels.values() for name in channel.names]
        path = self._table.grid.path
        names = quoted_list([*taken, *self._summary.skipped], 30)
        option = "--map" if self._options.convert else "--column or --channel"
        for key in self._options.map:
            if all(map_rank(key, name) is None for name in taken):
                where = f"{path} does not have"
                if self._summary.left_out.counts or self._options.site:
                    where += " among the values that can be imported"
                raise InputError(f"{option} names {quoted(key)}, which {where}. It has {names}.")
        if not taken:
            channels = quoted_list(self._matcher.channels) or "none: add a [channels.NAME] table"
            pair = likely_pair(self._summary.skipped, self._matcher.channels)
            raise InputError(
                f"nothing in {path} matches a channel. The file has {names or 'no values'}; "
                f"the station has {channels}. Pair them, as in --map {pair}."
            )

    def _timed(self, block: Block) -> tuple[Block, ParsedTimes]:
        """Return the rows that have a time, with their times. A row with a value and no time is refused."""
        stamps = self.time.read(block)
        if not stamps.unreadable.any():
            return block, stamps
        columns = [source.column for source in self._wide_columns.values() or self._roles.values]
        for row in np.flatnonzero(stamps.unreadable).tolist():
            if self._other_rows.leave_out(block.lines[row], block.row(row)):
                continue
            if not self._options.skip_bad_rows and any(is_number(block.columns[n][row]) for n in columns):
                others_are_read = self._summary.rows or not stamps.unreadable.all()
                other_fix = ", or leave such rows out with --skip-bad-rows" if others_are_read else ""
                raise self.time.unreadable_error(block, row, other_fix)
            self._summary.left_out.add("rows with no time that can be read", block.lines[row])
        read = ~stamps.unreadable
        return block.only(read.tolist()), ParsedTimes(stamps.times[read], stamps.local[read], stamps.unreadable[read])

    def _to_utc(self, block: Block, stamps: ParsedTimes) -> Integers:
        if not self.saw_local and stamps.local.any():
            self._zone_choice.check_header(self._roles.time)
        self.saw_local |= bool(stamps.local.any())
        self.saw_zoned |= not stamps.local.all()
        if isinstance(self._zone, timezone):
            return stamps.times - stamps.local * (self._zone.utcoffset(None) // timedelta(milliseconds=1))
        if self.saw_local and self.saw_zoned:
            line = block.lines[int(np.argmax(stamps.local != stamps.local[0]))]
            raise self._table.grid.error(line, "some times state their offset and some do not. Write all in one way.")
        return stamps.times

    def _stated_intervals_ms(self, block: Block, stamps: ParsedTimes) -> Integers:
        """Return the interval that each row states by a duration or an end, or 0 in a format that has neither."""
        if self._roles.duration:
            duration = self._roles.duration
            return np.array(decode(self._table, block, duration.columns, duration.meaning), np.int64)
        if self._end is None or not len(block):
            return np.zeros(len(block), np.int64)
        self._end.reader.order = self._end.reader.order or self.time.reader.order
        ends = self._end.read(block)
        if ends.unreadable.any():
            raise self._end.unreadable_error(block, int(np.argmax(ends.unreadable)))
        intervals_ms = ends.times - stamps.times
        # An end may be written as 00:59:59, or be a second or two off.
        whole_minutes_ms = (intervals_ms + 2 * SECOND) // MINUTE * MINUTE
        intervals_ms = np.where(intervals_ms >= MINUTE - 2 * SECOND, whole_minutes_ms, intervals_ms)
        intervals_ms[intervals_ms == 59 * MINUTE] = HOUR  # written as 00:00 to 00:59
        if not isinstance(self._zone, timezone):
            median_ms = np.sort(intervals_ms)[len(intervals_ms) // 2]
            spans_clock_change = stamps.local & (np.abs(intervals_ms - median_ms) == HOUR)
            intervals_ms[spans_clock_change] = median_ms
        if (intervals_ms <= 0).any():
            raise self._table.grid.error(
                block.lines[int(np.argmax(intervals_ms <= 0))],
                "the row does not end after its start. Correct it or, if the clocks changed here, add --timezone.",
            )
        return intervals_ms

    def _has_usable_interval(self, block: Block, intervals_ms: Integers, wanted: Booleans) -> Booleans:
        """Mark the rows whose interval can be imported, and count the other `wanted` ones as left out."""
        unwanted = {"rows that average more than an hour": intervals_ms > HOUR}
        if self._options.interval:
            unwanted["rows of another --interval"] = (
                (intervals_ms > 0) & (intervals_ms <= HOUR) & (intervals_ms != self._options.interval)
            )
        for reason, marks in unwanted.items():
            rows = marks & wanted
            if rows.any():
                self._summary.left_out.add(reason, block.lines[int(np.argmax(rows))], int(rows.sum()))
        return np.asarray(~np.logical_or.reduce(list(unwanted.values())))

    def _groups(self, block: Block, rows: Integers) -> Iterator[tuple[dict[str, ValueColumn], Integers]]:
        """Yield each group of channels that share rows, with those rows: all in a wide table, one in a long table."""
        if self._roles.substance is None:
            if len(rows):
                yield self._wide_columns, rows
            return
        cells = block.columns[self._roles.substance]
        by_channel = defaultdict(list)
        known = {cell: self._channel_of(cell) for cell in dict.fromkeys(cells[row] for row in rows.tolist())}
        for row in rows.tolist():
            by_channel[known[cells[row]]].append(row)
        for channel, members in by_channel.items():
            if channel is None:
                self._summary.left_out.add("rows that match no channel", block.lines[members[0]], len(members))
            else:
                yield {channel: self._roles.values[0]}, np.array(members)

    def _channel_of(self, cell: str) -> str | None:
        """Find the channel for a long table's substance cell, and record the name in the summary."""
        name = self._roles.substance_name(trim(cell))
        if name in self._channel_by_name:
            return self._channel_by_name[name]
        matched_name = name
        match = self._matcher.channel(name)
        if match is None and self._options.map:
            # --map may give the cell as it is written, and not as the format reads it.
            matched_name = trim(cell)
            match = self._matcher.channel(matched_name)
        if match:
            self._summary.channels.setdefault(match.channel, ChannelSummary()).names[matched_name] = None
            self._channel_by_name[name] = match.channel
            return match.channel
        if len(self._channel_by_name) <= _MAX_NAMES:
            self._summary.skipped[name] = None
            self._channel_by_name[name] = None
        return None

    def _finish(self) -> None:
        self._summary.left_out.update(self._roles.account.left_out_rows)
        if not self._summary.rows:
            found = "; ".join(self._summary.left_out.sentences()) or "nothing follows the header"
            raise InputError(f"{self._table.grid.path} has no rows of data: {found}. Check that it is the right file.")
        self.sites.check()
        if self._summary.channels or self._summary.skipped:
            self._require_matches()
        self.values.check()
        notes = self._other_rows.notes
        if self.saw_local:
            self._zone_choice.check_notes(notes)
        require_same_units(self._roles, notes, self._summary, self._options)
        account_for_columns(self._roles, self._read_columns, self._unread.filled_unnamed, self._summary)
