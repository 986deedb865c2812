"""When the hub was last down. Whichever process scans for offline stations notes the time, so a gap is downtime."""

import json
from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, select

from aqdaq.store.db.replication_schema import hub_job
from aqdaq.timebase import MINUTE, SECOND

SCAN_JOB = "silent stations"
_MISSED_SCANS_UNTIL_DOWN = 3
#: A shorter gap may be no more than a busy machine.
_MIN_DOWNTIME_MS = 10 * SECOND


def scan_period_ms(silent_after_ms: int) -> int:
    """Return the time between scans, for the hub's `alarms.silent_after`."""
    return min(MINUTE, silent_after_ms // 2)


def end_of_downtime(scan_state: Mapping[str, Any], now: int, silent_after_ms: int) -> int:
    """Return since when the hub has been listening, by the state that the last scan left. `now` if that is overdue."""
    longest_gap_ms = max(_MIN_DOWNTIME_MS, _MISSED_SCANS_UNTIL_DOWN * scan_period_ms(silent_after_ms))
    if now - scan_state.get("looked", 0) > longest_gap_ms:
        return now
    return min(now, int(scan_state.get("listening_since", now)))


def listening_since(connection: Connection, now: int, silent_after_ms: int) -> int:
    """Return the `end_of_downtime` of the hub with this database, or 0 if it has never scanned."""
    memory = connection.scalar(select(hub_job.c.memory).filter_by(name=SCAN_JOB))
    if memory is None:
        return 0
    return end_of_downtime(json.loads(memory), now, silent_after_ms)
