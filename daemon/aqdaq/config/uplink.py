"""Sending the station's data to a hub."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from aqdaq.config.base import PathText, Section, SettingError, duration_between, reveal
from aqdaq.config.web import is_loopback
from aqdaq.errors import InputError
from aqdaq.timebase import MINUTE

#: What a hub may ask of a station. "edits" includes sign-offs, notes and acknowledging an alarm.
Permission = Literal["edits", "checks"]


def _check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        # Both lines raise ValueError: the first for a bad port, the second for a bad host name.
        is_valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        (parts.hostname or "").encode("idna")
    except ValueError:
        is_valid = False
    if not is_valid or not re.fullmatch(r"[!-~]+", url):
        raise InputError('is no address of a hub. Write it as "https://hub.example.org".')
    if parts.username is not None or parts.query or parts.fragment:
        raise InputError("takes a host, a port and a path, and nothing else. The token has a key of its own.")
    return url.rstrip("/")


class Uplink(Section):
    """The `[uplink]` table. `every` is milliseconds."""

    url: Annotated[str, AfterValidator(_check_url)]
    token: Annotated[str, Field(min_length=1, repr=False)]
    every: Annotated[int, duration_between("1s", "24h")] = 5 * MINUTE
    ca_file: PathText | None = None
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
