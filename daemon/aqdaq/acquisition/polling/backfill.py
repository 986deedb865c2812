"""Filling a gap in the readings from the analyzer's own log.

Gaps are kept in memory alone. So a backfill that a restart interrupts is not taken up again.
"""

import asyncio
import logging
from functools import partial

from aqdaq.acquisition.polling.instrument import LiveInstrument, status_flags
from aqdaq.acquisition.polling.recorder import Recorder
from aqdaq.errors import AqdaqError
from aqdaq.flags import Flag
from aqdaq.processing.writing.writer import Writer
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND, floor_to, format_to_second
from aqdaq_drivers.base import DriverError, Log

#: A shorter gap holds no whole record, and of a longer one only the end is filled.
MIN_GAP_MS = 2 * MINUTE
MAX_GAP_MS = 31 * DAY
TRIES = 3
RETRY_PAUSE_S = 30


async def backfill(instrument: LiveInstrument, writer: Writer) -> None:
    """Fill the instrument's gaps, oldest first. The database says where a gap from before this daemon's start began."""
    while instrument.gaps:
        gap = instrument.gaps[0]
        if gap.last_reply is None:
            start = await _stored_until(instrument, writer, gap.end)
        else:
            start = gap.last_reply + instrument.config.poll
        if start is not None and gap.end - start >= MIN_GAP_MS and not instrument.context.clock.is_wrong:
            await _fill(instrument, max(start, gap.end - MAX_GAP_MS), gap.end)
        instrument.gaps.popleft()


async def _stored_until(instrument: LiveInstrument, writer: Writer, before: int) -> int | None:
    while True:
        try:
            await writer.commit()
            channels = list(instrument.station.channels_of(instrument.name))
            return await writer.read(partial(_end_of_readings, channels, before))
        except AqdaqError:
            await asyncio.sleep(RETRY_PAUSE_S)


def _end_of_readings(channels: list[str], before: int, reader: StationReader) -> int | None:
    """Return where the last reading before a time ends. None if there is none: the time before the first is no gap."""
    this_hour = floor_to(before, HOUR, reader.utc_offset)
    hours_to_search = [this_hour]
    extents = [reader.extent(name, end=this_hour) for name in channels]
    if stored_ends := [extent[1] for extent in extents if extent]:
        hours_to_search.append(max(stored_ends) - HOUR)
    for hour in hours_to_search:
        by_channel = reader.readings(channels, hour - HOUR, min(hour + HOUR, before))
        last_readings = [readings[-1] for readings in by_channel.values() if len(readings)]
        if last_readings:
            return max(int(reading["time"] + reading["interval"]) for reading in last_readings)
    return None


async def _fill(instrument: LiveInstrument, start: int, end: int) -> None:
    context = instrument.context
    utc_offset = instrument.station.utc_offset
    period = " to ".join(format_to_second(time, utc_offset) for time in (start, end))
    try:
        log = await _read_log(instrument, start, end)
    except DriverError as error:
        text = f"its log of {period} cannot be read: {error}"
        context.logbook.change("backfill", instrument.name, text, level=logging.WARNING)
        return
    count = _spool_log(instrument, log, start, end)
    # The driver reads the analyzer's clock as UTC, and it is usually set to station time.
    ahead_s = (log.clock_error - utc_offset) / SECOND
    text = f"{count} records of {period} read from its log; its clock is {ahead_s:+.0f} s from station time"
    context.logbook.change("backfill", instrument.name, text)


def _spool_log(instrument: LiveInstrument, log: Log, start: int, end: int) -> int:
    """Spool the logged means that lie wholly in `[start, end)`, so that none overlaps a live reading. Count them."""
    if log.interval > HOUR:
        return 0
    context = instrument.context
    station = instrument.station
    channels = station.channels_of(instrument.name)
    recorder = Recorder(channels, station.settings, log.interval, context.spool, context.logbook, lambda frame: None)
    count = 0
    for sample in log.samples:
        if sample.time is not None and start <= sample.time <= end - log.interval:
            mode_flags = context.mode_log.during(instrument.name, sample.time, sample.time + log.interval)
            flags = int(Flag.BACKFILL) | mode_flags | status_flags(sample)
            if recorder.record(sample.values, sample.time, flags, sample.spared):
                count += 1
    return count


async def _read_log(instrument: LiveInstrument, start: int, end: int) -> Log:
    read = partial(instrument.driver.read_log, instrument.channels.names, start, end, instrument.context.clock.now)
    for _ in range(TRIES - 1):
        try:
            return await read()
        except DriverError:
            await asyncio.sleep(RETRY_PAUSE_S)
    return await read()
