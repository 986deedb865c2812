"""The monthly report, field by field.

It is made of `TypedDict`s, because a report is stored, sent to a hub and printed as JSON just as it is.
`reports/calculation` makes it, and every format reads it.

Times are ISO 8601 text in station time. Concentrations are in the report's `unit`. A value that cannot be calculated is
None. A new field also needs a default in `report_upgrade`, because stored reports lack it.
"""

from typing import Literal, TypedDict

from aqdaq.metrology.conformity import Decision
from aqdaq.metrology.correction import Policy
from aqdaq.metrology.decision_rules import Rule
from aqdaq.metrology.time_average import Case
from aqdaq.metrology.verdict import CheckRole, Verdict

#: The two uncertainties of a mean: that of ISO 11222, and aqdaq's own, which allows for outages and lasting drift.
UncertaintyMethod = Literal["iso11222", "correlated"]
UNCERTAINTY_METHODS: tuple[UncertaintyMethod, ...] = ("iso11222", "correlated")
#: Above the upper limit, below the lower one, or on the allowed side of each.
Comparison = Literal["above", "below", "within"]
FindingKind = Literal["failed-check", "jump", "outlier", "cylinders-disagree", "monitor", "clock"]
#: The last two are reasons to reopen a signed month, and so are never in a report.
QuestionKind = Literal[FindingKind, "late-readings", "late-change"]
SignedLevel = Literal["verified", "ratified"]
ReviewLevel = Literal["unreviewed", SignedLevel]
#: From the lowest to the highest.
REVIEW_LEVELS: tuple[ReviewLevel, ...] = ("unreviewed", "verified", "ratified")


class GapsEntry(TypedDict):
    """Where a period's results are missing."""

    #: The number of unbroken runs of missing results.
    count: int
    #: The length of the longest run.
    longest_hours: float
    #: When that run begins.
    longest_start: str | None
    #: How many results are missing at each of the 24 hours of the day.
    by_hour_of_day: list[int]


class MeanFields(TypedDict):
    """The mean of a period, and how complete its data are."""

    #: When the period begins.
    start: str
    #: When it ends, or its last whole hour so far does. Exclusive.
    end: str
    #: The number of valid results.
    n: int
    #: The number of results that the period has room for.
    n_max: int
    #: `n / n_max`.
    capture: float | None
    #: The mean of the valid results.
    mean: float | None
    #: Their standard deviation.
    s: float | None
    #: The lowest of them.
    minimum: float | None
    #: The highest of them.
    maximum: float | None
    #: Where the others are missing.
    gaps: GapsEntry


class TermEntry(TypedDict):
    """One term of the measuring system's uncertainty budget."""

    #: What it is the uncertainty of.
    name: str
    #: Its standard uncertainty, as it enters the mean.
    u: float
    #: Its degrees of freedom. None is infinite.
    dof: float | None
    #: Whether it averages out over the results.
    random: bool
    #: `u` as a percentage of the mean.
    percent: float | None


class PercentEntry(TypedDict):
    """The fields of the same names in `UncertaintyEntry`, as percentages of the mean."""

    u_measurement: float | None
    u_coverage: float | None
    u: float | None
    expanded: float | None


class UncertaintyEntry(TypedDict):
    """The uncertainty of a mean, by one method."""

    #: The coverage probability of `expanded`, such as 0.95.
    confidence: float
    #: The standard uncertainty that the measuring system gives.
    u_measurement: float | None
    #: Its degrees of freedom.
    dof_measurement: float | None
    #: The standard uncertainty that the missing results give.
    u_coverage: float | None
    #: Its degrees of freedom.
    dof_coverage: float | None
    #: The combined standard uncertainty.
    u: float | None
    #: Its effective degrees of freedom.
    dof: float | None
    #: The coverage factor.
    k: float | None
    #: The expanded uncertainty U.
    expanded: float | None
    #: Why a value is None.
    reason: str | None
    #: The uncertainties relative to the mean.
    percent: PercentEntry
    #: The terms that make `u_measurement`.
    terms: list[TermEntry]


class Iso11222Entry(UncertaintyEntry):
    """The uncertainty as ISO 11222:2002 has it."""

    #: Which case of its clause 6 the budget is.
    case: Case | None


