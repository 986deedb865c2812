"""Signing a month off, which locks it, and reopening it."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from aqdaq import __version__
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.formatting import counted, joined, month_name
from aqdaq.processing.edits.base import Edit, Outcome, Reason, outcome
from aqdaq.processing.linked_channels import group_members
from aqdaq.processing.rebuild import rebuild_hours, rebuild_minutes_and_hours_by_window
from aqdaq.processing.signed_months import reopening_text, signatures
from aqdaq.report_types import REVIEW_LEVELS, ReviewEntry, SignatureEntry, SignedLevel
from aqdaq.reports.review.questions import ChannelReview
from aqdaq.store.db.accounts import Role
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.records import StoredReport
from aqdaq.store.review_records import LevelSet
from aqdaq.timebase import Month, format_time

#: A month as "2026-01".
MonthText = Annotated[str, Field(max_length=20), AfterValidator(lambda text: str(Month.parse(text)))]
ChannelNames = Annotated[list[Annotated[str, Field(max_length=200)]], Field(max_length=1000)]


class SignOff(Edit):
    """Signs off a month of some `channels`, or of all, and stores the reports that are signed.

    Channels that have the level already, or a higher one, stay as they are. Otherwise it signs all or none.
    """

    edit: Literal["sign-off"] = "sign-off"
    month: MonthText
    level: SignedLevel
    channels: ChannelNames = []
    reason: Reason

    @property
    def why(self) -> str:
        return f"{self.month} of {joined(self.channels) or 'all channels'} signed off as {self.level}: {self.reason}"

    @property
    def required_role(self) -> Role:
        return "manager" if self.level == "ratified" else "operator"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        # Imported late, so that a daemon whose months nobody signs never loads the calculations.
        from aqdaq.reports.review.month import review_month

        month = Month.parse(self.month)
        reviews = review_month(tx, month, tx.now, self.channels)
        to_sign = [review for review in reviews if REVIEW_LEVELS.index(review.level) < REVIEW_LEVELS.index(self.level)]
        if reviews and not to_sign:
            levels = ", ".join(f"{review.channel} is {review.level}" for review in reviews)
            raise AqdaqError(f"{month_name(month)} is signed off already: {levels}. Only `aqdaq reopen` lowers that.")
        _require_ready(tx, month, to_sign)

        stored_by_channel = {stored.channel: stored for stored in tx.reports(month)}
        notes = [self._sign(tx, month, review, stored_by_channel.get(review.channel)) for review in to_sign]
        names = joined([review.channel for review in to_sign])
        tx.log("sign-off", self.month, f"{month_name(month)} of {names} signed off as {self.level}: {self.reason}")
        # The files in the reports folder must now show the level.
        tx.touch_months([month])
        return outcome(tx, *notes)

    def _sign(self, tx: Transaction, month: Month, review: ChannelReview, stored: StoredReport | None) -> str:
        """Store one channel's record and report, and return a note about them."""
        number = stored.number + 1 if stored else 1
        signed: SignatureEntry = {
            "level": self.level,
            "who": tx.who,
            "time": format_time(tx.now, tx.utc_offset),
            "reason": self.reason,
        }
        before = review.report["review"]
        after: ReviewEntry = {**before, "level": self.level, "signatures": [*before["signatures"], signed]}
        # A verified month is ratified with the results that it has, whichever release calculated them.
        software = stored.software if stored and review.signature else __version__
        why = f"{self.level} by {tx.who}: {self.reason}"
        tx.add_report(month, review.channel, number, {**review.report, "review": after}, why, software)
        record = LevelSet(level=self.level, report_number=number)
        tx.add_record(record, subject=review.channel, time=month.start(tx.utc_offset), reason=self.reason)
        return f"{review.channel}: {month_name(month)} is {self.level} and locked, as revision {number} of its report."


def _require_ready(tx: Transaction, month: Month, reviews: Sequence[ChannelReview]) -> None:
    """Refuse a month that has not ended or is unknown, that has an open question, or whose hours are not final."""
    refusal = f"{month_name(month)} cannot be signed off"
    if tx.now < month.end(tx.utc_offset):
        raise AqdaqError(f"{refusal}: it has not ended.")
    if month not in tx.months() or not reviews:
        raise AqdaqError(f"{refusal}: the station has no data of it. Check the month.")
    if with_questions := [review for review in reviews if review.questions]:
        counts = joined(
            [f"{review.channel} has {counted(len(review.questions), 'open question')}" for review in with_questions]
        )
        raise AqdaqError(f"{refusal}: {counts}. `aqdaq review --month {month}` shows how to settle each.")
    if not_final := [review for review in reviews if review.not_final]:
        names = joined([review.channel for review in not_final])
        raise AqdaqError(f"{refusal}: the last hours of {names} are not final. {not_final[0].not_final}")


class Reopen(Edit):
    """Unlocks a month of some `channels`, or of all that are signed, and applies what has been waiting."""

    edit: Literal["reopen"] = "reopen"
    month: MonthText
    channels: ChannelNames = []
    reason: Reason

    @property
    def why(self) -> str:
        return f"{self.month} of {joined(self.channels) or 'all channels'} reopened: {self.reason}"

    @property
    def required_role(self) -> Role:
        return "manager"

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        month = Month.parse(self.month)
        start = month.start(tx.utc_offset)
        end = month.end(tx.utc_offset)
        signed = signatures(tx, month)
        named = [tx.find(name).name for name in dict.fromkeys(self.channels)]
        channels = [name for name in named or tx.names() if name in signed]
        if not channels:
            raise AqdaqError(
                f"{month_name(month)} of {joined(named) or tx.station} is not signed off: there is nothing to reopen."
            )
        for name in channels:
            tx.add_record(LevelSet(level="unreviewed"), subject=name, time=start, reason=self.reason)
        tx.log("reopen", self.month, reopening_text(month, channels, self.reason))

        # A signed NO2 or NOx has held the minutes of its whole analyzer.
        members = {member for name in channels for member in group_members(tx, name, start, end)}
        for name in sorted(members):
            rebuild_minutes_and_hours_by_window(tx, name, list(tx.reading_windows([name], start, end)))
        for name in channels:
            rebuild_hours(tx, name, start, end)
        tx.touch_months([month])
        return outcome(tx, f"{month_name(month)} of {joined(channels)} is unreviewed again, and can be changed.")
