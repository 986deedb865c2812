"""Notices that wait for their recipients. Nothing here knows what the alarms are about."""

import asyncio
import zlib
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from aqdaq.alarms.advice import ADVICE
from aqdaq.alarms.notify.apprise_sender import Notification, send
from aqdaq.child_process import SubprocessRunner
from aqdaq.config.alarms import Recipient
from aqdaq.errors import AqdaqError
from aqdaq.store.records import Alarm
from aqdaq.timebase import MINUTE, SECOND, format_to_second

Change = Literal["raised", "cleared", "still active"]

#: Beyond this many, the oldest notices give way.
MAX_NOTICES = 200
#: More alarms of one kind at once than this make a single notice.
MAX_SEPARATE_NOTICES = 10
SEND_TIMEOUT_S = 90
#: The pause after a recipient's first failure, its second, and so on. The last is kept up for ever.
RETRY_PAUSES_MS = (MINUTE // 2, MINUTE, 2 * MINUTE, 5 * MINUTE, 15 * MINUTE)


@dataclass(eq=False)
class AlarmNotice:
    """One line of a message. `reached` has the ids of the recipients that have it."""

    kind: str
    change: Change
    headline: str
    line: str
    reached: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Failure:
    #: How many tries in a row have failed.
    count: int
    #: On the event loop's clock.
    retry_at_s: float
    why: str


class Outbox:
    """Each recipient gets each notice, in order, in as few messages as can be.

    Whoever owns it stores `saved()` after a change, and passes that to the next one. A power cut between
    sending and storing repeats that message.
    """

    def __init__(self, saved: Iterable[dict[str, Any]] = ()) -> None:
        self._notices = [AlarmNotice(**deepcopy(fields)) for fields in saved]
        #: By recipient id.
        self._failures: dict[str, _Failure] = {}

    def saved(self) -> list[dict[str, Any]]:
        """Return the waiting notices as JSON data."""
        return [asdict(notice) for notice in self._notices]

    def post(self, alarms: Iterable[Alarm], offset: int, *, reminder: bool = False) -> None:
        """Queue notices of alarms that were just raised or cleared, with times at the UTC offset `offset` (ms)."""
        groups: dict[tuple[str, Change], list[Alarm]] = {}
        for alarm in alarms:
            groups.setdefault((alarm.kind, _change(alarm, reminder)), []).append(alarm)
        for (_, change), group in groups.items():
            if len(group) > MAX_SEPARATE_NOTICES:
                self._notices.append(_notice(group, change, offset))
            else:
                self._notices += [_notice([alarm], change, offset) for alarm in group]
        del self._notices[:-MAX_NOTICES]

    async def deliver(
        self, recipients: Sequence[Recipient], sender: str, folder: Path, run_in_child: SubprocessRunner
    ) -> bool:
        """Send each recipient what it is owed, unless it is waiting for a retry. Return whether `saved()` has changed.

        Args:
            recipients: All that are to be notified.
            sender: The name at the start of each title.
            folder: Where a recipient's relative "file:PATH" starts.
            run_in_child: Runs the sending in a child process.
        """
        has_sent = False
        # Those that work go first, so that they never wait for one that hangs.
        for recipient in sorted(recipients, key=lambda recipient: _recipient_id(recipient) in self._failures):
            if await self._deliver_to(recipient, sender, folder, run_in_child):
                has_sent = True
        count_before = len(self._notices)
        self._notices = [
            notice for notice in self._notices if any(_is_owed(notice, recipient) for recipient in recipients)
        ]
        return has_sent or len(self._notices) < count_before

    def failures(self, recipients: Sequence[Recipient]) -> list[str]:
        """Return a line for each recipient that could not be reached, with its number in the list and the cause."""
        lines = []
        for number, recipient in enumerate(recipients, 1):
            if failure := self._failures.get(_recipient_id(recipient)):
                lines.append(f"notify[{number}]: {failure.why}")
        return lines

    async def _deliver_to(
        self, recipient: Recipient, sender: str, folder: Path, run_in_child: SubprocessRunner
    ) -> bool:
        """Send one recipient its notices as one message. Return whether a message was delivered."""
        loop = asyncio.get_running_loop()
        recipient_id = _recipient_id(recipient)
        notices = [notice for notice in self._notices if _is_owed(notice, recipient)]
        if not notices:
            self._failures.pop(recipient_id, None)
            return False
        failure = self._failures.get(recipient_id)
        if failure and loop.time() < failure.retry_at_s:
            return False

        if why := await try_to_send(recipient, folder, _message(sender, notices), run_in_child):
            earlier_failures = failure.count if failure else 0
            pause_ms = RETRY_PAUSES_MS[min(earlier_failures, len(RETRY_PAUSES_MS) - 1)]
            self._failures[recipient_id] = _Failure(earlier_failures + 1, loop.time() + pause_ms / SECOND, why)
            return False
        self._failures.pop(recipient_id, None)
        for notice in notices:
            notice.reached.append(recipient_id)
        return True


async def try_to_send(
    recipient: Recipient, folder: Path, message: Notification, run_in_child: SubprocessRunner
) -> str | None:
    """Send a message from a child process. Return why that failed, or None if it did not."""
    try:
        async with asyncio.timeout(SEND_TIMEOUT_S):
            await run_in_child(send, recipient.url, folder, message)
    except TimeoutError:
        return f"no answer within {SEND_TIMEOUT_S} s. Check the URL and the network."
    except (AqdaqError, OSError) as error:
        return str(error)
    except RuntimeError:
        # Its text is whatever the child printed, which may hold the URL.
        return "the process that sends it died. Check the free memory."
    return None


def _recipient_id(recipient: Recipient) -> str:
    """Return an id that tells recipients apart, and is too short to give a password away."""
    return f"{zlib.crc32(repr((recipient.url, recipient.only)).encode()):08x}"


def _is_owed(notice: AlarmNotice, recipient: Recipient) -> bool:
    is_wanted = not recipient.only or notice.kind in recipient.only
    return is_wanted and _recipient_id(recipient) not in notice.reached


def _change(alarm: Alarm, is_reminder: bool) -> Change:
    if is_reminder:
        return "still active"
    return "raised" if alarm.cleared is None else "cleared"


def _notice(alarms: Sequence[Alarm], change: Change, offset: int) -> AlarmNotice:
    first = alarms[0]
    time = format_to_second(first.cleared or first.since, offset)
    headline = f"{first.kind} {change}: {first.subject}"
    if len(alarms) > 1:
        headline += f" and {len(alarms) - 1} more"
    text = first.text
    if change == "cleared":
        text = f"It was: {text}"
    elif first.kind in ADVICE:
        text += f" What to do: {ADVICE[first.kind]}"
    return AlarmNotice(first.kind, change, headline, f"{time} {headline}. {text}")


def _message(sender: str, notices: Sequence[AlarmNotice]) -> Notification:
    bad_news = [notice for notice in notices if notice.change != "cleared"]
    leading = bad_news[0] if bad_news else notices[0]
    title = f"{sender}: {leading.headline}"
    if len(notices) > 1:
        title += f" (+{len(notices) - 1})"
    body = "\n".join(notice.line for notice in notices)
    return Notification(title, body, "failure" if bad_news else "success")
