"""The host, login and CSRF checks on every request over TCP. A route needs an account unless it is named here."""

import asyncio
import hmac
import socket
from collections.abc import Sequence
from urllib.parse import quote

from fastapi import Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from aqdaq.auth.hashing import csrf_token, new_secret
from aqdaq.config.web import Web, is_loopback, split_address
from aqdaq.errors import AqdaqError
from aqdaq.timebase import SECOND
from aqdaq.web.common.authenticator import SESSION_LIFETIME_MS, Authenticator, User
from aqdaq.web.common.errors import ErrorResponder, HttpError, as_http_error, json_error_response

MAX_BODY_BYTES = 64 * 1024
MAX_QUERY_BYTES = 8 * 1024
BODY_TIMEOUT_S = 20
#: The login page, and the files that it loads.
PUBLIC_PATHS = ("/login", "/static/console.css", "/static/icon.svg")
# These are plain forms, whose routes look for the CSRF token in the body.
_FORM_PATHS = ("/login", "/logout")
_READ_METHODS = ("GET", "HEAD")
_PROXY_HEADERS = ("forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip")
# Starts the cookie of a browser that has not logged in. Such a cookie only ties a CSRF token to that browser.
_ANONYMOUS_PREFIX = "anonymous."

_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
    " connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def wants_page(request: Request) -> bool:
    """Tell whether the client expects an HTML page, and not JSON."""
    return "text/html" in request.headers.get("accept", "") and not request.url.path.startswith("/api/")


def client_address(request: Request) -> str:
    """Return the client's IP address. Behind a trusted proxy, this is the one that the proxy forwards."""
    return request.client.host if request.client else "unknown"


def require_csrf(request: Request, given: str) -> None:
    """Raise a 403 error unless `given` is this browser's CSRF token and the request comes from our own page."""
    # A page on another port of this host can plant a cookie, so the token alone is not enough.
    is_cross_origin = request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
    if is_cross_origin or not hmac.compare_digest(given.encode(errors="replace"), request.state.csrf.encode()):
        raise HttpError(
            403,
            "a change needs a CSRF token or an API token. In a browser, load the page again. From a script, send"
            " `Authorization: Bearer TOKEN`, with a token from `aqdaq user token`; or send the cookie of"
            " `GET /api/v1/session`, and its csrf_token as `X-CSRF-Token`.",
        )


