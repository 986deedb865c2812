"""A usual station: 6 instruments and 60 channels at 10 s, with its overview open in a browser."""

import time
from collections.abc import Iterator

import httpx

from aqdaq.acquisition.polling.poller import FIRST_TICK_WAIT_MS
from targets.measuring import Options, Result, cpu_seconds, free_port, require, resident_megabytes
from targets.polled import commit, daemon, simulated_devices, stored_samples, write_station

#: The time between the overview's requests for its live part.
REFRESH_S = 3
TARGET_MB = 90


def measure(options: Options) -> Iterator[Result]:
    """Measure the daemon's memory, its CPU time and the wait for its first reading."""
    address = f"127.0.0.1:{free_port()}"
    with simulated_devices(6) as devices, httpx.Client(base_url=f"http://{address}", trust_env=False) as browser:
        station = write_station(options.folder, devices.ports, "10s", f'[web]\nlisten = "{address}"')
        # Just after a poll was due, so that the daemon asks as soon as it can.
        time.sleep(-time.time() % 10)
        launched = time.time()
        with daemon(station) as pid:
            browser.get("/").raise_for_status()
            start = time.time()
            cpu_before_s = cpu_seconds(pid)
            resident_mb = []
            while time.time() < start + options.seconds:
                overview = browser.get("/live/overview").raise_for_status()
                require("i5_9" in overview.text, "the overview lacks a channel")
                resident_mb.append(resident_megabytes(pid))
                time.sleep(REFRESH_S)
            commit(station)
            end = time.time()
            cpu_s = cpu_seconds(pid) - cpu_before_s
            peak_mb = resident_megabytes(pid, peak=True)
    first_poll = int(start) // 10 * 10 + 10
    last_poll = int(end) // 10 * 10
    require(
        stored_samples(station, first_poll, last_poll) == 6 * (last_poll - first_poll),
        "the usual station missed a poll",
    )

    # By half-way it has made its first commit and filled its caches.
    growth_mb = resident_mb[-1] - resident_mb[len(resident_mb) // 2]
    memory = f"{peak_mb:.1f} MB at its peak; {growth_mb:+.1f} MB in the second half of {options.seconds} s"
    is_met = peak_mb < TARGET_MB and growth_mb < 2
    yield Result("Resident memory", memory, "", f"Under {TARGET_MB} MB, and flat", is_met)
    share = cpu_s / (end - start)
    yield Result("CPU, with the overview open", f"{share:.2%} of a core", "", "Under 1 %", share < 0.01)
    wait_s = min(arrived for _, arrived in devices.requests) - launched
    worst_s = wait_s + FIRST_TICK_WAIT_MS / 1000
    first_reading = f"{wait_s:.1f} s; {worst_s:.1f} s if it waits for a poll that is all but due"
    yield Result("From start to the first reading", first_reading, "", "3 s", worst_s <= 3)
