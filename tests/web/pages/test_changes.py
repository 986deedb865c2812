"""Undoing a change through the API and on the page of changes."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import CHROMIUM, PHONE, chromium, log_in, watched_page
from tests.support.console import PASSWORD, Console, fill_january

MARK = {"from": "2025-01-10", "to": "2025-01-11", "kind": "invalid", "reason": "<b>road works</b>"}


@pytest.fixture(scope="module")
def console(tmp_path_factory):
    with Console(tmp_path_factory.mktemp("station"), fill=fill_january) as console:
        yield console.serve().with_accounts()


def mean(console):
    return console.call("GET", "months/2025-01")[0]["mean"]


def test_an_operator_undoes_a_change_through_the_api_and_a_viewer_cannot(console):
    revision = console.call("POST", "channels/o3/annotations", MARK)["revision"]
    route = f"/api/v1/revisions/{revision}/undo"
    body = {"reason": "another street"}
    assert console.client("vic").post(route, json=body).status_code == 403

    ada = console.client("ada")
    tried = ada.post(route, json=body, params={"dry_run": True}).json()
    assert [(month["before"]["mean"], month["after"]["mean"]) for month in tried["months"]] == [(20, 22)]
    assert (tried["revision"], mean(console)) == (None, 20)
    done = ada.post(route, json=body).json()
    assert (done["months"], mean(console)) == (tried["months"], 22)

    undo, mark = console.call("GET", "revisions?routine=false")["items"][:2]
    assert (undo["undoes"], mark["undone_by"], mark["is_undoable"]) == (revision, done["revision"], False)
    assert console.call("GET", "channels/o3/annotations")["items"] == []
    again = ada.post(route, json=body)
    assert (again.status_code, "already undone" in again.json()["detail"]) == (400, True)


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_an_operator_sees_the_effect_of_an_undo_on_a_phone_and_then_confirms_it(console):
    revision = console.call("POST", "channels/o3/annotations", MARK)["revision"]
    with chromium() as browser, watched_page(browser, console.address, **PHONE) as (page, troubles):
        page.goto("/changes")
        log_in(page, "ada", PASSWORD)
        page.get_by_role("button", name=f"Undo revision {revision}").click()
        dialog = page.locator("#undo")
        expect(dialog).to_contain_text("o3 annotated as invalid: <b>road works</b>")
        dialog.get_by_label("Reason").fill("another street")
        dialog.get_by_role("button", name="See what changes").click()
        expect(dialog).to_contain_text("20 → 22")
        assert mean(console) == 20
        dialog.get_by_role("button", name="Undo it").click()
        expect(page.locator(f"#revision-{revision}")).to_contain_text("Undone by")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert troubles == []
    assert mean(console) == 22
