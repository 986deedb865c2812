"""Sending the station's data to a hub."""

from aqdaq.config.section import Section


class Uplink(Section):
    """The `[uplink]` table."""
