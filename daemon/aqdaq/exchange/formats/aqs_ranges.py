"""The values that AQS accepts, and a note on those of an export that it would reject."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from aqdaq.exchange.column_roles import Unit
from aqdaq.exchange.exporting.cells import rounded
from aqdaq.exchange.exporting.selection import ExportSelection
from aqdaq.exchange.formats.aqs_codes import MonitorCodes, unit_of_code
from aqdaq.metrology.units import source_unit
from aqdaq.timebase import format_time

# A value has at most 5 digits on each side of the point.
_LARGEST = 99999.99999


@dataclass(frozen=True)
class _Range:
    """A parameter's range in ppb, from EPA's table of methods. Some methods have a top of their own."""

    gas: str
    low: float
    high: float
    high_by_method: dict[str, float] = field(default_factory=dict)


_RANGES = {
    "44201": _Range("O3", -4, 500),
    "42101": _Range("CO", -400, 50_000, {"130": np.inf, "562": np.inf}),
    "42401": _Range("SO2", -4, 1500, {"237": 500, "039": 10_000, "060": 10_000}),
    "42602": _Range(
        "NO2",
        -5,
        400,
        {"599": 200.0, "186": 500.0, "256": 500.0, "171": 1200.0, "241": 4000.0}
        | dict.fromkeys(("210", "212", "574"), 1000.0)
        | dict.fromkeys(("200", "590"), 2000.0),
    ),
}


def _accepted_range(monitor: MonitorCodes) -> tuple[float, float]:
    """Return the lowest and the highest value that AQS accepts from a monitor, in the monitor's unit."""
    known = _RANGES.get(monitor.parameter)
    unit = unit_of_code(monitor.unit)
    if known is None or not source_unit(unit.name):
        return -_LARGEST, _LARGEST
    factor = 1 / unit.factor_to(Unit("ppb"), known.gas)
    high = known.high_by_method.get(monitor.method, known.high)
    return round(known.low * factor, 5), min(round(high * factor, 5), _LARGEST)


class RangeCheck:
    """Counts the values of one monitor that lie outside what AQS accepts. They are written all the same."""

    def __init__(self, selection: ExportSelection, channel: str, monitor: MonitorCodes) -> None:
        self._selection = selection
        self._channel = channel
        self._monitor = monitor
        self._low, self._high = _accepted_range(monitor)
        self._count = 0
        self._first = ""

    def add(self, times: ArrayLike, values: ArrayLike) -> None:
        """Check more values, in the monitor's unit and in time order. `times` are milliseconds since 1970."""
        written = np.round(np.asarray(values, float), 5)
        outside = np.flatnonzero((written < self._low) | (written > self._high))
        if outside.size and not self._count:
            time = format_time(int(np.asarray(times)[outside[0]]), self._selection.reader.utc_offset)
            self._first = f"{rounded(float(written[outside[0]]))} at {time}"
        self._count += outside.size

    def finish(self) -> None:
        """Add a warning to the selection if any value was outside the range."""
        if not self._count:
            return
        monitor = self._monitor
        accepted = f"{rounded(self._low)} to {rounded(self._high)} {unit_of_code(monitor.unit).name}"
        values = "1 value is" if self._count == 1 else f"{self._count} values are"
        self._selection.warn(
            f"{self._channel}: {values} outside {accepted}, the range that AQS accepts for parameter"
            f" {monitor.parameter} by method {monitor.method}. The first is {self._first}. AQS may reject these lines:"
            " review them, and mark any that are wrong as invalid."
        )
