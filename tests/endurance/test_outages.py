import resource
import sqlite3
from contextlib import closing

from aqdaq.clock import Clock
from tests.support.endurance import SOAK, counted_station, stored_of, unstored
from tests.support.mosquitto import Mosquitto
from tests.support.postgres import Postgres
from tests.support.running import wait_for

POLLED = ("serial", "modbus")


def assert_all_is_stored_once(station, stops):
    """But for a poll that was under way at a stop."""
    for name in POLLED:
        missing = unstored(station, name)
        assert len(missing) <= stops
        print(f"{name}: {len(stored_of(station, name))} stored, {len(missing)} under way at a stop")
    assert not list(station.folder.glob("spool/*"))


def outage(station):
    """Lasts a minute in a soak."""
    wait_for(lambda: station.status()["database_error"], "the database to be missed")
    station.wait_for_polls(300 if SOAK else 3, *POLLED)


def test_postgres_is_stopped_and_the_daemon_restarted_meanwhile(tmp_path):
    with closing(Postgres()) as postgres, counted_station(tmp_path, postgres.new_database()) as station:
        station.start().wait_for_polls(8)
        postgres.stop("immediate")
        outage(station)
        station.stop()
        outage(station.start())
        assert station.aqdaq("export", "raw").status == 1
        postgres.start()
        wait_for(lambda: not station.status()["database_error"], "the database to be found again")
        station.stop()
        assert_all_is_stored_once(station, stops=2)


def test_the_sqlite_file_is_locked_from_outside(tmp_path):
    with counted_station(tmp_path) as station:
        station.start().wait_for_polls(8)
        with closing(sqlite3.connect(tmp_path / "station.db", timeout=60, isolation_level=None)) as outsider:
            outsider.execute("BEGIN EXCLUSIVE")
            outage(station)
        station.call("POST", "commit")
        station.stop()
        assert_all_is_stored_once(station, stops=1)


def test_a_disk_that_takes_nothing_raises_an_alarm_corrupts_nothing_and_logging_resumes(tmp_path):
    def alarms():
        return {alarm["kind"] for alarm in station.status()["alarms"]}

    with counted_station(tmp_path) as station:
        # A forked daemon talks to its child processes through files, which the limit would refuse too.
        station.start(installed=True).wait_for_polls(8)
        limits = resource.prlimit(station.process.pid, resource.RLIMIT_FSIZE, (10, resource.RLIM_INFINITY))
        wait_for(lambda: "disk-full" in alarms(), "the alarm")
        station.wait_for_polls(300 if SOAK else 3)
        resource.prlimit(station.process.pid, resource.RLIMIT_FSIZE, limits)
        station.wait_for_polls(3)
        station.stop()
        assert_all_is_stored_once(station, stops=1)
    with closing(sqlite3.connect(tmp_path / "station.db")) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_mosquitto_is_restarted_under_qos_1(tmp_path):
    with Mosquitto(tmp_path) as broker, counted_station(tmp_path, broker=broker) as station:
        station.start().wait_for_polls(2)
        subscribed = Clock().now()
        for _ in range(20 if SOAK else 2):
            broker.restart()
            station.wait_for_polls(7, "mqtt")
        until = Clock().now()
        wait_for(lambda: stored_of(station, "mqtt")["time"].max(initial=0) > until)
        station.stop()
        assert [each for each in unstored(station, "mqtt") if subscribed < each.time < until] == []
        print(f"mqtt: {len(stored_of(station, 'mqtt'))} stored")
