"""The questions of a month's review, and the actions that settle each kind. This module loads no calculation."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypedDict

from aqdaq.processing.linked_channels import group_members
from aqdaq.processing.signed_months import Signature
from aqdaq.report_types import MonthlyReport, QuestionKind, ReviewLevel
from aqdaq.store.db.reader import StationReader
from aqdaq.timebase import Month, format_time

#: What `aqdaq settle --as` can do about a question.
Settlement = Literal["stand", "invalid", "void", "accept", "adjusted"]
Action = Literal[Settlement, "reopen"]

_STAND = "I looked, and the data stand"
_INVALID = "Mark the hours invalid"
_LATE: dict[Action, str] = {"reopen": "Reopen the month, and apply it", "stand": "I looked, and the signed data stand"}

#: For each kind of question, the actions that settle it, with their labels.
ACTIONS: dict[QuestionKind, dict[Action, str]] = {
    "failed-check": {
        "void": "Void the failed checks",
        "accept": "Correct the data by them",
        "invalid": _INVALID,
        "stand": "I looked, and the data are valid",
    },
    "jump": {"adjusted": "The analyzer was recalibrated", "invalid": _INVALID, "stand": _STAND},
    "outlier": {"void": "Void the check", "accept": "Accept the check", "invalid": _INVALID, "stand": _STAND},
    "cylinders-disagree": {"adjusted": "The analyzer was recalibrated", "stand": _STAND},
    "monitor": {"invalid": _INVALID, "stand": _STAND},
    "clock": {"invalid": _INVALID, "stand": _STAND},
    "late-readings": _LATE,
    "late-change": _LATE,
}


@dataclass(frozen=True)
class Question:
    """Something that a person must decide about `[start, end)` of a channel."""

    channel: str
    kind: QuestionKind
    start: int
    end: int
    text: str


@dataclass(frozen=True)
class ChannelReview:
    """How far the review of one channel's month has come."""

    channel: str
    #: The signed report, or else today's.
    report: MonthlyReport
    signature: Signature | None
    #: In time order. Those of a signed month are reasons to reopen it.
    questions: list[Question]
    #: Why its hours are not final yet, and what makes them so. None if they are.
    not_final: str | None

    @property
    def level(self) -> ReviewLevel:
        """The level that it is signed off at, or "unreviewed"."""
        return self.signature.level if self.signature else "unreviewed"


@dataclass(frozen=True)
class SharedQuestion:
    """One question as it is asked of a channel, or of the NO, NOx and NO2 of an analyzer. One decision settles all."""

    #: As it is asked of each channel. All have the same kind and start.
    questions: list[Question]

    @property
    def first(self) -> Question:
        """The question of the first channel."""
        return self.questions[0]

    @property
    def text(self) -> str:
        """What was seen. A late change has another effect on each channel, so each is named."""
        if self.first.kind == "late-change" and len(self.questions) > 1:
            return " ".join(f"{question.channel}: {question.text}" for question in self.questions)
        return self.first.text

    @property
    def channels(self) -> list[str]:
        """The channels that it is asked of."""
        return list(dict.fromkeys(question.channel for question in self.questions))

    @property
    def end(self) -> int:
        """The end of the longest range."""
        return max(question.end for question in self.questions)


def shared_questions(reader: StationReader, reviews: Iterable[ChannelReview]) -> list[SharedQuestion]:
    """Gather the questions of some channels that one decision settles, and return them in time order."""
    by_key: dict[tuple[int, QuestionKind, str], list[Question]] = {}
    for review in reviews:
        for question in review.questions:
            group = group_members(reader, question.channel, question.start, question.start + 1)
            first_member = min(group | {question.channel})
            by_key.setdefault((question.start, question.kind, first_member), []).append(question)
    return [SharedQuestion(by_key[key]) for key in sorted(by_key)]


class ActionEntry(TypedDict):
    """One way to settle a question."""

    action: Action
    label: str
    #: It still needs `--reason`.
    command: str


# Written as a call, because `from` is a keyword.
ListedQuestion = TypedDict(
    "ListedQuestion",
    {"channel": str, "kind": QuestionKind, "from": str, "to": str, "text": str, "actions": list[ActionEntry]},
)


def question_json(question: Question, month: Month, offset: int) -> ListedQuestion:
    """Describe a question as `review --json` and the API give it. `offset` is the UTC offset in milliseconds."""
    return {
        "channel": question.channel,
        "kind": question.kind,
        "from": format_time(question.start, offset),
        "to": format_time(question.end, offset),
        "text": question.text,
        "actions": [
            {"action": action, "label": label, "command": command(question, month, action, offset)}
            for action, label in ACTIONS[question.kind].items()
        ],
    }


def command(question: Question, month: Month, action: Action, offset: int) -> str:
    """Return the command that takes an action on a question, less its `--reason`."""
    if action == "reopen":
        return f"aqdaq reopen --month {month}"
    words = f"{settle_command(question, month, offset)} --as {action}"
    return f"{words} --at TIME" if action == "adjusted" else words


def settle_command(question: Question, month: Month, offset: int) -> str:
    """Return the start of the `settle` command that picks out a question."""
    start = format_time(question.start, offset)[:16]
    return f"aqdaq settle {shlex.quote(question.channel)} --month {month} --kind {question.kind} --from {start}"
