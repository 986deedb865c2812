"""A running instrument: its driver, what it last said, and what that means for its readings."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from aqdaq.acquisition.polling.clock_monitor import ClockMonitor
from aqdaq.acquisition.polling.live_equipment import LiveEquipment
from aqdaq.acquisition.polling.mode_log import CHECK_FLAGS, ModeLog, source_key
from aqdaq.acquisition.polling.recorder import Frame, Recorder
from aqdaq.acquisition.polling.takeovers import Takeovers
from aqdaq.config.station import Station
from aqdaq.flags import NOT_COUNTED, Flag
from aqdaq.metrology.averaging import MAX_GAP_INTERVALS
from aqdaq.store.records import InvalidRange
from aqdaq.store.spool.logbook import Logbook
from aqdaq.store.spool.writer import Spool
from aqdaq.store.state_file import StateFile
from aqdaq.timebase import SECOND
from aqdaq_drivers.base import Condition, Driver, DriverError, Mode, Sample
from aqdaq_drivers.values import FOREIGN_FRAMES, UNREADABLE

log = logging.getLogger(__name__)

#: One lost reply is no outage.
FAILURES_TO_OFFLINE = 3
#: An analyzer is taken to warm up within this many times the settling time of its checks.
WARM_UP_SETTLING_TIMES = 3
#: The newest frames are at hand without the database, for the console's trends and for alarms.
RECENT_FRAMES = 360
#: A large station keeps fewer, so that they hold this many readings in all. They still cover several alarm scans.
RECENT_READINGS = 90_000
MIN_RECENT_MS = 45 * SECOND

_MODE_FLAGS = {
    None: 0,
    Mode.SAMPLE: 0,
    Mode.ZERO: int(Flag.ZERO),
    Mode.SPAN: int(Flag.SPAN),
    Mode.RECOVERY: int(Flag.RECOVERY),
    Mode.MAINTENANCE: int(Flag.MAINTENANCE),
}
# Plain integers, because arithmetic on `Flag` is too slow for every poll.
_FAULT = int(Flag.INVALID | Flag.FAULT)
_WARNING = int(Flag.WARNING)
_ANY_MODE = CHECK_FLAGS | int(Flag.MAINTENANCE)
_MAX_GAPS = 100


@dataclass(frozen=True)
class AcquisitionContext:
    """What the parts of a running station share."""

    clock: ClockMonitor
    spool: Spool
    logbook: Logbook
    state_file: StateFile
    mode_log: ModeLog
    equipment: LiveEquipment


class DataGap(NamedTuple):
    """A time in which an instrument did not answer."""

    #: The last reply before it. None if that was before this daemon started.
    last_reply: int | None
    #: The first reply after it.
    end: int


def status_flags(sample: Sample) -> int:
    """Return the flags that follow from the mode, faults and warnings that an analyzer reports."""
    flags = _MODE_FLAGS[sample.mode]
    if sample.faults:
        flags |= _FAULT
    if sample.warnings:
        flags |= _WARNING
    return flags


class LiveInstrument:
    """The state of one instrument. Its `Poller` or `StreamListener` tells it of each reply and each failure."""

    def __init__(self, name: str, station: Station, driver: Driver, context: AcquisitionContext) -> None:
        self.name = name
        self.driver = driver
        self.context = context
        #: None until it has first been asked.
        self.online: bool | None = None
        self.error: str | None = None
        self.last_reply: int | None = None
        self.mode: Mode | None = None
        self.faults: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()
        self.conditions: tuple[Condition, ...] = ()
        #: The readings that stay valid in spite of its faults.
        self.spared: frozenset[str] = frozenset()
        self.polls = 0
        self.failures = 0
        self.skipped = 0
        self.recent: deque[Frame] = deque()
        self.recent_diagnostics: deque[Frame] = deque(maxlen=RECENT_FRAMES)
        #: The sequencer listens here during a check.
        self.listener: Callable[[Frame], None] | None = None
        #: Told of every frame of its channels.
        self.on_frame: Callable[[Frame], None] | None = None
        #: Told after each reply, with the time of the one before.
        self.on_reply: Callable[[int | None], None] | None = None
        #: Told of each gap once it is over.
        self.on_gap_end: Callable[[DataGap], None] | None = None
        #: The gaps that are yet to be filled from the analyzer's log.
        self.gaps: deque[DataGap] = deque(maxlen=_MAX_GAPS)
        #: Clear while a poll is under way.
        self.idle = asyncio.Event()
        self.idle.set()
        self.failures_in_a_row = 0
        #: What is wrong with the times that it puts on its own readings, while that is so.
        self.clock_problem: str | None = None
        self.takeovers = Takeovers()
        self._status: tuple[object, ...] = (None, (), ())
        self._status_flags = 0
        self._source_key = source_key(name)
        #: The latest number of each diagnostic, and the warning if they show that NO2 is corrected twice.
        self._diagnostic_numbers: dict[str, float] = {}
        self._converter_warning: str | None = None
        self._last_mode_flags = 0
        self._last_bug: type[Exception] | None = None
        #: On the event loop's clock: when it came online.
        self._online_since_s = 0.0
        self.configure(station)

    def configure(self, station: Station) -> None:
        """Take its settings and channels from the station file. The next poll uses them."""
        config = station.instruments[self.name]
        self.station = station
        self.config = config
        self.recent = deque(self.recent, maxlen=self._frames_to_keep())
        self._diagnostic_numbers.clear()
        self._converter_warning = None
        spool = self.context.spool
        logbook = self.context.logbook
        self.channels = Recorder(
            station.channels_of(self.name), station.settings, config.poll, spool, logbook, self._on_frame
        )
        names = {f"{self.name}.{reading}": reading for reading in config.diagnostics}
        self.diagnostics = Recorder(
            {name: reading for name, reading in names.items() if name in station.diagnostics},
            station.diagnostics,
            max(config.diagnostics_every, config.poll),
            spool,
            logbook,
            self._on_diagnostics,
            config.coefficients,
        )

    def _frames_to_keep(self) -> int:
        if self.driver.streams:
            # It may send a frame for each value, and many at once.
            return RECENT_FRAMES
        affordable = RECENT_READINGS // max(len(self.station.channels), 1)
        return min(RECENT_FRAMES, max(affordable, MIN_RECENT_MS // self.config.poll))

    @property
    def mode_log_flags(self) -> int:
        """The flags that a check or an operator has put on it."""
        return self.context.mode_log.current.get(self.name, 0)

    @property
    def flags(self) -> int:
        """The flags that a reading taken now would get, apart from the clock's."""
        return self.mode_log_flags | self._status_flags | self.context.mode_log.current.get(self._source_key, 0)

    @property
    def is_answering(self) -> bool:
        """Whether it is online, and answered its last poll."""
        return bool(self.online) and not self.failures_in_a_row

    @property
    def is_fit_for_check(self) -> bool:
        """Whether it has answered long enough to be warm after a power cut, has no fault, and is left alone."""
        online_for_s = asyncio.get_running_loop().time() - self._online_since_s
        is_warm = online_for_s >= WARM_UP_SETTLING_TIMES * self.config.checks.settle / SECOND
        is_unfit = self.flags & (Flag.MAINTENANCE | Flag.ZERO | Flag.SPAN | Flag.FAULT)
        return self.is_answering and is_warm and not is_unfit

    def note_reply(self, sample: Sample, now: int) -> None:
        """Count a good poll, and take the instrument's mode, faults and warnings from it."""
        self.polls += 1
        self.failures_in_a_row = 0
        if not self.online:
            self.online = True
            self.error = None
            self._online_since_s = asyncio.get_running_loop().time()
            self.context.logbook.change("instrument", self.name, "online")
            if self.on_gap_end:
                self.on_gap_end(DataGap(self.last_reply, now))
        previous_reply = self.last_reply
        self.last_reply = now
        if UNREADABLE not in sample.warnings:
            self.conditions = sample.conditions
        else:
            # A status that cannot be read does not say that a fault or a mode is over.
            faults = tuple(dict.fromkeys((*self.faults, *sample.faults)))
            spared = sample.spared
            if self.faults:
                spared = self.spared & sample.spared if sample.faults else self.spared
            sample = replace(sample, mode=sample.mode or self.mode, faults=faults, spared=spared)
        if self._converter_warning:
            sample = replace(sample, warnings=(*sample.warnings, self._converter_warning))
        status = (sample.mode, sample.faults, sample.warnings)
        if status != self._status:
            self._status = status
            self._change_status(sample)
        if self.on_reply:
            self.on_reply(previous_reply)

    def invalidate_since(self, since: int, reason: str) -> None:
        """Have the readings from `since` on, which are in the spool already, annotated as invalid if any is valid."""
        frames = [frame for frame in self.recent if frame.time >= since]
        times = [frame.time for frame in frames if any(not flags & NOT_COUNTED for _, _, flags in frame.readings())]
        if times:
            end = max(times) + round(MAX_GAP_INTERVALS * self.config.poll)
            self.context.spool.add(InvalidRange(min(times), end, reason, list(self.channels.channels)))

    def note_failure(self, error: str, *, at_once: bool = False) -> None:
        """Count a failed poll. It goes offline after `FAILURES_TO_OFFLINE` in a row, or `at_once`."""
        self.polls += 1
        self.failures += 1
        self.failures_in_a_row += 1
        never_answered = self.online is None
        has_stopped = self.online and (at_once or self.failures_in_a_row >= FAILURES_TO_OFFLINE)
        if never_answered or has_stopped:
            self.online = False
            self.context.logbook.change("instrument", self.name, f"offline: {error}", level=logging.WARNING)
        if not self.online:
            self.error = error

    def describe_error(self, error: Exception) -> str:
        """Word an error of its driver. A bug is logged once and is only a failed poll, so other instruments go on."""
        if isinstance(error, DriverError):
            return str(error)
        if type(error) is not self._last_bug:
            self._last_bug = type(error)
            log.error("%s: its driver failed", self.name, exc_info=error)
        return f"its driver failed with {type(error).__name__}"

    def take_mode_change(self) -> bool:
        """Tell whether its gas or its maintenance state has changed since the last call."""
        before = self._last_mode_flags
        self._last_mode_flags = self.flags & _ANY_MODE
        return self._last_mode_flags != before

    def _change_status(self, sample: Sample) -> None:
        in_our_check = self.mode_log_flags & CHECK_FLAGS
        starts_in_sample = self.mode is None and sample.mode == Mode.SAMPLE
        if sample.mode != self.mode and not in_our_check and not starts_in_sample:
            self.context.logbook.change("mode", self.name, f"says that it is in {sample.mode or 'an unknown'} mode")
        if FOREIGN_FRAMES in sample.faults and FOREIGN_FRAMES not in self.faults and self.recent:
            # The first frame too many may be our own reply, after another's was taken for it.
            self.invalidate_since(self.recent[-1].time, "it may be the reply to another client")
        if sample.faults != self.faults:
            self._log_problems("fault", sample.faults)
        if sample.warnings != self.warnings:
            self._log_problems("warning", sample.warnings)
        self.mode = sample.mode
        self.faults = sample.faults
        self.spared = sample.spared
        self.warnings = sample.warnings
        self._status_flags = status_flags(sample)

    def _log_problems(self, kind: str, problems: tuple[str, ...]) -> None:
        if problems:
            self.context.logbook.change(kind, self.name, f"{kind}: {', '.join(problems)}", level=logging.WARNING)
        else:
            self.context.logbook.change(kind, self.name, f"no {kind} any more")

    def _on_diagnostics(self, frame: Frame) -> None:
        self.recent_diagnostics.append(frame)
        for channel, number in zip(frame.channels, frame.values, strict=True):
            if not math.isnan(number):
                self._diagnostic_numbers[channel.removeprefix(f"{self.name}.")] = number
        station = self.context.equipment.applied_to(self.station)
        self._converter_warning = station.double_converter_correction(self.name, self._diagnostic_numbers)

    def _on_frame(self, frame: Frame) -> None:
        self.recent.append(frame)
        if self.listener:
            self.listener(frame)
        if self.on_frame:
            self.on_frame(frame)
