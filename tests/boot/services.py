"""The two units under systemd: an operator's work, a reload, the watchdog, the hub, Postgres, and an upgrade."""

import json
import time
import tomllib

from aqdaq.clock import Clock
from tests.boot.downloads import PROJECT
from tests.boot.image import GUEST_SOURCE
from tests.boot.machine import wait_for
from tests.boot.manual import OPERATOR, hub_setup, postgres_setup, upgrade_commands
from tests.boot.station import SQLITE_URL, STATION_FILE, Station, say
from tests.boot.witness import CHANNEL, INSTRUMENT

_UPLINK = """
[uplink]
url = "http://127.0.0.1:8080"
token = "file:token"
every = "10s"
"""


def try_operator(station: Station) -> None:
    """An account without root does a day's work, and cannot change the service or its settings."""
    machine = station.machine
    assert machine.root(f"stat --format %U /proc/{machine.unit('aqdaq', 'MainPID')}") == "aqdaq"
    assert machine.attempt(f"test -w {STATION_FILE}", as_operator=True).status != 0

    assert json.loads(machine.operator("aqdaq status --json"))["instruments"][INSTRUMENT]["online"]
    (check,) = json.loads(machine.operator(f"aqdaq check {INSTRUMENT} --json"))
    assert check["verdict"] == "pass", check
    machine.operator(f"aqdaq maintenance {INSTRUMENT} on --reason 'new filter'")
    station.wait_for_polls(2)
    machine.operator(f"aqdaq maintenance {INSTRUMENT} off")
    machine.operator("aqdaq backup mine.db")
    assert any(OPERATOR in row.values() for row in station.export("events"))

    stored, _ = station.audit()
    assert {"zero", "span", "maintenance"} <= {flag for reading in stored for flag in reading.flags}
    say("Operator: status, check, maintenance, backup and export work without root")


def try_reload(station: Station) -> None:
    """`systemctl reload` refuses a file with a mistake, and the next boot runs on the last good settings."""
    machine = station.machine
    station.write_station_file("[chanels.typo]")
    assert machine.attempt("systemctl reload aqdaq").status != 0
    station.start_check("span")
    station.cut_power()
    station.boot()
    assert json.loads(machine.operator("aqdaq status --json"))["running"]
    wait_for(lambda: "settings-refused" in station.alarms(), "the alarm about the station file")

    process = machine.unit("aqdaq", "MainPID")
    _apply_station_file(station)
    wait_for(lambda: "settings-refused" not in station.alarms(), "that alarm to clear")
    assert machine.unit("aqdaq", "MainPID") == process
    say("Reload: a mistake is refused. After a power cut in span gas, the last good settings run, with an alarm")


def try_watchdog(station: Station) -> None:
    """A daemon that freezes with span gas flowing is restarted, and returns the analyzer to sample."""
    machine = station.machine
    station.start_check("span")
    machine.root("systemctl kill --kill-whom=main --signal=STOP aqdaq")
    station.cuts.append(Clock().now())
    frozen_s = time.monotonic()
    assert station.analyzer.valve == "span"

    wait_for(lambda: station.restarts() == 1, "the watchdog", 5)
    wait_for(lambda: station.analyzer.valve == "sample", "the return to sample")
    took_s = time.monotonic() - frozen_s
    station.wait_until_logging()
    assert "Watchdog timeout" in station.log()
    say(f"Watchdog: a frozen daemon was restarted, and the analyzer back in sample {took_s:.0f} s after the freeze")


