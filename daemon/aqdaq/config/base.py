"""What the station file and the hub file share: the base class of their tables, value types, and reading."""

import os
import re
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import ErrorDetails

from aqdaq.config.paths import read_text, read_toml
from aqdaq.errors import InputError, suggest
from aqdaq.timebase import HOUR, MINUTE, format_duration, parse_duration

Key = tuple[str | int, ...]


class SettingError(InputError):
    """A mistake at `key`, which is relative to the table whose validator raises it."""

    def __init__(self, key: Sequence[str | int], message: str) -> None:
        super().__init__(message)
        self.key = tuple(key)


class Section(BaseModel):
    """A table of a settings file. It refuses unknown keys, NaN, and text where a number belongs."""

    model_config = ConfigDict(
        frozen=True, strict=True, extra="forbid", allow_inf_nan=False, str_max_length=1000, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    raise SettingError([key], f"is not a known key. {suggest(key, known)}")
        return table


def duration_between(shortest: str, longest: str) -> BeforeValidator:
    """Return a validator for `Annotated[int, ...]` that turns a text such as "10s" into milliseconds."""

    def parse(text: Any) -> int:
        if not isinstance(text, str):
            raise InputError('must be a duration in quotes, with its unit, such as "10s" or "25h".')
        duration_ms = parse_duration(text)
        if not parse_duration(shortest) <= duration_ms <= parse_duration(longest):
            raise InputError(f"{format_duration(duration_ms)} is out of range. Give from {shortest} to {longest}.")
        return duration_ms

    return BeforeValidator(parse)


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise InputError("a name has 1 to 64 letters, digits, '_', '-' or '.', and may not start with '-' or '.'.")
    return name


def is_percentage(text: str) -> bool:
    """Tell whether a text is a percentage that `absolute` can read, such as "1%" or "0.5 %"."""
    return re.fullmatch(r"\d{1,3}(\.\d+)? ?%", text) is not None


def _check_amount(amount: Any) -> Any:
    if isinstance(amount, str) and is_percentage(amount):
        return amount
    if type(amount) in (int, float) and 0 <= amount <= 1e9:
        return float(amount)
    raise InputError('must be a number from 0 to 1e9 in the channel\'s unit, or a percentage such as "1%".')


Name = Annotated[str, AfterValidator(_check_name)]
Number = Annotated[float, Field(ge=-1e12, le=1e12)]
Dof = Annotated[float, Field(ge=1, le=1e9)]
Label = Annotated[str, Field(min_length=1, max_length=200)]
PathText = Annotated[str, Field(pattern=r"^[^\x00]+$")]
#: A number in the channel's unit, or a percentage of some value, such as "1%".
Amount = Annotated[float | str, BeforeValidator(_check_amount)]


def absolute(amount: float | str, of: float) -> float:
    """Return an `Amount` in the channel's unit. A percentage is taken of the value `of`."""
    if isinstance(amount, str):
        return float(amount.rstrip("% ")) / 100 * abs(of)
    return amount


def reveal(secret: str, folder: Path) -> str:
    """Return the value behind "env:NAME" or "file:PATH", or any other text as it is.

    Args:
        secret: The text in the settings file.
        folder: Where a relative PATH starts.

    Raises:
        InputError: The variable is not set, or the file cannot be read.
    """
    kind, _, source = secret.partition(":")
    if kind == "env":
        if source not in os.environ:
            raise InputError(f"the environment variable {source} is not set. Set it, or use file:PATH.")
        return os.environ[source]
    if kind == "file":
        return read_text(folder / source).strip()
    return secret


Model = TypeVar("Model", bound=BaseModel)


def _time_of_day(text: Any) -> int:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", text) if isinstance(text, str) else None
    if not match:
        raise InputError('must be a time of day in quotes, such as "03:45", in station time.')
    return int(match[1]) * HOUR + int(match[2]) * MINUTE


#: Written as "03:45", held as milliseconds from midnight.
TimeOfDay = Annotated[int, BeforeValidator(_time_of_day)]


def _parse_date(day: Any) -> date:
    try:
        return day if type(day) is date else date.fromisoformat(day)
    except (TypeError, ValueError):
        raise InputError("must be a date, such as 2027-03-31.") from None


Date = Annotated[date, BeforeValidator(_parse_date)]
#: In degrees north and east.
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]


def read_settings(model: type[Model], path: Path) -> Model:
    """Read a TOML file as `model`. Validators find the file's folder in `info.context["folder"]`.

    Raises:
        InputError: The first mistake in the file, with its line and key.
    """
    return validate_settings(model, read_toml(path), path)


def validate_settings(model: type[Model], tables: dict[str, Any], path: Path, **context: Any) -> Model:
    """Do `read_settings` with tables that have been read already. Validators find `context` in `info.context`."""
    try:
        return model.model_validate(tables, context={"folder": path.absolute().parent, **context})
    except ValidationError as error:
        raise error_at_key(path, *explain(error.errors()[0])) from None


def error_at_key(path: Path, key: Key, message: str) -> InputError:
    """Return an error that puts the file, the line and the key before `message`."""
    place = str(path)
    if line := _line_of(read_text(path), [part for part in key if isinstance(part, str)]):
        place += f", line {line}"
    if key:
        place += f": {_dotted(key)}"
    return InputError(f"{place}: {message}")


def _dotted(key: Key) -> str:
    """Write a key as in `channels.no.budget[1].u`. List items are numbered from 1."""
    parts = [f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key]
    return "".join(parts).lstrip(".")


_MESSAGE_BY_ERROR_TYPE: Mapping[str, str] = {
    "missing": "is missing. Add it.",
    "model_type": "must be a table, as in { key = value } or under a [heading].",
    "dict_type": "must be a table, as in { key = value } or under a [heading].",
    "list_type": "must be a list, as in [first, second].",
    "string_type": "must be text. Put it in quotes.",
    "float_type": "must be a number. Write it without quotes or a unit.",
    "int_type": "must be a whole number. Write it without quotes or a unit.",
    "bool_type": "must be true or false, without quotes.",
}


def explain(error: ErrorDetails) -> tuple[Key, str]:
    """Turn one of pydantic's errors into the key that it concerns and a plain sentence."""
    key = tuple(part for part in error["loc"] if part != "[key]")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, ValueError):
        return key + getattr(cause, "key", ()), str(cause)
    if error["type"] in _MESSAGE_BY_ERROR_TYPE:
        return key, _MESSAGE_BY_ERROR_TYPE[error["type"]]
    rule = re.sub(r"^\w+ should", "must", error["msg"]).replace(" after validation", "")
    if error["type"] == "literal_error":
        return key, f"{rule}, not {repr(error['input'])[:60]}."
    return key, f"{rule}."


def _line_of(text: str, key: Sequence[str]) -> int | None:
    """Find the line that matches the longest start of `key`. This is a search because tomllib keeps no positions."""
    longest_match = 0
    best_line = None
    table: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        match = re.match(r"\s*(?:\[+(?P<heading>[^\]#]+)\]|[^=#\[]+=)", line)
        if not match:
            continue
        parts = [quoted or bare for quoted, bare in re.findall(r"[\"']([^\"']*)[\"']|([\w-]+)", match[0])]
        if match["heading"]:
            table = parts
            line_key = parts
        else:
            line_key = table + parts
        length = min(len(line_key), len(key))
        if length > longest_match and line_key[:length] == list(key[:length]):
            longest_match = length
            best_line = number
    return best_line
