"""Finds the user behind a password, a token or a session, even while the database is unavailable."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from aqdaq.auth.hashing import digest, new_secret, verify_password
from aqdaq.errors import AqdaqError
from aqdaq.store.db.accounts import Account, Accounts, Change, Key, Role, role_includes
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.timebase import DAY

SESSION_LIFETIME_MS = 14 * DAY
MAX_SESSIONS_PER_ACCOUNT = 20
MAX_UNSAVED_SESSIONS = 1000
#: How long the accounts are used before they are read again.
CACHE_LIFETIME_S = 2.0
#: How long a request waits for the database when there are cached accounts to fall back on, and when there are none.
READ_TIMEOUT_S = 1.0
FIRST_READ_TIMEOUT_S = 10.0
WRITE_TIMEOUT_S = 3.0


@dataclass(frozen=True)
class User:
    """The sender of a request."""

    #: The name that goes into the logbook and the revisions.
    who: str
    role: Role
    #: None on a console with no accounts, where everyone on the machine is a manager.
    account: str | None = None
    has_token: bool = False

    def may(self, needed: Role) -> bool:
        """Tell whether the user has the role `needed`, or one above it."""
        return role_includes(self.role, needed)


class _UnsavedSession(NamedTuple):
    """A session that began while the database was unavailable. It ends if the account's password changes."""

    key: Key
    password_hash: str | None


class Authenticator:
    """Checks credentials against a cache of the accounts. Sessions are stored, so every process of a hub knows them.

    Args:
        read: Reads the accounts from the database.
        change: Applies a change to the stored accounts, and returns the result.
        now: Returns the time in milliseconds since 1970 UTC.
        cached: The accounts to use until the database answers.
    """

    def __init__(
        self,
        read: Callable[[], Awaitable[Accounts]],
        change: Callable[[Change], Awaitable[Accounts]],
        now: Callable[[], int],
        cached: Accounts | None = None,
    ) -> None:
        self.now = now
        self._read = read
        self._change = change
        self._cached = cached
        self._cache_expires_s = 0.0
        self._change_count = 0
        self._refresh_task: asyncio.Task[None] | None = None
        self._hashing_lock = asyncio.Lock()
        # Logins and logouts that could not be stored, by the digest of the session's secret.
        self._unsaved_sessions: dict[str, _UnsavedSession] = {}
        self._unsaved_logouts: set[str] = set()

    async def accounts(self, *, refresh: bool = False) -> Accounts:
        """Return the accounts, read again first if the cache is old or `refresh` is set.

        Raises:
            DatabaseUnavailableError: They have never been read, so nobody can be let in.
        """
        loop = asyncio.get_running_loop()
        if refresh or self._cached is None or loop.time() >= self._cache_expires_s:
            if self._refresh_task is None or self._refresh_task.done():
                self._refresh_task = asyncio.create_task(self._refresh())
            timeout_s = FIRST_READ_TIMEOUT_S if self._cached is None else READ_TIMEOUT_S
            await asyncio.wait([self._refresh_task], timeout=timeout_s)
            self._cache_expires_s = loop.time() + CACHE_LIFETIME_S
        if self._cached is None:
            raise DatabaseUnavailableError(
                "the accounts cannot be read, because the database is unavailable. Look at the log."
            )
        return self._cached

    async def change(self, change: Change) -> None:
        """Store a change to the accounts. It takes effect in this process at once."""
        self._cached = await self._change(change)
        self._change_count += 1

    async def identify(self, secret: str, *, token: bool) -> User | None:
        """Return the owner of an API token, or of a session if `token` is False. Return None if it is not valid."""
        hashed = digest(secret)
        known = await self.accounts()
        if hashed not in known.keys and hashed not in self._unsaved_sessions:
            # Another process may have just made it.
            known = await self.accounts(refresh=True)

        key = known.keys.get(hashed) or self._unsaved_key(hashed, known)
        if key is None or hashed in self._unsaved_logouts:
            return None
        is_token = bool(key.label)
        if is_token != token or not key.is_valid_at(self.now()):
            return None
        account = known.accounts.get(key.account)
        if account is None:
            return None
        who = f"{account.name} (token {key.label})" if token else account.name
        return User(who, account.role, key.account, has_token=token)

    async def verify(self, name: str, password: str) -> Account | None:
        """Return the account that has this name and password, or None."""
        known = await self.accounts(refresh=True)
        # A phone starts every word with a capital.
        wanted = name.strip().casefold()
        account = next((account for account in known.accounts.values() if account.name.casefold() == wanted), None)
        stored_hash = account.password if account else None
        async with self._hashing_lock:
            is_correct = await asyncio.to_thread(verify_password, password, stored_hash)
        return account if is_correct else None

    async def begin_session(self, account: Account) -> str:
        """Start a session, and return the secret for its cookie."""
        secret = new_secret()
        now = self.now()
        session = Key(digest(secret), account.name, None, now, now + SESSION_LIFETIME_MS)
        if not await self._try_to_change(lambda stored: _with_session(stored, account, session)):
            self._unsaved_sessions = dict(list(self._unsaved_sessions.items())[-MAX_UNSAVED_SESSIONS:])
            self._unsaved_sessions[session.digest] = _UnsavedSession(session, account.password)
        return secret

    async def end_session(self, secret: str) -> None:
        """End a session at once. If the database is unavailable, the logout is stored when it is back."""
        self._unsaved_logouts.add(digest(secret))
        await self._save_logouts()

    async def _save_logouts(self) -> None:
        ended = set(self._unsaved_logouts)

        def remove_ended(stored: Accounts) -> Accounts:
            keys = {hashed: key for hashed, key in stored.keys.items() if hashed not in ended}
            return Accounts(stored.accounts, keys)

        for hashed in ended:
            self._unsaved_sessions.pop(hashed, None)
        if await self._try_to_change(remove_ended):
            self._unsaved_logouts -= ended

    async def _try_to_change(self, change: Change) -> bool:
        with suppress(AqdaqError, OSError, TimeoutError):
            async with asyncio.timeout(WRITE_TIMEOUT_S):
                await self.change(change)
                return True
        return False

    def _unsaved_key(self, hashed: str, known: Accounts) -> Key | None:
        session = self._unsaved_sessions.get(hashed)
        if session is None:
            return None
        account = known.accounts.get(session.key.account)
        if account is None or account.password != session.password_hash:
            return None
        return session.key

    async def _refresh(self) -> None:
        count_before = self._change_count
        with suppress(AqdaqError):
            stored = await self._read()
            # A change that was made meanwhile is newer than what was read.
            if count_before == self._change_count:
                self._cached = stored
            if self._unsaved_logouts:
                await self._save_logouts()


def _with_session(stored: Accounts, account: Account, session: Key) -> Accounts:
    """Add a session. Remove all expired sessions, and the account's oldest if it would have too many."""
    if stored.accounts.get(account.name) != account:
        # The account has been changed or removed since its password was checked.
        return stored
    own_sessions = [key for key in stored.keys.values() if key.account == account.name and not key.label]
    own_sessions.sort(key=lambda key: key.created)
    surplus = own_sessions[: -(MAX_SESSIONS_PER_ACCOUNT - 1)]

    keys = {}
    for key in stored.keys.values():
        is_token = bool(key.label)
        if is_token or (key.is_valid_at(session.created) and key not in surplus):
            keys[key.digest] = key
    keys[session.digest] = session
    return Accounts(stored.accounts, keys)
