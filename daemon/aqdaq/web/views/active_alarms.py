"""The alarms that are active at a station, as its hub knows them."""

from typing import Any

from aqdaq.alarms.comments import stored_comments
from aqdaq.alarms.state import describe_alarm
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub.duplicates import DUPLICATED
from aqdaq.store.hub.incoming import SILENT
from aqdaq.store.records import Alarm


def active_station_alarms(reader: StationReader) -> list[Alarm]:
    """Return the stored alarms that have not cleared, other than those that a hub raised itself."""
    return [alarm for alarm in reader.alarms() if alarm.cleared is None and alarm.kind not in (SILENT, DUPLICATED)]


def describe_active_alarms(reader: StationReader) -> list[dict[str, Any]]:
    """Describe `active_station_alarms` as a station's API does."""
    active = active_station_alarms(reader)
    comments = stored_comments(reader, active)
    return [describe_alarm(alarm, reader.utc_offset, comments.get(alarm)) for alarm in active]
