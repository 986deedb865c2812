"""Queries on one station's stored checks. `StationReader` offers them by channel name."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from sqlalchemy import Connection, Result, Select, bindparam, exists, select

from aqdaq.store.adjustments import completed_times
from aqdaq.store.db import schema
from aqdaq.store.db.check_rows import parse_checks
from aqdaq.store.records import Check
from aqdaq.timebase import EARLIEST, LATEST

Query = Select[*tuple[Any, ...]]

_check = schema.gas_check.c
_series = schema.series.c

# These queries are built once, because the daemon runs them for every channel at every commit.
_OF_SERIES = (_check.station == bindparam("station"), _check.series == bindparam("series"))
_IN_RANGE = (*_OF_SERIES, _check.time >= bindparam("start"), _check.time < bindparam("end"))
_CHECKS = select(_check.detail).where(*_IN_RANGE).order_by(_check.time)
_FAILED_CHECKS = _CHECKS.where(_check.verdict == "fail")
_TIMES = _CHECKS.with_only_columns(_check.time)
#: Every check that was aborted or voided is among these, and few others are.
_PERHAPS_INCOMPLETE = _CHECKS.where((_check.verdict == "aborted") | (~_check.used & _check.detail.contains("void")))
_USABLE_TIME = select(_check.time).where(*_OF_SERIES, _check.used, _check.span.is_not(None)).limit(1)
_USABLE_AROUND = select(
    _USABLE_TIME.where(_check.time < bindparam("start")).order_by(_check.time.desc()).scalar_subquery(),
    _USABLE_TIME.where(_check.time >= bindparam("end")).order_by(_check.time).scalar_subquery(),
)
_SERIES_WITH_CHECKS = select(_series.series).where(
    _series.station == bindparam("station"),
    exists().where(_check.station == _series.station, _check.series == _series.series),
)

#: This many checks are kept once they are parsed. One edit reads the same ones several times.
_MAX_PARSED_CHECKS = 20_000


class CheckQueries:
    """One station's checks as of one transaction, by series id. Ranges are `[start, end)`, results in time order."""

    def __init__(self, connection: Connection, station: int) -> None:
        self._connection = connection
        self._station = station
        self._parsed: dict[str, Check] = {}
        self._first_mentions: dict[str, int] = {}

    def in_range(self, series: int, start: int, end: int) -> list[Check]:
        """Return every check in a range, usable or not."""
        return self._fetch(_CHECKS, series, start, end)

    def failed(self, series: int, start: int, end: int) -> list[Check]:
        """Return the checks in a range whose verdict is `fail`."""
        return self._fetch(_FAILED_CHECKS, series, start, end)

    def last(self, series: int, before: int, count: int, *, usable: bool) -> list[Check]:
        """Return the last `count` checks before a time. With `usable`, take only usable ones."""
        query = _CHECKS.order_by(None).order_by(_check.time.desc()).limit(count)
        if usable:
            query = query.where(_check.used)
        newest_first = self._fetch(query, series, EARLIEST, before)
        return newest_first[::-1]

    def written_by(self, series: int, revision: int) -> list[Check]:
        """Return the checks that a revision stored or amended, and that nothing has amended since."""
        return self._fetch(_CHECKS.where(_check.revision == revision), series)

    def usable_around(self, series: int, start: int, end: int) -> tuple[int | None, int | None]:
        """Return the times of the last usable zero/span check before a range and the first after it, or None."""
        if not self._may_have_checks(series):
            return None, None
        before, after = self._execute(_USABLE_AROUND, series, start, end).one()
        return before, after

    def completed_times(self, series: int) -> list[int]:
        """Return the `completed_times` of all the checks of a series, with few of them parsed."""
        doubtful = self._fetch(_PERHAPS_INCOMPLETE, series)
        left_out = {check.time for check in doubtful} - set(completed_times(doubtful))
        return [time for time in self._column(_TIMES, series) if time not in left_out]

    def first_mention(self, cylinder: str, all_series: Sequence[int]) -> int:
        """Return a time before which no check has this cylinder's gas, or came in with it."""
        if cylinder not in self._first_mentions:
            quoted = json.dumps(cylinder)
            # JSON is full of quotes, so the text without its opening one rules a check out in a third of the time.
            mentions = [_check.detail.contains(text, autoescape=True) for text in (quoted[1:], quoted)]
            query = _TIMES.where(*mentions).limit(1)
            times = [time for series in all_series for time in self._column(query, series)]
            self._first_mentions[cylinder] = min(times, default=LATEST)
        return self._first_mentions[cylinder]

    def note_stored(self, series: int, checks_by_detail: Mapping[str, Check]) -> None:
        """Bring what is kept in memory up to date with checks that have just been stored as these JSON texts."""
        self._series_with_checks.add(series)
        self._keep_parsed(checks_by_detail)
        earliest = min(check.time for check in checks_by_detail.values())
        self._first_mentions = {cylinder: min(time, earliest) for cylinder, time in self._first_mentions.items()}

    @cached_property
    def _series_with_checks(self) -> set[int]:
        # Read once for all series, because a commit asks about every channel and most have no checks.
        return set(self._connection.scalars(_SERIES_WITH_CHECKS, {"station": self._station}))

    def _may_have_checks(self, series: int) -> bool:
        return series in self._series_with_checks

    def _fetch(self, query: Query, series: int, start: int = EARLIEST, end: int = LATEST) -> list[Check]:
        details = self._column(query, series, start, end)
        unparsed = [detail for detail in details if detail not in self._parsed]
        parsed = dict(zip(unparsed, parse_checks(unparsed), strict=True))
        self._keep_parsed(parsed)
        return [parsed.get(detail) or self._parsed[detail] for detail in details]

    def _keep_parsed(self, checks_by_detail: Mapping[str, Check]) -> None:
        if len(self._parsed) + len(checks_by_detail) <= _MAX_PARSED_CHECKS:
            self._parsed.update(checks_by_detail)

    def _column(self, query: Query, series: int, start: int = EARLIEST, end: int = LATEST) -> Sequence[Any]:
        if not self._may_have_checks(series):
            return []
        return self._execute(query, series, start, end).scalars().all()

    def _execute(self, query: Query, series: int, start: int, end: int) -> Result[*tuple[Any, ...]]:
        """Run a query on the table of checks. All come through here, so that a subclass can read the past instead."""
        within = {"station": self._station, "series": series, "start": int(start), "end": int(end)}
        return self._connection.execute(query, within)
