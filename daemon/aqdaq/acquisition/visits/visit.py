"""One guided routine: how far it is, and what its technician may do next. The state file keeps it."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, Self

from aqdaq.store.records import Check
from aqdaq.store.state_file import StateFile

VisitKind = Literal["recalibration", "swap"]
Step = Literal["as-found", "ready", "swap", "adjust", "as-left", "not-passed", "return", "done"]
#: `work` starts maintenance, `install` records the new analyzer, and `zero`, `span` and `sample` select a gas.
Action = Literal["work", "install", "zero", "span", "sample", "check", "stop"]

#: What may be done at each step. Where the routine waits for its technician, the first is the usual way on.
ACTIONS: dict[Step, tuple[Action, ...]] = {
    "as-found": ("stop",),
    "ready": ("work", "check", "stop"),
    "swap": ("install", "stop"),
    "adjust": ("check", "zero", "span", "sample", "stop"),
    "as-left": ("stop",),
    "not-passed": ("stop", "work", "check"),
    "return": (),
    "done": (),
}
#: The steps that only the technician can end.
WAITING_STEPS: tuple[Step, ...] = ("ready", "swap", "adjust", "not-passed")
GAS_ACTIONS: tuple[Action, ...] = ("zero", "span", "sample")

#: Each instrument's unfinished routine, or else its last one.
_SECTION = "visits"
_CHECK_FIELDS = ("as_found", "as_left")


@dataclass
class Visit:
    """A routine on one instrument. Times are in milliseconds since 1970 UTC."""

    instrument: str
    kind: VisitKind
    who: str
    started: int
    #: When the present step began, or the technician last acted in it.
    since: int
    step: Step = "as-found"
    reason: str = ""
    #: The id of the portable cylinder that its checks use, if any.
    cylinder: str | None = None
    #: When its latest check, or its return to sample, started. That identifies the run after a restart.
    run_started: int | None = None
    as_found: list[Check] = field(default_factory=list)
    as_left: list[Check] = field(default_factory=list)
    #: The time of the adjustment that is on record. None until work begins.
    adjusted: int | None = None
    #: Whether work has begun, and the analyzer is not yet known to be back in sample.
    is_at_work: bool = False
    #: The instruments that it has put in maintenance, and must take out again.
    in_maintenance: list[str] = field(default_factory=list)
    #: The serial number of the analyzer that a swap has installed.
    serial: str | None = None
    #: Why the last step did not go as planned.
    problem: str = ""
    #: How it ended.
    outcome: str = ""

    @property
    def has_passed(self) -> bool:
        """Whether every channel passed the as-left check."""
        return bool(self.as_left) and all(check.verdict == "pass" for check in self.as_left)

    def save_in(self, state_file: StateFile) -> None:
        """Note it as it is now. That is on disk after the next `StateFile.save`."""
        saved = {item.name: getattr(self, item.name) for item in fields(self)}
        for name in _CHECK_FIELDS:
            saved[name] = [check.to_json() for check in saved[name]]
        state_file.put(_SECTION, self.instrument, saved)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        """Make a visit from what `save_in` noted."""
        checks: dict[str, Any] = {name: [Check.from_json(check) for check in saved[name]] for name in _CHECK_FIELDS}
        return cls(**(saved | checks))


def saved_visits(state_file: StateFile) -> dict[str, Visit]:
    """Return each instrument's unfinished routine, or else its last one."""
    return {name: Visit.from_json(saved) for name, saved in state_file.section(_SECTION).items()}


def unfinished_step(state_file: StateFile, instrument: str) -> dict[str, str] | None:
    """Return the `kind`, `step` and `who` of an instrument's routine, if it has one that is unfinished."""
    saved = state_file.get(_SECTION, instrument)
    if saved is None or saved["step"] == "done":
        return None
    return {key: saved[key] for key in ("kind", "step", "who")}
