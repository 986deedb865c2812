"""The append-only spool: where a reading becomes durable, within a second and whatever the database does."""

import asyncio
import logging
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from aqdaq.atomic_files import sync
from aqdaq.store.spool.format import FrameLayout, Note, frame_record, layout_record, note_record, read_batch
from aqdaq.timebase import LATEST

log = logging.getLogger(__name__)

#: Records are collected for this long and then synced together. With the write itself, that is within a second.
FLUSH_DELAY_S = 0.5
#: A file ends at this size, so that its transaction is a short one. Five minutes of 2,000 channels at 1 Hz fit.
FILE_BYTES = 8 << 20
#: A file grows by this much at once, because a sync that changes its size must write the inode and the journal too.
GROWTH_BYTES = 64 << 10
#: Layouts are written again at this size, and at each doubling, because a damaged one would cost all its frames.
LAYOUT_REPEAT_BYTES = 4 << 10
#: While the disk cannot be written, records wait in memory up to this size: two days of a usual station.
WAITING_BYTES = 32 << 20


def spool_files(folder: Path) -> list[Path]:
    """List the spool files in a folder, oldest first."""
    return sorted(folder.glob("[0-9]*.spool"))


def last_spooled_time(folder: Path) -> int:
    """Return the latest time of a reading in the newest spool file, since its last clock range. 0 if there is none."""
    files = spool_files(folder)
    if not files:
        return 0
    try:
        with files[-1].open("rb") as file:
            return max((int(readings["time"].max()) for readings in read_batch(file).readings.values()), default=0)
    except Exception:
        # The commit sets such a file aside and reports it. It must not keep the daemon from starting.
        return 0


@dataclass
class Unsealed:
    """What has been added to the spool since it was last sealed."""

    readings: int = 0
    #: The time of the oldest of those readings.
    oldest: int = LATEST
    notes: int = 0


@dataclass
class _Chunk:
    """Records that wait for the disk. `layouts` lets a new file start with what they refer to."""

    data: bytearray = field(default_factory=bytearray)
    layouts: dict[FrameLayout, int] = field(default_factory=dict)
    when_durable: list[Callable[[], None]] = field(default_factory=list)


class Spool:
    """Takes records on the event loop without waiting, and writes them in a thread of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        #: Why the last write failed, or None if it succeeded.
        self.failure: str | None = None
        #: Records refused because memory was full as well.
        self.dropped = 0
        self.unsealed = Unsealed()
        self._layout_numbers: dict[FrameLayout, int] = {}
        self._chunk = _Chunk()
        self._unwritten: deque[_Chunk] = deque()
        self._waiting_bytes = 0
        self._write_started_s: float | None = None
        self._has_work = asyncio.Event()
        self._flushing = asyncio.Lock()
        self._thread = ThreadPoolExecutor(1, "spool")
        self._file = _File(folder)

    def add_frame(self, layout: FrameLayout, time: int, values: Sequence[float], flags: int | Sequence[int]) -> bool:
        """Queue one reading of each of the layout's channels.

        Args:
            layout: The channels. Pass the same object each time: layouts are compared by identity.
            time: The time of the readings.
            values: One value for each channel, or NaN where there is none.
            flags: One word of flags for all channels, or one for each.

        Returns:
            False if the readings were dropped, because the disk cannot be written and the memory buffer is full.
        """
        number = self._layout_numbers.setdefault(layout, len(self._layout_numbers))
        self._chunk.layouts[layout] = number
        self.unsealed.readings += len(values)
        self.unsealed.oldest = min(self.unsealed.oldest, time)
        return self._add(frame_record(number, layout, time, values, flags))

    def add(self, note: Note) -> None:
        """Queue a check, a logbook event, an alarm or an invalid range."""
        self.unsealed.notes += 1
        self._add(note_record(note))

    def when_durable(self, callback: Callable[[], None]) -> None:
        """Call `callback` on the event loop once all that has been added so far is on the disk."""
        self._chunk.when_durable.append(callback)
        self._has_work.set()

    def _add(self, record: bytes) -> bool:
        if self._waiting_bytes > WAITING_BYTES:
            self.dropped += 1
            return False
        self._chunk.data += record
        self._waiting_bytes += len(record)
        self._has_work.set()
        return True

    @property
    def stalled_for_s(self) -> float:
        """The seconds for which the write in progress has been running, or 0 if there is none."""
        if self._write_started_s is None:
            return 0.0
        return asyncio.get_running_loop().time() - self._write_started_s

    async def run(self) -> None:
        """Flush shortly after each new record, until cancelled."""
        while True:
            await self._has_work.wait()
            await asyncio.sleep(FLUSH_DELAY_S)
            await self.flush()

    async def flush(self) -> bool:
        """Write and sync all queued records. Return False if that failed: they then stay queued."""
        # Shielded, because a thread cannot be cancelled: its write must be seen through and accounted for.
        return await asyncio.shield(self._flush())

    async def _flush(self) -> bool:
        loop = asyncio.get_running_loop()
        async with self._flushing:
            self._has_work.clear()
            self._queue_chunk()
            self._write_started_s = loop.time()
            try:
                await self._write_queued()
                if self.failure:
                    log.warning("the spool can be written again")
                self.failure = None
            except OSError as error:
                if self.failure is None:
                    log.error("the spool in %s cannot be written (%s): readings wait in memory", self.folder, error)
                self.failure = error.strerror or str(error)
                self._has_work.set()
            finally:
                self._write_started_s = None
            return self.failure is None

    def _queue_chunk(self) -> None:
        chunk = self._chunk
        self._chunk = _Chunk()
        if self._unwritten and len(self._unwritten[-1].data) < FILE_BYTES:
            # An earlier write failed. Joined into large chunks, the backlog later takes a few syncs and not thousands.
            self._unwritten[-1].data += chunk.data
            self._unwritten[-1].layouts |= chunk.layouts
            self._unwritten[-1].when_durable += chunk.when_durable
        else:
            self._unwritten.append(chunk)

    async def _write_queued(self) -> None:
        while self._unwritten:
            chunk = self._unwritten[0]
            if chunk.data:
                await asyncio.get_running_loop().run_in_executor(self._thread, self._file.append, chunk)
            self._unwritten.popleft()
            self._waiting_bytes -= len(chunk.data)
            for callback in chunk.when_durable:
                callback()

    async def seal(self) -> list[Path]:
        """Flush, and close the current file. Return all closed files, none of which is written to again."""
        self.unsealed = Unsealed()
        await self.flush()
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._file.seal)

    async def close(self) -> None:
        """Flush, close the current file and stop the spool's thread."""
        await self.seal()
        self._thread.shutdown()


