"""Holds diagnostics against their limits, so that a flow or a temperature decides validity as a status bit does."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from aqdaq_drivers.base import Condition, Sample
from aqdaq_drivers.states import with_conditions
from aqdaq_drivers.values import ReadingSettings

#: A reading within its limits is asked for again after this long. It is just under the default poll of 10 s.
REFRESH_S = 9.0
#: A reading that has stopped coming is still believed for this long, so that one bad reply ends no fault.
MAX_AGE_S = 300.0


class _Latest(NamedTuple):
    """A reading's last number, and when it came."""

    number: float
    time_s: float


class RefreshSchedule:
    """Says which of the queries that add to the status a poll should make.

    With quick polls they are spread over several, so that a slow line still finishes each poll in time.
    """

    def __init__(self, names: Iterable[str], poll_s: float) -> None:
        self._due_at_s = dict.fromkeys(names, -math.inf)
        self._per_poll = math.ceil(len(self._due_at_s) * poll_s / REFRESH_S)

    def take_due(self, now_s: float) -> list[str]:
        """List the queries for a poll at `now_s`: all that have not been made yet, or else the most overdue."""
        due = [name for name, due_at_s in self._due_at_s.items() if due_at_s <= now_s]
        if not due:
            return due
        not_yet_made = [name for name in due if self._due_at_s[name] == -math.inf]
        if not_yet_made:
            return not_yet_made
        taken = sorted(due, key=self._due_at_s.__getitem__)[: self._per_poll]
        for name in taken:
            # If this poll fails, the next is kept short and makes do with the last answer.
            self.note_made(name, now_s)
        return taken

    def note_made(self, name: str, now_s: float) -> None:
        """Put off the query `name`, which has just been made."""
        self._due_at_s[name] = now_s + REFRESH_S

    def repeat_soon(self, name: str, now_s: float) -> None:
        """Make the query `name` due at once."""
        self._due_at_s[name] = now_s

    def remove(self, name: str) -> None:
        """Stop making the query `name`."""
        self._due_at_s.pop(name, None)


class LimitWatch:
    """Remembers the readings that have limits, and adds what they show to each sample.

    Args:
        readings: All of an instrument's readings.
        poll_s: The time between its polls.
        zero_may_be_unset: The protocol gives 0 for what the firmware does not fill in, as Modbus does.
    """

    def __init__(
        self, readings: Mapping[str, ReadingSettings], poll_s: float = REFRESH_S, *, zero_may_be_unset: bool = False
    ) -> None:
        self.limited = {name: reading for name, reading in readings.items() if reading.has_limits}
        self._zero_may_be_unset = zero_may_be_unset
        #: Diagnostics without limits. One that is not 0 shows that the firmware fills its diagnostics in.
        self._witnesses = [name for name, reading in readings.items() if reading.diagnostic and not reading.has_limits]
        self._fills_diagnostics = False
        self._latest: dict[str, _Latest] = {}
        self.schedule = RefreshSchedule(self.limited, poll_s)
        self._follow_alarms(())
        self._seen_before: set[Condition] = set()

    def exempt(self, name: str) -> None:
        """Stop watching a reading, because its limits turn out not to apply to this instrument."""
        self.limited.pop(name, None)
        self._latest.pop(name, None)
        self.schedule.remove(name)

    def judge(self, sample: Sample, now_s: float) -> Sample:
        """Return `sample` with a condition for each reading beyond a limit, and old warnings made harmless."""
        if not self.limited:
            return sample
        self._remember(sample, now_s)
        self._follow_alarms(sample.conditions, now_s)
        numbers = self._believed_numbers(now_s)
        conditions = [self._checked(condition, numbers) for condition in sample.conditions]
        for name, number in numbers.items():
            breach = self.limited[name].breach(name, number)
            if not breach:
                continue
            # Asked for at every poll, so that no more data are lost than the fault costs.
            self.schedule.repeat_soon(name, now_s)
            if not any(_reports(other, name) and other.state == breach.state for other in conditions):
                conditions.append(breach)
        if tuple(conditions) == sample.conditions:
            return sample
        return with_conditions(sample, conditions)

    def _follow_alarms(self, conditions: Sequence[Condition], now_s: float = 0.0) -> None:
        """Ask for each reading with `ask_on_alarm` only while the instrument has an alarm about it."""
        for name, reading in self.limited.items():
            if not reading.ask_on_alarm:
                continue
            if any(_reports(condition, name) for condition in conditions):
                self.schedule.repeat_soon(name, now_s)
            else:
                self.schedule.remove(name)

    def _remember(self, sample: Sample, now_s: float) -> None:
        for condition in sample.conditions:
            if condition.cleared_by in self.limited and condition not in self._seen_before:
                # A value from before the warning says nothing about it.
                self._latest.pop(condition.cleared_by, None)
                self.schedule.repeat_soon(condition.cleared_by, now_s)
        self._seen_before = set(sample.conditions)
        if self._zero_may_be_unset and not self._fills_diagnostics:
            witnessed = (sample.values[name] for name in self._witnesses if name in sample.values)
            self._fills_diagnostics = any(value.number for value in witnessed)
        for name in self.limited:
            value = sample.values.get(name)
            if value is None:
                continue
            self.schedule.note_made(name, now_s)
            if value.number is not None:
                self._latest[name] = _Latest(value.number, now_s)

    def _believed_numbers(self, now_s: float) -> dict[str, float]:
        numbers = {name: latest.number for name, latest in self._latest.items() if now_s - latest.time_s <= MAX_AGE_S}
        if self._zero_may_be_unset and not any(numbers.values()):
            # A flow can be exactly 0, but not together with every temperature and pressure.
            units = {self.limited[name].unit for name in numbers}
            if len(units) > 1:
                return {}
            are_diagnostics = all(self.limited[name].diagnostic for name in numbers)
            if are_diagnostics and self._witnesses and not self._fills_diagnostics:
                return {}
        return numbers

    def _checked(self, condition: Condition, numbers: Mapping[str, float]) -> Condition:
        """Turn a flag into a mere warning if the live value of its reading shows that its cause has gone.

        A Teledyne raises several warnings each time it powers up, and lists them until someone clears them. They are
        never cleared from here, so that the technician still finds them.
        """
        name = condition.cleared_by
        if name is None or name not in numbers:
            return condition
        reading = self.limited[name]
        breach = reading.breach(name, numbers[name])
        if breach:
            # A flow that is too high does not bear out a warning that it is too low.
            is_on_other_side = breach.state != condition.state and condition.state in (reading.below, reading.above)
            if not is_on_other_side:
                return condition
        return condition._replace(name=f"{condition.name} (over, not cleared)", state="warning")


def _reports(condition: Condition, reading: str) -> bool:
    """Say whether `condition` is the instrument's own alarm about `reading`."""
    return condition.cleared_by == reading or condition.name == reading.replace("_", " ")
