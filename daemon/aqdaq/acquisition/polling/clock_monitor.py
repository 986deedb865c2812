"""Noticing that the time of day cannot be trusted, and saying which ranges of the record that affects."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise

from aqdaq.acquisition.polling.clock_history import EARLIEST_PLAUSIBLE, OWN_CLOCK, ClockHistory, Loss, Period
from aqdaq.clock import Clock
from aqdaq.flags import Flag
from aqdaq.formatting import duration_text
from aqdaq.store.clock_ranges import WRONG_TIME_FLAGS, ClockRange, ClockVerdict
from aqdaq.store.records import DAEMON
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import DAY, LATEST, MINUTE, SECOND, format_time

#: A change of the clock against the monotonic one beyond this is a step, and not a time service slewing it.
MIN_STEP_MS = 2 * SECOND
#: After a larger step than this, one of the two times is taken to be false. A smaller one corrects drift.
LARGE_STEP_MS = 10 * MINUTE
#: The most that a step invalidates without the word of a person, or the lasting word of a time service.
MAX_FALSE_MS = 7 * DAY
#: How long after a start the network and its time service may take to come up; and how long its word must last.
TIME_SERVICE_GRACE_S = 900
#: After a large step, whatever acts on the date waits this long, in case the clock comes back.
SETTLE_S = 60

_MAX_STARTS = 100
_MAX_STEPS = 8
_MAX_SHIFT_MS = 49


@dataclass
class _Step:
    """A recent step, with all that is needed to take it back if the clock returns to the time that it left."""

    old_time: int
    new_time: int
    #: On the event loop's clock.
    at_s: float
    #: The state before it.
    periods: list[Period]
    last_seen: int
    was_wrong: bool
    unconfirmed_starts: list[int]
    loss: Loss | None
    #: The ranges that it made false.
    ranges: list[ClockRange] = field(default_factory=list)


class ClockMonitor:
    """The daemon's clock. It says how new readings must be flagged, and spools a `ClockRange` for the old ones.

    A step while running is someone's correction, so the new time is valid. If the step is large, what was logged by
    the old time is false. If the clock then returns, it was the new time that was false, and only that.

    A clock that is behind the last time seen with nobody's word for it, as after a power cut on a computer with no
    clock battery, is refused: readings are kept but invalid until it is set, is accepted or has caught up.
    """

    def __init__(self, clock: Clock, state_file: StateFile, logbook: Logbook, last_spooled: int = 0) -> None:
        """`last_spooled` is the latest time in the spool, which after a power cut the state file has not seen."""
        self._clock = clock
        self._state_file = state_file
        self._logbook = logbook
        self._loop = asyncio.get_running_loop()
        self.history = ClockHistory(state_file)
        #: What readings are flagged with now.
        self.flags = 0
        #: Added to their times while those come round again, so that neither reading is taken for a duplicate.
        self.shift_ms = 0
        #: Counts the ranges found false, for `flags_since`.
        self.false_ranges = 0
        self.on_step: list[Callable[[], object]] = []
        #: How far the time of day is ahead of the monotonic clock.
        self._lead_ms = self._measure_lead_ms()
        self._flagged_until = 0
        self._last_found = 0
        self._steps: list[_Step] = []
        #: These three are on the event loop's clock.
        self._started_s = self._loop.time()
        self._settled_at_s = self._started_s
        self._synchronised_since_s: float | None = None
        #: The daemon's starts since the clock was last set, or confirmed by a time service.
        self._unconfirmed_starts: list[int] = []
        self._start(clock.now(), last_spooled)

    @property
    def is_wrong(self) -> bool:
        """Whether the clock is refused for being behind the last time seen, so that readings are invalid."""
        return self.flags == WRONG_TIME_FLAGS

    @property
    def is_settling(self) -> bool:
        """Whether the clock has just made a large step, which may yet prove a glitch."""
        return self._loop.time() < self._settled_at_s

    @property
    def is_trusted(self) -> bool:
        """Whether the date may be acted on, as by starting a check, ending a month or deleting old data."""
        return not self.is_wrong and not self.is_settling

    @property
    def is_confirmed(self) -> bool:
        """Whether a time service has confirmed the clock for long enough to rule out a glitch of its own."""
        since_s = self._synchronised_since_s
        return since_s is not None and self._loop.time() - since_s >= TIME_SERVICE_GRACE_S

    @property
    def may_soon_be_set(self) -> bool:
        """Whether the daemon has just started, and no time service has confirmed the clock yet."""
        return bool(self._unconfirmed_starts) and self._loop.time() - self._started_s < TIME_SERVICE_GRACE_S

    def now(self) -> int:
        """Return the time in milliseconds since 1970 UTC, after handling any step since the last call."""
        now = self._clock.now()
        lead_ms = now - round(self._loop.time() * SECOND)
        if abs(lead_ms - self._lead_ms) > MIN_STEP_MS:
            # Measured again, in case the process was paused between reading the two clocks.
            lead_ms = self._measure_lead_ms()
        step_ms = lead_ms - self._lead_ms
        self._lead_ms = lead_ms
        if abs(step_ms) > MIN_STEP_MS:
            now = self._clock.now()
            self._handle_step(now - step_ms, now)
        self._note_time(now)
        return now

    def best_guess(self) -> int:
        """Return the time, or while the clock is wrong the last time seen. Any thread may call this."""
        return self.history.last_seen if self.is_wrong else self._clock.now()

    def flags_since(self, false_ranges: int) -> int:
        """Return the flags for a reading that was dated when `self.false_ranges` had this value, and is spooled now."""
        return 0 if false_ranges == self.false_ranges else WRONG_TIME_FLAGS

    def ask_time_service(self) -> None:
        """Take the word of a time service, such as NTP, if the kernel says that one keeps the clock right."""
        now = self.now()
        if not self._clock.is_synchronised():
            self._synchronised_since_s = None
            return
        if self._synchronised_since_s is None:
            self._synchronised_since_s = self._loop.time()
            self._state_file.put("clock", "has_service", True)
        self._unconfirmed_starts = []
        if self.is_wrong and (self.is_confirmed or self.history.ran_ms(now) <= MAX_FALSE_MS):
            self.confirm()

    def confirm(self, stored_ms: int = 0) -> None:
        """Invalidate what is dated ahead of the clock, on a time service's word.

        Args:
            stored_ms: How much of that the database holds. The state file may know of less.
        """
        now = self.now()
        if now < EARLIEST_PLAUSIBLE:
            return
        cause = "a time service confirmed the clock, which had been ahead"
        false_range, *others = self.history.ranges_if_right(now, cause, DAEMON)
        if not self.is_confirmed:
            false_range = replace(false_range, start=self.history.first_run_from(false_range.start))
        self._record([false_range, *others])
        lost_ms = self.history.take_as_right(now)
        self.history.add_loss(OWN_CLOCK, now, max(lost_ms, stored_ms), cause)
        self._logbook.write("clock", "clock", "is synchronised, so readings are valid, and those dated ahead are not")
        self._end_doubt()

    def accept(self, reason: str, who: str) -> str:
        """Take a person's word that the clock is right now. Return a sentence on what that costs.

        Raises:
            InputError: The clock was never set.
        """
        now = self.now()
        self._record(self.history.ranges_if_right(now, reason, who))
        text = self.history.accept(now)
        self._logbook.write("clock", "clock", text, who)
        self._steps = []
        self._end_doubt()
        return text

    def update_state_file(self) -> None:
        """Note the time for the next start."""
        self.ask_time_service()
        self.history.put()
        self._state_file.put("clock", "unproven", self._unconfirmed_starts or None)

    def _measure_lead_ms(self) -> int:
        return self._clock.now() - round(self._loop.time() * SECOND)

    def _note_time(self, now: int) -> None:
        history = self.history
        if history.refused:
            history.refused = (history.refused[0], now)
        if self.flags and now >= self._flagged_until:
            self._record(history.end_refusal(now))
            self._stop_flagging()
        if not self.flags:
            if not history.is_used(now):
                self.shift_ms = 0
            elif not self.shift_ms:
                self._take_new_shift()
        if not self.is_wrong:
            history.note_running(now)

    # At a start

    def _start(self, now: int, last_spooled: int) -> None:
        last_seen = self.history.last_seen
        self._record(self.history.end_refusal(now))
        start = max(now, last_seen)
        self._unconfirmed_starts = [*self._earlier_unconfirmed_starts(start), start]
        # `last_seen` is saved at each commit. So a clock that is behind by less than `commit_every` may pass for
        # drift: its readings stay valid, and are flagged for as long as the time repeats.
        if now < last_seen - MIN_STEP_MS:
            text = f"says {format_time(now)}, which is before the last time seen, {format_time(last_seen)}"
            if self._clock.is_synchronised() and last_seen - now <= LARGE_STEP_MS:
                self._flag_readings(int(Flag.CLOCK), until=last_seen)
            else:
                self._refuse(now)
                text += ". Readings are kept, but are invalid until it is set or accepted"
            self._logbook.write("clock", "clock", text, level=logging.WARNING)
        self._flag_repeated_time(now, last_spooled)
        self.ask_time_service()

    def _flag_repeated_time(self, now: int, last_spooled: int) -> None:
        """Keep new readings apart from those that an earlier daemon dated ahead of the clock."""
        ends = [self._state_file.get("clock", "repeats_until") or 0, last_spooled]
        until = max((end for end in ends if end - now <= MAX_FALSE_MS), default=0)
        if until > now + MIN_STEP_MS:
            self._state_file.put("clock", "repeats_until", until)
            self.history.note_used_times(now, (now, until))
            # A clock that is refused stays so until it has passed them all.
            self._flag_readings(self.flags or int(Flag.CLOCK), until=max(until + SECOND, self._flagged_until))

    def _earlier_unconfirmed_starts(self, this_start: int) -> list[int]:
        if not self._state_file.get("clock", "has_service"):
            # Where there has never been a time service no start is confirmed, and that says little of the earlier ones.
            return []
        starts = self._state_file.get("clock", "unproven") or []
        recent = [start for start in starts if this_start - start < MAX_FALSE_MS]
        return recent[:_MAX_STARTS]

    # At a step

    def _handle_step(self, old_time: int, now: int) -> None:
        direction = "forward" if now > old_time else "back"
        text = f"stepped {direction} by {abs(now - old_time) / SECOND:.1f} s, from {format_time(old_time)}"
        self._logbook.change("clock", "clock", text, level=logging.WARNING)
        self._note_time(old_time)
        self._synchronised_since_s = None

        history = self.history
        if now < old_time:
            history.note_used_times(now)
        step = _Step(
            old_time=old_time,
            new_time=now,
            at_s=self._loop.time(),
            periods=list(history.periods),
            last_seen=history.last_seen,
            was_wrong=self.is_wrong,
            unconfirmed_starts=self._unconfirmed_starts,
            loss=history.losses.get(OWN_CLOCK),
        )
        self._record(history.end_refusal(now))
        self._steps = [*self._steps[-_MAX_STEPS:], step]
        first_false_step = self._first_step_of_glitch()
        if first_false_step is None:
            self._take_as_correction(step)
        else:
            self._take_back(self._steps[first_false_step:])
            del self._steps[first_false_step:]
        self._note_time(now)
        if now < old_time:
            # So that a start after a power cut is not refused for being behind the false time.
            history.put()
        for listener in self.on_step:
            listener()

    def _first_step_of_glitch(self) -> int | None:
        """Return the index of the earlier step whose old time the clock has now returned to, or None."""
        last = self._steps[-1]
        largest_ms = abs(last.new_time - last.old_time)
        net_ms = last.new_time - last.old_time
        for index in reversed(range(len(self._steps) - 1)):
            step = self._steps[index]
            net_ms += step.new_time - step.old_time
            largest_ms = max(largest_ms, abs(step.new_time - step.old_time))
            # A person who sets the clock right again is not exact.
            tolerance_ms = min(max(MIN_STEP_MS, largest_ms // 100), LARGE_STEP_MS)
            # Small corrections that are far apart may cancel by chance.
            longest_ms = MAX_FALSE_MS if largest_ms > LARGE_STEP_MS else LARGE_STEP_MS
            if abs(net_ms) <= tolerance_ms and (last.at_s - step.at_s) * SECOND <= longest_ms:
                return index
        return None

    def _take_as_correction(self, step: _Step) -> None:
        """Believe the new time, unless that would cost more than `MAX_FALSE_MS` of the record."""
        history = self.history
        now = step.new_time
        size_ms = abs(now - step.old_time)
        false_starts = []
        if size_ms > LARGE_STEP_MS:
            self._settled_at_s = step.at_s + SETTLE_S
            false_starts = [start for start in self._unconfirmed_starts if 0 < step.old_time - start < MAX_FALSE_MS]
        self._unconfirmed_starts = []

        overlap_ms = max(step.last_seen, step.old_time) - now
        if overlap_ms > LARGE_STEP_MS:
            if history.ran_ms(now) > MAX_FALSE_MS or now < EARLIEST_PLAUSIBLE <= step.last_seen:
                self._refuse(now)
                return
            false_starts.append(history.first_run_from(now))
        # For as long as the time repeats, which tells the new readings from the old if this proves a glitch.
        flagged_ms = max(overlap_ms + SECOND, MINUTE) if overlap_ms <= MAX_FALSE_MS else DAY
        if 0 < overlap_ms <= MAX_FALSE_MS:
            self._state_file.put("clock", "repeats_until", now + overlap_ms)
        self._flag_readings(int(Flag.CLOCK), until=now + flagged_ms)

        if false_starts:
            start = min(false_starts)
            if overlap_ms > 0:
                end = LATEST
                cause = f"the clock was {duration_text(overlap_ms)} ahead"
            else:
                end = step.old_time + SECOND
                cause = f"the clock was {duration_text(size_ms)} behind since a start"
            step.ranges = self._record([ClockRange(start, end, "false", cause, now)])
            history.add_loss(OWN_CLOCK, now, history.ran_ms(start), cause)
            history.forget(start)

    def _take_back(self, steps: list[_Step]) -> None:
        """Make false the times between these steps, which together came to nothing, and restore the time before."""
        history = self.history
        first = steps[0]
        now = steps[-1].new_time
        lasted_ms = round((steps[-1].at_s - first.at_s) * SECOND)
        error_ms = first.new_time - first.old_time
        direction = "ahead" if error_ms > 0 else "behind"
        cause = f"the clock was {duration_text(abs(error_ms))} {direction} for {duration_text(lasted_ms)}"
        for step, following in pairwise(steps):
            verdict: ClockVerdict = "repeated" if step.new_time < first.last_seen else "false"
            # The end allows for `shift_ms`.
            end = following.old_time + _MAX_SHIFT_MS + 1
            self._record([ClockRange(step.new_time, end, verdict, cause, now)])
            if verdict == "repeated" and end > first.last_seen + SECOND:
                # It ran on past the time that it had left, where readings are no longer flagged and none is older.
                self._record([ClockRange(first.last_seen + SECOND, end, "false", cause, now)])
        for old in first.ranges:
            self._record([replace(old, verdict="withdrawn", reason=cause, found=now, withdraws=old.found)])

        history.periods = first.periods
        history.last_seen = first.last_seen
        if not first.was_wrong:
            history.losses.pop(OWN_CLOCK, None)
            if first.loss:
                history.losses[OWN_CLOCK] = first.loss
        history.add_loss(OWN_CLOCK, now, lasted_ms, cause)
        self._unconfirmed_starts = first.unconfirmed_starts
        self._settled_at_s = self._loop.time()
        self._stop_flagging()
        if first.was_wrong:
            self._refuse(now)

    # What follows for readings

    def _record(self, ranges: Iterable[ClockRange]) -> list[ClockRange]:
        """Spool ranges, and return them as spooled. Each gets a `found` of its own, by which it is known."""
        recorded = []
        for clock_range in ranges:
            found = clock_range.found
            if 0 <= self._last_found - found < SECOND:
                found = self._last_found + 1
            self._last_found = found
            recorded.append(replace(clock_range, found=found))
            self._logbook.add_clock_range(recorded[-1])
            if clock_range.invalidates and clock_range.who == DAEMON:
                self.false_ranges += 1
        return recorded

    def _refuse(self, now: int) -> None:
        self.history.refused = (now, now)
        self._flag_readings(WRONG_TIME_FLAGS, until=self.history.last_seen)

    def _end_doubt(self) -> None:
        self._unconfirmed_starts = []
        self._settled_at_s = self._loop.time()
        self._stop_flagging()
        self.history.put()

    def _stop_flagging(self) -> None:
        self.flags = 0
        self.shift_ms = 0
        self._state_file.put("clock", "repeats_until", None)

    def _flag_readings(self, flags: int, until: int) -> None:
        self.flags = flags
        self._flagged_until = until
        self._take_new_shift()

    def _take_new_shift(self) -> None:
        """Take another shift than the last, in case the same times come round more than twice."""
        last_shift_ms = self._state_file.get("clock", "shift") or 0
        self.shift_ms = last_shift_ms % _MAX_SHIFT_MS + 1
        self._state_file.put("clock", "shift", self.shift_ms)
