"""The hub's scheduled jobs. Every hub process tries each job, and a lease in the database gives it to one of them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection

from aqdaq.alarms.notify.outbox import Outbox
from aqdaq.child_process import SubprocessRunner, in_child
from aqdaq.config.hub import Hub
from aqdaq.errors import AqdaqError
from aqdaq.hub.station_status import is_offline
from aqdaq.reports.review.month import review_month
from aqdaq.scheduler import Job, Schedule
from aqdaq.store.db.connection import Location
from aqdaq.store.db.reader import StationReader
from aqdaq.store.hub import monthly_summaries
from aqdaq.store.hub.database import HubDatabase, claim_job, read_hub_database, release_job
from aqdaq.store.hub.downtime import SCAN_JOB, end_of_downtime, scan_period_ms
from aqdaq.store.hub.duplicates import DUPLICATED, duplicate_of, duplicate_text
from aqdaq.store.hub.incoming import SILENT
from aqdaq.store.hub.stations import RegisteredStation, put_hub_alarm, put_offline_alarms, registered_stations
from aqdaq.store.hub.summary_lines import OpenQuestion
from aqdaq.store.records import Alarm
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND, Month, floor_to, format_time, format_to_second

log = logging.getLogger(__name__)

#: What a job keeps in the database from one run to the next, as JSON.
JobState = dict[str, Any]
#: The reports of one month of one station, or why they could not be calculated.
ReportsOrError = list[monthly_summaries.HubResult] | str
Result = TypeVar("Result")

#: A station has this long to send its own report, from the end of a month and from each change to it.
REPORT_GRACE_MS = 30 * MINUTE
MONTHS_AT_ONCE = 100
#: A run is stopped after this part of its lease, so that it has ended before another process can take the job.
_USABLE_PART_OF_LEASE = 0.9


@dataclass(frozen=True)
class LeasedJob:
    """Work that one of the hub's processes does in each period."""

    name: str
    period_ms: int
    #: May change the state that it is given, which is stored even if it then fails.
    work: Callable[[JobState], Awaitable[None]]
    #: After this long, another process may take the job over.
    lease_ms: int

    @property
    def poll_ms(self) -> int:
        """How often each process asks for the lease."""
        return min(self.period_ms, MINUTE)


class JobRunner:
    """The hub's jobs, and the leases that share them among its processes."""

    def __init__(
        self, hub: Hub, database: HubDatabase, now: Callable[[], int], run_in_child: SubprocessRunner = in_child
    ) -> None:
        self._hub = hub
        self._database = database
        self._now = now
        self._run_in_child = run_in_child
        self._scan_period_ms = scan_period_ms(hub.file.alarms.silent_after)
        self._last_failures: dict[str, str] = {}
        self.jobs = [
            LeasedJob(SCAN_JOB, self._scan_period_ms, self._scan_for_offline_stations, lease_ms=5 * MINUTE),
            LeasedJob("monthly reports", MINUTE, self._calculate_missing_reports, lease_ms=30 * MINUTE),
            LeasedJob("partitions", HOUR, self._create_partitions, lease_ms=10 * MINUTE),
        ]

    def scheduled_jobs(self) -> list[Job]:
        """Return the jobs for this process's scheduler. Each makes one `attempt`."""
        return [
            Job(job.name, Schedule(job.poll_ms), partial(self._attempt_and_log, job), timeout_s=job.lease_ms / SECOND)
            for job in self.jobs
        ]

    async def attempt(self, job: LeasedJob) -> bool:
        """Run the job if it is due and no other process has its lease. Return whether it ran."""
        now = self._now()
        state = await self._write(lambda connection: claim_job(connection, job.name, now, now + job.lease_ms))
        if state is None:
            return False
        # Counted from the scheduled time. From `now`, the next attempt could be a millisecond early and miss its turn.
        next_due = floor_to(now, job.poll_ms) + job.period_ms
        try:
            async with asyncio.timeout(_USABLE_PART_OF_LEASE * job.lease_ms / SECOND):
                await job.work(state)
        finally:
            await self._write(lambda connection: release_job(connection, job.name, next_due, state))
        return True

    async def _attempt_and_log(self, job: LeasedJob) -> None:
        # Not left to the scheduler, which would take an attempt that got no lease for a recovery.
        try:
            await self.attempt(job)
        except Exception as error:
            cause = str(error) or repr(error)
            if cause != self._last_failures.get(job.name):
                log.error("%s failed: %s", job.name, cause, exc_info=not isinstance(error, AqdaqError))
            self._last_failures[job.name] = cause
        else:
            self._last_failures.pop(job.name, None)

    async def _write(self, work: Callable[[Connection], Result]) -> Result:
        def run() -> Result:
            with self._database.writing() as connection:
                return work(connection)

        return await asyncio.to_thread(run)

    async def _scan_for_offline_stations(self, state: JobState) -> None:
        """Raise and clear the alarms of stations that have stopped sending or have a duplicate, and notify."""
        now = self._now()
        settings = self._hub.file.alarms
        state["listening_since"] = end_of_downtime(state, now, settings.silent_after)

        def update_alarms(connection: Connection) -> list[Alarm]:
            changes = []
            for station in registered_stations(connection):
                if alarm := _offline_alarm_change(station, now, settings.silent_after, state["listening_since"]):
                    changes.append((station.key, alarm))
            put_offline_alarms(connection, changes)
            return [alarm for _, alarm in changes]

        alarms = await self._write(update_alarms)
        for alarm in alarms:
            log.warning("%s %s", alarm.subject, "is offline" if alarm.cleared is None else "is online again")
        duplicated = dict(state.get("duplicated", {}))
        alarms += await self._write(partial(_update_duplicate_alarms, duplicated, now))
        state["duplicated"] = duplicated

        outbox = Outbox(state.get("outbox", ()))
        outbox.post(alarms, 0)
        try:
            await outbox.deliver(settings.notify, self._hub.file.hub.name, self._hub.folder, self._run_in_child)
        finally:
            state["looked"] = self._now()
            state["outbox"] = outbox.saved()
        if failures := outbox.failures(settings.notify):
            raise AqdaqError("; ".join(failures))

    async def _calculate_missing_reports(self, state: JobState) -> None:
        """Report the months for which a station sent no report, or for which the hub holds more data than it does."""
        failed_at: dict[str, int] = state.setdefault("failed", {})
        while months := await asyncio.to_thread(self._months_due, failed_at):
            now = self._now()
            results = await self._run_in_child(calculate_reports, self._database.location, months, now)
            for due, result in zip(months, results, strict=True):
                if isinstance(result, str):
                    log.error("%s, %s: %s", due.station, due.month, result)
                    failed_at[_failure_key(due)] = now
                else:
                    await self._write(partial(monthly_summaries.store_hub_reports, due=due, results=result, now=now))

    def _months_due(self, failed_at: dict[str, int]) -> list[monthly_summaries.DueMonth]:
        """Return the next months to report. One that failed is left for a day, and then removed from `failed_at`."""
        now = self._now()
        for key, time in list(failed_at.items()):
            if now - time > DAY:
                del failed_at[key]

        # A day ahead, because a month ends earlier east of Greenwich.
        last_month = Month.of(now + DAY, 0).plus(-1)
        with self._database.reading() as connection:
            candidates = monthly_summaries.months_due(connection, Month(1900, 1), last_month)
        months = []
        for due in candidates:
            grace_ends = max(due.changed, due.month.end(due.utc_offset)) + REPORT_GRACE_MS
            # A station sends no new report of a signed month, so there is nothing to wait for.
            if (due.is_signed or grace_ends <= now) and _failure_key(due) not in failed_at:
                months.append(due)
        return months[:MONTHS_AT_ONCE]

    async def _create_partitions(self, state: JobState) -> None:
        await asyncio.to_thread(self._database.add_upcoming_partitions, self._now())


