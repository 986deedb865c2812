"""A dry run leaves the database as it was."""

import sqlite3
from contextlib import closing

from aqdaq.timebase import HOUR
from tests.support.stations import OZONE


def contents(station):
    with closing(sqlite3.connect(station.database())) as connection:
        return list(connection.iterdump())


def test_a_dry_run_uses_an_edited_station_file_and_does_not_store_it(sqlite_bench, aqdaq):
    sqlite_bench.configure(OZONE).measure("o3", "2026-03-01", [10] * 24, HOUR)
    sqlite_bench.close()
    station = sqlite_bench.station
    before = contents(station)
    station.path.write_text(station.path.read_text() + '[channels.co]\ngas = "CO"\nunit = "ppm"\n')
    for command in (("recompute",), ("annotate", "co", "--from", "2026-03-01", "--as", "invalid")):
        done = aqdaq(*command, "--reason", "a trial", "--dry-run")
        assert done.status == 0, done.err
        assert contents(station) == before
