"""Who is let in, and who may change what."""

import re
import socket

import httpx
import pytest

from aqdaq.auth.hashing import digest
from aqdaq.web.common.station_state import StationState
from aqdaq.web.pages.station import console_app
from tests.support.console import Console, fill_january, hashed_password, log_in
from tests.support.routes import walk_routes

OPEN_TO_STRANGERS = {("GET", "/healthz"), ("HEAD", "/healthz"), ("GET", "/login"), ("POST", "/login")}
NOTE = {"text": "changed the filter"}


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    with Console(tmp_path_factory.mktemp("access"), fill=fill_january) as console:
        yield console.serve().with_accounts()


@pytest.fixture(scope="module")
def routes(console):
    """The method and a path of every route that the console has, whether the API's description lists it or not."""

    def fill(path):
        name = "ozone" if "/instruments/" in path else "console.js" if "/static/" in path else "o3"
        return re.sub(r"\{months?\}", "2025-01", path).replace("{name}", name)

    app = console_app(StationState(console.daemon), console.daemon.station.file.web)
    found = set(walk_routes(app.routes))
    described = {(method.upper(), path) for path, methods in app.openapi()["paths"].items() for method in methods}
    assert found > described | {("GET", "/review"), ("GET", "/openapi.json")}
    return sorted((method, fill(path)) for method, path in found)


def changes(routes):
    return [(method, path) for method, path in routes if method not in ("GET", "HEAD") and path != "/login"]


@pytest.mark.parametrize("token", [None, "guessed"])
def test_a_stranger_is_refused_on_every_route_but_health_and_login(console, routes, token):
    stranger = console.client(token)
    answers = {route: stranger.request(*route).status_code for route in routes if route not in OPEN_TO_STRANGERS}
    assert answers == dict.fromkeys(answers, 401)
    assert stranger.get("/healthz").json() == {"status": "ok"}
    assert [stranger.get(path).status_code for path in ("/login", "/static/console.css", "/nowhere")] == [200, 200, 401]


def test_a_viewer_reads_every_route_and_changes_nothing(console, routes):
    before = console.logbook()
    for viewer in (console.client("vic"), console.browser("vic")):
        refused = {route: viewer.request(*route) for route in changes(routes) if route[1] != "/logout"}
        assert len(refused) >= 9
        assert {(answer.status_code, "is a viewer" in answer.text) for answer in refused.values()} == {(403, True)}
    reads = {path: viewer.get(path).status_code for method, path in routes if method == "GET" and path != "/login"}
    # No check or routine has run, so there is none to show.
    assert reads == {path: 409 if "/current" in path else 200 for path in reads}
    assert [line for line in console.logbook() if line[1] != "aqdaq"] == [line for line in before if line[1] != "aqdaq"]


def test_a_viewer_is_shown_no_control_that_would_be_refused(console):
    for path in ("/live/instruments", "/visit", "/live/visit", "/checks", "/review", "/logbook"):
        assert "data-send" in console.client("ada").get(path).text
        assert "data-send" not in console.client("vic").get(path).text


def test_an_operators_cookie_changes_nothing_without_its_own_csrf_token(console, routes):
    operator = console.browser("ada")
    own, others = operator.headers.pop("X-CSRF-Token"), console.browser("vic").headers["X-CSRF-Token"]
    for headers in ({}, {"X-CSRF-Token": others}, {"X-CSRF-Token": own, "Sec-Fetch-Site": "same-site"}):
        answers = {route: operator.request(*route, headers=headers).status_code for route in changes(routes)}
        assert answers == dict.fromkeys(answers, 403)
    assert operator.post("/api/v1/logbook", json=NOTE, headers={"X-CSRF-Token": own}).status_code == 204
    assert console.logbook()[0] == ("changed the filter", "ada")


def test_a_token_needs_no_csrf_token_and_is_named_in_the_logbook(console):
    answer = console.client("ada").post("/api/v1/logbook", json=NOTE)
    assert answer.status_code == 204
    assert "set-cookie" not in answer.headers
    assert console.logbook()[0] == ("changed the filter", "ada (token test)")


def test_the_commands_own_routes_are_on_the_socket_alone(console):
    operator = console.client("ada")
    assert {operator.post(f"/api/v1/{path}", json={}).status_code for path in ("edits", "commit", "accounts")} == {404}


def test_a_browser_is_sent_to_log_in_and_then_back_but_never_to_another_site(console):
    browser = console.client()
    sent = browser.get("/channels/o3?from=2025-01-01", headers={"Accept": "text/html"})
    wanted = httpx.URL(sent.headers["location"]).params["next"]
    welcomed = log_in(browser, " Ada", wanted=wanted)
    assert welcomed.headers["location"] == "/channels/o3?from=2025-01-01"
    assert "HttpOnly; SameSite=Lax" in welcomed.headers["set-cookie"]
    for elsewhere in ("//example.invalid", "/\\example.invalid", "https://example.invalid", "/\t/example.invalid"):
        assert browser.get("/login", params={"next": elsewhere}).headers["location"] == "/"


