"""The routes that the stations call, to send their batches and to fetch their requests or their history."""

import asyncio
import gzip
import json
import logging
import random
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from fastapi import Request, Response
from sqlalchemy import Connection
from starlette.requests import ClientDisconnect

from aqdaq.auth.hashing import digest
from aqdaq.hub import tokens
from aqdaq.hub.requests.queue import StationQueue
from aqdaq.store.db.connection import DatabaseDamagedError, DatabaseUnavailableError
from aqdaq.store.hub import duplicates
from aqdaq.store.hub.database import HubDatabase
from aqdaq.store.hub.history import history_page
from aqdaq.store.hub.incoming import Replica
from aqdaq.store.hub.stations import RegisteredStation, change_station, lock_for_upload, lock_station
from aqdaq.store.replication.history import HistoryPage, HistoryQuery
from aqdaq.store.replication.progress import Progress
from aqdaq.uplink.protocol import (
    MAX_PACKED_BYTES,
    MEGABYTE,
    VERSION,
    HubReply,
    TooLargeError,
    UplinkBatch,
    UplinkStatus,
    unpack,
    unpack_as,
)
from aqdaq.uplink.requests.messages import Poll, PollReply
from aqdaq.web.common.errors import HttpError

log = logging.getLogger(__name__)

BODY_TIMEOUT_S = 120
#: A process answers that it is busy once it holds this much, arriving or waiting to be stored.
MAX_PENDING_BYTES = 32 * MEGABYTE
#: Every batch is reckoned as at least this large, which limits a process to 128 batches.
MIN_RESERVED_BYTES = MEGABYTE // 4
#: Two, because a station's first batch may hang on a dead connection.
MAX_BATCHES_PER_STATION = 2
#: With the 128 batches, this stays under the number of connections at which the listener drops new ones.
MAX_TOKEN_LOOKUPS = 128
#: A station is offline only once it has missed this many of its own uploads.
MISSED_UPLOADS_UNTIL_OFFLINE = 3


def store_batch(database: HubDatabase, station_key: int, token: str, packed: bytes, now: int) -> HubReply:
    """Store a batch in one transaction.

    Args:
        database: The hub's database.
        station_key: The key of the station to which the token belonged when the request arrived.
        token: Is checked again here, because it may have been revoked since.
        packed: The request's body.
        now: The present time, in milliseconds since 1970 UTC.

    Raises:
        HttpError: The token is not valid or belongs to another station, or a second station is using it.
        InputError: The batch is not valid.
    """
    batch = unpack(packed)
    if batch.changes:
        missing_partitions = database.missing_partitions(batch.changes)
        if missing_partitions:
            # Partitions are made outside the transaction, and so need a check of the token of their own.
            _look_up_station_key(database, token)
            database.add_partitions(missing_partitions)

    token_hash = digest(token)
    with database.writing() as connection:
        station, stored_progress, has_requests = lock_for_upload(connection, station_key)
        _require_own_token(station, token_hash, batch.station)

        progress = Progress.model_validate_json(stored_progress)
        follows_cursor = batch.follows == progress.cursor
        divergence = batch.changes.fork if batch.changes else None
        is_refused = follows_cursor and divergence is not None and not duplicates.admit(progress, divergence, now)
        if is_refused:
            duplicates.store_duplicate(connection, station, progress)
        # While there are two stations, the status of a batch that does not follow the cursor may be the second one's.
        elif follows_cursor or not duplicates.has_duplicate(progress, now):
            if follows_cursor and batch.changes:
                Replica(connection, station_key, station.utc_offset, progress, now).take(batch.changes)
            _note_upload(connection, station, token_hash, batch, progress, now)

    if is_refused:
        raise HttpError(409, duplicates.duplicate_text(station.name))
    if follows_cursor:
        return HubReply(cursor=progress.cursor, has_requests=has_requests)
    checkpoints = [(revision, checkpoint_id) for _, checkpoint_id, revision, _ in progress.checkpoints()]
    return HubReply(cursor=progress.cursor, marks=checkpoints, has_requests=has_requests)


def answer_poll(database: HubDatabase, station_key: int, token: str, packed: bytes, now: int) -> PollReply:
    """Take a station's answer to a request, and give it the next one. The arguments are those of `store_batch`."""
    poll = unpack_as(Poll, packed)
    with database.writing() as connection:
        station, _ = lock_station(connection, station_key)
        _require_own_token(station, digest(token), poll.station)
        return StationQueue(connection, station.name, now).exchange(poll)


def answer_history_query(database: HubDatabase, station_key: int, token: str, packed: bytes, now: int) -> HistoryPage:
    """Give a station one page of the hub's copy of its data. The arguments are those of `store_batch`."""
    query = unpack_as(HistoryQuery, packed)
    with database.writing() as connection:
        station, stored_progress = lock_station(connection, station_key)
        _require_own_token(station, digest(token), query.station)
        return history_page(connection, station, Progress.model_validate_json(stored_progress), query, now)


def _require_own_token(station: RegisteredStation, token_hash: str, claimed_name: str) -> None:
    if not station.holds(token_hash):
        raise _unknown_token_error()
    if claimed_name != station.name:
        raise HttpError(403, f"this token is that of {station.name}. Check station.id and uplink.token.")


def _note_upload(
    connection: Connection,
    station: RegisteredStation,
    token_hash: str,
    batch: UplinkBatch,
    progress: Progress,
    now: int,
) -> None:
    uses_newest_token = station.token == token_hash
    change_station(
        connection,
        station.key,
        former_token=None if uses_newest_token else station.former_token,
        heard=now,
        patience=MISSED_UPLOADS_UNTIL_OFFLINE * batch.status.every,
        status=_status_json(batch.status, progress),
        progress=progress.model_dump_json(),
    )


