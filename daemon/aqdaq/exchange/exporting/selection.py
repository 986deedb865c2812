"""What an export is asked for, and the stored data that answer it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from aqdaq.config.exports import Exports, Kind
from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import Unit
from aqdaq.metrology.arrays import Floats
from aqdaq.metrology.averaging import Averages
from aqdaq.metrology.units import concentration_unit
from aqdaq.processing.query import STEP_MS, Resolution, averages, extent
from aqdaq.store.db.reader import StationReader
from aqdaq.store.records import Check
from aqdaq.timebase import EARLIEST, LATEST, ceil_to

_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class ExportSelection:
    """The data to export: one kind, of some channels, in `[start, end)`.

    Attributes:
        named: The channels that the user named. With none, all are taken.
        unit: The concentration unit to convert to.
        codes: The station's codes for regulators' formats.
        notes: Collects, during the export, what the user should be told.
        uncertainty: Gives the standard uncertainty of a channel's hours in `[start, end)`, to add the column `u`.
        warnings: Those of the notes that need a person's attention even if the export is a scheduled one.
        coded_only: A regulator's format leaves out, with a note, a channel that is not named and has no codes.
    """

    reader: StationReader
    kind: Kind
    named: Sequence[str] = ()
    start: int = EARLIEST
    end: int = LATEST
    unit: str | None = None
    codes: Exports = field(default_factory=Exports)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    uncertainty: Callable[[str, int, int], Floats] | None = None
    coded_only: bool = False

    def __post_init__(self) -> None:
        if self.unit and not concentration_unit(self.unit):
            raise InputError(f"--unit {self.unit[:60]!r} is not known. Give ppb, ppm, ug/m3 or mg/m3.")
        for name in self.channels:
            self.conversion(name)

    def warn(self, text: str) -> None:
        """Add a note that is also a warning."""
        self.notes.append(text)
        self.warnings.append(text)

    def skips_uncoded(self, channel: str, table: Literal["aqs", "eea"]) -> bool:
        """Tell whether `coded_only` leaves a channel out, and note it if so. With no codes at all, none is left out."""
        coded = self.codes.aqs.channels if table == "aqs" else self.codes.eea.channels
        if not self.coded_only or self.named or not coded or channel in coded:
            return False
        self.notes.append(f"Left out {channel}, which has no [exports.{table}.channels.{channel}] in the station file.")
        return True

    def up_to_present(self, now: int) -> "ExportSelection":
        """End an open range of averages at the present, with a note if that leaves out measured data."""
        if self.end < LATEST or self.kind not in STEP_MS:
            return self
        present = self.reader.end_of_present(now)
        if self.start >= present or not any(self.reader.extent(name, present) for name in self.channels):
            return self
        self.notes.append("Averages that are dated in the future are left out. Give --to to include them.")
        return replace(self, end=self._end_of_data_before(present))

    def _end_of_data_before(self, time: int) -> int:
        extents = [extent(self.reader, name, self.resolution, self.start, time) for name in self.channels]
        return max((found[1] for found in extents if found), default=self.start)

    @property
    def channels(self) -> list[str]:
        """List the named channels, each once, or else all."""
        return list(dict.fromkeys(self.named or self.reader.names()))

    @property
    def resolution(self) -> Resolution:
        """Return the kind of data as a resolution. Only averages have one."""
        if self.kind not in STEP_MS:
            raise ValueError(f"{self.kind} are not averages")
        return self.kind

    def conversion(self, channel: str) -> tuple[str, float]:
        """Return the unit in which a channel is exported, and the factor to that unit.

        A channel that cannot be converted keeps its own unit, unless it was named: that is an `InputError`.
        """
        own = self.reader.find(channel).unit
        if self.unit:
            try:
                unit = concentration_unit(self.unit) or self.unit
                return unit, self.factor(channel, Unit(unit))
            except InputError:
                if self.named:
                    raise
        return own, 1.0

    def factor(self, channel: str, unit: Unit) -> float:
        """Return the factor from a channel's unit to `unit`. Raise `InputError` if they do not convert."""
        settings = self.reader.settings(channel)
        try:
            return Unit(settings.unit, settings.reference_temperature).factor_to(unit, settings.gas)
        except InputError as error:
            raise InputError(f"channel {channel}: {error}") from None

    def with_data(self) -> list[str]:
        """List the named channels, or else those that have something to export."""
        if self.named:
            return self.channels
        if self.kind in STEP_MS:
            return [name for name in self.channels if self.extent(name)]
        return [name for name in self.channels if self.checks(name)]

    def checks(self, channel: str) -> list[Check]:
        """Return a channel's checks in the selected range."""
        return self.reader.checks(channel, self.start, self.end)

    def averages(self, channels: Sequence[str]) -> Iterator[dict[str, Averages]]:
        """Yield the averages by channel, a time window at a time, with a row for every interval of its `extent`."""
        extents = {}
        for name in channels:
            if span := self.extent(name):
                extents[name] = span
        if not extents:
            return
        first = min(start for start, _ in extents.values())
        last = max(end for _, end in extents.values())
        window_ms = max(_ROWS_AT_ONCE // len(extents), 60) * STEP_MS[self.resolution]
        for window_start in range(first, last, window_ms):
            window = {}
            for name, (channel_start, channel_end) in extents.items():
                start = max(window_start, channel_start)
                end = min(window_start + window_ms, channel_end)
                if start < end:
                    window[name] = averages(self.reader, name, self.resolution, start, end)
            if window:
                yield window

    def extent(self, channel: str) -> tuple[int, int] | None:
        """Return the part of the range between the channel's first data and its last, or None if there is none.

        A data gap at an edge of the range is included, if the channel has data beyond it.
        """
        first, last = extent(self.reader, channel, self.resolution) or (LATEST, EARLIEST)
        step_ms = STEP_MS[self.resolution]
        start = max(first, ceil_to(self.start, step_ms, self.reader.utc_offset))
        end = min(last, ceil_to(self.end, step_ms, self.reader.utc_offset))
        return (start, end) if start < end else None
