"""What a format says of a table: which columns hold the times, the values, and what is known about them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal

from aqdaq.exchange.tables.headers import split_temperature
from aqdaq.exchange.tables.options import DateOrder
from aqdaq.exchange.tables.table import InputTable, LeftOut
from aqdaq.metrology.units import source_unit, unit_factor

Stamp = Literal["start", "end"]

#: In place of flags: the row tells nothing of this time.
NO_READING = -1


@dataclass(frozen=True)
class Unit:
    """A unit's name. `celsius` is the reference temperature of its cubic metre, where a format fixes it."""

    name: str
    celsius: float | None = None

    @classmethod
    def parse(cls, text: str) -> "Unit":
        """Read a unit such as `ppb` or `µg/m³ at 25 °C`."""
        return cls(*split_temperature(text))

    def factor_to(self, other: "Unit", gas: str | None) -> float:
        """Return the factor that converts values of `gas` to `other`. Raise `InputError` if there is none."""
        # A unit with no reference temperature takes the other's, and failing that 20 °C.
        stated = [celsius for celsius in (self.celsius, other.celsius) if celsius is not None] or [20.0]
        own_celsius = stated[0]
        other_celsius = stated[-1]
        if gas and own_celsius != other_celsius and source_unit(self.name):
            to_ppb = unit_factor(self.name, "ppb", gas, own_celsius)
            return to_ppb * unit_factor("ppb", other.name, gas, other_celsius)
        return unit_factor(self.name, other.name, gas, own_celsius)


@dataclass(frozen=True)
class CodeColumns:
    """Columns of codes, and what a row's cells in them mean. `meaning` raises `InputError` for an unknown code."""

    columns: Sequence[int]
    meaning: Callable[..., int]


@dataclass(frozen=True)
class ValueColumn:
    """A column of values. In a long table it has no name of its own, as each row names its substance."""

    column: int
    name: str = ""
    unit: str = ""
    unit_column: int | None = None
    flags: CodeColumns | None = None
    site: str = ""
    #: The columns of statuses that the shared rules found. Their flags are added to those of the format.
    statuses: Sequence[CodeColumns] = ()

    @property
    def detail_columns(self) -> list[int]:
        """List the columns that give the unit and the validity of these values."""
        columns = [] if self.unit_column is None else [self.unit_column]
        for codes in filter(None, (self.flags, *self.statuses)):
            columns += codes.columns
        return columns


@dataclass
class LayoutAccount:
    """What a layout did with the parts of its file that have no role in the table that it hands on.

    The shared rules account for every row and column of that table, and add these to the summary.
    """

    #: The columns that the layout read itself, or knows to change no value, by name. No shared rule questions them.
    used_columns: list[str] = field(default_factory=list)
    #: The reason for leaving out each column, by name, such as `another statistic`. It need not be in the table.
    left_out_columns: dict[str, str] = field(default_factory=dict)
    #: How many rows of the table one row of the file becomes: 24 where a row is a day.
    rows_per_file_row: int = 1
    #: How many rows of the file that hold anything are above its data. By default, those above `table.first_line`.
    header_rows: int | None = None
    left_out_rows: LeftOut = field(default_factory=LeftOut)
    _last_line: int = 0

    def leave_out_row(self, reason: str, line: int) -> None:
        """Record a row of the file that is not handed on. Call it in order of lines: a second pass adds nothing."""
        if line > self._last_line:
            self._last_line = line
            self.left_out_rows.add(reason, line)


@dataclass(frozen=True)
class ColumnRoles:
    """A table, the indexes of the columns that play each role, and what its format implies about them."""

    format: str
    table: InputTable
    #: One column, or a date and a time of day, or year, month, day, hour and perhaps minute.
    time: Sequence[int]
    values: Sequence[ValueColumn]
    #: The table is in no known layout, so only its columns' names and cells say what they are.
    is_generic: bool = False
    #: Which end of its interval a time marks, if the file says so.
    stamp: Stamp | None = None
    zone: tzinfo | None = None
    date_order: DateOrder | None = None
    #: Where a row states its own interval: its end, or a code for its length in milliseconds.
    end: Sequence[int] = ()
    duration: CodeColumns | None = None
    #: In a long table, the column that names each row's substance.
    substance: int | None = None
    substance_name: Callable[[str], str] = str
    read_unit: Callable[[str], Unit] = Unit.parse
    #: The columns that together name a site, those that name it otherwise, and the one that tells its monitors apart.
    site: Sequence[int] = ()
    site_aliases: Sequence[int] = ()
    monitor: int | None = None
    already_corrected: bool = False
    #: The times are exact and the values were measured: nothing is snapped to the clock or taken for a code.
    exact: bool = False
    #: Every day has 24 hours, even the one on which the clocks skip an hour.
    has_full_days: bool = False
    #: The format's own codes for no data.
    missing: tuple[str, ...] = ()
    account: LayoutAccount = field(default_factory=LayoutAccount)
    #: The file gives local times too, beside those of `time`. --timezone is about those, and leaves `zone` alone.
    has_local_twin: bool = False
    #: The columns of --ignore-column.
    ignored: Collection[int] = ()

    @property
    def row_columns(self) -> set[int]:
        """Return the columns that say when, where and of what a row is."""
        columns = {*self.time, *self.end, *self.site, *self.site_aliases}
        columns.update(self.duration.columns if self.duration else ())
        columns.update(column for column in (self.substance, self.monitor) if column is not None)
        return columns

    @property
    def settled_columns(self) -> set[int]:
        """Return the columns that the layout or --ignore-column has dealt with, so that no shared rule does."""
        names = {*self.account.used_columns, *self.account.left_out_columns}
        return {*self.ignored, *(column for column, name in enumerate(self.table.names) if name in names)}
