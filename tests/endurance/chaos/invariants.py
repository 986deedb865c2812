"""What must hold after any mixture of faults. Each `assert_` function compares the database with the witness."""

import math
from bisect import bisect_left
from collections import defaultdict
from typing import NamedTuple

from aqdaq.config.station import read_last_good
from aqdaq.flags import NOT_COUNTED, Flag, flag_words
from aqdaq.processing.query import raw_readings
from aqdaq.store.snapshot import read_station_data
from aqdaq.timebase import EARLIEST, LATEST, MINUTE, SECOND
from tests.endurance.chaos.station import ANALYZER_OF, POLL_MS, SOURCE_OF
from tests.endurance.chaos.witness import WASH_OUT_MS, reading_key

#: A reading is durable after this long.
SYNC_MS = SECOND
#: A reading is stamped with its tick, if it was asked for within this of it.
STAMP_TOLERANCE_MS = 1100
#: Three polls that fail, the alarms' delay of a minute, and a scan come to less than this.
LONGEST_SILENT_LOSS_MS = 2 * MINUTE + 30 * SECOND

_WRONG_TIME = int(Flag.CLOCK | Flag.INVALID)
#: Each comes with `invalid`. Beside it, `clock` may only say that the clock has just stepped.
_BAD_VALUE = int(Flag.FAULT | Flag.NO_DATA | Flag.OUT_OF_RANGE)
_ANALYZER_ALARMS = {
    "instrument-silent",
    "instrument-fault",
    "maintenance-left-on",
    "stuck-after-check",
    "stuck-in-own-check",
    "no-data",
    "out-of-range",
}


class Stored(NamedTuple):
    time: int
    value: float
    flags: int

    @property
    def is_valid(self):
        return not self.flags & NOT_COUNTED

    @property
    def is_mistimed(self):
        return self.flags & _WRONG_TIME == _WRONG_TIME


def _stored_readings(reader):
    for channel in ANALYZER_OF.keys() & reader.series.keys():
        for window in raw_readings(reader, [channel], EARLIEST, LATEST):
            for time, value, flags, _ in window[channel].tolist():
                yield channel, Stored(time, value, flags)


def stored_keys(station):
    """Return the `reading_key` of all that is in the database now."""
    with read_station_data(read_last_good(station.path)) as reader:
        return {reading_key(channel, stored.time, stored.value) for channel, stored in _stored_readings(reader)}


class Record:
    """The database at the end, with each stored reading matched to the reply that brought it."""

    def __init__(self, station):
        self.witness = station.witness
        self.end = station.true_now()
        #: The stored reading of each reply that has one.
        self.stored = {}
        #: Stored readings that no reply brought, or whose reply is stored already.
        self.surplus = []
        self._replies = defaultdict(list)
        for reply in self.witness.replies:
            self._replies[reply.channel, repr(reply.value)].append(reply)
        with read_station_data(station.daemon.station) as reader:
            self.minutes = {channel: reader.minutes(channel, EARLIEST, LATEST) for channel in ANALYZER_OF}
            for channel, stored in _stored_readings(reader):
                replies = self.replies_for(reading_key(channel, stored.time, stored.value))
                unmatched = [reply for reply in replies if reply not in self.stored]
                if unmatched:
                    self.stored[unmatched[-1]] = stored
                else:
                    self.surplus.append((channel, stored))
        self.valid = [reply for reply in self.witness.replies if reply in self.stored and self.stored[reply].is_valid]

    def replies_for(self, key):
        """Return the replies that can have brought a reading: one, unless both its value and its time repeat."""
        channel, time, value = key
        return [reply for reply in self._replies[channel, value] if abs(reply.clock_time - time) <= STAMP_TOLERANCE_MS]

    def has_alarm(self, kinds, since, until=math.inf):
        moments = [moment for moment in self.witness.moments if since <= moment.time <= until]
        return any(kind in kinds for moment in moments for kind, _ in moment.alarms)

    def describe(self, replies):
        """Word the first few replies for a failure, with their times in seconds since the start."""
        lines = [f"{len(replies)} readings"]
        for reply in replies[:4]:
            stored = self.stored.get(reply)
            fate = flag_words(stored.flags) if stored else "not stored"
            lines.append(f"{reply.channel} = {reply.value:.1f} at {self.seconds(reply.time)} s {fate}")
        return "; ".join(lines)

    def seconds(self, time):
        return (time - self.witness.moments[0].time) / SECOND


