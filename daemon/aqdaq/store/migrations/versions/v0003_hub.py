"""The uplink and the hub."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    _create_uplink()
    _create_hub()


def _station() -> sa.Column[int]:
    return sa.Column("station", sa.Integer, nullable=False, autoincrement=False)


def _create_uplink() -> None:
    op.create_table(
        "removal",
        _station(),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("series", sa.Integer, nullable=False),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "revision", "series", "start"),
    )
    op.create_table(
        "mark",
        _station(),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("mark", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("station", "revision"),
        sqlite_with_rowid=False,
    )
    op.create_index("hour_history_by_revision", "hour_history", ["station", "replaced_by"])
    for table in ("gas_check", "alarm", "report"):
        op.create_index(f"{table}_by_revision", table, ["station", "revision"])


def _create_hub() -> None:
    op.create_table(
        "member",
        _station(),
        sa.Column("token", sa.Text),
        sa.Column("former_token", sa.Text),
        sa.Column("added", sa.BigInteger, nullable=False),
        sa.Column("heard", sa.BigInteger),
        sa.Column("patience", sa.BigInteger, nullable=False),
        sa.Column("silent_since", sa.BigInteger),
        sa.Column("progress", sa.Text, nullable=False),
        sa.Column("status", sa.Text),
        sa.PrimaryKeyConstraint("station"),
    )
    op.create_table(
        "summary",
        _station(),
        sa.Column("month", sa.Text, nullable=False),
        sa.Column("series", sa.Integer, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("station", "month", "series"),
    )
    op.create_index("summary_by_month", "summary", ["month"])
    op.create_table(
        "hub_job",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("due", sa.BigInteger, nullable=False),
        sa.Column("memory", sa.Text, nullable=False),
    )
