"""Settling one question of a month's review. It finds the checks or the range, and makes the ordinary edit on them."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.formatting import joined, minute_text, month_name
from aqdaq.processing.edits import AmendCheck, Annotate
from aqdaq.processing.edits.annotate import annotate
from aqdaq.processing.edits.base import Edit, Outcome, Reason, Time, outcome
from aqdaq.processing.edits.last_good_check import keep_last_good_check
from aqdaq.processing.failed_check_rule import DoubtfulRange
from aqdaq.processing.failed_checks import doubtful_ranges
from aqdaq.processing.linked_channels import group_members
from aqdaq.processing.null_codes import NullCode
from aqdaq.processing.signed_months import months_with_locked_minutes, require_open
from aqdaq.report_types import QuestionKind
from aqdaq.reports.review.questions import ACTIONS, Settlement, SharedQuestion, shared_questions
from aqdaq.reports.review.sign_off import MonthText
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import LIFTS_FAILED_CHECK, Check
from aqdaq.store.review_records import QuestionSettled
from aqdaq.timebase import MINUTE, Month, ceil_to, floor_to

#: The AQS null code for data that failed quality control.
_FAILED_QC_CODE = "AS"


class Settle(Edit):
    """Takes `action` on a channel's open question of some `kind`, and so on the same question of its NO, NOx and NO2.

    `start` picks one of several, and need only be right to the minute. `at` is the time of an adjustment.
    `code` is the AQS null code of hours that are marked invalid.
    """

    edit: Literal["settle"] = "settle"
    month: MonthText
    channel: Annotated[str, Field(max_length=200)]
    kind: QuestionKind
    start: Time | None = None
    action: Settlement = "stand"
    at: Time | None = None
    code: NullCode | None = None
    reason: Reason

    @property
    def why(self) -> str:
        return f"{self.kind} question of {self.channel} in {self.month} settled as {self.action}: {self.reason}"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        if self.action not in ACTIONS[self.kind]:
            possible = ", ".join(action for action in ACTIONS[self.kind] if action != "reopen")
            raise InputError(f"a {self.kind} question cannot be settled as {self.action}. Choose from: {possible}.")
        if (self.at is not None) != (self.action == "adjusted"):
            raise InputError("--at gives the time of a recalibration. Give it with `--as adjusted`, and only then.")
        if self.code and self.action != "invalid":
            raise InputError(f"the null code {self.code} says why data are invalid. Give it only with `--as invalid`.")
        month = Month.parse(self.month)
        shared = self._find(tx, month)
        if self.at is not None:
            return self._record_adjustment(tx, station, shared, self.at)
        if self.action == "void" or self.action == "accept":
            amendment = AmendCheck(subject=self.channel, decision=self.action, reason=self.reason)
            return amendment.amend(tx, _checks_in_question(tx, shared, month))
        if self.action == "invalid":
            return self._mark_invalid(tx, shared, month)
        if self.kind == "failed-check":
            return self._mark_valid(tx, shared, month)
        return self._let_stand(tx, shared)

    def _find(self, tx: Transaction, month: Month) -> SharedQuestion:
        # Imported late, so that a daemon whose months nobody reviews never loads the calculations.
        from aqdaq.reports.review.month import review_month

        offset = tx.utc_offset
        members = group_members(tx, self.channel, month.start(offset), month.end(offset)) | {self.channel}
        reviews = review_month(tx, month, tx.now, [name for name in tx.series if name in members])
        candidates = [
            shared
            for shared in shared_questions(tx, reviews)
            if shared.first.kind == self.kind and self.channel in shared.channels
        ]
        if self.start is not None:
            minute = floor_to(self.start, MINUTE)
            candidates = [shared for shared in candidates if floor_to(shared.first.start, MINUTE) == minute]
        if not candidates:
            since = "" if self.start is None else f" from {minute_text(self.start, offset)}"
            raise InputError(
                f"{self.channel} has no open {self.kind} question{since} in {month_name(month)}."
                f" `aqdaq review --month {month}` lists those that are open."
            )
        if len(candidates) > 1 and self.start is None:
            starts = joined([minute_text(shared.first.start, offset) for shared in candidates])
            raise InputError(f"{self.channel} has {self.kind} questions from {starts}. Choose one with --from.")
        return candidates[0]

    def _record_adjustment(self, tx: Transaction, station: Station, shared: SharedQuestion, at: int) -> Outcome:
        if not shared.first.start < at <= shared.end:
            raise InputError(
                f"a recalibration at {minute_text(at, tx.utc_offset)} does not explain this. Give a time after the"
                f" check of {minute_text(shared.first.start, tx.utc_offset)}, and no later than that of"
                f" {minute_text(shared.end, tx.utc_offset)}."
            )
        return Annotate(channel=self.channel, start=at, kind="adjusted", reason=self.reason).apply(tx, station)

    def _mark_invalid(self, tx: Transaction, shared: SharedQuestion, month: Month) -> Outcome:
        start = shared.first.start
        end = shared.end
        code = self.code
        if self.kind == "failed-check":
            # The whole range, also beyond the month: a failed check that is marked invalid puts nothing in doubt.
            doubt = _doubtful_range(tx, shared)
            start = doubt.start
            end = min(doubt.end, ceil_to(tx.now, MINUTE))
            code = code or _FAILED_QC_CODE
        elif self.kind in ("jump", "outlier"):
            # The checks at both ends must stay in use, or the question would only move on to their neighbours.
            start = ceil_to(start + 1, MINUTE)
        if start >= end:
            raise InputError("that check corrects no hours, so there are none to mark. Void it, or accept it.")
        start, end = _within_open_months(tx, shared.channels, month, start, end)
        require_open(tx, shared.channels, start, end)
        kept = keep_last_good_check(tx, shared.channels, start, end)
        for name in shared.channels:
            annotate(tx, name, start, end, "invalid", self.reason, code)
        return outcome(tx, _marked(tx, shared, "invalid", start, end), *kept)

    def _mark_valid(self, tx: Transaction, shared: SharedQuestion, month: Month) -> Outcome:
        """Overrule failed checks in this month alone, which is what the person has looked at."""
        doubt = _doubtful_range(tx, shared)
        start = max(doubt.start, month.start(tx.utc_offset))
        end = min(doubt.end, month.end(tx.utc_offset), ceil_to(tx.now, MINUTE))
        require_open(tx, shared.channels, start, end)
        for name in shared.channels:
            annotate(tx, name, start, end, "valid", self.reason, LIFTS_FAILED_CHECK)
        return outcome(tx, _marked(tx, shared, "valid despite the failed checks", start, end))

    def _let_stand(self, tx: Transaction, shared: SharedQuestion) -> Outcome:
        for question in shared.questions:
            record = QuestionSettled(question=self.kind, end=question.end)
            tx.add_record(record, subject=question.channel, time=question.start, reason=self.reason)
        tx.log("review", joined(shared.channels), f"{shared.first.text} The data stand: {self.reason}")
        tx.touch_months_from(shared.first.start)
        return outcome(tx, f"The data of {joined(shared.channels)} stand as they are.")


def _marked(reader: StationReader, shared: SharedQuestion, what: str, start: int, end: int) -> str:
    when = f"from {minute_text(start, reader.utc_offset)} to {minute_text(end, reader.utc_offset)}"
    return f"The data of {joined(shared.channels)} {when} are {what}."


def _doubtful_range(reader: StationReader, shared: SharedQuestion) -> DoubtfulRange:
    """Return the whole range behind a failed-check question, which names only the hours of its own month."""
    question = shared.first
    return doubtful_ranges(reader, question.channel, question.start, question.start + 1)[0]


def _checks_in_question(reader: StationReader, shared: SharedQuestion, month: Month) -> list[Check]:
    """Return the failed checks of a failed-check question, or the outlying ones of an outlier, in time order."""
    if shared.first.kind == "failed-check":
        return list(_doubtful_range(reader, shared).checks)

    from aqdaq.reports.calculation.findings import outlying_checks
    from aqdaq.reports.inputs.period_data import load_period

    checks: dict[tuple[int, str], Check] = {}
    for question in shared.questions:
        data = load_period(reader, question.channel, month.start(reader.utc_offset), month.end(reader.utc_offset))
        checks |= {(check.time, check.channel): check for check in outlying_checks(data, question.start)}
    return [checks[key] for key in sorted(checks)]


def _within_open_months(
    reader: StationReader, channels: Sequence[str], month: Month, start: int, end: int
) -> tuple[int, int]:
    """Cut a range short where it would reach from `month` into a signed month before or after it."""
    locked = {found for name in channels for found in months_with_locked_minutes(reader, name, start, end)}
    for other in locked:
        if other < month:
            start = max(start, other.end(reader.utc_offset))
        elif other > month:
            end = min(end, other.start(reader.utc_offset))
    return start, end
