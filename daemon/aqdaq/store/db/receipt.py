"""The receipt: a file in the state directory that says which database the station wrote to, and how far.

It is written after each commit, so it is never ahead of the database. A database that falls short of it has lost data.
"""

import json
import os
import zlib
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from sqlalchemy import Connection, and_, bindparam, make_url, select

from aqdaq.atomic_files import whole_file
from aqdaq.config.station import Station
from aqdaq.store.db import replication_schema, schema
from aqdaq.store.db.checkpoints import add_checkpoint
from aqdaq.store.db.reader import StationReader

#: A disk writes one sector whole or not at all, so a receipt of this size can be overwritten in place.
_FILE_BYTES = 512
_NO_ADDRESS = -1

_station = schema.station.c
_mark = replication_schema.mark.c
_REVISION_AND_CHECKPOINT = (
    select(_station.revision, _mark.mark)
    .outerjoin_from(
        schema.station,
        replication_schema.mark,
        and_(_mark.station == _station.id, _mark.revision == bindparam("checkpoint_revision")),
    )
    .where(_station.name == bindparam("name"))
)


@dataclass(frozen=True)
class Receipt:
    """How far a station has written to its database."""

    #: From `address_of`.
    address: int
    #: The checkpoint that was made when the database was last opened.
    checkpoint_revision: int
    checkpoint_id: str
    #: The last revision that was committed.
    revision: int
    #: When that was, in milliseconds since 1970. None before the first commit.
    written: int | None
    #: The station knows that its database may lack what it sent to its hub, as after a restore. A copy of a whole
    #: station does not know that, which is how the hub tells the two apart.
    expects_divergence: bool
    #: The last receipt of a database that was lost or set aside since the last restore.
    lost: "Receipt | None" = None

    def as_lost(self) -> "Receipt | None":
        """Return what the next receipt must have as `lost`, now that this one's database is gone."""
        if self.written is None:
            return self.lost
        return replace(self, lost=None)

    def holds_for(self, connection: Connection, station: Station) -> bool:
        """Tell whether it is of the station's database, and that has all that it says."""
        return self.address == address_of(station) and not self.shortfall(connection, station.id)

    def shortfall(self, connection: Connection, station: str) -> str | None:
        """Say how a database falls short of this receipt, as in "was missing or empty". Return None if it does not."""
        parameters = {"name": station, "checkpoint_revision": self.checkpoint_revision}
        row = connection.execute(_REVISION_AND_CHECKPOINT, parameters).first()
        if row is None:
            return "was missing or empty"
        if row.mark != self.checkpoint_id:
            return "was replaced by another one, or by an older copy"
        if row.revision < self.revision:
            return "was replaced by an older copy"
        return None


def new_receipt(station: Station, reader: StationReader, written: int | None, *, expects_divergence: bool) -> Receipt:
    """Make a checkpoint on a connection that can write, and return the receipt to save once that is committed."""
    return Receipt(
        address=address_of(station),
        checkpoint_revision=reader.revision,
        checkpoint_id=add_checkpoint(reader),
        revision=reader.revision,
        written=written,
        expects_divergence=expects_divergence,
    )


def forget_database(station: Station) -> None:
    """Have the station take whichever database it opens next for its own, as it does when `storage.url` changes."""
    last = read_receipt(station)
    lost = last.as_lost() if last else None
    write_receipt(station, Receipt(_NO_ADDRESS, 0, "", 0, None, expects_divergence=False, lost=lost), durable=True)


def address_of(station: Station) -> int:
    """Return a checksum of where the database is. It survives a new password, and a move of the state directory."""
    location = station.database()
    if isinstance(location, Path):
        return zlib.crc32(os.fsencode(os.path.relpath(location, station.state.path)))
    url = make_url(location)
    parts = [url.host, url.port, url.database, *(url.query.get(key) for key in ("host", "port", "options"))]
    return zlib.crc32(json.dumps(parts).encode())


def read_receipt(station: Station) -> Receipt | None:
    """Return the station's receipt, or None if it has none or the file is damaged."""
    try:
        checksum, _, body = _path(station).read_bytes().strip().partition(b" ")
        if int(checksum) != zlib.crc32(body):
            return None
        receipt = json.loads(body)
        if receipt.get("lost"):
            receipt["lost"] = Receipt(**receipt["lost"])
        return Receipt(**receipt)
    except (OSError, ValueError, TypeError):
        return None


def write_receipt(station: Station, receipt: Receipt, *, durable: bool) -> bool:
    """Save a receipt. Unless it is `durable`, a power cut may leave the one before, which asks for less.

    Returns:
        Whether the disk took it.

    Raises:
        OSError: A durable receipt cannot be written, and there is an earlier one that cannot be removed.
    """
    body = json.dumps(asdict(receipt)).encode()
    content = f"{zlib.crc32(body)} ".encode() + body
    content = content.ljust(_FILE_BYTES - 1) + b"\n"
    path = _path(station)
    # In place, which also works on a full disk.
    with suppress(OSError), path.open("r+b", buffering=0) as file:
        file.write(content)
        if durable:
            os.fsync(file.fileno())
        return True
    try:
        with whole_file(path) as scratch:
            scratch.write_bytes(content)
    except OSError:
        if durable:
            # The earlier one may be of another database.
            path.unlink(missing_ok=True)
        return False
    return True


def _path(station: Station) -> Path:
    return station.state.path / f"{station.id}.receipt"
