"""The station's scheduled jobs. They move data on: spool to database, database to reports, exports, hub and backups."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from aqdaq.acquisition.status import check_job
from aqdaq.config.backup import Backup
from aqdaq.config.station import Station
from aqdaq.errors import AqdaqError
from aqdaq.processing.edits.base import Edit, Outcome
from aqdaq.reports.publish import draft_month, set_aside_early_reports, store_draft
from aqdaq.scheduler import Job, Schedule
from aqdaq.service.alarm_monitor import AlarmMonitor
from aqdaq.service.services import Services
from aqdaq.service.stored_schedule import StoredSchedule, delete_other_schedules
from aqdaq.store.backup.integrity import find_damage, note_integrity
from aqdaq.store.backup.rotation import last_due_time, make_next_backup
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND

# A job's name is the subject of its `job-failing` alarm, and is stored with it. Do not change one.
COMMIT = "commit"
PACKING = "packing"
REPORTS = "monthly reports"
ALARMS = "alarms"
REVIEW = "review for alarms"
NOTIFY = "notifications"
BACKUP = "backup"
UPLINK = "uplink"
EXPORTS = "scheduled exports"
INTEGRITY = "integrity check"

ALARM_SCAN_MS = 15 * SECOND
#: An alarm's delay spans at least this many scans.
SCANS_PER_DELAY = 3
#: The reports of a month wait this long for the readings that were under way when it ended.
REPORT_DELAY_MS = MINUTE
#: The time allowed for the reports of one month.
REPORT_TIMEOUT_S = 1800
#: A backup that failed may have written gigabytes, so it is not tried again sooner than this.
BACKUP_RETRY_MS = 30 * MINUTE
#: The integrity check lets a start, and the other jobs of midnight, go first.
INTEGRITY_DELAY_S = 30
_HOUR_S = 3600


def plan_jobs(services: Services, monitor: AlarmMonitor, status: Callable[[], dict[str, Any]]) -> None:
    """Give the scheduler the jobs that the station file asks for, in place of those that it has.

    Args:
        services: The running station.
        monitor: Collects the alarm conditions.
        status: Returns the station's status, which the uplink sends to the hub.
    """
    jobs = [
        *_data_jobs(services),
        *_alarm_jobs(services, monitor),
        *_outgoing_jobs(services, status),
        *_check_jobs(services),
    ]
    delete_other_schedules(services.state_file, {job.name for job in jobs})
    services.jobs.plan(jobs)


async def save_edit(services: Services, edit: Edit, who: str) -> Outcome:
    """Apply an edit in the name of `who`, and have the equipment, the reports and the alarms brought up to date."""
    outcome = await services.writer.apply(edit, who)
    await services.read_equipment()
    # The edit is stored whatever becomes of this. The next edit, reload or start tries it again.
    with suppress(AqdaqError):
        await services.writer.update_request_policy()
    services.jobs.run_now(REPORTS)
    services.jobs.run_now(REVIEW)
    return outcome


def _data_jobs(services: Services) -> Iterator[Job]:
    commit_every_ms = services.station.file.storage.commit_every
    yield Job(
        COMMIT,
        _every(services, commit_every_ms),
        partial(_commit, services),
        timeout_s=_HOUR_S,
        # So that a glitch of the clock is over before it can change the database.
        is_ready=lambda: not services.clock.is_settling,
        retry_ms=10 * SECOND,
    )
    yield Job(
        PACKING,
        _every(services, max(HOUR, commit_every_ms)),
        services.writer.compact,
        timeout_s=_HOUR_S,
        is_ready=partial(_database_and_clock_are_usable, services),
    )
    yield Job(
        REPORTS,
        _every(services, max(10 * MINUTE, commit_every_ms)),
        partial(_update_reports, services),
        timeout_s=24 * _HOUR_S,
        is_ready=partial(_database_and_clock_are_usable, services),
    )
    yield Job(
        INTEGRITY,
        _every(services, DAY),
        partial(_check_integrity, services),
        timeout_s=12 * _HOUR_S,
        is_ready=partial(_database_and_clock_are_usable, services),
    )


def _alarm_jobs(services: Services, monitor: AlarmMonitor) -> Iterator[Job]:
    file = services.station.file
    yield Job(
        ALARMS,
        _every(services, _alarm_scan_period_ms(services.station)),
        partial(_scan_for_alarms, services, monitor),
        timeout_s=120,
    )
    yield Job(
        REVIEW,
        _every(services, max(10 * MINUTE, file.storage.commit_every)),
        monitor.review,
        timeout_s=_HOUR_S,
        is_ready=partial(_database_and_clock_are_usable, services),
    )
    if file.alarms.notify:
        yield Job(NOTIFY, _every(services, ALARM_SCAN_MS), partial(_notify, services), timeout_s=_HOUR_S)


def _outgoing_jobs(services: Services, status: Callable[[], dict[str, Any]]) -> Iterator[Job]:
    file = services.station.file
    if file.backup:
        yield Job(
            BACKUP,
            _every(services, min(file.backup.every, MINUTE)),
            _ScheduledBackup(services, file.backup).run,
            timeout_s=12 * _HOUR_S,
            is_ready=partial(_database_and_clock_are_usable, services),
        )
    if file.uplink:
        # Imported late, so that only a station with a hub loads an HTTP client.
        from aqdaq.uplink.requests.runner import RequestRunner, RunningStation
        from aqdaq.uplink.sender import Sender

        now = services.clock.now
        parts = RunningStation(
            writer=services.writer,
            apply=partial(save_edit, services),
            sequencer=services.live.sequencer,
            alarms=services.alarms,
            state_file=services.state_file,
            logbook=services.logbook,
            now=now,
        )
        sender = Sender(services.station, services.writer, services.logbook, now, status, requests=RequestRunner(parts))
        timeout_s = 2 * _HOUR_S + file.uplink.every / SECOND
        yield Job(UPLINK, _every(services, file.uplink.every), sender.run, timeout_s)
    if file.exports.scheduled:
        yield Job(
            EXPORTS,
            _every(services, 20 * MINUTE),
            partial(_export, services),
            timeout_s=_HOUR_S,
            is_ready=partial(_database_and_clock_are_usable, services),
        )


def _check_jobs(services: Services) -> Iterator[Job]:
    for name, instrument in services.station.instruments.items():
        if not instrument.checks.period:
            continue
        schedule = StoredSchedule(
            check_job(name),
            services.state_file,
            services.clock,
            period_ms=instrument.checks.period,
            at_ms=instrument.checks.at,
            utc_offset_ms=services.station.utc_offset,
        )
        yield Job(
            check_job(name),
            schedule,
            partial(_start_check, services, name),
            timeout_s=60,
            is_ready=partial(_can_start_check, services, name),
        )


def _every(services: Services, period_ms: int) -> Schedule:
    return Schedule(period_ms, services.station.utc_offset)


def _database_and_clock_are_usable(services: Services) -> bool:
    return services.writer.failure is None and services.clock.is_trusted


async def _commit(services: Services) -> None:
    """Move the spool into the database, which derives minutes and hours from it."""
    services.clock.update_state_file()
    # A full disk must not stop the commit that may free it.
    await services.state_file.try_to_save()
    await services.writer.commit_on_schedule()


async def _check_integrity(services: Services) -> None:
    """Read the whole database in a child process, so that damage is found while the backups still have those data."""
    await asyncio.sleep(INTEGRITY_DELAY_S)
    if services.writer.is_open:
        # The child is not sent the whole station file, whose pickle takes 5 MB to make for 2,000 channels.
        station = services.station
        damage = await services.run_in_subprocess(find_damage, station.database(), station.id)
        await asyncio.to_thread(note_integrity, station, damage)
        services.writer.notice_count += 1


async def _update_reports(services: Services) -> None:
    """Report each month that has ended or changed, in a child process. One that fails does not hold up the others."""
    writer = services.writer
    now = services.clock.now()
    await asyncio.to_thread(set_aside_early_reports, services.station, now)
    ended_by = now - REPORT_DELAY_MS
    if not await writer.read(lambda reader: reader.months_due(ended_by)):
        return
    await writer.commit()
    months_due = await writer.read(lambda reader: reader.months_due(ended_by))

    failures = []
    for month, reported in months_due.items():
        try:
            async with asyncio.timeout(REPORT_TIMEOUT_S):
                drafted = await services.run_in_subprocess(draft_month, services.station, month, reported, now)
            await writer.write(partial(store_draft, drafted=drafted, now=services.clock.now()))
        except (AqdaqError, OSError, RuntimeError) as error:
            cause = str(error) or f"it did not end within {REPORT_TIMEOUT_S} s"
            failures.append(f"{month}: {cause}")
    if failures:
        raise AqdaqError("; ".join(failures[:3]))


def _alarm_scan_period_ms(station: Station) -> int:
    """Return the usual period, or a shorter one if the station file sets alarm delays that need it."""
    alarms = station.file.alarms
    delays_ms = [*alarms.after.values(), alarms.clear_after]
    periods_ms = [delay_ms // SCANS_PER_DELAY for delay_ms in delays_ms if delay_ms]
    return max(SECOND, min([ALARM_SCAN_MS, *periods_ms]))


async def _scan_for_alarms(services: Services, monitor: AlarmMonitor) -> None:
    has_news = await monitor.scan()
    if has_news:
        services.jobs.run_now(NOTIFY)


async def _notify(services: Services) -> None:
    await services.alarms.notify(services.station, services.run_in_subprocess)


async def _export(services: Services) -> None:
    await services.writer.commit()
    warnings, failures = await services.run_in_subprocess(_write_exports, services.station, services.clock.now())
    for name, text in warnings:
        services.logbook.write("export", name, text)
    if failures:
        raise AqdaqError("; ".join(f"{name}: {cause}" for name, cause in failures.items()))


def _write_exports(station: Station, now: int) -> tuple[list[tuple[str, str]], dict[str, str]]:
    """Write the exports that are due, and return the warnings and the failures by the name of their export."""
    # Imported here, so that only the child process loads the export formats.
    from aqdaq.exchange.scheduled_exports import write_scheduled

    with read_station_data(station) as reader:
        delivery = write_scheduled(reader, station, now)
    return delivery.warnings, delivery.failures


def _can_start_check(services: Services, name: str) -> bool:
    """Return whether the analyzer is fit for a check, and its gas source answers and is not in use."""
    instruments = services.live.instruments
    analyzer = instruments.get(name)
    if analyzer is None or not analyzer.is_fit_for_check or not services.clock.is_trusted:
        return False
    gas_source = instruments.get(analyzer.config.checks.source or name)
    if gas_source is None or not gas_source.is_answering:
        return False
    return services.live.sequencer.conflicting_run(name) is None and not services.live.visits.holds_gas_line(name)


async def _start_check(services: Services, name: str) -> None:
    try:
        # Await nothing before this, or another check could take the gas source that `_can_start_check` found free.
        services.live.sequencer.start_scheduled(name)
    finally:
        # The state file now holds the time of the next check.
        await services.state_file.try_to_save()


class _ScheduledBackup:
    """Makes one backup in each period. The files show which are done, so one that was missed or failed is made up."""

    def __init__(self, services: Services, settings: Backup) -> None:
        self._services = services
        self._settings = settings
        #: The last period that is known to have its backup.
        self._done_slot: int | None = None
        self._last_failure = ""
        #: On the event loop's clock.
        self._retry_at_s = 0.0

    async def run(self) -> None:
        """Make the backup of the present period, unless it exists."""
        services = self._services
        loop = asyncio.get_running_loop()
        slot = last_due_time(self._settings, services.clock.now(), services.station.utc_offset)
        if slot == self._done_slot:
            return
        if loop.time() < self._retry_at_s:
            raise AqdaqError(self._last_failure)

        await services.writer.commit()
        try:
            path = await services.run_in_subprocess(
                make_next_backup, services.station, self._settings, services.clock.now()
            )
        except (AqdaqError, OSError, RuntimeError) as error:
            self._last_failure = str(error)
            self._retry_at_s = loop.time() + min(BACKUP_RETRY_MS, self._settings.every) / SECOND
            raise
        self._done_slot = slot
        if path:
            services.logbook.write("backup", services.station.id, f"saved as {path}")
