"""A month's review, as the API and the console show it. It is read in a child process, as it calculates reports."""

from dataclasses import dataclass
from typing import TypedDict

from aqdaq.report_types import QuestionKind, ReviewLevel, SettledEntry, SignatureEntry
from aqdaq.reports.review.questions import (
    ACTIONS,
    Action,
    ListedQuestion,
    SharedQuestion,
    question_json,
    shared_questions,
)
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month, format_time

QUESTION_TITLES: dict[QuestionKind, str] = {
    "failed-check": "Failed check",
    "jump": "Jump in the response",
    "outlier": "Outlying check",
    "cylinders-disagree": "Cylinders disagree",
    "monitor": "Monitor checks disagree",
    "clock": "Doubtful clock",
    "late-readings": "Late readings",
    "late-change": "Changed since the sign-off",
}


class ChannelMonth(TypedDict):
    """The review of one channel's month. `not_final` says why its hours are not final yet, if they are not."""

    channel: str
    month: str
    level: ReviewLevel
    unit: str
    mean: float | None
    capture: float | None
    not_final: str | None
    signatures: list[SignatureEntry]
    questions: list[ListedQuestion]
    settled: list[SettledEntry]


@dataclass(frozen=True)
class QuestionCard:
    """A question of one or more channels, with the labels of the actions that settle it."""

    kind: QuestionKind
    title: str
    channels: list[str]
    start: str
    end: str
    text: str
    actions: dict[Action, str]


@dataclass(frozen=True)
class MonthReview:
    """A month's channels, and their questions with those of one analyzer taken together."""

    channels: list[ChannelMonth]
    cards: list[QuestionCard]


def read_month_review(reader: StationReader, month: Month, now: int) -> MonthReview:
    """Review a month of every channel. `now` is in milliseconds since 1970."""
    # Imported late, so that only the child process loads the calculations.
    from aqdaq.reports.review.month import review_month

    offset = reader.utc_offset
    reviews = review_month(reader, month, now)
    channels: list[ChannelMonth] = [
        {
            "channel": review.channel,
            "month": str(month),
            "level": review.level,
            "unit": review.report["unit"],
            "mean": review.report["mean"],
            "capture": review.report["capture"],
            "not_final": review.not_final,
            "signatures": review.report["review"]["signatures"],
            "questions": [question_json(question, month, offset) for question in review.questions],
            "settled": review.report["review"]["settled"],
        }
        for review in reviews
    ]
    return MonthReview(channels, [_card(shared, offset) for shared in shared_questions(reader, reviews)])


def _card(shared: SharedQuestion, offset: int) -> QuestionCard:
    question = shared.first
    return QuestionCard(
        kind=question.kind,
        title=QUESTION_TITLES[question.kind],
        channels=shared.channels,
        start=format_time(question.start, offset),
        end=format_time(shared.end, offset),
        text=shared.text,
        actions=ACTIONS[question.kind],
    )
