"""Which analyzer was in place, and when."""

from dataclasses import dataclass

from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import AnalyzerInstalled
from aqdaq.store.station_records import Record
from aqdaq.timebase import EARLIEST, LATEST


@dataclass(frozen=True)
class Installation:
    """One unit's time `[start, end)` as an instrument, in milliseconds since 1970. `end` is `LATEST` until a swap."""

    instrument: str
    serial: str
    model: str | None
    channels: tuple[str, ...]
    start: int
    end: int
    who: str
    reason: str
    revision: int


def installations(reader: StationReader, instrument: str | None = None) -> list[Installation]:
    """List the installations of all instruments, or of one, in time order."""
    records = sorted(reader.records(AnalyzerInstalled), key=lambda record: record.time)
    found = []
    for index, record in enumerate(records):
        successors = (later.time for later in records[index + 1 :] if _is_same_place(record, later))
        installation = Installation(
            instrument=record.subject,
            serial=record.body.serial,
            model=record.body.model,
            channels=record.body.channels,
            start=record.time,
            end=next(successors, LATEST),
            who=record.who,
            reason=record.reason,
            revision=record.revision,
        )
        found.append(installation)
    return [installation for installation in found if instrument in (None, installation.instrument)]


def _is_same_place(one: Record[AnalyzerInstalled], other: Record[AnalyzerInstalled]) -> bool:
    """An instrument that the station file has renamed is known by its channels."""
    return one.subject == other.subject or bool(set(one.body.channels) & set(other.body.channels))


def analyzers_during(
    reader: StationReader, channel: str, start: int = EARLIEST, end: int = LATEST
) -> list[Installation]:
    """List the analyzers that measured a channel at some time in `[start, end)`, in time order.

    A derived NO2 has the analyzers of its NOx.
    """
    found = []
    for installation in installations(reader):
        if installation.start < end and installation.end > start:
            last_time = min(end, installation.end) - 1
            if _measures(reader, installation, channel, last_time):
                found.append(installation)
    return found


def analyzer_at(reader: StationReader, channel: str, time: int) -> Installation | None:
    """Return the analyzer that measured a channel at a time, or None if no record says."""
    found = analyzers_during(reader, channel, time, time + 1)
    return found[-1] if found else None


def _measures(reader: StationReader, installation: Installation, channel: str, time: int) -> bool:
    """The settings say which instrument measured a channel, unless it is imported or release 0.1.0 stored them."""
    settings = reader.settings(channel, time)
    if settings.derive:
        return _measures(reader, installation, settings.derive.nox, time)
    return channel in installation.channels or settings.instrument == installation.instrument
