"""Routes are prepared at their first use, so a mistake in one would not show at start-up."""

import threading
from pathlib import Path
from unittest.mock import MagicMock

import httpx
import pytest
from fastapi import Depends

from aqdaq.config.hub import Hub, HubFile
from aqdaq.config.web import Web
from aqdaq.hub.server import hub_app
from aqdaq.web.api.station import socket_app
from aqdaq.web.app.openapi import make_api
from aqdaq.web.common import routing
from aqdaq.web.common.routing import LazyRoute, Router, add_routes
from aqdaq.web.pages.station import console_app


@pytest.mark.parametrize("server", ["console", "socket", "hub"])
def test_every_route_can_be_prepared(server):
    state = MagicMock()
    state.backend.station.id = "cabin"
    make_app = {
        "console": lambda: console_app(state, Web()),
        "socket": lambda: socket_app(state),
        "hub": lambda: hub_app(Hub(Path("hub.toml"), HubFile()), MagicMock(), MagicMock(), lambda: 0),
    }
    routes = [route for route in make_app[server]().routes if isinstance(route, LazyRoute)]

    assert routes
    for route in routes:
        prepared = route.prepare()
        assert (prepared.path, prepared.methods) == (route.path, {route.method})


async def test_only_a_route_that_is_used_is_prepared_once_and_off_the_event_loop(monkeypatch):
    prepared = []

    class WatchedRoute(routing.APIRoute):
        def __init__(self, path, *arguments, **options):
            prepared.append((path, threading.current_thread() is threading.main_thread()))
            super().__init__(path, *arguments, **options)

    async def double(number: int) -> int:
        return 2 * number

    monkeypatch.setattr(routing, "APIRoute", WatchedRoute)
    visits = []
    inner = Router("/inner")
    inner.get("/used/{number}")(double)
    inner.get("/unused/{number}")(double)
    outer = Router("/outer", dependencies=[Depends(lambda: visits.append("outer"))])
    outer.include(inner)
    app = make_api()
    add_routes(app, outer)

    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://station") as client:
        assert (await client.get("/outer/inner/used/4")).json() == 8
        assert (await client.get("/outer/inner/used/four")).status_code == 422
        refused = await client.head("/outer/inner/used/4")

    assert (refused.status_code, refused.headers["allow"]) == (405, "GET")
    assert visits == ["outer", "outer"]
    assert prepared == [("/outer/inner/used/{number}", False)]
