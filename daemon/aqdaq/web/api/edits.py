"""The API's routes that edit stored data. Each has a dry run, which shows what it would change."""

from typing import Annotated, Any, Literal

from fastapi import Path
from pydantic import BaseModel, Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError, UnknownNameError
from aqdaq.processing.edits import AmendCheck, Annotate
from aqdaq.processing.edits.base import Reason
from aqdaq.processing.edits.undo import UndoRevision
from aqdaq.processing.null_codes import NullCode
from aqdaq.store.records import AnnotationKind, CheckRole
from aqdaq.timebase import DAY
from aqdaq.web.api.editor import EditorDep, Effect
from aqdaq.web.common.routing import Router
from aqdaq.web.common.time_range import TimeText, parse_optional_time, parse_time_field
from aqdaq.web.views.instruments import instrument_of

MAX_ANNOTATION_MS = 366 * DAY

router = Router(prefix="/api/v1", tags=["edits"])

_Reference = Annotated[float, Field(ge=-1e12, le=1e12)]


class AnnotationRequest(BaseModel, extra="forbid"):
    """An annotation to add. A note or an adjustment may leave out `to`. `code` is the AQS null code of invalid data.

    `scope` widens it to the channel's instrument, or to the station. An adjustment always covers the instrument.
    """

    start: Annotated[TimeText, Field(alias="from")]
    end: Annotated[TimeText | None, Field(alias="to")] = None
    kind: AnnotationKind
    scope: Literal["channel", "instrument", "station"] = "channel"
    code: NullCode | None = None
    reason: Reason


class AmendmentRequest(BaseModel, extra="forbid"):
    """A change to past checks. Give `time` for one check, or `from` and `to` for all the checks in a range.

    `failed_only` and `role` narrow a range down. `whole_instrument` applies it to every channel of the analyzer.
    """

    time: TimeText | None = None
    start: Annotated[TimeText | None, Field(alias="from")] = None
    end: Annotated[TimeText | None, Field(alias="to")] = None
    failed_only: bool = False
    role: CheckRole | None = None
    decision: Literal["void", "accept"] | None = None
    span_reference: _Reference | None = None
    zero_reference: _Reference | None = None
    whole_instrument: bool = False
    reason: Reason


class UndoRequest(BaseModel, extra="forbid"):
    """Why a change is taken back."""

    reason: Reason


@router.post("/revisions/{revision}/undo")
async def undo(revision: Annotated[int, Path(ge=0, le=1 << 62)], request: UndoRequest, editor: EditorDep) -> Effect:
    """Take back exactly one change, as a new revision. It is refused if a later change depends on that one."""
    return await editor.apply(UndoRevision(revision=revision, reason=request.reason))


@router.post("/channels/{name}/annotations")
async def annotate(name: str, request: AnnotationRequest, editor: EditorDep) -> Effect:
    """Annotate a range of at most 366 days. A dry run changes nothing, and gives each month's mean before and after."""
    station = editor.station
    start = parse_time_field("from", request.start, station.utc_offset)
    end = parse_optional_time("to", request.end, station.utc_offset)
    if end is None and request.kind in ("invalid", "valid"):
        raise InputError(f"to: is missing. Say until when the data are {request.kind}.")
    if end is not None and end - start > MAX_ANNOTATION_MS:
        raise InputError(f"the range is longer than {MAX_ANNOTATION_MS // DAY} days. Use `aqdaq annotate` for that.")
    edit = Annotate(
        **_annotation_target(station, name, request.scope),
        start=start,
        end=end,
        kind=request.kind,
        code=request.code,
        reason=request.reason,
    )
    return await editor.apply(edit)


def _annotation_target(station: Station, channel: str, scope: str) -> dict[str, Any]:
    """Return the fields of `Annotate` that say which channels it covers."""
    if scope == "channel":
        return {"channel": channel}
    if channel not in station.channels:
        raise UnknownNameError("channel", channel, station.channels)
    if scope == "station":
        return {"all_channels": True}
    if instrument := instrument_of(station.channels, channel):
        return {"instrument": instrument}
    raise InputError(f"scope: {channel} has no instrument in the station file. Annotate each channel, or the station.")


@router.post("/channels/{name}/amendments")
async def amend_check(name: str, request: AmendmentRequest, editor: EditorDep) -> Effect:
    """Void or accept the channel's check at `time`, or its checks in a range, or correct their reference values."""
    station = editor.station
    is_one_check = request.time is not None and request.start is None and request.end is None
    is_range = request.time is None and request.start is not None and request.end is not None
    if not (is_one_check or is_range):
        raise InputError("say which checks to amend: give `time` for one, or both `from` and `to` for a range.")
    subject, channels = _amendment_target(station, name, request.whole_instrument)
    edit = AmendCheck(
        subject=subject,
        channels=channels,
        time=parse_optional_time("time", request.time, station.utc_offset),
        start=parse_optional_time("from", request.start, station.utc_offset),
        end=parse_optional_time("to", request.end, station.utc_offset),
        **request.model_dump(exclude={"time", "start", "end", "whole_instrument"}),
    )
    return await editor.apply(edit)


def _amendment_target(station: Station, name: str, whole_instrument: bool) -> tuple[str, list[str]]:
    """Return the `subject` and `channels` of `AmendCheck`."""
    # A channel may have its instrument's name, and then that name means the instrument.
    instrument = instrument_of(station.channels, name)
    if instrument and whole_instrument:
        return instrument, []
    for derived, channel in station.channels.items():
        if channel.derive:
            sources = [channel.derive.no, channel.derive.nox]
            if name == derived or (whole_instrument and name in sources):
                return derived, sources
    return instrument or name, [name]
