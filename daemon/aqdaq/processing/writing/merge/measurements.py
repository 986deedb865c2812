"""Copying the measured readings, and the settings that they were measured under."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from aqdaq.flags import Flag
from aqdaq.metrology.averaging import Readings
from aqdaq.processing.settings_history import new_series
from aqdaq.processing.writing.ingest import ingest_batch
from aqdaq.processing.writing.merge.databases import Databases
from aqdaq.store.clock_ranges import WRONG_TIME_FLAGS
from aqdaq.store.db.transaction import Transaction
from aqdaq.store.spool.format import SpoolBatch
from aqdaq.timebase import LATEST

_IMPORTED = int(Flag.IMPORTED)


def copy_settings(databases: Databases, tx: Transaction) -> None:
    """Give the hours after the end of the restored data the settings that they were measured under."""
    for name, series in databases.newer.series.items():
        extent = databases.newer.extent(name)
        if name not in tx.series:
            tx.put_series(replace(new_series(tx, name, series.kind, series.unit), gas=series.gas))
            for start, end, settings in databases.newer.periods(name):
                tx.put_settings(name, settings, start, end)
        elif extent and series.unit == tx.series[name].unit:
            since = extent[0]
            if restored := tx.extent(name):
                since = max(since, restored[1])
            for start, end, settings in databases.newer.periods(name, since):
                if tx.periods(name, start, end) != [(start, end, settings)]:
                    tx.put_settings(name, settings, start, end)
        if series.coarse_until > tx.series[name].coarse_until:
            tx.put_series(replace(tx.series[name], coarse_until=series.coarse_until))


def copy_measured_readings(databases: Databases, tx: Transaction, since: int) -> None:
    """Store the readings from `since` on that the daemon logged, and that the restored data lack."""
    names = list(databases.newer.series)
    if not names:
        return
    for start, end in databases.newer.reading_windows(names, since, LATEST):
        restored = tx.readings(names, start, end)
        missing = {}
        for name, readings in databases.newer.readings(names, start, end).items():
            is_missing = (readings["flags"] & _IMPORTED == 0) & ~_is_restored(readings, restored[name])
            if is_missing.any():
                missing[name, databases.newer.series[name].unit] = readings[is_missing]
                databases.kept.readings += int(is_missing.sum())
        ingest_batch(tx, SpoolBatch(missing), databases.station)


def _is_restored(readings: Readings, restored: Readings) -> NDArray[np.bool_]:
    """Tell which readings the restored data have. A wrongly dated one does not stand for a true one of its time."""
    true_times = restored["time"][restored["flags"] & WRONG_TIME_FLAGS != WRONG_TIME_FLAGS]
    is_mistimed = readings["flags"] & WRONG_TIME_FLAGS == WRONG_TIME_FLAGS
    return np.where(is_mistimed, np.isin(readings["time"], restored["time"]), np.isin(readings["time"], true_times))
