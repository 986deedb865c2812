"""The daemon's way to say what happened: one line in its log, and one in the station's logbook."""

import logging
import secrets

from aqdaq.clock import Clock
from aqdaq.store.clock_ranges import ClockRange
from aqdaq.store.records import DAEMON, Event
from aqdaq.store.spool.writer import Spool
from aqdaq.timebase import HOUR

log = logging.getLogger("aqdaq")

MAX_TEXT_LENGTH = 2500
#: A state that flaps gets this many lines an hour.
MAX_CHANGES_PER_HOUR = 12


class Logbook:
    """Writes events to the log at once, and to the database through the spool."""

    def __init__(self, spool: Spool, clock: Clock) -> None:
        self._spool = spool
        self._clock = clock
        self._count = 0
        self._hour = 0
        self._changes: dict[tuple[str, str], int] = {}

    def write(self, kind: str, subject: str, text: str, who: str = DAEMON, *, level: int = logging.INFO) -> None:
        """Record an event.

        Args:
            kind: The kind of event, by which the logbook can be filtered.
            subject: What it is about, such as an instrument or a channel.
            text: What happened. It is cut to `MAX_TEXT_LENGTH` characters.
            who: The person who did it, or `DAEMON`.
            level: The level of the line in the log.
        """
        text = text[:MAX_TEXT_LENGTH]
        author = "" if who == DAEMON else f" ({who})"
        log.log(level, "%s: %s%s", subject, text, author)
        # Entries of one millisecond are listed by their ids, so each id starts with a count.
        self._count += 1
        event_id = f"{self._count % 16**6:06x}{secrets.token_hex(5)}"
        self._spool.add(Event(self._clock.now(), kind, subject, text, who, event_id))

    def add_clock_range(self, clock_range: ClockRange) -> None:
        """Record what was found about the clock. It applies to all that has been spooled or stored so far."""
        log.warning("clock: a range is recorded as %s: %s", clock_range.verdict, clock_range.reason)
        self._spool.add(clock_range)

    def change(self, kind: str, subject: str, text: str, *, level: int = logging.INFO) -> None:
        """Record a change of a state that may flap. Each kind and subject gets a limited number of lines an hour."""
        hour = self._clock.now() // HOUR
        if hour != self._hour:
            self._hour = hour
            self._changes = {}
        count = self._changes.get((kind, subject), 0) + 1
        self._changes[kind, subject] = count
        if count > MAX_CHANGES_PER_HOUR:
            return
        if count == MAX_CHANGES_PER_HOUR:
            text += " (it keeps changing: no more lines on this until the next hour)"
        self.write(kind, subject, text, level=level)
