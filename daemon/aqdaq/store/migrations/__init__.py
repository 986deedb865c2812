"""Reads the format version of a database, and migrates it to this release's."""

from pathlib import Path

from sqlalchemy import Connection, inspect, text

from aqdaq.errors import InputError

_FOLDER = Path(__file__).parent
#: Every format so far, oldest first. A migration's file is named for it, so that Alembic loads only when one is due.
VERSIONS = sorted(file.name[1:5] for file in (_FOLDER / "versions").glob("v[0-9]*.py"))
#: The format of release 0.1.0. Commands that only read take it as it is, so reports work straight after an upgrade.
OLDEST_READABLE = "0003"
VERSION_TABLE = "aqdaq_version"


def stored_version(connection: Connection, name: str) -> str | None:
    """Return the database's format version, such as "0003", or None if the database is empty.

    Raises:
        InputError: A newer release wrote it. The message calls the database `name`.
    """
    if not inspect(connection).has_table(VERSION_TABLE):
        return None
    version: str | None = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}"))
    if version is not None and version not in VERSIONS:
        raise InputError(
            f"{name} was written by a newer release of aqdaq (format {version}; this one knows up to {VERSIONS[-1]})."
            " It is untouched. Install the newer release, or restore a backup made by this one."
        )
    return version


def migrate(connection: Connection, target: str = "head") -> None:
    """Run the migrations up to the version `target`, inside the caller's transaction."""
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_FOLDER).replace("%", "%%"))
    command.upgrade(config, target)
