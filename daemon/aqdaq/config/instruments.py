"""An instrument: how it is reached, and how it is checked."""

import difflib
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, InstanceOf, ValidationInfo, model_validator

from aqdaq.config.base import Name, Section, SettingError, TimeOfDay, duration_between
from aqdaq.errors import InputError
from aqdaq.metrology.verdict import CheckRole
from aqdaq.timebase import DAY, MINUTE, SECOND, format_duration
from aqdaq_drivers import DriverSettings, SettingsError, parse_settings
from aqdaq_drivers.values import ReadingSettings

#: The `source` of a check whose gases an operator connects by hand.
MANUAL = "manual"


class Checks(Section):
    """An `[instruments.NAME.checks]` table. Durations are milliseconds, and `at` counts from midnight."""

    every: Annotated[int, duration_between("1s", "366d")] | None = None
    at: TimeOfDay | None = None
    settle: Annotated[int, duration_between("0s", "6h")] = 10 * MINUTE
    average: Annotated[int, duration_between("100ms", "6h")] = 5 * MINUTE
    recover: Annotated[int, duration_between("0s", "6h")] = 5 * MINUTE
    #: Scheduled checks are zero-only, except for one in this long.
    span_every: Annotated[int, duration_between("1s", "366d")] | None = None
    #: The role of scheduled checks, and of those on request that name none.
    role: CheckRole = "calibration"
    source: Name | None = None
    #: Where the certified gases come from, when `source` gives only the gases of monitor checks.
    calibration_source: Name | None = None
    #: Whether a zero/span that `source` runs by its own timer is recorded.
    own_timer: bool = False
    qc: Name | None = None
    multipoint: Annotated[list[Name], Field(max_length=20)] = []
    titration: Name | None = None

    @property
    def period(self) -> int | None:
        """The milliseconds between scheduled checks, or None if checks run on request only."""
        if self.every:
            return self.every
        return None if self.at is None else DAY

    @property
    def further_gases(self) -> list[str]:
        """The QC, multipoint and titration gases: those other than zero and span."""
        return [gas for gas in (self.qc, *self.multipoint, self.titration) if gas]

    def source_for(self, role: CheckRole) -> str | None:
        """Return the instrument that selects the gases of this role, or `MANUAL`. None is the analyzer itself."""
        if role == "calibration" and self.calibration_source:
            return self.calibration_source
        return self.source

    def further_gases_for(self, role: CheckRole) -> list[str]:
        """Return the QC, multipoint and titration gases that the source of this role delivers."""
        if role == "monitor" and self.calibration_source:
            return []
        return self.further_gases

    @model_validator(mode="after")
    def _roles_and_schedule_agree(self) -> Self:
        if self.calibration_source and self.role != "monitor":
            raise SettingError(
                ["calibration_source"],
                'is a second source, beside that of monitor checks. Set role = "monitor", or rename it to `source`.',
            )
        if self.span_every and not self.period:
            raise SettingError(["span_every"], "needs a schedule for the zero checks between. Add `every` or `at`.")
        if self.span_every and self.period and self.span_every < self.period:
            raise SettingError(
                ["span_every"],
                f"{format_duration(self.span_every)} is shorter than the time between checks,"
                f" {format_duration(self.period)}. Lengthen it, or leave it out for a span in every check.",
            )
        return self

    @model_validator(mode="after")
    def _check_schedule_and_gases(self) -> Self:
        gas_count = 3 if self.qc else 2
        check_ms = gas_count * (self.settle + self.average) + self.recover
        if self.period and self.period <= check_ms:
            raise SettingError(
                ["every"],
                "is no longer than a check takes, so no air would be measured."
                f" Give more than {format_duration(check_ms)}.",
            )
        if self.at is not None and self.every and self.every % DAY:
            raise SettingError(["at"], 'needs `every` in whole days, such as "14d". Or leave one of the two out.')
        if self.period and self.source == MANUAL:
            raise SettingError(["source"], "a manual check needs an operator. Leave out `every` and `at`.")
        for gas in self.further_gases:
            if gas in ("sample", "zero", "span"):
                raise InputError(
                    f"{gas!r} is part of every check. Under qc, multipoint and titration name only the others."
                )
        return self


class Instrument(Section):
    """An `[instruments.NAME]` table. All but these keys belong to the driver, and make up `connection`."""

    connection: InstanceOf[DriverSettings]
    checks: Checks = Checks()
    diagnostics_every: Annotated[int, duration_between("100ms", "1h")] = MINUTE
    backfill: bool = True

    @property
    def poll(self) -> int:
        """The milliseconds between polls."""
        return round(self.connection.poll * SECOND)

    @property
    def diagnostics(self) -> dict[str, str]:
        """The unit of each diagnostic reading."""
        readings = self.connection.known_readings
        return {name: reading.unit or "" for name, reading in readings.items() if reading.diagnostic}

    @cached_property
    def coefficients(self) -> list[str]:
        """The diagnostic readings that change only when the analyzer is recalibrated."""
        return [name for name, reading in self.connection.known_readings.items() if reading.coefficient]


_OWN_KEYS = ("checks", "diagnostics_every", "backfill")


def _split_off_connection(table: Any, info: ValidationInfo) -> Any:
    """Hand the keys that are not in `_OWN_KEYS` to the driver, and put its settings under `connection`."""
    if not isinstance(table, dict):
        return table
    own_settings = {key: value for key, value in table.items() if key in _OWN_KEYS}
    driver_settings = {key: value for key, value in table.items() if key not in _OWN_KEYS}
    context = info.context or {}
    try:
        connection = parse_settings(driver_settings, context["folder"], context.get("model_files"))
    except SettingsError as error:
        # The driver does not know our keys, so it cannot suggest one for a misspelling.
        if len(error.key) == 1:
            similar = difflib.get_close_matches(str(error.key[0]), _OWN_KEYS, cutoff=0.8)
            if similar:
                raise SettingError(error.key, f"is not a known key. Did you mean {similar[0]!r}?") from None
        raise SettingError(error.key, error.message) from None
    return own_settings | {"connection": connection}


InstrumentTable = Annotated[Instrument, BeforeValidator(_split_off_connection)]


def share_alike_readings(instruments: dict[str, Instrument]) -> dict[str, Instrument]:
    """Give readings that are written alike one object, and return `instruments`. Each takes a kilobyte."""
    first_alike: dict[tuple[str, frozenset[str]], ReadingSettings] = {}
    for instrument in instruments.values():
        readings = getattr(instrument.connection, "readings", None)
        if not isinstance(readings, dict):
            continue
        for name, reading in readings.items():
            # An installed driver may have a class of readings that is not frozen, or that hides a key from `repr`.
            if isinstance(reading, ReadingSettings):
                first = first_alike.setdefault((repr(reading), frozenset(reading.model_fields_set)), reading)
                if first == reading:
                    readings[name] = first
    return instruments
