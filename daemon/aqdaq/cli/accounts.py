"""Reading and changing the console's accounts, of a station or of a hub."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from aqdaq.auth.account_changes import AccountChange
from aqdaq.cli.client import call
from aqdaq.cli.station_access import user_name, write
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.config.hub import read_hub
from aqdaq.config.last_good import find_last_good
from aqdaq.config.paths import find_station_file, read_toml
from aqdaq.config.station import Station
from aqdaq.store.db.accounts import Accounts, change_accounts, copy_path, read_accounts, stored_or_copied
from aqdaq.store.db.connection import Location
from aqdaq.store.hub.database import HubDatabase
from aqdaq.store.open import Store
from aqdaq.store.snapshot import read_station_data


@dataclass(frozen=True)
class StationAccounts:
    """The accounts of a station."""

    station: Station

    def read(self) -> Accounts:
        """Return the accounts in the database or, if it has none, those in the state directory's copy."""
        with read_station_data(self.station) as reader:
            stored = read_accounts(reader.connection)
        return stored_or_copied(stored, copy_path(self.station.state.path))

    def change(self, change: AccountChange) -> None:
        """Apply a change, through the daemon if it is running."""
        state = self.station.state

        def through_daemon() -> None:
            call(state, "POST", "accounts", change.model_dump(), timeout=None)

        def directly(store: Store) -> None:
            with store.transaction(Clock().now(), f"account {change.name} {change.summary}", user_name()) as tx:
                tx.log("account", change.name, change.summary)
                change_accounts(tx.connection, partial(change.apply, now=tx.now), copy_path(state.path))

        write(self.station, through_daemon, directly)


@dataclass(frozen=True)
class HubAccounts:
    """The accounts of a hub."""

    location: Location

    def read(self) -> Accounts:
        """Return the accounts. A database that does not exist yet has none, and is not created."""
        if isinstance(self.location, Path) and not self.location.exists():
            return Accounts()
        with closing(HubDatabase(self.location)) as database, database.reading() as connection:
            return read_accounts(connection)

    def change(self, change: AccountChange) -> None:
        """Apply a change in the hub's database."""
        with closing(HubDatabase(self.location)) as database, database.writing() as connection:
            change_accounts(connection, partial(change.apply, now=Clock().now()))


def open_accounts(config: Path | None) -> StationAccounts | HubAccounts:
    """Return the accounts of the station or hub that the file `config` describes."""
    path = find_station_file(config)
    if not find_last_good(path) and _is_hub_file(path):
        return HubAccounts(read_hub(path).database())
    return StationAccounts(load_station(path))


def _is_hub_file(path: Path) -> bool:
    tables = read_toml(path)
    if not tables:
        return path.name == "hub.toml"
    return tables.keys().isdisjoint({"station", "instruments", "channels"})
