"""What the station's record holds about cylinders, analyzers and their converters."""

from datetime import date
from typing import Annotated, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from aqdaq.config.base import Dof, Label
from aqdaq.store.station_records import RecordBody

#: A certificate has at most this many gases.
MAX_GASES = 50
LOWEST_EFFICIENCY = 0.4
HIGHEST_EFFICIENCY = 1.05

Concentration = Annotated[float, Field(gt=0, le=1e12)]
ConverterEfficiency = Annotated[float, Field(ge=LOWEST_EFFICIENCY, le=HIGHEST_EFFICIENCY)]
ConverterUncertainty = Annotated[float, Field(ge=0, le=0.5)]
_Channels = Annotated[tuple[Label, ...], Field(min_length=1, max_length=10_000)]


class CertifiedGas(BaseModel):
    """What a certificate says of one gas. A field is None where it is not known, or where an amendment leaves it."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    value: Concentration | None = None
    #: Given along with `value`.
    unit: Annotated[str, Field(max_length=40)] | None = None
    #: The standard uncertainty, as a share of the value.
    u_share: Annotated[float, Field(ge=0)] | None = None
    dof: Dof | None = None


class CertificateEntered(RecordBody):
    """A cylinder's certificate, or a correction of it. The record's subject is the cylinder's id.

    `adopted` takes down what the station file or the checks said of a cylinder before it had a record of its own.
    """

    kind: ClassVar[str] = "certificate"

    action: Literal["adopted", "added", "amended"]
    #: By gas. A channel that has no gas goes by its own name.
    gases: Annotated[dict[Label, CertifiedGas], Field(max_length=MAX_GASES)]
    #: The last day on which it is valid.
    expires: date | None = None


class CylinderConnected(RecordBody):
    """From the record's time on, the cylinder that is its subject gives the span gas of these channels."""

    kind: ClassVar[str] = "connection"

    channels: _Channels


class AnalyzerInstalled(RecordBody):
    """From the record's time on, this unit is in place as the instrument that is its subject."""

    kind: ClassVar[str] = "analyzer"

    serial: Label
    model: Label | None = None
    #: The channels that it measures, and an NO2 that is derived from them.
    channels: _Channels


class ConverterMeasured(RecordBody):
    """From the record's time on, the converter of the instrument that is its subject has this efficiency."""

    kind: ClassVar[str] = "converter"

    #: The NOx channel that is measured through the converter.
    channel: Label
    efficiency: ConverterEfficiency
    u: ConverterUncertainty | None = None
