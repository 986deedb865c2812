"""The API's routes that review a month, settle its questions, sign it off and reopen it."""

from functools import partial
from typing import Annotated

from fastapi.responses import JSONResponse
from pydantic import BaseModel, BeforeValidator, Field

from aqdaq.processing.edits.base import Reason
from aqdaq.processing.null_codes import NullCode
from aqdaq.report_types import QuestionKind, SignedLevel
from aqdaq.reports.review.edits import Reopen, Settle, SignOff
from aqdaq.reports.review.questions import Settlement
from aqdaq.reports.review.sign_off import ChannelNames
from aqdaq.timebase import Month
from aqdaq.web.api.editor import EditorDep, Effect
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.time_range import TimeText, parse_optional_time
from aqdaq.web.views.month_review import read_month_review

#: It only reads, so a hub serves it too.
read_router = Router()
router = Router(prefix="/api/v1", tags=["review"])

# A form sends its one choice as a string.
_Channels = Annotated[ChannelNames, BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class SettlementRequest(BaseModel, extra="forbid"):
    """A decision on a channel's open question. `from` picks one of several. `at` is the time of an adjustment."""

    channel: Annotated[str, Field(max_length=200)]
    kind: QuestionKind
    start: Annotated[TimeText | None, Field(alias="from")] = None
    action: Settlement = "stand"
    at: TimeText | None = None
    #: The AQS null code of hours that are marked invalid.
    code: NullCode | None = None
    reason: Reason


class ReopeningRequest(BaseModel, extra="forbid"):
    """The `channels` to reopen. By default, all that are signed."""

    channels: _Channels = []
    reason: Reason


class SignOffRequest(BaseModel, extra="forbid"):
    """The `level` to sign some `channels` off at. By default, all are signed."""

    level: SignedLevel
    channels: _Channels = []
    reason: Reason


@read_router.get("/months/{month}/review")
async def review(month: str, source: StationDataDep) -> JSONResponse:
    """List each channel's review level in a month such as `2026-01`, and what a person must still decide."""
    result = await source.run_in_child(partial(read_month_review, month=Month.parse(month), now=source.now()))
    return JSONResponse(result.channels)


@router.post("/months/{month}/settlements")
async def settle(month: str, request: SettlementRequest, editor: EditorDep) -> Effect:
    """Settle one of the month's open questions, on every channel of the analyzer that has it."""
    offset = editor.station.utc_offset
    edit = Settle(
        month=str(Month.parse(month)),
        start=parse_optional_time("from", request.start, offset),
        at=parse_optional_time("at", request.at, offset),
        **request.model_dump(exclude={"start", "at"}),
    )
    return await editor.apply(edit)


@router.post("/months/{month}/sign-offs")
async def sign_off(month: str, request: SignOffRequest, editor: EditorDep) -> Effect:
    """Sign a month off, which locks it. Ratifying needs the role manager. An open question gives 409."""
    return await editor.apply(SignOff(month=str(Month.parse(month)), **request.model_dump()))


@router.post("/months/{month}/reopenings")
async def reopen(month: str, request: ReopeningRequest, editor: EditorDep) -> Effect:
    """Unlock a signed month, and apply what has arrived since. It needs the role manager."""
    return await editor.apply(Reopen(month=str(Month.parse(month)), **request.model_dump()))
