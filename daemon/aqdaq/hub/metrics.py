"""A hub's `/healthz` and `/metrics`."""

from collections import Counter
from collections.abc import Callable, Iterator

from fastapi import Response
from fastapi.responses import JSONResponse
from prometheus_client.metrics_core import Metric

from aqdaq import __version__
from aqdaq.errors import AqdaqError
from aqdaq.hub.context import TheHub
from aqdaq.hub.station_status import STATES, StationSummary
from aqdaq.web.api.metrics import gauge, metrics_response, unix_seconds
from aqdaq.web.common.routing import Router

router = Router(tags=["monitoring"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", openapi_extra={"security": []})
async def health(context: TheHub) -> Response:
    """Answer 200 while this process can reach the database, and otherwise 503. A proxy can route by it."""
    try:
        await context.read(lambda connection: None)
    except AqdaqError:
        return JSONResponse({"status": "database away"}, 503)
    return JSONResponse({"status": "ok"})


@router.get("/metrics", response_class=Response)
async def metrics(context: TheHub) -> Response:
    """Return the network's metrics for Prometheus. Every hub process gives the same values."""
    return await context.query(
        lambda connection: metrics_response(_network_metrics(context.station_summaries(connection)))
    )


def _network_metrics(summaries: list[StationSummary]) -> Iterator[Metric]:
    yield gauge("hub_info", "The hub's software.", "version", {(__version__,): 1})
    counts = Counter(summary["state"] for summary in summaries)
    yield gauge("hub_stations", "Stations in each state.", "state", {(state,): counts[state] for state in STATES})

    expected = [summary for summary in summaries if summary["state"] != "revoked"]

    def station_gauge(name: str, meaning: str, value_of: Callable[[StationSummary], float | None]) -> Metric:
        values = {(summary["station"],): value_of(summary) for summary in expected}
        return gauge(f"hub_station_{name}", meaning, "station", values)

    yield station_gauge("silent", "1 while it is silent.", lambda summary: summary["state"] == "silent")
    yield station_gauge(
        "heard_timestamp_seconds", "When it was last heard.", lambda summary: unix_seconds(summary["heard"])
    )
    yield station_gauge("alarms", "Its active alarms at that time.", lambda summary: summary["alarm_count"])
    yield station_gauge(
        "capture_ratio", "Its worst channel's capture over 24 hours.", lambda summary: summary["capture"]
    )
