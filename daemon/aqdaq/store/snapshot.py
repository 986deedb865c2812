"""Opening a station's database to read, which creates and locks nothing."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from sqlalchemy import Connection, insert

from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.store import migrations
from aqdaq.store.db import schema
from aqdaq.store.db.connection import Database
from aqdaq.store.db.reader import StationReader, station_key


@contextmanager
def read_station_data(station: Station) -> Iterator[StationReader]:
    """Open a snapshot of the station's data for reading. If nothing is stored yet, the reader is empty."""
    location = station.database()
    if isinstance(location, str) or location.exists():
        with closing(Database(location, writing=False)) as database, database.begin() as connection:
            if is_readable(connection, database) and is_registered(connection, station.id):
                yield StationReader(connection, station.id, station.settings)
                return
    with closing(Database(None, writing=True)) as database, database.begin() as connection:
        schema.metadata.create_all(connection)
        register(connection, station.id, station.utc_offset)
        yield StationReader(connection, station.id, station.settings)


def is_readable(connection: Connection, database: Database) -> bool:
    """Return True if the database can be read without being migrated, and False if it is empty.

    Raises:
        AqdaqError: Its format is too old for that, or is of a later release.
    """
    version = migrations.stored_version(connection, str(database))
    if version is not None and version < migrations.OLDEST_READABLE:
        raise AqdaqError(f"{database} has the format of an earlier release. Start `aqdaq run` once: it migrates it.")
    return version is not None


def register(connection: Connection, station: str, utc_offset: int) -> None:
    """Add the station to the table `station`, unless it is there. `utc_offset` is in milliseconds."""
    if not is_registered(connection, station):
        connection.execute(insert(schema.station).values(name=station, utc_offset=utc_offset, revision=0))


def is_registered(connection: Connection, station: str) -> bool:
    """Tell whether the table `station` has the station."""
    return station_key(connection, station) is not None
