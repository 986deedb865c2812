"""The tables of replication: what a station keeps for its uplink, and what a hub keeps about its stations."""

from sqlalchemy import BigInteger, Boolean, Column, Index, Integer, Table, Text

from aqdaq.store.db import schema
from aqdaq.store.db.schema import metadata, station_table

#: The hours that a revision deleted.
removal = station_table("removal", "revision series start", revision=BigInteger, series=Integer, start=BigInteger)

#: Checkpoints: a random id (`mark`) for the database as it was at a revision. A restored one lacks the later ids.
mark = station_table("mark", "revision", rowid=False, revision=BigInteger, mark=Text)

#: A station's answer to each request of its hub, as JSON.
request_answer = station_table("request_answer", "uid", uid=Text, answer=Text)

# The uplink asks these tables for what is new, every few minutes for years.
BY_REVISION = [
    Index(f"{table.name}_by_revision", table.c.station, table.c[column])
    for table, column in (
        (schema.hour_history, "replaced_by"),
        (schema.gas_check, "revision"),
        (schema.alarm, "revision"),
        (schema.report, "revision"),
    )
]

#: The stations registered with a hub. See `hub.stations.RegisteredStation`. `progress` and `status` are JSON.
member = station_table(
    "member",
    "",
    token=[Text],
    former_token=[Text],
    added=BigInteger,
    heard=[BigInteger],
    patience=BigInteger,
    silent_since=[BigInteger],
    progress=Text,
    status=[Text],
)

#: What the network's monthly table shows of each report.
summary = station_table("summary", "month series", month=Text, series=Integer, body=Text)
Index("summary_by_month", summary.c.month)

#: What a hub's users have asked of its stations. See `hub.requests.StoredRequest`.
request = station_table(
    "request",
    "number",
    number=BigInteger,
    uid=Text,
    asked=BigInteger,
    expires=BigInteger,
    who=Text,
    role=Text,
    summary=Text,
    action=Text,
    basis=Text,
    fetched=[BigInteger],
    state=Text,
    settled=[BigInteger],
    answer=[Text],
    is_open=Boolean,
)
Index("request_by_openness", request.c.station, request.c.is_open, request.c.number)
Index("request_by_time", request.c.asked)

#: When each of a hub's jobs is next due, and the JSON that it leaves for its next run.
hub_job = Table(
    "hub_job",
    metadata,
    Column("name", Text, primary_key=True),
    Column("due", BigInteger, nullable=False),
    Column("memory", Text, nullable=False),
)
