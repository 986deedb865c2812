"""Reviewing a month and signing it off, through the API and on a phone."""

import pytest
from playwright.sync_api import expect

from aqdaq.auth.hashing import digest
from tests.support.browser import CHROMIUM, PHONE, chromium, log_in, watched_page
from tests.support.console import MARKUP, OZONE, PASSWORD, WEB, Console, hashed_password
from tests.support.review import fill_march

MONTH = "/api/v1/months/2025-03"


def span(day):
    """The check of the 10th fails, and the response drops for good on the 20th."""
    if day == 10:
        return 320
    return 400 if day < 20 else 388


@pytest.fixture
def console(tmp_path):
    with Console(tmp_path, WEB + OZONE, fill=lambda bench: fill_march(bench, ["o3"], span)) as console:
        console.serve().with_accounts()
        console.account("add", "max", role="manager", hashed=hashed_password())
        console.account("token", "max", label="test", hashed=digest("max"))
        yield console


def test_an_operator_verifies_and_only_a_manager_ratifies_and_reopens(console):
    viewer, operator, manager = map(console.client, ("vic", "ada", "max"))

    def post(client, route, **body):
        return client.post(f"{MONTH}/{route}", json={"reason": "reviewed", **body}).status_code

    (channel,) = viewer.get(f"{MONTH}/review").json()
    assert [question["kind"] for question in channel["questions"]] == ["failed-check", "jump"]
    assert "data-settles" not in viewer.get("/review/month?month=2025-03").text
    assert post(operator, "sign-offs", level="verified") == 409
    assert post(viewer, "settlements", channel="o3", kind="jump") == 403
    assert post(operator, "settlements", channel="o3", kind="jump") == 200
    assert post(operator, "settlements", channel="o3", kind="failed-check", action="void") == 200
    assert post(operator, "sign-offs", level="ratified") == 403
    assert post(operator, "sign-offs", level="verified") == 200
    assert post(operator, "reopenings") == 403
    mark = {"from": "2025-03-03", "to": "2025-03-04", "kind": "invalid", "reason": "x"}
    assert manager.post("/api/v1/channels/o3/annotations", json=mark).status_code == 409
    assert post(manager, "sign-offs", level="ratified", channels=["o3"]) == 200
    (ratified,) = viewer.get("/api/v1/reports/2025-03").json()
    assert [signature["level"] for signature in ratified["review"]["signatures"]] == ["verified", "ratified"]

    assert post(manager, "reopenings") == 200
    assert viewer.get(f"/api/v1/reports/2025-03?revision={ratified['revision']}").json() == [ratified]
    assert manager.post("/api/v1/months/March/reopenings", json={"reason": "x"}).status_code == 400


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_a_month_is_reviewed_signed_and_reopened_on_a_phone(console):
    with chromium() as browser, watched_page(browser, console.address, **PHONE) as (page, troubles):

        def tap(name):
            page.get_by_role("button", name=name).tap()

        def preview(reason):
            page.locator("#settle").get_by_label("Reason").fill(reason)
            page.locator("#settle").get_by_role("button", name="See what changes").tap()

        page.goto("/review")
        log_in(page, "max", PASSWORD)
        page.goto("/review/month?month=2025-03")
        expect(page.locator("#sign-off")).to_have_count(0)
        tap("Void the failed checks")
        # The record must say why, and the button's label only says what.
        expect(page.locator("#settle").get_by_label("Reason")).to_be_empty()
        preview("the span cylinder was empty")
        expect(page.locator("#settle .effect")).to_contain_text("This changes 48 hours of o3.")
        tap("Save the decision")
        expect(page.locator("#questions li")).to_have_count(1)

        tap("The analyzer was recalibrated")
        page.get_by_label("When was it recalibrated?").fill("2025-03-20T09:00")
        preview("the service sheet says so")
        tap("Save the decision")
        expect(page.locator("#questions")).to_contain_text("Nothing is left to decide")

        page.get_by_label("Ratified").check()
        page.locator("#sign-off").get_by_label("Reason").fill(MARKUP)
        page.locator("#sign-off button").tap()
        tap("Sign it off")
        expect(page.locator("#levels")).to_contain_text("Ratified by max")
        expect(page.locator("#levels")).to_contain_text(MARKUP)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

        page.locator("#reopen").get_by_label("Reason").fill("audit finding")
        page.locator("#reopen button").tap()
        tap("Reopen it")
        expect(page.locator("#levels")).to_contain_text("Unreviewed")
        assert troubles == []
