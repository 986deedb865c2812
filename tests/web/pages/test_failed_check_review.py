"""Deciding about failed checks, and marking a whole analyzer, through the API and in the console."""

import pytest
from playwright.sync_api import expect

from aqdaq.timebase import HOUR
from tests.support.browser import CHROMIUM, PHONE, chromium, log_in, settle, watched_page
from tests.support.console import OZONE, PASSWORD, WEB, Console

NOX = """
[instruments.analyzer]
driver = "modbus"
model = "teledyne-t200"
port = "tcp://127.0.0.1:0"
poll = "500ms"

[channels.no]
instrument = "analyzer"
gas = "NO"
unit = "ppb"
span = { value = 400 }

[channels.nox]
instrument = "analyzer"
gas = "NOx"
unit = "ppb"
span = { value = 400 }

[channels.no2]
gas = "NO2"
unit = "ppb"
derive = { no = "no", nox = "nox" }
"""


def fill(bench):
    """Ten days of January 2025 with a check at each noon. Those of the 3rd, 4th and 8th fail."""
    for name, value in (("no", 20.0), ("nox", 50.0)):
        bench.measure(name, "2025-01-01", [value] * 240, HOUR)
        for day in range(1, 11):
            bench.check(name, f"2025-01-{day:02}T12:00", 0, 300 if day in (3, 4, 8) else 400)


@pytest.fixture
def console(tmp_path):
    with Console(tmp_path, WEB + NOX + OZONE, fill=fill) as console:
        yield console.serve().with_accounts()


def valid_hours(console):
    return {mean["channel"]: mean["n"] for mean in console.call("GET", "months/2025-01")}


def test_the_api_lists_undecided_ranges_and_settles_them(console, aqdaq):
    ranges = console.call("GET", "channels/no2/undecided")
    assert [(doubt["start"][:13], doubt["end"][:13], len(doubt["checks"])) for doubt in ranges] == [
        ("2025-01-07T12", "2025-01-09T12", 2),
        ("2025-01-02T12", "2025-01-05T12", 4),
    ]
    void = "amend-check analyzer --from 2025-01-03 --to 2025-01-05 --void --reason empty --dry-run"
    assert "no2 2025-01 ppb 30 30 120 192" in " ".join(aqdaq(*void.split()).out.split())
    assert valid_hours(console)["no2"] == 120

    amendment = {"from": "2025-01-03", "to": "2025-01-05", "decision": "void", "reason": "empty"}
    console.call("POST", "channels/no2/amendments", amendment)
    mark = {"from": "2025-01-07", "to": "2025-01-10", "kind": "invalid", "code": "AN", "reason": "leak"}
    console.call("POST", "channels/no2/annotations", mark | {"scope": "instrument"})
    assert console.call("GET", "channels/no/undecided") == []
    assert valid_hours(console) == {"no": 168, "nox": 168, "no2": 168, "o3": 0}
    assert [mark["code"] for mark in console.call("GET", "channels/nox/annotations")["items"]] == ["AN"]


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_a_dialog_that_is_taller_than_the_screen_opens_at_its_title_each_time(console):
    small_phone = PHONE | {"viewport": {"width": 360, "height": 560}}
    with chromium() as browser, watched_page(browser, console.address, **small_phone) as (page, troubles):
        page.goto("/checks")
        log_in(page, "ada", PASSWORD)
        for path, button in (
            ("/review?channel=no2&from=2025-01-01T00:00&to=2025-01-11T00:00", "Void or accept the checks"),
            ("/checks?channel=no", "Void or amend"),
        ):
            page.goto(path)
            settle(page)
            for _ in range(2):
                page.get_by_role("button", name=button).first.tap()
                dialog = page.get_by_role("dialog")
                assert dialog.evaluate("box => [box.scrollHeight > box.clientHeight, box.scrollTop]") == [True, 0]
                dialog.get_by_role("button", name="Cancel").tap()
        assert troubles == []


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_an_operator_settles_failed_checks_on_the_review_page(console):
    with chromium() as browser, watched_page(browser, console.address) as (page, troubles):
        page.goto("/review?channel=no2&from=2025-01-01T00:00&to=2025-01-11T00:00")
        log_in(page, "ada", PASSWORD)
        settle(page)
        ranges = page.locator("#undecided li", has=page.locator(".badge"))
        ranges.last.get_by_role("button", name="Void or accept the checks").click()
        dialog = page.locator("#amend-range")
        expect(dialog.get_by_role("heading")).to_contain_text("Amend the checks of channel no")
        dialog.get_by_label("Reason").fill("the cylinder was empty")
        dialog.get_by_role("button", name="See what changes").click()
        expect(dialog).to_contain_text("72 hours of no2")
        dialog.get_by_role("button", name="Save for all").click()
        expect(ranges).to_have_count(1)

        settle(page)
        ranges.get_by_role("button", name="The data are good").click()
        page.locator("#annotate").get_by_label("Reason").fill("the audit passed")
        page.locator("#annotate").get_by_role("button", name="See what changes").click()
        page.get_by_role("button", name="Save the annotation").click()
        expect(page.locator("#annotations")).to_contain_text("Despite a failed check")
        expect(page.locator("#undecided")).to_have_count(0)
        assert troubles == []
    assert valid_hours(console) == {"no": 240, "nox": 240, "no2": 240, "o3": 0}
