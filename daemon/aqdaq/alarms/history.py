"""What the stored checks and hours say is wrong."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from aqdaq.alarms.spells import Finding, Key
from aqdaq.config.station import Station
from aqdaq.store.archive import Archive
from aqdaq.store.records import Alarm, Check
from aqdaq.timebase import HOUR, LATEST, SECOND, Month, floor_to, format_duration, format_time, to_datetime

#: How many aborted or void checks are looked past for one that says something.
_CHECKS_BACK = (1, 100)
#: Capture must be back above its target by this much.
CAPTURE_MARGIN = 0.01


@dataclass(frozen=True)
class Capture:
    """A channel's hours this month: those that have passed, those of them that are not valid, and all."""

    passed: int
    lost: int
    in_month: int


@dataclass(frozen=True)
class Review:
    """What the database held at one moment. `checks` has each channel's newest, back to one that says something."""

    checks: Mapping[str, list[Check]]
    capture: Mapping[str, Capture]
    alarms: list[Alarm]


def review(archive: Archive, station: Station, now: int) -> Review:
    """Channels that are filled by import alone are left out: they are behind by their nature."""
    measured = [name for name, channel in station.channels.items() if channel.instrument]
    derived = [name for name, channel in station.channels.items() if channel.derive and channel.derive.nox in measured]
    # The newest hours may still be in the spool.
    stored_until = floor_to(now - 2 * station.file.storage.commit_every, HOUR, station.utc_offset)
    month = Month.of(now, station.utc_offset)
    return Review(
        {name: _last_checks(archive, name) for name in measured if station.channels[name].span},
        {name: each for name in measured + derived if (each := _capture(archive, name, month, stored_until))},
        archive.alarms(LATEST),
    )


def _last_checks(archive: Archive, channel: str) -> list[Check]:
    for count in _CHECKS_BACK:
        checks = archive.last_checks(channel, LATEST, count)
        if len(checks) < count or any(map(_is_telling, checks)):
            break
    return checks


def _is_telling(check: Check) -> bool:
    return check.decision != "void" and check.verdict != "aborted"


def _capture(archive: Archive, channel: str, month: Month, until: int) -> Capture | None:
    """From the channel's first whole hour on, if that is in this month: nobody can mend the time before it."""
    start, end = month.start(archive.utc_offset), month.end(archive.utc_offset)
    if (extent := archive.extent(channel)) is None or (first := max(start, extent[0] + HOUR)) >= until:
        return None
    passed, valid = (until - first) // HOUR, np.count_nonzero(~np.isnan(archive.hours(channel, first, until)["value"]))
    return Capture(passed, passed - int(valid), (end - start) // HOUR)


def last_telling(fresh: Iterable[Check], stored: Iterable[Check]) -> Check | None:
    """The newest check that ran to its end and is not void. Of two records of one check, the stored may be amended."""
    checks = {check.time: check for check in (*fresh, *stored)}
    return next((checks[time] for time in sorted(checks, reverse=True) if _is_telling(checks[time])), None)


def verdict_finding(check: Check, offset: int) -> Finding | None:
    if check.decision or (verdict := check.verdict) == "pass":
        return None
    kind, word = ("check-failed", "failed") if verdict == "fail" else ("check-warned", "warned")
    return Finding(kind, check.channel, f"The check of {_moment(check.time, offset)} {word}: {check.reason}.")


def overdue_finding(
    instrument: str, period: int, last: int | None, watched: int, now: int, offset: int
) -> Finding | None:
    """`watched` is since when checks have been expected at this period."""
    if (late := now - max(last or watched, watched) - period) <= 0:
        return None
    ended = f"the last ended at {_moment(last, offset)}" if last else "none has yet run to its end"
    return Finding("check-overdue", instrument, f"A check is due every {format_duration(period)}, and {ended}.", late)


def capture_findings(capture: Mapping[str, Capture], target: float, standing: Collection[Key]) -> Iterator[Finding]:
    """At risk: below the target so far, with more than half of the hours gone that the month can spare."""
    for name, each in capture.items():
        so_far, spare = 1 - each.lost / each.passed, int((1 - target) * each.in_month + 1e-9)
        if 2 * each.lost <= spare:
            continue
        if so_far < target:
            text = f"{each.lost} hours of this month are lost, and {spare} can be spared for a capture of {target:.0%}."
            yield Finding("capture-at-risk", name, text)
        elif so_far < target + CAPTURE_MARGIN and ("capture-at-risk", name) in standing:
            yield Finding("capture-at-risk", name)


def cylinder_findings(cylinders: Mapping[str, date], notice: int, now: int, offset: int) -> Iterator[Finding]:
    """A certificate holds through its last day."""
    today, horizon = to_datetime(now, offset).date(), to_datetime(now + notice, offset).date()
    for name, last_day in cylinders.items():
        if last_day < today:
            yield Finding("cylinder-expired", name, f"Its certificate ran out on {last_day}.")
        elif last_day <= horizon:
            yield Finding("cylinder-expiring", name, f"Its certificate runs out on {last_day}.")


def _moment(time: int, offset: int) -> str:
    return format_time(time // SECOND * SECOND, offset)
