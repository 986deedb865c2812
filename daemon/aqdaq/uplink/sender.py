"""The station's upload job. Every few minutes it sends the status, and then all the data that the hub lacks.

A *sync run* sends what was written between two revisions, in as many batches as it takes. The hub stores its cursor
in the same transaction as the rows, so nothing here needs to outlive the process. Once the hub is up to
date, the job fetches the requests that wait there.
"""

import asyncio
import logging
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any

from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.processing.writing.writer import Writer
from aqdaq.store.db.checkpoints import has_checkpoint
from aqdaq.store.db.reader import StationReader
from aqdaq.store.replication.messages import Cursor, Divergence
from aqdaq.store.replication.outgoing import (
    AlreadySent,
    OutgoingBatch,
    read_outgoing_batch,
    start_sync_run,
)
from aqdaq.store.spool.logbook import Logbook
from aqdaq.timebase import HOUR, SECOND
from aqdaq.uplink.http_client import HubBusyError, HubClient, SendLessError
from aqdaq.uplink.protocol import HubReply, pack
from aqdaq.uplink.requests.runner import RequestRunner
from aqdaq.uplink.status import running_status, stored_status

#: The bytes of JSON in a batch. The budget grows while batches take under `QUICK_BATCH_S`, and shrinks when one fails.
FIRST_BATCH_BYTES = 100_000
MIN_BATCH_BYTES = 8_000
#: The daemon keeps about twenty times this as memory.
MAX_BATCH_BYTES = 150_000
QUICK_BATCH_S = 15
#: An upload stops after this long, and the next one continues from there.
MAX_UPLOAD_S = 1800
#: The minutes of this many of the newest hours are kept, so that they are not sent again with each correction.
MAX_ALREADY_SENT_HOURS = 400
_MAX_RESYNCS = 5


class _StepOutcome(Enum):
    #: The hub has everything.
    UP_TO_DATE = auto()
    #: The hub stored the batch, and more is due.
    MORE_TO_SEND = auto()
    #: The hub's cursor was unknown, or not the expected one. The next step starts from what the hub says.
    RESYNC = auto()


