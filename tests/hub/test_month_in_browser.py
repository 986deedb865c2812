"""A manager reviews and signs off a month for three live stations, without leaving the hub."""

import zipfile
from contextlib import ExitStack, closing
from functools import partial

import pytest
from playwright.sync_api import expect

from aqdaq.auth.account_changes import AccountChange
from aqdaq.processing.signed_months import signature
from aqdaq.store.db.accounts import change_accounts
from aqdaq.store.snapshot import read_station_data
from aqdaq.web.common.worker_pool import WorkerPool
from tests.support.browser import CHROMIUM, chromium, log_in, watched_page
from tests.support.console import MARKUP, OZONE, PASSWORD, WEB, Console, hashed_password, in_thread
from tests.support.hub import BenchHub, served
from tests.support.review import MARCH, fill_march
from tests.support.running import wait_for

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")

#: Each station's span response by day. The check of the 10th fails at `mill`.
SPANS = {"east": lambda day: 400, "mill": lambda day: 320 if day == 10 else 400, "west": lambda day: 400}


def start_station(stack, folder, hub, address, name):
    uplink = f'[uplink]\nurl = "{address}"\ntoken = "{hub.add(name)}"\nevery = "1s"\naccept = ["edits"]\n'
    (folder / name).mkdir()
    body = f"{WEB}{OZONE}\n[reports]\nformats = []\n{uplink}"
    console = Console(folder / name, body, fill=partial(fill_march, names=["o3"], span=SPANS[name]))
    console.path.write_text(console.path.read_text().replace("test-1", name))
    return stack.enter_context(console).serve()


def test_a_month_of_three_stations_is_reviewed_and_signed_off_at_the_hub(tmp_path, monkeypatch):
    monkeypatch.setattr("aqdaq.hub.server.WorkerPool", partial(WorkerPool, in_thread))
    with ExitStack() as stack:
        hub = stack.enter_context(closing(BenchHub(tmp_path / "hub", "sqlite:///hub.db")))
        manager = AccountChange(action="add", name="max", role="manager", hashed=hashed_password())
        with hub.network.writing() as connection:
            change_accounts(connection, partial(manager.apply, now=hub.now))
        address = f"http://127.0.0.1:{stack.enter_context(served(hub.settings))}"
        stations = [start_station(stack, tmp_path, hub, address, name) for name in SPANS]
        page, troubles = stack.enter_context(watched_page(stack.enter_context(chromium()), address))

        def press(name):
            page.get_by_role("button", name=name).click()

        def wait_for_table(*reviews):
            def is_shown():
                page.goto("/network?month=2025-03")
                cells = page.locator("[data-review]").all_inner_texts()
                return sorted(cell.strip() for cell in cells) == sorted(reviews)

            wait_for(is_shown, f"the table to show {reviews}")

        page.goto("/")
        log_in(page, "max", PASSWORD)
        wait_for_table("Unreviewed", "1 question", "Unreviewed")
        press("Sign off the clean months")
        press("See which are clean")
        expect(page.locator("#sign-off")).to_contain_text("Skipped mill: o3 has 1 open question", timeout=60_000)
        press("Close")

        page.get_by_role("link", name="Open questions").click()
        expect(page.locator("#questions li")).to_have_count(1)
        page.get_by_role("link", name="mill · o3").click()
        press("Void the failed checks")
        page.locator("#settle").get_by_label("Reason").fill("the span cylinder was empty")
        page.locator("#settle").get_by_role("button", name="See what changes").click()
        press("Save the decision")
        expect(page.locator("#questions")).to_contain_text("Nothing is left to decide", timeout=60_000)

        wait_for_table("Unreviewed", "Unreviewed", "Unreviewed")
        press("Sign off the clean months")
        page.get_by_label("Ratified").check()
        page.get_by_label("Reason").fill(MARKUP)
        press("See which are clean")
        press("Sign off 3 stations")
        expect(page.locator("#sign-off")).to_contain_text("Asked to sign: 3 stations.", timeout=60_000)
        wait_for_table("Ratified", "Ratified", "Ratified")
        for station in stations:
            with read_station_data(station.daemon.station) as reader:
                signed = signature(reader, "o3", MARCH)
            assert (signed.level, signed.reason) == ("ratified", MARKUP)
            assert signed.who.startswith("max")

        with page.expect_download() as download:
            page.get_by_role("link", name="PDF reports").click()
        with zipfile.ZipFile(download.value.path()) as files:
            assert files.namelist() == [*(f"{name}-2025-03.pdf" for name in SPANS), "contents.txt"]

        page.set_viewport_size({"width": 390, "height": 800})
        for path in ("/network?month=2025-03", "/review", "/planning", "/compliance?limits=eu-2008&year=2025"):
            assert page.goto(path).ok
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), path
        assert troubles == []