class _File:
    """The file that is being appended to. Only the spool's thread touches it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._number = 0
        self._descriptor: int | None = None
        self._size = 0
        self._allocated = 0
        self._repeat_layouts_at = 0
        self._layouts: set[FrameLayout] = set()

    def append(self, chunk: _Chunk) -> None:
        """Write a chunk, after the layouts that the file still needs, and sync it."""
        descriptor = self._open() if self._descriptor is None else self._descriptor
        if self._size >= self._repeat_layouts_at:
            self._layouts.clear()
            self._repeat_layouts_at = 2 * self._size
        new = [layout_record(number, layout) for layout, number in chunk.layouts.items() if layout not in self._layouts]
        data = b"".join([*new, chunk.data])
        self._allocate(descriptor, self._size + len(data))
        try:
            written = 0
            while written < len(data):
                written += os.write(descriptor, data[written:])
            os.fdatasync(descriptor)
        except OSError:
            # After a failed write or sync nothing is known of the file's end, so the retry goes to a new one.
            self._close()
            raise
        self._layouts.update(chunk.layouts)
        self._size += len(data)
        if self._size >= FILE_BYTES:
            self._close()

    def seal(self) -> list[Path]:
        """Close the file, and list all spool files."""
        self._close()
        return spool_files(self._folder)

    def _allocate(self, descriptor: int, size: int) -> None:
        """Preallocate space, which reads as zeros and so holds no record. If that fails, the write may still fit."""
        if size > self._allocated:
            with suppress(OSError):
                os.posix_fallocate(descriptor, self._size, size - self._size + GROWTH_BYTES)
                self._allocated = size + GROWTH_BYTES

    def _open(self) -> int:
        self._folder.mkdir(parents=True, exist_ok=True)
        if not self._number:
            # Files that were set aside as damaged keep their numbers too.
            numbered = self._folder.glob("[0-9]" * 12 + ".*")
            self._number = max((int(path.name[:12]) for path in numbered), default=0)
        self._number += 1
        self._size = 0
        self._allocated = 0
        self._layouts = set()
        self._repeat_layouts_at = LAYOUT_REPEAT_BYTES
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        sync(self._folder)
        return self._descriptor

    @property
    def _path(self) -> Path:
        return self._folder / f"{self._number:012}.spool"

    def _close(self) -> None:
        if self._descriptor is not None:
            descriptor = self._descriptor
            self._descriptor = None
            with suppress(OSError):
                os.ftruncate(descriptor, self._size)
            os.close(descriptor)
            if not self._size:
                self._path.unlink(missing_ok=True)
