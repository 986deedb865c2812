"""The hub's scheduled work. Every process tries each job, and a lease in the database gives it to one."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Connection

from aqdaq.alarms.outbox import Outbox
from aqdaq.child import Isolate, in_child
from aqdaq.config.hub import Hub
from aqdaq.errors import AqdaqError
from aqdaq.hub.overview import is_silent
from aqdaq.reports.monthly import monthly_reports
from aqdaq.store import summaries
from aqdaq.store.archive import Archive
from aqdaq.store.database import Location
from aqdaq.store.members import Member, all_members, put_silences
from aqdaq.store.network import Network, claim_job, read_network, release_job
from aqdaq.store.records import Alarm
from aqdaq.store.replica import SILENT
from aqdaq.timebase import DAY, HOUR, MINUTE, SECOND, Month, format_time

log = logging.getLogger(__name__)

Memory = dict[str, Any]

#: A station has this long to send its own report, from the end of a month and from each change to it.
REPORT_PATIENCE = 30 * MINUTE
MONTHS_AT_ONCE = 100


@dataclass(frozen=True)
class Chore:
    """`work` may change the memory that it is given, which is stored even if it then fails."""

    name: str
    period: int
    work: Callable[[Memory], Awaitable[None]]
    #: After this long it is stopped, and another process may take it up.
    lease: int


class Routine:
    def __init__(self, hub: Hub, network: Network, now: Callable[[], int], isolate: Isolate = in_child) -> None:
        self._hub, self._network, self._now, self._isolate = hub, network, now, isolate
        self._look_every = min(MINUTE, hub.file.alarms.silent_after // 2)
        self.chores = [
            Chore("silent stations", self._look_every, self._watch, lease=5 * MINUTE),
            Chore("monthly reports", MINUTE, self._report, lease=30 * MINUTE),
            Chore("partitions", HOUR, self._partition, lease=10 * MINUTE),
        ]

    async def keep_up(self, chore: Chore) -> None:
        trouble = None
        while True:
            try:
                await self.attempt(chore)
                trouble = None
            except Exception as error:
                if trouble != (trouble := str(error) or repr(error)):
                    log.error("%s failed: %s", chore.name, trouble, exc_info=not isinstance(error, AqdaqError))
            await asyncio.sleep(min(chore.period, MINUTE) / SECOND)

    async def attempt(self, chore: Chore) -> bool:
        """Runs it if it is due and no other process has it."""
        now = self._now()
        memory = await self._write(lambda connection: claim_job(connection, chore.name, now, now + chore.lease))
        if memory is None:
            return False
        try:
            async with asyncio.timeout(0.9 * chore.lease / SECOND):
                await chore.work(memory)
        finally:
            await self._write(lambda connection: release_job(connection, chore.name, now + chore.period, memory))
        return True

    async def _write(self, work: Callable[[Connection], Any]) -> Any:
        def run() -> Any:
            with self._network.writing() as connection:
                return work(connection)

        return await asyncio.to_thread(run)

    async def _watch(self, memory: Memory) -> None:
        now, settings = self._now(), self._hub.file.alarms
        # No station is blamed for the time in which the hub itself was away.
        if now - memory.get("looked", 0) > 10 * self._look_every + settings.silent_after // 2:
            memory["listening_since"] = now

        def look(connection: Connection) -> list[Alarm]:
            changed = [
                (member.key, alarm)
                for member in all_members(connection)
                if (alarm := _silence(member, now, settings.silent_after, memory["listening_since"]))
            ]
            put_silences(connection, changed)
            return [alarm for _, alarm in changed]

        outbox, alarms = Outbox(memory.get("outbox", ())), await self._write(look)
        for alarm in alarms:
            log.warning("%s %s", alarm.subject, "is silent" if alarm.cleared is None else "is no longer silent")
        outbox.post(alarms, 0)
        try:
            await outbox.deliver(settings.notify, self._hub.file.hub.name, self._hub.folder, self._isolate)
        finally:
            memory |= {"looked": self._now(), "outbox": outbox.saved()}
        if troubles := outbox.troubles(settings.notify):
            raise AqdaqError("; ".join(troubles))

    async def _report(self, memory: Memory) -> None:
        """Works out the months for which a station sent no report, or for which the hub holds more than it does."""
        failed: dict[str, int] = memory.setdefault("failed", {})
        while due := await asyncio.to_thread(self._months_due, failed):
            now = self._now()
            for each, made in zip(due, await self._isolate(work_out, self._network.location, due, now), strict=True):
                if isinstance(made, str):
                    log.error("%s, %s: %s", each.station, each.month, made)
                    failed[f"{each.key} {each.month}"] = now
                else:
                    await self._write(partial(summaries.settle, due=each, reports=made, now=now))

    def _months_due(self, failed: dict[str, int]) -> list[summaries.DueMonth]:
        now = self._now()
        for name in [name for name, time in failed.items() if now - time > DAY]:
            del failed[name]
        with self._network.reading() as connection:
            months = summaries.months_due(connection, Month(1900, 1), Month.of(now + DAY, 0).plus(-1))
        return [
            each
            for each in months
            if max(each.changed, each.month.end(each.utc_offset)) + REPORT_PATIENCE <= now
            and f"{each.key} {each.month}" not in failed
        ][:MONTHS_AT_ONCE]

    async def _partition(self, memory: Memory) -> None:
        await asyncio.to_thread(self._network.make_room_ahead, self._now())


def _silence(member: Member, now: int, silent_after: int, listening_since: int) -> Alarm | None:
    """The alarm that begins or ends now, if one does."""
    heard = format_time((member.heard or 0) // SECOND * SECOND, member.utc_offset)
    text = f"Nothing has come from it since {heard}. Check its power, its router and its log."
    if member.silent_since is None:
        return Alarm(now, SILENT, member.name, text) if is_silent(member, now, silent_after, listening_since) else None
    if member.token is None or (member.heard or 0) >= member.silent_since:
        return Alarm(member.silent_since, SILENT, member.name, "Nothing came from it.", cleared=now)
    return None


def work_out(location: Location, months: Sequence[summaries.DueMonth], now: int) -> list[list[Memory] | str]:
    """For a child process: each month's reports, or why there are none. One station's data must not stop the rest."""
    made: list[list[Memory] | str] = []
    with read_network(location) as connection:
        for due in months:
            try:
                made.append(monthly_reports(Archive(connection, due.station), due.month, now))
            except (ValueError, ArithmeticError, LookupError) as error:
                made.append(str(error) or repr(error))
    return made
