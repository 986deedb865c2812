"""A year's result against one limit, field by field, as `aqdaq compliance --json` and the API give it.

Concentrations are in the result's `unit`. A value that cannot be calculated is None.
"""

from typing import Literal, TypedDict

from aqdaq.metrology.conformity import Decision
from aqdaq.report_types import ConformityEntry, UncertaintyFields


class ExceedanceFields(TypedDict):
    """How often a year's hours or days exceed a limit. All are None for a limit on a yearly statistic."""

    #: How many values exceed it once they are rounded.
    exceedances: int | None
    #: How many do before that.
    exceedances_unrounded: int | None
    #: How many may.
    allowed: int | None
    #: The highest value.
    maximum: float | None


class ObjectiveEntry(TypedDict):
    """The uncertainty at the limit, against the data-quality objective."""

    #: The largest U that the objective allows.
    allowed: float
    #: The same as a percentage of the limit.
    allowed_percent: float | None
    #: The measuring system's U at the limit.
    expanded: float | None
    #: The same as a percentage of the limit.
    percent: float | None
    #: Whether U is small enough. None if U is unknown or its budget is incomplete.
    met: bool | None


DesignValueName = Literal[
    "fourth-highest", "98th-percentile", "99th-percentile", "mean-of-hours", "mean-of-days", "second-highest"
]
StatisticName = Literal["mean", "peak-season", "highest after those allowed"] | DesignValueName


class AnnualEntry(TypedDict):
    """One year's part in a US design value."""

    #: The calendar year.
    year: int
    #: Its fourth-highest day, percentile, mean or second-highest value.
    value: float | None
    #: Of the ozone season's days, of the hours for NO2's annual mean, or else of the least complete quarter.
    percent_complete: int


class NotAssessed(TypedDict):
    """A channel that no limit of the set covers."""

    #: The channel's name.
    channel: str
    #: The formula of its gas, if it has one.
    gas: str | None
    #: Why no limit covers it.
    reason: str


class YearlyResult(ExceedanceFields, UncertaintyFields):
    """One channel's year against one limit value. The two uncertainties are those of the annual mean."""

    #: The station's id.
    station: str
    #: The channel's name.
    channel: str
    #: The formula of the gas.
    gas: str
    #: The calendar year.
    year: int
    #: What the limit's values are averaged over.
    period: Literal["hour", "8h", "day", "year"]
    #: What `value` is.
    statistic: StatisticName
    #: The limit value.
    limit: float
    #: The limit's unit, which is that of every concentration here.
    unit: str
    #: The temperature in °C that a mass concentration refers to.
    reference_temperature: float
    #: The statistic that is compared with the limit.
    value: float | None
    #: The same, rounded as the set of limits asks.
    rounded_value: float | None
    #: Its expanded uncertainty.
    expanded: float | None
    #: The years that it comes from, newest first.
    years: list[int]
    #: Each year's part in a design value, newest first. Empty for any other statistic.
    annual_values: list[AnnualEntry]
    #: Sentences on how the statistic was reached.
    remarks: list[str]
    #: The station's channels that have no result, because no limit of the set covers them.
    not_assessed: list[NotAssessed]
    #: Whether the limit was met.
    decision: Decision
    #: Why that is undecided.
    reason: str | None
    #: The grounds of the decision. None if there is no value.
    conformity: ConformityEntry | None
    #: A sentence on how values were rounded.
    rounding: str
    #: The number of valid hours.
    n: int
    #: The number of hours in the year so far.
    n_max: int
    #: `n / n_max`.
    capture: float | None
    #: The annual mean.
    mean: float | None
    #: The kinds of term that the reference method asks for and the budget lacks.
    budget_missing: list[str]
    #: None if the limit has no data-quality objective.
    objective: ObjectiveEntry | None
    #: Every warning, as sentences.
    attention: list[str]
