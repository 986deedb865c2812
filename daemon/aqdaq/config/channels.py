"""A channel: one measured quantity, with all the settings that affect its results."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from aqdaq.config.base import Amount, Dof, Label, Name, Number, Section, SettingError, absolute
from aqdaq.config.budget import BudgetTerm
from aqdaq.config.limit import Limit
from aqdaq.config.tolerance import CheckLimits, Measurand, QcRules
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.correction import Gas, Policy
from aqdaq.metrology.plausibility import ValidRange, default_range
from aqdaq.metrology.units import MOLAR_MASS, UNITS, concentration_unit, unit_factor
from aqdaq.metrology.verdict import CheckRole, Tolerance

#: What a failed calibration check does to the hours around it, until a person decides.
OnFailedCheck = Literal["invalidate", "flag"]
#: A value within this share of a configured gas is that gas, as a calibrator or photometer logs it from day to day.
SAME_STANDARD = 0.02


def _known_gas(name: str) -> str:
    for gas in MOLAR_MASS:
        if gas.lower() == name.lower():
            return gas
    raise InputError(f"{name!r} is not a known gas. {suggest(name, MOLAR_MASS)} For anything else, leave `gas` out.")


def _standard_spelling(unit: str) -> str:
    return concentration_unit(unit) or unit


def _check_range(ends: list[float]) -> list[float]:
    if len(ends) != 2:
        raise InputError("must be two numbers in the channel's unit, as in [-20, 2000].")
    if ends[0] >= ends[1]:
        raise InputError(f"the low end, {ends[0]:g}, must be below the high end, {ends[1]:g}. Write [low, high].")
    return ends


KnownGas = Annotated[str, AfterValidator(_known_gas)]


class Reference(Section):
    """A zero or span gas. `u` is a standard uncertainty: half a certificate's k = 2 value."""

    value: Number
    u: Amount | None = None
    dof: Dof | None = None
    id: Label | None = None

    def gas(self) -> Gas:
        """Return this gas as the calculations take it, with `u` in the channel's unit."""
        u = None if self.u is None else absolute(self.u, self.value)
        return Gas(self.value, u, self.dof, self.id)

    def is_near(self, value: float) -> bool:
        """Tell whether a logged reference is close enough to be this standard."""
        return abs(value - self.value) <= SAME_STANDARD * abs(self.value)

    def delivered_as(self, value: float) -> Gas:
        """Return the gas of a check that logged `value` as its reference.

        Near the configured value it is the same standard, with its id, and `u` in proportion. Further off it is
        another, and does not go by this one's id.
        """
        gas = self.gas()
        if value == self.value:
            return gas
        if not self.is_near(value):
            return self.model_copy(update={"value": value, "id": None}).gas()
        u = None if gas.u is None else gas.u * value / self.value
        return Gas(value, u, self.dof, self.id)


class Derive(Section):
    """NO2 as (NOx − NO) / converter efficiency."""

    no: Name
    nox: Name
    converter_efficiency: Annotated[float, Field(ge=0.4, le=1.05)] = 1.0
    converter_u: Annotated[float, Field(ge=0, le=0.5)] | None = None


class Averaging(Section):
    """The `[averaging]` table: how complete an average must be to be valid."""

    hour_coverage: Annotated[float, Field(gt=0, le=1)] = 0.75
    hours_per_8h: Annotated[int, Field(ge=1, le=8)] = 6
    hours_per_day: Annotated[int, Field(ge=1, le=24)] = 18


