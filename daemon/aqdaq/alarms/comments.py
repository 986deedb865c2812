"""What people say when they acknowledge an alarm. The logbook keeps it."""

from collections.abc import Sequence

from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Alarm
from aqdaq.timebase import LATEST


def acknowledgement_line(kind: str, comment: str) -> str:
    """Word the acknowledgement of a kind of alarm for the logbook."""
    line = f"{kind} acknowledged"
    return f"{line}: {comment}" if comment else line


def stored_comments(reader: StationReader, alarms: Sequence[Alarm]) -> dict[Alarm, str]:
    """Return the latest comment on each of these alarms that has one."""
    acknowledged = [alarm for alarm in alarms if alarm.acknowledged is not None]
    if not acknowledged:
        return {}
    start = min(alarm.since for alarm in acknowledged)
    end = max(alarm.cleared or LATEST for alarm in acknowledged)
    events = [event for event in reader.events(start, end) if event.kind == "alarm" and " acknowledged: " in event.text]
    comments = {}
    for alarm in acknowledged:
        for event in events:
            line, _, comment = event.text.partition(": ")
            is_on_it = event.subject == alarm.subject and line == acknowledgement_line(alarm.kind, "")
            if is_on_it and alarm.since <= event.time < (alarm.cleared or LATEST):
                comments[alarm] = comment
    return comments
