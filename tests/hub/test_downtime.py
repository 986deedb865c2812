"""The hub's own downtime is not held against its stations."""

import asyncio

import pytest

from aqdaq.hub.jobs import JobRunner
from aqdaq.hub.station_status import summarize_stations
from aqdaq.store.hub.downtime import SCAN_JOB
from aqdaq.timebase import DAY, LATEST, MINUTE
from tests.support.hub import Uplinked


def run_for(hub, minutes):
    """Each minute's scan is made by another process."""
    for _ in range(minutes):
        hub.now += MINUTE
        runner = JobRunner(hub.settings, hub.network, lambda: hub.now)
        (scan,) = [job for job in runner.jobs if job.name == SCAN_JOB]
        assert asyncio.run(runner.attempt(scan))


def state_and_alarms(hub):
    with hub.reader() as copy:
        (summary,) = summarize_stations(copy.connection, hub.now, 30 * MINUTE)
        return summary["state"], [alarm.kind for alarm in copy.alarms(LATEST)]


@pytest.mark.parametrize("downtime_ms", [20 * MINUTE, DAY])
def test_a_station_has_its_full_time_to_report_after_the_hub_is_back(station, sqlite_hub, downtime_ms):
    hub = sqlite_hub
    Uplinked(station, hub).send()
    run_for(hub, 12)
    hub.now += downtime_ms
    assert state_and_alarms(hub) == ("well", [])
    run_for(hub, 31)
    assert state_and_alarms(hub) == ("well", [])
    run_for(hub, 1)
    assert state_and_alarms(hub) == ("silent", ["station-silent"])


def test_a_station_that_was_offline_before_stays_so_until_it_reports(station, uplink, hub):
    uplink.send()
    run_for(hub, 32)
    hub.now += DAY
    run_for(hub, 1)
    assert state_and_alarms(hub) == ("silent", ["station-silent"])
    station.now = hub.now
    uplink.send()
    run_for(hub, 1)
    assert state_and_alarms(hub) == ("well", [])
