"""A hub's queue of requests to its stations. Whoever writes to a station's queue has locked its row in `member`."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection, and_, bindparam, case, delete, func, insert, or_, select, update

from aqdaq.store.db import schema
from aqdaq.store.db.accounts import Role
from aqdaq.store.db.replication_schema import request

RequestState = Literal["queued", "done", "refused", "expired"]

_column = request.c
_OLDEST_OPEN = select(request).where(_column.station == bindparam("key"), _column.is_open).order_by(_column.number)


@dataclass(frozen=True)
class StoredRequest:
    """A row of the table `request`. Times are milliseconds since 1970, by the hub's clock."""

    station: int
    #: Counts the station's requests, and gives their order. A restored hub uses a number again, but never a `uid`.
    number: int
    uid: str
    asked: int
    expires: int
    who: str
    role: Role
    summary: str
    #: What is asked for, as JSON.
    action: str
    #: The state of the hub's copy that the request is held to.
    basis: str
    #: When it was first handed to the station. From then on, only the station's answer settles it.
    fetched: int | None = None
    state: RequestState = "queued"
    settled: int | None = None
    #: The outcome, as JSON.
    answer: str | None = None
    #: Whether the station has yet to answer. It is also asked about one that has expired or is cancelled, because a
    #: restored hub does not know what it had handed over.
    is_open: bool = True


@dataclass(frozen=True)
class ListedRequest:
    """A request with its station's name and UTC offset, and its state at the time of the listing."""

    stored: StoredRequest
    station: str
    utc_offset: int
    state: RequestState


def next_number(connection: Connection, key: int) -> int:
    """Return the number for a station's next request."""
    last: int | None = connection.scalar(select(func.max(_column.number)).filter_by(station=key))
    return (last or 0) + 1


def add_request(connection: Connection, new: StoredRequest, kept: int) -> None:
    """Store a request, and delete the station's settled ones that are not among its newest `kept`."""
    connection.execute(insert(request).values(asdict(new)))
    is_old = and_(_column.number <= new.number - kept, _column.state != "queued")
    connection.execute(delete(request).where(_column.station == new.station, is_old))


def change_request(connection: Connection, stored: StoredRequest, **values: Any) -> None:
    """Set columns of a request."""
    connection.execute(update(request).filter_by(station=stored.station, number=stored.number).values(values))


def expire_requests(connection: Connection, key: int, now: int) -> None:
    """Mark those of a station's requests as expired that it has not fetched in time."""
    expired = update(request).where(_column.station == key, _has_expired(now))
    connection.execute(expired.values(state="expired", settled=now))


def count_queued(connection: Connection, key: int) -> int:
    """Count a station's requests that are stored as queued."""
    query = select(func.count()).select_from(request).filter_by(station=key, state="queued")
    return connection.execute(query).scalar_one()


def oldest_open_request(connection: Connection, key: int) -> StoredRequest | None:
    """Return the request that the station has to answer next, or None."""
    row = connection.execute(_OLDEST_OPEN.limit(1), {"key": key}).first()
    return None if row is None else StoredRequest(**row._mapping)


def list_requests(
    connection: Connection,
    now: int,
    *,
    key: int | None = None,
    number: int | None = None,
    state: RequestState | None = None,
    skip: int = 0,
    limit: int = 1,
) -> list[ListedRequest]:
    """List requests, newest first: the network's, or those of the station `key`, perhaps of one `number` or `state`."""
    state_now = case((_has_expired(now), "expired"), else_=_column.state)
    station = schema.station.c
    query = select(station.name, station.utc_offset, state_now, request)
    query = query.join_from(request, schema.station, station.id == _column.station)
    if key is None:
        query = query.order_by(_column.asked.desc(), _column.station, _column.number.desc())
    else:
        query = query.where(_column.station == key).order_by(_column.number.desc())
    if number is not None:
        query = query.where(_column.number == number)
    if state is not None:
        query = query.where(state_now == state)
    listed = []
    for name, utc_offset, listed_state, *fields in connection.execute(query.offset(skip).limit(limit)):
        stored = StoredRequest(**dict(zip(_column.keys(), fields, strict=True)))
        listed.append(ListedRequest(stored, name, utc_offset, listed_state))
    return listed


def _has_expired(now: int) -> ColumnElement[bool]:
    # If the hub's clock has been put far back, a request's age is unknown.
    is_before_asked = _column.asked - (_column.expires - _column.asked) > now
    return and_(_column.state == "queued", _column.fetched.is_(None), or_(_column.expires <= now, is_before_asked))
