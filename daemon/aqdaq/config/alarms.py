"""When to call for help, and whom."""

from aqdaq.config.section import Section


class Alarms(Section):
    """The `[alarms]` table."""
