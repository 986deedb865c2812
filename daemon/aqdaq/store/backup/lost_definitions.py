"""Gives salvaged rows a station, a channel and settings again, where the rows that defined those are lost."""

from sqlalchemy import Connection, func, insert, select, update

from aqdaq.config.channels import ChannelSettings, stand_in_settings
from aqdaq.config.station import Station
from aqdaq.store.db import schema
from aqdaq.store.db.reader import station_key
from aqdaq.timebase import EARLIEST, LATEST


def restore_definitions(connection: Connection, station: Station) -> list[str]:
    """Add the missing rows from the station file, and return a sentence on each assumption that this makes."""
    key = station_key(connection, station.id) or _restore_station(connection, station)
    if key is None:
        return []
    in_file = station.settings | station.diagnostics
    series_rows = connection.execute(select(schema.series).filter_by(station=key))
    stored = {row.series: (row.name, row.unit) for row in series_rows}
    layers = connection.execute(select(schema.setting).filter_by(station=key).order_by(schema.setting.c.revision))
    latest_settings = {row.series: ChannelSettings.model_validate_json(row.body) for row in layers}
    with_series = [table for table in schema.metadata.sorted_tables if "series" in table.c]
    last_id = max(
        connection.scalar(select(func.max(table.c.series)).filter_by(station=key)) or 0 for table in with_series
    )

    notes = []
    for series in range(1, last_id + 1):
        settings = latest_settings.get(series)
        if series in stored:
            name, unit = stored[series]
        else:
            taken = {name for name, _ in stored.values()}
            name = _likely_name(
                series, settings, {name: in_file[name] for name in in_file if name not in taken}, station
            )
            known = settings or in_file.get(name) or stand_in_settings("unknown")
            unit = known.unit
            stored[series] = (name, unit)
            _add_series(connection, key, series, name, known, is_diagnostic=name in station.diagnostics)
            notes.append(f"The name of channel number {series} is lost. Its data are kept as {name}: check that.")
        if settings is None:
            body = (in_file.get(name) or stand_in_settings(unit)).model_dump_json(exclude_none=True)
            row = {"station": key, "series": series, "revision": 1, "start": EARLIEST, "stop": LATEST, "body": body}
            connection.execute(insert(schema.setting), row)
            notes.append(f"The earlier settings of {name} are lost. Today's now apply to all its data.")
    _raise_revision(connection, key)
    return notes


def _restore_station(connection: Connection, station: Station) -> int | None:
    """Give this station the rows that have none, if they are all of one station. Return its key."""
    keys: set[int] = set()
    for table in (schema.series, schema.setting, schema.hour):
        keys.update(connection.scalars(select(table.c.station).distinct()))
    keys -= set(connection.scalars(select(schema.station.c.id)))
    if len(keys) != 1:
        return None
    (key,) = keys
    connection.execute(
        insert(schema.station).values(id=key, name=station.id, utc_offset=station.utc_offset, revision=1)
    )
    return key


def _likely_name(
    series: int, settings: ChannelSettings | None, candidates: dict[str, ChannelSettings], station: Station
) -> str:
    """Find the one channel of the station file that fits the settings, or else the one in that place if it fits."""
    fitting = []
    if settings:
        fitting = [name for name, new in candidates.items() if (new.gas, new.unit) == (settings.gas, settings.unit)]
    if len(fitting) == 1:
        return fitting[0]
    # A new database numbers the channels in the order of the file.
    in_order = [*station.settings, *station.diagnostics]
    if series <= len(in_order) and in_order[series - 1] in fitting:
        return in_order[series - 1]
    return f"salvaged_{series}"


def _add_series(
    connection: Connection, key: int, series: int, name: str, settings: ChannelSettings, *, is_diagnostic: bool
) -> None:
    row = {
        "station": key,
        "series": series,
        "name": name,
        "kind": "diagnostic" if is_diagnostic else "channel",
        "gas": settings.gas,
        "unit": settings.unit,
        "position": None,
        # Nothing is known of its sampling intervals, so any of them may be long.
        "coarse_until": connection.scalar(select(func.max(schema.hour.c.start)).filter_by(station=key)) or EARLIEST,
        "retired_before": EARLIEST,
        "revision": 1,
    }
    connection.execute(insert(schema.series), row)


def _raise_revision(connection: Connection, key: int) -> None:
    """Make sure that the station's next revision is later than that of every row."""
    latest = connection.execute(select(schema.station.c.revision).filter_by(id=key)).scalar_one()
    for table in schema.metadata.sorted_tables:
        if "revision" in table.c and "station" in table.c:
            latest = max(latest, connection.scalar(select(func.max(table.c.revision)).filter_by(station=key)) or 0)
    connection.execute(update(schema.station).filter_by(id=key).values(revision=latest))
