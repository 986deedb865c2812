"""Boots with a wrong clock, which is then put right while the daemon runs."""

import json
from datetime import UTC, datetime, timedelta

from aqdaq.clock import Clock
from tests.boot.machine import wait_for
from tests.boot.station import Station, say
from tests.boot.witness import CHANNEL, INSTRUMENT, POLL_MS, Reading

#: How far the guest's clock may be from the host's, and still be right.
TOLERANCE = timedelta(minutes=10)
POLLS_AT_WRONG_TIME = 10


def try_clock_in_1970(station: Station) -> None:
    """Readings dated 1970 are kept and are not valid. Setting the clock does not hold up polling."""
    _boot_with_clock(station, datetime(1970, 1, 1, 0, 1, tzinfo=UTC))
    wait_for(lambda: "clock-wrong" in station.alarms(), "the alarm about the clock")
    _set_clock(station)
    misdated = _accept_clock(station, wrong_year=1970)
    say(f"Clock in 1970: an alarm, and {len(misdated)} readings kept as invalid. Once it is set, readings are valid")


def try_clock_ahead(station: Station) -> None:
    """What was dated nine years ahead is marked once the clock is right, and never outranks the present."""
    wrong_year = datetime.now(UTC).year + 9
    _boot_with_clock(station, datetime(wrong_year, 6, 15, tzinfo=UTC))
    # The scheduled check is years overdue, so it runs by itself.
    wait_for(lambda: _next_check(station).year == wrong_year, "the overdue check")
    station.wait_for_sample()
    _set_clock(station)
    wait_for(lambda: "clock-lost-data" in station.alarms(), "the alarm that says what the clock cost")
    misdated = _accept_clock(station, wrong_year)

    assert _next_check(station) < datetime.now(UTC) + timedelta(hours=25) + TOLERANCE
    checks = json.loads(station.machine.operator(f"aqdaq export checks --to {wrong_year + 1}-01-01 --format json"))
    assert [check["used"] for check in checks if check["time"].startswith(str(wrong_year))] == [False], checks
    last_hour = station.export("hour")[-1]
    assert datetime.fromisoformat(last_hour["start"]) < datetime.now(UTC) + TOLERANCE, last_hour
    say(f"Clock in {wrong_year}: {len(misdated)} readings kept as invalid. Status, schedule and export are of today")


def _next_check(station: Station) -> datetime:
    return datetime.fromisoformat(station.status()["instruments"][INSTRUMENT]["next_check"])


def _boot_with_clock(station: Station, clock: datetime) -> None:
    with station.orderly_restart():
        station.machine.shut_down()
        station.boot(clock)
    assert station.machine.root("date --utc +%Y") == str(clock.year)
    station.wait_for_polls(POLLS_AT_WRONG_TIME)


def _set_clock(station: Station) -> None:
    """Step the clock to the right time. Polling must go on at its usual pace."""
    stepped = Clock().now()
    station.machine.root(f"date --set @{stepped / 1000}")
    station.wait_for_polls(10)
    polls_due = (Clock().now() - stepped) / POLL_MS
    assert station.analyzer.sent_since(stepped) <= polls_due + 2, "the step brought a burst of polls"


def _accept_clock(station: Station, wrong_year: int) -> list[Reading]:
    """Have the operator accept the clock, and return the readings that were dated in the wrong year."""
    station.machine.operator("aqdaq clock accept --reason 'set by hand'")
    wait_for(lambda: "clock-wrong" not in station.alarms(), "the alarm about the clock to clear")
    station.wait_until_logging()
    wait_for(lambda: not station.status()["channels"][CHANNEL]["flags"], "a reading with no flag")
    latest = datetime.fromisoformat(station.status()["channels"][CHANNEL]["time"])
    assert abs(latest - datetime.now(UTC)) < TOLERANCE, latest
    assert station.restarts() == 0

    stored, _ = station.audit()
    misdated = [reading for reading in stored if reading.time.startswith(str(wrong_year))]
    assert len(misdated) >= POLLS_AT_WRONG_TIME
    assert [reading for reading in misdated if reading.is_valid or "clock" not in reading.flags] == []
    station.assert_intact()
    return misdated
