"""A station's logbook, a page at a time."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Query

from aqdaq.store.db.logbook_search import MAX_SEARCH_LENGTH, LogbookSearch, search_logbook
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Event
from aqdaq.timebase import format_time
from aqdaq.web.common.pagination import Page, Paging


@dataclass(frozen=True)
class LogEntry:
    """An entry in the logbook."""

    time: str
    kind: str
    subject: str
    text: str
    who: str


async def _search(
    q: Annotated[str, Query(max_length=MAX_SEARCH_LENGTH, description="Words that must all be in an entry.")] = "",
    kind: Annotated[str | None, Query(max_length=MAX_SEARCH_LENGTH)] = None,
    subject: Annotated[str | None, Query(max_length=MAX_SEARCH_LENGTH)] = None,
    people: Annotated[bool, Query(description="Only what people did.")] = False,
) -> LogbookSearch:
    return LogbookSearch(q, kind, subject, people)


SearchDep = Annotated[LogbookSearch, Depends(_search)]


def log_entries(
    reader: StationReader, search: LogbookSearch, period: tuple[int, int], paging: Paging
) -> Page[LogEntry]:
    """List the entries of a period `[start, end)` that match a search, newest first."""

    def describe(event: Event) -> LogEntry:
        return LogEntry(format_time(event.time, reader.utc_offset), event.kind, event.subject, event.text, event.who)

    start, end = period
    events = search_logbook(reader, search, start, paging.end(end), paging.rows_needed)
    return paging.newest_first(events, lambda event: event.time, describe)
