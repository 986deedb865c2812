"""Doing one thing for many stations, so that one station's trouble does not stop the rest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from sqlalchemy import Connection

from aqdaq.errors import InputError
from aqdaq.store.db.connection import Location
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.database import read_hub_database
from aqdaq.store.hub.monthly_summaries import months_known
from aqdaq.store.hub.stations import registered_stations, station_named
from aqdaq.timebase import Month

Result = TypeVar("Result")


@dataclass(frozen=True)
class LeftOut:
    """A station that is left out, and why."""

    station: str
    reason: str


@dataclass(frozen=True)
class Included(Generic[Result]):
    """A station's result."""

    station: str
    result: Result


def chosen_stations(connection: Connection, named: Sequence[str], month: Month | None = None) -> list[str]:
    """Return the named stations, or else all. With `month`, a revoked one counts only if it has data of that month.

    Raises:
        UnknownNameError: The hub has no station of one of the names.
    """
    if named:
        return sorted({station_named(connection, name).name for name in named})
    return [
        station.name
        for station in registered_stations(connection)
        if station.token or month is None or month in months_known(connection, station.key)
    ]


def known_channels(reader: StationReader, channels: Sequence[str]) -> list[str]:
    """Return those of `channels` that a station has. Raise `InputError` if some are named and it has none of them."""
    known = [name for name in channels if name in reader.names()]
    if channels and not known:
        raise InputError("it has none of those channels.")
    return known


def each_station(
    connection: Connection, names: Sequence[str], work: Callable[[StationReader], Result]
) -> Iterator[Included[Result] | LeftOut]:
    """Call `work` for each station in turn. One whose settings or data make it fail is left out."""
    for name in names:
        try:
            result = work(StationReader(connection, name))
        except (InputError, ValueError, ArithmeticError, LookupError) as error:
            yield LeftOut(name, str(error) or repr(error))
        else:
            yield Included(name, result)


def run_for_stations(
    location: Location, names: Sequence[str], work: Callable[[StationReader], Result]
) -> list[Included[Result] | LeftOut]:
    """Open the hub's database, and return all of `each_station`. This is what a child process runs."""
    with read_hub_database(location) as connection:
        return list(each_station(connection, names, work))
