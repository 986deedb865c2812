"""What the station file says about the site and its instruments. It is stored, so that a hub knows it too."""

from typing import Annotated, ClassVar

from pydantic import Field

from aqdaq.config.base import Date, Label, Latitude, Longitude, Name
from aqdaq.config.exports import Aqs, Eea
from aqdaq.store.station_records import RecordBody


class SiteDescription(RecordBody):
    """The daemon stores one whenever the station file changes any of this."""

    kind: ClassVar[str] = "site"

    name: Label | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None
    #: The model of each instrument, or None where the station file names none.
    models: Annotated[dict[Name, Annotated[str, Field(max_length=300)] | None], Field(max_length=1000)] = {}
    #: The codes that regulators know the station by.
    aqs: Aqs = Field(default_factory=Aqs)
    eea: Eea = Field(default_factory=Eea)
    #: The expiry dates of `alarms.cylinders`, by the cylinder's id.
    cylinder_last_days: Annotated[dict[Annotated[str, Field(max_length=200)], Date], Field(max_length=1000)] = {}
