"""When an alarm is raised and cleared. Nothing here knows what the alarms are about."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from aqdaq.alarms.advice import ADVICE
from aqdaq.sanitize import one_line
from aqdaq.store.records import Alarm
from aqdaq.timebase import format_time

MAX_TEXT_LENGTH = 800
#: As `active_for_ms`, for a condition that has applied its own delay.
LONGER_THAN_ANY_DELAY_MS = 1 << 62

#: An alarm's kind and subject.
AlarmKey = tuple[str, str]


class Condition(NamedTuple):
    """The state of one alarm condition. A condition that is absent from a scan is normal."""

    kind: str
    subject: str
    #: "active" raises the alarm after its delay. "unknown" neither raises nor clears it.
    state: Literal["active", "unknown"]
    #: An alarm keeps the message with which it was raised, unless there is a `cause_time`.
    message: str = ""
    #: How long it was already active before this scan.
    active_for_ms: int = 0
    #: For an alarm whose text follows events while it is active: when its newest cause arose.
    cause_time: int | None = None

    @classmethod
    def active(
        cls, kind: str, subject: str, message: str, *, active_for_ms: int = 0, cause_time: int | None = None
    ) -> Self:
        """Make a condition that raises its alarm, with `message` as the text."""
        return cls(kind, subject, "active", message, active_for_ms, cause_time)

    @classmethod
    def unknown(cls, kind: str, subject: str) -> Self:
        """Make a condition that leaves its alarm as it is: it cannot be evaluated, or is too near its limit to tell."""
        return cls(kind, subject, "unknown")

    @property
    def key(self) -> AlarmKey:
        """The alarm that it belongs to."""
        return self.kind, self.subject

    @property
    def alarm_text(self) -> str:
        """Its message, made safe to store and to print."""
        return one_line(self.message)[:MAX_TEXT_LENGTH]


def raised_and_cleared(active: Mapping[AlarmKey, Alarm], conditions: Iterable[Condition], now: int) -> list[Alarm]:
    """Return the alarms that these conditions raise, and then those that they clear. None is raised twice."""
    by_key = {condition.key: condition for condition in conditions}
    raised = [
        Alarm(now, condition.kind, condition.subject, condition.alarm_text)
        for condition in by_key.values()
        if condition.state == "active" and condition.key not in active
    ]
    cleared = [replace(alarm, cleared=max(now, alarm.since)) for key, alarm in active.items() if key not in by_key]
    return raised + cleared


def reworded(active: Mapping[AlarmKey, Alarm], conditions: Iterable[Condition]) -> list[tuple[Alarm, bool]]:
    """Find the active alarms whose text is out of date. Return each with its new text, and whether its cause is new."""
    outdated = []
    for condition in conditions:
        alarm = active.get(condition.key)
        if alarm is None or condition.state != "active" or condition.cause_time is None:
            continue
        if condition.alarm_text != alarm.text:
            has_new_cause = condition.cause_time > alarm.since
            outdated.append((replace(alarm, text=condition.alarm_text), has_new_cause))
    return outdated


class AlarmDelays:
    """Lets a condition raise its alarm only once it has lasted, and clear it only once it has stayed away."""

    def __init__(self) -> None:
        self._active_since_ms: dict[AlarmKey, int] = {}
        self._normal_since_ms: dict[AlarmKey, int] = {}

    def apply(
        self,
        conditions: Iterable[Condition],
        active: Collection[AlarmKey],
        monotonic_ms: int,
        raise_delay_ms: Callable[[str], int],
        clear_delay_ms: Callable[[str], int],
    ) -> list[Condition]:
        """Take one scan's conditions, and return those to pass to `raised_and_cleared`.

        Args:
            conditions: All that are not normal now.
            active: The alarms that are active.
            monotonic_ms: The time on a clock that never steps.
            raise_delay_ms: For a kind of alarm, how long its condition must be active.
            clear_delay_ms: For a kind of alarm, how long its condition must be normal.
        """
        by_key = {condition.key: condition for condition in conditions}
        self._active_since_ms = {
            key: self._active_since_ms.get(key, monotonic_ms)
            for key, condition in by_key.items()
            if condition.state == "active"
        }
        self._normal_since_ms = {
            key: self._normal_since_ms.get(key, monotonic_ms) for key in active if key not in by_key
        }

        delayed = []
        for key, since_ms in self._active_since_ms.items():
            condition = by_key[key]
            active_for_ms = max(monotonic_ms - since_ms, condition.active_for_ms)
            if key not in active and active_for_ms >= raise_delay_ms(condition.kind):
                delayed.append(condition)
        for key in active:
            kind, subject = key
            if key in by_key or monotonic_ms - self._normal_since_ms[key] < clear_delay_ms(kind):
                delayed.append(Condition.unknown(kind, subject))
        return delayed


def describe_alarm(alarm: Alarm, offset: int, comment: str | None = None) -> dict[str, Any]:
    """Describe an alarm as the API gives it, with its times at the UTC offset `offset` (ms)."""

    def formatted(time: int | None) -> str | None:
        return None if time is None else format_time(time, offset)

    return {
        "kind": alarm.kind,
        "subject": alarm.subject,
        "since": formatted(alarm.since),
        "text": alarm.text,
        "advice": ADVICE.get(alarm.kind),
        "acknowledged": formatted(alarm.acknowledged),
        "acknowledged_by": alarm.acknowledged_by,
        "comment": comment,
        "cleared": formatted(alarm.cleared),
    }