class AuthMiddleware:
    """Checks each request, and sets `user`, `cookie` and `csrf` in its state.

    A route replaces the session cookie by setting `request.state.cookie`, and deletes it by setting that to "".

    Args:
        exempt: Prefixes of the paths whose routes check their own credentials and body sizes.
        respond: Makes the response to a request that is refused.
    """

    def __init__(
        self,
        app: ASGIApp,
        web: Web,
        authenticator: Authenticator,
        cookie_name: str,
        exempt: Sequence[str],
        respond: ErrorResponder,
    ) -> None:
        self._app = app
        self._web = web
        self._authenticator = authenticator
        self._cookie_name = cookie_name
        self._exempt = tuple(exempt)
        self._respond = respond
        self._hosts = {*web.hosts, web.address[0]}
        if not web.is_loopback:
            machine = socket.gethostname().lower()
            self._hosts |= {machine, f"{machine}.local"}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request = Request(scope, receive)
        request.state.user = None
        request.state.cookie = None
        request.state.csrf = ""

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._add_headers(request, MutableHeaders(scope=message))
            await send(message)

        app: ASGIApp = self._app
        if not self._is_known_host(request):
            text = "this server is not known by that name. Add the name to web.hosts, and restart it."
            app = await json_error_response(request, HttpError(400, text))
        elif scope["path"] != "/healthz" and not scope["path"].startswith(self._exempt):
            try:
                await self._authorize(request)
                receive = _replay(await _read_body(request), receive)
            except (HTTPException, AqdaqError) as error:
                app = await self._error_response(request, as_http_error(error))
        return await app(scope, receive, send_with_headers)

    def _is_known_host(self, request: Request) -> bool:
        """Guard against DNS rebinding: a stranger's name that resolves to this machine would share our origin."""
        host, _ = split_address(request.headers.get("host", "")) or ("", None)
        if not host:
            return False
        local_address, _ = request.scope.get("server") or ("", None)
        return is_loopback(host) or host in self._hosts or host == local_address.removeprefix("::ffff:")

    async def _authorize(self, request: Request) -> None:
        """Fill in the request's state, and raise an `HttpError` if the user may not make this request."""
        path = request.scope["path"]
        state = request.state
        if len(request.scope["query_string"]) > MAX_QUERY_BYTES:
            raise HttpError(414, f"the query is longer than {MAX_QUERY_BYTES} bytes. Ask for less at once.")
        if path in PUBLIC_PATHS and path not in _FORM_PATHS:
            return
        state.cookie = request.cookies.get(self._cookie_name) or _ANONYMOUS_PREFIX + new_secret()
        state.csrf = csrf_token(state.cookie)
        user = await self._identify(request)
        state.user = user
        if path in PUBLIC_PATHS:
            return
        if user is None:
            text = "log in first, or send `Authorization: Bearer TOKEN` with a token from `aqdaq user token`."
            raise HttpError(401, text, {"WWW-Authenticate": "Bearer"})
        if request.method not in _READ_METHODS and path not in _FORM_PATHS:
            if not user.may("operator"):
                raise HttpError(403, f"{user.account} is a viewer, and cannot change anything. Ask an operator.")
            if not user.has_token:
                require_csrf(request, request.headers.get("x-csrf-token", ""))

    async def _identify(self, request: Request) -> User | None:
        known = await self._authenticator.accounts()
        has_accounts = bool(known.accounts)
        is_proxied = any(name in request.headers for name in _PROXY_HEADERS)
        if not has_accounts and (self._web.is_exposed or is_proxied):
            raise HttpError(403, "there are no accounts, so nobody is let in. Make one with `aqdaq user add`.")
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        # A token is checked even with no accounts: a station's uplink token, or an expired one, must not seem to work.
        if scheme.lower() == "bearer":
            return await self._authenticator.identify(token.strip(), token=True)
        if not has_accounts:
            return User(f"console at {client_address(request)}", "manager")
        if request.state.cookie.startswith(_ANONYMOUS_PREFIX):
            return None
        return await self._authenticator.identify(request.state.cookie, token=False)

    async def _error_response(self, request: Request, error: HTTPException) -> Response:
        if error.status_code == 401 and request.method == "GET" and wants_page(request):
            wanted = request.url.path
            if request.url.query:
                wanted += f"?{request.url.query}"
            return RedirectResponse(f"/login?next={quote(wanted, safe='/')}", 303)
        return await self._respond(request, error)

    def _add_headers(self, request: Request, headers: MutableHeaders) -> None:
        for name, value in _SECURITY_HEADERS.items():
            headers.setdefault(name, value)
        cookie = request.state.cookie
        user = request.state.user
        is_new_cookie = cookie is not None and cookie != request.cookies.get(self._cookie_name)
        if not is_new_cookie or (user and user.has_token):
            return
        max_age_s = SESSION_LIFETIME_MS // SECOND if cookie else 0
        set_cookie = f"{self._cookie_name}={cookie}; Path=/; Max-Age={max_age_s}; HttpOnly; SameSite=Lax"
        if request.scope["scheme"] == "https":
            set_cookie += "; Secure"
        headers.append("Set-Cookie", set_cookie)


async def _read_body(request: Request) -> bytes:
    body = b""
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise HttpError(413, f"the body is larger than {MAX_BODY_BYTES // 1024} kB. Send less.")
    except (TimeoutError, ClientDisconnect):
        raise HttpError(408, f"the body did not arrive within {BODY_TIMEOUT_S} s. Send it again.") from None
    return body


def _replay(body: bytes, receive: Receive) -> Receive:
    """Return a `receive` that gives the route the body that has already been read."""
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay
