"""The simulated instruments, a station that polls them, and the watch on a logger at work."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aqdaq.cli.client import DaemonDownError, call
from aqdaq.config.station import Station, read_station
from aqdaq.store.snapshot import read_station_data
from targets import responder
from targets.measuring import AQDAQ, cpu_seconds, require, resident_megabytes, running, wait_until
from targets.responder import CHANNELS, values_at

#: A watch starts and ends this long before a whole second, when no poll is under way.
LEAD_S = 0.2


@dataclass
class Devices:
    """The loopback ports of the simulated instruments, and what they were asked."""

    ports: list[int]
    #: The instrument and the time of each request. Filled once the devices have stopped.
    requests: list[tuple[int, float]] = field(default_factory=list)


class Watched(NamedTuple):
    """What a process spent on the polls of the whole seconds `[start, end)`."""

    start: int
    end: int
    cpu_s: float
    peak_mb: float

    def cpu_us_per_sample(self, samples: int) -> float:
        """Return the microseconds of CPU for each of so many samples."""
        return self.cpu_s / samples * 1e6


@contextmanager
def simulated_devices(count: int) -> Iterator[Devices]:
    """Run so many Modbus TCP instruments for the length of the block."""
    command = [sys.executable, responder.__file__, str(count)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        devices = Devices(json.loads(process.stdout.readline()))
        try:
            yield devices
        finally:
            devices.requests = json.loads(process.communicate()[0])


def write_station(folder: Path, ports: Sequence[int], poll: str, extra_toml: str = "") -> Station:
    """Write and load a station file with an instrument on each port.

    Each instrument has 10 float32 channels, named as in `i3_7`. All other keys keep their defaults.
    """
    text = f'[station]\nid = "benchmark"\n{extra_toml}\n'
    for number, port in enumerate(ports):
        text += f'[instruments.i{number}]\ndriver = "modbus"\nport = "tcp://127.0.0.1:{port}"\npoll = "{poll}"\n'
        text += "".join(f"readings.i{number}_{n} = {{ register = {2 * n} }}\n" for n in range(CHANNELS))
        channel = f'instrument = "i{number}"\ngas = "SO2"\nunit = "ppb"\n'
        text += "".join(f"[channels.i{number}_{n}]\n{channel}" for n in range(CHANNELS))
    (folder / "station.toml").write_text(text)
    return read_station(folder / "station.toml")


@contextmanager
def daemon(station: Station) -> Iterator[int]:
    """Run `aqdaq run`, and yield its process id once every instrument has answered."""

    def is_online() -> bool:
        require(process.poll() is None, "the daemon ended")
        try:
            status = call(station.state, "GET", "status")
        except DaemonDownError:
            return False
        return all(instrument["online"] for instrument in status["instruments"].values())

    with running([AQDAQ, "run"], station.folder) as process:
        wait_until(is_online, "the daemon's start")
        yield process.pid


def commit(station: Station) -> None:
    """Have the daemon commit its spool now, and wait for that."""
    call(station.state, "POST", "commit", timeout=None)


def watch(pid: int, duration_s: int, finish: Callable[[], object] | None = None) -> Watched:
    """Measure a process over some whole seconds. The work that `finish` gives it at the end is included."""
    start = math.ceil(time.time() + LEAD_S)
    time.sleep(start - LEAD_S - time.time())
    before = cpu_seconds(pid)
    time.sleep(start + duration_s - LEAD_S - time.time())
    if finish:
        finish()
    return Watched(start, start + duration_s, cpu_seconds(pid) - before, resident_megabytes(pid, peak=True))


def stored_samples(station: Station, start: int, end: int) -> int:
    """Count the stored samples of the seconds `[start, end)`. Each must be, bit for bit, what was sent."""
    sent = np.array([values_at(second) for second in range(start, end + 1)])
    count = 0
    with read_station_data(station) as reader:
        for name, readings in reader.readings(list(station.channels), start * 1000, end * 1000).items():
            column = sent[:, int(name.partition("_")[2])]
            seconds = readings["time"] // 1000 - start
            # A request that was late may have reached the instrument in the next second.
            same = (readings["value"] == column[seconds]) | (readings["value"] == column[seconds + 1])
            count += np.count_nonzero(same)
            require((same | np.isnan(readings["value"])).all(), f"{name} holds other values than were sent")
            require(len(reader.minutes(name, start * 1000 - 60_000, end * 1000)), f"{name} has no minutes")
    return count


def require_same_mean(name: str, mean: float, watched: Watched) -> None:
    """End the benchmark unless a peer's mean is within 1 % of what the instruments sent."""
    sent = np.mean([values_at(second) for second in range(watched.start, watched.end)])
    require(math.isclose(mean, sent, rel_tol=0.01), f"{name} has a mean of {mean}, and the instruments sent {sent}")
