"""200 Modbus TCP instruments of 10 channels at 1 Hz: punctuality, and CPU for each stored sample."""

import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from aqdaq.config.station import Station
from aqdaq.store.open import Store
from aqdaq.timebase import LATEST
from targets import loggers
from targets.measuring import Options, Result
from targets.polled import Watched, commit, daemon, simulated_devices, stored_samples, watch, write_station
from targets.responder import CHANNELS

INSTRUMENTS = 200
#: Ample time for the daemon to start, or to commit.
MARGIN_S = 15
MAX_PEAK_MB = 120
#: Each peer, and the most that aqdaq may cost as a multiple of it, where there is a target.
PEERS = (
    ("collectd", loggers.collectd, 0.2),
    ("thingsboard-gateway", loggers.gateway, None),
    ("bare pymodbus loop", loggers.bare_loop, None),
)


class Load(NamedTuple):
    """What the daemon cost, how many samples it stored, and how punctual it was."""

    watched: Watched
    samples: int
    #: Milliseconds from each whole second to the arrival of each instrument's request; infinite if none came.
    lateness_ms: NDArray[np.float64]


def carry(instruments: int, duration_s: int, folder: Path) -> Load:
    """Have a daemon poll so many instruments at 1 Hz, and measure it."""
    with simulated_devices(instruments) as devices:
        station = write_station(folder, devices.ports, "1s")
        watched = _watch_daemon(station, duration_s)
    lateness_ms = np.full((duration_s, instruments), np.inf)
    for instrument, arrived in devices.requests:
        # A timer may fire a millisecond or two early.
        second = int(arrived + 0.01)
        if watched.start <= second < watched.end:
            place = (second - watched.start, instrument)
            lateness_ms[place] = min(lateness_ms[place], (arrived - second) * 1000)
    watched = watched._replace(cpu_s=watched.cpu_s + _packing_cpu_s(station))
    return Load(watched, stored_samples(station, watched.start, watched.end), lateness_ms)


def _watch_daemon(station: Station, duration_s: int) -> Watched:
    """Watch from just after one commit to just after another, so that as many samples are stored as are polled."""
    commit_every_s = station.file.storage.commit_every // 1000
    if duration_s % commit_every_s != 0:
        until_commit_s = -time.time() % commit_every_s
        if until_commit_s < duration_s + 2 * MARGIN_S < commit_every_s:
            # One of the daemon's own would count beside the one on request, in this run and not in the next.
            time.sleep(until_commit_s)
        # Commits on request cost as much for each channel as the daemon's own, so a short run overstates the CPU.
        with daemon(station) as pid:
            commit(station)
            return watch(pid, duration_s, partial(commit, station))
    # Start the daemon a margin before one of its own commits, and watch from a margin after it.
    time.sleep((-MARGIN_S - time.time()) % commit_every_s)
    commit_time = time.time() + MARGIN_S
    with daemon(station) as pid:
        time.sleep(max(0, commit_time + MARGIN_S - time.time()))
        return watch(pid, duration_s)


def _packing_cpu_s(station: Station) -> float:
    """Pack the readings, and return the CPU time. The daemon would do so hours later, as part of their cost."""
    with closing(Store(station)) as store:
        start = time.thread_time()
        with store.transaction(0, "benchmark") as tx:
            while tx.pack_readings(LATEST):
                pass
        return time.thread_time() - start


def measure(options: Options) -> Iterator[Result]:
    """Measure the daemon under load, and then each peer."""
    watched, samples, lateness_ms = carry(INSTRUMENTS, options.seconds, options.folder)
    missed = lateness_ms.size - samples // CHANNELS
    yield Result(f"Polls missed, of {lateness_ms.size:,} in {options.seconds} s", str(missed), "", "None", not missed)
    share = np.mean(lateness_ms <= 50)
    median, high = np.quantile(lateness_ms, [0.5, 0.99], method="higher")
    latest = lateness_ms.max()
    spread = f"{share:.2%} (median {median:.0f} ms, 99th percentile {high:.0f} ms, latest {latest:.0f} ms)"
    yield Result("Polls that start within 50 ms", spread, "", "99 %", bool(share >= 0.99))

    ours_us = watched.cpu_us_per_sample(samples)
    yield Result("Peak memory", f"{watched.peak_mb:.0f} MB", "", f"{MAX_PEAK_MB} MB", watched.peak_mb < MAX_PEAK_MB)
    yield Result("CPU a stored sample", f"{ours_us:.1f} µs")
    if options.peer_seconds:
        yield from _compare_with_peers(ours_us, options)


def _compare_with_peers(ours_us: float, options: Options) -> Iterator[Result]:
    expected_samples = INSTRUMENTS * CHANNELS * options.peer_seconds
    for name, run_peer, max_ratio in PEERS:
        try:
            peer, samples = run_peer(INSTRUMENTS, options.peer_seconds, options.folder)
        except loggers.PeerUnavailableError as error:
            yield Result(f"Beside {name}", "", f"Not run: {error}")
            continue
        peer_us = peer.cpu_us_per_sample(samples)
        ratio = ours_us / peer_us
        theirs = f"{peer_us:.1f} µs, {peer.peak_mb:.0f} MB; took {samples / expected_samples:.1%} of the samples"
        result = Result(f"Beside {name}", f"{ratio:.2f} ×", theirs)
        if max_ratio:
            result = result._replace(target=f"{max_ratio} × its CPU", met=ratio <= max_ratio)
        yield result
