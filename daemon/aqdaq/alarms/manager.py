"""A station's alarms: which are active, and telling the logbook, the database and the recipients of each change."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import astuple, replace
from typing import Any

from aqdaq.alarms.comments import acknowledgement_line
from aqdaq.alarms.notify.apprise_sender import Notification
from aqdaq.alarms.notify.outbox import Outbox, try_to_send
from aqdaq.alarms.state import AlarmDelays, AlarmKey, Condition, describe_alarm, raised_and_cleared, reworded
from aqdaq.child_process import SubprocessRunner
from aqdaq.clock import Clock, monotonic_ms
from aqdaq.config.alarms import FLAPPING_KINDS
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, InputError, UnknownNameError
from aqdaq.store.clock_ranges import CLOCK_ALLOWANCE_MS
from aqdaq.store.records import Alarm
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool
from aqdaq.store.state_file import StateFile

#: The section of the state file with the latest comment on each active alarm, to show it without the database.
_COMMENTS = "alarm_comments"


def saved_alarms(state_file: StateFile) -> list[Alarm]:
    """Return the alarms that were active when the state file was last saved, oldest first."""
    return [Alarm(*fields) for fields in state_file.get("alarms", "standing") or ()]


def describe_alarms(alarms: Iterable[Alarm], station: Station, state_file: StateFile) -> list[dict[str, Any]]:
    """Describe active alarms as the API gives them, in station time and with the comments that the state file has."""
    return [
        describe_alarm(alarm, station.utc_offset, state_file.get(_COMMENTS, _comment_key(alarm))) for alarm in alarms
    ]


async def send_test(station: Station, who: str, run_in_child: SubprocessRunner) -> list[dict[str, Any]]:
    """Send one message to each recipient, with no retry.

    Returns:
        For each `recipient`, numbered from 1, the `error`: None if it took the message.

    Raises:
        InputError: The station file names no recipient.
    """
    recipients = station.file.alarms.notify
    if not recipients:
        raise InputError(f"{station.path}: nobody is to be notified. Add notify = [URL, ...] under [alarms].")
    message = Notification(f"{station.id}: test", f"{who} sent this to try the notifications of {station.id}.")
    outcomes = []
    for number, recipient in enumerate(recipients, 1):
        error = await try_to_send(recipient, station.folder, message, run_in_child)
        outcomes.append({"recipient": number, "error": error})
    return outcomes


class AlarmManager:
    """Raises and clears alarms. The active ones and the unsent notices are in the state file, and need no database."""

    def __init__(self, clock: Clock, state_file: StateFile, spool: Spool, logbook: Logbook) -> None:
        self._clock = clock
        self._state_file = state_file
        self._spool = spool
        self._logbook = logbook
        self._active = {_key(alarm): alarm for alarm in saved_alarms(state_file)}
        self._outbox = Outbox(state_file.get("alarms", "outbox") or ())
        self._delays = AlarmDelays()

    def active(self) -> list[Alarm]:
        """Return the active alarms, oldest first."""
        return list(self._active.values())

    def describe(self, station: Station, alarms: Iterable[Alarm] | None = None) -> list[dict[str, Any]]:
        """Describe some active alarms, or by default all, as the API gives them."""
        return describe_alarms(self.active() if alarms is None else alarms, station, self._state_file)

    @property
    def active_keys(self) -> Collection[AlarmKey]:
        """The kind and subject of each active alarm."""
        return self._active.keys()

    async def evaluate(self, conditions: Iterable[Condition], station: Station) -> bool:
        """Raise and clear alarms, given every condition that is not normal. Return whether there is news to send."""
        settings = station.file.alarms
        now = self._clock.now()
        enabled = [condition for condition in conditions if not settings.is_off(condition.kind, condition.subject)]
        await self._update_texts(enabled, now)
        delayed = self._delays.apply(
            enabled,
            self._active,
            monotonic_ms=monotonic_ms(),
            raise_delay_ms=settings.delay,
            clear_delay_ms=lambda kind: settings.clear_after if kind in FLAPPING_KINDS else 0,
        )
        changed = raised_and_cleared(self._active, delayed, now)
        reminders = self._take_due_reminders(settings.remind_every, now)
        if not changed and not reminders:
            return False

        for alarm in changed:
            self._apply_change(alarm)
        if settings.notify:
            self._outbox.post(changed, station.utc_offset)
            still_active = [alarm for alarm in reminders if _key(alarm) in self._active]
            self._outbox.post(still_active, station.utc_offset, reminder=True)
        await self._save_state_file()
        return True

    def redate(self, now: int) -> None:
        """Date from `now` the active alarms that a wrong clock has dated in the future."""
        for key, alarm in self._active.items():
            if alarm.since > now + CLOCK_ALLOWANCE_MS:
                self._spool.add(replace(alarm, cleared=alarm.since))
                acknowledged = None if alarm.acknowledged is None else now
                self._active[key] = replace(alarm, since=now, acknowledged=acknowledged)
                self._spool.add(self._active[key])

    async def acknowledge(self, kind: str, subject: str, who: str, comment: str = "") -> Alarm:
        """Record who has taken an alarm on. It stays active until its cause has gone, but brings no more reminders.

        A comment goes into the logbook, also if the alarm was acknowledged before.

        Raises:
            UnknownNameError: No such alarm is active.
        """
        alarm = self._active.get((kind, subject))
        if alarm is None:
            raise UnknownNameError("active alarm", f"{kind} {subject}", map(" ".join, self._active))
        if alarm.acknowledged is not None and not comment:
            return alarm
        if alarm.acknowledged is None:
            alarm = replace(alarm, acknowledged=self._clock.now(), acknowledged_by=who)
            self._active[kind, subject] = alarm
            self._spool.add(alarm)
        if comment:
            self._state_file.put(_COMMENTS, _comment_key(alarm), comment)
        self._logbook.write("alarm", subject, acknowledgement_line(kind, comment), who)
        await self._save_state_file()
        return alarm

    async def notify(self, station: Station, run_in_child: SubprocessRunner) -> None:
        """Send the notices that are due.

        Raises:
            AqdaqError: A recipient cannot be reached. Every call raises for as long as that is so.
        """
        recipients = station.file.alarms.notify
        if await self._outbox.deliver(recipients, station.id, station.folder, run_in_child):
            await self._save_state_file()
        if failures := self._outbox.failures(recipients):
            raise AqdaqError(" ".join(failures))

    def reconcile_database(self, before: Collection[Alarm], stored: Collection[Alarm]) -> None:
        """Bring the database's active alarms in line with these, after a restore or a power cut.

        Args:
            before: The alarms that were active here when a commit began.
            stored: The alarms that were active in the database after that commit.
        """
        known = {(alarm.since, _key(alarm)) for alarm in (*before, *self.active())}
        for alarm in stored:
            if (alarm.since, _key(alarm)) not in known:
                self._spool.add(replace(alarm, cleared=max(self._clock.now(), alarm.since)))
        for alarm in set(self.active()) - set(stored):
            self._spool.add(alarm)

    async def _update_texts(self, conditions: list[Condition], now: int) -> None:
        for alarm, has_new_cause in reworded(self._active, conditions):
            if has_new_cause and now > alarm.since:
                # It is ended here and then raised afresh, so that the old cause does not hide the new.
                old = self._active.pop(_key(alarm))
                self._spool.add(replace(old, cleared=now))
            else:
                self._active[_key(alarm)] = alarm
                self._spool.add(alarm)
            await self._save_state_file()

    def _apply_change(self, alarm: Alarm) -> None:
        self._spool.add(alarm)
        if alarm.cleared is None:
            self._active[_key(alarm)] = alarm
            self._logbook.write("alarm", alarm.subject, f"{alarm.kind} raised: {alarm.text}", level=logging.WARNING)
        else:
            del self._active[_key(alarm)]
            self._logbook.write("alarm", alarm.subject, f"{alarm.kind} cleared")

    def _take_due_reminders(self, every_ms: int | None, now: int) -> list[Alarm]:
        """Return all unacknowledged alarms, once the oldest of them and the last reminder are both `every_ms` old."""
        last_reminder = self._state_file.get("alarms", "reminded") or 0
        if not every_ms or 0 <= now - last_reminder < every_ms:
            return []
        unacknowledged = [alarm for alarm in self._active.values() if alarm.acknowledged is None]
        if not any(now - alarm.since >= every_ms for alarm in unacknowledged):
            return []
        self._state_file.put("alarms", "reminded", now)
        return unacknowledged

    async def _save_state_file(self) -> None:
        self._state_file.put("alarms", "standing", [astuple(alarm) for alarm in self._active.values()] or None)
        for key in self._state_file.section(_COMMENTS).keys() - map(_comment_key, self._active.values()):
            self._state_file.put(_COMMENTS, key, None)
        self._state_file.put("alarms", "outbox", self._outbox.saved() or None)
        # A full disk is just when the call for help must still go out.
        await self._state_file.try_to_save()


def _comment_key(alarm: Alarm) -> str:
    return f"{alarm.kind} {alarm.subject}"


def _key(alarm: Alarm) -> AlarmKey:
    return alarm.kind, alarm.subject
