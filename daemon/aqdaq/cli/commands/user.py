"""`user`: accounts and API tokens, of a station or of a hub."""

import getpass
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict

import typer

from aqdaq.cli.output import note, print_json, print_table
from aqdaq.cli.station_options import JsonOption, build, errors_of
from aqdaq.clock import Clock
from aqdaq.errors import InputError
from aqdaq.timebase import DAY, format_to_second, parse_duration

if TYPE_CHECKING:
    from aqdaq.store.db.accounts import Accounts

app = typer.Typer()
user = typer.Typer(no_args_is_help=True, help="Manage the console's accounts and API tokens.")
app.add_typer(user, name="user")

Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="FILE", help="The station file or hub file. Default: the station's."),
]
Name = Annotated[str, typer.Argument(metavar="NAME", help="The account's name.")]
Role = Literal["viewer", "operator", "manager"]
_ROLE_HELP = "A viewer can only look. An operator can also check and edit. A manager can also ratify and reopen."


class _ListedToken(TypedDict):
    label: str
    created: str | None
    expires: str | None


class _ListedAccount(TypedDict):
    name: str
    role: str
    has_password: bool
    created: str | None
    tokens: list[_ListedToken]


@user.command()
def add(
    name: Name,
    role: Annotated[Role, typer.Option(help=_ROLE_HELP)] = "viewer",
    no_password: Annotated[bool, typer.Option("--no-password", help="For a program that uses only a token.")] = False,
    config: Config = None,
) -> None:
    """Create an account.

    The password is asked for, or read from standard input.
    """
    _change(config, asks_password=not no_password, action="add", name=name, role=role)


@user.command()
def password(name: Name, config: Config = None) -> None:
    """Change a password, and log the account out everywhere."""
    _change(config, asks_password=True, action="password", name=name)


@user.command()
def role(name: Name, role: Annotated[Role, typer.Argument(help="Its new role.")], config: Config = None) -> None:
    """Make an account a viewer, an operator or a manager.

    Its tokens get the new role too.
    """
    _change(config, action="role", name=name, role=role)


@user.command()
def remove(name: Name, config: Config = None) -> None:
    """Remove an account, with its sessions and tokens."""
    _change(config, action="remove", name=name)


@user.command()
def token(
    name: Name,
    label: Annotated[str, typer.Option(help="A name for the token, by which you can revoke it.")] = "api",
    expires: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How long it is valid, such as 90d. Default: for ever.")
    ] = None,
    config: Config = None,
) -> None:
    """Create an API token, and print it.

    It has the account's role, and is shown only this once.
    """
    from aqdaq.auth.hashing import digest, new_secret

    secret = f"aqdaq_{new_secret()}"
    _change(config, action="token", name=name, label=label, hashed=digest(secret), expires=_expiry(expires))
    print(secret)


@user.command()
def revoke(
    name: Name, label: Annotated[str, typer.Option(help="The token's label.")] = "api", config: Config = None
) -> None:
    """Revoke an API token."""
    _change(config, action="revoke", name=name, label=label)


@user.command("list")
def list_accounts(config: Config = None, as_json: JsonOption = False) -> None:
    """List the accounts and their tokens."""
    from aqdaq.cli.accounts import open_accounts

    listed = _describe_accounts(open_accounts(config).read())
    if as_json:
        print_json(listed)
    elif listed:
        rows = []
        for account in listed:
            tokens = ", ".join(_token_text(token) for token in account["tokens"])
            rows.append([account["name"], account["role"], account["has_password"], tokens])
        print_table(["name", "role", "password", "tokens"], rows)
    else:
        note("There are no accounts. Make one with `aqdaq user add NAME --role operator`.")


def _describe_accounts(stored: "Accounts") -> list[_ListedAccount]:
    listed = []
    for name, account in stored.accounts.items():
        # A key without a label is a login session.
        tokens = [
            _ListedToken(label=key.label, created=_time(key.created), expires=_time(key.expires))
            for key in stored.keys.values()
            if key.account == name and key.label
        ]
        has_password = account.password is not None
        created = _time(account.created)
        listed.append(
            _ListedAccount(name=name, role=account.role, has_password=has_password, created=created, tokens=tokens)
        )
    return listed


def _change(config: Path | None, *, asks_password: bool = False, **fields: Any) -> None:
    from aqdaq.auth.account_changes import AccountChange
    from aqdaq.auth.hashing import hash_password
    from aqdaq.cli.accounts import open_accounts

    accounts = open_accounts(config)
    change = build(AccountChange, **fields)
    if asks_password:
        change = change.model_copy(update={"hashed": hash_password(_read_password(change.name))})
    accounts.change(change)
    note(f"{change.name}: {change.summary}.")
    if change.action == "remove" and not accounts.read().accounts:
        note(
            "That was the last account. A console on loopback is now open to all on this machine, any other to nobody."
        )


def _read_password(name: str) -> str:
    from aqdaq.auth.hashing import MAX_PASSWORD_LENGTH

    if not sys.stdin.isatty():
        try:
            return sys.stdin.buffer.readline(4 * MAX_PASSWORD_LENGTH + 8).decode("utf-8-sig").rstrip("\r\n")
        except UnicodeDecodeError:
            raise InputError("the password on standard input is not UTF-8 text. Save it as UTF-8.") from None
    typed = getpass.getpass(f"Password for {name}: ")
    if typed != getpass.getpass("Once more: "):
        raise InputError("the two passwords differ. Nothing was changed: try again.")
    return typed


def _expiry(duration: str | None) -> int | None:
    if duration is None:
        return None
    with errors_of("--expires"):
        lifetime_ms = parse_duration(duration)
    if not 0 < lifetime_ms <= 3660 * DAY:
        raise InputError(f"--expires: {duration} is out of range. Give up to 3660d, or leave it out.")
    return Clock().now() + lifetime_ms


def _time(time: int | None) -> str | None:
    return None if time is None else format_to_second(time)


def _token_text(token: _ListedToken) -> str:
    if token["expires"]:
        return f"{token['label']} (until {token['expires'][:10]})"
    return token["label"]
