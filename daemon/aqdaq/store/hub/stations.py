"""The stations that are registered with a hub: their tokens, when they were last heard, and their progress."""

import hmac
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from sqlalchemy import Connection, Select, bindparam, exc, exists, insert, select, update

from aqdaq.errors import InputError, UnknownNameError
from aqdaq.store.db import schema
from aqdaq.store.db.bulk import insert_columns
from aqdaq.store.db.reader import station_key, station_names
from aqdaq.store.db.replication_schema import member, request
from aqdaq.store.records import Alarm


@dataclass(frozen=True)
class RegisteredStation:
    """A station as the hub knows it. The fields from `token` on are columns of the table `member`."""

    key: int
    name: str
    utc_offset: int
    #: The hash of its token, or None once that is revoked.
    token: str | None
    #: The hash of the token before a rotation, which works until the new one is first used.
    former_token: str | None
    added: int
    #: When its last batch arrived.
    heard: int | None
    #: The longest gap between batches that its upload interval explains, in milliseconds.
    patience: int
    #: The start of its active `station-silent` alarm, if it has one.
    silent_since: int | None
    #: A summary of its last reported status, as JSON.
    status: str | None

    def holds(self, digest: str) -> bool:
        """Tell whether this is the hash of one of the station's tokens. The comparison takes constant time."""
        return any(token and hmac.compare_digest(token, digest) for token in (self.token, self.former_token))


_station = schema.station.c
_member = member.c
_ALL: Select[*tuple[Any, ...]] = select(
    _member.station,
    _station.name,
    _station.utc_offset,
    _member.token,
    _member.former_token,
    _member.added,
    _member.heard,
    _member.patience,
    _member.silent_since,
    _member.status,
).join_from(member, schema.station, _station.id == _member.station)
_ONE = _ALL.where(_member.station == bindparam("key"))
_ONE_FOR_UPDATE = _ONE.add_columns(_member.progress).with_for_update(of=member)
_HAS_OPEN_REQUESTS = exists().where(request.c.station == bindparam("key"), request.c.is_open)
_ONE_FOR_UPLOAD = _ONE_FOR_UPDATE.add_columns(_HAS_OPEN_REQUESTS)
_CHANGE = update(member).where(_member.station == bindparam("key"))


def registered_stations(connection: Connection) -> list[RegisteredStation]:
    """List all registered stations, ordered by name."""
    stations = [RegisteredStation(*row) for row in connection.execute(_ALL)]
    return sorted(stations, key=lambda station: station.name)


def station_at(connection: Connection, key: int) -> RegisteredStation | None:
    """Return the registered station with this key, or None."""
    row = connection.execute(_ONE, {"key": key}).first()
    return None if row is None else RegisteredStation(*row)


def station_named(connection: Connection, name: str) -> RegisteredStation:
    """Return the registered station with this name, or raise `UnknownNameError`."""
    # Postgres refuses even to look for a name with a NUL in it.
    key = station_key(connection, name) if name.isprintable() else None
    found = None if key is None else station_at(connection, key)
    if found is None:
        raise UnknownNameError("station", name[:100], station_names(connection))
    return found


def lock_station(connection: Connection, key: int) -> tuple[RegisteredStation, str]:
    """Lock a station's row until the transaction ends. Return the station, and its `Progress` as JSON."""
    *fields, progress = connection.execute(_ONE_FOR_UPDATE, {"key": key}).one()
    return RegisteredStation(*fields), progress


def lock_for_upload(connection: Connection, key: int) -> tuple[RegisteredStation, str, bool]:
    """Do as `lock_station`, and in the same round trip find out whether the station has a request to answer."""
    *fields, progress, has_requests = connection.execute(_ONE_FOR_UPLOAD, {"key": key}).one()
    return RegisteredStation(*fields), progress, bool(has_requests)


def register_station(connection: Connection, name: str, now: int) -> int:
    """Add a station that has no token yet, and return its key. Raise `InputError` if the name is taken."""
    try:
        key: int = connection.execute(
            insert(schema.station).values(name=name, utc_offset=0, revision=0).returning(_station.id)
        ).scalar_one()
    except exc.IntegrityError:
        raise InputError(
            f"the hub already has a station {name}. For a new token, run `aqdaq hub rotate-token {name}`."
        ) from None
    connection.execute(insert(member).values(station=key, added=now, patience=0, progress="{}"))
    return key


def change_station(connection: Connection, key: int, **values: Any) -> None:
    """Set columns of a station's row in the table `member`."""
    connection.execute(_CHANGE, {"key": key, **values})


def set_revision(connection: Connection, name: str, revision: int) -> None:
    """Set the counter from which a transaction on a station's copy takes its revision number."""
    connection.execute(update(schema.station).filter_by(name=name).values(revision=revision))


def put_offline_alarms(connection: Connection, alarms: Iterable[tuple[int, Alarm]]) -> None:
    """Store `station-silent` alarms, raised or cleared. Each is given with the key of its station."""
    for key, alarm in alarms:
        change_station(connection, key, silent_since=alarm.since if alarm.cleared is None else None)
        put_hub_alarm(connection, key, alarm)


def put_hub_alarm(connection: Connection, key: int, alarm: Alarm) -> None:
    """Store an alarm that the hub itself has raised or cleared about the station `key`."""
    fields = {name: [value] for name, value in asdict(alarm).items()}
    insert_columns(connection, schema.alarm, {"station": key, "revision": 0, **fields}, "replace")
