"""The tables. Every key starts with the station, so one station and a whole network share them.

Times are milliseconds since 1970 UTC. `revision` counts a station's transactions: each row names the one that wrote it.
A change here needs a migration, and a test holds the two together.
"""

from typing import Any

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    PrimaryKeyConstraint,
    Table,
    Text,
)

metadata = MetaData()


def station_table(name: str, key: str, /, *, rowid: bool = True, **columns: Any) -> Table:
    """Define a table whose first column, and the start of whose primary key, is `station`.

    Args:
        name: The table's name.
        key: The other columns of the primary key, separated by spaces.
        rowid: False makes it a WITHOUT ROWID table in SQLite, which is stored in the order of its key.
        columns: The type of each column. A type in a list, as in `[Text]`, means that the column may be null.
    """
    definitions = [Column("station", Integer, nullable=False, autoincrement=False)]
    for column_name, column_type in columns.items():
        if isinstance(column_type, list):
            definitions.append(Column(column_name, column_type[0], nullable=True))
        else:
            definitions.append(Column(column_name, column_type, nullable=False))
    primary_key = PrimaryKeyConstraint("station", *key.split())
    return Table(name, metadata, *definitions, primary_key, sqlite_with_rowid=rowid)


station = Table(
    "station",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("utc_offset", Integer, nullable=False),
    Column("revision", BigInteger, nullable=False),
)

revision = station_table("revision", "revision", revision=BigInteger, time=BigInteger, who=Text, why=Text)

series = station_table(
    "series",
    "series",
    series=Integer,
    name=Text,
    kind=Text,
    gas=[Text],
    unit=Text,
    position=[Integer],
    coarse_until=BigInteger,
    retired_before=BigInteger,
    revision=BigInteger,
)

setting = station_table(
    "setting",
    "series revision start",
    series=Integer,
    revision=BigInteger,
    start=BigInteger,
    stop=BigInteger,
    body=Text,
)

# Time comes first in the key, so that a commit appends to a few pages instead of dirtying one for each channel.
# `step` is the sampling interval in milliseconds.
reading = station_table(
    "reading", "time series", rowid=False, time=BigInteger, series=Integer, value=[Double], flags=Integer, step=Integer
)

# `stop` is in the key so that a search through a day of blocks reads only those that it wants.
block = station_table(
    "block",
    "series start revision stop",
    series=Integer,
    start=BigInteger,
    revision=BigInteger,
    stop=BigInteger,
    imported=Boolean,
    count=Integer,
    data=LargeBinary,
)

# `length` and `covered` are milliseconds: how long the average is, and how much of that has valid readings.
minute = station_table(
    "minute",
    "series start",
    rowid=False,
    series=Integer,
    start=BigInteger,
    length=Integer,
    raw=[Double],
    covered=Integer,
    flags=Integer,
)

_HOUR: dict[str, Any] = {
    "value": [Double],
    "raw": [Double],
    "covered": Integer,
    "flags": Integer,
    "made": BigInteger,
    "revision": BigInteger,
}
hour = station_table("hour", "series start", rowid=False, series=Integer, start=BigInteger, **_HOUR)
# The key's columns come first: otherwise the integrity check of SQLite 3.40 reports nulls that are not there.
hour_history = station_table(
    "hour_history",
    "series start replaced_by",
    rowid=False,
    series=Integer,
    start=BigInteger,
    replaced_by=BigInteger,
    **_HOUR,
)
Index("hour_by_revision", hour.c.station, hour.c.revision)

_CHECK: dict[str, Any] = {
    "series": Integer,
    "time": BigInteger,
    "zero": [Double],
    "span": [Double],
    "zero_reference": Double,
    "span_reference": Double,
    "verdict": Text,
    "used": Boolean,
    "detail": Text,
    "revision": BigInteger,
}
gas_check = station_table("gas_check", "series time", **_CHECK)
gas_check_history = station_table("gas_check_history", "series time replaced_by", **_CHECK, replaced_by=BigInteger)

# `kind` may end in a qualifier after a colon, as in "invalid:AN". See `records.Annotation`.
annotation = station_table(
    "annotation",
    "series revision",
    series=Integer,
    revision=BigInteger,
    start=BigInteger,
    stop=BigInteger,
    kind=Text,
    reason=Text,
    who=Text,
    made=BigInteger,
)

# See `station_records`. `number` orders the records of one revision. Only an undo has `undoes`, which is a revision.
station_record = station_table(
    "station_record",
    "revision number",
    revision=BigInteger,
    number=Integer,
    kind=Text,
    subject=Text,
    time=BigInteger,
    body=Text,
    undoes=[BigInteger],
    reason=Text,
    who=Text,
    made=BigInteger,
)
Index("station_record_by_kind", station_record.c.station, station_record.c.kind, station_record.c.time)

file_import = station_table(
    "file_import",
    "revision",
    revision=BigInteger,
    time=BigInteger,
    who=Text,
    file=Text,
    detail=Text,
    withdrawn_by=[BigInteger],
)

event = station_table(
    "event", "time id", time=BigInteger, id=Text, kind=Text, subject=Text, text=Text, who=Text, revision=BigInteger
)
Index("event_by_revision", event.c.station, event.c.revision)

alarm = station_table(
    "alarm",
    "since kind subject",
    since=BigInteger,
    kind=Text,
    subject=Text,
    text=Text,
    acknowledged=[BigInteger],
    acknowledged_by=[Text],
    cleared=[BigInteger],
    revision=BigInteger,
)

# The state of the monthly reports: a month is due while `changed` is a later revision than `reported`.
month = station_table("month", "month", month=Text, changed=BigInteger, reported=BigInteger)

report = station_table(
    "report",
    "month series number",
    month=Text,
    series=Integer,
    number=Integer,
    made=BigInteger,
    why=Text,
    software=Text,
    body=Text,
    revision=BigInteger,
)
