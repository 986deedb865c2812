"""The equipment's routes, and its page on a phone."""

import pytest
from playwright.sync_api import expect

from aqdaq.timebase import HOUR
from tests.support.browser import CHROMIUM, PHONE, chromium, log_in, watched_page
from tests.support.console import PASSWORD, WEB, Console
from tests.support.running import wait_for
from tests.web.pages.test_failed_check_review import NOX

HOSTILE = "<img src=x onerror=alert(1)>/7"


def fill(bench):
    """Ten days of January 2025. The cylinder holds 400 ppb until the 5th, and 500 from then on."""
    for name, value in (("no", 20.0), ("nox", 50.0)):
        bench.measure(name, "2025-01-01", [value] * 240, HOUR)
        for day in range(1, 12):
            bench.check(name, f"2025-01-{day:02}", 0, 400 if day <= 5 else 500)


@pytest.fixture
def console(tmp_path):
    with Console(tmp_path, WEB + NOX, fill=fill) as console:
        yield console.serve().with_accounts()


def no2(console):
    return next((mean["n"], mean["mean"]) for mean in console.call("GET", "months/2025-01") if mean["channel"] == "no2")


def test_every_record_has_a_route_that_only_an_operator_may_use(console):
    requests = [
        ("cylinders", {"id": "B", "values": {"NO": 490, "NOx": 490}, "u": 5, "expires": "2040-01-01"}),
        ("cylinders/connections", {"id": "B", "channels": ["no2"], "at": "2025-01-05T12:00"}),
        ("cylinders/amendments", {"id": "B", "values": {"NO": 500, "NOx": 500}, "reason": "a typing error"}),
        ("cylinders/changes", {"id": "C", "values": {"NO": 410, "NOx": 411}, "u": "1%", "instrument": "analyzer"}),
        ("instruments/analyzer/analyzers", {"serial": "A-1", "at": "2024-12-01", "reason": "commissioning"}),
        ("instruments/analyzer/converter", {"efficiency": 0.75, "at": "2024-12-02"}),
    ]
    with console.client("ada") as operator, console.client("vic") as viewer:
        for route, body in requests:
            assert viewer.post(f"/api/v1/{route}", json=body).status_code == 403
            assert operator.post(f"/api/v1/{route}", json=body | {"colour": "red"}).status_code == 422
            assert operator.post(f"/api/v1/{route}?dry_run=true", json=body).json()["revision"] is None
            assert operator.post(f"/api/v1/{route}", json=body).json()["revision"]
        refused = operator.post("/api/v1/cylinders/connections", json={"id": "D", "instrument": "analyzer"})
        assert (refused.status_code, "there is no cylinder 'D'" in refused.text) == (400, True)
        equipment = viewer.get("/api/v1/equipment").json()
        page = viewer.get("/equipment").text

    assert no2(console) == (240, pytest.approx(30 / 0.75))
    (place,) = equipment["instruments"]
    assert (place["serial"], place["converter"]["efficiency"]) == ("A-1", 0.75)
    assert [(gas["cylinder"], gas["value"]) for gas in place["span_gases"]] == [("C", 410), ("C", 411)]
    assert [(entry["who"], entry["reason"]) for entry in equipment["analyzers"]] == [
        ("ada (token test)", "commissioning")
    ]
    assert "A-1" in page
    assert "data-send" not in page


@pytest.mark.skipif(not CHROMIUM, reason="chromium is not on PATH")
def test_a_cylinder_change_takes_one_form_on_a_phone(console):
    with chromium() as browser, watched_page(browser, console.address, **PHONE) as (page, troubles):
        page.goto("/equipment")
        log_in(page, "ada", PASSWORD)
        page.get_by_text("Change the cylinder").tap()
        form = page.locator("#change-cylinder-analyzer")
        form.get_by_label("Cylinder number").fill(HOSTILE)
        form.get_by_label("NO on the certificate").fill("500")
        form.get_by_label("NOx on the certificate").fill("500")
        form.get_by_label("Standard uncertainty").fill("1%")
        form.get_by_label("Valid until").fill("2040-03-31")
        form.get_by_label("Connected at").fill("2025-01-05T12:00")
        form.get_by_role("button", name="See what changes").tap()
        expect(form).to_contain_text("6 went from fail to pass")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        form.get_by_role("button", name="Save the cylinder change").tap()
        expect(page.locator("#cylinders").get_by_role("heading", name=HOSTILE)).to_be_visible()
    assert no2(console) == (240, pytest.approx(30))
    assert troubles == []


def test_a_cylinder_is_enough_for_a_check_where_the_station_file_has_no_span_gas(tmp_path):
    with Console(tmp_path, WEB + NOX.replace("span = { value = 400 }\n", "")) as console:
        operator = console.serve().with_accounts().client("ada")
        assert "Run a zero/span check" not in operator.get("/live/visit").text
        assert "No channel has a span gas" in operator.get("/checks").text

        cylinder = {"id": "C", "values": {"NO": 410, "NOx": 411}, "u": "1%", "instrument": "analyzer"}
        console.call("POST", "cylinders/changes", cylinder)
        wait_for(lambda: "Start zero/span check" in operator.get("/live/instruments").text, "the cylinder")
        assert "Run a zero/span check" in operator.get("/live/visit").text
        assert "has no span gas that aqdaq can select" not in operator.get("/visit").text
        assert "no has had no check yet" in operator.get("/checks").text
