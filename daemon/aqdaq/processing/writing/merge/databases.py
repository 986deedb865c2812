"""The two databases of a merge, and how a revision is added to the restored one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from sqlalchemy import Connection

from aqdaq.config.station import Station
from aqdaq.store.changes import Change
from aqdaq.store.db.change_queries import events_of
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import DAEMON


@dataclass
class Kept:
    """How much of the replaced database was added."""

    readings: int = 0
    #: People's changes: marks, amended checks, imports, withdrawals, records, notes, undos and sign-offs.
    edits: int = 0
    #: A sentence on each change that could not be kept.
    notes: list[str] = field(default_factory=list)


@dataclass
class Databases:
    """The `newer` data, and a write transaction on the same station's restored rows. `why` names the restore."""

    newer: StationReader
    connection: Connection
    station: Station
    now: int
    why: str
    kept: Kept = field(default_factory=Kept)

    def restored(self) -> StationReader:
        """Read the restored data, with all that has been added so far."""
        return StationReader(self.connection, self.station.id)

    @contextmanager
    def revision(self, who: str = DAEMON) -> Iterator[Transaction]:
        """Add a revision in the name of the restore."""
        tx = Transaction(self.connection, self.station.id, self.now, who, self.why)
        yield tx
        tx.finish()

    @contextmanager
    def revision_as(self, change: Change) -> Iterator[Transaction]:
        """Add a revision with the author, time, reason and logbook lines of a newer change.

        By those a hub and the next restore know it again, and it can still be undone.
        """
        tx = Transaction(self.connection, self.station.id, self.now, change.who, change.why)
        tx.entered = change.time
        if events := events_of(self.newer, change.revisions):
            tx.add_events(events)
        yield tx
        tx.finish()
