"""The messages between a station and its hub: a batch of gzipped JSON, and the hub's reply."""

import gzip
import zlib
from collections.abc import Mapping
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError
from pydantic_core import to_json

from aqdaq.errors import InputError
from aqdaq.metrology.verdict import Verdict
from aqdaq.store.replication.messages import (
    Changes,
    CheckpointId,
    Count,
    Cursor,
    Message,
    RevisionNumber,
    Text,
    Time,
    Word,
)
from aqdaq.timebase import DAY

VERSION = 1
PATH = f"/uplink/v{VERSION}/batches"
HISTORY_PATH = f"/uplink/v{VERSION}/history"

MEGABYTE = 1 << 20
MAX_PACKED_BYTES = 2 * MEGABYTE
MAX_UNPACKED_BYTES = 8 * MEGABYTE
#: A JSON parser's memory depends on the number of values, not of bytes.
MAX_VALUES = 500_000
MAX_ALARMS = 20
MAX_ALARM_LENGTH = 200

#: Ends the message with which a hub, of any release, refuses what it does not know. Stations look for these words.
UNKNOWN_TO_HUB = ". If the station runs a newer release than the hub, upgrade the hub."
#: Makes zlib expect a gzip header and checksum.
_GZIP_WBITS = 16 + zlib.MAX_WBITS

_Message = TypeVar("_Message", bound=Message)


class TooLargeError(InputError):
    """A batch exceeds one of the size limits."""


class UplinkAlarm(Message):
    """An alarm that is active at the station."""

    kind: Word
    subject: Word
    text: Annotated[Text, Field(max_length=MAX_ALARM_LENGTH)]


class LastCheck(Message):
    """The worst of the latest zero/span checks of the station's channels."""

    time: Time
    channel: Word
    verdict: Verdict
    decision: Literal["void", "accept"] | None = None


class UplinkStatus(Message):
    """The summary of a station that goes with every batch."""

    time: Time
    software: Word
    #: The station's upload period, in milliseconds.
    every: Annotated[int, Field(ge=0, le=DAY)]
    alarm_count: Count = 0
    alarms: Annotated[list[UplinkAlarm], Field(max_length=MAX_ALARMS, fail_fast=True)] = []
    #: The data capture of the worst channel over the last 24 hours.
    capture: Annotated[float, Field(ge=0, le=1)] | None = None
    capture_channel: Word | None = None
    last_check: LastCheck | None = None


class UplinkBatch(Message):
    """One upload. The hub always stores its status, and stores its changes only if they follow the hub's cursor."""

    station: Word
    status: UplinkStatus
    #: The cursor that the station believes the hub to have.
    follows: Cursor | None = None
    changes: Changes | None = None


class HubReply(BaseModel, strict=True, defer_build=True):
    """The hub's answer to a batch."""

    #: How far the hub's copy has come, or None if it has nothing yet.
    cursor: Cursor | None
    #: The checkpoints of completed sync runs, oldest first. Sent only if the batch did not follow the cursor.
    marks: list[tuple[RevisionNumber, CheckpointId]] | None = None
    #: Whether requests wait for the station. It is sent only if true, and so never by a hub of release 0.1.0.
    has_requests: bool = False

    def to_json(self) -> str:
        """Encode the reply for the wire."""
        return self.model_dump_json(exclude=None if self.has_requests else {"has_requests"})


def pack(batch: Mapping[str, object]) -> bytes:
    """Encode the fields of an `UplinkBatch` as gzipped JSON, without validating them. NaN becomes null."""
    return gzip.compress(to_json(batch, inf_nan_mode="null"), compresslevel=6, mtime=0)


def unpack(packed: bytes) -> UplinkBatch:
    """Decode and validate a batch. It raises as `unpack_as` does."""
    return unpack_as(UplinkBatch, packed)


def unpack_as(message_type: type[_Message], packed: bytes) -> _Message:
    """Decode and validate what a station has sent.

    Raises:
        TooLargeError: It exceeds `MAX_UNPACKED_BYTES` or `MAX_VALUES`.
        InputError: It is damaged, or is not a valid message of this type.
    """
    text = _decompress(packed)
    value_count = text.count(b",") + text.count(b"[") + text.count(b"{")
    if value_count > MAX_VALUES:
        raise TooLargeError(f"the batch has more than {MAX_VALUES} values. Send less at once.")
    try:
        return message_type.model_validate_json(text)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        place = ".".join(map(str, first["loc"]))[:200] or "the batch"
        cause = first["msg"].removeprefix("Value error, ")[:300]
        raise InputError(f"{place}: {cause}{UNKNOWN_TO_HUB}") from None


def _decompress(packed: bytes) -> bytes:
    """Stop at the limit, however much the packed bytes would expand to."""
    decompressor = zlib.decompressobj(_GZIP_WBITS)
    try:
        text = decompressor.decompress(packed, MAX_UNPACKED_BYTES + 1)
    except zlib.error:
        raise InputError("the batch is not gzip, or was damaged on the way. Send it again.") from None
    if len(text) > MAX_UNPACKED_BYTES:
        raise TooLargeError(f"the batch unpacks to more than {MAX_UNPACKED_BYTES // MEGABYTE} MB. Send less at once.")
    if not decompressor.eof or decompressor.unused_data:
        raise InputError("the batch is cut short, or has bytes after its end. Send it again.")
    return text