class Sender:
    """Uploads one station's data to its hub."""

    def __init__(
        self,
        station: Station,
        writer: Writer,
        logbook: Logbook,
        now: Callable[[], int],
        status: Callable[[], Mapping[str, Any]],
        client: HubClient | None = None,
        requests: RequestRunner | None = None,
    ) -> None:
        """Prepare the uploads. Nothing is sent until `run` or `send`.

        Args:
            station: A station that has an `[uplink]` table.
            writer: Gives access to the station's database.
            logbook: Is told when either side has lost data.
            now: Returns the present time, in milliseconds since 1970 UTC.
            status: Returns the daemon's status, of which the `alarms` are sent.
            client: Replaces the HTTP connection, for tests.
            requests: Answers the hub's requests. Without it, none is fetched.
        """
        if station.file.uplink is None:
            raise ValueError("the station has no uplink")
        self._station = station
        self._period_ms = station.file.uplink.every
        self._writer = writer
        self._logbook = logbook
        self._now = now
        self._daemon_status = status
        self._client = client or HubClient(station.file.uplink, station.folder)
        self._requests = requests
        self._byte_budget = FIRST_BATCH_BYTES
        #: None while the hub's cursor is unknown.
        self._last_reply: HubReply | None = None
        #: The minutes that the hub had at its last reply.
        self._already_sent: AlreadySent = {}
        self._confirmed_revision = 0
        self._is_first_upload = True
        #: The event loop's time until which the hub has asked for a pause.
        self._paused_until_s = 0.0

    async def run(self) -> None:
        """Make one scheduled upload. If the hub is busy, wait as it asks and try once more."""
        if not self._is_first_upload:
            await asyncio.sleep(self._stagger_s())
        is_more_frequent = self._period_ms < self._station.file.storage.commit_every
        if self._is_first_upload or is_more_frequent or self._writer.has_postponed:
            with suppress(AqdaqError):
                await self._writer.commit()
        self._is_first_upload = False

        await asyncio.sleep(max(0.0, self._paused_until_s - asyncio.get_running_loop().time()))
        try:
            await self.send()
        except HubBusyError as busy:
            await asyncio.sleep(min(busy.retry_after_s, MAX_UPLOAD_S))
            await self.send()

    async def send(self) -> None:
        """Send batches until the hub is up to date, and answer its requests. Stop after `MAX_UPLOAD_S`.

        Raises:
            AqdaqError: The database or the hub is unavailable, or the hub refused a batch.
        """
        try:
            deadline_s = asyncio.get_running_loop().time() + MAX_UPLOAD_S
            if await self._send_batches(deadline_s):
                await self._answer_requests(deadline_s)
        except AqdaqError as error:
            # The next upload begins with the status alone, which may get through where this batch does not.
            self._last_reply = None
            if isinstance(error, HubBusyError):
                self._paused_until_s = asyncio.get_running_loop().time() + error.retry_after_s
            elif isinstance(error, SendLessError):
                self._byte_budget = max(MIN_BATCH_BYTES, self._byte_budget // 4)
            raise
        finally:
            self._client.close()

    def _stagger_s(self) -> float:
        """Return this station's own delay within the period, so that a network's uploads do not coincide."""
        fraction = zlib.crc32(self._station.id.encode()) / 2**32
        window_s = min(self._period_ms, HOUR) / SECOND
        return window_s * (0.05 + 0.85 * fraction)

    async def _answer_requests(self, deadline_s: float) -> None:
        if self._requests is None or self._last_reply is None:
            return
        if not self._last_reply.has_requests:
            self._requests.note_empty_queue()
            return
        answer = None
        while self._last_reply:
            poll = {"station": self._station.id, "follows": self._last_reply.cursor, "answer": answer}
            reply = await self._client.poll(pack(poll))
            if reply.request is None:
                return
            if answer and answer.uid == reply.request.uid:
                raise AqdaqError("the hub did not take the answer to a request. Check that it runs this release.")
            answer = await self._requests.answer(reply.request)
            # The effect goes first, so that the hub's pages show it as soon as they say that the request is done.
            if not await self._send_batches(deadline_s):
                return

    async def _send_batches(self, deadline_s: float) -> bool:
        """Return whether the hub was up to date before `deadline_s`, which is on the event loop's clock."""
        loop = asyncio.get_running_loop()
        resyncs = 0
        while loop.time() < deadline_s:
            outcome = await self._step()
            if outcome is _StepOutcome.UP_TO_DATE:
                return True
            if outcome is _StepOutcome.RESYNC:
                resyncs += 1
            if resyncs > _MAX_RESYNCS:
                raise AqdaqError(
                    "the hub is receiving other data under this station's token. Check that no second station uses it."
                )
        return False

    async def _step(self) -> _StepOutcome:
        """Send at most one batch."""
        if self._last_reply is None:
            # The status alone, to learn the hub's cursor.
            self._last_reply = await self._post(follows=None, batch=None)
            self._already_sent = {}
            return _StepOutcome.RESYNC

        hub_cursor = self._last_reply.cursor
        try:
            has_diverged, revision = await self._writer.read(partial(_compare_history, hub_cursor))
            if not has_diverged:
                batch = await self._next_batch(hub_cursor, revision)
            elif self._last_reply.marks is not None:
                batch = await self._first_batch_after_divergence(self._last_reply.marks)
            else:
                # The hub's checkpoints are needed, and come with its reply to the status alone.
                self._last_reply = None
                return _StepOutcome.RESYNC
        except AqdaqError:
            # Send the status all the same: it has the alarm about the database.
            await self._post(hub_cursor, batch=None)
            raise
        return await self._deliver(hub_cursor, batch)

    async def _deliver(self, hub_cursor: Cursor | None, batch: OutgoingBatch | None) -> _StepOutcome:
        loop = asyncio.get_running_loop()
        started_s = loop.time()
        self._last_reply = await self._post(hub_cursor, batch)
        if self._last_reply.marks is not None:
            self._already_sent = {}
            return _StepOutcome.RESYNC
        if batch is None:
            return _StepOutcome.UP_TO_DATE

        self._already_sent = _newest_hours(batch.held)
        if _is_mid_run(batch.cursor):
            if loop.time() - started_s < QUICK_BATCH_S:
                self._byte_budget = min(MAX_BATCH_BYTES, self._byte_budget * 2)
            return _StepOutcome.MORE_TO_SEND
        if _is_mid_run(hub_cursor):
            # A sync run of several batches is followed by one more, for what has come in since it began.
            return _StepOutcome.MORE_TO_SEND
        return _StepOutcome.UP_TO_DATE

    async def _next_batch(self, hub_cursor: Cursor | None, revision: int) -> OutgoingBatch | None:
        """Continue the sync run, or start one. Return None if the hub already has the database's `revision`."""
        if hub_cursor and _is_mid_run(hub_cursor):
            return await self._read_batch(hub_cursor, self._already_sent)
        if hub_cursor and hub_cursor.revision == revision:
            return None
        shared = (hub_cursor.revision, hub_cursor.mark) if hub_cursor else None
        cursor = await self._writer.write(partial(start_sync_run, shared=shared, reconciling=False))
        return await self._read_batch(cursor, self._already_sent)

    async def _first_batch_after_divergence(self, checkpoints: list[tuple[int, str]]) -> OutgoingBatch:
        """Start a sync run from the newest of the hub's checkpoints that this database has too."""
        shared = await self._writer.read(partial(_newest_shared_checkpoint, checkpoints))
        cursor = await self._writer.write(partial(start_sync_run, shared=shared, reconciling=True))
        shared_id = shared[1] if shared else None
        if await self._writer.write(lambda store: store.expects_divergence):
            divergence = Divergence(shared=shared_id)
            if not self._has_whole_copy(shared, checkpoints):
                self._warn(
                    "this database lacks history that the hub was sent, as after a restore. The hub keeps it, and"
                    " `aqdaq restore --from-hub` fetches it."
                )
        else:
            divergence = Divergence(shared=shared_id, unexplained=True)
            self._warn("the hub has data under this id that this station never sent. Is it a copy of another one?")
        return await self._read_batch(cursor, {}, divergence)

    def _has_whole_copy(self, shared: tuple[int, str] | None, checkpoints: list[tuple[int, str]]) -> bool:
        """Tell whether this database was restored from the hub, which lists the checkpoint of that copy last."""
        return shared is not None and shared == checkpoints[-1] and shared[0] >= self._confirmed_revision

    async def _read_batch(
        self, cursor: Cursor, already_sent: AlreadySent, divergence: Divergence | None = None
    ) -> OutgoingBatch:
        byte_budget = self._byte_budget
        batch = await self._writer.read(lambda reader: read_outgoing_batch(reader, cursor, byte_budget, already_sent))
        fork = divergence.model_dump(exclude_defaults=True) if divergence else None
        batch.changes |= {"cursor": batch.cursor, "fork": fork}
        return batch

    async def _post(self, follows: Cursor | None, batch: OutgoingBatch | None) -> HubReply:
        message = {
            "station": self._station.id,
            "status": await self._status(),
            "follows": follows,
            "changes": batch.changes if batch else None,
        }
        packed = await asyncio.to_thread(pack, message)
        reply = await self._client.post(packed)
        self._record_confirmation(reply.cursor)
        return reply

    def _record_confirmation(self, hub_cursor: Cursor | None) -> None:
        revision = hub_cursor.revision if hub_cursor else 0
        # After the station's own loss of history, the cursor goes back by design.
        is_reconciling = hub_cursor is not None and hub_cursor.mends
        if revision < self._confirmed_revision and not is_reconciling:
            self._warn("the hub holds less than it had confirmed, as after a restore. The rest is sent again.")
        self._confirmed_revision = revision

    async def _status(self) -> dict[str, object]:
        now = self._now()
        status = running_status(now, self._period_ms, self._daemon_status()["alarms"])
        with suppress(AqdaqError):
            status |= await self._writer.read(partial(stored_status, self._station, now))
        return status

    def _warn(self, text: str) -> None:
        self._logbook.change("uplink", "hub", text, level=logging.WARNING)


def _is_mid_run(cursor: Cursor | None) -> bool:
    return cursor is not None and cursor.section is not None


def _newest_hours(already_sent: AlreadySent) -> AlreadySent:
    # A key is the series and the hour's start.
    keys = sorted(already_sent, key=lambda key: key[1])
    return {key: already_sent[key] for key in keys[-MAX_ALREADY_SENT_HOURS:]}


def _compare_history(hub_cursor: Cursor | None, reader: StationReader) -> tuple[bool, int]:
    """Return whether this database lacks the hub's checkpoint, and the database's revision."""
    has_diverged = hub_cursor is not None and not has_checkpoint(reader, hub_cursor.revision, hub_cursor.mark)
    return has_diverged, reader.revision


def _newest_shared_checkpoint(checkpoints: list[tuple[int, str]], reader: StationReader) -> tuple[int, str] | None:
    """Return its revision and id, or None if this database has none of them."""
    for revision, checkpoint_id in reversed(checkpoints):
        if has_checkpoint(reader, revision, checkpoint_id):
            return revision, checkpoint_id
    return None
