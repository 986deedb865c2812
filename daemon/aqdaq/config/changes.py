"""What differs between two versions of the settings, in words for the logbook."""

import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from aqdaq.config.channels import ChannelSettings
from aqdaq.config.last_good import SettingsText

#: A logbook entry lists this many changes, and counts the rest.
MAX_LISTED = 20

# Viewers and the hub read the logbook. So text from the station file is shown only if it is known to be no secret.
_SECRET_KEY = re.compile(r"pass|token|secret|login|pin\b", re.IGNORECASE)
_PUBLIC_TEXT_KEYS = frozenset(
    [
        *("driver", "model", "framing", "role", "source", "calibration_source", "qc", "multipoint", "titration"),
        *("reading", "unit", "gas", "name", "id", "qc_rules", "off", "format", "type", "table", "order"),
    ]
)
_DURATION_OR_TIME = re.compile(r"[\d.]+ ?(ms|s|m|h|d)|\d\d?:\d\d")
_PORT_WITHOUT_LOGIN = re.compile(r"[\w+.:/-]+")

#: The keys of `ChannelSettings` that an unchanged station file of release 0.1.0 now gives other values.
_SET_BY_UPGRADE = ("decision_capture", "instrument", "on_failed_check", "has_default_range")

#: Each value that is not a table, by the path of its key.
_Values = dict[tuple[str, ...], Any]


def channel_changes(old: ChannelSettings, new: ChannelSettings) -> str:
    """Describe how a channel's settings differ, as in "span.value from 400 to 412; correction from hold to none"."""
    old_values = dict(_flatten(old.model_dump(mode="json")))
    new_values = dict(_flatten(new.model_dump(mode="json")))
    return _listed(list(_changes(old_values, new_values, lambda path, value: True)))


def is_upgrade_alone(old: ChannelSettings, new: ChannelSettings) -> bool:
    """Tell whether `old` is what release 0.1.0 stored for the station file that now gives `new`."""
    # That release stored its default span limit, and lacked the other keys.
    tolerance = new.tolerance.model_copy(update={"span": new.tolerance.span or "5%"})
    lacked = {key: ChannelSettings.model_fields[key].default for key in _SET_BY_UPGRADE}
    return old != new and old == new.model_copy(update={"tolerance": tolerance, **lacked})


def file_changes(old: SettingsText, new: SettingsText) -> str:
    """Describe how two valid station files differ, without any secret. Return "" if they do not.

    What `channel_changes` describes is left out.
    """
    old_tables = tomllib.loads(old.station_file)
    new_tables = tomllib.loads(new.station_file)
    changes = []
    for section, noun in (("instruments", "instrument"), ("channels", "channel")):
        old_entries = old_tables.get(section, {})
        new_entries = new_tables.get(section, {})
        for name in [name for name in new_entries if name not in old_entries]:
            changes.append(f"{noun} {name} added")
            del new_entries[name]
        for name in [name for name in old_entries if name not in new_entries]:
            changes.append(f"{noun} {name} removed")
            del old_entries[name]
    changes += _changes(_outside_channel_settings(old_tables), _outside_channel_settings(new_tables), _is_public)
    for name, text in new.model_files.items():
        if old.model_files.get(name, text) != text:
            changes.append(f"model file {name} changed")
    return _listed(changes)


def _outside_channel_settings(tables: Mapping[str, Any]) -> _Values:
    return {
        path: value
        for path, value in _flatten(tables)
        if not (path[0] == "channels" and path[2] in ChannelSettings.model_fields)
    }


def _flatten(table: Mapping[str, Any], parents: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield the path and value of each key that is set. A table in a list goes by its name, or else its number."""
    for key, value in table.items():
        path = (*parents, key)
        if isinstance(value, dict):
            yield from _flatten(value, path)
        elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
            for number, item in enumerate(value, 1):
                label = item.get("name", number) if isinstance(item, dict) else number
                yield from _flatten({f"{key}[{label}]": item}, parents)
        elif value is not None and value != []:
            yield path, value


def _changes(old: _Values, new: _Values, is_public: Callable[[tuple[str, ...], Any], bool]) -> Iterator[str]:
    for path in old | new:
        key = ".".join(path)
        values = [version[path] for version in (old, new) if path in version]
        if old.get(path) == new.get(path):
            continue
        if not all(is_public(path, value) for value in values):
            yield f"{key} changed"
        elif path not in old:
            yield f"{key} set to {_text(new[path])}"
        elif path not in new:
            yield f"{key} removed (it was {_text(old[path])})"
        else:
            yield f"{key} from {_text(old[path])} to {_text(new[path])}"


def _is_public(path: tuple[str, ...], value: Any) -> bool:
    key = path[-1]
    if _SECRET_KEY.search(key):
        return False
    if isinstance(value, list):
        return all(_is_public(path, item) for item in value)
    if not isinstance(value, str) or key in _PUBLIC_TEXT_KEYS:
        return True
    pattern = _PORT_WITHOUT_LOGIN if key == "port" else _DURATION_OR_TIME
    return pattern.fullmatch(value) is not None


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return str(value)


def _listed(changes: list[str]) -> str:
    listed = changes[:MAX_LISTED]
    if len(changes) > MAX_LISTED:
        listed.append(f"and {len(changes) - MAX_LISTED} more")
    return "; ".join(listed)
