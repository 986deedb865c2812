"""A message as a sample: a bare number, or JSON."""

import json
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from aqdaq_drivers.base import Problem, Sample, Value
from aqdaq_drivers.protocols.mqtt.settings import MqttReading
from aqdaq_drivers.values import NUMBER, concentration_unit, invalid

# The years 2000 to 2199, in milliseconds. An earlier stamp comes from a clock that was never set.
_EARLIEST, _LATEST = 946_684_800_000, 7_258_118_400_000
_ABSENT = object()


def parse(payload: bytes, readings: Mapping[str, MqttReading], utc_offset: str | None) -> Sample:
    """`readings` are those of the message's topic. One that the message lacks is left out, unless it lacks all."""
    try:
        text = payload.decode("utf-8-sig").strip("\0")
        document = json.loads(text) if _wants_json(readings) else None
    except (ValueError, RecursionError):
        return malformed(readings, f"{payload[:40]!r} is not {'JSON' if _wants_json(readings) else 'text'}")
    time_field = next(iter(readings.values())).time_field
    try:
        time = parse_time(_find(document, time_field), utc_offset) if time_field else None
    except ValueError as error:
        return malformed(readings, f"in the field {time_field!r}, {error}")
    values = {name: _value(each, document) if each.field else each.parse(text) for name, each in readings.items()}
    present = {name: value for name, value in values.items() if value}
    absent = {name: invalid(Problem.MALFORMED, f"there is no field {each.field!r}") for name, each in readings.items()}
    return Sample(present or absent, time=time)


def malformed(readings: Mapping[str, MqttReading], detail: str) -> Sample:
    return Sample(dict.fromkeys(readings, invalid(Problem.MALFORMED, detail)))


def parse_time(stamp: object, utc_offset: str | None) -> int:
    """ISO 8601, or seconds, milliseconds, microseconds or nanoseconds since 1970, which their size tells apart."""
    if stamp is _ABSENT:
        raise ValueError("the time is missing")
    text = str(stamp).strip()
    if re.fullmatch(NUMBER, text):
        times = [float(text) * factor for factor in (1e3, 1, 1e-3, 1e-6)]
    else:
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(f"{text!r:.40} is not a time") from None
        if not moment.tzinfo:
            if not utc_offset:
                raise ValueError(f"{text!r:.40} has no UTC offset: set the instrument's `utc_offset`")
            moment = datetime.fromisoformat(moment.isoformat() + utc_offset)
        times = [moment.timestamp() * 1000]
    for time in times:
        if _EARLIEST <= time < _LATEST:
            return round(time)
    raise ValueError(f"{text!r:.40} is not in the years 2000 to 2199")


def _wants_json(readings: Mapping[str, MqttReading]) -> bool:
    return any(each.field for each in readings.values())


def _find(document: Any, path: str) -> Any:
    """Dots lead into objects and lists, as in "gases.0.value", unless a key has them itself, as "pm2.5" does."""
    if isinstance(document, list):
        document = {str(index): each for index, each in enumerate(document)}
    if not isinstance(document, dict):
        return _ABSENT
    if path in document:
        return document[path]
    inner = (_find(document[key], path[len(key) + 1 :]) for key in document if path.startswith(f"{key}."))
    return next((each for each in inner if each is not _ABSENT), _ABSENT)


def _value(reading: MqttReading, document: Any) -> Value | None:
    found = _find(document, reading.field or "")
    if found is _ABSENT:
        return None
    if isinstance(found, bool | list | dict):
        return invalid(Problem.MALFORMED, f"the field {reading.field!r} is not a number")
    unit = None
    if reading.unit_field:
        word = _find(document, reading.unit_field)
        if not isinstance(word, str) or not 0 < len(word) <= 32 or not word.isprintable():
            return invalid(Problem.MALFORMED, f"the field {reading.unit_field!r} holds no unit")
        unit = concentration_unit(word) or word
    return reading.parse(str(found), unit)
