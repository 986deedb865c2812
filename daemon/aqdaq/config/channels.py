"""A channel: one measured quantity, with all the settings that its numbers rest on."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from aqdaq.config.section import Amount, Name, Number, Section, SettingError, absolute
from aqdaq.errors import InputError, suggest
from aqdaq.metrology.correction import Gas, Policy
from aqdaq.metrology.rules import Rule
from aqdaq.metrology.units import MOLAR_MASS, UNITS, concentration_unit, unit_factor
from aqdaq.metrology.verdict import Tolerance

Dof = Annotated[float, Field(ge=1, le=1e9)]
Label = Annotated[str, Field(min_length=1, max_length=200)]


def _known_gas(name: str) -> str:
    for gas in MOLAR_MASS:
        if gas.lower() == name.lower():
            return gas
    raise InputError(f"{name!r} is not a known gas. {suggest(name, MOLAR_MASS)} For anything else, leave `gas` out.")


KnownGas = Annotated[str, AfterValidator(_known_gas)]


class Reference(Section):
    """A zero or span gas. `u` is a standard uncertainty: half a certificate's k = 2 figure."""

    value: Number
    u: Amount | None = None
    dof: Dof | None = None
    id: Label | None = None

    def gas(self) -> Gas:
        return Gas(self.value, None if self.u is None else absolute(self.u, self.value), self.dof, self.id)


class BudgetTerm(Section):
    """A further standard uncertainty of each result."""

    name: Label
    u: Amount
    dof: Dof | None = None
    random: bool = False


class Derive(Section):
    """NO2 as (NOx − NO) / converter efficiency."""

    no: Name
    nox: Name
    converter_efficiency: Annotated[float, Field(ge=0.4, le=1.05)] = 1.0
    converter_u: Annotated[float, Field(ge=0, le=0.5)] | None = None


class CheckLimits(Section):
    """How far a check may be off and pass. A share is one of the span reference."""

    zero: Amount | None = None
    span: Amount = "5%"


class Limit(Section):
    """What the monthly mean is held against, in the channel's unit, and by which decision rule."""

    upper: Number | None = None
    lower: Number | None = None
    rule: Rule = "simple"
    guard: Annotated[float, Field(gt=0, le=10)] | None = None
    probability: Annotated[float, Field(gt=0.5, le=0.999999)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_number_is_an_upper_limit(cls, limit: Any) -> Any:
        if isinstance(limit, str):
            raise InputError("must be a number in the channel's unit, without quotes, or a table.")
        return {"upper": limit} if type(limit) in (int, float) else limit

    @model_validator(mode="after")
    def _is_decidable(self) -> Self:
        if self.upper is None and self.lower is None:
            raise InputError("needs `upper`, `lower` or both.")
        if self.upper is not None and self.lower is not None and self.lower >= self.upper:
            raise SettingError(["lower"], "must be below `upper`.")
        if self.guard is not None and self.probability is not None:
            raise SettingError(["guard"], "sets the guard band, and so does `probability`. Keep one.")
        if (self.guard or self.probability) and not self.rule.startswith("guarded"):
            raise SettingError(["rule"], 'takes no guard band. Use "guarded-acceptance" or "guarded-rejection".')
        return self


class Averaging(Section):
    """How complete an average must be to count."""

    hour_coverage: Annotated[float, Field(gt=0, le=1)] = 0.75
    hours_per_8h: Annotated[int, Field(ge=1, le=8)] = 6
    hours_per_day: Annotated[int, Field(ge=1, le=24)] = 18


class _Measurand(Section):
    gas: KnownGas | None = None
    unit: Annotated[str, Field(max_length=40), AfterValidator(lambda unit: concentration_unit(unit) or unit)]
    correction: Policy = "interpolate"
    zero: Reference = Reference(value=0)
    span: Reference | None = None
    tolerance: CheckLimits = CheckLimits()
    budget: Annotated[list[BudgetTerm], Field(max_length=50)] = []
    derive: Derive | None = None
    limit: Limit | None = None

    @model_validator(mode="after")
    def _is_measurable(self) -> Self:
        if self.gas and self.unit not in UNITS:
            raise SettingError(
                ["unit"], f"{self.unit!r} is no unit for a gas. Choose from: {', '.join(sorted(UNITS))}."
            )
        if self.span and self.span.value <= max(self.zero.value, 0):
            raise SettingError(
                ["span", "value"], f"must be above the zero gas, which is {self.zero.value:g}, and above 0."
            )
        if self.derive and self.gas != "NO2":
            raise SettingError(["derive"], 'makes NO2 alone. Set gas = "NO2".')
        if self.derive and self.span:
            raise SettingError(["span"], "a derived channel has no span gas. Give it on the NO and NOx channels.")
        for key, amount in self.tolerance:
            if amount is not None and absolute(amount, 1) == 0:
                raise SettingError(["tolerance", key], "must be above 0.")
        return self


class Channel(_Measurand):
    """A `[channels.NAME]` table. `levels` gives its reference at each further gas of a check."""

    instrument: Name | None = None
    reading: Name | None = None
    levels: Annotated[dict[Name, Number], Field(max_length=20)] = {}


class ChannelSettings(_Measurand):
    """All that decides a channel's hours and reports. It is stored, with its dates, beside the data."""

    averaging: Averaging = Averaging()
    reference_temperature: float = 20.0
    confidence: float = 0.95

    def factor_to(self, unit: str) -> float:
        """What this channel's values are multiplied by to give `unit`."""
        return unit_factor(self.unit, unit, self.gas, self.reference_temperature)

    def tolerance_at(self, span_reference: float) -> Tolerance:
        """The pass limits. The zero's default is 4 ppb (CO 0.5 ppm), or 1 % of the span where that has no meaning."""
        if self.tolerance.zero is not None:
            zero = absolute(self.tolerance.zero, span_reference)
        elif self.gas in (None, "CO2", "CH4", "N2O"):
            zero = absolute("1%", span_reference)
        else:
            zero = (500 if self.gas == "CO" else 4) / self.factor_to("ppb")
        return Tolerance(zero, absolute(self.tolerance.span, span_reference) / span_reference)
