"""The first format."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_NAMED = "JOIN station ON station.id = t.station JOIN series ON series.station = t.station AND series.series = t.series"
_COARSE = 1 << 21


def upgrade() -> None:
    _create_tables()
    _create_views()


def _create_views() -> None:
    postgres = op.get_bind().dialect.name == "postgresql"

    def utc(column: str) -> str:
        if postgres:
            return f"to_timestamp({column} / 1000.0)"
        return f"strftime('%Y-%m-%dT%H:%M:%fZ', {column} / 1000.0, 'unixepoch')"

    def view(name: str, table: str, columns: str, where: str = "TRUE") -> None:
        names = "station.name AS station, series.name AS channel, series.unit"
        op.execute(f"CREATE VIEW {name} AS SELECT {names}, {columns} FROM {table} t {_NAMED} WHERE {where}")

    start, time = f"{utc('t.start')} AS time, t.start AS time_ms", f"{utc('t.time')} AS time, t.time AS time_ms"
    view("recent_readings", "reading", f"{time}, t.value, t.flags")
    view("minutes", "minute", f"{start}, t.raw, t.covered / 60000.0 AS coverage, t.flags", f"t.flags & {_COARSE} = 0")
    view("hours", "hour", f"{start}, t.value, t.raw, t.covered / 3600000.0 AS coverage, t.flags, t.revision")
    view("checks", "gas_check", f"{time}, t.zero, t.span, t.zero_reference, t.span_reference, t.verdict, t.used")
    view(
        "reports",
        "report",
        f"t.month, t.number AS revision, {utc('t.made')} AS made, t.body{'::jsonb' if postgres else ''} AS body",
        "NOT EXISTS (SELECT 1 FROM report later WHERE later.station = t.station AND later.month = t.month"
        " AND later.series = t.series AND later.number > t.number)",
    )


def _create_tables() -> None:
    op.create_table(
        "station",
        sa.Column("id", sa.Integer),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("utc_offset", sa.Integer, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "revision",
        sa.Column("station", sa.Integer),
        sa.Column("revision", sa.BigInteger),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("why", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("station", "revision"),
    )
    op.create_table(
        "series",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("gas", sa.Text),
        sa.Column("unit", sa.Text, nullable=False),
        sa.Column("position", sa.Integer),
        sa.Column("coarse_until", sa.BigInteger, nullable=False),
        sa.Column("retired_before", sa.BigInteger, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "series"),
    )
    op.create_table(
        "setting",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("revision", sa.BigInteger),
        sa.Column("start", sa.BigInteger),
        sa.Column("stop", sa.BigInteger, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "revision", "start"),
    )
    op.create_table(
        "reading",
        sa.Column("station", sa.Integer),
        sa.Column("time", sa.BigInteger),
        sa.Column("series", sa.Integer),
        sa.Column("value", sa.Double),
        sa.Column("flags", sa.Integer, nullable=False),
        sa.Column("step", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("station", "time", "series"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "block",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("start", sa.BigInteger),
        sa.Column("revision", sa.BigInteger),
        sa.Column("stop", sa.BigInteger, nullable=False),
        sa.Column("imported", sa.Boolean, nullable=False),
        sa.Column("count", sa.Integer, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "start", "revision", "stop"),
    )
    op.create_table(
        "minute",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("start", sa.BigInteger),
        sa.Column("length", sa.Integer, nullable=False),
        sa.Column("raw", sa.Double),
        sa.Column("covered", sa.Integer, nullable=False),
        sa.Column("flags", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "start"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "hour",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("start", sa.BigInteger),
        sa.Column("value", sa.Double),
        sa.Column("raw", sa.Double),
        sa.Column("covered", sa.Integer, nullable=False),
        sa.Column("flags", sa.Integer, nullable=False),
        sa.Column("made", sa.BigInteger, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "start"),
        sqlite_with_rowid=False,
    )
    op.create_index("hour_by_revision", "hour", ["station", "revision"])
    op.create_table(
        "hour_history",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("start", sa.BigInteger),
        sa.Column("replaced_by", sa.BigInteger),
        sa.Column("value", sa.Double),
        sa.Column("raw", sa.Double),
        sa.Column("covered", sa.Integer, nullable=False),
        sa.Column("flags", sa.Integer, nullable=False),
        sa.Column("made", sa.BigInteger, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "start", "replaced_by"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "gas_check",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("time", sa.BigInteger),
        sa.Column("zero", sa.Double),
        sa.Column("span", sa.Double),
        sa.Column("zero_reference", sa.Double, nullable=False),
        sa.Column("span_reference", sa.Double, nullable=False),
        sa.Column("verdict", sa.Text, nullable=False),
        sa.Column("used", sa.Boolean, nullable=False),
        sa.Column("detail", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "time"),
    )
    op.create_table(
        "gas_check_history",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("time", sa.BigInteger),
        sa.Column("zero", sa.Double),
        sa.Column("span", sa.Double),
        sa.Column("zero_reference", sa.Double, nullable=False),
        sa.Column("span_reference", sa.Double, nullable=False),
        sa.Column("verdict", sa.Text, nullable=False),
        sa.Column("used", sa.Boolean, nullable=False),
        sa.Column("detail", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("replaced_by", sa.BigInteger),
        sa.PrimaryKeyConstraint("station", "series", "time", "replaced_by"),
    )
    op.create_table(
        "annotation",
        sa.Column("station", sa.Integer),
        sa.Column("series", sa.Integer),
        sa.Column("revision", sa.BigInteger),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("stop", sa.BigInteger, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("made", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "series", "revision"),
    )
    op.create_table(
        "file_import",
        sa.Column("station", sa.Integer),
        sa.Column("revision", sa.BigInteger),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("file", sa.Text, nullable=False),
        sa.Column("detail", sa.Text, nullable=False),
        sa.Column("withdrawn_by", sa.BigInteger),
        sa.PrimaryKeyConstraint("station", "revision"),
    )
    op.create_table(
        "event",
        sa.Column("station", sa.Integer),
        sa.Column("time", sa.BigInteger),
        sa.Column("id", sa.Text),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "time", "id"),
    )
    op.create_index("event_by_revision", "event", ["station", "revision"])
    op.create_table(
        "alarm",
        sa.Column("station", sa.Integer),
        sa.Column("since", sa.BigInteger),
        sa.Column("kind", sa.Text),
        sa.Column("subject", sa.Text),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("acknowledged", sa.BigInteger),
        sa.Column("acknowledged_by", sa.Text),
        sa.Column("cleared", sa.BigInteger),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "since", "kind", "subject"),
    )
    op.create_table(
        "month",
        sa.Column("station", sa.Integer),
        sa.Column("month", sa.Text),
        sa.Column("changed", sa.BigInteger, nullable=False),
        sa.Column("reported", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "month"),
    )
    op.create_table(
        "report",
        sa.Column("station", sa.Integer),
        sa.Column("month", sa.Text),
        sa.Column("series", sa.Integer),
        sa.Column("number", sa.Integer),
        sa.Column("made", sa.BigInteger, nullable=False),
        sa.Column("why", sa.Text, nullable=False),
        sa.Column("software", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "month", "series", "number"),
    )
