"""Requests between a real hub and a real station, each a process that is killed with SIGKILL, and in a browser."""

from contextlib import ExitStack, closing, suppress

import httpx
import pytest
from playwright.sync_api import expect

from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.processing.settings_history import open_store
from aqdaq.store.snapshot import read_station_data
from tests.support.bench import Bench
from tests.support.browser import CHROMIUM, PHONE, chromium, watched_page
from tests.support.console import MARKUP
from tests.support.hub import RunningHub, contents
from tests.support.requests import API, invalid
from tests.support.review import fill_march
from tests.support.running import RunningStation, wait_for

STATION = """
[reports]
formats = []
[uplink]
url = "http://127.0.0.1:{port}"
token = "{token}"
every = "1s"
accept = ["edits"]
[channels.o3]
gas = "O3"
unit = "ppb"
span = {{ value = 400, u = "1%", dof = 10 }}
"""


@pytest.fixture
def network(tmp_path, aqdaq):
    """A running hub, its running station, and a client of the hub with no accounts."""
    with ExitStack() as stack:
        hub = stack.enter_context(closing(RunningHub(tmp_path / "hub", "sqlite:///hub.db")))
        token = aqdaq("hub", "add-station", "test-1", "-c", hub.path).out.splitlines()[-1]
        station = stack.enter_context(RunningStation(tmp_path, STATION.format(port=hub.port, token=token)))
        with closing(Bench(tmp_path, None)) as bench:
            bench.station = load_station(station.path)
            bench.store = open_store(bench.station, Clock().now())
            fill_march(bench, ["o3"])
        hub.start()
        station.start(wait=False)
        client = stack.enter_context(httpx.Client(base_url=f"http://127.0.0.1:{hub.port}", trust_env=False, timeout=60))

        def has_caught_up():
            with suppress(httpx.TransportError):
                client.headers["X-CSRF-Token"] = client.get("/api/v1/session").json()["csrf_token"]
                # The list of stations would not do: an alarm there hides that the first upload is unfinished.
                return client.post(f"{API}channels/o3/annotations?dry_run=true", json=invalid(1)).status_code == 200

        wait_for(has_caught_up, "the station's data")
        yield hub, station, client


def test_requests_apply_once_and_in_order_when_either_process_is_killed_among_them(network):
    hub, station, client = network

    def count_done():
        with suppress(httpx.TransportError):
            return len(client.get(f"{API}requests?state=done").json()["items"])
        return 0

    station.kill()
    days = range(1, 25)
    for day in days:
        assert client.post(f"{API}channels/o3/annotations", json=invalid(day)).status_code == 202
    station.start(wait=False)
    wait_for(count_done, "the first answer")
    station.kill()
    done_at_kill = count_done()
    station.start(wait=False)
    wait_for(lambda: count_done() > done_at_kill + 1, "further answers")
    hub.close()
    hub.start()
    wait_for(lambda: count_done() == len(days), "all the answers")
    assert done_at_kill < len(days) - 1

    def are_equal():
        with read_station_data(load_station(station.path)) as own:
            return contents(own) == hub.ask("test-1", contents)

    wait_for(are_equal, "the hub to equal the station")
    annotations = hub.ask("test-1", lambda reader: reader.annotations("o3"))
    assert [annotation.reason for annotation in annotations] == [f"leak on day {day}" for day in days]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_an_edit_is_previewed_followed_and_refused_when_stale_in_a_browser(network):
    hub, station, client = network

    def preview(day):
        form = page.locator("#annotate")
        form.locator("[name=from]").fill(f"2025-03-{day:02}T00:00")
        form.locator("[name=to]").fill(f"2025-03-{day:02}T06:00")
        form.locator("[name=reason]").fill(MARKUP)
        form.locator("button").first.tap()
        expect(form.locator(".effect")).to_contain_text("This changes 6 hours of o3.", timeout=60_000)
        return form.locator("button").first

    with chromium() as browser, watched_page(browser, f"http://127.0.0.1:{hub.port}", **PHONE) as (page, troubles):
        page.goto("/stations/test-1/review?channel=o3")
        preview(3).tap()
        expect(page.locator("#toast")).to_have_text("The annotation is saved.", timeout=60_000)

        save = preview(4)
        client.post(f"{API}channels/o3/annotations", json=invalid(4, end="01:00"))
        wait_for(lambda: client.get(f"{API}requests/2").json()["state"] == "done", "the other person's edit")
        save.tap()
        expect(page.locator("#request")).to_contain_text("have changed since the preview", timeout=60_000)
        expect(page.locator("#request")).to_be_in_viewport()

        station.kill()
        client.post(f"{API}logbook", json={"text": "never mind"})
        page.get_by_role("link", name="See all requests").tap()
        page.get_by_role("button", name="Cancel request 4").wait_for()
        page.get_by_role("button", name="Cancel request 4").tap()
        expect(page.locator("#request-test-1-4")).to_contain_text("Cancelled by", timeout=60_000)
        expect(page.locator("#request-test-1-1")).to_contain_text(MARKUP)
        expect(page.locator("#request-test-1-1")).to_contain_text("valid hours 744 → 738")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        page.set_viewport_size({"width": 1280, "height": 800})
        page.goto("/requests")
    assert troubles == []
