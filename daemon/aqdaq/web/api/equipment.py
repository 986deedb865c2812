"""The API's routes for cylinders, analyzers and converters. Each that records something has a dry run."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from aqdaq.processing.edits import (
    AddCylinder,
    AmendCylinder,
    ChangeCylinder,
    ConnectCylinder,
    InstallAnalyzer,
    SetConverter,
)
from aqdaq.processing.edits.analyzers import EfficiencyFraction, EfficiencyUncertainty
from aqdaq.processing.edits.base import Reason
from aqdaq.processing.edits.certificate_fields import CertificateFields
from aqdaq.processing.edits.equipment_fields import Identifier
from aqdaq.processing.site import site_description
from aqdaq.web.api.editor import Editor, EditorDep, Effect
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationData, StationDataDep
from aqdaq.web.common.time_range import TimeText, parse_time_field
from aqdaq.web.views.equipment import Equipment, read_equipment

#: This only reads stored data, so a hub serves it for each of its stations.
data_router = Router()
router = Router(prefix="/api/v1", tags=["equipment"])

_Name = Annotated[str, Field(max_length=200)]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    reason: Reason | None = None


class CertificateRequest(CertificateFields, _Request):
    """A cylinder's certificate. `values` are by gas, and `expires` is the last valid day.

    `u` is a standard uncertainty: a percentage such as "1%", or a number in `unit`. The default unit is the channel's.
    """

    id: Identifier


class CertificateAmendmentRequest(CertificateRequest):
    """The figures of a certificate that are wrong. The others stay as they are."""

    reason: Reason


class ConnectionRequest(_Request):
    """A cylinder, and the `instrument` or the `channels` whose span gas it is from `at` on. The default is now."""

    id: Identifier
    instrument: _Name | None = None
    channels: Annotated[list[_Name], Field(max_length=1000)] = []
    at: TimeText | None = None


class CylinderChangeRequest(CertificateRequest, ConnectionRequest):
    """A new cylinder's certificate, and where it is connected."""


class InstallationRequest(_Request):
    """The unit that is in place from `at` on. The default is now."""

    serial: Identifier
    at: TimeText | None = None
    converter_efficiency: EfficiencyFraction | None = None


class ConverterRequest(_Request):
    """A converter's efficiency from `at` on, and its standard uncertainty. Both are fractions."""

    efficiency: EfficiencyFraction
    u: EfficiencyUncertainty | None = None
    at: TimeText | None = None


@data_router.get("/equipment")
async def equipment(source: StationDataDep) -> Equipment:
    """Get what is in place as each instrument, and every cylinder, analyzer and converter efficiency on record."""
    return await query_equipment(source)


async def query_equipment(source: StationData) -> Equipment:
    """Read a station's equipment, with the expiry dates that its station file has given."""
    return await source.query(
        lambda reader: read_equipment(reader, source.now(), site_description(reader).cylinder_last_days)
    )


@router.post("/cylinders")
async def add_cylinder(request: CertificateRequest, editor: EditorDep) -> Effect:
    """Register a cylinder's certificate."""
    return await editor.apply(AddCylinder(**_edit_fields(request, editor)))


@router.post("/cylinders/amendments")
async def amend_cylinder(request: CertificateAmendmentRequest, editor: EditorDep) -> Effect:
    """Correct a certificate, and every check that used the cylinder."""
    return await editor.apply(AmendCylinder(**_edit_fields(request, editor)))


@router.post("/cylinders/connections")
async def connect_cylinder(request: ConnectionRequest, editor: EditorDep) -> Effect:
    """Make a cylinder the span gas. Checks that are already stored since `at` are judged again."""
    return await editor.apply(ConnectCylinder(**_edit_fields(request, editor)))


@router.post("/cylinders/changes")
async def change_cylinder(request: CylinderChangeRequest, editor: EditorDep) -> Effect:
    """Register a new cylinder and connect it, as one revision."""
    return await editor.apply(ChangeCylinder(**_edit_fields(request, editor)))


@router.post("/instruments/{name}/analyzers")
async def install_analyzer(name: str, request: InstallationRequest, editor: EditorDep) -> Effect:
    """Record that a unit went in as this instrument. That is an adjustment of all its channels."""
    return await editor.apply(InstallAnalyzer(instrument=name, **_edit_fields(request, editor)))


@router.post("/instruments/{name}/converter")
async def set_converter(name: str, request: ConverterRequest, editor: EditorDep) -> Effect:
    """Record the efficiency of the instrument's NO2 converter."""
    return await editor.apply(SetConverter(instrument=name, **_edit_fields(request, editor)))


def _edit_fields(request: _Request, editor: Editor) -> dict[str, Any]:
    """Return the fields that the request gives, as the edits name them."""
    fields = request.model_dump(exclude_none=True)
    if "at" in fields:
        fields["time"] = parse_time_field("at", fields.pop("at"), editor.station.utc_offset)
    return fields
