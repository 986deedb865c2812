"""What takes the place of a station's file when the hub tries an edit: its channels and its instruments."""

from pathlib import Path
from typing import Any, NamedTuple

from aqdaq.config.channels import Channel
from aqdaq.config.instruments import Instrument
from aqdaq.config.station import Site, Station, StationFile
from aqdaq.processing.request_policy import request_policy
from aqdaq.processing.site import site_description
from aqdaq.store.db.reader import StationReader


class _Connection(NamedTuple):
    """All that an edit asks of an instrument's driver settings."""

    model: str | None


def stand_in_station(reader: StationReader) -> Station:
    """Rebuild as much of the station file as edits read, from the stored settings. It has no path and no secret."""
    channels = {}
    for name in reader.names():
        is_in_station_file = reader.series[name].position is not None
        if is_in_station_file:
            shared_keys = {key: value for key, value in reader.settings(name) if key in Channel.model_fields}
            channels[name] = Channel.model_construct(**shared_keys)
    models = site_description(reader).models
    instruments = {}
    for name in request_policy(reader).instruments:
        connection: Any = _Connection(models.get(name))
        instruments[name] = Instrument.model_construct(connection=connection)
    site = Site.model_construct(id=reader.station, utc_offset=reader.utc_offset)
    file = StationFile.model_construct(station=site, instruments=instruments, channels=channels)
    return Station(Path("the station file"), file)
