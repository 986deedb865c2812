"""Collects the alarm conditions of a running station, and hands them to the alarm manager.

A condition that a scan leaves out is normal. docs/develop/architecture.md says how to add an alarm.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from aqdaq.acquisition.polling.clock_monitor import LARGE_STEP_MS
from aqdaq.alarms.conditions.capture import capture_conditions
from aqdaq.alarms.conditions.checks import last_completed, overdue_condition, verdict_conditions
from aqdaq.alarms.conditions.cylinders import cylinder_conditions, watched_cylinders
from aqdaq.alarms.conditions.disks import disk_conditions
from aqdaq.alarms.conditions.review import Review, read_review
from aqdaq.alarms.state import Condition
from aqdaq.clock import monotonic_ms
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError, BusyError
from aqdaq.service.clock_alarms import clock_conditions, sender_conditions
from aqdaq.service.instrument_conditions import (
    maintenance_conditions,
    offline_conditions,
    reported_conditions,
    running_check_conditions,
    visit_conditions,
)
from aqdaq.service.reading_monitor import ReadingMonitor
from aqdaq.service.services import Services
from aqdaq.store.clock_ranges import CLOCK_ALLOWANCE_MS
from aqdaq.store.db.connection import DatabaseUnavailableError
from aqdaq.store.records import Check
from aqdaq.timebase import MINUTE

_VERDICT_KINDS = ("check-warned", "check-failed")
_LOSS_KINDS = ("database-damaged", "database-lost")
_DISK_SCAN_MS = MINUTE
#: For this long after a start, a scheduled check is not called overdue: one that was missed is about to be made up.
_STARTUP_GRACE_MS = 10 * MINUTE


class AlarmMonitor:
    """`scan` is quick and needs no database. `review` reads from the database what the following scans need."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._readings = ReadingMonitor()
        #: The station file for which `_readings` is configured.
        self._station: Station | None = None
        self._review: Review | None = None
        #: The checks that have run since the last review, by channel and time.
        self._new_checks: dict[str, dict[int, Check]] = {}
        self._disk_conditions: list[Condition] = []
        self._next_disk_scan_ms = 0
        self._notice_count = 0
        self._dropped_at_last_scan = 0
        self._last_scan = services.clock.now()
        self._started_ms = monotonic_ms()

    async def scan(self) -> bool:
        """Evaluate every alarm condition. Return whether there is something new to notify."""
        services = self._services
        scanned_ms = monotonic_ms()
        has_news = (
            services.live.equipped_station is not self._station or services.writer.notice_count != self._notice_count
        )
        if scanned_ms >= self._next_disk_scan_ms or has_news:
            self._notice_count = services.writer.notice_count
            self._next_disk_scan_ms = scanned_ms + _DISK_SCAN_MS
            await self._scan_disks()

        station = services.live.equipped_station
        now = self._read_clock()
        if station is not self._station:
            self._station = station
            self._readings.configure(station)

        conditions = [
            *self._disk_conditions,
            *self._logger_conditions(),
            *clock_conditions(services.clock, self._future_ms, station.utc_offset),
            *_settings_conditions(self._services),
            *self._history_conditions(station, now),
            *self._cylinder_conditions(station, now),
        ]
        for instrument in services.live.instruments.values():
            self._readings.feed(instrument, min(self._last_scan, now), scanned_ms)
            conditions += maintenance_conditions(instrument, now)
            conditions += offline_conditions(instrument)
            conditions += sender_conditions(instrument)
            conditions += reported_conditions(instrument)
            conditions += self._readings.conditions(instrument, services.alarms.active_keys, scanned_ms)
        for run in services.live.sequencer.runs.values():
            conditions += running_check_conditions(run)
        for visit in services.live.visits.unfinished:
            conditions += visit_conditions(visit, now)
        for name in services.live.gas_sources.offline_on_gas():
            text = "It stopped answering while it delivered test gas. The analyzers that it feeds stay flagged."
            conditions.append(Condition.active("stuck-after-check", name, text))
        self._last_scan = now
        return await services.alarms.evaluate(conditions, station)

    async def review(self) -> None:
        """Read the latest checks and the data capture, and repair the stored alarms if they are not the active ones."""
        services = self._services
        await services.read_equipment()
        query = partial(read_review, station=services.live.equipped_station, now=services.clock.now())
        with suppress(DatabaseUnavailableError, BusyError):
            review = await services.writer.read(query)
            active = services.alarms.active()
            if set(review.alarms) != set(active) or review.future_ms:
                # The difference may only be waiting in the spool.
                await services.writer.commit()
                review = await services.writer.read(query)
                services.alarms.reconcile_database(active, review.alarms)
            if review.future_ms and services.clock.is_confirmed:
                services.clock.confirm(review.future_ms)
                await services.writer.commit()
                review = await services.writer.read(query)
            self._review = review
            for channel, checks in self._new_checks.items():
                last_stored = max((check.time for check in review.checks.get(channel, ())), default=0)
                self._new_checks[channel] = {time: check for time, check in checks.items() if time > last_stored}

    @property
    def _future_ms(self) -> int | None:
        return self._review.future_ms if self._review else None

    def _read_clock(self) -> int:
        """Return the time. If it can be trusted, first bring back to it what a wrong clock has dated later."""
        services = self._services
        clock = services.clock
        clock.ask_time_service()
        now = clock.now()
        if clock.is_trusted:
            services.live.context.mode_log.drop_future(now, now + LARGE_STEP_MS)
            clock.history.drop_old_losses(now)
            services.alarms.redate(now)
        return now

    async def _scan_disks(self) -> None:
        active = set(self._services.alarms.active_keys)
        try:
            self._disk_conditions = await asyncio.to_thread(disk_conditions, self._services.station, active)
        except (OSError, AqdaqError) as error:
            unknown = [
                Condition.unknown(last.kind, last.subject) for last in self._disk_conditions if last.subject != "state"
            ]
            self._disk_conditions = [
                *unknown,
                Condition.active("disk-low", "state", f"The disk cannot be examined: {error}."),
            ]

    def _unknown(self, *kinds: str) -> list[Condition]:
        """Return the conditions that keep the active alarms of these kinds as they are."""
        return [
            Condition.unknown(kind, subject) for kind, subject in self._services.alarms.active_keys if kind in kinds
        ]

    def _logger_conditions(self) -> Iterator[Condition]:
        """Yield the conditions of the spool, the database, the jobs and the console."""
        services = self._services
        spool = services.spool
        if spool.failure:
            text = f"The spool cannot be written: {spool.failure}. Readings wait in memory."
            yield Condition.active("disk-full", "spool", text)
        if spool.dropped > self._dropped_at_last_scan:
            text = f"Readings are being lost, {spool.dropped:,} records so far: no more can wait in memory."
            yield Condition.active("disk-full", "memory", text)
        self._dropped_at_last_scan = spool.dropped

        database_failure = services.writer.failure
        if database_failure:
            yield Condition.active("database-away", "database", f"Readings wait in the spool, as {database_failure}")
        elif not services.writer.is_open:
            yield Condition.unknown("database-away", "database")

        for name, cause in services.jobs.failures.items():
            if database_failure:
                # That is probably why the job fails, and it has an alarm of its own.
                yield Condition.unknown("job-failing", name)
            else:
                yield Condition.active("job-failing", name, f"It keeps failing: {cause}")
        if services.console_failure:
            yield Condition.active("job-failing", "console", f"It cannot listen: {services.console_failure}")
        for name in services.jobs.untried:
            yield Condition.unknown("job-failing", name)

    def _history_conditions(self, station: Station, now: int) -> Iterator[Condition]:
        """Yield the conditions that rest on stored data: the verdicts of checks, overdue checks and data capture."""
        review = self._review
        last_checks = self._last_checks(station)
        if review is None:
            # Only the database knows whether a failed check has been decided.
            yield from self._unknown("check-failed")
        yield from verdict_conditions(station, review, last_checks, self._new_checks)

        # The database that replaces a damaged or lost one has no earlier checks.
        was_replaced = any(condition.kind in _LOSS_KINDS for condition in self._disk_conditions)
        lacks_history = review is None or was_replaced
        if lacks_history:
            for condition in self._unknown(*_VERDICT_KINDS):
                if condition.subject not in last_checks:
                    yield condition

        if review is None or not self._services.clock.is_trusted:
            yield from self._unknown("check-overdue", "capture-at-risk")
        else:
            yield from self._overdue_conditions(station, last_checks, now, lacks_history)
            captures = {name: capture for name, capture in review.capture.items() if name in station.channels}
            yield from capture_conditions(captures, station.file.alarms.capture, self._services.alarms.active_keys)

    def _cylinder_conditions(self, station: Station, now: int) -> Iterator[Condition]:
        if not self._services.clock.is_trusted:
            yield from self._unknown("cylinder-expiring", "cylinder-expired")
        else:
            settings = station.file.alarms
            equipment = self._services.live.context.equipment.current
            last_days = watched_cylinders(settings.cylinders, equipment, now, station.utc_offset)
            yield from cylinder_conditions(last_days, settings.cylinder_notice, now, station.utc_offset)

    def _last_checks(self, station: Station) -> dict[str, Check]:
        """Return each channel's latest check that has a result, whether or not it has reached the database."""
        stored = self._review.checks if self._review else {}
        for run in self._services.live.sequencer.runs.values():
            if run.is_measuring:
                continue
            for check in run.records:
                if all(check.time > earlier.time for earlier in stored.get(check.channel, ())):
                    self._new_checks.setdefault(check.channel, {})[check.time] = check

        present = self._services.clock.best_guess() + CLOCK_ALLOWANCE_MS
        last_checks = {}
        for channel in (stored.keys() | self._new_checks.keys()) & station.channels.keys():
            new_checks = [check for check in self._new_checks.get(channel, {}).values() if check.time <= present]
            if last := last_completed(new_checks, stored.get(channel, ())):
                last_checks[channel] = last
        return last_checks

    def _overdue_conditions(
        self, station: Station, last_checks: dict[str, Check], now: int, lacks_history: bool
    ) -> Iterator[Condition]:
        is_starting = monotonic_ms() - self._started_ms < _STARTUP_GRACE_MS
        for name, (period_ms, expected_since) in self._update_expected_checks(station, now).items():
            times = [last_checks[channel].time for channel in station.channels_of(name) if channel in last_checks]
            last_time = max(times, default=None)
            condition = overdue_condition(name, period_ms, last_time, expected_since, now, station.utc_offset)
            if condition is None:
                continue
            run = self._services.live.sequencer.runs.get(name)
            is_measuring = run is not None and run.is_measuring
            is_about_to_run = is_starting and bool(station.instruments[name].checks.period)
            may_have_run = lacks_history and last_time is None
            if is_measuring or is_about_to_run or may_have_run:
                yield Condition.unknown(condition.kind, condition.subject)
            else:
                yield condition

    def _update_expected_checks(self, station: Station, now: int) -> dict[str, list[int]]:
        """Return `[period in ms, since when]` for each instrument that needs checks, and keep it in the state file."""
        state_file = self._services.state_file
        stored = state_file.get("alarms", "watched") or {}
        expected = {}
        for name in station.instruments:
            period_ms = _expected_check_period_ms(station, name)
            if not period_ms:
                continue
            stored_period_ms, since = stored.get(name, (None, now))
            if stored_period_ms != period_ms or since > now:
                since = now
            expected[name] = [period_ms, since]
        if expected != stored:
            state_file.put("alarms", "watched", expected or None)
        return expected


def _expected_check_period_ms(station: Station, instrument: str) -> int | None:
    """Return the instrument's `check_every` if its alarm settings give one, and otherwise its schedule's period."""
    alarm_settings = station.file.alarms.instruments.get(instrument)
    if alarm_settings and alarm_settings.check_every:
        return alarm_settings.check_every
    return station.instruments[instrument].checks.period


def _settings_conditions(services: Services) -> Iterator[Condition]:
    if services.settings_refusal:
        text = f"The daemon runs on the last good settings, because the file is refused: {services.settings_refusal}"
        # With a cause that is never new, the text follows each further refusal and nobody is notified twice.
        yield Condition.active("settings-refused", "station file", text, cause_time=0)
