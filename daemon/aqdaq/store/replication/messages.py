"""The wire format of a station's changes, and the validation that the hub applies to it.

Rows keep the names of their tables' columns. `series` is the station's own number, which `Changes.series` explains.
Field names and their order must stay as they are: stations and hubs of different releases talk to each other.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict
from itertools import pairwise
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, TypeAdapter, model_validator
from pydantic_core import from_json

from aqdaq.config.channels import ChannelSettings
from aqdaq.flags import ALL_FLAGS
from aqdaq.metrology.check_result import CheckResult
from aqdaq.metrology.verdict import Verdict
from aqdaq.store.clock_ranges import CLOCK_QUALIFIER
from aqdaq.store.record_kinds import RECORD_KINDS
from aqdaq.store.records import LIFTS_FAILED_CHECK, AnnotationKind, Check, SeriesKind
from aqdaq.store.station_records import UNDO
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE

# Also keeps a statement that names each row under the 32,766 parameters that SQLite takes.
MAX_ROWS = 30_000

Time = Annotated[int, Field(ge=EARLIEST - 2 * DAY, le=LATEST + 2 * DAY)]
Count = Annotated[int, Field(ge=0, lt=1 << 31)]
RevisionNumber = Annotated[int, Field(ge=0, le=1 << 40)]
Flags = Annotated[int, Field(ge=0, le=ALL_FLAGS)]
WithinHour = Annotated[int, Field(ge=0, le=HOUR)]
# Postgres stores no NUL, and indexes no key of more than 2,700 bytes.
Text = Annotated[str, Field(pattern=r"^[^\x00]*$")]
Word = Annotated[Text, Field(max_length=300)]
CheckpointId = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]

Row = TypeVar("Row")
Rows = Annotated[list[Row], Field(max_length=MAX_ROWS, fail_fast=True)]

_QUALIFIED_KIND = rf"^(invalid:[A-Z0-9]{{2}}|valid:{LIFTS_FAILED_CHECK}|note:{CLOCK_QUALIFIER})$"
_CHECK_RESULT = TypeAdapter(CheckResult)
_CHECK = TypeAdapter(Check)


class Message(BaseModel):
    """The base of all messages: immutable, strictly typed, and with no unknown fields."""

    model_config = ConfigDict(frozen=True, strict=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def _validate_settings(body: str) -> str:
    ChannelSettings.model_validate_json(body)
    return body


def _validate_check(detail: str) -> str:
    # A check of release 0.1.0 is judged as it is read, so what it is judged by is validated first.
    _CHECK_RESULT.validate_json(detail, strict=True)
    try:
        check = Check.from_json(json.loads(detail))
        _CHECK.validate_json(json.dumps(asdict(check), allow_nan=False), strict=True)
    except (TypeError, KeyError, ArithmeticError) as error:
        raise ValueError(f"is not a check that this release can read ({error})") from None
    return detail


def _validate_report(body: str) -> str:
    """Refuse what is not strict JSON: it is written out again among other stations' reports, and would spoil them."""
    json.dumps(from_json(body), allow_nan=False)
    return body


class Cursor(Message):
    """How far a sync run has come. A run sends the rows that the revisions in `(after, revision]` wrote."""

    after: RevisionNumber
    revision: RevisionNumber
    #: The id of the checkpoint at `revision`.
    mark: CheckpointId
    #: Whether this run reconciles the two sides after the station has lost history.
    mends: bool = False
    #: The section in which the next batch starts, or None if the run is finished.
    section: Word | None = None
    #: The key of the last row sent from that section.
    key: Annotated[list[Annotated[int, Field(gt=-(1 << 62), lt=1 << 62)] | Word], Field(max_length=4)] = []


class Divergence(Message):
    """The station no longer has all that it sent. `shared` is the newest checkpoint that both sides still know."""

    shared: CheckpointId | None
    #: The station knows of no restore or loss that would explain it, so another station has probably sent the rest.
    #: It is left out when false, so that a hub of release 0.1.0 takes the batch.
    unexplained: bool = False


class SeriesRow(Message):
    """A channel or a diagnostic. See `records.StoredSeries`."""

    series: Count
    name: Annotated[Word, Field(min_length=1)]
    kind: SeriesKind
    gas: Word | None
    unit: Word
    position: Count | None
    coarse_until: Time
    retired_before: Time


class _RevisedRow(Message):
    revision: RevisionNumber


class _SeriesData(_RevisedRow):
    series: Count


class SettingRow(_SeriesData):
    """A channel's settings as JSON, and the range of data to which they apply."""

    start: Time
    stop: Time
    body: Annotated[Text, AfterValidator(_validate_settings)]
    #: The first hour that the station holds of this series.
    data_from: Time | None


class AlarmRow(_RevisedRow):
    """One occurrence of an alarm, in its latest state."""

    since: Time
    kind: Word
    subject: Word
    text: Text
    acknowledged: Time | None
    acknowledged_by: Text | None
    cleared: Time | None


class CheckRow(_SeriesData):
    """A check. `detail` is the whole `records.Check` as JSON."""

    time: Time
    zero: float | None
    span: float | None
    zero_reference: float
    span_reference: float
    verdict: Verdict
    used: bool
    detail: Annotated[Text, AfterValidator(_validate_check)]