def _look_up_station_key(database: HubDatabase, token: str) -> int:
    with database.reading() as connection:
        station = tokens.holder(connection, token)
    if station is None:
        raise _unknown_token_error()
    return station.key


def _status_json(status: UplinkStatus, progress: Progress) -> str:
    """Return what `station_status` reads: the station's status, and what the hub knows of its replication."""
    replication = {
        "catching_up": bool(progress.cursor and progress.cursor.section),
        "history_lost": progress.loss.noticed if progress.loss else None,
    }
    return json.dumps(status.model_dump() | replication | progress.model_dump(include={"duplicate"}))


class BatchReceiver:
    """The stations' routes. It reads nothing of a body until the token and the size have been accepted."""

    def __init__(self, database: HubDatabase, now: Callable[[], int], batches_at_once: int) -> None:
        self._database = database
        self._now = now
        self._store_threads = ThreadPoolExecutor(batches_at_once, "batches")
        self._lookup_threads = ThreadPoolExecutor(2, "tokens")
        self._pending_lookups = 0
        self._pending_bytes = 0
        self._pending_batches: Counter[int] = Counter()
        self._has_logged_outage = False
        #: The tokens whose last batch was stored. This only saves a look-up: storing a batch checks its token.
        self._key_by_token_hash: dict[str, int] = {}

    def close(self) -> None:
        """Wait for the batches that are being stored, and drop those that are queued."""
        self._lookup_threads.shutdown(cancel_futures=True)
        self._store_threads.shutdown(cancel_futures=True)

    async def receive(self, request: Request) -> Response:
        """Store the batch in a request, and answer with the `HubReply`."""
        return await self._handle(request, store_batch)

    async def poll(self, request: Request) -> Response:
        """Take the `Poll` in a request, and answer with the `PollReply`."""
        return await self._handle(request, answer_poll)

    async def history(self, request: Request) -> Response:
        """Take the `HistoryQuery` in a request, and answer with the `HistoryPage`, packed as a batch is."""
        plain = await self._handle(request, answer_history_query)
        return Response(await asyncio.to_thread(gzip.compress, plain.body, 6), media_type="application/gzip")

    async def _handle(
        self, request: Request, work: Callable[[HubDatabase, int, str, bytes, int], HubReply | PollReply | HistoryPage]
    ) -> Response:
        version = request.path_params["version"]
        if version != str(VERSION):
            raise HttpError(400, f"this hub speaks version {VERSION} of the uplink, not {version[:9]}. Upgrade it.")
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        try:
            station_key = await self._station_key(token)
            self._key_by_token_hash.pop(digest(token), None)
            with self._reserve(station_key, _content_length(request)):
                packed = await _read_body(request)
                reply = await asyncio.get_running_loop().run_in_executor(
                    self._store_threads, work, self._database, station_key, token, packed, self._now()
                )
        except TooLargeError as error:
            raise HttpError(413, str(error)) from None
        except (DatabaseUnavailableError, DatabaseDamagedError) as error:
            if not self._has_logged_outage:
                log.error("batches cannot be stored: %s", error)
            self._has_logged_outage = True
            raise _retry_later_error("the hub's database is unavailable.") from None
        self._has_logged_outage = False
        self._key_by_token_hash[digest(token)] = station_key
        return Response(reply.to_json(), media_type="application/json")

    async def _station_key(self, token: str) -> int:
        cached_key = self._key_by_token_hash.get(digest(token))
        if cached_key is not None:
            return cached_key
        if self._pending_lookups >= MAX_TOKEN_LOOKUPS:
            raise _retry_later_error("the hub is busy.")
        self._pending_lookups += 1
        try:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._lookup_threads, _look_up_station_key, self._database, token)
        finally:
            self._pending_lookups -= 1

    @contextmanager
    def _reserve(self, station_key: int, body_bytes: int) -> Iterator[None]:
        """Count a batch against the limits while it is handled, or raise if it would exceed them."""
        reserved_bytes = max(body_bytes, MIN_RESERVED_BYTES)
        is_process_full = self._pending_bytes + reserved_bytes > MAX_PENDING_BYTES
        if is_process_full or self._pending_batches[station_key] >= MAX_BATCHES_PER_STATION:
            raise _retry_later_error("the hub is busy.")
        self._pending_bytes += reserved_bytes
        self._pending_batches[station_key] += 1
        try:
            yield
        finally:
            self._pending_bytes -= reserved_bytes
            self._pending_batches[station_key] -= 1
            if self._pending_batches[station_key] == 0:
                del self._pending_batches[station_key]


def _content_length(request: Request) -> int:
    length = request.headers.get("content-length", "")
    if not length.isdecimal() or "transfer-encoding" in request.headers:
        raise HttpError(411, "a batch needs a Content-Length. Have the proxy buffer it, or pass that header on.")
    if int(length) > MAX_PACKED_BYTES:
        raise TooLargeError(f"the batch is larger than {MAX_PACKED_BYTES // MEGABYTE} MB. Send less at once.")
    return int(length)


async def _read_body(request: Request) -> bytes:
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            return await request.body()
    except (TimeoutError, ClientDisconnect):
        raise HttpError(408, f"the batch did not arrive within {BODY_TIMEOUT_S} s. Send less at once.") from None


def _unknown_token_error() -> HttpError:
    text = "the token is unknown or revoked. Get a new one with `aqdaq hub rotate-token ID`, and set uplink.token."
    return HttpError(401, text, {"WWW-Authenticate": "Bearer"})


def _retry_later_error(reason: str) -> HttpError:
    # Random, so that stations that are refused together do not come back together.
    retry_after_s = random.randint(10, 60)
    return HttpError(503, reason, {"Retry-After": str(retry_after_s)})