class CorrelatedEntry(UncertaintyEntry):
    """The uncertainty by aqdaq's own method."""

    #: The known error of the mean (read minus true) that was left uncorrected.
    bias: float | None


class UncertaintyFields(TypedDict):
    """Both uncertainties of a mean."""

    #: By the standard.
    iso11222: Iso11222Entry
    #: By aqdaq's own method.
    correlated: CorrelatedEntry
    #: A sentence on why the two differ much, if they do.
    comparison: str | None


class TimeAverageFields(MeanFields, UncertaintyFields):
    """A mean with both of its uncertainties: what a monthly report shares with `calc time-average`."""


class HourCounts(TypedDict):
    """How many of a month's hours are in doubt."""

    #: Valid, though they lie around a failed check.
    suspect: int
    #: Valid, though no zero/span check applies to them.
    uncorrected: int
    #: Valid, and to be revised by the next check.
    provisional: int
    #: Left out after a failed check that nobody has reviewed.
    failed_check: int


class GasEntry(TypedDict):
    """A reference gas."""

    #: Its concentration.
    value: float
    #: The standard uncertainty of that, if it is stated.
    u: float | None
    #: Its degrees of freedom, if they are stated.
    dof: float | None
    #: The cylinder, if it is named.
    id: str | None


class SubPeriodEntry(TypedDict):
    """The hours of one measured channel that rest on one pair of reference gases."""

    #: The measured channel.
    source: str
    #: When the sub-period begins.
    start: str
    #: When it ends.
    end: str
    #: The number of its valid hours.
    n: int
    #: Their mean.
    mean: float
    #: The gas of its zero checks.
    zero_gas: GasEntry
    #: The gas of its span checks.
    span_gas: GasEntry


class ConformityEntry(TypedDict):
    """A decision on a value, with all that must be stated beside it."""

    #: The value that was compared with the limits.
    value: float
    #: Its expanded uncertainty.
    expanded: float | None
    #: The lower limit, if there is one.
    lower: float | None
    #: The upper limit, if there is one.
    upper: float | None
    #: The decision rule.
    rule: Rule
    #: What the rule gives.
    decision: Decision
    #: How the interval lies against the limit: a key of `metrology.conformity.CASES`.
    case: int | None
    #: How far a guarded rule moves the limits.
    guard_band: float | None
    #: The lowest value that the rule accepts.
    accept_lower: float | None
    #: The highest value that the rule accepts.
    accept_upper: float | None
    #: The probability that the true value is within the limits.
    probability_of_conformity: float | None
    #: Why no decision is made.
    reason: str | None


class MonthlyConformity(ConformityEntry):
    """A month's mean against the channel's limit."""

    #: The uncertainty that the decision uses.
    basis: UncertaintyMethod | None
    #: What the limit is for. A month is only compared with a limit for the year, and stays undecided.
    period: Literal["month", "year"]
    #: Where the mean lies, with no allowance for its uncertainty. None in a report of release 0.1.0.
    comparison: Comparison | None


class DriftEntry(TypedDict):
    """The drift of one calibration period (ISO 9169:1994, 6.2.2), or the pooled drift of several.

    Slopes and drifts are per day. The calibration function is `response = b0 + b1 · concentration`.
    """

    #: The number of checks that were fitted.
    checks: int
    #: The time of the first.
    first: str
    #: The time of the last.
    last: str
    #: The concentration of the zero gas.
    zero_reference: float
    #: The concentration of the span gas.
    span_reference: float
    #: The concentration that `drift_at` and `s_at` are for.
    at: float
    #: Whether the checks were evenly spaced, as the standard asks.
    equal_intervals: bool
    #: The slope of the calibration function. None if there are too few checks, as is then every result below.
    b1: float | None
    #: The fitted zero response at `fit_from`.
    zero_fit: float | None
    #: The trend of the zero response.
    zero_slope: float | None
    #: Its standard uncertainty.
    zero_slope_u: float | None
    #: Whether it differs from 0 at 95 %.
    zero_significant: bool | None
    #: The standard deviation of the zero responses about their trend.
    zero_scatter: float | None
    #: The fitted span response at `fit_from`.
    span_fit: float | None
    #: The trend of the span response.
    span_slope: float | None
    #: Its standard uncertainty.
    span_slope_u: float | None
    #: Whether it differs from 0 at 95 %.
    span_significant: bool | None
    #: The standard deviation of the span responses about their trend.
    span_scatter: float | None
    #: The drift of b0.
    drift_b0: float | None
    #: The drift of b1.
    drift_b1: float | None
    #: Its standard uncertainty.
    drift_b1_u: float | None
    #: Whether it differs from 0 at 95 %.
    drift_b1_significant: bool | None
    #: The drift of a result at the concentration `at`.
    drift_at: float | None
    #: Its standard uncertainty.
    drift_at_u: float | None
    #: The scatter of b0.
    s_b0: float | None
    #: The scatter of b1.
    s_b1: float | None
    #: The scatter of a result at the concentration `at`.
    s_at: float | None
    #: Whether the scatter is larger than the repeatability, where that is known.
    scatter_significant: bool | None
    #: Why a result is None.
    reason: str | None
    #: "pooled" is aqdaq's own fit over several calibration periods.
    method: Literal["iso9169", "pooled"]
    #: The number of calibration periods in the fit.
    periods: int
    #: The time of the first check of the latest of them.
    fit_from: str | None
    #: The degrees of freedom of the slopes' uncertainties.
    dof: int | None
    #: The half-width of the 95 % interval of `zero_slope`.
    zero_slope_expanded: float | None
    #: The half-width of the 95 % interval of `span_slope`.
    span_slope_expanded: float | None


