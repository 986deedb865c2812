"""The summary of each station that the hub lists: its state, alarms, capture and last check."""

import json
from collections.abc import Callable, Iterable
from typing import Literal, TypedDict, TypeVar, get_args

from sqlalchemy import Connection

from aqdaq.metrology.verdict import Verdict, severity
from aqdaq.store.hub import downtime
from aqdaq.store.hub.duplicates import DUPLICATED, duplicate_of, duplicate_text
from aqdaq.store.hub.stations import RegisteredStation, registered_stations
from aqdaq.timebase import DAY, SECOND, format_to_second

Item = TypeVar("Item")
SortOrder = Literal["state", "station", "heard", "alarms", "capture", "check"]
#: Worst first. These words are in the API and the metrics; `silent` means offline.
StationState = Literal["silent", "alarm", "never heard", "catching up", "well", "revoked"]
STATES: tuple[StationState, ...] = get_args(StationState)

#: How long a station's loss of history stays in the list.
_HISTORY_LOSS_SHOWN_MS = 7 * DAY


class ListedAlarm(TypedDict):
    """An alarm that was active at the station's last upload, or the hub's own `station-duplicated`."""

    kind: str
    subject: str
    text: str


class ListedCheck(TypedDict):
    """The worst of the latest checks of the station's channels."""

    time: str
    channel: str
    verdict: Verdict
    decision: Literal["void", "accept"] | None


class StationSummary(TypedDict):
    """One entry of `/api/v1/stations`. Times are ISO 8601, in station time."""

    station: str
    state: StationState
    heard: str | None
    unheard_seconds: int | None
    alarm_count: int
    alarms: list[ListedAlarm]
    capture: float | None
    capture_channel: str | None
    last_check: ListedCheck | None
    history_lost: str | None
    rotation_pending: bool
    software: str | None


def is_offline(station: RegisteredStation, now: int, silent_after_ms: int, listening_since: int = 0) -> bool:
    """Return whether a station's uploads have stopped.

    A station that has never sent anything may not be set up yet, and a revoked one is not expected to send.

    Args:
        station: The station, whose own upload period may allow it longer than `silent_after_ms`.
        now: The present time, in milliseconds since 1970 UTC.
        silent_after_ms: The hub's `alarms.silent_after`.
        listening_since: When the hub's last downtime ended. Earlier time is not held against the station.
    """
    if station.token is None or station.heard is None:
        return False
    if station.silent_since is not None and station.heard < station.silent_since:
        # It was offline before any downtime of the hub.
        return True
    unheard_ms = now - max(station.heard, listening_since)
    return unheard_ms > max(silent_after_ms, station.patience)


def summarize_stations(connection: Connection, now: int, silent_after_ms: int) -> list[StationSummary]:
    """Summarise every registered station, allowing for the hub's own downtime."""
    listening_since = downtime.listening_since(connection, now, silent_after_ms)
    return [
        summarize_station(station, now, silent_after_ms, listening_since) for station in registered_stations(connection)
    ]


def summarize_station(
    station: RegisteredStation, now: int, silent_after_ms: int, listening_since: int = 0
) -> StationSummary:
    """Summarise a station from the status of its last upload. The arguments are those of `is_offline`."""
    status = json.loads(station.status or "{}")
    if duplicate_of(station, now):
        alarm = ListedAlarm(kind=DUPLICATED, subject=station.name, text=duplicate_text(station.name))
        status["alarms"] = [alarm, *status.get("alarms", [])]
        status["alarm_count"] = status.get("alarm_count", 0) + 1

    def station_time(time: int) -> str:
        return format_to_second(time, station.utc_offset)

    state: StationState
    if station.token is None:
        state = "revoked"
    elif is_offline(station, now, silent_after_ms, listening_since):
        state = "silent"
    elif status.get("alarm_count"):
        state = "alarm"
    elif station.heard is None:
        state = "never heard"
    elif status.get("catching_up"):
        state = "catching up"
    else:
        state = "well"

    summary = StationSummary(
        station=station.name,
        state=state,
        heard=None,
        unheard_seconds=None,
        alarm_count=status.get("alarm_count", 0),
        alarms=status.get("alarms", []),
        capture=None,
        capture_channel=None,
        last_check=None,
        history_lost=None,
        rotation_pending=station.former_token is not None,
        software=status.get("software"),
    )
    if station.heard is not None:
        summary["heard"] = station_time(station.heard)
        summary["unheard_seconds"] = max(0, now - station.heard) // SECOND
    # The capture that a station last sent is out of date once it has stopped sending.
    if state not in ("revoked", "silent"):
        summary["capture"] = status.get("capture")
        summary["capture_channel"] = status.get("capture_channel")
    if check := status.get("last_check"):
        summary["last_check"] = check | {"time": station_time(check["time"])}
    lost_at = status.get("history_lost")
    if lost_at and now - lost_at < _HISTORY_LOSS_SHOWN_MS:
        summary["history_lost"] = station_time(lost_at)
    return summary


def search_and_sort(
    summaries: Iterable[StationSummary], search: str, order: SortOrder, *, reverse: bool = False
) -> list[StationSummary]:
    """Return the stations whose name, state or alarms contain every word of `search`, worst first by `order`."""
    found = matching(summaries, search, _searchable_text)
    return sorted(found, key=_SORT_KEYS[order], reverse=reverse)


def matching(items: Iterable[Item], search: str, text_of: Callable[[Item], str]) -> list[Item]:
    """Return the items whose text contains every word of `search`, in upper or lower case."""
    words = search.casefold().split()
    if not words:
        return list(items)
    found = []
    for item in items:
        text = text_of(item).casefold()
        if all(word in text for word in words):
            found.append(item)
    return found


def _searchable_text(summary: StationSummary) -> str:
    parts = [summary["station"], summary["state"]]
    for alarm in summary["alarms"]:
        parts += [alarm["kind"], alarm["subject"], alarm["text"]]
    return " ".join(parts)


def _longest_unheard_first(summary: StationSummary) -> tuple[bool, int]:
    unheard_s = summary["unheard_seconds"]
    return unheard_s is not None, -(unheard_s or 0)


def _worst_check_first(summary: StationSummary) -> tuple[int, str]:
    check = summary["last_check"]
    if check is None:
        return 1, ""
    return -severity(check["verdict"], check["decision"]), check["time"]


_SORT_KEYS: dict[SortOrder, Callable[[StationSummary], tuple[object, ...]]] = {
    "state": lambda summary: (STATES.index(summary["state"]), -summary["alarm_count"]),
    "station": lambda summary: (summary["station"].casefold(),),
    "heard": _longest_unheard_first,
    "alarms": lambda summary: (-summary["alarm_count"],),
    "capture": lambda summary: (summary["capture"] is None, summary["capture"] or 0),
    "check": _worst_check_first,
}
