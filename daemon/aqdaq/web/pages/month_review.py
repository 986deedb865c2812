"""The page on which a month is reviewed, signed off and reopened."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request, Response

from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.templating import page
from aqdaq.web.views.month_review import read_month_review
from aqdaq.web.views.months import months_to_choose

router = Router(include_in_schema=False)


@router.get("/review/month")
async def month_review_page(
    request: Request, source: StationDataDep, month: Annotated[str | None, Query(max_length=200)] = None
) -> Response:
    """Show a month's levels and open questions, with the forms that settle and sign them."""
    now = source.now()
    months, chosen = await source.query(lambda reader: months_to_choose(reader, month, now))
    review = await source.run_in_child(partial(read_month_review, month=chosen, now=now))
    return await page(request, "month_review.html", source=source, month=chosen, months=months, review=review)