class PastCheckRow(CheckRow):
    """A version of a check that was later amended or removed."""

    replaced_by: RevisionNumber
    #: Whether no check has taken its place.
    gone: bool


class AnnotationRow(_SeriesData):
    """An annotation. `kind` may end in a qualifier after a colon."""

    start: Time
    stop: Time
    kind: AnnotationKind | Annotated[str, Field(pattern=_QUALIFIED_KIND)]
    reason: Text
    who: Text
    made: Time


class RecordRow(_RevisedRow):
    """One of the station's records. A kind that only a later release knows is stored, and not read."""

    number: Count
    kind: Word
    subject: Word
    time: Time
    body: Text
    undoes: RevisionNumber | None
    reason: Text
    who: Text
    made: Time

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if (self.kind == UNDO) != (self.undoes is not None):
            raise ValueError("an undo, and no other record, names the revision that it undoes")
        if self.kind in RECORD_KINDS:
            RECORD_KINDS[self.kind].model_validate_json(self.body)
        return self


class RevisionRow(_RevisedRow):
    """Who made a revision, when and why."""

    time: Time
    who: Text
    why: Text


class EventRow(_RevisedRow):
    """A line of the logbook."""

    time: Time
    id: Word
    kind: Text
    subject: Text
    text: Text
    who: Text


class RemovalRow(_SeriesData):
    """An hour that was deleted."""

    start: Time


class _Hour(RemovalRow):
    value: float | None
    raw: float | None
    covered: Count
    flags: Flags
    made: Time


class PastHourRow(_Hour):
    """A version of an hour that was later replaced."""

    replaced_by: RevisionNumber


#: Its start within the hour, and its length, raw mean, milliseconds covered and flags.
MinuteRow = tuple[WithinHour, WithinHour, float | None, Count, Flags]


class HourRow(_Hour):
    """An hour, with all its minutes from `minutes_from` milliseconds into it. The hub has the earlier ones."""

    minutes_from: WithinHour
    minutes: Annotated[list[MinuteRow], Field(max_length=HOUR // MINUTE, fail_fast=True)]

    @model_validator(mode="after")
    def _minutes_rise(self) -> Self:
        starts = [self.minutes_from - 1, *(minute[0] for minute in self.minutes), HOUR]
        if any(earlier >= later for earlier, later in pairwise(starts)):
            raise ValueError("its minutes must rise, from `minutes_from` to before the hour's end")
        return self


class ReportRow(_SeriesData):
    """One revision of a channel's monthly report. `body` is the report as JSON."""

    month: Annotated[str, Field(pattern=r"^(19\d\d|2[01]\d\d)-(0[1-9]|1[0-2])$")]
    number: Annotated[int, Field(ge=1, le=1 << 30)]
    made: Time
    why: Text
    software: Word
    body: Annotated[Text, AfterValidator(_validate_report)]
    #: Whether the station had no later report of the month still to make.
    current: bool


_KEYS: dict[str, tuple[str, ...]] = {
    "settings": ("series", "revision", "start"),
    "alarms": ("since", "kind", "subject"),
    "checks": ("series", "time"),
    "hours": ("series", "start"),
    "reports": ("month", "series", "number"),
}


class Changes(Message):
    """One batch of a sync run, and the `cursor` at its end."""

    cursor: Cursor
    fork: Divergence | None = None
    utc_offset: Annotated[int, Field(ge=-15 * HOUR, le=15 * HOUR, multiple_of=MINUTE)]
    series: Rows[SeriesRow]
    settings: Rows[SettingRow] = []
    alarms: Rows[AlarmRow] = []
    past_checks: Rows[PastCheckRow] = []
    checks: Rows[CheckRow] = []
    annotations: Rows[AnnotationRow] = []
    revisions: Rows[RevisionRow] = []
    removals: Rows[RemovalRow] = []
    hours: Rows[HourRow] = []
    reports: Rows[ReportRow] = []
    events: Rows[EventRow] = []
    past_hours: Rows[PastHourRow] = []
    records: Rows[RecordRow] = []

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        _require_distinct("series", (row.series for row in self.series))
        _require_distinct("series", (row.name for row in self.series))
        numbers = {row.series for row in self.series}
        for name, rows in self:
            if name == "series" or not isinstance(rows, list):
                continue
            if name in _KEYS:
                key_columns = _KEYS[name]
                keys = [tuple(getattr(row, column) for column in key_columns) for row in rows]
                _require_distinct(name, keys)
            if any(isinstance(row, _SeriesData) and row.series not in numbers for row in rows):
                raise ValueError(f"{name}: a row names a series that is not listed")
            if any(getattr(row, "replaced_by", row.revision) > self.cursor.revision for row in rows):
                raise ValueError(f"{name}: a row is newer than the cursor, which is at revision {self.cursor.revision}")
        if any((row.start + self.utc_offset) % HOUR for row in self.hours):
            raise ValueError("hours: one does not start on the station's hour")
        return self


def _require_distinct(section: str, keys: Iterable[Any]) -> None:
    listed = list(keys)
    if len(set(listed)) < len(listed):
        raise ValueError(f"{section}: a row is given twice")
