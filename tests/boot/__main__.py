"""Boots aqdaq under systemd in QEMU, tries it, and prints the results. docs/trials.md describes the method."""

import argparse
import time
from collections.abc import Callable
from functools import partial

from tests.boot.clocks import try_clock_ahead, try_clock_in_1970
from tests.boot.downloads import PROJECT, require_tools
from tests.boot.image import release_0_1_0
from tests.boot.machine import best_accelerator
from tests.boot.power_cuts import try_power_cuts
from tests.boot.services import try_hub, try_operator, try_postgres, try_reload, try_upgrade, try_watchdog
from tests.boot.station import Station, new_station, say

TRIALS = ("operator", "postgres", "hub", "watchdog", "reload", "cuts", "1970", "ahead", "upgrade")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.boot", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=TRIALS, help="the trials to run (default: all)")
    parser.add_argument("--cuts", type=int, default=20, help="how many power cuts (default: 20)")
    parser.add_argument("--seed", type=int, default=1, help="chooses their moments (default: 1)")
    options = parser.parse_args()
    if options.cuts < 1:
        parser.error(f"--cuts is {options.cuts}, and must be at least 1")
    require_tools({"debootstrap": "debootstrap", "qemu-system-x86_64": "qemu-system-x86", "mke2fs": "e2fsprogs"})
    say(f"QEMU's accelerator is {best_accelerator()}")
    started_s = time.monotonic()

    # These share one disk, so each also runs on what the others have left.
    on_new_install: dict[str, Callable[[Station], None]] = {
        "operator": try_operator,
        "postgres": try_postgres,
        "hub": try_hub,
        "watchdog": try_watchdog,
        "reload": try_reload,
        "cuts": partial(try_power_cuts, count=options.cuts, seed=options.seed),
        "1970": try_clock_in_1970,
        "ahead": try_clock_ahead,
    }
    chosen = [trial for name, trial in on_new_install.items() if name in options.only]
    if chosen:
        with new_station(PROJECT) as station:
            for trial in chosen:
                trial(station)
    if "upgrade" in options.only:
        with new_station(release_0_1_0()) as station:
            try_upgrade(station)
    say(f"Passed in {(time.monotonic() - started_s) / 60:.0f} minutes: {', '.join(options.only)}")


if __name__ == "__main__":
    main()
