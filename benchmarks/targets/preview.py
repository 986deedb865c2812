"""The dry run of an edit, and the explanation of an hour, through the daemon of a station with one year and with ten.

The station has a NOx analyzer with a derived NO2. Each year brings it daily checks, a failed one, a new cylinder,
monthly adjustments that the daemon saw, and a mark on one hour of each week. Its last days are minutes, and the rest
hours.
"""

import statistics
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aqdaq.cli.client import call
from aqdaq.config.station import Station, read_station
from aqdaq.flags import Flag
from aqdaq.metrology.averaging import READING
from aqdaq.processing.edits import AmendCheck, Annotate
from aqdaq.processing.edits.base import Edit
from aqdaq.processing.edits.cylinders import AmendCylinder, ChangeCylinder
from aqdaq.processing.edits.imports import ImportChecks, ImportedCheck
from aqdaq.processing.rebuild import rebuild_channel
from aqdaq.processing.settings_history import open_store
from aqdaq.store.db.transaction import Transaction
from aqdaq.timebase import DAY, EARLIEST, HOUR, LATEST, MINUTE, format_time
from targets.history import END, SPAN_GAS
from targets.measuring import Options, Result, require
from targets.polled import daemon

TARGET_S = 0.3
#: Ten years count as no slower than one within this factor, by which runs of the same request differ.
NOISE = 1.2

_MEASURED = ("no", "nox")
_YEAR_MS = 365 * DAY
_MINUTES_FROM = END - 30 * DAY
_EDITED_DAY = END - 10 * DAY
_STATION = f"""
[station]
id = "benchmark"
[channels]
no = {{ gas = "NO", unit = "ppb", span = {{ value = {SPAN_GAS}, u = 4 }} }}
nox = {{ gas = "NOx", unit = "ppb", span = {{ value = {SPAN_GAS}, u = 4 }} }}
no2 = {{ gas = "NO2", unit = "ppb", derive = {{ no = "no", nox = "nox", converter_efficiency = 0.98 }} }}
"""


class Request(NamedTuple):
    """A request to the daemon's API."""

    method: str
    path: str
    body: dict[str, Any] | None = None


def _dry_run(edit: Edit) -> Request:
    return Request("POST", "edits?dry_run=true", edit.model_dump(mode="json"))


def _new_cylinder(cylinder: str, value: float, time: int) -> ChangeCylinder:
    return ChangeCylinder(id=cylinder, values={"NO": value, "NOx": value}, u="1%", channels=["no"], time=time)


REQUESTS = {
    "Preview: a day marked invalid": _dry_run(
        Annotate(all_channels=True, start=_EDITED_DAY, end=_EDITED_DAY + DAY, kind="invalid", reason="leak")
    ),
    "Preview: a check voided": _dry_run(
        AmendCheck(subject="no2", time=_EDITED_DAY + HOUR, decision="void", reason="empty cylinder")
    ),
    "Preview: an adjustment": _dry_run(
        Annotate(channel="no", start=_EDITED_DAY + 12 * HOUR, kind="adjusted", reason="span set")
    ),
    "Preview: a new cylinder, 10 days late": _dry_run(_new_cylinder("new", SPAN_GAS + 2, _EDITED_DAY)),
    "Preview: a certificate of 20 days ago amended": _dry_run(
        AmendCylinder(id="last", values={"NO": SPAN_GAS + 2, "NOx": SPAN_GAS + 2}, reason="recertified")
    ),
    "`explain` an hour of NO2": Request("GET", f"channels/no2/explanation?time={format_time(_EDITED_DAY)[:16]}"),
}


def store_station(folder: Path, years: int) -> Station:
    """Write the station file, and store so many years. Their last one is the same, however many there are."""
    folder.mkdir()
    (folder / "station.toml").write_text(_STATION)
    station = read_station(folder / "station.toml")
    start = END - years * _YEAR_MS
    with closing(open_store(station, END)) as store:
        with store.transaction(END, "history") as tx:
            for year_start in range(start, END, _YEAR_MS):
                _new_cylinder(f"blend-{year_start // DAY}", SPAN_GAS, year_start).apply(tx, station)
            _new_cylinder("last", SPAN_GAS, END - 20 * DAY).apply(tx, station)
            _annotate(tx, start)
            ImportChecks(file="checks.csv", rows=_checks(start)).apply(tx, station)
            _store_readings(tx, start)
        # The daemon would otherwise start by writing the reports of all those months.
        with store.transaction(END, "reports") as tx:
            for month in tx.months():
                tx.mark_reported(month, tx.revision)
    return station


def _annotate(tx: Transaction, start: int) -> None:
    for name in _MEASURED:
        for day in range(END - 25 * DAY, start, -30 * DAY):
            tx.add_annotation(name, day + 9 * HOUR, day + 9 * HOUR, "adjusted", "the slope changed")
        for day in range(END - 5 * DAY, start, -7 * DAY):
            tx.add_annotation(name, day + 10 * HOUR, day + 11 * HOUR, "invalid", "filter changed")


def _checks(start: int) -> list[ImportedCheck]:
    rows = []
    for day in range(start, END, DAY):
        has_failed = (END - day) % _YEAR_MS == 15 * DAY
        zero = round(np.sin(day / DAY), 2)
        span = SPAN_GAS / 2 if has_failed else round(SPAN_GAS + 4 * np.cos(day / DAY), 2)
        rows += [ImportedCheck(line=1, time=day + HOUR, channel=name, zero=zero, span=span) for name in _MEASURED]
    return rows


def _store_readings(tx: Transaction, start: int) -> None:
    times = np.concatenate([np.arange(start, _MINUTES_FROM, HOUR), np.arange(_MINUTES_FROM, END, MINUTE)])
    readings = np.empty(len(times), READING)
    readings["time"] = times
    readings["flags"] = Flag.IMPORTED
    readings["interval"] = np.diff(times, append=END)
    for name, level in zip(_MEASURED, (10, 30), strict=True):
        readings["value"] = (level * (1.5 + np.sin(times / (5 * HOUR)))).round(2)
        tx.add_readings({name: readings}, imported=True)
        rebuild_channel(tx, name, EARLIEST, LATEST, has_new_settings=False)


def _ask(station: Station, request: Request) -> tuple[float, Any]:
    """Return the seconds that a request took, and the hours that it changes or the value that it explains."""
    start = time.perf_counter()
    answer = call(station.state, *request)
    return time.perf_counter() - start, answer.get("hours") or answer.get("value")


def measure(options: Options) -> Iterator[Result]:
    """Time each request at two running daemons, which take turns. One more round comes first, to warm up."""
    young = store_station(options.folder / "one-year", 1)
    old = store_station(options.folder / "ten-years", 10)
    with daemon(young), daemon(old):
        for what, request in REQUESTS.items():
            young_times_s = []
            old_times_s = []
            for _ in range(2 * options.repeats + 1):
                young_s, young_result = _ask(young, request)
                old_s, old_result = _ask(old, request)
                require(old_result and old_result == young_result, f"{what}: {old_result} and {young_result}")
                young_times_s.append(young_s)
                old_times_s.append(old_s)
            young_s = statistics.median(young_times_s[1:])
            old_s = statistics.median(old_times_s[1:])
            is_met = old_s < TARGET_S and old_s <= NOISE * young_s
            target = f"Under {TARGET_S} s, and {NOISE} × at most"
            yield Result(what, f"Ten years: {old_s:.3f} s", f"One year: {young_s:.3f} s", target, is_met)
