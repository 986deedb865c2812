"""Who may use the console and the API. Accounts belong to the database, not to one of its stations."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal, get_args

from sqlalchemy import BigInteger, Column, Connection, Table, Text, delete, insert, select

from aqdaq.atomic_files import whole_file
from aqdaq.store.db.schema import metadata

#: Each role may do all that those before it may. Only a manager ratifies and reopens a month.
Role = Literal["viewer", "operator", "manager"]


def role_includes(role: Role, needed: Role) -> bool:
    """Tell whether `role` may do what the role `needed` may."""
    roles = get_args(Role)
    return role in roles[roles.index(needed) :]


account = Table(
    "account",
    metadata,
    Column("name", Text, primary_key=True),
    Column("role", Text, nullable=False),
    Column("password", Text),
    Column("created", BigInteger, nullable=False),
)
account_key = Table(
    "account_key",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("account", Text, nullable=False),
    Column("label", Text),
    Column("created", BigInteger, nullable=False),
    Column("expires", BigInteger),
)


@dataclass(frozen=True)
class Account:
    """A user. `password` is a hash; an account that has none can use only tokens."""

    name: str
    role: Role
    password: str | None
    created: int


@dataclass(frozen=True)
class Key:
    """The hash of an API token, which has a `label`, or of a browser's session, which has none."""

    digest: str
    account: str
    label: str | None
    created: int
    expires: int | None

    def is_valid_at(self, now: int) -> bool:
        """Tell whether the key is still valid at this time."""
        return self.expires is None or now < self.expires


@dataclass(frozen=True)
class Accounts:
    """All accounts by name, and all their keys by digest."""

    accounts: Mapping[str, Account] = field(default_factory=dict)
    keys: Mapping[str, Key] = field(default_factory=dict)


Change = Callable[[Accounts], Accounts]


def read_accounts(connection: Connection) -> Accounts:
    """Read all accounts, ordered by name, and all keys, oldest first."""
    account_rows = connection.execute(select(account).order_by(account.c.name)).all()
    key_rows = connection.execute(select(account_key).order_by(account_key.c.created)).all()
    return Accounts(
        accounts={row.name: Account(*row) for row in account_rows},
        keys={row.digest: Key(*row) for row in key_rows},
    )


def change_accounts(connection: Connection, change: Change, copy: Path | None = None) -> Accounts:
    """Apply a change to the stored accounts, and return the result.

    Only the rows that differ are written, so processes that change different rows do not undo each other's work.

    Args:
        connection: An open write transaction.
        change: Makes the new accounts from the current ones.
        copy: The file in which a station keeps a copy. It is used when the database has no accounts, as after a
            damaged database was replaced by an empty one.
    """
    stored = read_accounts(connection)
    new = change(stored_or_copied(stored, copy))
    _write_differences(connection, account, stored.accounts, new.accounts)
    _write_differences(connection, account_key, stored.keys, new.keys)
    if copy:
        write_copy(copy, new)
    return new


def _write_differences(connection: Connection, table: Table, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    (key,) = table.primary_key
    if gone := [name for name, row in old.items() if new.get(name) != row]:
        connection.execute(delete(table).where(key.in_(gone)))
    if added := [asdict(row) for name, row in new.items() if old.get(name) != row]:
        connection.execute(insert(table), added)


def copy_path(state_dir: Path) -> Path:
    """Return the file in which a station keeps a copy of its accounts."""
    return state_dir / "accounts.json"


def read_copy(path: Path) -> Accounts | None:
    """Read the copy of the accounts. Return None if it is missing or unreadable."""
    try:
        saved = json.loads(path.read_bytes())
        return Accounts(
            {name: Account(**row) for name, row in saved["accounts"].items()},
            {digest: Key(**row) for digest, row in saved["keys"].items()},
        )
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def stored_or_copied(stored: Accounts, copy: Path | None) -> Accounts:
    """Return the `stored` accounts or, if the database has none, those in the file `copy`."""
    if stored.accounts or copy is None:
        return stored
    return read_copy(copy) or stored


def write_copy(path: Path, accounts: Accounts) -> None:
    """Write the copy of the accounts if it differs. Only its owner and group can read it."""
    if read_copy(path) != accounts:
        with whole_file(path) as scratch:
            scratch.touch(0o660)
            scratch.write_text(json.dumps(asdict(accounts)), encoding="utf-8")
