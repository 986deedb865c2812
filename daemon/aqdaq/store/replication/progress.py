"""What a hub stores about each station's replication. It is stored as JSON, so the field names must stay."""

from typing import NamedTuple

from pydantic import BaseModel

from aqdaq.store.replication.messages import Cursor
from aqdaq.timebase import DAY, HOUR

#: A second station is taken to be gone after this long, which is more than the longest period of an uplink.
DUPLICATE_QUIET_MS = DAY + HOUR


class Loss(BaseModel):
    """What the hub knows of the history that a station has lost."""

    #: When the loss was last noticed.
    noticed: int
    #: The end of the hub's hours at that time.
    data_until: int
    #: The last revision that both sides shared, as the station numbers them.
    shared: int
    #: The last revision that the hub had received, as the station numbers them.
    reached: int
    #: What the hub adds to the station's revision numbers from now on.
    shift: int
    #: The ranges `(after, through]` of lost revisions, as the hub numbers them.
    revisions: list[tuple[int, int]]

    def includes(self, hub_revision: int) -> bool:
        """Tell whether a revision, as the hub numbers them, is one of those that the station has lost."""
        return any(after < hub_revision <= through for after, through in self.revisions)

    def hub_revision(self, station_revision: int) -> int:
        """Return the hub's number for a revision that the station still has, from before or after any loss."""
        shift = 0
        for after, through in self.revisions:
            if station_revision + shift > after:
                shift = through
        return station_revision + shift


class Checkpoint(NamedTuple):
    """The end of a finished sync run. `mark` is the random id that the station gave it."""

    run: int
    mark: str
    station_revision: int
    hub_revision: int


class Duplicate(BaseModel):
    """When the hub first and last refused a second station with this one's id and token."""

    since: int
    last_refused: int

    def is_active(self, now: int) -> bool:
        """Tell whether the second station may still be running."""
        return now - self.last_refused < DUPLICATE_QUIET_MS


class Progress(BaseModel):
    """How far a station's replication has come."""

    cursor: Cursor | None = None
    #: The number of finished sync runs.
    passes: int = 0
    #: The checkpoint history, oldest first. It is thinned out with age.
    trail: list[Checkpoint] = []
    loss: Loss | None = None
    #: The running month, once it has been marked as changed in the table `month`.
    month: str | None = None
    duplicate: Duplicate | None = None
    #: Until when the next station that diverges is accepted, because staff have said that it replaces the present one.
    replaceable_until: int = 0
    #: The checkpoint of the copy that the station last fetched, and whether the hub has had no changes since.
    served: Checkpoint | None = None
    is_served_unchanged: bool = False

    def checkpoints(self) -> list[Checkpoint]:
        """List the checkpoints that the station's database may have, oldest first."""
        return [*self.trail, self.served] if self.served else self.trail
