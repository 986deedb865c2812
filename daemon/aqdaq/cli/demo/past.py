"""A simulated past for a station, put through the real processing."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from aqdaq.config.station import Station
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING, Readings
from aqdaq.processing import rebuild
from aqdaq.processing.intake import take_in
from aqdaq.store.access import Store
from aqdaq.store.archive import Archive
from aqdaq.store.records import Check, Event
from aqdaq.store.spool_format import Batch
from aqdaq.timebase import DAY, HOUR, MINUTE, Month, ceil_to, floor_to
from aqdaq_simulators import Analyzer

CHECK_EVERY = 25 * HOUR
#: Each phase of a past check, and the minute at which it ends. Its last five minutes are a gas's window.
_PHASES = (("zero", Flag.ZERO, 10), ("span", Flag.SPAN, 20), ("sample", Flag.RECOVERY, 25))
_READINGS_A_MINUTE, _READINGS_A_WINDOW = 6, 30


@dataclass(frozen=True)
class Outage:
    instrument: str
    start: int
    end: int


def past_range(archive: Archive, now: int, months: int = 3) -> tuple[int, int]:
    """The epoch from which the analyzers drift, and the time from which the store has nothing."""
    offset = archive.utc_offset
    extents = {name: extent for name in archive.names() if (extent := archive.extent(name))}
    if not extents:
        start = Month.of(now, offset).plus(-months).start(offset)
        return start, start
    last = max(end for _, end in extents.values())
    newest = archive.readings(list(extents), last - 2 * HOUR, last).values()
    stored_until = max((int(each["time"][-1] + each["interval"][-1]) for each in newest if len(each)), default=last)
    return min(extents.values())[0], ceil_to(stored_until, MINUTE)


def fill_past(
    store: Store,
    station: Station,
    analyzers: Mapping[str, Analyzer],
    start: int,
    now: int,
    outage: Outage | None = None,
) -> None:
    """Minutes and checks of every instrument from `start` until `now`. Gases must be in the simulators' own units."""
    times = np.arange(start, floor_to(now, MINUTE), MINUTE)
    if not len(times):
        return
    batch = Batch()
    readings: dict[str, Readings] = {}
    for place, name in enumerate(station.instruments):
        awake = times[(times < outage.start) | (times >= outage.end)] if outage and outage.instrument == name else times
        # Each at its own hour, and at times that do not depend on when the demo was started.
        into_check = (awake - 7 * place * HOUR - 50 * MINUTE) % CHECK_EVERY // MINUTE
        readings |= _readings(station, name, analyzers[name], awake, into_check)
        batch.checks += _checks(station, name, analyzers[name], awake[into_check == _PHASES[1][2]])
    if outage and start <= outage.start and outage.end <= now:
        batch.events += [
            Event(outage.start, "instrument", outage.instrument, "offline: no answer"),
            Event(outage.end, "instrument", outage.instrument, "online"),
        ]
    with store.transaction(now, "a simulated past") as tx:
        take_in(tx, batch)
        for first in range(start, now, 32 * DAY):
            part = {
                name: each[slice(*np.searchsorted(each["time"], [first, first + 32 * DAY]))]
                for name, each in readings.items()
            }
            tx.add_readings(part, packed=True)
            rebuild.after_readings(tx, {name: (first, min(first + 32 * DAY, now)) for name in part})


def _readings(
    station: Station, instrument: str, analyzer: Analyzer, times: NDArray[np.int64], into_check: NDArray[np.int64]
) -> dict[str, Readings]:
    middles = times + MINUTE // 2
    values, flags = analyzer.history(middles, mean_of=_READINGS_A_MINUTE), np.zeros(len(times), np.int64)
    for level, flag, ends in reversed(_PHASES):
        during = into_check < ends
        flags[during] = flag
        for gas, responses in analyzer.history(middles[during], level, _READINGS_A_MINUTE).items():
            values[gas][during] = responses
    found = {}
    for channel, gas in station.channels_of(instrument).items():
        found[channel] = readings = np.empty(len(times), READING)
        readings["time"], readings["flags"], readings["interval"] = times, flags, MINUTE
        readings["value"] = np.round(values[gas], 4)
    return found


def _checks(station: Station, instrument: str, analyzer: Analyzer, times: NDArray[np.int64]) -> Iterator[Check]:
    zeros, spans = (analyzer.history(times, level, _READINGS_A_WINDOW) for level in ("zero", "span"))
    for channel, gas in station.channels_of(instrument).items():
        settings = station.settings[channel]
        if settings.span:
            gases, tolerance = (settings.zero.gas(), settings.span.gas()), settings.tolerance_at(settings.span.value)
            for time, zero, span in zip(times.tolist(), zeros[gas].tolist(), spans[gas].tolist(), strict=True):
                started = time - _PHASES[1][2] * MINUTE
                yield Check(time, channel, zero, span, *gases, tolerance, "schedule", instrument, started=started)
