"""Where the data are kept."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from aqdaq.config.base import Section, duration_between, reveal
from aqdaq.errors import InputError
from aqdaq.timebase import HOUR, MINUTE

_SQLITE = "sqlite:///"
_POSTGRES = ("postgresql://", "postgres://", "postgresql+psycopg://")


def _check_url(url: str, *, secret_allowed: bool = True) -> str:
    is_sqlite_file = url.startswith(_SQLITE) and url.removeprefix(_SQLITE) not in ("", ":memory:")
    is_secret = secret_allowed and url.startswith(("env:", "file:"))
    if is_sqlite_file or is_secret or url.startswith(_POSTGRES):
        return url
    raise InputError('names no database. Write "sqlite:///station.db" or "postgresql://user@host/database".')


DatabaseUrl = Annotated[str, AfterValidator(_check_url), Field(repr=False)]


class Storage(Section):
    """The `[storage]` table. Durations are milliseconds."""

    url: DatabaseUrl = "sqlite:///station.db"
    commit_every: Annotated[int, duration_between("1s", "24h")] = 5 * MINUTE
    pack_after: Annotated[int, duration_between("0s", "366d")] = 6 * HOUR
    keep_raw: Annotated[int, duration_between("7d", "36600d")] | None = None

    def location(self, folder: Path, state_dir: Path) -> Path | str:
        """Return the path of the SQLite file, or the Postgres URL with its password.

        Args:
            folder: Where the path of a "file:PATH" secret starts.
            state_dir: Where the path of a SQLite file starts.
        """
        try:
            url = _check_url(reveal(self.url, folder), secret_allowed=False)
        except InputError as error:
            raise InputError(f"storage.url: {error}") from None
        if url.startswith(_SQLITE):
            return state_dir / url.removeprefix(_SQLITE)
        return url
