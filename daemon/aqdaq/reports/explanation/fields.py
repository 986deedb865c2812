"""An hour's explanation, as `aqdaq explain --json` and the API give it.

Times are ISO 8601 in station time. Concentrations are in the unit of the channel that they belong to.
"""

from dataclasses import dataclass

from aqdaq.metrology.correction import Policy
from aqdaq.metrology.verdict import Verdict
from aqdaq.report_types import ReviewLevel


@dataclass(frozen=True)
class LeftOut:
    """An unbroken run of readings that are excluded for the same `flags`. `last` is the time of its last reading."""

    first: str
    last: str
    count: int
    flags: list[str]


@dataclass(frozen=True)
class ReadingCounts:
    """The readings that were taken in the hour. `left_out` lists at most 60 runs."""

    count: int
    used: int
    lowest: float | None
    highest: float | None
    left_out: list[LeftOut]


@dataclass(frozen=True)
class MinuteEntry:
    """A minute, or the longer time that one reading represents. `seconds` is its weight in the hour."""

    start: str
    raw: float | None
    value: float | None
    seconds: float
    flags: list[str]


@dataclass(frozen=True)
class CheckEntry:
    """A zero/span check. `reference_id` names the cylinder of its span gas."""

    channel: str
    time: str
    zero: float | None
    span: float | None
    zero_reference: float
    span_reference: float | None
    reference_id: str | None
    #: The standard uncertainty of the span gas.
    reference_u: float | None
    verdict: Verdict
    decision: str | None
    who: str
    #: Its share in the hour's gain, from 0 to 1; or in its offset, if it had zero gas alone.
    share: float


@dataclass(frozen=True)
class SourceEntry:
    """A measured channel over the minutes that the hour uses: corrected = (raw − b0) / b1."""

    channel: str
    unit: str
    policy: Policy
    #: These four are None if the hour uses no minute of the channel.
    raw: float | None
    b0: float | None
    b1: float | None
    corrected: float | None
    #: None if they are purged, or at a hub, which holds minutes and no readings.
    readings: ReadingCounts | None


@dataclass(frozen=True)
class ConverterPart:
    """The minutes of an hour that had the same converter efficiency, with their corrected means of NOx and NO."""

    #: Their weight in the hour's mean, from 0 to 1.
    share: float
    #: None if none was applied, because NO is missing, NOx came already corrected, or the converter lost nothing.
    efficiency: float | None
    nox: float | None
    #: None where NOx is reported as measured.
    no: float | None


@dataclass(frozen=True)
class ConverterEntry:
    """The hour's first converter efficiency, or 1 if none was applied. `since` is None unless a record gives it."""

    efficiency: float
    u: float | None
    since: str | None
    #: Empty if `efficiency` was applied to the whole hour. Otherwise the value is the weighted mean of these.
    parts: list[ConverterPart]


@dataclass(frozen=True)
class CylinderEntry:
    """A cylinder of the hour's checks. `certificate` is None if none is registered for it."""

    id: str
    certificate: str | None
    #: The last day on which the certificate is valid.
    expires: str | None


@dataclass(frozen=True)
class AnalyzerEntry:
    """The analyzer that measured the hour. Whatever is not on record is None."""

    instrument: str | None
    model: str | None
    serial: str | None
    since: str | None


@dataclass(frozen=True)
class EditEntry:
    """An annotation that covers some of the hour, or an adjustment that bounds its correction."""

    revision: int
    time: str
    who: str
    reason: str
    channel: str
    kind: str
    #: None where the range is open.
    start: str | None
    end: str | None
    #: The AQS null code.
    code: str | None


@dataclass(frozen=True)
class FormerValue:
    """A value that the hour had, and the revision that replaced it."""

    value: float | None
    revision: int
    time: str
    who: str
    reason: str


@dataclass(frozen=True)
class ReviewEntry:
    """How far the hour's month has been reviewed, and who signed it off when."""

    level: ReviewLevel
    who: str | None
    time: str | None


@dataclass(frozen=True)
class TermEntry:
    """One cause, and the standard uncertainty that it gives the hour."""

    name: str
    u: float


@dataclass(frozen=True)
class Explanation:
    """One hour of one channel."""

    station: str
    channel: str
    start: str
    end: str
    unit: str
    #: None if the hour is not valid.
    value: float | None
    raw: float | None
    coverage: float
    #: The coverage that a valid hour needs.
    coverage_needed: float
    flags: list[str]
    #: The channel's own correction. None for an hour with no valid reading, and for a derived NO2: see `sources`.
    b0: float | None
    b1: float | None
    #: The value, calculated again from the stored minutes and checks.
    recalculated: float | None
    #: The hour's standard uncertainty. If it is None, `u_reason` says why.
    u: float | None
    u_reason: str | None
    u_terms: list[TermEntry]
    #: The kinds of term that the reference method asks for, and that `u` lacks.
    budget_missing: list[str]
    #: The channel itself; or NOx and NO, where the value is calculated from both.
    sources: list[SourceEntry]
    converter: ConverterEntry | None
    #: Those that the correction rests on.
    checks: list[CheckEntry]
    #: Those that put the hour in doubt, and on which nobody has decided.
    failed_checks: list[CheckEntry]
    cylinders: list[CylinderEntry]
    analyzer: AnalyzerEntry
    edits: list[EditEntry]
    history: list[FormerValue]
    review: ReviewEntry
    minutes: list[MinuteEntry]
