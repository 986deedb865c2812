"""The console's listener."""

from aqdaq.config.section import Section


class Web(Section):
    """The `[web]` table."""

    listen: str = "127.0.0.1:8080"
