"""What every change that a person makes to stored data has in common."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.formatting import joined, month_name
from aqdaq.metrology.arrays import unique
from aqdaq.processing.query import elapsed_end
from aqdaq.store.db.accounts import Role
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.open import Store
from aqdaq.timebase import EARLIEST, HOUR, LATEST, format_time

#: In characters.
MAX_REASON = 2000


def check_length(text: str, refusal: str) -> str:
    """Return a person's text without the white space around it.

    Raises:
        InputError: It is empty, or longer than `MAX_REASON`. The message is `refusal`.
    """
    stripped = text.strip()
    if not 0 < len(stripped) <= MAX_REASON:
        raise InputError(refusal)
    return stripped


def check_reason(reason: str) -> str:
    """Apply `check_length` to the reason for a change."""
    return check_length(reason, f"the reason must have 1 to {MAX_REASON} characters. Say why, for whoever audits this.")


Reason = Annotated[str, AfterValidator(check_reason)]
Time = Annotated[int, Field(ge=EARLIEST, le=LATEST)]


@dataclass(frozen=True)
class MeanChange:
    """A channel's monthly mean, and its number of valid hours, before and after an edit.

    `n_max` is the number of the month's hours that have ended.
    """

    channel: str
    month: str
    unit: str
    mean_before: float | None
    mean_after: float | None
    n_before: int
    n_after: int
    n_max: int


@dataclass(frozen=True)
class Outcome:
    """What an edit did. `hours` gives, for each channel, the `count` that changed and their `start` and `end`."""

    revision: int
    hours: dict[str, dict[str, Any]]
    notes: list[str] = field(default_factory=list)
    detail: dict[str, Any] = field(default_factory=dict)
    #: The months whose mean or count of valid hours changed.
    months: list[MeanChange] = field(default_factory=list)


class Edit(BaseModel):
    """A change as plain data, so that it can be applied here or sent to the daemon. Times are milliseconds."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @property
    @abstractmethod
    def why(self) -> str:
        """Describe the change and its reason, for the list of revisions."""

    @property
    def required_role(self) -> Role:
        """The lowest role whose accounts may make this change."""
        return "operator"

    @abstractmethod
    def apply(self, tx: Transaction, station: Station) -> Outcome:
        """Make the change in `tx`, and rebuild the minutes and hours that it affects.

        Raises:
            InputError: The change cannot be made. The caller rolls the transaction back.
        """


def apply_edit(edit: Edit, store: Store, station: Station, now: int, who: str, *, keep: bool = True) -> Outcome:
    """Apply an edit in one transaction, and return what it did.

    Args:
        edit: The change.
        store: The database, open for writing.
        station: The station file.
        now: The time of the change, in milliseconds since 1970.
        who: Its author, for the list of revisions.
        keep: False makes it a dry run, which is rolled back.
    """
    with store.transaction(now, edit.why, who, keep=keep) as tx:
        tx.track_means()
        return edit.apply(tx, station)


def outcome(tx: Transaction, *notes: str, **detail: Any) -> Outcome:
    """Make the outcome of an edit from the hours that its transaction has changed, with these notes and details."""
    hours = {}
    for channel in tx.series:
        if channel in tx.changed_hours:
            starts = unique(np.concatenate(tx.changed_hours[channel]))
            start = format_time(int(starts[0]), tx.utc_offset)
            end = format_time(int(starts[-1]) + HOUR, tx.utc_offset)
            hours[channel] = {"count": len(starts), "start": start, "end": end}
    return Outcome(tx.revision, hours, [*notes, *_held_back(tx)], detail, _mean_changes(tx))


def _held_back(tx: Transaction) -> list[str]:
    notes = []
    for month in sorted({month for month, _ in tx.held_back}):
        channels = [name for name in tx.series if (month, name) in tx.held_back]
        notes.append(
            f"{month_name(month)} of {joined(channels)} is locked by a sign-off, and stays as it is. This change is"
            f" kept, and applies there once the month is reopened: see `aqdaq review --month {month}`."
        )
    return notes


def _mean_changes(tx: Transaction) -> list[MeanChange]:
    means_before = tx.means_before or {}
    changes = []
    for channel, series in tx.series.items():
        for month, (n_before, mean_before) in sorted(means_before.get(channel, {}).items()):
            n_after, mean_after = tx.count_and_mean(channel, month)
            if (n_before, mean_before) != (n_after, mean_after):
                start = month.start(tx.utc_offset)
                end = elapsed_end(tx, channel, start, month.end(tx.utc_offset), tx.now)
                changes.append(
                    MeanChange(
                        channel=channel,
                        month=str(month),
                        unit=series.unit,
                        mean_before=mean_before,
                        mean_after=mean_after,
                        n_before=n_before,
                        n_after=n_after,
                        n_max=(end - start) // HOUR,
                    )
                )
    return changes


def backwards_range(start: int, end: int, offset: int) -> InputError:
    """Make the error for a range that holds no time."""
    return InputError(
        f"the range ends before it starts, or is empty: its end ({format_time(end, offset)}) must be later than its"
        f" start ({format_time(start, offset)})."
    )


def describe_range(start: int, end: int, offset: int) -> str:
    """Describe `[start, end)` in station time: "from A to B", "from the beginning to B" or "from A on"."""
    since = "the beginning" if start <= EARLIEST else format_time(start, offset)
    if end >= LATEST:
        return f"from {since} on"
    return f"from {since} to {format_time(end, offset)}"
