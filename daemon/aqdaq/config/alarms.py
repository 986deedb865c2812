"""The `[alarms]` table: when an alarm is raised, and who is notified."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from aqdaq.config.base import Date, Name, Number, Section, SettingError, duration_between
from aqdaq.errors import InputError, suggest
from aqdaq.timebase import DAY, HOUR, MINUTE

#: Every kind of alarm, with its default delay in milliseconds: how long its condition must last. The names are stored.
KINDS = {
    "instrument-silent": 5 * MINUTE,
    "instrument-fault": 5 * MINUTE,
    "instrument-warning": HOUR,
    "foreign-frames": 0,
    "maintenance-left-on": 12 * HOUR,
    "stuck-after-check": 2 * MINUTE,
    "stuck-in-own-check": 90 * MINUTE,
    "check-waiting": 30 * MINUTE,
    "visit-unfinished": 2 * HOUR,
    "check-warned": 0,
    "check-failed": 0,
    "check-overdue": 6 * HOUR,
    "cylinder-expiring": 0,
    "cylinder-expired": 0,
    "no-data": 15 * MINUTE,
    "flat-line": 3 * HOUR,
    "out-of-range": 10 * MINUTE,
    "alert-level": 0,
    "capture-at-risk": 30 * MINUTE,
    "disk-low": 5 * MINUTE,
    "disk-full": 0,
    "database-away": 10 * MINUTE,
    "database-damaged": 0,
    "database-lost": 0,
    "spool-set-aside": 0,
    "clock-wrong": 5 * MINUTE,
    "clock-lost-data": 0,
    "client-id-shared": 0,
    "job-failing": HOUR,
    "settings-refused": 0,
}
#: The kinds whose cause may come and go, and which wait for `clear_after`. The others clear as soon as it has gone.
FLAPPING_KINDS = {
    "instrument-silent",
    "instrument-fault",
    "instrument-warning",
    "foreign-frames",
    "no-data",
    "out-of-range",
    "alert-level",
    "disk-low",
    "disk-full",
    "database-away",
    "job-failing",
}


def _known_kind(kind: str) -> str:
    if kind not in KINDS:
        raise InputError(f"{kind[:60]!r} is no kind of alarm. {suggest(kind, KINDS)}")
    return kind


def _check_url(url: str) -> str:
    # The message leaves the text out, as it may hold a password.
    if not re.fullmatch(r"(env|file):.+|[A-Za-z][\w+.-]{0,30}://.*", url):
        raise InputError('is no Apprise URL. Write it as "mailtos://..." or "jsons://...", "env:NAME" or "file:PATH".')
    return url


def _as_list(recipients: Any) -> Any:
    return [recipients] if isinstance(recipients, str) else recipients


Kind = Annotated[str, AfterValidator(_known_kind)]
Delay = Annotated[int, duration_between("0s", "366d")]


class Recipient(Section):
    """Where notifications go. `only` limits them to some kinds of alarm."""

    url: Annotated[str, AfterValidator(_check_url), Field(repr=False)]
    only: Annotated[list[Kind], Field(min_length=1, max_length=100)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_bare_url(cls, recipient: Any) -> Any:
        return {"url": recipient} if isinstance(recipient, str) else recipient


Recipients = Annotated[list[Recipient], BeforeValidator(_as_list), Field(max_length=20)]


class ChannelAlarms(Section):
    """An `[alarms.channels.NAME]` table, for a channel or a diagnostic. Levels are in its unit."""

    low: Number | None = None
    high: Number | None = None
    alert: Number | None = None
    alert_over: Annotated[int, duration_between("1m", "24h")] | None = None
    flat_after: Annotated[int, duration_between("1m", "366d")] | None = None
    off: Annotated[list[Kind], Field(max_length=100)] = []

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise SettingError(["low"], f"must be below `high` ({self.high:g}), and is {self.low:g}.")
        return self


class InstrumentAlarms(Section):
    """An `[alarms.instruments.NAME]` table. `check_every` is for checks that are run on request."""

    check_every: Annotated[int, duration_between("1h", "366d")] | None = None
    off: Annotated[list[Kind], Field(max_length=100)] = []


class Alarms(Section):
    """The `[alarms]` table. Durations are milliseconds. Of its keys, only `capture` affects reports."""

    notify: Recipients = []
    remind_every: Annotated[int, duration_between("10m", "366d")] | None = None
    off: Annotated[list[Kind], Field(max_length=100)] = []
    after: dict[Kind, Delay] = {}
    clear_after: Delay = 5 * MINUTE
    capture: Annotated[float, Field(gt=0, le=0.98)] = 0.9
    disk_free_mb: Annotated[int, Field(ge=1, le=10**9)] = 500
    cylinder_notice: Delay = 30 * DAY
    cylinders: Annotated[
        dict[Annotated[str, Field(min_length=1, max_length=200)], Date],
        Field(max_length=1000),
    ] = {}
    channels: Annotated[dict[str, ChannelAlarms], Field(max_length=20_000)] = {}
    instruments: Annotated[dict[Name, InstrumentAlarms], Field(max_length=1000)] = {}

    def delay(self, kind: str) -> int:
        """Return how many milliseconds the condition of this kind of alarm must last before it is raised."""
        return self.after.get(kind, KINDS[kind])

    def is_off(self, kind: str, subject: str) -> bool:
        """Tell whether this kind of alarm is switched off, for the station or for this channel or instrument."""
        tables = (self, self.channels.get(subject), self.instruments.get(subject))
        return any(table and kind in table.off for table in tables)

    def check_names(self, channels: Collection[str], instruments: Collection[str]) -> None:
        """Raise `SettingError` for a name that the station does not have. `channels` includes the diagnostics."""
        for name in self.channels:
            if name not in channels:
                message = f"is no channel or diagnostic. {suggest(name, channels)}"
                raise SettingError(["alarms", "channels", name], message)
        for name in self.instruments:
            if name not in instruments:
                raise SettingError(["alarms", "instruments", name], f"is no instrument. {suggest(name, instruments)}")

    @model_validator(mode="before")
    @classmethod
    def _join_dotted_names(cls, table: Any) -> Any:
        """Restore the name `ozone.flow_a`, which TOML reads as a table within a table."""
        if isinstance(table, dict) and isinstance(table.get("channels"), dict):
            return table | {"channels": dict(_flatten(table["channels"]))}
        return table


def _flatten(tables: dict[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    """List nested tables under their dotted names."""
    flat = []
    for name, table in tables.items():
        dotted_name = prefix + name
        if not isinstance(table, dict):
            flat.append((dotted_name, table))
            continue
        nested = {key: value for key, value in table.items() if isinstance(value, dict)}
        settings = {key: value for key, value in table.items() if key not in nested}
        if settings or not nested:
            flat.append((dotted_name, settings))
        flat += _flatten(nested, f"{dotted_name}.")
    return flat
