"""A guided routine as the API and the Visit page give it."""

from dataclasses import dataclass
from typing import Any

from aqdaq.acquisition.station import LiveStation
from aqdaq.acquisition.status import describe_check, describe_run
from aqdaq.acquisition.visits import wording
from aqdaq.acquisition.visits.visit import WAITING_STEPS, Action, Step, Visit, VisitKind
from aqdaq.timebase import format_time


@dataclass(frozen=True)
class Choice:
    """Something that the technician may do now."""

    action: Action
    label: str


@dataclass(frozen=True)
class VisitStatus:
    """A recalibration or a swap. It is over when `step` is `done`."""

    instrument: str
    kind: VisitKind
    who: str
    started: str
    reason: str
    #: The portable cylinder that its checks use, if any.
    cylinder: str | None
    step: Step
    #: Whether only the technician can end this step. The first of `actions` is then the usual way on.
    is_waiting: bool
    #: What is happening, and what to do. Once it is over, how it ended.
    prompt: str
    #: Why the last step did not go as planned, if so.
    problem: str | None
    actions: list[Choice]
    #: Its check, gas or return to sample in progress, as `checks/current` gives it.
    check: dict[str, Any] | None
    #: Each channel's result, once the check has ended.
    as_found: list[dict[str, Any]]
    as_left: list[dict[str, Any]]
    #: The time of the adjustment that is on record.
    adjusted: str | None
    #: False from the start of the work until an as-left check has passed, with or without a warning.
    is_good: bool


def visit_status(live: LiveStation, visit: Visit) -> VisitStatus:
    """Describe a routine of the running station, with its times in station time."""
    offset = live.station.utc_offset
    run = live.visits.run_of(visit)
    return VisitStatus(
        instrument=visit.instrument,
        kind=visit.kind,
        who=visit.who,
        started=format_time(visit.started, offset),
        reason=visit.reason,
        cylinder=visit.cylinder,
        step=visit.step,
        is_waiting=visit.step in WAITING_STEPS,
        prompt=live.visits.prompt(visit),
        problem=visit.problem or None,
        actions=[Choice(action, wording.label(visit, action)) for action in live.visits.actions(visit)],
        check=describe_run(run, live.station) if run else None,
        as_found=[describe_check(check, offset) for check in visit.as_found],
        as_left=[describe_check(check, offset) for check in visit.as_left],
        adjusted=None if visit.adjusted is None else format_time(visit.adjusted, offset),
        is_good=visit.adjusted is None or (bool(visit.as_left) and all(check.trusted for check in visit.as_left)),
    )
