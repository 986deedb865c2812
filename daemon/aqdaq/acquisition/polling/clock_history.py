"""What the state file holds of the clock: when the daemon ran by it, and what its faults have cost."""

from typing import NamedTuple

from aqdaq.errors import InputError
from aqdaq.formatting import duration_text
from aqdaq.store.clock_ranges import CLOCK_ALLOWANCE_MS, ClockRange
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import DAY, LATEST, MINUTE, SECOND, format_time, format_to_second

#: A clock that reads earlier than this, the start of 2001, was never set.
EARLIEST_PLAUSIBLE = 978_307_200_000
#: The subject of the alarms about the station's own clock.
OWN_CLOCK = "clock"
#: An alarm tells of lost data for this long.
LOSS_SHOWN_MS = DAY

_SECTION = "clock"
_MAX_PAUSE_MS = 2 * MINUTE
_MAX_PERIODS = 100

#: `[start, end]` in milliseconds since 1970.
Period = tuple[int, int]


class Loss(NamedTuple):
    """Readings that are invalid because of a clock. Several losses within `LOSS_SHOWN_MS` are added up."""

    #: When the last was found, and its cause.
    found: int
    cause: str
    lost_ms: int


class ClockHistory:
    """The section `clock` of the state file. `put` updates that, and the next `StateFile.save` makes it durable."""

    def __init__(self, state_file: StateFile) -> None:
        self._state_file = state_file
        saved = state_file.section(_SECTION)
        #: The last time that was read from a clock not known to be wrong.
        self.last_seen: int = saved.get("latest", 0)
        #: When the daemon ran, oldest first. Release 0.1.0 did not save this.
        self.periods: list[Period] = [(start, end) for start, end in saved.get("periods", ())]
        if self.last_seen and not self.periods:
            self.periods = [(self.last_seen, self.last_seen)]
        #: The times that readings may already have, and that the clock has since gone back before.
        self._used: list[Period] = [(start, end) for start, end in saved.get("used", ())]
        #: The time for which the clock has been refused, while that lasts or if the last daemon stopped in it.
        self.refused: Period | None = None
        if refused := saved.get("refused"):
            self.refused = (refused[0], refused[1])
        #: By the subject of their alarm: `OWN_CLOCK`, or an instrument that stamps its own readings.
        self.losses = {subject: Loss(*loss) for subject, loss in saved.get("losses", {}).items()}

    def put(self) -> None:
        """Copy all this to the state file."""
        self._state_file.put(_SECTION, "latest", self.last_seen)
        self._state_file.put(_SECTION, "periods", list(self.periods))
        self._state_file.put(_SECTION, "used", list(self._used) or None)
        self._state_file.put(_SECTION, "refused", self.refused)
        self._state_file.put(_SECTION, "losses", dict(self.losses) or None)

    def note_running(self, now: int) -> None:
        """Note that the daemon runs at this time, and believes it."""
        self.last_seen = now
        if not self.periods or now > self.periods[-1][1] + _MAX_PAUSE_MS:
            self.periods.append((now, now))
            if len(self.periods) > _MAX_PERIODS:
                self.periods[:2] = [(self.periods[0][0], self.periods[1][1])]
        elif now > self.periods[-1][1]:
            self.periods[-1] = (self.periods[-1][0], now)

    def note_used_times(self, now: int, *others: Period) -> None:
        """Note that the times after `now` at which the daemon ran, and the periods `others`, will come round again."""
        ahead = {period for period in (*self._used, *self.periods, *others) if period[1] > now}
        self._used = sorted(ahead)[:_MAX_PERIODS]

    def is_used(self, now: int) -> bool:
        """Tell whether the clock has read this time before, rightly or wrongly."""
        return any(start - SECOND < now < end + SECOND for start, end in self._used)

    def ran_ms(self, since: int) -> int:
        """Return for how long the daemon has run at times from `since` on."""
        return sum(max(0, end - max(start, since)) for start, end in self.periods)

    def first_run_from(self, time: int) -> int:
        """Return the first time from `time` on at which the daemon ran, or `time` itself if there is none."""
        return next((max(start, time) for start, end in self.periods if end >= time), time)

    def forget(self, since: int) -> None:
        """Forget that the daemon ran at times from `since` on, because they were false."""
        self.periods = [(start, min(end, since)) for start, end in self.periods if start < since]

    def add_loss(self, subject: str, now: int, lost_ms: int, cause: str) -> None:
        """Note that a clock has cost `lost_ms` of readings."""
        if earlier := self.losses.get(subject):
            lost_ms += earlier.lost_ms
        if lost_ms > 0:
            self.losses[subject] = Loss(now, cause, lost_ms)
            self._state_file.put(_SECTION, "losses", dict(self.losses))

    def drop_old_losses(self, now: int) -> None:
        """Drop the losses that have been shown for long enough. One that is dated in the future is dated `now`."""
        self.losses = {
            subject: loss._replace(found=min(loss.found, now))
            for subject, loss in self.losses.items()
            if now - loss.found < LOSS_SHOWN_MS
        }

    def end_refusal(self, now: int) -> list[ClockRange]:
        """Close the time for which the clock was refused, count it as lost, and return its record if there was any."""
        if self.refused is None:
            return []
        start, end = self.refused
        self.refused = None
        cause = f"the clock read {format_to_second(start)}, which was before the last time seen"
        self.add_loss(OWN_CLOCK, now, end - start, cause)
        return [ClockRange(start, end + SECOND, "refused", cause, now)]

    def ranges_if_right(self, now: int, reason: str, who: str) -> list[ClockRange]:
        """Return what follows if the clock is right, and has been for as long as it was refused. Change nothing.

        Raises:
            InputError: The clock was never set.
        """
        if now < EARLIEST_PLAUSIBLE:
            raise InputError(f"the clock reads {format_time(now)}, which cannot be right. Set it first.")
        if self.refused:
            start = self.refused[0]
            return [
                ClockRange(start, LATEST, "false", reason, now, who),
                ClockRange(start, now + SECOND, "right", reason, now, who),
            ]
        is_behind = self.last_seen > now + CLOCK_ALLOWANCE_MS
        # A sender's clock may be a little ahead of ours, and its readings are not false for that.
        start = now if is_behind else now + CLOCK_ALLOWANCE_MS
        return [ClockRange(start, LATEST, "false", reason, now, who)]

    def take_as_right(self, now: int) -> int:
        """Believe the clock from now on. Return how many milliseconds of readings that makes wrongly dated."""
        self.note_used_times(now)
        since = self.refused[0] if self.refused else now
        lost_ms = self.ran_ms(since)
        self.forget(since)
        self.refused = None
        self.last_seen = now
        return lost_ms

    def accept(self, now: int) -> str:
        """Take a person's word that the clock is right, which ends its alarms. Return a sentence on what that costs."""
        lost_ms = self.take_as_right(now)
        earlier_loss = self.losses.get(OWN_CLOCK)
        self.losses = {}
        self._state_file.put(_SECTION, "unproven", None)
        self._state_file.put(_SECTION, "repeats_until", None)
        self.put()
        text = f"The clock is accepted at {format_to_second(now)}."
        if lost_ms:
            text += f" {duration_text(lost_ms)} of readings that were dated ahead of it are invalid."
        if earlier_loss:
            text += (
                f" {duration_text(earlier_loss.lost_ms)} of earlier readings stay invalid,"
                f" because {earlier_loss.cause}."
                " The `clock-range` lines of `aqdaq export events` give their times."
                " If those were right, use `aqdaq annotate --as valid`."
            )
        return text