def assert_only_air_is_valid(record):
    """No test gas, impossible value or reading in maintenance is valid, or is in the mean of a minute."""
    gas = [reply for reply in record.valid if _is_known_test_gas(record.witness, reply)]
    assert not gas, f"test gas is valid: {record.describe(gas)}"
    impossible = [reply for reply in record.valid if reply.is_impossible or math.isnan(reply.value)]
    assert not impossible, f"an impossible value is valid: {record.describe(impossible)}"
    serviced = [reply for reply in record.valid if reply.in_maintenance]
    assert not serviced, f"maintenance is valid: {record.describe(serviced)}"

    for channel, minutes in record.minutes.items():
        valid = sorted(record.stored[reply] for reply in record.valid if reply.channel == channel)
        times = [stored.time for stored in valid]
        for minute in minutes[minutes["covered"] > 0]:
            # The last reading before a minute may reach into it.
            first = bisect_left(times, minute["start"] - 2 * POLL_MS)
            values = [stored.value for stored in valid[first : bisect_left(times, minute["start"] + MINUTE)]]
            is_their_mean = values and min(values) - 1e-6 <= minute["raw"] <= max(values) + 1e-6
            assert is_their_mean, f"{channel} at {record.seconds(minute['start'])} s: {minute} is no mean of {values}"


def _is_known_test_gas(witness, reply):
    """Tell whether test gas was in the cell, and the daemon had ordered it or had been told of it.

    Nobody can know of gas that a source lets in by itself while it does not answer, or is not in the station file.
    """
    source = SOURCE_OF[ANALYZER_OF[reply.channel]]
    for flow in witness.gas_flows.get(source, ()):
        is_in_cell = flow.start < reply.time < flow.end + WASH_OUT_MS
        is_unplumbed = any(_overlap(flow.start, reply.time, removal) for removal in witness.removals.get(source, ()))
        was_told = flow.first_reported <= reply.time + POLL_MS and not is_unplumbed
        if is_in_cell and (flow.was_ordered or was_told):
            return True
    return False


def _overlap(start, end, period):
    return start <= period.end and period.start <= end


def assert_no_false_time_is_valid(record):
    """Nothing valid is dated in the future or by a glitch, and a glitch costs only its own time."""
    witness = record.witness
    future = [reply for reply in record.valid if record.stored[reply].time > record.end + 5 * MINUTE]
    assert not future, f"the future is valid: {record.describe(future)}"
    misdated = [reply for reply in record.valid if abs(reply.clock_time - reply.time) > POLL_MS]
    in_glitch = [reply for reply in misdated if any(reply.time in glitch for glitch in witness.glitches)]
    assert not in_glitch, f"a glitch is valid: {record.describe(in_glitch)}"
    if witness.glitches == witness.wrong_clocks:
        mistimed = [reply for reply, stored in record.stored.items() if stored.is_mistimed]
        wronged = [reply for reply in mistimed if not any(_is_near(reply.time, glitch) for glitch in witness.glitches)]
        assert not wronged, f"a right time is invalid: {record.describe(wronged)}"


def _is_near(time, period):
    return period.start - POLL_MS <= time <= period.end + POLL_MS


def assert_nothing_is_lost_or_doubled(record):
    """Each reply is stored once. Only these may be missing:

    - those of the last second before a kill;
    - those that waited in memory, because the disk was full, when the process ended;
    - those that had been committed to a database when it was destroyed, and are not in what replaced it.
    """
    assert not record.surplus, f"stored twice, or never sent: {record.surplus[:4]}"
    excused = _destroyed(record)
    lost = [reply for reply in record.witness.replies if reply not in record.stored and reply not in excused]
    lost = [reply for reply in lost if not _was_not_yet_durable(record.witness, reply)]
    assert not lost, f"lost: {record.describe(lost)}"


def _destroyed(record):
    return {reply for _, keys in record.witness.destructions for key in keys for reply in record.replies_for(key)}


def _was_not_yet_durable(witness, reply):
    ended, was_killed = next(exit_ for exit_ in witness.exits if exit_[0] >= reply.time)
    if was_killed and ended - reply.time < SYNC_MS:
        return True
    return any(full.start - SYNC_MS < reply.time and ended < full.end + SYNC_MS for full in witness.full_disks)


