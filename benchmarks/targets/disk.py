"""50 channels at 1 Hz: bytes kept for a sample, and bytes written in a day.

The daemon's own spool and writer run on a clock that steps a second after each sync.
"""

import asyncio
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from aqdaq.clock import Clock
from aqdaq.config.station import Station
from aqdaq.processing.writing.writer import Writer
from aqdaq.store.locks import prepare_state_dir
from aqdaq.store.spool.format import FrameLayout
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import DAY, HOUR, SECOND
from targets.history import END, store_history
from targets.measuring import Options, Result, proc_number, require
from targets.polled import stored_samples, write_station
from targets.responder import CHANNELS, values_at

INSTRUMENTS = 5
START = END + 2 * DAY


class _Written(NamedTuple):
    """Bytes that this process wrote, and that the device took. The latter is 0 where the kernel does not say."""

    process_bytes: int
    device_bytes: int


class _SteppedClock(Clock):
    time = START

    def now(self) -> int:
        return self.time


async def _log(station: Station, hours: int) -> _Written:
    """Log so many hours, and return what was written, the last packing included."""
    clock = _SteppedClock()
    spool = Spool(station.state.spool)
    state_file = StateFile(station.state.state_file)
    writer = Writer(station, clock.now, spool, Logbook(spool, clock))
    layouts = [
        FrameLayout(tuple(station.channels_of(name)), ("ppb",) * CHANNELS, SECOND) for name in station.instruments
    ]
    await writer.commit()
    before = _written(station.folder)
    while clock.time < START + hours * HOUR:
        for layout in layouts:
            spool.add_frame(layout, clock.time, values_at(clock.time // SECOND), 0)
        await spool.flush()
        clock.time += SECOND
        if clock.time % station.file.storage.commit_every == 0:
            state_file.put("clock", "latest", clock.time)
            state_file.save()
            await writer.commit_on_schedule()
        if clock.time % HOUR == 0:
            await writer.compact()
    clock.time += DAY
    await writer.compact()
    await spool.close()
    await writer.close()
    after = _written(station.folder)
    return _Written(after.process_bytes - before.process_bytes, after.device_bytes - before.device_bytes)


def _written(folder: Path) -> _Written:
    os.sync()
    device = folder.stat().st_dev
    sectors = 0
    with suppress(FileNotFoundError):
        sectors = int(Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()[6])
    return _Written(proc_number("self/io", "write_bytes"), sectors * 512)


def _drop_from_page_cache(path: Path) -> None:
    """Drop a file from the page cache.

    A file that was just written is cached in large pieces, and a write to one would be counted as all of it.
    """
    with path.open("rb") as file:
        os.fsync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _raw_bytes(station: Station) -> int:
    """Return the size of the pages that hold raw readings, with their index and their slack."""
    with closing(sqlite3.connect(station.database())) as database:
        trees = "SELECT name FROM sqlite_schema WHERE tbl_name IN ('block', 'reading')"
        return database.execute(f"SELECT sum(pgsize) FROM dbstat WHERE name IN ({trees})").fetchone()[0]


def measure(options: Options) -> Iterator[Result]:
    """Measure the disk's use with the default settings."""
    folder = options.folder
    hours = options.hours
    # With a past, each channel's newest blocks, minutes and hours lie on pages of their own, as in service.
    names = [f"i{number}_{n}" for number in range(INSTRUMENTS) for n in range(CHANNELS)]
    store_history(folder, names, 250, HOUR)
    station = write_station(folder, range(5020, 5020 + INSTRUMENTS), "1s")
    prepare_state_dir(station)
    empty_bytes = _raw_bytes(station)
    _drop_from_page_cache(station.database())
    written = asyncio.run(_log(station, hours))
    samples = stored_samples(station, START // SECOND, (START + hours * HOUR) // SECOND)
    require(samples == len(station.channels) * hours * 3600, "samples were lost")
    require(written.process_bytes, f"{folder} is on no disk. Give another --folder.")

    sample_bytes = (_raw_bytes(station) - empty_bytes) / samples
    yield Result("A float32 sample once packed", f"{sample_bytes:.2f} bytes", "", "6 bytes", sample_bytes <= 6)

    days = hours / 24
    daily_gb = written.process_bytes / 1e9 / days
    ours = f"{daily_gb:.2f} GB"
    if written.device_bytes:
        ours += f"; {written.device_bytes / 1e9 / days:.2f} GB with the file system's own writes"
    yield Result("Written a day", ours, "", "0.5 GB", daily_gb <= 0.5)
