"""The page that lists the changes to stored data, and undoes one."""

from dataclasses import replace

from fastapi import Request, Response

from aqdaq.web.common.pagination import PagingDep
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.templating import page
from aqdaq.web.views.changes import changes

CHANGES_PER_PAGE = 25

router = Router(include_in_schema=False)


@router.get("/changes")
async def changes_page(request: Request, source: StationDataDep, paging: PagingDep, routine: bool = False) -> Response:
    """Show the changes, newest first, with a button to undo each one that can be."""
    paging = replace(paging, limit=CHANGES_PER_PAGE)
    entries = await source.query(lambda reader: changes(reader, paging, with_routine=routine), commit_first=False)
    return await page(
        request, "changes.html", source=source, entries=entries, routine=routine, paged=paging.time is not None
    )
