"""Searching a station's logbook."""

from dataclasses import dataclass

from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import DAEMON, Event

MAX_SEARCH_LENGTH = 200
#: The authors of entries that no person made: the daemon, its schedule, an analyzer's timer and the hub.
AUTOMATIC_AUTHORS = frozenset([DAEMON, "schedule", "own timer", "hub"])


@dataclass(frozen=True)
class LogbookSearch:
    """What an entry must match. With its defaults, every entry does."""

    #: Each of these must be in the entry's subject, text, kind or author, in any case.
    words: str = ""
    kind: str | None = None
    #: The instrument, channel or cylinder that it is about.
    subject: str | None = None
    #: Whether to leave out what no person did.
    by_people: bool = False

    def matches(self, event: Event) -> bool:
        """Tell whether this search finds an entry."""
        if self.kind and event.kind != self.kind:
            return False
        if self.subject and event.subject != self.subject:
            return False
        if self.by_people and event.who in AUTOMATIC_AUTHORS:
            return False
        # Not left to SQL, because SQLite ignores the case of ASCII letters alone.
        entry = f"{event.subject} {event.text} {event.kind} {event.who}".casefold()
        return all(word in entry for word in self.words.casefold().split())


def search_logbook(reader: StationReader, search: LogbookSearch, start: int, end: int, limit: int) -> list[Event]:
    """Return the newest `limit` entries of `[start, end)` that match, newest first. Times are in milliseconds."""
    newest = list(reader.events(start, end, limit=limit, newest_first=True))
    if len(newest) < limit or all(map(search.matches, newest)):
        return list(filter(search.matches, newest))
    return list(filter(search.matches, reader.events(start, end, newest_first=True)))[:limit]
