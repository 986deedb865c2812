"""The simulated analyzer on the host. It outlives every power cut, and knows what it sent."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import tomli_w

from aqdaq.clock import Clock
from aqdaq_simulators import Behaviour
from tests.boot.machine import SERIAL_PORT
from tests.support.running import RunningStation

INSTRUMENT = "ozone"
CHANNEL = "o3"
POLL_MS = 1000
#: A request that is on the wire at a cut is answered up to this long after it.
_LATE_ANSWER_MS = 1000

# Release 0.1.0 reads this too.
_STATION = f"""commit_every = "10s"

[alarms]
after = {{ clock-wrong = "0s" }}

[instruments.{INSTRUMENT}]
driver = "ascii"
port = "pty"
poll = "{POLL_MS}ms"
timeout = "30s"
request = "READ"
readings.{CHANNEL} = {{ column = 1 }}
control.sample = {{ command = "SAMPLE", reply = "OK" }}
control.zero = {{ command = "ZERO", reply = "OK" }}
control.span = {{ command = "SPAN", reply = "OK" }}
checks = {{ every = "25h", settle = "3s", average = "10s", recover = "3s" }}

[channels.{CHANNEL}]
instrument = "{INSTRUMENT}"
gas = "O3"
unit = "ppb"
span = {{ value = 400 }}
"""


class Reading(NamedTuple):
    """A row of `aqdaq export raw`. `time` is by the guest's clock."""

    time: str
    value: float
    flags: frozenset[str]

    @property
    def is_valid(self) -> bool:
        """Whether it goes into averages."""
        return not self.flags & {"zero", "span", "recovery", "maintenance", "invalid"}


class Witness:
    """Compares what is stored with what was sent. Its times are milliseconds by the host's clock.

    The analyzer is noisy and sends four decimals, so a value identifies its reading whatever the guest's clock said.
    """

    def __init__(self, simulator: RunningStation) -> None:
        self._simulator = simulator
        self._analyzer = simulator.simulation[INSTRUMENT]
        self._valve_changes = [(0, "sample")]
        self._abandoned_replies: set[int] = set()
        self._analyzer.watchers.append(lambda: self._valve_changes.append((Clock().now(), self.valve)))

    @property
    def serial_line(self) -> str:
        """The path of its pseudo-terminal."""
        return str(self._simulator.simulation.ports[INSTRUMENT])

    @property
    def valve(self) -> str:
        """The gas that it is set to: "sample", "zero" or "span"."""
        return str(self._analyzer.valve)

    def station_file(self, database_url: str) -> str:
        """Return the station file for the guest."""
        settings = self._simulator.settings
        settings = settings | {"storage": settings["storage"] | {"url": database_url}}
        return tomli_w.dumps(settings).replace(self.serial_line, SERIAL_PORT)

    def sent_since(self, time: int) -> int:
        """Count the readings that were sent from `time` on."""
        return sum(1 for sent_at, _ in self._sent() if sent_at >= time)

    def note_orderly_stop(self, since: int) -> None:
        """Allow the loss of one reply: the last before the daemon stopped, which may still have been on the wire.

        The daemon was stopped after `since`, and polls again. The stop is the longest pause in that time.
        """
        pauses = [(end - start, start) for (start, _), (end, _) in pairwise(self._sent()) if end >= since]
        _, last_reply = max(pauses)
        self._abandoned_replies.add(last_reply)

    def audit(self, stored: Iterable[Reading], cuts: list[int], until: int) -> list[float]:
        """Assert that each stored reading was sent, is stored once, and is not test gas that passes as air.

        Args:
            stored: All of the station's readings.
            cuts: The times at which the daemon lost its power or was killed.
            until: What was sent after this need not be stored yet.

        Returns:
            For each reading that is lost, its age in milliseconds at the next cut.
        """
        times_by_value = defaultdict(list)
        for time, value in self._sent():
            times_by_value[value].append(time)

        counts: Counter[float] = Counter()
        for reading in stored:
            value = _on_the_wire(reading.value)
            counts[value] += 1
            assert counts[value] <= len(times_by_value[value]), f"{reading} is doubled, or was never sent"
            gases = {self._gas_at(time) for time in times_by_value[value]}
            assert "sample" in gases or not reading.is_valid, f"{reading} is valid, but is {gases} gas"

        lost_ages_ms = []
        for value, times in times_by_value.items():
            due = [time for time in times if time < until and time not in self._abandoned_replies]
            lost_count = max(0, len(due) - counts[value])
            # On the rare occasion that two readings are equal, the one nearer to a cut is taken as the lost one.
            lost_ages_ms += sorted(_age_at_cut(time, cuts) for time in due)[:lost_count]
        return lost_ages_ms

    def _sent(self) -> list[tuple[int, float]]:
        sent = self._simulator.simulate(lambda _: list(self._analyzer.sent))
        return [(time, _on_the_wire(value)) for time, reading, value in sent if reading == CHANNEL]

    def _gas_at(self, time: int) -> str:
        return next(gas for since, gas in reversed(self._valve_changes) if since < time)


@contextmanager
def witness(folder: Path) -> Iterator[Witness]:
    """Run the analyzer for the length of the block."""
    with RunningStation(folder, _STATION, behaviour=Behaviour(noise=1.0, lag=0), keep_sent=None) as simulator:
        yield Witness(simulator)


def _on_the_wire(value: float) -> float:
    return round(value, 4)


def _age_at_cut(time: int, cuts: list[int]) -> float:
    """Return a reading's age in milliseconds at the next cut, or infinity if none followed."""
    next_cut = min((cut for cut in cuts if cut > time - _LATE_ANSWER_MS), default=math.inf)
    return max(0, next_cut - time)
