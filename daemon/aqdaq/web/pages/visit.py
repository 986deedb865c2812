"""The Visit page: one analyzer at a time, with all that a technician does to it on site."""

from fastapi import Request, Response

from aqdaq.acquisition.station import LiveStation
from aqdaq.errors import AqdaqError, InputError
from aqdaq.timebase import parse_time
from aqdaq.web.api.equipment import query_equipment
from aqdaq.web.common.daemon_protocol import BackendDep
from aqdaq.web.common.routing import Router
from aqdaq.web.common.station_data import StationDataDep
from aqdaq.web.common.templating import page
from aqdaq.web.pages.data import Choice
from aqdaq.web.views.instruments import SHOW_VERDICT_MS, check_cards, is_checkable
from aqdaq.web.views.visits import VisitStatus, visit_status

router = Router(include_in_schema=False)


@router.get("/visit")
async def visit_page(
    request: Request, backend: BackendDep, source: StationDataDep, instrument: Choice = None
) -> Response:
    """Show an analyzer's routines. The default is one whose routine is unfinished, or else the first."""
    live = backend.live
    name = _chosen(live, instrument)
    place = None
    portable = []
    problem = f"{name} measures no channel."
    try:
        equipment = await query_equipment(source)
        place = next((place for place in equipment.instruments if place.instrument == name), None)
        portable = [cylinder for cylinder in equipment.cylinders if name and _can_check_with(live, name, cylinder.id)]
    except AqdaqError as error:
        # Without the database, an analyzer can still be recalibrated.
        problem = str(error)
    in_use = {span.cylinder for span in place.span_gases} if place else set()
    return await page(
        request,
        "visit.html",
        source=source,
        name=name,
        names=_analyzers(live),
        unfinished=[visit.instrument for visit in live.visits.unfinished],
        is_checkable=name is not None and is_checkable(live.equipped_station, name),
        place=place,
        portable=[cylinder for cylinder in reversed(portable) if cylinder.id not in in_use],
        problem=problem,
    )


@router.get("/live/visit")
async def visit_part(request: Request, backend: BackendDep, instrument: Choice = None) -> Response:
    """Show an analyzer's card, which the Visit page refreshes every second."""
    live = backend.live
    name = _chosen(live, instrument)
    if name is None:
        return Response()
    station = live.equipped_station
    status = backend.status()
    now = parse_time(status["time"])
    failed = [alarm["subject"] for alarm in status["alarms"] if alarm["kind"] == "check-failed"]
    return await page(
        request,
        "live/visit.html",
        name=name,
        station=station,
        status=status,
        run=check_cards(live.sequencer.runs, station, now).get(name),
        visit=_visit_to_show(live, name, now),
        is_checkable=is_checkable(station, name),
        has_failed_check=any(channel in failed for channel in station.channels_of(name)),
    )


def _analyzers(live: LiveStation) -> list[str]:
    return [name for name in live.instruments if live.station.channels_of(name)]


def _chosen(live: LiveStation, instrument: str | None) -> str | None:
    if instrument:
        return live.find(instrument).name
    unfinished = [visit.instrument for visit in live.visits.unfinished]
    return next(iter(unfinished + _analyzers(live)), None)


def _can_check_with(live: LiveStation, name: str, cylinder: str) -> bool:
    try:
        live.sequencer.plan(name, "", cylinder=cylinder)
    except InputError:
        return False
    return True


def _visit_to_show(live: LiveStation, name: str, now: int) -> VisitStatus | None:
    """Return the instrument's routine while it is unfinished, and afterwards until it is old or a check follows it."""
    visit = live.visits.by_instrument.get(name)
    if visit is None:
        return None
    run = live.sequencer.runs.get(name)
    is_outdated = now - visit.since >= SHOW_VERDICT_MS or (run is not None and run.started > visit.since)
    return None if visit.step == "done" and is_outdated else visit_status(live, visit)
