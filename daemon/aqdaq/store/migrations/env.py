"""Alembic runs this to migrate."""

from alembic import context

from aqdaq.store.migrations import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
