"""Connections to SQLite and Postgres, and what their failures mean."""

import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

from sqlalchemy import Connection, Engine, create_engine, event, exc, make_url
from sqlalchemy.pool import StaticPool

from aqdaq.errors import AqdaqError, InputError

#: A SQLite file, or a Postgres URL.
Location = Path | str

#: How long a statement waits for a lock that another program holds.
BUSY_TIMEOUT_S = 5
WAL_LIMIT_BYTES = 16 << 20
#: No server restarts in less time than this.
_PING_AFTER_S = 0.05
_LAST_USED = "last_used_s"
# Without these timeouts, a Postgres that vanishes without closing the connection blocks the writer for 15 minutes.
_POSTGRES_DEFAULTS = {
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
    "tcp_user_timeout": "60000",
    "application_name": "aqdaq",
    # A server in SQL_ASCII would otherwise return all text as bytes.
    "client_encoding": "utf8",
}
# Postgres error codes. The second comes from a server that has become a read-only standby.
_INSUFFICIENT_PRIVILEGE = "42501"
_READ_ONLY_TRANSACTION = "25006"
_UNDEFINED_TABLE = "42P01"


class DatabaseUnavailableError(AqdaqError):
    """The database is locked, full or unreachable. A later attempt may succeed."""


class DatabaseReplacedError(DatabaseUnavailableError):
    """The database is no longer the one that was opened, or has been emptied. Open it again."""


class DatabaseDamagedError(AqdaqError):
    """The SQLite file is corrupt, or is not a database."""


class Database:
    """One database, opened either to read or to write. It connects at the first `begin`."""

    def __init__(self, location: Location | None, *, writing: bool, is_busy: bool = False) -> None:
        """Prepare the engine. With no `location`, use an empty SQLite database in memory.

        `is_busy` says that transactions may follow each other without a pause, as at a hub.
        """
        self.location = location
        if isinstance(location, str):
            self.engine = _postgres_engine(location, writing, is_busy)
        else:
            self.engine = _sqlite_engine(location, writing)

    def __str__(self) -> str:
        """Return the database's name for messages, without any password."""
        if isinstance(self.location, str):
            url = self.engine.url
            return f"postgresql://{url.host or url.query.get('host', '')}/{url.database or ''}"
        return str(self.location)

    @contextmanager
    def begin(self) -> Iterator[Connection]:
        """Run a transaction, which commits unless its block raises. A reader sees one snapshot throughout.

        Raises:
            DatabaseUnavailableError: The database is locked, full or unreachable.
            DatabaseDamagedError: The SQLite file is corrupt.
        """
        try:
            with self.engine.begin() as connection:
                yield connection
        except (exc.DBAPIError, sqlite3.Error) as error:
            if translated := self._translate(error):
                raise translated from error
            raise

    def close(self) -> None:
        """Close all connections."""
        self.engine.dispose()

    def _translate(self, error: Exception) -> AqdaqError | None:
        """Turn a driver's error into one for the user. Return None if it points to a bug instead."""
        cause = error.orig if isinstance(error, exc.DBAPIError) else error
        detail = " ".join(str(cause).split())[:300]
        primary_code = getattr(cause, "sqlite_errorcode", 0) & 0xFF
        if primary_code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            return DatabaseDamagedError(
                f"{self} is damaged ({detail}). Recover what is intact with `aqdaq salvage`, or put a backup in its"
                " place with `aqdaq restore`."
            )
        sqlstate = getattr(cause, "sqlstate", None)
        if sqlstate == _UNDEFINED_TABLE or detail.startswith("no such table"):
            return DatabaseReplacedError(
                f"the database {self} has lost its tables: {detail}. Put a backup in its place with `aqdaq restore`."
            )
        refused = sqlstate in (_INSUFFICIENT_PRIVILEGE, _READ_ONLY_TRANSACTION)
        if refused or isinstance(error, exc.OperationalError | exc.InterfaceError | sqlite3.OperationalError):
            return DatabaseUnavailableError(
                f"the database {self} cannot be used: {detail}. Check storage.url, its permissions and its disk,"
                " and that no other program holds it."
            )
        return None


def _sqlite_engine(path: Path | None, writing: bool) -> Engine:
    mode = "rw" if writing else "ro"
    pragmas = _WRITER_PRAGMAS if writing else _READER_PRAGMAS

    def connect() -> sqlite3.Connection:
        if path is not None and writing and not path.exists():
            # SQLite would create it unwritable for the group, whatever the umask allows.
            os.close(os.open(path, os.O_CREAT | os.O_RDONLY, 0o666))
        address = ":memory:" if path is None else f"file:{quote(os.fsencode(path))}?mode={mode}"
        connection = sqlite3.connect(address, BUSY_TIMEOUT_S, uri=True, isolation_level=None, check_same_thread=False)
        try:
            for pragma in pragmas:
                connection.execute(f"PRAGMA {pragma}")
        except sqlite3.Error:
            connection.close()
            raise
        return connection

    if writing:
        engine = create_engine("sqlite://", creator=connect, poolclass=StaticPool)
    else:
        engine = create_engine("sqlite:///reader", creator=connect, max_overflow=-1, pool_size=1)

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")

    return engine


_WRITER_PRAGMAS = (
    "journal_mode=WAL",
    # A commit must be on the disk, because the spool is emptied after it.
    "synchronous=FULL",
    f"journal_size_limit={WAL_LIMIT_BYTES}",
    # Debian's SQLite overwrites what is deleted, which would write every packed reading once more.
    "secure_delete=OFF",
    # A statement's own journal would otherwise go to a temporary file.
    "temp_store=MEMORY",
)
# A reader's cache is emptied by every commit anyway, and the kernel keeps the file's pages.
_READER_PRAGMAS = ("cache_size=-256",)


def _postgres_engine(address: str, writing: bool, is_busy: bool) -> Engine:
    try:
        url = make_url(address).set(drivername="postgresql+psycopg")
    except (exc.ArgumentError, ValueError):
        raise InputError('storage.url: is not a URL. Write "postgresql://user:password@host:5432/database".') from None
    url = url.set(query=_POSTGRES_DEFAULTS | dict(url.query))
    options: dict[str, Any] = {}
    if not writing:
        options = {"isolation_level": "REPEATABLE READ", "execution_options": {"postgresql_readonly": True}}
    try:
        engine = create_engine(url, pool_pre_ping=not is_busy, **options)
    except ImportError:
        raise InputError(
            "storage.url: Postgres needs the `postgres` extra. In aqdaq's folder, run: pip install '.[postgres]'"
        ) from None
    if is_busy:
        _ping_idle_connections(engine)
    return engine


def _ping_idle_connections(engine: Engine) -> None:
    """Replace a pooled connection that the server has dropped, before it is used.

    SQLAlchemy's `pool_pre_ping` would also test one that has only just been used, which costs a busy hub a round trip
    for every batch.
    """

    @event.listens_for(engine, "checkin")
    def note_last_use(_: Any, record: Any) -> None:
        record.info[_LAST_USED] = time.monotonic()

    @event.listens_for(engine, "checkout")
    def ping(connection: Any, record: Any, _: Any) -> None:
        last_used_s = record.info.get(_LAST_USED)
        if last_used_s is None or time.monotonic() - last_used_s < _PING_AFTER_S:
            return
        try:
            engine.dialect.do_ping(connection)
        except engine.dialect.loaded_dbapi.Error as error:
            # The pool then drops all its connections, and makes a new one.
            raise exc.InvalidatePoolError from error