def try_hub(station: Station) -> None:
    """The hub runs on Postgres as docs/staff/hub.md says, beside the station, and receives the station's minutes."""
    machine = station.machine
    machine.root("pg_ctlcluster 15 main start")
    machine.root(f"cd {GUEST_SOURCE}\n{hub_setup(PROJECT)}", stdin="a password for ada\n")
    output = machine.operator(f"aqdaq hub add-station {station.status()['station']}")
    machine.root("install -m 640 -g aqdaq /dev/stdin /etc/aqdaq/token", stdin=output.splitlines()[-1])
    _apply_station_file(station, _UPLINK)

    query = f"SELECT count(*) FROM minutes WHERE channel = '{CHANNEL}'"
    psql = f'runuser -u aqdaq -- psql --tuples-only --command "{query}"'
    minutes = wait_for(lambda: int(machine.root(psql)), "minutes at the hub", 5)
    (listed,) = json.loads(machine.operator("aqdaq hub stations --json"))
    assert listed["heard"], listed
    assert machine.unit("aqdaq-hub", "NRestarts") == "0"

    _apply_station_file(station)
    machine.root("systemctl disable --now aqdaq-hub")
    assert machine.unit("aqdaq-hub", "Result") == "success"
    _empty_and_stop_postgres(station)
    say(f"Hub: it runs on Postgres, and received {minutes} minutes from a station that the operator added")


def try_postgres(station: Station) -> None:
    """With the daemon stopped, the operator moves the station to the Postgres of config/generic.toml, and back."""
    machine = station.machine
    machine.root("pg_ctlcluster 15 main start")
    machine.root(postgres_setup(PROJECT))
    example = tomllib.loads((PROJECT / "config/generic.toml").read_text())
    _move_database(station, example["storage"]["url"])
    machine.operator("rm --force /var/lib/aqdaq/station.db{,-wal,-shm}")
    # This fails unless the daemon can write to the tables that the operator has created.
    station.call("POST", "commit")

    _move_database(station, SQLITE_URL)
    _empty_and_stop_postgres(station)
    stored, _ = station.audit()
    say(f"Postgres: the operator moved the station there and back. The daemon logged to it. {len(stored)} readings")


def try_upgrade(station: Station) -> None:
    """A running station of release 0.1.0 is upgraded as the manual says, and keeps all its data."""
    machine = station.machine
    station.start_check("span")
    station.wait_for_sample()
    checks_before = station.export("checks")
    stored_before, _ = station.audit()

    with station.orderly_restart():
        machine.root(f"cd {GUEST_SOURCE}\n{upgrade_commands(PROJECT)}")
    installed = "/opt/aqdaq/lib/python3.11/site-packages/aqdaq"
    machine.root(f"diff --recursive --exclude __pycache__ {GUEST_SOURCE}/daemon/aqdaq {installed}")
    machine.root(f"cmp {GUEST_SOURCE}/systemd/aqdaq.service /etc/systemd/system/aqdaq.service")
    machine.root("systemctl reload aqdaq")

    stored, lost_ages_ms = station.audit()
    assert stored[: len(stored_before)] == stored_before
    checks = station.export("checks")
    for before, after in zip(checks_before, checks, strict=True):
        assert before.items() <= after.items()
    assert station.restarts() == 0
    station.assert_intact()
    say(
        f"Upgrade: {len(stored_before)} readings and {len(checks)} checks of 0.1.0 are unchanged."
        f" {len(stored) - len(stored_before)} readings came during and after it, and {len(lost_ages_ms)} are lost"
    )


def _apply_station_file(station: Station, more_tables: str = "") -> None:
    station.write_station_file(more_tables)
    station.machine.root("systemctl reload aqdaq")


def _move_database(station: Station, url: str) -> None:
    machine = station.machine
    with station.orderly_restart():
        machine.root("systemctl stop aqdaq")
        machine.operator("aqdaq backup --replace moving.db")
        station.write_station_file(database_url=url)
        machine.operator("aqdaq restore moving.db")
        machine.root("systemctl start aqdaq")


def _empty_and_stop_postgres(station: Station) -> None:
    station.machine.root("runuser -u postgres -- psql", stdin=f"DROP DATABASE aqdaq; DROP ROLE {OPERATOR}, aqdaq;")
    station.machine.root("pg_ctlcluster 15 main stop; sync")
