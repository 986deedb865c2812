"""Does once for all tests what a real process does once in its life, and a test would repeat with the same result.

Each function here is pure, and still runs for every new input. Processes that a test starts reuse nothing.
"""

import functools
import pickle
import tomllib

import jinja2
import typer.main
from sqlalchemy import Engine, event, inspect
from sqlalchemy.util import LRUCache

from aqdaq.auth import hashing
from aqdaq.store import migrations


def reuse_work():
    """Make this process remember compiled SQL, templates, commands, migrations, TOML and password hashes."""
    _share_compiled_sql()
    _replay_migrations()
    _remember_toml()
    _remember(hashing, "_scrypt", lambda *arguments: arguments)
    _remember(typer.main, "get_command_from_info", lambda command_info, **rest: (id(command_info), str(rest)))
    _remember(jinja2.Environment, "compile", lambda _environment, *template, **options: (template, str(options)))


def _remember(owner, name, key_of):
    """Replace a function by one that calls it once for each key that `key_of` makes of its arguments."""
    function = getattr(owner, name)
    calls = {}

    @functools.wraps(function)
    def remembering(*arguments, **options):
        key = key_of(*arguments, **options)
        if key not in calls:
            # The arguments are kept, so that no other object can get an id that is in the key.
            calls[key] = (function(*arguments, **options), arguments, options)
        return calls[key][0]

    setattr(owner, name, remembering)


def _remember_toml():
    """Parse each text once. Every caller gets a copy, which it may change."""
    parse = tomllib.loads

    @functools.lru_cache(200)
    def pickled(text, **options):
        return pickle.dumps(parse(text, **options))

    tomllib.loads = lambda text, **options: pickle.loads(pickled(text, **options))


class _CompiledSql(LRUCache):
    """SQLAlchemy's keys start with the engine's own dialect object. These start with its name."""

    def get(self, key, default=None):
        return super().get((key[0].name, *key[1:]), default)

    def __setitem__(self, key, statement):
        super().__setitem__((key[0].name, *key[1:]), statement)


def _share_compiled_sql():
    compiled = _CompiledSql(2000)
    event.listen(Engine, "engine_connect", lambda connection: connection.execution_options(compiled_cache=compiled))


def _replay_migrations():
    """Give an empty database the statements that Alembic sent to the first of its kind."""
    migrate = migrations.migrate
    recordings = {}

    def replay(connection, target="head"):
        key = (connection.dialect.name, target)
        if inspect(connection).get_table_names():
            migrate(connection, target)
        elif key in recordings:
            for statement, parameters in recordings[key]:
                connection.exec_driver_sql(statement, parameters)
        else:
            statements = []

            def record(_connection, _cursor, statement, parameters, *_):
                statements.append((statement, parameters))

            event.listen(connection, "before_cursor_execute", record)
            migrate(connection, target)
            event.remove(connection, "before_cursor_execute", record)
            recordings[key] = statements

    migrations.migrate = replay
