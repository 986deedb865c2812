"""Requests as the API and the pages show them."""

from dataclasses import dataclass
from urllib.parse import quote

from aqdaq.hub.requests.wording import in_hub_terms
from aqdaq.processing.edits.base import MeanChange
from aqdaq.store.hub.requests import ListedRequest, RequestState
from aqdaq.timebase import format_to_second
from aqdaq.uplink.requests.messages import Answer
from aqdaq.web.api.editor import Effect, MonthChange

_NOT_FETCHED = "the station did not fetch it in time."


@dataclass(frozen=True)
class RequestEntry:
    """A request to a station. One that is done has its `effect`, and one that is refused or expired has a `reason`.

    Times are station time. A queued request can be cancelled until it is `fetched`.
    """

    id: int
    station: str
    url: str
    state: RequestState
    summary: str
    who: str
    asked: str
    expires: str
    fetched: str | None
    settled: str | None
    reason: str | None
    effect: Effect | None


def describe_request(listed: ListedRequest) -> RequestEntry:
    """Put a stored request into the form that is shown."""
    stored = listed.stored

    def text(time: int) -> str:
        return format_to_second(time, listed.utc_offset)

    answer = Answer.model_validate_json(stored.answer) if stored.answer else None
    reason = in_hub_terms(answer.reason) if answer and answer.reason else None
    if answer is None and listed.state == "expired":
        reason = _NOT_FETCHED
    return RequestEntry(
        id=stored.number,
        station=listed.station,
        url=f"/api/v1/stations/{quote(listed.station, safe='')}/requests/{stored.number}",
        state=listed.state,
        summary=stored.summary,
        who=stored.who,
        asked=text(stored.asked),
        expires=text(stored.expires),
        fetched=None if stored.fetched is None else text(stored.fetched),
        settled=None if stored.settled is None else text(stored.settled),
        reason=reason,
        effect=_effect(answer) if answer and answer.state == "done" else None,
    )


def _effect(answer: Answer) -> Effect:
    hours = {channel: changed.model_dump() for channel, changed in answer.hours.items()}
    months = [MonthChange.of(MeanChange(**month.model_dump())) for month in answer.months]
    return Effect(answer.revision, hours, [in_hub_terms(note) for note in answer.notes], months)
