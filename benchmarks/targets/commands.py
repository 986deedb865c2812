"""The commands that people type most, against the mere import of SQLAlchemy."""

import sys
from collections.abc import Iterator

from targets.measuring import AQDAQ, Figure, Options, race, require
from targets.polled import daemon, simulated_devices, write_station


def measure(options: Options) -> Iterator[Figure]:
    with simulated_devices(6) as devices, daemon(write_station(options.folder, devices.ports, "10s")):
        commands = [AQDAQ, "--help"], [AQDAQ, "status"], [sys.executable, "-c", "import sqlalchemy"]
        helped, status, peer = race(commands, options.folder, 3 * options.repeats)
    require("recompute" in helped.output and "i5_9" in status.output, "a command left something out")
    theirs = f"`import sqlalchemy` {peer.seconds * 1000:.0f} ms"
    for what, ours in (("`aqdaq --help`", helped), ("`aqdaq status`", status)):
        yield Figure(what, f"{ours.seconds * 1000:.0f} ms", theirs, "Quicker", ours.seconds < peer.seconds)
