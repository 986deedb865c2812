"""What a station accepts from its hub. It is stored, so that the hub offers only that."""

from typing import Annotated, ClassVar

from pydantic import Field

from aqdaq.config.base import Name
from aqdaq.config.uplink import Permission
from aqdaq.store.station_records import RecordBody

_CheckKinds = Annotated[list[Annotated[str, Field(max_length=40)]], Field(max_length=10)]


class RequestPolicy(RecordBody):
    """The daemon stores one whenever the station file or a cylinder changes this. It obeys the file, not this."""

    kind: ClassVar[str] = "request-policy"

    accept: Annotated[list[Permission], Field(max_length=10)] = []
    #: Each instrument, with the kinds of check that it can run with nobody on site.
    instruments: Annotated[dict[Name, _CheckKinds], Field(max_length=1000)] = {}
