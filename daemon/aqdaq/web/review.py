"""The API's routes that edit stored data. Each can first be tried, to see what it would change."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from fastapi import APIRouter
from pydantic import BaseModel, Field

from aqdaq.config.station import Station
from aqdaq.errors import InputError
from aqdaq.processing.edit import Edit, Outcome, Reason
from aqdaq.processing.edits import AmendCheck, Annotate
from aqdaq.store.archive import Archive
from aqdaq.store.records import AnnotationKind
from aqdaq.store.transaction import Transaction
from aqdaq.timebase import DAY, Month, parse_time
from aqdaq.web.backend import Who
from aqdaq.web.source import time_of
from aqdaq.web.state import StationState, TheState
from aqdaq.web.views.months import MonthMean, month_mean

LONGEST_ANNOTATION = 366 * DAY

router = APIRouter(prefix="/api/v1", tags=["edits"])

_Time = Annotated[str, Field(max_length=40)]
_Reference = Annotated[float, Field(ge=-1e12, le=1e12)]


class AnnotationRequest(BaseModel, extra="forbid"):
    """A note or an adjustment may leave out `to`."""

    start: Annotated[_Time, Field(alias="from")]
    end: Annotated[_Time | None, Field(alias="to")] = None
    kind: AnnotationKind
    reason: Reason


class AmendmentRequest(BaseModel, extra="forbid"):
    """With `whole_instrument`, it applies to every channel that the same check covered."""

    time: _Time
    decision: Literal["void", "accept"] | None = None
    span_reference: _Reference | None = None
    zero_reference: _Reference | None = None
    whole_instrument: bool = False
    reason: Reason


@dataclass(frozen=True)
class MonthChange:
    before: MonthMean
    after: MonthMean


@dataclass(frozen=True)
class Effect:
    """`hours` has the `count`, `start` and `end` of each channel's changed hours. A dry run makes no `revision`."""

    revision: int | None
    hours: dict[str, dict[str, Any]]
    notes: list[str]
    months: list[MonthChange] | None


class _Trial(Edit):
    """Another edit, and then the means of the months that it has changed."""

    tried: Edit

    @property
    def why(self) -> str:
        return self.tried.why

    def apply(self, tx: Transaction, station: Station) -> Outcome:
        outcome, offset = self.tried.apply(tx, station), tx.utc_offset
        means = [
            month_mean(tx, channel, month, tx.now)
            for channel, hours in outcome.hours.items()
            for month in Month.of(parse_time(hours["start"]), offset).through(
                Month.of(parse_time(hours["end"]) - 1, offset)
            )
        ]
        return replace(outcome, detail={"means": means, "now": tx.now})


@router.post("/channels/{name}/annotations")
async def annotate(name: str, request: AnnotationRequest, state: TheState, who: Who, dry_run: bool = False) -> Effect:
    """Marks a range of at most 366 days. A dry run changes nothing, and gives each month's mean before and after."""
    offset = state.backend.station.utc_offset
    start = time_of("from", request.start, offset)
    end = None if request.end is None else time_of("to", request.end, offset)
    if end is None and request.kind in ("invalid", "valid"):
        raise InputError(f"to: is missing. Say until when the data are {request.kind}.")
    if end is not None and end - start > LONGEST_ANNOTATION:
        raise InputError(f"the range is longer than {LONGEST_ANNOTATION // DAY} days. Use `aqdaq annotate` for that.")
    edit = Annotate(channel=name, start=start, end=end, kind=request.kind, reason=request.reason)
    return await _carry_out(edit, state, who, dry_run)


@router.post("/channels/{name}/amendments")
async def amend_check(name: str, request: AmendmentRequest, state: TheState, who: Who, dry_run: bool = False) -> Effect:
    """Voids or accepts the channel's check at `time`, or gives it other references."""
    station = state.backend.station
    instrument = station.channels[name].instrument if name in station.channels else None
    edit = AmendCheck(
        # A channel may have its instrument's name, and then that name stands for the instrument.
        subject=instrument or name,
        channels=[] if request.whole_instrument and instrument else [name],
        time=time_of("time", request.time, station.utc_offset),
        **request.model_dump(exclude={"time", "whole_instrument"}),
    )
    return await _carry_out(edit, state, who, dry_run)


async def _carry_out(edit: Edit, state: StationState, who: str, dry_run: bool) -> Effect:
    if not dry_run:
        done = await state.backend.apply(edit, who)
        return Effect(done.revision, done.hours, done.notes, None)
    tried = await state.backend.apply(_Trial(tried=edit), who, keep=False)

    def compare(archive: Archive) -> list[MonthChange]:
        now = tried.detail["now"]
        changes = (
            MonthChange(month_mean(archive, after.channel, Month.parse(after.month), now), after)
            for after in tried.detail["means"]
        )
        return [change for change in changes if change.before != change.after]

    return Effect(None, tried.hours, tried.notes, await (await state.source()).ask(compare, newest=False))
