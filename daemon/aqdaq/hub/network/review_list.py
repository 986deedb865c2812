"""The network's review list: every open question, worst first. It reads stored lines, and calculates nothing."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection

from aqdaq.report_types import QuestionKind, ReviewLevel
from aqdaq.store.hub.monthly_summaries import ChannelLine, lines_with_questions
from aqdaq.store.hub.summary_lines import OpenQuestion
from aqdaq.timebase import Month, months_of

DEFAULT_MONTHS = 12
MAX_MONTHS = 36

#: Worst first: signed results that may be wrong, then data that may be wrong, then corrections that may be.
_KINDS: tuple[QuestionKind, ...] = (
    "late-change",
    "late-readings",
    "failed-check",
    "clock",
    "monitor",
    "jump",
    "cylinders-disagree",
    "outlier",
)


class ReviewItem(OpenQuestion):
    """One question, with all the channels of a station that it is asked of."""

    station: str
    month: str
    channels: list[str]
    #: Unless this is "unreviewed", the question is a reason to reopen the month.
    level: ReviewLevel
    #: From `from` to `to`.
    hours: float


def review_months(text: str | None, now: int) -> list[Month]:
    """Return the months that `text` names, or else the last `DEFAULT_MONTHS`. `now` is in milliseconds since 1970."""
    if text:
        return months_of(text, MAX_MONTHS)
    # One more, because a month ends earlier east of Greenwich.
    this_month = Month.of(now, 0)
    return this_month.plus(-DEFAULT_MONTHS).through(this_month)


def review_list(connection: Connection, months: Sequence[Month]) -> list[ReviewItem]:
    """List the open questions of some consecutive months: by kind, worst first, and then the longest first."""
    asked: dict[tuple[str, str, str, str], list[tuple[ChannelLine, OpenQuestion]]] = defaultdict(list)
    for found in lines_with_questions(connection, months[0], months[-1]):
        for question in found.line["questions"]:
            asked[found.station, found.month, question["kind"], question["from"]].append((found, question))
    return sorted(map(_item, asked.values()), key=_rank)


def searchable_text(item: ReviewItem) -> str:
    """Return the words by which an item is found."""
    return f"{item['station']} {' '.join(item['channels'])} {item['kind']} {item['level']}"


def _item(asked: Sequence[tuple[ChannelLine, OpenQuestion]]) -> ReviewItem:
    first_line, first = asked[0]
    end = max(question["to"] for _, question in asked)
    channels_by_text = defaultdict(list)
    for found, question in asked:
        channels_by_text[question["text"]].append(found.channel)
    text = first["text"]
    if len(channels_by_text) > 1:
        text = " ".join(f"{', '.join(channels)}: {words}" for words, channels in channels_by_text.items())
    levels = [found.line["review_level"] or "unreviewed" for found, _ in asked]
    duration = datetime.fromisoformat(end) - datetime.fromisoformat(first["from"])
    return {
        "station": first_line.station,
        "month": first_line.month,
        "channels": list(dict.fromkeys(found.channel for found, _ in asked)),
        "level": next((level for level in levels if level != "unreviewed"), "unreviewed"),
        "kind": first["kind"],
        "from": first["from"],
        "to": end,
        "hours": round(duration.total_seconds() / 3600, 2),
        "text": text,
    }


def _rank(item: ReviewItem) -> tuple[int, float, str, str]:
    # A station of a later release may ask a kind that this hub does not know.
    position = _KINDS.index(item["kind"]) if item["kind"] in _KINDS else len(_KINDS)
    return position, -item["hours"], item["station"], item["from"]