def assert_every_loss_has_an_alarm(record):
    """A destroyed database, a full disk, a wrong clock and an analyzer that gives nothing valid each raise theirs."""
    witness = record.witness
    for time, keys in witness.destructions:
        # A disk that takes no receipt keeps the spool files instead, so nothing is lost.
        is_stored_again = all(reply in record.stored for key in keys for reply in record.replies_for(key))
        if keys and not (is_stored_again and any(time in full for full in witness.full_disks)):
            has_alarm = record.has_alarm({"database-lost", "database-damaged"}, since=time)
            assert has_alarm, f"{len(keys)} readings went with the database at {record.seconds(time)} s, with no alarm"

    for full in witness.full_disks:
        for stretch in _stretches(witness, lambda moment, full=full: moment.time in full):
            assert record.has_alarm({"disk-full"}, stretch[0].time, stretch[-1].time), "a full disk has no alarm"

    mistimed = [
        reply for reply, stored in record.stored.items() if stored.is_mistimed and not stored.flags & _BAD_VALUE
    ]
    mistimed.sort(key=lambda reply: reply.time)
    if mistimed and not _alarm_was_only_in_memory(witness, mistimed[-1].time):
        has_alarm = record.has_alarm({"clock-wrong", "clock-lost-data"}, since=mistimed[0].time)
        assert has_alarm, f"the clock cost data, with no alarm: {record.describe(mistimed)}"

    for channel in ANALYZER_OF:
        _assert_each_gap_has_an_alarm(record, channel)


def _alarm_was_only_in_memory(witness, last_mistimed):
    """Tell whether the clock came right on a full disk, and the process ended before the witness looked again."""
    for wrong in witness.wrong_clocks:
        if last_mistimed in wrong:
            ended = next(time for time, _ in witness.exits if time >= wrong.end)
            is_unsaved = any(wrong.end in full and ended in full for full in witness.full_disks)
            return is_unsaved and ended - wrong.end < POLL_MS
    return False


def _assert_each_gap_has_an_alarm(record, channel):
    analyzer = ANALYZER_OF[channel]
    # The readings that are missing or mistimed have been accounted for, each by its own cause.
    accounted_for = []
    for reply in record.witness.replies:
        stored = record.stored.get(reply)
        if reply.channel == channel and (stored is None or stored.is_valid or stored.is_mistimed):
            accounted_for.append(reply.time)
    checks = [flow for flow in record.witness.gas_flows.get(SOURCE_OF[analyzer], ()) if flow.was_ordered]

    def is_gap(moment):
        # A check of the usual length, with its recovery, is no loss.
        if channel not in moment.channels or any(0 <= moment.time - flow.start < 200 * SECOND for flow in checks):
            return False
        return bisect_left(accounted_for, moment.time - POLL_MS) == bisect_left(accounted_for, moment.time + POLL_MS)

    subjects = {channel, analyzer, SOURCE_OF[analyzer]}
    for stretch in _stretches(record.witness, is_gap):
        alarms = {(kind, subject.removesuffix("-new")) for moment in stretch for kind, subject in moment.alarms}
        has_alarm = any(kind in _ANALYZER_ALARMS and subject in subjects for kind, subject in alarms)
        when = f"from {record.seconds(stretch[0].time)} to {record.seconds(stretch[-1].time)} s"
        assert has_alarm, f"{channel} has nothing valid {when}, with no alarm but {alarms}"


def _stretches(witness, holds):
    """Return the runs of moments, within one process, in which something held for long enough to need an alarm."""
    stretches = [[]]
    for moment in witness.moments:
        last = stretches[-1]
        if last and any(last[-1].time <= ended <= moment.time for ended, _ in witness.exits):
            stretches.append([])
        if holds(moment):
            stretches[-1].append(moment)
        elif stretches[-1]:
            stretches.append([])
    return [run for run in stretches if run and run[-1].time - run[0].time >= LONGEST_SILENT_LOSS_MS]


def assert_it_has_recovered(record):
    """With every fault over, each valve is on sample and each channel's last reading is valid and fresh."""
    for device, flows in record.witness.gas_flows.items():
        assert all(flow.end < record.end for flow in flows), f"{device} is still on test gas"
    for channel in ANALYZER_OF:
        last = [reply for reply in record.witness.replies if reply.channel == channel][-1]
        assert last.time >= record.end - 2 * POLL_MS, f"{channel} is no longer polled"
        assert last in record.valid, f"it has not recovered: {record.describe([last])}"
