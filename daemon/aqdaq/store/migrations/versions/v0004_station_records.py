"""The station's dated records."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "station_record",
        sa.Column("station", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
        sa.Column("number", sa.Integer, nullable=False),
        sa.Column("kind", sa.Text, nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("time", sa.BigInteger, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("undoes", sa.BigInteger),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("made", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("station", "revision", "number"),
    )
    op.create_index("station_record_by_kind", "station_record", ["station", "kind", "time"])
    _create_requests()


def _create_requests() -> None:
    op.create_table(
        "request",
        sa.Column("station", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("number", sa.BigInteger, nullable=False),
        sa.Column("uid", sa.Text, nullable=False),
        sa.Column("asked", sa.BigInteger, nullable=False),
        sa.Column("expires", sa.BigInteger, nullable=False),
        sa.Column("who", sa.Text, nullable=False),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("summary", sa.Text, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("basis", sa.Text, nullable=False),
        sa.Column("fetched", sa.BigInteger),
        sa.Column("state", sa.Text, nullable=False),
        sa.Column("settled", sa.BigInteger),
        sa.Column("answer", sa.Text),
        sa.Column("is_open", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("station", "number"),
    )
    op.create_index("request_by_openness", "request", ["station", "is_open", "number"])
    op.create_index("request_by_time", "request", ["asked"])
    op.create_table(
        "request_answer",
        sa.Column("station", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("uid", sa.Text, nullable=False),
        sa.Column("answer", sa.Text, nullable=False),
        sa.PrimaryKeyConstraint("station", "uid"),
    )
