"""Sending the station's data to a hub."""

import re
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self
from urllib.parse import unquote_to_bytes, urlsplit

from pydantic import AfterValidator, Field, model_validator

from aqdaq.config.base import PathText, Section, SettingError, duration_between, reveal
from aqdaq.config.web import is_loopback
from aqdaq.errors import InputError
from aqdaq.timebase import MINUTE

#: What a hub may ask of a station. "edits" includes sign-offs, notes and acknowledging an alarm.
Permission = Literal["edits", "checks"]

_MAX_PROXY_LENGTH = 1000


class ProxyAddress(NamedTuple):
    """Where an HTTP proxy listens. `credentials` are "USER:PASSWORD"."""

    host: str
    port: int
    credentials: bytes | None


def _is_http_url(url: str) -> bool:
    try:
        parts = urlsplit(url)
        # Both lines raise ValueError: the first for a bad port, the second for a bad host name.
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        (parts.hostname or "").encode("idna")
    except ValueError:
        return False
    return is_valid and re.fullmatch(r"[!-~]+", url) is not None


def _parse_proxy(url: str) -> ProxyAddress:
    """Never quote `url` in a message: it may hold a password."""
    parts = urlsplit(url) if _is_http_url(url) and len(url) <= _MAX_PROXY_LENGTH else None
    if parts is None or parts.scheme != "http" or parts.path.strip("/") or parts.query or parts.fragment:
        raise InputError(
            'is no address of an HTTP proxy. Write it as "http://HOST:PORT" or "http://USER:PASSWORD@HOST:PORT", even'
            " for a hub with https. Percent-encode the password: # is %23, / is %2F and ? is %3F."
        )
    credentials = None
    if parts.username is not None:
        credentials = unquote_to_bytes(f"{parts.username}:{parts.password or ''}")
    return ProxyAddress(parts.hostname or "", parts.port or 80, credentials)


def _check_proxy(text: str) -> str:
    if not text.startswith(("env:", "file:")):
        _parse_proxy(text)
    return text


def _check_url(url: str) -> str:
    if not _is_http_url(url):
        raise InputError('is no address of a hub. Write it as "https://hub.example.org".')
    parts = urlsplit(url)
    if parts.username is not None or parts.query or parts.fragment:
        raise InputError("takes a host, a port and a path, and nothing else. The token has a key of its own.")
    return url.rstrip("/")


class Uplink(Section):
    """The `[uplink]` table. `every` is milliseconds."""

    url: Annotated[str, AfterValidator(_check_url)]
    token: Annotated[str, Field(min_length=1, repr=False)]
    every: Annotated[int, duration_between("1s", "24h")] = 5 * MINUTE
    ca_file: PathText | None = None
    proxy: Annotated[Annotated[str, AfterValidator(_check_proxy)] | None, Field(repr=False)] = None
    allow_http: bool = False
    accept: Annotated[list[Permission], Field(max_length=10)] = []

    @model_validator(mode="after")
    def _refuse_plain_http(self) -> Self:
        parts = urlsplit(self.url)
        if parts.scheme == "http" and not (self.allow_http or is_loopback(parts.hostname or "")):
            raise SettingError(
                ["url"],
                "plain HTTP would show the token and the data to the network. Use https://, or, inside a VPN, add"
                " allow_http = true.",
            )
        return self

    def proxy_address(self, folder: Path) -> ProxyAddress | None:
        """Read `proxy`, which is a secret like the token. Return None if there is none.

        Raises:
            InputError: It cannot be read, is malformed, or would see the token.
        """
        if self.proxy is None:
            return None
        try:
            address = _parse_proxy(reveal(self.proxy, folder).strip())
        except InputError as error:
            raise InputError(f"uplink.proxy: {error}") from None
        if urlsplit(self.url).scheme == "http" and not (self.allow_http or is_loopback(address.host)):
            raise InputError("uplink.proxy: it would see the token and the data. Use https:// in uplink.url.")
        return address

    def secret(self, folder: Path) -> str:
        """Read the token. Call this for each use, as a token file may be replaced while the daemon runs.

        Raises:
            InputError: The token cannot be read, or is malformed.
        """
        try:
            token = reveal(self.token, folder).strip()
        except InputError as error:
            raise InputError(f"uplink.token: {error}") from None
        if not re.fullmatch(r"[!-~]{1,200}", token):
            raise InputError("uplink.token: is no token. Give the last line that `aqdaq hub add-station` printed.")
        return token