class _ChannelBase(Section):
    """The keys that the station file's `Channel` and the stored `ChannelSettings` share."""

    gas: KnownGas | None = None
    unit: Annotated[str, Field(max_length=40), AfterValidator(_standard_spelling)]
    correction: Policy = "interpolate"
    zero: Reference = Reference(value=0)
    span: Reference | None = None
    #: The span gas of monitor checks, where that is not `span`.
    monitor_span: Reference | None = None
    tolerance: CheckLimits = CheckLimits()
    budget: Annotated[list[BudgetTerm], Field(max_length=50)] = []
    derive: Derive | None = None
    limit: Limit | None = None
    #: The lowest and the highest reading that is valid, in place of the default for its gas.
    valid_range: Annotated[list[Number], AfterValidator(_check_range)] | None = None

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.gas and self.unit not in UNITS:
            raise SettingError(
                ["unit"], f"{self.unit!r} is no unit for a gas. Choose from: {', '.join(sorted(UNITS))}."
            )
        for key, span in (("span", self.span), ("monitor_span", self.monitor_span)):
            if span and span.value <= max(self.zero.value, 0):
                raise SettingError(
                    [key, "value"], f"must be above the zero gas, which is {self.zero.value:g}, and above 0."
                )
        if self.derive and self.gas != "NO2":
            raise SettingError(["derive"], 'makes NO2 alone. Set gas = "NO2".')
        for index, term in enumerate(self.budget):
            if term.unit and not self.gas:
                raise SettingError(["budget", index, "unit"], "needs the channel's `gas`. Set that, or leave it out.")
        if self.derive and self.span:
            raise SettingError(["span"], "a derived channel has no span gas. Give it on the NO and NOx channels.")
        if self.monitor_span and not self.span:
            raise SettingError(
                ["monitor_span"],
                "is a second gas, and the channel has no `span`. Add the calibration gas as `span`,"
                " or rename this to `span` if it is the only one.",
            )
        return self


class Channel(_ChannelBase):
    """A `[channels.NAME]` table. `levels` gives its reference at each further gas of a check."""

    instrument: Name | None = None
    reading: Name | None = None
    levels: Annotated[dict[Name, Number], Field(max_length=20)] = {}
    on_failed_check: OnFailedCheck = "invalidate"

    @model_validator(mode="after")
    def _range_holds_test_gases(self) -> Self:
        if self.valid_range is None or self.span is None:
            return self
        low, high = self.valid_range
        references = {"zero": self.zero, "span": self.span, "monitor_span": self.monitor_span}
        gases = self.levels | {name: reference.value for name, reference in references.items() if reference}
        for name, value in gases.items():
            if not low <= value <= high:
                message = f"leaves out the {name} gas, which is {value:g}, so checks would fail. Widen it."
                raise SettingError(["valid_range"], message)
        return self


class ChannelSettings(_ChannelBase):
    """All that decides a channel's hours and reports. It is stored, with its dates, beside the data."""

    averaging: Averaging = Averaging()
    reference_temperature: float = 20.0
    confidence: float = 0.95
    #: The station's `alarms.capture`, if its file sets one. A decision needs it where the limit has none of its own.
    decision_capture: float | None = None
    qc_rules: QcRules = "en-14211"
    #: What measures it. None for a channel that is imported or derived, and in settings that release 0.1.0 stored.
    instrument: Name | None = None
    #: Settings that release 0.1.0 stored lack this key, and their hours were only flagged.
    on_failed_check: OnFailedCheck = "flag"
    #: Whether the default applies where there is no `valid_range`. Diagnostics have none, nor had release 0.1.0.
    has_default_range: bool = False

    @property
    def range_in_force(self) -> ValidRange:
        """The readings that are possible."""
        if self.valid_range:
            return ValidRange(self.valid_range[0], self.valid_range[1])
        if not self.has_default_range:
            return ValidRange()
        span = self.span.value if self.span else 0.0
        return default_range(self.gas, self.unit, span, self.reference_temperature)

    def factor_to(self, unit: str) -> float:
        """Return the factor that converts this channel's values to `unit`."""
        return unit_factor(self.unit, unit, self.gas, self.reference_temperature)

    def span_for(self, role: CheckRole) -> Reference | None:
        """Return the span gas of the checks that have this role."""
        if role == "monitor" and self.monitor_span:
            return self.monitor_span
        return self.span

    def tolerance_at(self, span_reference: float) -> Tolerance:
        """Return the warning and failure limits of a check with this span gas, in the channel's unit."""
        ppb = 1 / self.factor_to("ppb") if self.gas else 1.0
        return self.tolerance.resolve(self.qc_rules, Measurand(self.gas, self.unit, ppb), span_reference)


def stand_in_settings(unit: str) -> ChannelSettings:
    """Return the settings for the data of a channel that has none in either the database or the station file."""
    return ChannelSettings(unit=unit, correction="none")
