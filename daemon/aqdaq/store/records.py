"""The records that the store holds. Readings and averages are not among them: they are numpy arrays."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Literal

from aqdaq.metrology.check_result import CheckLevel, CheckResult, judge_check
from aqdaq.metrology.correction import CheckPoint, Gas, ZeroPoint
from aqdaq.metrology.verdict import CheckRole as CheckRole
from aqdaq.metrology.verdict import Tolerance, Verdict, is_lack_of_readings
from aqdaq.report_types import StampedReport
from aqdaq.report_upgrade import upgraded
from aqdaq.timebase import Month

#: `who` for what the daemon does by itself.
DAEMON = "aqdaq"

SeriesKind = Literal["channel", "diagnostic"]
AnnotationKind = Literal["invalid", "valid", "note", "adjusted"]
#: Qualifies a `valid` annotation that only overrules a failed check. Readings excluded for another cause stay excluded.
LIFTS_FAILED_CHECK = "failed-check"

_PLAIN_TYPES = (float, str, int)


@dataclass(frozen=True, slots=True)
class StoredSeries:
    """A channel or a diagnostic. `position` is its place in the station file; None once it has left the file."""

    id: int
    name: str
    kind: SeriesKind
    gas: str | None
    unit: str
    position: int | None
    #: No reading with a sampling interval of more than a minute lies after this.
    coarse_until: int
    #: The measured readings before this have been purged. Their minutes remain.
    retired_before: int


#: Where the span gas that a check came in with is from. That decides which cylinder records apply to it.
#: - connected: it is whichever gas was connected, by the station file or by a record.
#: - named: an operator or an imported file named its cylinder, whose certificate gives the value.
#: - logged: an imported file stated its value, as a calibrator logs it. named-and-logged: it stated both.
#: - amended: a person gave this check its value, which no record changes.
SpanSource = Literal["connected", "named", "logged", "named-and-logged", "amended"]


@dataclass(frozen=True)
class ReplacedSpan:
    """The span gas that a check came in with, and its limits for that gas."""

    gas: Gas
    tolerance: Tolerance


@dataclass(frozen=True, kw_only=True)
class Check(CheckResult):
    """One check of one channel as it is stored: its result, its verdict, and where it came from.

    Make one with `with_verdict`, and call that again after changing a field of `CheckResult`.
    """

    verdict: Verdict
    #: Why it did not pass; empty if it did.
    reason: str
    who: str = DAEMON
    #: A check has either the instrument that it was run on, or the number of the import that brought it.
    instrument: str | None = None
    imported_by: int | None = None
    started: int | None = None
    #: What a person decided.
    decision: Literal["void", "accept"] | None = None
    #: Seconds from switching the gas to 90 % of the step, going up and going down.
    response_up: float | None = None
    response_down: float | None = None
    converter_efficiency: float | None = None
    #: Its time lies in a range of its channel that is marked invalid.
    in_invalid_range: bool = False
    #: None where it is not stated, as by release 0.1.0. See `processing.equipment.references`.
    span_source: SpanSource | None = None
    #: What it had before a cylinder's record gave it `span_gas`, if one did.
    replaced_span: ReplacedSpan | None = None

    @property
    def trusted(self) -> bool:
        """Whether its responses show how the analyzer measured air at that time, whatever its role."""
        if self.decision is not None:
            return self.decision == "accept"
        return self.verdict in ("pass", "warn") and not self.in_invalid_range

    @property
    def usable(self) -> bool:
        """Whether it feeds corrections, drift and uncertainty."""
        return self.trusted and self.role == "calibration"

    @property
    def makes_data_suspect(self) -> bool:
        """Whether it failed, and nobody has yet decided what that means."""
        return self.decision is None and self.verdict == "fail" and not self.in_invalid_range

    @property
    def lacks_readings(self) -> bool:
        """Whether it failed only because a window had too few readings, which says nothing about the analyzer."""
        if self.verdict != "fail":
            return False
        if self.defect:
            return is_lack_of_readings(self.defect)
        return self.zero is None or self.lacks_span

    def to_json(self) -> dict[str, Any]:
        """Return the format in which the database, the spool and the state file hold it.

        Raises:
            ValueError: It was changed after it was judged, and its verdict no longer follows from its values.
        """
        verdict, _ = judge_check(self)
        if verdict != self.verdict:
            raise ValueError(
                f"the check of {self.channel} has the verdict {self.verdict}, but its values give {verdict}."
                " Call with_verdict() after changing a check."
            )
        return _as_dict(self)

    @staticmethod
    def from_json(data: Mapping[str, Any]) -> "Check":
        """Read what `to_json` made, in this release or an earlier one."""
        values = dict(data)
        values["zero_gas"] = Gas(**data["zero_gas"])
        values["span_gas"] = Gas(**data["span_gas"])
        values["tolerance"] = Tolerance.from_json(data["tolerance"])
        values["levels"] = tuple(
            CheckLevel(**level | {"responses": tuple(level["responses"])}) for level in data["levels"]
        )
        if replaced := data.get("replaced_span"):
            values["replaced_span"] = ReplacedSpan(Gas(**replaced["gas"]), Tolerance.from_json(replaced["tolerance"]))
        if "verdict" in values:
            return Check(**values)
        # Release 0.1.0 stored no verdict here. The limits that it did store give the one that the check had.
        return with_verdict(Check(**values, verdict="aborted", reason="not judged yet"))


def _as_dict(record: Any) -> dict[str, Any]:
    """Do as `dataclasses.asdict`, which takes five times as long because it makes a deep copy of every number."""
    values = {}
    for name in record.__dataclass_fields__:
        value = getattr(record, name)
        values[name] = value if value is None or isinstance(value, _PLAIN_TYPES) else _as_plain(value)
    return values


def _as_plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_as_plain, value))
    return _as_dict(value) if is_dataclass(value) else value


def with_verdict(result: CheckResult, **other_fields: Any) -> Check:
    """Judge a result, and return its record. Given a `Check`, judge it anew and keep its other fields.

    `other_fields` sets those that only a `Check` has.
    """
    values = {name: getattr(result, name) for name in result.__dataclass_fields__}
    verdict, reason = judge_check(result)
    values.update(other_fields, verdict=verdict, reason=reason)
    return Check(**values)


def span_points(checks: Iterable[Check]) -> list[CheckPoint]:
    """Return the usable checks that had both gases, as the methods take them."""
    return [check.point for check in checks if check.usable and not check.zero_only]


def zero_points(checks: Iterable[Check]) -> list[ZeroPoint]:
    """Return the usable checks that had zero gas alone, as the methods take them."""
    return [
        ZeroPoint(check.time, check.zero, check.zero_gas)
        for check in checks
        if check.usable and check.zero_only and check.zero is not None
    ]


@dataclass(frozen=True)
class Annotation:
    """Marks `[start, end)` of a channel as valid, invalid or adjusted, or adds a note. A higher `revision` wins."""

    channel: str
    start: int
    end: int
    kind: AnnotationKind
    reason: str
    who: str
    made: int
    revision: int
    #: On an invalid annotation, its AQS null code. On a valid annotation, `LIFTS_FAILED_CHECK`. On a note,
    #: `ClockRange.qualifier`.
    qualifier: str | None = None

    @property
    def sets_validity(self) -> bool:
        """Whether it says which readings are valid."""
        return self.kind in ("invalid", "valid") and self.qualifier != LIFTS_FAILED_CHECK


def is_marked_invalid(annotations: Sequence[Annotation], time: int) -> bool:
    """Tell whether the latest valid/invalid annotation that covers a time is `invalid`.

    Args:
        annotations: One channel's annotations, in the order in which they were made.
        time: The time to look up.
    """
    for annotation in reversed(annotations):
        if annotation.start <= time < annotation.end and annotation.sets_validity:
            return annotation.kind == "invalid"
    return False


@dataclass(frozen=True)
class InvalidRange:
    """A `[start, end)` of spooled readings that turned out not to be valid. It is stored as invalid annotations."""

    start: int
    end: int
    reason: str
    #: None for all channels and diagnostics, as release 0.1.0 spooled it for a wrong clock.
    channels: list[str] | None = None


@dataclass(frozen=True)
class Event:
    """A line of the station's logbook. `id` makes storing it twice harmless."""

    time: int
    kind: str
    subject: str
    text: str
    who: str = DAEMON
    id: str = field(default_factory=lambda: secrets.token_hex(8))


