"""What the pages and the API need to know about a station's instruments."""

import math
from collections.abc import Mapping
from typing import Any

from aqdaq.acquisition.checks.run import CheckRun
from aqdaq.acquisition.status import describe_run
from aqdaq.config.base import SettingError
from aqdaq.config.channels import Channel, ChannelSettings
from aqdaq.config.cross_checks import require_checkable
from aqdaq.config.station import Station
from aqdaq.timebase import MINUTE, SECOND

#: How long a check's trace and verdict stay on its instrument's card after it has ended.
SHOW_VERDICT_MS = 60 * MINUTE


def instrument_of(channels: Mapping[str, Channel | ChannelSettings], name: str) -> str | None:
    """Return the instrument that measures a channel, or the sources of a derived one."""
    if name not in channels:
        return None
    derive = channels[name].derive
    return channels[derive.nox if derive else name].instrument


def is_checkable(equipped: Station, instrument: str) -> bool:
    """Tell whether this instrument has all that a check needs. `equipped` is `LiveStation.equipped_station`."""
    try:
        require_checkable(instrument, equipped.instruments, equipped.channels)
    except SettingError:
        return False
    return True


def check_cards(runs: Mapping[str, CheckRun], station: Station, now: int) -> dict[str, dict[str, Any]]:
    """Describe each instrument's running or recent check: the API's fields, and its progress."""
    cards = {}
    for instrument, run in runs.items():
        ends = run.ends or now
        if run.phase == "done" and now - ends >= SHOW_VERDICT_MS:
            continue
        cards[instrument] = {
            **describe_run(run, station),
            "gases": run.gases,
            "is_held": run.hold_ms is not None,
            "time_left": _countdown(run.ends, now),
            "phase_time_left": _countdown(run.phase_ends, now),
            "progress": (now - run.started) / max(1, ends - run.started),
        }
    return cards


def _countdown(until: int | None, now: int) -> str | None:
    """Format the time left as minutes and seconds, such as `4:05`."""
    if until is None:
        return None
    left_s = max(0, math.ceil((until - now) / SECOND))
    minutes, seconds = divmod(left_s, 60)
    return f"{minutes}:{seconds:02}"
