"""Turns the numbers and text that an instrument sends into values."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from aqdaq_drivers.base import Condition, Problem, Value
from aqdaq_drivers.setting_types import OneOrMore, SettingsError, SettingsTable, suggest
from aqdaq_drivers.states import STATES

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

#: The warning of a sample whose status is not known.
UNREADABLE = "status unreadable"
#: The fault of a sample that was taken while replies came that nobody here had asked for.
FOREIGN_FRAMES = "replies to another client"

_NUMBER = re.compile(NUMBER)
_NO_DATA = re.compile(r"(?i)x+|-+|[-+]?(nan|inf|infinity)|n/?a|null|none|unavailable|unknown|")
# Some Thermo firmware sends the cube as the byte FC.
_CONCENTRATION = re.compile(r"(?i)(pp[bm])|([uµm])gm?/?m[3³\xfc]|([um])gm")


def _check_state(name: str) -> str:
    if name not in STATES:
        raise ValueError(f"{name!r:.60} is not allowed. {suggest(name, STATES)}")
    return name


StateName = Annotated[str, AfterValidator(_check_state)]
#: `false` removes a model's limit.
_Limit = Annotated[float | None, BeforeValidator(lambda limit: None if limit is False else limit)]
_ToldUnit = Literal["ppb", "ppm", "ug/m3", "mg/m3", "ppb or ppm", "ug/m3 or mg/m3"]


class ReadingSettings(SettingsTable):
    """The keys that a reading has in every protocol. The value is the number sent × `scale` + `offset`."""

    unit: Annotated[str, Field(min_length=1, max_length=32)] | None = None
    #: With false, a model's coefficient is still logged, but its change is no longer taken for an adjustment.
    coefficient: bool = False
    diagnostic: bool = False
    scale: float = 1.0
    offset: float = 0.0
    no_data: OneOrMore[float] = Field(default=[])
    corrects_converter: bool = False
    #: Limits of the value. Under `low` the instrument is in the state `below`, and over `high` in the state `above`.
    low: _Limit = None
    high: _Limit = None
    below: StateName = "fault"
    above: StateName = "fault"
    #: Its limits are looked at between polls of the diagnostics only while the flag of the same name is raised.
    ask_on_alarm: bool = False

    @model_validator(mode="before")
    @classmethod
    def _coefficient_is_diagnostic(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and table.get("coefficient") is True:
            return {"diagnostic": True, **table}
        return table

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            message = f"the limits are low = {self.low:g} and high = {self.high:g}. Give a `low` under the `high`."
            raise SettingsError((), message)
        return self

    @property
    def has_limits(self) -> bool:
        """Tell whether there is a `low` or a `high`."""
        return self.low is not None or self.high is not None

    @property
    def is_scaled(self) -> bool:
        """Tell whether the value differs from the number sent, and so is not in the unit sent."""
        return self.scale != 1 or self.offset != 0

    def breach(self, name: str, number: float) -> Condition | None:
        """Return the condition for a value of the reading `name` that is beyond a limit, or None if it is within."""
        label = name.replace("_", " ")
        unit = f" {self.unit}" if self.unit else ""
        if self.low is not None and number < self.low:
            return Condition(f"{label} below {self.low:g}{unit}", self.below, place="limit")
        if self.high is not None and number > self.high:
            return Condition(f"{label} above {self.high:g}{unit}", self.above, place="limit")
        return None

    def value(self, number: float, unit: str | None = None) -> Value:
        """Scale a number that the instrument sent. The `unit` sent with it holds only if it is not scaled."""
        scaled = number * self.scale + self.offset
        if not math.isfinite(scaled) or number in self.no_data:
            return invalid(Problem.NO_DATA, f"the instrument sent {number:g}")
        if unit and not self.is_scaled:
            return Value(scaled, unit)
        return Value(scaled, self.unit)

    def parse(self, text: str, unit: str | None = None) -> Value:
        """Parse and scale a number sent as text. Text that is not a number gives an invalid value."""
        text = text.strip()
        if _NUMBER.fullmatch(text):
            return self.value(float(text), unit)
        if _NO_DATA.fullmatch(text):
            return invalid(Problem.NO_DATA, f"the instrument sent {text!r:.40}")
        return invalid(Problem.MALFORMED, f"{text!r:.40} is not a number")


def invalid(problem: Problem, detail: str) -> Value:
    """Make a value that has no number, with the reason."""
    return Value(None, None, problem, detail)


def concentration_unit(word: str) -> str | None:
    """Return "ppb", "ppm", "ug/m3" or "mg/m3" for an instrument's spelling of it, or else None."""
    match = _CONCENTRATION.fullmatch(word.strip())
    if not match:
        return None
    if match[1]:
        return match[1].lower()
    mass_prefix = match[2] or match[3]
    return "mg/m3" if mass_prefix in "mM" else "ug/m3"


def unit_of_kind(unit: str, *, by_mass: bool) -> str:
    """Return the unit by mass or by volume that goes with `unit`: ug/m3 with ppb, and mg/m3 with ppm."""
    if unit in ("ppm", "mg/m3"):
        return "mg/m3" if by_mass else "ppm"
    return "ug/m3" if by_mass else "ppb"


class UnitBit(SettingsTable):
    """A bit that tells the unit of the concentrations: the unit while it is `set`, and while it is `clear`."""

    set: _ToldUnit
    clear: _ToldUnit

    def apply(self, value: Value, reading: ReadingSettings, *, is_set: bool) -> Value:
        """Give a concentration its unit. A reading's own `unit` still says whether it is per billion or per million."""
        if value.problem or reading.diagnostic or reading.is_scaled:
            return value
        told = self.set if is_set else self.clear
        if not reading.unit:
            return value._replace(unit=told)
        own_unit = concentration_unit(reading.unit)
        if not own_unit:
            return value
        return value._replace(unit=unit_of_kind(own_unit, by_mass="/m3" in told))
