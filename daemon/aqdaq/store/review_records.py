"""The records of a month's review: its level, the questions that a person has settled, and readings that came late."""

from typing import Annotated, ClassVar

from pydantic import Field

from aqdaq.report_types import QuestionKind, ReviewLevel
from aqdaq.store.station_records import RecordBody
from aqdaq.timebase import EARLIEST, LATEST

_Time = Annotated[int, Field(ge=EARLIEST, le=LATEST)]


class LevelSet(RecordBody):
    """A person signed a channel's month off, or reopened it. The record's time is the start of that month."""

    kind: ClassVar[str] = "review-level"
    #: "unreviewed" reopens it.
    level: ReviewLevel
    #: The revision of the monthly report that was signed. None for a reopening.
    report_number: Annotated[int, Field(ge=1, le=1 << 30)] | None = None


class QuestionSettled(RecordBody):
    """A person looked into a question about a channel, from the record's time to `end`, and the data stand."""

    kind: ClassVar[str] = "question-settled"
    question: QuestionKind
    end: _Time


class LateReadings(RecordBody):
    """A channel's readings in `[start, end)` differ from its locked minutes. The record's time is their month's start.

    An empty range says that none differ any more. A hub has no readings, and knows of late ones only from these.
    """

    kind: ClassVar[str] = "late-readings"
    start: _Time
    end: _Time
