"""Which analyzers measured a channel during a period, as far as that is on record."""

from dataclasses import dataclass

from aqdaq.processing.equipment.analyzers import analyzers_during
from aqdaq.processing.site import site_description
from aqdaq.store.db.reader import StationReader


@dataclass(frozen=True)
class AnalyzerInPlace:
    """An analyzer, and the part `[start, end)` of the period in which it was in place."""

    instrument: str
    model: str | None
    #: These two are None if nobody has recorded which unit it was.
    serial: str | None
    installed: int | None
    start: int
    end: int


def analyzers_in_place(reader: StationReader, channel: str, start: int, end: int) -> list[AnalyzerInPlace]:
    """List the analyzers of a channel during `[start, end)`, in time order.

    Before the first recorded installation, only the station file's instrument and model are known. A channel that is
    filled by import has no analyzer.
    """
    in_place = [
        AnalyzerInPlace(
            instrument=installation.instrument,
            model=installation.model,
            serial=installation.serial,
            installed=installation.start,
            start=max(start, installation.start),
            end=min(end, installation.end),
        )
        for installation in analyzers_during(reader, channel, start, end)
    ]
    unrecorded_until = in_place[0].start if in_place else end
    if start < unrecorded_until:
        instrument = _instrument(reader, channel, unrecorded_until - 1)
        if instrument:
            model = site_description(reader, unrecorded_until - 1).models.get(instrument)
            in_place.insert(0, AnalyzerInPlace(instrument, model, None, None, start, unrecorded_until))
    return in_place


def _instrument(reader: StationReader, channel: str, time: int) -> str | None:
    settings = reader.settings(channel, time)
    if settings.derive:
        settings = reader.settings(settings.derive.nox, time)
    return settings.instrument
