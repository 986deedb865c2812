"""The page of a station's analyzers, cylinders and converters. A hub serves it for each of its stations."""

from fastapi import Request, Response

from aqdaq.web.api.equipment import query_equipment
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.templating import page

router = Router(include_in_schema=False)


@router.get("/equipment")
async def equipment_page(request: Request, source: StationDataDep) -> Response:
    """Show what is in place and its history, with the forms that record a change."""
    return await page(request, "equipment.html", source=source, equipment=await query_equipment(source))
