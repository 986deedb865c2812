"""A station in the guest, with its analyzer on the host: the steps that the trials share."""

import csv
import io
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from aqdaq.clock import Clock
from tests.boot.downloads import CACHE
from tests.boot.image import build_disk, debian
from tests.boot.machine import Machine, wait_for
from tests.boot.manual import station_setup
from tests.boot.witness import CHANNEL, INSTRUMENT, Reading, Witness, witness

STATION_FILE = "/etc/aqdaq/station.toml"
SQLITE_URL = "sqlite:///station.db"
#: The promise is a second. The rest is for an emulated guest that has to share the host's processors.
OLDEST_LOSS_MS = 1500

_INTEGRITY_CHECK = """
import sqlite3, sys
for path in sys.argv[1:]:
    print(*sqlite3.connect(f"file:{path}?mode=ro", uri=True).execute("PRAGMA integrity_check").fetchone())
"""


def say(text: str) -> None:
    """Print a line of progress or a result."""
    print(f"{time.strftime('%H:%M:%S')} {text}", flush=True)


class Station:
    """The guest and its witness. `cuts` has the host's time of each power cut or kill so far."""

    def __init__(self, machine: Machine, analyzer: Witness) -> None:
        self.machine = machine
        self.analyzer = analyzer
        self.cuts: list[int] = []

    def commission(self, release: Path) -> None:
        """Boot for the first time, write the station file, and start the service as the release's manual says."""
        self.machine.power_on()
        self.write_station_file()
        self.machine.root("aqdaq validate")
        self.machine.root(station_setup(release).start)
        self.wait_until_logging()
        self.machine.root("sync")

    def write_station_file(self, more_tables: str = "", database_url: str = SQLITE_URL) -> None:
        """Write the station file to the disk, and flush nothing else."""
        text = self.analyzer.station_file(database_url) + more_tables
        self.machine.root(f"dd of={STATION_FILE} conv=fsync", stdin=text)

    def boot(self, clock: datetime | None = None) -> None:
        """Power on, and wait until the daemon logs again by itself."""
        self.machine.power_on(clock)
        self.wait_until_logging()
        assert self.restarts() == 0, "the daemon did not start at its first try"

    def cut_power(self) -> None:
        """Cut the power now."""
        self.cuts.append(Clock().now())
        self.machine.cut_power()

    @contextmanager
    def orderly_restart(self) -> Iterator[None]:
        """Enclose steps that stop the daemon in good order and start it again. Then wait until it logs."""
        since = Clock().now()
        yield
        self.wait_until_logging()
        self.analyzer.note_orderly_stop(since)

    def restarts(self) -> int:
        """Return how often systemd has restarted the daemon in this boot."""
        return int(self.machine.unit("aqdaq", "NRestarts"))

    def call(self, method: str, route: str) -> Any:
        """Return the daemon's answer to a request that must succeed."""
        answer = self.machine.ask(action="call", method=method, route=route)
        assert answer["status"] in range(200, 300), answer
        return answer["body"]

    def status(self) -> Any:
        """Return what `aqdaq status --json` would print."""
        return self.call("GET", "status")

    def alarms(self) -> set[str]:
        """Return the kinds of the active alarms."""
        return {alarm["kind"] for alarm in self.status()["alarms"]}

    def wait_until_logging(self) -> None:
        """Wait until the daemon answers, no check is under way, and the analyzer samples and is polled."""
        wait_for(lambda: self.machine.ask(action="call", method="GET", route="status")["status"], "the daemon", 2)
        self.wait_for_sample()
        self.wait_for_polls(2)

    def wait_for_sample(self) -> None:
        """Wait until the daemon has no check left, and assert that the analyzer is then in sample."""
        wait_for(lambda: self.status()["instruments"][INSTRUMENT]["check"] is None, "the check to end")
        assert self.analyzer.valve == "sample"

    def wait_for_polls(self, count: int) -> None:
        """Wait until the analyzer has sent so many more readings."""
        since = Clock().now()
        wait_for(lambda: self.analyzer.sent_since(since) >= count, f"{count} polls", 0.2)

    def start_check(self, gas: str) -> None:
        """Start a check, and wait until `gas` flows."""
        self.call("POST", f"instruments/{INSTRUMENT}/checks")
        wait_for(lambda: self.analyzer.valve == gas, f"{gas} gas", 0.05)

    def export(self, arguments: str) -> list[dict[str, str]]:
        """Return the rows of `aqdaq export`, run by the operator."""
        return list(csv.DictReader(io.StringIO(self.machine.operator(f"aqdaq export {arguments}"))))

    def audit(self) -> tuple[list[Reading], list[float]]:
        """Hold all stored readings to what the analyzer sent, and return them with the ages of those that are lost."""
        until = Clock().now()
        self.wait_for_polls(2)
        rows = self.export(f"raw --channel {CHANNEL} --from 1970-01-01T00:00Z --to 2099-01-01T00:00Z")
        stored = [
            Reading(row["time"], float(row["value"]), frozenset(row["flags"].split("|")) - {""})
            for row in rows
            if row["value"]
        ]
        lost_ages_ms = self.analyzer.audit(stored, self.cuts, until)
        assert max(lost_ages_ms, default=0) <= OLDEST_LOSS_MS, f"lost at these ages in ms: {sorted(lost_ages_ms)}"
        assert "Traceback" not in self.log()
        return stored, lost_ages_ms

    def assert_intact(self, files: str = "station.db") -> int:
        """Run SQLite's own integrity check on files of the state directory, and return how many there are."""
        results = self.machine.root(f"cd /var/lib/aqdaq; python3 - {files}", stdin=_INTEGRITY_CHECK).splitlines()
        assert set(results) == {"ok"}, results
        set_aside = self.machine.root("find /var/lib/aqdaq -name '*.damaged*' -o -name '*.failed'")
        assert not set_aside, set_aside
        return len(results)

    def log(self) -> str:
        """Return the journal of both services."""
        return self.machine.root("journalctl --no-pager --unit aqdaq --unit aqdaq-hub")


@contextmanager
def new_station(release: Path) -> Iterator[Station]:
    """Install the source tree `release` on a new disk, and start it. The guest is off after the block."""
    folder = CACHE / "runs" / release.name
    folder.mkdir(parents=True, exist_ok=True)
    disk = folder / "disk.img"
    say(f"Installing {release} on {disk}")
    build_disk(disk, release)
    with witness(folder) as analyzer:
        machine = Machine(disk, debian() / "boot", analyzer.serial_line)
        machine.console_log.unlink(missing_ok=True)
        station = Station(machine, analyzer)
        try:
            station.commission(release)
            yield station
        except (AssertionError, TimeoutError):
            if machine.is_on:
                print(station.log())
            raise
        finally:
            machine.cut_power()
