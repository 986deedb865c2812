"""Power cuts at random moments, and in commits, checks and backups."""

import random
import time
from collections import Counter

from tests.boot.machine import wait_for
from tests.boot.station import Station, say

#: What the cuts aim at, in turn. None is any moment at all.
AIMS = ("commit", "check", "backup", None)
#: The time between commits, so that a cut may fall anywhere between two.
LONGEST_WAIT_S = 10

_BACKUPS = """
[backup]
every = "1m"
keep = 1000
"""


def try_power_cuts(station: Station, count: int, seed: int) -> None:
    """Cut the power `count` times. Nothing older than about a second may be lost, and nothing damaged."""
    chance = random.Random(seed)
    hits: Counter[str] = Counter()
    stored_before, lost_before = station.audit()
    for number in range(count):
        aim = AIMS[number % len(AIMS)]
        # Backups are slow under emulation, so only the boots that need them have them.
        next_aim = AIMS[(number + 1) % len(AIMS)]
        station.write_station_file(_BACKUPS if next_aim == "backup" or number == count - 1 else "")
        activities = _cut_during(station, aim, chance)
        hits.update(activities)
        station.boot()
        station.assert_intact()
        say(f"Cut {number + 1} of {count} fell in: {', '.join(activities) or 'polling alone'}. Intact, and in sample")

    stored, all_lost = station.audit()
    lost_ages_ms = list((Counter(all_lost) - Counter(lost_before)).elements())
    wait_for(lambda: _has_only_whole_backups(station), "a backup that removes the unfinished ones")
    backups = station.assert_intact("backups/*.db")
    station.write_station_file()
    verdicts = Counter(row["verdict"] for row in station.export("checks"))
    assert verdicts["aborted"] >= hits["check"], verdicts
    for aim in AIMS[:count]:
        assert aim is None or hits[aim], f"no cut fell in a {aim}"
    say(
        f"Power cuts: {count} with seed {seed}: {hits['commit']} in a commit, {hits['check']} in a check,"
        f" {hits['backup']} in a backup. {len(stored) - len(stored_before)} more readings are stored, none twice."
        f" The ages in ms of those that are lost: {sorted(lost_ages_ms)}."
        f" {backups} backups are intact. Checks: {dict(verdicts)}"
    )


def _cut_during(station: Station, aim: str | None, chance: random.Random) -> list[str]:
    """Cut the power, and return what was under way at that instant."""
    if aim == "check":
        station.start_check(chance.choice(["zero", "span"]))
    time.sleep(chance.uniform(0, LONGEST_WAIT_S))
    activity_in_guest = None if aim == "check" else aim
    report = station.machine.ask(action="halt", activity=activity_in_guest, seed=chance.getrandbits(32))
    station.cut_power()
    activities: list[str] = report["activities"]
    if station.analyzer.valve != "sample":
        activities.append("check")
    return activities


def _has_only_whole_backups(station: Station) -> bool:
    names = station.machine.attempt("ls --almost-all /var/lib/aqdaq/backups").out.split()
    return bool(names) and all(name.endswith(".db") for name in names)