class CheckEntry(TypedDict):
    """One zero/span check."""

    #: When it was made.
    time: str
    #: The uncorrected response to zero gas.
    zero: float | None
    #: The uncorrected response to span gas.
    span: float | None
    #: The concentration of the zero gas.
    zero_reference: float
    #: The concentration of the span gas.
    span_reference: float
    #: How the responses compare with the check's limits.
    verdict: Verdict
    #: What a person decided about it.
    decision: Literal["void", "accept"] | None
    #: Whether it may correct the data.
    usable: bool
    #: Whether the uncertainty budget rests on it.
    in_budget: bool
    #: A monitor check never corrects the data.
    role: CheckRole
    #: Whether it was run with zero gas alone.
    zero_only: bool
    #: The span response, scaled to the `span_reference` of the drift entry that rests on it.
    span_scaled: float | None


class ToleranceEntry(TypedDict):
    """The limits of the last check. The failure limits are None in a report of release 0.1.0."""

    #: The zero error at which a check warns.
    zero: float
    #: The span error at which a check warns, as a fraction.
    slope: float
    #: The zero error at which a check fails.
    zero_fail: float | None
    #: The span error at which a check fails, as a fraction.
    slope_fail: float | None


class ForecastEntry(TypedDict):
    """When the present drift reaches an action limit."""

    #: Which response gets there first: "zero" or "span".
    cause: str
    #: The date, as YYYY-MM-DD.
    day: str
    #: Whether it already has. `day` is then that of the last check.
    reached: bool


class ResponseTimeEntry(TypedDict):
    """How quickly the analyzer follows a step (ISO 9169:1994, 6.1), in seconds."""

    #: The mean time to 90 % of a step up.
    rising: float | None
    #: The mean time to 90 % of a step down.
    falling: float | None
    #: The longer of the two.
    response_time: float
    #: The shortest averaging time that this allows.
    least_averaging_time: float


class RunEntry(TypedDict):
    """The time from one service until the analyzer left its limits, or was serviced again."""

    #: When the service was.
    service: str
    #: The number of checks in the run.
    checks: int
    #: From the service to the last check within the limits.
    days: float
    #: The time of the first check beyond the limits, if the run came to one.
    out: str | None


class UnattendedEntry(TypedDict):
    """The period of unattended operation (ISO 9169:1994, 6.3)."""

    #: The shortest of the runs that left their limits.
    days: float | None
    #: What is known if none did.
    at_least_days: float | None
    #: Every run, oldest first.
    runs: list[RunEntry]
    #: Why neither is known.
    reason: str | None


class SingleResultEntry(TypedDict):
    """The standard uncertainty of one hourly value at the mean (ISO 11222:2002, clause 7)."""

    #: Its random part.
    u_random: float
    #: Its non-random part.
    u_non_random: float
    #: Both together.
    u: float
    #: The square of `u`.
    variance: float


