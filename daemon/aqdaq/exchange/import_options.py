"""What a user can say about a file of readings. Each field but the last is a command-line option."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from aqdaq.exchange.tables.options import TableOptions

Duplicates = Literal["first", "last", "skip"]
#: What an import asks about though it may be right: odd times, and a mean that ambient air cannot have.
Doubt = Literal["times", "mean"]


@dataclass(frozen=True)
class ImportOptions:
    """How to read a file of readings. None, or an empty field, leaves the choice to the file."""

    table: TableOptions = field(default_factory=TableOptions)
    #: The channel for each name in the file.
    map: Mapping[str, str] = field(default_factory=dict)
    #: The unit of each channel's values, and under the empty name that of all others.
    unit: Mapping[str, str] = field(default_factory=dict)
    stamp: Literal["start", "end"] | None = None
    #: How long each value represents, in milliseconds.
    interval: int | None = None
    time: tuple[str, ...] = ()
    site: str | None = None
    valid: tuple[str, ...] = ()
    invalid: tuple[str, ...] = ()
    duplicates: Duplicates | None = None
    corrected: bool = False
    skip_bad_rows: bool = False
    #: The column that names each row's site, where its name is not a usual one.
    site_column: str | None = None
    status_columns: tuple[str, ...] = ()
    ignore_columns: tuple[str, ...] = ()
    accept: tuple[Doubt, ...] = ()
    #: In a file of checks, the file's name for each of the columns that `import-checks` takes.
    columns: Mapping[str, str] = field(default_factory=dict)
    #: Into each channel's unit. Without it, values stay in the file's.
    convert: bool = True
