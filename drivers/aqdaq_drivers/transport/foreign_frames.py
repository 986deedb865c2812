"""Notices the replies to another client's requests, which a transparent converter hands to all its clients."""

import asyncio
import math
from collections import deque
from typing import NamedTuple

from aqdaq_drivers.transport.framing import Exchange

#: How long after its timeout a reply can still be a late one of ours.
LATE_REPLY_S = 120.0
#: The same bytes again within this time are the device repeating itself, or an adapter's echo.
REPEAT_S = 0.5
#: For this long after the first request, one stray frame may be the reply to the process that had the line before.
HANDOVER_S = 10.0
#: The other client counts as present for twice the longest pause between its frames, within these limits.
#: That adapts to how often it polls. `LineDriver.read` adds one of our own polls.
MIN_PRESENCE_S = 10.0
MAX_PRESENCE_S = 600.0
_MAX_REQUESTS = 64
_MAX_UNANSWERED = 256


class _Answered(NamedTuple):
    exchange: Exchange
    reply: bytes
    at_s: float


class _Unanswered(NamedTuple):
    exchange: Exchange
    at_s: float


class ForeignFrames:
    """Tells another client's replies on one line from noise, from notices, and from late replies of our own.

    A frame is another client's if it could answer a request that we make, and we are owed no such reply. Noise,
    notices, an immediate repeat and our own late replies are not. Most protocols do not say which request a reply
    answers, so while such frames come, no polled reading on the line can be trusted.
    """

    def __init__(self) -> None:
        #: Set by a protocol whose devices never send unasked, and whose framing rules out noise.
        self.every_frame_is_a_reply = False
        #: Set by a protocol whose replies may have further lines: how long after the first they may come.
        self.further_lines_s = 0.0
        self._answered: dict[bytes, _Answered] = {}
        self._unanswered: deque[_Unanswered] = deque(maxlen=_MAX_UNANSWERED)
        self._last_request = b""
        self._handover_ends_s: float | None = None
        self._last_seen_s = -math.inf
        self._presence_s = MIN_PRESENCE_S

    def forget_protocol(self) -> None:
        """Forget what a reply looks like. After a reload, the line's next devices may speak another protocol."""
        self.every_frame_is_a_reply = False
        self.further_lines_s = 0.0
        self._answered.clear()

    def are_present(self, margin_s: float = 0.0) -> bool:
        """Tell whether another client is on the line, or was within the last `margin_s`."""
        return _now_s() < self._last_seen_s + self._presence_s + margin_s

    def note_request(self, exchange: Exchange) -> None:
        """Take a request that is being sent."""
        self._last_request = exchange.request
        if self._handover_ends_s is None:
            self._handover_ends_s = _now_s() + HANDOVER_S

    def note_reply(self, exchange: Exchange, reply: bytes) -> None:
        """Take the frame that was accepted as the reply to `exchange`."""
        if exchange.listen_s:
            # It takes nearly any frame, so it says nothing of what a reply looks like.
            return
        now_s = _now_s()
        self._answered.pop(exchange.request, None)
        self._answered[exchange.request] = _Answered(exchange, reply, now_s)
        oldest_needed_s = -math.inf
        if self.every_frame_is_a_reply and now_s >= (self._handover_ends_s or math.inf):
            # An old reply then excuses no frame, and none is needed to recognise one. Numbered requests would pile up.
            oldest_needed_s = now_s - max(REPEAT_S, self.further_lines_s)
        while len(self._answered) > _MAX_REQUESTS or next(iter(self._answered.values())).at_s < oldest_needed_s:
            del self._answered[next(iter(self._answered))]

    def note_no_reply(self, exchange: Exchange) -> None:
        """Take a request that is no longer waited for, and whose reply may still come."""
        self._unanswered.append(_Unanswered(exchange, _now_s()))

    def note_unsolicited(self, frame: bytes) -> None:
        """Take a frame that does not answer the line's current request."""
        now_s = _now_s()
        if frame in self._last_request or self._take_late_reply(frame, now_s):
            return
        alike = [answered for answered in self._answered.values() if answered.exchange.is_answered_by(frame)]
        if not alike and not self.every_frame_is_a_reply:
            return
        for answered in alike:
            age_s = now_s - answered.at_s
            if age_s < self.further_lines_s or (frame == answered.reply and age_s < REPEAT_S):
                return
        if not alike and now_s < (self._handover_ends_s or math.inf):
            self._handover_ends_s = -math.inf
            return

        pause_s = now_s - self._last_seen_s
        if pause_s > MAX_PRESENCE_S:
            self._presence_s = MIN_PRESENCE_S
        else:
            self._presence_s = min(max(self._presence_s, 2 * pause_s), MAX_PRESENCE_S)
        self._last_seen_s = now_s

    def _take_late_reply(self, frame: bytes, now_s: float) -> bool:
        """Tell whether we are owed a reply like `frame`. Each unanswered request accounts for one."""
        for index, unanswered in enumerate(self._unanswered):
            if now_s - unanswered.at_s < LATE_REPLY_S and unanswered.exchange.is_answered_by(frame):
                del self._unanswered[index]
                return True
        return False


def _now_s() -> float:
    return asyncio.get_running_loop().time()
