"""A long range of minutes is read in fewer cells than it has. It must still come back exactly as it is stored."""

import numpy as np
import pytest
from sqlalchemy import delete, insert, select, update

from aqdaq.flags import Flag
from aqdaq.processing.edits.recompute import Recompute
from aqdaq.store.db import schema
from aqdaq.timebase import DAY, EARLIEST, LATEST, MINUTE

OZONE = '[channels.o3]\ngas = "O3"\nunit = "ppb"\n'
COLUMNS = ["start", "length", "raw", "covered", "flags"]
COUNT = 3 * DAY // MINUTE
START = "2026-01-05T00:00"


def stored_rows(bench):
    with bench.reader() as reader:
        query = select(*(schema.minute.c[name] for name in COLUMNS)).order_by(schema.minute.c.start)
        return np.array([tuple(row) for row in reader.connection.execute(query)], float)


@pytest.mark.parametrize("flagged_share", [0, 0.02, 0.5, 1])
def test_a_long_range_gives_every_cell_as_it_is_stored(bench, flagged_share):
    random = np.random.default_rng(1)
    flags = np.where(random.random(COUNT) < flagged_share, int(Flag.MAINTENANCE), 0)
    bench.configure(OZONE).measure("o3", START, random.random(COUNT), flags=flags)
    bench.measure("o3", "2026-01-09T00:00:20", [1, 2], interval=10_000)
    bench.measure("o3", "2026-01-10T00:00", [3, 4], interval=15 * MINUTE)

    with bench.reader() as reader:
        minutes = reader.minutes("o3", EARLIEST, LATEST)
        assert len(reader.minutes("o3", EARLIEST, bench.at(START))) == 0
    assert len(minutes) == COUNT + 3
    np.testing.assert_array_equal(np.column_stack([minutes[name] for name in COLUMNS]), stored_rows(bench))
    np.testing.assert_array_equal(minutes["value"], minutes["raw"])


def test_a_recompute_repairs_each_minute_that_differs_in_one_cell(bench):
    bench.configure(OZONE).measure("o3", START, np.arange(COUNT) % 90)
    intact = stored_rows(bench)
    start = bench.at(START)
    minute = schema.minute
    changes = [{"flags": int(Flag.INVALID)}, {"length": 2 * MINUTE}, {"covered": MINUTE - 1}, {"raw": None}]
    with bench.store.transaction(bench.now, "damage") as tx:
        for number, change in enumerate(changes):
            tx.connection.execute(update(minute).where(minute.c.start == start + number * MINUTE).values(change))
        tx.connection.execute(delete(minute).where(minute.c.start == start + DAY))
        stray = {"start": start + DAY + 1, "length": MINUTE, "raw": 0, "covered": MINUTE, "flags": 0}
        tx.connection.execute(insert(minute).values(station=tx.key, series=tx.find("o3").id, **stray))

    bench.edit(Recompute())

    np.testing.assert_array_equal(stored_rows(bench), intact)