# Written as a call, because `from` is a keyword. `from` and `to` bound the time that the finding bears on. `text` says
# what was seen, and `action` what to do about it.
FindingEntry = TypedDict("FindingEntry", {"kind": FindingKind, "from": str, "to": str, "text": str, "action": str})
# A finding that a person has still to decide.
QuestionEntry = TypedDict("QuestionEntry", {"kind": FindingKind, "from": str, "to": str, "text": str})


class SettledEntry(QuestionEntry):
    """A finding that a person has looked into, and let the data stand."""

    #: Who decided that.
    who: str
    #: When.
    time: str
    #: Why.
    reason: str


class SignatureEntry(TypedDict):
    """One sign-off of a month."""

    #: The level that it gave the month.
    level: SignedLevel
    #: Who signed.
    who: str
    #: When.
    time: str
    #: What they wrote.
    reason: str


class ReviewEntry(TypedDict):
    """How far people have reviewed a month."""

    #: A month that is verified or ratified is locked.
    level: ReviewLevel
    #: The sign-offs since it was last reopened, oldest first.
    signatures: list[SignatureEntry]
    #: What must be decided before it can be signed off, in time order.
    questions: list[QuestionEntry]
    #: The findings that were decided without a change to the data.
    settled: list[SettledEntry]


class AnalyzerFields(TypedDict):
    """What the checks say about the analyzer. Derived NO2 has only a drift and checks, from those of NO and NOx."""

    #: An entry for each calibration period, oldest first, and a pooled one where those are too short.
    drift: list[DriftEntry]
    #: The month's checks, and the earlier ones that its results rest on.
    checks: list[CheckEntry]
    #: The limits of those checks.
    tolerance: ToleranceEntry | None
    #: When the drift will reach them.
    forecast: ForecastEntry | None
    #: From the month's checks.
    response_time: ResponseTimeEntry | None
    #: From the past year's checks.
    unattended: UnattendedEntry | None


class StatementsEntry(TypedDict):
    """What ISO 11222:2002, clause 7, wants stated, in sentences."""

    #: How the uncertainty budget was made.
    budget: str | None
    #: Why the checks represent the month.
    checks: str | None
    #: Why the valid hours do.
    data: str | None
    #: How the drift of derived NO2 was found.
    drift: str | None


class SiteEntry(TypedDict):
    """The site, as the station file describes it. Whatever the file leaves out is None."""

    name: str | None
    #: Degrees north.
    latitude: float | None
    #: Degrees east.
    longitude: float | None


class AnalyzerEntry(TypedDict):
    """An analyzer that measured the channel from `start` to `end` of the month."""

    instrument: str
    model: str | None
    #: None if nobody has recorded it.
    serial: str | None
    start: str
    end: str


class MonthlyReport(TimeAverageFields, AnalyzerFields):
    """One channel's month."""

    #: The station's id.
    station: str
    site: SiteEntry
    #: The channel's name.
    channel: str
    #: In time order. Empty for a channel that is filled by import.
    analyzers: list[AnalyzerEntry]
    #: As YYYY-MM.
    month: str
    #: The formula of the gas, if the channel measures one.
    gas: str | None
    #: The unit of every concentration.
    unit: str
    #: The temperature in °C that a mass concentration refers to.
    reference_temperature: float
    #: How the checks correct the readings.
    correction: Policy
    #: The measured channels behind derived NO2. Empty for any other channel.
    derived_from: list[str]
    #: Whether the month is over.
    ended: bool
    #: Whether the results will still change, because the month goes on or a check is awaited.
    provisional: bool
    #: How many hours are in doubt.
    hours: HourCounts
    #: The kinds of term that the reference method asks for and the budget lacks.
    budget_missing: list[str]
    #: The reference gases that the hours rest on.
    sub_periods: list[SubPeriodEntry]
    #: None if the channel has no limit, or no mean.
    conformity: MonthlyConformity | None
    #: None if there is no budget.
    single_result: SingleResultEntry | None
    #: What a person must look into, in time order.
    findings: list[FindingEntry]
    #: Its level, and the findings that are open or settled.
    review: ReviewEntry
    #: What the standard wants stated.
    statements: StatementsEntry
    #: Every warning, as sentences.
    attention: list[str]


class StampedReport(MonthlyReport):
    """A monthly report as it is handed out. These two fields are not part of a stored body."""

    #: The number of the stored report that equals this one, or None if there is none.
    revision: int | None
    #: The version of aqdaq that calculated it.
    software: str
