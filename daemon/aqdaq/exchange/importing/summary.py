"""What an import understood of its file, for the person who ran it."""

from dataclasses import dataclass, field

from aqdaq.exchange.tables.table import LeftOut

#: Where a unit came from, if neither the file nor an option gave one.
BY_DEFAULT = "the channel's, by default"


@dataclass
class ChannelSummary:
    """What goes into one channel. `count` and `total` are of the valid values, in the channel's unit."""

    #: The names in the file that go to the channel, and how their units were known. Both are ordered sets.
    names: dict[str, None] = field(default_factory=dict)
    units: dict[str, None] = field(default_factory=dict)
    #: In milliseconds.
    interval: int = 0
    count: int = 0
    total: float = 0.0
    invalid: int = 0
    missing: int = 0
    start: int | None = None
    end: int | None = None

    @property
    def first_unit(self) -> str:
        """Return the unit of concentration that the first values were read in."""
        return next(iter(self.units), "").partition(" ")[0]

    @property
    def is_unit_assumed(self) -> bool:
        """Tell whether some values were taken to be in the channel's unit, because nothing gave theirs."""
        return any(BY_DEFAULT in note for note in self.units)

    @property
    def mean(self) -> float | None:
        """Return the mean of the valid values, or None if there are none."""
        return self.total / self.count if self.count else None


@dataclass
class ImportSummary:
    """What was found in a file.

    Each row that holds anything is one of `header_rows`, `used_rows` and `left_out`. Each column is in `used_columns`,
    `skipped` or `unused_columns`.
    """

    #: Labelled lines for the user, such as the file's format and its zone.
    facts: dict[str, str] = field(default_factory=dict)
    channels: dict[str, ChannelSummary] = field(default_factory=dict)
    #: The columns of values, or a long table's substances, that go to no channel.
    skipped: dict[str, None] = field(default_factory=dict)
    used_columns: list[str] = field(default_factory=list)
    #: The reason for not using each other column.
    unused_columns: dict[str, str] = field(default_factory=dict)
    #: How many rows have a time.
    rows: int = 0
    header_rows: int = 0
    #: How many rows gave at least one reading.
    used_rows: int = 0
    #: How many rows a row of the file counts as: 24 where it is a day.
    rows_per_file_row: int = 1
    left_out: LeftOut = field(default_factory=LeftOut)
    #: What was left out of rows that were used.
    left_out_values: LeftOut = field(default_factory=LeftOut)

    def left_out_sentences(self) -> list[str]:
        """Describe the rows and the values that were left out."""
        return self.left_out.sentences() + self.left_out_values.sentences()
