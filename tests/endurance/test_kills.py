import random
import sqlite3
import time
from contextlib import closing, suppress

from aqdaq.clock import Clock
from aqdaq.errors import AqdaqError
from tests.support.endurance import SOAK, counted_station, stored_of, unstored, verdicts
from tests.support.mosquitto import Mosquitto
from tests.support.running import wait_for

ROUNDS = 200 if SOAK else 2
POLLED = ("serial", "modbus")


def valves(station):
    return {station.simulation[name].valve for name in POLLED}


def test_kill_9_at_random_moments_loses_nothing_older_than_a_second(tmp_path, database_url):
    chance, kills, in_gas = random.Random(9), [], 0
    with Mosquitto(tmp_path) as broker, counted_station(tmp_path, database_url, broker) as station:
        station.start().wait_for_polls(2)
        subscribed = Clock().now()
        for number in range(ROUNDS):
            wait_for(lambda: valves(station) == {"sample"}, "the analyzers to be back in sample")
            if number % 2 == 0:
                wait_for(lambda: all(station.instrument(name)["check"] is None for name in POLLED))
                # A check before the first poll asks whether the analyzer is there. That reply is no reading to store.
                wait_for(lambda: all(station.instrument(name)["online"] for name in POLLED))
                for name in POLLED:
                    station.call("POST", f"instruments/{name}/checks")
                wait_for(lambda: valves(station) != {"sample"})
            time.sleep(chance.uniform(0, 2.8) if number else 1.3)
            station.kill()
            kills.append(Clock().now())
            in_gas += valves(station) != {"sample"}
            if number % 10 == 9:
                # Once more while it is starting up.
                station.start(wait=False, installed=True)
                time.sleep(chance.uniform(1, 3))
                station.kill()
                kills.append(Clock().now())
            station.start()

        wait_for(lambda: all(station.instrument(name)["check"] is None for name in POLLED))
        assert valves(station) == {"sample"}
        station.wait_for_polls(2)
        until = Clock().now()
        wait_for(lambda: caught_up(station, until), "the broker's backlog")
        station.stop()

        ages = [
            min(kill for kill in [*kills, float("inf")] if kill >= each.time - 100) - each.time
            for name in POLLED
            for each in unstored(station, name)
            if each.time < until
        ]
        assert max(ages, default=0) < 1000
        assert [each for each in unstored(station, "mqtt") if subscribed < each.time < until] == []
        counts = {name: len(stored_of(station, name)) for name in (*POLLED, "mqtt")}
        checks = verdicts(station)
        for name in POLLED:
            readings = stored_of(station, name)
            assert (readings["value"][readings["flags"] == 0] < 300).all(), "span gas was counted as air"

    assert in_gas > 0
    assert checks.total() == 2 * ((ROUNDS + 1) // 2)
    assert checks["aborted"] > 0
    assert "Traceback" not in station.log
    if database_url.startswith("sqlite"):
        with closing(sqlite3.connect(tmp_path / "station.db")) as connection:
            assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    print(
        f"{len(kills)} kills, {in_gas} in check gas; stored {counts};"
        f" lost {len(ages)}, the oldest {max(ages, default=0)} ms old; {checks}"
    )


def caught_up(station, until):
    with suppress(AqdaqError):
        station.call("POST", "commit")
    return stored_of(station, "mqtt")["time"][-1] >= until
