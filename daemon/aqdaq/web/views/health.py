"""What the overview says about a station's health. `status` is what `aqdaq status --json` prints."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

from aqdaq.config.station import Station
from aqdaq.timebase import MINUTE, parse_time
from aqdaq.web.views.instruments import instrument_of

#: A reading is stale after this many poll intervals, but never sooner than `MIN_STALE_MS`.
STALE_AFTER_POLLS = 5
MIN_STALE_MS = MINUTE

#: A CSS class, which sets the colour.
Tone = Literal["good", "busy", "warn", "bad"]


class StatusMessage(NamedTuple):
    """A line in the overview's banner."""

    tone: Tone
    text: str


def stale_channels(station: Station, status: Mapping[str, Any]) -> set[str]:
    """Find the channels whose newest reading is too old to be shown as live."""
    now = parse_time(status["time"])
    stale = set()
    for name, reading in status["channels"].items():
        instrument = instrument_of(station.channels, name)
        if not instrument or not reading["time"]:
            continue
        age_ms = now - parse_time(reading["time"])
        max_age_ms = max(MIN_STALE_MS, STALE_AFTER_POLLS * station.instruments[instrument].poll)
        if age_ms > max_age_ms or not status["instruments"][instrument]["online"]:
            stale.add(name)
    return stale


def status_messages(station: Station, status: Mapping[str, Any]) -> Iterator[StatusMessage]:
    """Yield what is wrong or going on, unless an alarm already says so. An alarm comes only after a delay."""
    alarms = status["alarms"]
    has_database_alarm = any(alarm["kind"] == "database-away" for alarm in alarms)
    if status["database_error"] and not has_database_alarm:
        yield StatusMessage("bad", "The database is unavailable. Readings are kept on disk until it is back.")
    for name, instrument in status["instruments"].items():
        channels = station.channels_of(name)
        invalid = [channel for channel in channels if "invalid" in status["channels"][channel]["flags"]]
        if invalid and instrument["online"] and not instrument["faults"]:
            yield StatusMessage("warn", f"{name} gives no valid reading of {', '.join(invalid)}.")
        alarm_kinds = {alarm["kind"] for alarm in alarms if alarm["subject"] == name}
        yield from _problems(name, instrument, alarm_kinds)
        yield from _activity(name, instrument)


def banner_tone(status: Mapping[str, Any], messages: list[StatusMessage]) -> Tone:
    """Choose the banner's colour. An alarm is red until it is acknowledged, and then amber."""
    tones = {message.tone for message in messages}
    for alarm in status["alarms"]:
        tones.add("warn" if alarm["acknowledged"] else "bad")
    worst_first: tuple[Tone, ...] = ("bad", "warn", "busy")
    return next((tone for tone in worst_first if tone in tones), "good")


def _problems(name: str, instrument: Mapping[str, Any], alarm_kinds: set[str]) -> Iterator[StatusMessage]:
    if not instrument["online"] and "instrument-silent" not in alarm_kinds:
        if instrument["error"]:
            yield StatusMessage("bad", f"{name} is not responding.")
        else:
            yield StatusMessage("busy", f"{name} has not responded yet.")
    if instrument["faults"] and "instrument-fault" not in alarm_kinds:
        yield StatusMessage("bad", f"{name} reports a fault: {', '.join(instrument['faults'])}.")
    if instrument["warnings"] and "instrument-warning" not in alarm_kinds:
        yield StatusMessage("warn", f"{name} reports a warning: {', '.join(instrument['warnings'])}.")


def _activity(name: str, instrument: Mapping[str, Any]) -> Iterator[StatusMessage]:
    check = instrument["check"]
    if check and check["stuck"]:
        yield StatusMessage("bad", check["stuck"])
    elif check and check["prompt"]:
        yield StatusMessage("warn", f"A check is waiting for you. {check['prompt']}")
    elif check or instrument["mode"] in ("zero", "span", "recovery"):
        yield StatusMessage("busy", f"{name} is being checked.")
    if visit := instrument["visit"]:
        yield StatusMessage("warn", f"The {visit['kind']} of {name} is unfinished. Go on with it on the Visit page.")
    if instrument["maintenance"]:
        yield StatusMessage("warn", f"{name} is in maintenance. Its readings are excluded from averages.")