@dataclass(frozen=True)
class Alarm:
    """One occurrence of an alarm. It is active from `since` until `cleared`."""

    since: int
    kind: str
    subject: str
    text: str
    acknowledged: int | None = None
    acknowledged_by: str | None = None
    cleared: int | None = None


@dataclass(frozen=True)
class Revision:
    """Who changed what was stored, when and why."""

    number: int
    time: int
    who: str
    why: str


@dataclass(frozen=True)
class HourRevision:
    """An earlier version of an hour, and the revision that replaced it. `coverage` is from 0 to 1."""

    start: int
    value: float | None
    coverage: float
    flags: int
    replaced_by: Revision


@dataclass(frozen=True)
class FileImport:
    """An import, numbered by its revision. `channels` gives each one's `count`, `start` and `end`."""

    number: int
    time: int
    who: str
    file: str
    kind: Literal["readings", "checks"]
    channels: Mapping[str, Mapping[str, int]]
    withdrawn_by: int | None


@dataclass(frozen=True)
class StoredReport:
    """One revision of a channel's monthly report. `number` counts from 1."""

    channel: str
    month: Month
    number: int
    made: int
    why: str
    software: str
    #: Just as it was stored, perhaps by an older release. Compare with this, and render `report`.
    body: Mapping[str, object]

    @property
    def report(self) -> StampedReport:
        """The report in today's shape, stamped with its revision and software."""
        return {**upgraded(self.body), "revision": self.number, "software": self.software}
