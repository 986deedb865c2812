"""What `aqdaq user` does to the accounts, as plain data that can be applied here or sent to the daemon."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from aqdaq.config.base import Name
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.store.db.accounts import Account, Accounts, Key, Role
from aqdaq.store.records import DAEMON

MAX_ACCOUNTS = 1000
MAX_TOKENS_PER_ACCOUNT = 50
# \d would match the digits of every script, and take a megabyte once compiled.
_HASH_PATTERN = r"^(scrypt(\$[0-9]{1,6}){3}\$[0-9a-f]{32}\$)?[0-9a-f]{64}$"


class AccountChange(BaseModel):
    """One change to one account."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    action: Literal["add", "password", "role", "remove", "token", "revoke"]
    name: Name
    role: Role = "viewer"
    #: The hash of the password or of the token. The secret itself never leaves the command.
    hashed: Annotated[str, Field(pattern=_HASH_PATTERN)] | None = None
    #: The token's name.
    label: Name | None = None
    #: When the token expires, in milliseconds since 1970 UTC.
    expires: int | None = None

    @property
    def summary(self) -> str:
        """The text for the logbook, which follows the account's name."""
        return {
            "add": f"added as {self.role}",
            "password": "has a new password, and is logged out everywhere",
            "role": f"is now {self.role}",
            "remove": "removed, with its tokens",
            "token": f"has a new token, {self.label}",
            "revoke": f"token {self.label} revoked",
        }[self.action]

    def apply(self, before: Accounts, now: int) -> Accounts:
        """Return the accounts with this change made.

        Raises:
            InputError: The account or token does not exist, exists already, or would be one too many.
        """
        accounts = dict(before.accounts)
        keys = dict(before.keys)
        own_keys = [key for key in keys.values() if key.account == self.name]
        tokens = {key.label: key for key in own_keys if key.label}
        revoked: list[Key] = []
        if self.action != "add" and self.name not in accounts:
            raise UnknownNameError("account", self.name, accounts)
        match self.action:
            case "add":
                self._require_can_add(before)
                accounts[self.name] = Account(self.name, self.role, self.hashed, now)
                # On a hub, a session may have begun just as an earlier account of this name was removed.
                revoked = own_keys
            case "password":
                accounts[self.name] = replace(accounts[self.name], password=self.hashed)
                revoked = [key for key in own_keys if key.label is None]
            case "role":
                accounts[self.name] = replace(accounts[self.name], role=self.role)
            case "remove":
                del accounts[self.name]
                revoked = own_keys
            case "token":
                token = self._new_token(tokens, now)
                keys[token.digest] = token
            case "revoke":
                if self.label not in tokens:
                    raise UnknownNameError(f"token of {self.name} called", str(self.label), tokens)
                revoked = [tokens[self.label]]
        remaining_keys = {digest: key for digest, key in keys.items() if key not in revoked}
        return Accounts(accounts, remaining_keys)

    def _require_can_add(self, before: Accounts) -> None:
        if self.name.casefold() in (DAEMON, "schedule"):
            raise InputError(
                f"the name {self.name!r} is reserved for the daemon's logbook entries. Choose another name."
            )
        if self.name.casefold() in map(str.casefold, before.accounts):
            raise InputError(f"the account {self.name!r} exists. Change it with `aqdaq user password` or `user role`.")
        if len(before.accounts) >= MAX_ACCOUNTS:
            raise InputError(f"there are {MAX_ACCOUNTS} accounts, which is the limit. Remove one first.")

    def _new_token(self, tokens: dict[str, Key], now: int) -> Key:
        if self.hashed is None or self.label is None:
            raise InputError("a token needs its hash and a label. Make one with `aqdaq user token`.")
        if self.label in tokens:
            raise InputError(f"{self.name} has a token called {self.label!r}. Revoke it, or give another --label.")
        if len(tokens) >= MAX_TOKENS_PER_ACCOUNT:
            raise InputError(f"{self.name} has {len(tokens)} tokens, which is the limit. Revoke one first.")
        return Key(self.hashed, self.name, self.label, now, self.expires)
