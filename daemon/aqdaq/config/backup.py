"""Scheduled backups."""

from aqdaq.config.section import Section


class Backup(Section):
    """The `[backup]` table."""
