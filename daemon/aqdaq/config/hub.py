"""The hub's file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from aqdaq.config.alarms import Recipients
from aqdaq.config.base import Section, SettingError, duration_between, read_settings
from aqdaq.config.paths import SYSTEM_FOLDER, read_toml
from aqdaq.config.storage import DatabaseUrl, Storage
from aqdaq.config.web import Web
from aqdaq.errors import InputError
from aqdaq.timebase import MINUTE

SYSTEM_STATE = Path("/var/lib/aqdaq-hub")


class HubTable(Section):
    """The `[hub]` table."""

    name: Annotated[str, Field(min_length=1, max_length=100)] = "aqdaq hub"
    allow_http: bool = False
    batches_at_once: Annotated[int, Field(ge=1, le=12)] = 4


class HubStorage(Section):
    """The `[storage]` table."""

    url: DatabaseUrl = "sqlite:///hub.db"


class HubAlarms(Section):
    """The `[alarms]` table. `silent_after` is milliseconds."""

    silent_after: Annotated[int, duration_between("1s", "366d")] = 30 * MINUTE
    notify: Recipients = []
    capture: Annotated[float, Field(gt=0, le=1)] = 0.9


class HubFile(Section):
    """The tables of a hub file."""

    hub: HubTable = HubTable()
    storage: HubStorage = HubStorage()
    web: Web = Web()
    alarms: HubAlarms = HubAlarms()

    @model_validator(mode="after")
    def _refuse_plain_http(self) -> Self:
        if not (self.web.is_loopback or self.web.has_tls or self.hub.allow_http):
            raise SettingError(
                ["web", "listen"],
                "plain HTTP would show tokens and passwords to the network. Add `certificate` and `key`, or listen on"
                " 127.0.0.1 behind a proxy. Inside a network that you trust, set allow_http = true under [hub].",
            )
        return self


@dataclass(frozen=True)
class Hub:
    """A hub's file that has been read and checked."""

    path: Path
    file: HubFile

    @property
    def folder(self) -> Path:
        """Where the file's relative paths start."""
        return self.path.parent

    @property
    def state_dir(self) -> Path:
        """Where a relative SQLite file lies: beside the file, or where the systemd unit may write."""
        return SYSTEM_STATE if self.folder == SYSTEM_FOLDER else self.folder

    def database(self) -> Path | str:
        """Return the path of the SQLite file, or the Postgres URL with its password."""
        return Storage(url=self.file.storage.url).location(self.folder, self.state_dir)


def read_hub(path: Path | None) -> Hub:
    """Read and validate a hub file. The default is $AQDAQ_HUB_CONFIG, ./hub.toml or /etc/aqdaq/hub.toml.

    Raises:
        InputError: The file is missing or wrong.
    """
    path = path or _find_hub_file()
    if "station" in read_toml(path):
        raise InputError(f"{path}: is a station's file. A hub has one of its own, with [storage] and [web].")
    return Hub(path.absolute(), read_settings(HubFile, path))


def _find_hub_file() -> Path:
    if named := os.environ.get("AQDAQ_HUB_CONFIG"):
        return Path(named)
    for candidate in (Path("hub.toml"), SYSTEM_FOLDER / "hub.toml"):
        if candidate.exists():
            return candidate
    raise InputError(
        f"there is no hub file in ./hub.toml or {SYSTEM_FOLDER}/hub.toml. Name one with -c or AQDAQ_HUB_CONFIG."
        " For a trial, an empty one will do: `touch hub.toml`."
    )
