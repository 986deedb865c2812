"""What the edits of cylinders and of analyzers share: their ids, their times, and the instrument that they name."""

from abc import abstractmethod
from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from aqdaq.config.station import Station
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.processing.edits.adjustments import analyzer_channels, require_not_in_future
from aqdaq.processing.edits.base import Edit, Reason
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.station_records import RecordBody

#: In characters, as for the `id` of a station file's `span`.
MAX_IDENTIFIER = 200


def check_identifier(text: str) -> str:
    stripped = text.strip()
    if not 0 < len(stripped) <= MAX_IDENTIFIER or not stripped.isprintable():
        raise InputError(f"must have 1 to {MAX_IDENTIFIER} printable characters, on one line. Copy it from the label.")
    return stripped


#: A cylinder's id or an analyzer's serial number.
Identifier = Annotated[str, AfterValidator(check_identifier)]


class EquipmentEdit(Edit):
    """An edit that stores equipment records. A routine record explains itself, so its reason may be left out."""

    reason: Reason | None = None

    @property
    @abstractmethod
    def action(self) -> str:
        """Say what it records, as in "cylinder B connected"."""

    @property
    def why(self) -> str:
        return f"{self.action}: {self.reason}" if self.reason else self.action

    def add_record(self, tx: Transaction, body: RecordBody, subject: str, time: int) -> None:
        """Store a record with this edit's reason."""
        tx.add_record(body, subject=subject, time=time, reason=self.reason or "")

    def log(self, tx: Transaction, kind: str, subject: str, text: str) -> None:
        """Add sentences to the logbook, followed by this edit's reason."""
        tx.log(kind, subject, f"{text} Reason: {self.reason}" if self.reason else text)


class Place(NamedTuple):
    """An instrument, and the channels that it measures."""

    name: str
    channels: list[str]


def find_place(tx: Transaction, station: Station, name: str, time: int) -> Place:
    """Find an instrument by its name or by one of its channels. A channel that is imported stands for its analyzer.

    Raises:
        InputError: There is no such instrument or channel, or the instrument has no channels.
    """
    if name in station.instruments:
        if not station.channels_of(name):
            raise InputError(f"{name} measures no channel, so it has no analyzer or span gas. Name the analyzer.")
        return Place(name, list(station.channels_of(name)))
    if name not in station.channels:
        imported = [channel for channel, table in station.channels.items() if not (table.instrument or table.derive)]
        raise UnknownNameError("instrument", name, [*station.instruments, *imported])
    channels = analyzer_channels(tx, station, name, time)
    instruments = [station.channels[channel].instrument for channel in channels if channel in station.channels]
    return Place(next(filter(None, instruments), name), channels)


def time_of_record(tx: Transaction, time: int | None, event: str) -> int:
    """Return the time from which a record applies, which is now unless given. `event` is as in "the swap".

    Raises:
        InputError: It lies in the future.
    """
    if time is None:
        return tx.now
    require_not_in_future(tx, time, event)
    return time