def test_a_login_needs_the_forms_own_token(console):
    browser = console.client()
    assert log_in(browser, "ada", csrf="forged").status_code == 403
    assert browser.get("/api/v1/status").status_code == 401


def test_a_session_ends_at_logout_even_for_who_kept_its_cookie(console):
    browser = console.browser("ada")
    copied = console.client(cookies=dict(browser.cookies))
    assert copied.get("/api/v1/status").status_code == 200
    assert console.client(*browser.cookies.values()).get("/api/v1/status").status_code == 401
    assert browser.post("/logout", data={"csrf": browser.headers["X-CSRF-Token"]}).status_code == 303
    assert [client.get("/api/v1/status").status_code for client in (browser, copied)] == [401, 401]


def test_a_change_to_an_account_takes_effect_at_once(console):
    console.account("add", "eve", role="operator", hashed=hashed_password())
    console.account("token", "eve", label="script", hashed=digest("eve"))
    console.account("token", "eve", label="old", hashed=digest("expired"), expires=1)
    browser, script = console.browser("eve"), console.client("eve")

    def answers():
        return [client.post("/api/v1/logbook", json=NOTE).status_code for client in (browser, script)]

    assert console.client("expired").get("/api/v1/status").status_code == 401
    assert answers() == [204, 204]
    console.account("role", "eve", role="viewer")
    assert answers() == [403, 403]
    console.account("password", "eve", hashed=hashed_password())
    assert answers() == [401, 403]
    console.account("revoke", "eve", label="script")
    assert answers() == [401, 401]


def test_an_unknown_host_is_refused_even_with_a_token(console):
    operator = console.client("ada")
    for host in ("rebound.invalid", "127.0.0.1.invalid", "localhost@rebound.invalid", "localhost/x"):
        for path in ("/api/v1/status", "/healthz", "/login"):
            answer = operator.get(path, headers={"Host": host})
            assert (answer.status_code, "web.hosts" in answer.text) == (400, True)
    for host in ("localhost:9000", "LOCALHOST", "[::1]:80"):
        assert operator.get("/api/v1/status", headers={"Host": host}).status_code == 200


def test_bodies_and_queries_are_bounded(console):
    operator = console.client("ada")
    assert operator.post("/api/v1/logbook", json={"text": "x" * 70_000}).status_code == 413
    assert operator.post("/api/v1/logbook", content=iter([b" " * 35_000] * 2)).status_code == 413
    assert console.client().post("/login", data={"name": "x" * 70_000}).status_code == 413
    assert operator.get("/api/v1/logbook", params={"x": "y" * 9000}).status_code == 414


def test_a_misspelt_parameter_is_refused_so_that_a_trial_is_never_stored(console):
    operator, path = console.client("ada"), "/api/v1/channels/o3/annotations"
    mark = {"from": "2025-01-10", "to": "2025-01-11", "kind": "invalid", "reason": "only a trial"}
    refused = operator.post(path, params={"dryrun": True}, json=mark)
    assert (refused.status_code, "Did you mean 'dry_run'?" in refused.text) == (422, True)
    assert operator.get(path).json()["items"] == []
    assert operator.get("/api/v1/channels/o3/values", params={"start": "2025-01-10"}).status_code == 422
    assert operator.get("/channels", params={"left": "by a mail program"}).status_code == 200


def test_a_connection_that_never_finishes_its_request_is_dropped(console, monkeypatch):
    monkeypatch.setattr("aqdaq.web.http_server.IDLE_TIMEOUT_S", 0.05)
    with socket.create_connection(("127.0.0.1", console.port), timeout=60) as link:
        link.sendall(b"GET / HTTP/1.1\r\n")
        assert link.recv(100) == b""


@pytest.mark.parametrize(("token", "path"), [("vic", "/"), ("vic", "/api/v1/reports/2025-01?format=html"), (None, "/")])
def test_every_answer_forbids_inline_script_other_hosts_and_framing(console, token, path):
    headers = console.client(token).get(path).headers
    policy = dict(part.split(maxsplit=1) for part in headers["content-security-policy"].split(";"))
    assert set(policy.values()) == {"'none'", "'self'"}
    assert (policy["default-src"], policy["frame-ancestors"]) == ("'none'", "'none'")
    assert (headers["x-content-type-options"], headers["cache-control"]) == ("nosniff", "no-store")
