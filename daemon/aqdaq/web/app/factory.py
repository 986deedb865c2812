"""Builds the web application that a station's console and a hub's both start from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.middleware.gzip import GZipMiddleware
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Receive, Scope, Send

from aqdaq.auth.hashing import digest
from aqdaq.config.web import Web
from aqdaq.web.app import login, static_files
from aqdaq.web.app.auth_middleware import AuthMiddleware, wants_page
from aqdaq.web.app.jinja import make_environment
from aqdaq.web.app.openapi import make_api
from aqdaq.web.app.rate_limit import LoginRateLimiter
from aqdaq.web.common.authenticator import Authenticator
from aqdaq.web.common.errors import json_error_response
from aqdaq.web.common.routing import add_routes
from aqdaq.web.common.templating import page

#: The routes that give the data of charts end in one of these.
_CHART_ROUTES = ("/series", "/control-chart", "/trace")


@dataclass(frozen=True)
class WebApp:
    """The settings that differ between a station's console and a hub's."""

    title: str
    web: Web
    authenticator: Authenticator
    #: The label and path of each entry.
    menu: Sequence[tuple[str, str]] = ()
    #: Prefixes of the paths whose routes check their own credentials.
    exempt: Sequence[str] = ()
    #: A folder of further templates.
    templates: Path | None = None
    rate_limiter: LoginRateLimiter = field(default_factory=LoginRateLimiter)


def make_web_app(site: WebApp) -> FastAPI:
    """Build an application with logins, static files and error pages. The caller adds its own routes."""
    app = make_api(_error_response)
    app.state.site = site
    app.state.templates = make_environment(site.templates)
    add_routes(app, login.router, static_files.router)
    app.add_middleware(_compress_chart_data)
    app.add_middleware(
        AuthMiddleware,
        web=site.web,
        authenticator=site.authenticator,
        # A browser shares cookies between the ports of a host, as when several stations are reached through tunnels.
        cookie_name=f"aqdaq-{digest(site.title)[:8]}",
        exempt=site.exempt,
        respond=_error_response,
    )
    return app


def _compress_chart_data(app: ASGIApp) -> ASGIApp:
    """Compress the data of charts, and no page: its length would give away its CSRF token (the BREACH attack)."""
    compressing_app = GZipMiddleware(app, compresslevel=1)

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "")
        if path.startswith("/api/") and path.endswith(_CHART_ROUTES):
            await compressing_app(scope, receive, send)
        else:
            await app(scope, receive, send)

    return dispatch


async def _error_response(request: Request, error: HTTPException) -> Response:
    # A download is under /api/, but a person who clicks its link should get a page too.
    is_navigation = request.headers.get("sec-fetch-mode") == "navigate"
    if not (wants_page(request) or is_navigation):
        return await json_error_response(request, error)
    response = await page(request, "error.html", error.status_code, error=error)
    response.headers.update(error.headers or {})
    return response