def _failure_key(due: monthly_summaries.DueMonth) -> str:
    return f"{due.key} {due.month}"


def _offline_alarm_change(
    station: RegisteredStation, now: int, silent_after_ms: int, listening_since: int
) -> Alarm | None:
    """Return the station's alarm if it is raised or cleared now, and otherwise None."""
    last_heard = station.heard or 0
    if station.silent_since is None:
        if not is_offline(station, now, silent_after_ms, listening_since):
            return None
        since = format_to_second(last_heard, station.utc_offset)
        text = f"Nothing has come from it since {since}. Check its power, its router and its log."
        return Alarm(now, SILENT, station.name, text)
    if station.token is None or last_heard >= station.silent_since:
        return Alarm(station.silent_since, SILENT, station.name, "Nothing came from it.", cleared=now)
    return None


def _update_duplicate_alarms(active_since: dict[str, int], now: int, connection: Connection) -> list[Alarm]:
    """Store the `station-duplicated` alarms that are raised or cleared now, and note them in `active_since`."""
    changed = []
    for station in registered_stations(connection):
        name = station.name
        duplicate = duplicate_of(station, now)
        if duplicate and name not in active_since:
            active_since[name] = duplicate.since
            alarm = Alarm(duplicate.since, DUPLICATED, name, duplicate_text(name))
            log.warning("%s", alarm.text)
        elif not duplicate and name in active_since:
            alarm = Alarm(active_since.pop(name), DUPLICATED, name, duplicate_text(name), cleared=now)
        else:
            continue
        put_hub_alarm(connection, station.key, alarm)
        changed.append(alarm)
    return changed


def _reviewed_reports(reader: StationReader, month: Month, now: int) -> list[monthly_summaries.HubResult]:
    offset = reader.utc_offset
    results = []
    for review in review_month(reader, month, now):
        questions: list[OpenQuestion] = [
            {
                "kind": question.kind,
                "from": format_time(question.start, offset),
                "to": format_time(question.end, offset),
                "text": question.text,
            }
            for question in review.questions
        ]
        results.append(monthly_summaries.HubResult(review.report, questions))
    return results


def calculate_reports(
    location: Location, months: Sequence[monthly_summaries.DueMonth], now: int
) -> list[ReportsOrError]:
    """Calculate monthly reports from the hub's database. This is meant for a child process.

    Args:
        location: The hub's database.
        months: The stations and months to report.
        now: The present time, in milliseconds since 1970 UTC.

    Returns:
        For each of `months`, its reports or an error message, so that one station's data cannot stop the rest.
    """
    results: list[ReportsOrError] = []
    with read_hub_database(location) as connection:
        for due in months:
            try:
                results.append(_reviewed_reports(StationReader(connection, due.station), due.month, now))
            except (ValueError, ArithmeticError, LookupError) as error:
                results.append(str(error) or repr(error))
    return results
