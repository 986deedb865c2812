"""Logging in and out."""

import logging
import re
from dataclasses import dataclass
from typing import Annotated

from fastapi import Form, Query, Request, Response
from fastapi.responses import RedirectResponse

from aqdaq.store.db.accounts import Role
from aqdaq.web.app.auth_middleware import client_address, require_csrf
from aqdaq.web.common.authenticator import Authenticator
from aqdaq.web.common.errors import HttpError
from aqdaq.web.common.routing import Router
from aqdaq.web.common.templating import page

log = logging.getLogger(__name__)

router = Router()

FormField = Annotated[str, Form()]


@dataclass(frozen=True)
class Session:
    """The current user. `csrf_token` is null for one who sent an API token."""

    who: str
    role: Role
    csrf_token: str | None


@router.get("/api/v1/session", tags=["access"])
async def session(request: Request) -> Session:
    """Get the current user. With a cookie, send `csrf_token` as `X-CSRF-Token` with every change."""
    user = request.state.user
    csrf_token = None if user.has_token else request.state.csrf
    return Session(user.who, user.role, csrf_token)


@router.get("/login", include_in_schema=False)
async def login_page(request: Request, wanted: Annotated[str, Query(alias="next")] = "/") -> Response:
    """Show the login form, or send a user who is logged in on to the page that they wanted."""
    if request.state.user:
        return _redirect_within_site(wanted)
    return await page(request, "login.html", wanted=wanted, name="", problem=None)


@router.post("/login", include_in_schema=False)
async def log_in(
    request: Request, csrf: FormField = "", name: FormField = "", password: FormField = "", wanted: FormField = "/"
) -> Response:
    """Start a session, or show the form again with the reason why not."""
    try:
        require_csrf(request, csrf)
        request.state.cookie = await _new_session(request, name, password)
    except HttpError as error:
        problem = "This page had expired. Try again." if error.status_code == 403 else error.detail
        response = await page(request, "login.html", error.status_code, wanted=wanted, name=name, problem=problem)
        response.headers.update(error.headers or {})
        return response
    return _redirect_within_site(wanted)


@router.post("/logout", include_in_schema=False)
async def log_out(request: Request, csrf: FormField = "") -> Response:
    """End the session, and delete its cookie."""
    require_csrf(request, csrf)
    if request.state.user.account:
        await request.app.state.site.authenticator.end_session(request.state.cookie)
    request.state.cookie = ""
    return RedirectResponse("/login", 303)


async def _new_session(request: Request, name: str, password: str) -> str:
    site = request.app.state.site
    authenticator: Authenticator = site.authenticator
    address = client_address(request)
    now = authenticator.now()
    site.rate_limiter.record_attempt(address, name, now)
    account = await authenticator.verify(name, password)
    if account is None:
        # The name is not logged, because a password is sometimes typed in its place.
        log.warning("failed login from %s", address)
        raise HttpError(401, "That name and password do not match.")
    site.rate_limiter.record_success(address, name, now)
    log.info("%s logged in from %s", account.name, address)
    return await authenticator.begin_session(account)


def _redirect_within_site(wanted: str) -> Response:
    # A browser takes "//host" and "/\host" for another site.
    is_local_path = re.fullmatch(r"/(?!/)[^\\\s\x00-\x1f]*", wanted)
    return RedirectResponse(wanted if is_local_path else "/", 303)
